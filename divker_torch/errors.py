"""What the package raises and warns. An error says what was expected, what it got, and what might help."""

import importlib
import math
import re
import sys
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral
from types import ModuleType
from typing import Any

from torch import Tensor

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
    """Raised for input that the package cannot use. The message says what to try instead."""


class SimulationError(DivkerError):
    """Raised when a simulation cannot give a right result, as when its paths blow up. The message gives the cause."""


class Overshoot(SimulationError):
    """The steps are too long to be stable."""


class FitError(DivkerError):
    """Raised when the estimates of `fit_sde` cannot be believed.

    Args:
        message: the cause.
        fit: the `SDEFit` where the search ended, which the error keeps as its `fit`.
    """

    def __init__(self, message: str, fit: Any = None) -> None:
        super().__init__(message)
        self.fit = fit


class DivkerWarning(UserWarning):
    """Says how the input was read, or that a result is noisy, or comes more slowly than it could."""


class KinkWarning(DivkerWarning):
    """Warns that paths cross a kink in the diffusion. The result is right, but takes many more steps."""


def notify(message: str) -> None:
    warnings.warn(message, DivkerWarning, stacklevel=2)


def printable(text: object, stream: Any = None) -> str:
    """With the letters spelled out that the stream's encoding lacks, as Windows' cp1252 lacks ν and α."""
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    return "".join(letter if letter.encode(encoding, "ignore") else _SPELLED.get(letter, "?") for letter in str(text))


def say(text: object) -> None:
    print(printable(text), flush=True)


@contextmanager
def enough_memory(what: str, remedy: str) -> Iterator[None]:
    """Turns running out of memory, in Python or in torch, into an error that names `what` ran, and a `remedy`."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not re.search("allocate memory|out of memory|bad_alloc", str(error)):
            raise
        raise DivkerError(f"Expected {what} to fit, but it ran out of memory. Try {remedy}.") from None


@contextmanager
def located(place: object) -> Iterator[None]:
    """Adds to an error the file, or other place, that it is about."""
    try:
        yield
    except DivkerError as error:
        raise DivkerError(f"In {place}: {error}") from None


def some_of(names: Sequence[str], most: int = 5) -> str:
    """For a message: the first few."""
    return ", ".join([*names[:most], "…"] if len(names) > most else names)


def one_line(error: BaseException) -> str:
    return " ".join(str(error).split())


def shape_or_type(value: Any) -> str:
    """For a message about something that should have been a tensor of a certain shape."""
    return f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if not any(value == choice for choice in choices):
        raise DivkerError(
            f"Expected a known value, but got {name}={value!r}. Try one of {', '.join(map(repr, choices))}."
        )


def check_number(name: str, value: Any, *, above: float = -math.inf, least: float = -math.inf) -> float:
    """Return `value` as a finite float within the bound."""
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    if not (math.isfinite(number) and number > above and number >= least):
        bound = f" above {above:g}" if above > -math.inf else f" of {least:g} or more" if least > -math.inf else ""
        raise DivkerError(f"Expected {name} to be a finite number{bound}, but got {value!r}.")
    return number


def check_count(name: str, value: Any, *, least: int = 1, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        bound = f"from {least} to {most:,}" if most < math.inf else f"of {least} or more"
        raise DivkerError(f"Expected {name} to be a whole number {bound}, but got {value!r}.")
    return int(value)


def missing_extra(module: str, extra: str) -> DivkerError:
    return DivkerError(
        f"Expected the package {module} of the {extra!r} extra, but it is not installed. Try `pip install "
        f"'.[{extra}]'` in a clone of divker-torch, or elsewhere `pip install 'divker-torch[{extra}] @ git+<its "
        "URL>'`."
    )


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise missing_extra(module.partition(".")[0], extra) from error
