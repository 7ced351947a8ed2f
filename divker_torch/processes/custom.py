"""The user's own SDE as a forward process."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal

from divker_torch.errors import DivkerError
from divker_torch.paths.randomness import draw_seed, sample_from
from divker_torch.preconditioning.moments import Gaussian, covariance_root, interpolate, inverse_root
from divker_torch.processes.around_sde import AroundSDE, summed_log_prob
from divker_torch.processes.coordinates import Coordinates, Directions
from divker_torch.processes.horizon import find_horizon
from divker_torch.processes.prior import FittedPrior
from divker_torch.schemes import Split
from divker_torch.systems.bounds import Bounds, Smoothed
from divker_torch.systems.box import Reflecting
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.inspection import inspect
from divker_torch.systems.sde import SDE, no_drift
from divker_torch.systems.sphere import Sphere

_PAIRS, _PAIRS_FOR_COVARIANCE = 2048, 32_768  # of paths; they give a spread, or a whole covariance, to about a percent
_RIDGE = 1e-6
_RAMP = 4  # the score of local equilibrium has taken over a quarter of a spread beyond the paths
_LOGISTIC_RATE = math.pi / 3**0.5  # of the tails of a logistic law whose variance is 1
_USUAL_T, _FAR_OFF = 4.0, 30  # an SDE with no domain and full noise keeps that T, unless its own is this factor away
_NOT_NORMAL, _BETTER = 0.06, 0.05  # a gap between distribution functions that calls for a mixture, and its gain in nats
_SMOOTHING = 0.1  # of the data's median distance from a boundary


class Custom(AroundSDE):
    """Your own `SDE` as a forward process. The size of its states over time is measured on the training data.

    With a domain the data keep their own units. A boundary that the SDE does not reach by itself, as with `sqrt(x)`,
    is made to reflect, and the coefficients are smoothed next to it.

    Args:
        sde: an `SDE` on flat states `(B, M)`, with any noise that reaches every coordinate, and any domain.
        prior: the law of the states at T, a `torch.distributions` object. By default it is fitted to them: a Gaussian
            where one fits, and otherwise a mixture.
        T: the final time, or None to take the time in which the SDE forgets the data, with more `steps` if it is stiff.
        steps, power: as for `ForwardProcess`.
        correlated: whiten by the paths' whole covariance rather than coordinate by coordinate, at M² a state.
    """

    on_cpu = (*AroundSDE.on_cpu, "horizon")

    def __init__(
        self,
        sde: SDE,
        prior: Distribution | None = None,
        T: float | None = _USUAL_T,
        steps: int = 128,
        power: float = 2.5,
        *,
        correlated: bool = False,
    ) -> None:
        super().__init__(sde, _USUAL_T if T is None else T, steps, power)
        self.prior, self.correlated, self.finds_horizon = prior, correlated, T is None
        if isinstance(sde.space, Bounds):
            self.space = Reflecting(sde.space.low, sde.space.high)
        if correlated and self.space.is_curved:
            raise DivkerError("Expected no angles or sphere for correlated=True, but the SDE has. Try leaving it out.")
        self.coordinates = Directions() if isinstance(self.space, Sphere) else Coordinates(self.space)
        self.mixture = FittedPrior(self.space)
        self.expect("means", "spreads", "ranges", "levels", "blurs", "prior_root", "roots", "horizon", "smoothing")

    @torch.no_grad()
    def fit(self, x: Tensor, generator: torch.Generator) -> None:
        if isinstance(bounds := self.given.space, Bounds):
            self.smoothing = _SMOOTHING * bounds.median_distances(x)
        super().fit(x, generator)
        system = inspect(self.sde(), self.times(), x, derivatives=0).system
        # The probability flow adds up the error of Euler steps, and `chain` corrects that for one rate of decay only.
        has_drift, is_cheap = self.given.drift is not no_drift, not Split().coins(system)
        self.takes_split_steps = has_drift and is_cheap and (self.space.ends_steps or not system.invertible)
        if self.finds_horizon and not len(self.horizon):
            self._find_horizon(system, x)
        self.calibrate(x, generator)  # first, so that the prior is fitted to the paths that training takes
        self.fit_prior(self._measure(system, x, generator))

    def _find_horizon(self, system: FlatSDE, x: Tensor) -> None:
        T, steps = find_horizon(system, x, self.power)
        is_plain = system.invertible and not self.space.ends_steps
        if not (is_plain and (system.uses_time or 1 / _FAR_OFF < T / self.T < _FAR_OFF)):
            self.T, self.steps = T, max(steps, self.steps)
        self.horizon = torch.tensor([self.T, self.steps], dtype=torch.float64)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        if len(self.horizon):
            self.T, self.steps = float(self.horizon[0]), int(self.horizon[1])

    def _measure(self, system: FlatSDE, x: Tensor, generator: torch.Generator) -> Tensor:
        """Fill the tables from paths that start at the rows x. Returns their ends."""
        space, rows, roots = self.space, [], []
        starts = x[torch.randint(len(x), (_PAIRS_FOR_COVARIANCE if self.correlated else _PAIRS,), generator=generator)]
        for t, _, before, _, x in self.walk(starts.repeat(2, 1), generator):
            blur = space.difference(*x.chunk(2)).square().mean(0) / 2  # twins start together, and differ by the noise
            variance = system.noise.variance(system.sigma(t, before)).mean(0)
            # Data that keep their own units need a level for each coordinate.
            level = blur / variance if space.ends_steps else blur.mean() / variance.mean()
            rows.append((*space.moments(x), torch.stack(x.aminmax(dim=0)), level.sqrt(), space.lengths(blur).sqrt()))
            if self.correlated:
                roots.append(covariance_root(x, _RIDGE))
        self.means, self.spreads, self.ranges, self.levels, blurs = map(torch.stack, zip(*rows, strict=True))
        self.roots = torch.stack(roots) if roots else x.new_zeros(0)
        is_matrix_on_domain = self.noise == "general" and space.ends_steps
        if is_matrix_on_domain or isinstance(space, Sphere) or not system.invertible:
            self.blurs = _from_the_first_step(blurs, self.times().to(x))
        return x

    def fit_prior(self, ends: Tensor) -> None:
        """To the states at T."""
        self.mixture = FittedPrior(self.space)
        if not self.space.ends_steps:
            self.prior_root = covariance_root(ends, _RIDGE)
        if self.prior is not None or not (self.space.ends_steps or _gap_to_normal(ends) > _NOT_NORMAL):
            return
        self.mixture.fit(ends)
        if not self.space.ends_steps and (self.mixture.log_prob(ends) - self._prior().log_prob(ends)).mean() < _BETTER:
            self.mixture = FittedPrior(self.space)

    def _given(self, x: Tensor) -> FlatSDE:
        system, bounds = super()._given(x), self.given.space
        return replace(system, space=Smoothed(bounds, self.smoothing)) if isinstance(bounds, Bounds) else system

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self._given(x).F(t, x)

    def sample_prior(self, like: Tensor, generator: torch.Generator | None) -> Tensor:
        if len(self.mixture.logits):
            return self.mixture.sample(like, draw_seed(generator))
        return self.space.end_step(sample_from(self._prior(), like, draw_seed(generator)))

    def prior_log_prob(self, x: Tensor) -> Tensor:
        if len(self.mixture.logits):
            return self.mixture.log_prob(x)
        return summed_log_prob(self._prior(), self.space.end_step(x))

    def level(self, t: Tensor) -> Tensor:
        return self._at(self.levels, t)

    def gathered_noise(self, t: Tensor, x: Tensor) -> Tensor | None:
        return self._at(self.blurs, t) if len(self.blurs) else None

    def standardise(self, t: Tensor, x: Tensor) -> Tensor:
        return self._gaussian(t).whiten(self.space.embedded(x))

    def reference_score(self, t: Tensor, x: Tensor) -> Tensor:
        mean, spread = self._at(self.means, t), self._at(self.spreads, t)
        if self.space.is_curved:
            return self.space.first_guess(x, mean, spread)
        if self.space.has_walls and not self.correlated:
            # With x squashed so, a Gaussian's score becomes a logistic law's. That levels off far out, where a growing
            # σ would let the flow run away.
            reach = _LOGISTIC_RATE * (_LOGISTIC_RATE * (x - mean) / (2 * spread)).tanh()
            return self.space.first_guess(mean + reach * spread, mean, spread)
        if self.space.has_walls or len(self.blurs):
            return self._gaussian(t).score(x)
        # Beyond where the paths go the network knows nothing, and a steep drift, reversed, would throw samples
        # out. There the score of local equilibrium, 2F/σ², takes over.
        (low, high), system = self._at(self.ranges, t), self._given(x)
        below, above = ((_RAMP * beyond / spread).clamp(0, 1) for beyond in (low - x, x - high))
        inward = below * (F := system.F(t, x)).clamp(min=0) + above * F.clamp(max=0)
        return 2 * inward / system.noise.variance(system.sigma(t, x)) + self._gaussian(t).score(x)

    def denoised(self, system: FlatSDE, t: Tensor, x: Tensor, score: Tensor) -> tuple[Tensor, Tensor]:
        if not (system.invertible or isinstance(self.space, Sphere)):
            raise DivkerError(
                "Expected noise in every direction for impute, but this model's SDE has degenerate noise. Try a model "
                "that is given the known columns, or the process Underdamped."
            )
        return super().denoised(system, t, x, score)

    def _gaussian(self, t: Tensor) -> Gaussian:
        W = inverse_root(self._at(self.roots, t)) if len(self.roots) else 1 / self._at(self.spreads, t)
        return Gaussian(self._at(self.means, t), W)

    def _prior(self) -> Distribution:
        return self.prior or MultivariateNormal(self.means[-1], scale_tril=self.prior_root)

    def _at(self, table: Tensor, t: Tensor) -> Tensor:
        if len(times := self.refined_times):
            n = int(torch.searchsorted(times[1:-1], float(t)))  # inside torch.func, NumPy cannot read a tensor
            before, after = float(times[n]), float(times[n + 1])
            return interpolate(table, n + (float(t) - before) / (after - before))
        return interpolate(table, float(self.progress(t)) * self.steps - 1)


def _from_the_first_step(blurs: Tensor, times: Tensor) -> Tensor:
    """Euler steps pass the noise on late. Before that a coordinate's blur is taken to grow as a position's does."""
    for n in reversed(range(len(times) - 1)):
        blurs[n] = blurs[n].where(blurs[n] > 0, blurs[n + 1] * (times[n] / times[n + 1]) ** 1.5)
    return blurs


def _gap_to_normal(x: Tensor) -> float:
    """The largest gap between the distribution function of a column and that of a normal law."""
    u = ((x - x.mean(0)) / x.std(0)).cpu().sort(0).values
    return float((torch.special.ndtr(u) - (torch.arange(len(u))[:, None] + 0.5) / len(u)).abs().max())
