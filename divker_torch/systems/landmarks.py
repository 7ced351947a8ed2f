"""Tells times apart by what a coefficient's code does at them.

However short a pulse is, something slower in the code sets it off: `t > a` turns true, `t − a` changes its sign, or an
index moves on. So between two times with the same *mark* there is hardly one.
"""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from divker_torch.systems.recording import tensors_in

_WRAPPING = {"remainder", "__mod__", "fmod"}
_STEPPING = {"floor", "ceil", "round", "trunc", "floor_divide", "__floordiv__"}
_PRIME = 2**31 - 1


class Landmarks(TorchFunctionMode):
    """Hashes the signs and the whole numbers among all that is computed from t, and not from x, into its `mark`."""

    def __init__(self, t: Tensor, x: Tensor) -> None:
        super().__init__()
        self.mark = torch.zeros_like(t, dtype=torch.long)
        self._timed = {id(t)}
        self._moving = {id(x)}
        self._alive = [t, x]  # so that no id is used twice

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        inputs = set(map(id, tensors_in(_sources(name, args, kwargs))))
        outputs = list(tensors_in(result))
        self._alive += outputs
        if inputs & self._moving:
            self._moving.update(map(id, outputs))
        elif inputs & self._timed:
            self._timed.update(map(id, outputs))
            for value in outputs:
                self._add(value.sign() if value.is_floating_point() and name not in _STEPPING else value)
            if name in _WRAPPING or name == "frac":
                self._add(((args[0] - result) / (1 if name == "frac" else args[1])).round())
        return result

    def _add(self, values: Tensor) -> None:
        if not values.is_complex():
            weights = torch.arange(1, values.numel() + 1, device=values.device) ** 2 % 8191 + 1
            self.mark = (self.mark * 48_271 + (values.detach().flatten().long() * weights).sum()) % _PRIME


def _sources(name: str, args: Any, kwargs: Any) -> Any:
    """The arguments whose values count. `t.expand_as(x)` and `full_like(x, t)` take only the form of x."""
    if name.endswith("_as") or name == "to":
        return args[:1]
    return (*args[name.endswith("_like") or name.startswith("new_") :], *kwargs.values())
