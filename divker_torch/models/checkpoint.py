"""Reads and writes checkpoints.

A checkpoint is Lightning's, holding tensors and plain containers only. Its entry `divker_torch` describes the
model; the entries of `state_dict` under `model.` fill it. docs/checkpoints.md gives the format.
"""

import io
import os
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import nn

from divker_torch.errors import DivkerError

KEY, FORMAT = "divker_torch", 3


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The file's contents, once it is known to be a whole checkpoint in a format that this version reads."""
    path = Path(path).expanduser()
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
    for migrate in (_from_format_1, _from_format_2)[max(entry["format"], 1) - 1 :]:
        entry = migrate(entry)
    return dict(contents) | {KEY: entry}


def _from_format_1(entry: dict[str, Any]) -> dict[str, Any]:
    """What format 2 added, as it was. The buffers that it added stay empty: see `FittedModule.added_later`."""
    label = entry.get("config", {}).get("data", {}).get("label")
    return {
        "curves": {},
        "levels": {},
        "class_rows": [],
        "label_name": label if isinstance(label, str) else "label",
    } | entry


def _from_format_2(entry: dict[str, Any]) -> dict[str, Any]:
    """A law was not tested for failure then, but a bound this large (10,000%) leaves no doubt."""
    if not isinstance(law := entry.get("law"), dict):
        return entry
    added = {"rounds_floor": True, "failed": law.get("error_bound", 0) > 100, "early_step_errors": []}
    return entry | {"law": added | law}


def write(path: str | os.PathLike[str], contents: dict[str, Any]) -> None:
    """Write beside the old file, then rename: a crash or a full disk leaves the old one whole."""
    packed, partial = io.BytesIO(), Path(f"{path}.partial")
    torch.save(contents, packed)
    try:
        partial.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(packed.getbuffer())
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise DivkerError(
            f"{path} could not be written ({error.strerror}); any earlier checkpoint there is intact. "
            "Free some space or choose another place; a run goes on with ckpt_path=."
        ) from error


def save(path: str | os.PathLike[str], model: nn.Module, description: dict[str, Any]) -> None:
    """A checkpoint of a model alone, with nothing for resuming."""
    state = {f"model.{key}": value.cpu() for key, value in model.state_dict().items()}
    write(Path(path).expanduser(), {KEY: {"format": FORMAT, **description}, "state_dict": state})
