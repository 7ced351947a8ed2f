"""Trains a diffusion model in one call."""

from collections.abc import Callable
from typing import Any

import torch

from divker_torch.diffusion.processes.base import ForwardProcess
from divker_torch.errors import check_count, enough_memory
from divker_torch.limits import MAX_TRAINING_STEPS
from divker_torch.scores.coercion import Alpha
from divker_torch.systems.sde import SDE
from divker_torch.training.diffusion import DiffusionModule
from divker_torch.training.model import DiffusionModel
from divker_torch.training.trainer import train_here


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
        data, process, network, alpha, labels, seed, options: as for `DiffusionModule`, whose options include
            `scores`, `init` and `optimizer`.
        steps: the number of optimiser steps; by default 6000; 3000 for images; and 2000 for up to three
            coordinates with a domain and no very fine detail.
        device: where to train, and where the model is left; by default a GPU if there is one.
        progress: show a bar.
        early_stopping: stop each noise level before it memorises a table, if that has fine detail, under 20,000 rows,
            or up to three coordinates with a domain.

    Returns:
        The trained model, with the running average of the network's weights.
    """
    if steps is not None:
        check_count("steps", steps, most=MAX_TRAINING_STEPS)
    with enough_memory("training", "smaller images or a map-style Dataset, or lower paths or batch_size"):
        module = DiffusionModule(data, process, network, alpha, labels, seed=seed, **options)
        run = module.run(steps, early_stopping)
        train_here(module, run.steps, device, progress, *run.callbacks)
    return module.model
