"""`divker-train`: composes a config with Hydra, and runs it."""

import argparse
import gc
import json
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from divker_torch.atomic import write_text
from divker_torch.commands import slurm
from divker_torch.commands.config import CONFIGS, as_sentence, check_keys, create, resolve
from divker_torch.commands.messages import plain_warnings, summary
from divker_torch.commands.overrides import as_typed
from divker_torch.errors import DivkerError, enough_memory, printable, say
from divker_torch.limits import SMALLER


def run(config: dict[str, Any], folder: Path) -> dict[str, Any] | None:
    """Do what a resolved config says, in `folder`. Returns the metrics, or None on a rank other than the first."""
    if config["study"] is not None:
        metrics: dict[str, Any] = create(config["study"]).run(create(config["alpha"]), config["seed"], folder)
        return metrics
    if config["fit"] is not None:
        from divker_torch.commands.fit_run import fit_and_report

        return fit_and_report(config, folder)
    from divker_torch.commands.training_run import train_and_report  # Lightning takes seconds to import

    return train_and_report(config, folder)


def task(composed: DictConfig) -> float:
    """One run; returns its objective. In a sweep a failure is recorded, and the other runs go on."""
    job = HydraConfig.get()
    folder = Path(job.runtime.output_dir)
    sweeping = job.mode == RunMode.MULTIRUN
    try:
        config = resolve(composed)
        check_keys(config)
    except DivkerError as error:  # the same for every run, so a sweep stops too
        sys.exit(printable(f"Error: {error}", sys.stderr))
    try:
        with plain_warnings(), enough_memory("the run", SMALLER):
            metrics = run(config, folder)
    except DivkerError as error:
        if not sweeping:
            raise
        metrics = {"failure": str(error)}
    if metrics is None:
        return math.inf
    say(summary(metrics))
    record = {"status": "failed" if "failure" in metrics else "ok", **metrics, "overrides": list(job.overrides.task)}
    write_text(folder / "metrics.json", json.dumps(record, indent=2) + "\n")
    say(f"The results are in {folder}; metrics.json there has all the figures.")
    return float(metrics.get("objective", math.inf))


@contextmanager
def _lazy_help_allowed() -> Iterator[None]:
    """From Python 3.14 on, argparse checks each help text as it is added, and refuses an object of Hydra 1.3."""
    parser: Any = argparse.ArgumentParser
    parser._check_help = lambda *_: None  # it hides the check, which is inherited
    try:
        yield
    finally:
        del parser._check_help


def main() -> None:
    gc.set_threshold(50_000)  # importing and tracing make many objects, and each full collection walks all of torch
    sys.argv[1:] = as_typed(sys.argv[1:])
    sys.path.append(os.getcwd())  # for a `_target_` in the user's own module, as with `python train.py`
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors arrive here, to be put into a sentence
    try:
        with slurm.lasting_folder(sys.argv[1:]), _lazy_help_allowed():
            hydra.main(str(CONFIGS), "config", version_base="1.3")(task)()
    except (DivkerError, HydraException, OmegaConfBaseException, OSError) as error:
        sys.exit(printable(f"Error: {as_sentence(error)}", sys.stderr))
    except KeyboardInterrupt:
        sys.exit("Interrupted.")
