"""Notices when ν explodes on a few paths under a fitted α.

A fit suits the states that its pilot saw. Rarer paths may meet a stronger contraction, as up the arms of a curved
valley, and there ν grows exponentially. Only the call's own paths are many enough to show that.
"""

import torch
from torch import Tensor

_FAR = 25.0  # a path's square ν, over the pilot's 90% quantile; that is eight standard deviations of a normal law


class Outliers:
    """Adds up the squares of ν at each output time. `typical` is the pilot's 90% quantile of |ν|, `(times, M)`."""

    def __init__(self, typical: Tensor) -> None:
        self.weights = typical.reciprocal().nan_to_num(0, 0, 0)
        self.whole, self.capped = typical.new_zeros(2, len(typical))

    @torch.no_grad()
    def add(self, output: int, nu: Tensor) -> None:
        squares = (nu * self.weights[output]).square().mean(1)
        self.whole[output] += squares.sum()
        self.capped[output] += squares.clamp(max=_FAR).sum()

    @property
    def inflation(self) -> float:
        """The factor by which outliers raise the mean square, at the worst time."""
        return float((self.whole / self.capped).nan_to_num(1).max())

    @property
    def total(self) -> float:
        return float(self.whole.sum())
