"""Paths under fixed parameters: given the data, or free."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from divker_torch.fitting.crossing import Crossing
from divker_torch.fitting.filtering import Stage, stages
from divker_torch.fitting.observations import Observations, Series
from divker_torch.fitting.planning import Plan
from divker_torch.fitting.start import Start
from divker_torch.solvers.randomness import derive_seed, seeded, systematic

# The paths of one filter share their early parts, so many small filters are run, and each gives few paths.
_MOST_FILTERS, _PARTICLES_A_PATH = 128, 8
_VALUES_KEPT = 2**24  # of particles, until the paths have been traced back


class _Kept(NamedTuple):
    """What is needed of a `Stage` to trace paths back through it."""

    rows: np.ndarray
    runs: np.ndarray
    weights: Tensor
    parents: Tensor
    particles: list[Tensor]


def smoothed(plan: Plan, wanted: list[Tensor], n: int, seed: int) -> list[Tensor]:
    """For each series, n paths given its data, at the `wanted` times: `(times, n, M)`."""
    problem = plan.problem
    series = [one.with_times(times) for one, times in zip(problem.data.series, wanted, strict=True)]
    problem = replace(problem, data=replace(problem.data, series=series))
    crossing = replace(replace(plan, problem=problem).crossing, records=True)
    rows = problem.rows
    M = problem.start.size
    places = np.cumsum([1 + len(between) for between in rows.between]) - 1  # of each row, among the times of all series
    is_wanted = torch.cat([torch.isin(one.times, times) for one, times in zip(series, wanted, strict=True)]).numpy()
    runs = min(n, _MOST_FILTERS)
    each = math.ceil(n / runs)
    values = torch.cat([one.values for one in series])
    found = problem.like.new_empty(len(values), runs, each, M)
    is_known = np.zeros(len(values), bool)
    if problem.measurement.is_exact:
        found[:] = values[:, None, None].to(found)
        is_known = (~values.isnan()).all(1).numpy()
    is_needed = is_wanted & ~is_known
    segments = rows.segments[
        [is_needed[places[first] : places[first + length] + 1].any() for first, length in rows.segments]
    ]
    N = 2 * math.ceil(max(plan.few, _PARTICLES_A_PATH * each) / 2)
    together = max(1, _VALUES_KEPT // (N * M * len(values)))
    for first in range(0, runs if len(segments) else 0, together):
        part = found[:, first : first + together]
        own_seed = derive_seed(seed, first)
        batch = list[_Kept]()
        for stage in stages(crossing, segments, part.shape[1], N, own_seed, plan.progress):
            if stage.before is None:
                _trace_back(batch, part, places, own_seed)
            batch.append(_Kept(stage.rows, stage.runs, stage.weights, stage.parents, _at_given_times(crossing, stage)))
        _trace_back(batch, part, places, own_seed)
    found = as_seen(crossing, found.transpose(1, 2).flatten(1, 2)[:, :n])
    if problem.measurement.function is None:  # not the rounding of the solver, nor the smoothing of a boundary
        is_exact = ~values.isnan() & problem.measurement.exact_columns
        found = values[:, None].to(found).where(is_exact[:, None].to(found.device), found)
    return list(found[is_wanted].split([len(times) for times in wanted]))


def simulated(plan: Plan, unseen: Series, x: Tensor, seed: int) -> Tensor:
    """Free paths from the states x, `(n, M)`, through the times and inputs of a series: `(times, n, M)`."""
    problem = plan.problem
    times = unseen.times
    M = x.shape[1]
    if len(times) == 1:
        return x[None]
    free = replace(
        problem, data=Observations([unseen], problem.data.columns), start=Start(M, population=x.cpu().double())
    )
    pairs = math.ceil(plan.pairs * max(1, free.rows.usual_gap / problem.rows.usual_gap))
    crossing = replace(replace(plan, problem=free, pairs=pairs).crossing, records=True)
    # Neighbours take opposite noise, so only every second one is kept.
    path = crossing(np.array([1]), x.T.repeat_interleave(2, 1)[None, :, None], seed, observes=False).path
    assert path is not None
    later = path[_nearest(crossing.grid.times[1], times[1:]), :, 0, ::2].mT
    return torch.cat([x[None], as_seen(crossing, later)])


def as_seen(crossing: Crossing, x: Tensor) -> Tensor:
    """The chain's states `(…, M)`, in the state space."""
    space = crossing.stepper.system.space
    return space.inside(space.end_step(x.flatten(0, -2))).reshape(x.shape)


def _nearest(grid: Tensor, times: Tensor) -> Tensor:
    return torch.bucketize(times, (grid[:-1] + grid[1:]) / 2)


def _at_given_times(crossing: Crossing, stage: Stage) -> list[Tensor]:
    """For each segment, the particles at the times of its series that this gap holds, `(times, M, N)`."""
    found = list(stage.crossed.x[0].movedim(1, 0)[:, None])
    path = stage.crossed.path
    for lane, row in enumerate(stage.rows):
        if path is not None and len(between := crossing.problem.rows.between[row]):
            steps = _nearest(crossing.grid.times[row, -len(path) :], torch.from_numpy(between))
            found[lane] = torch.cat([path[steps, :, lane], found[lane]])
    return found


def _trace_back(batch: list[_Kept], found: Tensor, places: np.ndarray, seed: int) -> None:
    """Draw particles at the end of each segment, and write their ancestors into `found`. It empties the batch."""
    each = found.shape[2]
    chosen = torch.zeros(0, each, dtype=torch.long, device=found.device)
    while batch:
        stage = batch.pop()
        generator = seeded(seed, int(stage.rows[0]), int(stage.runs[0]), device=found.device)
        ending = systematic(stage.weights[len(chosen) :], each, generator)
        chosen = torch.cat([stage.parents[: len(chosen)].gather(1, chosen), ending])
        for row, run, x, own in zip(stage.rows, stage.runs, stage.particles, chosen, strict=True):
            found[places[row] + 1 - len(x) : places[row] + 1, run] = x[..., own].mT
