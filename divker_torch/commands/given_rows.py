"""Rows that a trained model is asked about, and the same table written back with its gaps filled."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from divker_torch.data.images import channels_first, read_array
from divker_torch.data.writing import as_cells, write_columns
from divker_torch.errors import located
from divker_torch.models.diffusion import DiffusionModel
from divker_torch.reader import files, numbers
from divker_torch.reader.cells import Source, read_source
from divker_torch.reader.names import clean_names
from divker_torch.reader.table import missing_words, to_table
from divker_torch.reader.values import to_labels


@dataclass(frozen=True)
class GivenRows:
    values: Tensor  # in the model's columns, with NaN for a gap
    labels: list[str] | None = None  # if the file has the model's column of classes, with no gap
    source: Source | None = None
    names: Sequence[str] = ()  # of the file's columns that `values` holds


def read_rows(path: str, model: DiffusionModel, missing: Sequence[str] | None = None, skip: int = 0) -> GivenRows:
    """Every row, with its gaps, so that the output's rows match the input's."""
    file, empty = Path(path).expanduser(), missing_words(missing)
    if files.kind_of(file) == "array":
        values = torch.as_tensor(read_array(str(file))[0].astype(float))
        return GivenRows(channels_first(values) if values.ndim > 2 else values)
    source = read_source(file, empty, keep_empty=True, skip=skip)
    with located(path):
        table = to_table(source, model.columns, None, None, missing, True, list(model.levels))
    values = model.schema.renumbered(table.values, table.columns, table.levels)
    names, labels = clean_names(source.names or []), None
    if model.classes and model.label_name in set(names) - set(model.columns):
        labels = to_labels(source.columns[names.index(model.label_name)], empty).tolist()
    return GivenRows(values, labels if labels and all(labels) else None, source, table.columns)


def write_filled(path: Path, model: DiffusionModel, given: GivenRows, filled: Tensor) -> None:
    """All the file's columns. A cell that was no gap stays as it was written, unless its number had a local form."""
    assert given.source is not None
    names, columns = clean_names(given.source.names or [""] * len(given.source.columns)), {}
    for name, cells in zip(names, given.source.columns, strict=True):
        written = cells if isinstance(cells, list) else [_as_written(number) for number in cells.tolist()]
        if name in given.names:
            k = given.names.index(name)
            written = _with_gaps_filled(written, given.values[:, k].tolist(), filled[:, k], model.levels.get(name))
        columns[name] = written
    # With no column but the model's, they come in the model's order, as its samples do.
    order = list(given.names) if len(names) == len(given.names) else names
    write_columns(path, order, [columns[name] for name in order])


def _as_written(number: float) -> str:
    return "" if math.isnan(number) else repr(number).removesuffix(".0")


def _with_gaps_filled(written: list[str], read: list[float], filled: Tensor, levels: list[str] | None) -> list[str]:
    def stays(cell: str, value: float) -> bool:
        return not math.isnan(value) and (levels is not None or ("," not in cell and numbers.parse(cell, ".") == value))

    new, truths = as_cells(filled.numpy(), levels), {numbers.TRUTH.get(cell.lower()): cell for cell in written}
    if levels is None and truths.keys() - {None}:  # a column of True and False keeps its own spelling
        new = [truths.get(value, str(bool(value))) for value in new]
    return [cell if stays(cell, value) else other for cell, value, other in zip(written, read, new, strict=True)]
