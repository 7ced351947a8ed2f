"""Reads the argument `domain=`."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from divker_torch.errors import DivkerError
from divker_torch.systems.bounds import Bounds
from divker_torch.systems.box import Box, Periodic, Reflecting, Side
from divker_torch.systems.product import Entry, Product
from divker_torch.systems.spaces import Euclidean, StateSpace
from divker_torch.systems.sphere import Sphere


def as_space(domain: Any) -> StateSpace:
    """The state space that the argument `domain=` of an `SDE` stands for."""
    if isinstance(domain, StateSpace):
        return domain
    parts = domain if isinstance(domain, list | tuple) else [domain]
    if any(isinstance(part, StateSpace | Sphere) for part in parts):
        return space_of(entries_of(parts))
    return Euclidean() if domain is None else Bounds(*_ends(domain))


def space_of(entries: Sequence[Entry]) -> Box:
    sides = [entry for entry in entries if isinstance(entry, Side)]
    return Box(sides) if len(sides) == len(entries) else Product(entries)


def entries_of(parts: Sequence[Any]) -> list[Entry]:
    """Of a list of domains: each sphere, and the side of each other coordinate."""
    entries: list[Entry] = []
    for part in parts:
        if part is None or part is constraints.real:
            entries.append(Side())
        elif isinstance(part, Sphere) and (part.size or len(parts) == 1):
            entries.append(part)
        elif isinstance(part, Reflecting | Periodic):
            entries += part.sides
        else:
            shown = "a Sphere with no size" if isinstance(part, Sphere) else repr(part)
            raise DivkerError(
                f"Expected Sphere(size), Rotations, Reflecting, Periodic or None in a list of domains, but got "
                f"{shown}. Try those alone: a pair (low, high) goes only with other pairs."
            )
    return entries


def _ends(domain: Any) -> tuple[Tensor, Tensor]:
    """From a constraint, a pair `(low, high)` with None for no bound, or a list of those, one for each coordinate."""
    while isinstance(domain, constraints.independent):
        domain = domain.base_constraint
    if isinstance(domain, constraints.stack):
        domain = list(domain.cseq)
    if domain is None or domain is constraints.real:
        ends: Sequence[Any] = (None, None)
    elif isinstance(domain, constraints.Constraint) and not domain.is_discrete:
        ends = [getattr(domain, side, None) for side in ("lower_bound", "upper_bound")]
        ends = ends if any(end is not None for end in ends) else ()
    elif not isinstance(domain, list | tuple) or not domain:
        ends = ()
    elif any(isinstance(part, int | float | Tensor) for part in domain):
        ends = domain
    else:
        ends = [torch.stack(side) for side in zip(*map(_ends, domain), strict=True)]
    if len(ends) == 2:
        low, high = (
            torch.as_tensor(far if end is None else end, dtype=torch.float64, device="cpu")
            for end, far in zip(ends, (-math.inf, math.inf), strict=True)
        )
        if (low < high).all():
            return low, high
    raise DivkerError(
        f"Expected bounds on each coordinate, but got domain={domain!r}. Try constraints.positive or "
        "constraints.interval(a, b) from torch.distributions, a pair (low, high), or a list of those."
    )
