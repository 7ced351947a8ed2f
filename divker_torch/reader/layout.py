"""Finds the table among a file's rows: the header, the data, and the titles and totals around them."""

import math
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from itertools import compress, pairwise
from operator import not_

from divker_torch.errors import DivkerError, notify
from divker_torch.reader.files import Row
from divker_torch.reader.numbers import is_number, parse

_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|mean|average):?", re.IGNORECASE)
_UNIT = re.compile(r"[(\[].*[)\]]|")
_SAMPLED = 200  # rows or cells, which are enough to tell what a column holds
_COMPARED, _FEWEST_COMPARED = 50, 5  # rows, against which a first row of numbers is held
_LONG_RUN = 5  # more numbers than this are seldom in order by chance
_EVEN = 0.05  # the relative difference of steps that count as equal
_FEWEST_MARKED = 8  # rows; in a shorter file, comments may outnumber the data
YEARS = 1000, 2200


@dataclass(frozen=True)
class Layout:
    names: list[str] | None
    rows: list[Row]  # all of one width


def find_layout(
    rows: list[Row], header: int | bool | None, missing: Collection[str], keep_empty: bool, blanks: bool = False
) -> Layout:
    """`header` is the header's row number, False for none, True for the first row, or None to find out.

    `blanks` says that cells were split at blanks, so that a comment's mark has lost the space after it.
    """
    rows = [(n, cells) for n, cells in rows if any(cells) or (keep_empty and len(cells) > 1)]
    if not rows:
        raise DivkerError("Expected a table of numbers, but it is empty. Try another file.")
    rows, notes = _without_comments(rows, header, blanks)
    later = [cells for _, cells in rows[len(rows) // 2 :][: 2 * _SAMPLED]]
    width = Counter(map(len, later)).most_common(1)[0][0]
    numeric = [k for k in range(width) if mostly_numbers([cells[k] for cells in later if k < len(cells)], missing)]
    if header is None:
        at, start = _find_header(rows, numeric, missing)
    elif header is False or header == 0:
        at, start = None, 0
    else:
        at = 0 if header is True else next((k for k, (n, _) in enumerate(rows) if n == header), None)
        if at is None:
            raise DivkerError(
                f"Expected the number of a row that is not blank, but got header={header!r}. Try such a number, true "
                "or false."
            )
        start = at + 1
    end = len(rows)
    while end > start + 1 and is_footer(rows[end - 1][1], width, missing):
        end -= 1
    names = None if at is None else rows[at][1]
    if names is not None and len(names) == width - 1 and any(cells[-1] for cells in later):
        names = _with_row_names(names, later, numeric)
    width = width if names is None else max(len(names), 1)
    body = rows[start:end]
    kept = {n for n, _ in body + ([] if at is None else [rows[at]])}
    if skipped := [f"{n} ({' '.join(cells).strip()[:30]!r})" for n, cells in sorted(rows + notes) if n not in kept]:
        notify(f"Passed over as titles, notes or totals: row {', '.join(skipped[:5])}{', …' * (len(skipped) > 5)}.")
    for n, cells in body:
        if any(cells[width:]):
            raise DivkerError(
                f"Expected {width} cells, but row {n} has {len(cells)}. Try quoting cells that hold the delimiter, as "
                "numbers with commas do, or set delimiter= and header=."
            )
    return Layout(names, [(n, cells if len(cells) == width else (cells + [""] * width)[:width]) for n, cells in body])


def mostly_numbers(cells: list[str], missing: Collection[str]) -> bool:
    filled = [cell for cell in cells if cell.lower() not in missing]
    some = filled[:: max(1, len(filled) // _SAMPLED)]
    return 2 * sum(map(is_number, some)) >= len(some) > 0


def _find_header(rows: list[Row], numeric: list[int], missing: Collection[str]) -> tuple[int | None, int]:
    """The positions of the header, if there is one, and of the first row of data."""

    def count(cells: list[str]) -> tuple[int, int]:
        """Numbers, and words, in the numeric columns."""
        filled = [cells[k] for k in numeric if k < len(cells) and cells[k].lower() not in missing]
        numbers = sum(map(is_number, filled))
        return numbers, len(filled) - numbers

    if not numeric:
        line, names = rows[0]
        if len(rows) > _FEWEST_COMPARED and all(
            any(cells[k : k + 1] == [name] for _, cells in rows[1:]) for k, name in enumerate(names)
        ):
            notify(f"Row {line} was taken as data, as its words recur below; header={line} reads it as names.")
            return None, 0
        return 0, 1
    counts = [count(cells) for _, cells in rows[:_SAMPLED]]
    first = next(
        (k for k, (numbers, words) in enumerate(counts) if 2 * numbers > len(numeric) and numbers > words), None
    )
    first = next((k for k, (numbers, _) in enumerate(counts) if numbers), 0) if first is None else first
    if _is_numbered_header(rows[first:], numeric, above=any(words > 1 for _, words in counts[:first])):
        return first, first + 1
    # The header has the most words over the numeric columns; of equals the lowest, unless that gives units.
    above = [k for k in range(first) if counts[k][1] > counts[k][0] and not all(map(_UNIT.fullmatch, rows[k][1]))]
    at = max(reversed(above), key=lambda k: counts[k][1], default=None)
    if at is not None and counts[at][1] == 1 and len(numeric) > 1 and rows[at][1][0] and not any(rows[at][1][1:]):
        at = None  # a title
    start = 0 if at is None else at + 1
    while start < first and counts[start][1] and not counts[start][0]:
        start += 1
    return at, start


def _is_numbered_header(rows: list[Row], numeric: list[int], above: bool) -> bool:
    """Whether the first row, though it holds numbers, names the columns, as years or pandas' 0, 1, 2 do."""
    (line, cells), below = rows[0], [cells for _, cells in rows[1:_COMPARED]]
    indexed = not cells[0] and all(row[0] for row in below)
    columns = [k for k in numeric if k >= indexed]
    if above or not below or not all(k < len(cells) and is_number(cells[k]) for k in columns):
        return False
    numbers, *others = ([_value(row, k) for k in columns] for row in (cells, *below))
    whole = all(cells[k].isdigit() for k in columns)
    fractional = all(any(k < len(row) and not row[k].lstrip("-").isdigit() for row in below) for k in columns)
    numbered = whole and numbers == list(range(len(numbers))) and (indexed or (fractional and len(numbers) > 1))
    if not numbered and not (len(numbers) > 1 and _is_monotone(numbers)):
        return False
    # Years and wavelengths run evenly along their row, and stand apart from the values below them.
    years = whole and all(YEARS[0] <= number <= YEARS[1] for number in numbers)
    steps = [b - a for a, b in pairwise(numbers)]
    even = len(steps) > 1 and max(steps) - min(steps) <= _EVEN * abs(steps[0])
    alike, comparable = sum(map(_is_monotone, others)) > len(others) / 2, len(others) >= _FEWEST_COMPARED
    apart = comparable and all(_stands_apart(number, column) for number, *column in zip(numbers, *others, strict=True))
    has_a_name = indexed or any(
        k not in numeric and cell and all(cell not in row for row in below) for k, cell in enumerate(cells)
    )
    unlike_data = comparable and not alike and (len(numbers) > _LONG_RUN or (even and (apart or years)))
    if numbered or unlike_data or (years and has_a_name and comparable and (apart or not alike)):
        notify(f"Row {line} ({', '.join(cells[:4])}) was taken as the header; header=false reads it as data.")
        return True
    if (years and fractional) or (apart and (years or even)):
        raise DivkerError(
            f"Expected a clear header, but row {line} ({', '.join(cells[:4])}) could be names or data. Try "
            f"header={line} or header=false."
        )
    return False


def _value(cells: list[str], k: int) -> float:
    found = [parse(cells[k], mark) for mark in ".,"] if k < len(cells) else []
    return next((value for value in found if value is not None), math.nan)


def _is_monotone(values: list[float]) -> bool:
    return all(a < b for a, b in pairwise(values)) or all(a > b for a, b in pairwise(values))


def _stands_apart(value: float, column: list[float]) -> bool:
    seen = [other for other in column if not math.isnan(other)]
    return bool(seen) and not 2 * min(seen) - max(seen) <= value <= 2 * max(seen) - min(seen)


def _with_row_names(names: list[str], rows: list[list[str]], numeric: list[int]) -> list[str]:
    """R writes no name over its row names. Any other short header is an error, found later."""
    first = [cells[0] for cells in rows]
    counting = all(map(str.isdigit, first)) and all(int(a) < int(b) for a, b in pairwise(first))
    return ["", *names] if counting or 0 not in numeric else names


def _without_comments(rows: list[Row], header: int | bool | None, blanks: bool) -> tuple[list[Row], list[Row]]:
    """The other rows, and the comments. The last comment above the data is their header if it is as wide."""
    width = Counter(len(cells) for _, cells in rows[len(rows) // 2 :][: 2 * _SAMPLED]).most_common(1)[0][0]
    marked = [cells[0].startswith(("#", "%")) for _, cells in rows]
    later = marked[len(rows) // 2 :]
    data_have_marks = 2 * sum(later) > len(later) and len(rows) > _FEWEST_MARKED  # as #ff0000 does

    def is_comment(cells: list[str]) -> bool:
        spaced = cells[0].startswith(("# ", "% ", "##", "%%"))
        return cells[0].lower() != "#n/a" and (spaced or len(cells) != width or not any(cells[1:]) or blanks)

    comment = [
        mark and not data_have_marks and is_comment(cells) for mark, (_, cells) in zip(marked, rows, strict=True)
    ]
    first = next((k for k, is_one in enumerate(comment) if not is_one), None)
    if first is None:
        raise DivkerError("Expected a table of numbers, but every line is a comment. Try another file.")
    above = [k for k in range(first) if any(cell.strip("#% -=") for cell in rows[k][1])]
    is_data = 2 * sum(map(is_number, rows[first][1])) >= len(rows[first][1])
    for k in range(first):
        line, cells = rows[k]
        fits = k in above[-1:] and len(cells) == width and is_data and header is not False and header != 0
        if fits or (header is not True and line == header):
            # "% change" and "# of rooms" may be a column's own name; only NumPy's "# " is known to be a mark.
            comment[k], rows[k] = False, (line, [cells[0].lstrip("#% " if blanks or k else "# "), *cells[1:]])
    return list(compress(rows, map(not_, comment))), list(compress(rows, comment))


def is_footer(cells: list[str], width: int, missing: Collection[str]) -> bool:
    first = next((cell for cell in cells if cell), "")
    note = width > 1 and sum(map(bool, cells)) == 1 and not is_number(first) and first.lower() not in missing
    return note or bool(_TOTAL.fullmatch(first))
