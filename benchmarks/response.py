"""The long-time response of a noisy chaotic system, three ways at equal cost. Prints the table of docs/measurements.md.

    python benchmarks/response.py

The system is Lorenz 96 in 10 dimensions with σ = 2, and the quantity is the long-time mean of x. With a forcing for
each coordinate there are ten derivatives, which by symmetry are each a tenth of that in a common forcing.
"""

import time
from collections.abc import Callable

import torch
import torchsde
from torch import Tensor

import divker_torch as dk

M, NOISE, DT, T, SETTLED, WINDOW, PATHS = 10, 2.0, 0.005, 20.0, 5.0, 1.0, 2000
TIMES = torch.arange(0.1, T + 0.05, 0.1, dtype=torch.float64).round(decimals=6)
LATE = TIMES >= SETTLED


def drift(t: Tensor, x: Tensor, forcing: Tensor) -> Tensor:
    return (x.roll(-1, 1) - x.roll(2, 1)) * x.roll(1, 1) - x + forcing


def by_context_score(parameters: int) -> Tensor:
    """`nu_context` only adds up along a path, so what it gathered before the window is noise, and is taken off."""
    estimator = dk.ScoreEstimator(dk.SDE(drift, NOISE), dt=DT, scheme="expanded")
    xs, nus = estimator.context_score(torch.randn(PATHS, M), TIMES, torch.full((PATHS, parameters), 8.0))
    phi, recent = xs.mean(2)[LATE], (nus - nus.roll(round(WINDOW / 0.1), 0))[LATE]
    return ((phi - phi.mean())[..., None] * recent).mean(0)[:, 0]


def by_differences(paths: int, parameters: int, step: float) -> Tensor:
    """For the first parameter, with its share of the paths."""
    paths = max(8, paths // parameters)
    shift = torch.tensor([step, -step]).repeat_interleave(paths)[:, None] * torch.eye(parameters)[0]
    x, total, steps = torch.randn(paths, M).repeat(2, 1), 0, round(T / DT)
    for n in range(steps):
        x = x + drift(0, x, 8 + shift) * DT + (NOISE * DT**0.5 * torch.randn(paths, M)).repeat(2, 1)
        total = total + x.mean(1) if n >= SETTLED / DT else total
    return (total[:paths] - total[paths:]) / (2 * step * (steps - SETTLED / DT))


def by_backpropagation(paths: int, parameters: int) -> Tensor:
    forcing = torch.full((paths, parameters), 8.0, requires_grad=True)

    class System:
        noise_type, sde_type = "diagonal", "ito"
        f = staticmethod(lambda t, x: drift(t, x, forcing))
        g = staticmethod(lambda t, x: torch.full_like(x, NOISE))

    brownian = torchsde.BrownianInterval(0.0, T, (paths, M), dt=0.1)
    xs = torchsde.sdeint(System(), torch.randn(paths, M), torch.cat([TIMES[:1] * 0, TIMES]), brownian, "euler", DT)[1:]
    return torch.autograd.grad(xs.mean(2)[LATE].mean(0).sum(), forcing)[0][:, 0]


def timed(run: Callable[..., Tensor], *args: float) -> tuple[str, float]:
    started, samples = time.perf_counter(), run(*args).double()
    return f"{samples.mean():.3g} ± {samples.std() / len(samples) ** 0.5:.2g}", time.perf_counter() - started


if __name__ == "__main__":
    torch.manual_seed(0)
    print("| parameters | way | derivative | s |\n|---|---|---|---|")
    for parameters in (1, M):
        found, seconds = timed(by_context_score, parameters)
        print(f"| {parameters} | `context_score` | {found} | {seconds:.0f} |", flush=True)
        paths = round(4000 * seconds / timed(by_differences, 4000, 1, 1.0)[1])
        for step in (1.0, 0.1, 0.01):
            found, _ = timed(by_differences, paths, parameters, step)
            print(f"| {parameters} | differences of ±{step:g} | {found} | the same |")
    found, seconds = timed(by_backpropagation, 200, 1)
    print(f"| 1 | backpropagation through `torchsde.sdeint` | {found} | {seconds:.0f} |")
