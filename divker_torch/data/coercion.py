"""Turns whatever `fit` is given into a `Dataset`."""

import os
from dataclasses import replace
from operator import length_hint
from pathlib import Path
from typing import Any

import numpy as np
import torch

from divker_torch.data.arrays import as_names, as_values, default_scaling
from divker_torch.data.dataset import Dataset, number_classes
from divker_torch.data.images import read_images
from divker_torch.data.on_demand import OnDemand
from divker_torch.data.preparing import from_table, given_table, with_given_columns, with_given_rows
from divker_torch.data.reader import files
from divker_torch.data.reader.names import as_list
from divker_torch.data.scores import score_columns, with_scores
from divker_torch.data.tables import Table, read_frame, read_table
from divker_torch.errors import DivkerError, check_choice

# The options of `read_table` that `fit` passes on, and those of them that make sense for a DataFrame.
READING = (
    "columns",
    "label",
    "header",
    "delimiter",
    "decimal",
    "encoding",
    "sheet",
    "missing",
    "keep_incomplete",
    "skip",
)
_OF_FRAMES = {"columns", "label", "missing", "keep_incomplete", "categories", "dates"}


def as_dataset(
    data: Any,
    labels: Any = None,
    categories: Any = None,
    given: Any = None,
    gaps: str | None = None,
    scores: Any = None,
    **reading: Any,
) -> Dataset:
    """The arguments are those of `DiffusionModule`; `reading` are options of `read_table`."""
    if (names := score_columns(scores)) and reading.get("columns") is not None:
        reading["columns"] = [*as_list(reading["columns"]), *names]
    check_choice("gaps", gaps, ("fill", "keep", None))
    dataset = _without_scores(data, labels, given, gaps, reading | {"categories": categories})
    dataset = replace(dataset, keeps_gaps=dataset.keeps_gaps and bool(dataset.values.isnan().any()))
    return dataset if scores is None else with_scores(dataset, scores)


def _without_scores(data: Any, labels: Any, given: Any, gaps: str | None, reading: dict[str, Any]) -> Dataset:
    reading = {name: value for name, value in reading.items() if value is not None}
    is_path = isinstance(data, str | os.PathLike)
    path = str(Path(data).expanduser()) if is_path else ""
    is_table_file = is_path and not (Path(path).is_dir() or files.holds_images(path))
    is_frame = hasattr(data, "iloc")
    names = _column_names(given, None if is_path else data)
    chosen = {name for name, value in reading.items() if name != "dates" or value}
    if unused := chosen - (reading.keys() if is_table_file else _OF_FRAMES if is_frame else set()):
        raise DivkerError(
            f"Expected {'a' if is_frame else 'a DataFrame or a'} table in a file, since {min(unused)}= is for reading "
            f"one, but got a {type(data).__name__}. Try leaving it out."
        )
    if isinstance(data, torch.utils.data.IterableDataset | torch.utils.data.DataLoader):
        raise DivkerError(
            f"Expected data whose rows can be drawn by number, but got a {type(data).__name__}. Try a map-style "
            "Dataset, with __len__ and __getitem__, such as a loader's .dataset."
        )
    if not isinstance(data, Dataset) and _is_map_style(data):
        return _without_kept_gaps(OnDemand.of(data, labels, given), gaps)
    labels = None if labels is False else labels
    if is_table_file or is_frame or isinstance(data, Table):
        if names and "columns" in reading:
            reading["columns"] = [*as_list(reading["columns"]), *names]
        source = path or (data.to_frame() if is_frame and data.ndim == 1 else data)
        table = _read(read_table if path else read_frame, source, labels, reading)
        if given is not None and not names:  # it has a row for each of the table's, some of which may be left out
            table, names = _joined(table, given_table(given))
        dataset = replace(from_table(table, "columns" in reading, gaps != "fill"), keeps_gaps=gaps != "fill")
    elif isinstance(data, Dataset):
        dataset = data if labels is None else _labelled(data, labels)
        dataset = replace(dataset, keeps_gaps=dataset.keeps_gaps or gaps == "keep")
    elif is_path:
        values, classes = read_images(path, labelled=labels is True)
        dataset = _without_kept_gaps(_labelled(Dataset(values, "image"), classes or labels), gaps)
    else:
        values = as_values(data, gaps=gaps == "keep")
        dataset = _labelled(Dataset(values, default_scaling(values), keeps_gaps=gaps == "keep"), labels)
    if given is None:
        return dataset
    return with_given_columns(dataset, names) if names else with_given_rows(dataset, given)


def _column_names(given: Any, data: Any) -> list[Any]:
    """Those that `given` names; none if it holds values, such as a whole number for each of the data's rows."""
    if isinstance(given, list | tuple) and (not given or not isinstance(given[0], float | list | np.ndarray)):
        is_one_a_row = len(given) == length_hint(data, -1) and not any(isinstance(name, str) for name in given)
        return list(given) if len(set(given)) == len(given) and not is_one_a_row else []
    return [given] if type(given) in (str, int) else []


def _joined(table: Table, given: Table) -> tuple[Table, list[str]]:
    """Side by side, and the names of the second one's columns."""
    if len(given.values) != len(table.values) or set(given.columns) & set(table.columns):
        raise DivkerError(
            f"Expected {len(table.values)} given rows of other columns than the data's, but got {len(given.values)} "
            f"rows of {given.columns[:8]}. Try naming columns of the data, as in given=['age']."
        )
    values = torch.cat([table.values, given.values], 1)
    columns = table.columns + given.columns
    levels = table.levels | given.levels
    types = table.types | given.types
    is_blank = None if table.is_blank is None else table.is_blank & given.values.isnan().all(1)
    return replace(table, values=values, columns=columns, levels=levels, types=types, is_blank=is_blank), given.columns


def _without_kept_gaps(dataset: Dataset, gaps: str | None) -> Dataset:
    if gaps == "keep":
        raise DivkerError("Expected a table in memory for gaps='keep', but got other data. Try leaving it out.")
    return dataset


def _is_map_style(data: Any) -> bool:
    if isinstance(data, torch.utils.data.Dataset) and not hasattr(data, "__len__"):
        raise DivkerError(
            f"Expected data whose rows can be drawn by number, but {type(data).__name__} has no __len__. Try adding "
            "one."
        )
    known = (
        isinstance(data, str | bytes | list | tuple | dict) or hasattr(data, "__array__") or hasattr(data, "toarray")
    )
    return not known and hasattr(data, "__len__") and hasattr(data, "__getitem__")


def _read(read: Any, source: Any, labels: Any, reading: dict[str, Any]) -> Table:
    is_column = type(labels) in (str, int) and not isinstance(source, Table)
    options = {"label": labels if is_column else None, "keep_incomplete": True}
    options |= {"categories": "auto", "dates": True} | reading
    table: Table = source if isinstance(source, Table) else read(source, **options)
    if labels is not None and not is_column:
        name = getattr(labels, "name", None)  # of a Series
        table = replace(table, labels=as_names(labels, len(table.values)), label_name=name and str(name))
    return table


def _labelled(dataset: Dataset, labels: Any) -> Dataset:
    numbers, classes = (None, []) if labels is None else number_classes(as_names(labels, len(dataset.values)))
    return replace(dataset, labels=numbers, classes=classes)
