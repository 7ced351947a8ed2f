"""A training run: from a config to a trained model, with checkpoints."""

import itertools
import os
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer

from divker_torch.commands.config import building, create
from divker_torch.commands.evaluation import check_evaluation, evaluate
from divker_torch.commands.law_run import check_law, evaluate_law
from divker_torch.data.sources import as_dataset
from divker_torch.engine.randomness import private_global_generator
from divker_torch.errors import DivkerError, check_count, import_extra
from divker_torch.limits import MAX_TRAINING_STEPS
from divker_torch.models import checkpoint
from divker_torch.models.parts import build
from divker_torch.training.callbacks import AtomicCheckpointIO, Checkpointing, StopBeforeMemorising
from divker_torch.training.diffusion import DiffusionModule
from divker_torch.training.fitting import make_trainer, train
from divker_torch.training.law import LawModule


def train_and_report(config: dict[str, Any], folder: Path) -> dict[str, Any] | None:
    resume = None if config["ckpt_path"] is None else os.path.expanduser(str(config["ckpt_path"]))
    if resume is not None:
        config = _as_when_saved(config, checkpoint.read(resume)[checkpoint.KEY])
    if "TensorBoard" in config["logger"]["_target_"]:
        import_extra("tensorboard", "tensorboard")
    logger = create(config["logger"], save_dir=str(folder))
    saving = Checkpointing(folder / "checkpoints" / "last.ckpt", config["checkpoint_every"], logger)
    trainer = _trainer(config, folder, saving)
    module = prepare(config) if config["law"] is None else prepare_law(config)
    if resume is not None:
        module.check_resumable(checkpoint.read(resume)[checkpoint.KEY])
    if trainer.is_global_zero:
        _keep_earlier_checkpoint(saving.path, resume)
    started = time.perf_counter()
    if not train(trainer, module, resume):
        if trainer.is_global_zero:
            print(f"Stopped after step {trainer.global_step}. To go on, add ckpt_path={saving.path}")
        sys.exit(0)
    seconds = time.perf_counter() - started
    if isinstance(module, LawModule):
        module.assess()
        trainer.save_checkpoint(saving.path, weights_only=False)
    if not trainer.is_global_zero:
        return None
    if not saving.path.exists():  # resumed with no steps left
        saving.path.parent.mkdir(exist_ok=True)
        saving.path.write_bytes(Path(str(resume)).read_bytes())
    saving.write_log(module)
    logger.finalize("success")
    timing = {
        "steps": trainer.global_step,
        "training_seconds": seconds,
        "simulation_share": module.simulation_seconds / seconds,
    }
    if isinstance(module, LawModule):
        return evaluate_law(config, module.model.cpu(), folder) | timing
    return evaluate(config, module.cpu(), folder) | timing


def _as_when_saved(config: dict[str, Any], saved: dict[str, Any]) -> dict[str, Any]:
    """A table's run of format 1 took every numeric column, and no incomplete row, and went on to its last step."""
    before = saved.get("config", {}).get("data", {})
    if "path" not in before or "columns" not in before or "incomplete" not in config["data"]:
        return config
    if saved["format"] > 1 and not saved["config"].get("from_format_1"):
        return config
    data = config["data"] | {"columns": config["data"]["columns"] or saved["columns"], "incomplete": "drop"}
    return config | {"data": data, "early_stopping": False, "from_format_1": True}


def prepare(config: dict[str, Any]) -> DiffusionModule:
    """The module that the same settings give in Python."""
    dataset = as_dataset(create(config["data"]))
    check_evaluation(config, dataset)
    with building(), private_global_generator(torch.device("cpu"), config["seed"]):
        process, sampler = (build(config[part], trust=True) for part in ("process", "sampler"))

    options = {"target": create(config["target"]), "holdout": config["holdout"], "seed": config["seed"]}
    module = DiffusionModule(
        dataset, process, partial(_network, config), sampler=sampler, **options, **config["training"]
    )
    module.settings = config
    return module


def prepare_law(config: dict[str, Any]) -> LawModule:
    section = check_law(config)
    with building(), private_global_generator(torch.device("cpu"), config["seed"]):
        sde, start = (build(section[part], trust=True) for part in ("sde", "start"))
    parts = config["seed"], partial(_network, config), config["trainer"]["max_steps"]
    module = LawModule(sde, start, section["T"], section["dt"], *parts, **config["training"])
    module.settings = {"network": config["network"], "law": {key: section[key] for key in ("sde", "start", "T", "dt")}}
    for end in section["ends"]:
        module.model.as_states(end, one=True)
    return module


def _network(config: dict[str, Any], shape: list[int], classes: int, edges: Any = (), clock: Any = ()) -> Any:
    levels = {"edges": edges, "clock": clock} if edges and not config.get("from_format_1") else {}
    with building():
        return build(config["network"], True, {"shape": shape, "classes": classes, **levels})


def _trainer(config: dict[str, Any], folder: Path, saving: Checkpointing) -> Trainer:
    options = dict(config["trainer"])
    check_count("trainer.max_steps", options.get("max_steps"), most=MAX_TRAINING_STEPS)
    if str(options.get("precision")).endswith("16-true"):
        raise DivkerError("Pure half precision is not supported. Use trainer.precision=bf16-mixed.")
    options["gradient_clip_val"] = options.get("gradient_clip_val") or 0  # null means none
    ours: dict[str, Any] = {"plugins": [AtomicCheckpointIO()], "default_root_dir": folder, "enable_checkpointing": True}
    stopping = [StopBeforeMemorising()] * (config["early_stopping"] and config["law"] is None)
    return make_trainer([*stopping, saving], **options | ours)


def _keep_earlier_checkpoint(path: Path, resume: str | None) -> None:
    if path.exists() and not (resume and path.samefile(resume)):
        spare = next(name for n in itertools.count(1) if not (name := path.with_name(f"earlier-{n}.ckpt")).exists())
        path.rename(spare)
        print(f"This folder held a checkpoint already; it is kept as {spare}")
