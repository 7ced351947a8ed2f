"""Sets a model up for its data: a new one, or one that goes on from a trained one."""

import copy
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from divker_torch.data.dataset import Dataset
from divker_torch.data.given import Given
from divker_torch.data.schema.frames import level_numbers, recounted
from divker_torch.data.schema.schema import Schema
from divker_torch.diffusion.calling import symmetry_of
from divker_torch.diffusion.networks.mlp import MLP
from divker_torch.diffusion.networks.unet import UNet
from divker_torch.diffusion.parts import make_network, own_process
from divker_torch.diffusion.processes.base import ForwardProcess
from divker_torch.diffusion.processes.student_t import StudentT
from divker_torch.diffusion.samplers import Midpoint
from divker_torch.errors import DivkerError
from divker_torch.limits import Budget
from divker_torch.solvers.randomness import private_global_generator
from divker_torch.systems.sde import SDE
from divker_torch.training.model import DiffusionModel, network_arguments

_FOR_IMAGE_SCALING = Budget(2**23, 4096, 2**23)
# Rows that a trained model's scaling cannot give back: by how many spreads they may be off, and the share of them.
_OFF, _SHARE_OFF = 0.1, 0.01


def new_model(
    dataset: Dataset,
    process: ForwardProcess | SDE | None,
    network: Callable[..., Any] | None,
    scaling: str | None,
    holdout: float,
    seed: int,
) -> tuple[DiffusionModel, Dataset, Dataset]:
    """With the training and the held-out rows. Its process is still to be fitted."""
    if isinstance(network, nn.Module) and isinstance(process, ForwardProcess) and process.state_shape:
        raise DivkerError(
            "Expected a new process beside a ready-made network, but got that of a model. Its times and the data's "
            "scaling would be measured anew, which spoils what a network has learned. Try init=model to go on from it."
        )
    process = _default_process(dataset) if process is None else own_process(process)
    process.coordinates.fit(dataset.rows)
    mode = (scaling or dataset.scaling) if process.coordinates.rescales else "none"
    if dataset.scores is not None and mode == "table":  # ranks would put jumps into the density, which no score shows
        mode = "standard"
    train, heldout = replace(dataset, scaling=mode).split(holdout)
    schema = _fitted_schema(train, heldout, process)
    condition = train.condition
    default: Callable[..., Any] = UNet if train.is_image else MLP
    with private_global_generator(torch.device("cpu"), seed):
        arguments = network_arguments(schema, condition, process)
        made = make_network(default if network is None else network, arguments, condition.trial_codes())
    process.symmetry = symmetry_of(made, arguments["shape"], process, torch.zeros(()), condition.trial_codes())
    process.coordinates.keep(process.symmetry)
    if process.symmetry and mode == "table" and not (scaling or train.levels or train.keeps_gaps):
        train, heldout = (replace(part, scaling="standard") for part in (train, heldout))
        schema = _fitted_schema(train, heldout, process)
    if train.scaling not in ("none", "table"):
        schema.scaling.keep(process.symmetry.of_first(len(schema.scaling.centre)))
    return DiffusionModel(schema, process, made, Midpoint(), condition), train, heldout


def _default_process(dataset: Dataset) -> ForwardProcess:
    return StudentT(10.0, joint=False, T=5.0) if dataset.is_image else StudentT(joint=False)


def _fitted_schema(train: Dataset, heldout: Dataset, process: ForwardProcess) -> Schema:
    return Schema.fitted(
        _seen_rows(train, heldout),
        train.columns,
        train.levels,
        train.scaling,
        process.log_spread,
        train.types,
        train.keeps_gaps,
        straight=process.learns_flow,  # a warp would bend the user's SDE, and the data's tails
    )


def _seen_rows(train: Dataset, heldout: Dataset) -> Tensor:
    """Those that the schema is fitted to. A table's include the held-out rows, so that every category is known."""
    if train.is_image:
        return train.values[: _FOR_IMAGE_SCALING.rows(train.rows.shape[1])]
    needs_all = train.scaling == "table" or train.rows.isnan().any()
    return torch.cat([train.values, heldout.values]) if needs_all else train.values


def reading_like(init: Any, data: Any, options: dict[str, Any]) -> dict[str, Any]:
    """The options of `as_dataset`, with those that were left out set as the model `init` needs them."""
    if not isinstance(init, DiffusionModel):
        raise DivkerError(
            f"Expected a trained model as init=, but got {init!r:.60}. Try what divker_torch.fit or divker_torch.load "
            "returned."
        )
    own: dict[str, Any] = {"gaps": "keep" if init.scaling.keeps_gaps().any() else "fill"}
    if init.columns and (hasattr(data, "iloc") or isinstance(data, str | os.PathLike)):
        has_dates = any("clock" in kind for kind in init.schema.types.values())
        has_levels = init.levels or (isinstance(init.condition, Given) and init.condition.levels)
        own |= {"categories": "auto" if has_levels else [], "dates": has_dates, "given": init.given or None}
        own |= {"labels": init.condition.description()["label_name"] if init.classes else None}
    return options | {name: value for name, value in own.items() if options[name] is None}


def continued_model(init: DiffusionModel, dataset: Dataset, holdout: float) -> tuple[DiffusionModel, Dataset, Dataset]:
    """A copy of `init`, with the training and the held-out rows in its terms."""
    model = copy.deepcopy(init).cpu()
    model.history = []
    dataset = _with_condition_of(model, _with_columns_of(model, dataset))
    model.process.coordinates.check(dataset.rows)
    _refuse_what_cannot_come_back(model.schema, dataset)
    return model, *dataset.split(holdout)


def _with_columns_of(model: DiffusionModel, dataset: Dataset) -> Dataset:
    by_name = bool(model.columns and dataset.columns)
    if dataset.values.shape[1:] != model.shape or (by_name and set(model.columns) != set(dataset.columns)):
        raise _unlike(
            f"columns {model.columns}" if by_name else f"shape {model.shape}",
            dataset.columns if by_name else tuple(dataset.values.shape[1:]),
        )
    if not by_name:
        return replace(dataset, columns=model.columns, levels=model.levels)
    if model.levels.keys() != dataset.levels.keys():
        raise _unlike(f"categories {list(model.levels)}", list(dataset.levels))
    order = [dataset.columns.index(name) for name in model.columns]
    values = model.schema.renumbered(dataset.values, dataset.columns, dataset.levels)
    values = recounted(values, dataset.columns, dataset.types, model.schema.types)[:, order]
    scores = None if dataset.scores is None else dataset.scores[:, order]
    return replace(dataset, values=values, columns=model.columns, levels=model.levels, scores=scores)


def _with_condition_of(model: DiffusionModel, dataset: Dataset) -> Dataset:
    given = [] if dataset.given_as is None else dataset.given_as.columns
    if set(given) != set(model.given):
        raise _unlike(f"given columns {model.given}", given)
    if bool(dataset.classes) != bool(model.classes) or not set(dataset.classes) <= set(model.classes):
        raise _unlike(f"classes {model.classes}", dataset.classes)
    if dataset.codes is not None:
        numbers = torch.tensor([model.classes.index(name) for name in dataset.classes])
        return replace(dataset, labels=numbers[dataset.codes], classes=model.classes)
    if not (isinstance(known := model.condition, Given) and dataset.given_as and dataset.given is not None):
        return dataset
    rows = recounted(dataset.given, given, dataset.given_as.types, known.types)
    rows = rows[:, [given.index(name) for name in known.columns]]
    for name, own in dataset.given_as.levels.items():
        k = known.columns.index(name)
        numbers = rows.new_tensor(level_numbers(name, [*own, ""], known.levels.get(name, []), True))
        rows[:, k] = numbers[rows[:, k].nan_to_num(-1).long()]
    return replace(dataset, given=rows, given_as=known)


def _unlike(expected: str, got: Any) -> DivkerError:
    return DivkerError(
        f"Expected data with the {expected}, as the model of init= has, but got {got}. Try data in the form that it "
        "was trained on, or a new model."
    )


def _refuse_what_cannot_come_back(schema: Schema, dataset: Dataset) -> None:
    """A scaling keeps its bounds, its constants and its rounding, so samples could never be like such rows."""
    scaling = schema.scaling
    rows = dataset.rows[: _FOR_IMAGE_SCALING.rows(dataset.rows.shape[1])]
    if dataset.scores is not None:
        scaling.require_smooth()
    spread = (rows - rows.nanmean(0)).square().nanmean(0).sqrt()
    spread = spread if rows.ndim == dataset.values.ndim else spread.mean()
    miss = (schema.decode(schema.encode(rows)) - rows).abs()
    is_off = miss > _OFF * spread + 1e-6 * rows.abs()
    shares = is_off.double().mean(0)
    if (shares.max() if rows.ndim == dataset.values.ndim else shares.mean()) > _SHARE_OFF:
        raise DivkerError(
            f"Expected rows that the model of init= can give, but in {schema.column_names[int(shares.argmax())]!r} "
            f"{float(shares.max()):.0%} of them lie beyond the bounds, the constants or the rounding that it keeps. "
            "Try a new model, or one that was fitted with scaling='standard'."
        )
