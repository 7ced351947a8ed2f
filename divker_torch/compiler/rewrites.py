"""Other operations in terms of those that a native step knows. Each has the signature of the one that it replaces."""

from functools import cache, reduce
from typing import Any

import torch
from torch import Tensor
from torch._decomp import core_aten_decompositions, get_decompositions

from divker_torch.compiler import operations
from divker_torch.compiler.erfinv import fusable_erfinv

_ATEN = torch.ops.aten
_LARGEST_SOLVE, _LONGEST_SOFTMAX = 12, 64  # they are unrolled, and longer ones would be slow to compile


@cache
def in_known_operations() -> dict[Any, Any]:
    """Ways to write other operations in terms of those that a native step knows."""
    common = [_ATEN.addmm, _ATEN.elu, _ATEN.gelu, _ATEN.leaky_relu, _ATEN.hardtanh, _ATEN.native_layer_norm_backward]
    ways = {**core_aten_decompositions(), **get_decompositions(common)}
    own = {
        _ATEN.erfinv.default: fusable_erfinv,
        _ATEN.native_layer_norm.default: _layer_norm,
        _ATEN.linalg_vector_norm.default: _norm,
        _ATEN._softmax.default: _softmax,
        _ATEN._linalg_solve_ex.default: _solve,
        _ATEN.index_put.default: _add_at,
    }
    return {op: way for op, way in ways.items() if operations.name_of(op) not in operations.KNOWN} | own


def _layer_norm(x: Tensor, shape: list[int], weight: Tensor | None, bias: Tensor | None, eps: float) -> Any:
    axes = list(range(-len(shape), 0))
    mean = x.mean(axes, keepdim=True)
    scale = ((x - mean).square().mean(axes, keepdim=True) + eps).rsqrt()
    y = (x - mean) * scale * (1 if weight is None else weight)
    return y if bias is None else y + bias, mean, scale


def _norm(x: Tensor, order: float = 2, dim: Any = None, keepdim: bool = False, *, dtype: Any = None) -> Any:
    return (x * x).sum(dim, keepdim).sqrt() if order == 2 and dtype is None else NotImplemented


def _softmax(x: Tensor, dim: int, half_to_float: bool) -> Any:
    if x.shape[dim] > _LONGEST_SOFTMAX:
        return NotImplemented
    odds = (x - reduce(torch.maximum, x.split(1, dim))).exp()
    return odds / odds.sum([dim], keepdim=True)


def _add_at(x: Tensor, indices: list[Tensor | None], values: Tensor, accumulate: bool = False) -> Any:
    """The derivative of `x[:, columns]`."""
    *before, columns = indices
    if not accumulate or before != [None] * (x.ndim - 1) or columns is None or columns.ndim != 1:
        return NotImplemented
    return x + values @ (columns[:, None] % x.shape[-1] == torch.arange(x.shape[-1])).to(x.dtype)


def _solve(A: Tensor, B: Tensor, *, left: bool = True, check_errors: bool = False) -> Any:
    """By modified Gram-Schmidt, which is stable with no pivots. The factors that torch returns too are left blank."""
    if not left or check_errors or A.shape[-1] > _LARGEST_SOLVE or A.shape[:-1] != B.shape[:-1]:
        return NotImplemented
    rest = torch.cat([A, B], -1) / A.abs().sum([-1], keepdim=True)
    rows = []
    for _ in range(A.shape[-1]):
        column = rest[..., :1]
        overlaps = (rest[..., :1] * rest).sum([-2], keepdim=True)
        rows.append(overlaps[..., 1:] / overlaps[..., :1])
        rest = rest[..., 1:] - column * rows[-1]
    x = rows.pop()
    for known, row in enumerate(reversed(rows), 1):
        x = torch.cat([row[..., known:] - row[..., :known] @ x, x], -2)
    return x, torch.zeros_like(A), *(A.new_zeros(A.shape[:end], dtype=torch.int32) for end in (-1, -2))
