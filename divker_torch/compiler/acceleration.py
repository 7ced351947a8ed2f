"""Runs a step faster than `torch.func` does, with no second copy of its formula.

The step is traced once, and takes the first of three routes that works and repays: `native`, a small C function for
the CPU; `compiled`, by `torch.compile`; or the `traced` graph as it is. Routes are cached by a record of the whole
plain step, derivatives included. Each tensor that the step closes over is either an argument of the cached route or,
by its values, part of that record, so a changed closure is never served a stale step.
"""

import threading
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module

import torch
from cachetools import LRUCache
from torch import Tensor

from divker_torch.compiler import safety_net
from divker_torch.compiler.layout import with_layout, with_rows
from divker_torch.compiler.safety_net import SafetyNet, StepFunction
from divker_torch.errors import DivkerWarning, check_choice
from divker_torch.systems.recording import Recorder

_CACHE_SIZE = 32  # steps; a sweep over many systems must not fill the memory
_TRIAL_ROWS = 61  # a prime, so that the rows' axis is not taken for another
_READS_VALUES = "a coefficient or α reads a tensor's value in Python, as `if t < 1` and `math.exp(t)` do"


@dataclass(frozen=True)
class Workload:
    """Counts are used rather than timings, so that a program always takes the same routes, and gives the same bits."""

    calls: int
    values: int  # coordinates advanced, over all calls
    cost: float = 1.0  # of one step, in plain steps

    seconds_a_call = 1e-3  # of torch's own, for a plain step
    seconds_a_value = 4e-8

    @property
    def seconds(self) -> float:
        return self.cost * (self.calls * self.seconds_a_call + self.values * self.seconds_a_value)


@dataclass(frozen=True)
class CompilePolicy:
    """When a step is compiled. The default is `compile="auto"`: once the calls so far are enough to repay it."""

    allowed: bool = True
    native_at_once: bool = False
    compiled_at_once: bool = False
    traced_at_once: bool = False
    counts_earlier_calls: bool = True
    compiles_pilot: bool = True  # the step of the pilot paths, on which α is fitted

    trace_after = 0.8  # seconds of plain steps; each is about what building that route costs
    native_after = 0.8
    compile_after = 60.0
    worth_compiling = 2**18  # values in one round of training; over a run's many rounds they repay a native step

    @classmethod
    def of(cls, compile: bool | str) -> "CompilePolicy":
        """For the argument `compile=`."""
        check_choice("compile", compile, (True, False, "auto"))
        return cls(allowed=bool(compile), native_at_once=compile is True, compiled_at_once=compile is True)

    @classmethod
    def for_training(cls, compile: bool | str, values: int) -> "CompilePolicy":
        """Decides `"auto"` by the `values` of one round alone, so that a resumed run takes the unbroken one's route.

        A training fits α once, so its pilot's step would not repay compiling.
        """
        if compile != "auto":
            return cls.of(compile)
        return cls(values > cls.worth_compiling, native_at_once=True, counts_earlier_calls=False, compiles_pilot=False)

    @classmethod
    def for_minibatches(cls, compile: bool | str) -> "CompilePolicy":
        """For a step that is built once, and then serves a whole training."""
        return replace(cls.for_training(compile, cls.worth_compiling + 1), traced_at_once=True)

    def routes(self, so_far: float, work: Workload, device: torch.device) -> list[str]:
        """Those to try, the fastest first. `so_far` are the seconds of plain steps asked for, this `work` included."""
        counted = so_far if self.counts_earlier_calls else work.seconds
        repays = {
            "native": self.allowed and device.type == "cpu" and (self.native_at_once or counted > self.native_after),
            "compiled": self.allowed and (self.compiled_at_once or counted > self.compile_after),
            "traced": self.traced_at_once or so_far > self.trace_after,
        }
        return [route for route in repays if repays[route]]


@dataclass(frozen=True)
class Accelerator:
    """How one call of the estimator speeds up its steps."""

    fingerprint: Hashable  # of the coefficients; it only counts the work asked of them
    traceable: bool
    policy: CompilePolicy
    column_major: bool

    def __call__(self, fn: StepFunction, example: Sequence[Tensor], batched: int, work: Workload) -> SafetyNet | None:
        """A faster `fn`, if there is one. The last `batched` arguments are `(rows, ·)`, for any rows from 2 up.

        The `example` should have rows from across the batch, at which no term of the step vanishes.
        """
        shapes = tuple((a.dtype, a.shape[i >= len(example) - batched :]) for i, a in enumerate(example))
        with _lock, torch.inference_mode(False), torch.no_grad():
            seconds = _seconds.setdefault((self.fingerprint, shapes), [0.0])
            seconds[0] += work.seconds
            if not (wanted := self.policy.routes(seconds[0], work, example[0].device)):
                return None
            args = with_rows(example, batched, _TRIAL_ROWS)
            recorder = Recorder(*args)
            result = recorder.run(fn, *args) if self.traceable else ()
            if recorder.reads_values or not self.traceable:
                if "compiled" in wanted:
                    _warn_once(_READS_VALUES)
                return None
            key = (recorder.key(), shapes, args[0].device, self.column_major, torch.get_default_dtype())
            routes = _cache.setdefault(key, {})
            for route in wanted:
                if route not in routes:
                    routes[route] = _build(route, fn, args, batched, self.column_major, recorder)
                if callable(built := routes[route]):
                    fast = partial(built, *recorder.parameters)
                    if _passes(fast, fn, args, result):
                        return SafetyNet(with_layout(fn, batched), fast, batched)
                    safety_net.warn_of_mismatch()
                    return None
                if route == "compiled":
                    _warn_once(built, "building" if "compiler" in built else None)
        return None


_lock = threading.RLock()  # tracing is not safe in two threads at once
_seconds: LRUCache[Hashable, list[float]] = LRUCache(_CACHE_SIZE)
_cache: LRUCache[Hashable, dict[str, StepFunction | str]] = LRUCache(_CACHE_SIZE)  # each route, or why it is closed
_warned: set[str] = set()


def _passes(fast: StepFunction, fn: StepFunction, args: list[Tensor], expected: Sequence[Tensor]) -> bool:
    try:
        return safety_net.agrees(fast(*args), expected, fn, args)
    except (RuntimeError, TypeError, IndexError):
        return False


def _build(
    route: str, fn: StepFunction, args: list[Tensor], batched: int, column_major: bool, record: Recorder
) -> StepFunction | str:
    """The route, or the reason why it is closed."""
    try:
        with warnings.catch_warnings(action="ignore"):
            tracing = import_module("divker_torch.compiler.tracing")
            fast: StepFunction = getattr(tracing, route)(tracing.Program(fn, args, batched, column_major, record))
            fast(*record.parameters, *args)  # a graph may not run on other rows than it was traced with
    except Exception as error:  # whatever went wrong, the plain step still works
        cause = getattr(error, "inner_exception", error)  # the compiler's own wrapper says nothing
        reason = f"{type(cause).__name__}: {str(cause).strip().partition(chr(10))[0]}"
        if isinstance(error, ImportError | AttributeError):  # a private name of torch has moved
            _warn_once(reason)
        elif isinstance(error, OSError):  # the C step could not be built or loaded
            _warn_once(reason, "building")
        return reason
    return fast


def _warn_once(reason: str, kind: str | None = None) -> None:
    """Once for each reason, or for each `kind` of them."""
    if (kind or reason) not in _warned:
        _warned.add(kind or reason)
        warnings.warn(
            f"The step could not be compiled ({reason}), so it runs in a slower way that is as right. Compiling needs "
            "a C and C++ compiler, a temporary folder that allows programs, and coefficients made of tensor "
            "operations; compile=False silences this.",
            DivkerWarning,
            stacklevel=3,
        )
