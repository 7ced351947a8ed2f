"""Brownian motion whose noise grows with time."""

import math

import torch
from torch import Tensor

from divker_torch.diffusion.processes.base import ForwardProcess, normal_log_prob
from divker_torch.errors import check_number
from divker_torch.solvers.randomness import normal_like


class VE(ForwardProcess):
    """The variance-exploding process: no drift, and noise that grows geometrically with time.

    Args:
        sigma_min: the noise's standard deviation at which the geometric growth sets in.
        sigma_max: its standard deviation at the time T.
        T, steps, power: as for `ForwardProcess`.
    """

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
