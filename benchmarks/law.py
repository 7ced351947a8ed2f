"""Measures `dk.learn_law`. Prints the tables of docs/measurements.md.

    python benchmarks/law.py [accuracy] [large] [bridges] [baselines]

The baselines have the same network, whitening and recipe, and new paths for every example.
"""

import math
import statistics
import sys
import time
import warnings
from typing import Any

import torch
from closed_forms import PlaneChain, Warped
from lightning.pytorch import Callback
from scipy import stats
from targets import Deadline
from torch import Tensor, nn

import divker_torch as dk
from divker_torch.diffusion.targets import Examples, Sliced
from divker_torch.laws.examples import LawExamples
from divker_torch.laws.module import TIMES, LawModule
from divker_torch.scores.estimator import ScoreSample
from divker_torch.solvers.randomness import normal_like
from divker_torch.systems.calculus import push, random_signs
from divker_torch.training.trainer import make_trainer, train

SWITCH = PlaneChain(dk.examples.switch(), torch.ones(2), 0.02, -1.2, 3.4)
SWITCH_ENDS = [[0.0039, 1.9961], [1.5, 0.2], [2.0, 2.0]]
SHORT = 900  # training steps, whose time the baselines are given


def row(*cells: Any) -> None:
    print("|", *(f"{cell} |" for cell in cells), flush=True)


def errors(law: Any, truth: Any, densities: bool = True) -> tuple[float, float]:
    """The relative squared error of the score, and the absolute error of log h, at T/10, T/2 and T."""
    torch.manual_seed(0)
    found = []
    for t in (law.T / 10, law.T / 2, law.T):
        x = truth.sample(t, 2000)
        score, miss = (
            truth.score(t, x),
            law.log_prob(t, x, rare="guess") - truth.log_prob(t, x) if densities else torch.zeros(1),
        )
        found.append([(law.score(t, x) - score).square().mean() / score.square().mean(), miss.abs().mean()])
    return tuple(torch.tensor(found).mean(0).tolist())


def learned(*args: Any) -> tuple[Any, str]:
    started = time.perf_counter()
    scheme = "expanded" if len(args) > 3 and args[3] else None  # with a dt, the truth is that of the Euler chain
    return dk.learn_law(*args, scheme=scheme, progress=False), f"{time.perf_counter() - started:.0f}"


def accuracy(
    systems: tuple[Warped, ...] = (Warped(2, "exp", True), Warped(10, "exp", noise=0.6), Warped(10, mixed=True)),
) -> None:
    row("system", "s", "score error", "error bound", "log_prob error", "ESS")
    for truth in systems:
        law, seconds = learned(truth.sde, truth.start, 1.0)
        score, density = errors(law, truth)
        ess = f"{law.bridge(truth.sample(1.0, 1)[0], 500).ess:.0%}" if truth.M <= 10 else "–"
        row(truth, seconds, f"{score:.3%}", f"{law.error_bound:.2%}", f"{density:.3f}", ess)


def bridges() -> None:
    radial = dk.SDE(lambda t, x: 4 / x - x, 1.0)
    variance = (1 - math.exp(-16)) / 2  # it is the length of an Ornstein-Uhlenbeck process in nine dimensions
    at_four = [stats.ncx2.logpdf(4**2, 9, 3**2 * math.exp(-16) / variance, scale=variance) + math.log(2 * 4)]
    cases = [
        ("switch", (SWITCH.sde, SWITCH.start, 2.0, 0.02), SWITCH_ENDS, SWITCH.log_prob(2.0, torch.tensor(SWITCH_ENDS))),
        ("radial", (radial, [3.0], 8.0), [[4.0]], at_four),
        ("underdamped", (dk.examples.underdamped(), [-1.0, 0.0], 2.0), [[-1.0, 0], [1.0, 0]], [torch.nan] * 2),
    ]
    row("system", "s", "end", "ESS", "log density", "truth")
    for name, arguments, ends, truths in cases:
        law, seconds = learned(*arguments)
        for end, truth in zip(ends, truths, strict=True):
            found = law.bridge(end, 2000)
            row(
                name,
                seconds,
                end,
                f"{found.ess:.1%}",
                f"{found.log_density:.3f} ± {found.log_density_error:.3f}",
                f"{truth:.3f}",
            )


class OneStepExamples(LawExamples):
    """Each step is taken with ΔB and with −ΔB, and the target is the step's own score."""

    def paths(self, gain: Any, steps: Tensor, pairs: int, generator: torch.Generator, exact: bool) -> ScoreSample:
        law, x, found = self.law, self.start.draw(pairs, generator, self.law.starts)[0], []
        step, system = law.chain.integrator.step, law.chain.system
        for n, (t, dt) in enumerate(zip(law.times[:-1].float(), law.times.diff().float(), strict=True), 1):
            dB = normal_like(x, generator) * dt.sqrt()
            if n in steps:
                both = x.repeat(2, 1), torch.cat([dB, -dB])
                found.append(
                    (step(t, dt, *both), system.noise.solve_transposed(system.sigma(t, both[0]), -both[1] / dt))
                )
            x = step(t, dt, x, dB) if n not in steps else found[-1][0][:pairs]
        return ScoreSample(*map(torch.stack, zip(*found, strict=True)))


class SlicedExamples(LawExamples):
    def with_gain(self, gain: Any, steps: Tensor, pairs: int, generator: torch.Generator) -> Examples:
        law, parts = self.law, []
        for n, x in enumerate(law.chain.walk(2 * pairs, generator)):
            if n in steps:
                t, z = float(law.times[n]), random_signs(x, generator)

                def framed(y: Tensor, t: float = t, z: Tensor = z) -> Tensor:
                    frame = law.preconditioner(t, y)
                    return torch.cat([frame.scaled(z), frame.input], 1)

                M, value, slope = x.shape[1], framed(x), push(framed, x, z)
                sides = 3 * value[:, :M], slope[:, M:]  # the loss takes a mean over the three views
                progress, u = law.progress(torch.tensor(t)).expand(len(x)), value[:, M : 2 * M]
                parts += [Examples(progress, value[:, M:], u - slope[:, :M], sides)] * int((steps == n).sum())
        return Examples.join(parts)


class Denoising(LawModule):
    kind: type[LawExamples] = OneStepExamples

    def simulate(self, generator: torch.Generator, batches: int) -> Examples:
        """With no gain to follow or to judge."""
        source = self.kind(self.model, self.source.start, self.seed)
        examples = source.with_gain(None, source.some_steps(TIMES, generator), self.recipe.paths // 2, generator)
        return self.in_batches(examples, batches, generator)


class SlicedMatching(Denoising):
    kind = SlicedExamples

    def loss(self, network: nn.Module, batch: Examples) -> Tensor:
        return Sliced().loss(lambda x: self.model.output(network, batch.progress, x), batch)


def baselines() -> None:
    row("system", "target", "s", "score error", "ESS")
    warped = Warped(6, "sinh")
    for name, truth, T, dt, end in (
        ("switch", SWITCH, 2.0, 0.02, SWITCH_ENDS[0]),
        ("sinh, 6-D", warped, 1.0, 0.01, warped.start),
    ):
        seconds: list[float] = []
        for kind in (LawModule, Denoising, SlicedMatching):
            found = []
            for seed in range(3):
                started, ours = time.perf_counter(), kind is LawModule
                options = {"reuse": 150, "paths": 2048} if ours else {"reuse": 400, "paths": 4096}
                module = kind(truth.sde, truth.start, T, dt, seed, **options)
                callbacks: list[Callback] = [] if ours else [Deadline(started + seconds[seed])]
                train(make_trainer(callbacks, False, max_steps=SHORT if ours else 10**6, accelerator="cpu"), module)
                seconds += [time.perf_counter() - started] * ours
                found.append(
                    (100 * errors(module.model, truth, False)[0], 100 * float(module.model.bridge(end, 400).ess))
                )
            cells = (f"{statistics.mean(v):.3f} ± {statistics.stdev(v):.3f}%" for v in zip(*found, strict=True))
            row(name, kind.__name__, f"{statistics.mean(seconds):.0f}", *cells)


PARTS = {
    "accuracy": accuracy,
    "large": lambda: accuracy((Warped(100, "sinh"),)),
    "bridges": bridges,
    "baselines": baselines,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
