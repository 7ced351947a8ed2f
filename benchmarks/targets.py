"""Score error of each regression target, at equal steps and at equal time. Prints the table of docs/targets.md.

    python benchmarks/targets.py [dimension ...]

The data are a mixture under sinh, whose score is known; network, process and recipe are the same for all.
Closed-form denoising needs a linear process, so it has a block of its own.
"""

import itertools
import logging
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
from divker_torch.training.metrics import Evaluation, score_error

STEPS, SEEDS = 1000, (0, 1, 2)
BLOCKS = {  # the process, and its contestants
    "process=sinh": [
        "alpha=auto",
        "alpha=inverse_time",
        "target=denoising",
        "target=antithetic_denoising",
        "target=sliced",
    ],
    "process=vp data.sinh=false": ["alpha=auto", "target=closed_form"],
}


class Measure(Callback):
    """Scores the averaged network after STEPS steps and after `budget` seconds, with the clock stopped."""

    def __init__(self, evaluation: Evaluation, budget: float | None, started: float) -> None:
        self.evaluation, self.budget, self.started = evaluation, budget, started
        self.errors: dict[str, float] = {}

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        now = time.perf_counter()
        if trainer.global_step == STEPS and self.budget is None:
            self.budget = now - self.started
        due = {"steps": trainer.global_step == STEPS, "time": now - self.started >= (self.budget or float("inf"))}
        for name in (name for name in due if due[name] and name not in self.errors):
            self.evaluation.generator.manual_seed(0)
            self.errors[name] = score_error(self.evaluation)["score_error"]
            self.started += time.perf_counter() - now
        trainer.should_stop = len(self.errors) == 2


def run(overrides: list[str], budget: float | None) -> Measure:
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        config = resolve(compose("config", ["data=sinh_mixture", *overrides]))
    started = time.perf_counter()  # fitting α counts
    module = prepare(config)
    train, heldout = module.train_data, module.heldout_data
    measure = Measure(Evaluation(module.model, train, heldout, torch.empty(0), torch.Generator()), budget, started)
    options = {
        "logger": False,
        "limit_val_batches": 0,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    Trainer(accelerator="cpu", gradient_clip_val=1.0, max_steps=10**6, callbacks=[measure], **options).fit(
        module, itertools.count()
    )
    return measure


def compare(setting: str, contestants: list[str], M: str) -> None:
    budgets: list[float | None] = [None] * len(SEEDS)  # the time that the first contestant takes
    for contestant in contestants:
        overrides = [*setting.split(), contestant, f"data.dimension={M}"]
        runs = [run([*overrides, f"seed={seed}"], budget) for seed, budget in zip(SEEDS, budgets, strict=True)]
        budgets = [done.budget for done in runs]
        errors = ([100 * done.errors[name] for done in runs] for name in ("steps", "time"))
        cells = (f"{statistics.mean(values):.3f} ± {statistics.stdev(values):.3f} |" for values in errors)
        print(f"| {setting.split()[0]} | {M} | {contestant} |", *cells, f"{runs[0].budget:.0f} |", flush=True)


if __name__ == "__main__":
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    run(["process=sinh", "target=denoising", "network.width=8"], budget=0.1)  # pays for the lazy imports
    print("| process | dimension | contestant | equal steps, % | equal time, % | that time, s |\n" + "|---" * 6 + "|")
    for (setting, contestants), M in itertools.product(BLOCKS.items(), sys.argv[1:] or ("2", "16", "64")):
        compare(setting, contestants, M)
