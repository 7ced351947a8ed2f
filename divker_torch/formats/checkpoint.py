"""Reads and writes checkpoints.

A checkpoint is Lightning's, holding tensors and plain containers only. `save` writes the same without what resuming
needs. In format 4, the entry `divker_torch` has:

    format                          4; a newer number is refused
    process, network, sampler,      the configs from which the model is built
        network_arguments
    shape, columns, classes         what a sample looks like
    levels, label_name, class_rows  the names of categories and of the column of classes; each class's number of rows
    types, given                    a DataFrame's names, dtypes, categories and dates; the given columns
    law, sde                        for a law, in place of the entries about data: its layout and its quality; and its
                                    SDE, if that is one of the examples
    curves                          α, the size of ν and the losses over time, for the report; optional
    config, data_digest, history,   for resuming: the run's config, a hash of the training rows, the loss log
        losses
    replaced                        for resuming a law that ended on an earlier, better network: the one it replaced

The keys of `state_dict` start with:

    model.              the scaling, the averaged network with any waves, and all that the process has measured: its
                        times, any raised T, first guess, leg or fitted prior, and its coefficients at made-up states
    network., target.   the raw network, and the fitted α with the spreads that it measures coordinates in
    best.               for a law, the best network so far

`migrations.py` brings older formats up to this one, and `tests/release/` holds files of each.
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
