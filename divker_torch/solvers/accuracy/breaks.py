"""Finds the times at which a step must end, so that no pulse or switch in a coefficient is stepped over.

The coefficients are read at even times. Wherever their values or their `Landmarks` differ between neighbours, the
interval is halved again and again. The *breaks* are the corners of the graph that this gives.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.func import vmap

from divker_torch.solvers.accuracy.nudges import Nudges
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.inspection import Inspection
from divker_torch.systems.landmarks import Landmarks
from divker_torch.systems.units import nearby

_SCANNED, _SCANNED_ONE_BY_ONE = 8192, 1024  # the second where each time takes a call of its own
_MOST_SCANNED = 16  # times as many, with the halvings
_VALUES_AT_ONCE, _MOST_COLUMNS = 2**18, 256
_STRAIGHT = 0.03  # of its range and of its integral: a coefficient stays this near a straight line between two breaks
_LEAST_RANGE = 1e-3  # of its size; a smaller change may be rounding
_HALVINGS = 30  # they place a jump to the precision of the time itself
_EARLIEST = 2.0**-24  # of the span. A coefficient may be singular at the start itself, and no step looks there

Scan = Callable[[Tensor], tuple[Tensor, Tensor]]  # from times to a row of values and a mark for each


class Breaks(NamedTuple):
    times: Tensor  # increasing, in float64 on the CPU
    is_switch: Tensor  # a coefficient jumps there, or the user named it

    def missed_by(self, grid: Tensor) -> Tensor:
        """The switches, and the corners of whatever is quicker than the grid's steps."""
        gaps = torch.nn.functional.pad(self.times.diff(), (1, 1), value=torch.inf)[: len(self.times) + 1]
        steps = grid.diff()[torch.searchsorted(grid[1:-1], self.times)]
        return self.times[self.is_switch | (gaps[1:].minimum(gaps[:-1]) < steps)]


@torch.no_grad()
def find_breaks(inspection: Inspection, t0: float, end: float, nudges: Nudges | None = None) -> Breaks:
    """Those between `t0` and `end`, for the rows of the inspection's sample. `nudges` add the derivatives' breaks."""
    named = torch.tensor([t for t in inspection.system.sde.breaks if t0 < t < end], dtype=torch.float64)
    if not inspection.system.uses_time:
        return Breaks(named, torch.ones_like(named).bool())
    span = end - t0
    scan, count = _scan(inspection, nudges, t0 + (end - t0) / 2)
    earliest = max(_EARLIEST * span, 4 * torch.finfo(inspection.sample.dtype).eps * abs(t0))
    even = t0 + span * (torch.arange(count, dtype=torch.float64) + 0.5) / count
    beside = span / count * 4.0 ** -torch.arange(8, dtype=torch.float64)
    times = torch.cat(
        [even, even.new_tensor([t0 + earliest]), (named[:, None] + torch.cat([-beside, beside])).flatten()]
    )
    times, values = _closely(scan, times[(times > t0) & (times < end)].unique(), _MOST_SCANNED * count)
    corners = times[_corners(times, values)]
    # The two sides of a jump are one break.
    is_twin = corners.diff() < 4 * span / count * 2.0**-_HALVINGS + 4e-16 * corners[1:].abs()
    found = corners[1:-1][~is_twin[1:]]
    is_switch = is_twin[:-1][~is_twin[1:]]
    is_new = ~torch.isclose(found[:, None], named, rtol=2e-7, atol=0).any(1)
    times, order = torch.cat([found[is_new], named]).sort()
    return Breaks(times, torch.cat([is_switch[is_new], torch.ones_like(named).bool()])[order])


def _closely(scan: Scan, times: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """The times with those of the halvings, and the values at them, in units of each column's range."""
    values, marks = scan(times)
    for _ in range(_HALVINGS):
        is_steep = (values.diff(dim=0).abs() > _STRAIGHT * _range(values)).any(1)
        is_open = is_steep | (marks.diff() != 0)
        middles = ((times[:-1] + times[1:]) / 2)[is_open if len(times) + is_open.sum() <= most else is_steep]
        if not len(middles) or len(times) + len(middles) > 2 * most:
            break
        times, order = torch.cat([times, middles]).sort()
        values, marks = (torch.cat(pair)[order] for pair in zip((values, marks), scan(middles), strict=True))
    return times, values / _range(values)


def _range(values: Tensor) -> Tensor:
    low, high = values.aminmax(dim=0)
    return (high - low).maximum(_LEAST_RANGE * high.maximum(-low)).clamp(min=1e-300)


def _scan(inspection: Inspection, nudges: Nudges | None, some_time: float) -> tuple[Scan, int]:
    """The quickest way that works, and the number of even times that it can afford."""
    system = inspection.system
    x = nearby(inspection.sample, inspection.system.scale)

    def coefficients(t: Tensor, system: FlatSDE, x: Tensor) -> Tensor:
        values = torch.cat([system.written_drift(t, x).flatten(), system.sigma(t, x).flatten()])
        if len(values) <= _MOST_COLUMNS:
            return values
        return torch.nn.functional.pad(values, (0, -len(values) % _MOST_COLUMNS)).view(-1, _MOST_COLUMNS).sum(0)

    def at(t: Tensor) -> tuple[Tensor, Tensor]:
        with Landmarks(t, x) as landmarks:
            values = coefficients(t, system, x)
        if nudges is not None:
            slopes = nudges.through(partial(coefficients, t), system, x, x.new_zeros(nudges.count, *x.shape))[1]
            values = torch.cat([values, slopes.flatten()])
        return values, landmarks.mark

    def one_by_one(times: Tensor) -> list[Tensor]:
        return [torch.stack(side) for side in zip(*map(at, times), strict=True)]

    def scan(way: Callable[[Tensor], Any], times: Tensor) -> tuple[Tensor, Tensor]:
        values, marks = way(times.to(x))
        return values.cpu().double().nan_to_num(0, 0, 0), marks.cpu()

    if inspection.traceable:
        at_once = partial(scan, vmap(at, chunk_size=max(1, _VALUES_AT_ONCE // x.numel())))
        try:
            at_once(torch.full((2,), some_time, dtype=torch.float64))
            return at_once, _SCANNED
        except RuntimeError:  # vmap does not take every operation, such as filling a tensor in place
            pass
    return partial(scan, one_by_one), _SCANNED_ONE_BY_ONE


def _corners(times: Tensor, values: Tensor) -> list[int]:
    """The rows between which all columns are about straight, by Douglas and Peucker's method.

    A stretch must also have about the right integral, or the flanks of a narrow pulse would be lost in long steps.
    """
    whole = torch.trapezoid((values - values.median(0).values).abs(), times, dim=0)
    whole = torch.where(values.amax(0) - values.amin(0) > _STRAIGHT, whole, torch.inf)
    found = [0]
    stretches = [(0, len(values) - 1)]
    while stretches:
        first, last = stretches.pop()
        own = times[first : last + 1]
        share = ((own - own[0]) / (own[-1] - own[0])).nan_to_num(0)
        misses = (values[first : last + 1] - torch.lerp(values[first], values[last], share[:, None])).abs()
        is_off = (misses.amax(0) > _STRAIGHT) | (torch.trapezoid(misses, own, dim=0) > _STRAIGHT * whole)
        if is_off.any() and last > first + 1:
            worst = first + 1 + int((misses[1:-1] * is_off).amax(1).argmax())
            stretches += [(worst, last), (first, worst)]
        else:
            found.append(last)
    return found
