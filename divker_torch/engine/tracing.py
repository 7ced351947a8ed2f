"""Traces a step into a flat graph, in which the repeated evaluations of F and σ are merged.

It is imported on first use: these parts of torch take about a second to load, and some are private, so they may move.
"""

from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor
from torch._functorch.compile_utils import fx_graph_cse
from torch.fx import GraphModule
from torch.fx.experimental.proxy_tensor import make_fx

from divker_torch.engine.erfinv import fusable_erfinv
from divker_torch.engine.layout import lay_out, with_layout, with_rows
from divker_torch.engine.native import native_step
from divker_torch.engine.rewrites import in_known_operations

StepFunction = Callable[..., tuple[Tensor, ...]]

_ATEN = torch.ops.aten
_TUNING_VALUES = 2**15
_OPTIONS: dict[str, Any] = {"cpp.enable_floating_point_contract_flag": "fast"}  # fused multiply-adds


def traced(fn: StepFunction, args: list[Tensor], batched: int, column_major: bool) -> StepFunction:
    """The graph as it is: it gives the plain step's result to the last bit."""
    return with_layout(_for_any_rows(fn, args, batched, False, None), batched)


def native(fn: StepFunction, args: list[Tensor], batched: int, column_major: bool) -> StepFunction:
    # The axis of the rows is known by its size, so that is a prime which divides no other.
    rows = next(prime for prime in (23, 29, 31, 37, 41) if all(size % prime for size in _sizes(args, batched)))
    trial = with_rows(args, batched, rows)
    return native_step(_graph(fn, trial, "real", in_known_operations()), trial, batched)


def compiled(fn: StepFunction, args: list[Tensor], batched: int, column_major: bool) -> StepFunction:
    """By `torch.compile`. With `column_major` its kernels vectorise over paths, whatever is done to coordinates."""
    replaced = {_ATEN.erfinv.default: fusable_erfinv, _ATEN.bmm.default: _fusable_bmm}
    fast = torch.compile(_for_any_rows(fn, args, batched, column_major, replaced), fullgraph=True, options=_OPTIONS)
    # The first call's size decides whether the kernel uses threads.
    tuning = with_rows(args, batched, max(len(args[-1]), _TUNING_VALUES // args[-batched].shape[1]), column_major)
    for arg in tuning[-batched:]:
        torch._dynamo.maybe_mark_dynamic(arg, 0)
    fast(*tuning)
    return with_layout(fast, batched, column_major)


def _sizes(args: Sequence[Tensor], batched: int) -> set[int]:
    return {size for i, arg in enumerate(args) for size in arg.shape[i >= len(args) - batched :]}


def _for_any_rows(
    fn: StepFunction, args: list[Tensor], batched: int, column_major: bool, replaced: Any
) -> StepFunction:
    # Symbolic tracing ties equal sizes together, so the trial batch must differ from every other axis.
    trial = with_rows(args, batched, next(b for b in range(5, 99) if b not in _sizes(args, batched)), column_major)

    def pinned(*inputs: Tensor) -> Any:
        for i, (symbolic, real) in enumerate(zip(inputs, trial, strict=True)):
            for axis in range(i >= len(args) - batched, real.ndim):
                torch._check(symbolic.shape[axis] == real.shape[axis])
        return tuple(lay_out(out, column_major) for out in fn(*inputs))

    return _graph(pinned, trial, "symbolic", replaced).forward


def _graph(fn: StepFunction, args: list[Tensor], mode: Any, replaced: Any) -> GraphModule:
    pure = torch.func.functionalize(lambda inputs: fn(*inputs))
    module = make_fx(lambda *inputs: pure(inputs), replaced, tracing_mode=mode, _allow_non_fake_inputs=True)(*args)
    first_use: dict[int, Any] = {}  # each use of a closed-over tensor is its own node, which would hide repeats
    for node in module.graph.find_nodes(op="get_attr"):
        if (first := first_use.setdefault(id(attrgetter(node.target)(module)), node)) is not node:
            node.replace_all_uses_with(first)
    module.graph.eliminate_dead_code()
    return GraphModule(module, fx_graph_cse(module.graph))


def _fusable_bmm(a: Tensor, b: Tensor) -> Any:
    """A matrix times a vector for each path, or an outer product: as sums of products they join their neighbours."""
    return (a[..., None] * b[:, None]).sum(2) if 1 in (a.shape[1], a.shape[2], b.shape[2]) else NotImplemented
