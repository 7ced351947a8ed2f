"""A natural length for each coordinate, so that no result depends on the units in which a state is written.

Whatever compares or combines different coordinates (a probe, a norm, a threshold) first divides each by such a length.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from divker_torch.limits import Budget

_FEWEST_ROWS = 16  # with fewer, a spread is off by more than a fifth by chance
_MEASURED = Budget(2**16, 64, 1024)  # they give a spread to some percent, at a small share of a step's cost
_LONGEST_CHAIN = 32  # of coordinates through which the noise passes before it reaches the last
_MEASURE_EVERY = 64  # steps


def spread_of(x: Tensor, fallback: Tensor | float = 0.0) -> Tensor:
    """The mean absolute deviation of rows `(..., B, M)`, as `(..., M)`; `fallback` where the rows show none.

    Unlike a standard deviation it squares nothing, and so cannot overflow.
    """
    *_, B, M = x.shape
    wanted = _MEASURED.rows(M)
    rows = x.detach()[..., :: max(1, B // wanted), :]
    offsets = rows - rows[..., :1, :]  # exactly 0 where all rows are equal
    spread = (offsets - offsets.mean(-2, keepdim=True)).abs().mean(-2).nan_to_num(0, 0, 0)
    return torch.where(spread > 0 if B >= _FEWEST_ROWS else torch.zeros_like(spread).bool(), spread, fallback)


class RunningSpread:
    """Follows the spread of some paths. It changes fast at first, and so is measured after 0, 1, 2, 4, … steps."""

    def __init__(self, scale: Tensor, lengths: Callable[[Tensor], Tensor] = lambda spread: spread) -> None:
        self.scale = self.start = self.latest = scale
        self.lengths = lengths  # see `StateSpace.lengths`

    def __call__(self, steps: int, x: Tensor) -> Tensor:
        """For the states `(..., B, M)` after that many steps."""
        if steps & (steps - 1) == 0 or steps % _MEASURE_EVERY == 0:
            first = x.detach()[..., 0, :]
            self.start = self.start if steps else first
            self.latest = self.lengths(spread_of(x, self.scale + (first - self.start).abs().nan_to_num(0, 0, 0)))
        return self.latest


def start_scale(x0: Tensor, sample: Tensor, movement: Callable[[Tensor], Tensor]) -> Tensor:
    """A length for each coordinate, `(M,)`, before any path has run.

    It is the spread of the start points `x0`, or where they have none, how far the first steps will move them.
    `movement` gives that distance for rows like the `sample`.
    """
    spread = scale = spread_of(x0)
    if (spread > 0).all():
        return spread
    for turn in range(_LONGEST_CHAIN):
        # A position at rest moves only once its velocity has, so each turn starts from what the last one found.
        moved = movement(nearby(sample, scale)).nan_to_num(0, 0, 0).mean(0)
        known = scale > 0
        scale = torch.where(spread > 0, spread, scale.maximum(moved))
        if turn and torch.equal(known, scale > 0):
            break
    size = sample.abs().mean(0)
    return torch.where(scale > 0, scale, torch.where(size > 0, size, 1))


def nearby(x: Tensor, scale: Tensor) -> Tensor:
    """Ordinary states near `x`. Start points are often special, so that a term of a coefficient vanishes at them."""
    return x + scale * jitter(x) / 4


def jitter(like: Tensor) -> Tensor:
    """Fixed numbers between −1 and 1 with no pattern, in the shape of `like`."""
    return torch.arange(1, like.numel() + 1, device=like.device).to(like.dtype).sin().view(like.shape)


def fixed_normals(like: Tensor) -> Tensor:
    """Standard normals in the shape of `like`, the same in every call."""
    return torch.from_numpy(np.random.default_rng(0).normal(size=like.shape)).to(like.dtype).to(like.device)
