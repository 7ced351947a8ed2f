"""A formula and a schedule, bound to a system: the pure function that the solvers repeat."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from divker_torch.paths.randomness import increment, probe
from divker_torch.recursion.formulas import Formula, Move, innovation, kernel_term, mix, recovered
from divker_torch.systems.calculus import Field
from divker_torch.systems.sde import FlatSDE


class Rate(Protocol):
    """What a step needs of a schedule."""

    gain_only: bool

    def __call__(self, row: Tensor, system: FlatSDE, t: Tensor, x: Tensor) -> Tensor: ...

    def gain(self, row: Tensor, system: FlatSDE, t: Tensor, x: Tensor) -> Field | None: ...


class Branches(NamedTuple):
    x: Tensor  # at the step's end
    carried: Tensor
    kernel: Tensor
    r: Tensor | None  # the innovation, in the gain form


@dataclass(frozen=True)
class Step:
    system: FlatSDE
    formula: Formula
    schedule: Rate

    def given(self, *context: Tensor) -> "Step":
        return replace(self, system=self.system.given(*context)) if context else self

    def branches(self, clock: Tensor, spread: Tensor, x: Tensor, nu: Tensor, bits: Tensor) -> Branches:
        (t, _, dt, _), system = clock.unbind(), self.system
        dB = increment(system.channel_part(bits), dt)
        move = Move(system, t, dt, x, dB, spread, probe(bits, x), probe(bits >> 1, x) if system.kinked else None)
        carried, x_next = self.formula.carry(move, nu), system.euler(t, dt, x, dB)
        if not system.gain_form:
            return Branches(x_next, carried, kernel_term(system, t, dt, x, dB), None)
        r = innovation(self.formula, move, carried)
        kernel = carried if self.schedule.gain_only else carried + recovered(system, t, dt, x_next, r)
        return Branches(x_next, carried, kernel, r)

    def innovation(self, t_next: Tensor, found: Branches) -> Tensor:
        """Where Σ is invertible, `Σᵀ (kernel − carried)` at the step's end serves, and needs no further derivative."""
        if found.r is not None:
            return found.r
        return self.system.noise.apply_transposed(self.system.sigma(t_next, found.x), found.kernel - found.carried)

    def __call__(
        self, clock: Tensor, row: Tensor, spread: Tensor, x: Tensor, nu: Tensor, bits: Tensor, *context: Tensor
    ) -> tuple[Tensor, ...]:
        """`(x', ν')`, from a row of `grid.clocks`, a row of the schedule's coefficients, the coordinates'
        spread and one step's noise."""
        (_, t_next, dt, keep), step = clock.unbind(), self.given(*context)
        found = step.branches(clock, spread, x, nu, bits)
        nu = mix(found.carried, found.kernel, self.schedule(row, step.system, t_next, found.x) * dt, keep)
        if (gain := self.schedule.gain(row, step.system, t_next, found.x)) is not None:
            nu = torch.where(keep > 0, nu.addcmul(keep * dt, gain(step.innovation(t_next, found))), nu)
        return found.x, nu
