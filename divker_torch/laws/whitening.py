"""The change of variables between the score of a given SDE and what its network sees and gives.

The states are brought to coordinates y, and whitened by the paths' own mean and covariance at that time:
`u = W (y − mean)`. The network corrects the score `−u` of a Gaussian, so its output is small and of unit scale.

Mostly y is x. Where an invertible Σ depends on x, `y = ∫ Σ⁻¹ dx` along the line from the paths' centre, and the score
is measured as `Σᵀ ∇log h`. That turns `dx = x dB` into Brownian motion, and takes the long tails off others.

Beside u the network sees x and the drift, both standardised: near equilibrium the score is a multiple of the drift.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from divker_torch.systems.sde import FlatSDE

VIEWS = 3  # u, x and the drift
_NODES = ((0.1127017, 5 / 18), (0.5, 8 / 18), (0.8872983, 5 / 18))  # Gauss-Legendre on [0, 1]


class Moments(NamedTuple):
    """Of the paths at one time. A table holds them as the rows of a `(5 + M, M)` matrix."""

    centre: Tensor  # of x
    spread: Tensor
    drift_centre: Tensor
    drift_spread: Tensor
    mean: Tensor  # of y
    W: Tensor

    @classmethod
    def unpacked(cls, rows: Tensor) -> "Moments":
        return cls(*rows[:5].unbind(), rows[5:])  # type: ignore[call-arg]


def measure(system: FlatSDE, t: Tensor, x: Tensor, by_noise: bool) -> Tensor:
    """The packed moments of these states, with W⁻¹ in place of W, as that is what varies evenly in time."""
    centre = x.mean(0)
    y, drift = _coordinates(system, t, x, centre, by_noise)
    covariance = y.cpu().double().T.cov().reshape(x.shape[1], -1)
    root, failed = torch.linalg.cholesky_ex(covariance + 1e-12 * covariance.diag().diag())
    drift_spread = drift.std(0) + 1e-3 * drift.mean(0).abs()  # a constant drift must not show its rounding
    rows = centre, x.std(0), drift.mean(0), torch.where(drift_spread > 0, drift_spread, 1), y.mean(0)
    return torch.cat([torch.stack(rows), (root * torch.where(failed > 0, torch.nan, 1)).to(x)])


def inverted(table: Tensor) -> Tensor:
    """Rows of `measure`, with W."""
    root = table[..., 5:, :]
    W = torch.linalg.solve_triangular(root, torch.eye(root.shape[-1]).to(root).expand_as(root), upper=False)
    return torch.cat([table[..., :5, :], W], -2)


def _coordinates(system: FlatSDE, t: Tensor, x: Tensor, centre: Tensor, by_noise: bool) -> tuple[Tensor, Tensor]:
    """y, and the drift in the same units."""
    offset, drift, noise = x - centre, system.written_drift(t, x), system.noise
    if not by_noise:
        return offset, drift
    parts = [weight * noise.solve(system.sigma(t, centre + node * offset), offset) for node, weight in _NODES]
    return parts[0] + parts[1] + parts[2], noise.solve(system.sigma(t, x), drift)


class Whitening:
    """At one time `t` and a batch of states `x`."""

    def __init__(self, system: FlatSDE, moments: Moments, by_noise: bool, t: Tensor, x: Tensor) -> None:
        self.noise, self.sigma, self.W, self.by_noise = system.noise, system.sigma(t, x), moments.W, by_noise
        y, drift = _coordinates(system, t, x, moments.centre, by_noise)
        self.u = (y - moments.mean) @ self.W.T
        others = (x - moments.centre) / moments.spread, (drift - moments.drift_centre) / moments.drift_spread
        self.input = torch.cat([self.u, *others], 1)

    def covector(self, whitened: Tensor) -> Tensor:
        return self.noise.solve_transposed(self.sigma, whitened @ self.W) if self.by_noise else whitened @ self.W

    def whitened(self, covector: Tensor) -> Tensor:
        """The inverse of `covector`."""
        in_y = self.noise.apply_transposed(self.sigma, covector) if self.by_noise else covector
        return torch.linalg.solve_triangular(self.W, in_y, upper=False, left=False)

    def kick(self, v: Tensor) -> Tensor:
        """How far the noise `Σ v` moves u."""
        return (v if self.by_noise else self.noise.apply(self.sigma, v)) @ self.W.T

    def along_noise(self, whitened: Tensor) -> Tensor:
        """`Σᵀ covector(whitened)`, with no division by Σ."""
        return whitened @ self.W if self.by_noise else self.noise.apply_transposed(self.sigma, whitened @ self.W)
