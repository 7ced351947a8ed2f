"""Training in one call, and the run of a `Trainer` that the command line shares with it."""

import itertools
import logging
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from divker_torch.errors import DivkerError, check_count, enough_memory, notify
from divker_torch.estimator.coercion import Alpha
from divker_torch.limits import MAX_TRAINING_STEPS
from divker_torch.models.diffusion import DiffusionModel
from divker_torch.laws.law import Law
from divker_torch.processes import ForwardProcess
from divker_torch.systems.sde import SDE
from divker_torch.training.callbacks import GracefulStop, StepProgress, StopBeforeMemorising
from divker_torch.training.diffusion import DiffusionModule
from divker_torch.laws.module import STEPS, LawModule
from divker_torch.training.regression import ScoreRegression

_TABLE_STEPS, _IMAGE_STEPS, _WIDE_LAW_STEPS = 6000, 3000, 4200


def fit(
    data: Any,
    process: ForwardProcess | SDE | None = None,
    network: Callable[..., Any] | None = None,
    alpha: Alpha = "auto",
    labels: Any = None,
    *,
    steps: int | None = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    progress: bool = True,
    early_stopping: bool = True,
    **options: Any,
) -> DiffusionModel:
    """Train a diffusion model on `data`. No file is written; Ctrl-C returns the model as trained so far.

    Args:
        data, process, network, alpha, labels, seed, options: as for `DiffusionModule`.
        steps: of the optimiser; by default 6000, or 3000 for images.
        device: where to train, and where the model is left; by default a GPU if there is one.
        progress: show a bar.
        early_stopping: stop before a table of under 20,000 rows is memorised.
    """
    if steps is not None:
        check_count("steps", steps, most=MAX_TRAINING_STEPS)
    with enough_memory("Training", "Use smaller images or a map-style Dataset, or lower paths or batch_size"):
        module = DiffusionModule(data, process, network, alpha, labels, seed=seed, **options)
        steps = steps or (_IMAGE_STEPS if module.train_data.is_image else _TABLE_STEPS)
        train_here(module, steps, device, progress, *[StopBeforeMemorising()] * early_stopping)
    return module.model


def learn_law(
    sde: SDE,
    start: Any,
    T: float,
    dt: float = 0.01,
    seed: int = 0,
    *,
    steps: int | None = None,
    network: Callable[..., Any] | None = None,
    device: torch.device | str | None = None,
    progress: bool = True,
    **training: Any,
) -> Law:
    """Learn the law of an SDE at all times up to T: its score and density and, from a point, its bridges.

    Args:
        sde: on vector states, with any noise.
        start: a point `(M,)`, rows `(n, M)`, or a `torch.distributions` object.
        T, dt: the last time, and the step of the Euler chain whose law is learned.
        steps: of the optimiser; by default 3600, and 4200 beyond 16 dimensions.
        network: a class or function that makes one from `shape`, as for `fit`; or a module on `(B, M)`, which then
            sees the whitened state alone.
        seed, device, progress, training: as for `fit`.
    """
    if steps is not None:
        check_count("steps", steps, most=MAX_TRAINING_STEPS)
    module = LawModule(sde, start, T, dt, seed, network, steps or STEPS, **training)
    train_here(module, steps or (_WIDE_LAW_STEPS if module.model.starts.shape[1] > 16 else STEPS), device, progress)
    module.assess()
    return module.model


def train_here(
    module: ScoreRegression, steps: int, device: torch.device | str | None, progress: bool, *callbacks: Callback
) -> None:
    """In this process, on one device, with no files."""
    try:
        place = None if device is None else torch.device(device)
    except (RuntimeError, TypeError):
        raise DivkerError(f"device={device!r} is unknown; use 'cpu', 'cuda', 'cuda:1' or 'mps'.") from None
    trainer = make_trainer(
        list(callbacks),
        accelerator="auto" if place is None else place.type,
        devices=[place.index] if place and place.index and place.type != "cpu" else 1,
        max_steps=steps,
        enable_progress_bar=progress,
        plugins=[LightningEnvironment()],  # inside a cluster's job, too, this is one process
    )
    if (stopped_by := train(trainer, module)) == signal.SIGTERM:
        print(f"Terminated after training step {trainer.global_step} of {steps}.", file=sys.stderr)
        sys.exit(128 + stopped_by)
    if stopped_by:
        notify(f"Training was stopped after step {trainer.global_step} of {steps}; the model is as it stood then.")


def make_trainer(callbacks: list[Callback], enable_progress_bar: bool = True, **options: Any) -> Trainer:
    """A trainer for one unbroken run of steps, with no epochs."""
    stop = [] if any(isinstance(callback, GracefulStop) for callback in callbacks) else [GracefulStop()]
    defaults: dict[str, Any] = dict.fromkeys(("logger", "enable_model_summary", "enable_checkpointing"), False)
    # Under Slurm, Lightning would resume from any hpc_ckpt_*.ckpt in its root folder.
    defaults |= {"limit_val_batches": 0, "default_root_dir": os.path.join(os.devnull, "none")}
    callbacks = [*stop, *callbacks, *[StepProgress()] * enable_progress_bar]
    with _quiet(), _blaming_settings(MisconfigurationException, ValueError, TypeError, AttributeError, ImportError):
        return Trainer(**defaults | options, callbacks=callbacks, enable_progress_bar=False)


def train(trainer: Any, module: ScoreRegression, resume: str | None = None) -> int:
    """Returns the signal that stopped the run, or 0. The module is left on its device."""
    (stop,) = (callback for callback in trainer.callbacks if isinstance(callback, GracefulStop))
    with stop.listening(), _quiet(), _blaming_settings(MisconfigurationException):
        trainer.fit(module, itertools.count(), ckpt_path=resume, weights_only=True)
    module.close_log_entry(trainer.global_step)
    module.to(trainer.strategy.root_device).model.eval()
    return stop.received


@contextmanager
def _blaming_settings(*errors: type[Exception]) -> Iterator[None]:
    try:
        yield
    except errors as error:
        raise DivkerError(f"The trainer's settings do not work here: {' '.join(str(error).split())}") from error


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
