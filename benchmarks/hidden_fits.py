"""Standard models with a hidden state, and a plain particle filter in NumPy that owes nothing to the package."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import known_fits
import numpy as np
import torch
from scipy import special, stats
from torch.distributions import LogNormal, Normal, Poisson, constraints

import divker_torch as dk

Array = np.ndarray
Random = np.random.Generator


@dataclass(frozen=True)
class Hidden:
    """The NumPy functions take the parameters' values first, and states `(M, particles)` with constant noise."""

    sde: dk.SDE
    truth: dict[str, float]
    options: dict[str, Any]
    times: Array
    first: Callable[[Array, Random, int], Array]
    drift: Callable[[Array, Array, int], Any]  # in the gap that follows that row
    noise: Callable[[Array], Any]
    law: Callable[[Array, Array], Any]  # of a row, from scipy.stats, with the columns first
    steps: int = 10  # of Heun's, in a gap
    exact: Callable[[Array, Array], float] | None = None  # the log-likelihood of (values, observed), if it is known
    reach: float = 1.5  # standard errors; with more rows the plain filter is noisier, and a quadratic holds farther

    def moved(self, values: Array, x: Array, row: int, rng: Random) -> Array:
        dt = (self.times[row + 1] - self.times[row]) / self.steps
        for _ in range(self.steps):
            kick = np.reshape(self.noise(values), (-1, 1)) * math.sqrt(dt) * rng.standard_normal(x.shape)
            slope = np.asarray(self.drift(values, x, row))
            x = x + kick + (slope + np.asarray(self.drift(values, x + kick + slope * dt, row))) * (dt / 2)
        return x

    def draw(self, rng: Random) -> Array:
        values = np.array([*self.truth.values()])
        states = [self.first(values, rng, 1)]
        for row in range(len(self.times) - 1):
            states.append(self.moved(values, states[-1], row, rng))
        return np.array([np.ravel(self.law(values, x).rvs(random_state=rng)) for x in states], float)

    def fit(self, observed: Array, factors: Array, seed: int = 0) -> "dk.SDEFit":
        guess = dict(
            zip(self.truth, np.array([*self.truth.values()]) * np.resize(factors, len(self.truth)), strict=True)
        )
        return dk.fit_sde(self.sde, guess, self.times, observed, list(guess), seed=seed, **self.options)

    def log_likelihood(self, values: Array, observed: Array, particles: int, rng: Random) -> float:
        x = self.first(values, rng, particles)
        total = 0.0
        for row, y in enumerate(observed):
            x = self.moved(values, x, row - 1, rng) if row else x
            law = self.law(values, x)
            density = law.logpdf if hasattr(law.dist, "pdf") else law.logpmf
            logs = np.nan_to_num(density(y[:, None]), nan=-np.inf).sum(0)
            total += special.logsumexp(logs) - math.log(particles)
            places = (rng.random() + np.arange(particles)) / particles
            x = x[:, np.searchsorted(special.softmax(logs).cumsum(), places).clip(max=particles - 1)]
        return total

    def maximum(self, observed: Array, fit: "dk.SDEFit", particles: int) -> tuple[Array, Array, float]:
        """As `Known.exact`, from a quadratic through the plain filter's values near a fit."""
        if self.exact is not None:
            return known_fits.maximum(lambda values: self.exact(values, observed), np.array([*self.truth.values()]))
        rng = np.random.default_rng(0)
        centre = np.array([*fit.values.values()])
        P = len(centre)
        axes = np.linalg.cholesky(fit.covariance.numpy() / centre / centre[:, None])  # in the logarithms
        pairs = list(combinations_with_replacement(range(P), 2))
        half = rng.standard_normal((len(pairs) + 6, P))
        half *= self.reach / np.linalg.norm(half, axis=1, keepdims=True)
        z = np.concatenate([half, -half, np.zeros((4, P))])
        logs = [self.log_likelihood(centre * np.exp(axes @ row), observed, particles, rng) for row in z]
        terms = np.column_stack([np.ones(len(z)), z, *(z[:, i] * z[:, j] for i, j in pairs)])
        level, slope, bends = np.split(np.linalg.lstsq(terms, logs)[0], [1, 1 + P])
        H = np.zeros((P, P))
        H[tuple(zip(*pairs, strict=True))] = bends
        covariance = np.linalg.inv(-H - H.T)
        top = covariance @ slope
        values = centre * np.exp(axes @ top)
        return values, abs(values) * np.sqrt((axes @ covariance @ axes.T).diagonal()), level[0] + slope @ top / 2


def predator_and_prey() -> Hidden:
    """Yearly counts of both, with log-normal errors. The plain filter works in the logarithms."""

    def drift(t: torch.Tensor, x: torch.Tensor, c: torch.Tensor) -> torch.Tensor:
        return x * torch.stack([c[:, 0] - c[:, 1] * x[:, 1], c[:, 3] * x[:, 0] - c[:, 2]], 1)

    centre = np.log([30.0, 4.0])
    return Hidden(
        dk.SDE(drift, lambda t, x, c: c[:, 4:5] * x, "diagonal", domain=constraints.positive),
        {"birth": 0.55, "predation": 0.028, "death": 0.8, "feeding": 0.024, "noise": 0.15, "error": 0.15},
        {"start": LogNormal(torch.tensor(centre), 0.3), "measurement": lambda t, x, c: LogNormal(x.log(), c[:, 5:])},
        np.arange(41.0),
        lambda v, rng, n: rng.normal(centre[:, None], 0.3, (2, n)),
        lambda v, x, _: np.array([v[0] - v[1] * np.exp(x[1]), v[3] * np.exp(x[0]) - v[2]]) - v[4] ** 2 / 2,
        lambda v: v[4],
        lambda v, x: stats.lognorm(v[5], scale=np.exp(x)),
    )


def epidemic() -> Hidden:
    """The susceptible and the infected shares, in logarithms, with noise on the second. The sick are counted."""

    def drift(t: torch.Tensor, x: torch.Tensor, c: torch.Tensor) -> torch.Tensor:
        return torch.stack([-c[:, 0] * x[:, 1].exp(), c[:, 0] * x[:, 0].exp() - c[:, 1]], 1)

    first = np.log([0.99, 0.01])
    return Hidden(
        dk.SDE(drift, lambda t, x, c: torch.stack([0 * c[:, 2], c[:, 2]], 1), "diagonal"),
        {"infection": 0.5, "recovery": 0.15, "noise": 0.1},
        {"start": first, "measurement": lambda t, x, c: Poisson(1000 * x[:, 1:].exp())},
        np.arange(51.0),
        lambda v, rng, n: first[:, None].repeat(n, 1),
        lambda v, x, _: [-v[0] * np.exp(x[1]), v[0] * np.exp(x[0]) - v[1]],
        lambda v: [0, v[2]],
        lambda v, x: stats.poisson(1000 * np.exp(x[1:])),
        steps=5,
    )


def volatility() -> Hidden:
    """Returns whose log-variance is an Ornstein-Uhlenbeck process. A Gaussian filter learns nothing of it."""
    return Hidden(
        dk.SDE(lambda t, x, c: -c[:, :1] * x, lambda t, x, c: c[:, 1]),
        {"rate": 0.1, "noise": 0.5, "scale": 1.0},
        {"start": Normal(0.0, 1.0), "measurement": lambda t, x, c: Normal(0 * x, c[:, 2:] * (x / 2).exp())},
        np.arange(301.0),
        lambda v, rng, n: rng.standard_normal((1, n)),
        lambda v, x, _: -v[0] * x,
        lambda v: v[1],
        lambda v, x: stats.norm(0, v[2] * np.exp(x / 2)),
        steps=2,
    )


def two_compartments() -> Hidden:
    """An infusion for two hours in every twelve, with saturating elimination. The plasma is sampled hourly."""
    times = np.arange(73.0)
    doses = 5.0 * (times % 12 < 2)

    def drift(t: torch.Tensor, x: torch.Tensor, c: torch.Tensor) -> torch.Tensor:
        exchange = c[:, 1] * x[:, 0] - c[:, 2] * x[:, 1]
        return torch.stack([c[:, 4] - c[:, 0] * 10 * (x[:, 0] / 10).tanh() - exchange, exchange], 1)

    return Hidden(
        dk.SDE(drift, lambda t, x, c: torch.stack([c[:, 3], 0 * c[:, 3]], 1), "diagonal"),
        {"elimination": 0.3, "outward": 0.4, "back": 0.2, "noise": 0.3},
        {"start": [0.0, 0.0], "measurement": lambda t, x, c: Normal(x[:, :1], 0.2), "inputs": doses},
        times,
        lambda v, rng, n: np.zeros((2, n)),
        lambda v, x, row: [
            doses[row] - v[0] * 10 * np.tanh(x[0] / 10) - v[1] * x[0] + v[2] * x[1],
            v[1] * x[0] - v[2] * x[1],
        ],
        lambda v: [v[3], 0],
        lambda v, x: stats.norm(x[:1], 0.2),
    )


def noisy_well() -> Hidden:
    """A gap is four relaxation times within a well, so a prediction often has two peaks.

    Its likelihood is far from quadratic, so the reference is a filter on a grid.
    """
    cells = known_fits.WELL_CELLS

    def on_a_grid(values: Array, observed: Array) -> float:
        step = known_fits.well_densities(values, 0.5) * (cells[1] - cells[0])
        p = 1.0 * np.isclose(cells, 1)
        total = 0.0
        for chances in stats.norm(cells, 0.2).pdf(observed):
            total += math.log(p @ chances)
            p = (p * chances / (p @ chances)) @ step
        return total

    return Hidden(
        dk.SDE(lambda t, x, c: c[:, :1] * x - c[:, 1:2] * x**3, lambda t, x, c: c[:, 2]),
        {"a": 4.0, "b": 4.0, "noise": 1.2},
        {"start": [1.0], "measurement": 0.2},
        0.5 * np.arange(201),
        lambda v, rng, n: np.ones((1, n)),
        lambda v, x, _: v[0] * x - v[1] * x * x * x,
        lambda v: v[2],
        lambda v, x: stats.norm(x, 0.2),
        steps=20,
        exact=on_a_grid,
    )


def pendulum(rows: int = 500) -> Hidden:
    """Its angle and its velocity are both seen through noise."""

    def drift(t: torch.Tensor, x: torch.Tensor, c: torch.Tensor) -> torch.Tensor:
        return torch.stack([x[:, 1], -c[:, 0] * x[:, 0].sin() - c[:, 1] * x[:, 1]], 1)

    return Hidden(
        dk.SDE(drift, lambda t, x, c: torch.stack([0 * c[:, 2], c[:, 2]], 1)[..., None], "general"),
        {"stiffness": 4.0, "friction": 0.8, "noise": 1.0},
        {"start": [0.0, 0.0], "measurement": 0.1},
        0.5 * np.arange(rows + 1),
        lambda v, rng, n: np.zeros((2, n)),
        lambda v, x, _: [x[1], -v[0] * np.sin(x[0]) - v[1] * x[1]],
        lambda v: [0, v[2]],
        lambda v, x: stats.norm(x, 0.1),
        reach=4.0,
    )


MODELS = {
    make.__name__: make for make in (predator_and_prey, epidemic, volatility, two_compartments, noisy_well, pendulum)
}
