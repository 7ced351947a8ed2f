"""A log-density at one time, from its score and from samples of it.

Integrating the score along a line gives the difference of log h between its ends. A Gaussian mixture is fitted to the
samples, and each line starts at the centre of the component that its end belongs to, so none crosses an empty valley.
That leaves one unknown, log h at the centre, for each component. It is the value at which the samples and draws from
the mixture are best told apart (bridge sampling), so the modes get the weights that the paths give them.

Common samples are thinned out first and rare ones all kept, so that a rarely visited well gets a component and a
weight of its own. The samples and draws nearest to a point then show whether the result can be believed there.
"""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from divker_torch.devices import moved_like
from divker_torch.engine.randomness import seeded
from divker_torch.errors import notify
from divker_torch.systems.calculus import Field

_NODES, _ROWS = 12, 2048
_FITTED = 4096  # samples, for a mixture
_RAREST = 512  # samples that are all kept; the k-th rarest is kept with probability √(512 / k)
_BEYOND = 3.0  # nats below the least likely sample
# A point's nearest neighbours. Half should be samples; with the larger number, their count gives log h to 0.1.
_FEW, _MANY, _FEWEST_SAMPLES = 48, 384, 6
_TOLERATED, _SIGNIFICANT = 0.3, 3.5  # nats, and standard errors, by which log h may disagree with that count


class LogDensity:
    def __init__(self, score: Field, samples: Tensor) -> None:
        from sklearn.neighbors import NearestNeighbors

        self.score, self.like = score, samples[:0]
        x = samples.cpu().double()
        self.centre, self.root = x.mean(0), torch.linalg.cholesky(x.T.cov().reshape(x.shape[1], -1))
        u = self._whitened(x)
        self.rough = _best_mixture(u, (1, 4, 12))
        self.ranks = _log_density(self.rough, u).sort().values
        kept = u[torch.rand(len(u), generator=seeded(0), dtype=u.dtype) < self._kept_share(u)]
        self.mixture = _best_mixture(kept, (1, 4, 12, 32))
        self.anchors = self._states(torch.from_numpy(self.mixture.means_))
        draws = torch.from_numpy(self.mixture.sample(len(kept))[0])
        points, self.is_sample = torch.cat([kept, draws]), torch.arange(2 * len(kept)) < len(kept)
        component, rise = self._rise(points)
        # The log-odds that a point is a sample and not a draw are these, plus its component's offset.
        odds = rise + self.root.diag().log().sum() + (self._kept_share(points) * len(x) / len(kept)).log()
        odds = odds - _log_density(self.mixture, points)
        self.offsets = self._offsets(component, odds)
        self.chance = (odds + self.offsets[component]).sigmoid()
        self.neighbours = NearestNeighbors().fit(points)
        self.edge = _log_density(self.mixture, kept).min() - _BEYOND
        self.lowest = (rise + self.offsets[component])[: len(kept)].quantile(0.001)

    def __call__(self, x: Tensor) -> Tensor:
        """log h at the rows of `x`, with a warning if the paths do not bear it out."""
        u = self._whitened(x.cpu().double())
        component, rise = self._rise(u)
        found, beyond = self.offsets[component] + rise, _log_density(self.mixture, u) < self.edge
        if (unseen := beyond & found.isfinite()).any():
            notify(
                f"{int(unseen.sum())} rows of x lie beyond all paths, so their log_prob is only a guess. Try a bridge."
            )
        if (doubtful := torch.cat([self._is_doubtful(part) for part in u.split(_ROWS)]) & ~beyond).any():
            notify(
                f"{int(doubtful.sum())} rows of x lie where the paths are too few to confirm the learned density, or "
                "where they contradict it, so their log_prob may be off by more than 0.5. Try the log_density of a "
                "bridge to such a point, or train for more steps."
            )
        # Where no path went the score is a guess; all that is known there is that the density is low.
        return moved_like(torch.where(beyond, found.minimum(self.lowest), found), x)

    def _is_doubtful(self, u: Tensor) -> Tensor:
        nearest = torch.from_numpy(self.neighbours.kneighbors(u, _MANY, return_distance=False))
        is_sample, chance = self.is_sample[nearest].double(), self.chance[nearest]
        doubtful = is_sample[:, :_FEW].sum(1) < _FEWEST_SAMPLES
        for k in (_FEW, _MANY):
            # Newton's step for a shift of log h among these neighbours is `excess / information`.
            excess, information = (is_sample - chance)[:, :k].sum(1).abs(), (chance * (1 - chance))[:, :k].sum(1)
            doubtful |= (excess > _TOLERATED * information) & (excess > _SIGNIFICANT * information.sqrt())
        return doubtful

    def _whitened(self, x: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.root.T, x - self.centre, upper=True, left=False)

    def _states(self, u: Tensor) -> Tensor:
        return moved_like(u @ self.root.T + self.centre, self.like)

    def _kept_share(self, u: Tensor) -> Tensor:
        rarer = torch.searchsorted(self.ranks, _log_density(self.rough, u))
        return (_RAREST / rarer.double()).sqrt().clamp(max=1)

    def _rise(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's component, and log h there less that at the component's centre."""
        component = torch.from_numpy(self.mixture.predict(u))
        return component, self._along(self.anchors[component], self._states(u))

    def _along(self, starts: Tensor, ends: Tensor) -> Tensor:
        nodes, weights = (torch.from_numpy(part).to(starts) for part in np.polynomial.legendre.leggauss(_NODES))
        rises = []
        for start, end in zip(starts.split(_ROWS), ends.split(_ROWS), strict=True):
            points = torch.lerp(start, end, (nodes[:, None, None] + 1) / 2)
            rises.append(weights / 2 @ (self.score(points.flatten(0, 1)).view_as(points) * (end - start)).sum(2))
        # A line leaves the region where the SDE is defined only for a point that no path reaches.
        return torch.cat(rises).cpu().double().nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def _offsets(self, component: Tensor, odds: Tensor) -> Tensor:
        K = len(self.anchors)
        wanted = component[self.is_sample].bincount(minlength=K).clamp(min=0.5)
        low, high = odds.new_full((K,), -1e5), odds.new_full((K,), 1e5)
        for _ in range(40):  # the expected number of samples among a component's points grows with its offset
            middle = (low + high) / 2
            too_high = component.bincount((middle[component] + odds).sigmoid(), K) > wanted
            low, high = torch.where(too_high, low, middle), torch.where(too_high, middle, high)
        # A count is noisier than a line between two centres. Where the two agree, the counts are pooled along it.
        lines = self._along(self.anchors.repeat_interleave(K, 0), self.anchors.repeat(K, 1)).view(K, K)
        through = low[:, None] + lines
        agree = (through - low).abs() < 3 * (2 / wanted[:, None] + 2 / wanted).sqrt()
        return (torch.where(agree, through, 0) * wanted[:, None]).sum(0) / (agree * wanted[:, None]).sum(0)


def _best_mixture(u: Tensor, sizes: tuple[int, ...]) -> Any:
    from sklearn.mixture import GaussianMixture

    u, kind = u[:_FITTED].numpy(), "full"  # type: ignore[assignment]
    allowed = [k for k in sizes if k == 1 or 4 * k * math.prod(u.shape[1:]) ** 2 < _FITTED]
    if allowed == [1]:  # a full covariance for each of several components would be mostly noise
        allowed, kind = [1, 2, 4, 8], "spherical"
    with warnings.catch_warnings(action="ignore"):  # any mixture serves, converged or not
        fits = [GaussianMixture(k, covariance_type=kind, max_iter=40, random_state=0).fit(u) for k in allowed]
    return min(fits, key=lambda fit: fit.aic(u))


def _log_density(mixture: Any, u: Tensor) -> Tensor:
    return torch.from_numpy(mixture.score_samples(u))
