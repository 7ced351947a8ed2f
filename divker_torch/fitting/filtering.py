"""A particle filter over all segments at once, and the log-likelihood and score that it gives.

Where every row gives the whole state, each segment is a single gap, and the filter is importance sampling of bridges.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from divker_torch.fitting.crossing import Crossed, Crossing
from divker_torch.fitting.start import drawn, given_row
from divker_torch.solvers.progress import Progress
from divker_torch.solvers.randomness import derive_seed, normal_like, seeded, systematic

_PATHS_AT_ONCE, _VALUES_AT_ONCE = 2**16, 2**23  # enough to hide the cost of a call; and some hundred MB
_UNEVEN = 0.5  # the effective share of the particles below which they are resampled
# A row's share of the score is revised by later rows until the particles have been resampled between this many times
# and twice as many. By then few have offspring, and further revision adds more noise than it takes bias away.
_LAG = 6
LOST = -1000.0  # the log-likelihood that stands in for a row that no particle reaches, so that a search can go on

Cross = Callable[[np.ndarray, Tensor, int], Crossed]


class Stage(NamedTuple):
    """The filter at one row of each of G segments. The first of a batch of segments has `before` None."""

    rows: np.ndarray
    runs: np.ndarray  # which of the independent runs each belongs to
    before: tuple[Tensor, Tensor] | None  # the leader's particles at the last row, and their weights
    crossed: Crossed
    log_likelihood: Tensor  # of the row, given the earlier ones, (G,)
    weights: Tensor  # (G, N), which sum to 1
    parents: Tensor  # of the particles that go on, (G, N)
    resampled: Tensor  # (G,)
    origins: Tensor | None = None  # see `Start.draw`


def stages(
    crossing: Crossing,
    segments: np.ndarray,
    runs: int,
    N: int,
    seed: int,
    progress: Progress,
    cross: Cross | None = None,
    sorts_by: int | None = None,
) -> Iterator[Stage]:
    """Each of the `segments` is filtered `runs` times, with N particles. `cross` stands in for the `crossing`.

    With `sorts_by`, the particles are resampled in the order of that coordinate, and at every row.
    """
    for number, (lanes, run) in enumerate(_batches(crossing, segments, runs, N)):
        generator = seeded(seed, number, device=crossing.problem.like.device)
        first, length = lanes.T
        crossed, origins = _entered(crossing, first, N, generator)
        before = None
        x = crossed.x
        log_weights = torch.full_like(crossed.log_weights[0], -math.log(N))
        for n in progress.over(range(length[0] + 1), length[0] + 1):
            log_weights = log_weights + crossed.log_weights[0]
            total = log_weights.logsumexp(1)
            log_weights = (log_weights - total[:, None]).where(total.isfinite()[:, None], -math.log(N))
            weights = log_weights.exp()
            G = int((length > n).sum())
            parents = torch.arange(N, device=weights.device).expand_as(weights)
            order = parents if sorts_by is None else crossed.x[0, sorts_by].argsort(1)
            is_uneven = N * weights.square().sum(1) * _UNEVEN > 1
            resampled = (is_uneven | (sorts_by is not None)) & (G > 0)
            if any_resampled := bool(resampled.any()):
                chosen = order.gather(1, systematic(weights.gather(1, order), N, generator))
                parents = torch.where(resampled[:, None], chosen, parents)
            rows = first[: len(weights)] + n
            yield Stage(rows, run[: len(rows)], before, crossed, total, weights, parents, resampled, origins)
            if G:
                x = crossed.x.where(total.isfinite()[:, None], x)  # particles that all failed stay where they were
                x = (x.gather(3, parents.expand_as(x)) if any_resampled else x)[:, :, :G]
                log_weights = log_weights.where(~resampled[:, None], -math.log(N))[:G]
                before = (x[0], log_weights.exp())
                crossed = (cross or crossing)(rows[:G] + 1, x, derive_seed(seed, number, n))


def _batches(crossing: Crossing, segments: np.ndarray, runs: int, N: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Segments that are alike, the longest first, and the run that each is for."""
    grid = crossing.grid
    stepper = crossing.stepper
    first, length = segments.T
    steps = grid.steps[first + (length > 0)]
    order = np.lexsort((-steps, -length)).repeat(runs)
    noises = int(grid.windows.max()) * stepper.channels
    width = noises * (3 + stepper.directions) + len(crossing.points) * (
        crossing.problem.start.size + stepper.directions**2
    )
    width += crossing.records * int(grid.steps.max()) * crossing.problem.start.size
    most = max(1, min(_PATHS_AT_ONCE // N, _VALUES_AT_ONCE // (width * N + noises**2)))
    begin = 0
    while begin < len(order):
        batch = order[begin : begin + most]
        if length[batch[0]] == 1:  # padding a gap to over twice its steps would cost more than another batch
            batch = batch[: np.append(2 * steps[batch] >= steps[batch[0]], False).argmin()]
        yield segments[batch], np.arange(begin, begin + len(batch)) % runs
        begin += len(batch)


def _entered(
    crossing: Crossing, first: np.ndarray, N: int, generator: torch.Generator
) -> tuple[Crossed, Tensor | None]:
    """The particles at the first rows of some segments."""
    problem = crossing.problem
    start = crossing.problem.start
    like = problem.like.new_empty(len(first), N, start.size)
    y = problem.rows.values[first].to(problem.like)
    noise = problem.noise(crossing.points, first).to(like)
    opens = torch.from_numpy(problem.rows.is_first[first]).to(like.device)[:, None]
    series = problem.rows.series[first]
    origins = None
    log_weights = like.new_zeros(len(noise), len(first), N)
    if start.is_first_row or not opens.any():
        x = y[:, None] - noise[:, :, None] * normal_like(like, generator)
    elif start.laws is not None and problem.measurement.function is None and not y.isnan().all():
        starts = crossing.starts()
        x, log_weights = given_row([one.laws for one in starts if one.laws], series, y, noise, like, generator)
        if (is_unseen := y.isnan().all(1)[:, None]).any():
            plain, of_plain, _ = drawn(starts, series, like, generator)
            x = plain.where(is_unseen[..., None], x)
            log_weights = of_plain.where(is_unseen, log_weights)
    else:
        x, log_weights, origins = drawn(crossing.starts(), series, like, generator)
        log_weights = log_weights + crossing.log_likelihood(first, x.movedim(3, 1))
    if not opens.all():
        x = x.where(opens[..., None], y[:, None])
        log_weights = log_weights.where(opens, 0)
    return Crossed(x.movedim(3, 1).contiguous(), log_weights, like.new_zeros(len(first), N)), origins


@dataclass(frozen=True)
class Likelihood:
    """What two independent runs of the filter find for each row. Their difference shows the Monte Carlo error."""

    logs: np.ndarray  # (2, rows): its log-likelihood, given the earlier rows
    changes: np.ndarray  # (2, rows, C − 1): what the other copies add to that
    effective: np.ndarray  # (2, rows): the effective number of particles, and 0 if the row was not reached
    surprise: np.ndarray  # (2, rows)
    influence: np.ndarray  # (2, population, C − 1): what each start point of a population adds to the changes
    block: int  # rows over which the errors are correlated
    information: np.ndarray | None = None  # Fisher's, in the steps from the leader to the other copies

    @property
    def total(self) -> float:
        return float(self.logs.mean(0).sum())

    @property
    def unbiased(self) -> float:
        """The logarithm of a run's estimate is too low by half its variance, as long as that is small."""
        return self.total + min(self.variance, 1.0)

    @cached_property
    def variance(self) -> float:
        """Of the total, which is the mean of the two runs."""
        return float(self.noise(self.logs[..., None])[0, 0])

    def noise(self, terms: np.ndarray) -> np.ndarray:
        """The Monte Carlo covariance of the sum over rows of terms like the `changes`, averaged over the two runs."""
        halves = np.add.reduceat((terms[0] - terms[1]) / 2, np.arange(0, terms.shape[1], self.block))
        return halves.T @ halves


def likelihood(
    crossing: Crossing,
    segments: np.ndarray,
    N: int,
    seed: int,
    progress: Progress,
    cross: Cross | None = None,
    sorts_by: int | None = None,
) -> Likelihood:
    """By Fisher's identity, the score is the mean change of a path's log-weight, over the paths given the data."""
    rows = len(crossing.problem.rows.times)
    population = crossing.problem.start.population
    P = len(crossing.points) - 1
    found = np.zeros((2, rows, 3 + P))
    influence = np.zeros((2, 0 if population is None else len(population), P))
    found[..., 1] = N
    for stage in stages(crossing, segments, 2, N, seed, progress, cross, sorts_by):
        G = len(stage.rows)
        weights = stage.weights
        log_weights = stage.crossed.log_weights
        if (
            stage.before is None
        ):  # the sums for each particle since the last two marks, and the resamplings since the last
            sums = weights.new_zeros(2, P, G, N)
            count = torch.zeros_like(stage.resampled, dtype=torch.long)
        sums = sums[:, :, :G]
        count = count[:G] + stage.resampled
        is_reached = stage.log_likelihood.isfinite()
        sums[1] += (log_weights[1:] - log_weights[0]).nan_to_num(0, 0, 0).expm1()
        change = torch.einsum("spgn,gn->gp", sums, weights)
        surprise = (weights * stage.crossed.surprise.nan_to_num(0, 0, 0)).sum(1)
        figures = stage.log_likelihood.where(is_reached, LOST), is_reached / weights.square().sum(1), surprise
        counts = slice(None) if stage.before is not None else crossing.problem.rows.is_first[stage.rows]
        found[stage.runs[counts], stage.rows[counts]] = (
            torch.cat([torch.stack(figures, 1), change], 1).cpu().numpy()[counts]
        )
        if stage.origins is not None:
            shares = (weights * (sums[1] - change.T[..., None])).movedim(0, 2).cpu().numpy()
            np.add.at(influence, (stage.runs[:, None], stage.origins.cpu().numpy()), shares)
        sums -= torch.einsum("spgn,gn->spg", sums, weights)[..., None]
        if stage.resampled.any():
            sums = sums.gather(3, stage.parents.expand_as(sums))
            sums -= sums.mean(3, keepdim=True) * stage.resampled[:, None]
            if (is_due := count >= _LAG).any():
                sums = torch.stack([sums[1], 0 * sums[1]]).where(is_due[:, None], sums)
                count = count * ~is_due
    block = min(int(segments[:, 1].max()), math.isqrt(rows))
    return Likelihood(found[..., 0], found[..., 3:], found[..., 1], found[..., 2], influence, block)
