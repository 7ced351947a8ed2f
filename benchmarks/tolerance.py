"""Holds the chosen steps against known laws. Prints the table of docs/measurements.md.

    python benchmarks/tolerance.py [tolerance] [the beginnings of some names]

Each system is run with the defaults, in random units of length and time between 1e-3 and 1e3.
"""

import math
import sys
import time
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from closed_forms import Warped
from known_laws import Score, fokker_planck, gaussian_law, score_error, slope_of
from torch import Tensor

import divker_torch as dk


@dataclass(frozen=True)
class Case:
    sde: dk.SDE
    start: Callable[[int], tuple[Tensor, Tensor | None]]  # that many start points, and their score if they have one
    times: Sequence[float]
    scores: Callable[[], list[Score]]  # at those times
    bounds: tuple[float, float] | None = None


def from_point(point: Any) -> Any:
    return lambda n: (torch.as_tensor(point, dtype=torch.float32).expand(n, -1), None)


def on_a_line(F: Any, sigma: Any, mean: float, std: float, times: list[float], reach: Any, **more: Any) -> Case:
    def start(n: int) -> Any:
        return (mean + std * (z := torch.randn(n, 1)), -z / std) if std else from_point([mean])(n)

    def scores() -> list[Score]:
        noise = sigma if callable(sigma) else lambda t, x: x.new_tensor(sigma)
        return list(map(slope_of, fokker_planck(F, noise, (mean, std), times, reach, more.get("breaks", ()))))

    return Case(dk.SDE(F, sigma), start, times, scores, more.get("bounds"))


def linear(A: Any, noise: Any, start: list[float], times: list[float]) -> Case:
    A, noise = torch.as_tensor(A).float(), torch.as_tensor(noise).float()

    def score(t: float, x: Tensor) -> Tensor:
        mean, covariance = gaussian_law(A, noise, torch.tensor(start), t)
        return (mean - x) @ covariance.inverse()

    sde = dk.SDE(lambda t, x: x @ A.T, noise, "general")
    return Case(sde, from_point(start), times, lambda: [partial(score, t) for t in times])


def warped(law: Warped, times: list[float]) -> Case:
    def score(t: float, x: Tensor) -> Tensor:
        return law.score(t, x.float())

    return Case(law.sde, from_point(law.start), times, lambda: [partial(score, t) for t in times])


def at_rest(sde: dk.SDE, log_density: Any, M: int, T: float, width: float = 1.0) -> Case:
    """From its equilibrium, which is drawn by rejection from a wider normal law; `log_density` is known."""

    def score(x: Tensor) -> Tensor:
        return torch.func.grad(lambda y: log_density(y).sum())(x)

    def start(n: int) -> Any:
        found: list[Tensor] = []
        while sum(map(len, found)) < n:
            x = width * torch.randn(10**6, M)
            odds = log_density(x) + (x / width).square().sum(1) / 2
            found.append(x[torch.rand(len(x)).log() < odds - odds.max()])
        return (x := torch.cat(found)[:n]), score(x)

    return Case(sde, start, [T], lambda: [score])


def normal(x: Tensor) -> Tensor:
    return -(x * x).sum(1) / 2


def columns(F: Any) -> Any:
    return lambda t, x: torch.stack(F(*x.unbind(1)), 1)


def isotropic_rest(M: int) -> Case:
    """`F = σ ∇σ − σ² x / 2` keeps a standard normal law."""

    def drift(t: Tensor, x: Tensor) -> Tensor:
        bump = (-(x * x).mean(1, True) / 2).exp()
        return -(0.5 + bump) * x * (bump / M + (0.5 + bump) / 2)

    return at_rest(dk.SDE(drift, lambda t, x: 0.5 + (-(x * x).mean(1) / 2).exp()), normal, M, 2.0)


def crossed_rest(M: int) -> Case:
    """Each coordinate's noise depends strongly on its neighbour, so the noises do not commute."""

    def sigma(t: Tensor, x: Tensor) -> Tensor:
        return 1 + 0.7 * (1.5 * x.roll(1, 1)).sin()

    return at_rest(dk.SDE(lambda t, x: -x * sigma(t, x) ** 2 / 2, sigma, "diagonal"), normal, M, 2.0)


def swirl(x: Tensor, y: Tensor) -> list[Tensor]:
    pull = -4 * (x * x + y * y - 1)
    return [pull * x - 3 * y, pull * y + 3 * x]


def well(t: Tensor, x: Tensor) -> Tensor:
    return 3 * (x - x**3) + 0.3


def dose(t: Tensor, x: Tensor) -> Tensor:
    return -2 * x + ((t > 1.002) & (t < 1.017)) / 0.015


def score_after_dose(t: float, x: Tensor) -> Tensor:
    """In closed form, as finite volumes follow so fast a move only to 0.3%."""
    mean = (math.exp(-2 * (t - 1.017)) - math.exp(-2 * (t - 1.002))) / 0.03
    return (mean - x) / (0.05**2 * (1 - math.exp(-4 * t)))


def pulse(t: Tensor, x: Tensor) -> Tensor:
    return -x + 30 * (-(((t - 0.9) / 0.02) ** 2)).exp()


def score_after_pulse(x: Tensor) -> Tensor:
    """At t = 1, and in closed form for the same reason."""
    mean = 30 * 0.02 * math.sqrt(math.pi) * math.exp(0.9 - 1 + 0.02**2 / 4)
    return (mean - x) / (0.3**2 * (1 - math.exp(-2)) / 2)


CHAIN = torch.diag(torch.ones(5), 1) + torch.diag(torch.ones(5), -1) - 2 * torch.eye(6)
CASES = {
    "relaxation": on_a_line(lambda t, x: -x, 1.0, 2, 0, [0.1, 1, 5], (-6, 7)),
    "double well": on_a_line(well, 1.0, 0, 0.5, [1], (-3.5, 3.5)),
    "double well, varying noise": on_a_line(well, lambda t, x: 1 + 0.3 * x.tanh(), -1, 0, [0.2, 1], (-3, 3)),
    "the paper's": on_a_line(lambda t, x: -(x**3), lambda t, x: 0.5 + (-x * x).exp(), 0, 1, [0.3, 3], (-7, 7)),
    "stiff well": on_a_line(lambda t, x: -20 * x**3 - 5 * x, 1.0, 1, 0, [0.05, 1], (-1.8, 1.8)),
    "deep wells": on_a_line(lambda t, x: 7.5 * (x - x**3), 0.6, 0, 0, [0.4, 1.5], (-2, 2)),
    "three wells": on_a_line(lambda t, x: -x * (x * x - 1) * (x * x - 3), 1.1, 0, 0, [1], (-3, 3)),
    "washboard": on_a_line(lambda t, x: 1 - 2 * x.sin(), 1.0, 0, 0, [3], (-10, 22)),
    "rough well": on_a_line(lambda t, x: -x + 2 * (8 * x).sin(), 0.8, 0, 0.4, [1], (-4, 4)),
    "weak noise": on_a_line(lambda t, x: x - x**3, 0.03, 0.2, 0, [1, 3], (-0.2, 1.3)),
    "Morse bond": on_a_line(lambda t, x: 6 * ((-2 * x).exp() - (-x).exp()), 0.8, 0.5, 0, [1], (-1.8, 6)),
    "heavy tails": on_a_line(lambda t, x: -x, lambda t, x: (1 + 0.3 * x * x).sqrt(), 0, 0, [2], (-40, 40)),
    "wavy noise": on_a_line(lambda t, x: -x, lambda t, x: 1 + 0.5 * (2 * x).sin(), 0, 0.5, [1], (-7, 7)),
    "kink": on_a_line(lambda t, x: -x - 2 * x.relu(), 1.0, 0.5, 0, [1], (-5, 4)),
    "saturating pull": on_a_line(lambda t, x: -(8 * x).clamp(-2, 2), 1.0, 0.5, 0, [1], (-5, 5)),
    "many kinks": on_a_line(lambda t, x: 2 * (math.pi * x).sin().abs() - 1 - x / 2, 0.8, 0.1, 0, [1], (-5, 5)),
    "logistic growth": on_a_line(lambda t, x: 2 * x * (1 - x), lambda t, x: 0.3 * x, 0.1, 0, [1, 4], (0.003, 2.5)),
    "square root": on_a_line(
        lambda t, x: 1 - x, lambda t, x: 0.5 * x.sqrt(), 0.5, 0, [2], (1e-4, 6), bounds=(0, math.inf)
    ),
    "proportion": on_a_line(
        lambda t, x: 3 - 7 * x, lambda t, x: (x - x * x).sqrt(), 0.3, 0, [0.5], (1e-4, 1 - 1e-4), bounds=(0, 1)
    ),
    "driven wells": on_a_line(lambda t, x: x - x**3 + 2 * (9 * t).sin(), 0.5, -1, 0, [1, 2], (-3, 3)),
    "a dose": Case(
        dk.SDE(dose, 0.1), from_point([0]), [1.2, 5], lambda: [partial(score_after_dose, t) for t in (1.2, 5)]
    ),
    "a smooth pulse": Case(dk.SDE(pulse, 0.3), from_point([0]), [1], lambda: [score_after_pulse]),
    "a quench": on_a_line(
        lambda t, x: -x * (1 + 14 * (t > 0.77)),
        lambda t, x: 1 - 0.5 * (t > 0.4),
        1,
        0,
        [0.9],
        (-3, 4),
        breaks=[0.4, 0.77],
    ),
    "growing noise": on_a_line(lambda t, x: -x, lambda t, x: 0.1 * (3 * t).exp(), 0, 0.2, [1], (-5, 5)),
    "oscillator": linear([[0, 1], [-9, -0.5]], [[0], [1]], [1.0, 0], [0.5, 3]),
    "quiet oscillator": linear([[0, 1], [-1, -0.05]], 0.02 * torch.eye(2), [1.0, 0], [10]),
    "two integrations": linear([[0, 1, 0], [-1, -0.5, 1], [0, 0, -2]], [[0], [0], [1]], [1.0, 0, 0], [3]),
    "fast and slow": linear([[-30, 25], [1, -1.5]], torch.eye(2), [1.0, -1], [1]),
    "stiff chain, 6-D": linear(10 * CHAIN, torch.eye(6), [1.0, 0, 0, 0, 0, -1], [0.5]),
    "log-normal, matrix noise": warped(Warped(2, "exp", True, noise=0.5), [0.1, 1]),
    "sinh, 10-D": warped(Warped(10), [1]),
    "Kramers": at_rest(dk.examples.underdamped(), lambda x: x[:, 0] ** 2 - x[:, 0] ** 4 / 2 - x[:, 1] ** 2, 2, 3.0),
    "limit cycle": at_rest(dk.SDE(columns(swirl), 0.6), lambda x: -(((x * x).sum(1) - 1) ** 2) * (2 / 0.36), 2, 1.0),
    "curved valley": at_rest(
        dk.SDE(columns(lambda x, y: [-x + 8 * x * (y - x * x / 2), -8 * (y - x * x / 2)]), 0.7),
        lambda x: -(x[:, 0] ** 2 + 8 * (x[:, 1] - x[:, 0] ** 2 / 2) ** 2) / 0.49,
        2,
        1.0,
    ),
    "isotropic noise, 3-D": isotropic_rest(3),
    "crossed noise": crossed_rest(2),
}


def in_units(case: Case, length: Tensor, second: float) -> dk.SDE:
    """For states `length · x` and times `second · t`."""
    sde = case.sde

    def diffusion(t: Tensor, y: Tensor) -> Tensor:
        sigma = sde.diffusion(t / second, y / length) / second**0.5
        return sigma * (length[:, None] if sde.noise == "general" else length if sde.noise == "diagonal" else length[0])

    domain = case.bounds and tuple(end * float(length[0]) for end in case.bounds)
    return dk.SDE(
        lambda t, y: sde.drift(t / second, y / length) * (length / second), diffusion, sde.noise, domain=domain
    )


def measure(name: str, paths: int, **options: Any) -> tuple[Any, float, float, float]:
    """The steps, the true error at the worst time with its resolution, and the seconds."""
    torch.manual_seed(zlib.crc32(name.encode()))
    case = CASES[name]
    x0, score0 = case.start(paths)
    second, length = float(10 ** (6 * torch.rand(()) - 3)), 10 ** (6 * torch.rand(x0.shape[1]) - 3)
    length = length[:1].expand_as(length) if case.sde.noise == "isotropic" else length
    options |= {"dt": options["dt"] * second} if "dt" in options else {}
    estimator, started = dk.ScoreEstimator(in_units(case, length, second), **options), time.perf_counter()
    xs, nus = estimator(x0 * length, [t * second for t in case.times], None if score0 is None else score0 / length)
    seconds, states = time.perf_counter() - started, (xs / length).double()
    errors = [score_error(x, nu * length, s(x)) for x, nu, s in zip(states, nus, case.scores(), strict=True)]
    return estimator.steps, *max(errors), seconds


if __name__ == "__main__":
    tolerance = float(sys.argv[1]) if sys.argv[1:] else 0.01
    print("| system | steps | estimated error | true error | resolution | s |")
    for name in CASES:
        if name.startswith(tuple(sys.argv[2:]) or ""):
            steps, error, resolution, seconds = measure(name, round(4000 / tolerance), tolerance=tolerance)
            figures = (f"{value:.2%}" for value in (steps.error, error, resolution))
            print(f"| {name} | {len(steps.times) - 1} | {' | '.join(figures)} | {seconds:.1f} |", flush=True)
