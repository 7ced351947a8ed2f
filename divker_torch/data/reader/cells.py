"""A table's cells as a DataFrame, from a file of any kind."""

import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any

import pandas as pd

from divker_torch.data.reader import files, numbers
from divker_torch.data.reader.layout import Layout, find_layout
from divker_torch.data.reader.names import Name, as_list, clean_names, position, unguarded
from divker_torch.data.reader.rows import without_other_rows
from divker_torch.data.reader.text import Text, stray_quote, too_wide
from divker_torch.errors import DivkerError, check_choice, check_count, located, notify

_MARKS = {"point": ".", ".": ".", "comma": ",", ",": ","}
_PLAIN = r"[-+]?(\d{1,15}\.\d*|0|[1-9]\d{0,14}|\.\d+)([eE][-+]?\d+)?"
_WORDS = {"?", "none", "-"}  # they are gaps among numbers, but may be answers in text


@dataclass(frozen=True)
class Cells:
    """`written` has the file's own names and row numbers. `text` is None for a file whose columns have types."""

    written: pd.DataFrame
    text: Text | None = None
    missing: Sequence[Name] = ()
    decimal: str | None = None  # if the user has named it
    proved: frozenset[str] = frozenset()  # the decimal marks that the first rows show

    def typed(self, numeric: Collection[int], levels: Mapping[int, Collection[str]]) -> pd.DataFrame:
        """With NaN for gaps, and floats in the `numeric` columns. A column's known `levels` are no gaps."""
        if self.text is None:
            return self.written
        columns = {}
        for k, name in enumerate(clean_names(list(self.written))):
            column = self.written.iloc[:, k]
            if k in numeric or column.dtype == float:
                columns[k] = numbers.to_numbers(column, name, self.missing, self.decimal, self.proved)
            else:
                columns[k] = self._words(column, name, levels.get(k, ()))
        return pd.DataFrame(columns, copy=False).set_axis(self.written.columns, axis=1)

    def holds_numbers(self, k: int) -> bool:
        cells = self.written.iloc[:, k]
        if self.text is None or cells.dtype == float:
            return False
        cells = cells.tolist()
        empty = numbers.missing_words(self.missing)
        if not numbers.mostly_numbers(cells, empty) or numbers.are_codes(set(cells), empty):
            return False
        # No program writes both decimal marks in a file, so these are pairs, such as cells of a grid.
        is_mixed = self.text.delimiter == "," and not self.decimal and len(self.proved) > 1
        if are_pairs := is_mixed and any("," in c for c in cells) and numbers.decimal_evidence(cells)[0] == ",":
            notify(f"Column {self.written.columns[k]!r} has commas beside others' decimal points, so it is text.")
        return not are_pairs

    def _words(self, column: pd.Series, name: str, levels: Collection[str]) -> pd.Series:
        words = column.unique()
        named = numbers.missing_words(self.missing, ())
        gaps = {word for word in words if word.lower() in numbers.MISSING - _WORDS} - set(levels)
        if "NA" in gaps and "na" not in named and sum(bool(re.fullmatch("[A-Z]{2}", word)) for word in words) > 1:
            notify(f"In column {name!r}, 'NA' stands among like codes, so it is a value. missing=[NA] makes it a gap.")
            gaps.remove("NA")
        return column.map({word: unguarded(word) for word in words if word not in gaps and word.lower() not in named})


def read_cells(
    path: files.FileName,
    as_text: Sequence[Name] | None = None,
    *,
    header: int | bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: Name | None = None,
    missing: Sequence[Name] | Name | None = None,
    skip: int = 0,
) -> Cells:
    """The columns `as_text`, by default all, stay as written. Other plain numbers are left to pandas, for speed."""
    check_choice("decimal", decimal, (None, *_MARKS))
    kind = files.kind_of(path)
    skip = check_count("skip", skip, least=0)
    if kind in ("parquet", "array"):
        return Cells(files.read_parquet(path) if kind == "parquet" else _array_frame(path, sheet))
    cells = _sheet_as_csv(path, sheet) if kind == "xlsx" else b""
    empty = numbers.missing_words(missing)
    with located(path):
        text = Text(cells, skip) if kind == "xlsx" else Text.of(Path(path), encoding, delimiter, skip)
        layout = find_layout(text.head(), header, empty)
        if not layout.data:
            raise DivkerError("Expected a table, but there are no rows of data. Try checking header= and skip=.")
        head = pd.DataFrame(zip_longest(*(cells for _, cells in layout.data), fillvalue="")).T
        proved = {mark for k in layout.numeric if k in head and (mark := numbers.decimal_evidence(head[k])[0])}
        proved |= {"."} if kind == "xlsx" else {".", ","} if text.delimiter == ";" and not proved else set()
        marks = {_MARKS[decimal]} if decimal else proved or {"."}
        names = layout.names or [f"x{k}" for k in head]
        plain = set() if as_text is None or len(marks) > 1 else _plain_columns(head, min(marks), empty)
        plain -= {position(name, clean_names(names), "column") for name in as_text or ()}
        frame = _body(text, layout, max(len(names), head.shape[1]), plain, min(marks), empty)
        for k in frame.columns[len(names) :]:
            if len(lines := frame.index[frame[k].notna() & (frame[k] != "")]):
                raise too_wide(len(names), lines[0], frame.shape[1])
    written = frame.iloc[:, : len(names)].set_axis(names, axis=1)
    return Cells(written, text, as_list(missing), _MARKS.get(decimal or ""), frozenset(proved))


def _plain_columns(head: pd.DataFrame, mark: str, empty: Collection[str]) -> set[int]:
    """Whole numbers of one length may be codes, of which a later one starts with 0."""
    pattern = re.compile(_PLAIN.replace(r"\.", re.escape(mark)))
    plain = set()
    for k, column in head.items():
        cells = [cell for cell in column if cell.lower() not in empty]
        if cells and all(map(pattern.fullmatch, cells)) and not numbers.are_codes(["0" * len(cells[0]), *cells], ()):
            plain.add(k)
    return plain


def _body(text: Text, layout: Layout, width: int, plain: set[int], mark: str, empty: Collection[str]) -> pd.DataFrame:
    line = layout.data[0][0]
    with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
        frame = text.body(line, width, plain, decimal=mark, na_values=dict.fromkeys(plain, ("",)))
    if all(frame[k].dtype in ("float64", "int64") for k in plain):
        for k in frame.columns[frame.dtypes == "int64"]:
            frame[k] = frame[k].astype(float)
    else:  # a later cell is no plain number
        frame = text.body(line, width)
    for k in frame.columns[frame.dtypes != "float64"]:
        column = frame[k].fillna("")
        for cell in (cell for cell in column.unique() if "\n" in cell):
            # Between two stray quotes lie whole rows, and so all their delimiters, and their numbers.
            has_rows = cell.count(text.delimiter) >= cell.count("\n") * (width - 1)
            parts = re.split(f"[\n{re.escape(text.delimiter)}]", cell)
            if has_rows and (any(map(numbers.is_number, parts)) if layout.numeric else width > 1):
                raise stray_quote(column.index[column == cell][0])
        frame[k] = column.map(lambda cell: cell.strip().replace("\r\n", "\n")).astype(object)
    return without_other_rows(frame, layout.numeric, empty)


def _sheet_as_csv(path: files.FileName, sheet: Name | None) -> bytes:
    sheets = files.read_sheets(path)
    tables = {name: cells for name, cells in sheets.items() if _rows_with_numbers(cells) > 1}
    chosen = _choose(path, tables if tables and sheet is None else sheets, sheet)
    return bytes(chosen.to_csv(header=False, index=False).encode())


def _rows_with_numbers(cells: pd.DataFrame) -> int:
    return int(cells.head(200).map(str).map(numbers.is_number).any(axis=1).sum())


def _array_frame(path: files.FileName, sheet: Name | None) -> pd.DataFrame:
    arrays = files.read_arrays(path)
    shapes = {array.shape for array in arrays.values()}
    if sheet is None and len(arrays) > 1 and len(shapes) == 1 and len(shapes.pop()) == 1:
        return pd.DataFrame(arrays)  # one array for each column
    array = _choose(path, arrays, sheet)
    if array.ndim not in (1, 2) or array.dtype.kind == "c":
        raise DivkerError(
            f"Expected real numbers of shape (rows, columns), but {path} holds {array.dtype} of shape {array.shape}. "
            "Try +experiment=images for images."
        )
    frame = pd.DataFrame(array.astype(array.dtype.newbyteorder("="), subok=False))
    return frame if array.dtype.names else frame.add_prefix("x")


def _choose(path: object, parts: dict[str, Any], sheet: Name | None) -> Any:
    if len(parts) != 1 and sheet is None:
        raise DivkerError(
            f"Expected one table, but {path} holds {len(parts)}: {', '.join(parts)}. Try choosing one with sheet=."
        )
    with located(path):
        return list(parts.values())[0 if sheet is None else position(sheet, list(parts), "sheet")]
