"""Reads a user's table into numbers. Whatever is left out is said aloud, and nothing ambiguous is guessed."""

import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from divker_torch.errors import DivkerError, check_choice, enough_memory, located, notify
from divker_torch.reader import numbers
from divker_torch.reader.cells import Source, as_series, frame_source, read_source
from divker_torch.reader.dates import fit_clock, to_counts
from divker_torch.reader.kinds import has_few_levels, is_category, text_like_numbers, usable_columns
from divker_torch.reader.names import Name, clean_names, position
from divker_torch.reader.types import ColumnType, type_of
from divker_torch.reader.values import decimal_marks, note_like_levels, to_labels, to_numbers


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
    """

    values: Tensor
    columns: list[str]
    labels: list[str] | None = None
    levels: dict[str, list[str]] = field(default_factory=dict)
    label_name: str | None = None
    types: dict[str, ColumnType] = field(default_factory=dict)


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
    categories: Sequence[Name] | Name | None = None,
    skip: int = 0,
    dates: bool = False,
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

    Returns:
        A table with the `values`, `(rows, columns)` in float64, and the `columns`, `labels` and `levels`.
    """
    check_choice("decimal", decimal, (None, "point", "comma", ".", ","))
    path, empty = Path(path).expanduser(), missing_words(missing)
    mark = {"point": ".", "comma": ","}.get(decimal or "", decimal)
    with enough_memory(f"the table in {path}", "a subset of its rows or columns, or a map-style Dataset"):
        source = read_source(path, empty, keep_incomplete, header, delimiter, encoding, sheet, skip, mark != ",")
        with located(path):
            return to_table(source, as_list(columns), label, mark, missing, keep_incomplete, categories, dates)


def read_frame(
    frame: Any,
    columns: Sequence[Name] | Name | None = None,
    label: Name | None = None,
    *,
    missing: Sequence[Name] | Name | None = None,
    keep_incomplete: bool = False,
    categories: Sequence[Name] | Name | None = None,
    dates: bool = False,
) -> Table:
    """The same for a pandas DataFrame, whose types are believed and noted."""
    with located("the DataFrame"):
        if any(dtype.kind == "c" for dtype in frame.dtypes):
            raise DivkerError(
                "Expected real numbers, but a column is complex. Try splitting it into its real and imaginary parts."
            )
        table = to_table(
            frame_source(frame), as_list(columns), label, None, missing, keep_incomplete, categories, dates
        )
    levels = table.levels | ({table.label_name: table.labels} if table.label_name and table.labels else {})
    types = {
        name: type_of(frame, k, levels.get(name)) | table.types.get(name, {})
        for k, name in enumerate(clean_names(list(map(str, frame.columns))))
        if name in table.columns or name in levels
    }
    return replace(table, types=types)


def missing_words(missing: Sequence[Name] | Name | None, usual: Collection[str] = numbers.MISSING) -> frozenset[str]:
    return frozenset(usual) | {str(word).lower() for word in as_list(missing)}


def as_list(value: Sequence[Name] | Name | None) -> list[Name]:
    return [] if value is None else [value] if isinstance(value, str | int | float) else list(value)


def to_table(
    source: Source,
    wanted: Sequence[Name],
    label: Name | None,
    decimal: str | None,
    missing: Sequence[Name] | Name | None,
    keep_incomplete: bool,
    categories: Sequence[Name] | Name | None,
    dates: bool = False,
) -> Table:
    if not source.columns or not len(source.row_numbers):
        raise DivkerError(
            "Expected a table, but there are no rows of data. Try another file, or check header= and skip=."
        )
    empty = missing_words(missing)
    names = clean_names(source.names or [""] * len(source.columns))
    label_at = None if label is None else position(label, names, "column")
    named = [] if categories == "auto" else [position(name, names, "column") for name in as_list(categories)]
    chosen, types = [position(name, names, "column") for name in wanted], dict[str, ColumnType]()
    if dates:
        source, types = _with_counted_dates(source, names, set(chosen or range(len(names))) - {label_at, *named}, empty)
    text = [] if chosen and categories != "auto" else text_like_numbers(source, names, empty, decimal)
    text = [] if source.typed and categories != "auto" else text  # there the caller has said which are categories
    if categories == "auto":
        for k in chosen or range(len(names)):
            declared = source.frame is not None and source.frame.dtypes.iloc[k].name == "category"
            few = k in text and (bool(chosen) or has_few_levels(source.columns[k]))
            named += [k] * (declared or few or is_category(source.columns[k], empty, bool(chosen)))
    kept = [*named, *(names.index(name) for name in types)]
    chosen = [*chosen, *named] if chosen else usable_columns(source, names, {label_at}, kept, text, empty)
    chosen = [k for k in dict.fromkeys(chosen) if k != label_at]
    if not chosen:
        raise DivkerError(
            "Expected a column of numbers, but no column holds numbers. Try delimiter=, decimal= or header= if some "
            "should."
        )
    marks, levels = decimal_marks(source, [k for k in chosen if k not in named], names, decimal), {}
    values = np.empty((len(chosen), len(source.row_numbers))).T  # filled, and mostly used, column by column
    # Among words, "?" is an answer like any other. A DataFrame has its own mark for a gap.
    no_level = missing_words(missing, {""} if source.typed else numbers.MISSING - {"?"})
    for place, k in enumerate(chosen):
        if k in named:
            found, codes = np.unique(to_labels(source.columns[k], no_level), return_inverse=True)
            levels[names[k]] = [level for level in found.tolist() if level]
            note_like_levels(names[k], levels[names[k]])
            values[:, place] = np.where(found[codes] == "", np.nan, codes - (found[0] == ""))
        else:
            values[:, place] = to_numbers(source, k, names[k], marks[k], empty)
    labels = None if label_at is None else to_labels(source.columns[label_at], no_level if source.typed else empty)
    gaps = {names[k]: np.isnan(column) for k, column in zip(chosen, values.T, strict=True) if not keep_incomplete}
    if label_at is not None and labels is not None and not keep_incomplete:
        gaps[names[label_at]] = labels == ""
    if gaps and (incomplete := np.any(list(gaps.values()), 0)).any():
        counts = ", ".join(f"{name!r}: {gap.sum()}" for name, gap in gaps.items() if gap.any())
        if incomplete.all():
            raise DivkerError(
                f"Expected some complete rows, but every row has a missing cell ({counts}). Try leaving the sparse "
                "columns out with columns=."
            )
        notify(f"Left out {incomplete.sum()} of {len(values)} rows, which have missing cells ({counts}).")
        values, labels = values[~incomplete], None if labels is None else labels[~incomplete]
    return Table(
        torch.from_numpy(values),
        [names[k] for k in chosen],
        None if labels is None else labels.tolist(),
        levels,
        None if label_at is None else names[label_at],
        types,
    )


def _with_counted_dates(
    source: Source, names: list[str], tried: Collection[int | None], empty: Collection[str]
) -> tuple[Source, dict[str, ColumnType]]:
    import pandas as pd

    columns, types = list(source.columns), {}
    for k in filter(tried.__contains__, range(len(names))):
        column = as_series(columns[k], empty) if source.frame is None else source.frame.iloc[:, k]
        column = column.mask(column == "") if pd.api.types.is_string_dtype(column) else column
        if clock := fit_clock(column, names[k]):
            columns[k], types[names[k]] = to_counts(column, clock, names[k]), {"clock": clock}
    return replace(source, columns=columns), types
