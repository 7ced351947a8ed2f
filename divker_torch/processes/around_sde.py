"""What the processes that wrap a user's SDE share."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import Distribution

from divker_torch.devices import distribution_like
from divker_torch.processes.base import ForwardProcess
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.inspection import inspect
from divker_torch.systems.sde import SDE, check_sde
from divker_torch.systems.spaces import StateSpace


class AroundSDE(ForwardProcess):
    """A process that takes its noise, or both its coefficients, from an `SDE`."""

    def __init__(self, sde: SDE, T: float, steps: int, power: float) -> None:
        super().__init__(T, steps, power)
        self.given, self.noise, self.space = check_sde(sde), sde.noise, sde.space
        self._system: FlatSDE | None = None

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self._given(x).sigma(t, x)

    def fit(self, x: Tensor, generator: torch.Generator) -> None:
        self._system = inspect(self.given, self.times()[0], x, derivatives=0, space=StateSpace()).system

    def _given(self, x: Tensor) -> FlatSDE:
        """Its coefficients as they are written. The process's own `sde` adds the state space."""
        return self._system or replace(FlatSDE.of(self.given, (x.shape[1],)), space=StateSpace())


def summed_log_prob(distribution: Distribution, x: Tensor) -> Tensor:
    log_prob: Tensor = distribution_like(distribution, x).log_prob(x)
    return log_prob.reshape(len(x), -1).sum(1)
