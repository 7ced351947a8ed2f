"""Memory layouts for the arguments of a step. The last `batched` of them are `(rows, ·)`."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor


def lay_out(x: Tensor, column_major: bool = False) -> Tensor:
    """The strides are set even on an axis of size 1, where they mean nothing: others would cause a recompile."""
    rows, M = x.shape
    if x.stride() == ((1, rows) if column_major else (M, 1)):
        return x
    return x.t().contiguous().view(-1).view(M, rows).t() if column_major else x.contiguous().view(-1).view(rows, M)


def with_layout(
    fn: Callable[..., tuple[Tensor, ...]], batched: int, column_major: bool = False
) -> Callable[..., tuple[Tensor, ...]]:
    return lambda *args: fn(*args[:-batched], *(lay_out(arg, column_major) for arg in args[-batched:]))


def evenly_spaced(available: int, wanted: int, device: torch.device) -> Tensor:
    """The numbers of at most `wanted` rows, from the first to the last of those available."""
    count = min(available, wanted)
    return torch.arange(count, device=device) * (available - 1) // max(count - 1, 1)


def with_rows(args: Sequence[Tensor], batched: int, rows: int, column_major: bool = False) -> list[Tensor]:
    """Copies with that many rows, taken from across those given, and repeated if these are too few."""
    index = torch.arange(rows, device=args[-1].device)
    picked = [lay_out(a[index * len(a) // rows], column_major) for a in args[-batched:]]
    return [a.clone() for a in args[:-batched]] + picked
