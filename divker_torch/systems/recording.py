"""Watches the tensor operations that a function runs.

The record answers three questions about a user's coefficient: which operations touch x (kinks),
whether the result depends on x at all (additive noise), and whether the function is still the one that
was traced earlier (the fingerprint changes with any Python number or tensor that it closes over).
"""

from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from divker_torch.errors import DivkerError

SWITCH = "a comparison, through "  # marks an operation that turns a test on x back into numbers
_SHAPE_ONLY = ("_like", "new_zeros", "new_ones", "new_full", "new_empty")


class Recorder(TorchDispatchMode):
    """Records while active. `x` is the input whose influence is followed; `others` are further inputs."""

    def __init__(self, x: Tensor, *others: Tensor) -> None:
        super().__init__()
        self.fingerprint: list[Hashable] = []
        self.reads_values = False  # Python looked at a tensor's value, so a trace would miss branches
        self._seen: dict[int, tuple[int, Tensor]] = {}  # holding the tensors keeps their ids unique
        self._influence: dict[int, frozenset[str]] = {_storage(x): frozenset()}
        for tensor in (x, *others):
            self._register(tensor)

    def depends_on_x(self, value: Any) -> bool:
        return isinstance(value, Tensor) and _storage(value) in self._influence

    def operations_between_x_and(self, value: Tensor) -> frozenset[str]:
        return self._influence.get(_storage(value), frozenset())

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.overloadpacket.__name__.strip("_")
        _refuse_unsound(func, name, args)
        result = func(*args, **(kwargs or {}))
        inputs = tree_leaves((args, kwargs))
        outputs = [leaf for leaf in tree_leaves(result) if isinstance(leaf, Tensor)]
        literal = name.startswith("lift_fresh")
        self.fingerprint.append((func, *(self._describe(leaf, literal) for leaf in inputs)))
        self.reads_values |= name in ("local_scalar_dense", "is_nonzero", "equal", "nonzero")
        sources = [leaf for leaf in inputs if self.depends_on_x(leaf)]
        if sources and not name.endswith(_SHAPE_ONLY):
            switches = any(map(_is_discrete, sources)) and not all(map(_is_discrete, outputs))
            passed = frozenset([SWITCH + name if switches else _refined(name, args, outputs)])
            for tensor in outputs:  # by storage, so that filling a view marks the whole tensor
                self._influence[_storage(tensor)] = passed.union(
                    *map(self.operations_between_x_and, [tensor, *sources])
                )
        for tensor in outputs:
            self._register(tensor)
        return result

    def _register(self, tensor: Tensor) -> None:
        self._seen.setdefault(id(tensor), (len(self._seen), tensor))

    def _describe(self, leaf: Any, literal: bool) -> Hashable:
        if not isinstance(leaf, Tensor):
            return repr(leaf)
        if id(leaf) in self._seen:
            return self._seen[id(leaf)][0]
        if literal:  # made on the spot, as by torch.tensor([...]): a trace keeps a copy
            return leaf.dtype, leaf.shape, tuple(leaf.flatten().tolist())
        # Closed over: a trace refers to this very tensor, and so follows updates in place.
        return id(leaf), _storage(leaf), leaf.dtype, leaf.shape


def _storage(tensor: Tensor) -> int:
    plain = tensor.layout == torch.strided and not tensor._is_zerotensor()
    return (tensor.untyped_storage().data_ptr() if plain else 0) or id(tensor)


def _is_discrete(tensor: Tensor) -> bool:
    return not (tensor.is_floating_point() or tensor.is_complex())


def _refined(name: str, args: Any, outputs: list[Tensor]) -> str:
    """Name the operations whose smoothness depends on their arguments."""
    if name == "linalg_vector_norm":
        order = args[1] if len(args) > 1 else 2
        if order in (1, float("inf")) or args[0].numel() == outputs[0].numel():
            return "abs"
    if name == "elu" and len(args) > 1 and args[1] != 1:
        return "selu"
    return name


def _refuse_unsound(func: Any, name: str, args: Any) -> None:
    if "batch_norm" in name and any(arg is True for arg in args) and args[0].shape[0] > 1:
        raise DivkerError(
            "A coefficient runs BatchNorm in training mode, which couples the paths of a batch. "
            "Call .eval() on the module, or use LayerNorm or GroupNorm."
        )
    if torch.Tag.nondeterministic_seeded in func.tags and "attention" not in name:
        raise DivkerError(
            f"A coefficient draws random numbers ({name}), as dropout does in training mode, but F and σ must be "
            "functions of (t, x) alone. Call .eval() on the module, or remove the random call."
        )
