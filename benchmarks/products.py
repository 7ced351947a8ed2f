"""Diffusion models on rotations and on products of spaces, with the defaults. For docs/measurements.md.

    python benchmarks/products.py rotations|poses|heat|growth [seeds]
    python benchmarks/products.py rna|fires FILE [seeds]

The seeds are a list with commas. `heat` holds ν against the exact heat kernel's target, at equal time. The files are
tables of RNA's seven torsion angles (after two other columns), and of the fires' latitudes and longitudes, in degrees.
"""

import math
import sys
import time
import warnings
from functools import partial

import numpy as np
import torch
from known_rotations import PoseMixture, RotationMixture, heat_log_density, heat_sample
from spaces import ExactTransition, in_the_time, timed
from torch import Tensor
from torch.nn.functional import normalize
from torch.profiler import profile

import divker_torch as dk
from divker_torch.systems.calculus import gradient

ROWS, TESTED, JUDGED_TIMES = 20_000, 1500, 8
ROTATION = dk.domains.Rotations()
POSE = [ROTATION, None, None, None]


def seeded(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


class HeatKernel(ExactTransition):
    """The natural process has gathered the variance t of the angle about each axis."""

    def chosen(
        self, process: object, x0: Tensor, rows: Tensor, generator: torch.Generator, score0: None = None
    ) -> object:
        for t, kept in zip(process.times().tolist(), rows, strict=True):
            starts, which = (kept % len(x0)).unique(return_inverse=True)
            centres = normalize(x0[starts].double())
            x = heat_sample(centres, t, generator)[which]
            centres = centres[which]
            x = x.where((kept < len(x0))[:, None], 2 * (x * centres).sum(1, True) * centres - x)
            yield x.float(), gradient(lambda y, c=centres, t=t: heat_log_density(normalize(y), c, t), x).float()


@torch.no_grad()
def score_error(model: dk.DiffusionModel, new: Tensor) -> float:
    """As in spaces.py: the squared error over the squared score, in units of the noise gathered, over some times."""
    miss = size = 0.0
    for t in (model.process.T * ((np.arange(JUDGED_TIMES) + 0.5) / JUDGED_TIMES) ** model.process.power).tolist():
        x = heat_sample(new, t, seeded(0))
        truth = gradient(lambda y, t=t: RotationMixture().log_prob(normalize(y), t), x)
        weight = -math.expm1(-2 * t)
        miss += weight * float((model.score(t, x.float()) - truth).square().mean())
        size += weight * float(truth.square().mean())
    return miss / size


def known(name: str, seed: int) -> None:
    truth, domain = (PoseMixture(), POSE) if name == "poses" else (RotationMixture(), ROTATION)
    new, x = truth.draw(TESTED + ROWS, seeded(seed)).split([TESTED, ROWS])
    fit = partial(dk.fit, x.float(), domain=domain, seed=seed, progress=False)
    runs = {"ν": timed(fit)}
    if name == "heat":
        runs["heat kernel"] = in_the_time(partial(fit, target=HeatKernel(), early_stopping=False), runs["ν"][1], {})
    for way, (model, seconds) in runs.items():
        gaps = truth.log_prob(new) - model.log_prob(new.float())
        error = "" if name == "poses" else f", score error {score_error(model, new):.2%}"
        gap = f"{gaps.mean():.3f} ± {gaps.std() / TESTED**0.5:.3f}"
        print(
            f"{name}, seed {seed}, {way}: gap {gap}{error}, {model.history[-1][0]} steps, {seconds:.0f} s", flush=True
        )


def real(name: str, path: str, seed: int) -> None:
    if name == "rna":
        x = dk.read_table(path, columns=list(range(2, 9)), header=False).values.deg2rad()
        options = {"domain": dk.domains.Periodic()}
    else:
        x = dk.read_table(path).values
        options = {"process": dk.processes.Spherical(degrees=True)}
    x = x[torch.randperm(len(x), generator=seeded(seed))].float()
    model, seconds = timed(partial(dk.fit, x[len(x) // 10 :], seed=seed, progress=False, **options))
    losses = -model.log_prob(x[: len(x) // 10])
    result = f"{losses.mean():.2f} ± {losses.std() / len(losses) ** 0.5:.2f}"
    print(f"{name}, seed {seed}: {result}, {model.history[-1][0]} steps, {seconds:.0f} s", flush=True)


def growth() -> None:
    """Ten steps of 256 paths, for a ring of poses whose positions attract each other."""
    sde = dk.SDE(lambda t, x: (x.roll(1, 1) - x) * (torch.arange(7) > 3), 0.5, domain=POSE)
    for poses in (10, 100):
        x0 = torch.eye(7)[3].expand(256, poses, 7)
        call = partial(dk.ScoreEstimator(sde, 5.0, 0.02, compile=False), x0, 0.2)
        seconds = []
        for _ in range(4):
            started = time.perf_counter()
            call()
            seconds.append(time.perf_counter() - started)
        with profile(profile_memory=True) as trace:
            call()
        events = sorted(trace.events(), key=lambda event: event.time_range.start)
        peak = np.cumsum([event.self_cpu_memory_usage for event in events]).max()
        print(f"{poses} poses: {min(seconds):.2f} s, {peak / 2**20:.0f} MB", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    name, *others = sys.argv[1:]
    run = partial(real, name, others.pop(0)) if name in ("rna", "fires") else partial(known, name)
    if name == "growth":
        growth()
    else:
        for seed in others[0].split(",") if others else range(3):
            run(int(seed))
