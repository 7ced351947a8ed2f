"""The user's own SDE as a forward process."""

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal

from divker_torch.engine.randomness import draw_seed, sample_from
from divker_torch.processes.around_sde import AroundSDE, summed_log_prob
from divker_torch.systems.sde import SDE


class Custom(AroundSDE):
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
        return summed_log_prob(self._prior(), x)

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
