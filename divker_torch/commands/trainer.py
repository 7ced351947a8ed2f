"""Makes a Lightning `Trainer` from the config's section `trainer`."""

import sys
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.io import CheckpointIO

from divker_torch.commands import slurm
from divker_torch.commands.config import create
from divker_torch.errors import DivkerError
from divker_torch.training.callbacks import AtomicCheckpointIO, Checkpointing, GracefulStop
from divker_torch.training.regression import ScoreRegression
from divker_torch.training.trainer import WITH_EPOCHS, make_trainer

_HELD_OUT_LOSS = WITH_EPOCHS | {"val_check_interval": 100, "check_val_every_n_epoch": None}


def configured_trainer(config: dict[str, Any], folder: Path, saving: Checkpointing, module: ScoreRegression) -> Trainer:
    options = create(config["trainer"])  # which builds any `_target_` within it
    run = module.run(options.get("max_steps"), config["early_stopping"])
    if str(options.get("precision")).endswith("16-true"):
        raise DivkerError(
            "Expected full or mixed precision, but got pure half precision. Try trainer.precision=bf16-mixed."
        )
    if any(word in str(config["trainer"].get("strategy")) for word in ("spawn", "fork", "notebook")):
        raise DivkerError(
            f"Expected a strategy that trains in this process, but trainer.strategy={config['trainer']['strategy']} "
            "trains copies of the model in others, whose results this command would not get. Try "
            "trainer.strategy=ddp, or your own Trainer on a DiffusionModule."
        )
    callbacks = _objects(options, "callbacks", Callback)
    plugins = _objects(options, "plugins", object)
    loggers = options.pop("logger") if isinstance(options.get("logger"), bool) else _objects(options, "logger", Logger)
    ours = {
        "gradient_clip_val": options.get("gradient_clip_val") or 0,  # null means none
        "plugins": plugins
        if any(isinstance(one, CheckpointIO) for one in plugins)
        else [*plugins, AtomicCheckpointIO()],
        "logger": loggers or False,
        "default_root_dir": folder / "lightning",
        "enable_checkpointing": True,
        "max_steps": run.steps,
    }
    watched = _HELD_OUT_LOSS if callbacks or loggers or module.has_users_optimizer else {}
    trainer = make_trainer(
        [GracefulStop(slurm.signals()), *run.callbacks, *callbacks, saving], **watched | options | ours
    )
    if options.get("profiler") and not (profiler := vars(trainer)["profiler"]).filename:
        profiler.filename = "profile"
        profiler.dirpath = profiler.dirpath or str(folder)
    if trainer.strategy.launcher and HydraConfig.initialized() and HydraConfig.get().mode == RunMode.MULTIRUN:
        sys.exit(
            "Error: Expected one device in a sweep, but got a DDP trainer or several devices, whose processes would "
            "each rerun the sweep. Try running the settings one by one, or in parallel with +launcher=joblib."
        )
    return trainer


def _objects(options: dict[str, Any], name: str, kind: type) -> list[Any]:
    """From one, a list, or a section of named ones."""
    given = options.pop(name, None) or []
    found = list(given.values()) if isinstance(given, dict) else given if isinstance(given, list) else [given]
    if any(isinstance(one, str | int) or not isinstance(one, kind) for one in found):
        hint = " The run's own log is chosen with logger=csv or logger=tensorboard." if name == "logger" else ""
        raise DivkerError(
            f"Expected Lightning's objects for trainer.{name}, but got {given!r}. Try giving each as "
            f"{{_target_: module.Class, ...}}.{hint}"
        )
    return found
