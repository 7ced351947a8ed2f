"""A network for vectors."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from divker_torch.diffusion.networks.jumps import Jumps
from divker_torch.diffusion.networks.layers import Conditioning, zeroed
from divker_torch.diffusion.networks.waves import Waves
from divker_torch.errors import check_count
from divker_torch.formats.origin import Remembered

_CONDITIONING = 32  # features of the time and the label
_SATURATION = 5.0  # the size at which the input levels off; few standardised values are larger


class _DenseBlock(nn.Module):
    def __init__(self, width: int, conditioning: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.first = nn.Linear(width, width)
        self.second = nn.Linear(width, width)
        self.film = nn.Linear(conditioning, 2 * width)

    def forward(self, h: Tensor, condition: Tensor) -> Tensor:
        gain, shift = self.film(condition).chunk(2, 1)
        return h + self.second(silu(torch.addcmul(shift, self.first(self.norm(h)), 1 + gain)))


class MLP(nn.Module, Remembered):
    """A residual multilayer perceptron, the default for vectors.

    Args:
        shape: of one state.
        classes: the number of classes, or 0 for an unconditional network.
        width: the number of units in a layer.
        depth: the number of residual blocks.
        edges: for each coordinate, the values at which the data's density may jump. Training gives them where it knows
            any, and the network then resolves those jumps sharply.
        clock: with `edges`, the `(T, power)` of the forward process, which say how blurred the jumps are at each time.
        given: the number of features of the columns that the model is given, which then take the label's place.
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
        given: int = 0,
    ) -> None:
        super().__init__()
        check_count("network.width", width, most=2**14)
        check_count("network.depth", depth, most=256)
        M = math.prod(shape)
        self.conditioning = Conditioning(_CONDITIONING, classes, given)
        self.first = nn.Linear(M, width)
        self.blocks = nn.ModuleList(_DenseBlock(width, _CONDITIONING) for _ in range(depth))
        self.last = zeroed(nn.Linear(width, M))
        self.gains = zeroed(nn.Linear(_CONDITIONING, 2 * M))
        self.cells = Jumps(edges, clock, width) if any(edges) else None
        self.given = nn.Linear(given, width, bias=False) if given else None
        self.waves: Waves | None = None

    def add_waves(self, frequencies: Tensor, fades: Tensor) -> None:
        """For the package's own use: training calls it for data with fine detail. The output stays as it is."""
        self.waves = Waves(frequencies, fades, self.first.out_features).to(self.first.weight)
        self.waves.requires_grad_(self.first.weight.requires_grad)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        """The data chose the waves, so they are whatever the state brings."""
        frequencies = state_dict.get(f"{prefix}waves.frequencies")
        if frequencies is None:
            self.waves = None if f"{prefix}first.weight" in state_dict else self.waves  # a state may be partial
        elif self.waves is None or self.waves.frequencies.shape != frequencies.shape:
            self.add_waves(frequencies.clone(), frequencies.new_ones(len(frequencies)))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def forward(self, t: Tensor, x: Tensor, label: Tensor | None = None) -> Tensor:
        """The output for the times `t`, the states `x` and the `label`s, shaped as x; see `divker_torch.networks`."""
        condition = self.conditioning(t, label)
        flat = x.flatten(1)
        # Far out in a heavy tail the input levels off, so the output stays bounded and the prior's score rules.
        flat = flat * (1 + flat * flat / _SATURATION**2).rsqrt()
        h = self.first(flat) if self.waves is None else self.first(flat) + self.waves(t, flat)
        if self.given is not None:
            h = h + self.given(label)
        if self.cells is not None:
            share, slope = self.cells(t, x.flatten(1))
            h = h + self.cells.read(share)
        for block in self.blocks:
            h = block(h, condition)
        # Near the data the output is a small difference over a small noise level, so it needs a gain in time.
        gain, skip = self.gains(condition).chunk(2, 1)
        output = self.last(h) * (1 + gain) + skip * flat
        return (output if self.cells is None else output + self.cells.score(h, share, slope)).view(x.shape)
