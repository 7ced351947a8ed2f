"""Takes out the rows that are no data: empty ones, comments, and the notes and totals at the end."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from divker_torch.data.reader.layout import say_passed_over
from divker_torch.data.reader.numbers import is_number, value_of
from divker_torch.errors import notify

_TOTAL = re.compile(r"(grand )?(totals?|totale|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
_COMMENT = re.compile(r"[#%]+(\s|$)")
_NOTE = re.compile(r"[#%*].*|.*:(\s.*)?|\W+")  # marked, with a colon, or a rule
_ROUNDING = 1e-3  # of a total, whose parts may have been rounded after they were added


def without_other_rows(frame: pd.DataFrame, numeric: Collection[int], empty: Collection[str]) -> pd.DataFrame:
    """`frame` holds text, with '' for an empty cell; or floats, with NaN."""
    if frame[0].dtype == float and not frame[0].hasnans:  # every row starts with a number
        return frame
    filled = sum((column.notna() if column.dtype == float else column != "").to_numpy() for _, column in frame.items())
    others = []
    if frame[0].dtype != float:
        marked = frame.index[[bool(_COMMENT.match(cell)) for cell in frame[0]]]
        others = [n for n in marked if _is_comment(frame, n, numeric)]
    lines = frame.index[filled > 0].difference(others)
    end = len(lines)
    is_apart = lines > frame.index[(filled == 0) & (frame.index > frame.index[filled > 1].max())].min()
    while end > 1 and _is_note(frame, lines[end - 1], is_apart[end - 1] or end < len(lines), numeric, empty):
        end -= 1
    start = end
    while start > 1 and _is_called_total(frame, lines[start - 1]):
        start -= 1
    others += [*lines[end:], *(n for n in lines[start:end] if _is_total(frame, n, lines[:start], numeric))]
    say_passed_over([(n, _cells(frame, n)) for n in sorted(others)])
    return frame.loc[lines.difference(others)] if len(lines) < len(frame) or others else frame


def _cells(frame: pd.DataFrame, line: int) -> list[str]:
    return ["" if pd.isna(cell) else str(cell) for cell in frame.loc[line]]


def _first(cells: list[str]) -> tuple[int, str]:
    return next((k, cell) for k, cell in enumerate(cells) if cell)


def _is_comment(frame: pd.DataFrame, line: int, numeric: Collection[int]) -> bool:
    """Of a row that starts with a mark. In a column of text, "% of GDP" may be a value."""
    first, *others = _cells(frame, line)
    return 0 in numeric or (not any(others) and (frame[0] == first).sum() == 1)


def _is_note(frame: pd.DataFrame, line: int, is_apart: bool, numeric: Collection[int], empty: Collection[str]) -> bool:
    """Words that cannot be a value of their column. `is_apart` says that it is below an empty row, or among notes."""
    cells = _cells(frame, line)
    k, words = _first(cells)
    stands_alone = sum(map(bool, cells)) == 1 < len(cells)
    if any(map(is_number, cells)) or words.lower() in empty:
        return False
    if k in numeric:
        return stands_alone or bool(_NOTE.fullmatch(words)) or words.count(" ") > 1
    if not stands_alone or (frame[k] == words).sum() > 1:
        return False
    most_blanks = max(str(cell).count(" ") for cell in frame[k].iloc[: len(frame) // 2 + 1].unique())
    return is_apart or bool(_NOTE.fullmatch(words)) or words.count(" ") > max(1, most_blanks)


def _is_called_total(frame: pd.DataFrame, line: int) -> bool:
    """A word that other rows have too is a value, as "average" is among ratings."""
    k, word = _first(_cells(frame, line))
    return bool(_TOTAL.fullmatch(word)) and (frame[k] == word).sum() == 1


def _is_total(frame: pd.DataFrame, line: int, above: pd.Index, numeric: Collection[int]) -> bool:
    """Whether each of its numbers is the sum or the mean of those above."""
    cells = _cells(frame, line)
    for k in (k for k in numeric if is_number(cells[k])):
        column = frame[k].astype(str).fillna("")
        decimals = len(re.findall(r"(?<=[.,])\d+|$", cells[k].removesuffix(".0"))[0]) + 2 * cells[k].endswith("%")
        readings = [column.map(lambda cell, mark=mark: value_of(cell, mark)) for mark in ".,"]
        totals = [(values[line], total) for values in readings for total in values[above].agg(["sum", "mean"])]
        if not any(np.isclose(*pair, _ROUNDING, 10.0**-decimals / 2) for pair in totals):
            notify(f"Row {line} ({_first(cells)[1]!r}) was kept, as its numbers are no total of the rows above.")
            return False
    return True
