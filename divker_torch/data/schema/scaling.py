"""The map between the data's own units and the states that a forward process sees.

Each column goes through `(warp(x) − centre) / spread`. The warp is the identity, an asinh that removes
marked skew, or, for a process on positive states, a logarithm that is undone after the scaling. A table's columns with
categories, point masses or a sharp edge then go through their ranks.
"""

import math
from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

from divker_torch.data.schema.columns import Warp, fit_column, rounded
from divker_torch.data.schema.ranks import Ranks
from divker_torch.errors import DivkerError, check_choice
from divker_torch.formats.fitted_state import FittedModule
from divker_torch.solvers.randomness import normal_like
from divker_torch.systems.calculus import gradient
from divker_torch.systems.symmetry import Symmetry

MODES = ("none", "standard", "table", "image", "series")
Columns = Tensor | slice

_MOST_EDGES = 512  # over all columns; each costs a network one more input
_FLOAT32_ROUNDING = 2e-7
_CLEAR_OF_GAPS = 1e-6  # a share of probability that float32 resolves


class Scaling(FittedModule):
    """Works in float64, and so on the CPU. Constant columns of a table are set aside, and put back by `decode`."""

    template: Tensor  # the constant columns, with 0 for the others; it also gives the dtype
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
    exact: Tensor  # the same knots' x in the data's units, (ranked, L), and infinite where there is no point mass

    def __init__(self) -> None:
        super().__init__()
        self.on_cpu = tuple(Scaling.__annotations__)
        self.expect(*self.on_cpu)

    def fit(
        self,
        x: Tensor,
        mode: str,
        log_spread: float | None = None,
        discrete: Collection[int] = (),
        narrow: Collection[int] = (),
        keeps_gaps: bool = False,
        straight: bool = False,
    ) -> None:
        """To the data `(rows, *shape)`, in which NaN is a gap.

        Args:
            mode: `none`; `standard`, by column; `image`, one spread for all and the range kept; `series`, the same for
                each channel; `table`, by column, with skew removed, and point masses, decimals, signs and bounds kept.
            log_spread: that of a process on positive states.
            discrete, narrow: the columns that are categories, and those that were float32.
            keeps_gaps: make a gap one more value of its column.
            straight: leave the skew of a table's column unless it has a long tail.
        """
        check_choice("data.scaling", mode, MODES)
        if (discrete or keeps_gaps) and mode != "table":
            raise DivkerError(
                f"Expected scaling='table' for {'categories' if discrete else 'gaps that are kept'}, but got {mode!r}, "
                f"which a domain or scores= also bring. Try {'categories=[]' if discrete else 'gaps=fill'}, or other "
                "columns=."
            )
        channels = x.shape[1] if mode == "series" else 1
        x = x.flatten(1)
        given = x
        first = (~x.isnan()).byte().argmax(0)
        self.template = x.gather(0, first[None])[0]
        varies = ((x != self.template) & ~x.isnan()).any(0)
        varies |= x.isnan().any(0) & keeps_gaps
        if not varies.any() and mode != "none":
            raise DivkerError(
                "Expected data that vary, but every column or pixel is constant, so there is nothing to learn. Try "
                "other columns."
            )
        self.active = varies if mode in ("standard", "table") else torch.ones_like(varies)
        self.template = self.template.masked_fill(self.active, 0)
        x = x[:, self.active].double()
        if log_spread and (x <= 0).any():
            raise DivkerError(
                f"Expected positive data for this process, but a value is {float(x[x <= 0].min()):g}. Try leaving out "
                "or shifting the columns that reach 0, or another process."
            )
        self.log_spread = x.new_tensor(log_spread or 0.0)
        self.pivot, self.width, self.centre, self.unit = (torch.zeros_like(x[0]) for _ in range(4))
        self.spread = torch.full_like(x[0], log_spread or 1.0)
        self.low = torch.full_like(x[0], -math.inf)
        self.high = torch.full_like(x[0], math.inf)
        if mode == "table":
            self._fit_columns(given, discrete, narrow, keeps_gaps, straight)
        elif mode != "none":
            warped = self._warp()(x)
            self.centre = warped.nanmean(0)
            self.spread = ((warped - self.centre).square().nansum(0) / ((~x.isnan()).sum(0) - 1)).sqrt()
        self.integer = self.unit == 1
        if mode in ("image", "series"):
            spreads = self.spread.view(channels, -1).square().mean(1).sqrt()
            values = x.T.reshape(channels, -1)
            by_channel = spreads.where(spreads > 0, 1), values.amin(1), values.amax(1)
            self.spread, self.low, self.high = (part.repeat_interleave(x.shape[1] // channels) for part in by_channel)

    def keep(self, symmetry: Symmetry) -> None:
        """Treat alike the columns that the symmetry exchanges. They must be neither warped nor ranked."""
        self.spread = symmetry.size(self.spread, self.centre)
        self.centre = symmetry.odd(self.centre)
        self.low, self.high = symmetry.extremes(self.low, self.high)

    def _fit_columns(
        self, x: Tensor, discrete: Collection[int], narrow: Collection[int], keeps_gaps: bool, straight: bool
    ) -> None:
        fits = {}
        for k, number in enumerate(self.active.nonzero()[:, 0].tolist()):
            seen = x[:, number][~x[:, number].isnan()]
            gap_share = (1 - len(seen) / len(x)) * keeps_gaps
            seen = seen.float() if number in narrow else seen
            found = fit_column(seen, number in discrete, bool(self.log_spread), gap_share, straight)
            for name in found._fields[:-1]:
                getattr(self, name)[k] = getattr(found, name)
            if found.knots is not None:
                fits[k] = found.knots
        if fits:
            L = max(knots.shape[1] for knots in fits.values())
            padded = [np.pad(knots, ((0, 0), (0, L - knots.shape[1])), "edge") for knots in fits.values()]
            values, p = torch.from_numpy(np.stack(padded, 1))
            self.ranked = torch.tensor(list(fits))
            standard = self._standardised(values.T.clamp(min=0) if self.log_spread else values.T, self.ranked).T
            self.knots = torch.stack([standard, p]).contiguous()
            self.exact = values.where(values == values.roll(-1, 1), math.inf)

    def encode(self, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """With a generator, as in training, rounded values and point masses are spread over what they stand for."""
        x = x if generator is None else self.dequantise(x, generator)
        y = self._standardised(_rounded_if_near(x.double()[:, self.active], self._units), slice(None))
        if len(self.ranked):
            own = y[:, self.ranked]
            within = 0.5 if generator is None else torch.special.ndtr(normal_like(own, generator))
            y = y.index_copy(1, self.ranked, Ranks(*self.knots.unbind()).encode(own, within))
        return (self.log_spread * y).exp() if self.log_spread else y

    def decode(self, y: Tensor) -> Tensor:
        x, lower = self._unscaled(y)
        is_gap = x.isnan()
        x = rounded(x, self._units)
        if len(self.ranked):
            mass = self.exact.gather(1, lower.T).T
            x[:, self.ranked] = mass.where(mass.isfinite() & ~is_gap[:, self.ranked], x[:, self.ranked])
        full = self.template.repeat(len(x), 1)
        full[:, self.active] = (x.clamp(self.low, self.high) + 0.0).to(full)
        return full

    def unscale(self, y: Tensor) -> Tensor:
        """`decode` for noisy states: differentiable, in float64, and with no rounding or clipping."""
        return self.template.double().repeat(len(y), 1).masked_scatter(self.active, self._unscaled(y)[0])

    def _unscaled(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The columns that vary; and for the ranked ones, the knot that starts each value's segment."""
        y = y.double().log() / self.log_spread if self.log_spread else y.double()
        lower = self.ranked
        if len(self.ranked):
            standard, lower = Ranks(*self.knots.unbind()).decode(y[:, self.ranked])
            y = y.index_copy(1, self.ranked, standard)
        return self._warp().inverse(y * self.spread + self.centre), lower

    def dequantise(self, x: Tensor, generator: torch.Generator) -> Tensor:
        """Spread rounded values over their cells, so that they have a density; point masses stay as they are."""
        values = _rounded_if_near(x.double()[:, self.active], self._units)
        if not self._units.any():
            return x
        moved = values + self._units * (torch.special.ndtr(normal_like(values, generator)) - 0.5)
        if len(self.ranked):
            mass = Ranks(*self.knots.unbind()).is_point_mass(self._standardised(values[:, self.ranked], self.ranked))
            moved[:, self.ranked] = values[:, self.ranked].where(mass, moved[:, self.ranked])
        return x.double().masked_scatter(self.active, moved)

    def require_smooth(self) -> None:
        if len(self.ranked) or self._units.any():
            raise DivkerError(
                "Expected a smooth scaling for the data's own scores, but this model's ranks or rounds some columns. "
                "Try a model that was fitted with scores=, or with scaling='standard'."
            )

    def edges(self) -> list[list[float]]:
        """For each column of the states, where one point mass's share ends and the next begins."""
        found: list[list[float]] = [[] for _ in self.centre]
        for row, k in enumerate(self.ranked.tolist()):
            p = self.knots[1, row]
            starts = self.exact[row].isfinite().nonzero()[:, 0]
            shares = torch.cat([p[:1], p[starts], p[(starts + 1).clamp(max=len(p) - 1)]]).unique()
            edges = torch.special.ndtri(shares[(shares > 0) & (shares < 1)]).tolist()
            found[k] = edges if len(edges) + sum(map(len, found)) <= _MOST_EDGES else []
        return found

    def mass_shares(self) -> Tensor:
        """For each column of the states, the share of its probability that lies in point masses."""
        shares = torch.zeros_like(self.centre)
        if len(self.ranked):
            shares[self.ranked] = self.knots[1, :, 0] + (self.knots[1].diff() * self.exact[:, :-1].isfinite()).sum(1)
        return shares

    def keeps_gaps(self) -> Tensor:
        """For each column of the data, whether a gap is one of its values."""
        found = torch.zeros_like(self.active)
        if len(self.ranked):
            found[self.active.nonzero()[self.ranked, 0]] = self.knots[1, :, 0] > 0
        return found

    def least_values(self) -> Tensor:
        """For each column of the states that keeps gaps, where the data's least value starts; otherwise −∞."""
        gap = self.knots[1, :, 0]
        least = torch.special.ndtri(self.knots[1, :, 1] + _CLEAR_OF_GAPS)
        least = (self.log_spread * least).exp() if self.log_spread else least
        return torch.full_like(self.centre, -math.inf).index_copy(0, self.ranked, least.where(gap > 0, -math.inf))

    def continuous(self) -> list[int]:
        """The columns of the states that are more than point masses."""
        return (self.mass_shares() < 1 - 1e-6).nonzero()[:, 0].tolist()

    def whole(self) -> Tensor:
        """For each column of the data, whether it holds whole numbers only."""
        return (self.template == self.template.round()).masked_scatter(self.active, self.integer)

    def log_slope(self, x: Tensor) -> Tensor:
        """`log |det ∂encode/∂x|`, `(B,)`; at a point mass, it turns the states' density into a probability."""
        values = _rounded_if_near(x.double()[:, self.active], self._units)
        slopes = gradient(lambda v: self._standardised(v, slice(None)), values).log()
        if len(self.ranked):
            more, mass = Ranks(*self.knots.unbind()).log_slope(self._standardised(values[:, self.ranked], self.ranked))
            slopes = slopes.index_copy(1, self.ranked, more + slopes[:, self.ranked].where(~mass, 0))
        return (slopes + (self.log_spread * self.encode(x)).log() if self.log_spread else slopes).sum(1)

    @property
    def _units(self) -> Tensor:
        return self.unit if len(self.unit) else self.integer.double()

    def _standardised(self, x: Tensor, columns: Columns) -> Tensor:
        return (self._warp(columns)(x) - self.centre[columns]) / self.spread[columns]

    def _warp(self, columns: Columns = slice(None)) -> Warp:
        return Warp(self.pivot[columns], self.width[columns], bool(self.log_spread))


def _rounded_if_near(x: Tensor, unit: Tensor) -> Tensor:
    """Undoes the error of float32, and keeps the slope."""
    if not unit.any():
        return x
    miss = (rounded(x, unit) - x).detach()
    return x + miss.where(miss.abs() <= _FLOAT32_ROUNDING * x.abs(), 0)
