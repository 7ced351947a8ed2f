"""How the commands speak."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from divker_torch.errors import DivkerWarning


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print the package's own warnings as sentences, each once, with no file and line."""
    with warnings.catch_warnings():
        show, seen = warnings.showwarning, set()

        def show_plainly(message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> None:
            if not issubclass(category, DivkerWarning):
                show(message, category, *args, **kwargs)
            elif str(message) not in seen:
                seen.add(str(message))
                print(f"Warning: {message}", file=sys.stderr)

        warnings.showwarning = show_plainly
        yield
