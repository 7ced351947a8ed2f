"""A formula and a schedule, bound to a system: the pure function that the solvers repeat."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from divker_torch.engine.randomness import increment, probe
from divker_torch.recursion.formulas import Carry, kernel_term, mix
from divker_torch.systems.sde import FlatSDE


class Rate(Protocol):
    """What a step needs of a schedule."""

    def __call__(self, row: Tensor, system: FlatSDE, t: Tensor, x: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Step:
    system: FlatSDE
    carry: Carry
    schedule: Rate

    def branches(self, clock: Tensor, x: Tensor, nu: Tensor, bits: Tensor) -> tuple[Tensor, ...]:
        """`(x', carried, kernel)`."""
        t, _, dt, _ = clock.unbind()
        dB = increment(bits, dt)
        carried = self.carry(self.system, t, dt, x, nu, dB, probe(bits, x))
        return self.system.euler(t, dt, x, dB), carried, kernel_term(self.system, t, dt, x, dB)

    def __call__(self, clock: Tensor, row: Tensor, x: Tensor, nu: Tensor, bits: Tensor) -> tuple[Tensor, ...]:
        """`(x', ν')`, from a row of `grid.clocks`, a row of the schedule's coefficients and one step's noise."""
        _, t_next, dt, keep = clock.unbind()
        x, carried, kernel = self.branches(clock, x, nu, bits)
        return x, mix(carried, kernel, self.schedule(row, self.system, t_next, x) * dt, keep)


@dataclass(frozen=True)
class Chunk:
    """Some paths, and all that a solver needs to advance them."""

    step: Step
    advance: Callable[..., tuple[Tensor, ...]]  # `step`, possibly traced or compiled
    clocks: Tensor
    coefficients: Tensor
    x: Tensor
    nu: Tensor
    noise: Iterable[Tensor]
    stops: list[int]  # the numbers of steps after which the state is wanted
