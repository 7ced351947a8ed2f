"""Traces a step into a functional graph, and builds each route from it.

The graph edits nothing in place and holds no tensor that can change: the real-valued tensors that the step closes over
are its first arguments, and every other one is a private copy. Only such a graph can have its repeated evaluations of F
and σ merged, and its constants folded, without changing what it computes.

This module is imported on first use: these parts of torch take about a second to load, and some are private.
"""

from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor
from torch._functorch.compile_utils import fx_graph_cse
from torch.fx import GraphModule, Interpreter, Node
from torch.fx.experimental.proxy_tensor import make_fx

from divker_torch.compiler.erfinv import fusable_erfinv
from divker_torch.compiler.layout import lay_out, with_layout, with_rows
from divker_torch.compiler.native import NativeStep
from divker_torch.compiler.operations import Unsupported, name_of
from divker_torch.compiler.rewrites import in_known_operations
from divker_torch.compiler.safety_net import StepFunction
from divker_torch.systems.recording import Recorder

_ATEN = torch.ops.aten
_TUNING_VALUES = 2**15  # enough for torch.compile to choose threads
_OPTIONS: dict[str, Any] = {"cpp.enable_floating_point_contract_flag": "fast"}  # fused multiply-adds
_PRIMES = (23, 29, 31, 37, 41, 43, 47, 53, 59)


@dataclass(frozen=True)
class Program:
    """A step to be built. Each route returns a function of `(*record.parameters, *args)`."""

    fn: StepFunction
    args: list[Tensor]
    batched: int  # how many of the last arguments are (rows, ·)
    column_major: bool
    record: Recorder  # of `fn(*args)`

    def trial(self, column_major: bool = False) -> list[Tensor]:
        """The arguments for a trace. The rows' axis is known by its size, so that is a prime which divides no other."""
        rows = next(prime for prime in _PRIMES if all(size % prime for size in self.record.sizes))
        return with_rows(self.args, self.batched, rows, column_major)


def traced(program: Program) -> StepFunction:
    """The graph as it is: it gives the plain step's result to the last bit."""
    return with_layout(_for_any_rows(program, False, None), program.batched)


def native(program: Program) -> StepFunction:
    """As one C function."""
    trial = program.trial()
    module = _graph(program.fn, trial, program.record, "real", in_known_operations())
    return NativeStep(module, [*program.record.parameters, *trial], program.batched)


def compiled(program: Program) -> StepFunction:
    """By `torch.compile`. With `column_major` its kernels vectorise over paths, whatever is done to coordinates."""
    args = program.args
    batched = program.batched
    column_major = program.column_major
    replaced = {_ATEN.erfinv.default: fusable_erfinv, _ATEN.bmm.default: _fusable_bmm}
    fast = torch.compile(_for_any_rows(program, column_major, replaced), fullgraph=True, options=_OPTIONS)
    # The first call's size decides whether the kernel uses threads.
    tuning = with_rows(args, batched, max(len(args[-1]), _TUNING_VALUES // args[-batched].shape[1]), column_major)
    for arg in tuning[-batched:]:
        torch._dynamo.maybe_mark_dynamic(arg, 0)
    fast(*program.record.parameters, *tuning)
    return with_layout(fast, batched, column_major)


def _for_any_rows(program: Program, column_major: bool, replaced: Any) -> StepFunction:
    trial = program.trial(column_major)

    def pinned(*inputs: Tensor) -> Any:
        for i, (symbolic, real) in enumerate(zip(inputs, trial, strict=True)):
            for axis in range(i >= len(trial) - program.batched, real.ndim):
                torch._check(symbolic.shape[axis] == real.shape[axis])
        return tuple(lay_out(out, column_major) for out in program.fn(*inputs))

    return _graph(pinned, trial, program.record, "symbolic", replaced).forward


def _graph(fn: StepFunction, args: list[Tensor], record: Recorder, mode: Any, replaced: Any) -> GraphModule:
    def trace(function: StepFunction, rewrites: Any) -> GraphModule:
        return make_fx(lambda *inputs: function(*inputs), rewrites, tracing_mode=mode, _allow_non_fake_inputs=True)(
            *args
        )

    if record.edits_in_place:
        # Otherwise the derivative of an edited view is written in strides, which a later rewrite could change.
        with torch.autograd._force_original_view_tracking(True):
            module = trace(fn, None)
        _copy_constants(module, record)
        module = trace(_functional(module), replaced)
    else:
        module = trace(fn, replaced)
        _copy_constants(module, record)
    _take_as_arguments(module, record.parameters)
    module.graph.eliminate_dead_code()
    for node in module.graph.nodes:
        _refuse_side_effects(node)
    return GraphModule(module, fx_graph_cse(module.graph))


def _held(module: GraphModule) -> dict[Node, Tensor]:
    return {node: attrgetter(node.target)(module) for node in module.graph.find_nodes(op="get_attr")}


def _copy_constants(module: GraphModule, record: Recorder) -> None:
    """The record holds these tensors' values, so the graph must keep those values, whatever becomes of the tensors."""
    parameters, by_value = ({id(tensor) for tensor in kind} for kind in (record.parameters, record.closed_over))
    for node, tensor in _held(module).items():
        if id(tensor) in parameters:
            continue
        if id(tensor) not in by_value and any(name_of(user.target) != "lift_fresh" for user in node.users):
            raise Unsupported("it reads a tensor whose origin is unknown")
        node.target = f"constant_{node.name}"
        module.register_buffer(node.target, tensor.detach().clone())


def _functional(module: GraphModule) -> StepFunction:
    """`functionalize` follows only the tensors that it is given, so it is given those that the module holds too."""
    held = _held(module)
    distinct = {id(tensor): tensor for tensor in held.values()}

    def run(inputs: tuple[Tensor, ...], tensors: dict[int, Tensor]) -> Any:
        known: dict[Node, Any] = {node: tensors[id(tensor)] for node, tensor in held.items()}
        return Interpreter(module).run(*inputs, initial_env=known)

    return lambda *inputs: torch.func.functionalize(run)(inputs, distinct)


def _take_as_arguments(module: GraphModule, parameters: list[Tensor]) -> None:
    """Each use of a held tensor is its own node, which would hide repeats; afterwards a tensor is one node."""
    with module.graph.inserting_before(module.graph.find_nodes(op="placeholder")[0]):
        nodes = {id(tensor): module.graph.placeholder(f"parameter_{k}") for k, tensor in enumerate(parameters)}
    for node, tensor in _held(module).items():
        if (first := nodes.setdefault(id(tensor), node)) is not node:
            node.replace_all_uses_with(first)


def _refuse_side_effects(node: Node) -> None:
    schema = getattr(node.target, "_schema", None)
    if schema is not None and schema.is_mutable:
        raise Unsupported("it edits a tensor that outlives the call")
    if schema is not None and "as_strided" in schema.name:
        raise Unsupported("it depends on the layout of memory")


def _fusable_bmm(a: Tensor, b: Tensor) -> Any:
    """A matrix times a vector for each path, or an outer product: as sums of products they join their neighbours."""
    return (a[..., None] * b[:, None]).sum(2) if 1 in (a.shape[1], a.shape[2], b.shape[2]) else NotImplemented
