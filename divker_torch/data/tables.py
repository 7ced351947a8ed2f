"""Reads a user's table into numbers. Whatever is left out is said aloud, and nothing ambiguous is guessed."""

import os
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from divker_torch.data import kinds
from divker_torch.data.reader import numbers
from divker_torch.data.reader.cells import read_cells
from divker_torch.data.reader.dates import ORDERS, as_times
from divker_torch.data.reader.names import Name, as_list, clean_names, position
from divker_torch.data.schema.clocks import fit_clock, to_counts
from divker_torch.data.schema.types import ColumnType, type_of
from divker_torch.errors import DivkerError, check_choice, enough_memory, located, notify

Names = Sequence[Name] | Name | None

_MISSING_CODES = {-9, -99, -999, -9999, -99999, -99.9, -99.99, -999.9, -999.99, -999.25}
_MISSING_CODES |= {999, 9999, 99999, 999.9, 9999.9}
_FEWEST_OTHERS = 10  # values, from which a code can be seen to stand apart


@dataclass(frozen=True)
class Table:
    """What `read_table` returns.

    Attributes:
        values: the numbers, `(rows, columns)`, in float64.
        columns: the columns' names.
        labels: the class of each row, if a label column was chosen.
        levels: for each column that is a category, the names that its values 0, 1, … stand for.
        label_name: the name of the label column.
        types: what is needed to give columns back as they came, such as how dates were counted.
        is_blank: for each row, whether it is empty in all columns, also in those that were left out.
    """

    values: Tensor
    columns: list[str]
    labels: list[str] | None = None
    levels: dict[str, list[str]] = field(default_factory=dict)
    label_name: str | None = None
    types: dict[str, ColumnType] = field(default_factory=dict)
    is_blank: Tensor | None = None


def read_table(
    path: str | os.PathLike[str],
    columns: Names = None,
    label: Name | None = None,
    *,
    header: int | bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: Name | None = None,
    missing: Names = None,
    keep_incomplete: bool = False,
    categories: Names = None,
    skip: int = 0,
    dates: bool | str = False,
) -> Table:
    """Read a table from a file into numbers. The layout is found from the content, and what is left out is reported.

    Args:
        path: CSV, TSV or space-separated text, compressed or not; or an xlsx, Parquet, .npy or .npz file.
        columns: names, or positions from 0; by default every numeric column.
        label: a column of classes.
        header: the number of the header's row, from 1, or False if there is none.
        delimiter: a character, or `tab`, `space`, `comma`, `semicolon`, or `none` for a single column.
        decimal: `point` or `comma`, or the mark itself.
        encoding: of a text file that is neither UTF-8, UTF-16 nor Windows-1252.
        sheet: the sheet of a workbook, or the array of an .npz file.
        missing: further words that mean an empty cell.
        keep_incomplete: keep rows with empty cells, as NaN, rather than leave them out.
        categories: `"auto"` for the text and True/False columns, or names. Their cells become the numbers of their
            `levels`. Otherwise text is left out, and True and False are 1 and 0.
        skip: the number of lines to pass over at the start.
        dates: keep dates, times and durations, as counts of their own resolution. Otherwise they are left out.
            `"day first"` or `"month first"` keeps them too, and settles how 01/02/2024 is read.

    Returns:
        A table with the `values`, `(rows, columns)` in float64, and the `columns`, `labels` and `levels`.
    """
    path = Path(path).expanduser()
    as_text = [*as_list(label), *_named(categories)]
    layout = {"header": header, "delimiter": delimiter, "decimal": decimal, "encoding": encoding, "sheet": sheet}
    with enough_memory(f"the table in {path}", "a subset of its rows or columns, or a map-style Dataset"):
        cells = read_cells(path, as_text, missing=missing, skip=skip, **layout)  # type: ignore[arg-type]
        if cells.text is None:
            return read_frame(cells.written, columns, label, missing, keep_incomplete, categories, dates, path)
        with located(path):
            names = clean_names(list(cells.written))
            wanted = {position(name, names, "column") for name in as_list(columns)} or set(range(len(names)))
            wanted -= {position(name, names, "column") for name in as_text}
            frame = cells.typed(list(filter(cells.holds_numbers, wanted)), {})
            del cells
            return _to_table(frame, columns, label, [], keep_incomplete, categories, dates, unlabelled=["?"])


def read_frame(
    frame: pd.DataFrame,
    columns: Names = None,
    label: Name | None = None,
    missing: Names = None,
    keep_incomplete: bool = False,
    categories: Names = None,
    dates: bool | str = False,
    place: object = "the DataFrame",
) -> Table:
    """The same for a DataFrame, whose types are believed and noted."""
    with located(place):
        if any(dtype.kind == "c" for dtype in frame.dtypes):
            raise DivkerError(
                "Expected real numbers, but a column is complex. Try splitting it into its real and imaginary parts."
            )
        numbered = frame.set_axis(range(1, len(frame) + 1)).copy()  # the table may share its memory
        table = _to_table(numbered, columns, label, as_list(missing), keep_incomplete, categories, dates)
    levels = table.levels | ({table.label_name: table.labels} if table.label_name and table.labels else {})
    types = {
        name: type_of(frame, k, levels.get(name)) | table.types.get(name, {})
        for k, name in enumerate(clean_names(list(map(str, frame.columns))))
        if name in table.columns or name in levels
    }
    return replace(table, types=types)


def _named(categories: Names) -> list[Name]:
    return [] if categories == "auto" else as_list(categories)


def _to_table(
    frame: pd.DataFrame,
    columns: Names,
    label: Name | None,
    missing: list[Name],
    keep_incomplete: bool,
    categories: Names,
    dates: bool | str,
    unlabelled: Sequence[str] = (),
) -> Table:
    check_choice("dates", dates, (True, False, *ORDERS))
    if frame.empty:
        raise DivkerError("Expected a table, but there are no rows of data. Try checking header= and skip=.")
    written = list(map(str, frame.columns))
    names = clean_names(written)
    frame = frame.set_axis(names, axis=1)
    asked, named, label_name = (
        [names[position(name, names, "column")] for name in some]
        for some in (as_list(columns), _named(categories), as_list(label))
    )
    gaps = numbers.missing_words(missing, ())
    values: dict[str, np.ndarray] = {}
    levels = {}
    types = {}
    left_out = []
    for name in dict.fromkeys([*asked, *named] if asked else names):
        column = frame[name]
        heading = written[names.index(name)]
        if name in label_name:
            continue
        if dates and name not in named and column.dtype.name != "category":
            column = column if kinds.is_exact(column) else column.mask(kinds.as_words(column, gaps) == "")
            if times := as_times(column, name, dates):
                types[name] = {"clock": fit_clock(*times)}
                values[name] = to_counts(times.values.reindex(column.index), types[name]["clock"], name)
                continue
        kind = "category" if name in named else kinds.kind_of(column, name, gaps, bool(asked), categories == "auto")
        if kind == "numbers" and not asked and not values and kinds.is_row_index(column, heading):
            kind = "a row index"
        elif kind == "numbers" and not (asked or dates) and kinds.passes_for_numbers(column, name):
            kind = "text or dates"
        if kind == "category":
            values[name], levels[name] = _level_numbers(kinds.as_words(column, gaps), name)
        elif kind == "numbers":
            cells = column.astype(float) if kinds.is_exact(column) else kinds.as_words(column, gaps)
            values[name] = numbers.to_numbers(cells, name, missing).to_numpy()
            _note_missing_codes(name, values[name])
        elif kind != "empty" or heading:
            left_out.append(f"{name!r} ({kind})")
    if left_out:
        options = "" if categories == "auto" and dates else "categories=auto and dates=True keep more. "
        notify(
            f"Left out the columns {', '.join(left_out)}. {options}Choose columns with columns=, text to be modelled "
            "with categories=, or classes with label=."
        )
    if not values:
        raise DivkerError(
            "Expected a column of numbers, but no column holds numbers. Try delimiter=, decimal= or header= if some "
            "should."
        )
    rows = torch.from_numpy(_stacked(list(values.values())).T)
    labels = kinds.as_words(frame[label_name[0]], gaps | set(unlabelled)).tolist() if label_name else None
    is_blank = frame.iloc[:, 0].isna().to_numpy(copy=True)
    is_blank[is_blank] = frame[is_blank].isna().all(axis=1)
    table = Table(
        rows, list(values), labels, levels, label_name[0] if label_name else None, types, torch.tensor(is_blank)
    )
    return table if keep_incomplete else _complete(table)


def _stacked(columns: list[np.ndarray]) -> np.ndarray:
    """pandas reads a file of plain numbers into one array, which need not be copied."""
    whole = columns[0].base
    if whole is not None and whole.shape == (len(columns), len(columns[0])):
        pairs = zip(whole, columns, strict=True)
        if all(row.ctypes.data == column.ctypes.data and row.strides == column.strides for row, column in pairs):
            return whole
    return np.stack(columns)


def _level_numbers(words: pd.Series, name: str) -> tuple[np.ndarray, list[str]]:
    """And the levels, in alphabetical order."""
    levels = sorted(set(words) - {""})
    first: dict[str, str] = {}
    for level in levels:
        if (other := first.setdefault(unicodedata.normalize("NFKC", level).casefold().rstrip("."), level)) != level:
            notify(f"Column {name!r} has the levels {other!r} and {level!r}. If they are one, spell them alike.")
    return words.map({level: k for k, level in enumerate(levels)}).to_numpy(float), levels


def _note_missing_codes(name: str, values: np.ndarray) -> None:
    for code in {np.fmin.reduce(values), np.fmax.reduce(values)} & _MISSING_CODES:
        others = values[np.isfinite(values) & (values != code)]
        if len(others) > _FEWEST_OTHERS and np.abs(others - code).min() > np.ptp(others) / 2:
            notify(
                f"Column {name!r} holds {code:g} in {(values == code).sum()} rows, far from its other values. If that "
                f"means a missing value, say so with missing=[{code:g}]."
            )


def _complete(table: Table) -> Table:
    """Without the rows that have a gap."""
    if table.label_name is None and not np.isnan(table.values.numpy().max()):
        return table
    gaps = dict(zip(table.columns, np.isnan(table.values.numpy()).T, strict=True))
    if table.label_name is not None:
        gaps[table.label_name] = np.array(table.labels) == ""
    is_complete = ~np.logical_or.reduce(list(gaps.values()))
    if is_complete.all():
        return table
    counts = ", ".join(f"{name!r}: {gap.sum()}" for name, gap in gaps.items() if gap.any())
    if not is_complete.any():
        raise DivkerError(
            f"Expected some complete rows, but every row has a missing cell ({counts}). Try leaving the sparse columns "
            "out with columns=."
        )
    notify(f"Left out {(~is_complete).sum()} of {len(is_complete)} rows, which have missing cells ({counts}).")
    labels = table.labels and np.array(table.labels)[is_complete].tolist()
    return replace(table, values=table.values[is_complete], labels=labels, is_blank=None)
