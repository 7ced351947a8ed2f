"""Euler steps whose score samples are expanded to first order in dt, so that a step takes a few backward passes."""

from functools import partial

import torch
from torch import Tensor

from divker_torch.solvers.schemes.base import Move, Scheme
from divker_torch.solvers.schemes.euler import Euler
from divker_torch.systems.calculus import Field, Scale, dot, linearise, second_sweep, trace_over_basis
from divker_torch.systems.flat import FlatSDE

# A coordinate that all but stands still borrows the width of its finite difference from the others: this share of
# their mean. A narrower difference is noisier, and a wider one blurs more than a step does.
_BORROWED_WITHOUT_NOISE, _BORROWED_WITH_NOISE = 0.03, 0.001
_LEAST_WIDTH = 64  # times the spacing of the numbers near x, so that rounding cannot swallow the difference


class ExpandedEuler(Euler, name="expanded"):
    """Its bias is of order dt, as that of the Euler chain is. Traces are estimated with a random probe."""

    takes_kinks = True

    def with_exact_traces(self) -> Scheme:
        return _ExactTraces()

    def carry(self, move: Move, nu: Tensor) -> Tensor:
        """With `A = J − I` and `c = Aᵀν + ∇(tr A − ½ tr A²)`, it is `ν − c + Aᵀc`.

        The drift's share of `Aᵀc` vanishes in the limit, but costs one backward pass and removes most of the bias where
        the drift contracts strongly. Its share of `tr A²` buys little, and is left out.
        """
        system, t, dt, x, dB, *_ = move
        _, pull_F = linearise(partial(system.F, t), x)
        c = dt * drift_terms(move, nu)
        if system.additive:
            return torch.addcmul(nu - c, dt, pull_F(c))
        by_noise, pull_N = system.noise.divergence_terms(partial(system.sigma, t), x, nu, dB, move.probe, squared=True)
        c = c + by_noise
        return torch.addcmul(nu - c, dt, pull_F(c)) + pull_N(c)

    def carry_past_folds(self, move: Move, nu: Tensor) -> Tensor:
        return self.carry(move, nu)

    def log_det_slope(self, move: Move) -> Tensor:
        """To leading order, the divergence of each column of Σ."""
        return move.system.noise.divergences(partial(move.system.sigma, move.t), move.x, move.probe)

    def folds(self, move: Move) -> bool:
        return False  # it inverts nothing


class _ExactTraces(ExpandedEuler):
    def carry(self, move: Move, nu: Tensor) -> Tensor:
        return trace_over_basis(lambda z: ExpandedEuler().carry(move._replace(signs=z), nu), move.x)

    def log_det_slope(self, move: Move) -> Tensor:
        return trace_over_basis(lambda z: ExpandedEuler().log_det_slope(move._replace(signs=z)), move.x)


class CheapestEuler(ExpandedEuler):
    """`scheme="auto"`: exact where that costs O(M), and otherwise expanded."""

    def __init__(self, expanded: Scheme | None = None) -> None:
        self.expanded = expanded or ExpandedEuler()

    def with_exact_traces(self) -> Scheme:
        return CheapestEuler(_ExactTraces())

    def on(self, system: FlatSDE, divides_by_noise: bool) -> Scheme:
        return Euler() if system.diagonal and divides_by_noise and not system.kinked else self.expanded


def drift_terms(move: Move, nu: Tensor, scale: Scale = None, F: Field | None = None) -> Tensor:
    """`∇Fᵀν + scale ∇div F`, with the divergence estimated by the move's probe. F is the Itô drift by default.

    At a kink `∇div F` holds a delta function, which autodiff returns as zero. A central difference over about one
    step's length finds it, and needs no second derivative.
    """
    system, t, dt, x, _, spread, _, side = move
    z = move.probe
    F = F or partial(system.F, t)
    if side is None:
        return second_sweep(F, x, nu, z.left, z.right, scale)
    drift, pull = linearise(F, x)
    variance = system.noise.variance(system.sigma(t, x))
    width = (variance * dt / spread**2 + (drift * dt / spread) ** 2).detach().sqrt()
    share = torch.where(variance > 0, torch.full_like(variance, _BORROWED_WITH_NOISE), _BORROWED_WITHOUT_NOISE)
    width = width + share * width.mean(1, True).clamp(max=1) + 1e-12  # above 0 even where nothing moves
    h = width * spread + _LEAST_WIDTH * torch.finfo(x.dtype).eps * x.detach().abs()
    ahead, behind = (dot(linearise(F, x + sign * h * side)[1](z.left), z.right) for sign in (1, -1))
    slope = side * (ahead - behind) / (2 * h)
    return pull(nu) + (slope if scale is None else scale * slope)
