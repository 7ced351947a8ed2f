"""An SDE between walls, on circles or on a sphere as a forward process.

No flow that is affine stays in such a space. So here the network corrects a guess at the score, and a mixture is fitted
as the prior.
"""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution

from divker_torch.diffusion.preconditioning.moments import (
    Gaussian,
    covariance_root,
    interpolate,
    inverse_root,
    position_in,
)
from divker_torch.diffusion.processes.around_sde import AroundSDE, summed_log_prob
from divker_torch.diffusion.processes.coordinates import Coordinates
from divker_torch.diffusion.processes.horizon import Horizon
from divker_torch.diffusion.processes.prior import FittedPrior
from divker_torch.diffusion.processes.twins import blur_of
from divker_torch.errors import DivkerError
from divker_torch.solvers.randomness import draw_seed, sample_from
from divker_torch.solvers.schemes import Split
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.inspection import inspect
from divker_torch.systems.sde import SDE, no_drift

_PAIRS, _PAIRS_FOR_COVARIANCE = 2048, 32_768  # of paths; they give a spread, or a whole covariance, to about a percent
_RIDGE = 1e-6
_LOGISTIC_RATE = math.pi / 3**0.5  # of the tails of a logistic law whose variance is 1
_TRIAL_T = 4.0  # for trying the coefficients, until T is found


class OnSpace(AroundSDE):
    """`Custom` makes one for an SDE with such a domain, and describes the arguments."""

    def __init__(
        self,
        sde: SDE,
        prior: Distribution | None = None,
        T: float | None = None,
        steps: int = 128,
        power: float = 2.5,
        *,
        correlated: bool | None = None,
    ) -> None:
        super().__init__(sde, _TRIAL_T if T is None else T, steps, power)
        self.prior = prior
        self.correlated = bool(correlated)
        self.finds_horizon = T is None
        if correlated and self.space.is_curved:
            raise DivkerError("Expected no angles or sphere for correlated=True, but the SDE has. Try leaving it out.")
        self.coordinates = Coordinates(self.space)
        self.mixture = FittedPrior(self.space)
        self.expect("means", "spreads", "levels", "blurs", "roots")

    @torch.no_grad()
    def fit(self, x: Tensor, generator: torch.Generator) -> None:
        system = self._inspected(x)
        if self.finds_horizon and not len(self.horizon):
            self.T, needed = Horizon().find(system, x, self.power)
            self.steps = max(needed, self.steps)
        self.calibrate(x, generator)  # first, so that the prior is fitted to the paths that training takes
        self.fit_prior(self._measure(system, x, generator))
        self.note_settings(x)

    def look_at_sde(self, x: Tensor) -> None:
        self._inspected(x)

    def _inspected(self, x: Tensor) -> FlatSDE:
        super().look_at_sde(x)
        system = inspect(self.sde(), self.times(), x, derivatives=0).system
        self.choose_scheme(system, x)
        return system

    def choose_scheme(self, system: FlatSDE, x: Tensor) -> None:
        # The probability flow adds up the error of Euler steps, and `chain` corrects that for one rate of decay only.
        has_drift = self.given.drift is not no_drift
        is_mixed = 0 < int(self.space.on_spheres(x).sum()) < x.shape[1]
        is_cheap = not Split().coins(system) or (is_mixed and system.noise.has_exact_divergences)
        self.takes_split_steps = has_drift and is_cheap and (self.space.ends_steps or not system.invertible)

    def _measure(self, system: FlatSDE, x: Tensor, generator: torch.Generator) -> Tensor:
        """Fill the tables from paths that start at the rows x. Returns their ends."""
        space = self.space
        rows = []
        roots = []
        starts = x[torch.randint(len(x), (_PAIRS_FOR_COVARIANCE if self.correlated else _PAIRS,), generator=generator)]
        for t, _, before, _, x in self.walk(starts.repeat(2, 1), generator):
            blur = blur_of(x, space).square()
            variance = system.noise.variance(system.sigma(t, before)).mean(0)
            rows.append((*space.moments(x), (blur / variance).sqrt(), space.lengths(blur).sqrt()))
            if self.correlated:
                roots.append(covariance_root(x, _RIDGE))
        means, spreads, levels, blurs = map(torch.stack, zip(*rows, strict=True))
        self.means = self.symmetry.odd(means)
        self.spreads = self.symmetry.size(spreads, means)
        self.levels = self.symmetry.size(levels)
        self.roots = torch.stack(roots) if roots else x.new_zeros(0)
        if self.noise == "general" or space.codimension(x.shape[1]) or not system.invertible:
            self.blurs = _from_the_first_step(self.symmetry.size(blurs), self.times().to(x))
        return x

    def fit_prior(self, ends: Tensor) -> None:
        """To the states at T."""
        if self.prior is None:
            self.mixture.fit(ends)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self._given(x).F(t, x)

    def sample_prior(self, like: Tensor, generator: torch.Generator | None) -> Tensor:
        if (prior := self._prior()) is None:
            return self.mixture.sample(like, draw_seed(generator))
        return self.space.end_step(sample_from(prior, like, draw_seed(generator)))

    def prior_log_prob(self, x: Tensor) -> Tensor:
        if (prior := self._prior()) is None:
            return self.mixture.log_prob(x)
        return summed_log_prob(prior, self.space.end_step(x))

    def level(self, t: Tensor) -> Tensor:
        return self._at(self.levels, t)

    def gathered_noise(self, t: Tensor, x: Tensor) -> Tensor | None:
        return self._at(self.blurs, t) if len(self.blurs) else None

    def standardise(self, t: Tensor, x: Tensor) -> Tensor:
        return self._gaussian(t).whiten(self.space.embedded(x))

    def reference_score(self, t: Tensor, x: Tensor) -> Tensor:
        mean, spread = self.moments_at(t)
        if self.space.is_curved:
            return self.space.first_guess(x, mean, spread)
        if self.space.has_walls and not len(self.roots):
            # With x squashed so, a Gaussian's score becomes a logistic law's. That levels off far out, where a growing
            # σ would let the flow run away.
            reach = _LOGISTIC_RATE * (_LOGISTIC_RATE * (x - mean) / (2 * spread)).tanh()
            return self.space.first_guess(mean + reach * spread, mean, spread)
        return self._gaussian(t).score(x)

    def denoised(self, system: FlatSDE, t: Tensor, x: Tensor, score: Tensor) -> tuple[Tensor, Tensor]:
        if not (system.invertible or self.space.codimension(x.shape[1])):
            raise DivkerError(
                "Expected noise in every direction for impute, but this model's SDE has degenerate noise. Try a model "
                "that is given the known columns, or the process Underdamped."
            )
        return super().denoised(system, t, x, score)

    def moments_at(self, t: Tensor) -> tuple[Tensor, Tensor]:
        return self._at(self.means, t), self._at(self.spreads, t)

    def _gaussian(self, t: Tensor) -> Gaussian:
        W = inverse_root(self._at(self.roots, t)) if len(self.roots) else 1 / self._at(self.spreads, t)
        return Gaussian(self._at(self.means, t), W)

    def _prior(self) -> Distribution | None:
        """None for the mixture."""
        return self.prior

    def _at(self, table: Tensor, t: Tensor) -> Tensor:
        if self.has_detail:
            return interpolate(table, position_in(self.refined_times, t.cpu().double()))
        return interpolate(table, self.progress(t).cpu().double() * self.steps - 1)


def _from_the_first_step(blurs: Tensor, times: Tensor) -> Tensor:
    """Euler steps pass the noise on late. Before that a coordinate's blur is taken to grow as a position's does."""
    for n in reversed(range(len(times) - 1)):
        blurs[n] = blurs[n].where(blurs[n] > 0, blurs[n + 1] * (times[n] / times[n + 1]) ** 1.5)
    return blurs
