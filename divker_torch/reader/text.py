"""Decodes a text file and splits it into cells."""

import csv
import io
import re
from collections.abc import Collection
from dataclasses import dataclass
from itertools import islice, takewhile
from typing import Any

import pandas as pd
from charset_normalizer import from_bytes
from clevercsv import Detector

from divker_torch.errors import DivkerError, notify, one_line
from divker_torch.reader.numbers import is_number, parse

Row = tuple[int, list[str]]  # the number of its first line, from 1, and its cells

# Given a wider choice, charset-normalizer garbles small European tables.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|", "none": "\x1f"}
_HEAD_ROWS, _HEAD_CELLS, _FEWEST_HEAD_ROWS = 400, 20_000, 20  # from which the layout is found
_QUOTED = re.compile(r'(?<![^\n,;\t| ])"([^"]|"")*"')  # a whole cell, which may hold any delimiter
_SNIFFED_LINES, _SNIFFED_LETTERS = 60, 2**14
_EXACTLY = {"float_precision": "round_trip"} if pd.__version__ < "3.1" else {}  # since then, the default


@dataclass(frozen=True)
class Text:
    content: bytes  # in UTF-8, with \n between the lines
    delimiter: str  # a space stands for any run of blanks
    escape: str | None = None

    @classmethod
    def of(cls, raw: bytes, encoding: str | None, delimiter: str | None, skip: int) -> "Text":
        text = _decoded(raw, encoding).lstrip("\ufeff").rstrip("\x1a\0")
        text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
        if "\0" in text:
            raise DivkerError("Expected CSV, TSV, xlsx, Parquet, .npy or .npz, but it is none. Try encoding= for text.")
        text = "\n" * skip + "".join(text.split("\n", skip)[skip:])  # the lines keep their numbers
        if declared := re.match(r'"?sep=(.)"?[^\w\n]*(?=\n)', text):  # Excel's hint
            delimiter = delimiter or declared[1]
            text = text[declared.end() :]
        found, escape = _dialect(text, [_DELIMITERS.get(delimiter, delimiter)] if delimiter else None)
        return cls(text.encode(), found, escape)

    def head(self) -> list[Row]:
        """The first rows that are not empty."""
        lines = (line.decode() for line in io.BytesIO(self.content))
        if self.delimiter == " ":  # a comment's mark is joined to its first word, so that it is no cell
            lines = (re.sub(r"^([#%])[#% ]*", r"\1", line.replace("\t", " ").strip()) for line in lines)
        reader = csv.reader(lines, delimiter=self.delimiter, escapechar=self.escape, skipinitialspace=True)
        rows: list[Row] = []
        line = 1
        try:
            for cells in reader:
                if any(cells := [cell.strip() for cell in cells]):
                    rows.append((line, cells))
                    if len(rows) >= min(_HEAD_ROWS, max(_FEWEST_HEAD_ROWS, _HEAD_CELLS // len(cells))):
                        break
                line = reader.line_num + 1
        except csv.Error as error:
            raise stray_quote(line) from error
        return rows

    def body(self, line: int, width: int, numeric: Collection[int] = (), **reading: Any) -> pd.DataFrame:
        """The rows from that line on, under their numbers. The `numeric` columns are floats, and the others text."""
        stream = io.BytesIO(self.content)
        stream.seek(sum(map(len, islice(stream, line - 1))))
        if self.delimiter == " ":
            stream = io.BytesIO(re.sub(rb"(?m)^[ \t]*[#%]+([ \t].*)?$", b"", stream.read()))
        try:
            frame = pd.read_csv(
                stream,
                sep=r"\s+" if self.delimiter == " " else self.delimiter,
                escapechar=self.escape,
                names=range(width),
                dtype={k: float if k in numeric else object for k in range(width)},
                skipinitialspace=True,
                skip_blank_lines=False,
                keep_default_na=False,
                **reading | _EXACTLY,
            )
        except pd.errors.ParserError as error:
            if found := re.search(r"in line (\d+), saw (\d+)", str(error)):
                raise too_wide(width, line + int(found[1]) - 1, int(found[2])) from None
            if found := re.search(r"starting at row (\d+)", str(error)):
                raise stray_quote(line + int(found[1])) from None
            raise DivkerError(f"Expected rows of cells, but got: {one_line(error)} Try fewer rows.") from error
        return frame.set_axis(range(line, line + len(frame)))


def too_wide(width: int, line: int, cells: int) -> DivkerError:
    return DivkerError(
        f"Expected {width} cells, but row {line} has {cells}. Try quoting cells that hold the delimiter, as numbers "
        "with commas do, or set delimiter= and header=."
    )


def stray_quote(line: int) -> DivkerError:
    return DivkerError(f"Expected rows of cells, but a cell runs on from line {line}. Try looking for a stray quote.")


def _decoded(raw: bytes, encoding: str | None) -> str:
    if encoding is None:
        matches = from_bytes(raw, cp_isolation=_ENCODINGS, threshold=1.0, preemptive_behaviour=False)
        names = [found.encoding for found in matches] or ["utf_8"]
        encoding = "utf_8" if "utf_8" in names and b"\0" not in raw[:100] else names[0]  # bytes are not UTF-8 by chance
        if encoding == "cp1252":
            notify("The file is not UTF-8, so it was read as Windows-1252. If names look wrong, set encoding=.")
    try:
        return raw.decode(encoding)
    except (UnicodeError, LookupError) as error:
        raise DivkerError(
            f"Expected text in {encoding}, but it cannot be decoded as that ({error}). Try naming its encoding with "
            "encoding=, or saving it as .csv or .xlsx."
        ) from error


def _possible_delimiters(lines: list[str]) -> list[str]:
    """Those of the longest run of lines through the middle. Titles and prose have commas too, but a header ends it."""
    middle, words = len(lines) // 2, [line for line in lines if parse(line, ",") is None]
    is_one_column = 0 < len(words) <= middle and words[-1] == lines[len(words) - 1] and "," not in words[-1]
    is_one_column &= any("," in line for line in lines[middle:])  # of decimal commas

    def run(mark: str) -> int:
        return sum(len(list(takewhile(lambda line: mark in line, way))) for way in (lines[middle:], lines[middle::-1]))

    runs = {mark: run(mark) for mark in ",;\t|" if not (mark == "," and is_one_column)}
    if (longest := max(runs.values())) > middle / 2:
        return [mark for mark in runs if runs[mark] == longest]
    has_numbers = any(is_number(word) for line in lines[middle:] for word in line.split())
    return [" "] if has_numbers and run(" ") > middle / 2 and not is_one_column else []


def _dialect(text: str, named: list[str] | None) -> tuple[str, str | None]:
    """The delimiter, and any letter that makes one plain text."""
    if named and len(named[0]) != 1:
        raise DivkerError(
            f"Expected a delimiter of one character, but got {named[0]!r}. Try one, or {', '.join(_DELIMITERS)}."
        )
    head = _QUOTED.sub("text", text[: 2**20]).split("\n")
    lines = [re.sub(" +", " ", line.strip(" ")) for line in head if line.strip()][:_HEAD_ROWS]
    offered = named or _possible_delimiters(lines)
    lines += re.findall(r"(?m)^[^\"\n]*\\[,;][^\"\n]*$", text)[:1] if "\\" in text else []
    sample = [line[:_SNIFFED_LETTERS] for line in lines if set(line) & set(offered)][-_SNIFFED_LINES:]
    dialect = Detector().detect("\n".join(sample), delimiters=offered, method="consistency") if sample else None
    delimiter = named[0] if named else (dialect and dialect.delimiter) or _DELIMITERS["none"]
    return delimiter, "\\" if dialect and dialect.escapechar == "\\" else None
