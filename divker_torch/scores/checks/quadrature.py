"""The true density and score of a 1-D Euler chain, by pushing the density through its kernel on a grid."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from divker_torch.solvers.grid import even_grid
from divker_torch.solvers.schemes import Integrator
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.sde import SDE

_STEPS = 500  # of the coarser chain in `sde_density`


@dataclass(frozen=True)
class Density:
    x: Tensor
    h: Tensor
    dh: Tensor

    def score(self, x: Tensor) -> Tensor:
        inside = self.h > 1e-200
        return torch.from_numpy(np.interp(x.cpu(), self.x[inside], (self.dh / self.h)[inside])).to(x)

    def bin_means(self, points: Tensor, width: float) -> tuple[Tensor, Tensor]:
        """The mean density and the mean score in each bin."""
        cell = self.x[1] - self.x[0]
        share = ((width / 2 - (self.x - points[:, None]).abs()) / cell + 0.5).clamp(0, 1)
        return share @ self.h * cell / width, (share @ self.dh) / (share @ self.h)

    @property
    def fisher_information(self) -> float:
        return float(torch.trapezoid(self.dh**2 / self.h.clamp(min=1e-200), self.x))


@torch.no_grad()
def euler_density(sde: SDE, times: Tensor, mean: float, std: float, points: int | None = None) -> Density:
    """The density at `times[-1]` from `N(mean, std²)`, for paths that stay within 6 max(std, 1) of the mean."""
    system = FlatSDE.of(sde, (1,))
    reach = 6 * max(std, 1.0)
    coarse = torch.linspace(mean - reach, mean + reach, 401, dtype=torch.float64)[:, None]
    narrowest = float(system.sigma(times[0], coarse).min() * times.diff().min().sqrt())
    points = points or int(np.clip(3 * reach / min(narrowest, std), 1201, 6001))  # 1.5 points to the kernel's width
    x = torch.linspace(mean - reach, mean + reach, points, dtype=torch.float64)
    cell = x[1] - x[0]
    h = torch.distributions.Normal(mean, std).log_prob(x).exp()
    previous = None
    kernel = x
    slope = x
    for t, dt in zip(times[:-1], times.diff(), strict=True):
        centre = Integrator(system).step(t, dt, x[:, None], x.new_zeros(points, 1))
        moments = torch.cat([centre, system.sigma(t, x[:, None]).view(-1, 1) * dt.sqrt()], 1)
        if previous is None or not torch.allclose(moments, previous, rtol=1e-9, atol=0):
            u = (x[:, None] - moments[:, 0]) / moments[:, 1]
            dense = torch.where(u.abs() < 9, torch.exp(-u * u / 2), 0) * cell / (moments[:, 1] * np.sqrt(2 * np.pi))
            previous = moments
            kernel = dense
            slope = -u / moments[:, 1]
        before = h
        h = kernel @ h
    return Density(x, h, (kernel * slope) @ before)


def sde_density(sde: SDE, T: float, mean: float, std: float) -> Density:
    """The same for the SDE itself, by Richardson extrapolation of log h from two chains."""
    fine = euler_density(sde, even_grid(0, T, T / _STEPS / 2), mean, std)
    coarse = euler_density(sde, even_grid(0, T, T / _STEPS), mean, std, len(fine.x))
    here, there = (chain.h.clamp(min=1e-100) for chain in (fine, coarse))
    h = torch.where(here.minimum(there) > 1e-100, here * (here / there).clamp(max=2), 0)  # far tails differ wildly
    return Density(fine.x, h, h * (2 * fine.dh / here - coarse.dh / there))
