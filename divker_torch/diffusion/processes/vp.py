"""The Ornstein-Uhlenbeck process."""

import math

import torch
from torch import Tensor

from divker_torch.diffusion.processes.base import ForwardProcess, normal_log_prob
from divker_torch.solvers.randomness import normal_like


class VP(ForwardProcess):
    """The variance-preserving process `dx = −x dt + √2 dB`, whose prior is `N(0, I)`.

    Args:
        T, steps, power: as for `ForwardProcess`.
    """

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
