"""Decodes a text file and splits it into cells."""

import csv
import io
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import islice, takewhile
from pathlib import Path
from typing import Any, TextIO

import pandas as pd
from charset_normalizer import from_bytes
from clevercsv import Detector

from divker_torch.data.reader import files
from divker_torch.data.reader.numbers import is_number, parse
from divker_torch.errors import DivkerError, notify, one_line
from divker_torch.limits import Budget

Row = tuple[int, list[str]]  # the number of its first line, from 1, and its cells

# Given a wider choice, charset-normalizer garbles small European tables.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|", "none": "\x1f"}
_QUOTED = re.compile(r'(?<![^\n,;\t| ])"([^"]|"")*"')  # a whole cell, which may hold any delimiter
_SEARCHED_LINES = 2000
_SNIFFED_LINES, _SNIFFED_LETTERS = 60, 2**14
_EXACTLY = {"float_precision": "round_trip"} if pd.__version__ < "3.1" else {}  # since then, the default


@dataclass(frozen=True)
class Text:
    source: Path | bytes  # in UTF-8
    skip: int = 0  # lines
    delimiter: str = ","  # a space stands for any run of blanks
    escape: str | None = None

    head_size = Budget(20_000, 20, 400)  # from which the layout is found

    @classmethod
    def of(cls, path: Path, encoding: str | None, delimiter: str | None, skip: int) -> "Text":
        # pandas reads a file on all cores, but bytes in memory on one.
        source = path if encoding is None and files.is_plain_text(path) else _utf8(files.read_bytes(path), encoding)
        with cls(source)._opened() as stream:
            head = "".join(islice(stream, skip, skip + _SEARCHED_LINES))
        if declared := re.match(r'"?sep=(.)"?[^\w\n]*\n', head):  # Excel's hint
            delimiter = delimiter or declared[1]
            head = head[declared.end() :]
            skip += 1
        named = [_DELIMITERS.get(delimiter, delimiter)] if delimiter else None
        return cls(source, skip, *_dialect(head, b"" if isinstance(source, Path) else source, named))

    def head(self) -> list[Row]:
        """The first rows that are not empty."""
        with self._opened() as stream:
            return self._rows(islice(stream, self.skip, None))

    def _opened(self, newline: str | None = None) -> TextIO:
        raw = self.source.open("rb") if isinstance(self.source, Path) else io.BytesIO(self.source)
        return io.TextIOWrapper(raw, "utf-8-sig", newline=newline)

    def _rows(self, lines: Iterable[str]) -> list[Row]:
        if self.delimiter == " ":  # a comment's mark is joined to its first word, so that it is no cell
            lines = (re.sub(r"^([#%])[#% ]*", r"\1", line.replace("\t", " ").strip()) for line in lines)
        reader = csv.reader(lines, delimiter=self.delimiter, escapechar=self.escape, skipinitialspace=True)
        rows: list[Row] = []
        line = self.skip + 1
        try:
            for cells in reader:
                if any(cells := [cell.strip() for cell in cells]):
                    rows.append((line, cells))
                    if len(rows) >= self.head_size.rows(len(cells)):
                        break
                line = self.skip + reader.line_num + 1
        except csv.Error as error:
            raise stray_quote(line) from error
        return rows

    def body(self, line: int, width: int, numeric: Collection[int] = (), **reading: Any) -> pd.DataFrame:
        """The rows from that line on, under their numbers. pandas parses the `numeric` columns; others are text."""
        with self._opened(newline="") as stream:
            # pandas can count the lines above only if no quote runs on there.
            above = [_QUOTED.sub("", text) for text in islice(stream, line - 1)]
            is_countable = all('"' not in text and text.endswith("\n") for text in above)
            if self.delimiter == " ":
                source: Path | TextIO = io.StringIO(re.sub(r"(?m)^[ \t]*[#%]+([ \t].*)?\r?$", "", stream.read()))
            else:
                source = self.source if is_countable and isinstance(self.source, Path) else io.StringIO(stream.read())
        skipped = line - 1 if source is self.source else 0
        try:
            frame = pd.read_csv(
                source,
                skiprows=skipped,
                sep=r"\s+" if self.delimiter == " " else self.delimiter,
                escapechar=self.escape,
                names=range(width),
                dtype={k: object for k in range(width) if k not in numeric} or None,  # inferring numbers is faster
                skipinitialspace=len(numeric) < width,  # it is slow, and numbers do not need it
                skip_blank_lines=False,
                keep_default_na=False,
                **reading | _EXACTLY,
            )
        except pd.errors.ParserError as error:
            if found := re.search(r"in line (\d+), saw (\d+)", str(error)):
                raise too_wide(width, line - skipped + int(found[1]) - 1, int(found[2])) from None
            if found := re.search(r"starting at row (\d+)", str(error)):
                raise stray_quote(line - skipped + int(found[1])) from None
            raise DivkerError(f"Expected rows of cells, but got: {one_line(error)} Try fewer rows.") from error
        return frame.set_axis(range(line, line + len(frame)))


def too_wide(width: int, line: int, cells: int) -> DivkerError:
    return DivkerError(
        f"Expected {width} cells, but row {line} has {cells}. Try quoting cells that hold the delimiter, as numbers "
        "with commas do, or set delimiter= and header=."
    )


def stray_quote(line: int) -> DivkerError:
    return DivkerError(f"Expected rows of cells, but a cell runs on from line {line}. Try looking for a stray quote.")


def _utf8(raw: bytes, encoding: str | None) -> bytes:
    if encoding is None:
        matches = from_bytes(raw, cp_isolation=_ENCODINGS, threshold=1.0, preemptive_behaviour=False)
        names = [found.encoding for found in matches] or ["utf_8"]
        encoding = "utf_8" if "utf_8" in names and b"\0" not in raw[:100] else names[0]  # bytes are not UTF-8 by chance
        if encoding == "cp1252":
            notify("The file is not UTF-8, so it was read as Windows-1252. If names look wrong, set encoding=.")
    try:
        text = raw.decode(encoding).lstrip("\ufeff").rstrip("\x1a\0")
    except (UnicodeError, LookupError) as error:
        raise DivkerError(
            f"Expected text in {encoding}, but it cannot be decoded as that ({error}). Try naming its encoding with "
            "encoding=, or saving it as .csv or .xlsx."
        ) from error
    if "\0" in text:
        raise DivkerError("Expected CSV, TSV, xlsx, Parquet, .npy or .npz, but it is none. Try encoding= for text.")
    return text.replace("\r\n", "\n").replace("\r", "\n").encode()


def _possible_delimiters(lines: list[str]) -> list[str]:
    """Those of the longest run of lines through the middle. Titles and prose have commas too, but a header ends it."""
    middle = len(lines) // 2
    words = [line for line in lines if parse(line, ",") is None]
    is_one_column = 0 < len(words) <= middle and words[-1] == lines[len(words) - 1] and "," not in words[-1]
    is_one_column &= any("," in line for line in lines[middle:])  # of decimal commas

    def run(mark: str) -> int:
        return sum(len(list(takewhile(lambda line: mark in line, way))) for way in (lines[middle:], lines[middle::-1]))

    runs = {mark: run(mark) for mark in ",;\t|" if not (mark == "," and is_one_column)}
    if (longest := max(runs.values())) > middle / 2:
        return [mark for mark in runs if runs[mark] == longest]
    has_numbers = any(is_number(word) for line in lines[middle:] for word in line.split())
    return [" "] if has_numbers and run(" ") > middle / 2 and not is_one_column else []


def _dialect(text: str, whole: bytes, named: list[str] | None) -> tuple[str, str | None]:
    """The delimiter, and any letter that makes one plain text."""
    if named and len(named[0]) != 1:
        raise DivkerError(
            f"Expected a delimiter of one character, but got {named[0]!r}. Try one, or {', '.join(_DELIMITERS)}."
        )
    head = _QUOTED.sub("text", text[: 2**20]).split("\n")
    lines = [re.sub(" +", " ", line.strip(" ")) for line in head if line.strip()][: Text.head_size.most]
    offered = named or _possible_delimiters(lines)
    if b"\\" in whole and (escaped := re.search(rb'(?m)^[^"\n]*\\[,;][^"\n]*$', whole)):
        lines.append(escaped[0].decode())
    sample = [line[:_SNIFFED_LETTERS] for line in lines if set(line) & set(offered)][-_SNIFFED_LINES:]
    dialect = Detector().detect("\n".join(sample), delimiters=offered, method="consistency") if sample else None
    delimiter = named[0] if named else (dialect and dialect.delimiter) or _DELIMITERS["none"]
    return delimiter, "\\" if dialect and dialect.escapechar == "\\" else None
