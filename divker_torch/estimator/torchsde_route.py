"""The estimator's route through `torchsde.sdeint`.

torchsde is given the step *number* as its time, and a step of 1. So it takes exactly the steps of the
estimator's grid, however uneven, and never interpolates an output. The increments come from the
estimator's noise stream: one generator reproduces a run, and no `BrownianInterval` tree is built.

In the gain form `G dt` is not small on the first steps, where Euler's method on the continuous equation would be
biased. There the increments are the recursion's own.
"""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from divker_torch.paths.randomness import increment, private_global_generator, probe
from divker_torch.estimator.augmented import CovectorEquation, continuous_gain
from divker_torch.estimator.chunk import Chunk
from divker_torch.estimator.monitor import LOOK_EVERY
from divker_torch.recursion.failures import explain
from divker_torch.recursion.formulas import EXACT_TRACES
from divker_torch.systems.calculus import all_finite
from divker_torch.systems.units import RunningSpread


class _NumberedSystem:
    """Both the SDE and the Brownian motion that `sdeint` asks for. Having no `g`, it builds no dense matrix."""

    noise_type, sde_type, levy_area_approximation = "general", "ito", "none"

    def __init__(self, chunk: Chunk) -> None:
        self.chunk, self.shape, self.noise = chunk, (len(chunk.x), chunk.step.system.channels), iter(chunk.noise)
        self.drawn: Tensor | None = None
        self.spread = RunningSpread(chunk.step.system.scale)
        # The state holds μ = s ν, where sₙ/sₙ₊₁ is the clock's `keep`: constant, or growing as t does.
        keep = chunk.clocks[:, 3].cpu().double() ** (not chunk.step.system.gain_form)
        self.s = torch.cat([keep.flip(0).cumprod(0).flip(0), keep.new_ones(1)]).to(chunk.x)

    def __call__(self, start: Tensor, end: Tensor) -> Tensor:
        self.drawn = next(self.noise)
        return increment(self.chunk.step.system.channel_part(self.drawn), self.chunk.clocks[int(start), 2])

    def f_and_g_prod(self, number: Tensor, y: Tensor, dB: Tensor) -> tuple[Tensor, Tensor]:
        if self.drawn is None:  # the contract check, which wants shapes only
            return y, y
        n, chunk, bits = int(number), self.chunk, self.drawn
        clock, row, step = chunk.clocks[n], chunk.coefficients[n], chunk.step.given(*chunk.context)
        (t, t_next, dt, _), (x, mu), system = clock, y.chunk(2, 1), step.system
        spread = self.spread(n, x)
        if n % LOOK_EVERY == 0:
            chunk.watch.look(n, chunk.clocks, x, chunk.context)
        if system.gain_form:
            drift, kick = torch.cat(step(clock, row, spread, x, mu, bits), 1) - y, torch.zeros_like(y)
        else:
            z, xi = (None, None) if step.formula is EXACT_TRACES else (probe(bits, x), probe(bits >> 2, x))
            gain = partial(continuous_gain, step.schedule, row, system, t_next, dt)
            s, ds_dt, e = self.s[n], (self.s[n + 1] - self.s[n]) / dt, probe(bits >> 1, x) if system.kinked else None
            equation = CovectorEquation(system, t, dt, x, mu, spread, gain, s, ds_dt, z, xi, e)
            drift, kick = equation.drift() * dt, equation.kick(dB)
        if not all_finite(y + drift + kick):
            raise explain(step, clock, row, x, bits)
        chunk.watch.progress.tick()
        return drift, kick


def solve(chunk: Chunk) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield `(x, ν)` at each of the chunk's stops."""
    import torchsde

    if chunk.stops[0] == 0:
        yield chunk.x, chunk.nu
    if not (stops := [stop for stop in chunk.stops if stop]):
        return
    system = _NumberedSystem(chunk)
    y0 = torch.cat([chunk.x, system.s[0] * chunk.nu], 1)
    # The contract check draws from the global generator.
    with private_global_generator(chunk.x.device, 0):
        ys = torchsde.sdeint(system, y0, torch.tensor([0, *stops], dtype=torch.float64), bm=system, dt=1.0)
    chunk.watch.look(stops[-1], chunk.clocks, ys[-1].chunk(2, 1)[0], chunk.context)
    for stop, y in zip(stops, ys[1:], strict=True):
        x, mu = y.chunk(2, 1)
        yield x, mu / system.s[stop]
