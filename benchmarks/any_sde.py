"""Default trainings under the SDEs of paper_sdes.py, beside `vp`. Prints the table of docs/measurements.md.

    python benchmarks/any_sde.py [dimensions] [seeds] [parts of names]

Each argument is a list with commas. Two trainings run at a time, each in a new process on one core.
"""

import multiprocessing
import resource
import statistics
import sys
import time
import warnings
from itertools import product
from typing import Any, NamedTuple

import torch
from lightning import Callback, Trainer
from paper_sdes import DATA_OF, SDES, density

import divker_torch as dk
from divker_torch.training.stopping import StopBeforeMemorising
from divker_torch.training.trainer import train_here

ROWS, TESTED, EARLY = 10_000, 1500, 500


class Result(NamedTuple):
    T: float
    gap: float
    beyond: float  # the largest error of log_prob at the three far points, as a share of the truth
    nats: float  # and that error itself, which no choice of units changes
    seconds: float
    steps: int
    growth: float  # the peak memory at the end, over that after EARLY steps


class EarlyMemory(Callback):
    peak = 0

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if trainer.global_step == EARLY:
            self.peak = peak_memory()


def peak_memory() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def run(job: tuple[int, int, str]) -> Result:
    """`vp` gets the mixture before any map into a domain, and no warp. That is its best form, with the same truth."""
    seed, M, name = job
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", dk.DivkerWarning)
    truth, beyond = density(M, DATA_OF.get(name, "plain"))
    torch.manual_seed(seed)
    x, new = truth.sample((ROWS,)), truth.sample((TESTED,))
    process, scaling = (dk.processes.VP(), "standard") if name == "vp" else (SDES[name](M), None)
    started, early = time.perf_counter(), EarlyMemory()
    module = dk.DiffusionModule(x, process, scaling=scaling, seed=seed)  # as `dk.fit` does
    train_here(module, module.usual_steps, "cpu", False, StopBeforeMemorising(), early)
    seconds, growth, model = time.perf_counter() - started, peak_memory() / early.peak, module.model
    assert model.sample(2000).isfinite().all()
    gap = (truth.log_prob(new) - model.log_prob(new)).mean()
    miss = (model.log_prob(beyond) - truth.log_prob(beyond)).abs()
    share = (miss / truth.log_prob(beyond).abs()).max()
    result = Result(model.process.T, float(gap), float(share), float(miss.max()), seconds, model.history[-1][0], growth)
    print(job, result, file=sys.stderr, flush=True)
    return result


def main(dimensions: str = "2,8", seeds: str = "0,1,2", parts: str = "") -> None:
    sizes, numbers = ([int(word) for word in words.split(",")] for words in (dimensions, seeds))
    names = ["vp", *(name for name in SDES if any(part in name for part in parts.split(",")))]
    jobs = list(product(numbers, sizes, names))
    with multiprocessing.Pool(2, maxtasksperchild=1) as pool:
        found = dict(zip(jobs, pool.map(run, jobs, chunksize=1), strict=True))

    def mean(M: int, name: str, field: str) -> float:
        return statistics.mean(getattr(found[seed, M, name], field) for seed in numbers)

    def cells(M: int, name: str) -> str:
        T, gap, beyond, seconds = (mean(M, name, field) for field in ("T", "gap", "beyond", "seconds"))
        return f"{T:.2g} | {gap:.3f} | {beyond:.0%} | {seconds / mean(M, 'vp', 'seconds'):.1f}"

    print("| SDE |", " | ".join(f"{M}-D: T | gap | beyond | time" for M in sizes), "|")
    print("|---" * (1 + 4 * len(sizes)) + "|")
    for name in names:
        print(f"| {name} |", " | ".join(cells(M, name) for M in sizes), "|")
    print("Beyond, in nats:", {(M, name): round(mean(M, name, "nats"), 1) for M, name in product(sizes, names)})
    per_step = {job: result.seconds / result.steps for job, result in found.items()}
    ratios = {job: seconds / per_step[*job[:2], "vp"] for job, seconds in per_step.items() if job[2] != "vp"}
    print(f"A step takes a median {statistics.median(ratios.values()):.1f} times as long as under vp, with the set-up.")
    print("Over 1.5 times:", {job: round(ratio, 1) for job, ratio in ratios.items() if ratio > 1.5})
    print(f"Peak memory grew at most {max(result.growth for result in found.values()):.2f}-fold after step {EARLY}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
