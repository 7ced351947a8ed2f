"""Opens files of every supported kind. The end of a file's name says which it is."""

import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from divker_torch.errors import DivkerError, import_extra, one_line
from divker_torch.limits import MAX_DATA_VALUES, MAX_TEXT_BYTES, check_limit

_KINDS = {".xlsx": "xlsx", ".xlsm": "xlsx", ".parquet": "parquet", ".pq": "parquet", ".npy": "array", ".npz": "array"}
_FEWER_ROWS = "a subset of the rows"

FileName = str | os.PathLike[str]


def kind_of(path: FileName) -> str:
    """`text`, `xlsx`, `parquet` or `array`."""
    if not Path(path).is_file():
        raise DivkerError(f"Expected a file, but there is no file at {Path(path).absolute()}. Try checking the path.")
    return _KINDS.get(Path(path).suffix.lower(), "text")


@contextmanager
def reading(path: object) -> Iterator[None]:
    try:
        yield
    except (DivkerError, MemoryError):
        raise
    except Exception as error:  # each library has its own ways to say that a file is broken
        raise DivkerError(
            f"Expected a readable file, but {path} could not be read ({one_line(error)}). It may be damaged, or not "
            "what its name says. Try saving it again."
        ) from error


def read_bytes(path: FileName) -> bytes:
    with reading(path), pd.io.common.get_handle(Path(path), "rb", compression="infer", is_text=False) as opened:
        raw: bytes = opened.handle.read(MAX_TEXT_BYTES + 1)
    check_limit(f"the size of {path}, in bytes,", len(raw), MAX_TEXT_BYTES, f"{_FEWER_ROWS}, or Parquet")
    return raw


def is_plain_text(path: Path) -> bool:
    """Whether it is UTF-8 as it stands, with no control code or backslash that would need a closer look."""
    with reading(path), path.open(encoding="utf-8", errors="replace", newline="\n") as file:
        blocks = iter(lambda: file.read(2**17), "")
        is_small_enough = path.stat().st_size <= MAX_TEXT_BYTES
        return is_small_enough and not any(odd in block for block in blocks for odd in "\0\x1a\\\ufffd")


def read_arrays(path: FileName) -> dict[str, np.ndarray]:
    """The arrays of an .npz file, or the one of an .npy file, unread, under the name ''. Nothing is unpickled."""
    with reading(path):
        found = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(found, np.ndarray):
            check_limit(f"the number of values in {path}", found.size, MAX_DATA_VALUES, _FEWER_ROWS)
            return {"": found}
        with found:
            _check_archive(path, 8 * MAX_DATA_VALUES)
            return dict(found)


def holds_images(path: FileName) -> bool:
    return kind_of(path) == "array" and any(array.ndim > 2 for array in read_arrays(path).values())


def read_parquet(path: FileName) -> pd.DataFrame:
    parquet = import_extra("pyarrow.parquet", "parquet")
    with reading(path):
        size = parquet.read_metadata(path)
        check_limit(f"the number of values in {path}", size.num_rows * size.num_columns, MAX_DATA_VALUES, _FEWER_ROWS)
        return parquet.read_table(path).to_pandas(integer_object_nulls=True)  # as floats, long ones would lose digits


def read_sheets(path: FileName) -> dict[str, pd.DataFrame]:
    """Each with its cells as they are, and no header."""
    import_extra("openpyxl", "excel")
    with reading(path):
        _check_archive(path, MAX_TEXT_BYTES)
        return dict(pd.read_excel(path, None, header=None, dtype=object, keep_default_na=False))


def _check_archive(path: FileName, limit: int) -> None:
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    check_limit(f"the unpacked size of {path}, in bytes,", size, limit, _FEWER_ROWS)
