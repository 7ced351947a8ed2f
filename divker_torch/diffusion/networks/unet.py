"""A network for images."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, silu

from divker_torch.diffusion.networks.layers import Conditioning, zeroed
from divker_torch.errors import DivkerError, check_count
from divker_torch.formats.origin import Remembered

_CONDITIONING = 64  # features of the time and the label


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
    """A small U-Net, the default for images of any size.

    Args:
        shape: of one image, `(C, H, W)`.
        classes: the number of classes, or 0 for an unconditional network.
        channels: the number of channels at each resolution. Each further entry halves the resolution.
        given: as for `MLP`.
    """

    def __init__(
        self, shape: Sequence[int], classes: int = 0, channels: Sequence[int] = (16, 32, 64), *, given: int = 0
    ) -> None:
        super().__init__()
        if len(shape) != 3:
            raise DivkerError(
                f"Expected images (C, H, W) for a U-Net, but a state has shape {tuple(shape)}. Try network=mlp."
            )
        widths = [check_count("network.channels", width, most=4096) for width in channels]
        pairs = list(pairwise(widths))
        self.conditioning = Conditioning(_CONDITIONING, classes, given)
        self.first = nn.Conv2d(shape[0], widths[0], 3, padding=1)
        self.down = nn.ModuleList(_ConvBlock(fine, fine, _CONDITIONING) for fine, _ in pairs)
        self.shrink = nn.ModuleList(nn.Conv2d(fine, coarse, 3, stride=2, padding=1) for fine, coarse in pairs)
        self.middle = nn.ModuleList(_ConvBlock(widths[-1], widths[-1], _CONDITIONING) for _ in range(2))
        self.grow = nn.ModuleList(nn.Conv2d(coarse, fine, 1) for fine, coarse in reversed(pairs))
        self.up = nn.ModuleList(_ConvBlock(fine, fine, _CONDITIONING) for fine, _ in reversed(pairs))
        self.last = zeroed(nn.Conv2d(widths[0], shape[0], 3, padding=1))

    def forward(self, t: Tensor, x: Tensor, label: Tensor | None = None) -> Tensor:
        """The output for the times `t`, the states `x` and the `label`s, shaped as x; see `divker_torch.networks`."""
        condition = self.conditioning(t, label)
        skips = []
        h = self.first(x).contiguous(memory_format=torch.channels_last)
        for block, shrink in zip(self.down, self.shrink, strict=True):
            skips.append(block(h, condition))
            h = shrink(skips[-1])
        for block in self.middle:
            h = block(h, condition)
        for grow, block, skip in zip(self.grow, self.up, reversed(skips), strict=True):
            h = block(skip + interpolate(grow(h), size=skip.shape[2:]), condition)
        return self.last(silu(h))
