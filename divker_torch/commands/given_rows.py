"""Rows that a trained model is asked about, and the same table written back with its gaps filled."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from divker_torch.data.images import channels_first, read_array
from divker_torch.data.writing import as_cells, write_columns
from divker_torch.errors import located
from divker_torch.models.diffusion import DiffusionModel
from divker_torch.models.given import Given
from divker_torch.reader import files, numbers
from divker_torch.reader.cells import Source, as_series, read_source
from divker_torch.reader.dates import to_counts
from divker_torch.reader.names import clean_names
from divker_torch.reader.table import missing_words, to_table
from divker_torch.reader.types import ColumnType
from divker_torch.reader.values import to_labels
from divker_torch.schema.frames import Column


@dataclass(frozen=True)
class GivenRows:
    values: Tensor  # in the model's columns, with NaN for a gap
    labels: list[str | None] | None = None  # if the file has the model's column of classes
    source: Source | None = None
    names: Sequence[str] = ()  # of the file's columns that `values` holds
    given: Any = None  # a DataFrame, if the file has the columns that the model is given


def read_rows(path: str, model: DiffusionModel, missing: Sequence[str] | None = None, skip: int = 0) -> GivenRows:
    """Every row, with its gaps, so that the output's rows match the input's."""
    file, empty = Path(path).expanduser(), missing_words(missing)
    if files.kind_of(file) == "array":
        values = torch.as_tensor(read_array(str(file))[0].astype(float))
        return GivenRows(channels_first(values) if values.ndim > 2 else values)
    source = read_source(file, empty, keep_empty=True, skip=skip)
    names, labels, counted = clean_names(source.names or []), None, list(source.columns)
    with located(path):
        for name, kind in model.schema.types.items():
            if "clock" in kind and name in names:
                k = names.index(name)
                counted[k] = to_counts(as_series(counted[k], empty), kind["clock"], name)
        table = to_table(replace(source, columns=counted), model.columns, None, None, missing, True, list(model.levels))
    values = model.schema.renumbered(table.values, table.columns, table.levels)
    label_name = model.condition.description()["label_name"]
    if model.classes and label_name in set(names) - set(model.columns):
        labels = [name or None for name in to_labels(source.columns[names.index(label_name)], empty).tolist()]
    given = _given_frame(source, model, missing) if set(model.given) & set(names) else None
    return GivenRows(values, labels, source, table.columns, given)


def read_given(words: Sequence[str], model: DiffusionModel, missing: Sequence[str] | None = None) -> Any:
    """A file of rows, or one row as words like `age=40`."""
    if all("=" in word for word in words) and not Path(words[0]).exists():
        return {name: value or None for name, _, value in (word.partition("=") for word in words)}
    file, empty = Path(" ".join(words)).expanduser(), missing_words(missing)
    if files.kind_of(file) == "array":
        return read_array(str(file))[0].astype(float)
    return _given_frame(read_source(file, empty, keep_empty=True), model, missing)


def _given_frame(source: Source, model: DiffusionModel, missing: Sequence[str] | None) -> Any:
    """The file's columns, with the given numbers read as a table's are: with decimal commas, percentages and so on."""
    import pandas as pd

    names, empty = clean_names(source.names or [""] * len(source.columns)), missing_words(missing)
    columns = {name: as_series(cells, empty) for name, cells in zip(names, source.columns, strict=True)}
    if isinstance(model.condition, Given) and (numeric := [name for name in model.condition.numeric if name in names]):
        columns |= zip(
            numeric, to_table(source, numeric, None, None, missing, True, None).values.numpy().T, strict=True
        )
    return pd.DataFrame(columns)


def write_filled(path: Path, model: DiffusionModel, given: GivenRows, filled: Tensor) -> None:
    """All the file's columns. A cell that was no gap stays as it was written, unless its number had a local form."""
    assert given.source is not None
    names, columns = clean_names(given.source.names or [""] * len(given.source.columns)), {}
    for name, cells in zip(names, given.source.columns, strict=True):
        written = cells if isinstance(cells, list) else [_as_written(number) for number in cells.tolist()]
        if name in given.names:
            k = given.names.index(name)
            column, kind = Column(filled[:, k].numpy(), model.levels.get(name)), model.schema.types.get(name, {})
            written = _with_gaps_filled(written, given.values[:, k].tolist(), column, kind)
        columns[name] = written
    # With no column but the model's, they come in the model's order, as its samples do.
    order = list(given.names) if len(names) == len(given.names) else names
    write_columns(path, order, [columns[name] for name in order])


def _as_written(number: float) -> str:
    return "" if math.isnan(number) else repr(number).removesuffix(".0")


def _with_gaps_filled(written: list[str], read: list[float], filled: Column, kind: ColumnType) -> list[str]:
    is_text = filled.levels is not None or "clock" in kind

    def stays(cell: str, value: float) -> bool:
        return not math.isnan(value) and (is_text or ("," not in cell and numbers.parse(cell, ".") == value))

    new, truths = as_cells(filled, kind), {numbers.TRUTH.get(cell.lower()): cell for cell in written}
    if not is_text and truths.keys() - {None}:  # a column of True and False keeps its own spelling
        new = [value if value == "" else truths.get(value, str(bool(value))) for value in new]
    return [cell if stays(cell, value) else other for cell, value, other in zip(written, read, new, strict=True)]
