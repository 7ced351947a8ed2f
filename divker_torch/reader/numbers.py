"""Numbers as people write them: decimal points or commas, thousands separators, currency and percent signs."""

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", "--", "–", "—", "?", "."})

TRUTH = {"true": 1.0, "false": 0.0}
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d")
_ENOUGH_VOTES = 50  # cells that prove a decimal mark
_SPACES = " \u00a0\u202f\u2009'’"
_CURRENCY = "[$€£¥]"


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    separator = f"[{group}{_SPACES}]"
    whole = rf"[1-9]\d{{0,2}}(?:{separator}\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}|\d+"  # the second is Indian
    body = rf"(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    return re.compile(
        rf"(?P<open>\()?(?P<sign>[-+−–])?(?:{_CURRENCY}\s?(?P<late_sign>-)?)?(?P<body>{body})"
        rf"(?:\s?(?:(?P<percent>%)|{_CURRENCY}))?(?(open)\))"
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
    negative = match["open"] or match["late_sign"] or match["sign"] not in (None, "+")
    return (-value if negative else value) / (100 if match["percent"] else 1)


def is_number(cell: str) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def decimal_evidence(cells: Iterable[str]) -> tuple[str | None, str | None]:
    """The decimal mark that most cells prove, if any; and a cell, such as 1,234, that could be read both ways."""
    votes: Counter[str] = Counter()
    doubtful = None
    for cell in cells:
        if "." in cell or "," in cell:
            point, comma = parse(cell, "."), parse(cell, ",")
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
