"""The work that benchmarks/speed.py times, and the other ways to do it.

Each peer integrates the paper's first theorem from x₀ and ν₀, and returns (x, ν) at the end.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

import divker_torch as dk

ALPHA = 10.0
Run = Callable[[], tuple[Any, Any]]


@dataclass(frozen=True)
class Work:
    """`coefficients(xp)` gives F and σ for a batch, written once for both torch and jax.numpy."""

    coefficients: Callable[[Any], tuple[Callable[..., Any], Callable[..., Any]]]
    M: int
    paths: int
    steps: int
    dt: float = 0.002
    mean: float = 0.0

    def sde(self) -> dk.SDE:
        F, sigma = self.coefficients(torch)
        return dk.SDE(lambda t, x: F(x), lambda t, x: sigma(x))

    def start(self) -> tuple[torch.Tensor, torch.Tensor]:
        z = torch.randn(self.paths, self.M, generator=torch.Generator().manual_seed(1))
        return self.mean + z, -z


def cubic(xp: Any) -> Any:
    return lambda x: -(x**3), lambda x: 0.5 + xp.exp(-(x * x).sum(-1))


def lorenz96(xp: Any) -> Any:
    def F(x: Any) -> Any:
        return (xp.roll(x, -1, -1) - xp.roll(x, 2, -1)) * xp.roll(x, 1, -1) - x + 8 - 0.01 * x * x

    return F, lambda x: 2 + xp.exp(-0.5 * (x * x).sum(-1))


def ring(xp: Any) -> Any:
    def F(x: Any) -> Any:
        return x - x**3 + 0.5 * (xp.roll(x, 1, -1) + xp.roll(x, -1, -1) - 2 * x)

    return F, lambda x: 0.5 + xp.exp(-(x * x).mean(-1))


def stiff_well(xp: Any) -> Any:
    return lambda x: -50 * x / xp.sqrt(1 + x * x), lambda x: 5 * xp.ones_like(x[:, 0])


def mlp(xp: Any) -> Any:
    rng = np.random.default_rng(0)
    first, second = (xp.asarray((rng.standard_normal(s) / s[0] ** 0.5).astype("f4")) for s in ((16, 64), (64, 16)))
    return lambda x: xp.tanh(x @ first) @ second - x, lambda x: 1 + 0.5 * xp.tanh(x.mean(-1))


def student(xp: Any) -> Any:
    return lambda x: -x * (792 / 794), lambda x: xp.sqrt((10 + (x * x).sum(-1)) * (2 / 794))


WORK = {
    "1-D": Work(cubic, 1, 50_000, 300),
    "Lorenz 96": Work(lorenz96, 40, 10_000, 150, mean=1.0),
    "ring": Work(ring, 12, 20_000, 150),
    "MLP": Work(mlp, 16, 8192, 100),
    "784-D": Work(student, 784, 512, 128),
}


def ours(work: Work, alpha: Any = ALPHA, **options: Any) -> Run:
    estimator, (x0, nu0) = (
        dk.ScoreEstimator(work.sde(), alpha, work.dt, **{"scheme": "expanded"} | options),
        work.start(),
    )
    return lambda: estimator(x0, work.steps * work.dt, nu0)


def normals_alone(work: Work) -> Callable[[], None]:
    def run() -> None:
        out = torch.empty(work.paths, work.M)
        for _ in range(work.steps):
            out.normal_()

    return run


def euler_alone(work: Work) -> Callable[[], None]:
    (F, sigma), (x0, _) = work.coefficients(torch), work.start()

    def run() -> None:
        x = x0
        for _ in range(work.steps):
            x = torch.addcmul(x.add(F(x), alpha=work.dt), sigma(x)[:, None], torch.randn_like(x), value=work.dt**0.5)

    return run


def stock_torchsde(work: Work) -> Run:
    import torchsde

    system, y0, T = dk.CovectorSDE(work.sde(), ALPHA), torch.cat(work.start(), 1), work.steps * work.dt

    def run() -> tuple[Any, Any]:
        # With `dt`, the Brownian tree is built at its best size; `f_and_g_prod` alone spares the dense matrix.
        bm = torchsde.BrownianInterval(0.0, T, (work.paths, work.M), dt=work.dt)
        bare = type("Bare", (), {"noise_type": "general", "sde_type": "ito", "f_and_g_prod": system.f_and_g_prod})()
        return torchsde.sdeint(bare, y0, torch.tensor([0.0, T], dtype=torch.float64), bm=bm, dt=work.dt)[-1].chunk(2, 1)

    return run


def jax_scan(work: Work, generator: str, chunk: int | None = None, alpha: float = ALPHA) -> Run:
    """With a `chunk`, that many paths at a time, on a thread for each core."""
    import jax
    import jax.numpy as jnp

    (F, sigma), dt = work.coefficients(jnp), work.dt

    def step(state: Any, key: Any) -> Any:
        x, nu = state
        noise_key, probe_key = jax.random.split(key)
        dB = jax.random.normal(noise_key, x.shape) * dt**0.5
        # One word gives 32 probes, and one coordinate needs none.
        words = jax.random.bits(probe_key, (len(x), -(-work.M // 32), 1))
        bits = (words >> jnp.arange(32, dtype="uint32")).reshape(len(x), -1)[:, : work.M] & 1
        z = 2.0 * bits - 1 if work.M > 1 else jnp.ones_like(x)

        def paired(y: Any) -> Any:
            value, along = jax.jvp(F, (y,), (z,))
            return (value * nu + along * z).sum(), value

        from_drift, drift = jax.grad(paired, has_aux=True)(x)
        slope_of = jax.grad(lambda y: sigma(y).sum())
        s, slope = sigma(x)[:, None], slope_of(x)
        bend = jax.jvp(slope_of, (x,), (dB,))[1]
        n = (slope * dB).sum(-1, keepdims=True)
        c = slope * (nu * dB).sum(-1, keepdims=True) + bend
        second = slope * (c * dB).sum(-1, keepdims=True) + n * bend
        return (x + drift * dt + s * dB, nu - (from_drift + alpha * nu) * dt - c + second - alpha * dB / s), None

    solve = jax.jit(lambda state, key: jax.lax.scan(step, state, jax.random.split(key, work.steps))[0])
    starts = list(
        zip(
            *([jnp.asarray(rows.numpy()) for rows in part.split(chunk or work.paths)] for part in work.start()),
            strict=True,
        )
    )

    def of_chunk(k: int) -> Any:
        return jax.block_until_ready(solve(starts[k], jax.random.key(k, impl=generator)))

    return _on_threads(of_chunk, len(starts))


def numpy_by_hand(work: Work, values: int = 2**15, alpha: float = ALPHA) -> Run:
    """In chunks of that many `values`, with the paths along the fast axis, on a thread for each core."""
    step, dt = BY_HAND[work.coefficients], work.dt
    xs, nus = (np.array_split(part.numpy(), max(1, part.numel() // values)) for part in work.start())

    def of_chunk(k: int) -> tuple[Any, Any]:
        rng, x, nu = np.random.Generator(np.random.SFC64(k)), xs[k].T.copy(), nus[k].T.copy()
        for _ in range(work.steps):
            x, nu = step(x, nu, rng.standard_normal(x.shape, np.float32) * dt**0.5, dt, alpha)
        return x.T, nu.T

    return _on_threads(of_chunk, len(xs))


def _on_threads(of_chunk: Callable[[int], tuple[Any, Any]], chunks: int) -> Run:
    def run() -> tuple[Any, Any]:
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            xs, nus = zip(*pool.map(of_chunk, range(chunks)), strict=True)
        return np.concatenate(xs), np.concatenate(nus)

    return run


def _cubic_step(x: Any, nu: Any, dB: Any, dt: float, alpha: float) -> tuple[Any, Any]:
    square = x * x
    bump = np.exp(-square)
    sigma, n, bend = 0.5 + bump, -2 * x * bump * dB, (4 * square - 2) * bump * dB
    c = n * nu + bend
    d_nu = ((3 * square - alpha) * nu + 6 * x) * dt - c + n * (c + bend) - alpha * dB / sigma
    return x - square * x * dt + sigma * dB, nu + d_nu


def _stiff_well_step(x: Any, nu: Any, dB: Any, dt: float, alpha: float) -> tuple[Any, Any]:
    q = 1 / (1 + x * x)
    pull = 50 * dt * np.sqrt(q)
    return x - pull * x + 5 * dB, (1 - alpha * dt) * nu + pull * q * (nu - 3 * x * q) - alpha / 5 * dB


def _lorenz96_step(x: Any, nu: Any, dB: Any, dt: float, alpha: float) -> tuple[Any, Any]:
    behind, gap = np.roll(x, 1, 0), np.roll(x, -1, 0) - np.roll(x, 2, 0)
    carried, (sigma, along_x, along_dB) = nu * behind, _bump_terms(x, nu, dB, 2.0, 1.0, alpha)
    pulled = np.roll(carried, 1, 0) - np.roll(carried, -2, 0) + np.roll(nu * gap, -1, 0) + (alpha - 1 - 0.02 * x) * nu
    nu = nu + (0.02 - pulled) * dt + along_x * x + along_dB * dB
    return x + (gap * behind - x + 8 - 0.01 * x * x) * dt + sigma * dB, nu


def _ring_step(x: Any, nu: Any, dB: Any, dt: float, alpha: float) -> tuple[Any, Any]:
    def neighbours(v: Any) -> Any:
        return (np.roll(v, 1, 0) + np.roll(v, -1, 0)) * (dt / 2)

    square_dt, (sigma, along_x, along_dB) = x * x * dt, _bump_terms(x, nu, dB, 0.5, 2 / len(x), alpha)
    nu = (3 * square_dt + (1 - alpha * dt)) * nu - neighbours(nu) + (along_x + 6 * dt) * x + along_dB * dB
    return x - square_dt * x + neighbours(x) + sigma * dB, nu


def _bump_terms(x: Any, nu: Any, dB: Any, floor: float, k: float, alpha: float) -> tuple[Any, Any, Any]:
    """`σ = floor + exp(−k|x|²/2)`, and the noise's part of the change of ν, which points along x and along ΔB."""
    xx, x_dB, nu_dB, dB_dB = (np.einsum("ip,ip->p", a, b) for a, b in ((x, x), (x, dB), (nu, dB), (dB, dB)))
    bump = np.exp(np.maximum(-k / 2 * xx, -20))  # subnormal numbers are slow
    g = k * bump
    c = g * (k * x_dB - nu_dB)
    along_x = -c - g * (c * x_dB - g * dB_dB + g * k * x_dB * x_dB)
    return floor + bump, along_x, g + g * g * x_dB - alpha / (floor + bump)


BY_HAND = {cubic: _cubic_step, stiff_well: _stiff_well_step, lorenz96: _lorenz96_step, ring: _ring_step}
