"""Notices where a dtype cannot hold a system's numbers or steps, and then works in float64."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor

from divker_torch.errors import DivkerError, SimulationError
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.units import spread_of

Result = TypeVar("Result")

# Lengths and their inverses get squared, with some factors to spare. In float32 this leaves 1e-14 to 1e14.
_USABLE_EXPONENT = 0.365
# Rounding adds about 0.1% to the variance of a step that is this many times the spacing of the numbers.
_SHORTEST_STEP = 8
_AFFECTED_SHARE = 0.25  # of the paths; a velocity that passes through 0 makes a few steps short in any dtype
_HARMLESS = 0.01  # of the spread: the most that rounding may add up to, even if it all goes one way


class TooNarrow(Exception):
    """The dtype in use cannot hold the numbers. The message is a sentence that says which."""


class Precision:
    """Runs a block in a dtype, and again in float64 if it raises `TooNarrow`. If that fails too, it raises an error.

    for attempt in Precision(x.dtype):
        with attempt as dtype:
            ...
    """

    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype = dtype
        self.fault: BaseException | None = None  # of the narrower dtype
        self.is_done = False

    def __iter__(self) -> Iterator["Precision"]:
        while not self.is_done:
            yield self

    def __enter__(self) -> torch.dtype:
        return self.dtype

    def __exit__(self, _: Any, error: BaseException | None, __: Any) -> bool:
        self.is_done = error is None
        if isinstance(error, TooNarrow):
            if self.dtype == torch.float64:
                raise DivkerError(
                    f"{error} Try measuring the state from a nearby origin, and in units of about its spread."
                ) from None
            self.dtype = torch.float64
            self.fault = error
            return True
        # As from float32 weights, or from a device without float64.
        is_from_dtype = isinstance(error, DivkerError | RuntimeError | TypeError)
        if self.fault and is_from_dtype and not isinstance(error, SimulationError):
            raise DivkerError(
                f"{self.fault} The call could not be repeated in float64. Try float64 for x0 and the SDE's tensors, on "
                "the CPU."
            ) from None
        return False


def in_enough_precision(run: Callable[[torch.dtype], Result], dtype: torch.dtype) -> Result:
    for attempt in Precision(dtype):
        with attempt as wide:
            found = run(wide)
    return found


def check_breaks(times: Tensor, dtype: torch.dtype) -> None:
    """Raise `TooNarrow` if rounding the time changes the length of a pulse between these switches by over 1%."""
    if len(short := times[1:][times.diff() * _HARMLESS < torch.finfo(dtype).eps * times[1:].abs()]):
        raise TooNarrow(f"Expected {_name(dtype)} to resolve a pulse that ends at t = {short[0]:.9g}, but it cannot.")


def check_range(what: str, values: Tensor) -> None:
    """Raise `TooNarrow` unless each column of `values`, `(B, ·)`, is 0 or of a size whose square the dtype holds."""
    sizes = values.detach().abs().amax(0)
    largest = torch.finfo(values.dtype).max ** _USABLE_EXPONENT
    if len(outside := sizes[(sizes > largest) | ((sizes > 0) & (sizes < 1 / largest))]):
        raise TooNarrow(
            f"Expected {what} to be between {1 / largest:.0e} and {largest:.0e} in size, the range in which "
            f"{_name(values.dtype)} can hold squares and derivatives, but got {float(outside[0]):.2g}."
        )


def check_system(system: FlatSDE, times: Tensor, sample: Tensor, x0: Tensor) -> None:
    """Raise `TooNarrow` for what shows before any step. The system has the context of the `sample` of `x0`."""
    check_range("the spread of each coordinate", system.scale[None])
    if len(times) > 1:
        dt = float(times.diff().max())
        spread = spread_of(x0)
        check_steps(system, times[0].to(sample), dt, len(times) - 1, sample, spread, started=False)


@torch.no_grad()
def check_steps(
    system: FlatSDE, t: Tensor, dt: float, steps: int, x: Tensor, spread: Tensor, started: bool = True
) -> None:
    """Raise `TooNarrow` if a run of that many steps of `dt`, through the states `x`, loses them to rounding.

    `spread` is that of all paths, or 0. Until the paths have `started`, a coordinate without noise may merely be at
    rest, and is passed over.
    """
    eps = torch.finfo(x.dtype).eps
    if system.uses_time and eps * abs(float(t)) > dt:
        raise TooNarrow(f"Expected {_name(x.dtype)} to tell times {dt:.2g} apart, but at t = {float(t):.9g} it cannot.")
    spacing = eps * x.abs()
    matters = steps * spacing.mean(0) > _HARMLESS * spread
    if not matters.any():
        return
    noise = system.noise.size(system.sigma(t, x)) * dt**0.5
    step = noise + system.F(t, x).abs() * dt
    lost = ((step if started else noise) > 0) & (step < _SHORTEST_STEP * spacing) & matters
    if len(affected := (lost.to(x.dtype).mean(0) > _AFFECTED_SHARE).nonzero()):
        k = int(affected[0])
        raise TooNarrow(
            f"Expected steps that {_name(x.dtype)} can resolve, but coordinate {k} is about "
            f"{float(x[:, k].abs().mean()):.3g} and moves by {float(step[:, k].mean()):.2g} a step, so its steps are "
            "lost to rounding."
        )


def narrowed(x: Tensor, *others: Tensor, like: Tensor) -> list[Tensor]:
    """States and what belongs to them, in the dtype of the caller's states, or an error if that cannot hold them."""
    dtype = like.dtype
    found = [part.to(dtype) for part in (x, *others)]
    if x.dtype == dtype:
        return found
    remedy = "Try x0.double(), and the results will be float64 too."
    if not all(part.isfinite().all() for part in found):
        raise DivkerError(f"Expected results within the range of {_name(dtype)}, but some are larger. {remedy}")
    states = x.detach().reshape(-1, like[0].numel())
    spread = spread_of(states)
    if ((spread > 0) & (spread < torch.finfo(dtype).eps * states.abs().mean(0))).any():
        raise DivkerError(
            f"Expected {_name(dtype)} to hold the states, but its rounding is larger than their spread. {remedy}"
        )
    return found


def _name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")
