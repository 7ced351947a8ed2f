"""A log-density at one time, from its score and from samples of it.

Integrating the score along a line gives the difference of log h between its ends. A Gaussian mixture is fitted to the
samples, and each line starts at the centre of the component that its end belongs to, so none crosses an empty valley.
That leaves one unknown, log h at the centre, for each component. It is the value at which the samples and draws from
the mixture are best told apart (bridge sampling), so the modes get the weights that the paths give them.
"""

import warnings

import numpy as np
import torch
from torch import Tensor

from divker_torch.errors import notify
from divker_torch.systems.calculus import Field

_NODES, _ROWS = 16, 2048
_BEYOND = 3.0  # nats below the least likely sample
_FITTED = 4096  # samples, for the mixture


class LogDensity:
    def __init__(self, score: Field, samples: Tensor) -> None:
        from sklearn.mixture import GaussianMixture

        self.score, self.like = score, samples[:0]
        x = samples.cpu().double()
        self.centre, self.root = x.mean(0), torch.linalg.cholesky(x.T.cov().reshape(x.shape[1], -1))
        u, M = self._whitened(x), x.shape[1]
        sizes = [k for k in (1, 2, 4, 8, 12) if k == 1 or 4 * k * M * M < _FITTED]
        if sizes == [1]:  # a full covariance for each of several components would be mostly noise
            fits = [GaussianMixture(k, covariance_type="spherical", random_state=0) for k in (1, 2, 4, 8)]
        else:
            fits = [GaussianMixture(k, random_state=0) for k in sizes]
        with warnings.catch_warnings(action="ignore"):  # any mixture serves, converged or not
            self.mixture = min((fit.fit(u[:_FITTED]) for fit in fits), key=lambda fit: fit.bic(u[:_FITTED]))
        self.anchors = (torch.from_numpy(self.mixture.means_) @ self.root.T + self.centre).to(samples)
        draws = torch.from_numpy(self.mixture.sample(len(x) - _FITTED)[0]) @ self.root.T + self.centre
        self.offsets = self._offsets(torch.cat([x[_FITTED:], draws]))
        self.edge = self.mixture.score_samples(u).min() - _BEYOND
        self.lowest = self._unbounded(x[:_ROWS]).quantile(0.001)

    def __call__(self, x: Tensor) -> Tensor:
        """Where no path went the score is a guess; all that is known there is that the density is low."""
        rows = x.cpu().double()
        found, beyond = (
            self._unbounded(rows),
            torch.from_numpy(self.mixture.score_samples(self._whitened(rows)) < self.edge),
        )
        if (unseen := beyond & found.isfinite()).any():
            notify(
                f"{int(unseen.sum())} rows of x lie beyond all paths, so their log_prob is only a guess. Try a bridge."
            )
        return torch.where(beyond, found.minimum(self.lowest), found).to(x)

    def _unbounded(self, x: Tensor) -> Tensor:
        component, rise = self._rise(x)
        return self.offsets[component] + rise

    def _whitened(self, x: Tensor) -> np.ndarray:
        return torch.linalg.solve_triangular(self.root.T, x - self.centre, upper=True, left=False).numpy()

    def _rise(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's component, and log h there less that at the component's centre."""
        component = torch.from_numpy(self.mixture.predict(self._whitened(x)))
        return component, self._along(self.anchors[component], x.to(self.like))

    def _along(self, starts: Tensor, ends: Tensor) -> Tensor:
        nodes, weights = (torch.from_numpy(part).to(starts) for part in np.polynomial.legendre.leggauss(_NODES))
        rises = []
        for start, end in zip(starts.split(_ROWS), ends.split(_ROWS), strict=True):
            points = torch.lerp(start, end, (nodes[:, None, None] + 1) / 2)
            rises.append(weights / 2 @ (self.score(points.flatten(0, 1)).view_as(points) * (end - start)).sum(2))
        # A line leaves the region where the SDE is defined only for a point that no path reaches.
        return torch.cat(rises).cpu().double().nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def _offsets(self, x: Tensor) -> Tensor:
        """The first half of x are samples, and the second half draws from the mixture."""
        (component, rise), K = self._rise(x), len(self.anchors)
        log_mixture = torch.from_numpy(self.mixture.score_samples(self._whitened(x))) - self.root.diag().log().sum()
        wanted = component[: len(x) // 2].bincount(minlength=K).clamp(min=0.5)
        low, high = x.new_full((K,), -1e5), x.new_full((K,), 1e5)
        for _ in range(40):  # the expected number of samples among a component's points grows with its offset
            middle = (low + high) / 2
            too_high = component.bincount((middle[component] + rise - log_mixture).sigmoid(), K) > wanted
            low, high = torch.where(too_high, low, middle), torch.where(too_high, middle, high)
        # A count is noisier than a line between two centres. Where the two agree, the counts are pooled along it.
        lines = self._along(self.anchors.repeat_interleave(K, 0), self.anchors.repeat(K, 1)).view(K, K)
        through = low[:, None] + lines
        agree = (through - low).abs() < 3 * (2 / wanted[:, None] + 2 / wanted).sqrt()
        return (torch.where(agree, through, 0) * wanted[:, None]).sum(0) / (agree * wanted[:, None]).sum(0)
