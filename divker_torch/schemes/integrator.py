"""Euler steps of the states alone, for whatever needs paths but no covector."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from divker_torch.paths.randomness import beside, normal_like
from divker_torch.systems.sde import FlatSDE


def increments(system: FlatSDE, times: Tensor, x: Tensor, generator: torch.Generator | None) -> Iterator[Tensor]:
    """Brownian increments `(B, K)` for paths like `x`, one for each step between the `times`."""
    generator, like = beside(x, generator), x.new_empty(len(x), system.channels)
    return (normal_like(like, generator) * dt.sqrt() for dt in times.diff().to(x))


def walk(system: FlatSDE, times: Tensor, x: Tensor, noise: Iterable[Tensor]) -> Iterator[Tensor]:
    """The states after each step between the `times`, from `x` of shape `(B, M)`. They may lie outside a domain."""
    for t, dt, dB in zip(times[:-1].to(x), times.diff().to(x), noise, strict=False):
        x = system.euler(t, dt, x, dB)
        yield x


def subdivided(times: Tensor, parts: int) -> Tensor:
    """The grid with each step cut into that many."""
    starts = times[:-1, None] + times.diff()[:, None] * torch.arange(parts) / parts
    return torch.cat([starts.flatten(), times[-1:]])
