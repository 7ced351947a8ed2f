"""Turns whatever `fit` is given into a `Dataset`."""

import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from divker_torch.data import files
from divker_torch.data.arrays import as_names, as_values, default_scaling
from divker_torch.data.dataset import Dataset, number_classes
from divker_torch.data.images import read_images
from divker_torch.data.on_demand import OnDemand
from divker_torch.data.table import read_frame, read_table
from divker_torch.errors import DivkerError, notify


def as_dataset(data: Any, labels: Any = None) -> Dataset:
    """`labels` is a class for each row, a table's column, True for those that the data carry, or False for none."""
    if isinstance(data, Dataset):
        return data if labels is None or labels is False else _labelled(data.values, labels, data.scaling, data.columns)
    if isinstance(data, torch.utils.data.IterableDataset | torch.utils.data.DataLoader):
        raise DivkerError(
            f"A {type(data).__name__} came, but training draws rows by number. Give a map-style Dataset, with "
            "__len__ and __getitem__, such as a loader's .dataset."
        )
    if _is_map_style(data):
        return OnDemand.of(data, labels)
    labels = None if labels is False else labels
    if isinstance(data, str | os.PathLike):
        path = str(Path(data).expanduser())
        if not (Path(path).is_dir() or files.holds_images(path)):
            return _from_table(read_table, path, labels)
        values, names = read_images(path, labelled=labels is True)
        return _labelled(values, names or labels, "image")
    if hasattr(data, "iloc"):  # a DataFrame or a Series
        return _from_table(read_frame, data.to_frame() if data.ndim == 1 else data, labels)
    values = as_values(data)
    return _labelled(values, labels, default_scaling(values))


def _is_map_style(data: Any) -> bool:
    if isinstance(data, torch.utils.data.Dataset) and not hasattr(data, "__len__"):
        raise DivkerError(f"{type(data).__name__} has no __len__, but training draws rows by number. Add one.")
    known = isinstance(data, str | bytes | list | tuple | dict) or hasattr(data, "__array__")
    return not known and hasattr(data, "__len__") and hasattr(data, "__getitem__")


def _from_table(read: Any, source: Any, labels: Any) -> Dataset:
    if labels is None or type(labels) in (str, int):
        table = read(source, label=labels)
        return _labelled(table.values, table.labels, "table", table.columns)
    table = read(source, keep_incomplete=True)  # so that the labels still match the rows
    names, complete = as_names(labels, len(table.values)), ~table.values.isnan().any(1)
    if not complete.all():
        notify(f"Left out {int((~complete).sum())} of {len(complete)} rows, which have missing cells.")
    kept = [name for name, keep in zip(names, complete.tolist(), strict=True) if keep]
    return _labelled(table.values[complete], kept, "table", table.columns)


def _labelled(values: Tensor, labels: Any, scaling: str, columns: list[str] | None = None) -> Dataset:
    numbers, classes = (None, []) if labels is None else number_classes(as_names(labels, len(values)))
    return Dataset(values, scaling, columns or [], numbers, classes)
