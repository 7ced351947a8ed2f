"""Langevin dynamics towards a Gaussian mixture fitted to the data."""

import torch
from torch import Tensor

from divker_torch.diffusion.processes.base import ForwardProcess, normal_log_prob
from divker_torch.errors import check_count
from divker_torch.solvers.randomness import normal_like

_MOST_ROWS, _RESTARTS, _EM_STEPS = 50_000, 4, 40  # a rough fit will do, as the network learns the rest
_LEAST_VARIANCE = 0.01  # it keeps the barriers between modes, and so the drift, from becoming too steep


def mixture_log_joint(x: Tensor, weights: Tensor, means: Tensor, std: Tensor | float) -> Tensor:
    """`log p(x, component)`, `(B, K)`, for round components of one width."""
    return weights.log() + normal_log_prob(x[:, None] - means, std)


class Mixture(ForwardProcess):
    """Langevin dynamics `dx = v ∇log π dt + √(2v) dB`, towards a fitted mixture π of round Gaussians.

    Paths stay in their own mode, so the modes' weights come from the fit and the network need not learn them. The
    components share one variance v, so each forgets at unit rate.

    Args:
        components: the number of Gaussians. Spare ones do no harm.
        T, steps, power: as for `ForwardProcess`.
    """

    def __init__(self, components: int = 8, T: float = 4.0, steps: int = 128, power: float = 2.5) -> None:
        super().__init__(T, steps, power)
        self.components = check_count("process.components", components, most=4096)
        self.expect("weights", "means", "std")

    def fit(self, x: Tensor, generator: torch.Generator) -> None:
        x = x[:_MOST_ROWS]
        fits = (self._em(x, generator) for _ in range(_RESTARTS))
        _, self.weights, self.means, self.std = max(fits, key=lambda fit: fit[0])

    def _em(self, x: Tensor, generator: torch.Generator) -> tuple[float, Tensor, Tensor, Tensor]:
        means = x[:0]
        odds = torch.ones(len(x))
        for _ in range(self.components):  # k-means++
            means = torch.cat([means, x[torch.multinomial(odds, 1, generator=generator)]])
            odds = torch.cdist(x, means).amin(1).square().cpu() + 1e-12
        weights = x.new_full((len(means),), 1 / len(means))
        variance = odds.to(x).mean() / x.shape[1]
        for _ in range(_EM_STEPS):
            squares = torch.cdist(x, means).square()
            variance = variance.clamp(min=_LEAST_VARIANCE)
            joint = weights.log() - squares / (2 * variance) - x.shape[1] / 2 * variance.log()
            share = joint.softmax(1) + 1e-12
            weights = share.mean(0)
            means = share.T @ x / share.sum(0)[:, None]
            variance = (share * squares).sum() / x.numel()
        return float(joint.logsumexp(1).mean()), weights, means, variance.clamp(min=_LEAST_VARIANCE).sqrt()

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        logits = self.weights.log() + (x @ self.means.T - 0.5 * self.means.square().sum(1)) / self.std**2
        return logits.softmax(1) @ self.means - x

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return 2**0.5 * self.std

    def sample_prior(self, like: Tensor, generator: torch.Generator | None) -> Tensor:
        weights = self.weights if generator is None else self.weights.to(generator.device)
        component = torch.multinomial(weights, len(like), replacement=True, generator=generator)
        return self.means[component.to(like.device)] + self.std * normal_like(like, generator)

    def prior_log_prob(self, x: Tensor) -> Tensor:
        return mixture_log_joint(x, self.weights, self.means, self.std).logsumexp(1)

    def reference_score(self, t: Tensor, x: Tensor) -> Tensor:
        return self.drift(t, x) / self.std**2
