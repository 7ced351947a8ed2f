"""The first guess at a probability flow: the nearest to it among some simple velocities, at each training time.

The flow's velocity is `v = F − (D s + ∇·D) / 2`. Whatever the score s is, integration by parts gives

    E[v] = E[F]        E[v (x − m)ᵀ] = Cov(F, x) + E[D] / 2

for the paths' mean m. With their covariance C, the least squares are therefore solved by

    v₀(x) = E[F] + (Cov(F, x) + E[D] / 2) C⁻¹ (x − m)

Bounded `bumps` in each coordinate are fitted to what that leaves, by the same identity for any function φ of xᵢ:

    E[vᵢ φ] = E[Fᵢ φ] + E[Dᵢᵢ φ'] / 2

Where the nonlinear part of F about keeps volumes, as in a fluid, it only stirs the states, and no noise balances it.
Then F itself is added, levelled off beyond the paths' range, and the rest is fitted as if F were 0. For a drift that
contracts, that would throw the tails out.

Far from the data this flow cannot run off, however steep F is, and so densities have the prior's tails.
"""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from divker_torch.diffusion.preconditioning.moments import interpolate, position_in, times
from divker_torch.diffusion.processes import bumps
from divker_torch.diffusion.processes.twins import blur_and_spread
from divker_torch.formats.fitted_state import FittedModule
from divker_torch.systems.calculus import jacobian
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.symmetry import Symmetry

_RIDGE = 1e-6  # relative to each variance
_WIDEST_STIRRED, _STIRRED_ROWS = 256, 16  # coordinates and rows, for which the Jacobians are cheap
_LEAST_SPEED = 1e-3  # of a correction, relative to the drift's size; a smaller one would be all rounding


class Moments(NamedTuple):
    """Of the paths at one time. Each is `(M,)`."""

    mean: Tensor
    spread: Tensor
    blur: Tensor
    low: Tensor  # the range of the paths
    high: Tensor
    drift: Tensor  # E[F], or 0 where it stirs
    stirs: Tensor  # 1 or 0
    speed: Tensor  # the size of what a sample of the velocity has beyond v₀


class FlowGuess(FittedModule):
    on_cpu = ("times",)
    times: Tensor
    moments: Tensor  # (times, 8, M)
    slopes: Tensor  # of v₀, transposed: (times, M, M), or the diagonals alone
    heights: Tensor  # of the bumps, (times, M, bumps)

    def __init__(self) -> None:
        super().__init__()
        self.expect("times", "moments", "slopes", "heights")

    def fit(
        self,
        system: FlatSDE,
        grid: Tensor,
        twins: Iterable[Tensor],
        floor: Tensor,
        correlated: bool,
        symmetry: Symmetry,
    ) -> None:
        """To the states of twin paths at each time of the `grid`. Their spread counts as at least the `floor`."""
        rows = [_measured(system, t.to(x), x, floor, correlated, symmetry) for t, x in zip(grid, twins, strict=True)]
        self.times = grid
        self.moments, self.slopes, self.heights = map(torch.stack, zip(*rows, strict=True))

    def position(self, t: Tensor) -> Tensor:
        """Counts the training times from 0, and runs evenly in √t between them."""
        return position_in(self.times.sqrt(), t.cpu().double().clamp(min=0).sqrt())

    def at(self, t: Tensor) -> Moments:
        return Moments(*interpolate(self.moments, self.position(t)))

    def velocity(self, system: FlatSDE, t: Tensor, x: Tensor, position: Tensor) -> tuple[Tensor, Moments]:
        """v₀, and the moments at the time t, which has that `position`."""
        found = Moments(*interpolate(self.moments, position))
        affine = found.drift + times(x - found.mean, interpolate(self.slopes, position))
        stirring = found.stirs * system.F(t, x.clamp(found.low, found.high))
        bends = bumps.summed((x - found.mean) / found.spread, interpolate(self.heights, position))
        return affine + stirring + bends, found


def _measured(
    system: FlatSDE, t: Tensor, x: Tensor, floor: Tensor, correlated: bool, symmetry: Symmetry
) -> tuple[Tensor, Tensor, Tensor]:
    blur, spread = blur_and_spread(x, floor)
    mean = symmetry.odd(x.mean(0))
    spread = symmetry.size(spread, x.mean(0))
    stirs = torch.full_like(spread, _only_stirs(system, t, x, spread))
    whole_F = system.F(t, x)
    sigma = system.sigma(t, x)
    F = whole_F * (1 - stirs)
    variance = system.noise.variance(sigma).expand_as(x)
    drift = symmetry.odd(F.mean(0))
    # In units of the spread, so that no choice of units can spoil the solution.
    u = (x - mean) / spread
    f = (F - drift) / spread
    if correlated:
        D = torch.einsum("bik,bjk->ij", sigma, sigma) / len(x) if sigma.ndim == 3 else variance.mean(0).diag()
        u_wide = u.double()
        C = u_wide.T @ u_wide / len(x)
        sides = torch.stack([u_wide.T @ f.double() / len(x), (D / spread / spread[:, None] / 2).double()])
        by_drift, by_noise = torch.linalg.solve(C + _RIDGE * C.diag().diag(), sides).to(x)
        slope = (by_drift + by_noise) * spread / spread[:, None]
    else:
        by_drift = symmetry.pooled((u * f).mean(0)) / symmetry.pooled(u.square().mean(0))
        slope = by_drift + symmetry.pooled(variance.mean(0)) / (2 * symmetry.pooled(x.var(0) + (x.mean(0) - mean) ** 2))
    unexplained = (f - times(u, by_drift)).std(0) + _LEAST_SPEED * (whole_F / spread).abs().mean(0)
    speed = torch.hypot(unexplained * spread, (variance / blur).square().mean(0).sqrt() / 2)
    heights = bumps.fitted(u, F - drift - times(x - mean, slope), variance / (2 * spread))
    low, high = symmetry.extremes(x.amin(0), x.amax(0))
    moments = Moments(mean, spread, symmetry.size(blur), low, high, drift, stirs, symmetry.size(speed))
    return torch.stack(moments), slope, symmetry.odd(heights.T).T


def _only_stirs(system: FlatSDE, t: Tensor, x: Tensor, spread: Tensor) -> bool:
    """Whether the Jacobian of F differs from path to path, but its trace hardly does."""
    # A coordinate with no noise would have no room for a correction where F has levelled off.
    if x.shape[1] > _WIDEST_STIRRED or not system.invertible:
        return False
    J = jacobian(partial(system.F, t), x[:_STIRRED_ROWS]) * spread / spread[:, None]
    change = J.std(0).max()
    rounding = 1e-4 * J.abs().max()
    return bool(change > rounding and J.diagonal(dim1=1, dim2=2).sum(1).std() < change / 4)
