"""Gaussian mixtures, and their images under sinh: data whose score is known at every time."""

from dataclasses import dataclass

import torch
from torch import Tensor

from divker_torch.diffusion.processes.base import ForwardProcess
from divker_torch.diffusion.processes.mixture import mixture_log_joint
from divker_torch.diffusion.processes.sinh import Sinh
from divker_torch.diffusion.processes.vp import VP
from divker_torch.solvers.randomness import normal_like
from divker_torch.systems.calculus import gradient


@dataclass(frozen=True)
class KnownMixture:
    weights: Tensor
    means: Tensor
    std: float
    sinh: bool = False

    def latent(self, x: Tensor) -> Tensor:
        return x.asinh() if self.sinh else x

    def draw(self, n: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Rows, and the component of each."""
        component = torch.multinomial(self.weights, n, replacement=True, generator=generator)
        y = self.means[component] + self.std * normal_like(self.means[component], generator)
        return y.sinh() if self.sinh else y, component

    def solves(self, process: ForwardProcess) -> bool:
        return isinstance(process, Sinh) if self.sinh else process.transition(torch.ones(())) is not None

    def draw_with_score(
        self, process: ForwardProcess, t: Tensor, n: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Rows at time t of a process that this mixture `solves`, and their scores."""
        transition = (VP() if self.sinh else process).transition(t)
        assert transition is not None
        shrink, noise = transition
        later = KnownMixture(self.weights, shrink * self.means, float(noise.hypot(shrink * self.std)), self.sinh)
        x, _ = later.draw(n, generator)
        return x, gradient(later.log_prob, x)

    def log_prob(self, x: Tensor) -> Tensor:
        log_density = mixture_log_joint(self.latent(x), self.weights, self.means, self.std).logsumexp(1)
        return log_density - 0.5 * (x * x).log1p().sum(1) if self.sinh else log_density
