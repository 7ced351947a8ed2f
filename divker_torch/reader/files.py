"""Opens files of every supported kind, by their content rather than their names."""

import bz2
import gzip
import lzma
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from divker_torch.errors import DivkerError, import_extra
from divker_torch.limits import MAX_DATA_VALUES, MAX_TEXT_BYTES, check_limit

Row = tuple[int, list[str]]  # its number in the file, from 1, and its cells

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_FEWER_ROWS = "a subset of the rows"


def kind_of(path: str | os.PathLike[str]) -> str:
    """`text`, `xlsx`, `parquet` or `array`."""
    if not Path(path).is_file():
        raise DivkerError(f"Expected a file, but there is no file at {Path(path).absolute()}. Try checking the path.")
    with open(path, "rb") as file:
        start = file.read(8)
    if start.startswith(tuple(_COMPRESSED)) and (not start.startswith(b"BZh") or start[4:8] == b"1AY&"):
        return "text"
    if start.startswith(b"PK\x03\x04"):
        with reading(path), zipfile.ZipFile(path) as archive:
            is_workbook = "xl/workbook.xml" in archive.namelist()
            unpacked = sum(member.file_size for member in archive.infolist())
            limit = MAX_TEXT_BYTES if is_workbook else 8 * MAX_DATA_VALUES
            check_limit(f"the unpacked size of {path}, in bytes,", unpacked, limit, _FEWER_ROWS)
            if is_workbook or all(name.endswith(".npy") for name in archive.namelist()):
                return "xlsx" if is_workbook else "array"
            if len(_members(archive)) == 1:
                return "text"
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise DivkerError(
            f"Expected one table, but {path} is an archive of several files, or an old workbook. Try unpacking it, or "
            "saving it as .xlsx or .csv."
        )
    return "parquet" if start.startswith(b"PAR1") else "array" if start.startswith(b"\x93NUMPY") else "text"


def _members(archive: zipfile.ZipFile) -> list[str]:
    return [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]


@contextmanager
def unpacked(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """The bytes of a text file, which may be compressed with gzip, bzip2, xz or zip."""
    with open(path, "rb") as file:
        start = file.read(8)
        file.seek(0)
        opener = next((opener for mark, opener in _COMPRESSED.items() if start.startswith(mark)), None)
        if start.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(file) as archive, archive.open(_members(archive)[0]) as member:
                yield member
        elif opener is not None and (opener is not bz2.open or start[4:8] == b"1AY&"):
            with opener(file) as stream:
                yield stream
        else:
            yield file


def check_text_size(path: str | os.PathLike[str]) -> int:
    """The unpacked size, found without holding it."""
    with reading(path), unpacked(path) as stream:
        size = 0
        while size <= MAX_TEXT_BYTES and (block := stream.read(2**22)):
            size += len(block)
    check_limit(f"the size of {path}, in bytes,", size, MAX_TEXT_BYTES, f"{_FEWER_ROWS}, or Parquet")
    return size


@contextmanager
def reading(path: object) -> Iterator[None]:
    try:
        yield
    except (DivkerError, MemoryError):
        raise
    except Exception as error:  # each library has its own ways to say that a file is broken
        raise DivkerError(
            f"Expected a readable file, but {path} could not be read ({error}). It may be damaged. Try saving it again."
        ) from error


def read_arrays(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    """The arrays of an .npz file, or the one of an .npy file under the name ''. Nothing is unpickled."""
    with reading(path):
        found = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(found, np.ndarray):
            check_limit(f"the number of values in {path}", found.size, MAX_DATA_VALUES, _FEWER_ROWS)
            return {"": np.array(found)}
        with found:
            return dict(found)


def holds_images(path: str) -> bool:
    return kind_of(path) == "array" and any(array.ndim > 2 for array in read_arrays(path).values())


def read_parquet(path: str | os.PathLike[str]) -> Any:
    parquet = import_extra("pyarrow.parquet", "parquet")
    with reading(path):
        size = parquet.read_metadata(path)
        check_limit(f"the number of values in {path}", size.num_rows * size.num_columns, MAX_DATA_VALUES, _FEWER_ROWS)
        return parquet.read_table(path).to_pandas()


def read_sheets(path: str | os.PathLike[str]) -> dict[str, list[Row]]:
    """The sheets of a workbook, with each cell as text that gives back its exact value."""
    openpyxl = import_extra("openpyxl", "excel")
    with reading(path), open(path, "rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # the size that a file claims is often wrong
            rows = enumerate(sheet.iter_rows(values_only=True), 1)
            sheets[sheet.title] = [(n, ["" if cell is None else str(cell).strip() for cell in row]) for n, row in rows]
        return sheets
