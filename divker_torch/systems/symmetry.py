"""Ties together what is measured on coordinates that a symmetry carries into each other.

Statistics that are measured for each coordinate differ by chance, and would so break the symmetry of a network.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

_SAME = 1e-5  # of a network's outputs, which are of about unit size; it leaves room for rounding


@dataclass(frozen=True)
class Symmetry:
    """By default there is none. Its methods take `(..., M)` on the CPU, or several such blocks side by side."""

    orbits: Tensor | None = None  # a number for each coordinate, (M,); those with the same one are alike
    signed: Tensor | None = None  # whether it is turned or mirrored, so that only 0 can be its centre

    @classmethod
    def of_invariants(cls, vectors: Tensor) -> "Symmetry":
        """All that leaves the random `vectors`, `(n, M)`, as they are: equal entries may swap, and zeros may turn."""
        vectors = vectors.nan_to_num(0, 0, 0)
        slack = _SAME * (1 + float(vectors.abs().max()))
        orbits = torch.zeros(vectors.shape[1], dtype=torch.long)
        for sizes in vectors.abs():
            order = sizes.argsort()
            order = order[orbits[order].argsort(stable=True)]
            is_new = (orbits[order].diff() != 0) | (sizes[order].diff() > slack)
            orbits[order[1:]] = is_new.cumsum(0)
            orbits[order[0]] = 0
        low, high = cls(orbits).extremes(vectors, vectors)
        signed = ((low <= slack) & (high >= -slack)).all(0) | ((low < -slack) & (high > slack)).any(0)
        return cls(orbits, signed) if signed.any() or orbits.max() + 1 < len(orbits) else cls()

    def __bool__(self) -> bool:
        return self.orbits is not None

    def of_first(self, M: int) -> "Symmetry":
        """The same for the first M coordinates."""
        return Symmetry(*(None if part is None else part[:M] for part in (self.orbits, self.signed)))

    def pooled(self, values: Tensor, how: str = "mean") -> Tensor:
        """Each entry becomes the mean over its orbit, or its `amin` or `amax`."""

        def pool(blocks: Tensor, orbits: Tensor) -> Tensor:
            empty = blocks.new_zeros(*blocks.shape[:-1], int(orbits.max()) + 1)
            return empty.scatter_reduce(-1, orbits.expand_as(blocks), blocks, how, include_self=False)[..., orbits]

        return self._by_block(pool, values, self.orbits)

    def odd(self, values: Tensor) -> Tensor:
        """For what changes its sign with the states, as their mean does."""
        return self._by_block(lambda blocks, signed: blocks * ~signed, self.pooled(values), self.signed)

    def size(self, sizes: Tensor, mean: Tensor | None = None) -> Tensor:
        """The root mean square. Spreads that were taken about the `mean` become spreads about `odd(mean)`."""
        if not self:
            return sizes
        return self.pooled(sizes**2 if mean is None else sizes**2 + (mean - self.odd(mean)) ** 2).sqrt()

    def extremes(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        low = self.pooled(low, "amin")
        high = self.pooled(high, "amax")
        if self.signed is None:
            return low, high
        return low.where(~self.signed, low.minimum(-high)), high.where(~self.signed, high.maximum(-low))

    def _by_block(self, change: Callable[[Tensor, Tensor], Tensor], values: Tensor, marks: Tensor | None) -> Tensor:
        return values if marks is None else change(values.unflatten(-1, (-1, len(marks))), marks).flatten(-2)
