"""Gaussians that are fitted to paths at each time. They whiten a network's input, and give a first guess at a score."""

from typing import NamedTuple

import torch
from torch import Tensor

from divker_torch.devices import moved_like


class Gaussian(NamedTuple):
    mean: Tensor  # (M,)
    W: Tensor  # the inverse of the covariance's Cholesky factor, (M, M); or of the standard deviations, (M,)

    def whiten(self, x: Tensor) -> Tensor:
        """`W (x − mean)` for each row of x."""
        return times(x - self.mean, self.W.t())

    def score(self, x: Tensor) -> Tensor:
        return -times(self.whiten(x), self.W)


def times(rows: Tensor, W: Tensor) -> Tensor:
    """`rows @ W`, where W may also be a diagonal or a number."""
    return rows @ W if W.ndim == 2 else rows * W


def covariance_root(x: Tensor, ridge: float) -> Tensor:
    """The Cholesky factor of the rows' covariance, or NaN if there is none. `ridge` is relative to each variance."""
    covariance = x.cpu().double().T.cov().reshape(x.shape[1], -1)
    root, failed = torch.linalg.cholesky_ex(covariance + ridge * covariance.diag().diag())
    return (root * torch.where(failed > 0, torch.nan, 1)).to(x)


def inverse_root(root: Tensor) -> Tensor:
    """W from Cholesky factors. Tables hold the factors, as those vary evenly in time."""
    return torch.linalg.solve_triangular(root, torch.eye(root.shape[-1]).to(root).expand_as(root), upper=False)


def interpolate(table: Tensor, position: Tensor | float) -> Tensor:
    """The entry at a position that need not be whole, given on the CPU. Beyond its ends a table is constant."""
    position = torch.as_tensor(position, dtype=torch.float64).clamp(0, len(table) - 1)
    n = position.long().clamp(max=len(table) - 2)
    return torch.lerp(*_neighbours(table, n), moved_like(position - n, table))


def position_in(grid: Tensor, value: Tensor) -> Tensor:
    """Counts the entries of an increasing float64 `grid` from 0, and runs evenly between them."""
    n = (grid[1:-1] < value).sum()
    before, after = _neighbours(grid, n)
    return n + (value - before) / (after - before)


def _neighbours(table: Tensor, n: Tensor) -> tuple[Tensor, Tensor]:
    """Entries n and n + 1. Under `vmap`, older versions of torch cannot index by a tensor with no axis."""
    pair = table[torch.stack([n, n + 1])]
    return pair[0], pair[1]
