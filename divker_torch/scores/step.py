"""An integrator and a schedule, bound together: the pure function that the solvers repeat.

A step's `timing` is a row `(t, t_next, dt, keep)` of `grid.step_timings`, and its `row` one of the schedule's
coefficients. `spread` is that of each coordinate, and `bits` are one step of a `NoiseStream`.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from divker_torch.errors import SimulationError
from divker_torch.scores.corrections import bounded_solve, check_invertible, next_nu
from divker_torch.solvers.randomness import increment, probe
from divker_torch.solvers.schemes import Integrator, Move
from divker_torch.solvers.schemes.base import Terms
from divker_torch.systems.calculus import Field, all_finite
from divker_torch.systems.faults import fault_at, fault_near
from divker_torch.systems.flat import FlatSDE


class Rate(Protocol):
    """What a step needs of a schedule."""

    gain_only: bool

    def __call__(self, row: Tensor, system: FlatSDE, t: Tensor, x: Tensor) -> Tensor: ...

    def gain(self, row: Tensor, system: FlatSDE, t: Tensor, x: Tensor) -> Field | None: ...


@dataclass(frozen=True)
class Step:
    integrator: Integrator
    schedule: Rate
    divides_by_noise: bool  # the kernel form: one step can renew ν, and Σ must stay invertible

    @property
    def system(self) -> FlatSDE:
        return self.integrator.system

    @property
    def cost(self) -> float:
        """In plain steps."""
        return (1 if self.divides_by_noise else 3) + self.system.space.cost

    def given(self, *context: Tensor) -> "Step":
        """The same for paths with these rows of the context, if there is one."""
        return replace(self, integrator=self.integrator.given(*context)) if context else self

    def __call__(
        self, timing: Tensor, row: Tensor, spread: Tensor, x: Tensor, nu: Tensor, bits: Tensor, *context: Tensor
    ) -> tuple[Tensor, ...]:
        """`(x', ν')`."""
        step = self.given(*context)
        move = step.move(timing, spread, x, bits)
        return step.finish(timing, row, step.terms(move, nu))

    def move(self, timing: Tensor, spread: Tensor, x: Tensor, bits: Tensor) -> Move:
        t, _, dt, _ = timing.unbind()
        system = self.system
        dB = increment(system.channel_part(bits), dt)
        if self.integrator.scheme.coins(system):
            dB = torch.cat([dB, probe(bits >> 2, dB) * dt.sqrt()], 1)
        kink_signs = probe(bits >> 1, x) if system.kinked else None
        return Move(system.for_step(dt), t, dt, x, dB, spread, probe(bits, x), kink_signs)

    def terms(self, move: Move, nu: Tensor) -> Terms:
        """Back in the state space. The schedule comes after that, so that it treats a path and its image alike."""
        system = move.system
        space = move.system.space
        t_next = move.t + move.dt
        extended = space.extended_score(move.x, lambda _: nu)
        found = self.integrator.scheme.terms(move, extended, self.divides_by_noise)
        if found.r is not None and not self.schedule.gain_only:
            found = found._replace(kernel=found.carried + bounded_solve(system, move.t, move.dt, found.x, found.r))
        if not space.ends_steps:
            return found
        x, carried, kernel = space.end_step_with_scores(system, t_next, found.x, move.probe, *found[1:3])
        r = None if found.r is None else space.mirrored_noise(system, t_next, found.x, found.r)
        return Terms(x, carried, kernel, r, found.x)

    def innovation(self, t_next: Tensor, terms: Terms) -> Tensor:
        """Where Σ is invertible, `Σᵀ (kernel − carried)` at the step's end serves, and needs no further derivative."""
        if terms.r is not None:
            return terms.r
        return self.system.noise.apply_transposed(self.system.sigma(t_next, terms.x), terms.kernel - terms.carried)

    def finish(self, timing: Tensor, row: Tensor, terms: Terms) -> tuple[Tensor, Tensor]:
        """`(x', ν')` under the schedule."""
        _, t_next, dt, keep = timing.unbind()
        system = self.system
        alpha = self.schedule(row, system, t_next, terms.x)
        gain = self.schedule.gain(row, system, t_next, terms.x)
        end = terms.x if terms.free_end is None else terms.free_end
        gained = None
        if gain is not None:
            gained = system.space.gained(system, t_next, dt, end, gain, self.innovation(t_next, terms))
        return terms.x, next_nu(terms, alpha, gained, dt, keep)

    @torch.no_grad()
    def failure(self, timing: Tensor, row: Tensor, x: Tensor, bits: Tensor) -> SimulationError:
        """The error for a step that started from the finite states `x`, and gave NaN or infinity."""
        system = self.system
        move = self.move(timing, self.system.scale, x, bits)
        t, t_next, dt, _ = timing
        x_next = self.integrator.step(t, dt, x, move.dB)
        if (
            self.integrator.scheme.order > 1
            and not all_finite(x_next)
            and (error := fault_near(system, t, dt, x, move.dB))
        ):
            return error
        for time, states in ((t, x), (t_next, x_next)):  # α looks at the coefficients at the step's end
            if error := fault_at(system, time, states):
                return error
            if self.divides_by_noise:
                check_invertible(system, time, states)
        if self.integrator.scheme.folds(move):
            return SimulationError(
                f"Expected invertible steps, but at t = {float(t):.6g} a step is not invertible: it folds space over, "
                f"and the divergence formula fails. Try a smaller dt than {float(dt):.3g}."
            )
        if not all_finite(self.schedule(row, system, t_next, x_next)):
            return SimulationError(
                f"Expected a finite α, but at t = {float(t):.6g} α is NaN or infinite. Try a schedule that is finite "
                "wherever the paths go."
            )
        return nu_blew_up(t)


def nu_blew_up(t: Tensor) -> SimulationError:
    return SimulationError(
        f"Expected finite score samples, but at t = {float(t):.6g} ν blew up while the paths stayed finite. Try an α "
        "above the rate at which the drift contracts, or alpha='auto' if you gave another; also check that F, σ and α "
        "have finite derivatives there."
    )
