"""What the processes that wrap a user's SDE share."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from divker_torch.devices import distribution_like
from divker_torch.errors import DivkerError
from divker_torch.processes.base import ForwardProcess, require_invertible
from divker_torch.systems.bounds import Bounds
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.inspection import inspect
from divker_torch.systems.sde import SDE, check_sde


class AroundSDE(ForwardProcess):
    """A process that takes its noise, or both its coefficients, from an `SDE`."""

    def __init__(self, sde: SDE, T: float, steps: int, power: float) -> None:
        super().__init__(T, steps, power)
        self.given, self.noise, self.space = check_sde(sde), sde.noise, sde.space
        self._system: FlatSDE | None = None
        if isinstance(sde.space, Bounds):
            raise DivkerError(
                "Expected a forward process that is defined for all states, but this SDE has a domain. Try "
                "process=geometric for positive data, or divker_torch.learn_law for the SDE's own law."
            )

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self._given(x).sigma(t, x)

    def fit(self, x: Tensor, generator: torch.Generator) -> None:
        self._system = require_invertible(inspect(self.given, self.times()[0], x, derivatives=0).system)

    def _given(self, x: Tensor) -> FlatSDE:
        return self._system or FlatSDE.of(self.given, (x.shape[1],))


def summed_log_prob(distribution: Distribution, x: Tensor) -> Tensor:
    log_prob: Tensor = distribution_like(distribution, x).log_prob(x)
    return log_prob.reshape(len(x), -1).sum(1)
