"""Between DataFrames and columns of numbers, in which a category's values are the numbers of its levels."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from divker_torch.data.reader import numbers
from divker_torch.data.reader.names import clean_names, respelled
from divker_torch.data.schema.clocks import from_counts, to_counts
from divker_torch.data.schema.types import ColumnType, level_of, unpack, with_type
from divker_torch.errors import DivkerError, some_of

if TYPE_CHECKING:
    import pandas as pd

Levels = Mapping[str, Sequence[str]]
Types = Mapping[str, ColumnType]
_NAMED_LEVELS = 30  # in a message


class Column(NamedTuple):
    numbers: np.ndarray  # with NaN for a gap
    levels: Sequence[str] | None = None


def as_frame(data: Any, columns: Sequence[str], others: Sequence[str] = ()) -> "pd.DataFrame | None":
    """A DataFrame, a dict or a Series as a DataFrame with names spelled as these are; None for anything else."""
    if not isinstance(data, Mapping) and not hasattr(data, "iloc"):
        return None
    import pandas as pd

    if isinstance(data, Mapping):
        cells = {name: value.tolist() if hasattr(value, "numpy") else value for name, value in data.items()}
        try:
            data = pd.DataFrame(cells if any(map(pd.api.types.is_list_like, cells.values())) else [cells])
        except ValueError as error:
            raise DivkerError(
                f"Expected columns of one length, but the dict's differ ({error}). Try one value or n for each name."
            ) from error
    elif data.ndim == 1:  # one column if it bears the name of the only one, and otherwise one row
        is_column = len(columns) == 1 and columns[0] not in map(str, data.index)
        data = data.to_frame(columns[0]) if is_column else pd.DataFrame([data.tolist()], columns=data.index)
    return data.set_axis(respelled(clean_names(list(map(str, data.columns))), [*columns, *others]), axis=1)


def to_numbers(frame: Any, columns: Sequence[str], levels: Levels, types: Types, strict: bool = True) -> np.ndarray:
    """These columns of a result of `as_frame`, `(rows, columns)`; all of them if none is named."""
    if absent := [name for name in columns if name not in frame]:
        raise DivkerError(
            f"Expected the columns that the model was trained on, but the DataFrame lacks {absent}. Try adding them, "
            "as NaN where they are not known."
        )
    found = [
        _numbers(frame[name], name, levels.get(name), types.get(name, {}), strict) for name in columns or frame.columns
    ]
    return np.stack(found, 1) if found else np.zeros((len(frame), 0))


def level_numbers(name: str, cells: Sequence[str], levels: Sequence[str], strict: bool = True) -> list[float]:
    """NaN for '', and unless `strict` for an unknown level too."""
    number = {level: float(k) for k, level in enumerate(levels)} | {"": math.nan}
    if strict and (unknown := set(cells) - number.keys()):
        some = some_of(list(map(repr, levels)), _NAMED_LEVELS)
        raise DivkerError(f"Expected a known value, but got {name}={min(unknown)!r}. Try one of {some}.")
    return [number.get(cell, math.nan) for cell in cells]


def recounted(rows: Tensor, columns: Sequence[str], own: Types, wanted: Types) -> Tensor:
    """Rows whose dates are counted by their `own` clocks, with the counts of the `wanted` ones."""
    for k, name in enumerate(columns):
        clock, other = (types.get(name, {}).get("clock") for types in (own, wanted))
        if clock and other and clock != other:
            times = from_counts(rows[:, k].numpy(), clock, as_written=False)
            rows = rows.index_copy(1, torch.tensor([k]), rows.new_tensor(to_counts(times, other, name))[:, None])
    return rows


def level_texts(column: Any, levels: Sequence[str]) -> list[str]:
    """Each cell of a Series as these levels spell it, and '' for a gap."""
    known = set(levels)
    return ["" if gap else level_of(cell, known) for cell, gap in zip(column, column.isna(), strict=True)]


def _numbers(column: Any, name: str, levels: Sequence[str] | None, kind: ColumnType, strict: bool) -> np.ndarray:
    if levels is not None:
        return np.array(level_numbers(name, level_texts(column, levels), levels, strict))
    if "clock" in kind:
        return to_counts(column, kind["clock"], name)
    if column.dtype.kind in "biuf":
        return np.asarray(column.to_numpy(float, na_value=math.nan))
    cells = column.astype(object).map(str, na_action="ignore").astype(object).fillna("").str.strip()
    return np.asarray(numbers.to_numbers(cells, name).to_numpy())


def to_frame(columns: Mapping[str, Column], types: Types) -> "pd.DataFrame":
    """With the names, the order and the dtypes that the `types` have noted."""
    import pandas as pd

    noted = {name: kind for name, kind in types.items() if "name" in kind}  # those that came from a DataFrame
    order = list(
        dict.fromkeys([*(name for name in types if noted.keys() >= types.keys() and name in columns), *columns])
    )
    frame = pd.DataFrame({name: to_series(columns[name], types.get(name, {})) for name in order})
    if not noted:
        return frame
    axis = unpack(next(iter(noted.values()))["axis"])
    names = [unpack(noted[name]["name"]) if name in noted else (name, *[""] * len(axis[1:])) for name in order]
    if len(axis) > 1:
        return frame.set_axis(pd.MultiIndex.from_tuples(names, names=axis), axis=1)
    names = [name if key in noted else key for key, name in zip(order, names, strict=True)]
    return frame.set_axis(pd.Index(names, name=axis[0], tupleize_cols=False), axis=1)


def to_series(column: Column, kind: ColumnType) -> "pd.Series":
    import pandas as pd

    if column.levels is not None:
        values = [unpack(kind["values"][level]) if "values" in kind else level for level in column.levels]
        rows = np.nan_to_num(column.numbers, nan=len(values)).astype(int)
        found = pd.Series([*values, None], dtype=object).take(rows).reset_index(drop=True)
        return with_type(found, kind) if "dtype" in kind else found.infer_objects()
    if "clock" in kind:
        return with_type(from_counts(column.numbers, kind["clock"], as_written="dtype" in kind), kind)
    return with_type(pd.Series(column.numbers), kind)
