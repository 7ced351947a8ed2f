"""Rebuilds a trained model from its checkpoint."""

import os

import torch
from torch import nn

from divker_torch import processes, samplers
from divker_torch.errors import DivkerError
from divker_torch.models.checkpoint import KEY, read
from divker_torch.models.diffusion import DiffusionModel
from divker_torch.models.parts import build
from divker_torch.models.scaling import Scaling


def load(
    path: str | os.PathLike[str],
    *,
    process: processes.ForwardProcess | None = None,
    network: nn.Module | None = None,
    sampler: samplers.Sampler | None = None,
    trust: bool = False,
) -> DiffusionModel:
    """The trained model in a checkpoint, on the CPU, with its averaged weights.

    Nothing outside this package is imported or called on the file's word. If the model has a part of your own,
    pass a fresh one as `process`, `network` or `sampler`, or pass `trust=True` to build what the file names.
    """
    contents = read(path)
    entry = contents[KEY]
    try:
        with torch.random.fork_rng([]):  # building a network draws its first weights
            model = DiffusionModel(
                Scaling(),
                build(entry["process"], trust) if process is None else process,
                build(entry["network"], trust, entry["network_arguments"]) if network is None else network,
                build(entry["sampler"], trust) if sampler is None else sampler,
                entry["shape"],
                entry["columns"],
                entry["classes"],
            )
        model.history = [(int(step), loss) for step, loss in entry["history"].tolist()]
        model.curves = entry.get("curves", {})
        state = contents["state_dict"].items()
        model.load_state_dict({key.removeprefix("model."): value for key, value in state if key.startswith("model.")})
    except (KeyError, TypeError, AttributeError, RuntimeError) as error:
        raise DivkerError(
            f"The model in {path} could not be rebuilt ({' '.join(str(error).split())[:200]}); any part that you "
            "pass in must be like the one trained."
        ) from error
    return model.eval().requires_grad_(False)
