"""Brownian motions on bounded spaces. Each has a uniform prior, and forgets at unit rate."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from divker_torch.diffusion.processes import coordinates
from divker_torch.diffusion.processes.on_space import OnSpace
from divker_torch.solvers.randomness import normal_like
from divker_torch.systems.box import Box, Periodic, Reflecting
from divker_torch.systems.sde import SDE, no_drift
from divker_torch.systems.sphere import Sphere


class _InBox(OnSpace):
    """`dx = √2 dB` on states that each run from 0 to the same end."""

    def __init__(self, box: Box, rows: coordinates.Coordinates, T: float, steps: int, power: float) -> None:
        super().__init__(SDE(no_drift, math.sqrt(2), domain=box), None, T, steps, power)
        self.coordinates = rows
        self.end = box.sides[0].high

    def fit_prior(self, ends: Tensor) -> None:
        """It is known."""

    def sample_prior(self, like: Tensor, generator: torch.Generator | None) -> Tensor:
        return self.space.end_step(self.end * torch.special.ndtr(normal_like(like, generator)))

    def prior_log_prob(self, x: Tensor) -> Tensor:
        return torch.full_like(x[:, 0], -x.shape[1] * math.log(self.end))


class Torus(_InBox):
    """For angles, or any columns that wrap round: Brownian motion on a circle for each.

    Args:
        low, high: the ends of the period: numbers, or one for each column. By default the angles are radians, and
            samples lie from 0 to 2π in columns that have no negative value, and from −π to π in the others.
        T, steps, power: as for `ForwardProcess`.
    """

    def __init__(self, low: Any = None, high: Any = None, T: float = 4.0, steps: int = 128, power: float = 2.5) -> None:
        super().__init__(Periodic(0, math.tau), coordinates.Angles(low, high), T, steps, power)


class Reflected(_InBox):
    """For columns with known bounds, up to which the data may reach: Brownian motion between reflecting walls.

    Args:
        low, high: the bounds: numbers, or one for each column.
        T, steps, power: as for `ForwardProcess`.
    """

    def __init__(self, low: Any = 0.0, high: Any = 1.0, T: float = 4.0, steps: int = 128, power: float = 2.5) -> None:
        super().__init__(Reflecting(0, math.pi), coordinates.Stretched(Reflecting(low, high), math.pi), T, steps, power)


class Jacobi(_InBox):
    """For proportions from 0 to 1: `dp = (½ − p) dt + √(2p(1 − p)) dB`, whose prior is Beta(½, ½).

    Its noise fades towards both ends, so it resolves proportions that crowd there. It is run as the angle
    `2 arcsin √p`, which is a reflected Brownian motion.

    Args:
        T, steps, power: as for `ForwardProcess`.
    """

    def __init__(self, T: float = 4.0, steps: int = 128, power: float = 2.5) -> None:
        super().__init__(Reflecting(0, math.pi), coordinates.Proportions(), T, steps, power)


class Simplex(_InBox):
    """For rows of shares that sum to 1: a `Jacobi` process for each share of what the earlier ones have left.

    That is the stick-breaking of Avdeyev et al. (ICML 2023). Densities are against the Lebesgue measure on all shares
    but the last, as a Dirichlet density is.

    Args:
        T, steps, power: as for `ForwardProcess`.
    """

    def __init__(self, T: float = 4.0, steps: int = 128, power: float = 2.5) -> None:
        super().__init__(Reflecting(0, math.pi), coordinates.Composition(), T, steps, power)


class Spherical(OnSpace):
    """For vectors of length 1 in any dimension, or places on the Earth: Brownian motion on the sphere.

    Args:
        degrees: the rows are latitude and longitude in degrees. Densities are still against the unit sphere's area.
        T, steps, power: as for `ForwardProcess`.
    """

    def __init__(self, degrees: bool = False, T: float = 4.0, steps: int = 128, power: float = 2.5) -> None:
        super().__init__(SDE(no_drift, _unit_rate, domain=Sphere()), None, T, steps, power)
        if degrees:
            self.coordinates = coordinates.LatitudeLongitude()

    def fit_prior(self, ends: Tensor) -> None:
        """It is known."""

    def sample_prior(self, like: Tensor, generator: torch.Generator | None) -> Tensor:
        return normalize(normal_like(like, generator))

    def prior_log_prob(self, x: Tensor) -> Tensor:
        M = x.shape[1]
        return torch.full_like(x[:, 0], math.lgamma(M / 2) - math.log(2) - M / 2 * math.log(math.pi))


def _unit_rate(t: Tensor, x: Tensor) -> float:
    return math.sqrt(2 / (x.shape[1] - 1))
