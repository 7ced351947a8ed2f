"""Reads a user's table into numbers. Whatever is left out is said aloud, and nothing ambiguous is guessed."""

import os
import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np
import torch
from torch import Tensor

from divker_torch.data import files, numbers
from divker_torch.data.layout import find_layout, mostly_numbers
from divker_torch.data.text import read_rows
from divker_torch.data.writing import FORMULA_START
from divker_torch.errors import DivkerError, check_choice, notify

Cells = list[str] | np.ndarray  # a column as written, or as numbers where the file stores numbers
Name = str | int

_INDEX = re.compile(r"|Unnamed: 0(\.\d+)?|__index_level_\d+__|index|level_0")
_DATE_NAME = re.compile(r"(.*[ _])?(date|datum|datetime|timestamp)", re.IGNORECASE)
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d")


@dataclass(frozen=True)
class Table:
    values: Tensor  # (rows, columns), float64
    columns: list[str]
    labels: list[str] | None = None  # for each row, if a label column was chosen


@dataclass(frozen=True)
class _Source:
    names: list[str] | None
    columns: list[Cells]
    row_numbers: Sequence[int]
    delimiter: str = ""


def read_table(
    path: str | os.PathLike[str],
    columns: Sequence[Name] | Name | None = None,
    label: Name | None = None,
    *,
    header: int | bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: Name | None = None,
    missing: Sequence[Name] | Name | None = None,
    keep_incomplete: bool = False,
) -> Table:
    """Read CSV, TSV or space-separated text, xlsx, Parquet, .npy or .npz.

    Args:
        columns: names, or positions from 0; by default every numeric column.
        label: a column of classes.
        header: the number of the header's row, from 1, or False if there is none.
        delimiter: a character, or `tab`, `space`, `comma`, `semicolon`, or `none` for a single column.
        decimal: `point` or `comma`, or the mark itself.
        encoding: of a text file that is neither UTF-8, UTF-16 nor Windows-1252.
        sheet: the sheet of a workbook, or the array of an .npz file.
        missing: further words that mean an empty cell.
        keep_incomplete: keep rows with empty cells, as NaN, rather than leave them out.
    """
    check_choice("decimal", decimal, (None, "point", "comma", ".", ","))
    empty = numbers.MISSING | {str(word).lower() for word in _as_list(missing)}
    kind = files.kind_of(path)
    rows = None
    if kind == "text":
        rows, delimiter = read_rows(path, delimiter, encoding)
    elif kind == "xlsx":
        sheets = files.read_sheets(path)
        rows = _choose(path, sheets if sheet is not None else _sheets_with_numbers(sheets), sheet)
        width = max(len(cells) for _, cells in rows) if rows else 0
        rows = [(n, cells + [""] * (width - len(cells))) for n, cells in rows]
    source = None if rows is not None else _typed_source(path, kind, sheet)
    try:
        if source is None:
            layout = find_layout(rows or [], header, empty, keep_incomplete)
            cells: list[Cells] = [list(column) for column in zip(*(cells for _, cells in layout.rows), strict=True)]
            source = _Source(layout.names, cells, [n for n, _ in layout.rows], delimiter or "")
        mark = {"point": ".", "comma": ","}.get(decimal or "", decimal)
        return _table(source, _as_list(columns), label, mark, empty, keep_incomplete)
    except DivkerError as error:
        raise DivkerError(f"In {path}, {error}.") from None


def read_frame(frame: Any, label: Name | None = None, keep_incomplete: bool = False) -> Table:
    """The same for a pandas DataFrame."""
    try:
        if any(dtype.kind == "c" for dtype in frame.dtypes):
            raise DivkerError("a column is complex. Split it into its real and imaginary parts")
        return _table(_frame_source(frame), [], label, None, numbers.MISSING, keep_incomplete)
    except DivkerError as error:
        raise DivkerError(f"In the DataFrame, {error}.") from None


def _as_list(value: Sequence[Name] | Name | None) -> list[Name]:
    return [] if value is None else [value] if isinstance(value, str | int | float) else list(value)


def _sheets_with_numbers(sheets: dict[str, list[files.Row]]) -> dict[str, list[files.Row]]:
    def has_numbers(rows: list[files.Row]) -> bool:
        return sum(any(map(numbers.is_number, cells)) for _, cells in rows[:200]) > 1

    return {name: rows for name, rows in sheets.items() if has_numbers(rows)} or sheets


def _choose(path: object, parts: dict[str, Any], sheet: Name | None) -> Any:
    if not parts:
        raise DivkerError(f"{path} is empty; a table of numbers is expected.")
    if sheet is None and len(parts) > 1:
        raise DivkerError(f"{path} holds several tables: {', '.join(parts)}. Choose one with sheet=.")
    try:
        return list(parts.values())[0 if sheet is None else _position(sheet, list(parts), "sheet")]
    except DivkerError as error:
        raise DivkerError(f"In {path}, {error}.") from None


def _typed_source(path: str | os.PathLike[str], kind: str, sheet: Name | None) -> _Source:
    import pandas as pd

    named = True
    if kind == "parquet":
        frame = files.read_parquet(path)
    else:
        arrays = files.read_arrays(path)
        if (
            sheet is None
            and len(arrays) > 1
            and {(*array.shape, 1) for array in arrays.values()} == {(next(iter(arrays.values())).size, 1)}
        ):
            frame = pd.DataFrame(arrays)  # one array for each column
        else:
            array = _choose(path, arrays, sheet)
            if array.ndim not in (1, 2) or array.dtype.kind == "c":
                raise DivkerError(
                    f"{path} holds {array.dtype} of shape {array.shape}, but real (rows, columns) is expected. "
                    "For images use +experiment=images."
                )
            frame, named = pd.DataFrame(array.astype(array.dtype.newbyteorder("="))), array.dtype.names is not None
    return _frame_source(frame, named)


def _frame_source(frame: Any, named: bool = True) -> _Source:
    import pandas as pd

    columns: list[Cells] = [
        column.to_numpy(float, na_value=np.nan)
        if pd.api.types.is_numeric_dtype(column)
        else ["" if absent else str(cell).strip() for cell, absent in zip(column, column.isna(), strict=True)]
        for _, column in frame.items()
    ]
    return _Source(list(map(str, frame.columns)) if named else None, columns, range(1, len(frame) + 1))


def _table(
    source: _Source,
    wanted: list[Name],
    label: Name | None,
    decimal: str | None,
    empty: Collection[str],
    keep_incomplete: bool,
) -> Table:
    if not source.columns or not len(source.row_numbers):
        raise DivkerError("there are no rows of data")
    names = _clean_names(source.names or [""] * len(source.columns))
    label_at = None if label is None else _position(label, names, "column")
    chosen = [_position(name, names, "column") for name in wanted] or _numeric_columns(source, names, label_at, empty)
    chosen = [k for k in dict.fromkeys(chosen) if k != label_at]
    if not chosen:
        raise DivkerError("no column holds numbers. If some should, set delimiter=, decimal= or header=")
    marks = _decimal_marks(source, chosen, names, decimal)
    values = np.stack([_to_numbers(source, k, names[k], marks[k], empty) for k in chosen], 1)
    labels = None if label_at is None else _to_labels(source.columns[label_at], empty)
    gaps = {names[k]: np.isnan(column) for k, column in zip(chosen, values.T, strict=True)}
    if label_at is not None:
        gaps[names[label_at]] = labels == ""
    incomplete = np.any(list(gaps.values()), 0) & (not keep_incomplete)
    if incomplete.any():
        counts = ", ".join(f"{name!r}: {gap.sum()}" for name, gap in gaps.items() if gap.any())
        if incomplete.all():
            raise DivkerError(f"every row has a missing cell ({counts}). Leave the sparse columns out with columns=")
        notify(f"Left out {incomplete.sum()} of {len(values)} rows, which have missing cells ({counts}).")
    return Table(
        torch.from_numpy(values[~incomplete]),
        [names[k] for k in chosen],
        None if labels is None else labels[~incomplete].tolist(),
    )


def _clean_names(raw: list[str]) -> list[str]:
    names: dict[str, None] = {}
    for k, written in enumerate(raw):
        name = " ".join(unicodedata.normalize("NFC", written).split()) or f"x{k}"
        name = name[1:] if name.startswith("'") and name[1:].startswith(FORMULA_START) else name
        while name in names:
            name += f"_{k}"
        names[name] = None
    return list(names)


def _position(key: Name, names: list[str], what: str) -> int:
    name = _clean_names([str(key)])[0]
    if name in names:
        return names.index(name)
    if isinstance(key, int) and 0 <= key < len(names):
        return key
    near = get_close_matches(name, names, 1)
    hint = f"Did you mean {near[0]!r}? " if near else ""
    raise DivkerError(f"there is no {what} {key!r}. {hint}The {what}s are {', '.join(map(repr, names[:30]))}")


def _numeric_columns(source: _Source, names: list[str], label_at: int | None, empty: Collection[str]) -> list[int]:
    chosen: list[int] = []
    left_out = []
    for k, cells in enumerate(source.columns):
        written = source.names[k] if source.names else "-"
        blank = np.isnan(cells).all() if isinstance(cells, np.ndarray) else all(cell.lower() in empty for cell in cells)
        if k == label_at or (blank and written in ("", "-")):
            continue
        if blank:
            left_out.append(f"{names[k]!r} (empty)")
        elif not chosen and _INDEX.fullmatch(written) and _counts_rows(cells):
            left_out.append(f"{names[k]!r} (a row index)")
        elif _is_date(names[k], cells) or (isinstance(cells, list) and not mostly_numbers(cells, empty)):
            left_out.append(f"{names[k]!r} (text or dates)")
        else:
            chosen.append(k)
    if left_out:
        notify(f"Left out the columns {', '.join(left_out)}. Choose columns with columns=, or classes with label=.")
    return chosen


def _is_date(name: str, cells: Cells) -> bool:
    """Dates that pass for numbers: 20240131, or a spreadsheet's serial numbers under a telling name."""
    return bool(_DATE_NAME.fullmatch(name)) or (isinstance(cells, list) and all(map(_COMPACT_DATE.fullmatch, cells)))


def _counts_rows(cells: Cells) -> bool:
    return bool((cells % 1 == 0).all()) if isinstance(cells, np.ndarray) else all(map(str.isdigit, cells))


def _decimal_marks(source: _Source, chosen: list[int], names: list[str], decimal: str | None) -> dict[int, str]:
    """A column's own cells decide; failing that, the other columns'."""
    if decimal:
        return dict.fromkeys(chosen, decimal)
    evidence = {k: numbers.decimal_evidence(c if isinstance(c := source.columns[k], list) else []) for k in chosen}
    proved, marks = {mark for mark, _ in evidence.values() if mark}, {}
    for k, (mark, doubtful) in evidence.items():
        if not mark and doubtful and len(proved) != 1 and (proved or "," in doubtful or source.delimiter == ";"):
            raise DivkerError(
                f"{doubtful!r} in column {names[k]!r} could have a decimal mark or a thousands separator. "
                "Set decimal=point or decimal=comma"
            )
        marks[k] = mark or ("," if proved == {","} else ".")
    return marks


def _to_numbers(source: _Source, k: int, name: str, decimal: str, empty: Collection[str]) -> np.ndarray:
    cells = source.columns[k]
    if isinstance(cells, np.ndarray):
        values = np.where(np.isin(cells, [numbers.parse(word, ".") or np.nan for word in empty]), np.nan, cells)
    else:
        values = np.array([_to_number(cell, decimal, empty) for cell in cells])
        if any(cell.endswith("%") for cell in cells[:100]):
            notify(f"Column {name!r} holds percentages; 12% was read as 0.12.")
    if len(stray := np.flatnonzero(np.isinf(values))):
        cell = str(cells[stray[0]])
        raise DivkerError(
            f"row {source.row_numbers[stray[0]]}, column {name!r} holds {cell!r} where a finite number is expected "
            f"({len(stray)} such in the column). Correct it, count it as empty with missing=[{cell!r}], or leave the "
            "column out with columns="
        )
    return values


def _to_number(cell: str, decimal: str, empty: Collection[str]) -> float:
    """NaN for an empty cell, and infinity for one that is not a number."""
    if cell.lower() in empty:
        return np.nan
    if decimal == "." and "_" not in cell:
        try:
            return float(cell)  # most cells are plain, and this is ten times faster than the pattern
        except ValueError:
            pass
    value = numbers.parse(cell, decimal)
    return np.inf if value is None else value


def _to_labels(cells: Cells, empty: Collection[str]) -> np.ndarray:
    if isinstance(cells, np.ndarray):
        return np.array(["" if np.isnan(cell) else f"{cell:.15g}" for cell in cells])
    absent = set(empty) - {"none", "-"}  # which are plausible names of classes
    return np.array(["" if cell.lower() in absent else cell for cell in cells])
