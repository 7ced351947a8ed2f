"""Finds the nature of one column of a table: its rounding, its skew, its bounds and its point masses."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from divker_torch.data.schema.ranks import find_point_masses, fit_knots

_MOST_DECIMALS = 9
_RESOLVED = 0.05  # of a decimal place; where a dtype's rounding is larger, any number would pass for a rounded one
_FEWEST_TO_SHAPE = 12  # distinct values, from which a column's skew can be told
_ODD_VALUES, _ODD_ROWS = 0.2, 0.02  # at most these shares of the distinct values, and of the rows, are exceptions
_FARTHEST = 12  # spreads from the centre, up to which the ranks' logistic curve tells values apart
_BOUND_SHARE, _BOUND_ROWS = 0.02, 3  # of the rows at a column's extreme, which make it a hard bound
_LONG_TAIL = 6  # standard deviations
_WARPED_REACH = 0.5  # spreads that samples may lie beyond a warped column's extreme
# At a sharp edge, the outermost √n rows span at most this many times what the next √n do, and at most this many times
# what they would at the density of the column's bulk.
_EDGE_TO_INNER, _EDGE_TO_BULK = 1.7, 3
_SKEWED, _SKEW_NOISE = 0.1, 2.5  # Kelley's skewness, and what is added to it, over √n, against sampling error


class ColumnFit(NamedTuple):
    """The buffers of `Scaling` for one column."""

    unit: float
    pivot: Tensor
    width: Tensor
    centre: Tensor
    spread: Tensor
    low: Tensor
    high: Tensor
    knots: np.ndarray | None  # in the data's units, if the column goes through its ranks


class Warp(NamedTuple):
    """`asinh((x − pivot) / width)` where the width is above 0, and x elsewhere; or the logarithm."""

    pivot: Tensor
    width: Tensor
    is_log: bool

    def __call__(self, x: Tensor) -> Tensor:
        if self.is_log or not self.width.any():
            return x.log() if self.is_log else x
        return torch.where(self.width > 0, ((x - self.pivot) / self.width.where(self.width > 0, 1.0)).asinh(), x)

    def inverse(self, y: Tensor) -> Tensor:
        return y.exp() if self.is_log else torch.where(self.width > 0, y.sinh() * self.width + self.pivot, y)


def fit_column(
    values: Tensor, is_category: bool, positive: bool, gap_share: float = 0.0, straight: bool = False
) -> ColumnFit:
    """From its values, with no gaps. `positive` says that it is for a process on positive states.

    `gap_share` is that of the rows in which samples are to have a gap. With `straight`, only a long tail is warped.
    """
    unit, is_odd = _usual_unit(values)
    units = torch.tensor(unit, dtype=torch.float64)
    column = rounded(values.double(), units.where(~is_odd, find_unit(values[is_odd]) if is_odd.any() else 0))
    masses = find_point_masses(column.numpy(), unit, is_category or len(column.unique()) == 1)
    if is_odd.any():
        masses = np.union1d(column[is_odd], [] if masses is None else masses)
    rest = column if masses is None else column[~torch.isin(column, torch.from_numpy(masses))]
    shaping = rest if len(rest.unique()) >= _FEWEST_TO_SHAPE else column
    may_warp = shaping is rest and not positive
    if may_warp and straight:
        may_warp = bool((rest - rest.mean()).abs().max() > _LONG_TAIL * rest.std())
    pivot, width = column.new_tensor(_fit_asinh(rest) if may_warp else (0.0, 0.0))
    warp = Warp(pivot, width, positive)
    centre = warp(shaping).mean()
    spread = warp(shaping).std()
    spread = spread if spread > 0 else centre.abs().clamp(min=1)  # one value, beside gaps
    low, high = (_bound(column, side, warp, spread, units, masses) for side in (1, -1))
    if is_odd.any():
        low = low.minimum(column.min())
        high = high.maximum(column.max())
    if masses is None and (gap_share or low == column.min() or high == column.max()):
        masses = np.zeros(0)  # it needs its ranks all the same: clipping would pile samples up at the edge
    if masses is None:
        return ColumnFit(unit, pivot, width, centre, spread, low, high, None)
    spread = spread.maximum((warp(column) - centre).abs().max() / _FARTHEST)
    knots = fit_knots(column.numpy(), masses, unit, float(low), float(high))
    knots[1] += gap_share * (1 - knots[1])
    return ColumnFit(unit, pivot, width, centre, spread, low, high, knots)


def _usual_unit(values: Tensor) -> tuple[float, Tensor]:
    """The unit of all values but a few, such as the ages of infants among whole years; and which are those few."""
    unit = find_unit(values)
    distinct = values.unique()
    for decimals in range(round(-math.log10(unit)) if unit else _MOST_DECIMALS):
        if (odd := _is_off(distinct, decimals)) is None:
            break
        # By chance, nine in ten of the distinct values would need the next decimal.
        if (~odd).sum() >= _FEWEST_TO_SHAPE and odd.float().mean() <= _ODD_VALUES:
            is_odd = torch.isin(values, distinct[odd])
            if is_odd.float().mean() <= _ODD_ROWS:
                return 10.0**-decimals, is_odd
    return unit, torch.zeros_like(values, dtype=torch.bool)


def _is_off(values: Tensor, decimals: int) -> Tensor | None:
    """Whether each value has more decimals than that; None if the dtype cannot tell."""
    scaled = values.double() * 10**decimals
    slack = 2 * torch.finfo(values.dtype).eps * scaled.abs() * bool(decimals)
    return None if slack.max() > _RESOLVED else (scaled - scaled.round()).abs() > slack


def find_unit(values: Tensor) -> float:
    """The power of ten that all values are multiples of, or 0 if they use all the digits of their dtype."""
    for decimals in range(_MOST_DECIMALS + 1):
        if (is_off := _is_off(values, decimals)) is None:
            break
        if not is_off.any():
            return 10.0**-decimals
    return 0.0


def rounded(x: Tensor, unit: Tensor) -> Tensor:
    """To multiples of the unit, if that is not 0. Dividing by a power of ten gives the float that a reader would."""
    factor = (1 / unit.where(unit > 0, 1.0)).round()
    return torch.where(unit > 0, (x * factor).round() / factor, x)


def _bound(column: Tensor, side: int, warp: Warp, spread: Tensor, unit: Tensor, masses: np.ndarray | None) -> Tensor:
    """The lower bound for `side = 1`, and the upper for −1.

    The column's extreme is its bound if it is a point mass, or if the density is still high there. A tail stays open.
    """
    inward = (side * column).sort().values
    n = len(column)
    extreme = inward[0]
    outer = min(n - 1, max(4, round(n**0.5)))
    # In a tail the outermost rows lie far apart; at an edge they are as close together as those further in.
    span = inward[outer] - extreme
    next_span = inward[min(2 * outer, n - 1)] - inward[outer]
    bulk = inward[-n // 10] - inward[n // 10]
    sharp = span <= _EDGE_TO_INNER * next_span + unit and span < _EDGE_TO_BULK * outer / n * bulk + unit
    repeated = (inward == extreme).sum() >= max(_BOUND_SHARE * n, _BOUND_ROWS)
    if sharp or repeated or (masses is not None and float(side * extreme) in masses):
        bound = extreme
    else:
        # Undoing a warp is exponential, and would turn a slight excess into an absurd value.
        reach = _WARPED_REACH * spread if warp.width > 0 else math.inf
        bound = side * warp.inverse(side * ((side * warp(column)).min() - reach))
        bound = bound.maximum(extreme / 2) if extreme >= 0 else bound  # the sign is kept
    return rounded(side * ((bound / unit - 1e-6).ceil() * unit if unit else bound), unit)  # inward, but for rounding


def _fit_asinh(column: Tensor) -> tuple[float, float]:
    """The pivot and width whose asinh makes a skewed column most nearly normal; a width of 0 for no warp.

    Symmetric heavy tails are left as they are: a heavy-tailed process extrapolates them better.
    """
    shares = torch.linspace(0.005, 0.995, 199, dtype=column.dtype)
    quantiles = column.sort().values[(shares * len(column)).long()]
    low, median, high = quantiles[[9, 99, 189]].tolist()  # 5%, 50%, 95%
    skewed = abs(high + low - 2 * median) > (_SKEWED + _SKEW_NOISE / len(column) ** 0.5) * (high - low)
    if not skewed or len(quantiles.unique()) < _FEWEST_TO_SHAPE:
        return 0.0, 0.0
    # A grid: a dozen pivots, and four widths a decade, from all but a logarithm to all but a straight line.
    pivots = torch.cat([quantiles[::18], torch.stack([column.min(), column.max()])])
    widths = (high - low) * torch.logspace(-6, 0.5, 27, dtype=column.dtype)
    pivot, width = torch.cartesian_prod(pivots, widths).T
    warped = ((quantiles - pivot[:, None]) / width[:, None]).asinh()
    best = nn.functional.cosine_similarity(warped - warped.mean(1, True), torch.special.ndtri(shares)[None]).argmax()
    return float(pivot[best]), float(width[best])
