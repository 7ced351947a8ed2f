"""Makes and runs a Lightning `Trainer`, for Python and the command line alike."""

import itertools
import logging
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from divker_torch.errors import DivkerError, notify, one_line
from divker_torch.training.callbacks import GracefulStop, StepProgress
from divker_torch.training.regression import ScoreRegression

# A user's rate schedule may count epochs, or follow the held-out loss.
WITH_EPOCHS: dict[str, Any] = {"limit_val_batches": 1, "num_sanity_val_steps": 0}


def train_here(
    module: ScoreRegression, steps: int, device: torch.device | str | None, progress: bool, *callbacks: Callback
) -> None:
    """In this process, on one device, with no files."""
    try:
        place = None if device is None else torch.device(device)
    except (RuntimeError, TypeError):
        raise DivkerError(
            f"Expected a known device, but got device={device!r}. Try 'cpu', 'cuda', 'cuda:1' or 'mps'."
        ) from None
    trainer = make_trainer(
        list(callbacks),
        accelerator="auto" if place is None else place.type,
        devices=[place.index] if place and place.index and place.type != "cpu" else 1,
        max_steps=steps,
        enable_progress_bar=progress,
        plugins=[LightningEnvironment()],  # inside a cluster's job, too, this is one process
        **(WITH_EPOCHS if module.has_users_optimizer else {}),
    )
    if (stopped_by := train(trainer, module)) == signal.SIGTERM:
        print(f"Terminated after training step {trainer.global_step} of {steps}.", file=sys.stderr)
        sys.exit(128 + stopped_by)
    if stopped_by:
        notify(f"Training was stopped after step {trainer.global_step} of {steps}; the model is as it stood then.")


def make_trainer(callbacks: list[Callback], enable_progress_bar: bool = True, **options: Any) -> Trainer:
    """A trainer for one unbroken run of steps."""
    stop = [] if any(isinstance(callback, GracefulStop) for callback in callbacks) else [GracefulStop()]
    defaults: dict[str, Any] = dict.fromkeys(("logger", "enable_model_summary", "enable_checkpointing"), False)
    # Under Slurm, Lightning would resume from any hpc_ckpt_*.ckpt in its root folder.
    defaults |= {"limit_val_batches": 0, "default_root_dir": os.path.join(os.devnull, "none")}
    bar = [StepProgress()] if enable_progress_bar else []
    callbacks = [*stop, *callbacks, *bar]
    with _quiet(), _blaming_settings(MisconfigurationException, ValueError, TypeError, AttributeError, ImportError):
        return Trainer(**defaults | options, callbacks=callbacks, enable_progress_bar=False)


def train(trainer: Any, module: ScoreRegression, resume: str | None = None) -> int:
    """Returns the signal that stopped the run, or 0. The module is left on its device."""
    (stop,) = (callback for callback in trainer.callbacks if isinstance(callback, GracefulStop))
    with stop.listening(), _quiet(), _blaming_settings(MisconfigurationException):
        trainer.fit(
            module, None if module.has_users_optimizer else itertools.count(), ckpt_path=resume, weights_only=True
        )
    module.close_log_entry(trainer.global_step)
    module.to(trainer.strategy.root_device).model.eval()
    return stop.received


@contextmanager
def _blaming_settings(*errors: type[Exception]) -> Iterator[None]:
    try:
        yield
    except errors as error:
        raise DivkerError(
            f"Expected trainer settings that work here, but Lightning says: {one_line(error)} Try leaving that setting "
            "out."
        ) from error


@contextmanager
def _quiet() -> Iterator[None]:
    """Lightning's notes are about data loaders, loggers and hardware that was not asked for."""
    logs = {log: log.level for log in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric"))}
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            for log in logs:
                log.setLevel(logging.WARNING)
            yield
    finally:
        for log, level in logs.items():
            log.setLevel(level)
