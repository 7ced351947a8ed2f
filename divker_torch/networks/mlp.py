"""Score networks.

A network is any module with `forward(t, x)`, or `forward(t, x, label)` for labelled data, that returns a
tensor like x. Here `t`, `(B,)`, runs from 0 to 1; `x`, `(B, *shape)`, and the output are of about unit size;
and `label`, `(B,)`, counts from 0, with the value `classes` for "no label". A constructor that takes
`shape` or `classes` is given them.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, silu

from divker_torch.errors import DivkerError, check_count
from divker_torch.origin import Remembered

__all__ = ["MLP", "UNet"]

_FAR = 100.0


class _Conditioning(nn.Module):
    def __init__(self, width: int, classes: int) -> None:
        super().__init__()
        self.frequencies = nn.Buffer(math.pi * torch.tensor([0.5, 1, 1.5, 2, 3, 4, 6, 8]))
        self.time = nn.Linear(2 * len(self.frequencies) + 1, width)
        self.label = nn.Embedding(classes + 1, width) if classes else None

    def forward(self, t: Tensor, label: Tensor | None) -> Tensor:
        if label is not None and self.label is None:
            raise DivkerError("The network was built with no classes, but labels came. Build it with classes=.")
        angles = t[:, None] * self.frequencies
        h = self.time(torch.cat([angles.sin(), angles.cos(), t.log()[:, None] / 2], 1))
        return silu(h if self.label is None else h + self.label(label))


def _zeroed(layer: nn.Linear | nn.Conv2d) -> nn.Module:
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


class _DenseBlock(nn.Module):
    def __init__(self, width: int, conditioning: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.first, self.second = nn.Linear(width, width), nn.Linear(width, width)
        self.film = nn.Linear(conditioning, 2 * width)

    def forward(self, h: Tensor, condition: Tensor) -> Tensor:
        gain, shift = self.film(condition).chunk(2, 1)
        return h + self.second(silu(torch.addcmul(shift, self.first(self.norm(h)), 1 + gain)))


class _Cells(nn.Module):
    """For standard normal columns that are cut into cells, one for each level of a table's column.

    The density jumps at their edges, which plain layers learn slowly. So this gives them each cell's probability given
    the noisy value, takes from them a weight for each cell, and returns the score that such weights would make.
    """

    def __init__(self, edges: Sequence[Sequence[float]], clock: Sequence[float], width: int) -> None:
        super().__init__()
        self.T, self.power = clock
        bounded = [(k, edge) for k, own in enumerate(edges) if own for edge in (-_FAR, *own, _FAR)]
        column, edge = (torch.tensor(part) for part in zip(*bounded, strict=True))
        self.column, self.edge = nn.Buffer(column, persistent=False), nn.Buffer(edge, persistent=False)
        # A cell lies between two neighbouring edges of one column.
        member = (column[1:, None] == torch.arange(len(edges))) & (column.diff() == 0)[:, None]
        self.member = nn.Buffer(member.float(), persistent=False)
        self.read, self.weigh = nn.Linear(len(member), width, bias=False), _zeroed(nn.Linear(width, len(member)))
        nn.init.normal_(self.read.weight, std=sum(map(bool, edges)) ** -0.5 / 2)

    def forward(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each cell's probability, and its slope in x in units of the noise."""
        time = self.T * t[:, None] ** self.power
        kept, noise = (-time).exp(), (-2 * (-2 * time).expm1()).sqrt()
        z = (self.edge - kept * (x[:, self.column]).clamp(-8, 8)) / noise
        z = z.clamp(-6, 6)
        return z.erf().diff() / 2 * self.member.sum(1), (-z * z).exp().diff() * (kept / -math.sqrt(2 * math.pi))

    def score(self, h: Tensor, share: Tensor, slope: Tensor) -> Tensor:
        weight = (6 * (self.weigh(h) / 6).tanh()).exp()
        return (weight * slope) @ self.member / ((weight * share) @ self.member + 1e-6)


class MLP(nn.Module, Remembered):
    """A residual multilayer perceptron with `depth` blocks.

    For a table with levels, training gives it `edges`, where each column's levels meet, and the process's `clock`.
    """

    def __init__(
        self,
        shape: Sequence[int],
        classes: int = 0,
        width: int = 128,
        depth: int = 3,
        *,
        edges: Sequence[Sequence[float]] = (),
        clock: Sequence[float] = (),
    ) -> None:
        super().__init__()
        check_count("network.width", width, most=2**14)
        check_count("network.depth", depth, most=256)
        M = math.prod(shape)
        self.conditioning = _Conditioning(32, classes)
        self.first = nn.Linear(M, width)
        self.blocks = nn.ModuleList(_DenseBlock(width, 32) for _ in range(depth))
        self.last = _zeroed(nn.Linear(width, M))
        self.gains = _zeroed(nn.Linear(32, 2 * M))
        self.cells = _Cells(edges, clock, width) if any(edges) else None

    def forward(self, t: Tensor, x: Tensor, label: Tensor | None = None) -> Tensor:
        condition, flat = self.conditioning(t, label), x.flatten(1)
        # Far out in a heavy tail the input levels off, so the output stays bounded and the prior's score rules.
        flat = flat * (1 + flat * flat / 25).rsqrt()
        h = self.first(flat)
        if self.cells is not None:
            share, slope = self.cells(t, x.flatten(1))
            h = h + self.cells.read(share)
        for block in self.blocks:
            h = block(h, condition)
        # Near the data the output is a small difference over a small noise level, so it needs a gain in time.
        gain, skip = self.gains(condition).chunk(2, 1)
        output = self.last(h) * (1 + gain) + skip * flat
        return (output if self.cells is None else output + self.cells.score(h, share, slope)).view(x.shape)


class _ConvBlock(nn.Module):
    def __init__(self, inputs: int, outputs: int, conditioning: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(inputs, outputs, 3, padding=1)
        self.norm = nn.GroupNorm(math.gcd(outputs, 4), outputs)
        self.film = nn.Linear(conditioning, 2 * outputs)
        self.second = nn.Conv2d(outputs, outputs, 3, padding=1)
        self.skip = nn.Identity() if inputs == outputs else nn.Conv2d(inputs, outputs, 1)

    def forward(self, h: Tensor, condition: Tensor) -> Tensor:
        gain, shift = self.film(condition)[..., None, None].chunk(2, 1)
        return self.skip(h) + self.second(silu(torch.addcmul(shift, self.norm(self.first(silu(h))), 1 + gain)))


class UNet(nn.Module, Remembered):
    """A small U-Net for images `(C, H, W)` of any size; each entry of `channels` halves the resolution."""

    def __init__(self, shape: Sequence[int], classes: int = 0, channels: Sequence[int] = (16, 32, 64)) -> None:
        super().__init__()
        if len(shape) != 3:
            raise DivkerError(f"A U-Net needs images (C, H, W), but a state has shape {tuple(shape)}. Use network=mlp.")
        widths = [check_count("network.channels", width, most=4096) for width in channels]
        pairs = list(pairwise(widths))
        self.conditioning = _Conditioning(64, classes)
        self.first = nn.Conv2d(shape[0], widths[0], 3, padding=1)
        self.down = nn.ModuleList(_ConvBlock(fine, fine, 64) for fine, _ in pairs)
        self.shrink = nn.ModuleList(nn.Conv2d(fine, coarse, 3, stride=2, padding=1) for fine, coarse in pairs)
        self.middle = nn.ModuleList(_ConvBlock(widths[-1], widths[-1], 64) for _ in range(2))
        self.grow = nn.ModuleList(nn.Conv2d(coarse, fine, 1) for fine, coarse in reversed(pairs))
        self.up = nn.ModuleList(_ConvBlock(fine, fine, 64) for fine, _ in reversed(pairs))
        self.last = _zeroed(nn.Conv2d(widths[0], shape[0], 3, padding=1))

    def forward(self, t: Tensor, x: Tensor, label: Tensor | None = None) -> Tensor:
        condition, skips = self.conditioning(t, label), []
        h = self.first(x).contiguous(memory_format=torch.channels_last)
        for block, shrink in zip(self.down, self.shrink, strict=True):
            skips.append(block(h, condition))
            h = shrink(skips[-1])
        for block in self.middle:
            h = block(h, condition)
        for grow, block, skip in zip(self.grow, self.up, reversed(skips), strict=True):
            h = block(skip + interpolate(grow(h), size=skip.shape[2:]), condition)
        return self.last(silu(h))
