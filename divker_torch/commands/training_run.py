"""A training run: from a config to a trained model, with checkpoints."""

import itertools
import os
import signal
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import torch
from lightning.pytorch import Trainer

from divker_torch.commands import slurm
from divker_torch.commands.config import building, create
from divker_torch.commands.evaluation import check_evaluation, evaluate
from divker_torch.commands.law_run import check_law, evaluate_law
from divker_torch.commands.trainer import configured_trainer
from divker_torch.data.coercion import as_dataset
from divker_torch.errors import DivkerError, check_count, import_extra, say
from divker_torch.formats import checkpoint
from divker_torch.formats.migrations import KEY, config_for_resuming
from divker_torch.formats.parts import build
from divker_torch.laws.module import STEPS, LawModule
from divker_torch.limits import MAX_TRAINING_STEPS
from divker_torch.loading import load
from divker_torch.solvers.randomness import private_global_generator
from divker_torch.training.callbacks import Checkpointing
from divker_torch.training.diffusion import DiffusionModule
from divker_torch.training.trainer import train

_NAMES_A_LAW = "sde", "start", "T"


def train_and_report(config: dict[str, Any], folder: Path) -> dict[str, Any] | None:
    own = folder / "checkpoints" / "last.ckpt"
    resume = None if config["ckpt_path"] is None else os.path.expanduser(str(config["ckpt_path"]))
    resume = str(own) if slurm.is_restart(own) else resume
    if resume is not None:
        config = config_for_resuming(config, checkpoint.read(resume)[KEY])
    if "TensorBoard" in config["logger"]["_target_"]:
        import_extra("tensorboard", "tensorboard")
    logger = create(config["logger"], save_dir=str(folder))
    saving = Checkpointing(own, config["checkpoint_every"], logger)
    if config["trainer"].get("max_steps") is not None:
        check_count("trainer.max_steps", config["trainer"]["max_steps"], most=MAX_TRAINING_STEPS)
    module = prepare(config) if config["law"] is None else prepare_law(config)
    trainer = configured_trainer(config, folder, saving, module)
    if resume is not None:
        module.check_resumable(checkpoint.read(resume)[KEY])
    if trainer.is_global_zero:
        _keep_earlier_checkpoint(own, resume)
        say(f"Training on {trainer.strategy.root_device}" + (f", going on from {resume}" if resume else ""))
    started = time.perf_counter()
    if received := train(trainer, module, resume):
        _stop(trainer, own, received)
    seconds = time.perf_counter() - started
    if isinstance(module, LawModule):
        module.assess()
    if isinstance(module, LawModule) or resume is not None:  # which may have had no steps left
        trainer.save_checkpoint(saving.path, weights_only=False)
    if not trainer.is_global_zero:
        return None
    saving.write_log(module)
    logger.finalize("success")
    timing = {
        "steps": trainer.global_step,
        "training_seconds": seconds,
        "simulation_share": module.simulation_seconds / seconds,
    }
    if isinstance(module, LawModule):
        return evaluate_law(config, module.model, folder) | timing
    return evaluate(config, module, folder) | timing


def prepare(config: dict[str, Any]) -> DiffusionModule:
    """The module that the same settings give in Python."""
    dataset = as_dataset(create(config["data"]))
    check_evaluation(config, dataset)
    with building(), private_global_generator(torch.device("cpu"), config["seed"]):
        process, sampler = (build(config[part], trust=True) for part in ("process", "sampler"))
    options = {"target": create(config["target"]), **{key: config[key] for key in ("holdout", "detail", "seed")}}
    if config["optimizer"] is not None:
        options["optimizer"] = create(config["optimizer"], _partial_=True)
    if config["init"] is None:
        options |= {"process": process, "network": partial(_network, config)}
    else:  # a file runs no code by itself, so an SDE has to be named again
        is_users = config["process"].keys() & {"sde", "density"}
        options["init"] = load(str(config["init"]), process=process if is_users else None)
    module = DiffusionModule(dataset, sampler=sampler, **options, **config["training"])
    module.settings = _without_paths(config)
    return module


def _without_paths(config: dict[str, Any]) -> dict[str, Any]:
    """A path may hold a user's name. On resuming, the data are known by their digest."""
    paths = ("path", "given") if config["data"].get("_target_", "").endswith(".images") else ("path",)
    data = {key: value for key, value in config["data"].items() if key not in paths}
    return config | {"data": data, "ckpt_path": None, "init": None, "trainer": {}, "logger": {}}


def prepare_law(config: dict[str, Any]) -> LawModule:
    section = check_law(config)
    if config["init"] is not None or config["optimizer"] is not None:
        raise DivkerError("Expected no init or optimizer for a law, but got one. Try leaving it out.")
    with building(), private_global_generator(torch.device("cpu"), config["seed"]):
        sde, start = (build(section[part], trust=True) for part in ("sde", "start"))
    options = {"seed": config["seed"], "network": partial(_network, config)}
    options["steps"] = config["trainer"].get("max_steps") or STEPS
    options |= {"detail": config["detail"]} | {key: section[key] for key in ("T", "dt", "scheme", "tolerance")}
    module = LawModule(sde, start, **options, **config["training"])
    taken = {"dt": module.model.dt, "scheme": module.model.layout.scheme}
    law = {key: section[key] for key in _NAMES_A_LAW} | taken
    module.settings = {"network": config["network"], "detail": config["detail"], "law": law}
    for end in section["ends"]:
        module.model.as_states(end, one=True)
    return module


def _network(
    config: dict[str, Any], shape: list[int], classes: int, edges: Any = (), clock: Any = (), given: int = 0
) -> Any:
    more = ({"edges": edges, "clock": clock} if edges else {}) | ({"given": given} if given else {})
    with building():
        return build(config["network"], True, {"shape": shape, "classes": classes, **more})


def _stop(trainer: Trainer, path: Path, received: int) -> NoReturn:
    """Only Ctrl-C exits with 0: there someone has seen that the run is unfinished."""
    if trainer.is_global_zero:
        say(f"Stopped after step {trainer.global_step}. To go on, add ckpt_path={path}")
        if received not in (signal.SIGINT, signal.SIGTERM):
            slurm.requeue(path)
    sys.exit(0 if received == signal.SIGINT else 128 + received)


def _keep_earlier_checkpoint(path: Path, resume: str | None) -> None:
    if path.exists() and not (resume and path.samefile(resume)):
        spare = next(name for n in itertools.count(1) if not (name := path.with_name(f"earlier-{n}.ckpt")).exists())
        path.rename(spare)
        say(f"This folder held a checkpoint already; it is kept as {spare}")
