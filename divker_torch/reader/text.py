"""Decodes a text file and splits it into cells."""

import codecs
import csv
import io
import os
import re
from collections import Counter
from itertools import islice

from divker_torch.errors import DivkerError, notify
from divker_torch.reader.files import Row, reading, unpacked
from divker_torch.reader.numbers import MISSING, is_number

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MARKED = re.compile(r"^([#%])[#% ]*")
_ONE_COLUMN = "\x1f"
_DELIMITERS = ("\t", ";", "|", ",", " ", _ONE_COLUMN)  # ties go to the earlier
_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "none": _ONE_COLUMN}
_LONGEST_CELL = 20  # lines; in a single column, a longer one comes from an unclosed quote
_TRIED_LETTERS, _TRIED_ROWS = 2**20, 200  # on which the delimiters are compared
# A header of the same width breaks near ties. Tabs and semicolons are seldom there by chance, and so win outright;
# commas and spaces also occur inside numbers and text.
_HEADER_BONUS, _RARE_BONUS = 1.4, 10


def read_rows(
    path: str | os.PathLike[str], delimiter: str | None, encoding: str | None, skip: int = 0, most_bytes: int = -1
) -> tuple[list[Row], str]:
    """The rows after the first `skip` lines, and the delimiter that was used. `most_bytes` reads the start alone."""
    with reading(path), unpacked(path) as stream:
        raw = stream.read(most_bytes)
    raw = raw if most_bytes < 0 else raw[: raw.rfind(b"\n") + 1]
    text = _decode(path, raw, encoding).lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")
    text = "\n" * skip + "".join(text.split("\n", skip)[skip:])  # the lines keep their numbers
    if "\0" in text:
        raise DivkerError(
            f"Expected CSV, TSV, xlsx, Parquet, .npy or .npz, but {path} is not text. Try encoding= if it is."
        )
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*(?=\n)', text):  # Excel's hint; its line stays, blank
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    delimiter = _NAMES.get(delimiter, delimiter) if delimiter else max(_DELIMITERS, key=lambda d: _merit(text, d))
    if len(delimiter) != 1:
        raise DivkerError(
            f"Expected a delimiter of one character, but got {delimiter!r}. Try a character, or one of "
            f"{', '.join(_NAMES)}."
        )
    try:
        return _split(text, delimiter), delimiter
    except csv.Error as error:
        raise DivkerError(
            f"Expected rows of cells, but {path} could not be split into cells ({error}). Try looking for an unclosed "
            "quote."
        ) from error


def _decode(path: str | os.PathLike[str], raw: bytes, encoding: str | None) -> str:
    known = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:2000]  # in UTF-16, half the bytes of digits and Latin letters are 0
    if known is None and head.count(0) > len(head) / 3:
        known = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(known or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if known:
            raise DivkerError(
                f"Expected text in {known}, but {path} cannot be decoded as that ({error}). Try naming its encoding "
                "with encoding=."
            ) from error
    # A file does not say which code page it is in; digits are the same in all of them.
    notify(f"{path} is not UTF-8, so it was read as Windows-1252. If names look wrong, set encoding=, as in cp1250.")
    # Byte by byte, since files pasted together can be part UTF-8.
    escaped = raw.decode("utf-8", errors="surrogateescape")
    return escaped.translate({0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)})


def _split(text: str, delimiter: str, most: int | None = None) -> list[Row]:
    lines = io.StringIO(text)
    if delimiter == " ":  # any run of blanks; a comment's mark is joined to its first word, so that it is no cell
        reader = csv.reader(
            (_MARKED.sub(r"\1", line.replace("\t", " ").strip(" \n")) for line in lines),
            delimiter=" ",
            skipinitialspace=True,
        )
    else:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in islice(reader, most)]
    return _checked(rows, text, delimiter) if most is None and delimiter != " " else rows


def _checked(rows: list[Row], text: str, delimiter: str) -> list[Row]:
    """The rows, with delimiters behind a backslash taken as text where that mends a row. A stray quote is an error."""
    if not rows or (rows[-1][0] == len(rows) and f"\\{delimiter}" not in text):
        return rows
    lines, later = text.split("\n"), [cells for _, cells in rows[len(rows) // 2 :][:_TRIED_ROWS] if cells]
    usual = Counter(tuple(map(is_number, cells)) for cells in later).most_common(1)[0][0] if later else ()

    def is_a_row(line: str) -> bool:
        return tuple(is_number(cell.strip(' "')) for cell in line.split(delimiter)) == usual

    for k, ((before, _), (line, cells)) in enumerate(zip([(0, []), *rows], rows, strict=False)):
        spanned = lines[before:line]
        # Lines of prose are few in a cell, or unlike rows. Without numbers or delimiters, being alike shows little.
        least = 1 if any(usual) and len(usual) > 1 else 2 if len(usual) > 1 else _LONGEST_CELL
        if (alike := sum(map(is_a_row, spanned[1:]))) >= least and 2 * alike > len(spanned) - 1:
            raise csv.Error(f"a cell runs from line {before + 1} to line {line}")
        if len(cells) > len(usual):
            escaped = next(csv.reader(spanned, delimiter=delimiter, skipinitialspace=True, escapechar="\\"), [])
            rows[k] = line, [cell.strip() for cell in escaped] if len(escaped) == len(usual) else cells
    return rows


def _merit(text: str, delimiter: str) -> float:
    """How much of the first rows the delimiter turns into numbers, in rows of one width."""
    try:
        rows = [
            cells
            for _, cells in _split(text[:_TRIED_LETTERS], delimiter, _TRIED_ROWS)
            if any(cells) and cells[0] not in ("#", "%")
        ]
    except csv.Error:
        return 0
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
    if width < 2 and delimiter != _ONE_COLUMN:
        return -1
    shares = [
        sum(map(is_number, cells)) / max(sum(cell.lower() not in MISSING for cell in cells), 1) * (len(cells) == width)
        for cells in rows
    ]
    start = next((n for n, share in enumerate(shares) if share), 0)
    header_fits = any(len(cells) == width for cells in rows[:start])
    return sum(shares) * (_HEADER_BONUS if header_fits else 1) * (_RARE_BONUS if delimiter in "\t;|" else 1)
