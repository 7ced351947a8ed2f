"""Time grids. They are float64 and on the CPU, so the number of steps never depends on rounding."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from divker_torch.errors import DivkerError
from divker_torch.limits import MAX_STEPS, check_limit

Times = float | Sequence[float] | Tensor

ROUNDING = 1e-6  # the relative distance by which a time that a user computed may pass the end of its range
_SAME = 2e-7  # relative distance within which two times are one, written once in float32


def as_times(name: str, value: Any, t0: float = -1e300) -> Tensor:
    """Check a time or an increasing list of times; the result keeps its 0 or 1 axes."""
    try:
        times = torch.as_tensor(
            value.cpu() if isinstance(value, Tensor) else value, dtype=torch.float64, device="cpu"
        ).detach()
    except (TypeError, ValueError, RuntimeError):
        raise DivkerError(
            f"Expected {name} to hold numbers, but got {value!r}. Try a number or a list of them."
        ) from None
    flat = times.reshape(-1)
    if times.ndim > 1 or not len(flat) or not flat.isfinite().all():
        raise DivkerError(f"Expected finite times for {name}, but got {value!r}. Try one time or a 1-D list.")
    if len(unordered := (flat.diff() <= 0).nonzero()):
        n = int(unordered[0])
        raise DivkerError(
            f"Expected the times in {name} to increase strictly, but {flat[n + 1]:g} follows {flat[n]:g}. Try sorting "
            "them and dropping repeats."
        )
    times = torch.where((times - t0).abs() <= _SAME * abs(t0), t0, times)
    if times.min() < t0:
        raise DivkerError(
            f"Expected no time before the start t0 = {t0:g}, but {name} holds {flat[0]:g}. Try later times or a lower "
            "t0."
        )
    return times


def times_by_row(t: Any, rows: int, earliest: float, latest: float, remedy: str) -> Tensor:
    """Check one time, or one for each row, against a range. The result is `(rows,)`."""
    times = torch.as_tensor(t.cpu() if isinstance(t, Tensor) else t, dtype=torch.float64)
    if times.shape not in ((), (rows,)):
        raise DivkerError(f"Expected t of shape () or ({rows},), but got {tuple(times.shape)}. Try one time a row.")
    if not ((times >= earliest * (1 - ROUNDING)) & (times <= latest * (1 + ROUNDING))).all():
        raise DivkerError(f"Expected t from {earliest:g} to {latest:g}, but got {t!r}. Try {remedy}.")
    return times.clamp(earliest, latest).expand(rows)


def even_grid(t0: float, outputs: Tensor | float, dt: float) -> Tensor:
    """Split each stretch between output times into equal steps of at most `dt`."""
    knots = np.unique(np.append(outputs.numpy() if isinstance(outputs, Tensor) else outputs, t0))
    slack = _SAME * np.maximum(np.abs(knots[1:]), np.abs(knots[:-1]))
    slack = np.minimum(slack, dt / 100)  # far from 0, as with dates in seconds, it would swallow whole steps
    counts = np.maximum(np.ceil((np.diff(knots) - slack) / dt), 1)
    check_limit("the number of steps", counts.sum(), MAX_STEPS, "a larger dt or a shorter run")
    ends = np.append(0, counts.cumsum())
    return torch.from_numpy(np.interp(np.arange(ends[-1] + 1), ends, knots))


def merged_grid(t0: float, outputs: Tensor, grid: Tensor) -> Tensor:
    """The user's grid with the output times added; an output replaces a grid time that it rounds to."""
    if grid[-1] < outputs[-1] - _SAME * outputs[-1].abs():
        raise DivkerError(
            f"Expected a grid that reaches t = {outputs[-1]:g}, but it ends at {grid[-1]:g}. Try a longer one."
        )
    check_limit("the number of steps", len(grid), MAX_STEPS, "a coarser grid")
    kept = without(grid[grid < outputs[-1]], outputs)
    return torch.cat([outputs.new_tensor([t0]), kept, outputs]).unique()


def without(times: Tensor, others: Tensor) -> Tensor:
    """The `times` that do not round to one of the increasing `others`."""
    nearest = others[torch.searchsorted((others[1:] + others[:-1]) / 2, times.contiguous())]
    return times[(times - nearest).abs() > _SAME * nearest.abs()]


def subdivided(times: Tensor, parts: int) -> Tensor:
    """The grid with each step cut into that many."""
    starts = times[:-1, None] + times.diff()[:, None] * torch.arange(parts) / parts
    return torch.cat([starts.flatten(), times[-1:]])


def step_timings(times: Tensor, *, erase: bool = False, inverse_time: bool = False) -> Tensor:
    """One row `(t, t_next, dt, keep)` for each step. `keep` scales the weight that the step leaves on the earlier ν.

    `erase` drops the initial ν on the first step; `inverse_time` adds `1/(t − t₀)` to α, which also does.
    """
    age = times - times[0]
    keep = age[:-1] / age[1:] if inverse_time else torch.ones_like(age[1:])
    if erase:
        keep[:1] = 0
    return torch.stack([times[:-1], times[1:], times.diff(), keep], 1)
