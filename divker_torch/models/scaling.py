"""The map between the data's own units and the states that a forward process sees.

Each column goes through `(warp(x) − centre) / spread`. The warp is the identity, an asinh that removes
marked skew, or, for a process on positive states, a logarithm that is undone after the scaling.
"""

import math

import torch
from torch import Tensor, nn

from divker_torch.engine.randomness import normal_like
from divker_torch.errors import DivkerError, check_choice
from divker_torch.fitted_state import FittedModule
from divker_torch.systems.calculus import gradient

MODES = ("none", "standard", "table", "image")
_ATOM = 0.02  # the share of rows at a column's extreme that makes it a hard bound


class Scaling(FittedModule):
    """Works in float64 on flat rows. Constant columns of a table are set aside, and put back by `decode`."""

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

    def __init__(self) -> None:
        super().__init__()
        self.expect(*Scaling.__annotations__)

    def fit(self, x: Tensor, mode: str, log_spread: float | None = None) -> None:
        """Modes: `none`; `standard`, by column; `image`, one spread for all and the range kept; `table`,
        by column, with skew removed and integers, signs and hard bounds kept."""
        check_choice("data.scaling", mode, MODES)
        self.template, x = x[0].clone(), x.double()
        self.active = (x != x[0]).any(0) if mode in ("standard", "table") else torch.ones_like(x[0], dtype=torch.bool)
        if not self.active.any():
            raise DivkerError("Every column of the data is constant, so there is nothing to learn.")
        x = x[:, self.active]
        if log_spread and (x <= 0).any():
            raise DivkerError(
                f"This process is for positive data, but a value is {float(x.min()):g}. Leave out or shift the "
                "columns that reach 0, or use another process."
            )
        self.log_spread = x.new_tensor(log_spread or 0.0)
        self.pivot, self.width, self.centre = (torch.zeros_like(x[0]) for _ in range(3))
        self.spread = torch.full_like(x[0], log_spread or 1.0)
        self.low, self.high = torch.full_like(x[0], -math.inf), torch.full_like(x[0], math.inf)
        self.integer = (x == x.round()).all(0) & (mode == "table")
        if mode == "table" and not log_spread:
            self.pivot, self.width = x.new_tensor([_fit_asinh(column) for column in x.T]).T.contiguous()
        warped = self._warp(x)
        if mode != "none":
            self.centre, self.spread = warped.mean(0), warped.std(0)
        if mode == "image":
            self.spread = self.spread.square().mean().sqrt().expand_as(self.centre).clone()
            self.low, self.high = self.low.clamp(min=x.min()), self.high.clamp(max=x.max())
        if mode == "table":
            self._fit_bounds(x, warped)

    def _fit_bounds(self, x: Tensor, warped: Tensor) -> None:
        # Undoing a warp is exponential, and would turn a slight excess into an absurd value.
        reach = torch.where(self.width > 0, 0.5 * self.spread, math.inf)
        low, high = self._unwarp(warped.amin(0) - reach), self._unwarp(warped.amax(0) + reach)
        least, most = x.aminmax(dim=0)
        low = torch.where(least >= 0, low.clamp(min=0).maximum(least / 2), low)
        high = torch.where(most <= 0, high.clamp(max=0).minimum(most / 2), high)
        atom = max(_ATOM * len(x), 3)
        self.low = torch.where((x == least).sum(0) >= atom, least, torch.where(self.integer, low.ceil(), low))
        self.high = torch.where((x == most).sum(0) >= atom, most, torch.where(self.integer, high.floor(), high))

    def encode(self, x: Tensor) -> Tensor:
        y = (self._warp(x.double()[:, self.active]) - self.centre) / self.spread
        return (self.log_spread * y).exp() if self.log_spread else y

    def decode(self, y: Tensor) -> Tensor:
        y = y.double().log() / self.log_spread if self.log_spread else y.double()
        x = self._unwarp(y * self.spread + self.centre)
        full = self.template.repeat(len(x), 1)
        full[:, self.active] = (torch.where(self.integer, x.round(), x).clamp(self.low, self.high) + 0.0).to(full)
        return full

    def whole(self) -> Tensor:
        """For each column of the data, whether it holds whole numbers only."""
        return (self.template == self.template.round()).masked_scatter(self.active, self.integer)

    def log_slope(self, x: Tensor) -> Tensor:
        """`log |det ∂encode/∂x|`, `(B,)`."""
        return gradient(self.encode, x.double())[:, self.active].log().sum(1)

    def dequantise(self, x: Tensor, generator: torch.Generator) -> Tensor:
        """Spread integers over their unit cells, so that they have a density; `decode` rounds them again."""
        if not self.integer.any():
            return x
        x = x.double().clone()
        cell = torch.special.ndtr(normal_like(x[:, self.active], generator)) - 0.5
        x[:, self.active] += self.integer * cell
        return x

    def _warp(self, x: Tensor) -> Tensor:
        if self.log_spread:
            return x.log()
        return torch.where(self.width > 0, ((x - self.pivot) / self.width.where(self.width > 0, 1.0)).asinh(), x)

    def _unwarp(self, y: Tensor) -> Tensor:
        return y.exp() if self.log_spread else torch.where(self.width > 0, y.sinh() * self.width + self.pivot, y)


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
