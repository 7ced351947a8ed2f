"""The rank transform, for columns with flags, levels or point masses.

A column becomes standard normal through its own distribution function, and each repeated value is spread over its share
of probability. So whatever falls into that share comes back as that value, at the data's rate.

The function is kept as knots `(x, p)`. Two knots with one x are a level. Between the others it follows a logistic curve
in the warped column, which carries the tails on beyond the data.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_FEW_LEVELS, _FEW_VALUES, _MOST_DECIMALS = 20, 100, 9
_EDGE = 1e-15


def find_unit(values: Tensor) -> float:
    """The power of ten that all values are multiples of, or 0 if they use all the digits of their dtype."""
    x, precision = values.double(), torch.finfo(values.dtype).eps
    for decimals in range(_MOST_DECIMALS + 1):
        scaled = x * 10**decimals
        slack = 2 * precision * scaled.abs() * bool(decimals)
        if slack.max() > 0.05:
            break
        if ((scaled - scaled.round()).abs() <= slack).all():
            return 10.0**-decimals
    return 0.0


def find_levels(column: np.ndarray, unit: float, discrete: bool) -> np.ndarray | None:
    """The values that are point masses; or None if the column needs no ranks."""
    (values, counts), n = np.unique(column, return_counts=True), len(column)
    if discrete or len(values) <= min(_FEW_LEVELS, n / 4):
        return values
    # A point mass has far more rows than its neighbours' density would put within its rounding.
    near = np.clip(np.arange(len(values))[:, None] + np.array([-3, -2, -1, 1, 2, 3]), 0, len(values) - 1)
    gap = (values[near[:, -1]] - values[near[:, 0]]) / np.maximum(near[:, -1] - near[:, 0], 1)
    others = np.where(near == np.arange(len(values))[:, None], np.nan, counts[near])
    expected = np.nanmedian(others, 1) * np.minimum(unit / gap, 1)
    levels = values[(counts >= max(5, 0.001 * n)) & (counts > 3 * expected + 5 * np.sqrt(expected) + 3)]
    return levels if len(levels) or (unit and len(values) <= min(_FEW_VALUES, n / 10)) else None


def fit_knots(column: np.ndarray, levels: np.ndarray, unit: float, low: float, high: float) -> np.ndarray:
    """`(2, L)`: x and p, from one end of the support to the other. `low` and `high` are the column's bounds."""
    column = np.sort(column)
    rest = column[~np.isin(column, levels)]
    shares = np.append(np.linspace(0, 1, np.clip(len(rest) // 60, 2, 96) + 1), [0.001, 0.003, 0.997, 0.999])
    marks = np.unique(np.quantile(rest, shares, method="nearest")) if len(rest) else rest
    # Knots lie on the edges of rounding cells, so that a rounded value gets exactly its own rows' share.
    edges = np.concatenate([part + side * unit / 2 for part in (marks, levels) for side in (-1, 1)])
    edges = np.unique(np.round(edges / (unit / 2)) * (unit / 2)) if unit else marks
    between = [np.searchsorted(column, edges, side) for side in ("left", "right")]
    x = np.concatenate([edges, levels, levels])
    below = [(between[0] + between[1]) / 2, *(np.searchsorted(column, levels, side) for side in ("left", "right"))]
    counts = np.concatenate(below)
    order = np.lexsort((counts, x))
    x, counts = x[order], counts[order]
    before, after = (0.0 if closed else 0.5 for closed in (low >= column[0], high <= column[-1]))
    p = (counts + before) / (len(column) + before + after)
    # A tail holds the half row that an unrounded extreme leaves, unless it ends at a bound.
    p[0], p[-1] = p[0] * bool(before), p[-1] if after else 1.0
    return np.stack([[-math.inf, *x, math.inf], [0, *p, 1]])


class Ranks(NamedTuple):
    """For R columns at once. The knots are `(R, L)`, padded at the end; values are `(B, R)`, in float64.

    Here x is the warped and standardised column.
    """

    x: Tensor
    p: Tensor

    def _segments(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """For each value: whether it is a level, and x and p at the two ends of its segment."""
        column = x.detach().T.nan_to_num(0.0).contiguous()
        slack = 1e-11 * (1 + column.abs())
        first, last = torch.searchsorted(self.x, column - slack), torch.searchsorted(self.x, column + slack) - 1
        level = last > first
        lower = torch.where(level, first, last).clamp(0, self.x.shape[1] - 2)
        upper = torch.where(level, last, lower + 1)
        return level.T, *(knots.gather(1, at).T for knots in self for at in (lower, upper))  # type: ignore[return-value]

    def is_level(self, x: Tensor) -> Tensor:
        return self._segments(x)[0]

    def encode(self, x: Tensor, within: Tensor | float = 0.5) -> Tensor:
        """A level goes to the fraction `within` of its share."""
        level, x_0, x_1, p_0, p_1 = self._segments(x)
        fraction = (_curve(x) - _curve(x_0)) / (_curve(x_1) - _curve(x_0)).clamp(min=1e-300).where(~level, 1.0)
        p = torch.lerp(p_0, p_1, torch.where(level, within + 0 * x, fraction))
        return torch.special.ndtri(p.clamp(_EDGE, 1 - _EDGE))

    def log_slope(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`log ∂encode/∂x`; at a level, what turns the density at the middle of its share into its probability."""
        level, x_0, x_1, p_0, p_1 = self._segments(x)
        bend = math.log(1.7) + torch.nn.functional.logsigmoid(1.7 * x) + torch.nn.functional.logsigmoid(-1.7 * x)
        width = (_curve(x_1) - _curve(x_0)).clamp(min=1e-300).log()
        normal = -(self.encode(x) ** 2) / 2 - math.log(2 * math.pi) / 2
        return (p_1 - p_0).clamp(min=1e-9).log() + torch.where(level, 0, bend - width) - normal, level

    def decode(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """x, and the number of the knot that starts its segment."""
        p = torch.special.ndtr(y).clamp(_EDGE, 1 - _EDGE).T.contiguous()
        lower = (torch.searchsorted(self.p, p, right=True) - 1).clamp(0, self.p.shape[1] - 2)
        x_0, x_1, p_0, p_1 = (knots.gather(1, at) for knots in self for at in (lower, lower + 1))
        inside = torch.lerp(_curve(x_0), _curve(x_1), (p - p_0) / (p_1 - p_0)).logit(_EDGE) / 1.7
        return torch.where(x_0 == x_1, x_0, inside.clamp(x_0, x_1)).T, lower.T


def _curve(x: Tensor) -> Tensor:
    return torch.sigmoid(1.7 * x)  # about the normal's distribution function
