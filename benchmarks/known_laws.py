"""Laws of SDEs that are known with no sampling and no time step, and the error of score samples against them."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded
from torch import Tensor

Coefficient = Callable[[Tensor, Tensor], Tensor]
Score = Callable[[Tensor], Tensor]


def fokker_planck(
    F: Coefficient,
    sigma: Coefficient,
    start: tuple[float, float],
    times: Sequence[float],
    reach: tuple[float, float],
    breaks: Sequence[float] = (),
) -> list[CubicSpline]:
    """log h at each of the `times`, for a 1-D Itô SDE from `N(mean, std²)`; a `std` of 0 means a point.

    It takes finite volumes on the interval `reach`, and Crank-Nicolson steps that end at any `breaks`. The scores are
    right to about 0.01%, or 0.2% where the drift moves the law by many times its width.
    """
    x = torch.linspace(*reach, 5001, dtype=torch.float64)[:, None]
    (mean, std), dx, t0 = start, float(x[1] - x[0]), 0.0
    if not std:  # begin once the law is two cells wide
        at = x.new_zeros(()), x.new_full((1, 1), mean)
        t0, std = (2 * dx / float(sigma(*at))) ** 2, 2 * dx
        mean += float(F(*at)) * t0
    h, found = np.exp(-(((x[:, 0].numpy() - mean) / std) ** 2) / 2) / (std * np.sqrt(2 * np.pi)), []
    for begin, end in pairwise(sorted({t0, *times, *breaks})):
        for before, after in pairwise(begin + (end - begin) * np.linspace(0, 1, 801) ** 2):
            t = x.new_tensor((before + after) / 2)
            drift = F(t, (x[1:] + x[:-1]) / 2)[:, 0].numpy() / (2 * dx)
            spreading = (torch.as_tensor(sigma(t, x)).reshape(-1) ** 2).expand(len(x)).numpy() / (2 * dx**2)
            up, down = ((after - before) / 2 * rate for rate in (spreading[:-1] + drift, spreading[1:] - drift))
            bands = [np.append(0, -down), 1 + np.append(up, 0) + np.append(0, down), np.append(-up, 0)]
            h = 2 * solve_banded((1, 1), np.stack(bands), h) - h
        if end in times:
            found.append(CubicSpline(x[:, 0], np.log(np.maximum(h, 1e-14 * h.max()))))
    return found


def slope_of(log_h: CubicSpline) -> Score:
    return lambda x: torch.from_numpy(log_h(x.numpy(), 1))


def gaussian_law(A: Tensor, noise: Tensor, start: Tensor, t: float) -> tuple[Tensor, Tensor]:
    """The mean and covariance of `dx = A x dt + noise dB` from a point, by Van Loan's formula and 12 doublings."""
    A, noise, M = A.double(), noise.double(), len(A)
    block = torch.cat([torch.cat([-A, noise @ noise.T], 1), torch.cat([0 * A, A.T], 1)]).mul(t / 2**12).matrix_exp()
    J, covariance = block[M:, M:].T, block[M:, M:].T @ block[:M, M:]
    for _ in range(12):
        J, covariance = J @ J, covariance + J @ covariance @ J.T
    return J @ start.double(), covariance


def score_error(x: Tensor, nu: Tensor, score: Tensor) -> tuple[float, float]:
    """The root mean square of `E[ν | x] − score` over that of the score, with x whitened; and its resolution.

    The difference is projected on a constant and on functions of each whitened coordinate: a line, and smooth steps
    at its quantiles. What sampling adds to its square is measured on 32 parts of the paths, and subtracted.
    """
    x, nu, score = (part.reshape(len(x), -1).double() for part in (x, nu, score))
    M, root = x.shape[1], torch.linalg.cholesky(x.T.cov().reshape(x.shape[1], -1))
    u = torch.linalg.solve_triangular(root.T, x - x.mean(0), upper=True, left=False)
    shares = torch.special.ndtr(torch.linspace(-3, 3, 17 if M == 1 else 7 if M < 4 else 5, dtype=x.dtype))
    knots = u[:200_000].quantile(shares, 0)
    widths = knots.diff(dim=0)[1:].minimum(knots.diff(dim=0)[:-1])
    gram, sums = 0, []
    for part, miss in zip(u.chunk(32), ((nu - score) @ root).chunk(32), strict=True):
        phi = torch.cat([part[:, :1] ** 0, part, ((part[:, None] - knots[1:-1]) / widths).tanh().flatten(1)], 1)
        gram, sums = gram + phi.T @ phi / len(x), [*sums, phi.T @ miss / len(part)]
    mixing = torch.linalg.cholesky(gram + 1e-6 * torch.eye(len(gram))).inverse()
    parts = (mixing @ torch.stack(sums)).flatten(1) / (score @ root).square().sum(1).mean().sqrt()
    noise = parts.var(0) / len(parts)
    square = parts.mean(0).square().sum() - noise.sum()
    return float(square.clamp(min=0).sqrt()), float((2 * noise.square().sum()) ** 0.25)
