"""Turns the traced graph of a step into loops that advance one path.

Every number that belongs to a path gets a *slot*. In place of each tensor stands one of addresses,
`slot · rows + row`, so an operation that only rearranges is simply run on the addresses, and costs nothing later. What
is the same for all paths (the time, weights) is left to torch, and read from one flat array.

The graph must be functional, and hold constants only. All that is decided here follows from its operations, shapes,
dtypes and constants, never from the values of the trial arguments.
"""

import operator
from bisect import bisect_right
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.fx import GraphModule, Interpreter, Node
from torch.fx.node import map_arg

from divker_torch.compiler import operations
from divker_torch.compiler.elementary import is_called
from divker_torch.compiler.operations import Unsupported

_VIEWS = {"alias", "detach", "view", "expand", "squeeze", "unsqueeze", "t", "transpose", "slice", "select", "unbind"}
_INTEGERS = {torch.float32: torch.int32, torch.float64: torch.int64}
_LONGEST_TEXT = 500  # characters of an inlined expression; nested ones could otherwise double without end
# Operations on single numbers in one loop. Each waits for the one before, so the processor has to overlap the loop's
# turns, and it can only if they are short.
_LONGEST_CHAIN = 32
_MOST_TERMS, _MOST_SLOTS = 2**16, 2**22  # for a path: beyond them torch's own kernels are as fast


@dataclass(frozen=True)
class Operand:
    places: np.ndarray  # (entries, terms): slots, or places in the shared array
    shared: bool
    whole: bool  # integers, such as the random bits; truth values are held as the real numbers 0 and 1


@dataclass
class Value:
    """The slots from `first` on. Entry i is `form` of the operands' i-th places, summed over the terms."""

    first: int
    size: int
    form: str = ""
    operands: list[Operand | str] = field(default_factory=list)
    terms: int = 0  # none for a pointwise value
    whole: bool = False
    reads_whole: bool = False  # whether it takes its operands as integers
    loop: int = -1  # the inputs come before all loops
    stored: bool = False  # or it lives in its loop's registers alone


class Lowering(Interpreter):
    """After construction: `inputs`, `loops`, `outputs`, and the nodes whose values make up the `shared` array."""

    def __init__(self, module: GraphModule, args: list[Tensor], batched: int) -> None:
        super().__init__(module, garbage_collect_values=False)
        self.extra_traceback = False
        self.rows = len(args[-1])
        self.dtype = args[-batched].dtype
        self.values = [Value(0, 1, stored=True)]  # slot 0 is zero, which operations pad with
        self.firsts = [0]  # of the values
        self.loops: list[list[Value]] = []
        self.shared: dict[Node, int] = {}
        self.constant = set(module.graph.find_nodes(op="get_attr"))
        self.varying: dict[Node, Any] = {}
        self.run(*args)
        self.inputs = []
        for node in module.graph.find_nodes(op="placeholder")[-batched:]:
            if self.env[node].dtype not in (self.dtype, _INTEGERS[self.dtype]):
                raise Unsupported("its context is of another dtype")
            self.inputs.append(self._allocate(self.env[node].shape[1], stored=True))
            self.varying[node] = self._addresses(self.inputs[-1], self._orders(self.env[node].shape)[0], node)
        *nodes, results = module.graph.nodes
        needed = set(results.all_input_nodes)
        for node in reversed(nodes):
            if node in needed and node.op == "call_function":
                needed.update(_sources(node))
        for node in nodes:
            if node in needed and node.op == "call_function":
                self._lower(node)
        self.outputs = [self._output(node) for node in results.args[0]]

    def run_node(self, node: Node) -> Any:
        result = super().run_node(node)
        blank = node.op == "call_function" and operations.name_of(node.target) in operations.UNINITIALISED
        return result.zero_() if blank else result

    def _lower(self, node: Node) -> None:
        name = operations.name_of(node.target)
        sources = _sources(node)
        if name == "view" and isinstance(node.args[1], torch.dtype):
            raise Unsupported("it reads memory as another dtype")
        if self.constant.issuperset(sources):
            self.constant.add(node)
        elif name in operations.FILLS and self._has_rows(node):
            self.varying[node] = self._filled(node, sources[0])
        elif not any(source in self.varying for source in sources):
            if any(source in self.varying for source in node.all_input_nodes):
                raise Unsupported(f"it uses {name}")
            if self._has_rows(node):  # the same on each row, but cheaper here
                with suppress(Unsupported):
                    self.varying[node] = self._pointwise(node, name)
        elif node.target is operator.getitem:
            self.varying[node] = self.varying[sources[0]][node.args[1]]
        elif name in operations.MOVES:
            self.varying[node] = self._moved(node, name)
        elif name in operations.PRODUCTS:
            left, right = sources if len(sources) == 2 else sources * 2
            parts = [self._places(left).unsqueeze(-2), self._places(right).mT.unsqueeze(-3)]
            self.varying[node] = self._compute(node, "{0} * {1}", [left, right], parts)
        elif name in operations.REDUCTIONS and len(node.args) > 1 and node.args[1]:
            axes: Any = node.args[1]
            part = self._places(sources[0])
            part = part.movedim(axes, tuple(range(-len(axes), 0))).reshape(*self.env[node].shape, -1)
            form = "{0}" if name == "sum" else f"{{0}} * (real)(1.0 / {part.shape[-1]})"
            self.varying[node] = self._compute(node, form, sources, [part])
        else:
            self.varying[node] = self._pointwise(node, name)

    def _has_rows(self, node: Node) -> bool:
        return any(size % self.rows == 0 for size in getattr(self.env[node], "shape", ()))

    def _pointwise(self, node: Node, name: str) -> Tensor:
        tensors = [self.env[source] for source in node.all_input_nodes]
        if not all(isinstance(tensor, Tensor) for tensor in (self.env[node], *tensors)):
            raise Unsupported(f"it uses {name}")
        if self._is_whole(self.env[node].dtype) and name not in operations.ON_WHOLE_NUMBERS:
            raise Unsupported(f"it uses {name} on whole numbers")
        if name == "bitwise_not":  # of truth values, then
            name = "logical_not"
        if name == "add" and not node.kwargs and (merged := self._merged(node)) is not None:
            return merged
        return self._compute(node, *operations.pointwise(name, list(node.args), dict(node.kwargs)))

    def _merged(self, node: Node) -> Tensor | None:
        """A sum in which no two entries meet, as of the derivatives of a state's columns, only moves them."""
        if len(node.args) != 2 or not all(isinstance(arg, Node) and arg in self.varying for arg in node.args):
            return None
        left, right = (self.varying[arg] for arg in node.args)  # type: ignore[index]
        alike = all(self.env[source].dtype == self.env[node].dtype for source in node.all_input_nodes)
        return left + right if alike and not ((left > 0) & (right > 0)).any() else None

    def _filled(self, node: Node, source: Node) -> Tensor:
        if source in self.varying and self.env[source].dtype == self.env[node].dtype:
            return self.varying[source].expand(self.env[node].shape)
        return self._compute(node, "{0}", [source])

    def _moved(self, node: Node, name: str) -> Any:
        result = self.env[node]
        dtype = (result if isinstance(result, Tensor) else result[0]).dtype

        def addresses(source: Node) -> Any:
            tensor = self.env[source]
            if source in self.constant and not tensor.any():
                return torch.zeros(tensor.shape, dtype=torch.int64)
            if source in self.varying and tensor.dtype == dtype:
                return self.varying[source]
            return self._compute(source, "{0}", [source], dtype=dtype)

        def index(source: Node) -> Tensor:
            if source not in self.constant:
                raise Unsupported("it picks entries by a value")
            return self.env[source]

        if name == "constant_pad_nd" and any(node.args[2:]):
            raise Unsupported("it pads with other numbers than 0")
        first: Any = map_arg(node.args[0], addresses)
        others: Any = map_arg(node.args[1:], index if name.startswith("index") else addresses)
        return node.target(first.contiguous() if "view" in name else first, *others, **node.kwargs)  # type: ignore[operator]

    def _places(self, node: Node) -> Tensor:
        if node in self.varying:
            return self.varying[node]
        if node.op == "call_function" and len(node.all_input_nodes) == 1 and node not in self.constant:
            if node.target is operator.getitem and operations.name_of(node.all_input_nodes[0].target) in _VIEWS:
                return self._places(node.all_input_nodes[0])[node.args[1]]  # type: ignore[index]
            if operations.name_of(node.target) in _VIEWS:
                return node.target(self._places(node.all_input_nodes[0]).contiguous(), *node.args[1:], **node.kwargs)  # type: ignore[operator]
        first = self.shared.setdefault(node, sum(self.env[earlier].numel() for earlier in self.shared))
        return first + torch.arange(self.env[node].numel()).view(self.env[node].shape)

    def _compute(
        self,
        node: Node,
        form: str,
        args: list[Any],
        parts: list[Tensor] | None = None,
        dtype: torch.dtype | None = None,
    ) -> Tensor:
        """The addresses of a new value, in the node's dtype or that given. `parts` are the arguments' places, with a
        last axis to sum over."""
        result = self.env[node].to(dtype or self.env[node].dtype)
        whole = self._is_whole(result.dtype)
        terms = 0 if parts is None else parts[0].shape[-1]
        reads_whole = self._is_whole(self._working_dtype(node, args, result.dtype))
        if parts is not None and (whole or not terms):
            raise Unsupported("it sums whole numbers, or none")
        if result.numel() * terms > _MOST_TERMS * self.rows or not result.numel():
            raise Unsupported("its matrices are large")
        literals = [self._literal(arg, reads_whole) if parts is None else None for arg in args]
        read = {
            k: self._places(arg)[..., None] if parts is None else parts[k]
            for k, arg in enumerate(args)
            if not literals[k]
        }
        read = {k: part.expand(*result.shape, max(1, terms)).reshape(result.numel(), -1) for k, part in read.items()}
        order = self._order(result.shape, [part for k, part in read.items() if args[k] in self.varying])
        operands: list[Operand | str] = [text or "" for text in literals]
        for k, part in read.items():
            shared = args[k] not in self.varying
            places = part[order[0]].numpy()
            if shared and reads_whole:  # the shared array holds real numbers
                raise Unsupported("it computes with whole numbers that it closes over")
            integers = not shared and self._is_whole(self.env[args[k]].dtype)
            operands[k] = Operand(places if shared else places // self.rows, shared, integers)
        if result.dtype == torch.bool:
            form = f"({form}) != 0"
        value = self._allocate(order.shape[1], form=form, operands=operands, terms=terms * (terms > 1))
        value.whole = whole
        value.reads_whole = reads_whole
        self._schedule(value)
        return self._addresses(value, order, node)

    def _literal(self, arg: Any, whole: bool) -> str | None:
        if not isinstance(arg, Node):
            return operations.literal(arg or 0, whole)
        flat = self.env[arg].flatten()
        if arg in self.constant and len(flat.unique()) == 1:
            return operations.literal(flat[0].item(), whole)
        if whole or arg in self.varying or len(flat) > 1 or flat.dtype != self.dtype:
            return None
        # One number, such as 1/dt: a call of torch would cost more than working it out in the loop.
        name = operations.name_of(arg.target) if arg.op == "call_function" else ""
        with suppress(Unsupported):
            form, args = operations.pointwise(name, list(arg.args), dict(arg.kwargs))
            if "F(" not in form and all(texts := [self._literal(part, False) for part in args]):
                text = f"({form.format(*texts)})"
                return text if len(text) < _LONGEST_TEXT else None
        return f"u[{int(self._places(arg))}]"

    def _working_dtype(self, node: Node, args: list[Any], result: torch.dtype) -> torch.dtype:
        """The dtype to which torch brings the operands. Only a truth value does not show it."""
        values = [self.env[arg] if isinstance(arg, Node) else arg for arg in args]
        if operations.name_of(node.target) in operations.COMPARISONS and len(values) == 2:
            return torch.result_type(*values)
        if result == torch.bool and any(
            isinstance(v, Tensor) and v.dtype.itemsize > self.dtype.itemsize for v in values
        ):
            raise Unsupported("it tests numbers of a wider dtype")
        return result

    def _is_whole(self, dtype: torch.dtype) -> bool:
        if dtype not in (torch.bool, self.dtype, _INTEGERS[self.dtype]):
            raise Unsupported(f"it mixes {self.dtype} and {dtype}")
        return dtype not in (torch.bool, self.dtype)

    def _orders(self, shape: torch.Size) -> list[Tensor]:
        """The ways in which a tensor's flat positions may belong to the rows, each `(rows, entries)`."""
        found = []
        for axis in (axis for axis, size in enumerate(shape) if size % self.rows == 0):
            for outer in (shape[:axis].numel(), shape[: axis + 1].numel() // self.rows):
                found.append(torch.arange(shape.numel()).view(outer, self.rows, -1).transpose(0, 1).flatten(1))
        return found

    def _order(self, shape: torch.Size, parts: list[Tensor]) -> Tensor:
        """The one under which each row reads its own numbers, and all rows read alike."""
        row = torch.arange(self.rows)[:, None, None]
        for order in self._orders(shape):
            first = [part[order[0]] for part in parts]
            if all(
                not (own % self.rows).any() and (part[order] == own + row * (own > 0)).all()
                for part, own in zip(parts, first, strict=True)
            ):
                return order
        raise Unsupported("it combines different paths")

    def _allocate(self, size: int, **fields: Any) -> Value:
        self.values.append(Value(self.values[-1].first + self.values[-1].size, size, **fields))
        self.firsts.append(self.values[-1].first)
        if self.values[-1].first > _MOST_SLOTS:
            raise Unsupported("its states are large")
        return self.values[-1]

    def _addresses(self, value: Value, order: Tensor, node: Node) -> Tensor:
        addresses = torch.empty(order.numel(), dtype=torch.int64)
        addresses[order] = (value.first + torch.arange(value.size)) * self.rows + torch.arange(self.rows)[:, None]
        return addresses.view(self.env[node].shape)

    def owners(self, operand: Operand) -> list[Value]:
        slots = np.unique(operand.places)
        found = list[Value]()
        while len(slots):
            found.append(self.values[bisect_right(self.firsts, slots[0]) - 1])
            slots = slots[slots >= found[-1].first + found[-1].size]
        return found

    def in_register(self, value: Value, operand: Operand) -> Value | None:
        """The value that the operand is, entry for entry, if the two could share a loop."""
        owner = self.owners(operand)[0]
        alike = owner.size == value.size and not (owner.terms or value.terms) and owner.loop >= 0
        return owner if alike and (operand.places[:, 0] == owner.first + np.arange(owner.size)).all() else None

    def _schedule(self, value: Value) -> None:
        """Into the first loop of its length that has all it needs."""
        operands = [operand for operand in value.operands if isinstance(operand, Operand) and not operand.shared]
        needs = [
            owner.loop + (self.in_register(value, operand) is None)
            for operand in operands
            for owner in self.owners(operand)
        ]
        fitting = (
            n
            for n in range(max(needs, default=0), len(self.loops))
            if self.loops[n][0].size == value.size and not (value.terms or self.loops[n][0].terms)
            if is_called(value.form) == is_called(self.loops[n][0].form)
            if value.size > 1 or len(self.loops[n]) < _LONGEST_CHAIN
        )
        value.loop = next(fitting, len(self.loops))
        value.stored = bool(value.terms)
        if value.loop == len(self.loops):
            self.loops.append([])
        self.loops[value.loop].append(value)
        for operand in operands:
            for owner in self.owners(operand):
                owner.stored |= owner.loop != value.loop

    def _output(self, node: Node) -> Operand:
        if self.env[node].ndim != 2 or self.env[node].dtype != self.dtype:
            raise Unsupported("it returns more than a row for each path")
        addresses = self.varying[node] if node in self.varying else self._compute(node, "{0}", [node])
        order = self._order(addresses.shape, [addresses.reshape(-1, 1)])
        output = Operand(addresses.reshape(-1, 1)[order[0]].numpy() // self.rows, False, False)
        for owner in self.owners(output):
            owner.stored = True
        return output


def _sources(node: Node) -> list[Node]:
    """The arguments whose values the node reads, and not only their shapes."""
    name = operations.name_of(node.target)
    if name in operations.FILLS:
        return [arg for arg in node.args[1:2] if isinstance(arg, Node)]
    return [] if name in operations.SHAPE_ONLY else node.all_input_nodes
