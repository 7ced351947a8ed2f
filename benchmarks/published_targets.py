"""ν beside the targets of three papers, each under its own process in two dimensions.

    python benchmarks/published_targets.py [seeds]

All ways share the network, the first guess and the leg. ν takes STEPS steps, and the others as many as fit into its
time, set-up included. Two trainings run at a time, each in a new process on one core.
"""

import math
import multiprocessing
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import product
from typing import Any

import torch
from lightning import Callback, Trainer
from paper_sdes import SDES, density
from torch import Tensor

import divker_torch as dk
from divker_torch.diffusion import targets
from divker_torch.processes import Custom, ForwardProcess
from divker_torch.solvers.randomness import normal_like
from divker_torch.systems.calculus import gradient, jacobian
from divker_torch.training.trainer import train_here

ROWS, TESTED, STEPS, T = 10_000, 1500, 2000, 1.0
TIMES = [T * ((k + 0.5) / 8) ** 2 for k in range(8)]
TRUTH = density(2)[0]
POINTS, WIDTH = 160, 16.0  # of the grid on which scores are compared
AXIS = WIDTH * (torch.arange(POINTS) / POINTS - 0.5)
GRID = torch.cartesian_prod(AXIS, AXIS)


class LocalLinearisation(targets.Target):
    """Singhal et al.: denoising against the Gaussian transition of the drift linearised a `lag` earlier.

    It is for a gradient drift and constant isotropic noise. The noise is antithetic.
    """

    def __init__(self, lag: float) -> None:
        super().__init__()
        self.lag = lag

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
        times, states = [0.0, *process.times().tolist()], [process.started(x0, generator)[0]]
        states += [step.x_next for step in process.walk(states[0], generator)]
        for n, kept in enumerate(rows[:, : rows.shape[1] // 2], 1):
            if n >= len(times):  # for the leg
                yield states[-1][kept].repeat(2, 1), x0[:0]
                continue
            k = min(range(n), key=lambda k: abs(times[n] - self.lag - times[k]))
            t, x, lag = torch.tensor(times[k]), states[k][kept], times[n] - times[k]
            rates, axes = torch.linalg.eigh(jacobian(partial(process.drift, t), x))
            move = _integral(rates, lag) * _times(axes.mT, process.drift(t, x))
            spread, z = process.diffusion(t, x) * _integral(2 * rates, lag).sqrt(), normal_like(x, generator)
            ends = [x + _times(axes, move + sign * spread * z) for sign in (1, -1)]
            yield torch.cat(ends), torch.cat([_times(axes, -sign * z / spread) for sign in (1, -1)])


def _integral(rate: Tensor, length: float) -> Tensor:
    return torch.where((rate * length).abs() < 1e-6, length, (rate * length).expm1() / rate)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors[..., None])[..., 0]


# By process: each way's target, and the process's steps. Antithetic noise cancels the term that Birrell et al. take
# out with a control variate, and shorter steps lower that target's bias.
WAYS: dict[str, dict[str, tuple[Callable[[], targets.Target], int]]] = {
    "mixture Langevin": {
        f"one-step denoising, {steps} steps": (partial(targets.Denoising, True), steps) for steps in (128, 512)
    },
    "logistic Langevin": {
        f"local linearisation, lag {lag}": (partial(LocalLinearisation, lag), 128) for lag in (0.03, 0.1, 0.3)
    },
    "rotating noise": {"sliced score matching": (targets.Sliced, 128)},
}


def by_fokker_planck(sde: dk.SDE) -> Iterator[tuple[Tensor, Tensor]]:
    """The density and the score on the grid at each of the TIMES, by a spectral method. The noise is constant."""
    waves = 2j * math.pi * torch.fft.fftfreq(POINTS, WIDTH / POINTS, dtype=torch.float64)
    waves = torch.stack(torch.meshgrid(waves, waves, indexing="ij"))
    F, sigma = sde.drift(0, GRID).T.reshape(2, POINTS, POINTS).double(), float(sde.diffusion(torch.zeros(()), GRID))

    def rate(h: Tensor) -> Tensor:
        return (sigma**2 / 2 * waves**2 * h - waves * torch.fft.fft2(F * torch.fft.ifft2(h).real)).sum(0)

    h, before = torch.fft.fft2(TRUTH.log_prob(GRID).exp().view(POINTS, POINTS).double()), 0.0
    for t in TIMES:
        dt = (t - before) / (steps := math.ceil((t - before) / 5e-4))
        for _ in range(steps):
            h = h + dt * rate(h + dt / 2 * rate(h))
        values, before = torch.fft.ifft2(h).real, t
        yield values.flatten(), (torch.fft.ifft2(waves * h).real / values).flatten(1).T


def by_angles(sde: dk.SDE) -> Iterator[tuple[Tensor, Tensor]]:
    """The same where the noise turns x by a normal angle."""
    speed, z = float(sde.diffusion(0, torch.eye(2))[0].norm()), torch.linspace(-5, 5, 201)
    for t in TIMES:
        cos, sin = (speed * t**0.5 * z).cos(), (speed * t**0.5 * z).sin()
        turns = torch.stack([cos, sin, -sin, cos], 1).view(-1, 2, 2)

        def log_h(x: Tensor, turns: Tensor = turns) -> Tensor:
            return (TRUTH.log_prob(x @ turns) + (-z * z / 2).log_softmax(0)[:, None]).logsumexp(0)

        yield log_h(GRID).exp(), gradient(log_h, GRID)


@cache
def laws(name: str) -> list[tuple[Tensor, Tensor]]:
    return list((by_angles if name == "rotating noise" else by_fokker_planck)(SDES[name](2)))


@torch.no_grad()
def score_error(model: dk.DiffusionModel, name: str) -> float:
    """`E|D (s − truth)|² / E|D truth|²`, averaged over the TIMES. Only `D s` enters the reverse process."""
    errors = []
    for t, (h, score) in zip(TIMES, laws(name), strict=True):
        seen = h > 1e-5 * h.max()
        x, weights, truth = GRID[seen], h[seen, None], score[seen].float()
        frame = model.process.preconditioner(model.process.flat(x), torch.tensor(t), x)
        miss = model.core.output(model.network, frame.progress, frame.input, None) - frame.output(truth)
        size = frame.scaled(truth)
        errors.append(float((weights * (miss * frame.speed) ** 2).sum() / (weights * (size * frame.speed) ** 2).sum()))
    return statistics.mean(errors)


class Deadline(Callback):
    def __init__(self, at: float) -> None:
        self.at = at

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        trainer.should_stop = time.perf_counter() > self.at


def run(name: str, way: str, seed: int, seconds: float | None = None) -> tuple[float, float, float, int]:
    """The score error, the gap, the seconds and the steps."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", dk.DivkerWarning)
    torch.manual_seed(seed)
    x, new = TRUTH.sample((ROWS,)), TRUTH.sample((TESTED,))
    make, steps = WAYS[name].get(way, (targets.DivergenceKernel, 128))
    process = dk.processes.VP() if way == "vp" else Custom(SDES[name](2), T=T, steps=steps)
    started, scaling = time.perf_counter(), "standard" if way == "vp" else "none"
    module = dk.DiffusionModule(x, process, target=make(), scaling=scaling, detail=False, seed=seed)
    stops = [] if seconds is None else [Deadline(started + seconds)]
    train_here(module, STEPS if seconds is None else 100 * STEPS, "cpu", False, *stops)
    taken, model = time.perf_counter() - started, module.model
    gap = float((TRUTH.log_prob(new) - model.log_prob(new)).mean())
    return math.nan if way == "vp" else score_error(model, name), gap, taken, model.history[-1][0]


def main(seeds: str = "0,1,2") -> None:
    numbers = [int(word) for word in seeds.split(",")]
    torch.set_num_threads(1)
    with multiprocessing.Pool(2, maxtasksperchild=1) as pool:
        ours = list(product(WAYS, ["ν"], numbers))
        found = dict(zip(ours, pool.starmap(run, ours, 1), strict=True))
        others = [(name, way, seed) for name in WAYS for way in (*WAYS[name], "vp") for seed in numbers]
        timed = [(name, way, seed, found[name, "ν", seed][2]) for name, way, seed in others]
        found |= dict(zip(others, pool.starmap(run, timed, 1), strict=True))
    print("| process | target | score error | gap | s | steps |\n|---|---|---|---|---|---|")
    for name in WAYS:
        for way in ("ν", *WAYS[name], "vp"):
            error, gap, seconds, steps = torch.tensor([found[name, way, seed] for seed in numbers]).T
            shown = "" if way == "vp" else f"{error.mean():.2%} ± {error.std():.2%}"
            print(f"| {name} | {way} | {shown} | {gap.mean():.3f} | {seconds.mean():.0f} | {steps.mean():.0f} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
