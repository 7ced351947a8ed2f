"""Stein's identity: any score sample obeys `E[ν·v φ(x·v)] = −E[φ'(x·v)]`, for every direction v and smooth φ."""

import math

import torch
from torch import Tensor

from divker_torch.diagnostics.statistics import Estimate, mean_and_error
from divker_torch.paths.randomness import seeded
from divker_torch.errors import DivkerError

_DIRECTIONS = 12
TEST_FUNCTIONS = ("1", "u", "tanh u", "cos u", "sin 2u", "exp(−u²)")


def stein_residuals(x: Tensor, nu: Tensor) -> Estimate:
    """Residuals `(directions, 6)`, on the CPU, all zero in the mean if `E[ν | x]` is the score.

    The directions are the coordinates, or some of them and some fixed random mixtures. Along each, `u` is x
    standardised, and the test functions are 1, u, tanh u, cos u, sin 2u and exp(−u²). A residual of 0.1
    for `u` means that the score is 10% too small or too large along that direction.
    """
    if x.ndim < 2 or x.shape != nu.shape:
        raise DivkerError(f"x and nu must both be (B, *event), but {tuple(x.shape)} and {tuple(nu.shape)} came.")
    x, nu = (part.detach().flatten(1).cpu().double() for part in (x, nu))
    M, spread = x.shape[1], x.std(0)
    mixtures = torch.randn(M, 0 if M == 1 else 4, generator=seeded(0), dtype=x.dtype)
    picked = torch.linspace(0, M - 1, min(M, _DIRECTIONS - 4)).round().long()
    axes = (torch.arange(M)[:, None] == picked).to(x.dtype)
    directions = torch.nn.functional.normalize(torch.cat([axes, mixtures], 1), dim=0)
    u = ((x - x.mean(0)) / spread) @ directions
    scale = u.std(0)
    u, w = u / scale, (nu * spread) @ directions * scale
    tanh, bell = u.tanh(), (-u * u).exp()
    pairs: list[tuple[Tensor | int, Tensor | int]] = [
        (1, 0),
        (u, 1),
        (tanh, 1 - tanh**2),
        (u.cos(), -u.sin()),
        ((2 * u).sin(), 2 * (2 * u).cos()),
        (bell, -2 * u * bell),
    ]
    value, error = zip(*(mean_and_error(w * phi + slope) for phi, slope in pairs), strict=True)
    return Estimate(torch.stack(value, 1), torch.stack(error, 1))


def stein_matrix(x: Tensor, score: Tensor) -> float:
    """The size of `E[score uᵀ] + I`, with u the standardised state, relative to that of I."""
    u, identity = (x - x.mean(0)) / x.std(0), torch.eye(x.shape[1]).to(x)
    return float(((score * x.std(0)).T @ u / len(x) + identity).norm() / identity.norm())


def tail_index(sizes: Tensor) -> float:
    """Hill's estimate of k in `P(size > s) ~ s⁻ᵏ`. The variance is finite if k > 2."""
    top = sizes.cpu().double().topk(min(len(sizes), max(20, math.isqrt(len(sizes))))).values
    return float(1 / (top[:-1] / top[-1]).log().mean())
