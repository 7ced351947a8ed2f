"""Finds how long a user's SDE in a bounded space takes to forget the data, and how many steps that needs."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from divker_torch.diffusion.processes.clock import MOST_STEPS
from divker_torch.diffusion.processes.twins import blur_of
from divker_torch.solvers.randomness import generator_for, seeded
from divker_torch.solvers.schemes import Integrator
from divker_torch.systems.calculus import all_finite
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.rates import local_rates
from divker_torch.systems.spaces import StateSpace


@dataclass(frozen=True)
class Horizon:
    """Follows twin paths until they are hardly correlated, and extrapolates from how fast that came."""

    pairs: int = 1024  # they give a correlation to 0.03
    half: float = 0.5  # the correlation from which its fall is timed
    little: float = 0.2  # and that at which the paths stop
    more: float = 7  # times that fall, which is what the usual process then has left to its usual T
    first: float = 1e-3  # step, over the time to cross the data
    growth: float = 1 / 12  # a later step, over the time so far
    short: float = 0.15  # a step's length times the fastest rate; Euler's steps are then some percent off
    rows_for_rate: int = 128
    measure_every: int = 8  # steps

    @torch.no_grad()
    def find(self, system: FlatSDE, x: Tensor, power: float) -> tuple[float, int]:
        """T, and the fewest steps to it at `T (n / steps)^power`, for paths from the rows x.

        An SDE that would need over `MOST_STEPS` is stopped before it has forgotten.
        """
        integrator = Integrator(system)
        generator = generator_for(x, seeded(0))
        x = x[torch.randint(len(x), (self.pairs,), generator=seeded(0))].repeat(2, 1)
        first = self.first * _time_to_cross(system, x)
        t = 0.0
        halfway = 0.0
        rate = 0.0
        for n in range(MOST_STEPS):
            now = x.new_full((), t)
            dt = max(first, self.growth * t)
            if n % self.measure_every == 0:
                rate = _fastest_rate(system, now, x[: self.rows_for_rate], generator)
            step = x.new_full((), min(dt, self.short / rate) if rate else dt)
            x = integrator.step(now, step, x, integrator.increment(x, step, generator))
            if not all_finite(x):
                break
            t += float(step)
            correlation = _correlation(system.space, x)
            if correlation > self.half:
                halfway = t
            if correlation < self.little:
                break
        T = max(t + self.more * (t - halfway), self.more * first, 2 * t)
        needed = power * T * rate / self.short
        return T * min(1, MOST_STEPS / max(needed, 1)), min(MOST_STEPS, math.ceil(needed))


def _spread(space: StateSpace, x: Tensor) -> Tensor:
    return space.moments(x)[1][: x.shape[1]]


def _time_to_cross(system: FlatSDE, x: Tensor) -> float:
    start = x.new_zeros(())
    spread = _spread(system.space, x)
    speed = system.noise.variance(system.sigma(start, x)) / spread**2 + system.F(start, x).abs() / spread
    return 1 / (float(speed.nan_to_num(0, 0, 0).median(0).values.max()) or 1.0)


def _correlation(space: StateSpace, twins: Tensor) -> float:
    """`(variance − blur²) / spread²`, in the coordinate that remembers most."""
    seen = space.embedded(twins)
    shared = (seen.var(0, correction=0) - blur_of(seen) ** 2).view(space.views, -1).sum(0)
    return float(space.lengths((shared / _spread(space, twins) ** 2).nan_to_num(0)).max())


def _fastest_rate(system: FlatSDE, t: Tensor, x: Tensor, generator: torch.Generator | None) -> float:
    """At which the drift or the noise parts two nearby paths, for all but the rarest."""
    spread = _spread(system.space, x).clamp(min=torch.finfo(x.dtype).tiny)
    return float(local_rates(system, t, x, torch.zeros_like(x), spread, generator)[0].quantile(0.9))
