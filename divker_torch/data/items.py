"""Reads the items of a map-style `Dataset`: rows, pairs, or dicts."""

import random
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from divker_torch.data.arrays import as_names, as_real, as_values
from divker_torch.errors import DivkerError
from divker_torch.solvers.randomness import derive_seed, private_global_generator


class Batch(NamedTuple):
    values: Tensor
    labels: list[str] | None
    given: Any  # a DataFrame, or None


class Items:
    """`labels` and `given` are each a value for every item, True for a pair's second part, or a dict's keys.

    By default a pair's second part, or a dict's `label`, is a class; `labels=False` ignores it.
    """

    def __init__(self, source: Any, labels: Any, given: Any) -> None:
        self.source = source
        n = len(source)
        is_keys = isinstance(given, list | tuple) and len(given) != n
        self.given_keys = [given] if isinstance(given, str) else list(given) if is_keys else []
        self.label_key = labels if isinstance(labels, str) else "label"
        self.given: Any = True if self.given_keys else given
        self.labels = given is None if labels is None else True if isinstance(labels, str) else labels
        if not isinstance(self.labels, bool):
            if not hasattr(labels, "__len__") or len(labels) != n:
                as_names(labels, n)  # says what is wrong with them
            self.labels = labels.to_numpy() if hasattr(labels, "to_numpy") else labels
        if self.given is not None and self.given is not True and (not hasattr(given, "__len__") or len(given) != n):
            raise DivkerError(
                f"Expected {n} given rows, but got given={given!r:.60}. Try one for each item; True for the second "
                "part of each pair; or keys of each dict."
            )

    def read(self, numbers: Tensor) -> Batch:
        import pandas as pd

        values = torch.zeros(0)
        names = []
        told = []
        with _seeded_by(numbers):
            for k, number in enumerate(numbers.tolist()):
                row, rest = self._parts(self.source[number])
                values = values if k else row.new_empty(len(numbers), *row.shape)
                if row.shape != values.shape[1:]:
                    raise unlike(values.shape[1:], number, row.shape)
                values = values.to(torch.promote_types(values.dtype, row.dtype))  # whole numbers may come first
                values[k] = row  # a copy: a view would keep the source's whole buffer alive
                if self.labels is not False and (self.labels is not True or self.label_key in rest):
                    names.append(rest[self.label_key] if self.labels is True else self.labels[number])
                if self.given is not None and not hasattr(self.given, "iloc"):
                    told.append(self._given(rest, number))
        given = self.given.iloc[numbers.numpy()] if hasattr(self.given, "iloc") else told or None
        frame = None if given is None else pd.DataFrame(given).reset_index(drop=True).rename(columns=str)
        return Batch(as_values(values, numbers), as_names(names, len(values)) if names else None, frame)

    def _parts(self, item: Any) -> tuple[Tensor, Mapping[str, Any]]:
        """The row, and the rest by key; a pair's second part has that of a label."""
        if not isinstance(item, Mapping):
            packed = isinstance(item, tuple | list) and len(item) in (1, 2) and not isinstance(item[0], int | float)
            return as_real(item[0] if packed else item), {self.label_key: item[1]} if packed and item[1:] else {}
        rows = [key for key in item if key != self.label_key and key not in self.given_keys]
        rows = [key for key in rows if np.ndim(item[key])]
        if len(rows) != 1 or not set(self.given_keys) <= item.keys() or self.label_key not in (*item, "label"):
            raise DivkerError(
                f"Expected a dict with one array beside the keys that labels= or given= name, but got the keys "
                f"{list(item)}. Try naming the others there, or a Dataset of (row, label) pairs."
            )
        return as_real(item[rows[0]]), item

    def _given(self, rest: Mapping[str, Any], number: int) -> dict[str, Any]:
        if self.given is True and not self.given_keys and self.label_key not in rest:
            raise DivkerError(
                "Expected pairs (row, condition) for given=True, but an item is none. Try given= with a dict's keys, "
                "or with an array."
            )
        named = {key: rest[key] for key in self.given_keys}
        value = named or (rest[self.label_key] if self.given is True else self.given[number])
        cells: dict[str, Any] = {}
        for key, part in (value if isinstance(value, Mapping) else {"given": value}).items():
            entries = np.ravel(part.detach().cpu() if isinstance(part, Tensor) else part).tolist()
            is_single = len(entries) == 1 and key != "given"
            cells |= {key if is_single else f"{key}{k}": entry for k, entry in enumerate(entries)}
        return cells


def unlike(shape: Sequence[int], number: int, got: Sequence[int]) -> DivkerError:
    return DivkerError(
        f"Expected items of shape {tuple(shape)}, but item {number} of the Dataset has shape {tuple(got)}. Try "
        "resizing or padding them to one shape."
    )


@contextmanager
def _seeded_by(numbers: Tensor) -> Iterator[None]:
    """Items may be augmented at random. The numbers were drawn from the run's seed, and so can stand for it."""
    seed = derive_seed(*numbers[:64].tolist())
    of_python = random.getstate()
    of_numpy = np.random.get_state()
    random.seed(seed)
    np.random.seed(seed % 2**32)
    try:
        with private_global_generator(torch.device("cpu"), seed):
            yield
    finally:
        random.setstate(of_python)
        np.random.set_state(of_numpy)
