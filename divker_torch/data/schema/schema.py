"""All that a model knows of its data's form. It turns a table into a tensor, that into states, and both back."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from divker_torch.data.reader.names import unused_name
from divker_torch.data.reader.numbers import TRUTH, is_whole
from divker_torch.data.schema import frames
from divker_torch.data.schema.frames import Column
from divker_torch.data.schema.scaling import Scaling
from divker_torch.data.schema.types import ColumnType
from divker_torch.errors import DivkerError, notify
from divker_torch.systems.calculus import all_finite, gradient

if TYPE_CHECKING:
    import pandas as pd


@dataclass
class Schema:
    """*Rows* are flat numbers in the data's units, on the CPU. *States* are what a forward process sees."""

    scaling: Scaling
    shape: tuple[int, ...]  # of one sample
    columns: list[str] = field(default_factory=list)  # their names, for a table
    levels: dict[str, list[str]] = field(default_factory=dict)  # for each category, the names of its values 0, 1, …
    types: dict[str, ColumnType] = field(default_factory=dict)  # of these columns, and of those of a condition
    _said_mixed: bool = field(default=False, init=False, compare=False, repr=False)

    @classmethod
    def fitted(
        cls,
        values: Tensor,
        columns: list[str],
        levels: dict[str, list[str]],
        mode: str,
        log_spread: float | None,
        types: dict[str, ColumnType] | None = None,
        keeps_gaps: bool = False,
        straight: bool = False,
    ) -> "Schema":
        """To the data `(rows, *shape)`. `mode`, `log_spread` and the last two are as for `Scaling.fit`."""
        scaling = Scaling()
        types = types or {}
        narrow = [k for k, name in enumerate(columns) if types.get(name, {}).get("dtype", "").lower() == "float32"]
        scaling.fit(values, mode, log_spread, [columns.index(name) for name in levels], narrow, keeps_gaps, straight)
        return cls(scaling, tuple(values.shape[1:]), list(columns), levels, types)

    @classmethod
    def described_by(cls, entry: dict[str, Any]) -> "Schema":
        """The inverse of `description`. A `state_dict` has to fill the scaling."""
        return cls(Scaling(), tuple(entry["shape"]), list(entry["columns"]), entry["levels"], entry["types"])

    def description(self) -> dict[str, Any]:
        """Its entries in a checkpoint."""
        return {"shape": list(self.shape), "columns": self.columns, "levels": self.levels, "types": self.types}

    @property
    def state_shape(self) -> list[int]:
        """A table's constant columns are no part of a state."""
        return list(self.shape) if len(self.shape) > 1 else [int(self.scaling.active.sum())]

    @property
    def column_names(self) -> list[str]:
        return self.columns or [f"x{k}" for k in range(math.prod(self.shape))]

    # Between tables and rows.

    def to_tensor(self, data: Any, gaps: bool = False, others: Sequence[str] = ()) -> Tensor:
        """Checked rows, from a DataFrame, a dict, a Series, an array or a tensor.

        They may hold NaN where the model keeps gaps, and with `gaps` anywhere. `others` name a condition's columns.
        """
        if (frame := frames.as_frame(data, self.columns, others)) is not None:
            if gaps and isinstance(data, Mapping) and self.columns and set(frame) <= {*self.columns, *others}:
                frame = frame.reindex(columns=self.columns)  # a dict need only name what is known
            frame = frame if self.columns else frame.drop(columns=list(others), errors="ignore")
            data = frames.to_numbers(frame, self.columns, self.levels, self.types)
        x = as_rows(data)
        x = x.movedim(3, 1) if x.ndim == 4 and x.shape[1:] != self.shape == x.movedim(3, 1).shape[1:] else x
        if x.ndim < 2 or not len(x) or x.shape[1:] not in (self.shape, (math.prod(self.shape),)):
            raise DivkerError(
                f"Expected x of shape (B, {', '.join(map(str, self.shape))}), but got shape {tuple(x.shape)}. Try "
                "x[None] for a single row."
            )
        x = x.flatten(1) if x.is_floating_point() else x.flatten(1).to(self.scaling.template.dtype)
        if not all_finite(x.masked_fill(x.isnan() & (gaps | self.scaling.keeps_gaps()), 0)):
            raise DivkerError(
                "Expected finite rows, but x holds NaN or infinity. Try removing those rows, filling NaNs in with "
                "`impute`, or a model that was fitted with gaps='keep'."
            )
        return x

    def as_columns(self, x: Tensor, more: Mapping[str, Column]) -> dict[str, Column]:
        """The rows by column, followed by `more`."""
        found = {}
        rows = x.detach().flatten(1).numpy()
        for name, numbers, whole in zip(self.column_names, rows.T, self.scaling.whole(), strict=True):
            is_integer = whole and is_whole(numbers).all()
            found[name] = Column(numbers.astype("int64" if is_integer else numbers.dtype), self.levels.get(name))
        for name, column in more.items():
            found[unused_name(name, found)] = column
        return found

    def to_frame(self, x: Tensor, more: Mapping[str, Column]) -> "pd.DataFrame":
        """The rows with the data's names and types, and `more` columns."""
        flags = {
            name: {"values": {level: bool(TRUTH[level.lower()]) for level in levels}}
            for name, levels in self.levels.items()
            if name not in self.types and {level.lower() for level in levels} <= TRUTH.keys()
        }
        return frames.to_frame(self.as_columns(x, more), self.types | flags)

    def level_numbers(self, column: str, cells: Sequence[str], strict: bool = True) -> list[float]:
        """The numbers for these values of a category; NaN for '', and unless `strict` for unknown ones too."""
        return frames.level_numbers(column, cells, self.levels.get(column, []), strict)

    def renumbered(self, x: Tensor, columns: list[str], levels: dict[str, list[str]], strict: bool = True) -> Tensor:
        """Rows of another table, whose categories are numbered by its own `levels`, with this schema's numbers."""
        x = x.clone() if levels else x
        for name, own in levels.items():
            k = columns.index(name)
            numbers = x.new_tensor(self.level_numbers(name, [*own, ""], strict))
            x[:, k] = numbers[x[:, k].nan_to_num(-1).long()]
        return x

    # Between rows and states.

    def encode(self, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """The states, in float64. See `Scaling.encode` for the `generator`."""
        if self.scaling.log_spread and (x[:, self.scaling.active] <= 0).any():
            raise DivkerError(
                "Expected positive values, as this model is of positive data, but x holds 0 or less. Try removing "
                "those rows."
            )
        return self.scaling.encode(x, generator)

    def decode(self, y: Tensor) -> Tensor:
        return self.scaling.decode(y)

    def log_density(self, x: Tensor, of_states: Tensor) -> Tensor:
        """The log-density of the rows x, `(B,)`, from that of their states."""
        if not self._said_mixed and (mixed := self._mixed_columns()):
            self._said_mixed = True
            notify(
                f"The columns {mixed} repeat some values often. log_prob gives a probability at those and a density "
                "elsewhere, so it cannot be compared with another model's. For a plain density, fit with "
                "scaling='standard' (data.scaling=standard)."
            )
        return (of_states + self.scaling.log_slope(x)).to(x.dtype)

    def _mixed_columns(self) -> list[str]:
        names = [name for name, varies in zip(self.column_names, self.scaling.active, strict=True) if varies]
        shares = self.scaling.mass_shares()
        return [names[k] for k in self.scaling.continuous() if shares[k] > 0]

    def score(self, x: Tensor, of_states: Tensor) -> Tensor:
        """The score at the rows x, from that at their states."""
        scaling = self.scaling
        found = gradient(lambda x: (scaling.encode(x) * of_states).sum(1) + scaling.log_slope(x), x.double())
        return found.masked_fill(x.isnan(), 0).to(x.dtype)

    def state_score(self, x: Tensor, score: Tensor) -> Tensor:
        """The inverse of `score`. Each column is mapped by itself."""
        slope, bend = (gradient(part, x.double()) for part in (self.scaling.encode, self.scaling.log_slope))
        return ((score - bend) / slope)[:, self.scaling.active]


def as_rows(data: Any) -> Tensor:
    """A tensor on the CPU, with NaN for what a mask hides."""
    try:
        return torch.as_tensor(data.astype(float).filled(np.nan) if np.ma.is_masked(data) else data).cpu()
    except (TypeError, ValueError, RuntimeError) as error:
        raise DivkerError(
            f"Expected rows of numbers, but got {data!r:.60}. Try a tensor, an array, a DataFrame or a dict of columns."
        ) from error
