"""Numbers as people write them: decimal points or commas, thousands separators, currency and percent signs."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from divker_torch.data.reader.names import Name, as_list
from divker_torch.errors import DivkerError, notify

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", "--", "–", "—", "?", "."})

TRUTH = {"true": 1.0, "false": 0.0}
DATE_NAME = re.compile(r"(.*[ _])?(date|datum|datetime|timestamp)", re.IGNORECASE)
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d")
_ENOUGH_VOTES = 50  # cells that prove a decimal mark
_SAMPLED = 200  # cells, which are enough to tell what a column holds
_SHORTEST_CODE = 4  # digits; shorter ones with a leading zero are more likely hours or months
_SPACES = " \u00a0\u202f\u2009'’"
_CURRENCY = "[$€£¥]"


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    separator = f"[{group}{_SPACES}]"
    whole = rf"[1-9]\d{{0,2}}(?:{separator}\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}|\d+"  # the second is Indian
    body = rf"(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    return re.compile(
        rf"(?P<open>\()?(?P<sign>[-+−–])?(?:{_CURRENCY}\s?(?P<late_sign>-)?)?(?P<body>{body})"
        rf"(?:\s?(?:(?P<percent>%)|{_CURRENCY}))?(?P<end_sign>-)?(?(open)\))"
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    mark: str.maketrans({mark: ".", **dict.fromkeys(group + _SPACES)}) for mark, group in ((".", ","), (",", "."))
}


def parse(cell: str, decimal: str) -> float | None:
    """The cell's value under this decimal mark, or None if it is not a number."""
    if not (match := _PATTERNS[decimal].fullmatch(cell)):
        return None
    try:
        value = float(match["body"].translate(_PLAIN[decimal]))
    except ValueError:
        return None
    negative = match["open"] or match["late_sign"] or match["end_sign"] or match["sign"] not in (None, "+")
    return (-value if negative else value) / (100 if match["percent"] else 1)


def is_number(cell: str) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def value_of(cell: str, marks: str = ".,") -> float:
    """Under the first of these decimal marks that reads it; NaN if none does."""
    return next((value for mark in marks if (value := parse(cell, mark)) is not None), np.nan)


def missing_words(missing: Sequence[Name] | Name | None, usual: Collection[str] = MISSING) -> frozenset[str]:
    return frozenset(usual) | {str(word).lower() for word in as_list(missing)}


def mostly_numbers(cells: list[str], empty: Collection[str]) -> bool:
    filled = [cell for cell in cells if cell.lower() not in empty]
    some = filled[:: max(1, len(filled) // _SAMPLED)]
    return 2 * sum(map(is_number, some)) >= len(some) > 0


def are_codes(cells: Collection[str], empty: Collection[str]) -> bool:
    """Whole numbers too long for a float, or of one length with leading zeros, as postal codes are."""
    filled = [cell for cell in cells if cell.lower() not in empty]
    if not all(map(str.isdecimal, filled)):
        return False
    padded = len(set(map(len, filled))) == 1 and len(filled[0]) >= _SHORTEST_CODE and min(filled).startswith("0")
    return padded or any(float(cell) >= 2**53 for cell in filled)


def to_numbers(
    column: Any, name: str, missing: Sequence[Name] = (), decimal: str | None = None, proved: Collection[str] = ()
) -> Any:
    """A Series of floats, or of text, as floats. Its own cells decide the decimal mark; failing that, the `proved`."""
    empty = missing_words(missing)
    written = column
    if column.dtype != float:
        cells = column.unique()
        mark, doubtful = (decimal, None) if decimal else decimal_evidence(cells)
        if not mark and doubtful and len(proved) != 1 and (proved or "," in doubtful):
            raise DivkerError(
                f"Expected a clear decimal mark, but {doubtful!r} in column {name!r} could have a decimal mark or a "
                "thousands separator. Try decimal=point or decimal=comma."
            )
        mark = mark or ("," if set(proved) == {","} else ".")
        column = column.map({cell: _to_number(cell, mark, empty) for cell in cells}).astype(float)
        if any(cell.endswith("%") for cell in cells[:_SAMPLED]):
            notify(f"Column {name!r} holds percentages; 12% was read as 0.12.")
    if missing:
        codes = [value_of(word, ".") if word.strip("+-") != "inf" else float(word) for word in empty]
        column = column.mask(column.isin(codes))
    if (is_stray := np.isinf(column.to_numpy())).any():
        stray = written[is_stray]
        raise DivkerError(
            f"Expected a finite number, but row {stray.index[0]}, column {name!r} holds {str(stray.iloc[0])!r} "
            f"({len(stray)} such in the column). Try correcting it; or count it as empty with "
            f"missing=[{str(stray.iloc[0])!r}], leave the column out with columns=, or model it as text with "
            "categories=."
        )
    return column


def _to_number(cell: str, decimal: str, empty: Collection[str]) -> float:
    """NaN for an empty cell, and infinity for one that is not a number."""
    if cell.lower() in empty:
        return np.nan
    if decimal == "." and "_" not in cell:
        try:
            return float(cell)  # most cells are plain, and this is ten times faster than the pattern
        except ValueError:
            pass
    value = parse(cell, decimal)
    return TRUTH.get(cell.lower(), np.inf) if value is None else value


def decimal_evidence(cells: Iterable[str]) -> tuple[str | None, str | None]:
    """The decimal mark that most cells prove, if any; and a cell, such as 1,234, that could be read both ways."""
    votes: Counter[str] = Counter()
    doubtful = None
    for cell in cells:
        if "." in cell or "," in cell:
            point = parse(cell, ".")
            comma = parse(cell, ",")
            if (point is None) != (comma is None):
                votes["." if comma is None else ","] += 1
                if votes.total() >= _ENOUGH_VOTES:
                    break
            elif point != comma:
                doubtful = doubtful or cell
    return max(votes, key=votes.__getitem__, default=None), doubtful


def are_dates(cells: Iterable[str]) -> bool:
    """Whether they are all like 20240131."""
    return all(map(_COMPACT_DATE.fullmatch, cells))


def is_whole(values: np.ndarray) -> np.ndarray:
    """For each value, whether it is an integer that a float holds exactly."""
    return (values == values.round()) & (np.abs(values) < 2**53)
