"""Writes samples."""

import csv
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from divker_torch.errors import DivkerError
from divker_torch.models.diffusion import unused_name

FORMULA_START = ("=", "+", "-", "@", "\t", "\r")


def as_text(name: str) -> str:
    """Guard text that a spreadsheet would run as a formula. `read_table` takes the guard off again."""
    return f"'{name}" if name.startswith(FORMULA_START) and not re.fullmatch(r"[+-][\d.]+", name) else name


def check_output(path: Path, overwrite: bool, images: bool = False) -> None:
    if path.suffix not in (".csv", ".npy", *[".png", ""] * images):
        kinds = "a .csv or .npy file" + ", a .png grid, or a folder for PNG files" * images
        raise DivkerError(f"The output must be {kinds}, but {path} came.")
    if path.exists() and not overwrite and not (path.is_dir() and not any(path.iterdir())):
        raise DivkerError(f"{path} exists already. Choose another --output, or pass --overwrite.")
    path.parent.mkdir(parents=True, exist_ok=True)


def write_samples(
    path: Path,
    values: Tensor,
    columns: Sequence[str],
    labels: Sequence[str] | None = None,
    levels: Mapping[str, Sequence[str]] | None = None,
    label_name: str = "label",
) -> None:
    """A .npy array, or a CSV in which whole-number columns have no decimals and labels come last."""
    if path.suffix == ".npy":
        np.save(path, values.numpy())
        return
    rows = values.flatten(1).numpy()
    header = list(columns) or [f"x{k}" for k in range(rows.shape[1])]
    cells = [as_cells(column, (levels or {}).get(name)) for name, column in zip(header, rows.T, strict=True)]
    if labels is not None:
        header, cells = [*header, unused_name(label_name, header)], [*cells, [as_text(label) for label in labels]]
    write_columns(path, header, cells)


def as_cells(column: np.ndarray, levels: Sequence[str] | None) -> Any:
    if levels is not None:
        return [as_text(levels[int(code)]) for code in column]
    return column.astype(np.int64) if ((column == column.round()) & (np.abs(column) < 2**53)).all() else column


def write_columns(path: Path, header: Sequence[str], columns: Sequence[Any]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(as_text, header))
        writer.writerows(zip(*columns, strict=True))


def write_pictures(path: Path, images: Tensor, low: float, high: float, labels: Sequence[str] | None = None) -> None:
    """One .png with a grid of the images `(n, C, H, W)`, or a folder of them. `low` and `high` are the data's range."""
    from PIL import Image

    n, C, H, W = images.shape
    if C not in (1, 3, 4):
        raise DivkerError(f"PNG holds 1, 3 or 4 channels, but these images have {C}. Write a .npy file.")
    deep = low >= 0 and C == 1 and 255 < high <= 65535
    if not deep and not (low >= 0 and 32 < high <= 255):  # not pixel values, so their range is stretched to those
        images = (images - low) * (255 / (high - low))
    pixels = images.round().clamp(0, 65535 if deep else 255).movedim(1, 3).numpy().astype("uint16" if deep else "uint8")
    if path.suffix:
        across = math.ceil(n**0.5)
        padded = np.pad(pixels, ((0, -n % across), (1, 1), (1, 1), (0, 0)))
        pictures = {path: padded.reshape(-1, across, H + 2, W + 2, C).swapaxes(1, 2).reshape(-1, across * (W + 2), C)}
    else:
        path.mkdir(exist_ok=True)
        names = [""] * n if labels is None else ["_" + re.sub(r"[^\w.-]", "-", label)[:60] for label in labels]
        pictures = {path / f"{k:0{len(str(n - 1))}}{names[k]}.png": image for k, image in enumerate(pixels)}
    for file, image in pictures.items():
        Image.fromarray(image[..., 0] if C == 1 else image).save(file)
