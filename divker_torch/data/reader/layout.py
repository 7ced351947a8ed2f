"""Finds the table among a file's first rows: its header and its first row of data, below any titles."""

import re
from collections import Counter
from collections.abc import Collection
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from divker_torch.data.reader.numbers import is_number, mostly_numbers, value_of
from divker_torch.data.reader.text import Row
from divker_torch.errors import DivkerError, notify, some_of

YEARS = 1000, 2200
_UNIT = re.compile(r"[(\[].*[)\]]|")
_MARKED = re.compile(r"(?!#N/A|#[A-Z/0]+[!?])[#%]")  # but for a spreadsheet's errors
_COMPARED, _FEWEST_COMPARED = 50, 5  # rows, against which a first row of numbers is held
_LONG_RUN = 5  # more numbers than this are seldom in order by chance
_EVEN = 0.05  # the relative difference of steps that count as equal


class Layout(NamedTuple):
    names: list[str] | None
    data: list[Row]  # the first rows of it
    numeric: list[int]  # the columns that are mostly numbers


def find_layout(rows: list[Row], header: int | bool | None, empty: Collection[str]) -> Layout:
    """`header` is the header's row number, False for none, True for the first row, or None to find out."""
    if not rows:
        raise DivkerError("Expected a table of numbers, but it is empty. Try another file.")
    unmarked = [cells for _, cells in rows if not _MARKED.match(cells[0])]
    later = (unmarked if 2 * len(unmarked) > len(rows) else [cells for _, cells in rows])[len(unmarked) // 2 :]
    width = Counter(map(len, later)).most_common(1)[0][0]
    numeric = [k for k in range(width) if mostly_numbers([cells[k] for cells in later if k < len(cells)], empty)]
    if header is None:
        at, start = _find_header(rows, numeric, width, empty)
    elif not header:
        at = None
        start = next((k for k, (_, cells) in enumerate(rows) if not _is_comment(cells, numeric)), 0)
    else:
        at = next((k for k, (n, cells) in enumerate(rows) if _is_named_header(header, n, cells, numeric)), None)
        if at is None:
            raise DivkerError(f"Expected a row that is not blank, but got header={header!r}. Try its number, or false.")
        start = at + 1
    say_passed_over([row for k, row in enumerate(rows[:start]) if k != at])
    if at is None:
        return Layout(None, rows[start:], numeric)
    first, *names = rows[at][1]
    # "% change" and "# of rooms" may be a column's own name; only NumPy's "# " is known to be a mark.
    names = [first.lstrip("#% " if at else "# ") if _is_comment([first], numeric) else first, *names]
    has_row_names = len(names) == width - 1 and (0 not in numeric or _counts_up([cells[0] for cells in later]))
    return Layout(["", *names] if has_row_names and any(cells[-1] for cells in later) else names, rows[start:], numeric)


def say_passed_over(rows: list[Row]) -> None:
    if shown := [f"{n} ({' '.join(cells).strip()[:30]!r})" for n, cells in rows]:
        notify(f"Passed over as titles, notes or totals: row {some_of(shown)}.")


def _is_comment(cells: list[str], numeric: list[int]) -> bool:
    return bool(_MARKED.match(cells[0])) and (0 in numeric or not any(cells[1:]))


def _is_title(row: Row, below: Row, width: int) -> bool:
    """A mostly empty row of words; or over a single column, a comment or words before an empty line."""
    line, cells = row
    if width > 1:
        return 2 * sum(map(bool, cells)) <= width and not any(map(is_number, cells))
    return cells[0].startswith("# ") or (" " in cells[0] and below[0] > line + 1)


def _is_named_header(header: int | bool, line: int, cells: list[str], numeric: list[int]) -> bool:
    return not _is_comment(cells, numeric) if header is True else line == header


def _counts_up(cells: list[str]) -> bool:
    """As the row names do, over which R writes no name."""
    return all(map(str.isdigit, cells)) and bool((np.diff(list(map(float, cells))) > 0).all())


def _find_header(rows: list[Row], numeric: list[int], width: int, empty: Collection[str]) -> tuple[int | None, int]:
    """The positions of the header, if there is one, and of the first row of data."""

    def recurring(at: int) -> list[bool]:
        """For each word in a column of text, whether it comes again below, as a name would not."""
        words = [(k, cell) for k, cell in enumerate(rows[at][1]) if cell and k not in numeric]
        return [any(cells[k : k + 1] == [word] for _, cells in rows[at + 1 :]) for k, word in words]

    def count(cells: list[str]) -> tuple[int, int]:
        """Numbers, and words, in the numeric columns."""
        filled = [cells[k] for k in numeric if k < len(cells) and cells[k].lower() not in empty]
        numbers = 0 if _is_comment(cells, numeric) else sum(map(is_number, filled))
        return numbers, len(filled) - numbers

    if not numeric:
        top = next((k for k, (row, below) in enumerate(pairwise(rows)) if not _is_title(row, below, width)), 0)
        if len(rows) > _FEWEST_COMPARED and all(recurring(top)):
            notify(f"Row {rows[top][0]} was taken as data, as its words recur below; header= reads it as names.")
            return None, top
        return top, top + 1
    numbers, words = np.array([count(cells) for _, cells in rows]).T
    is_data = (2 * numbers > len(numeric)) & (numbers > words)
    first = int(np.argmax(is_data if is_data.any() else numbers > 0))
    named = [
        k
        for k, (_, cells) in enumerate(rows[:first])
        if words[k] > numbers[k]
        and not all(map(_UNIT.fullmatch, cells))
        and (len(cells) == width if _is_comment(cells, numeric) else sum(map(bool, cells)) > (len(numeric) > 1))
    ]
    if not any(words[k] > 1 for k in named) and _is_numbered_header(rows[first : first + _COMPARED], numeric):
        return first, first + 1
    # The header has the most words over the numeric columns; of equals the lowest, unless that is like the data.
    at = max(named, key=lambda k: (words[k], not any(recurring(k)), k), default=None)
    start = 0 if at is None else at + 1
    while start < first and not any(recurring(start)):
        is_title = at is None and _is_title(rows[start], rows[start + 1], width)
        if not (is_title or _is_comment(rows[start][1], numeric) or (words[start] and not numbers[start])):
            break
        start += 1
    return at, start


def _is_numbered_header(rows: list[Row], numeric: list[int]) -> bool:
    """Whether the first row, though it holds numbers, names the columns, as years or pandas' 0, 1, 2 do."""
    (line, cells), below = rows[0], [cells for _, cells in rows[1:]]
    indexed = not cells[0] and all(row[0] for row in below)
    columns = [k for k in numeric if k >= indexed]
    values = np.array([[value_of(row[k]) if k < len(row) else np.nan for k in columns] for _, row in rows])
    names = values[0]
    others = values[1:]
    if not below or not columns or np.isnan(names).any():
        return False
    whole = all(cells[k].isdigit() for k in columns)
    fractional = all(any(k < len(row) and not row[k].lstrip("-").isdigit() for row in below) for k in columns)
    numbered = whole and (names == range(len(names))).all() and (indexed or (fractional and len(names) > 1))
    steps = np.diff(values)
    in_order = np.abs(np.sign(steps).sum(1)) == steps.shape[1]
    if not numbered and not (len(names) > 1 and in_order[0]):
        return False
    # Years and wavelengths run evenly along their row, and stand apart from the values below them.
    years = whole and YEARS[0] <= names.min() and names.max() <= YEARS[1]
    even = len(names) > 2 and np.ptp(steps[0]) <= _EVEN * abs(steps[0, 0])
    comparable = len(others) >= _FEWEST_COMPARED
    low = np.fmin.reduce(others)
    high = np.fmax.reduce(others)
    apart = comparable and ((names < 2 * low - high) | (names > 2 * high - low)).all()
    unlike = comparable and in_order[1:].mean() <= 1 / 2
    has_a_name = indexed or any(
        k not in numeric and cell and all(cell not in row for row in below) for k, cell in enumerate(cells)
    )
    is_run = len(names) > _LONG_RUN or (even and (apart or years))
    if numbered or (unlike and is_run) or (years and has_a_name and (apart or unlike)):
        notify(f"Row {line} ({', '.join(cells[:4])}) was taken as the header; header=false reads it as data.")
        return True
    if (years and fractional) or (apart and (years or even)):
        raise DivkerError(
            f"Expected a clear header, but row {line} ({', '.join(cells[:4])}) could be names or data. Try "
            f"header={line} or header=false."
        )
    return False
