"""The directions in which a call is differentiated. Steps must suit those too, as where an amplitude is 0."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.func import vmap
from torch.overrides import TorchFunctionMode

from divker_torch.systems.calculus import pushforward
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.units import jitter

_MOST = 4  # directions; more parameters than that share them


@dataclass(frozen=True)
class Nudges:
    """G changes of the context, `(G, C)`, and of each closed-over parameter, `(G, *shape)`."""

    context: Tensor | None
    parameters: list[tuple[Tensor, Tensor]]
    count: int

    @classmethod
    def of(cls, context: Tensor | None, parameters: Sequence[Tensor]) -> "Nudges | None":
        """Each number changes by its own size, or by 1 if that is 0. None if there is no number."""
        columns = [] if context is None else [context.detach().reshape(len(context), -1).abs().mean(0)]
        sizes = [*columns, *(parameter.detach().abs().flatten() for parameter in parameters)]
        count = min(_MOST, sum(map(len, sizes)))
        first = 0
        changes = []
        if not count:
            return None
        for size in sizes:
            owner = torch.arange(first, first + len(size), device=size.device) % count
            is_owner = owner == torch.arange(count, device=size.device)[:, None]
            changes.append(is_owner * size.where(size > 0, 1) * jitter(size).sign())
            first += len(size)
        pairs = zip(parameters, changes[len(columns) :], strict=True)
        return cls(changes[0] if columns else None, [(p, change.view(count, *p.shape)) for p, change in pairs], count)

    def through(
        self, fn: Callable[[FlatSDE, Tensor], Tensor], system: FlatSDE, x: Tensor, dx: Tensor
    ) -> tuple[Tensor, Tensor]:
        """`fn(system, x)`, and its derivative in each direction, `(G, ...)`, when x changes by `dx`, `(G, B, M)`."""

        def nudged(shares: Tensor) -> Tensor:
            def moved(value: Tensor, changes: Tensor) -> Tensor:
                return value.detach() + torch.tensordot(shares.to(changes), changes, 1).to(value)

            given = system
            if self.context is not None and system.context is not None:
                given = system.given(moved(system.context.reshape(len(system.context), -1), self.context))
            y = moved(x, dx)
            with _Substituted({id(value): moved(value, changes) for value, changes in self.parameters}):
                return fn(given, y)

        value, push = pushforward(nudged, x.new_zeros(self.count))
        return value, vmap(push)(torch.eye(self.count).to(x)).nan_to_num(0, 0, 0)


class _Substituted(TorchFunctionMode):
    """Runs torch's functions with other tensors in place of those that have these ids."""

    def __init__(self, others: dict[int, Tensor]) -> None:
        super().__init__()
        self.others = others

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*map(self._other, args), **{name: self._other(value) for name, value in (kwargs or {}).items()})

    def _other(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._other, value))
        return self.others.get(id(value), value)
