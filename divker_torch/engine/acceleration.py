"""Runs a step faster than `torch.func` does, with no second copy of its formula.

The step is traced once into a flat graph of tensor operations, in which the repeated evaluations of F
and σ are merged and vanishing terms are gone. The graph runs as it is, or under `torch.compile`. Graphs
are cached by a record of the whole plain step, derivatives included, so a changed closure is never served a stale one.
A call that takes one up still checks it against the plain step.
"""

import threading
import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, TypeVar

import torch
from torch import Tensor

from divker_torch.errors import DivkerWarning
from divker_torch.systems.recording import Recorder

StepFunction = Callable[..., tuple[Tensor, ...]]
Entry = TypeVar("Entry")

# Rough costs of a plain step. They decide when tracing and compiling repay; counts are used rather than
# timings, so that a given job always takes the same route and a seed always gives the same bits.
_SECONDS_A_CALL, _SECONDS_A_VALUE = 1e-3, 4e-8
_TRACE_AFTER, _COMPILE_AFTER = 0.8, 80.0
_CACHE_SIZE, _TRIAL_ROWS, _TUNING_VALUES = 32, 61, 2**15
_OPTIONS: dict[str, Any] = {"cpp.enable_floating_point_contract_flag": "fast"}  # fused multiply-adds
_READS_VALUES = "a coefficient or α reads a tensor's value in Python, as `if t < 1` and `math.exp(t)` do"


@dataclass(frozen=True)
class Workload:
    calls: int
    values: int  # coordinates advanced, over all calls
    effort: float = 1.0

    @property
    def seconds(self) -> float:
        return self.effort * (self.calls * _SECONDS_A_CALL + self.values * _SECONDS_A_VALUE)

    @property
    def repays_compiling(self) -> bool:
        return self.seconds > _COMPILE_AFTER


@dataclass(frozen=True)
class Accelerator:
    """How one call of the estimator speeds up its steps."""

    fingerprint: Hashable  # of the coefficients; it only counts the work asked of them
    traceable: bool
    compile: bool
    column_major: bool  # compiled kernels then vectorise over paths, whatever the system does to coordinates

    def __call__(
        self, fn: StepFunction, example: Sequence[Tensor], batched: int, work: Workload
    ) -> StepFunction | None:
        """A faster `fn`, if there is one. The last `batched` arguments are `(rows, ·)`, for any rows from 2 up."""
        shapes = tuple((a.dtype, a.shape[i >= len(example) - batched :]) for i, a in enumerate(example))
        with _lock, torch.inference_mode(False), torch.no_grad():
            seconds = _used(_seconds, (self.fingerprint, shapes), [0.0])
            seconds[0] += work.seconds
            if not self.compile and not (self.traceable and seconds[0] > _TRACE_AFTER):
                return None
            args = _with_rows(example, batched, _TRIAL_ROWS, False)
            recorder = Recorder(*args)
            wanted = recorder.run(fn, *args) if self.traceable else ()
            if recorder.reads_values or not self.traceable:
                if self.compile:
                    _warn_once(_READS_VALUES)
                return None
            key = (tuple(recorder.fingerprint), shapes, args[0].device, self.column_major)
            routes = _used(_cache, key, _Known(recorder.closed_over)).routes
            for compiled in (True, False) if self.compile else (False,) * (seconds[0] > _TRACE_AFTER):
                known = routes.get(compiled)
                if known is None or (callable(known) and not _agrees(known(*args), wanted, _slack(compiled, batched))):
                    routes[compiled] = _build(fn, args, batched, compiled, compiled and self.column_major)
                if callable(fast := routes[compiled]):
                    return fast
                if compiled:
                    _warn_once(fast)
        return None


@dataclass
class _Known:
    """Each route of one step, or the reason why there is none."""

    closed_over: list[Tensor]
    routes: dict[bool, StepFunction | str] = field(default_factory=dict)


_lock = threading.RLock()  # tracing is not safe in two threads at once
_seconds: dict[Hashable, list[float]] = {}
_cache: dict[Hashable, _Known] = {}
_warned: set[str] = set()


def _used(cache: dict[Hashable, Entry], key: Hashable, new: Entry) -> Entry:
    """The entry, moved to the end; the least recently used one makes room."""
    entry = cache[key] = cache.pop(key, new)
    if len(cache) > _CACHE_SIZE:
        del cache[next(iter(cache))]
    return entry


def _slack(compiled: bool, batched: int) -> float:
    """A step of fixed size is a pilot's, whose least-squares fit magnifies rounding."""
    return 1e-6 if not compiled else 1e-3 if batched else 5e-2


def _agrees(got: Sequence[Tensor], wanted: Sequence[Tensor], slack: float) -> bool:
    return all(
        a.shape == b.shape and torch.allclose(a, b, 0, slack * float(b.nan_to_num(0, 0, 0).abs().max()), equal_nan=True)
        for a, b in zip(got, wanted, strict=True)
    )


def _with_rows(args: Sequence[Tensor], batched: int, rows: int, column_major: bool) -> list[Tensor]:
    fixed, index = len(args) - batched, torch.arange(rows)
    return [a.clone() if i < fixed else _lay_out(a[index % len(a)], column_major) for i, a in enumerate(args)]


def _build(
    fn: StepFunction, args: list[Tensor], batched: int, compiled: bool, column_major: bool
) -> StepFunction | str:
    try:
        with warnings.catch_warnings(action="ignore"):
            fast = _trace(fn, args, batched, compiled, column_major)
            if compiled:
                fast = torch.compile(fast, fullgraph=True, options=_OPTIONS)
                # The first call's size decides whether the kernel uses threads.
                rows = max(_TRIAL_ROWS, _TUNING_VALUES // args[-batched].shape[1]) if batched else 0
                tuning = _with_rows(args, batched, rows, column_major)
                for arg in tuning[len(args) - batched :]:
                    torch._dynamo.maybe_mark_dynamic(arg, 0)
                fast(*tuning)
            fast = with_layout(fast, batched, column_major)
            # A traced step replaces the plain one part-way through a program, so it must agree to the last bit.
            if not _agrees(fast(*args), fn(*args), _slack(compiled, batched) * compiled):
                return "its result differs from the plain step's"
    except Exception as error:  # whatever went wrong, the plain step still works
        cause = getattr(error, "inner_exception", error)  # the compiler's own wrapper says nothing
        return f"{type(cause).__name__}: {str(cause).strip().partition(chr(10))[0]}"
    return fast


def _warn_once(reason: str) -> None:
    if reason not in _warned:
        _warned.add(reason)
        warnings.warn(
            f"The step could not be compiled ({reason}), so it runs uncompiled: as right, but slower. Compiling "
            "needs a C++ compiler and coefficients made of tensor operations; compile=False silences this.",
            DivkerWarning,
            stacklevel=3,
        )


def _lay_out(x: Tensor, column_major: bool) -> Tensor:
    """The strides are set even on an axis of size 1, where they mean nothing: others would cause a recompile."""
    rows, M = x.shape
    if x.stride() == ((1, rows) if column_major else (M, 1)):
        return x
    return x.t().contiguous().view(-1).view(M, rows).t() if column_major else x.contiguous().view(-1).view(rows, M)


def with_layout(fn: StepFunction, batched: int, column_major: bool = False) -> StepFunction:
    """`fn`, with its last `batched` arguments brought to one memory layout first."""

    def call(*args: Tensor) -> tuple[Tensor, ...]:
        fixed = len(args) - batched
        return fn(*args[:fixed], *(_lay_out(arg, column_major) for arg in args[fixed:]))

    return call


def _fusable_bmm(a: Tensor, b: Tensor) -> Any:
    """A matrix times a vector for each path, or an outer product: as sums of products they join their neighbours."""
    return (a[..., None] * b[:, None]).sum(2) if 1 in (a.shape[1], a.shape[2], b.shape[2]) else NotImplemented


def _trace(fn: StepFunction, args: list[Tensor], batched: int, compiled: bool, column_major: bool) -> StepFunction:
    # Imported here: they take about a second, which short jobs never pay.
    from torch._functorch.compile_utils import fx_graph_cse
    from torch.fx.experimental.proxy_tensor import make_fx

    from divker_torch.engine.erfinv import fusable_erfinv

    fixed = len(args) - batched
    # Symbolic tracing ties equal sizes together, so the trial batch must differ from every other axis.
    sizes = {size for i, arg in enumerate(args) for size in arg.shape[i >= fixed :]}
    trial = _with_rows(args, batched, next(b for b in range(5, 99) if b not in sizes), column_major)

    def pinned(*inputs: Tensor) -> Any:
        for i, (symbolic, real) in enumerate(zip(inputs, trial, strict=True)):
            for axis in range(i >= fixed, real.ndim):
                torch._check(symbolic.shape[axis] == real.shape[axis])
        return tuple(_lay_out(out, column_major) if out.ndim == 2 else out for out in fn(*inputs))

    replaced: Any = (
        {torch.ops.aten.erfinv.default: fusable_erfinv, torch.ops.aten.bmm.default: _fusable_bmm} if compiled else None
    )
    module = make_fx(torch.func.functionalize(pinned), replaced, tracing_mode="symbolic", _allow_non_fake_inputs=True)(
        *trial
    )
    first_use: dict[int, Any] = {}  # each use of a closed-over tensor is its own node, which would hide repeats
    for node in module.graph.find_nodes(op="get_attr"):
        node.replace_all_uses_with(first_use.setdefault(id(attrgetter(node.target)(module)), node))
    module.graph.eliminate_dead_code()
    return torch.fx.GraphModule(module, fx_graph_cse(module.graph)).forward
