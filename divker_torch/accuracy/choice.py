"""Chooses time steps so that the score's relative error is under a tolerance at every time asked for.

A first pass finds where steps must be short, as an ODE solver would, from the error of single steps. The error of the
score on that grid is then measured on trial paths, and the grid is refined before each time that needs it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from divker_torch.accuracy.trial import Trial
from divker_torch.errors import SimulationError, notify
from divker_torch.paths.randomness import draw_evenly, generator_for, seeded
from divker_torch.systems.calculus import all_finite
from divker_torch.systems.faults import fault_near
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.units import spread_of

MOST_STEPS = 100_000
_FEWEST_STEPS = 8
_ROWS, _EXTREME_ROWS = 192, 16  # of the first pass; the extreme ones are the starts at which a step is least stable
# A step's error, over how far it moves the paths. The first, for all paths together, leaves some percent in the score.
# The second, for the worst path, keeps those stable that are far rarer still.
_TYPICAL_ERROR, _WORST_ERROR = 0.02, 0.1
_NO_MOVE = 1e-4  # of the start's scale. Where noise sets in as a power of t, no first step is short enough otherwise
_ROUNDING = 8  # spacings of the numbers, which do not count as an error
_SHRINK, _GROW, _CAUTION = 0.2, 2.0, 0.9  # the usual limits of a step-size controller
_SHORTEST = 1e-10  # of the whole time; a step that must be shorter has met a singularity
_WALLS_SHARE = 0.5  # of the tolerance, that is left to the error at reflecting walls
# A kink leaves an error of first order, in a layer too thin for trial paths to show. It overtakes the error that they
# do show when that falls below this, which is about the largest such level on ten known laws.
_KINKS_LEAD_BELOW = 0.025
_AIM = 0.85  # of the tolerance, so that the next measurement does not pass it by chance
# A grid is refined by at most the first factor at once; after one below the second, the error follows from the order.
_LARGEST_REFINEMENT, _TRUSTED_REFINEMENT, _MOST_REFINEMENTS = 4.0, 1.6, 6


class Steps(NamedTuple):
    """The time steps that a call took.

    Attributes:
        times: their ends, with the start first.
        error: the estimated relative error that they leave in the score, at the worst of the times asked for. It is
            None if the steps were given rather than chosen.
    """

    times: Tensor
    error: float | None = None


@torch.no_grad()
def choose_steps(trial: Trial, knots: Tensor, outputs: Tensor, tolerance: float, longest: float = math.inf) -> Steps:
    """From the first of the `knots` to the last, through all the others and the `outputs`, and at most `longest`."""
    longest = min(longest, float(knots[-1] - knots[0]) / _FEWEST_STEPS)
    first, allowed = _first_pass(trial, knots.tolist(), longest, _WALLS_SHARE * tolerance)
    knots, for_walls = torch.cat([knots, outputs]).unique(), np.append(0, (first.diff().numpy() / allowed).cumsum())
    if not for_walls[-1]:
        steps = _within(tolerance, trial, first, knots, outputs, lambda times: np.ones(len(times) - 1))
        return _allow_for_kinks(tolerance, trial, steps, knots)
    affordable = min(1, MOST_STEPS / for_walls[-1])

    def pieces(times: Tensor) -> np.ndarray:
        return np.maximum(np.diff(np.interp(times, first, for_walls * affordable)), 1)

    rest = (1 - _WALLS_SHARE) * tolerance
    times, error = _within(rest, trial, first, knots, outputs, pieces)
    times, error = _allow_for_kinks(rest, trial, Steps(_refined(times, pieces(times), knots), error), knots)
    return Steps(times, (error or 0.0) + _WALLS_SHARE * tolerance / affordable)


def _within(
    tolerance: float,
    trial: Trial,
    first: Tensor,
    knots: Tensor,
    outputs: Tensor,
    pieces: Callable[[Tensor], np.ndarray],
) -> Steps:
    """The `first` grid, refined. The error is that after each step has been cut into its `pieces`."""
    outputs, order = outputs[outputs > knots[0]], trial.order
    times = _refined(first, np.ones(len(first) - 1), knots)
    for _ in range(_MOST_REFINEMENTS):
        errors, factors = trial.errors(times, torch.searchsorted(times, outputs).tolist()), np.ones(len(times) - 1)
        left = pieces(times) ** -order
        errors = [(stop, error * float(left[:stop].mean())) for stop, error in errors]
        for stop, error in errors:
            wanted = min((error / (_AIM * tolerance)) ** (1 / order), _LARGEST_REFINEMENT)
            factors[:stop] = np.maximum(factors[:stop], wanted)
        worst, room = max(error for _, error in errors), MOST_STEPS / factors.sum()
        steps = Steps(times, worst)
        if worst <= tolerance or len(times) > MOST_STEPS:
            return steps
        times = _refined(times, factors * min(1, room), knots)
        if factors.max() <= _TRUSTED_REFINEMENT and room >= 1:
            return Steps(times, max(error / factors[stop - 1] ** order for stop, error in errors))
    return steps


def _allow_for_kinks(tolerance: float, trial: Trial, steps: Steps, knots: Tensor) -> Steps:
    """The `steps`, refined evenly if the drift may have a kink. Their error was measured as if it had none."""
    (times, error), inspection = steps, trial.inspection
    if trial.order == 1 or not (inspection.system.kinked or inspection.switches) or not error or error > tolerance:
        return steps
    error = max(error, math.sqrt(error * _KINKS_LEAD_BELOW))
    factor = max(1, min(error / (_AIM * tolerance), MOST_STEPS / (len(times) - 1)))
    return Steps(_refined(times, np.full(len(times) - 1, factor), knots), error / factor)


def warn_if_missed(steps: Steps, tolerance: float) -> None:
    if steps.error is not None and steps.error > tolerance:
        reason = f"the limit of {MOST_STEPS:,}" if len(steps.times) > MOST_STEPS else "as the error falls too slowly"
        notify(
            f"Expected to meet the tolerance of {tolerance:.2%}, but stopped at {len(steps.times) - 1:,} steps "
            f"({reason}) with an error of about {steps.error:.2%}. Try a larger tolerance or a shorter run, or give "
            "dt= yourself."
        )


def _refined(times: Tensor, factors: np.ndarray, knots: Tensor) -> Tensor:
    """A grid through the `knots`, with about `factors[n]` steps in place of the n-th."""
    count = np.append(0, factors.cumsum())
    at_knots = np.interp(knots, times, count)
    ends = np.append(0, np.maximum(np.ceil(np.diff(at_knots) - 1e-6), 1).cumsum()).astype(int)
    found = np.interp(np.interp(np.arange(ends[-1] + 1), ends, at_knots), count, times)
    found[ends] = knots
    return torch.from_numpy(found)


def _first_pass(trial: Trial, knots: list[float], longest: float, wall_tolerance: float) -> tuple[Tensor, np.ndarray]:
    """The times, and for each step the length that reflecting walls would allow."""
    generator, span, at_walls = seeded(0), knots[-1] - knots[0], []
    rows = torch.cat([draw_evenly(len(trial.x0), _ROWS, generator), _extreme_rows(trial)])
    integrator, x = trial.integrator(longest, rows.repeat(2)), trial.x0[rows]
    source, system = generator_for(x, generator), integrator.system.of_rows(torch.arange(len(x)))
    times, wanted, eps = knots[:1], longest, torch.finfo(x.dtype).eps
    for knot in knots[1:]:
        while (left := knot - times[-1]) > 0:
            # Some short steps may be spent on a transient. After those the limit on their number is shared out.
            shortest = span * (_SHORTEST if len(times) < MOST_STEPS / 100 else 1 / MOST_STEPS)
            length = left / math.ceil(left / max(wanted, shortest) - 1e-6)
            t, dt, both = x.new_full((), times[-1]), x.new_full((), length), x.repeat(2, 1)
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


def _extreme_rows(trial: Trial) -> Tensor:
    """Those that lie farthest out, or whose context does."""
    values = trial.x0 if trial.context is None else torch.cat([trial.x0, trial.context.flatten(1).to(trial.x0)], 1)
    distance = ((values - values.mean(0)) / spread_of(values, math.inf)).cpu()
    sides = distance.amax(1), -distance.amin(1)
    return torch.cat([side.topk(min(len(side), _EXTREME_ROWS // 2)).indices for side in sides])
