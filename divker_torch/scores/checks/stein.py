"""Stein's identity: any score sample obeys `E[ν·v φ(x·v)] = −E[φ'(x·v)]`, for every direction v and smooth φ."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from divker_torch.errors import DivkerError
from divker_torch.scores.checks.statistics import Estimate, mean_and_error
from divker_torch.solvers.accuracy.marginals import MOST_AXES, PATHS_FOR_MIXTURES, Marginals, directions
from divker_torch.solvers.randomness import seeded

SIGNIFICANT = 3.5  # standard errors; a check makes some dozens of tests
_MIXTURES = 4
_MOST_PATHS = 200_000  # they show an error of 1%
_FEWEST_IN_TAIL = 20
TEST_FUNCTIONS = ("1", "u", "tanh u", "cos u", "sin 2u", "exp(−u²)")


def stein_residuals(x: Tensor, nu: Tensor) -> Estimate:
    """Test score samples by Stein's identity, `E[ν·v φ(x·v)] = −E[φ'(x·v)]`, which needs no true score.

    The directions v are the coordinates, or some of them and some fixed random mixtures. Along each, `u` is x
    standardised, and the test functions φ are 1, u, tanh u, cos u, sin 2u and exp(−u²). A residual of 0.1 for `u` means
    that the score is 10% too small or too large along that direction.

    Args:
        x: the states of B independent paths, `(B, *event)`.
        nu: score samples at them, of the same shape.

    Returns:
        The residuals' `value` and standard `error`, each `(directions, 6)`, on the CPU. All are 0 in the mean if ν is
        right.
    """
    if x.ndim < 2 or x.shape != nu.shape:
        raise DivkerError(
            f"Expected x and nu of one shape, (B, *event), but got {tuple(x.shape)} and {tuple(nu.shape)}. Try the "
            "two results of one call of the estimator, at one time."
        )
    x, nu = (part.detach().flatten(1).cpu().double() for part in (x, nu))
    M = x.shape[1]
    spread = x.std(0)
    mixtures = torch.randn(M, 0 if M == 1 else _MIXTURES, generator=seeded(0), dtype=x.dtype)
    picked = torch.linspace(0, M - 1, min(M, MOST_AXES)).round().long()
    axes = (torch.arange(M)[:, None] == picked).to(x.dtype)
    along = torch.nn.functional.normalize(torch.cat([axes, mixtures], 1), dim=0)
    u = ((x - x.mean(0)) / spread) @ along
    scale = u.std(0)
    u = u / scale
    w = (nu * spread) @ along * scale
    tanh = u.tanh()
    bell = (-u * u).exp()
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


class SteinBias(NamedTuple):
    bias: float  # relative to the score; 0 unless it is significant
    error: float  # the standard error of that


def stein_bias(x: Tensor, nu: Tensor, taper: bool = False, significant: float = SIGNIFICANT) -> SteinBias:
    """How far Stein's identity shows the score samples `nu` at the states `x` to be off, in the worst direction found.

    With `taper` the outermost paths count for nothing, as they should where ν has heavy tails.
    """
    x, nu = (part[:_MOST_PATHS].detach().flatten(1).cpu().double() for part in (x, nu))
    axes = directions(x, nu * x.var(0))
    # A mixture would bring in the others' tails; and one that is chosen on few paths would fail by chance.
    by_coordinate = taper or len(x) < PATHS_FOR_MIXTURES * x.shape[1]
    axes = axes[:, : min(x.shape[1], MOST_AXES)] if by_coordinate else axes
    # Any v with v·axis = 1 gives a score sample of x·axis. This one has the least variance if the law is Gaussian.
    centred = x - x.mean(0)
    v = axes * x.var(0)[:, None] if by_coordinate else centred.T @ (centred @ axes)
    fit = Marginals(x @ axes, taper)
    terms = fit.terms(x @ axes, nu @ (v / (v * axes).sum(0)))
    scale, error = fit.scale_miss(terms, significant)
    return SteinBias(float(scale.maximum(fit.miss(terms, significant)).max()), float(error.nan_to_num(math.inf).max()))


def stein_matrix(x: Tensor, score: Tensor) -> float:
    """The size of `E[score uᵀ] + I`, with u the standardised state, relative to that of I."""
    u = (x - x.mean(0)) / x.std(0)
    identity = torch.eye(x.shape[1]).to(x)
    return float(((score * x.std(0)).T @ u / len(x) + identity).norm() / identity.norm())


def tail_index(sizes: Tensor) -> float:
    """Hill's estimate of k in `P(size > s) ~ s⁻ᵏ`. The variance is finite if k > 2."""
    top = sizes.cpu().double().topk(min(len(sizes), max(_FEWEST_IN_TAIL, math.isqrt(len(sizes))))).values
    return float(1 / (top[:-1] / top[-1]).log().mean())
