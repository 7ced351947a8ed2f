"""Scores `dk.check` on settings whose true score is known. Prints the table of docs/measurements.md.

    python benchmarks/verdict.py [seed]

A setting's true error is that of `E[ν | x]` against the SDE's score, from a run of its own with many more paths:
ν and the truth are both regressed on the truth's components, a constant, and bumps along each coordinate.
"""

import math
import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

import divker_torch as dk
from divker_torch.scores.checks.quadrature import euler_density

Start = Callable[[int], tuple[Tensor, Tensor | None]]
WRONG, RIGHT = 0.10, 0.05


@dataclass(frozen=True)
class Setting:
    name: str
    sde: dk.SDE
    start: Start
    T: float
    score: Callable[[Tensor], Tensor]
    options: dict[str, Any] = field(default_factory=dict)


def point(*x: float) -> Start:
    return lambda n: (torch.tensor(x).repeat(n, 1), None)


def gaussian(M: int = 1, std: float = 1.0, claimed: float = 1.0) -> Start:
    return lambda n: (x := std * torch.randn(n, M), -claimed * x / std**2)


def linear(
    A: Tensor, noise: Tensor, x0: Tensor, variance: float, T: float
) -> tuple[dk.SDE, Callable[[Tensor], Tensor]]:
    M = len(A)
    step = torch.linalg.matrix_exp(
        torch.cat([torch.cat([-A, noise @ noise.T], 1), torch.cat([0 * A, A.T], 1)]).double() * T / 256
    )
    J, mean, C = step[M:, M:].T, x0.double(), variance * torch.eye(M).double()
    for _ in range(256):
        mean, C = J @ mean, J @ C @ J.T + J @ step[:M, M:]
    return dk.SDE(lambda t, x: x @ A.T, noise, "general"), lambda x: ((mean - x) @ C.inverse()).float()


def by_quadrature(sde: dk.SDE, T: float, std: float = 1.0) -> Callable[[Tensor], Tensor]:
    return euler_density(sde, torch.linspace(0, T, round(T / 5e-4) + 1, dtype=torch.float64), 0, std).score


def settings() -> Iterator[Setting]:
    for rate, dts in ((100.0, (0.002, 0.005, 0.0004)), (10.0, (0.002, 0.03)), (1.0, (0.02, 0.5))):
        sde, score = linear(torch.tensor([[-rate]]), torch.ones(1, 1), torch.zeros(1), 0, 5 / rate)
        yield from (Setting(f"rate {rate:g}", sde, point(0.0), 5 / rate, score, {"dt": dt}) for dt in dts)
    sde, score = linear(-torch.eye(1), 0.05 * torch.eye(1), torch.full((1,), 3.0), 0, 1.0)
    yield from (Setting("weak noise, a moving mean", sde, point(3.0), 1.0, score, {"dt": dt}) for dt in (0.02, 0.001))
    Q = torch.linalg.qr(torch.arange(36.0).view(6, 6).square().sin())[0]
    sde, score = linear(-Q * torch.tensor([0.5, 1, 1, 2, 2, 40]) @ Q.T, torch.eye(6), torch.zeros(6), 1, 0.3)
    yield from (Setting("one stiff axis of six", sde, gaussian(6), 0.3, score, {"dt": dt}) for dt in (0.01, 0.001))
    sde, score = linear(torch.tensor([[0, 1], [-25, -0.5]]), torch.tensor([[0.0], [1]]), torch.zeros(2), 0, 1.0)
    yield from (Setting("oscillator", sde, point(0.0, 0.0), 1.0, score, {"dt": dt}) for dt in (0.02, 0.002))
    sde, score = linear(-torch.eye(1), torch.eye(1), torch.zeros(1), 1, 0.2)
    for claimed in (1.0, 0.6, 1.4):
        yield Setting(f"score0 times {claimed}", sde, gaussian(claimed=claimed), 0.2, score, {"dt": 0.01, "alpha": 1.0})

    def from_uniform(x: Tensor) -> Tensor:
        ends = (x + torch.tensor([1.0, -1.0])).double() / 0.1**0.5
        return ((-(ends**2) / 2).exp().diff() / torch.special.ndtr(ends).diff() / (0.2 * math.pi) ** 0.5).float()

    for name, given in (("with", True), ("without", False)):

        def uniform(n: int, given: bool = given) -> tuple[Tensor, Tensor | None]:
            return 2 * torch.rand(n, 1) - 1, torch.zeros(n, 1) if given else None

        yield Setting(
            f"uniform start {name} score0", dk.SDE(lambda t, x: 0 * x, 1.0), uniform, 0.1, from_uniform, {"alpha": 3.0}
        )
    sde = dk.SDE(lambda t, x: 0.05 * x, lambda t, x: 0.8 * x, "diagonal")
    for options in ({"dt": 0.005}, {"dt": 0.005, "alpha": 1.0}):
        yield Setting(
            "geometric Brownian motion", sde, point(1.0), 2.0, lambda x: -(1 + (x.log() + 0.54) / 1.28) / x, options
        )
    sde, score = dk.examples.cubic(), by_quadrature(dk.examples.cubic(), 1.5)
    for options in ({}, {"alpha": 10.0, "dt": 0.004}, {"alpha": 0.0, "dt": 0.004}, {"dt": 0.05}):
        yield Setting("the paper's system", sde, gaussian(), 1.5, score, options)
    for noise, dts in ((0.7, (0.01, 0.125)), (0.15, (0.02, 0.2))):
        score = by_quadrature(sde := dk.examples.double_well(noise), 5.0, 0.4)
        yield from (Setting(f"double well, σ = {noise}", sde, gaussian(std=0.4), 5.0, score, {"dt": dt}) for dt in dts)
    for name, sde in {
        "a kink in F": dk.SDE(lambda t, x: -x - 3 * x.relu(), 1.0),
        "a jump in F": dk.SDE(lambda t, x: -2 * x.sign(), 1.0),
        "a kink in σ": dk.SDE(lambda t, x: -x, lambda t, x: 0.5 + x.abs(), "diagonal"),
    }.items():
        yield Setting(name, sde, gaussian(std=0.5), 0.5, by_quadrature(sde, 0.5, 0.5), {"dt": 0.005, "alpha": 6.0})
    ring = dk.SDE(lambda t, x: 20 * x * (1 - (x * x).sum(1, True)), 1.0)

    def on_ring(n: int) -> tuple[Tensor, None]:
        return torch.nn.functional.normalize(torch.randn(n, 2)), None

    for dt in (0.01, 0.001):
        yield Setting("a stiff ring", ring, on_ring, 0.2, lambda x: 2 * ring.drift(0, x), {"dt": dt})
    well = dk.examples.mueller_brown()
    for dt in (0.002, 1e-4, 1e-5):
        yield Setting(
            "Müller–Brown", well, point(-0.558, 1.442), 0.008, lambda x: 2 * well.drift(0, x) / 25, {"dt": dt}
        )
    for dt in (0.1, 0.004):
        yield Setting("Jacobi", dk.examples.jacobi(4, 6), point(0.4), 1.5, lambda x: 3 / x - 5 / (1 - x), {"dt": dt})


def estimator_for(setting: Setting) -> dk.ScoreEstimator:
    """The settings with a dt are those of Euler steps."""
    return dk.ScoreEstimator(
        setting.sde, **({"scheme": "expanded"} if "dt" in setting.options else {}) | setting.options
    )


def true_error(setting: Setting) -> float:
    x0, score0 = setting.start(200_000 if setting.T / setting.options.get("dt", 0.002) < 300 else 60_000)
    x, nu = estimator_for(setting)(x0, setting.T, score0)
    low, high = x.quantile(torch.tensor([0.005, 0.995]), 0)
    bulk = ((x > low) & (x < high)).all(1)  # where the quadrature holds and the regression has a variance
    x, nu, truth = x[bulk].double(), nu[bulk].double(), setting.score(x[bulk]).double()
    ranks = x.argsort(0).argsort(0) / len(x)
    bumps = (-(((ranks[..., None] - torch.linspace(0, 1, 6)) * 5) ** 2)).exp().flatten(1)
    basis = torch.linalg.qr(torch.cat([torch.ones_like(x[:, :1]), truth, bumps], 1))[0]
    return float((basis.T @ (nu - truth)).norm() / truth.norm())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.manual_seed(int(sys.argv[1]) if sys.argv[1:] else 0)
    print("| setting | options | true error | verdict | step's error | advice |\n" + "|---" * 6 + "|")
    found = []
    for setting in settings():
        x0, score0 = setting.start(10_000)
        verdict = dk.check(estimator_for(setting), x0, setting.T, score0, verbose=False)
        try:
            error = true_error(setting)
        except dk.SimulationError:
            error = math.inf
        found.append((error, verdict.ok))
        cells = f"{error:.1%} | {'OK' if verdict.ok else 'fails'} | {verdict.step_error or 0:.1%}"
        print(f"| {setting.name} | {setting.options} | {cells} | {' '.join(verdict.advice)[:40]} |", flush=True)
    for name, chosen in (
        ("wrong", lambda e: e > WRONG),
        ("between", lambda e: RIGHT < e <= WRONG),
        ("right", lambda e: e <= RIGHT),
    ):
        passed = [ok for error, ok in found if chosen(error)]
        print(f"{name}: {len(passed)} settings, of which {sum(passed)} pass")
