"""Memory layouts for the arguments of a step. The last `batched` of them are `(rows, ·)`."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor


def lay_out(x: Tensor, column_major: bool) -> Tensor:
    """The strides are set even on an axis of size 1, where they mean nothing: others would cause a recompile."""
    rows, M = x.shape
    if x.stride() == ((1, rows) if column_major else (M, 1)):
        return x
    return x.t().contiguous().view(-1).view(M, rows).t() if column_major else x.contiguous().view(-1).view(rows, M)


def with_layout(
    fn: Callable[..., tuple[Tensor, ...]], batched: int, column_major: bool = False
) -> Callable[..., tuple[Tensor, ...]]:
    return lambda *args: fn(*args[:-batched], *(lay_out(arg, column_major) for arg in args[-batched:]))


def with_rows(args: Sequence[Tensor], batched: int, rows: int, column_major: bool = False) -> list[Tensor]:
    """Copies, with the rows cut or repeated to that number."""
    index = torch.arange(rows, device=args[-1].device)
    return [a.clone() for a in args[:-batched]] + [lay_out(a[index % len(a)], column_major) for a in args[-batched:]]
