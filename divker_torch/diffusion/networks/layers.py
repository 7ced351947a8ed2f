"""What the networks share."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from divker_torch.errors import DivkerError


class Conditioning(nn.Module):
    """Embeds the time, by some slow waves and its logarithm, together with any label or given features."""

    def __init__(self, width: int, classes: int, given: int = 0) -> None:
        super().__init__()
        self.frequencies = nn.Buffer(math.pi * torch.tensor([0.5, 1, 1.5, 2, 3, 4, 6, 8]))
        self.time = nn.Linear(2 * len(self.frequencies) + 1, width)
        self.label = nn.Linear(given, width) if given else nn.Embedding(classes + 1, width) if classes else None

    def forward(self, t: Tensor, label: Tensor | None) -> Tensor:
        if label is not None and self.label is None:
            raise DivkerError(
                "Expected no labels, since the network was built with no classes, but got some. Try building it with "
                "classes= or given=."
            )
        if label is None and self.label is not None:
            raise DivkerError(
                "Expected a condition, since the network was built with classes= or given=, but got none. Try passing "
                "condition=; the number after the last class stands for no class."
            )
        angles = t[:, None] * self.frequencies
        h = self.time(torch.cat([angles.sin(), angles.cos(), t.log()[:, None] / 2], 1))
        return silu(h if self.label is None else h + self.label(label))


def zeroed(layer: nn.Linear | nn.Conv2d) -> nn.Module:
    """The layer with all weights 0, so that a new network adds nothing to the first guess at the score."""
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer
