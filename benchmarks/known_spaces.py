"""Known densities on a sphere, a torus, a box and a simplex, with their scores under Brownian motion there.

The scores come from the Laplacian's eigenfunctions, and share no code with the package.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy import ndimage, special, stats

import divker_torch as dk

GRID, DEGREES, ANGLES = 512, 400, np.linspace(0, math.pi, 4001)
Array = np.ndarray


@dataclass(frozen=True)
class Known:
    process: Callable[[], dk.processes.ForwardProcess]
    draw: Callable[[int, np.random.Generator], Array]
    log_density: Callable[[Array], Array]
    score: Callable[[float, Array], Array]  # at a time, and at the process's states
    flat: Callable[[Array], tuple[Array, Array]]  # a practitioner's coordinates, and their log-density less the rows'
    is_inside: Callable[[Array], Array]  # for samples in those coordinates
    is_at_edge: Callable[[Array], Array]  # the same: next to a wall, a seam or a pole


def mixture(weights: list[float], parts: list) -> tuple[Callable, Callable]:
    def draw(n: int, rng: np.random.Generator) -> Array:
        counts = rng.multinomial(n, weights)
        return rng.permutation(
            np.vstack([part.rvs(k, random_state=rng) for part, k in zip(parts, counts, strict=True)])
        )

    return draw, lambda x: special.logsumexp([part.logpdf(x) for part in parts], 0, np.array(weights)[:, None])


def on_grid(log_density: Callable[[Array], Array], walls: bool) -> Callable[[float, Array], Array]:
    """The score under `dx = √2 dB` on the square of side π with walls, or on the torus of side 2π."""
    cell = math.tau / GRID / (1 + walls)
    side = (np.arange(GRID) + 0.5) * cell

    @cache
    def spectrum() -> Array:
        h = np.exp(log_density(np.stack(np.meshgrid(side, side, indexing="ij"), 2).reshape(-1, 2))).reshape(GRID, GRID)
        return np.fft.fft2(np.pad(h, (0, GRID * walls), "symmetric"))

    def score(t: float, x: Array) -> Array:
        k = np.meshgrid(*[np.fft.fftfreq(len(spectrum()), 1 / len(spectrum()))] * 2, indexing="ij")
        blurred = spectrum() * np.exp(-(k[0] ** 2 + k[1] ** 2) * t)
        h, *slopes = (
            ndimage.map_coordinates(np.fft.ifft2(blurred * factor).real, x.T / cell - 0.5, order=3, mode="grid-wrap")
            for factor in (1, 1j * k[0], 1j * k[1])
        )
        return np.stack(slopes, 1) / h[:, None]

    return score


@cache
def _legendre_tables() -> tuple[Array, Array]:
    slopes = legendre.legder(np.eye(DEGREES + 1))
    return legendre.legvander(np.cos(ANGLES), DEGREES), legendre.legvander(np.cos(ANGLES), DEGREES - 1) @ slopes


def zonal(t: float, coefficients: Array | float = 1.0) -> tuple[Array, Array]:
    """A density about a pole after the time t of Brownian motion, and its slope in the cosine, at the `ANGLES`."""
    degree = np.arange(DEGREES + 1)
    weights = coefficients * (2 * degree + 1) / (4 * math.pi) * np.exp(-degree * (degree + 1) * t / 2)
    return _legendre_tables()[0] @ weights, _legendre_tables()[1] @ weights


def sphere() -> Known:
    """Von Mises-Fisher bumps, of which one sits on a pole and one on the date line."""
    centres = np.array([[0, 0, 1], [-1, 0, 0.1], [1, 1, -0.5], [0.7, 1, -0.1], [0.3, -1, -1], [1, -0.6, 0.4]])
    centres, kappas = centres / np.linalg.norm(centres, axis=1)[:, None], [40, 60, 150, 25, 8, 100]
    weights = [0.2, 0.2, 0.1, 0.15, 0.25, 0.1]
    draw, log_density = mixture(weights, list(map(stats.vonmises_fisher, centres, kappas)))

    def score(t: float, x: Array) -> Array:
        h, slope = 0.0, 0.0
        for weight, centre, kappa in zip(weights, centres, kappas, strict=True):
            bessel = special.ive(np.arange(DEGREES + 1) + 0.5, kappa)
            own = [np.interp(np.arccos((x @ centre).clip(-1, 1)), ANGLES, v) for v in zonal(t, bessel / bessel[0])]
            h, slope = h + weight * own[0], slope + weight * own[1][:, None] * (centre - x * (x @ centre)[:, None])
        return slope / h[:, None]

    def flat(x: Array) -> tuple[Array, Array]:
        return np.stack([np.arcsin(x[:, 2]), np.arctan2(x[:, 1], x[:, 0])], 1), np.log1p(-(x[:, 2] ** 2)) / 2

    return Known(
        dk.processes.Spherical,
        draw,
        log_density,
        score,
        flat,
        lambda u: abs(u) <= [math.pi / 2, math.pi],
        lambda u: abs(u) > [1.5, 3.1],
    )


def torus() -> Known:
    """Wrapped Gaussians: one on both seams, a slanted ridge across one, and two more."""
    shapes = [[[0.1, 0], [0, 0.05]], [[1.2, 1.14], [1.14, 1.2]], [[0.02, -0.01], [-0.01, 0.04]], [[0.3, 0], [0, 0.6]]]
    parts = list(map(stats.multivariate_normal, [[0.1, 6.2], [5.5, 3], [2, 4.5], [3, 1.5]], shapes))
    draw, unwrapped = mixture([0.25, 0.35, 0.15, 0.25], parts)

    def log_density(x: Array) -> Array:
        return special.logsumexp([unwrapped(x + math.tau * (np.array(k) - 1)) for k in np.ndindex(3, 3)], 0)

    return Known(
        dk.processes.Torus,
        lambda n, rng: draw(n, rng) % math.tau,
        log_density,
        on_grid(log_density, walls=False),
        lambda x: (x, 0 * x[:, 0]),
        lambda u: (u >= 0) & (u <= math.tau),
        lambda u: abs(u - math.pi) > math.pi - 0.03,
    )


@dataclass(frozen=True)
class Truncated:
    """A Gaussian with independent coordinates, cut off at the unit square."""

    centre: tuple[float, float]
    widths: tuple[float, float]

    def _law(self) -> stats.rv_continuous:
        centre, widths = np.array(self.centre), np.array(self.widths)
        return stats.truncnorm(-centre / widths, (1 - centre) / widths, centre, widths)

    def rvs(self, n: int, random_state: np.random.Generator) -> Array:
        return self._law().rvs((n, 2), random_state=random_state)

    def logpdf(self, x: Array) -> Array:
        return self._law().logpdf(x).sum(1)


def box() -> Known:
    """Its density is greatest in a corner and along two walls."""
    parts = [
        ((-0.1, -0.1), (0.12, 0.15)),
        ((1.05, 0.5), (0.06, 0.2)),
        ((0.4, 1), (0.1, 0.04)),
        ((0.5, 0.4), (0.1, 0.1)),
    ]
    draw, log_density = mixture([0.3, 0.3, 0.2, 0.2], [Truncated(*part) for part in parts])
    score = on_grid(lambda x: log_density(x / math.pi), walls=True)
    return Known(
        dk.processes.Reflected,
        draw,
        log_density,
        score,
        lambda x: (x, 0 * x[:, 0]),
        lambda u: (u >= 0) & (u <= 1),
        lambda u: abs(u - 0.5) > 0.497,
    )


def simplex() -> Known:
    """Dirichlet laws: in a corner, along an edge, and two inside."""
    weights, shapes = [0.3, 0.3, 0.2, 0.2], np.array([[12, 1, 1], [0.5, 8, 6], [30, 25, 40], [4, 2, 25]])
    draw = mixture(weights, list(map(stats.dirichlet, shapes)))[0]

    def log_density(x: Array) -> Array:
        levels = special.gammaln(shapes.sum(1)) - special.gammaln(shapes).sum(1)
        return special.logsumexp(np.log(x) @ (shapes - 1).T + levels, 1, weights)

    def of_angles(x: Array) -> Array:
        (a, b), slopes = np.sin(x.T / 2) ** 2, np.log(np.sin(x)).sum(1)
        return log_density(np.stack([a, (1 - a) * b, (1 - a) * (1 - b)], 1)) + np.log(1 - a) + slopes

    def log_ratios(x: Array) -> tuple[Array, Array]:
        return np.log(x[:, :2] / x[:, 2:]), np.log(x).sum(1)

    return Known(
        dk.processes.Simplex,
        draw,
        log_density,
        on_grid(of_angles, walls=True),
        log_ratios,
        np.isfinite,
        lambda u: np.ptp(np.pad(u, ((0, 0), (0, 1))), 1, keepdims=True) > 6,
    )


SPACES = {"sphere": sphere, "torus": torus, "box": box, "simplex": simplex}
