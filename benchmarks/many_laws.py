"""Learns the laws of many systems with the defaults, and tallies `log_prob`. Prints the table of docs/measurements.md.

    python benchmarks/many_laws.py [the beginnings of some names]

The truth is the density of the same Euler chain, at 0.4 T and at T. A point is *common* if it is among the likeliest
95% of the paths. *Rare* points have a lower density, down to e⁻¹⁴ of the largest; each gets a call of its own.
"""

import math
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from closed_forms import PlaneChain
from torch import Tensor

import divker_torch as dk
from divker_torch.systems.bounds import Bounds

Truth = Callable[["System", float], tuple[Tensor, Tensor, Tensor, Tensor]]  # samples, other points, and log h at each
POINTS = 150


@dataclass(frozen=True)
class System:
    sde: dk.SDE
    start: Any
    T: float
    dt: float
    truth: Truth


def on_a_line(low: float, high: float) -> Truth:
    """By quadrature."""

    def truth(system: System, end: float) -> tuple[Tensor, ...]:
        grid, dt = torch.linspace(low, high, 1500, dtype=torch.float64)[:, None], system.dt

        def kernel(t: float, x: Tensor) -> Tensor:
            time = torch.tensor(t, dtype=torch.float64)
            width = system.sde.diffusion(time, x).reshape(-1)
            step = torch.distributions.Normal((x + system.sde.drift(time, x) * dt)[:, 0], width.abs() * dt**0.5)
            return step.log_prob(grid).exp()

        h, fixed = kernel(0, torch.tensor([system.start], dtype=torch.float64))[:, 0], kernel(0, grid)
        steady = torch.equal(fixed, kernel(0.37 * system.T, grid))
        for n in range(1, round(end / dt)):
            h = (fixed if steady else kernel(n * dt, grid)) @ h * (grid[1] - grid[0])
        drawn = torch.multinomial(h, 1000, replacement=True)
        return grid[drawn], h[drawn].log(), grid, h.log()

    return truth  # type: ignore[return-value]


def on_a_plane(low: float, high: float) -> Truth:
    """By quadrature, for constant isotropic noise."""

    def truth(system: System, end: float) -> tuple[Tensor, ...]:
        chain = PlaneChain(system.sde, torch.tensor(system.start), system.dt, low, high)
        drawn, others = chain.sample(end, 1000), low + (high - low) * torch.rand(3000, 2)
        densities = [torch.cat([chain.log_prob(end, part) for part in x.split(200)]) for x in (drawn, others)]
        return drawn, densities[0], others, densities[1]

    return truth  # type: ignore[return-value]


def linear(A: Tensor, noise: Tensor, start: list[float], T: float, dt: float) -> System:
    """The chain is Gaussian."""

    def truth(system: System, end: float) -> tuple[Tensor, ...]:
        J, mean = (torch.eye(len(A)) + A * dt).double(), torch.tensor(start).double()
        covariance = torch.zeros_like(J)
        for _ in range(round(end / dt)):
            mean, covariance = J @ mean, J @ covariance @ J.T + dt * noise.double() @ noise.double().T
        law = torch.distributions.MultivariateNormal(mean, covariance)
        drawn = law.sample((1000,))
        others = mean + 2 * (drawn - mean)
        return drawn, law.log_prob(drawn), others, law.log_prob(others)

    return System(dk.SDE(lambda t, x: x @ A.T, noise, "general"), start, T, dt, truth)  # type: ignore[arg-type]


def by_last_step(system: System, end: float) -> tuple[Tensor, ...]:
    """The mean of the last step's Gaussian over a million paths, for diagonal noise. Only sharp values are kept."""
    x, dt, sde = torch.tensor(system.start).repeat(10**6, 1), system.dt, system.sde
    for n in range(round(end / dt)):
        t, inside = torch.tensor(n * dt), x.clamp(min=1e-9) if isinstance(sde.space, Bounds) else x
        centre, width = x + sde.drift(t, inside) * dt, sde.diffusion(t, inside).abs() * dt**0.5
        x = centre + width * torch.randn_like(x)

    def log_density(point: Tensor) -> Tensor:
        terms = (-(((point - centre) / width) ** 2) / 2 - (width * (2 * torch.pi) ** 0.5).log()).sum(1).double()
        sharp = 1 / terms.softmax(0).square().sum() > 100
        return torch.where(sharp, terms.logsumexp(0) - torch.tensor(len(x)).log(), torch.nan)

    drawn, others = x[:300], x.mean(0) + 1.7 * (x[300:600] - x.mean(0))
    return drawn, torch.stack([log_density(p) for p in drawn]), others, torch.stack([log_density(p) for p in others])


def by_counting(system: System, end: float) -> tuple[Tensor, ...]:
    """Of four million paths in small boxes, for constant noise of any rank. Only sharp values are kept."""
    x, dt, noise = torch.tensor(system.start).repeat(4 * 10**6, 1), system.dt, system.sde.diffusion.value.float()
    for n in range(round(end / dt)):
        x = x + system.sde.drift(torch.tensor(n * dt), x) * dt + torch.randn(len(x), noise.shape[1]) @ noise.T * dt**0.5
    root = torch.linalg.cholesky(x.T.cov())
    u, half = (x - x.mean(0)) @ root.inverse().T, 0.05

    def log_density(points: Tensor, least: int) -> Tensor:
        counts = torch.stack([((u[:, 0] - a).abs().maximum((u[:, 1] - b).abs()) < half).sum() for a, b in points])
        return torch.where(counts >= least, (counts / len(x) / (2 * half) ** 2 / root.det()).log(), torch.nan)

    drawn, others = u[:200], 1.5 * u[200:400]
    return drawn @ root.T + x.mean(0), log_density(drawn, 100), others @ root.T + x.mean(0), log_density(others, 100)


def of_columns(drift: Callable[..., list[Tensor]]) -> Callable[[Tensor, Tensor], Tensor]:
    return lambda t, x: torch.stack(drift(*x.unbind(1)), 1)


def three_holes(x: Tensor, y: Tensor) -> list[Tensor]:
    """Two deep wells, a shallow one and a hill between them."""
    force = [-0.8 * x**3, -0.8 * (y - 1 / 3) ** 3]
    for height, a, b in ((3, 0, 1 / 3), (-3, 0, 5 / 3), (-5, 1, 0), (-5, -1, 0)):
        bump = 2 * height * (-((x - a) ** 2) - (y - b) ** 2).exp()
        force = [force[0] + bump * (x - a), force[1] + bump * (y - b)]
    return force


SDE, ON_VELOCITY = dk.SDE, torch.tensor([[0.0], [1.0]])
CHAIN = torch.diag(torch.ones(5), 1) + torch.diag(torch.ones(5), -1) - 2 * torch.eye(6)
SYSTEMS = {
    "tilted wells, 7 kT": System(SDE(lambda t, x: 14 * (x - x**3) - 1.5, 1.0), [1.0], 2, 0.004, on_a_line(-2, 2)),
    "wells, 15 kT": System(SDE(lambda t, x: 7.5 * (x - x**3), 0.5), [-1.0], 2, 0.005, on_a_line(-1.8, 1.8)),
    "from a barrier's top": System(SDE(lambda t, x: 8 * (x - x**3), 0.6), [0.0], 1, 0.005, on_a_line(-2, 2)),
    "three wells": System(
        SDE(lambda t, x: -3 * x * (x * x - 1) * (x * x - 3), 1.1), [0.0], 1.5, 0.003, on_a_line(-2.6, 2.6)
    ),
    "washboard": System(SDE(lambda t, x: 1 - 3 * x.sin(), 1.0), [0.0], 5, 0.02, on_a_line(-10, 22)),
    "rough well": System(SDE(lambda t, x: -x + 3 * (6 * x).sin(), 1.0), [0.5], 1, 0.005, on_a_line(-4, 4)),
    "stiff quartic well": System(SDE(lambda t, x: -200 * x**3, 1.0), [0.5], 0.3, 0.001, on_a_line(-0.9, 0.9)),
    "driven wells": System(
        SDE(lambda t, x: 4 * (x - x**3) + 1.5 * (3 * t).sin(), 0.7), [-1.0], 2, 0.01, on_a_line(-2.2, 2.2)
    ),
    "dry friction": System(SDE(lambda t, x: -3 * (8 * x).tanh(), 1.0), [1.0], 1, 0.005, on_a_line(-3, 3.5)),
    "Morse bond, in nm and ns": System(
        SDE(lambda t, x: 400 * ((-20 * (x - 0.3)).exp() - 1) * (-20 * (x - 0.3)).exp(), 2.0),
        [0.3],
        0.002,
        5e-6,
        on_a_line(0.2, 0.9),
    ),
    "bistable gene, in counts": System(
        SDE(lambda t, x: 40 + 200 * x**4 / (140**4 + x**4) - x, lambda t, x: 1.2 * (400 + x * x).pow(0.25), "diagonal"),
        [100.0],
        5,
        0.02,
        on_a_line(-30, 380),
    ),
    "heavy tails": System(
        SDE(lambda t, x: -x, lambda t, x: (1 + x * x / 3).sqrt(), "diagonal"), [0.0], 2, 0.01, on_a_line(-40, 40)
    ),
    "three holes": System(SDE(of_columns(three_holes), 1.0), [-1.0, 0.0], 2, 0.01, on_a_plane(-2.6, 3)),
    "Maier-Stein": System(
        SDE(of_columns(lambda x, y: [3 * (x - x**3 - 4 * x * y * y), -3 * (1 + x * x) * y]), 0.6),
        [-1.0, 0.0],
        3,
        0.01,
        on_a_plane(-2, 2),
    ),
    "limit cycle": System(
        SDE(of_columns(lambda x, y: [4 * x * (1 - x * x - y * y) - 2 * y, 4 * y * (1 - x * x - y * y) + 2 * x]), 0.5),
        [1.0, 0.0],
        3,
        0.01,
        on_a_plane(-2, 2),
    ),
    "stiff curved valley": System(
        SDE(of_columns(lambda x, y: [-x + 20 * x * (y - x * x / 2), -20 * (y - x * x / 2)]), 0.7),
        [0.0, 0.0],
        1,
        0.004,
        on_a_plane(-2.6, 3.2),
    ),
    "fast and slow": System(
        SDE(of_columns(lambda x, y: [30 * (y.tanh() - x), 2 * x - y]), 0.6), [0.0, 0.1], 2, 0.005, on_a_plane(-4.5, 4.5)
    ),
    "predator and prey": System(
        SDE(of_columns(lambda x, y: [x * (1 - y / 500), y * (x / 2e4 - 1)]), lambda t, x: 0.2 * x, "diagonal"),
        [3e4, 400.0],
        3,
        0.01,
        by_last_step,
    ),
    "stochastic volatility, in prices": System(
        SDE(
            of_columns(lambda s, v: [0.03 * s, -3 * (v + 1.6)]),
            of_columns(lambda s, v: [s * v.exp(), 0.8 + 0 * v]),
            "diagonal",
        ),
        [4200.0, -1.6],
        1,
        0.01,
        by_last_step,
    ),
    "pendulum": System(
        SDE(of_columns(lambda q, v: [v, -2 * q.sin() - v]), ON_VELOCITY, "general"), [2.0, 0.0], 3, 0.02, by_counting
    ),
    "Kramers' escape": System(
        SDE(of_columns(lambda q, v: [v, 4 * (q - q**3) - 2 * v]), 1.1 * ON_VELOCITY, "general"),
        [-1.0, 0.0],
        4,
        0.02,
        by_counting,
    ),
    "stiff chain, 6-D": linear(20 * CHAIN, torch.eye(6), [1.0, 0, 0, 0, 0, -1], 0.5, 0.002),
    "two integrations, 3-D": linear(
        torch.tensor([[0.0, 1, 0], [-1, -0.5, 1], [0, 0, -2]]), torch.tensor([[0.0], [0], [1]]), [1.0, 0, 0], 3, 0.01
    ),
}


def tally(law: Any, system: System) -> tuple[Tensor, Tensor, Tensor, bool]:
    """The errors at common points; at rare ones, and whether those doubted; and whether the common ones did."""
    common, rare, doubted, alarmed = [], [], [], False
    for end in (round(0.4 * system.T / system.dt) * system.dt, system.T):
        drawn, at_drawn, others, at_others = system.truth(system, end)
        usual, top = at_drawn.nan_to_num(-1e9).quantile(0.05), at_drawn.nan_to_num(-1e9).max()
        points, truth = drawn[at_drawn > usual], at_drawn[at_drawn > usual]
        common.append((law.log_prob(end, points, rare="guess") - truth).abs().float())
        alarmed |= bool(law.log_prob(end, points, rare="nan").isnan().any())
        rows = ((at_others <= at_drawn.nanquantile(0.05)) & (at_others > top - 14)).nonzero()[:, 0]
        for row in rows[torch.randperm(len(rows))[:POINTS]]:
            rare.append(abs(float(law.log_prob(end, others[row, None], rare="nan") - at_others[row])))
            doubted.append(math.isnan(rare[-1]))
    return torch.cat(common), torch.tensor(rare), torch.tensor(doubted, dtype=torch.bool), alarmed


def report(name: str, system: System) -> None:
    torch.manual_seed(0)
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        law = dk.learn_law(system.sde, system.start, system.T, system.dt, scheme="expanded", progress=False)
    cells = [name, f"{time.perf_counter() - started:.0f}", f"{law.error_bound:.1%}", f"{law.step_error:.1%}"]
    if not law.failed:
        common, rare, doubted, alarmed = tally(law, system)
        cells += [f"{common.mean():.3f}", f"{(common <= 0.1).float().mean():.1%}" + " (doubted)" * alarmed, len(rare)]
        cells += [int(doubted.sum()), int((~doubted & ~(rare <= 0.5)).sum()), f"{max(rare[~doubted], default=0):.2f}"]
    print("|", *(f"{cell} |" for cell in cells + ["failed"] * law.failed), flush=True)


if __name__ == "__main__":
    print(
        "| system | s | bound | step error | common: mean error | within 0.1 | rare | doubted | silently off | worst |"
    )
    for name, system in SYSTEMS.items():
        if name.startswith(tuple(sys.argv[1:]) or ""):
            report(name, system)
