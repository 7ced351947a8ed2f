"""A layer for densities that jump at known places."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from divker_torch.diffusion.networks.layers import zeroed

_FAR = 100.0  # stands for infinity
_LARGEST_STATE, _LARGEST_Z = 8, 6  # beyond them a cell's probability is 0 or 1 in float32
_LARGEST_LOG_WEIGHT = 6


class Jumps(nn.Module):
    """For standard normal coordinates whose density jumps at known `edges`, which cut each into cells.

    Plain layers learn such jumps slowly. So this gives them each cell's probability given the noisy value, takes from
    them a weight for each cell, and returns the score that such weights would make. See `MLP` for the arguments.
    """

    def __init__(self, edges: Sequence[Sequence[float]], clock: Sequence[float], width: int) -> None:
        super().__init__()
        self.T, self.power = clock
        bounded = [(k, edge) for k, own in enumerate(edges) if own for edge in (-_FAR, *own, _FAR)]
        column, edge = (torch.tensor(part) for part in zip(*bounded, strict=True))
        self.column = nn.Buffer(column, persistent=False)
        self.edge = nn.Buffer(edge, persistent=False)
        # A cell lies between two neighbouring edges of one column.
        member = (column[1:, None] == torch.arange(len(edges))) & (column.diff() == 0)[:, None]
        self.member = nn.Buffer(member.float(), persistent=False)
        self.read = nn.Linear(len(member), width, bias=False)
        self.weigh = zeroed(nn.Linear(width, len(member)))
        nn.init.normal_(self.read.weight, std=sum(map(bool, edges)) ** -0.5 / 2)

    def forward(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each cell's probability, and its slope in x in units of the noise."""
        time = self.T * t[:, None] ** self.power
        kept = (-time).exp()
        noise = (-2 * (-2 * time).expm1()).sqrt()
        z = (self.edge - kept * (x[:, self.column]).clamp(-_LARGEST_STATE, _LARGEST_STATE)) / noise
        z = z.clamp(-_LARGEST_Z, _LARGEST_Z)
        return z.erf().diff() / 2 * self.member.sum(1), (-z * z).exp().diff() * (kept / -math.sqrt(2 * math.pi))

    def score(self, h: Tensor, share: Tensor, slope: Tensor) -> Tensor:
        weight = (_LARGEST_LOG_WEIGHT * (self.weigh(h) / _LARGEST_LOG_WEIGHT).tanh()).exp()
        return (weight * slope) @ self.member / ((weight * share) @ self.member + 1e-6)
