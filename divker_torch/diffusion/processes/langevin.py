"""A forward process towards the user's own density."""

from functools import partial

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.func import debug_unwrap

from divker_torch.devices import distribution_like
from divker_torch.diffusion.processes.around_sde import AroundSDE, summed_log_prob
from divker_torch.diffusion.processes.base import require_invertible
from divker_torch.errors import DivkerError, check_count
from divker_torch.solvers.randomness import draw_seed, normal_like, sample_from
from divker_torch.systems.calculus import Field, gradient
from divker_torch.systems.sde import SDE, Coefficient, no_drift


class Langevin(AroundSDE):
    """Langevin dynamics towards any density π, under any noise Σ: the drift is `½ D ∇log π + ½ ∇·D`, with `D = ΣΣᵀ`.

    Args:
        density: the prior π: a `torch.distributions` object, or a function `x -> log π(x)`, `(B,)`, known up to a
            constant. For a function, the prior is drawn by running the process from `N(0, I)`, and `log_prob` is
            refused.
        diffusion, noise: as for `SDE`.
        burn_in: the length of that run, in multiples of T.
        T, steps, power: as for `ForwardProcess`.
    """

    sees_flat_states = True

    def __init__(
        self,
        density: Distribution | Field,
        diffusion: Coefficient | float = 2**0.5,
        noise: str = "isotropic",
        burn_in: int = 5,
        T: float = 4.0,
        steps: int = 128,
        power: float = 2.5,
    ) -> None:
        super().__init__(SDE(no_drift, diffusion, noise), T, steps, power)
        if not (isinstance(density, Distribution) or callable(density)):
            raise DivkerError(
                f"Expected a density for the prior, but got {density!r}. Try a torch.distributions object or a "
                "function of x."
            )
        self.density = density
        self.burn_in = check_count("process.burn_in", burn_in)
        self._densities: dict[tuple[torch.device, torch.dtype], Distribution] = {}

    def fit(self, x: Tensor, generator: torch.Generator) -> None:
        super().fit(x, generator)
        require_invertible(self._given(x))
        self.note_settings(x)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        system = self._given(x)
        pull = system.noise.apply_D(system.sigma(t, x), self.reference_score(t, x))
        return 0.5 * (pull + system.noise.div_D(partial(system.sigma, t), x))

    def reference_score(self, t: Tensor, x: Tensor) -> Tensor:
        if not isinstance(self.density, Distribution):
            return gradient(self.density, x)
        if (place := (x.device, x.dtype)) not in self._densities:
            # A check reads values, and so would keep the step from being compiled.
            self._densities[place] = distribution_like(self.density, debug_unwrap(x), checks=False)
        return gradient(self._densities[place].log_prob, x)

    def sample_prior(self, like: Tensor, generator: torch.Generator | None) -> Tensor:
        if isinstance(self.density, Distribution):
            return sample_from(self.density, like, draw_seed(generator))
        x = normal_like(like, generator)
        for _ in range(self.burn_in):
            x = self.endpoints(x, generator)
        return x

    def prior_log_prob(self, x: Tensor) -> Tensor:
        if not isinstance(self.density, Distribution):
            raise DivkerError(
                "Expected a prior with a known normalising constant for log_prob, but got a plain function. Try "
                "giving the density as a torch.distributions object."
            )
        return summed_log_prob(self.density, x)
