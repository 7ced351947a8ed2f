"""Runs a step faster than `torch.func` does, with no second copy of its formula.

The step is traced once into a flat graph of tensor operations, in which the repeated evaluations of F
and σ are merged and vanishing terms are gone. The graph runs as it is, or under `torch.compile`. Graphs
are cached by the fingerprint of the user's functions, so a changed closure is never served a stale one.
"""

import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from divker_torch.errors import DivkerWarning

StepFunction = Callable[..., tuple[Tensor, ...]]

# Rough costs of a plain step. They decide when tracing and compiling repay; counts are used rather than
# timings, so that a given job always takes the same route and a seed always gives the same bits.
_SECONDS_A_CALL, _SECONDS_A_VALUE = 1e-3, 4e-8
_TRACE_AFTER, _COMPILE_AFTER = 0.8, 80.0
_CACHE_SIZE = 32
_OPTIONS: dict[str, Any] = {"cpp.enable_floating_point_contract_flag": "fast"}  # fused multiply-adds
_READS_VALUES = "a coefficient reads a tensor's value in Python, as `if t < 1` and `math.exp(t)` do"


@dataclass(frozen=True)
class Workload:
    calls: int
    values: int  # coordinates advanced, over all calls

    @property
    def seconds(self) -> float:
        return self.calls * _SECONDS_A_CALL + self.values * _SECONDS_A_VALUE

    @property
    def repays_compiling(self) -> bool:
        return self.seconds > _COMPILE_AFTER


@dataclass(frozen=True)
class Accelerator:
    """How one call of the estimator speeds up its steps."""

    fingerprint: Hashable
    traceable: bool
    compile: bool
    column_major: bool  # compiled kernels then vectorise over paths, whatever the system does to coordinates

    def __call__(
        self, fn: StepFunction, example: Sequence[Tensor], batched: int, work: Workload
    ) -> StepFunction | None:
        """A faster `fn`, if there is one. The last `batched` arguments are `(rows, M)`, for any rows from 2 up."""
        key = (self.fingerprint, self.column_major, *(a.shape for a in example[: len(example) - batched]))
        known = _cache[key] = _cache.pop(key) if key in _cache else _Known()
        if len(_cache) > _CACHE_SIZE:
            del _cache[next(iter(_cache))]
        known.seconds += work.seconds

        def route(compiled: bool) -> StepFunction | str:
            if compiled not in known.routes:
                known.routes[compiled] = _build(fn, example, batched, compiled, compiled and self.column_major)
            return known.routes[compiled]

        if self.compile:
            if callable(fast := route(compiled=True) if self.traceable else _READS_VALUES):
                return fast
            _warn_once(fast)
        if self.traceable and known.seconds > _TRACE_AFTER and callable(fast := route(compiled=False)):
            return fast
        return None


@dataclass
class _Known:
    """What is known of one step: the work asked of it so far, and each route, or the reason why there is none."""

    seconds: float = 0.0
    routes: dict[bool, StepFunction | str] = field(default_factory=dict)


def _build(
    fn: StepFunction, example: Sequence[Tensor], batched: int, compiled: bool, column_major: bool
) -> StepFunction | str:
    fixed = len(example) - batched
    # A traced step replaces the plain one part-way through a program, so it must agree to the last bit.
    tolerance = 1e-2 if compiled else 0.0
    try:
        with torch.inference_mode(False), torch.no_grad(), warnings.catch_warnings(action="ignore"):
            args = [a.clone() if i < fixed else _lay_out(a.clone(), column_major) for i, a in enumerate(example)]
            fast = _trace(fn, args, batched, compiled, column_major)
            if compiled:
                for arg in args[fixed:]:
                    torch._dynamo.maybe_mark_dynamic(arg, 0)
                fast = torch.compile(fast, fullgraph=True, options=_OPTIONS)
            for got, wanted in zip(fast(*args), with_layout(fn, batched)(*args), strict=True):
                slack = tolerance * float(wanted.nan_to_num(0, 0, 0).abs().max())
                torch.testing.assert_close(got, wanted, rtol=0, atol=slack, equal_nan=True)
    except Exception as error:  # whatever went wrong, the plain step still works
        cause = getattr(error, "inner_exception", error)  # the compiler's own wrapper says nothing
        return f"{type(cause).__name__}: {str(cause).strip().partition(chr(10))[0]}"
    return with_layout(fast, batched, column_major)


_cache: dict[Hashable, _Known] = {}  # the least recently used first
_warned: set[str] = set()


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


def _trace(fn: StepFunction, args: list[Tensor], batched: int, compiled: bool, column_major: bool) -> StepFunction:
    # Imported here: they take about a second, which short jobs never pay.
    from torch._functorch.compile_utils import fx_graph_cse
    from torch.fx.experimental.proxy_tensor import make_fx

    from divker_torch.engine.erfinv import fusable_erfinv

    fixed = len(args) - batched
    # Symbolic tracing ties equal sizes together, so the trial batch must differ from every other axis.
    sizes = {size for i, arg in enumerate(args) for size in arg.shape[i >= fixed :]}
    index = torch.arange(next(b for b in range(5, 99) if b not in sizes))
    trial = [arg if i < fixed else _lay_out(arg[index % len(arg)], column_major) for i, arg in enumerate(args)]

    def pinned(*inputs: Tensor) -> Any:
        for i, (symbolic, real) in enumerate(zip(inputs, trial, strict=True)):
            for axis in range(i >= fixed, real.ndim):
                torch._check(symbolic.shape[axis] == real.shape[axis])
        return tuple(_lay_out(out, column_major) if out.ndim == 2 else out for out in fn(*inputs))

    replaced = {torch.ops.aten.erfinv.default: fusable_erfinv} if compiled else None
    module = make_fx(torch.func.functionalize(pinned), replaced, tracing_mode="symbolic", _allow_non_fake_inputs=True)(
        *trial
    )
    first_use: dict[int, Any] = {}  # each use of a closed-over tensor is its own node, which would hide repeats
    for node in module.graph.find_nodes(op="get_attr"):
        node.replace_all_uses_with(first_use.setdefault(id(attrgetter(node.target)(module)), node))
    module.graph.eliminate_dead_code()
    return torch.fx.GraphModule(module, fx_graph_cse(module.graph)).forward
