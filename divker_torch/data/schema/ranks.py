"""The rank transform, for columns with flags, categories or point masses.

A column becomes standard normal through its own distribution function, and each repeated value is spread over its share
of probability. So whatever falls into that share comes back as that value, at the data's rate.

The function is kept as knots `(x, p)`. Two knots with one x are a point mass. Between the others it follows a logistic
curve in the warped column, which carries the tails on beyond the data. Any share below the first knot is that of a gap.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

_FEW_LEVELS, _FEW_VALUES = 20, 100  # distinct values: with so few, each is a point mass; or, if rounded, gets a rank
# A point mass has at least this many rows, and this share of them; and this many times what its neighbours suggest.
_FEWEST_IN_MASS, _LEAST_SHARE, _EXCESS = 5, 0.001, 3
_ROWS_A_KNOT, _MOST_KNOTS, _TAIL_KNOTS = 60, 96, (0.001, 0.003, 0.997, 0.999)
_LOGISTIC = 1.7  # the slope at which the logistic curve is nearest to the normal distribution function
_EDGE = 1e-15  # keeps a probability off 0 and 1


def find_point_masses(column: np.ndarray, unit: float, is_category: bool) -> np.ndarray | None:
    """The values that are point masses; or None if the column needs no ranks."""
    values, counts = np.unique(column, return_counts=True)
    n = len(column)
    if is_category or len(values) <= min(_FEW_LEVELS, n / 4):
        return values
    # A point mass has far more rows than its neighbours' density would put within its rounding.
    near = np.clip(np.arange(len(values))[:, None] + np.array([-3, -2, -1, 1, 2, 3]), 0, len(values) - 1)
    gap = (values[near[:, -1]] - values[near[:, 0]]) / np.maximum(near[:, -1] - near[:, 0], 1)
    others = np.where(near == np.arange(len(values))[:, None], np.nan, counts[near])
    expected = np.nanmedian(others, 1) * np.minimum(unit / gap, 1)
    by_chance = 5 * np.sqrt(expected) + 3  # five standard deviations of a Poisson count, and some rows if it is near 0
    masses = values[(counts >= max(_FEWEST_IN_MASS, _LEAST_SHARE * n)) & (counts > _EXCESS * expected + by_chance)]
    return masses if len(masses) or (unit and len(values) <= min(_FEW_VALUES, n / 10)) else None


def fit_knots(column: np.ndarray, masses: np.ndarray, unit: float, low: float, high: float) -> np.ndarray:
    """`(2, L)`: x and p, from one end of the support to the other. `low` and `high` are the column's bounds."""
    column = np.sort(column)
    rest = column[~np.isin(column, masses)]
    shares = np.append(np.linspace(0, 1, np.clip(len(rest) // _ROWS_A_KNOT, 2, _MOST_KNOTS) + 1), _TAIL_KNOTS)
    marks = np.unique(np.quantile(rest, shares, method="nearest")) if len(rest) else rest
    # Knots lie on the edges of rounding cells, so that a rounded value gets exactly its own rows' share.
    edges = np.concatenate([part + side * unit / 2 for part in (marks, masses) for side in (-1, 1)])
    edges = np.unique(np.round(edges / (unit / 2)) * (unit / 2)) if unit else marks
    between = [np.searchsorted(column, edges, side) for side in ("left", "right")]
    x = np.concatenate([edges, masses, masses])
    below = [(between[0] + between[1]) / 2, *(np.searchsorted(column, masses, side) for side in ("left", "right"))]
    counts = np.concatenate(below)
    order = np.lexsort((counts, x))
    x = x[order]
    counts = counts[order]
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
        """For each value: whether it is a point mass, and x and p at the two ends of its segment."""
        column = x.detach().T.nan_to_num(0.0).contiguous()
        slack = 1e-11 * (1 + column.abs())
        first = torch.searchsorted(self.x, column - slack)
        last = torch.searchsorted(self.x, column + slack) - 1
        is_mass = last > first
        lower = torch.where(is_mass, first, last).clamp(0, self.x.shape[1] - 2)
        upper = torch.where(is_mass, last, lower + 1)
        x_0, x_1, p_0, p_1 = (knots.gather(1, at).T for knots in self for at in (lower, upper))
        is_gap = x.isnan() & (self.p[:, 0] > 0)
        return is_mass.T | is_gap, x_0, x_1, p_0.masked_fill(is_gap, 0), p_1.where(~is_gap, self.p[:, 0])

    def is_point_mass(self, x: Tensor) -> Tensor:
        return self._segments(x)[0]

    def encode(self, x: Tensor, within: Tensor | float = 0.5) -> Tensor:
        """A point mass goes to the fraction `within` of its share."""
        is_mass, x_0, x_1, p_0, p_1 = self._segments(x)
        fraction = (_curve(x) - _curve(x_0)) / (_curve(x_1) - _curve(x_0)).clamp(min=1e-300).where(~is_mass, 1.0)
        p = torch.lerp(p_0, p_1, torch.where(is_mass, within + 0 * x.nan_to_num(0), fraction))
        return torch.special.ndtri(p.clamp(_EDGE, 1 - _EDGE))

    def log_slope(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`log ∂encode/∂x`; at a point mass, what turns the density at the middle of its share into its probability."""
        is_mass, x_0, x_1, p_0, p_1 = self._segments(x)
        bend = math.log(_LOGISTIC) + logsigmoid(_LOGISTIC * x) + logsigmoid(-_LOGISTIC * x)
        width = (_curve(x_1) - _curve(x_0)).clamp(min=1e-300).log()
        normal = -(self.encode(x) ** 2) / 2 - math.log(2 * math.pi) / 2
        return (p_1 - p_0).clamp(min=1e-9).log() + torch.where(is_mass, 0, bend - width) - normal, is_mass

    def decode(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """x, and the number of the knot that starts its segment."""
        p = torch.special.ndtr(y).clamp(_EDGE, 1 - _EDGE).T.contiguous()
        lower = (torch.searchsorted(self.p, p, right=True) - 1).clamp(0, self.p.shape[1] - 2)
        x_0, x_1, p_0, p_1 = (knots.gather(1, at) for knots in self for at in (lower, lower + 1))
        inside = torch.lerp(_curve(x_0), _curve(x_1), (p - p_0) / (p_1 - p_0)).logit(_EDGE) / _LOGISTIC
        return torch.where(x_0 == x_1, x_0, inside.clamp(x_0, x_1)).masked_fill(p < self.p[:, :1], math.nan).T, lower.T


def _curve(x: Tensor) -> Tensor:
    return torch.sigmoid(_LOGISTIC * x)
