"""Reads a user's table into numbers. Whatever is left out is said aloud, and nothing ambiguous is guessed."""

import os
import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from divker_torch.reader import numbers
from divker_torch.reader.layout import mostly_numbers
from divker_torch.reader.names import Name, clean_names, position
from divker_torch.reader.cells import Cells, Source, frame_source, read_source
from divker_torch.errors import DivkerError, check_choice, enough_memory, notify

_INDEX = re.compile(r"|Unnamed: 0(\.\d+)?|__index_level_\d+__|index|level_0")
_DATE_NAME = re.compile(r"(.*[ _])?(date|datum|datetime|timestamp)", re.IGNORECASE)
_MISSING_CODES = {-9, -99, -999, -9999, -99999, -99.9, -99.99, -999.9, -999.99, -999.25}
_MISSING_CODES |= {999, 9999, 99999, 999.9, 9999.9}
_MOST_LEVELS = 200


@dataclass(frozen=True)
class Table:
    values: Tensor  # (rows, columns), float64
    columns: list[str]
    labels: list[str] | None = None  # for each row, if a label column was chosen
    levels: dict[str, list[str]] = field(default_factory=dict)  # of each category, whose column holds their numbers
    label_name: str | None = None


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
) -> Table:
    """Read CSV, TSV or space-separated text, compressed or not; xlsx, Parquet, .npy or .npz.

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
        categories: `"auto"` for the text and True/False columns, or names. Their cells become the numbers of their
            `levels`. Otherwise text is left out, and True and False are 1 and 0.
        skip: the number of lines to pass over at the start.
    """
    check_choice("decimal", decimal, (None, "point", "comma", ".", ","))
    path, empty = Path(path).expanduser(), missing_words(missing)
    mark = {"point": ".", "comma": ","}.get(decimal or "", decimal)
    with enough_memory(f"Reading {path}", "Use a subset of its rows or columns, or a map-style Dataset"):
        source = read_source(path, empty, keep_incomplete, header, delimiter, encoding, sheet, skip, mark != ",")
        try:
            return to_table(source, _as_list(columns), label, mark, missing, keep_incomplete, categories)
        except DivkerError as error:
            raise DivkerError(f"In {path}, {error}.") from None


def read_frame(
    frame: Any,
    label: Name | None = None,
    keep_incomplete: bool = False,
    categories: Sequence[Name] | Name | None = None,
) -> Table:
    """The same for a pandas DataFrame."""
    try:
        if any(dtype.kind == "c" for dtype in frame.dtypes):
            raise DivkerError("a column is complex. Split it into its real and imaginary parts")
        declared = [
            str(name) for name, dtype in frame.dtypes.items() if dtype.name == "category" and categories == "auto"
        ]
        return to_table(frame_source(frame), [], label, None, None, keep_incomplete, categories, declared)
    except DivkerError as error:
        raise DivkerError(f"In the DataFrame, {error}.") from None


def missing_words(missing: Sequence[Name] | Name | None, usual: Collection[str] = numbers.MISSING) -> frozenset[str]:
    return frozenset(usual) | {str(word).lower() for word in _as_list(missing)}


def _as_list(value: Sequence[Name] | Name | None) -> list[Name]:
    return [] if value is None else [value] if isinstance(value, str | int | float) else list(value)


def to_table(
    source: Source,
    wanted: Sequence[Name],
    label: Name | None,
    decimal: str | None,
    missing: Sequence[Name] | Name | None,
    keep_incomplete: bool,
    categories: Sequence[Name] | Name | None,
    declared: Sequence[Name] = (),
) -> Table:
    if not source.columns or not len(source.row_numbers):
        raise DivkerError("there are no rows of data")
    empty = missing_words(missing)
    names = clean_names(source.names or [""] * len(source.columns))
    label_at = None if label is None else position(label, names, "column")
    named = [position(name, names, "column") for name in (declared if categories == "auto" else _as_list(categories))]
    chosen = [position(name, names, "column") for name in wanted]
    if categories == "auto":
        named += [k for k in chosen or range(len(names)) if _is_category(source.columns[k], empty, bool(chosen))]
    chosen = [*chosen, *named] if chosen else _usable_columns(source, names, {label_at}, named, empty)
    chosen = [k for k in dict.fromkeys(chosen) if k != label_at]
    if not chosen:
        raise DivkerError("no column holds numbers. If some should, set delimiter=, decimal= or header=")
    marks, levels = _decimal_marks(source, [k for k in chosen if k not in named], names, decimal), {}
    values = np.empty((len(chosen), len(source.row_numbers))).T  # filled, and mostly used, column by column
    # Among words, "?" is an answer like any other. A DataFrame has its own mark for a gap.
    no_level = missing_words(missing, {""} if source.typed else numbers.MISSING - {"?"})
    for place, k in enumerate(chosen):
        if k in named:
            found, codes = np.unique(to_labels(source.columns[k], no_level), return_inverse=True)
            levels[names[k]] = [level for level in found.tolist() if level]
            _note_like_levels(names[k], levels[names[k]])
            values[:, place] = np.where(found[codes] == "", np.nan, codes - (found[0] == ""))
        else:
            values[:, place] = _to_numbers(source, k, names[k], marks[k], empty)
    labels = None if label_at is None else to_labels(source.columns[label_at], empty)
    gaps = {names[k]: np.isnan(column) for k, column in zip(chosen, values.T, strict=True) if not keep_incomplete}
    if label_at is not None and labels is not None and not keep_incomplete:
        gaps[names[label_at]] = labels == ""
    if gaps and (incomplete := np.any(list(gaps.values()), 0)).any():
        counts = ", ".join(f"{name!r}: {gap.sum()}" for name, gap in gaps.items() if gap.any())
        if incomplete.all():
            raise DivkerError(f"every row has a missing cell ({counts}). Leave the sparse columns out with columns=")
        notify(f"Left out {incomplete.sum()} of {len(values)} rows, which have missing cells ({counts}).")
        values, labels = values[~incomplete], None if labels is None else labels[~incomplete]
    return Table(
        torch.from_numpy(values),
        [names[k] for k in chosen],
        None if labels is None else labels.tolist(),
        levels,
        None if label_at is None else names[label_at],
    )


def _usable_columns(
    source: Source, names: list[str], taken: Collection[int | None], categories: Collection[int], empty: Collection[str]
) -> list[int]:
    chosen: list[int] = []
    left_out = []
    for k, cells in enumerate(source.columns):
        written = source.names[k] if source.names else "-"
        blank = np.isnan(cells).all() if isinstance(cells, np.ndarray) else all(cell.lower() in empty for cell in cells)
        if k in taken or (blank and written in ("", "-")):
            continue
        if blank:
            left_out.append(f"{names[k]!r} (empty)")
        elif k in categories:
            chosen.append(k)
        elif not chosen and _INDEX.fullmatch(written) and _counts_rows(cells):
            left_out.append(f"{names[k]!r} (a row index)")
        elif _is_date(names[k], cells, empty) or _is_text(cells, empty):
            left_out.append(f"{names[k]!r} (text or dates)")
        elif _is_code(cells, empty):
            left_out.append(f"{names[k]!r} (codes or identifiers, whose digits a number would lose)")
        else:
            chosen.append(k)
    if left_out:
        notify(
            f"Left out the columns {', '.join(left_out)}. Model text of few values with categories=auto "
            "(data.categories=auto on the command line), choose columns with columns=, or classes with label=."
        )
    return chosen


def _is_flag(cells: Cells, empty: Collection[str]) -> bool:
    return isinstance(cells, list) and all(cell.lower() in numbers.TRUTH or cell.lower() in empty for cell in cells)


def _is_text(cells: Cells, empty: Collection[str]) -> bool:
    return isinstance(cells, list) and not mostly_numbers(cells, empty) and not _is_flag(cells, empty)


def _is_code(cells: Cells, empty: Collection[str]) -> bool:
    """Whole numbers too long for a float, or of one length with leading zeros, as postal codes are."""
    if isinstance(cells, np.ndarray) or not all(cell.isdecimal() or cell.lower() in empty for cell in cells):
        return False
    lengths = {len(cell) for cell in cells if cell.isdecimal()}
    padded = len(lengths) == 1 and min(lengths) > 3 and any(cell.startswith("0") for cell in cells)
    return padded or any(len(cell) > 15 and cell.isdecimal() and int(cell) > 2**53 for cell in cells)


def _is_category(cells: Cells, empty: Collection[str], asked_for: bool) -> bool:
    if not (_is_text(cells, empty) or _is_flag(cells, empty) or _is_code(cells, empty)):
        return False
    return asked_for or len(set(cells)) <= min(_MOST_LEVELS, max(3, len(cells) // 4))


def _is_date(name: str, cells: Cells, empty: Collection[str]) -> bool:
    """Dates that pass for numbers: 20240131; or, under a telling name, a spreadsheet's days or Unix time."""
    if isinstance(cells, list) and numbers.are_dates(cells):
        return True
    if not _DATE_NAME.fullmatch(name):
        return False
    values = (
        cells[:200]
        if isinstance(cells, np.ndarray)
        else np.array([_to_number(cell, ".", empty) for cell in cells[:200]])
    )
    return bool(np.all(np.isnan(values) | (values >= 10_000)))


def _counts_rows(cells: Cells) -> bool:
    return bool((cells % 1 == 0).all()) if isinstance(cells, np.ndarray) else all(map(str.isdigit, cells))


def _decimal_marks(source: Source, chosen: list[int], names: list[str], decimal: str | None) -> dict[int, str]:
    """A column's own cells decide; failing that, the other columns'."""
    if decimal:
        return dict.fromkeys(chosen, decimal)
    evidence = {k: numbers.decimal_evidence(c if isinstance(c := source.columns[k], list) else []) for k in chosen}
    proved, marks = {mark for mark, _ in evidence.values() if mark} | ({"."} if source.points else set()), {}
    for k, (mark, doubtful) in evidence.items():
        if not mark and doubtful and len(proved) != 1 and (proved or "," in doubtful or source.delimiter == ";"):
            raise DivkerError(
                f"{doubtful!r} in column {names[k]!r} could have a decimal mark or a thousands separator. "
                "Set decimal=point or decimal=comma"
            )
        marks[k] = mark or ("," if proved == {","} else ".")
    return marks


def _to_numbers(source: Source, k: int, name: str, decimal: str, empty: Collection[str]) -> np.ndarray:
    cells = source.columns[k]
    if isinstance(cells, np.ndarray):
        values = cells
    else:
        values = np.array([_to_number(cell, decimal, empty) for cell in cells])
        if any(cell.endswith("%") for cell in cells[:100]):
            notify(f"Column {name!r} holds percentages; 12% was read as 0.12.")
    if codes := [code for word in empty if (code := numbers.parse(word, ".")) is not None]:
        values = np.where(np.isin(values, codes), np.nan, values)
    _note_missing_codes(name, values)
    if len(stray := np.flatnonzero(np.isinf(values))):
        cell = str(cells[stray[0]])
        raise DivkerError(
            f"row {source.row_numbers[stray[0]]}, column {name!r} holds {cell!r} where a finite number is expected "
            f"({len(stray)} such in the column). Correct it, count it as empty with missing=[{cell!r}], leave the "
            "column out with columns=, or model it as text with categories="
        )
    return values


def _note_like_levels(name: str, levels: list[str]) -> None:
    first: dict[str, str] = {}
    for level in levels:
        if (other := first.setdefault(unicodedata.normalize("NFKC", level).casefold().rstrip("."), level)) != level:
            notify(f"Column {name!r} has the levels {other!r} and {level!r}. If they are one, spell them alike.")


def _note_missing_codes(name: str, values: np.ndarray) -> None:
    for code in {np.fmin.reduce(values), np.fmax.reduce(values)} & _MISSING_CODES:
        others = values[np.isfinite(values) & (values != code)]
        if len(others) > 10 and np.abs(others - code).min() > np.ptp(others) * 0.5:
            notify(
                f"Column {name!r} holds {code:g} in {(values == code).sum()} rows, far from its other values. If that "
                f"means a missing value, say so with missing=[{code:g}]."
            )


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
    return numbers.TRUTH.get(cell.lower(), np.inf) if value is None else value


def to_labels(cells: Cells, empty: Collection[str]) -> np.ndarray:
    if isinstance(cells, np.ndarray):
        return np.array(["" if np.isnan(cell) else f"{cell:.15g}" for cell in cells])
    absent = set(empty) - {"none", "-"}  # which are plausible names of classes
    return np.array(["" if cell.lower() in absent else cell for cell in cells])
