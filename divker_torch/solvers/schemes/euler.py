"""The Euler-Maruyama step `x' = x + F dt + Σ ΔB`, with score samples that are exact for its chain."""

import math
from functools import partial

import torch
from torch import Tensor

from divker_torch.solvers.schemes.base import Move, Scheme
from divker_torch.systems.calculus import gradient, linearise
from divker_torch.systems.flat import FlatSDE

_NEAR_FOLD = 0.5  # a step's slope, below which the kernel formula begins to take over; sound steps stay near 1


class Euler(Scheme, name="exact"):
    """It costs O(M³) a path, or O(M) where the coordinates do not interact."""

    def advance(self, system: FlatSDE, t: Tensor, dt: Tensor, x: Tensor, dB: Tensor) -> Tensor:
        return x + system.F(t, x) * dt + system.noise.apply(system.sigma(t, x), dB)

    def kernel(self, move: Move) -> Tensor:
        return move.system.noise.solve_transposed(move.system.sigma(move.t, move.x), self.noise_score(move))

    def innovation(self, move: Move, carried: Tensor) -> Tensor:
        system = move.system
        r = self.noise_score(move) - system.noise.apply_transposed(system.sigma(move.t, move.x), carried)
        return r if system.additive else r - self.log_det_slope(move)

    def log_det_slope(self, move: Move) -> Tensor:
        if move.system.diagonal and move.dB.shape == move.x.shape:
            return gradient(partial(move.system.sigma, move.t), move.x) / self._slope(move, move.x)
        return super().log_det_slope(move)

    def carry(self, move: Move, nu: Tensor) -> Tensor:
        if not move.system.diagonal:
            return super().carry(move, nu)
        J, curvature = self._slope_and_curvature(move)
        return torch.where(J > 0, (nu - curvature / J) / J, math.nan)

    def carry_past_folds(self, move: Move, nu: Tensor) -> Tensor:
        """To move x' by 1, any share q of the move may be made through x, and the rest through ΔB.

        The divergence formula has q = 1, and divides by the slope J. So q falls smoothly to 0 as J does, and the
        derivative of q joins the sum. That needs a diagonal J.
        """
        system, t, dt, x, dB, *_ = move
        if not system.diagonal:
            return self.carry(move, nu)
        J, curvature = self._slope_and_curvature(move)
        s = (J / _NEAR_FOLD).clamp(0, 1)
        inverse = 1 / J.clamp(min=_NEAR_FOLD)
        w = s * (3 - 2 * s) * inverse  # q / J, with the smoothstep q = s² (3 − 2s)
        dw = torch.where(J > 0, (3 - 4 * s) * inverse**2, 0)
        through_noise = (1 - s) ** 2 * (1 + 2 * s) * dB * (-1 / dt)
        if not system.additive:
            through_noise = through_noise - 6 / _NEAR_FOLD * s * (1 - s) * gradient(partial(system.sigma, t), x)
        return w * nu + dw * curvature + system.noise.solve_transposed(system.sigma(t, x), through_noise)

    def _slope(self, move: Move, x: Tensor) -> Tensor:
        """The diagonal of J, where that is all of it."""
        return gradient(lambda y: self.advance(move.system, move.t, move.dt, y, move.dB), x)

    def _slope_and_curvature(self, move: Move) -> tuple[Tensor, Tensor]:
        J, pull = linearise(partial(self._slope, move), move.x)
        return J, pull(torch.ones_like(J))


class EulerKernel(Euler):
    """The paper's kernel formula for additive noise, as a recursion: no second derivative, and no bias."""

    kernel_alone = True

    def carry(self, move: Move, nu: Tensor) -> Tensor:
        return nu - move.dt * linearise(partial(move.system.F, move.t), move.x)[1](self.kernel(move))

    carry_past_folds = carry

    def folds(self, move: Move) -> bool:
        return False  # it inverts nothing
