"""The Markov chain whose law is learned: an SDE's steps from a given start."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from divker_torch.errors import check_choice
from divker_torch.solvers.grid import even_grid
from divker_torch.solvers.randomness import draw_evenly, generator_for
from divker_torch.solvers.schemes import SCHEMES, Integrator
from divker_torch.systems.inspection import inspect
from divker_torch.systems.sde import SDE
from divker_torch.systems.units import jitter

_COMPARED_STATES = 5


@dataclass(frozen=True)
class Layout:
    """The plain values that describe a law's chain and its network."""

    T: float
    dt: float  # the longest step
    scheme: str
    views: int  # of the states, that the network takes; see `whitening.py`
    first: int = 0  # the number of steps after which there is a density
    by_noise: bool = False  # see `whitening.py`
    rounds_clamp: bool = False  # see `Bounds.rounds_width`
    grid: Sequence[float] = ()  # the times, where they were chosen; otherwise the steps are even

    def __post_init__(self) -> None:
        check_choice("scheme", self.scheme, SCHEMES)

    @property
    def times(self) -> Tensor:
        return torch.tensor(self.grid, dtype=torch.float64) if self.grid else even_grid(0.0, self.T, self.dt)


class Chain:
    """In the dtype and on the device of `starts`, which are the start point or rows from the start, `(n, M)`."""

    def __init__(self, sde: SDE, starts: Tensor, layout: Layout) -> None:
        self.starts = starts
        self.times = layout.times
        space = sde.space
        if layout.rounds_clamp and space.plain_bounds:
            space = replace(space.plain_bounds, rounds_width=True)
        scheme = SCHEMES[layout.scheme]()
        dt = float(self.times.diff().max()) * scheme.blur
        self.system = inspect(sde, scheme.sampled_times(self.times), starts, derivatives=0, dt=dt, space=space).system
        self.integrator = Integrator(self.system, scheme)

    def walk(self, n: int, generator: torch.Generator | None, times: Tensor | None = None) -> Iterator[Tensor]:
        """The states of n new paths at each of the `times`, by default the chain's own."""
        on_cpu = generator_for(self.times, generator) or torch.default_generator
        x = self.starts[draw_evenly(len(self.starts), n, on_cpu)]
        yield self.system.space.end_step(x)
        for step in self.integrator.simulate(self.times if times is None else times, x, generator):
            yield self.system.space.inside(step.x_next)

    def coefficient_values(self, table: Tensor) -> Tensor:
        """The drift and the noise's variance at a few states, by which another SDE is told from this one."""
        t = self.times[len(self.times) // 2].to(table)
        centre, spread, *_ = table[-1]
        system = self.system
        x = centre + spread * jitter(torch.empty(_COMPARED_STATES, len(centre))).to(centre) / 2
        return torch.cat([system.F(t, x), system.noise.variance(system.sigma(t, x))], 1).nan_to_num(0)
