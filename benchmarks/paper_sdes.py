"""SDEs from the literature, written as a user would, for any even number of coordinates; and densities to train on."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import (
    AffineTransform,
    Categorical,
    Distribution,
    ExpTransform,
    MixtureSameFamily,
    MultivariateNormal,
    SigmoidTransform,
    Transform,
    TransformedDistribution,
)

import divker_torch as dk


def _fixed(*shape: int, seed: int) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def _paired(drift: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]) -> Callable[[Tensor, Tensor], Tensor]:
    """A planar system, on the first and the second half of the coordinates."""
    return lambda t, x: torch.cat(drift(*x.chunk(2, 1)), 1)


def _on_second_half(size: float, M: int) -> Tensor:
    return size * (torch.arange(M) >= M // 2)


def _beta(t: Tensor) -> Tensor:
    return 0.1 + 19.9 * t


def _towards_mixture(M: int) -> dk.SDE:
    means = 1.2 * _fixed(3, M, seed=3) * (2 / M) ** 0.5

    def drift(t: Tensor, x: Tensor) -> Tensor:
        return (2 * x @ means.T - means.square().sum(1)).softmax(1) @ means - x

    return dk.SDE(drift, 1.0)


def _rotations(M: int) -> dk.SDE:
    """Each channel turns x by a skew-symmetric matrix."""
    matrices = _fixed(M // 2, M, M, seed=4)
    skew = matrices - matrices.mT
    skew = skew * (2 / skew.square().sum() * M) ** 0.5
    return dk.SDE(lambda t, x: 0 * x, lambda t, x: torch.einsum("kij,bj->bik", skew, x), "general", stratonovich=True)


def _lorenz96(t: Tensor, x: Tensor) -> Tensor:
    return (x.roll(-1, 1) - x.roll(2, 1)) * x.roll(1, 1) - x + 2


SDES: dict[str, Callable[[int], dk.SDE]] = {
    "Ornstein-Uhlenbeck": lambda M: dk.SDE(lambda t, x: -x, 2**0.5),
    "rates 100 and 1": lambda M: dk.SDE(
        lambda t, x: -(1 + _on_second_half(99, M)) * x, (2 + _on_second_half(198, M)).sqrt(), "diagonal"
    ),
    "Song's VP": lambda M: dk.SDE(lambda t, x: -_beta(t) / 2 * x, lambda t, x: _beta(t).sqrt()),
    "Song's sub-VP": lambda M: dk.SDE(
        lambda t, x: -_beta(t) / 2 * x, lambda t, x: (-_beta(t) * torch.expm1(-0.2 * t - 19.9 * t**2)).sqrt()
    ),
    "Song's VE": lambda M: dk.SDE(lambda t, x: 0 * x, lambda t, x: 0.01 * 5000**t * math.sqrt(2 * math.log(5000))),
    "Ni's cubic": lambda M: dk.SDE(lambda t, x: -(x**3), lambda t, x: 0.5 + torch.exp(-x * x), "diagonal"),
    "double wells": lambda M: dk.SDE(lambda t, x: 2 * (x - x**3), 1.0),
    "logistic Langevin": lambda M: dk.SDE(lambda t, x: -2 * x.tanh(), 2**0.5),
    "mixture Langevin": _towards_mixture,
    "rotating": lambda M: dk.SDE(_paired(lambda a, b: (-a - 4 * b, 4 * a - b)), 2**0.5),
    "van der Pol": lambda M: dk.SDE(_paired(lambda a, b: (b, (1 - a * a) * b - a)), 0.7),
    "Lorenz 96": lambda M: dk.SDE(_lorenz96, 1.5),
    "Allen-Cahn": lambda M: dk.SDE(lambda t, x: x.roll(1, 1) + x.roll(-1, 1) - x - x**3, 1.0),
    "Pearson": lambda M: dk.SDE(lambda t, x: -1.2 * x, lambda t, x: (2 + 0.5 * x * x).sqrt(), "diagonal"),
    "matrix noise": lambda M: dk.SDE(lambda t, x: -x, torch.eye(M) + _fixed(M, M, seed=5) / (2 * M**0.5), "general"),
    "underdamped Langevin": lambda M: dk.SDE(_paired(lambda a, b: (b, -a - 2 * b)), _on_second_half(2, M), "diagonal"),
    "FitzHugh-Nagumo": lambda M: dk.SDE(
        _paired(lambda v, w: (3 * (v - v**3 / 3 - w), v - w + 0.3)), _on_second_half(1, M), "diagonal"
    ),
    "Stratonovich's Landau": lambda M: dk.SDE(
        lambda t, x: x - x**3, lambda t, x: (0.5 + 0.5 * x * x).sqrt(), "diagonal", stratonovich=True
    ),
    "rotating noise": _rotations,
    "Cox-Ingersoll-Ross": lambda M: dk.SDE(lambda t, x: 1 - x, lambda t, x: x.sqrt(), "diagonal", domain=(0, None)),
    "geometric Brownian": lambda M: dk.SDE(lambda t, x: 0.05 * x, lambda t, x: 0.4 * x, "diagonal", domain=(0, None)),
    "Wright-Fisher": lambda M: dk.SDE(
        lambda t, x: 1 - 2 * x, lambda t, x: (x * (1 - x)).sqrt(), "diagonal", domain=(0, 1)
    ),
}

# The mixture is mapped into the domain of an SDE that has one.
MAPS: dict[str, list[Transform]] = {
    "plain": [],
    "positive": [AffineTransform(0.0, 0.4), ExpTransform()],
    "shares": [AffineTransform(0.0, 0.6), SigmoidTransform()],
}
DATA_OF = {"Cox-Ingersoll-Ross": "positive", "geometric Brownian": "positive", "Wright-Fisher": "shares"}


def density(M: int, kind: str = "plain") -> tuple[Distribution, Tensor]:
    """Three tilted clusters; and for each a point four of its standard deviations out, away from the others."""
    means = 2 * torch.nn.functional.normalize(_fixed(3, M, seed=1) - _fixed(3, M, seed=1).mean(0))
    roots = 0.45 * torch.eye(M) + 0.2 * _fixed(3, M, M, seed=2) / M**0.5
    clusters = MultivariateNormal(means, roots @ roots.mT)
    whitened = torch.linalg.solve(roots, means).norm(dim=1, keepdim=True)
    beyond = means * (1 + 4 / whitened)
    for step in MAPS[kind]:
        beyond = step(beyond)
    mixture = MixtureSameFamily(Categorical(torch.tensor([0.5, 0.3, 0.2])), clusters)
    return TransformedDistribution(mixture, MAPS[kind]), beyond
