"""Time grids. They are float64 and on the CPU, so the number of steps never depends on rounding."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from divker_torch.errors import DivkerError
from divker_torch.limits import MAX_STEPS, check_limit

Times = float | Sequence[float] | Tensor

_SAME = 2e-7  # relative distance within which two times are one, written once in float32


def as_times(name: str, value: Any, t0: float) -> Tensor:
    """Check a time or an increasing list of times; the result keeps its 0 or 1 axes."""
    try:
        times = torch.as_tensor(
            value.cpu() if isinstance(value, Tensor) else value, dtype=torch.float64, device="cpu"
        ).detach()
    except (TypeError, ValueError, RuntimeError):
        raise DivkerError(f"{name} must be a number or a list of numbers, but {value!r} came.") from None
    flat = times.reshape(-1)
    if times.ndim > 1 or not len(flat) or not flat.isfinite().all():
        raise DivkerError(f"{name} must be one finite time or a 1-D list of them, but {value!r} came.")
    if len(unordered := (flat.diff() <= 0).nonzero()):
        n = int(unordered[0])
        raise DivkerError(
            f"The times in {name} must increase strictly, but {flat[n + 1]:g} follows {flat[n]:g}. "
            "Sort them and drop repeats."
        )
    times = torch.where((times - t0).abs() <= _SAME * abs(t0), t0, times)
    if times.min() < t0:
        raise DivkerError(f"{name} holds {flat[0]:g}, before the start t0 = {t0:g}. Ask for later times or lower t0.")
    return times


def even_grid(t0: float, outputs: Tensor, dt: float) -> Tensor:
    """Split each stretch between output times into equal steps of at most `dt`."""
    knots = np.unique(np.append(outputs.numpy(), t0))
    slack = _SAME * np.maximum(np.abs(knots[1:]), np.abs(knots[:-1]))
    slack = np.minimum(slack, dt / 100)  # far from 0, as with dates in seconds, it would swallow whole steps
    counts = np.maximum(np.ceil((np.diff(knots) - slack) / dt), 1)
    check_limit("The number of steps", counts.sum(), MAX_STEPS, "raise dt or shorten the run")
    ends = np.append(0, counts.cumsum())
    return torch.from_numpy(np.interp(np.arange(ends[-1] + 1), ends, knots))


def merged_grid(t0: float, outputs: Tensor, grid: Tensor) -> Tensor:
    """The user's grid with the output times added; an output replaces a grid time that it rounds to."""
    if grid[-1] < outputs[-1] - _SAME * outputs[-1].abs():
        raise DivkerError(f"The grid ends at {grid[-1]:g}, before the time asked for, {outputs[-1]:g}. Extend it.")
    check_limit("The number of steps", len(grid), MAX_STEPS, "use a coarser grid")
    nearest = outputs[torch.searchsorted((outputs[1:] + outputs[:-1]) / 2, grid.contiguous())]
    kept = grid[((grid - nearest).abs() > _SAME * nearest.abs()) & (grid < outputs[-1])]
    return torch.cat([outputs.new_tensor([t0]), kept, outputs]).unique()


def clocks(times: Tensor, *, erase: bool, inverse_time: bool) -> Tensor:
    """One row `(t, t_next, dt, keep)` a step. `keep` scales the weight left on the carried covector.

    `erase` drops ν₀ on the first step; `inverse_time` adds `1/(t − t₀)` to α, which also does.
    """
    age = times - times[0]
    keep = age[:-1] / age[1:] if inverse_time else torch.ones_like(age[1:])
    if erase:
        keep[:1] = 0
    return torch.stack([times[:-1], times[1:], times.diff(), keep], 1)
