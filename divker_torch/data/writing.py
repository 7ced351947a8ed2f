"""Writes samples."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from torch import Tensor

from divker_torch.errors import DivkerError

FORMULA_START = ("=", "+", "-", "@", "\t", "\r")


def as_text(name: str) -> str:
    """Guard text that a spreadsheet would run as a formula. `read_table` takes the guard off again."""
    return f"'{name}" if name.startswith(FORMULA_START) and not re.fullmatch(r"[+-][\d.]+", name) else name


def check_output(path: Path, overwrite: bool) -> None:
    if path.suffix not in (".csv", ".npy"):
        raise DivkerError(f"The output must be a .csv or .npy file, but {path} came.")
    if path.exists() and not overwrite:
        raise DivkerError(f"{path} exists already. Choose another --output, or pass --overwrite.")
    path.parent.mkdir(parents=True, exist_ok=True)


def write_samples(path: Path, values: Tensor, columns: Sequence[str], labels: Sequence[str] | None = None) -> None:
    """A .npy array, or a CSV in which whole-number columns have no decimals and labels come last."""
    if path.suffix == ".npy":
        np.save(path, values.numpy())
        return
    rows = values.flatten(1).numpy()
    whole = (rows == rows.round()).all(0) & (np.abs(rows) < 2**53).all(0)
    cells = [column.astype(np.int64) if is_whole else column for column, is_whole in zip(rows.T, whole, strict=True)]
    header = list(columns) or [f"x{k}" for k in range(rows.shape[1])]
    if labels is not None:
        header, cells = [*header, "label"], [*cells, np.array([as_text(label) for label in labels])]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(as_text, header))
        writer.writerows(zip(*cells, strict=True))
