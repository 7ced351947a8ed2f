"""Rebuilds a trained model from its checkpoint."""

import copy
import os
from typing import Any

import torch
from torch import nn

from divker_torch import processes, samplers
from divker_torch.errors import DivkerError
from divker_torch.estimator.coercion import check_sde
from divker_torch.models.checkpoint import KEY, read
from divker_torch.models.diffusion import DiffusionModel
from divker_torch.laws.law import FINDINGS, Law
from divker_torch.models.parts import build
from divker_torch.schema.scaling import Scaling
from divker_torch.systems.sde import SDE


def load(
    path: str | os.PathLike[str],
    *,
    process: processes.ForwardProcess | None = None,
    network: nn.Module | None = None,
    sampler: samplers.Sampler | None = None,
    trust: bool = False,
    sde: SDE | None = None,
) -> Any:
    """The `DiffusionModel` or the `Law` in a checkpoint, on the CPU, with its averaged weights.

    Nothing outside this package is imported or called on the file's word. If the model has a part of your own,
    pass a fresh one as `process`, `network`, `sampler` or, for a law, `sde`; or pass `trust=True` to build what the
    file names.
    """
    contents = read(path)
    entry = contents[KEY]
    if sde is not None and "law" not in entry:
        raise DivkerError(f"{path} holds a model of data, not a law. Pass its SDE as process=processes.Custom(sde).")
    try:
        with torch.random.fork_rng([]):  # building a network draws its first weights
            network = build(entry["network"], trust, entry["network_arguments"]) if network is None else network
            if "law" in entry:
                model: Any = Law(
                    build(entry["sde"], trust) if sde is None else copy.deepcopy(check_sde(sde)),
                    network,
                    **{name: entry["law"][name] for name in ("T", "dt", "views")},
                )
                vars(model).update({name: entry["law"][name] for name in FINDINGS})
            else:
                process = build(entry["process"], trust) if process is None else process
                sampler = build(entry["sampler"], trust) if sampler is None else sampler
                model = DiffusionModel(
                    Scaling(), process, network, sampler, entry["shape"], entry["columns"], entry["classes"]
                )
                for name in ("curves", "levels", "label_name", "class_rows"):
                    setattr(model, name, entry[name])
        model.history = [(int(step), loss) for step, loss in entry["history"].tolist()]
        state = contents["state_dict"].items()
        model.load_state_dict({key.removeprefix("model."): value for key, value in state if key.startswith("model.")})
    except (KeyError, TypeError, AttributeError, RuntimeError) as error:
        raise DivkerError(
            f"The model in {path} could not be rebuilt ({' '.join(str(error).split())[:200]}); any part that you "
            "pass in must be like the one trained."
        ) from error
    model.eval().requires_grad_(False)
    if isinstance(model, Law):
        _check_same_sde(model, path)
    return model


def _check_same_sde(law: Law, path: object) -> None:
    seen, saved, spread = law.coefficients_seen(), law.witness, law.table[-1, 1]
    # A drift or a variance far too small to move the paths may be all rounding.
    negligible = 1e-6 * torch.cat([spread, spread**2])[: saved.shape[1]] / law.T
    if seen.shape != saved.shape or ((seen - saved).abs() > 1e-3 * saved.abs().amax(0) + negligible).any():
        raise DivkerError(
            f"The law in {path} was learned for another SDE. Pass the same one, with the same parameters."
        )
