"""Finds how long a user's SDE takes to forget the data, and how many steps that needs."""

import math

import torch
from torch import Tensor

from divker_torch.diffusion.processes.clock import MOST_STEPS
from divker_torch.solvers.randomness import generator_for, seeded
from divker_torch.solvers.schemes import Integrator
from divker_torch.systems.calculus import all_finite
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.rates import local_rates

_PAIRS, _ROWS = 1024, 128  # of twin paths, which give a correlation to 0.03; and rows for the rates
# Correlations of twins. Those of the usual process fall from the first to the second in a seventh of the time that is
# then left to its usual T.
_HALF, _LITTLE, _MORE = 0.5, 0.2, 7
_FIRST, _GROWTH = 1e-3, 1 / 12  # the first step over the time to cross the data, and a later one over the time so far
_SHORT = 0.15  # a step's length times the fastest rate; Euler's steps are then some percent off
_MEASURE_EVERY = 8  # steps


@torch.no_grad()
def find_horizon(system: FlatSDE, x: Tensor, power: float) -> tuple[float, int]:
    """T, and the fewest steps to it at `T (n / steps)^power`, for paths from the rows x.

    An SDE that would need over `MOST_STEPS` is stopped before it has forgotten.
    """
    integrator = Integrator(system)
    space = system.space
    generator = generator_for(x, seeded(0))
    x, start = x[torch.randint(len(x), (_PAIRS,), generator=seeded(0))].repeat(2, 1), x.new_zeros(())
    spread = space.moments(x)[1][: x.shape[1]]
    crossing = system.noise.variance(system.sigma(start, x)) / spread**2 + system.F(start, x).abs() / spread
    first = _FIRST / (float(crossing.nan_to_num(0, 0, 0).median(0).values.max()) or 1.0)
    t = 0.0
    halfway = 0.0
    rate = 0.0
    for n in range(MOST_STEPS):
        now = x.new_full((), t)
        dt = max(first, _GROWTH * t)
        if n % _MEASURE_EVERY == 0:
            rate = _fastest_rate(system, now, x[:_ROWS], generator)
        step = x.new_full((), min(dt, _SHORT / rate) if rate else dt)
        following = integrator.step(now, step, x, integrator.increment(x, step, generator))
        if not all_finite(following):
            break
        x = following
        t = t + float(step)
        mean, spread = space.moments(x)
        one, other = space.embedded(x).chunk(2)
        shared = ((one - mean) * (other - mean)).mean(0).view(space.views, -1).sum(0) / spread[: x.shape[1]] ** 2
        correlation = float(space.lengths(shared.nan_to_num(0)).max())
        halfway = t if correlation > _HALF else halfway
        if correlation < _LITTLE:
            break
    T = max(t + _MORE * (t - halfway), _MORE * first, 2 * t)
    needed = power * T * rate / _SHORT
    return T * min(1, MOST_STEPS / max(needed, 1)), min(MOST_STEPS, math.ceil(needed))


def _fastest_rate(system: FlatSDE, t: Tensor, x: Tensor, generator: torch.Generator | None) -> float:
    """At which the drift or the noise parts two nearby paths, for all but the rarest."""
    spread = system.space.moments(x)[1][: x.shape[1]].clamp(min=torch.finfo(x.dtype).tiny)
    return float(local_rates(system, t, x, torch.zeros_like(x), spread, generator)[0].quantile(0.9))
