"""`ScoreModel` in a loop of one's own. Prints the tables of docs/measurements.md.

    python benchmarks/own_loop.py [cost] [loop] [scores] [posterior]

It runs on one core. Give each of the last three a seed as in `loop=0`; by default they take 0, 1 and 2.
"""

import statistics
import sys
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import torch
from paper_sdes import SDES, density
from torch import Tensor

import divker_torch as dk
from divker_torch.diffusion.prior_check import ks_distance

ROWS, TESTED, STEPS, BATCH = 10_000, 1500, 1500, 512
FEW_ROWS = 1000


def milliseconds(calls: dict[str, Callable[[], Any]]) -> dict[str, float]:
    """Medians, once warm. The calls take turns, so that a slow spell of the machine meets them all."""
    taken: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(40):
        for name, call in calls.items():
            started = time.perf_counter()
            call()
            taken[name].append(time.perf_counter() - started)
    return {name: 1e3 * statistics.median(seconds[5:]) for name, seconds in taken.items()}


def stepper(loss: Callable[[], Tensor], network: torch.nn.Module) -> Callable[[], None]:
    optimiser = torch.optim.Adam(network.parameters(), 1e-4, fused=True)

    def step() -> None:
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()

    return step


def azula_step(x0: Tensor) -> Callable[[], None]:
    """With the same network, which takes its times in (0, 1]."""
    from azula.denoise import KarrasDenoiser
    from azula.noise import VPSchedule

    class Backbone(dk.networks.MLP):
        def forward(self, x: Tensor, log_snr: Tensor) -> Tensor:
            return super().forward(log_snr.sigmoid(), x)

    denoiser = KarrasDenoiser(Backbone(x0.shape[1:]), VPSchedule())
    return stepper(lambda: denoiser.loss(x0, torch.rand(len(x0))), denoiser)


def cost() -> None:
    print("| process | M | rows | `noise`, ms | whole step, ms | share | azula's step, ms |\n" + "|---" * 7 + "|")
    for name, M in ("vp", 8), ("double wells", 2), ("Ni's cubic", 2), ("Lorenz 96", 8), ("Ni's cubic", 8):
        x = density(M)[0].sample((ROWS,))
        model = dk.ScoreModel(dk.networks.MLP([M]), dk.processes.VP() if name == "vp" else SDES[name](M), x)
        for x0 in x[:128], x[:512]:
            calls = {"noise": partial(model.noise, x0), "step": stepper(partial(model.loss, x0), model)}
            noise, step, peer = milliseconds(calls | {"azula": azula_step(x0)}).values()
            print(
                f"| {name} | {M} | {len(x0)} | {noise:.1f} | {step:.1f} | {noise / step:.0%} | {peer:.1f} |", flush=True
            )


@cache
def trained(name: str, seed: int) -> dk.ScoreModel:
    torch.manual_seed(seed)
    x = density(2)[0].sample((ROWS,))
    model = dk.ScoreModel(dk.networks.MLP([2]), SDES[name](2), x)
    optimiser = torch.optim.Adam(model.parameters(), 1e-3)
    for _ in range(STEPS):
        loss = model.loss(x[torch.randint(ROWS, (BATCH,))])
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    return model


def gap(model: Any, M: int) -> float:
    truth = density(M)[0]
    new = truth.sample((TESTED,))
    return float((truth.log_prob(new) - model.log_prob(new, steps=32)).mean())


def loop(seed: int) -> dict[str, float]:
    return {name: gap(trained(name, seed), 2) for name in ("Ni's cubic", "double wells")}


def posterior(seed: int) -> dict[str, float]:
    """Against importance sampling from the true density, and from the model's own samples."""
    model, found = trained("Ni's cubic", seed), {}
    prior = density(2)[0].sample((2_000_000,))
    own = model.sample(100_000)
    measurements: dict[str, Callable[[Tensor], Tensor]] = {
        "x² = 1 ± 0.2": lambda x: -((x[:, 0] ** 2 - 1) / 0.2).square() / 2,
        "sin 2x + y = 0 ± 0.05": lambda x: -(((2 * x[:, 0]).sin() + x[:, 1]) / 0.05).square() / 2,
        "radius under 1.5": lambda x: (x.norm(dim=1) < 1.5).float().log(),
    }
    for name, f in measurements.items():
        started = time.perf_counter()
        drawn = model.sample(2000, log_likelihood=f)
        found[f"{name}: seconds"] = time.perf_counter() - started
        for way, x in ("true density", prior), ("model", own):
            weighted = x[torch.multinomial(f(x).double().softmax(0), 20_000, replacement=True)]
            found[f"{name}: KS to the {way}'s posterior"] = float(ks_distance(drawn, weighted).max())
    return found


def scores(seed: int) -> dict[str, float]:
    found = {}
    for name, M in ("default", 8), ("double wells", 6):
        torch.manual_seed(seed)
        truth, process = density(M)[0], None if name == "default" else SDES[name](M)
        x = truth.sample((FEW_ROWS,))
        forces = torch.func.grad(lambda x, truth=truth: truth.log_prob(x).sum())(x)
        for way, given in ("without", None), ("with", forces):
            model = dk.fit(x, process, scores=given, scaling="standard", seed=seed, progress=False)
            found[f"{name}, {M}-D, {way} scores"] = gap(model, M)
    return found


def main(*words: str) -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", dk.DivkerWarning)
    for word in words or ("cost", "loop", "scores", "posterior"):
        part, _, seeds = word.partition("=")
        if part == "cost":
            cost()
            continue
        runs = [globals()[part](int(seed)) for seed in (seeds or "0,1,2").split(",")]
        for name in runs[0]:
            print(f"| {name} |", ", ".join(f"{run[name]:.3f}" for run in runs), "|", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
