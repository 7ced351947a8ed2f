"""The Ornstein-Uhlenbeck process under exp."""

import math

import torch
from torch import Tensor

from divker_torch.diffusion.processes.base import ForwardProcess, normal_log_prob
from divker_torch.solvers.randomness import normal_like


class Geometric(ForwardProcess):
    """For positive data: the Ornstein-Uhlenbeck process in log x.

    Its noise is proportional to x, and its prior log-normal. The data's logarithm is scaled to the small spread
    `log_spread`, so that no step comes near zero.

    Args:
        T, steps, power: as for `ForwardProcess`.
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
