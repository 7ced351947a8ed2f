"""The Ornstein-Uhlenbeck process under sinh."""

import torch
from torch import Tensor

from divker_torch.diffusion.processes.base import ForwardProcess, normal_log_prob
from divker_torch.solvers.randomness import normal_like


class Sinh(ForwardProcess):
    """`x = sinh y`, with y variance preserving: nonlinear and multiplicative, yet with scores in closed form.

    Args:
        T, steps, power: as for `ForwardProcess`.
    """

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
