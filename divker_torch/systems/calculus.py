"""Row-wise derivatives of functions of a batch `(B, M)`.

Rows are independent, so one sweep over the batch differentiates them all. Everything goes through
reverse-mode `torch.func`, which is right under `no_grad`, and gives zeros for a
function that ignores its argument.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.func import vmap

Field = Callable[[Tensor], Tensor]
Scale = Tensor | float | None


class Probe(NamedTuple):
    """Two random vectors, `(B, M)`, such that `leftᵀ A right` has the mean `tr A` for any matrix A."""

    left: Tensor
    right: Tensor


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Row-wise inner product, `(B, 1)`."""
    return a * b if a.shape[-1] == 1 else (a * b).sum(-1, keepdim=True)


def all_finite(*tensors: Tensor) -> bool:
    # Zero times a finite number is zero, so this sum cannot overflow, and it is much faster than isfinite.
    return all(bool((tensor * 0).sum() == 0) for tensor in tensors)


def matvec(matrix: Tensor, v: Tensor) -> Tensor:
    return (matrix @ v.unsqueeze(-1)).squeeze(-1)


def vjp_now() -> Callable[..., tuple[Any, ...]]:
    """`torch.func.vjp`, in a form for the present mode: older versions of torch give zeros under `inference_mode`."""
    return _vjp_outside_inference if torch.is_inference_mode_enabled() else torch.func.vjp


def _vjp_outside_inference(fn: Callable[..., Any], x: Tensor, has_aux: bool = False) -> tuple[Any, ...]:
    def outside(call: Callable[..., Any], *args: Any, **options: Any) -> Any:
        with torch.inference_mode(False), torch.no_grad():
            return call(*args, **options)

    value, pull, *aux = outside(torch.func.vjp, fn, x, has_aux=has_aux)
    return value, partial(outside, pull), *aux


def linearise(fn: Field, x: Tensor) -> tuple[Tensor, Field]:
    """`fn(x)` and the map `w ↦ Jᵀw`."""
    value, pull = vjp_now()(fn, x)
    return value, lambda w: pull(w)[0]


def gradient(fn: Field, x: Tensor) -> Tensor:
    """The gradient of a function with one value a row."""
    value, pull = linearise(fn, x)
    return pull(torch.ones_like(value))


def pushforward(fn: Field, x: Tensor) -> tuple[Tensor, Field]:
    """`fn(x)` and the map `v ↦ J v`, as the transpose of the linear map `w ↦ Jᵀw`."""
    value, pull = linearise(fn, x)
    return value, linearise(pull, torch.zeros_like(value))[1]


def push(fn: Field, x: Tensor, v: Tensor) -> Tensor:
    return pushforward(fn, x)[1](v)


def second_sweep(fn: Field, x: Tensor, w: Tensor, left: Tensor, right: Tensor, scale: Scale = None) -> Tensor:
    """`Jᵀw + scale ∇(leftᵀ J right)` in one backward pass. A ±1 probe on both sides gives `∇ tr J`."""

    def value_and_pulled(y: Tensor) -> tuple[Tensor, Tensor]:
        value, pull = vjp_now()(fn, y)
        return value, pull(left)[0]

    _, pull_both = vjp_now()(value_and_pulled, x)
    return pull_both((w, right if scale is None else scale * right))[0]


def basis(x: Tensor) -> Tensor:
    """The M unit vectors, each repeated over the batch: `(M, B, M)`."""
    M = x.shape[1]
    if isinstance(x.shape[0], torch.SymInt) and torch.__version__ < "2.13":
        raise RuntimeError("tracing a whole Jacobian can crash torch before version 2.13")
    return torch.eye(M, dtype=x.dtype, device=x.device)[:, None].expand(M, x.shape[0], M)


def jacobian(fn: Field, x: Tensor) -> Tensor:
    """`(B, M, M)`, with `∂fnᵢ/∂xⱼ` at `[:, i, j]`."""
    return vmap(linearise(fn, x)[1])(basis(x)).transpose(0, 1)  # out_dims fails where fn ignores x


def trace_over_basis(of_probe: Field, x: Tensor) -> Tensor:
    """The exact mean, over ±1 probes z, of a function that is affine in `z zᵀ`."""
    return vmap(of_probe, chunk_size=16)(basis(x) * x.shape[1] ** 0.5).mean(0)


def random_signs(x: Tensor, generator: torch.Generator | None) -> Tensor:
    """A ±1 probe of the shape, dtype and device of `x`."""
    device = x.device if generator is None else generator.device
    return torch.randint(2, x.shape, generator=generator, device=device).to(x) * 2 - 1


@lru_cache(256)
def constant(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """The same tensor for the same values: a step that uses it copies nothing, and keeps its fingerprint."""
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)


@lru_cache(64)
def fixed_signs(M: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """An irregular ±1 pattern, `(M,)`, for a probe that must be a function of x alone."""
    return constant(tuple(np.random.default_rng(0).choice([-1.0, 1.0], M).tolist()), dtype, device)
