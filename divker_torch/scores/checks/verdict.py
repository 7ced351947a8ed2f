"""Checks an estimator on a system whose score is unknown.

Two things can be wrong. ν may not be the score of the chain of steps, which Stein's identity shows; and the chain may
be far from the SDE, which finer steps show. With a context, its sensitivities are checked too. A remedy that can be
tried is tried before it is advised.
"""

import copy
import math
import warnings
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from divker_torch.errors import DivkerError, DivkerWarning, Overshoot, SimulationError, check_number, printable, say
from divker_torch.scores.alpha.auto import Auto
from divker_torch.scores.checks.sensitivities import sensitivity_error
from divker_torch.scores.checks.statistics import Estimate
from divker_torch.scores.checks.stein import (
    SIGNIFICANT,
    TEST_FUNCTIONS,
    SteinBias,
    stein_bias,
    stein_residuals,
    tail_index,
)
from divker_torch.scores.checks.step_error import PROPORTIONAL, StepStudy
from divker_torch.scores.coercion import InitialScore, as_context, as_initial_score
from divker_torch.scores.estimator import ContextSample, ScoreEstimator, ScoreSample
from divker_torch.solvers.grid import even_grid
from divker_torch.solvers.progress import Progress
from divker_torch.solvers.randomness import draw_seed, seeded
from divker_torch.systems.kernels import differentiable_kernels
from divker_torch.systems.sde import check_states
from divker_torch.systems.spaces import StateSpace
from divker_torch.systems.units import spread_of

_FEWEST_PATHS, _TIMES = 100, 8  # ν is looked at that many times, to see it grow
_TOLERATED = 0.07  # the largest error that passes, relative to the score
_WIDEST_ERROR = 0.06  # a standard error above which a bias of that size could hide
_LIGHTEST_TAIL = 2.2  # the tail index below which ν's variance is infinite, or nearly so
_MOST_GROWTH = 10.0  # of the size of ν, in units of the states' spread
# A bias of fewer standard errors than `_CERTAIN` is doubted. It is dropped if the errors are themselves rough, and
# otherwise must show again on new paths. Where score0 has already failed its own test, less evidence is asked for.
_CERTAIN, _SEEN_AGAIN = 6.0, 1.75
_CERTAIN_IF_SUSPECTED, _SIGNIFICANT_IF_SUSPECTED = 3.0, 2.5
_CURES, _HELPS = 1.5, 1.3  # factors by which 'auto' must cut the standard error, to be the advice or an alternative
_SPARE_PATHS = 1.25  # the advised number aims at an error this much below the widest

Run = Callable[[ScoreEstimator], ScoreSample]


@dataclass(frozen=True)
class Verdict:
    """What `check` found. If the paths failed, `advice` says why and the figures are None."""

    advice: tuple[str, ...]
    residuals: Estimate | None = None
    nu_rms: float | None = None  # of |ν|
    tail_index: float | None = None
    step_error: float | None = None  # of the chain's score, relative to the SDE's
    dt: float | None = None  # a step that would do, if this one does not
    sensitivity_error: float | None = None  # of `context_score`, relative; 0 unless it is significant

    @property
    def ok(self) -> bool:
        return not self.advice

    def __str__(self) -> str:
        lines = ["OK: no sign of bias, and the time step is fine enough." if self.ok else "NOT TRUSTWORTHY"]
        if self.residuals is not None:
            value, error = self.residuals
            worst = (value / error).abs().argmax(0)
            lines.append("  Stein residuals, each in its worst direction (0 is right):")
            lines += [
                f"    {name:9}{value[i, k]:+10.3g} ± {error[i, k]:.2g}"
                for k, (name, i) in enumerate(zip(TEST_FUNCTIONS, worst.tolist(), strict=True))
            ]
            lines.append(f"  |ν|: root mean square {self.nu_rms:.3g}, tail index {self.tail_index:.3g}")
        if self.ok and self.tail_index is not None and self.tail_index < _LIGHTEST_TAIL:
            lines.append("    That tail is heavy, as the score's own can be. Average ν in bins, or with a weight in x.")
        if self.step_error is not None:
            lines.append(f"  the time step's error in the score: {self.step_error:.1%}")
        if self.sensitivity_error is not None:
            found = f"{self.sensitivity_error:.1%}" if self.sensitivity_error else "none found"
            lines.append(f"  the error in the sensitivities to the context: {found}")
        return printable("\n".join(lines + [f"  → {advice}" for advice in self.advice]))


def check(
    estimator: ScoreEstimator,
    x0: Tensor,
    t: float,
    score0: InitialScore = None,
    generator: torch.Generator | None = None,
    *,
    t0: float = 0.0,
    verbose: bool = True,
    context: Tensor | None = None,
    sensitivities: bool = True,
    progress: bool | None = None,
) -> Verdict:
    """Run the estimator to the time `t`, and say whether its result can be trusted.

    It needs no true score. It tests ν by Stein's identity, and the time step against finer ones. Use some
    thousands of paths.

    Args:
        estimator: the one to check, with the settings that you mean to use.
        x0, t, score0, generator, t0, context, progress: as for the estimator's own call, with one time `t`.
        verbose: print the verdict.
        sensitivities: with a context of floats, also check `context_score` against finite differences.

    Returns:
        A verdict. Its `ok` says whether all is well, and its `advice` what to change; it holds the figures too.
    """
    check_states(x0)
    if len(x0) < _FEWEST_PATHS:
        raise DivkerError(
            f"Expected at least {_FEWEST_PATHS} paths for a check, but x0 has {len(x0)} rows. Try repeating or "
            "redrawing them."
        )
    t = check_number("t", t, above=t0)
    nu0 = as_initial_score(score0, x0)
    context = as_context(context, x0, estimator.sde)
    progress = estimator.progress if progress is None else progress

    estimator = estimator.scratch_copy()
    start = None if nu0 is None else nu0.view(x0.shape)
    given_dt = estimator.given_dt
    options: dict[str, Any] = {"t0": t0, "context": context, "progress": progress}
    with torch.no_grad(), differentiable_kernels(x0.device), closing(Progress(progress)) as bar:
        scheme = estimator.settings().scheme
        try:
            if scheme.order > 1:
                estimator(x0, t, start, seeded(0), **options)  # it chooses the steps, or adds the breaks
            grid = estimator.steps.times if estimator.steps else even_grid(t0, t, given_dt or 0.0)
            run = partial(_on_grid, grid, x0, start, generator, options)
            xs, nus = run(estimator)
        except SimulationError as error:
            verdict = Verdict((str(error),))
            if isinstance(error, Overshoot) and given_dt is not None:
                study = StepStudy(estimator.sde, scheme, x0, context, t0, t, seeded(0), bar)
                verdict = replace(verdict, dt=study.good_step(given_dt, math.inf))
        else:
            dt = float(grid.diff().max())
            source = seeded(draw_seed(generator))
            is_even = given_dt is not None and len(grid) == len(even_grid(t0, t, given_dt))
            study = StepStudy(estimator.sde, scheme, x0, context, t0, t, source, bar, None if is_even else grid)
            start_is_off = nu0 is not None and _start_is_off(estimator.sde.space, x0, nu0)
            verdict = _judge(xs, nus, study, dt, start_is_off, estimator, run)
            if sensitivities and context is not None and context.is_floating_point() and estimator.formula != "kernel":
                trusted = None if start_is_off else start
                sample = partial(estimator.context_score, x0, t, score0=trusted, generator=generator, **options)
                verdict = _with_sensitivities(verdict, study, dt, sample)
    if verbose:
        say(verdict)
    return verdict


def _on_grid(
    grid: Tensor,
    x0: Tensor,
    start: Tensor | None,
    generator: torch.Generator | None,
    options: dict[str, Any],
    estimator: ScoreEstimator,
) -> ScoreSample:
    """The result at some times of the grid, so that the check takes the steps of a plain call."""
    fixed = copy.copy(estimator)
    steps = len(grid) - 1
    fixed.tolerance = None
    times = grid[sorted({math.ceil(steps * k / _TIMES) for k in range(1, _TIMES + 1)})]
    found: ScoreSample = fixed(x0, times, start, generator, grid=grid, **options)
    return found


def _finer(study: StepStudy, dt: float, error: float, at_most: float | None = None) -> tuple[float | None, str]:
    """A step that would do, unless the steps are chosen; and that as advice."""
    if study.uneven is not None:
        return None, "Lower the tolerance to a quarter, or dt to a half"
    good_dt = min(study.good_step(dt, error), at_most or dt)
    return good_dt, f"Lower dt to {good_dt:g}"


def _with_sensitivities(verdict: Verdict, study: StepStudy, dt: float, sample: Callable[[], ContextSample]) -> Verdict:
    not_needed = "If you need no sensitivities, check with sensitivities=False."
    try:
        x, nu_context = sample()
    except DivkerError as error:
        return replace(verdict, advice=(*verdict.advice, f"context_score failed. {error} {not_needed}"))
    size, column = sensitivity_error(study, dt, x, nu_context)
    if size <= _TOLERATED:
        return replace(verdict, sensitivity_error=size)
    good_dt, lower = _finer(study, dt, min(size, PROPORTIONAL - 0.01), verdict.dt)
    advice = (
        f"The sensitivities to column {column} of the context are off by about {size:.0%}. If a coefficient jumps in "
        f"the context, make it smooth. If none does: {lower}. {not_needed}"
    )
    return replace(verdict, advice=(*verdict.advice, advice), dt=good_dt, sensitivity_error=size)


def _start_is_off(space: StateSpace, x0: Tensor, nu0: Tensor) -> bool:
    return bool((x0 == x0[0]).all(0).any()) or stein_bias(*_unrolled(space, x0, nu0)).bias > _TOLERATED


def _unrolled(space: StateSpace, x: Tensor, nu: Tensor) -> tuple[Tensor, Tensor]:
    x, nu = (part.detach().flatten(1).cpu().double() for part in (x, nu))
    return space.unrolled(x)(x, nu)


def _again(estimator: ScoreEstimator, run: Run, taper: bool, significant: float = SIGNIFICANT) -> SteinBias:
    try:
        with warnings.catch_warnings(action="ignore", category=DivkerWarning):  # they have been given once
            xs, nus = run(estimator)
    except SimulationError:
        return SteinBias(math.inf, math.inf)
    return stein_bias(*_unrolled(estimator.sde.space, xs[-1], nus[-1]), taper, significant)


def _with_auto(estimator: ScoreEstimator, run: Run, taper: bool) -> float:
    """The standard error that a new fit of `auto` would give; infinite if that is what was used."""
    if isinstance(estimator.alpha, Auto) and estimator.alpha.per_coordinate and not estimator.alpha.frozen:
        return math.inf
    return _again(estimator.scratch_copy(Auto()), run, taper).error


def _confirmed_bias(x: Tensor, nu: Tensor, heavy: bool, suspected: bool, again: Callable[[], SteinBias]) -> SteinBias:
    bias, error = stein_bias(x, nu, heavy, _SIGNIFICANT_IF_SUSPECTED if suspected else SIGNIFICANT)
    if error > _WIDEST_ERROR and bias < (_CERTAIN_IF_SUSPECTED if suspected else _CERTAIN) * error:
        return SteinBias(0.0, error)  # with so few paths, or so wild a ν, the standard errors are themselves rough
    if not suspected and 0 < bias < _CERTAIN * error and not again().bias:
        return SteinBias(0.0, error)  # one check in a hundred finds that much by chance
    return SteinBias(bias, error)


def _judge(
    xs: Tensor, nus: Tensor, study: StepStudy, dt: float, start_is_off: bool, estimator: ScoreEstimator, run: Run
) -> Verdict:
    x, nu = _unrolled(estimator.sde.space, xs[-1], nus[-1])
    tail = tail_index((nu * spread_of(x, 1.0)).norm(dim=1))
    heavy = tail < _LIGHTEST_TAIL
    # In units of the spread of x, so that a density that narrows is not taken for a growing ν.
    relative = torch.stack([(w.cpu() * y.cpu().double().std(0)).square().mean() for y, w in zip(xs, nus, strict=True)])
    unruly = heavy or relative[-1] > _MOST_GROWTH**2 * relative.min()
    bias, error = _confirmed_bias(x, nu, heavy, start_is_off, partial(_again, estimator, run, heavy, _SEEN_AGAIN))
    step_error = study.error(dt)
    good_dt = None
    advice = []
    is_wide = error > (_WIDEST_ERROR / 2 if heavy else _WIDEST_ERROR)  # under heavy tails it is itself too small
    better = _with_auto(estimator, run, heavy) if is_wide else math.inf
    if unruly and better < error / _CURES:
        advice.append(
            "Raise α, or use alpha='auto': ν is heavy-tailed or growing, so its averages cannot be believed. With "
            f"'auto' the errors were {error / better:.2g} times smaller."
        )
    if start_is_off and bias > _TOLERATED / 2:
        advice.append(
            f"The score is off by {bias:.0%}, and score0 fails Stein's identity at x0 already. If the start density "
            "has an edge (uniform, truncated, a point), leave score0 out. If the states are periodic, as angles are, "
            "give the SDE domain=divker_torch.domains.Periodic(low, high). Otherwise correct score0."
        )
        bias = 0.0
    if step_error + bias > _TOLERATED:
        good_dt, lower = _finer(study, dt, step_error + bias)
        if step_error > bias / 2:
            advice.append(f"{lower}: with steps of {dt:.3g} the score is off by about {step_error + bias:.0%}.")
        else:
            advice.append(
                f"The score is off by {bias:.0%}. {lower}. If a coefficient changes very sharply in x, make it wider."
            )
    if error > _WIDEST_ERROR and not advice:
        needed = math.ceil(len(x) * min(_SPARE_PATHS * error / _WIDEST_ERROR, 1e6) ** 2)  # the error may be infinite
        instead = f", or use alpha='auto', whose errors were {error / better:.2g} times smaller"
        instead = instead if better < error / _HELPS else ""
        advice.append(f"Add paths (about {needed:,} in all){instead}: the errors are too wide to show a bias.")
    rms = float(nus[-1].flatten(1).cpu().double().square().sum(1).mean().sqrt())
    return Verdict(tuple(advice), stein_residuals(x, nu), rms, tail, step_error, good_dt)
