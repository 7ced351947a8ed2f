"""The time steps within each gap, and how many of the last ones are steered to the observation."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from divker_torch.accuracy.breaks import find_breaks
from divker_torch.fitting.problem import Rows
from divker_torch.systems.box import Box
from divker_torch.systems.inspection import Inspection

_FEWEST_DEGENERATE = 4  # steps, in which noise can reach a coordinate through some others
_CLEAR = 4.5  # standard deviations; a path reaches a wall or goes round a circle that far away once in 10⁵ times


@dataclass(frozen=True)
class Grid:
    """By row. Every second time makes a grid of twice the step, against which the error is measured."""

    times: Tensor  # (rows, most steps + 1) in float64 on the CPU; a gap with fewer steps repeats its first time
    steps: np.ndarray
    windows: np.ndarray  # the numbers of steps that are steered

    @classmethod
    def of(cls, rows: Rows, found: Inspection, pairs: int, window: float) -> "Grid":
        """A gap has that many `pairs` of steps, or more if it is longer than usual. The `window` is a length of time."""
        breaks, grids = find_breaks(found, rows.times.min(), rows.times.max()).numpy(), []
        for end, gap, between in zip(rows.times, rows.gaps, rows.between, strict=True):
            knots = np.unique([end - gap, *between, *breaks[(breaks > end - gap) & (breaks < end)], end])
            counts = 2 * np.ceil(np.diff(knots) * (pairs / min(gap or 1, rows.usual_gap)) - 1e-6).clip(min=1)
            grids.append(np.interp(np.arange(counts.sum() + 1), np.append(0, counts.cumsum()), knots))
        steps = np.array([len(grid) - 1 for grid in grids])
        times = np.stack([np.pad(grid, (steps.max() + 1 - len(grid), 0), "edge") for grid in grids])
        longest = np.minimum(window, _clear_time(rows, found))[:, None] * (1 + 1e-9)
        windows = (times[:, -1:] - times[:, :-1] <= longest).sum(1)
        fewest = 1 if found.system.invertible else _FEWEST_DEGENERATE
        return cls(torch.from_numpy(times), steps, windows.clip(min=fewest).clip(max=steps))


def _clear_time(rows: Rows, found: Inspection) -> np.ndarray:
    """How long before each row a path that ends there has surely not met a wall, nor gone round a circle.

    Only for that long is the end a smooth and one-to-one function of the noise.
    """
    system, space = found.system, found.system.space
    if not isinstance(space, Box) or rows.values.shape[1] != found.sample.shape[1]:
        return np.full(len(rows.times), math.inf)
    y = rows.values.to(found.sample)
    x = space.end_step(torch.where(y.isnan(), found.sample[0], y))
    system, period = system.of_rows(torch.zeros(len(x), dtype=torch.long)), space.like(x).radius * math.tau
    room = torch.where(period > 0, period, (x - space.nearest_wall(x)).abs()).where(~y.isnan(), math.inf)
    limits = []
    for t in found.times:
        limits.append((room / _CLEAR) ** 2 / system.noise.variance(system.sigma(t, x)))
        limits.append((room / (_CLEAR * system.F(t, x).abs())).where(period == 0, math.inf))
    return torch.stack(limits).nan_to_num(0).amin((0, 2)).cpu().numpy()
