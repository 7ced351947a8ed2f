"""Tells what a column holds: numbers, categories, dates, codes or a row index."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np

from divker_torch.errors import notify
from divker_torch.reader import numbers
from divker_torch.reader.cells import Cells, Source
from divker_torch.reader.layout import mostly_numbers
from divker_torch.reader.values import to_number

_INDEX = re.compile(r"|Unnamed: 0(\.\d+)?|__index_level_\d+__|index|level_0")
_PAIR = re.compile(r"(-?\d+,\d+)?")
_DATE_NAME = re.compile(r"(.*[ _])?(date|datum|datetime|timestamp)", re.IGNORECASE)
# Text is a category if it has so few values, or if each has some rows; with more it is free text or a name.
_FEW_LEVELS, _ROWS_A_LEVEL = 3, 4
_MANY_LEVELS, _ROWS_A_LEVEL_OF_MANY = 200, 50
_SHORTEST_CODE = 4  # digits; shorter ones with a leading zero are more likely hours or months
_EARLIEST_DAY = 10_000  # 1927, in a spreadsheet's count of days
_SAMPLED = 200  # cells


def usable_columns(
    source: Source,
    names: list[str],
    taken: Collection[int | None],
    categories: Collection[int],
    text: Collection[int],
    empty: Collection[str],
) -> list[int]:
    """`categories` are usable whatever they hold, and `text` are text whatever they look like."""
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
        elif _is_date(names[k], cells, empty) or k in text or _is_text(cells, empty):
            left_out.append(f"{names[k]!r} (text or dates)")
        elif _is_code(cells, empty):
            left_out.append(f"{names[k]!r} (codes or identifiers, whose digits a number would lose)")
        else:
            chosen.append(k)
    if left_out:
        notify(
            f"Left out the columns {', '.join(left_out)}. Model text of few values with categories=auto "
            "(data.categories=auto on the command line), any text by naming it in categories=, and dates with "
            "dates=True. Choose columns with columns=, or classes with label=."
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
    padded = len(lengths) == 1 and min(lengths) >= _SHORTEST_CODE and any(cell.startswith("0") for cell in cells)
    return padded or any(len(cell) > 15 and cell.isdecimal() and int(cell) > 2**53 for cell in cells)


def is_category(cells: Cells, empty: Collection[str], asked_for: bool) -> bool:
    if not (_is_text(cells, empty) or _is_flag(cells, empty) or _is_code(cells, empty)):
        return False
    return asked_for or has_few_levels(cells)


def has_few_levels(cells: Cells) -> bool:
    most = min(len(cells) // _ROWS_A_LEVEL, max(_MANY_LEVELS, len(cells) // _ROWS_A_LEVEL_OF_MANY))
    return len(set(cells)) <= max(_FEW_LEVELS, most)


def text_like_numbers(source: Source, names: list[str], empty: Collection[str], decimal: str | None) -> list[int]:
    """Columns that are text though most cells pass for numbers."""
    written = {k: cells for k, cells in enumerate(source.columns) if isinstance(cells, list)}
    written = {k: cells for k, cells in written.items() if mostly_numbers(cells, empty)}
    if source.frame is not None:
        return [k for k, cells in written.items() if _is_typed_text(source.frame.iloc[:, k], cells, names[k], empty)]
    marks = {k: numbers.decimal_evidence(cells)[0] for k, cells in written.items()}
    if decimal or source.delimiter != "," or not (source.points or "." in marks.values()):
        return []
    # No program writes both decimal marks in a file, so these are pairs, such as cells of a grid.
    pairs = [k for k in written if marks[k] == "," and all(map(_PAIR.fullmatch, written[k]))]
    for k in pairs:
        notify(f"Column {names[k]!r} has commas beside others' decimal points, so it was taken as text.")
    return pairs


def _is_typed_text(column: Any, cells: list[str], name: str, empty: Collection[str]) -> bool:
    """A DataFrame's strings are believed, unless all are numbers and too many to be a category."""
    if not any(isinstance(cell, str) and cell.strip().lower() not in empty for cell in column):
        return False
    if has_few_levels(cells) or not all(numbers.is_number(cell) or cell.lower() in empty for cell in set(cells)):
        return True
    if not _is_code(cells, empty):
        notify(f"Column {name!r} is text, but was read as numbers. To keep to its own values, name it in categories=.")
    return False


def _is_date(name: str, cells: Cells, empty: Collection[str]) -> bool:
    """Dates that pass for numbers: 20240131; or, under a telling name, a spreadsheet's days or Unix time."""
    filled = (cell for cell in cells if cell.lower() not in empty) if isinstance(cells, list) else None
    if numbers.are_dates(filled or (f"{cell:.15g}" for cell in cells if cell == cell)):
        return True
    if not _DATE_NAME.fullmatch(name):
        return False
    head = cells[:_SAMPLED]
    values = head if isinstance(head, np.ndarray) else np.array([to_number(cell, ".", empty) for cell in head])
    return bool(np.all(np.isnan(values) | (values >= _EARLIEST_DAY)))


def _counts_rows(cells: Cells) -> bool:
    return bool((cells % 1 == 0).all()) if isinstance(cells, np.ndarray) else all(map(str.isdigit, cells))
