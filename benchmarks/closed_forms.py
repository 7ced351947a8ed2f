"""Nonlinear SDEs whose law is known: `x = A f(y)`, for `dy = −rate y dt + noise dB` from a point."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

import divker_torch as dk


@dataclass(frozen=True)
class Warped:
    M: int
    warp: str = "sinh"  # or exp
    mixed: bool = False  # whether A is a dense matrix rather than the identity
    rate: float = 1.0
    noise: float = 0.8
    y0: float = 0.5

    @cached_property
    def A(self) -> Tensor:
        draws = torch.randn(self.M, self.M, generator=torch.Generator().manual_seed(0))
        return torch.eye(self.M) + self.mixed * 0.5 * draws / self.M**0.5

    @cached_property
    def inverse(self) -> Tensor:
        return self.A.inverse()

    def latent(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """y, f(y) and f'(y)."""
        f = x @ self.inverse.T if self.mixed else x
        return (f.asinh(), f, (1 + f * f).sqrt()) if self.warp == "sinh" else (f.log(), f, f)

    @property
    def start(self) -> Tensor:
        return self.A @ getattr(torch, self.warp)(torch.full((self.M,), self.y0))

    @property
    def sde(self) -> dk.SDE:
        self.inverse  # noqa: B018 (made here, outside any derivative)

        def drift(t: Tensor, x: Tensor) -> Tensor:
            y, f, slope = self.latent(x)
            change = self.noise**2 / 2 * f - self.rate * y * slope
            return change @ self.A.T if self.mixed else change

        def diffusion(t: Tensor, x: Tensor) -> Tensor:
            slope = self.noise * self.latent(x)[2]
            return self.A * slope[:, None] if self.mixed else slope

        return dk.SDE(drift, diffusion, "general" if self.mixed else "diagonal")

    def law_of_y(self, t: float) -> torch.distributions.Normal:
        shrink = torch.tensor(-self.rate * t).exp()
        return torch.distributions.Normal(self.y0 * shrink, self.noise * ((1 - shrink**2) / (2 * self.rate)).sqrt())

    def sample(self, t: float, n: int) -> Tensor:
        return getattr(torch, self.warp)(self.law_of_y(t).sample((n, self.M))) @ self.A.T

    def log_prob(self, t: float, x: Tensor) -> Tensor:
        y, _, slope = self.latent(x)
        return (self.law_of_y(t).log_prob(y) - slope.log()).sum(1) - self.A.slogdet()[1]

    def score(self, t: float, x: Tensor) -> Tensor:
        return torch.autograd.grad(self.log_prob(t, x := x.clone().requires_grad_()).sum(), x)[0]


class PlaneChain:
    """The Euler chain of a 2-D SDE with constant isotropic noise, by quadrature on a grid."""

    def __init__(self, sde: dk.SDE, start: Tensor, dt: float, low: float, high: float) -> None:
        self.sde, self.start, self.dt = sde, start, dt
        self.width = float(sde.diffusion(0, start)) * dt**0.5
        self.axis = torch.arange(low, high, self.width / 1.6, dtype=torch.float64)
        self.points = torch.cartesian_prod(self.axis, self.axis)
        self.sources = [(start[None].double(), torch.ones(1).double())]  # the points and masses after each step

    def _before(self, t: float) -> tuple[Tensor, Tensor]:
        """The centres of the last step's Gaussians, and their masses."""
        while True:
            x, mass = self.sources[min(len(self.sources), round(t / self.dt)) - 1]
            centres = x + self.sde.drift(0, x) * self.dt
            if len(self.sources) >= round(t / self.dt):
                return centres, mass
            # Tiny numbers are kept out of the products, whose subnormal results would be a hundred times slower.
            across, up = (-(((self.axis - centres.T[..., None]) / self.width) ** 2) / 2).clamp(min=-200).exp()
            mass = (across.T * mass @ up).flatten()
            kept = mass > 1e-40 * mass.sum()
            self.sources.append((self.points[kept], mass[kept] / mass.sum()))

    def sample(self, t: float, n: int) -> Tensor:
        centres, mass = self._before(t)
        return (centres[torch.multinomial(mass, n, True)] + self.width * torch.randn(n, 2)).float()

    def _joint(self, t: float, x: Tensor) -> Tensor:
        centres, mass = self._before(t)
        return mass.log() - torch.cdist(x.double(), centres).square() / (2 * self.width**2)

    def log_prob(self, t: float, x: Tensor) -> Tensor:
        return (self._joint(t, x).logsumexp(1) - torch.tensor(2 * torch.pi * self.width**2).log()).float()

    def score(self, t: float, x: Tensor) -> Tensor:
        return ((self._joint(t, x).softmax(1) @ self._before(t)[0] - x) / self.width**2).float()
