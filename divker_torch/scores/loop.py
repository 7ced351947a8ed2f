"""The estimator's own loop over the steps of one chunk of paths."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from torch import Tensor

from divker_torch.compiler.layout import lay_out
from divker_torch.errors import SimulationError
from divker_torch.scores.monitor import Monitor
from divker_torch.scores.step import Step, nu_blew_up
from divker_torch.solvers.randomness import NoiseStream
from divker_torch.systems.calculus import all_finite
from divker_torch.systems.units import RunningSpread


@dataclass(frozen=True)
class Chunk:
    """Some paths, and all that a solver needs to advance them."""

    step: Step
    fast: Callable[..., tuple[Tensor, ...]] | None  # the step, traced or compiled
    timings: Tensor
    coefficients: Tensor  # the schedule's, a row for each step
    x: Tensor
    nu: Tensor
    context: tuple[Tensor, ...]  # none or one, flat
    noise: NoiseStream
    stops: list[int]  # the numbers of steps after which the state is wanted
    monitor: Monitor


def solve(chunk: Chunk) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield `(x, ν)` at each of the chunk's stops."""
    x = chunk.x
    nu = chunk.nu
    stops = set(chunk.stops)
    steps = len(chunk.timings)
    spread = RunningSpread(chunk.step.system.scale)
    if 0 in stops:
        yield x, nu
    if steps:
        chunk.monitor.check(0, chunk.timings, x, chunk.context)
    for n, bits in zip(range(steps), chunk.noise, strict=False):
        shared = chunk.timings[n], chunk.coefficients[n], spread(n, x)
        rows = x, nu, bits, *chunk.context
        x, nu = chunk.fast(*shared, *rows) if chunk.fast else chunk.step(*shared, *map(lay_out, rows))
        chunk.monitor.progress.tick()
        if (n + 1) % chunk.monitor.every == 0 or n + 1 == steps:
            # NaN and infinity persist, so an occasional check finds them, and a replay finds their cause.
            if not all_finite(x, nu):
                raise _first_failure(chunk) or nu_blew_up(chunk.timings[n, 1])
            chunk.monitor.check(n + 1, chunk.timings, x, chunk.context)
        if n + 1 in stops:
            yield x, nu


def _first_failure(chunk: Chunk) -> SimulationError | None:
    x = chunk.x
    nu = chunk.nu
    step = chunk.step.given(*chunk.context)
    spread = RunningSpread(step.system.scale)
    for n, (timing, row, bits) in enumerate(zip(chunk.timings, chunk.coefficients, chunk.noise, strict=False)):
        x_next, nu = step(timing, row, spread(n, x), x, nu, bits)
        if not all_finite(x_next, nu):
            return step.failure(timing, row, x, bits)
        x = x_next
    return None
