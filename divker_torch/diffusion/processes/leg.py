"""The Gaussian leg, which carries whatever law an SDE has reached at T on to a standard normal one.

The states at T are whitened to y, and mixed with normal noise z as `y cos θ + z sin θ`. That is the variance-preserving
process, and at θ = π/2 it is exactly normal. So no prior is fitted, and any T is right. The network gives the
probability flow's velocity in θ, which is the conditional mean of `z cos θ − y sin θ`.

To a user the leg is the time from T to 2T, and its states are those of the SDE, with the whitening undone.
"""

import math
from typing import Any

import torch
from torch import Tensor

from divker_torch.diffusion.preconditioning.moments import interpolate, times
from divker_torch.diffusion.processes import bumps
from divker_torch.formats.fitted_state import FittedModule
from divker_torch.solvers.randomness import normal_like
from divker_torch.systems.symmetry import Symmetry

# The network's times for the leg start here. The SDE's end well before, since its output jumps in between.
SDE_ENDS, _LEG_STARTS = 0.65, 0.75
_POWER = 1.5  # the levels are closer together at small θ, where what the SDE has left sharp is learned
_RIDGE = 1e-6


class GaussianLeg(FittedModule):
    """With that many noise `levels` in training."""

    mean: Tensor
    spread: Tensor
    roots: Tensor  # the symmetric square root of the correlation matrix, and its inverse; or 1 and 1
    heights: Tensor  # of the bumps that are the first guess at the velocity, (levels + 1, M, bumps)

    def __init__(self, levels: int) -> None:
        super().__init__()
        self.levels = levels
        self.expect("mean", "spread", "roots", "heights")

    def fit(self, ends: Tensor, correlated: bool, symmetry: Symmetry, generator: torch.Generator) -> None:
        """To the states at T."""
        self.mean = symmetry.odd(ends.mean(0))
        self.spread = symmetry.size(ends.std(0), ends.mean(0))
        self.roots = ends.new_ones(2, ends.shape[1])
        if correlated:
            u = ((ends - self.mean) / self.spread).double()
            variances, axes = torch.linalg.eigh(u.T @ u / len(u))
            self.roots = torch.stack([axes * (variances + _RIDGE) ** power @ axes.T for power in (0.5, -0.5)]).to(ends)
        # By Stein's identity, as z is normal.
        y = self.whiten(ends)
        z = normal_like(ends, generator)
        fits = []
        for angle in self.angles(self.levels).to(ends):
            u = y * angle.cos() + z * angle.sin()
            fits.append(bumps.fitted(u, -y * angle.sin(), torch.ones_like(u) * angle.sin() * angle.cos()))
        self.heights = symmetry.odd(torch.stack(fits).mT).mT

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self.levels = len(self.heights) - 1 if len(self.heights) else self.levels

    def guess(self, angle: Tensor, y: Tensor) -> Tensor:
        """At the velocity."""
        position = self.levels * (angle.cpu().double().clamp(min=0) / (math.pi / 2)) ** (1 / _POWER)
        return bumps.summed(y, interpolate(self.heights, position))

    def whiten(self, x: Tensor) -> Tensor:
        return times((x - self.mean) / self.spread, self.roots[1])

    def unwhiten(self, y: Tensor) -> Tensor:
        return times(y, self.roots[0]) * self.spread + self.mean

    def unwhiten_score(self, score: Tensor) -> Tensor:
        return times(score, self.roots[1]) / self.spread

    def log_slope(self, x: Tensor) -> Tensor:
        """`log det ∂whiten/∂x`, for each row or for all."""
        of_roots = float(torch.linalg.slogdet(self.roots[1].cpu())[1]) if self.roots.ndim == 3 else 0.0
        return of_roots - self.spread.log().sum()

    def angles(self, steps: int) -> Tensor:
        """From 0 to π/2, spaced as in training."""
        return math.pi / 2 * torch.linspace(0, 1, steps + 1, dtype=torch.float64) ** _POWER

    def training_angles(self) -> Tensor:
        return self.angles(2 * self.levels)[1::2]

    def time(self, angle: Tensor, T: float) -> Tensor:
        return T * (1 + angle / (math.pi / 2))

    def angle(self, t: Tensor, T: float) -> Tensor:
        return (t / T - 1) * (math.pi / 2)

    def progress(self, angle: Tensor) -> Tensor:
        """Time as the network sees it."""
        return _LEG_STARTS + (1 - _LEG_STARTS) * (angle.clamp(min=0) / (math.pi / 2)) ** (1 / _POWER)

    def noised(self, angle: Tensor, ends: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """The leg's states from those at T, and samples of what its velocity has beyond the guess."""
        y = self.whiten(ends)
        noisy = y * angle.cos() + z * angle.sin()
        return noisy, z * angle.cos() - y * angle.sin() - self.guess(angle, noisy)
