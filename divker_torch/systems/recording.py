"""Records the tensor operations that a function runs.

Unless Python reads a tensor's value, a function runs the same operations for every t and x. So one record *proves*
what a few numerical trials could only suggest: that σ ignores x, that it acts on each coordinate alone, or that a step
is still the one that was traced earlier.
"""

import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.func import debug_unwrap
from torch.overrides import TorchFunctionMode

from divker_torch.errors import DivkerError, notify

try:
    from torch.utils._python_dispatch import TorchDispatchMode
except ImportError:  # it is private, and may move; a recorder then sees nothing, and so proves nothing
    TorchDispatchMode = nullcontext  # type: ignore[misc, assignment]

SWITCH = "a comparison, through "  # marks an operation that turns a test on x back into numbers
_TIMED_TEST = "a test that involves the time"
EXPORTS = {"numpy", "__array__", "tolist", "__dlpack__"}  # they read values, and no operation shows it
_NUMBERS = {"item", "__float__", "__int__", "__index__", "__bool__", "__complex__"}
_CONSTRUCTORS = {"tensor", "as_tensor", "asarray", "new_tensor"}  # they read the tensors in a list, unseen too
_READS = {"local_scalar_dense", "is_nonzero", "equal", "allclose"}
_SHAPE_ONLY = ("_like", "new_zeros", "new_ones", "new_full", "new_empty")
_ALIKE_ROWS = (*_SHAPE_ONLY, "expand", "repeat", "full", "ones", "zeros", "empty")
_KEEP_ORDER = {"view", "unsafe_view", "expand", "squeeze", "unsqueeze", "alias", "detach", "clone", "to_copy"}


class Recorder(TorchDispatchMode):
    """The operations with all their arguments, and whether Python read a value, so that a trace would miss branches."""

    def __init__(self, *inputs: Tensor) -> None:
        super().__init__()
        self.fingerprint: list[Hashable] = []
        self.names: list[str] = []
        self.reads_values = False
        self.blind = isinstance(self, nullcontext)
        self.edits_in_place = False
        self.sizes: set[int] = set()  # of the axes of all tensors
        self.closed_over: list[Tensor] = []  # in the order of their first use
        self._outside: set[int] = set()  # their ids
        self._seen: dict[int, tuple[int, weakref.ref[Tensor]]] = {}  # weakly: a whole step's tensors are many
        self._count = 0
        self._register(inputs)

    @property
    def parameters(self) -> list[Tensor]:
        """The closed-over tensors of real numbers. The `key` is the same whatever their values."""
        return [tensor for tensor in self.closed_over if tensor.is_floating_point()]

    def key(self) -> Hashable:
        """Two functions with the same key compute the same from the same arguments and `parameters`."""
        others = (tensor.detach().cpu() for tensor in self.closed_over if not tensor.is_floating_point())
        return tuple(self.fingerprint), tuple(tensor.numpy(force=True).tobytes() for tensor in others)

    def run(self, fn: Callable[..., Any], *args: Tensor) -> Any:
        # A torch function mode also turns off the fused inference paths that would hide a layer's operations.
        with torch.no_grad(), _Exports(self), self:
            result = fn(*args)
        self.fingerprint.append(self._describe(result))  # two functions may run the same and return different things
        if self.blind:
            self.reads_values = True
            notify(
                f"A private part of torch is not as expected in version {torch.__version__}, so the coefficients "
                "cannot be recorded. The score is right, but slower. Upgrade divker-torch."
            )
        return result

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        try:
            self._record(func, args, kwargs or {}, result)
        except AttributeError:
            self.blind = True
        return result

    def _record(self, func: Any, args: Any, kwargs: Any, result: Any) -> None:
        name = func.overloadpacket.__name__.strip("_")
        _refuse_unsound(func, name, args)
        if name.startswith("lift_fresh"):  # made on the spot, as by torch.tensor([...]): a trace keeps a copy
            arguments: Hashable = args[0].dtype, args[0].shape, repr(args[0].tolist())
        else:
            arguments = self._describe((args, *kwargs.items()))
        self.fingerprint.append((func, arguments))
        self.names.append(name)
        self.edits_in_place |= func._schema.is_mutable
        if name in _READS or _shape_follows_values(func, name, args):
            for tensor in tensors_in(args):
                self.note_read(tensor, exported=False)
        outputs = list(tensors_in(result))
        self._follow(func, name, args, kwargs, outputs)
        self._register(outputs)

    def _register(self, tensors: Sequence[Tensor]) -> None:
        for tensor in tensors:
            if not self._has_seen(tensor):
                self._seen[id(tensor)] = (self._count, weakref.ref(tensor))
                self._count = self._count + 1
                self.sizes.update(size for size in tensor.shape if size)

    def _has_seen(self, tensor: Tensor) -> bool:
        return id(tensor) in self._seen and self._seen[id(tensor)][1]() is tensor

    def note_read(self, tensor: Tensor, exported: bool) -> None:
        self.reads_values = True

    def _follow(self, func: Any, name: str, args: Any, kwargs: Any, outputs: list[Tensor]) -> None:
        pass

    def _describe(self, value: Any) -> Hashable:
        if isinstance(value, list | tuple):
            return tuple(map(self._describe, value))
        if not isinstance(value, Tensor):
            return repr(value)
        if self._has_seen(value):
            return self._seen[id(value)][0]
        self.closed_over.append(value)
        self._outside.add(id(value))
        self._register([value])
        return value.dtype, value.device, value.shape, value.layout == torch.strided and value.stride()


class Tracker(Recorder):
    """Also follows the influence of t and of the states x, `(B, M)`, through a coefficient."""

    def __init__(self, t: Tensor, x: Tensor, *context: Tensor) -> None:
        super().__init__(t, x, *context)
        self.reads_t = self.reads_rows = self.exports_x = self.edits_arguments = False
        self._arguments = set(map(_storage, (t, x, *context)))
        self.may_see_positions = False  # something with an entry for each row came from elsewhere than x
        self._rows = len(x)
        self._size = x.numel()
        # By storage, so that filling a view marks the whole tensor.
        self._influence: dict[int, frozenset[str]] = {_storage(x): frozenset()}
        self._timed = {_storage(t)}
        self._rowed = {_storage(tensor) for tensor in (x, *context)}
        self._alive = [t, x]  # so that no id or storage is used twice
        self._read_with_time = False
        self._aligned = {id(x)}
        self._scrambled = set[int]()

    def depends_on_x(self, value: Tensor) -> bool:
        return _storage(value) in self._influence

    def depends_on_t(self, value: Tensor) -> bool:
        return self.reads_t or _storage(value) in self._timed

    def switches_in_time(self, value: Tensor) -> bool:
        """Whether x decides at what time `value` changes from one expression to another."""
        return self._read_with_time or _TIMED_TEST in self.operations_between_x_and(value)

    def operations_between_x_and(self, value: Tensor) -> frozenset[str]:
        return self._influence.get(_storage(value), frozenset())

    def is_elementwise(self, value: Tensor) -> bool:
        """Whether each entry of `value` depends on no entry of x but the one in the same place."""
        return not self.depends_on_x(value) or (id(value) in self._aligned and _storage(value) not in self._scrambled)

    def note_read(self, tensor: Tensor, exported: bool) -> None:
        self.reads_values = True
        self.reads_t |= _storage(tensor) in self._timed
        self.reads_rows |= _storage(tensor) in self._rowed
        self.exports_x |= exported and self.depends_on_x(tensor)
        self._read_with_time |= self.reads_t and self.depends_on_x(tensor)

    def _follow(self, func: Any, name: str, args: Any, kwargs: Any, outputs: list[Tensor]) -> None:
        inputs = list(tensors_in((args, *kwargs.values())))
        self._alive += outputs
        edits_values = func._schema.is_mutable and torch.Tag.inplace_view not in func.tags
        self.edits_arguments |= edits_values and any(_storage(tensor) in self._arguments for tensor in outputs)
        stores = set() if name.endswith(_SHAPE_ONLY) else set(map(_storage, inputs))
        self.may_see_positions |= self._positional(name, args, inputs, outputs)
        for marked in (self._timed, self._rowed):
            if stores & marked:
                marked.update(map(_storage, outputs))
        if not (sources := [tensor for tensor in inputs if stores and self.depends_on_x(tensor)]):
            return
        pointwise = (torch.Tag.pointwise in func.tags or name in _KEEP_ORDER) and all(map(self.is_elementwise, sources))
        earlier = frozenset().union(*map(self.operations_between_x_and, sources))
        # An equality of floats holds on no set of any volume. The gradient of a norm has one, to guard its origin.
        guards = earlier & {"eq", "ne"} and not earlier & {"lt", "le", "gt", "ge", "round", "floor", "ceil", "sign"}
        switches = any(map(_is_discrete, sources)) and not all(map(_is_discrete, outputs))
        guarding = guards and all({"eq", "ne"} & self.operations_between_x_and(s) for s in sources if _is_discrete(s))
        passed = earlier | {SWITCH + name if switches and not guarding else _refined(name, args, outputs)}
        if stores & self._timed and name not in ("eq", "ne") and any(map(_is_discrete, outputs)):
            passed |= {_TIMED_TEST}
        for tensor in outputs:
            self._influence[_storage(tensor)] = passed | self.operations_between_x_and(tensor)
            if pointwise and tensor.numel() == self._size:
                self._aligned.add(id(tensor))
            elif func._schema.is_mutable:
                self._scrambled.add(_storage(tensor))

    def _positional(self, name: str, args: Any, inputs: list[Tensor], outputs: list[Tensor]) -> bool:
        def has_rows(tensor: Tensor) -> bool:
            return any(size % self._rows == 0 for size in tensor.shape)

        if name in ("slice", "select") and len(args) > 2 and args[0].shape[args[1]] == self._rows:
            return name == "select" or args[2] not in (0, None) or len(args) < 4 or args[3] < 2**62
        if name.endswith(_ALIKE_ROWS) or not any(map(has_rows, outputs)):
            return False
        with_rows = list(filter(has_rows, inputs))
        return not with_rows or any(id(tensor) in self._outside or not self._has_seen(tensor) for tensor in with_rows)


class _Exports(TorchFunctionMode):
    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in EXPORTS or name in _NUMBERS:
            self.recorder.note_read(debug_unwrap(args[0]), exported=name in EXPORTS)
        elif name in _CONSTRUCTORS:
            for tensor in tensors_in([arg for arg in (*args, *(kwargs or {}).values()) if not isinstance(arg, Tensor)]):
                self.recorder.note_read(debug_unwrap(tensor), exported=True)
        return func(*args, **(kwargs or {}))


def tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from tensors_in(item)


def _storage(tensor: Tensor) -> int:
    try:
        return tensor.untyped_storage().data_ptr() or id(tensor)
    except (RuntimeError, NotImplementedError):  # sparse, or one of autodiff's zeros
        return id(tensor)


def _shape_follows_values(func: Any, name: str, args: Any) -> bool:
    if name == "index":
        return any(index is not None and index.dtype in (torch.bool, torch.uint8) for index in args[1])
    return torch.Tag.dynamic_output_shape in func.tags or torch.Tag.data_dependent_output in func.tags


def _is_discrete(tensor: Tensor) -> bool:
    return not (tensor.is_floating_point() or tensor.is_complex())


def _refined(name: str, args: Any, outputs: list[Tensor]) -> str:
    """Name the operations whose smoothness depends on their arguments."""
    if name == "linalg_vector_norm":
        order = args[1] if len(args) > 1 else 2
        if not 1 < order < float("inf") or args[0].numel() == outputs[0].numel():
            return "abs"
    if name == "elu" and len(args) > 1 and args[1] * (args[3] if len(args) > 3 else 1) != 1:
        return "selu"
    return name


def _refuse_unsound(func: Any, name: str, args: Any) -> None:
    if "batch_norm" in name and any(arg is True for arg in args) and args[0].shape[0] > 1:
        raise DivkerError(
            "Expected coefficients that treat each path on its own, but one runs BatchNorm in training mode. Try "
            ".eval() on the module, or LayerNorm or GroupNorm."
        )
    if torch.Tag.nondeterministic_seeded in func.tags and "attention" not in name:
        raise DivkerError(
            f"Expected F and σ to be functions of (t, x) alone, but a coefficient draws random numbers ({name}), as "
            "dropout does in training mode. Try .eval() on the module, or removing the random call."
        )
