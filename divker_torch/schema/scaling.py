"""The map between the data's own units and the states that a forward process sees.

Each column goes through `(warp(x) − centre) / spread`. The warp is the identity, an asinh that removes
marked skew, or, for a process on positive states, a logarithm that is undone after the scaling. A table's columns with
levels, point masses or a sharp edge then go through their ranks.
"""

import math
from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor, nn

from divker_torch.paths.randomness import normal_like
from divker_torch.errors import DivkerError, check_choice
from divker_torch.fitted_state import FittedModule
from divker_torch.schema.ranks import Ranks, find_levels, find_unit, fit_knots
from divker_torch.systems.calculus import gradient

MODES = ("none", "standard", "table", "image")
Columns = Tensor | slice | int

_MOST_EDGES = 512
_ATOM = 0.02  # the share of rows at a column's extreme that makes it a hard bound


class Scaling(FittedModule):
    """Works in float64, and so on the CPU. Constant columns of a table are set aside, and put back by `decode`."""

    template: Tensor  # a data row, which gives the constant columns and the dtype
    active: Tensor  # the columns that vary; all that follows is for them alone
    log_spread: Tensor
    pivot: Tensor
    width: Tensor  # of the asinh, or 0 for none
    centre: Tensor
    spread: Tensor
    low: Tensor
    high: Tensor
    integer: Tensor
    unit: Tensor  # what the values are rounded to, or 0
    ranked: Tensor  # the numbers of the columns that go through their ranks
    knots: Tensor  # of those, (2, ranked, L), warped and standardised
    exact: Tensor  # the same knots' x in the data's units, (ranked, L), and infinite where there is no level

    added_later = ("unit", "ranked", "knots", "exact")  # with format 2

    def __init__(self) -> None:
        super().__init__()
        self.on_cpu = tuple(Scaling.__annotations__)
        self.expect(*self.on_cpu)

    def fit(self, x: Tensor, mode: str, log_spread: float | None = None, discrete: Collection[int] = ()) -> None:
        """Modes: `none`; `standard`, by column; `image`, one spread for all and the range kept; `table`, by column,
        with skew removed, and levels, decimals, signs and bounds kept. `discrete` columns are all levels. NaN is a gap.
        """
        check_choice("data.scaling", mode, MODES)
        if discrete and mode != "table":
            raise DivkerError(f"Categories need scaling='table', but {mode!r} came. Leave one of the two out.")
        given, first = x, (~x.isnan()).byte().argmax(0)
        self.template = x.gather(0, first[None])[0]
        varies = ((x != self.template) & ~x.isnan()).any(0)
        if not varies.any() and mode != "none":
            raise DivkerError("Every column or pixel of the data is constant, so there is nothing to learn.")
        self.active = varies if mode in ("standard", "table") else torch.ones_like(varies)
        x = x[:, self.active].double()
        if log_spread and (x <= 0).any():
            raise DivkerError(
                f"This process is for positive data, but a value is {float(x[x <= 0].min()):g}. Leave out or shift the "
                "columns that reach 0, or use another process."
            )
        self.log_spread = x.new_tensor(log_spread or 0.0)
        self.pivot, self.width, self.centre, self.unit = (torch.zeros_like(x[0]) for _ in range(4))
        self.spread = torch.full_like(x[0], log_spread or 1.0)
        self.low, self.high = torch.full_like(x[0], -math.inf), torch.full_like(x[0], math.inf)
        if mode == "table":
            self._fit_columns(given, discrete)
        elif mode != "none":
            warped = self._warp(x)
            self.centre = warped.nanmean(0)
            self.spread = ((warped - self.centre).square().nansum(0) / ((~x.isnan()).sum(0) - 1)).sqrt()
        self.integer = self.unit == 1
        if mode == "image":
            self.spread = self.spread.square().mean().sqrt().expand_as(self.centre).clone()
            self.low, self.high = self.low.clamp(min=x.min()), self.high.clamp(max=x.max())

    def _fit_columns(self, x: Tensor, discrete: Collection[int]) -> None:
        fits = {}
        for k, number in enumerate(self.active.nonzero()[:, 0].tolist()):
            seen = x[:, number][~x[:, number].isnan()]
            unit = self.unit[k] = find_unit(seen)
            column = _rounded(seen.double(), self.unit[k])
            levels = find_levels(column.numpy(), unit, number in discrete)
            rest = column if levels is None else column[~torch.isin(column, torch.from_numpy(levels))]
            shaping = rest if len(rest.unique()) >= 12 else column
            if not self.log_spread and shaping is rest:
                self.pivot[k], self.width[k] = _fit_asinh(rest)
            warped = self._warp(column, k)
            self.centre[k], self.spread[k] = self._warp(shaping, k).mean(), self._warp(shaping, k).std()
            self._fit_bounds(k, column, warped, levels)
            if levels is None and (self.low[k] == column.min() or self.high[k] == column.max()):
                levels = np.zeros(0)  # clipping would pile samples up at the edge
            if levels is not None:
                # The logistic curve must tell the outermost values apart.
                self.spread[k] = self.spread[k].maximum((warped - self.centre[k]).abs().max() / 12)
                fits[k] = fit_knots(column.numpy(), levels, unit, float(self.low[k]), float(self.high[k]))
        if fits:
            L = max(knots.shape[1] for knots in fits.values())
            padded = [np.pad(knots, ((0, 0), (0, L - knots.shape[1])), "edge") for knots in fits.values()]
            values, p = torch.from_numpy(np.stack(padded, 1))
            self.ranked = torch.tensor(list(fits))
            standard = self._standardised(values.T.clamp(min=0) if self.log_spread else values.T, self.ranked).T
            self.knots = torch.stack([standard, p]).contiguous()
            self.exact = values.where(values == values.roll(-1, 1), math.inf)

    def _fit_bounds(self, k: int, column: Tensor, warped: Tensor, levels: np.ndarray | None) -> None:
        """An extreme is a bound if it is a level, or if the density is still high there. A tail stays open."""
        # Undoing a warp is exponential, and would turn a slight excess into an absurd value.
        reach, n, unit = 0.5 * self.spread[k] if self.width[k] > 0 else math.inf, len(column), self.unit[k]
        for side, bounds in ((1, self.low), (-1, self.high)):
            inward = (side * column).sort().values
            extreme, outer = inward[0], max(4, round(n**0.5))
            bound = side * self._unwarp(side * ((side * warped).min() - reach), k)
            bound = bound.maximum(extreme / 2) if extreme >= 0 else bound  # the sign is kept
            # In a tail the outermost rows lie far apart; at an edge they are as close together as those further in.
            spans = inward[outer] - extreme, inward[min(2 * outer, n - 1)] - inward[outer]
            sharp = (
                spans[0] <= 1.7 * spans[1] + unit
                and spans[0] < 3 * outer / n * (inward[-n // 10] - inward[n // 10]) + unit
            )
            if (
                sharp
                or (inward == extreme).sum() >= max(_ATOM * n, 3)
                or (levels is not None and float(side * extreme) in levels)
            ):
                bound = extreme
            bounds[k] = side * ((bound / unit - 1e-6).ceil() * unit if unit else bound)
            bounds[k] = _rounded(bounds[k], unit)

    def encode(self, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """With a generator, rounded values are spread over their cells and levels over their shares, as in training."""
        x = x if generator is None else self.dequantise(x, generator)
        y = self._standardised(_rounded_if_near(x.double()[:, self.active], self._units), slice(None))
        if len(self.ranked):
            own = y[:, self.ranked]
            within = 0.5 if generator is None else torch.special.ndtr(normal_like(own, generator))
            y = y.index_copy(1, self.ranked, Ranks(*self.knots.unbind()).encode(own, within))
        return (self.log_spread * y).exp() if self.log_spread else y

    def decode(self, y: Tensor) -> Tensor:
        y = y.double().log() / self.log_spread if self.log_spread else y.double()
        if len(self.ranked):
            standard, lower = Ranks(*self.knots.unbind()).decode(y[:, self.ranked])
            y = y.index_copy(1, self.ranked, standard)
        x = _rounded(self._unwarp(y * self.spread + self.centre), self._units)
        if len(self.ranked):
            level = self.exact.gather(1, lower.T).T
            x[:, self.ranked] = level.where(level.isfinite(), x[:, self.ranked])
        full = self.template.repeat(len(x), 1)
        full[:, self.active] = (x.clamp(self.low, self.high) + 0.0).to(full)
        return full

    def dequantise(self, x: Tensor, generator: torch.Generator) -> Tensor:
        """Spread rounded values over their cells, so that they have a density; levels stay as they are."""
        values = _rounded_if_near(x.double()[:, self.active], self._units)
        if not self._units.any():
            return x
        moved = values + self._units * (torch.special.ndtr(normal_like(values, generator)) - 0.5)
        if len(self.ranked):
            level = Ranks(*self.knots.unbind()).is_level(self._standardised(values[:, self.ranked], self.ranked))
            moved[:, self.ranked] = values[:, self.ranked].where(level, moved[:, self.ranked])
        return x.double().masked_scatter(self.active, moved)

    def edges(self) -> list[list[float]]:
        """For each column of the states, where one level's share ends and the next begins."""
        found: list[list[float]] = [[] for _ in self.centre]
        for row, k in enumerate(self.ranked.tolist()):
            p, starts = self.knots[1, row], self.exact[row].isfinite().nonzero()[:, 0]
            shares = torch.cat([p[starts], p[(starts + 1).clamp(max=len(p) - 1)]]).unique()
            edges = torch.special.ndtri(shares[(shares > 0) & (shares < 1)]).tolist()
            found[k] = edges if len(edges) + sum(map(len, found)) <= _MOST_EDGES else []
        return found

    def whole(self) -> Tensor:
        """For each column of the data, whether it holds whole numbers only."""
        return (self.template == self.template.round()).masked_scatter(self.active, self.integer)

    def log_slope(self, x: Tensor) -> Tensor:
        """`log |det ∂encode/∂x|`, `(B,)`; with it a density of the states becomes a probability of each level."""
        values = _rounded_if_near(x.double()[:, self.active], self._units)
        slopes = gradient(lambda v: self._standardised(v, slice(None)), values).log()
        if len(self.ranked):
            more, level = Ranks(*self.knots.unbind()).log_slope(self._standardised(values[:, self.ranked], self.ranked))
            slopes = slopes.index_copy(1, self.ranked, more + slopes[:, self.ranked].where(~level, 0))
        return (slopes + (self.log_spread * self.encode(x)).log() if self.log_spread else slopes).sum(1)

    @property
    def _units(self) -> Tensor:
        return self.unit if len(self.unit) else self.integer.double()

    def _standardised(self, x: Tensor, columns: Columns) -> Tensor:
        return (self._warp(x, columns) - self.centre[columns]) / self.spread[columns]

    def _warp(self, x: Tensor, columns: Columns = slice(None)) -> Tensor:
        if self.log_spread:
            return x.log()
        pivot, width = self.pivot[columns], self.width[columns]
        return torch.where(width > 0, ((x - pivot) / width.where(width > 0, 1.0)).asinh(), x) if width.any() else x

    def _unwarp(self, y: Tensor, columns: Columns = slice(None)) -> Tensor:
        pivot, width = self.pivot[columns], self.width[columns]
        return y.exp() if self.log_spread else torch.where(width > 0, y.sinh() * width + pivot, y)


def _rounded(x: Tensor, unit: Tensor) -> Tensor:
    """Dividing by a whole power of ten gives the float that the decimal would be read as."""
    factor = (1 / unit.where(unit > 0, 1.0)).round()
    return torch.where(unit > 0, (x * factor).round() / factor, x)


def _rounded_if_near(x: Tensor, unit: Tensor) -> Tensor:
    """Undoes the error of float32, and keeps the slope."""
    if not unit.any():
        return x
    miss = (_rounded(x, unit) - x).detach()
    return x + miss.where(miss.abs() <= 2e-7 * x.abs(), 0)


def _fit_asinh(column: Tensor) -> tuple[float, float]:
    """The pivot and width whose asinh makes a skewed column most nearly normal; a width of 0 for no warp.

    Symmetric heavy tails are left as they are: a heavy-tailed process extrapolates them better.
    """
    levels = torch.linspace(0.005, 0.995, 199, dtype=column.dtype)
    quantiles = column.sort().values[(levels * len(column)).long()]
    low, median, high = quantiles[[9, 99, 189]].tolist()  # 5%, 50%, 95%
    skewed = abs(high + low - 2 * median) > (0.1 + 2.5 / len(column) ** 0.5) * (high - low)
    if not skewed or len(quantiles.unique()) < 12:
        return 0.0, 0.0
    pivots = torch.cat([quantiles[::18], torch.stack([column.min(), column.max()])])
    widths = (high - low) * torch.logspace(-6, 0.5, 27, dtype=column.dtype)
    pivot, width = torch.cartesian_prod(pivots, widths).T
    warped = ((quantiles - pivot[:, None]) / width[:, None]).asinh()
    fit = nn.functional.cosine_similarity(warped - warped.mean(1, True), torch.special.ndtri(levels)[None])
    best = fit.argmax()
    return float(pivot[best]), float(width[best])
