"""The estimator's own loop, and the backward form of the same recursion."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from divker_torch.errors import SimulationError
from divker_torch.estimator.chunk import Chunk
from divker_torch.estimator.monitor import LOOK_EVERY
from divker_torch.recursion.failures import explain
from divker_torch.systems.calculus import Field, all_finite, dot, linearise
from divker_torch.systems.units import RunningSpread


def solve(chunk: Chunk) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield `(x, ν)` at each of the chunk's stops."""
    x, nu, stops, steps = chunk.x, chunk.nu, set(chunk.stops), len(chunk.clocks)
    spread = RunningSpread(chunk.step.system.scale)
    if 0 in stops:
        yield x, nu
    if steps:
        chunk.watch.look(0, chunk.clocks, x, chunk.context)
    for n, bits in zip(range(steps), chunk.noise, strict=False):
        x, nu = chunk.advance(chunk.clocks[n], chunk.coefficients[n], spread(n, x), x, nu, bits, *chunk.context)
        chunk.watch.progress.tick()
        if (n + 1) % LOOK_EVERY == 0 or n + 1 == steps:
            # NaN and infinity persist, so an occasional look finds them, and a replay finds their cause.
            if not all_finite(x, nu):
                for _ in _checked_steps(chunk):
                    pass
                raise SimulationError(f"By t = {float(chunk.clocks[n, 1]):.6g} the paths blew up. Lower dt or raise α.")
            chunk.watch.look(n + 1, chunk.clocks, x, chunk.context)
        if n + 1 in stops:
            yield x, nu


def _checked_steps(chunk: Chunk) -> Iterator[tuple[tuple[Tensor, ...], Tensor]]:
    """Yield each step's arguments but ν, and its new x; raise at the first step that fails."""
    x, nu, step = chunk.x, chunk.nu, chunk.step.given(*chunk.context)
    running = RunningSpread(step.system.scale)
    for n, (clock, row, bits) in enumerate(zip(chunk.clocks, chunk.coefficients, chunk.noise, strict=False)):
        spread = running(n, x)
        x_next, nu = step(clock, row, spread, x, nu, bits)
        if not all_finite(x_next, nu):
            raise explain(step, clock, row, x, bits)
        yield (clock, row, spread, x, bits), x_next
        x = x_next


def solve_backward(chunk: Chunk, direction: Field) -> tuple[Tensor, Tensor]:
    """`x` at the end, and the derivative of log h along `direction(x)`, `(B, 1)`.

    A step is affine in ν, `ν' = Lν + b`, so `ν'·v = ν·(Lᵀv) + b·v`: the vector v travels backward through
    the stored path, and collects the terms `b·v`.
    """
    path = list(_checked_steps(chunk))
    end = path[-1][1] if path else chunk.x
    for n, x in ((0, chunk.x), (len(path), end)) if path else ():
        chunk.watch.look(n, chunk.clocks, x, chunk.context)
    domain = chunk.step.system.domain
    returned = end if domain is None else domain.inside(end)
    v, total = direction(returned), end.new_zeros(len(end), 1)
    if domain is not None:  # moving the states inside is affine in ν too
        b, pull = linearise(lambda nu: domain.returned(end, nu)[1], torch.zeros_like(v))
        total, v = dot(b, v), pull(v)

    def next_nu(clock: Tensor, row: Tensor, spread: Tensor, x: Tensor, bits: Tensor, nu: Tensor) -> Tensor:
        return chunk.step(clock, row, spread, x, nu, bits, *chunk.context)[1]

    for arguments, _ in reversed(path):
        b, pull = linearise(partial(next_nu, *arguments), torch.zeros_like(v))
        total, v = total + dot(b, v), pull(v)
        chunk.watch.progress.tick()
    return returned, total + dot(chunk.nu, v)
