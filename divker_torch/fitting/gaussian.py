"""A Gaussian filter on sigma points, over the same steps as the particles take (Nørgaard, Poulsen and Ravn, 2000).

It is Kalman's where all is linear. Bounded coordinates are taken as Gaussian in their logarithm or logit. Arrays are
float64, and their first two axes are the C copies of the parameters and G gaps.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from divker_torch.fitting.crossing import Crossing
from divker_torch.fitting.intervals import Intervals
from divker_torch.fitting.measurement import Residuals
from divker_torch.fitting.start import Start
from divker_torch.solvers.progress import Progress

_REACH = math.sqrt(3)  # of the sigma points, in standard deviations; it gives each axis its fourth moment
_SHORTEST_BLOCK = 24  # rows, over which most filters forget where they started
_SETTLED = 1e-6  # standard deviations; far below what the copies differ by


class Gaussian(NamedTuple):
    mean: np.ndarray  # (C, G, M)
    root: np.ndarray  # (C, G, ·, M), with the covariance rootᵀ root

    @classmethod
    def of_points(cls, values: np.ndarray) -> "Gaussian":
        """The law of a function, from its `values` at sigma points: by its first and second differences."""
        centre = values[:, :, :1]
        ahead, behind = np.split(values[:, :, 1:] - centre, 2, 2)
        bend = (ahead + behind) / (2 * _REACH**2)
        root = np.concatenate([(ahead - behind) / (2 * _REACH), bend * math.sqrt(2)], 2)
        return cls(centre[:, :, 0] + bend.sum(2), root)

    def points(self, noises: int = 0) -> np.ndarray:
        """`(C, G, 1 + 2 (M + noises), M)`. Those that move a noise have the state at its mean."""
        offsets = np.zeros((*self.mean.shape[:2], self.root.shape[2] + noises, self.mean.shape[2]))
        offsets[:, :, : self.root.shape[2]] = _REACH * self.root
        return self.mean[:, :, None] + np.concatenate([0 * offsets[:, :, :1], offsets, -offsets], 2)

    def square(self) -> "Gaussian":
        """The same with a triangular root."""
        return Gaussian(self.mean, _triangular(self.root))

    def lanes(self, index: np.ndarray | slice) -> "Gaussian":
        return Gaussian(self.mean[:, index], self.root[:, index])

    def put(self, index: np.ndarray | slice, other: "Gaussian") -> None:
        self.mean[:, index] = other.mean
        self.root[:, index] = other.root

    def differs_from(self, other: "Gaussian", eps: float) -> np.ndarray:
        """For each gap."""
        mine, theirs = (root.swapaxes(2, 3) @ root for root in (self.root, other.root))
        spread = np.sqrt(np.einsum("cgii->cgi", mine))
        slack = _SETTLED * spread + 16 * eps * abs(self.mean)
        near_mean = abs(self.mean - other.mean) <= slack
        room = slack[..., None] * (slack + spread)[..., None, :]
        near_covariance = abs(mine - theirs) <= room + room.swapaxes(2, 3)
        is_lost = ~np.isfinite(self.mean + spread) & ~np.isfinite(other.mean + other.root.sum(2))
        return ~((near_mean & near_covariance.all(3)).all(2) | is_lost.any(2)).all(0)


class Innovations(NamedTuple):
    """Each value less its prediction from all earlier ones, `(C, rows, columns)`. Both are 0 for what was not seen."""

    z: np.ndarray  # in standard deviations
    log_scale: np.ndarray  # the logarithm of √2π standard deviations


@dataclass(frozen=True)
class GaussianFilter:
    crossing: Crossing
    progress: Progress

    @np.errstate(all="ignore")  # parameters far astray give NaN, and so a row that is not reached
    def run(self) -> Innovations:
        """Long segments are cut into blocks, which run side by side.

        A block is run again until it starts where the one before has ended, so the result is that of a single pass.
        """
        rows = self.crossing.problem.rows
        found = Innovations(*np.zeros((2, len(self.crossing.points), *rows.values.shape)))
        first, length, segment, following = _blocks(rows.segments)
        starts = self._entered(rows.segments[:, 0], found).lanes(segment)
        due = np.arange(len(first))
        eps = torch.finfo(self.crossing.problem.like.dtype).eps
        while len(due):
            state = starts.lanes(due)
            for n in self.progress.over(range(1, length[due[0]] + 1), length[due[0]]):
                running = slice((length[due] >= n).sum())
                own = first[due[running]] + n
                state.put(running, self._observed(own, self._predicted(own, state.lanes(running)), found))
            ends = state.lanes(following[due] >= 0)
            due = following[due][following[due] >= 0]
            has_moved = ends.differs_from(starts.lanes(due), eps)
            starts.put(due, ends)
            due = np.sort(due[has_moved])
        return found

    def _entered(self, first: np.ndarray, found: Innovations) -> Gaussian:
        """The state after the first row of each segment."""
        problem = self.crossing.problem
        C = len(self.crossing.points)
        M = problem.start.size
        state = Gaussian(np.zeros((C, len(first), M)), np.zeros((C, len(first), M, M)))
        opens = problem.rows.is_first[first] & (not problem.start.is_first_row)
        if len(known := first[~opens]):
            y = np.broadcast_to(problem.rows.values[known].numpy(), (C, len(known), M))
            noise = problem.noise(self.crossing.points, known).diag_embed().numpy()
            state.put(~opens, Gaussian.of_points(self._unbounded(Gaussian(y, noise).points())).square())
        if opens.any():
            series = problem.rows.series[first[opens]].numpy()
            means, roots = map(np.stack, zip(*map(self._moments, self.crossing.starts()), strict=True))
            state.put(opens, self._observed(first[opens], Gaussian(means, roots).lanes(series % means.shape[1]), found))
        return state

    def _moments(self, start: Start) -> tuple[np.ndarray, np.ndarray]:
        """The mean and a root for each series, or one for all."""
        if start.laws is not None and start.laws.is_normal and self.crossing.stepper.intervals is None:
            mean, root = start.laws.normal_moments()
            return mean.numpy(), root.numpy()
        if start.laws is not None:
            draws = start.laws.draws
        else:
            draws = start.examples(self.crossing.problem.data).unsqueeze(int(start.points is None))
        u = self._unbounded(draws.numpy())
        centred = np.pad((u - u.mean(0)) / math.sqrt(len(u)), ((0, start.size), (0, 0), (0, 0)))
        return u.mean(0), _triangular(centred.swapaxes(0, 1))

    def _predicted(self, rows: np.ndarray, state: Gaussian) -> Gaussian:
        """Across the gaps that lead to these rows."""
        crossing = self.crossing
        stepper = crossing.stepper
        like = crossing.problem.like
        shared = np.arange(len(rows))
        if crossing.problem.data.schedule is not None:  # the individuals of a snapshot have one law
            _, chosen, shared = np.unique(crossing.problem.rows.times[rows], return_index=True, return_inverse=True)
            rows = rows[chosen]
            state = state.lanes(chosen)
        b = self._noise_points.repeat(len(rows), 1)
        for timing in crossing.grid.timings(rows, crossing.stride).to(like):
            points = state.points(stepper.channels)
            u = torch.from_numpy(points).flatten(1, 2).to(like)
            ends = self.step(timing.repeat_interleave(points.shape[2], 0), u, b)
            state = Gaussian.of_points(_array(ends).reshape(points.shape)).square()
        return state.lanes(shared)

    def step(self, timing: Tensor, u: Tensor, b: Tensor) -> Tensor:
        """Of each copy's states `(C, B, M)`. Parameters in a context go in with the inputs, so one call serves all."""
        crossing = self.crossing
        if crossing.problem.parameters.context is None:
            return torch.stack([crossing.stepper.unbounded(timing, u[k], b)[0] for k in crossing.copies()])
        timing = timing.repeat(len(u), 1)
        timing = torch.cat([timing[:, :2], self._values.repeat_interleave(len(b), 0), timing[:, 2:]], 1)
        return crossing.stepper.unbounded(timing, u.flatten(0, 1), b.repeat(len(u), 1))[0].reshape(u.shape)

    @cached_property
    def _values(self) -> Tensor:
        problem = self.crossing.problem
        return torch.from_numpy(problem.parameters.values(self.crossing.points)).to(problem.like)

    @cached_property
    def _noise_points(self) -> Tensor:
        stepper = self.crossing.stepper
        M = self.crossing.problem.start.size
        offsets = torch.nn.functional.pad(_REACH * torch.eye(stepper.channels).double(), (0, stepper.coins, M, 0))
        return torch.cat([0 * offsets[:1], offsets, -offsets]).to(self.crossing.problem.like)

    def _observed(self, rows: np.ndarray, state: Gaussian, found: Innovations) -> Gaussian:
        """The state given these rows, whose innovations go into `found`."""
        problem = self.crossing.problem
        points = state.points()
        residuals, variances, log_units = self._residuals(rows, points)
        seen = ~problem.rows.values[rows].isnan().numpy()
        noise = np.sqrt(np.maximum(Gaussian.of_points(variances).mean, variances.min(2)))
        if problem.start.laws is None:  # what is exact in a first row is then the condition
            seen = seen & ~(problem.rows.is_first[rows, None] & (noise[0] == 0))
        D = seen.shape[1]
        joint = Gaussian.of_points(np.concatenate([np.where(seen[:, None], -residuals, 0), points], 3))
        errors = np.where(seen, noise, 1)[..., None] * np.eye(D, joint.mean.shape[2])
        R = _triangular(np.concatenate([errors, joint.root], 2))
        mean = joint.mean
        for i in range(D):
            z = -mean[..., i] / R[..., i, i]
            mean = mean + z[..., None] * R[..., i, :]
            found.z[:, rows, i] = z * np.sign(R[..., i, i])
            log_scale = np.log(abs(R[..., i, i]) * math.sqrt(math.tau)) + log_units[:, :, 0, i]
            found.log_scale[:, rows, i] = np.where(seen[:, i], log_scale, 0)
        return Gaussian(mean[..., D:], R[..., D:, D:])

    def _residuals(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The three parts of `Residuals` at the sigma points, `(3, C, G, points, columns)`."""
        problem = self.crossing.problem
        y = problem.rows.values[rows]
        x = torch.from_numpy(points)
        x = x if self._intervals is None else self._intervals.bounded(x)
        found = np.zeros((len(Residuals._fields), *points.shape[:3], y.shape[1]))
        if problem.measurement.function is None:
            noise = problem.noise(self.crossing.points, rows).numpy()[:, :, None]
            found[0] = np.where(noise > 0, (y[:, None] - x).numpy(), self._unbounded(y.numpy())[:, None] - points)
            found[1] = noise**2
            if self._intervals is not None:
                found[2] = np.where(noise > 0, 0, self._intervals.slopes(y).log().numpy()[:, None])
            return found
        n = points.shape[2]
        for k in self.crossing.copies():
            for at in problem.measured_together(rows):
                t = problem.like.new_full((), problem.rows.times[rows[at][0]])
                context = problem.context(rows[at], n)
                values = y[at].repeat_interleave(n, 0).to(t)
                parts = problem.measurement.residuals(t, x[k, at].flatten(0, 1).to(t), context, values)
                found[:, k, at] = _array(torch.stack(parts)).reshape(len(parts), -1, n, y.shape[1])
        return found

    @cached_property
    def _intervals(self) -> Intervals | None:
        own = self.crossing.stepper.intervals
        return own and Intervals(own.low.cpu().double(), own.high.cpu().double())

    def _unbounded(self, x: np.ndarray) -> np.ndarray:
        """States that lie on a bound, or beyond it, are first moved just inside."""
        if self._intervals is None:
            return x
        inside = self.crossing.stepper.system.space.inside(torch.tensor(x).to(self.crossing.problem.like))
        plain = self._intervals.unbounded(torch.tensor(x))
        return plain.where(plain.isfinite(), self._intervals.unbounded(inside.cpu().double())).numpy()


def _triangular(root: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(root, "r"))


def _array(values: Tensor) -> np.ndarray:
    return values.cpu().double().numpy()


def _blocks(segments: np.ndarray) -> tuple[np.ndarray, ...]:
    """The longest first: each one's first row, its number of gaps, its segment, and the block that follows or −1."""
    most = max(_SHORTEST_BLOCK, math.isqrt(segments[:, 1].max()))
    counts = np.where(segments[:, 1] > 3 * most, -(-segments[:, 1] // most), 1)  # fewer would save no pass
    segment = np.arange(len(segments)).repeat(counts)
    number = np.arange(len(segment)) - (counts.cumsum() - counts)[segment]
    begin, end = (segments[segment, 1] * k // counts[segment] for k in (number, number + 1))
    order = np.argsort(begin - end, kind="stable")
    following = np.where(number + 1 < counts[segment], np.roll(order.argsort(), -1), -1)
    return tuple(part[order] for part in (segments[segment, 0] + begin, end - begin, segment, following))
