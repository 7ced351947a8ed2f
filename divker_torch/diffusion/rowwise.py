"""Calls a function of one time on rows that each have a time of their own."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.func import vmap

AtOneTime = Callable[..., Sequence[Tensor]]  # (t, *rows) -> some tensors with those rows

_TRIAL_ROWS = 5


class Rowwise:
    """Takes all rows at once if a trial of that function proves it right, and otherwise each time in turn.

    A function that reads t in Python, as `math.exp(t)` and `if t < 1` do, needs the latter.
    """

    def __init__(self, may_try: bool = True) -> None:
        self.may_try = may_try
        self.proved: dict[str, bool] = {}  # by the function's name

    def __call__(self, fn: AtOneTime, t: Tensor, *rows: Tensor) -> Sequence[Tensor]:
        """`t` has no axis, or is `(B,)`."""
        if not t.ndim:
            return fn(t, *rows)
        name = getattr(fn, "__name__", "")
        if self.may_try and name not in self.proved and len(t) > 1:
            self.proved[name] = _agree(fn, t[:_TRIAL_ROWS], *(part[:_TRIAL_ROWS].detach() for part in rows))
        return at_once(fn, t, *rows) if self.proved.get(name) else in_turn(fn, t, *rows)


def at_once(fn: AtOneTime, t: Tensor, *rows: Tensor) -> Sequence[Tensor]:
    found = vmap(lambda t, *row: tuple(fn(t, *row)))(t, *(part[:, None] for part in rows))
    return [part[:, 0] for part in found]


def in_turn(fn: AtOneTime, t: Tensor, *rows: Tensor) -> Sequence[Tensor]:
    times, which, counts = t.unique(return_inverse=True, return_counts=True)
    order = which.argsort(stable=True)
    groups = zip(times, order.split(counts.tolist()), strict=True)
    found = [fn(time, *(part[own] for part in rows)) for time, own in groups]
    return [torch.cat(parts)[order.argsort()] for parts in zip(*found, strict=True)]


@torch.no_grad()
def _agree(fn: AtOneTime, t: Tensor, *rows: Tensor) -> bool:
    expected = in_turn(fn, t, *rows)
    try:
        found = at_once(fn, t, *rows)
    except (RuntimeError, TypeError, ValueError, IndexError):
        return False
    pairs = zip(found, expected, strict=True)
    return all(a.shape == b.shape and bool(((a - b).abs() <= 1e-3 * (1 + b.abs())).all()) for a, b in pairs)
