"""The user's own SDE as a forward process."""

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal

from divker_torch.paths.randomness import draw_seed, sample_from
from divker_torch.preconditioning.moments import Gaussian, covariance_root, interpolate, inverse_root
from divker_torch.processes.around_sde import AroundSDE, summed_log_prob
from divker_torch.systems.sde import SDE

_PAIRS, _PAIRS_FOR_COVARIANCE = 2048, 32_768  # of paths; they give a spread, or a whole covariance, to about a percent
_RIDGE = 1e-6
_RAMP = 4  # the score of local equilibrium has taken over a quarter of a spread beyond the paths


class Custom(AroundSDE):
    """Your own `SDE` as a forward process. The size of its states over time is measured on the training data.

    Args:
        sde: an `SDE` on flat states `(B, M)`, with invertible noise.
        prior: the law of the states at T, a `torch.distributions` object; by default a Gaussian fitted to them.
        T, steps, power: as for `ForwardProcess`.
        correlated: whiten by the paths' whole covariance rather than coordinate by coordinate, at M² a state.
    """

    def __init__(
        self,
        sde: SDE,
        prior: Distribution | None = None,
        T: float = 4.0,
        steps: int = 128,
        power: float = 2.5,
        *,
        correlated: bool = False,
    ) -> None:
        super().__init__(sde, T, steps, power)
        self.prior, self.correlated = prior, correlated
        self.expect("means", "spreads", "ranges", "levels", "prior_root", "roots")

    @torch.no_grad()
    def fit(self, x: Tensor, generator: torch.Generator) -> None:
        super().fit(x, generator)
        self.calibrate(x, generator)  # first, so that the prior is fitted to the paths that training takes
        system, rows, roots = self._given(x), [], []
        starts = x[
            torch.randint(len(x), (_PAIRS_FOR_COVARIANCE if self.correlated else _PAIRS,), generator=generator)
        ].repeat(2, 1)
        for t, _, before, _, x in self.walk(starts, generator):
            twin, other = x.chunk(2)  # twins start together, so they differ by the noise alone
            gathered = (twin - other).square().mean() / (2 * system.noise.variance(system.sigma(t, before)).mean())
            rows.append((x.mean(0), x.std(0), torch.stack(x.aminmax(dim=0)), gathered.sqrt()))
            if self.correlated:
                roots.append(covariance_root(x, _RIDGE))
        self.means, self.spreads, self.ranges, self.levels = map(torch.stack, zip(*rows, strict=True))
        self.prior_root, self.roots = covariance_root(x, _RIDGE), torch.stack(roots) if roots else x.new_zeros(0)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self._given(x).F(t, x)

    def sample_prior(self, like: Tensor, generator: torch.Generator | None) -> Tensor:
        return sample_from(self._prior(), like, draw_seed(generator))

    def prior_log_prob(self, x: Tensor) -> Tensor:
        return summed_log_prob(self._prior(), x)

    def level(self, t: Tensor) -> Tensor:
        return self._at(self.levels, t)

    def standardise(self, t: Tensor, x: Tensor) -> Tensor:
        return self._gaussian(t).whiten(x)

    def reference_score(self, t: Tensor, x: Tensor) -> Tensor:
        spread, (low, high), system = self._at(self.spreads, t), self._at(self.ranges, t), self._given(x)
        # Beyond where the paths go the network knows nothing, and a steep drift, reversed, would throw samples
        # out. There the score of local equilibrium, 2F/σ², takes over.
        below, above = ((_RAMP * beyond / spread).clamp(0, 1) for beyond in (low - x, x - high))
        inward = below * (F := system.F(t, x)).clamp(min=0) + above * F.clamp(max=0)
        return 2 * inward / system.noise.variance(system.sigma(t, x)) + self._gaussian(t).score(x)

    def _gaussian(self, t: Tensor) -> Gaussian:
        W = inverse_root(self._at(self.roots, t)) if len(self.roots) else 1 / self._at(self.spreads, t)
        return Gaussian(self._at(self.means, t), W)

    def _prior(self) -> Distribution:
        return self.prior or MultivariateNormal(self.means[-1], scale_tril=self.prior_root)

    def _at(self, table: Tensor, t: Tensor) -> Tensor:
        if len(times := self.refined_times):
            return interpolate(table, float(np.interp(float(t), times.tolist(), range(len(times)))))
        return interpolate(table, float(self.progress(t)) * self.steps - 1)
