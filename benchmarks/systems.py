"""The variance of ν, with the default settings, for each kind of system. Prints the table of docs/measurements.md.

python benchmarks/systems.py
"""

import time

import torch
from torch import Tensor, nn

import divker_torch as dk

E, PATHS = dk.examples, 20_000
torch.manual_seed(0)
NETWORK = nn.Sequential(nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, 8))


def force(t: Tensor, x: Tensor) -> Tensor:
    x.requires_grad_()
    return -torch.autograd.grad((x**4).sum() / 4, x, create_graph=True)[0]


# name: the system, the start point, T, dt
SYSTEMS = {
    "`underdamped()`": (E.underdamped(), [-1, 0], 2, 0.005),
    "`van_der_pol()`": (E.van_der_pol(), [1, 0], 2, 0.005),
    "`fitzhugh_nagumo()`, T = 0.3": (E.fitzhugh_nagumo(), [0, 0], 0.3, 0.001),
    "`fitzhugh_nagumo()`, T = 1": (E.fitzhugh_nagumo(), [0, 0], 1, 0.001),
    "`fitzhugh_nagumo()`, T = 5": (E.fitzhugh_nagumo(), [0, 0], 5, 0.002),
    "`gene_expression()`": (E.gene_expression(), [40, 100], 1, 0.005),
    "`σ = −0.3 x`": (dk.SDE(lambda t, x: 0.05 * x, lambda t, x: -0.3 * x), [1], 1, 0.005),
    "`σ = (1, x₀)`": (
        dk.SDE(lambda t, x: -x, lambda t, x: torch.stack([1 + 0 * x[:, 0], x[:, 0]], 1), "diagonal"),
        [0.5, 0],
        1,
        0.005,
    ),
    "`σ = √2t`": (dk.SDE(lambda t, x: 0 * x, lambda t, x: (2 * t).sqrt()), [0], 1, 0.005),
    "`cir()`": (E.cir(), [0.04], 1, 0.004),
    "`heston()`": (E.heston(), [0, 0.04], 1, 0.004),
    "`jacobi()`": (E.jacobi(), [0.5], 1, 0.004),
    "`sir()`": (E.sir(), [950, 50], 2, 0.002),
    "a ReLU network, 8-D": (
        dk.SDE(lambda t, x: 4 * NETWORK(x) - x, lambda t, x: 1 + 0.3 * x.sin(), "diagonal"),
        [0] * 8,
        1,
        0.005,
    ),
    "a force from autograd": (dk.SDE(force, 1.0), [1, 0], 1, 0.005),
}

if __name__ == "__main__":
    print("| system | variance | Stein: largest residual, in s.e. | widest s.e. | s |\n" + "|---" * 5 + "|")
    for name, (sde, start, T, dt) in SYSTEMS.items():
        started = time.perf_counter()
        x, nu = dk.ScoreEstimator(sde, dt=dt, scheme="expanded")(torch.tensor(start).float().repeat(PATHS, 1), T)
        seconds, (value, error) = time.perf_counter() - started, dk.stein_residuals(x, nu)
        variance = (nu.double() @ torch.linalg.cholesky(x.double().T.cov().reshape(len(start), -1))).square().mean()
        print(
            f"| {name} | {variance:.3g} | {(value / error).abs().max():.1f} | {error.max():.2g} | {seconds:.1f} |",
            flush=True,
        )
