"""Reads checkpoints.

A checkpoint is Lightning's, holding tensors and plain containers only. Its entry `divker_torch` describes the
model; the entries of `state_dict` under `model.` fill it. docs/checkpoints.md gives the format.
"""

import inspect
import os
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from divker_torch import examples, networks, processes, samplers
from divker_torch.errors import DivkerError
from divker_torch.models.diffusion import DiffusionModel
from divker_torch.models.scaling import Scaling

KEY, FORMAT = "divker_torch", 1

# The only things that a file may name. A list, not a prefix: `divker_torch.models.checkpoint.os.system` has the prefix.
_OWN: dict[str, Callable[..., Any]] = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (examples, networks, processes, samplers)
    for name in module.__all__
}


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The file's contents, once it is known to be a whole checkpoint in a format that this version reads."""
    if not Path(path).is_file():
        raise DivkerError(f"There is no checkpoint file at {path}; a run keeps its own at checkpoints/last.ckpt.")
    try:
        with zipfile.ZipFile(path) as archive:
            # torch.load skips the checksums, and would take damaged weights.
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        contents = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a broken file fails in many ways, all with the same cure
        raise DivkerError(
            f"{path} is cut short, damaged or not a divker_torch checkpoint; copy it again or use another."
        ) from error
    entry = contents.get(KEY) if isinstance(contents, dict) else None
    if not isinstance(entry, dict) or not isinstance(entry.get("format"), int):
        raise DivkerError(f"{path} is not a divker_torch checkpoint; use the checkpoints/last.ckpt of a training run.")
    if entry["format"] > FORMAT:
        raise DivkerError(
            f"{path} is in format {entry['format']}, newer than this version's format {FORMAT}; upgrade divker-torch."
        )
    return dict(contents)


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
        state = contents["state_dict"].items()
        model.load_state_dict({key.removeprefix("model."): value for key, value in state if key.startswith("model.")})
    except (KeyError, TypeError, AttributeError, RuntimeError) as error:
        raise DivkerError(
            f"The model in {path} could not be rebuilt ({' '.join(str(error).split())[:200]}); any part that you "
            "pass in must be like the one trained."
        ) from error
    return model.eval().requires_grad_(False)


def build(spec: Any, trust: bool, offered: Mapping[str, Any] | None = None) -> Any:
    """The object that a `_target_` config describes. Of `offered`, it gets the arguments that it takes."""
    if isinstance(spec, list):
        return [build(item, trust) for item in spec]
    if not isinstance(spec, dict):
        return spec
    if "_target_" not in spec:
        return {key: build(value, trust) for key, value in spec.items()}
    if spec["_target_"] in _OWN and not spec.keys() & {"_partial_", "_args_"}:
        target = _OWN[spec["_target_"]]
        arguments = {key: build(value, trust) for key, value in spec.items() if key != "_target_"}
        return target(**_taken(target, offered) | arguments)
    if not trust:
        raise DivkerError(
            f"The checkpoint names {spec['_target_']!r}, which is not one of divker_torch's own parts. Pass your own "
            "object to load as process=, network= or sampler=; or, if you trust the file, trust=True (--trust)."
        )
    from hydra.utils import get_object, instantiate

    return instantiate(spec, **_taken(get_object(spec["_target_"]), offered), _convert_="all")


def _taken(target: Callable[..., Any], offered: Mapping[str, Any] | None) -> dict[str, Any]:
    return {key: value for key, value in (offered or {}).items() if key in inspect.signature(target).parameters}
