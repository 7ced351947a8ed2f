"""The unit sphere, as a factor of a `Product`. Its methods take the sphere's own coordinates along the last axis."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Beta
from torch.nn.functional import normalize

from divker_torch.errors import DivkerError, check_count
from divker_torch.formats.origin import Remembered
from divker_torch.systems.calculus import dot

_OFF = 1e-3  # in length; rows that were rounded to four decimals lie nearer
_LEAST_SHARE = 1e-12


class Sphere(Remembered):
    """The vectors of length 1. Densities are against the sphere's area, and scores are tangent to it.

    Write the SDE in the vectors' own coordinates. Each step ends back on the sphere, so what the drift or the noise
    does to the length is of no account: a constant diffusion with no drift is Brownian motion on the sphere.

    Args:
        size: the number of a vector's coordinates, as a list of domains needs it. By default they are the whole state.
    """

    name = "on the unit sphere"
    views = 1  # the number of times that a network sees each coordinate
    sheets = 1  # the number of vectors that stand for one point

    def __init__(self, size: int | None = None) -> None:
        self.size = None if size is None else check_count("the size of a sphere", size, least=2)

    def is_off(self, x: Tensor) -> Tensor:
        return (x.norm(dim=-1, keepdim=True) - 1).abs() > _OFF

    def check_inside(self, x: Tensor, what: str) -> None:
        """For `(B, copies, d)`. NaN passes."""
        if x.shape[-1] < 2:
            raise DivkerError(
                "Expected two or more coordinates for a sphere, but got one. Try Periodic for a single angle."
            )
        if len(outside := self.is_off(x).nonzero()):
            row, copy, _ = outside[0].tolist()
            raise DivkerError(
                f"Expected {what} {self.name}, but row {row} has the length {float(x[row, copy].norm()):.6g} there. "
                "Try dividing by the length, and checking the order of the columns."
            )

    def tangent(self, x: Tensor, v: Tensor) -> Tensor:
        return v - x * dot(x, v)

    def sheet(self, x: Tensor, near: Tensor | None = None) -> Tensor:
        """The sign that takes x to the vector that stands for its point: the usual one, or that `near` another."""
        return torch.ones_like(x[..., :1])

    def completed(self, x: Tensor, drawn: Tensor) -> Tensor:
        return torch.where(drawn, x.sign() * summing_to_one(x * x, drawn).sqrt(), x)

    def log_unit(self) -> float:
        """The logarithm of the unit in which densities measure area."""
        return 0.0

    def log_volume(self, d: int) -> float:
        log_area = math.log(2) + d / 2 * math.log(math.pi) - math.lgamma(d / 2)
        return log_area - math.log(self.sheets) - self.log_unit()

    def unit_noise(self, d: int) -> float:
        """The σ under which Brownian motion forgets at unit rate."""
        return math.sqrt(2 / (d - 1))

    # What a network sees and gives.

    def view(self, x: Tensor, k: int) -> Tensor:
        return x

    def weight(self, x: Tensor, k: int) -> Tensor:
        """The factor on the network's output for that view."""
        return torch.ones_like(x)

    def first_guess(self, x: Tensor, spread: Tensor, means: Sequence[Tensor]) -> Tensor:
        """The score of von Mises and Fisher's law, from the mean of each view."""
        return self.tangent(x, (means[0] / spread**2).expand_as(x))

    # The parts of a mixture.

    def bump_log_prob(self, x: Tensor, centres: Tensor, log_widths: Tensor) -> Tensor:
        """Of the form `(1 + centre·x)^κ` (De Cao and Aziz, 2020). The last axis stays, with the size 1."""
        half = (x.shape[-1] - 1) / 2
        kappa = _concentrations(log_widths)
        cosine = dot(normalize(x, dim=-1), normalize(centres, dim=-1))
        log_area = half * math.log(4 * math.pi) + (half + kappa).lgamma() - (2 * half + kappa).lgamma()
        return kappa * ((1 + cosine) / 2).clamp(min=1e-300).log() - log_area

    def bump_sample(self, centres: Tensor, log_widths: Tensor, z: Tensor) -> Tensor:
        half = z.new_tensor((z.shape[-1] - 1) / 2)
        centres = normalize(centres, dim=-1)
        drop = 2 * Beta(half, half + _concentrations(log_widths)).sample()  # 1 − centre·x
        return (1 - drop) * centres + (drop * (2 - drop)).sqrt() * normalize(self.tangent(centres, z), dim=-1)


def _concentrations(log_widths: Tensor) -> Tensor:
    return 2 * (-2 * log_widths.mean(-1, keepdim=True)).exp()


def summing_to_one(parts: Tensor, drawn: Tensor) -> Tensor:
    """By scaling the `drawn` ones."""
    own = parts.clamp(min=_LEAST_SHARE) * drawn
    room = (1 - (parts * ~drawn).sum(-1, keepdim=True)).clamp(min=0)
    return torch.where(drawn, own / own.sum(-1, keepdim=True) * room, parts)
