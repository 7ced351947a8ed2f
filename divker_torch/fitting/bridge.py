"""`bridge`: paths pinned at both ends, with no training."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from divker_torch.devices import moved_like
from divker_torch.errors import DivkerError, SimulationError, check_count, check_number
from divker_torch.fitting.crossing import Crossing
from divker_torch.fitting.observations import Observations, Series, numbers
from divker_torch.fitting.parameters import Limits
from divker_torch.fitting.paths import as_seen
from divker_torch.fitting.planning import MOST_STEPS, Plan
from divker_torch.fitting.problem import Problem
from divker_torch.laws.bridges import Bridges, weighted_bridges
from divker_torch.limits import check_output_size
from divker_torch.solvers.progress import Progress
from divker_torch.solvers.randomness import derive_seed, draw_seed, seeded, systematic
from divker_torch.systems.sde import SDE

_FEWEST_PAIRS = 32  # of steps, so that a path looks like one
_TOLERANCE = 0.005  # nats that the steps may leave in the log-density; about the Monte Carlo error of 10,000 bridges
_GOOD_ESS, _TRIES = 0.7, (1, 4, 16, 64, 256)  # each path is picked from so many, until the effective share is good
_VALUES_AT_ONCE = 2**23
_REMEDY = "Try a likelier end point or another T, or learn_law, whose network can guide the paths."


@torch.inference_mode(False)
@torch.no_grad()
def bridge(
    sde: SDE,
    start: Any,
    end: Any,
    T: float,
    n: int = 1000,
    generator: torch.Generator | None = None,
    *,
    context: Any = None,
) -> Bridges:
    """Draw paths of an SDE that go from `start` at the time 0 to `end` at the time T.

    It needs no training, and so suits a few pairs of points. For rare ends or long times in many dimensions, a
    `Law`'s bridges are better.

    Args:
        sde: an `SDE` on flat states.
        start, end: two points, each `(M,)`.
        T: the time between them.
        n: the number of paths.
        generator: the source of all randomness.
        context: numbers, for coefficients that take a context; for example `list(fit.values.values())`.

    Returns:
        The paths with their importance weights, and the density of reaching that end, as `Law.bridge` gives them.
    """
    T = check_number("T", T, above=0)
    n = check_count("the number of bridges", n, least=2)
    ends = [numbers(point, name).flatten() for point, name in ((start, "start"), (end, "end"))]
    if len(ends[0]) != len(ends[1]) or not torch.cat(ends).isfinite().all():
        raise DivkerError(
            f"Expected start and end to be two finite points of one size, but got {start!r:.40} and {end!r:.40}. Try a "
            "number for each coordinate of each."
        )
    data = Observations([Series.of(torch.tensor([0, T], dtype=torch.float64), torch.stack(ends))], [""] * len(ends[0]))
    named = {} if context is None else dict(enumerate(numbers(context, "context").flatten().tolist()))
    problem = Problem.of(
        sde, {f"context {k}": value for k, value in named.items()}, data, Limits(), None, None, start, fits=False
    )
    seed = draw_seed(generator)
    point = problem.parameters.guess
    plan = Plan(problem, Progress(False), point, _FEWEST_PAIRS, fewest=_FEWEST_PAIRS).refined(point, _TOLERANCE, seed)
    crossing = replace(plan.crossing, records=True)
    check_output_size(n * crossing.grid.times.shape[1] * len(ends[0]))
    for tries in _TRIES:
        paths, log_weights, surprise = _best_of(crossing, n, tries, derive_seed(seed, tries))
        if 1 / (n * log_weights.softmax(0).square().sum()) > _GOOD_ESS or not log_weights.isfinite().any():
            break
    if 2 * plan.pairs >= MOST_STEPS and plan.step_error > 10 * _TOLERANCE:
        raise SimulationError(
            f"Expected an accurate bridge within {MOST_STEPS} steps, but those leave its log-density about "
            f"{plan.step_error:.2g} off. Try a shorter T."
        )
    like = start if isinstance(start, Tensor) and start.is_floating_point() else torch.zeros(())
    paths = moved_like(as_seen(crossing, paths), like)
    paths[0], paths[-1] = (moved_like(problem.sde.space.end_step(point[None]), like) for point in ends)
    beyond = len(ends[0]) ** 0.5 * (math.sqrt(float(log_weights.softmax(0) @ surprise.nan_to_num(0, 0, 0))) - 1)
    return weighted_bridges(paths, crossing.grid.times[1].clone(), log_weights.cpu().double(), beyond, _REMEDY)


def _best_of(crossing: Crossing, n: int, tries: int, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """Each of n paths is drawn by weight from its own `tries` antithetic pairs, and has their mean weight."""
    start = crossing.problem.rows.values[0].to(crossing.problem.like)
    size = 2 * tries
    found = []
    at_once = max(
        1, _VALUES_AT_ONCE // (size * crossing.grid.times.shape[1] * len(start) * (2 + crossing.stepper.channels))
    )
    for first in range(0, n, at_once):
        count = min(at_once, n - first)
        crossed = crossing(
            np.array([1]), start[None, :, None, None].repeat(1, 1, 1, count * size), derive_seed(seed, first)
        )
        assert crossed.path is not None
        log_weights = crossed.log_weights.view(count, size)
        weights = log_weights.softmax(1).nan_to_num(1 / size)
        kept = systematic(weights, 1, seeded(seed, first, 1, device=start.device))[:, 0] + size * torch.arange(
            count, device=start.device
        )
        found.append(
            (
                crossed.path[:, :, 0, kept].nan_to_num(0, 0, 0),
                log_weights.logsumexp(1) - math.log(size),
                crossed.surprise[0, kept],
            )
        )
    paths, log_weights, surprise = (torch.cat(parts, -1) for parts in zip(*found, strict=True))
    return paths.mT, log_weights, surprise
