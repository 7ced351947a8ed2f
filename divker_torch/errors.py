"""What the package raises and warns. Each message says what came, what was expected and the cure."""

import importlib
import math
import re
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from numbers import Integral
from types import ModuleType
from typing import Any

_SPELLED = {
    "ν": "nu",
    "α": "alpha",
    "σ": "sigma",
    "Σ": "Sigma",
    "β": "beta",
    "∇": "grad ",
    "→": "->",
    "−": "-",
    "₀": "0",
}


class DivkerError(ValueError):
    """Input that the package cannot use."""


class SimulationError(DivkerError):
    """Paths or covectors stopped being valid part-way; the message gives the time."""


class DivkerWarning(UserWarning):
    """The result may not be what was meant, or comes more slowly than it could."""


class KinkWarning(DivkerWarning):
    """A coefficient is not smooth enough for the formula, which is then biased."""


def notify(message: str) -> None:
    warnings.warn(message, DivkerWarning, stacklevel=2)


def printable(text: object, stream: Any = None) -> str:
    """With the letters spelled out that the stream's encoding lacks, as Windows' cp1252 lacks ν and α."""
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    return "".join(letter if letter.encode(encoding, "ignore") else _SPELLED.get(letter, "?") for letter in str(text))


def say(text: object) -> None:
    print(printable(text), flush=True)


@contextmanager
def enough_memory(what: str, cure: str) -> Iterator[None]:
    """Turns running out of memory, in Python or in torch, into a sentence."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not re.search("allocate memory|out of memory|bad_alloc", str(error)):
            raise
        raise DivkerError(f"{what} ran out of memory. {cure}.") from None


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if not any(value == choice for choice in choices):
        raise DivkerError(f"{name}={value!r} is unknown; use one of {', '.join(map(repr, choices))}.")


def check_number(name: str, value: Any, *, above: float = -math.inf, least: float = -math.inf) -> float:
    """Return `value` as a finite float within the bound."""
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    if not (math.isfinite(number) and number > above and number >= least):
        bound = f" above {above:g}" if above > -math.inf else f" of {least:g} or more" if least > -math.inf else ""
        raise DivkerError(f"{name} must be a finite number{bound}, but {value!r} came.")
    return number


def check_count(name: str, value: Any, *, least: int = 1, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        bound = f"from {least} to {most:,}" if most < math.inf else f"of {least} or more"
        raise DivkerError(f"{name} must be a whole number {bound}, but {value!r} came.")
    return int(value)


def missing_extra(module: str, extra: str) -> DivkerError:
    return DivkerError(
        f"This needs the package {module}, which is in the {extra!r} extra. In a clone of divker-torch run "
        f"`pip install '.[{extra}]'`; elsewhere `pip install 'divker-torch[{extra}] @ git+<its URL>'`."
    )


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise missing_extra(module.partition(".")[0], extra) from error
