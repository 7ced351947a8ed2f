"""A table's cells, column by column, from a file of any kind or a DataFrame."""

import io
import os
import re
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from divker_torch.errors import DivkerError, DivkerWarning, check_count, located
from divker_torch.reader import files, numbers
from divker_torch.reader.layout import find_layout, is_footer
from divker_torch.reader.names import Name, position
from divker_torch.reader.text import read_rows

Cells = list[str] | np.ndarray  # a column as written, or as numbers where that loses nothing

_LARGE, _HEAD = 2**20, 2**18  # bytes: of a file that pandas should read, and of its start, which is looked at first
_PLAIN = re.compile(r"[-+]?(\d{1,15}\.\d*|0|[1-9]\d{0,14}|\.\d+)([eE][-+]?\d+)?")


@dataclass(frozen=True)
class Source:
    names: list[str] | None
    columns: list[Cells]
    row_numbers: Sequence[int]
    delimiter: str = ""
    points: bool = False  # columns that were read as numbers proved the decimal mark to be a point
    frame: Any = None  # the DataFrame that the columns came from, if any

    @property
    def typed(self) -> bool:
        """Whether the columns had dtypes, so that only "" is a gap in text."""
        return self.frame is not None


def read_source(
    path: str | os.PathLike[str],
    empty: Collection[str],
    keep_empty: bool,
    header: int | bool | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: Name | None = None,
    skip: int = 0,
    points: bool = True,
) -> Source:
    """`points` is false if the decimal mark is known not to be one."""
    kind, skip = files.kind_of(path), check_count("skip", skip, least=0)
    if kind not in ("text", "xlsx"):
        return _typed_source(path, kind, sheet)
    if kind == "xlsx":
        sheets = files.read_sheets(path)
        rows = _choose(path, sheets if sheet is not None else _sheets_with_numbers(sheets), sheet)[skip:]
        width = max(len(cells) for _, cells in rows) if rows else 0
        rows = [(n, cells + [""] * (width - len(cells))) for n, cells in rows]
    else:
        large = files.check_text_size(path) > _LARGE and points and encoding in (None, "utf-8", "utf8")
        if large and (source := _read_large(path, empty, keep_empty, header, delimiter, skip)):
            return source
        rows, delimiter = read_rows(path, delimiter, encoding, skip)
    with located(path):
        layout = find_layout(rows, header, empty, keep_empty, delimiter == " ")
    cells: list[Cells] = [list(column) for column in zip(*(cells for _, cells in layout.rows), strict=True)]
    return Source(layout.names, cells, [n for n, _ in layout.rows], delimiter or "")


def _read_large(
    path: str | os.PathLike[str],
    empty: Collection[str],
    keep_empty: bool,
    header: int | bool | None,
    delimiter: str | None,
    skip: int,
) -> Source | None:
    """Finds the layout from the file's start, and lets pandas read the rest. None if any of that is irregular."""
    import pandas as pd

    with warnings.catch_warnings(record=True, action="always") as notices:
        try:
            rows, delimiter = read_rows(path, delimiter, "utf-8", skip, _HEAD)
            layout = find_layout(rows, header, empty, keep_empty, delimiter == " ")
            head = list(zip(*(cells for _, cells in layout.rows), strict=True))
            plain = [k for k, cells in enumerate(head) if _is_plain(cells, empty, delimiter)]
            absent = sorted(
                {cell for k in plain for cell in head[k] if cell.lower() in empty} | {"", "NA", "NaN", "nan"}
            )
            with files.unpacked(path) as stream:
                frame = pd.read_csv(
                    path if isinstance(stream, io.BufferedReader) else stream,  # pandas reads a path faster
                    compression=None,
                    sep=r"\s+" if delimiter == " " else delimiter,
                    header=None,
                    skiprows=layout.rows[0][0] - 1,
                    skipinitialspace=True,
                    dtype={k: float if k in plain else object for k in range(len(head))},
                    keep_default_na=False,
                    na_values=dict.fromkeys(plain, absent),
                )
        except (ValueError, IndexError) as error:
            if "out of memory" in str(error):
                raise MemoryError from error
            return None
    if frame.shape[1] != len(head) or not plain or any(np.isinf(frame[k].to_numpy()).any() for k in plain):
        return None
    columns: list[Cells] = [frame[k].to_numpy() if k in plain else _as_text(frame[k]) for k in range(len(head))]
    if not _reads_alike(columns, head, empty):
        return None
    last = [str(column[-1]).replace("nan", "") for column in columns]
    commented = isinstance(columns[0], list) and any(cell.startswith(("#", "%")) for cell in columns[0])
    blank = np.logical_and.reduce([np.isnan(frame[k].to_numpy()) for k in plain]).any() and not keep_empty
    if commented or blank or is_footer(last, len(head), empty):
        return None
    for notice in notices:
        if issubclass(notice.category, DivkerWarning):
            warnings.warn(notice.message, stacklevel=2)
    first, proved = layout.rows[0][0], any(numbers.decimal_evidence(head[k])[0] == "." for k in plain)
    return Source(layout.names, columns, range(first, first + len(frame)), delimiter, proved)


def _reads_alike(columns: list[Cells], head: list[tuple[str, ...]], empty: Collection[str]) -> bool:
    """Whether pandas began as the reader of small files does, and met nothing that only that one mends."""
    for cells, expected in zip(columns, head, strict=True):
        if isinstance(cells, list):
            alike = tuple(cells[: len(expected)]) == expected
            alike &= not any("\n" in cell or "\r" in cell or cell.endswith("\\") for cell in cells)
        else:
            wanted = [np.nan if cell.lower() in empty else float(cell) for cell in expected]
            alike = len(cells) >= len(wanted) and np.allclose(cells[: len(wanted)], wanted, 1e-12, 0, equal_nan=True)
        if not alike:
            return False
    return True


def _is_plain(cells: Sequence[str], empty: Collection[str], delimiter: str) -> bool:
    filled = [cell for cell in cells if cell.lower() not in empty]
    doubtful = delimiter == ";" and numbers.decimal_evidence(filled)[0] is None and any("." in cell for cell in filled)
    return bool(filled) and all(map(_PLAIN.fullmatch, filled)) and not doubtful and not numbers.are_dates(filled)


def _as_text(column: Any) -> list[str]:
    return ["" if absent else str(cell).strip() for cell, absent in zip(column, column.isna(), strict=True)]


def as_series(cells: Cells, empty: Collection[str]) -> Any:
    import pandas as pd

    return pd.Series([None if cell.lower() in empty else cell for cell in cells] if isinstance(cells, list) else cells)


def frame_source(frame: Any, named: bool = True) -> Source:
    import pandas as pd

    def is_exact(column: Any) -> bool:
        """As a float; True and False keep their names."""
        kind = column.dtype.kind
        return (
            pd.api.types.is_numeric_dtype(column)
            and kind != "b"
            and not (kind in "iu" and (column.abs() > 2**53).any())
        )

    columns: list[Cells] = [
        column.to_numpy(float, na_value=np.nan) if is_exact(column) else _as_text(column) for _, column in frame.items()
    ]
    return Source(list(map(str, frame.columns)) if named else None, columns, range(1, len(frame) + 1), frame=frame)


def _sheets_with_numbers(sheets: dict[str, list[files.Row]]) -> dict[str, list[files.Row]]:
    def has_numbers(rows: list[files.Row]) -> bool:
        return sum(any(map(numbers.is_number, cells)) for _, cells in rows[:200]) > 1

    return {name: rows for name, rows in sheets.items() if has_numbers(rows)} or sheets


def _choose(path: object, parts: dict[str, Any], sheet: Name | None) -> Any:
    if not parts:
        raise DivkerError(f"Expected a table of numbers, but {path} is empty. Try another file.")
    if sheet is None and len(parts) > 1:
        raise DivkerError(
            f"Expected one table, but {path} holds several tables: {', '.join(parts)}. Try choosing one with sheet=."
        )
    with located(path):
        return list(parts.values())[0 if sheet is None else position(sheet, list(parts), "sheet")]


def _typed_source(path: str | os.PathLike[str], kind: str, sheet: Name | None) -> Source:
    import pandas as pd

    named = True
    if kind == "parquet":
        frame = files.read_parquet(path)
    else:
        arrays = files.read_arrays(path)
        shapes = {array.shape for array in arrays.values()}
        if sheet is None and len(arrays) > 1 and len(shapes) == 1 and len(shapes.pop()) == 1:
            frame = pd.DataFrame(arrays)  # one array for each column
        else:
            array = _choose(path, arrays, sheet)
            if array.ndim not in (1, 2) or array.dtype.kind == "c":
                raise DivkerError(
                    f"Expected real numbers of shape (rows, columns), but {path} holds {array.dtype} of shape "
                    f"{array.shape}. Try +experiment=images for images."
                )
            frame, named = pd.DataFrame(array.astype(array.dtype.newbyteorder("="))), array.dtype.names is not None
    return frame_source(frame, named)
