"""Notes a DataFrame column's name and type in plain values, which a checkpoint can hold, and gives them back."""

import datetime
import re
from collections.abc import Collection
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np

from divker_torch.data.reader.names import cell_name

# Any of: `name`, `axis` and `dtype`; `values`, by the text of each level; `categories` and `ordered`; `is_text` for
# numbers that were written as text; and a `clock`. A file's column has at most the last.
ColumnType = dict[str, Any]

_FROM_TEXT = {"date": datetime.date.fromisoformat, "time": datetime.time.fromisoformat, "Decimal": Decimal}


def type_of(frame: Any, k: int, levels: Collection[str] | None) -> ColumnType:
    """Of the k-th column. `levels` are its values as text, if it is a category or the labels."""
    import pandas as pd

    column = frame.iloc[:, k]
    found = {"name": pack(frame.columns[k]), "axis": pack(tuple(frame.columns.names)), "dtype": _name(column.dtype)}
    if levels is None:
        return found | {"is_text": pd.api.types.infer_dtype(column) == "string"}
    known = set(levels)
    distinct = column[column.notna() & ~column.astype(str).duplicated()]
    found["values"] = {level_of(cell, known): pack(cell) for cell in distinct}
    if column.dtype.name == "category":
        categories = column.cat.categories
        found |= {"categories": ([pack(value) for value in categories], _name(categories.dtype))}
        found["ordered"] = bool(column.cat.ordered)
    return found


def level_of(cell: Any, levels: Collection[str]) -> str:
    """The cell's text, as these levels spell it if any does."""
    if (text := str(cell).strip()) in levels:
        return text
    number = (
        [f"{cell:.15g}", cell_name(float(cell)), str(float(cell))] if isinstance(cell, int | float | np.number) else []
    )
    return next((other for other in number if other in levels), text)


def with_type(column: Any, kind: ColumnType) -> Any:
    """A Series of values as the data had them. It stays as it is where the dtype cannot hold it, as int64 a gap."""
    import pandas as pd

    if "categories" in kind:
        values, dtype = kind["categories"]
        categories = _as_dtype(pd.Series([unpack(value) for value in values], dtype=object), dtype)
        codes = pd.Index(categories, tupleize_cols=False).get_indexer(pd.Index(column, object, tupleize_cols=False))
        return pd.Series(pd.Categorical.from_codes(codes, pd.Index(categories, tupleize_cols=False), kind["ordered"]))
    if kind.get("is_text") and column.dtype.kind in "if":
        column = column.map(lambda number: f"{number:.15g}", na_action="ignore")
    return column if kind.get("dtype", "category") == "category" else _as_dtype(column, kind["dtype"])


def _as_dtype(column: Any, name: str) -> Any:
    import pandas as pd

    with suppress(TypeError, ValueError, ImportError, NotImplementedError):  # as where a dtype needs pyarrow
        if decimal := re.fullmatch(r"(decimal\d+)\((\d+), (\d+)\)\[pyarrow\]", name):  # pandas cannot parse these
            import pyarrow

            exact = column.map(lambda number: Decimal(f"{float(number):.{decimal[3]}f}"), na_action="ignore")
            return exact.astype(pd.ArrowDtype(getattr(pyarrow, decimal[1])(int(decimal[2]), int(decimal[3]))))
        dtype = pd.api.types.pandas_dtype(name)
        if isinstance(dtype, np.dtype) and dtype.kind in "biu" and column.isna().any():
            return column
        if isinstance(dtype, pd.PeriodDtype) and column.dtype.kind == "M":
            return column.dt.to_period(dtype.freq)
        if dtype.kind in "iu" and column.dtype.kind in "if":  # a tail may run past the type's range
            limits = np.iinfo(getattr(dtype, "numpy_dtype", dtype))
            column = column.round().clip(max(limits.min, -(2**62)), min(limits.max, 2**62))
        return (pd.to_numeric(column) if dtype.kind in "iuf" else column).astype(dtype)
    return column


def _name(dtype: Any) -> str:
    if "tzfile" in str(dtype):  # it holds a path, and its clock has the zone
        return f"datetime64[{dtype.unit}]"
    return f"string[{dtype.storage}]" if str(dtype) == "string" else str(dtype)


def pack(value: Any) -> Any:
    """A plain value as it is, and any other as a list that starts with its kind. An unknown kind becomes text."""
    import pandas as pd

    if isinstance(value, datetime.datetime | np.datetime64):
        moment = pd.Timestamp(value)
        return ["moment", moment.isoformat(), moment.tz and str(moment.tz).rpartition("zoneinfo/")[2].rstrip("')")]
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return ["duration", str(pd.Timedelta(value))]
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, tuple):
        return ["tuple", *map(pack, value)]
    if isinstance(value, pd.Interval):
        return ["interval", pack(value.left), pack(value.right), value.closed]
    if isinstance(value, pd.Period):
        return ["period", str(value), value.freqstr]
    return [type(value).__name__, str(value)] if type(value).__name__ in _FROM_TEXT else str(value)


def unpack(value: Any) -> Any:
    import pandas as pd

    if not isinstance(value, list):
        return value
    kind = value[0]
    parts = tuple(map(unpack, value[1:]))
    if kind == "moment":
        with suppress(KeyError, ValueError, TypeError):  # a zone with no name keeps its offset
            return pd.Timestamp(parts[0]).tz_convert(parts[1]) if parts[1] else pd.Timestamp(parts[0])
        return pd.Timestamp(parts[0])
    makers: dict[str, Any] = _FROM_TEXT | {"duration": pd.Timedelta, "interval": pd.Interval, "period": pd.Period}
    return parts if kind == "tuple" else makers[kind](*parts)
