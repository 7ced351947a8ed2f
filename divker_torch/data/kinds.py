"""Tells what a DataFrame's column holds: numbers, a category, dates, or something that cannot be modelled."""

import re
from collections.abc import Collection
from typing import Literal

import pandas as pd

from divker_torch.data.reader import numbers
from divker_torch.errors import notify

Kind = Literal["numbers", "category", "a row index", "empty", "text or dates", "codes or identifiers"]

_INDEX = re.compile(r"|Unnamed: 0(\.\d+)?|__index_level_\d+__|index|level_0")
# Text is a category if it has so few values, or if each has some rows; with more it is free text or a name.
_FEW_LEVELS, _ROWS_A_LEVEL = 3, 4
_MANY_LEVELS, _ROWS_A_LEVEL_OF_MANY = 200, 50
_EARLIEST_DAY = 10_000  # 1927, in a spreadsheet's count of days


def is_exact(column: pd.Series) -> bool:
    """Whether it has a type of numbers, which floats hold exactly."""
    return column.dtype.kind == "f" or (column.dtype.kind in "iu" and not (column.abs() > 2**53).any())


def as_words(column: pd.Series, gaps: Collection[str]) -> pd.Series:
    """Each cell as text, with '' for a gap."""
    write = "{:.15g}".format if column.dtype.kind == "f" else str
    words = column.astype(object).map(lambda cell: write(cell).strip(), na_action="ignore").astype(object).fillna("")
    return words.mask(words.isin([word for word in words.unique() if word.lower() in gaps]), "")


def kind_of(column: pd.Series, name: str, gaps: Collection[str], is_asked_for: bool, takes_text: bool) -> Kind:
    """`takes_text` says that categories are wanted."""
    if not is_asked_for and column.isna().all():
        return "empty"
    if is_exact(column):
        return "numbers"
    words = as_words(column, gaps)
    distinct = set(words)
    empty = numbers.MISSING | set(gaps)
    most = min(len(words) // _ROWS_A_LEVEL, max(_MANY_LEVELS, len(words) // _ROWS_A_LEVEL_OF_MANY))
    has_few = len(distinct) <= max(_FEW_LEVELS, most)
    is_text = any(isinstance(cell, str) for cell in column[words != ""])
    are_codes = numbers.are_codes(distinct, empty)
    are_numbers = not are_codes and all(numbers.is_number(word) or word.lower() in empty for word in distinct)
    if distinct == {""}:
        return "numbers" if is_asked_for else "empty"
    if takes_text and column.dtype.name == "category":
        return "category"
    if are_numbers and not (is_text and has_few):
        if is_text:
            notify(f"Column {name!r} is text, but was read as numbers. To keep its values, name it in categories=.")
        return "numbers"
    if takes_text and (is_asked_for or has_few):
        return "category"
    if is_asked_for or all(word.lower() in numbers.TRUTH or word.lower() in empty for word in distinct):
        return "numbers"
    return "codes or identifiers" if are_codes else "text or dates"


def is_row_index(column: pd.Series, written_name: str) -> bool:
    return bool(_INDEX.fullmatch(written_name)) and is_exact(column) and bool((column % 1 == 0).all())


def passes_for_numbers(column: pd.Series, name: str) -> bool:
    """As dates like 20240131 do; or, under a telling name, a spreadsheet's days or Unix time."""
    if not is_exact(column):
        return False
    is_named = numbers.DATE_NAME.fullmatch(name) and column.min() >= _EARLIEST_DAY
    return bool(is_named) or numbers.are_dates(f"{cell:.15g}" for cell in column if pd.notna(cell))
