"""The unit sphere, as the directions of the states of an SDE on all of ℝᴹ.

The coefficients are extended off the sphere in proportion to the radius r. The direction then moves as on the sphere,
whatever r does, and a density `h(x / r) / rᴹ` keeps that form. So every formula for ℝᴹ holds as it stands, with a score
whose part along the radius is known.
"""

from __future__ import annotations

import copy
import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.distributions import Beta
from torch.nn.functional import normalize, pad

from divker_torch.errors import DivkerError
from divker_torch.formats.origin import Remembered
from divker_torch.systems.calculus import Field, Probe, dot
from divker_torch.systems.spaces import Chart, StateSpace
from divker_torch.systems.units import fixed_normals, jitter

if TYPE_CHECKING:
    from divker_torch.systems.flat import FlatSDE

_OFF = 1e-3  # in length; rows that were rounded to four decimals lie nearer
_RADIAL_NOISE = 0.1  # of that along the sphere; more would add to the error of a step
_THICKEST = 0.3  # spread of log r in `unrolled`, which keeps the origin empty


class Sphere(StateSpace, Remembered):
    """The vectors of length 1, in any dimension. Densities are against the sphere's area, and scores are tangent to it.

    Write the SDE in the vectors' own coordinates. Each step ends back on the sphere, so what the drift or the noise
    does to the length is of no account: a constant diffusion with no drift is Brownian motion on the sphere.
    """

    cost, ends_steps, is_curved = 1.0, True, True

    def __init__(self) -> None:
        self.parameters = 0  # further coordinates, which are unbounded
        self.radial_noise: Tensor | float = 0.0

    def fitted(self, system: FlatSDE, times: list[Tensor], x0: Tensor, sample: Tensor, dt: float | None) -> Sphere:
        self.check_inside(x0, "start points")
        found = copy.copy(self)
        x = sample + self._own(jitter(sample)) / 2
        if system.sde.noise == "general":
            variance = torch.stack([system.sigma(t, x)[..., :-1].square().sum(2).mean() for t in times]).max()
            found.radial_noise = _RADIAL_NOISE * variance.nan_to_num(0, 0, 0).sqrt()
        return found

    def check_inside(self, x: Tensor, what: str) -> None:
        if x.shape[1] - self.parameters < 2:
            raise DivkerError(
                "Expected two or more coordinates for a sphere, but got one. Try Periodic for a single angle."
            )
        if len(outside := ((self._radius(x) - 1).abs() > _OFF).nonzero()):
            row = int(outside[0, 0])
            raise DivkerError(
                f"Expected {what} on the unit sphere, but row {row} has the length {float(self._radius(x)[row]):.6g}. "
                "Try dividing each row by its length."
            )

    def with_parameters(self, event: tuple[int, ...], count: int) -> Sphere:
        found = copy.copy(self)
        found.parameters = count
        return found

    def lengths(self, spread: Tensor) -> Tensor:
        """One for all: near a pole one coordinate hardly varies, but the space is the same along it."""
        M = spread.shape[-1] - self.parameters
        return torch.cat([spread[..., :M].mean(-1, keepdim=True).expand_as(spread[..., :M]), spread[..., M:]], -1)

    def end_step(self, x: Tensor) -> Tensor:
        return x / self._stretch(x)

    inside = embedded = end_step

    def end_step_with_scores(self, system: FlatSDE, t: Tensor, x: Tensor, probe: Probe, *nus: Tensor) -> list[Tensor]:
        return [self.inside(x), *(self.inside_with_score(x, nu)[1] for nu in nus)]

    def inside_with_score(self, x: Tensor, nu: Tensor) -> tuple[Tensor, Tensor]:
        y = self.inside(x)
        return y, self.tangent(y, nu) * self._stretch(x)

    def extended(self, x: Tensor, coefficient: Tensor) -> Tensor:
        """A noise matrix gets one more channel, along the radius, so that the paths have a density in ℝᴹ."""
        if coefficient.ndim == 2:
            return coefficient * self._radius(x)
        return torch.cat([coefficient * self._radius(x)[..., None], (self.radial_noise * self._own(x))[..., None]], 2)

    def extended_score(self, x: Tensor, score: Field) -> Tensor:
        y = self.inside(x)
        return (self.tangent(y, score(y)) - (x.shape[1] - self.parameters) * self._own(y)) / self._stretch(x)

    def extended_log_density(self, x: Tensor, log_density: Field) -> Tensor:
        return log_density(self.inside(x)) - x.shape[1] * self._radius(x)[:, 0].log()

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The spread is that along the sphere."""
        return x.mean(0), (x.var(0).sum() / (x.shape[1] - 1)).sqrt().expand(x.shape[1])

    def first_guess(self, x: Tensor, mean: Tensor, spread: Tensor) -> Tensor:
        """That of von Mises and Fisher."""
        return self.tangent(self.inside(x), (mean / spread**2).expand_as(x))

    def embedded_waves(self, frequencies: Tensor, generator: torch.Generator) -> Tensor:
        """No direction is special."""
        return frequencies.norm(dim=1, keepdim=True) * normalize(torch.randn(frequencies.shape, generator=generator))

    def log_density(self, x: Tensor, value: Tensor) -> Tensor:
        return value.where((self._radius(x)[:, 0] - 1).abs() <= _OFF, -math.inf)

    def bump_log_prob(self, x: Tensor, centres: Tensor, log_widths: Tensor) -> Tensor:
        """Of the form `(1 + centre·x)^κ` (De Cao and Aziz, 2020)."""
        half = (x.shape[1] - 1) / 2
        kappa = _concentrations(log_widths)
        cosine = (normalize(x[:, None], dim=2) * normalize(centres)).sum(2)
        log_area = half * math.log(4 * math.pi) + (half + kappa).lgamma() - (2 * half + kappa).lgamma()
        return kappa * ((1 + cosine) / 2).clamp(min=1e-300).log() - log_area

    def bump_sample(self, centres: Tensor, log_widths: Tensor, z: Tensor) -> Tensor:
        half = z.new_tensor((z.shape[1] - 1) / 2)
        centres = normalize(centres)
        drop = 2 * Beta(half, half + _concentrations(log_widths)).sample()[:, None]  # 1 − centre·x
        return (1 - drop) * centres + (drop * (2 - drop)).sqrt() * normalize(self.tangent(centres, z))

    def completed(self, x: Tensor, drawn: Tensor) -> Tensor:
        return torch.where(drawn, x.sign() * summing_to_one(x * x, drawn).sqrt(), x)

    def way_round(self, like: Tensor) -> Tensor:
        return like.new_full((1,), math.pi)  # two ways lead to the antipode

    def codimension(self, M: int) -> int:
        return 1

    def log_radii(self, x: Tensor) -> Tensor:
        return self._radius(x).log()

    def with_log_radii(self, x: Tensor, log_radii: Tensor) -> Tensor:
        return self.end_step(x) * log_radii.exp()

    def thickness(self, x: Tensor) -> float:
        return min(_THICKEST, max(float(self.moments(x)[1][0]), torch.finfo(x.dtype).eps))

    def unrolled(self, like: Tensor) -> Chart:
        """Each row gets a log-normal radius, the same one in every call."""
        thickness = self.thickness(like)

        def chart(x: Tensor, nu: Tensor) -> tuple[Tensor, Tensor]:
            z = fixed_normals(x[:, :1])
            r = (thickness * z).exp()
            return x * r, (self.tangent(x, nu) - (z / thickness + x.shape[1]) * x) / r

        return chart

    def _own(self, x: Tensor) -> Tensor:
        """With zeros for the parameters."""
        return pad(x[:, : -self.parameters], (0, self.parameters)) if self.parameters else x

    def _radius(self, x: Tensor) -> Tensor:
        return dot(self._own(x), self._own(x)).sqrt()

    def _stretch(self, x: Tensor) -> Tensor:
        """The radius for the sphere's coordinates, and 1 for the parameters."""
        r = self._radius(x)
        return pad(r.expand(-1, x.shape[1] - self.parameters), (0, self.parameters), value=1) if self.parameters else r

    def tangent(self, x: Tensor, v: Tensor) -> Tensor:
        return v - self._own(x) * dot(self._own(x), v)


def _concentrations(log_widths: Tensor) -> Tensor:
    return 2 * (-2 * log_widths.mean(1)).exp()


def summing_to_one(parts: Tensor, drawn: Tensor) -> Tensor:
    """By scaling the `drawn` ones."""
    own = parts.clamp(min=1e-12) * drawn
    room = (1 - (parts * ~drawn).sum(1, keepdim=True)).clamp(min=0)
    return torch.where(drawn, own / own.sum(1, keepdim=True) * room, parts)
