"""Rebuilds a trained model or law from its checkpoint."""

import copy
import os
from typing import Any

import torch
from torch import nn

from divker_torch import processes, samplers
from divker_torch.diffusion.processes.format_3 import as_saved
from divker_torch.errors import DivkerError, one_line
from divker_torch.formats.checkpoint import read
from divker_torch.formats.migrations import KEY
from divker_torch.formats.parts import build
from divker_torch.laws.law import Law
from divker_torch.systems.sde import SDE, check_sde
from divker_torch.training.model import DiffusionModel


def load(
    path: str | os.PathLike[str],
    *,
    process: processes.ForwardProcess | SDE | None = None,
    network: nn.Module | None = None,
    sampler: samplers.Sampler | None = None,
    trust: bool = False,
    sde: SDE | None = None,
) -> Any:
    """Open a trained model or law. Nothing outside this package is imported or called on the file's word.

    Args:
        path: a file written by `save`, or a run's `checkpoints/last.ckpt`.
        process, network, sampler: a fresh object for each part that is of your own making. The file fills its weights,
            and gives an SDE its T and its times. An SDE with other coefficients is refused.
        trust: import and build such parts as the file names them, in place of passing them.
        sde: for a law, the SDE that it was learned for, unless that is one of `divker_torch.examples`.

    Returns:
        The `DiffusionModel` or the `Law`, on the CPU, with its averaged weights.
    """
    contents = read(path)
    entry = contents[KEY]
    if sde is not None and "law" not in entry:
        raise DivkerError(
            f"Expected a law, since sde= was given, but {path} holds a model of data. Try passing its SDE as process=."
        )

    process = processes.Custom(copy.deepcopy(process)) if isinstance(process, SDE) else process

    def part(name: str, given: Any, offered: dict[str, Any] | None = None) -> Any:
        return build(entry[name], trust, offered) if given is None else given

    try:
        with torch.random.fork_rng([]):  # building a network draws its first weights
            made = part("network", network, entry["network_arguments"])
            if "law" in entry:
                model: Any = Law.described_by(entry, part("sde", sde and copy.deepcopy(check_sde(sde))), made)
            else:
                forward = as_saved(part("process", process), contents["state_dict"])
                model = DiffusionModel.described_by(entry, forward, made, part("sampler", sampler))
        state = contents["state_dict"].items()
        model.load_state_dict({key.removeprefix("model."): value for key, value in state if key.startswith("model.")})
        is_its_own = (model if isinstance(model, Law) else model.process).has_its_own_sde()
    except (KeyError, TypeError, AttributeError, RuntimeError) as error:
        raise DivkerError(
            f"Expected parts like those that were trained, but the model in {path} could not be rebuilt "
            f"({one_line(error):.200}). Try passing the same classes, with the same arguments."
        ) from error
    if not is_its_own:
        raise DivkerError(
            f"Expected the SDE of the {'law' if 'law' in entry else 'model'} in {path}, but that was learned for "
            "another SDE. Try the same one, with the same parameters and any prior that it was given."
        )
    return model.eval().requires_grad_(False)
