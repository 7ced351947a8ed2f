"""Densities with fine detail whose logarithm is known. Each gives rows, and their true log-densities."""

import math

import numpy as np
from scipy.special import logsumexp

Sample = tuple[np.ndarray, np.ndarray]


def _mixture(n: int, rng: np.random.Generator, means: np.ndarray, widths: np.ndarray) -> Sample:
    part = rng.integers(len(means), size=n)
    x = means[part] + widths[part, None] * rng.standard_normal((n, 2))
    logs = [
        logsumexp(-((rows[:, None] - means) ** 2).sum(2) / (2 * widths**2) - np.log(2 * math.pi * widths**2), 1)
        for rows in np.array_split(x, 1 + n // 2000)
    ]
    return x, np.concatenate(logs) - math.log(len(means))


def clusters(n: int, rng: np.random.Generator) -> Sample:
    """Forty of them, with widths from 0.005 to 0.15 of the spread."""
    return _mixture(n, rng, np.random.default_rng(0).standard_normal((40, 2)), np.geomspace(0.005, 0.15, 40))


def checkerboard(n: int, rng: np.random.Generator, side: int = 16) -> Sample:
    column = rng.integers(side, size=n)
    cells = np.stack([column, 2 * rng.integers(side // 2, size=n) + column % 2], 1)
    return cells + rng.random((n, 2)), np.full(n, -math.log(side**2 / 2))


def spiral(n: int, rng: np.random.Generator) -> Sample:
    """Four turns, 0.01 of the spread wide."""
    along = np.linspace(0.02, 1, 6000) ** 0.5
    means = 2 * along[:, None] * np.stack([np.cos(8 * math.pi * along), np.sin(8 * math.pi * along)], 1)
    return _mixture(n, rng, means, np.full(len(means), 0.01))


def clusters_among_others(n: int, rng: np.random.Generator) -> Sample:
    """The clusters beside six correlated normal columns."""
    (x, logs), z = clusters(n, rng), rng.standard_normal((n, 6))
    root = np.linalg.cholesky(0.5 + 0.5 * np.eye(6))
    of_others = -(z * z).sum(1) / 2 - np.log(np.diag(root)).sum() - 3 * math.log(2 * math.pi)
    return np.hstack([x, z @ root.T]), logs + of_others


DENSITIES = {
    "clusters": clusters,
    "checkerboard": checkerboard,
    "spiral": spiral,
    "clusters among others": clusters_among_others,
}
