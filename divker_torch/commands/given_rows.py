"""Rows that a trained model is asked about, and the same table written back with its gaps filled."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from divker_torch.data.given import Given
from divker_torch.data.images import channels_first, read_array
from divker_torch.data.reader import files, numbers
from divker_torch.data.reader.cells import read_cells
from divker_torch.data.reader.dates import as_times
from divker_torch.data.reader.names import clean_names, respelled
from divker_torch.data.schema.frames import Column
from divker_torch.data.tables import read_frame
from divker_torch.data.writing import as_cells, write_columns
from divker_torch.errors import located
from divker_torch.training.model import DiffusionModel


class GivenRows(NamedTuple):
    """`rows` are a tensor, or a DataFrame under the model's names, with any columns of its condition."""

    rows: Any
    written: Any = None  # a DataFrame of the file's own cells, of which `columns` name the model's
    columns: Sequence[int] = ()


def read_rows(path: str, model: DiffusionModel, missing: Sequence[str] | None = None, skip: int = 0) -> GivenRows:
    """Every row that is not empty, with its gaps."""
    file = Path(path).expanduser()
    if files.kind_of(file) == "array":
        values = torch.tensor(read_array(str(file))[0].astype(float))
        return GivenRows(channels_first(values) if values.ndim > 2 else values)
    frame, written = _read(file, model, missing, skip)
    modelled = model.columns or read_frame(frame, keep_incomplete=True, place=path).columns
    with located(path):
        model.schema.to_tensor(frame if model.columns else frame[modelled], gaps=True)  # so that errors name the file
    return GivenRows(frame if model.columns else frame[modelled], written, frame.columns.get_indexer(modelled))


def read_given(words: Sequence[str], model: DiffusionModel, missing: Sequence[str] | None = None) -> Any:
    """A file of rows, or one row as words like `age=40`."""
    if all("=" in word for word in words) and not Path(words[0]).exists():
        return {name: value or None for name, _, value in (word.partition("=") for word in words)}
    file = Path(" ".join(words)).expanduser()
    return read_array(str(file))[0].astype(float) if files.kind_of(file) == "array" else _read(file, model, missing)[0]


def _read(path: Path, model: DiffusionModel, missing: Sequence[str] | None, skip: int = 0) -> tuple[Any, Any]:
    """The table, with each column read as the model knows it; and its cells as written."""
    cells = read_cells(path, missing=missing, skip=skip)
    condition = model.condition
    names = respelled(clean_names(list(map(str, cells.written))), [*model.columns, *condition.names])
    levels = dict.fromkeys(condition.names, model.classes) | model.levels
    numeric = [name for name in model.columns if name not in levels and "clock" not in model.schema.types.get(name, {})]
    if isinstance(condition, Given):
        levels = model.levels | condition.levels
        numeric += condition.numeric
    is_numeric = [name in numeric if model.columns else cells.holds_numbers(k) for k, name in enumerate(names)]
    with located(path):
        frame = cells.typed(np.flatnonzero(is_numeric), {k: levels.get(name, ()) for k, name in enumerate(names)})
    if cells.text is None and missing:
        frame = frame.mask(frame.isin([*missing, *(numbers.value_of(word, ".") for word in missing)]))
    return frame.set_axis(names, axis=1), cells.written


def write_filled(path: Path, model: DiffusionModel, given: GivenRows, filled: Tensor) -> None:
    """All the file's columns. A cell that was no gap stays as it was written, unless its number had a local form."""
    columns = [column.astype(str).mask(column.isna(), "").tolist() for _, column in given.written.items()]
    known = model.schema.to_tensor(given.rows, gaps=True).numpy()
    for place, name, old, new in zip(given.columns, model.schema.column_names, known.T, filled.T, strict=True):
        cells = columns[place]
        levels = model.levels.get(name)
        clock = model.schema.types.get(name, {}).get("clock")
        if clock and (times := as_times(pd.Series(cells)[~np.isnan(old)], name, known=clock["form"])):
            clock = clock | {"form": times.form} if "%" in times.form else clock  # the file's own spelling
        drawn = as_cells(Column(new.numpy(), levels), {"clock": clock} if clock else {})
        stays = ~np.isnan(old)
        if levels is None and clock is None:
            truths = {numbers.TRUTH[cell.lower()]: cell for cell in cells if cell.lower() in numbers.TRUTH}
            drawn = [truths.get(value, str(bool(value))) for value in drawn] if truths else drawn
            stays &= [_is_plain(cell, value) for cell, value in zip(cells, old, strict=True)]
        columns[place] = [cell if same else other for cell, same, other in zip(cells, stays, drawn, strict=True)]
    write_columns(path, list(map(str, given.written)), columns)


def _is_plain(cell: str, value: float) -> bool:
    is_same = np.isclose(numbers.value_of(cell, "."), value, 1e-6, 0)  # a float32 is written with fewer digits
    return cell.lower() in numbers.TRUTH or ("," not in cell and bool(is_same))
