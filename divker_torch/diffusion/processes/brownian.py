"""The natural process of each space: Brownian motion where it is bounded. Each forgets at unit rate."""

import math
import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from divker_torch.diffusion.processes import coordinates
from divker_torch.diffusion.processes.on_space import OnSpace
from divker_torch.errors import check_choice
from divker_torch.solvers.randomness import normal_like
from divker_torch.systems.box import Box, Periodic, Reflecting, Side
from divker_torch.systems.domain import entries_of, space_of
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.product import Entry
from divker_torch.systems.rotations import Rotations
from divker_torch.systems.sde import SDE, no_drift
from divker_torch.systems.sphere import Sphere

_CIRCLE = Side(0.0, math.tau, periodic=True)
_INTERVAL = Side(0.0, math.pi)


class _Natural(OnSpace):
    """On the standard form of each entry; see `coordinates.Standardised`. An unbounded one has the drift −x."""

    may_lengthen = True

    def __init__(
        self, entries: Sequence[Entry], rows: coordinates.Coordinates, T: float, steps: int, power: float
    ) -> None:
        space = space_of(entries)
        is_unbounded = any(isinstance(entry, Side) and math.isinf(entry.high) for entry in entries)
        drift = partial(_inward, space) if is_unbounded else no_drift
        is_alike = len(entries) == 1 or all(isinstance(entry, Side) for entry in entries)
        noise = "isotropic" if is_alike and not is_unbounded else "diagonal"
        super().__init__(SDE(drift, partial(_unit_noise, space, noise), noise, domain=space), None, T, steps, power)
        self.box = space
        self.coordinates = rows

    def choose_scheme(self, system: FlatSDE, x: Tensor) -> None:
        """Euler steps do, as `calibrate` knows each coordinate's rate."""

    def calibrate(self, x: Tensor, generator: torch.Generator) -> None:
        super().calibrate(x, generator)
        if self.given.drift is not no_drift:
            dt = self.times().diff(prepend=torch.zeros(1)).to(x)
            self.damping = 1 / (1 + _is_unbounded(self.box, x) * dt[:, None] / 2)

    def reference_score(self, t: Tensor, x: Tensor) -> Tensor:
        """An unbounded coordinate's guess is a Gaussian's, which is centred on any wall. It ends as the prior's."""
        guess = super().reference_score(t, x)
        if self.given.drift is no_drift:
            return guess
        mean, spread = (part[: x.shape[1]] for part in self.moments_at(t))
        centre = mean * self.box.walls(x)[0].isinf()
        return torch.where(_is_unbounded(self.box, x), (centre - x) / (spread**2 + (mean - centre) ** 2), guess)

    def fit_prior(self, ends: Tensor) -> None:
        """It is known: uniform, or normal where there is no end."""

    def sample_prior(self, like: Tensor, generator: torch.Generator | None) -> Tensor:
        z = normal_like(like, generator)
        end = self._ends(like)
        return self.space.end_step(torch.where(end.isfinite(), end * torch.special.ndtr(z), z))

    def prior_log_prob(self, x: Tensor) -> Tensor:
        end = self._ends(x)
        normal = -x * x / 2 - math.log(math.tau) / 2 + math.log(2) * self.box.walls(x)[0].isfinite()
        terms = torch.where(end.isfinite(), -end.log(), normal * ~self.box.on_spheres(x))
        return terms.sum(1) - self.box.log_volume(x.shape[1])

    def _ends(self, like: Tensor) -> Tensor:
        period = self.box.circles(like)[1]
        return torch.where(period > 0, period, self.box.walls(like)[1])


def _inward(space: Box, t: Tensor, x: Tensor) -> Tensor:
    flat = x.flatten(1)
    return -flat * _is_unbounded(space, flat)


def _is_unbounded(space: Box, x: Tensor) -> Tensor:
    return ((space.like(x).period == 0) & ~space.on_spheres(x)).expand(x.shape[1])


def _unit_noise(space: Box, noise: str, t: Tensor, x: Tensor) -> Tensor:
    flat = x.flatten(1)
    sigma = space.unit_noise(flat)
    return sigma[0] if noise == "isotropic" else sigma.view(x.shape[1:])


class Brownian(_Natural):
    """The natural process for each part of a domain; `fit(data, domain=...)` is short for it.

    That is Brownian motion on spheres, rotations, circles and intervals. A free column, or one with a single wall, is
    scaled to unit size and follows the Ornstein-Uhlenbeck process.

    Args:
        domain: one of `divker_torch.domains`, or a list of those and None. For configs, an entry may also be a pair
            `[low, high]` of walls, or one of the words `rotation`, `sphere3` (or any other size), `radians`, `degrees`.
        T, steps, power: as for `ForwardProcess`.
    """

    def __init__(self, domain: Any, T: float = 4.0, steps: int = 128, power: float = 2.5) -> None:
        entries = entries_of(list(map(_spelled_out, domain if isinstance(domain, list | tuple) else [domain])))
        super().__init__(list(map(_standard, entries)), coordinates.Standardised(space_of(entries)), T, steps, power)


def _spelled_out(part: Any) -> Any:
    if isinstance(part, list | tuple) and len(part) == 2:
        return Reflecting(*part)
    if not isinstance(part, str):
        return part
    if size := re.fullmatch(r"sphere(\d+)", part):
        return Sphere(int(size[1]))
    words = {"rotation": Rotations(), "radians": Periodic(), "degrees": Periodic(-180, 180)}
    check_choice("an entry of the domain", part, [*words, "sphere3"])
    return words[part]


def _standard(entry: Entry) -> Entry:
    if isinstance(entry, Sphere) or entry == Side():
        return entry
    return _CIRCLE if entry.periodic else _INTERVAL if math.isfinite(entry.high - entry.low) else Side(0.0)


class Torus(_Natural):
    """For angles, or any columns that wrap round: Brownian motion on a circle for each.

    Args:
        low, high: the ends of the period: numbers, or one for each column. By default the angles are radians, and
            samples lie from 0 to 2π in columns that have no negative value, and from −π to π in the others.
        T, steps, power: as for `ForwardProcess`.
    """

    def __init__(self, low: Any = None, high: Any = None, T: float = 4.0, steps: int = 128, power: float = 2.5) -> None:
        super().__init__([_CIRCLE], coordinates.Angles(low, high), T, steps, power)


class Reflected(_Natural):
    """For columns with known bounds, up to which the data may reach: Brownian motion between reflecting walls.

    Args:
        low, high: the bounds: numbers, or one for each column.
        T, steps, power: as for `ForwardProcess`.
    """

    def __init__(self, low: Any = 0.0, high: Any = 1.0, T: float = 4.0, steps: int = 128, power: float = 2.5) -> None:
        super().__init__([_INTERVAL], coordinates.Stretched(Reflecting(low, high), math.pi), T, steps, power)


class Jacobi(_Natural):
    """For proportions from 0 to 1: `dp = (½ − p) dt + √(2p(1 − p)) dB`, whose prior is Beta(½, ½).

    Its noise fades towards both ends, so it resolves proportions that crowd there. It is run as the angle
    `2 arcsin √p`, which is a reflected Brownian motion.

    Args:
        T, steps, power: as for `ForwardProcess`.
    """

    def __init__(self, T: float = 4.0, steps: int = 128, power: float = 2.5) -> None:
        super().__init__([_INTERVAL], coordinates.Proportions(), T, steps, power)


class Simplex(_Natural):
    """For rows of shares that sum to 1: a `Jacobi` process for each share of what the earlier ones have left.

    That is the stick-breaking of Avdeyev et al. (ICML 2023). Densities are against the Lebesgue measure on all shares
    but the last, as a Dirichlet density is.

    Args:
        T, steps, power: as for `ForwardProcess`.
    """

    def __init__(self, T: float = 4.0, steps: int = 128, power: float = 2.5) -> None:
        super().__init__([_INTERVAL], coordinates.Composition(), T, steps, power)


class Spherical(_Natural):
    """For vectors of length 1 in any dimension, or places on the Earth: Brownian motion on the sphere.

    Args:
        degrees: the rows are latitude and longitude in degrees. Densities are still against the unit sphere's area.
        T, steps, power: as for `ForwardProcess`.
    """

    def __init__(self, degrees: bool = False, T: float = 4.0, steps: int = 128, power: float = 2.5) -> None:
        rows = coordinates.LatitudeLongitude() if degrees else coordinates.Coordinates(space_of([Sphere()]))
        super().__init__([Sphere()], rows, T, steps, power)
