"""Reads and writes checkpoints.

A checkpoint is Lightning's, holding tensors and plain containers only. Its entry `divker_torch` describes the
model; the entries of `state_dict` under `model.` fill it. docs/checkpoints.md gives the format.
"""

import os
import zipfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from divker_torch.atomic import replacing
from divker_torch.errors import DivkerError
from divker_torch.formats.migrations import FORMAT, KEY, upgrade


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The file's contents, once it is known to be a whole checkpoint in a format that this version reads."""
    path = Path(path).expanduser()
    if not Path(path).is_file():
        raise DivkerError(
            f"Expected a checkpoint at {path}, but there is no such file. Try a run's checkpoints/last.ckpt."
        )
    try:
        with zipfile.ZipFile(path) as archive:
            # torch.load skips the checksums, and would take damaged weights.
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        contents = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a broken file fails in many ways, all with the same cure
        raise DivkerError(
            f"Expected a checkpoint, but {path} is cut short, damaged or not a divker_torch checkpoint. Try copying it "
            "again."
        ) from error
    entry = contents.get(KEY) if isinstance(contents, dict) else None
    if not isinstance(entry, dict) or not isinstance(entry.get("format"), int):
        raise DivkerError(
            f"Expected a model or a law, but {path} is not a divker_torch checkpoint. Try the checkpoints/last.ckpt of "
            "a training run."
        )
    if entry["format"] > FORMAT:
        raise DivkerError(
            f"Expected format {FORMAT} or older, but {path} is in the newer format {entry['format']}. Try upgrading "
            "divker-torch."
        )
    return upgrade(contents)


def write(path: str | os.PathLike[str], contents: dict[str, Any]) -> None:
    with replacing(path) as stream:
        torch.save(contents, stream)


def save(path: str | os.PathLike[str], model: nn.Module, description: dict[str, Any]) -> None:
    """A checkpoint of a model alone, with nothing for resuming."""
    if not isinstance(path, str | os.PathLike):
        raise DivkerError(f"Expected a path to save to, but got a {type(path).__name__}. Try a file's name.")
    state = {f"model.{key}": value.cpu() for key, value in model.state_dict().items()}
    write(path, {KEY: {"format": FORMAT, **description}, "state_dict": state})


def packed_history(history: list[tuple[int, float]]) -> Tensor:
    return torch.tensor(history, dtype=torch.float64).view(-1, 2)


def history_of(entry: dict[str, Any]) -> list[tuple[int, float]]:
    return [(int(step), loss) for step, loss in entry["history"].tolist()]
