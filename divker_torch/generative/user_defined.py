"""Forward processes made from the user's own density or SDE."""

from functools import partial

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal

from divker_torch.errors import DivkerError, check_count
from divker_torch.estimator.coercion import check_sde
from divker_torch.estimator.randomness import draw_seed, normal_like, sample_from
from divker_torch.generative.process import ForwardProcess
from divker_torch.systems.calculus import Field, gradient
from divker_torch.systems.inspection import inspect
from divker_torch.systems.sde import SDE, Coefficient, FlatSDE


class _AroundSDE(ForwardProcess):
    """A process that takes its noise, or both its coefficients, from an `SDE`."""

    def __init__(self, sde: SDE, T: float, steps: int, power: float) -> None:
        super().__init__(T, steps, power)
        self.given, self.noise = check_sde(sde), sde.noise
        self._system: FlatSDE | None = None

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self._given(x).sigma(t, x)

    def fit(self, x: Tensor, generator: torch.Generator) -> None:
        self._system = inspect(self.given, x.new_zeros(()), x, derivatives=0).system

    def _given(self, x: Tensor) -> FlatSDE:
        return self._system or FlatSDE(self.given, (x.shape[1],))


class Langevin(_AroundSDE):
    """Towards any density π under any noise: `F = ½ D ∇log π + ½ ∇·D`.

    Args:
        density: a `torch.distributions` object, or a function `x -> log π(x)`, `(B,)`, known up to a constant.
            For a function, the prior is drawn by running the process from `N(0, I)`, and `log_prob` is refused.
        diffusion, noise: as for `SDE`.
        burn_in: the length of that run, in multiples of T.
    """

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
        super().__init__(SDE(_no_drift, diffusion, noise), T, steps, power)
        if not (isinstance(density, Distribution) or callable(density)):
            raise DivkerError(f"density must be a torch.distributions object or a function of x, not {density!r}.")
        self.density, self.burn_in = density, check_count("process.burn_in", burn_in)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        system = self._given(x)
        pull = system.noise.apply_D(system.sigma(t, x), self.reference_score(t, x))
        return 0.5 * (pull + system.noise.div_D(partial(system.sigma, t), x))

    def reference_score(self, t: Tensor, x: Tensor) -> Tensor:
        return gradient(self.density.log_prob if isinstance(self.density, Distribution) else self.density, x)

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
                "log_prob needs the prior's normalising constant, which a plain function does not give. "
                "Give the density as a torch.distributions object."
            )
        return _log_prob(self.density, x)


class Custom(_AroundSDE):
    """Any SDE. The size of its states over time is measured on the training data.

    Args:
        sde: an `SDE` on flat states.
        prior: the law of the states at T, a `torch.distributions` object; by default a Gaussian fitted to them.
    """

    def __init__(
        self, sde: SDE, prior: Distribution | None = None, T: float = 4.0, steps: int = 128, power: float = 2.5
    ) -> None:
        super().__init__(sde, T, steps, power)
        self.prior = prior
        self.expect("means", "spreads", "ranges", "levels", "prior_root")

    @torch.no_grad()
    def fit(self, x: Tensor, generator: torch.Generator) -> None:
        super().fit(x, generator)
        self.calibrate(x, generator)  # first, so that the prior is fitted to the paths that training takes
        system, rows = self._given(x), []
        starts = x[torch.randint(len(x), (2048,), generator=generator)].repeat(2, 1)
        for t, _, before, _, x in self.walk(starts, generator):
            twin, other = x.chunk(2)  # twins start together, so they differ by the noise alone
            level = (
                (twin - other).square().mean() / (2 * system.noise.variance(system.sigma(t, before)).mean())
            ).sqrt()
            rows.append((x.mean(0), x.std(0), torch.stack(x.aminmax(dim=0)), level))
        self.means, self.spreads, self.ranges, self.levels = map(torch.stack, zip(*rows, strict=True))
        covariance = x.double().T.cov().reshape(x.shape[1], -1)
        self.prior_root = torch.linalg.cholesky(covariance + 1e-6 * covariance.diag().diag()).to(x)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self._given(x).F(t, x)

    def sample_prior(self, like: Tensor, generator: torch.Generator | None) -> Tensor:
        return sample_from(self._prior(), like, draw_seed(generator))

    def prior_log_prob(self, x: Tensor) -> Tensor:
        return _log_prob(self._prior(), x)

    def level(self, t: Tensor) -> Tensor:
        return self._at(self.levels, t)

    def standardise(self, t: Tensor, x: Tensor) -> Tensor:
        return (x - self._at(self.means, t)) / self._at(self.spreads, t)

    def reference_score(self, t: Tensor, x: Tensor) -> Tensor:
        spread, (low, high), system = self._at(self.spreads, t), self._at(self.ranges, t), self._given(x)
        # Beyond where the paths go the network knows nothing, and a steep drift, reversed, would throw samples
        # out. There the score of local equilibrium, 2F/σ², takes over.
        F, below, above = system.F(t, x), (4 * (low - x) / spread).clamp(0, 1), (4 * (x - high) / spread).clamp(0, 1)
        inward = below * F.clamp(min=0) + above * F.clamp(max=0)
        return 2 * inward / system.noise.variance(system.sigma(t, x)) - self.standardise(t, x) / spread

    def _prior(self) -> Distribution:
        return self.prior or MultivariateNormal(self.means[-1], scale_tril=self.prior_root)

    def _at(self, table: Tensor, t: Tensor) -> Tensor:
        position = min(max(float(self.progress(t)) * self.steps - 1, 0), self.steps - 1)
        n = min(int(position), self.steps - 2)
        return torch.lerp(table[n], table[n + 1], position - n)


def _no_drift(t: Tensor, x: Tensor) -> Tensor:
    return torch.zeros_like(x)


def _log_prob(distribution: Distribution, x: Tensor) -> Tensor:
    return distribution.log_prob(x).reshape(len(x), -1).sum(1)
