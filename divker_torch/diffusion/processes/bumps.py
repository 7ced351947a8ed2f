"""Bounded functions of single coordinates, with which a guess at a flow gets each marginal law about right.

A plain network is slow to learn the same bend in each of many coordinates, and least squares find them all at once.
States u are standardised, `(B, M)`.
"""

import torch
from torch import Tensor

from divker_torch.systems.calculus import constant

_WIDTH = 1.0
_CENTRES = tuple(_WIDTH * k for k in range(-4, 5))
_RIDGE = 3e-3  # as if this share of the rows said that a bump is 0; so it is small where few paths go


def summed(u: Tensor, heights: Tensor) -> Tensor:
    """For `heights` of shape `(M, bumps)`."""
    return ((_offsets(u).square() / -2).exp() * heights).sum(2)


def fitted(u: Tensor, values: Tensor, by_slope: Tensor | None = None) -> Tensor:
    """The heights that are nearest to a function v, given that `E[v φ] = E[values φ + by_slope φ']` for each bump φ."""
    offsets = _offsets(u.T)
    bumps = (offsets.square() / -2).exp()
    moments = bumps.mT @ values.T[..., None]
    if by_slope is not None:
        moments = moments - (bumps * offsets).mT @ by_slope.T[..., None] / _WIDTH
    gram = bumps.mT @ bumps + len(u) * _RIDGE * torch.eye(len(_CENTRES))
    return torch.linalg.solve(gram, moments)[..., 0]


def _offsets(u: Tensor) -> Tensor:
    """In widths. They are cut off where a bump is 0 anyway, as subnormal numbers are slow."""
    return ((u[..., None] - constant(_CENTRES, u.dtype, u.device)) / _WIDTH).clamp(-6, 6)
