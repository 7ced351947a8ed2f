"""A training run: from a config to a trained model, with checkpoints."""

import hashlib
import itertools
import logging
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import disable_possible_user_warnings

from divker_torch.commands.config import building, create
from divker_torch.commands.evaluation import check_evaluation, evaluate
from divker_torch.data.dataset import Dataset
from divker_torch.engine.randomness import private_global_generator, seeded
from divker_torch.errors import DivkerError, check_count, import_extra
from divker_torch.limits import MAX_TRAINING_STEPS
from divker_torch.models import checkpoint
from divker_torch.models.diffusion import DiffusionModel
from divker_torch.models.scaling import Scaling
from divker_torch.systems.inspection import inspect
from divker_torch.training.callbacks import AtomicCheckpointIO, Checkpointing, StepProgress
from divker_torch.training.module import Recipe, ScoreRegression
from divker_torch.training.prior_check import check_prior

_SETUP = 7  # a use of the seed, apart from those of the training module


def train_and_report(config: dict[str, Any], folder: Path) -> dict[str, Any] | None:
    dataset = create(config["data"])
    if not isinstance(dataset, Dataset):
        raise DivkerError(f"data._target_ must return a divker_torch.data.Dataset, not a {type(dataset).__name__}.")
    check_evaluation(config, dataset)
    train, heldout = dataset.split(config["holdout"])
    saving = Checkpointing(folder / "checkpoints" / "last.ckpt", config["checkpoint_every"])
    trainer = _trainer(config, folder, saving)
    module = prepare(config, train)
    resume = None if config["ckpt_path"] is None else str(config["ckpt_path"])
    if resume is not None:
        _check_resumable(resume, module)
    if trainer.is_global_zero:
        _keep_earlier_checkpoint(saving.path, resume)
    started = time.perf_counter()
    with saving.catching_interrupts(), warnings.catch_warnings():
        disable_possible_user_warnings()  # they are about data loaders and eval mode, neither of which applies
        warnings.filterwarnings("ignore", module="lightning")
        trainer.fit(module, itertools.count(), ckpt_path=resume, weights_only=True)
    seconds = time.perf_counter() - started
    if saving.interrupted:
        if trainer.is_global_zero:
            print(f"Stopped after step {trainer.global_step}. To go on, add ckpt_path={saving.path}")
        sys.exit(0)
    if not trainer.is_global_zero:
        return None
    if not saving.path.exists():  # resumed with no steps left
        saving.path.parent.mkdir(exist_ok=True)
        saving.path.write_bytes(Path(str(resume)).read_bytes())
    module.close_log_entry(trainer.global_step)
    for logger in trainer.loggers:
        logger.finalize("success")
    timing = {
        "steps": trainer.global_step,
        "training_seconds": seconds,
        "simulation_share": module.simulation_seconds / seconds,
    }
    return evaluate(config, module.cpu(), train, heldout, folder) | timing


def prepare(config: dict[str, Any], train: Dataset) -> ScoreRegression:
    """Build the model, and fit all but the network to the data."""
    shape, generator = list(train.values.shape[1:]), seeded(config["seed"], _SETUP)
    with building(), private_global_generator(torch.device("cpu"), config["seed"]):
        process, sampler = (checkpoint.build(config[part], trust=True) for part in ("process", "sampler"))
        scaling = Scaling()
        scaling.fit(train.rows, train.scaling, process.log_spread)
        # Constant columns never reach the network.
        arguments = {"shape": shape if train.is_image else [int(scaling.active.sum())], "classes": len(train.classes)}
        network = checkpoint.build(config["network"], True, arguments)
    rows = slice(0, max(4096, min(50_000, 2**24 // train.rows.shape[1])))
    x = scaling.encode(scaling.dequantise(train.rows[rows], generator)).float()
    process.fit(x, generator)
    labels, target = train.labels if train.classes else None, create(config["target"])
    some = torch.randint(len(x), (2048,), generator=generator)
    description = {
        **{part: config[part] for part in ("process", "network", "sampler")},
        "network_arguments": arguments,
        "shape": shape,
        "columns": train.columns,
        "classes": train.classes,
        "data_digest": hashlib.sha256(train.rows.contiguous().numpy().data).hexdigest(),
        "config": config,
    }
    model = DiffusionModel(scaling, process, network, sampler, shape, train.columns, train.classes)
    module = ScoreRegression(
        model, target, train.rows, labels, Recipe(**config["training"]), config["seed"], description
    )
    inspect(process.sde(), x.new_zeros(()), x, derivatives=0)
    process.calibrate(x[some], generator)
    target.prepare(process, x[some[: max(128, 2**16 // x.shape[1])]], generator)
    check_prior(process, x[some], None if labels is None else labels[some], generator)
    return module


def _trainer(config: dict[str, Any], folder: Path, saving: Checkpointing) -> Trainer:
    options = dict(config["trainer"])
    check_count("trainer.max_steps", options.get("max_steps"), most=MAX_TRAINING_STEPS)
    if options.get("accumulate_grad_batches", 1) != 1 or str(options.get("precision")).endswith("16-true"):
        raise DivkerError(
            "Gradient accumulation and pure half precision are not supported. Raise training.batch_size for the "
            "first; use trainer.precision=bf16-mixed for the second."
        )
    if "TensorBoard" in config["logger"]["_target_"]:
        import_extra("tensorboard", "tensorboard")
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    progress = [StepProgress()] if options.pop("enable_progress_bar", True) else []
    ours = {
        "logger": create(config["logger"], save_dir=str(folder)),
        "callbacks": [saving, *progress],
        "plugins": [AtomicCheckpointIO()],
        "default_root_dir": folder,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    try:
        return Trainer(**options, **ours)
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise DivkerError(f"The trainer's settings do not work here: {' '.join(str(error).split())}") from error


def _check_resumable(path: str, module: ScoreRegression) -> None:
    saved, now = checkpoint.read(path)[checkpoint.KEY], module.description
    changed = [
        part
        for part in ("process", "network", "alpha", "target")
        if _differ(saved["config"][part], now["config"][part])
    ]
    changed += ["data"] * any(saved[key] != now[key] for key in ("data_digest", "classes"))
    if changed:
        raise DivkerError(
            f"{path} was trained with different settings of {' and '.join(changed)}. Resume with the same experiment "
            "and overrides as that run (its .hydra/overrides.yaml lists them)."
        )


def _differ(saved: Any, now: Any) -> bool:
    """Keys that only one side has are passed over, so that a later version may add some."""
    if isinstance(saved, dict) and isinstance(now, dict):
        return any(_differ(saved[key], now[key]) for key in saved.keys() & now.keys() - {"compile"})
    return bool(saved != now)


def _keep_earlier_checkpoint(path: Path, resume: str | None) -> None:
    if path.exists() and not (resume and path.samefile(resume)):
        spare = next(name for n in itertools.count(1) if not (name := path.with_name(f"earlier-{n}.ckpt")).exists())
        path.rename(spare)
        print(f"This folder held a checkpoint already; it is kept as {spare}")
