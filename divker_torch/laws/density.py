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
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from divker_torch.devices import moved_like
from divker_torch.solvers.randomness import seeded
from divker_torch.systems.calculus import Field
from divker_torch.systems.spaces import StateSpace

_THINNING = 1  # a seed; it must not be that of the samples
_FITTED = 4096  # samples, for a mixture
_TOLERATED = 0.25  # nats, by which log h may disagree with the neighbours


Density = Callable[[Tensor], tuple[Tensor, Tensor]]  # log h at each row, and whether the paths leave that in doubt


def log_density_in(space: StateSpace, score: Field, samples: Tensor) -> Density:
    """Against the space's own measure. A sphere is thickened into a shell, which has a density in ℝᴹ."""
    if not (radii := space.codimension(samples.shape[1])):
        in_space = LogDensity(score, samples, space)
        return lambda x: in_space(space.end_step(x))
    thickness = space.thickness(samples)

    in_shell = space.thickened(space.lifted(samples, samples)[0], thickness)
    shell = LogDensity(partial(space.shell_score, score=score, thickness=thickness), in_shell, space.without_radii())
    offset = radii * math.log(thickness * math.sqrt(math.tau)) + space.log_sheets(samples.shape[1])

    def on_sphere(x: Tensor) -> tuple[Tensor, Tensor]:
        found, doubtful = shell(space.end_step(x).nan_to_num(1))
        return found + offset + space.log_unit(x), doubtful

    return on_sphere


class LogDensity:
    nodes = 12  # of Gauss and Legendre, along a line within one component
    rows_at_once = 2048
    rounding = 1e-4  # of a spread: how far whitening and its inverse may carry a state beyond a wall
    rarest = 512  # samples that are all kept; the k-th rarest is kept with probability √(512 / k)
    margin = 3.0  # nats below the least likely sample, from where on nothing is known
    rough_parts = 6  # of the mixture that only ranks the samples
    parts = 24  # of the one whose centres the lines start from
    neighbourhoods = (40, 120, 360)  # about half are samples, whose count gives log h to 0.3, 0.2 and 0.1
    local = 4  # dimensions; in more, the nearest points are hardly nearer than any others
    fewest_samples = 16  # that are no likelier than a point, for it to lie among the paths
    smallest_component = 150  # samples; where fewer fall, training saw only some tens of paths
    rare_share = 0.01  # of the paths
    significant = 5.0  # standard errors. Chance alarms must spare the common points, of which a call has many
    significant_if_rare = 2.0

    def __init__(self, score: Field, samples: Tensor, space: StateSpace) -> None:
        from sklearn.neighbors import NearestNeighbors

        self.score = score
        self.like = samples[:0]
        self.space = space
        x = samples.cpu().double()
        self.centre = x.mean(0)
        self.root = torch.linalg.cholesky(x.T.cov().reshape(x.shape[1], -1))
        u = self._whitened(x)
        self.rough = _fitted_mixture(u, self.rough_parts)
        self.ranks = _log_density(self.rough, u).sort().values
        kept = u[torch.rand(len(u), generator=seeded(_THINNING), dtype=u.dtype) < self._kept_share(u)]
        self.mixture = _fitted_mixture(kept, self.parts)
        self.anchors = self._states(torch.from_numpy(self.mixture.means_))
        draws = torch.from_numpy(self.mixture.sample(len(kept))[0])
        points = torch.cat([kept, draws])
        self.is_sample = torch.arange(2 * len(kept)) < len(kept)
        component, rise = self._rise(points)
        self.shift = self.root.diag().log().sum() + math.log(len(x) / len(kept))
        odds = rise - self._by_mixture(points)  # that a point is a sample and not a draw: logarithms, less the offset
        self.offsets = self._offsets(component, odds)
        self.chance = (odds + self.offsets[component]).sigmoid()
        self.points = points
        self.neighbours = NearestNeighbors().fit(points)
        self.components = component
        self.values = rise + self.offsets[component]
        self.edge = _log_density(self.mixture, kept).min() - self.margin
        values, order = self.values[: len(kept)].sort()
        rarer = (1 / self._kept_share(kept))[order].cumsum(0) / len(x)  # the share of all paths with a lower density
        self.lowest = values[len(values) // 1000]
        self.rare = values[torch.searchsorted(rarer, self.rare_share)]

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        u = self._whitened(x.cpu().double())
        component, rise = self._rise(u)
        found = self.offsets[component] + rise
        beyond = _log_density(self.mixture, u) < self.edge
        parts = zip(*(values.split(self.rows_at_once) for values in (u, component, found)), strict=True)
        doubtful = (torch.cat([self._is_doubtful(*part) for part in parts]) | beyond) & found.isfinite()
        # Where few paths went the score is a guess; all that is known there is that the density is low.
        ceiling = torch.where(beyond, self.lowest, (self._by_mixture(u) + self.margin).maximum(self.rare))
        return moved_like(torch.where(doubtful, found.minimum(ceiling), found), x), doubtful.to(x.device)

    def _is_doubtful(self, u: Tensor, component: Tensor, value: Tensor) -> Tensor:
        """Whether the `value` of log h at each row of `u` lacks support from the samples, or is contradicted."""
        nearest = torch.from_numpy(self.neighbours.kneighbors(u, self.neighbourhoods[-1], return_distance=False))
        is_sample = self.is_sample[nearest]
        chance = self.chance[nearest]
        higher = (self.values[nearest] - value[:, None]).clamp(-10, 10)
        features = torch.stack([torch.ones_like(higher), higher], 2)
        if u.shape[1] <= self.local:
            support = (is_sample & (higher < _TOLERATED)).sum(1)
            features = torch.cat([features, self.points[nearest] - u[:, None]], 2)
        else:
            support = torch.zeros_like(component)
            for k in component.unique():
                own = self.values[self.is_sample & (self.components == k)].sort().values
                support[component == k] = torch.searchsorted(own, value[component == k] + _TOLERATED)
        rare = value < self.rare
        counts = self.components[self.is_sample].bincount(minlength=len(self.anchors))
        doubtful = (rare & (support < self.fewest_samples)) | (counts[component] < self.smallest_component)
        significant = torch.where(rare, self.significant_if_rare, self.significant)
        for k in self.neighbourhoods:
            doubtful |= _contradict(features[:, :k], is_sample[:, :k].double(), chance[:, :k], significant)
        return doubtful

    def _whitened(self, x: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.root.T, x - self.centre, upper=True, left=False)

    def _states(self, u: Tensor) -> Tensor:
        return moved_like(u @ self.root.T + self.centre, self.like)

    def _kept_share(self, u: Tensor) -> Tensor:
        rarer = torch.searchsorted(self.ranks, _log_density(self.rough, u))
        return (self.rarest / rarer.double()).sqrt().clamp(max=1)

    def _by_mixture(self, u: Tensor) -> Tensor:
        """The rough value of log h that the mixture alone gives."""
        return _log_density(self.mixture, u) - self._kept_share(u).log() - self.shift

    def _rise(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's component, and log h there less that at the component's centre."""
        component = torch.from_numpy(self.mixture.predict(u))
        x = self._states(u)
        is_inside = (self.space.end_step(x) - x).abs().cpu() <= self.rounding * self.root.norm(dim=1)
        return component, self._along(self.anchors[component], x).where(is_inside.all(1), -torch.inf)

    def _along(self, starts: Tensor, ends: Tensor) -> Tensor:
        nodes, weights = (torch.from_numpy(part).to(starts) for part in np.polynomial.legendre.leggauss(self.nodes))
        rises = []
        for start, end in zip(starts.split(self.rows_at_once), ends.split(self.rows_at_once), strict=True):
            points = torch.lerp(start, end, (nodes[:, None, None] + 1) / 2)
            rises.append(weights / 2 @ (self.score(points.flatten(0, 1)).view_as(points) * (end - start)).sum(2))
        # A line leaves the region where the SDE is defined only for a point that no path reaches.
        return torch.cat(rises).cpu().double().nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def _offsets(self, component: Tensor, odds: Tensor) -> Tensor:
        K = len(self.anchors)
        wanted = component[self.is_sample].bincount(minlength=K).clamp(min=0.5)
        low = odds.new_full((K,), -1e5)
        high = odds.new_full((K,), 1e5)
        for _ in range(40):  # the expected number of samples among a component's points grows with its offset
            middle = (low + high) / 2
            too_high = component.bincount((middle[component] + odds).sigmoid(), K) > wanted
            low = torch.where(too_high, low, middle)
            high = torch.where(too_high, middle, high)
        # A count is noisier than a line between two centres. Where the two agree, the counts are pooled along it.
        lines = self._along(self.anchors.repeat_interleave(K, 0), self.anchors.repeat(K, 1)).view(K, K)
        through = low[:, None] + lines
        agree = (through - low).abs() < 3 * (2 / wanted[:, None] + 2 / wanted).sqrt()
        return (torch.where(agree, through, 0) * wanted[:, None]).sum(0) / (agree * wanted[:, None]).sum(0)


def _contradict(features: Tensor, is_sample: Tensor, chance: Tensor, significant: Tensor) -> Tensor:
    """Whether a point's neighbours call for a correction to log h that is large, and that many standard errors.

    The correction is linear in the `features`, `(B, neighbours, ·)`, of which the first is 1 and the others are 0 at
    the point. It is Newton's first step in a logistic regression, and its significance is Rao's score test.
    """
    weights = (chance * (1 - chance)).clamp(min=1e-3)
    slope = features.mT @ (is_sample - chance)[..., None]
    information = features.mT @ (weights[..., None] * features)
    ridge = torch.diag_embed(1e-6 * information.diagonal(dim1=1, dim2=2) + 1e-30)
    correction = torch.linalg.solve(information + ridge, slope)
    chi_square = (slope * correction).sum((1, 2))
    freedom = features.shape[2]
    size = correction[:, 0, 0].abs().maximum((chi_square / weights.sum(1)).sqrt())
    return (size > _TOLERATED) & (chi_square.sqrt() > (freedom - 1) ** 0.5 + significant / 2**0.5 + 0.5)


def _fitted_mixture(u: Tensor, parts: int) -> Any:
    """With as many of these parts as the samples can give a covariance each."""
    from sklearn.mixture import GaussianMixture

    rows = u[:_FITTED].numpy()
    affordable = _FITTED // (4 * u.shape[1] ** 2)
    kinds = [(min(parts, affordable), "full")] if affordable > 1 else [(1, "full"), (min(parts, 8), "spherical")]
    with warnings.catch_warnings(action="ignore"):  # any mixture serves, converged or not
        fits = [GaussianMixture(k, covariance_type=kind, max_iter=30, random_state=0).fit(rows) for k, kind in kinds]
    return min(fits, key=lambda fit: fit.bic(rows))


def _log_density(mixture: Any, u: Tensor) -> Tensor:
    return torch.from_numpy(mixture.score_samples(u))
