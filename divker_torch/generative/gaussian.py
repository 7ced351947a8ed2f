"""The Ornstein-Uhlenbeck process, its images under exp and sinh, and plain Brownian motion."""

import math

import torch
from torch import Tensor

from divker_torch.errors import check_number
from divker_torch.estimator.randomness import normal_like
from divker_torch.generative.process import ForwardProcess, normal_log_prob


class VP(ForwardProcess):
    """Variance preserving: `dx = −x dt + √2 dB`, towards `N(0, I)`."""

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return -x

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return x.new_full((), math.sqrt(2))

    def sample_prior(self, like: Tensor, generator: torch.Generator | None) -> Tensor:
        return normal_like(like, generator)

    def prior_log_prob(self, x: Tensor) -> Tensor:
        return normal_log_prob(x)

    def reference_score(self, t: Tensor, x: Tensor) -> Tensor:
        return -x

    def transition(self, t: Tensor) -> tuple[Tensor, Tensor]:
        return torch.exp(-t), math.sqrt(2) * self.level(t)


class VE(ForwardProcess):
    """Variance exploding: no drift, and noise that has grown geometrically to `sigma_max` by time T."""

    def __init__(
        self, sigma_min: float = 0.02, sigma_max: float = 30.0, T: float = 1.0, steps: int = 128, power: float = 1.0
    ) -> None:
        super().__init__(T, steps, power)
        self.sigma_min = check_number("process.sigma_min", sigma_min, above=0)
        self.rate = math.log1p((check_number("process.sigma_max", sigma_max, above=sigma_min) / sigma_min) ** 2) / T
        self.prior_std = math.hypot(1, sigma_max)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self._sigma(t)

    def sample_prior(self, like: Tensor, generator: torch.Generator | None) -> Tensor:
        return self.prior_std * normal_like(like, generator)

    def prior_log_prob(self, x: Tensor) -> Tensor:
        return normal_log_prob(x, self.prior_std)

    def transition(self, t: Tensor) -> tuple[Tensor, Tensor]:
        return torch.ones_like(t), self.sigma_min * torch.expm1(self.rate * t).sqrt()

    def level(self, t: Tensor) -> Tensor:
        return self.transition(t)[1] / self._sigma(t)

    def standardise(self, t: Tensor, x: Tensor) -> Tensor:
        return x * self._variance(t).rsqrt()

    def reference_score(self, t: Tensor, x: Tensor) -> Tensor:
        return -x / self._variance(t)

    def _variance(self, t: Tensor) -> Tensor:
        return 1 + self.transition(t)[1] ** 2

    def _sigma(self, t: Tensor) -> Tensor:
        return self.sigma_min * math.sqrt(self.rate) * torch.exp(self.rate / 2 * t)


class Geometric(ForwardProcess):
    """For positive data: noise proportional to x, towards a log-normal.

    The data's logarithm is scaled to the small spread `log_spread`, so no Euler step comes near zero.
    """

    noise = "diagonal"
    log_spread: float = 0.2

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return x * (self.log_spread**2 - x.log())

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return math.sqrt(2) * self.log_spread * x

    def sample_prior(self, like: Tensor, generator: torch.Generator | None) -> Tensor:
        return torch.exp(self.log_spread * normal_like(like, generator))

    def prior_log_prob(self, x: Tensor) -> Tensor:
        return normal_log_prob(x.log(), self.log_spread) - x.log().sum(1)

    def standardise(self, t: Tensor, x: Tensor) -> Tensor:
        return x.log() / self.log_spread


class Sinh(ForwardProcess):
    """`x = sinh y`, with y variance preserving: nonlinear and multiplicative, yet with scores in closed form."""

    noise = "diagonal"

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return x - x.asinh() * (1 + x * x).sqrt()

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return (2 + 2 * x * x).sqrt()

    def sample_prior(self, like: Tensor, generator: torch.Generator | None) -> Tensor:
        return normal_like(like, generator).sinh()

    def prior_log_prob(self, x: Tensor) -> Tensor:
        return normal_log_prob(x.asinh()) - 0.5 * (x * x).log1p().sum(1)

    def standardise(self, t: Tensor, x: Tensor) -> Tensor:
        return x.asinh()

    def reference_score(self, t: Tensor, x: Tensor) -> Tensor:
        slope = (1 + x * x).rsqrt()
        return -slope * (x.asinh() + slope * x)
