"""Twin paths start from the same row, so their distance is what the noise has done: the *blur*.

Twins are `(2P, M)`, with the rows i and P + i a pair. Each figure is a standard deviation of one path, `(M,)`.
"""

import math

import torch
from torch import Tensor

from divker_torch.systems.spaces import Euclidean, StateSpace

_MEAN_GAP = 2 / math.sqrt(math.pi)  # between two standard normals
_FLAT = Euclidean()


def blur_of(twins: Tensor, space: StateSpace = _FLAT) -> Tensor:
    return (space.difference(*twins.chunk(2)).square().mean(0) / 2).sqrt()


def blur_and_spread(twins: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
    """From mean distances, between twins and between strangers, as an SDE of any kind may have wild outliers."""
    one, other = twins.chunk(2)
    blur = (one - other).abs().mean(0) / _MEAN_GAP
    return blur, torch.hypot((one - other.roll(1, 0)).abs().mean(0) / _MEAN_GAP, floor)
