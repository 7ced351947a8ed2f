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
