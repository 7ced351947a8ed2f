"""Maps intervals onto the whole line: by a logarithm where there is one end, and by a logit where there are two."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Intervals:
    """The ends may be infinite. They broadcast along the last axis."""

    low: Tensor
    high: Tensor

    def unbounded(self, x: Tensor) -> Tensor:
        has_low = self.low.isfinite()
        has_high = self.high.isfinite()
        above = torch.where(has_low, x - self.low, 1)
        below = torch.where(has_high, self.high - x, 1)
        return torch.where(has_low | has_high, above.log() - below.log(), x)

    def bounded(self, u: Tensor) -> Tensor:
        low = self.low
        high = self.high
        with_high = torch.where(low.isfinite(), low + (high - low) * u.sigmoid(), high - (-u).exp())
        return torch.where(high.isfinite(), with_high, torch.where(low.isfinite(), low + u.exp(), u))

    def slopes(self, x: Tensor) -> Tensor:
        """`dx/du`, at the bounded values."""
        inverse = 1 / (x - self.low) + 1 / (self.high - x)
        return torch.where(inverse == 0, 1, 1 / inverse)
