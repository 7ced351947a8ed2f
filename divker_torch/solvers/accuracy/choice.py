"""Chooses time steps so that the score's relative error is under a tolerance at every time asked for.

A first pass finds where steps must be short, as an ODE solver would, from the error of single steps. The error of the
score on that grid is then measured on trial paths, and the grid is refined before each time that needs it.
"""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from divker_torch.errors import KinkWarning, SimulationError
from divker_torch.solvers.accuracy.refining import MOST_STEPS, refined, refinement, with_thin_layers
from divker_torch.solvers.accuracy.trial import Judged, Trial
from divker_torch.solvers.randomness import draw_evenly, generator_for, seeded
from divker_torch.systems.calculus import all_finite
from divker_torch.systems.faults import fault_near
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.units import spread_of

_FEWEST_STEPS = 8
_ROWS = 192  # of the first pass, beside the extreme ones
# A step's error, over how far it moves the paths. The first, for all paths together, leaves some percent in the score.
# The second, for the worst path, keeps those stable that are far rarer still.
_TYPICAL_ERROR, _WORST_ERROR = 0.02, 0.1
_NO_MOVE = 1e-4  # of the start's scale. Where noise sets in as a power of t, no first step is short enough otherwise
_ROUNDING = 8  # spacings of the numbers, which do not count as an error
_SHRINK, _GROW, _CAUTION = 0.2, 2.0, 0.9  # the usual limits of a step-size controller
_SHORTEST = 1e-10  # of the whole time; a step that must be shorter has met a singularity
_WALLS_SHARE = 0.5  # of the tolerance, that is left to the error at reflecting walls
_LAYERS_SHARE = 0.6  # and to the layers at kinks; being finer than the rest, their error adds to it in squares
_GRADING = 0.15  # towards a time at which a layer must be thin, a step is this share of the time left
_AIM = 0.85  # of the tolerance, so that the next measurement does not pass it by chance
# A grid is refined by at most the first factor at once; after one below the second, the error follows from the order.
_LARGEST_REFINEMENT, _TRUSTED_REFINEMENT, _MOST_REFINEMENTS = 4.0, 1.6, 6


class Steps(NamedTuple):
    """The time steps that a call took.

    Attributes:
        times: their ends, with the start first.
        error: the estimated relative error that they leave in the score and any sensitivities, at the worst of the
            times asked for. It is None if the steps were given rather than chosen.
    """

    times: Tensor
    error: float | None = None


@torch.no_grad()
def choose_steps(
    trial: Trial, knots: Tensor, outputs: Tensor, tolerance: float, longest: float = math.inf, always: bool = False
) -> Steps:
    """From the first of the `knots` to the last, through all the others and the `outputs`, and at most `longest`.

    With `always` the tolerance holds between the outputs too, though not within the rounded kinks of σ.
    """
    span = float(knots[-1] - knots[0])
    if longest * MOST_STEPS < span:
        raise _too_many(tolerance, f"the coefficients or α allow no step over {longest:.2g}")
    first, allowed = _first_pass(trial, knots.tolist(), min(longest, span / _FEWEST_STEPS), _WALLS_SHARE * tolerance)
    knots = torch.cat([knots, outputs]).unique()
    for_walls = np.append(0, (first.diff().numpy() / allowed).cumsum())
    if for_walls[-1] > MOST_STEPS:
        raise _too_many(tolerance, f"the walls alone call for {for_walls[-1]:,.0f}")

    def pieces(times: Tensor) -> np.ndarray:
        return np.maximum(np.diff(np.interp(times, first, for_walls)), 1)

    at_walls = _WALLS_SHARE * tolerance if for_walls[-1] else 0.0
    has_layers = trial.inspection.rough_drift or trial.crosses_rounding
    in_layers = _LAYERS_SHARE * (tolerance - at_walls) if has_layers else 0.0
    smooth = math.sqrt((tolerance - at_walls) ** 2 - in_layers**2)
    outputs = outputs[outputs > knots[0]]
    times = refined(first, np.ones(len(first) - 1), knots)
    early = None
    if trial.crosses_rounding and not always:  # trial paths would see a thick layer, and ask for short steps throughout
        times = refined(times, np.full(len(times) - 1, 2.0), knots)
        early = _by_time(trial.errors(times, torch.searchsorted(times, outputs).tolist()), times)
        times = with_thin_layers(times, knots, outputs, early, _AIM * in_layers, _GRADING)[0]
    (times, error), judged = _within(smooth, trial, times, knots, outputs, pieces)
    assert error is not None
    if error > smooth:
        raise _too_many(tolerance, f"{len(times) - 1:,} still leave about {error:.2%}")
    times = refined(times, pieces(times), knots) if at_walls else times
    if has_layers:
        grading = 0.0 if always else _GRADING
        times, left = with_thin_layers(times, knots, outputs, early or judged, _AIM * in_layers, grading)
        if len(times) > 2 * MOST_STEPS or not (times.diff() > 0).all():
            raise _too_many(tolerance, "the kinks of the coefficients call for more")
        error = math.hypot(error, left)
    if trial.crosses_rounding:
        message = f"Paths cross a kink in σ, so this takes {len(times) - 1:,} steps. A smooth σ would take fewer."
        warnings.warn(message, KinkWarning, stacklevel=2)
    return Steps(times, error + at_walls)


def _too_many(tolerance: float, reason: str) -> SimulationError:
    return SimulationError(
        f"Expected to meet the tolerance of {tolerance:.2%} within {MOST_STEPS:,} steps, but {reason}. Try a larger "
        "tolerance or a shorter run, or give dt= yourself."
    )


def _within(
    tolerance: float,
    trial: Trial,
    times: Tensor,
    knots: Tensor,
    outputs: Tensor,
    pieces: Callable[[Tensor], np.ndarray],
) -> tuple[Steps, dict[float, Judged]]:
    """The `times`, refined; and the last verdicts. The error is that of the steps' `pieces`."""
    order = trial.order
    for _ in range(_MOST_REFINEMENTS):
        verdicts = trial.errors(times, torch.searchsorted(times, outputs).tolist())
        factors = np.ones(len(times) - 1)
        judged = _by_time(verdicts, times)
        left = pieces(times) ** -order
        errors = [(stop, error * float(left[:stop].mean())) for stop, error, *_ in verdicts]
        for stop, error in errors:
            wanted = refinement(error, _AIM * tolerance, order, _LARGEST_REFINEMENT)
            factors[:stop] = np.maximum(factors[:stop], wanted)
        worst = max(error for _, error in errors)
        room = MOST_STEPS / factors.sum()
        steps = Steps(times, worst)
        if worst <= tolerance or len(times) > MOST_STEPS:
            break
        times = refined(times, factors * min(1, room), knots)
        if factors.max() <= _TRUSTED_REFINEMENT and room >= 1:
            return Steps(times, max(error / factors[stop - 1] ** order for stop, error in errors)), judged
    return steps, judged


def _by_time(verdicts: list[Judged], times: Tensor) -> dict[float, Judged]:
    return {float(times[found.stop]): found for found in verdicts}


def _first_pass(trial: Trial, knots: list[float], longest: float, wall_tolerance: float) -> tuple[Tensor, np.ndarray]:
    """The times, and for each step the length that reflecting walls would allow."""
    generator = seeded(0)
    span = knots[-1] - knots[0]
    at_walls = []
    rows = torch.cat([draw_evenly(len(trial.x0), _ROWS, generator), trial.extremes])
    integrator = trial.integrator(longest, rows.repeat(2))
    x = trial.x0[rows]
    source = generator_for(x, generator)
    system = integrator.system.of_rows(torch.arange(len(x)))
    times = knots[:1]
    wanted = longest
    eps = torch.finfo(x.dtype).eps
    for knot in knots[1:]:
        while (left := knot - times[-1]) > 0:
            # Some short steps may be spent on a transient. After those the limit on their number is shared out.
            shortest = span * (_SHORTEST if len(times) < MOST_STEPS / 100 else 1 / MOST_STEPS)
            length = left / math.ceil(left / max(wanted, shortest) - 1e-6)
            t = x.new_full((), times[-1])
            dt = x.new_full((), length)
            both = x.repeat(2, 1)
            dB, first, second = trial.noise(integrator, both, dt, source)
            fine = integrator.free_step(t + dt / 2, dt / 2, integrator.free_step(t, dt / 2, both, first), second)
            coarse = integrator.free_step(t, dt, both, dB)
            spread = system.space.lengths(spread_of(fine[:_ROWS], system.scale))
            gap = torch.add(*(coarse - fine).chunk(2)).abs() / 2
            miss = ((gap - _ROUNDING * eps * x.abs()).clamp(min=0) / spread).norm(dim=1)
            move = ((fine[: len(x)] - x) / spread).norm(dim=1)
            usual = move[:_ROWS].square().mean().sqrt() + eps + _NO_MOVE * (system.scale / spread).min()
            ratio = torch.maximum(
                miss[:_ROWS].square().mean().sqrt() / usual / _TYPICAL_ERROR,
                (miss / (move + usual)).max() / _WORST_ERROR,
            )
            excess = float(ratio.nan_to_num(math.inf, math.inf))
            if excess <= 1 or (wanted <= shortest and all_finite(fine)):
                times.append(knot if length > left * (1 - 1e-9) else times[-1] + length)
                x = system.space.end_step(fine[: len(x)])
                at_walls.append(_wall_step(system, t + dt / 2, length, x, wall_tolerance))
                trial.progress.expect(1)
                trial.progress.tick()
            elif wanted <= shortest:
                raise fault_near(integrator.system, t, dt, both, dB) or SimulationError(
                    f"Expected to reach t = {knots[-1]:g} in {MOST_STEPS:,} stable steps, but at t = {float(t):.6g} "
                    f"the paths blew up in steps of {length:.2g}. Try a shorter run or a dt= of your own, and check "
                    "that the drift holds the paths in."
                )
            change = min(max(_CAUTION / max(excess, 1e-9) ** 0.5, _SHRINK), _GROW)
            wanted = min(longest, max(length * change, wanted * (change >= 1)))
    return torch.tensor(times, dtype=torch.float64), np.array(at_walls)


def _wall_step(system: FlatSDE, t: Tensor, dt: float, x: Tensor, tolerance: float) -> float:
    """Trial paths cannot show the error that walls leave, as most of it is in ν. It is about in proportion to dt."""
    error = system.space.step_error(system, t, x.new_full((), dt), x)
    if error > tolerance:
        dt *= tolerance / error
        error = system.space.step_error(system, t, x.new_full((), dt), x) or tolerance
    return dt * tolerance / error if error else math.inf
