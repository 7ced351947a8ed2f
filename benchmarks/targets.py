"""Score error of each regression target, at equal time. Prints the table of docs/measurements.md.

    python benchmarks/targets.py [dimension ...]

The data are a mixture under sinh, whose score is known; network, process and recipe are the same for all.
Closed-form denoising needs a linear process, so it has a block of its own. It is the default there; naming a scheme
asks for ν along paths.
"""

import itertools
import statistics
import sys
import time
import warnings
from typing import Any

import torch
from hydra import compose, initialize_config_dir
from lightning.pytorch import Callback, Trainer

from divker_torch.commands.config import CONFIGS, resolve
from divker_torch.commands.training_run import prepare
from divker_torch.solvers.randomness import seeded
from divker_torch.training.metrics import Evaluation, score_error
from divker_torch.training.trainer import train_here

STEPS, SEEDS = 1500, (0, 1)
BLOCKS = {  # the process, and its contestants
    "process=sinh": [
        "alpha=auto",
        "target.scheme=split",
        "alpha=inverse_time alpha.value=1",
        "alpha=inverse_time alpha.value=2",
        "target=antithetic_denoising",
        "target=sliced",
    ],
    "process=vp data.sinh=false": ["target.scheme=exact", "target=closed_form"],
}


class Deadline(Callback):
    def __init__(self, when: float) -> None:
        self.when = when

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        trainer.should_stop = time.perf_counter() > self.when


def run(overrides: list[str], budget: float | None) -> tuple[float, float]:
    """The error after `budget` seconds, or else after STEPS steps, and the time taken. Setting up counts."""
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        config = resolve(compose("config", ["data=sinh_mixture", "detail=false", *overrides]))
    started, module = time.perf_counter(), prepare(config)
    train_here(module, 10**6 if budget else STEPS, "cpu", False, *([Deadline(started + budget)] if budget else []))
    seconds, data = time.perf_counter() - started, (module.train_data, module.heldout_data)
    return score_error(Evaluation(module.model, *data, torch.empty(0), seeded(0)))["score_error"], seconds


def compare(setting: str, contestants: list[str], M: str) -> None:
    budgets: list[float | None] = [None] * len(SEEDS)  # the time that the first contestant takes
    for contestant in contestants:
        overrides = [*setting.split(), *contestant.split(), f"data.dimension={M}"]
        errors, seconds = zip(*(run([*overrides, f"seed={s}"], budgets[k]) for k, s in enumerate(SEEDS)), strict=True)
        budgets = budgets if budgets[0] else list(seconds)
        error = f"{100 * statistics.mean(errors):.3f} ± {100 * statistics.stdev(errors):.3f}"
        print(f"| {setting.split()[0]} | {M} | {contestant} | {error} | {statistics.mean(seconds):.0f} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run(["process=sinh", "network.width=8"], budget=0.1)  # pays for the lazy imports
    print("| process | dimension | contestant | error, % | s |\n" + "|---" * 5 + "|")
    for (setting, contestants), M in itertools.product(BLOCKS.items(), sys.argv[1:] or ("2", "16", "64")):
        compare(setting, contestants, M)
