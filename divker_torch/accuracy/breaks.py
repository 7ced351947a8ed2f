"""Finds the times at which a step must end, so that no pulse or switch in a coefficient is stepped over."""

from functools import partial

import torch
from torch import Tensor
from torch.func import vmap

from divker_torch.systems.inspection import Inspection
from divker_torch.systems.units import nearby

# The coefficients are looked at this many times; a shorter pulse than the spacing can be missed. Those that read the
# time in Python must be called for each time apart, and so get fewer.
_SCANNED, _SCANNED_ONE_BY_ONE = 8192, 1024
_VALUES_AT_ONCE, _MOST_COLUMNS = 2**18, 256
_STRAIGHT = 0.03  # of its range: a coefficient stays this near a straight line between two breaks
_LEAST_RANGE = 1e-3  # of its size; a smaller change may be rounding
_HALVINGS = 30  # they place a jump to the precision of the time itself


def find_breaks(inspection: Inspection, t0: float, end: float) -> Tensor:
    """Increasing times between `t0` and `end`, in float64."""
    if not inspection.system.uses_time:
        return torch.zeros(0, dtype=torch.float64)
    count = _SCANNED if inspection.traceable else _SCANNED_ONE_BY_ONE
    # The two ends are left out: a coefficient may be singular there, and no step looks at them.
    times = t0 + (end - t0) * (torch.arange(count, dtype=torch.float64) + 0.5) / count
    values = _values(inspection, times)
    unit = (values.amax(0) - values.amin(0)).maximum(_LEAST_RANGE * values.abs().amax(0)).clamp(min=1e-300)
    corners = torch.tensor(_corners(values / unit))
    abrupt = corners[:-1][corners.diff() == 1]
    smooth = corners[1:-1][~torch.isin(corners[1:-1], torch.cat([abrupt, abrupt + 1]))]
    before, after, left, right = times[abrupt], times[abrupt + 1], values[abrupt], values[abrupt + 1]
    for _ in range(_HALVINGS if len(abrupt) else 0):  # keep the half in which the values change more
        middle = _values(inspection, (before + after) / 2)
        is_early = ((middle - left) / unit).abs().amax(1) > ((right - middle) / unit).abs().amax(1)
        before, after = before.where(is_early, (before + after) / 2), after.where(~is_early, (before + after) / 2)
        left, right = left.where(is_early[:, None], middle), right.where(~is_early[:, None], middle)
    return torch.cat([times[smooth], after]).unique()


def _values(inspection: Inspection, times: Tensor) -> Tensor:
    """Both coefficients at a few states, as a row for each time."""
    system = inspection.system
    x = nearby(inspection.sample, system.scale)

    def at(t: Tensor) -> Tensor:
        values = torch.cat([system.written_drift(t, x).flatten(), system.sigma(t, x).flatten()])
        if len(values) <= _MOST_COLUMNS:
            return values
        return torch.nn.functional.pad(values, (0, -len(values) % _MOST_COLUMNS)).view(-1, _MOST_COLUMNS).sum(0)

    def one_by_one(some: Tensor) -> Tensor:
        return torch.stack([at(t) for t in some])

    try:
        scan = (
            partial(vmap, chunk_size=max(1, _VALUES_AT_ONCE // x.numel()))(at) if inspection.traceable else one_by_one
        )
        values = scan(times.to(x))
    except RuntimeError:  # vmap does not take every operation, such as filling a tensor in place
        values = one_by_one(times.to(x))
    return values.cpu().double().nan_to_num(0, 0, 0)


def _corners(values: Tensor) -> list[int]:
    """The rows between which all columns are about straight, by Douglas and Peucker's method."""
    found, stretches = [0], [(0, len(values) - 1)]
    while stretches:
        first, last = stretches.pop()
        line = torch.lerp(values[first], values[last], torch.linspace(0, 1, last - first + 1).to(values)[:, None])
        miss, worst = (values[first : last + 1] - line).abs().amax(1).max(0)
        if miss > _STRAIGHT:
            stretches += [(first + int(worst), last), (first, first + int(worst))]
        else:
            found.append(last)
    return found
