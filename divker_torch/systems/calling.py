"""Calls a user's function as it was written, inside `torch.func` too.

Three common habits fail there: `x.requires_grad_()` before `torch.autograd.grad`, handing t to NumPy, and looking it
up in a table. A function that shows one runs under a mode that makes it work. The others are called directly.
"""

import inspect
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import debug_unwrap
from torch.overrides import TorchFunctionMode

from divker_torch.errors import DivkerError
from divker_torch.systems.calculus import vjp_now
from divker_torch.systems.recording import EXPORTS


class Caller:
    """Remembers the habits of one function."""

    def __init__(self) -> None:
        self.detecting = True  # until a call has shown them; set again before the function is tried at other times
        self.exports = self.differentiates = False

    def ready(self, fn: Callable[..., Any]) -> Callable[..., Any]:
        """The function itself, unless it needs help."""
        return partial(self._helped, fn) if self.detecting or self.exports or self.differentiates else fn

    def _helped(self, fn: Callable[..., Any], t: Tensor, x: Tensor, *context: Tensor) -> Any:
        self.detecting = False

        def adapted(y: Tensor) -> Any:
            with _Adapter(self):
                return fn(t, y, *context)

        if not self.differentiates:
            with suppress(_Differentiates):
                return adapted(x)
            self.differentiates = True
        return vjp_now()(adapted, x)[0]  # in there x requires grad, whatever the mode outside


class _Differentiates(BaseException):
    """Not an Exception, so that no handler in the user's function takes it."""


class _Adapter(TorchFunctionMode):
    def __init__(self, caller: Caller) -> None:
        super().__init__()
        self.caller = caller
        self.detached: dict[int, tuple[Tensor, Tensor]] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        kwargs = kwargs or {}
        if name in EXPORTS and not args[0].requires_grad:
            self.caller.exports = True
            with getattr(torch._C, "_DisableFuncTorch", nullcontext)():
                return func(debug_unwrap(args[0]), *args[1:], **kwargs)
        if name == "__getitem__" and (index := _leading_number(args[1])) is not None:
            self.caller.exports = True
            rest = args[1][1:] if isinstance(args[1], tuple) else ()
            return args[0][index.reshape(1)][0][rest]  # torch would read a single number in Python
        asks = name == "requires_grad_" or (name == "__set__" and func.__self__.__name__ == "requires_grad")
        if asks and all((*args[1:], *kwargs.values())) and not _called_by_torch_func():
            if not self.caller.differentiates:
                raise _Differentiates
            # `x.detach().requires_grad_()` means a variable at x, so it gets one that is still tied to x.
            source = self.detached.get(id(args[0]), args)[0]
            return None if name == "__set__" else source if source is args[0] else source.view_as(source)
        if not self.caller.differentiates:
            return func(*args, **kwargs)
        if name == "backward" or (func is torch.autograd.grad and not kwargs.get("create_graph")):
            raise DivkerError(
                "Expected coefficients that can be differentiated, but one takes a gradient and cuts the graph. Try "
                "torch.autograd.grad(energy, x, create_graph=True): add create_graph=True, and use no backward()."
            )
        result = func(*args, **kwargs)
        if name == "detach" or (name == "clone" and id(args[0]) in self.detached):
            self.detached[id(result)] = self.detached.get(id(args[0]), args)[0], result
        return result


def _leading_number(index: Any) -> Tensor | None:
    """A tensor of one whole number, if it is the first index and only slices or plain numbers follow."""
    first, *rest = index if isinstance(index, tuple) and index else (index,)
    is_number = isinstance(first, Tensor) and not first.ndim and first.dtype in (torch.int32, torch.int64)
    return first if is_number and all(isinstance(part, int | slice) for part in rest) else None


def _called_by_torch_func() -> bool:
    """It sets `requires_grad` itself, when the user's function uses it."""
    try:
        return bool(torch._C._functorch.get_inplace_requires_grad_allowed())
    except AttributeError:  # a private name; the slow way is to look at the callers
        return any("_functorch" in frame.filename for frame in inspect.stack(0)[2:5])


def takes_context(fn: Callable[..., Any]) -> bool:
    """Whether it can be called as `(t, x, context)`."""
    try:
        inspect.signature(fn.forward if isinstance(fn, nn.Module) else fn).bind(0, 0, 0)
    except (TypeError, ValueError):
        return False
    return True
