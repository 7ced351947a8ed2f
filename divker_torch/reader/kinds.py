"""Tells what a column holds: numbers, categories, dates, codes or a row index."""

import re
from collections.abc import Collection

import numpy as np

from divker_torch.errors import notify
from divker_torch.reader import numbers
from divker_torch.reader.cells import Cells, Source
from divker_torch.reader.layout import mostly_numbers
from divker_torch.reader.values import to_number

_INDEX = re.compile(r"|Unnamed: 0(\.\d+)?|__index_level_\d+__|index|level_0")
_DATE_NAME = re.compile(r"(.*[ _])?(date|datum|datetime|timestamp)", re.IGNORECASE)
# Text is a category if it has so few values, or if each has some rows; with more it is free text or a name.
_FEW_LEVELS, _ROWS_A_LEVEL, _MOST_LEVELS = 3, 4, 200
_SHORTEST_CODE = 4  # digits; shorter ones with a leading zero are more likely hours or months
_EARLIEST_DAY = 10_000  # 1927, in a spreadsheet's count of days
_SAMPLED = 200  # cells


def usable_columns(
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
    padded = len(lengths) == 1 and min(lengths) >= _SHORTEST_CODE and any(cell.startswith("0") for cell in cells)
    return padded or any(len(cell) > 15 and cell.isdecimal() and int(cell) > 2**53 for cell in cells)


def is_category(cells: Cells, empty: Collection[str], asked_for: bool) -> bool:
    if not (_is_text(cells, empty) or _is_flag(cells, empty) or _is_code(cells, empty)):
        return False
    return asked_for or len(set(cells)) <= min(_MOST_LEVELS, max(_FEW_LEVELS, len(cells) // _ROWS_A_LEVEL))


def _is_date(name: str, cells: Cells, empty: Collection[str]) -> bool:
    """Dates that pass for numbers: 20240131; or, under a telling name, a spreadsheet's days or Unix time."""
    if isinstance(cells, list) and numbers.are_dates(cells):
        return True
    if not _DATE_NAME.fullmatch(name):
        return False
    head = cells[:_SAMPLED]
    values = head if isinstance(head, np.ndarray) else np.array([to_number(cell, ".", empty) for cell in head])
    return bool(np.all(np.isnan(values) | (values >= _EARLIEST_DAY)))


def _counts_rows(cells: Cells) -> bool:
    return bool((cells % 1 == 0).all()) if isinstance(cells, np.ndarray) else all(map(str.isdigit, cells))
