"""Finds the table among a file's rows: the header, the data, and the titles and totals around them."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise

from divker_torch.data.files import Row
from divker_torch.data.numbers import is_number
from divker_torch.errors import DivkerError, notify

_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|mean|average):?", re.IGNORECASE)
_UNIT = re.compile(r"[(\[].*[)\]]|")


@dataclass(frozen=True)
class Layout:
    names: list[str] | None
    rows: list[Row]  # all of one width


def find_layout(rows: list[Row], header: int | bool | None, missing: Collection[str], keep_empty: bool) -> Layout:
    """`header` is the header's row number, False for none, True for the first row, or None to find out."""
    rows = [(n, cells) for n, cells in rows if any(cells) or (keep_empty and len(cells) > 1)]
    if not rows:
        raise DivkerError("it is empty; a table of numbers is expected")
    later = [cells for _, cells in rows[len(rows) // 2 :][:400]]
    width = Counter(map(len, later)).most_common(1)[0][0]
    numeric = [k for k in range(width) if mostly_numbers([cells[k] for cells in later if k < len(cells)], missing)]
    if header is None:
        at, start = _find_header(rows, numeric, missing)
    elif header is False or header == 0:
        at, start = None, 0
    else:
        at = 0 if header is True else next((k for k, (n, _) in enumerate(rows) if n == header), None)
        if at is None:
            raise DivkerError(f"header={header!r} must be the number of a row that is not blank, true or false")
        start = at + 1
    end = len(rows)
    while end > start + 1 and _is_footer(rows[end - 1][1], width, missing):
        end -= 1
    names = None if at is None else [rows[at][1][0].lstrip("# "), *rows[at][1][1:]]
    if names is not None and len(names) == width - 1 and any(cells[-1] for cells in later):
        names = _with_row_names(names, later, numeric)
    width = width if names is None else max(len(names), 1)
    body = [row for row in rows[start:end] if not _is_comment(row[1])]
    kept = {n for n, _ in body}
    if skipped := [
        f"{n} ({' '.join(cells).strip()[:30]!r})" for k, (n, cells) in enumerate(rows) if n not in kept and k != at
    ]:
        notify(f"Passed over as titles, notes or totals: row {', '.join(skipped[:5])}{', …' * (len(skipped) > 5)}.")
    for n, cells in body:
        if any(cells[width:]):
            raise DivkerError(
                f"row {n} has {len(cells)} cells where {width} are expected. Quote cells that hold the delimiter, as "
                "numbers with commas do, or set delimiter= and header="
            )
    return Layout(names, [(n, cells if len(cells) == width else (cells + [""] * width)[:width]) for n, cells in body])


def mostly_numbers(cells: list[str], missing: Collection[str]) -> bool:
    filled = [cell for cell in cells if cell.lower() not in missing]
    some = filled[:: max(1, len(filled) // 200)]
    return 2 * sum(map(is_number, some)) >= len(some) > 0


def _find_header(rows: list[Row], numeric: list[int], missing: Collection[str]) -> tuple[int | None, int]:
    """The positions of the header, if there is one, and of the first row of data."""

    def count(cells: list[str]) -> tuple[int, int]:
        """Numbers, and words, in the numeric columns."""
        filled = [cells[k] for k in numeric if k < len(cells) and cells[k].lower() not in missing]
        numbers = sum(map(is_number, filled))
        return numbers, len(filled) - numbers

    if not numeric:
        return 0, 1
    counts = [count(cells) for _, cells in rows[:200]]
    first = next(
        (k for k, (numbers, words) in enumerate(counts) if 2 * numbers > len(numeric) and numbers > words), None
    )
    first = next((k for k, (numbers, _) in enumerate(counts) if numbers), 0) if first is None else first
    if _is_numbered_header(rows[first:], numeric, above=any(words > 1 for _, words in counts[:first])):
        return first, first + 1
    # The header has the most words over the numeric columns; of equals the lowest, unless that gives units.
    above = [k for k in range(first) if counts[k][1] > counts[k][0] and not all(map(_UNIT.fullmatch, rows[k][1]))]
    at = max(reversed(above), key=lambda k: counts[k][1], default=None)
    if (
        at is not None
        and counts[at][1] == 1
        and len(numeric) > 1
        and sum(map(bool, rows[at][1])) == 1
        and rows[at][1][0]
    ):
        at = None  # a title
    start = 0 if at is None else at + 1
    while start < first and counts[start][1] and not counts[start][0]:
        start += 1
    return at, start


def _is_numbered_header(rows: list[Row], numeric: list[int], above: bool) -> bool:
    """Whether the first row, though it holds numbers, names the columns, as pandas' 0, 1, 2 does."""
    (line, cells), below = rows[0], [cells for _, cells in rows[1:50]]
    indexed = not cells[0] and all(row[0] for row in below)
    columns = [k for k in numeric if k >= indexed]
    if above or not below or not all(k < len(cells) and cells[k].isdigit() for k in columns):
        return False
    numbers = [int(cells[k]) for k in columns]
    fractional = all(any(k < len(row) and not row[k].lstrip("-").isdigit() for row in below) for k in columns)
    if numbers == list(range(len(numbers))) and (indexed or (fractional and len(numbers) > 1)):
        notify(f"Row {line} numbers the columns, and was taken as the header; header=false reads it as data.")
        return True
    if fractional and len(numbers) > 1 and all(1000 <= a < b for a, b in pairwise(numbers)):
        raise DivkerError(
            f"row {line} ({', '.join(cells[:4])}) could be names or data. Set header={line} or header=false"
        )
    return False


def _with_row_names(names: list[str], rows: list[list[str]], numeric: list[int]) -> list[str]:
    """R writes no name over its row names. Any other short header is an error, found later."""
    first = [cells[0] for cells in rows]
    counting = all(map(str.isdigit, first)) and all(int(a) < int(b) for a, b in pairwise(first))
    return ["", *names] if counting or 0 not in numeric else names


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("# ")


def _is_footer(cells: list[str], width: int, missing: Collection[str]) -> bool:
    first = next((cell for cell in cells if cell), "")
    note = width > 1 and sum(map(bool, cells)) == 1 and not is_number(first) and first.lower() not in missing
    return note or bool(_TOTAL.fullmatch(first))
