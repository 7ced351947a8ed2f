"""Sines of the state, through which a network sees detail that plain layers learn too slowly."""

import torch
from torch import Tensor, nn


class Waves(nn.Module):
    """Adds a mix of `sin(w·x + phase)` to a layer of `width` units (Tancik et al., NeurIPS 2020).

    Args:
        frequencies: a row w for each wave, `(waves, M)`.
        fades: for each wave, the network's time by which noise has blurred detail of its size. It dies away there.
    """

    def __init__(self, frequencies: Tensor, fades: Tensor, width: int) -> None:
        super().__init__()
        self.frequencies = nn.Buffer(frequencies)
        self.fades = nn.Buffer(fades)
        self.phases = nn.Buffer(torch.arange(len(fades)).to(fades))  # whole radians fill the circle evenly
        self.weight = nn.Parameter(fades.new_zeros(width, len(fades)))

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        waves = self._angles(x.to(self.phases)).sin()
        if t.stride(0) == 0:  # one time for all rows, as in sampling, so the weights can fade in their place
            return nn.functional.linear(waves, self.weight * self._fading(t[:1]))
        return nn.functional.linear(waves * self._fading(t), self.weight)

    def _angles(self, x: Tensor) -> Tensor:
        """Half precision or TF32 would lose them. A GPU may round so in any product of matrices."""
        if x.device.type != "cpu":
            return self.phases + (x[:, None] * self.frequencies).sum(2)
        with torch.autocast("cpu", enabled=False):
            return torch.addmm(self.phases, x, self.frequencies.T)

    def _fading(self, t: Tensor) -> Tensor:
        return (t[:, None].square() / -self.fades.square()).clamp(min=-30).exp()  # subnormal numbers are slow
