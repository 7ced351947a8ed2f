"""The variance of ν under `auto` and under the best constant α. Prints the table of docs/measurements.md.

    python benchmarks/alpha.py [chosen]

With `chosen` it takes the systems of tolerance.py instead, on their chosen steps.
"""

import math
import sys
from dataclasses import dataclass

import tolerance
import torch
from torch import Tensor

import divker_torch as dk
from divker_torch.scores.checks.quadrature import euler_density
from divker_torch.systems.calculus import Field

CONSTANTS = (0.3, 0.5, 1, 1.5, 2, 3, 5, 7, 10, 14, 20, 30, 50, 70, 100, 150)
RATES = [0.1, 1.0, 10.0, 50.0]
ROTATED = torch.logspace(math.log10(0.2), math.log10(40), 6)
AXES = torch.linalg.qr(torch.randn(6, 6, generator=torch.Generator().manual_seed(0)))[0]


@dataclass(frozen=True)
class Case:
    name: str
    sde: dk.SDE
    T: float
    dt: float
    M: int = 1
    std: float = 1.0  # of the Gaussian start
    paths: int = 20_000


CASES = [
    Case("the paper's 1-D system", dk.examples.cubic(), 1.5, 0.004),
    Case("double well, σ = 0.7", dk.examples.double_well(), 2.0, 0.004),
    Case("strong contraction, −10x³", dk.examples.cubic(1.0, 0, 10.0), 1.0, 0.002, std=0.5),
    Case("weak noise, −x³, σ = 0.1", dk.examples.cubic(0.1, 0), 2.0, 0.004),
    Case("−10x³ and σ = 0.1", dk.examples.cubic(0.1, 0, 10.0), 1.0, 0.002, std=0.5),
    Case("rates 0.1, 1, 10, 50", dk.examples.relaxation(RATES), 1.0, 0.002, M=4, paths=8000),
    Case(
        "rates 0.2 to 40, rotated",
        dk.SDE(lambda t, x: -(x @ AXES * ROTATED) @ AXES.T, 1.0),
        1.0,
        0.002,
        M=6,
        paths=8000,
    ),
    Case("Lorenz 96, varying σ", dk.examples.lorenz96(15.0, 3.0), 1.0, 0.004, M=40, paths=1600),
]


def true_score(case: Case) -> Field | None:
    steps = round(case.T / case.dt)
    if case.M == 1:
        return euler_density(case.sde, torch.linspace(0, case.T, steps + 1, dtype=torch.float64), 0, case.std).score
    if case.M in (len(RATES), len(ROTATED)):
        rates, axes = (torch.tensor(RATES), torch.eye(4)) if len(RATES) == case.M else (ROTATED, AXES)
        shrink = (1 - rates * case.dt) ** 2
        variance = shrink**steps * case.std**2 + case.dt * (1 - shrink**steps) / (1 - shrink)
        return lambda x: -(x @ axes / variance) @ axes.T
    return None


def simulate(case: Case, alpha: float | dk.alpha.Schedule, seed: int = 0) -> tuple[Tensor, Tensor]:
    generator = torch.Generator().manual_seed(seed)
    x0 = case.std * torch.randn(case.paths, case.M, generator=generator)
    return dk.ScoreEstimator(case.sde, alpha, case.dt, scheme="expanded")(x0, case.T, -x0 / case.std**2, generator)


def report(case: Case) -> None:
    score = true_score(case)

    def excess(alpha: float | dk.alpha.Schedule, seeds: int = 3) -> float:
        try:
            runs = [simulate(case, alpha, seed) for seed in range(seeds)]
        except dk.SimulationError:
            return math.inf
        return sum(float((nu - (score(x) if score else 0)).square().sum(1).mean()) for x, nu in runs) / seeds

    best = min(CONSTANTS, key=lambda value: excess(value, seeds=1))
    floor = f"{score(simulate(case, best)[0]).square().sum(1).mean():.3g}" if score else "unknown"
    constant, auto = excess(best), excess(dk.alpha.Auto())
    single = excess(dk.alpha.Auto(per_coordinate=False)) if case.M > 1 else auto
    cells = (excess(10.0), constant, auto, single)
    print(
        f"| {case.name} | {floor} | {best:g} |",
        *(f"{cell:.3g} |" for cell in cells),
        f"{auto / constant:.2f} |",
        flush=True,
    )


def on_chosen_steps(name: str) -> None:
    """The mean square of ν at the last time, in units of the spread. The constants lie around the fit's own rate."""
    torch.manual_seed(0)
    case = tolerance.CASES[name]
    x0, score0 = case.start(20_000)
    sde = tolerance.in_units(case, torch.ones(x0.shape[1]), 1.0)

    def mean_square(estimator: dk.ScoreEstimator, grid: Tensor | None = None) -> float:
        try:
            x, nu = estimator(x0, case.times[-1], score0, torch.Generator().manual_seed(0), grid=grid)
        except dk.SimulationError:
            return math.inf
        return float((nu.double() * x.std(0)).square().sum(1).mean())

    fitted = dk.ScoreEstimator(sde)
    auto, rate = mean_square(fitted), max(float(fitted.alpha.mean_rate.median()), 1 / case.times[-1])
    constants = (dk.ScoreEstimator(sde, share * rate) for share in (0, 0.25, 0.5, 1, 1.5, 2, 3, 5))
    best = min(mean_square(estimator, fitted.steps.times) for estimator in constants)
    print(f"| {name} | {auto:.3g} | {best:.3g} | {auto / best:.2f} |", flush=True)


if __name__ == "__main__" and sys.argv[1:]:
    print("| system | auto | best constant | auto / best |")
    for name in tolerance.CASES:
        on_chosen_steps(name)
elif __name__ == "__main__":
    print("| system | Fisher information | best α | α = 10 | best constant | auto | auto, one rate | auto / best |")
    print("|---" * 8 + "|")
    for case in CASES:
        report(case)
