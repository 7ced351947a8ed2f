"""Checks an estimator on a system whose score is unknown.

Two things can be wrong. ν may not be the score of the Euler chain, which Stein's identity shows; and the chain may be
far from the SDE, which finer steps show. With a context, its sensitivities are checked too.
A remedy that can be tried is tried before it is advised.
"""

import copy
import math
import warnings
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from divker_torch.alpha import Auto
from divker_torch.diagnostics.marginals import Marginals, directions
from divker_torch.diagnostics.sensitivities import sensitivity_error
from divker_torch.diagnostics.statistics import Estimate
from divker_torch.diagnostics.stein import TEST_FUNCTIONS, stein_residuals, tail_index
from divker_torch.diagnostics.step_error import StepStudy
from divker_torch.paths.progress import Progress
from divker_torch.paths.randomness import draw_seed, seeded
from divker_torch.errors import DivkerError, DivkerWarning, KinkWarning, SimulationError, check_number, printable, say
from divker_torch.estimator.coercion import InitialScore, as_context, as_initial_score, check_start
from divker_torch.estimator.estimator import ContextSample, ScoreEstimator, ScoreSample
from divker_torch.systems.kernels import differentiable_kernels
from divker_torch.systems.units import spread_of

_TOLERATED, _WIDEST_ERROR = 0.07, 0.06  # relative to the score: an error, and a standard error
_SIGNIFICANT, _LIGHTEST_TAIL, _MOST_GROWTH = 3.5, 2.2, 10.0
_SEEN_AGAIN, _MOST_PATHS = 1.75, 200_000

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


class _Stein(NamedTuple):
    bias: float  # relative to the score; 0 unless it is significant
    error: float  # the standard error of that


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
    """Run the estimator to time `t`, and say whether to trust it. Use some thousands of paths.

    With a context of floats, `context_score` is checked too, against finite differences; `sensitivities=False` leaves
    that out. `verbose` prints the verdict. The other arguments are those of the estimator's own call.
    """
    check_start(x0)
    if len(x0) < 100:
        raise DivkerError(f"A check needs at least 100 paths, but x0 has {len(x0)} rows. Repeat or redraw them.")
    span = check_number("t", t, above=t0) - t0
    # Times on the grid of a plain call, so that the check takes the same steps.
    steps = max(1, math.ceil(span / estimator.dt - 1e-6))
    times = [t0 + span * n / steps for n in sorted({math.ceil(steps * k / 8) for k in range(1, 9)})]
    nu0, context = as_initial_score(score0, x0), as_context(context, x0, estimator.sde)
    progress = estimator.progress if progress is None else progress

    def run(chosen: ScoreEstimator) -> ScoreSample:
        start = None if nu0 is None else nu0.view(x0.shape)
        return chosen(x0, times, start, generator, t0=t0, context=context, progress=progress)

    with torch.no_grad(), differentiable_kernels(x0.device), closing(Progress(progress)) as bar:
        try:
            xs, nus = run(estimator)
        except SimulationError as error:
            verdict = Verdict((str(error),))
        else:
            study = StepStudy(estimator.sde, x0, context, t0, float(t), seeded(draw_seed(generator)), bar)
            start_is_off = nu0 is not None and _start_is_off(x0, nu0)
            verdict = _judge(xs, nus, study, span / steps, start_is_off, estimator, run)
            if sensitivities and context is not None and context.is_floating_point() and estimator.formula != "kernel":
                start = None if nu0 is None or start_is_off else nu0.view(x0.shape)
                sample = partial(estimator.context_score, x0, t, context, start, generator, t0=t0, progress=progress)
                verdict = _with_sensitivities(verdict, study, span / steps, sample)
    if verbose:
        say(verdict)
    return verdict


def _with_sensitivities(verdict: Verdict, study: StepStudy, dt: float, sample: Callable[[], ContextSample]) -> Verdict:
    not_needed = "If you need no sensitivities, check with sensitivities=False."
    try:
        with warnings.catch_warnings(action="ignore", category=KinkWarning):  # a jump shows in the differences
            x, nu_context = sample()
    except DivkerError as error:
        return replace(verdict, advice=(*verdict.advice, f"context_score failed. {error} {not_needed}"))
    size, column = sensitivity_error(study, dt, x, nu_context)
    if size <= _TOLERATED:
        return replace(verdict, sensitivity_error=size)
    good_dt = min(study.good_step(dt, min(size, 0.29)), verdict.dt or dt)
    advice = (
        f"The sensitivities to column {column} of the context are off by about {size:.0%}. If a coefficient jumps in "
        f"the context, make it smooth. If none does: Lower dt to {good_dt:g}. {not_needed}"
    )
    return replace(verdict, advice=(*verdict.advice, advice), dt=good_dt, sensitivity_error=size)


def _stein(x: Tensor, nu: Tensor, taper: bool = False, significant: float = _SIGNIFICANT) -> _Stein:
    x, nu = (part[:_MOST_PATHS].detach().flatten(1).cpu().double() for part in (x, nu))
    axes = directions(x, nu * x.var(0))
    axes = axes[:, : min(x.shape[1], 8)] if taper else axes  # a mixture would bring in the others' tails
    # Any v with v·axis = 1 gives a score sample of x·axis. This one has the least variance if the law is Gaussian.
    centred = x - x.mean(0)
    v = axes * x.var(0)[:, None] if taper or len(x) < 20 * x.shape[1] else centred.T @ (centred @ axes)
    fit = Marginals(x @ axes, taper)
    terms = fit.terms(x @ axes, nu @ (v / (v * axes).sum(0)))
    scale, error = fit.scale_miss(terms, significant)
    return _Stein(float(scale.maximum(fit.miss(terms, significant)).max()), float(error.nan_to_num(math.inf).max()))


def stein_bias(x: Tensor, score: Tensor) -> float:
    """The relative error of a score at samples `x` that Stein's identity shows; 0 unless it is significant."""
    return _stein(x, score).bias


def _start_is_off(x0: Tensor, nu0: Tensor) -> bool:
    return bool((x0 == x0[0]).all(0).any()) or stein_bias(x0, nu0) > _TOLERATED


def _again(estimator: ScoreEstimator, run: Run, taper: bool, significant: float = _SIGNIFICANT) -> _Stein:
    try:
        with warnings.catch_warnings(action="ignore", category=DivkerWarning):  # they have been given once
            xs, nus = run(estimator)
    except SimulationError:
        return _Stein(math.inf, math.inf)
    return _stein(xs[-1], nus[-1], taper, significant)


def _with_auto(estimator: ScoreEstimator, run: Run, taper: bool) -> float:
    """The standard error that a new fit of `auto` would give; infinite if that is what was used."""
    if isinstance(estimator.alpha, Auto) and estimator.alpha.per_coordinate and not estimator.alpha.frozen:
        return math.inf
    other = copy.copy(estimator)
    other._modules = estimator._modules | {"alpha": Auto()}
    return _again(other, run, taper).error


def _judge(
    xs: Tensor, nus: Tensor, study: StepStudy, dt: float, start_is_off: bool, estimator: ScoreEstimator, run: Run
) -> Verdict:
    x, nu = (part[-1].flatten(1).cpu().double() for part in (xs, nus))
    tail = tail_index((nu * spread_of(x, x.new_ones(()))).norm(dim=1))
    heavy = tail < _LIGHTEST_TAIL
    # In units of the spread of x, so that a density that narrows is not taken for a growing ν.
    relative = torch.stack([(w.cpu() * y.cpu().double().std(0)).square().mean() for y, w in zip(xs, nus, strict=True)])
    unruly = heavy or relative[-1] > _MOST_GROWTH**2 * relative.min()
    bias, error = _stein(xs[-1], nus[-1], heavy, _SIGNIFICANT - start_is_off)
    if error > _WIDEST_ERROR and bias < (6 - 3 * start_is_off) * error:
        bias = 0.0  # with so few paths, or so wild a ν, the standard errors are themselves rough
    if 0 < bias < 6 * error and not start_is_off and not _again(estimator, run, heavy, _SEEN_AGAIN).bias:
        bias = 0.0  # one check in a hundred finds that much by chance
    step_error, good_dt, advice = study.error(dt), None, []
    better = (
        _with_auto(estimator, run, heavy)
        if error > _WIDEST_ERROR or (heavy and error > _WIDEST_ERROR / 2)
        else math.inf
    )
    if unruly and better < error / 1.5:
        advice.append(
            "Raise α, or use alpha='auto': ν is heavy-tailed or growing, so its averages cannot be believed. With "
            f"'auto' the errors were {error / better:.2g} times smaller."
        )
    if start_is_off and bias > _TOLERATED / 2:
        advice.append(
            f"The score is off by {bias:.0%}, and score0 fails Stein's identity at x0 already. If the start density "
            "has an edge (uniform, truncated, a point), leave score0 out. If the states are periodic, as angles are, "
            "ν may be right on the circle, but this check treats them as real numbers: leave score0 out to check the "
            "rest. Otherwise correct score0."
        )
        bias = 0.0
    if step_error + bias > _TOLERATED:
        good_dt = study.good_step(dt, step_error + bias)
        if step_error > bias / 2:
            advice.append(
                f"Lower dt to {good_dt:g}: with steps of {dt:.3g} the score is off by about {step_error + bias:.0%}."
            )
        else:
            advice.append(
                f"The score is off by {bias:.0%}. Look for a jump in F or a kink in σ, and make it smooth. If there is "
                f"none: Lower dt to {good_dt:g}, or use scheme='exact'."
            )
    if error > _WIDEST_ERROR and not advice:
        needed = math.ceil(len(x) * min(1.25 * error / _WIDEST_ERROR, 1e6) ** 2)
        instead = f", or use alpha='auto', whose errors were {error / better:.2g} times smaller" * (
            better < error / 1.3
        )
        advice.append(f"Add paths (about {needed:,} in all){instead}: the errors are too wide to show a bias.")
    rms = float(nu.square().sum(1).mean().sqrt())
    return Verdict(tuple(advice), stein_residuals(xs[-1], nus[-1]), rms, tail, step_error, good_dt)
