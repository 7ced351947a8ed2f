"""Writes samples."""

import csv
import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from divker_torch.atomic import replacing, write_text
from divker_torch.data.reader.names import FORMULA_START
from divker_torch.data.reader.numbers import is_number, is_whole
from divker_torch.data.schema.clocks import from_counts
from divker_torch.data.schema.frames import Column
from divker_torch.data.schema.schema import Schema
from divker_torch.data.schema.types import ColumnType
from divker_torch.errors import DivkerError


def guarded(cell: Any) -> Any:
    """With an apostrophe before text that a spreadsheet would run as a formula. `read_table` takes it off again."""
    is_formula = isinstance(cell, str) and cell.startswith(FORMULA_START) and cell.strip("-") and not is_number(cell)
    return f"'{cell}" if is_formula else cell


def check_output(path: Path, overwrite: bool, images: bool = False) -> None:
    if path.suffix not in (".csv", ".npy", *[".png", ""] * images):
        kinds = "a .csv or .npy file" + (", a .png grid, or a folder for PNG files" if images else "")
        raise DivkerError(f"Expected {kinds} as the output, but got {path}. Try such a name.")
    if path.exists() and not overwrite and not (path.is_dir() and not any(path.iterdir())):
        raise DivkerError(f"Expected a new file, but {path} exists already. Try another --output, or pass --overwrite.")
    path.parent.mkdir(parents=True, exist_ok=True)


def write_samples(path: Path, values: Tensor, schema: Schema, more: Mapping[str, Column]) -> None:
    """A .npy array; or a CSV in which whole-number columns have no decimals, and `more` columns come last."""
    if path.suffix == ".npy":
        write_array(path, values)
        return
    columns = schema.as_columns(values, more)
    write_columns(path, list(columns), [as_cells(part, schema.types.get(name, {})) for name, part in columns.items()])


def write_numbers(path: Path, header: Sequence[str], values: Tensor) -> None:
    """Rows of plain numbers, as a .npy array or a CSV."""
    if path.suffix == ".npy":
        write_array(path, values)
    else:
        write_columns(path, header, list(values.numpy().T))


def write_array(path: Path, values: Tensor) -> None:
    with replacing(path) as stream:
        np.save(stream, values.numpy())


def write_arrays(path: Path, arrays: Mapping[str, Tensor]) -> None:
    with replacing(path) as stream:
        np.savez(stream, **{name: values.cpu().numpy() for name, values in arrays.items()})  # type: ignore[arg-type]


def as_cells(column: Column, kind: ColumnType) -> Any:
    """With '' for a gap."""
    is_gap = np.isnan(column.numbers)
    numbers = np.nan_to_num(column.numbers)
    if column.levels is not None:
        cells: Any = [column.levels[int(code)] for code in numbers]
    elif "clock" in kind:
        cells = from_counts(numbers, kind["clock"], as_written=True).astype(str).tolist()
    else:
        cells = numbers.astype(np.int64) if is_whole(numbers).all() else numbers
    return ["" if gap else cell for cell, gap in zip(cells, is_gap, strict=True)] if is_gap.any() else cells


def write_columns(path: Path, header: Iterable[str], columns: Iterable[Any]) -> None:
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(map(guarded, header))
    writer.writerows(zip(*(map(guarded, column) for column in columns), strict=True))
    write_text(path, text.getvalue())


def write_pictures(path: Path, images: Tensor, low: float, high: float, labels: Sequence[str] | None = None) -> None:
    """One .png with a grid of the images `(n, C, H, W)`, or a folder of them. `low` and `high` are the data's range."""
    from PIL import Image

    n, C, H, W = images.shape
    if C not in (1, 3, 4):
        raise DivkerError(f"Expected 1, 3 or 4 channels for PNG, but these images have {C}. Try a .npy file.")
    deep = low >= 0 and C == 1 and 255 < high <= 65535
    if high > 255 and not deep and not path.suffix:  # a grid is only to be looked at
        raise DivkerError(
            f"Expected pixels that a PNG file can hold, but these {C} channels reach {high:g}. Try a .npy file."
        )
    if not deep and not (low >= 0 and 32 < high <= 255):  # too dark, or no pixel values at all: stretch the range
        images = (images - low) * (255 / (high - low))
    pixels = images.round().clamp(0, 65535 if deep else 255).movedim(1, 3).numpy().astype("uint16" if deep else "uint8")
    if path.suffix:
        across = math.ceil(n**0.5)
        padded = np.pad(pixels, ((0, -n % across), (1, 1), (1, 1), (0, 0)))
        pictures = {path: padded.reshape(-1, across, H + 2, W + 2, C).swapaxes(1, 2).reshape(-1, across * (W + 2), C)}
    else:
        names = [""] * n if labels is None else ["_" + re.sub(r"[^\w.-]", "-", label)[:60] for label in labels]
        pictures = {path / f"{k:0{len(str(n - 1))}}{names[k]}.png": image for k, image in enumerate(pixels)}
    for file, image in pictures.items():
        with replacing(file) as stream:
            Image.fromarray(image[..., 0] if C == 1 else image).save(stream, "png")
