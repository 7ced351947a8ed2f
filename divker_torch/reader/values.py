"""Turns the cells of one column into numbers or labels, and points out what looks like a mistake."""

import unicodedata
from collections.abc import Collection

import numpy as np

from divker_torch.errors import DivkerError, notify
from divker_torch.reader import numbers
from divker_torch.reader.cells import Cells, Source

_MISSING_CODES = {-9, -99, -999, -9999, -99999, -99.9, -99.99, -999.9, -999.99, -999.25}
_MISSING_CODES |= {999, 9999, 99999, 999.9, 9999.9}
_FEWEST_OTHERS = 10  # values, from which a code can be seen to stand apart
_SAMPLED = 100  # cells


def decimal_marks(source: Source, chosen: list[int], names: list[str], decimal: str | None) -> dict[int, str]:
    """A column's own cells decide; failing that, the other columns'."""
    if decimal:
        return dict.fromkeys(chosen, decimal)
    evidence = {k: numbers.decimal_evidence(c if isinstance(c := source.columns[k], list) else []) for k in chosen}
    proved, marks = {mark for mark, _ in evidence.values() if mark} | ({"."} if source.points else set()), {}
    for k, (mark, doubtful) in evidence.items():
        if not mark and doubtful and len(proved) != 1 and (proved or "," in doubtful or source.delimiter == ";"):
            raise DivkerError(
                f"Expected a clear decimal mark, but {doubtful!r} in column {names[k]!r} could have a decimal mark or "
                "a thousands separator. Try decimal=point or decimal=comma."
            )
        marks[k] = mark or ("," if proved == {","} else ".")
    return marks


def to_numbers(source: Source, k: int, name: str, decimal: str, empty: Collection[str]) -> np.ndarray:
    cells = source.columns[k]
    if isinstance(cells, np.ndarray):
        values = cells
    else:
        values = np.array([to_number(cell, decimal, empty) for cell in cells])
        if any(cell.endswith("%") for cell in cells[:_SAMPLED]):
            notify(f"Column {name!r} holds percentages; 12% was read as 0.12.")
    if codes := [code for word in empty if (code := numbers.parse(word, ".")) is not None]:
        values = np.where(np.isin(values, codes), np.nan, values)
    _note_missing_codes(name, values)
    if len(stray := np.flatnonzero(np.isinf(values))):
        cell = str(cells[stray[0]])
        raise DivkerError(
            f"Expected a finite number, but row {source.row_numbers[stray[0]]}, column {name!r} holds {cell!r} "
            f"({len(stray)} such in the column). Try correcting it; or count it as empty with missing=[{cell!r}], "
            "leave the column out with columns=, or model it as text with categories=."
        )
    return values


def note_like_levels(name: str, levels: list[str]) -> None:
    first: dict[str, str] = {}
    for level in levels:
        if (other := first.setdefault(unicodedata.normalize("NFKC", level).casefold().rstrip("."), level)) != level:
            notify(f"Column {name!r} has the levels {other!r} and {level!r}. If they are one, spell them alike.")


def _note_missing_codes(name: str, values: np.ndarray) -> None:
    for code in {np.fmin.reduce(values), np.fmax.reduce(values)} & _MISSING_CODES:
        others = values[np.isfinite(values) & (values != code)]
        if len(others) > _FEWEST_OTHERS and np.abs(others - code).min() > np.ptp(others) / 2:
            notify(
                f"Column {name!r} holds {code:g} in {(values == code).sum()} rows, far from its other values. If that "
                f"means a missing value, say so with missing=[{code:g}]."
            )


def to_number(cell: str, decimal: str, empty: Collection[str]) -> float:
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
