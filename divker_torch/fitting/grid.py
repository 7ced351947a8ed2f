"""The time steps within each gap, and how many of the last ones are steered to the observation."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from divker_torch.fitting.problem import Problem
from divker_torch.solvers.accuracy.breaks import find_breaks
from divker_torch.solvers.accuracy.nudges import Nudges
from divker_torch.systems.inspection import Inspection

_FEWEST_DEGENERATE = 4  # steps, in which noise can reach a coordinate through some others
_CLEAR = 4.5  # standard deviations; a path goes that far once in 10⁵ times


@dataclass(frozen=True)
class Grid:
    """By row. Every second time makes a grid of twice the step, against which the error is measured."""

    times: Tensor  # (rows, most steps + 1) in float64 on the CPU; a gap with fewer steps repeats its first time
    inputs: Tensor  # during each step, (rows, most steps, C)
    steps: np.ndarray
    windows: np.ndarray  # the numbers of last steps whose noise is solved for
    guided: float  # between walls that is the fewest, and for this long the earlier steps are pulled to the observation

    @classmethod
    def of(cls, problem: Problem, found: Inspection, pairs: int, window: float) -> "Grid":
        """A gap has that many `pairs` of steps, or more if it is longer than usual. The `window` is a time."""
        rows = problem.rows
        in_modules = problem.parameters.tensors if problem.parameters.context is None else []
        nudges = Nudges.of(found.system.context, in_modules)  # an amplitude may be 0
        breaks = find_breaks(found, rows.times.min(), rows.times.max(), nudges).times.numpy()
        grids = []
        for end, gap, between in zip(rows.times, rows.gaps, rows.between, strict=True):
            knots = np.unique([end - gap, *between, *breaks[(breaks > end - gap) & (breaks < end)], end])
            counts = 2 * np.ceil(np.diff(knots) * (pairs / min(gap or 1, rows.usual_gap)) - 1e-6).clip(min=1)
            grids.append(np.interp(np.arange(counts.sum() + 1), np.append(0, counts.cumsum()), knots))
        steps = np.array([len(grid) - 1 for grid in grids])
        times = np.stack([np.pad(grid, (steps.max() + 1 - len(grid), 0), "edge") for grid in grids])
        middles = (times[:, :-1] + times[:, 1:]) / 2
        parts = zip(rows.held, rows.between, middles, strict=True)
        inputs = np.stack([held[np.searchsorted(between, own)] for held, between, own in parts])
        longest = min(window, _one_to_one_time(found, problem.seen_columns)) * (1 + 1e-9)
        windows = (times[:, -1:] - times[:, :-1] <= longest).sum(1)
        fewest = 1 if found.system.invertible else _FEWEST_DEGENERATE
        guided = window * (1 + 1e-6) if found.system.space.has_walls else 0.0
        windows = windows.clip(min=fewest).clip(max=steps)
        return cls(torch.from_numpy(times), torch.from_numpy(inputs), steps, windows, guided)

    def timings(self, rows: np.ndarray, stride: int) -> Tensor:
        """For each step of these gaps: t, dt and the inputs, `(steps, G, 2 + C)`. A stride of 2 joins steps."""
        first = self.inputs.shape[1] - int(self.steps[rows].max())
        times = self.times[rows, first::stride, None]
        return torch.cat([times[:, :-1], times.diff(dim=1), self.inputs[rows, first::stride]], 2).transpose(0, 1)


def _one_to_one_time(found: Inspection, seen: list[int]) -> float:
    """For how long the end of a path is a smooth and one-to-one function of its noise, as the solver needs it to be.

    That ends once a path can go round the space. At a wall it may be folded at any time.
    """
    system = found.system
    space = found.system.space
    x = found.sample
    if space.has_walls or not (space.is_curved and seen):
        return 0.0 if space.has_walls else math.inf
    way = space.way_round(x)
    variances = torch.cat([system.noise.variance(system.sigma(t, x)).expand_as(x) for t in found.times])
    return float(((way.where(way > 0, math.inf) / _CLEAR) ** 2 / variances.nan_to_num(0))[:, seen].min())
