"""Composes random SDEs, and holds the estimator's routes to the discrete theorem on them, path by path.

The suite tries a few. For a larger sweep: python tests/random_sdes.py FIRST_SEED LAST_SEED [compiled]
"""

import random
import sys
import warnings
from dataclasses import dataclass
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch.func import grad
from truth import gen, normal

import divker_torch as dk
from divker_torch.compiler import acceleration, safety_net
from divker_torch.solvers import randomness

F64, STEPS, ROWS, T0 = torch.float64, 3, 3, 0.0


@dataclass
class Case:
    name: str
    sde: dk.SDE
    M: int
    K: int
    alpha: Any
    context: Any
    dt: float


def compose(seed, dt):
    """Coefficients read the step number `t / dt`, so that their branches fall within a run of any length."""
    rng, tags = random.Random(seed), []
    M, noise = rng.choice([1, 2, 3, 5]), rng.choice(["isotropic", "diagonal", "general"])
    signed = rng.random() < 0.5
    K = rng.choice([1, M, M + 1]) if signed and noise == "general" else M
    with_context = rng.random() < 0.3

    def pick(**options):
        tags.append(name := rng.choice(sorted(options)))
        return options[name]

    def term():
        W, number = normal(M, M, seed=rng.randrange(99), dtype=F64), rng.uniform(0.5, 1.5)

        def filled(x):
            out = torch.zeros_like(x)
            out[:, 0] = x[:, -1].cos()
            return out

        def by_autograd(x):
            return torch.autograd.grad((x.requires_grad_() @ W).tanh().sum(), x, create_graph=True)[0] / 3

        shape = pick(
            constant=lambda x: torch.full_like(x, number / 2),
            elementwise=lambda x: (number * x).sin(),
            rolled=lambda x: x.roll(1, 1).tanh(),
            dense=lambda x: (x @ W).sin(),
            literal=lambda x: (x * torch.tensor(W[0].tolist(), dtype=F64)).cos(),
            radial=lambda x: (-(x * x).sum(1, True)).exp().expand_as(x),
            chosen=lambda x: [x.sin(), x.flip(1).cos()][number > 1],
            filled=filled,
            force=lambda x: grad(lambda y: (y + 4).norm(dim=1).sin().sum())(x),
            autograd=by_autograd,
        )
        return shape

    def timed():
        first, second = term(), term()
        fn = pick(
            steady=lambda t, x: first(x),
            branch=lambda t, x: first(x) if t < 0.5 * dt else second(x),
            window=lambda t, x: second(x) if 0.5 * dt < t < 1.5 * dt else first(x),
            where=lambda t, x: torch.where(t < 1.5 * dt, first(x), second(x)),
            growing=lambda t, x: first(x) * (t / (STEPS * dt)).clamp(max=1),
            numpy=lambda t, x: first(x) * float(np.interp(t, [0, STEPS * dt], [0, 1])),
        )
        return fn

    f, g, mixing = timed(), timed(), normal(M, K, seed=seed % 50, dtype=F64)
    offset = pick(negative=-2.0, crossing=0.0, positive=2.0) if signed else 2.0

    def drift(t, x, context=0.0):
        return f(t, x) - x * (1 + context)

    def diffusion(t, x, context=0.0):
        value = g(t, x) * (1 + 0.2 * context)
        if noise == "general":
            return offset * torch.eye(M, K, dtype=F64) + value[:, :, None] * mixing.tanh() / (2 * M)
        return offset + (value.mean(1) if noise == "isotropic" else value)

    def gain(t, x):
        return mixing + x.sin()[:, :, None]

    alpha = dk.alpha.Gain(gain) if signed else lambda t, x: 3 + 2 * x[:, 0].sin()
    sde = dk.SDE(drift, diffusion, noise, stratonovich=rng.random() < 0.4)
    context = normal(ROWS, 1, seed=3, dtype=F64).tanh() if with_context else None
    name = f"seed {seed}: M={M} K={K} {noise} stratonovich={sde.stratonovich} context={with_context} {tags}"
    return Case(name, sde, M, K, alpha, context, dt)


def theorem(case, t, x, nu, dB, context):
    """One step of one path, from dense Jacobians by plain autograd."""
    sde, dt, extra = case.sde, case.dt, [] if context is None else [context[None]]

    def jacobian(fn, y):
        value = fn(y)
        rows = [torch.autograd.grad(v + 0 * y.sum(), y, create_graph=True)[0] for v in value.flatten()]
        return torch.stack(rows).view(*value.shape, -1)

    def Sigma(y):
        value = sde.diffusion(t, y[None], *extra)[0]
        return value if sde.noise == "general" else torch.diag(value * torch.ones_like(y))

    def step(y):
        F = sde.drift(t, y[None], *extra)[0]
        if sde.stratonovich:
            F = F + torch.einsum("ikj,jk->i", jacobian(Sigma, y), Sigma(y)) / 2
        return y + F * dt + Sigma(y) @ dB

    x, dB = x.clone().requires_grad_(), dB.clone().requires_grad_()
    J, end = jacobian(step, x), step(x).detach()
    by_x, by_noise = torch.autograd.grad(J.logdet() + 0 * (x.sum() + dB.sum()), (x, dB))
    carried = torch.linalg.solve(J.T, nu - by_x)
    if isinstance(case.alpha, dk.alpha.Gain):
        change = case.alpha.value(t, end[None])[0] @ (-dB / dt - Sigma(x).T @ carried - by_noise)
    else:
        change = case.alpha(t, end[None])[0] * (-torch.linalg.solve(Sigma(x).T, dB) / dt - carried)
    return end, (carried + change * dt).detach()


def largest_gap(case, traced=False, **options):
    """Between the estimator and the theorem on the same increments: in x, and in ν."""
    x0, nu0, drawn = normal(ROWS, case.M, dtype=F64), normal(ROWS, case.M, seed=2, dtype=F64), []
    stream = randomness.NoiseStream.__iter__

    def recorded(self):
        drawn.clear()  # the paths' own stream is the last to start
        for bits in stream(self):
            drawn.append(bits)
            yield bits

    with (
        mock.patch.object(randomness.NoiseStream, "__iter__", recorded),
        mock.patch.object(acceleration.CompilePolicy, "trace_after", 0 if traced else 1e9),
        mock.patch.object(acceleration.CompilePolicy, "native_after", 1e9),
        mock.patch.object(acceleration.CompilePolicy, "compile_after", 1e9),
        mock.patch.object(safety_net, "agrees", return_value=True),  # it would hide a fault of the compiler
        warnings.catch_warnings(action="ignore", category=dk.DivkerWarning),
    ):
        estimator = dk.ScoreEstimator(case.sde, case.alpha, case.dt, **{"scheme": "expanded"} | options)
        found = estimator(x0, STEPS * case.dt, nu0, gen(), context=case.context)
    gaps = []
    for row, (x, nu) in enumerate(zip(x0, nu0, strict=True)):
        for n, bits in enumerate(drawn[:STEPS]):
            dB = randomness.increment(bits[row, : case.K], torch.tensor(case.dt, dtype=F64))
            context = None if case.context is None else case.context[row]
            x, nu = theorem(case, torch.tensor(n * case.dt, dtype=F64), x, nu, dB, context)
        gaps.append([float((found.x[row] - x).abs().max()), float((found.nu[row] - nu).abs().max())])
    return torch.tensor(gaps, dtype=F64).amax(0).tolist()


def check(seed, compiled=False):
    """The exact scheme agrees to rounding. The expanded one leaves dt^1.5 a step, where a missing term leaves dt;
    torchsde's Euler steps replace ΔB² by dt, and leave dt where a missing noise term leaves √dt."""
    coarse, fine = compose(seed, 1e-3), compose(seed, 1e-8)  # any finer, and rounding in the kernel term shows
    routes = [
        (coarse, {"scheme": "exact"}, 1e-9),
        (fine, {"traces": "exact"}, 0.05 * fine.dt),
        (fine, {"traces": "exact", "solver": "torchsde"}, 1e-2 * fine.dt**0.5),
        (coarse, {"scheme": "exact", "traced": True}, 1e-9),
    ]
    for case, options, slack in routes:
        in_x, in_nu = largest_gap(case, **options)
        assert in_x < 1e-12, (case.name, options, in_x)
        assert in_nu < slack, (case.name, options, in_nu)
    # With probes ν differs from the theorem's, but every route must differ from it alike.
    plain = largest_gap(coarse)
    for options in [{"traced": True}, *[{"compile": True}] * compiled]:
        assert np.allclose(largest_gap(coarse, **options), plain, rtol=0, atol=1e-10), (coarse.name, options)


if __name__ == "__main__":
    failures = 0
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            check(seed, compiled=len(sys.argv) > 3)
        except Exception as error:
            failures += 1
            print(compose(seed, 1.0).name, repr(error)[:400], flush=True)
    sys.exit(f"{failures} failed" if failures else print("all passed"))
