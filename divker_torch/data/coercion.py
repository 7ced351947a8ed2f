"""Turns whatever `fit` is given into a `Dataset`."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from divker_torch.data.arrays import as_names, as_values, default_scaling
from divker_torch.data.dataset import Dataset, number_classes
from divker_torch.data.images import read_images
from divker_torch.data.on_demand import OnDemand
from divker_torch.data.preparing import from_table
from divker_torch.errors import DivkerError
from divker_torch.reader import files
from divker_torch.reader.table import read_frame, read_table


def as_dataset(data: Any, labels: Any = None, categories: Any = None) -> Dataset:
    """`labels` is a class for each row, a table's column, True for those that the data carry, or False for none.

    `categories` is as for `read_table`; for a DataFrame it is `"auto"` by default.
    """
    if isinstance(data, Dataset):
        return data if labels is None or labels is False else _labelled(data, labels)
    if isinstance(data, torch.utils.data.IterableDataset | torch.utils.data.DataLoader):
        raise DivkerError(
            f"Expected data whose rows can be drawn by number, but got a {type(data).__name__}. Try a map-style "
            "Dataset, with __len__ and __getitem__, such as a loader's .dataset."
        )
    if _is_map_style(data):
        return OnDemand.of(data, labels)
    labels = None if labels is False else labels
    if isinstance(data, str | os.PathLike):
        path = str(Path(data).expanduser())
        if not (Path(path).is_dir() or files.holds_images(path)):
            return _from_table(read_table, path, labels, categories)
        values, names = read_images(path, labelled=labels is True)
        return _labelled(Dataset(values, "image"), names or labels)
    if hasattr(data, "iloc"):  # a DataFrame or a Series
        return _from_table(
            read_frame,
            data.to_frame() if data.ndim == 1 else data,
            labels,
            "auto" if categories is None else categories,
        )
    if categories is not None:
        raise DivkerError(
            "Expected a DataFrame or a file, since categories= names columns, but got an array. Try leaving it out: "
            "an array's categories are found without it."
        )
    values = as_values(data)
    return _labelled(Dataset(values, default_scaling(values)), labels)


def _is_map_style(data: Any) -> bool:
    if isinstance(data, torch.utils.data.Dataset) and not hasattr(data, "__len__"):
        raise DivkerError(
            f"Expected data whose rows can be drawn by number, but {type(data).__name__} has no __len__. Try adding "
            "one."
        )
    known = isinstance(data, str | bytes | list | tuple | dict) or hasattr(data, "__array__")
    return not known and hasattr(data, "__len__") and hasattr(data, "__getitem__")


def _from_table(read: Any, source: Any, labels: Any, categories: Any) -> Dataset:
    is_column = type(labels) in (str, int)
    table = read(source, label=labels if is_column else None, keep_incomplete=True, categories=categories)
    if labels is not None and not is_column:
        name = getattr(labels, "name", None)  # of a Series
        table = replace(table, labels=as_names(labels, len(table.values)), label_name=name and str(name))
    return from_table(table)


def _labelled(dataset: Dataset, labels: Any) -> Dataset:
    numbers, classes = (None, []) if labels is None else number_classes(as_names(labels, len(dataset.values)))
    return replace(dataset, labels=numbers, classes=classes)
