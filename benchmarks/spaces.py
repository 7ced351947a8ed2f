"""Diffusion models on a sphere, a torus, a box and a simplex, beside four baselines.

    python benchmarks/spaces.py [spaces] [ways] [seeds]

Each argument is a list with commas. `ours` has the defaults. The others have the same network, and as many steps as
they can take in the same time on one core.
"""

import math
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from functools import cache, partial

import numpy as np
import torch
from known_spaces import ANGLES, SPACES, Known, zonal
from torch import Tensor

import divker_torch as dk
from divker_torch.diffusion import targets
from divker_torch.diffusion.processes.base import ForwardProcess

ROWS, TESTED, SAMPLES, JUDGED_TIMES = 20_000, 1500, 10_000, 8
TRIAL_STEPS, TIME_SLACK = 200, 0.08  # from which a way's speed is first taken; and by what share its time may be off
TRIES = 6  # runs to meet that; each corrects the one before, so only a busy machine needs so many
FLAT_BELOW = 5e-4  # a time before which the sphere's series is too short, and its kernel Gaussian to 0.01%


class ExactTransition(targets.Target):
    """Denoising score matching with the exact heat kernel, antithetic pairs, and a new row for each pair."""

    needs_no_paths = True

    def pairs(
        self, process: ForwardProcess, x0: Tensor, generator: torch.Generator, score0: Tensor | None = None
    ) -> targets.Pairs:
        return self.chosen(process, x0, torch.arange(2 * len(x0)).expand(len(process.times()), -1), generator)

    def chosen(
        self,
        process: ForwardProcess,
        x0: Tensor,
        rows: Tensor,
        generator: torch.Generator,
        score0: Tensor | None = None,
    ) -> targets.Pairs:
        kernel = on_sphere if isinstance(process, dk.processes.Spherical) else in_box
        for t, kept in zip(process.times().tolist(), rows, strict=True):
            starts, which = (kept % len(x0)).unique(return_inverse=True)
            noise = torch.randn(x0[starts].shape, generator=generator)[which]
            yield kernel(process, t, x0[starts][which], noise * torch.where(kept < len(x0), 1, -1)[:, None])


def in_box(process: ForwardProcess, t: float, x0: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    x = process.space.end_step(x0 + (2 * t) ** 0.5 * noise)
    images = torch.stack([x0, -x0][: 1 + process.space.has_walls])
    gaps = (x - images + math.tau * torch.arange(-2, 3)[:, None, None, None]).flatten(0, 1)
    return x, ((gaps * gaps / (-4 * t)).softmax(0) * gaps).sum(0) / (-2 * t)


@cache
def sphere_kernel(t: float) -> tuple[np.ndarray, np.ndarray]:
    """At the `ANGLES`: the distribution function, and the slope of the log-density."""
    h, slope = zonal(t)
    h = h.clip(min=1e-12 * h.max())
    mass = h * np.sin(ANGLES)
    return (mass.cumsum() - mass / 2) / mass.sum(), -np.sin(ANGLES) * slope / h


def on_sphere(process: ForwardProcess, t: float, x0: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    across = noise - x0 * (x0 * noise).sum(1, keepdim=True)
    size = across.norm(dim=1, keepdim=True)
    angle, slope = size * t**0.5, size * -(t**-0.5)
    if t > FLAT_BELOW:
        shares, slopes = sphere_kernel(t)
        angle = torch.from_numpy(np.interp(-np.expm1(size.double().numpy() ** 2 / -2), shares, ANGLES)).float()
        slope = torch.from_numpy(np.interp(angle, ANGLES, slopes)).float()
    return angle.cos() * x0 + angle.sin() * across / size, slope * (angle.cos() * across / size - angle.sin() * x0)


TARGETS = {"denoising": lambda: targets.Denoising(antithetic=True), "sliced": targets.Sliced, "exact": ExactTransition}


def timed(fit: Callable[..., dk.DiffusionModel], **options: int) -> tuple[dk.DiffusionModel, float]:
    started = time.process_time()
    return fit(**options), time.process_time() - started


def in_the_time(
    fit: Callable[..., dk.DiffusionModel], budget: float, costs: dict[int, float]
) -> tuple[dk.DiffusionModel, float]:
    """`costs` are the seconds of earlier runs, by their steps. A run that misses the `budget` is made again."""
    if not costs:
        costs |= {steps: timed(fit, steps=steps)[1] for steps in (1, TRIAL_STEPS)}
    for _ in range(TRIES):
        last = [*costs][-1]
        steps = round((budget - costs[1]) / (costs[last] - costs[1]) * last)
        model, costs[steps] = timed(fit, steps=steps)
        if abs(costs[steps] / budget - 1) < TIME_SLACK:
            return model, costs[steps]
    sys.exit(f"Expected a run of about {budget:.0f} s, but {TRIES} in a row missed that. Try an idle machine.")


def fitter(known: Known, way: str, x: np.ndarray, seed: int) -> Callable[..., dk.DiffusionModel]:
    data, process = (known.flat(x)[0], dk.processes.VP()) if way == "vp" else (x, known.process())
    target = TARGETS[way]() if way in TARGETS else None
    stops = way == "ours"  # with this many rows, an early stop would only cost a baseline time
    return partial(dk.fit, data, process, target=target, seed=seed, progress=False, early_stopping=stops)


@torch.no_grad()
def score_error(model: dk.DiffusionModel, known: Known, new: np.ndarray) -> float:
    """The squared error of the score over the squared score, both in units of the noise gathered, over some times."""
    process, generator, miss, size = model.process, torch.Generator().manual_seed(0), 0.0, 0.0
    x0 = model.states(torch.tensor(new), generator)
    kernel = on_sphere if isinstance(process, dk.processes.Spherical) else in_box
    for t in process.T * ((torch.arange(JUDGED_TIMES) + 0.5) / JUDGED_TIMES) ** process.power:
        x = kernel(process, float(t), x0, torch.randn(x0.shape, generator=generator))[0]
        frame = process.preconditioner(process.flat(x), t, x)
        found = process.space.tangent(
            x, frame.score(model.core.output(model.network, frame.progress, frame.input, None))
        )
        truth, weight = known.score(float(t), x.double().numpy()), -math.expm1(-2 * t)
        miss, size = miss + weight * ((found.numpy() - truth) ** 2).mean(), size + weight * (truth**2).mean()
    return miss / size


def measure(model: dk.DiffusionModel, known: Known, way: str, new: np.ndarray) -> tuple[float, ...]:
    """The gap to the true log-likelihood; the score's error; the share of samples outside the space; and their share
    at its edges, over the true one."""
    rows, slope = known.flat(new) if way == "vp" else (new, 0.0)
    gap = float((known.log_density(new) + slope - model.log_prob(torch.tensor(rows)).numpy()).mean())
    samples = model.sample(SAMPLES, torch.Generator().manual_seed(0)).numpy()
    flat, true = samples if way == "vp" else known.flat(samples)[0], known.draw(30 * SAMPLES, np.random.default_rng(9))
    edges = known.is_at_edge(flat).any(1).mean() / known.is_at_edge(known.flat(true)[0]).any(1).mean()
    return (
        gap,
        math.nan if way == "vp" else score_error(model, known, new),
        1 - known.is_inside(flat).all(1).mean(),
        edges,
    )


def compare(name: str, ways: list[str], seeds: list[int]) -> None:
    known, results, costs = SPACES[name](), {way: [] for way in ways}, {}
    for seed in seeds:
        new, x = np.split(known.draw(TESTED + ROWS, np.random.default_rng(seed)), [TESTED])
        for way in ways:
            fit = fitter(known, way, x, seed)
            if way == "ours":
                model, seconds = timed(fit)
                budget = seconds
            else:
                model, seconds = in_the_time(fit, budget, costs.setdefault(way, {}))
            results[way].append((*measure(model, known, way, new), seconds))
            print(name, way, seed, np.round(results[way][-1], 4), model.history[-1][0], file=sys.stderr, flush=True)
    for way, found in results.items():
        gaps, errors, outside, edges, seconds = zip(*found, strict=True)
        gap = f"{np.mean(gaps):.3f} ± {statistics.pstdev(gaps):.3f}"
        shares = f"{np.mean(errors):.2%} | {np.mean(outside):.2%} | {np.mean(edges):.2f}"
        print(f"| {name} | {way} | {gap} | {shares} | {np.mean(seconds):.0f} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    defaults = [",".join(SPACES), ",".join(["ours", "vp", *TARGETS]), "0,1,2"]
    names, ways, seeds = (words.split(",") for words in sys.argv[1:] + defaults[len(sys.argv) - 1 :])
    print("| space | way | nats | score error | outside | at edges | s |")
    for name in names:
        compare(name, ["ours", *(way for way in ways if way != "ours")], list(map(int, seeds)))
