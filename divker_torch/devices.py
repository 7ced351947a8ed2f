"""Keeps float64 on the CPU, as Apple's MPS has none, and spares a device the copying of constants."""

import copy
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Transform
from torch.distributions.constraints import Constraint
from torch.func import debug_unwrap
from torch.utils.weak import WeakTensorKeyDictionary

_copies = WeakTensorKeyDictionary()


class PartlyOnCpu(nn.Module):
    """`.to()` leaves alone the buffers that `stays` names."""

    def stays(self, name: str, buffer: Tensor) -> bool:
        return buffer.dtype == torch.float64 and buffer.device.type == "cpu"

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        kept = {name: buffer for name, buffer in self.named_buffers(recurse=False) if self.stays(name, buffer)}
        self._buffers.update(dict.fromkeys(kept))
        try:
            return super()._apply(*args, **kwargs)
        finally:
            self._buffers.update(kept)


def left_on_cpu(module: nn.Module) -> list[str]:
    """The buffers that stay behind when it is on a device. DDP must not broadcast them: NCCL takes no CPU tensor."""
    is_on_device = any(parameter.device.type != "cpu" for parameter in module.parameters())
    return [name for name, buffer in module.named_buffers() if is_on_device and buffer.device.type == "cpu"]


def kept_like(constant: Tensor, x: Tensor) -> Tensor:
    """`constant.to(x)`. A copy to another device is made once, and again only if the constant changes."""
    if constant.device == x.device or constant.requires_grad:
        return constant.to(x)
    key = x.device, x.dtype, 0 if constant.is_inference() else getattr(constant, "_version", object())
    if _copies.get(constant, (None,))[0] != key:
        with torch.inference_mode(False):
            _copies[constant] = key, debug_unwrap(constant.to(x))
    return _copies[constant][1]


def on_cpu(factorise: Callable[[Tensor], Any], matrices: Tensor) -> list[Tensor]:
    """The factors, on the device of the matrices. MPS has no kernel for `eigh`, `svd` or, in older versions, `qr`."""
    return [factor.to(matrices.device) for factor in factorise(matrices.cpu())]


def moved_like(values: Tensor, x: Tensor) -> Tensor:
    """`values.to(x)` in two steps, with any float64 on the CPU. In one step, from MPS, it raises or gives zeros."""
    return values.to(x.dtype).to(x.device) if values.device.type == "cpu" else values.to(x.device).to(x.dtype)


def sent(values: Tensor, device: torch.device) -> Tensor:
    """On that device; but float64 stays where it is if the device has none."""
    try:
        return values.to(device)
    except TypeError:
        return values


def distribution_like(distribution: Any, x: Tensor, checks: bool = True) -> Any:
    """The distribution, or a copy that checks no arguments: if it is not on the device of x, or without `checks`."""
    seen: dict[int, Any] = {}
    elsewhere = []

    def moved(part: Any) -> Any:
        if isinstance(part, Tensor) and part.device != x.device:
            elsewhere.append(part)
            return part.to(x) if part.is_floating_point() else part.to(x.device)
        if type(part) in (list, tuple):
            return type(part)(map(moved, part))
        if isinstance(part, Distribution | Transform | Constraint) and id(part) not in seen:
            twin = seen[id(part)] = copy.copy(part)
            vars(twin).update({name: moved(value) for name, value in vars(twin).items()})
            if isinstance(twin, Distribution):
                twin._validate_args = False  # which would wait for the device on every call
        return seen.get(id(part), part)

    twin = moved(distribution)
    return twin if elsewhere or not checks else distribution
