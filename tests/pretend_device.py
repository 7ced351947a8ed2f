"""An accelerator that is really the CPU. It marks the memory that is on it, and notes what a real one would mind."""

import traceback
from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest import mock

import torch
from torch.func import debug_unwrap
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

from divker_torch.compiler import acceleration

DEVICE, CPU = torch.device("cuda", 1), torch.device("cpu")
READS = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "nonzero", "unique"}
FOLLOW_THE_FIRST = {"__getitem__", "__setitem__", "view_as", "expand_as", "copy_"}
UNWATCHED = {"_parse_to", "device", "__set__", "_has_compatible_shallow_copy_type", "untyped_storage"}
NO_KERNEL = {"linalg_eigh", "linalg_eigvalsh", "linalg_svd", "linalg_svdvals", "linalg_qr", "linalg_matrix_rank"}
NO_KERNEL |= {"special_log_ndtr"}
NO_SAMPLER = {"_standard_gamma", "_sample_dirichlet"}
RealGenerator = torch.Generator


def memory(tensor):
    with torch._C.DisableTorchFunction():
        return debug_unwrap(tensor).untyped_storage()


def is_there(thing):
    if isinstance(thing, torch.Tensor):
        return hasattr(memory(thing), "pretends")
    return isinstance(thing, str | torch.device) and str(thing).startswith("cuda")


class Generator(RealGenerator):
    def __new__(cls, device="cpu"):
        return RealGenerator.__new__(cls)

    def __init__(self, device="cpu"):
        self.place = DEVICE if is_there(device) else CPU

    device = property(lambda self: self.place)


class Pretence(TorchFunctionMode):
    """`faults` would be errors under CUDA or MPS. `waits` counts copies and reads, which stall a device."""

    def __init__(self):
        super().__init__()
        self.faults, self.waits = set(), Counter()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name == "__get__" and getattr(func.__self__, "__name__", "") == "device":
            return DEVICE if is_there(args[0]) else CPU
        if name in UNWATCHED or name == "__get__":
            return func(*args, **kwargs)
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        there, crosses = self._destination(name, args, kwargs, tensors)
        if getattr(kwargs.get("generator"), "device", DEVICE if there else CPU) != (DEVICE if there else CPU):
            self.faults.add(f"a generator of the other device at {place()}")
        if there and name in ("numpy", "__array__"):
            self.faults.add(f"NumPy at {place()}")
        if there and name in NO_KERNEL:
            self.faults.add(f"{name}, which MPS lacks, at {place()}")
        if there and name in NO_SAMPLER:
            raise NotImplementedError(name)
        if crosses or (there and name in READS):
            self.waits[place()] += 1
        args, kwargs = tree_map(lambda a: CPU if not torch.is_tensor(a) and is_there(a) else a, (args, kwargs))
        result = func(*args, **kwargs)
        if crosses and not there and result.dtype == torch.float64:
            self.faults.add(f"a copy straight to float64 at {place()}")
        result = result.clone() if crosses else result
        for out in tree_leaves(result) if there and name != "broadcast_tensors" else ():
            if isinstance(out, torch.Tensor):
                memory(out).pretends = True
                if out.dtype == torch.float64:
                    self.faults.add(f"float64 at {place()}")
        return result

    def _destination(self, name, args, kwargs, tensors):
        """Whether the result is on the device, and whether data cross over for it."""
        source, named = bool(tensors) and is_there(tensors[0]), kwargs.get("device")
        if name in ("to", "cpu"):
            places = [a for a in (*args[1:], named) if isinstance(a, str | torch.device | torch.Tensor)]
            there = name == "to" and (is_there(places[0]) if places else source)
            return there, there != source
        if named is not None:
            return is_there(named), name in ("tensor", "as_tensor") and is_there(named) != source
        if name in FOLLOW_THE_FIRST:
            strangers = [tensor for tensor in tensors[1:] if is_there(tensor) != source and tensor.ndim]
            is_value = name == "__setitem__" and any(tensor is args[2] for tensor in strangers)
            if name.startswith("__") and strangers and (not source or is_value):
                self.faults.add(f"{name} across devices at {place()}")
            return source, False
        there = any(map(is_there, tensors))
        if there and any(tensor.ndim and not is_there(tensor) for tensor in tensors):
            self.faults.add(f"{name} across devices at {place()}")
        return there, name == "new_tensor" and there


def place():
    ours = (frame for frame, _ in traceback.walk_stack(None) if "/divker_torch/" in frame.f_code.co_filename)
    frame = next(ours, None)
    return f"{frame.f_code.co_filename.rpartition('divker_torch/')[2]}:{frame.f_lineno}" if frame else "the test"


@contextmanager
def pretending():
    """A traced step would not see the marks, so steps stay plain."""
    fork = torch.random.fork_rng
    with ExitStack() as stack:
        stack.enter_context(mock.patch("torch.Generator", Generator))
        stack.enter_context(mock.patch("torch.random.fork_rng", side_effect=lambda *_, **__: fork([])))
        stack.enter_context(mock.patch("torch.cuda.default_generators", (None, torch.default_generator)))
        stack.enter_context(mock.patch.object(acceleration.CompilePolicy, "routes", return_value=[]))
        yield stack.enter_context(Pretence())
