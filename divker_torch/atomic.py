"""The one way in which the package writes a file."""

import io
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from divker_torch.errors import DivkerError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[io.BytesIO]:
    """A stream that is written beside the file and then renamed, so a crash or a full disk leaves the old one whole."""
    yield (stream := io.BytesIO())
    target = Path(path).expanduser().resolve()  # a link stays one
    partial = target.with_name(f"{target.name}.{os.getpid()}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            if target.is_file():
                shutil.copymode(target, partial)  # a private file stays private
            file.write(stream.getbuffer())
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise DivkerError(
            f"Expected to write {path}, but it could not be written ({error.strerror}); any earlier file there is "
            "intact. Try freeing some space, or another place."
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with replacing(path) as stream:
        stream.write(text.encode())
