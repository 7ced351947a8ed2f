"""Moves states through time: a system, under a scheme, in its state space."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from divker_torch.solvers.randomness import generator_for, normal_like
from divker_torch.solvers.schemes.base import Scheme
from divker_torch.solvers.schemes.euler import Euler
from divker_torch.systems.calculus import all_finite
from divker_torch.systems.faults import fault_at, paths_blew_up
from divker_torch.systems.flat import FlatSDE


class Transition(NamedTuple):
    """One step of a batch of paths, from x at time t."""

    t: Tensor
    dt: Tensor
    x: Tensor
    dB: Tensor
    x_next: Tensor


@dataclass(frozen=True)
class Integrator:
    """States are `(B, M)`, and increments `(B, K)`. Before a user sees states, they go through `space.inside`."""

    system: FlatSDE
    scheme: Scheme = field(default_factory=Euler)

    def given(self, context: Tensor | None = None) -> "Integrator":
        """The same for paths with these rows of the context."""
        return self if context is None else replace(self, system=self.system.given(context))

    def of_rows(self, rows: Tensor) -> "Integrator":
        """The same for these of its paths."""
        return replace(self, system=self.system.of_rows(rows))

    def step(self, t: Tensor, dt: Tensor, x: Tensor, dB: Tensor) -> Tensor:
        return self.system.space.end_step(self.free_step(t, dt, x, dB))

    def free_step(self, t: Tensor, dt: Tensor, x: Tensor, dB: Tensor) -> Tensor:
        """One that may end outside the state space, and so is smooth."""
        return self.scheme.advance(self.system.for_step(dt), t, dt, x, dB)

    def increment(self, x: Tensor, dt: Tensor, generator: torch.Generator | None) -> Tensor:
        """Brownian increments over `dt` for paths like `x`, followed by any coins that the scheme takes."""
        K = self.system.channels
        coins = self.scheme.coins(self.system)
        draws = normal_like(x.new_empty(len(x), K + coins), generator)
        return (torch.cat([draws[:, :K], draws[:, K:].sign()], 1) if coins else draws) * dt.sqrt()

    def increments(self, times: Tensor, x: Tensor, generator: torch.Generator | None) -> Iterator[Tensor]:
        """Those for each step between the `times`."""
        generator = generator_for(x, generator)
        return (self.increment(x, dt, generator) for dt in times.diff().to(x))

    def walk(self, times: Tensor, x: Tensor, increments: Iterable[Tensor]) -> Iterator[Transition]:
        """The steps from `x` through the `times`, under the given noise. The states may stop being finite."""
        for t, dt, dB in zip(times[:-1].to(x), times.diff().to(x), increments, strict=False):
            step = Transition(t, dt, x, dB, self.step(t, dt, x, dB))
            yield step
            x = step.x_next

    def simulate(self, times: Tensor, x: Tensor, generator: torch.Generator | None) -> Iterator[Transition]:
        """`walk` under new noise, with an error that gives the cause if a step fails."""
        for step in self.walk(times, x, self.increments(times, x, generator)):
            if not all_finite(step.x_next):
                raise fault_at(self.system, step.t, step.x) or paths_blew_up(step.t)
            yield step
