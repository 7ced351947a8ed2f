"""SDEs with data and exact likelihoods, which owe nothing to the package: closed forms, Kalman filters, quadrature."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy import interpolate, linalg, optimize, stats
from scipy.spatial.transform import Rotation

import divker_torch as dk

Array = np.ndarray


@dataclass(frozen=True)
class Known:
    sde: dk.SDE
    truth: dict[str, float]
    draw: Callable[[np.random.Generator], tuple[Any, Any]]  # times, and what was observed
    log_likelihood: Callable[[Array, Any, Any], float]  # (values, times, observed)
    options: dict[str, Any] = field(default_factory=dict)

    def guess(self, seed: int = 0) -> dict[str, float]:
        """It is 50% off."""
        return {name: value * (0.5 if (k + seed) % 2 else 1.5) for k, (name, value) in enumerate(self.truth.items())}

    def fit(self, times: Any, observed: Any, seed: int = 0) -> "dk.SDEFit":
        guess = self.guess(seed)
        return dk.fit_sde(self.sde, guess, times, observed, positive=list(guess), seed=seed, **self.options)

    def exact(self, times: Any, observed: Any) -> tuple[Array, Array, float]:
        """The maximum-likelihood estimates, their standard errors, and the log-likelihood."""
        return maximum(lambda values: self.log_likelihood(values, times, observed), np.array([*self.truth.values()]))


def maximum(log_likelihood: Callable[[Array], float], start: Array) -> tuple[Array, Array, float]:
    def loss(u: Array) -> float:
        return -log_likelihood(np.exp(u))

    u = optimize.minimize(loss, np.log(start), method="Nelder-Mead", options={"xatol": 1e-4, "fatol": 1e-4}).x
    h = 2e-3 * np.eye(len(u))
    H = [[loss(u + a + b) - loss(u + a - b) - loss(u - a + b) + loss(u - a - b) for a in h] for b in h]
    return np.exp(u), np.exp(u) * np.sqrt(np.linalg.inv(H).diagonal()) * 2 * h[0, 0], -loss(u)


def square_root_law(values: Array, gap: Array | float, x: Array) -> Any:
    """Of a square-root process, a `gap` after it was at x."""
    rate, level, noise = values
    scale = noise**2 * -np.expm1(-rate * gap) / (4 * rate)
    return stats.ncx2(4 * rate * level / noise**2, x * np.exp(-rate * gap) / scale, scale=scale)


def square_root(n: int = 300, irregular: bool = False) -> Known:
    """Cox, Ingersoll and Ross's interest rates, with a gap of 0.7 relaxation times."""
    truth = {"rate": 2.8, "level": 0.05, "noise": 0.25}

    def draw(rng: np.random.Generator) -> tuple[Array, Array]:
        gaps, x = rng.exponential(0.25, n) if irregular else np.full(n, 0.25), [0.05]
        for gap in gaps:
            x.append(square_root_law(np.array([*truth.values()]), gap, x[-1]).rvs(random_state=rng))
        return np.append(0, gaps.cumsum()), np.array(x)[:, None]

    sde = dk.SDE(lambda t, x, c: c[:, :1] * (c[:, 1:2] - x), lambda t, x, c: c[:, 2:] * x.sqrt(), domain=(0, None))
    return Known(sde, truth, draw, lambda v, t, x: square_root_law(v, np.diff(t), x[:-1, 0]).logpdf(x[1:, 0]).sum())


def on_a_grid(drift: Callable[[Array], Array], noise: float, x: Array, gap: float) -> Array:
    """Transition densities, from row to column, between reflecting ends: by a birth and death chain on the cells x."""
    h = x[1] - x[0]
    push = drift(x[:-1] + h / 2) * h / noise**2
    rates = noise**2 / (2 * h * h) * (np.diag(np.exp(push), 1) + np.diag(np.exp(-push), -1))
    values, vectors = linalg.eigh_tridiagonal(-rates.sum(1), np.full(len(x) - 1, noise**2 / (2 * h * h)))
    log_root = np.append(0, push.cumsum())  # of the stationary density, which makes the generator symmetric
    return ((vectors * np.exp(values * gap)) @ vectors.T * np.exp(log_root - log_root[:, None])).clip(min=1e-300) / h


WELL_CELLS = np.linspace(-2.2, 2.2, 441)


def well_densities(values: Array, gap: float) -> Array:
    return on_a_grid(lambda x: values[0] * x - values[1] * x**3, values[2], WELL_CELLS, gap)


WELL = dk.SDE(lambda t, x, c: c[:, :1] * x - c[:, 1:2] * x**3, lambda t, x, c: c[:, 2])


def double_well(n: int = 300, gap: float = 2.0) -> Known:
    """A gap of 2 is sixteen relaxation times within a well."""
    truth = {"a": 4.0, "b": 4.0, "noise": 1.2}

    def draw(rng: np.random.Generator) -> tuple[Array, Array]:
        densities, cells = well_densities(np.array([*truth.values()]), gap), [320]
        for _ in range(n):
            cells.append(rng.choice(len(WELL_CELLS), p=densities[cells[-1]] / densities[cells[-1]].sum()))
        return gap * np.arange(n + 1), (WELL_CELLS[cells] + rng.uniform(-0.005, 0.005, n + 1))[:, None]

    def log_likelihood(values: Array, times: Array, x: Array) -> float:
        spline = interpolate.RectBivariateSpline(WELL_CELLS, WELL_CELLS, well_densities(values, gap), kx=1, ky=1)
        return np.log(spline.ev(x[:-1, 0], x[1:, 0])).sum()

    return Known(WELL, truth, draw, log_likelihood)


def well_snapshots(n: int = 300) -> Known:
    """Three snapshots of cells that start on one side of the barrier."""
    truth, times = {"a": 4.0, "b": 4.0, "noise": 1.2}, np.array([0, 0.15, 0.5, 1.5])
    start = stats.norm(0.3, 0.1).pdf(WELL_CELLS) * 0.01

    def draw(rng: np.random.Generator) -> tuple[Array, list[Array | None]]:
        laws = [start @ well_densities(np.array([*truth.values()]), t) for t in times[1:]]
        return times, [
            None,
            *(rng.choice(WELL_CELLS, (n, 1), p=p / p.sum()) + rng.uniform(-0.005, 0.005, (n, 1)) for p in laws),
        ]

    def log_likelihood(values: Array, times: Array, observed: list[Array]) -> float:
        pairs = zip(times[1:], observed[1:], strict=True)
        return sum(np.log(np.interp(x[:, 0], WELL_CELLS, start @ well_densities(values, t))).sum() for t, x in pairs)

    return Known(WELL, truth, draw, log_likelihood, {"snapshots": True, "start": torch.distributions.Normal(0.3, 0.1)})


def linear_step(A: Array, D: Array, gap: float) -> tuple[Array, Array]:
    """The matrix and the covariance of a gap under `dx = A x dt + noise`, by Van Loan's method."""
    M, block = len(A), linalg.expm(np.block([[-A, D], [0 * A, A.T]]) * gap)
    return block[M:, M:].T, block[M:, M:].T @ block[:M, M:]


def kalman(A: Array, D: Array, noise: float, mean: Array, P: Array, times: Array, observed: Array) -> float:
    total, steps = 0.0, {gap: linear_step(A, D, gap) for gap in np.unique(np.diff(times).round(12))}
    for gap, y in zip(np.diff(times, prepend=times[0]).round(12), observed, strict=True):
        if gap:
            mean, P = steps[gap][0] @ mean, steps[gap][0] @ P @ steps[gap][0].T + steps[gap][1]
        for k in (~np.isnan(y)).nonzero()[0]:
            if (S := P[k, k] + noise**2) > 0:
                total -= (math.log(math.tau * S) + (y[k] - mean[k]) ** 2 / S) / 2
                mean, P = mean + P[k] * (y[k] - mean[k]) / S, P - np.outer(P[k], P[k]) / S
    return total


def oscillator(n: int = 100, seen: str = "position", noise: float = 0.0, gap: float = 0.5) -> Known:
    """Its noise is on the velocity alone. `seen` is "position"; "both"; or "bent": both, as their sinh."""
    truth, bent = {"stiffness": 4.0, "friction": 0.8, "noise": 1.0}, seen == "bent"
    widths = np.array([0.4, 0.8]) * (seen == "position")

    def matrices(values: Array) -> tuple[Array, Array]:
        return np.array([[0, 1], [-values[0], -values[1]]]), np.diag([0, values[2] ** 2])

    def draw(rng: np.random.Generator) -> tuple[Array, Array]:
        (step, covariance), x = linear_step(*matrices(np.array([*truth.values()])), gap), [rng.normal(0, widths)]
        for _ in range(n):
            x.append(rng.multivariate_normal(step @ x[-1], covariance))
        y = np.array(x) + noise * rng.normal(size=(n + 1, 2))
        return gap * np.arange(n + 1), np.sinh(y) if bent else y * [1, np.nan if seen == "position" else 1]

    def log_likelihood(values: Array, times: Array, y: Array) -> float:
        x = np.arcsinh(y) if bent else y
        return kalman(*matrices(values), noise, np.zeros(2), np.diag(widths**2), times, x) - (
            np.log1p(y[1:] ** 2).sum() / 2 if bent else 0
        )

    def drift(t: torch.Tensor, y: torch.Tensor, c: torch.Tensor) -> torch.Tensor:
        x = y.asinh() if bent else y
        F = torch.stack([x[:, 1], -c[:, 0] * x[:, 0] - c[:, 1] * x[:, 1]], 1)
        return F * (1 + y * y).sqrt() + torch.stack([0 * c[:, 2], c[:, 2] ** 2 * y[:, 1] / 2], 1) if bent else F

    def diffusion(t: torch.Tensor, y: torch.Tensor, c: torch.Tensor) -> torch.Tensor:
        return torch.stack([0 * c[:, 2], c[:, 2] * (1 + y[:, 1] ** 2).sqrt() if bent else c[:, 2]], 1)[..., None]

    start = torch.distributions.Normal(torch.zeros(2), torch.tensor(widths).float()) if widths.any() else [0.0, 0.0]
    return Known(
        dk.SDE(drift, diffusion, "general"), truth, draw, log_likelihood, {"start": start, "measurement": noise}
    )


def dosed(n: int = 100) -> Known:
    """Doses as an input, at irregular times, and an error bar for each row."""
    truth, design = {"rate": 0.5, "noise": 0.6, "gain": 2.0}, np.random.default_rng(0)
    gaps, doses, bars = design.uniform(0.05, 1, n), design.choice([0.0, 1, 3], n + 1), design.choice([0.1, 0.5], n + 1)

    def steps(values: Array) -> Iterator[tuple[float, ...]]:
        """`x' = kept x + pushed + √variance z` in each gap, and the error bar at its end."""
        rate, noise, gain = values
        kept = np.exp(-rate * gaps)
        pushed = gain * doses[:-1] * (1 - kept) / rate
        return zip(kept, pushed, noise**2 * (1 - kept**2) / (2 * rate), bars[1:], strict=True)

    def draw(rng: np.random.Generator) -> tuple[Array, Array]:
        x = [0.0]
        for kept, pushed, variance, _ in steps(np.array([*truth.values()])):
            x.append(rng.normal(kept * x[-1] + pushed, variance**0.5))
        return np.append(0, gaps.cumsum()), rng.normal(x, bars)[:, None]

    def by_kalman(values: Array, times: Array, observed: Array) -> float:
        mean, P, total = 0.0, 0.0, stats.norm(0, bars[0]).logpdf(observed[0, 0])
        for y, (kept, pushed, variance, bar) in zip(observed[1:, 0], steps(values), strict=True):
            mean, P = kept * mean + pushed, kept**2 * P + variance
            S = P + bar**2
            total -= (math.log(math.tau * S) + (y - mean) ** 2 / S) / 2
            mean, P = mean + P * (y - mean) / S, P - P * P / S
        return total

    sde = dk.SDE(lambda t, x, c: c[:, 2:3] * c[:, 3:] - c[:, :1] * x, lambda t, x, c: c[:, 1])
    return Known(sde, truth, draw, by_kalman, {"start": [0.0], "inputs": doses, "measurement": bars[:, None]})


def counts(n: int = 200) -> Known:
    """Poisson counts, whose rate's logarithm is an Ornstein-Uhlenbeck process."""
    truth, cells, gap = {"rate": 0.5, "level": 2.0, "noise": 0.6}, np.linspace(-2, 6, 241), 0.5

    def law(values: Array, x: Any) -> Any:
        rate, level, noise = values
        return stats.norm(
            level + (x - level) * math.exp(-rate * gap), noise * (-math.expm1(-2 * rate * gap) / (2 * rate)) ** 0.5
        )

    def draw(rng: np.random.Generator) -> tuple[Array, Array]:
        x = [rng.normal(2, 0.6)]
        for _ in range(n):
            x.append(law(np.array([*truth.values()]), x[-1]).rvs(random_state=rng))
        return gap * np.arange(n + 1), rng.poisson(np.exp(x))[:, None].astype(float)

    def log_likelihood(values: Array, times: Array, y: Array) -> float:
        h, total = cells[1] - cells[0], 0.0
        step, p = law(values, cells[:, None]).pdf(cells) * h, stats.norm(2, 0.6).pdf(cells) * h
        for chances in stats.poisson(np.exp(cells)).pmf(y):
            total, p = total + math.log(p @ chances), (p * chances / (p @ chances)) @ step
        return total

    sde = dk.SDE(lambda t, x, c: c[:, :1] * (c[:, 1:2] - x), lambda t, x, c: c[:, 2])
    options = {
        "start": torch.distributions.Normal(2.0, 0.6),
        "measurement": lambda t, x, c: torch.distributions.Poisson(x.exp()),
    }
    return Known(sde, truth, draw, log_likelihood, options)


def between_walls(n: int = 300, gap: float = 0.5) -> Known:
    """A pull towards a point near one of two reflecting walls."""
    truth, cells = {"rate": 1.5, "level": 0.2, "noise": 0.5}, (np.arange(400) + 0.5) / 400

    def densities(values: Array) -> Array:
        return on_a_grid(lambda x: values[0] * (values[1] - x), values[2], cells, gap)

    def draw(rng: np.random.Generator) -> tuple[Array, Array]:
        chances, visited = densities(np.array([*truth.values()])), [100]
        for _ in range(n):
            visited.append(rng.choice(len(cells), p=chances[visited[-1]] / chances[visited[-1]].sum()))
        return gap * np.arange(n + 1), cells[visited][:, None]

    def log_likelihood(values: Array, times: Array, x: Array) -> float:
        visited = (x[:, 0] * len(cells)).astype(int)
        return np.log(densities(values)[visited[:-1], visited[1:]]).sum()

    walls = dk.domains.Reflecting(0, 1)
    sde = dk.SDE(lambda t, x, c: c[:, :1] * (c[:, 1:2] - x), lambda t, x, c: c[:, 2], domain=walls)
    return Known(sde, truth, draw, log_likelihood)


def turning_sphere(n: int = 200, gap: float = 0.5) -> Known:
    """Brownian motion on a sphere that turns about its third axis."""
    truth, degrees, angles = {"speed": 1.0, "noise": 0.6}, np.arange(60), np.linspace(0, math.pi, 2001)

    def kernel(noise: float, cosines: Array) -> Array:
        weights = (2 * degrees + 1) / (4 * math.pi) * np.exp(-degrees * (degrees + 1) * noise**2 * gap / 2)
        return np.polynomial.legendre.legval(cosines, weights).clip(min=1e-300)

    def turned(speed: float, x: Array) -> Array:
        return Rotation.from_rotvec([0, 0, speed * gap]).apply(x)

    def draw(rng: np.random.Generator) -> tuple[Array, Array]:
        mass, x = (kernel(truth["noise"], np.cos(angles)) * np.sin(angles)).cumsum(), [np.array([1.0, 0, 0])]
        for angle in np.interp(rng.random(n) * mass[-1], mass, angles):
            across = np.cross(centre := turned(truth["speed"], x[-1]), rng.normal(size=3))
            x.append(math.cos(angle) * centre + math.sin(angle) * across / np.linalg.norm(across))
        return gap * np.arange(n + 1), np.array(x)

    def log_likelihood(values: Array, times: Array, x: Array) -> float:
        return np.log(kernel(values[1], (turned(values[0], x[:-1]) * x[1:]).sum(1))).sum()

    def drift(t: torch.Tensor, x: torch.Tensor, c: torch.Tensor) -> torch.Tensor:
        return c[:, :1] * torch.stack([-x[:, 1], x[:, 0], 0 * x[:, 2]], 1)

    return Known(dk.SDE(drift, lambda t, x, c: c[:, 1], domain=dk.domains.Sphere()), truth, draw, log_likelihood)


def ckls_log_likelihood(values: Array, times: Array, x: Array) -> float:
    """Of `dx = (a + b x) dt + c xᵈ dB` with d > 1, at even gaps. In `y = −x¹⁻ᵈ / c (d − 1)` the noise is 1."""
    (a, b, c, d), x, gap = values, x[:, 0], times[1] - times[0]

    def drift(y: Array) -> Array:
        x = (c * (1 - d) * y) ** (1 / (1 - d))
        return (a + b * x) / (c * x**d) - c * d * x ** (d - 1) / 2

    y = x ** (1 - d) / (c * (1 - d))
    cells = np.linspace(y.min() - 4 * gap**0.5, min(y.max() + 4 * gap**0.5, y.max() / 2), 1000)
    logs = interpolate.RectBivariateSpline(cells, cells, np.log(on_a_grid(drift, 1.0, cells, gap)), kx=1, ky=1)
    return (logs.ev(y[:-1], y[1:]) - np.log(c * x[1:] ** d)).sum()


def euler(sde: dk.SDE, values: Array, times: Array, x: Array) -> float:
    """The log-likelihood of a scalar SDE under one Euler step for each gap."""
    starts, gaps = torch.tensor(x[:-1]), np.diff(times)[:, None]
    context = torch.tensor(values).expand(len(starts), -1)
    drift, noise = (part(None, starts, context).reshape(-1, 1).numpy() for part in (sde.drift, sde.diffusion))
    return stats.norm(x[:-1] + drift * gaps, abs(noise) * gaps**0.5).logpdf(x[1:]).sum()
