"""The estimator's route through `torchsde.sdeint`.

torchsde is given the step *number* as its time, and a step of 1. So it takes exactly the steps of the
estimator's grid, however uneven, and never interpolates an output. The increments come from the
estimator's noise stream: one generator reproduces a run, and no `BrownianInterval` tree is built.

In the gain form `G dt` is not small on the first steps, where Euler's method on the continuous equation would be
biased. There the increments are the recursion's own.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from divker_torch.scores.equation import KernelEquation
from divker_torch.scores.loop import Chunk
from divker_torch.solvers.randomness import increment, private_global_generator, probe
from divker_torch.solvers.schemes import ExpandedEuler
from divker_torch.systems.calculus import all_finite
from divker_torch.systems.units import RunningSpread


class _NumberedSystem:
    """Both the SDE and the Brownian motion that `sdeint` asks for. Having no `g`, it builds no dense matrix."""

    noise_type, sde_type, levy_area_approximation = "general", "ito", "none"

    def __init__(self, chunk: Chunk) -> None:
        self.chunk = chunk
        self.shape = (len(chunk.x), chunk.step.system.channels)
        self.noise = iter(chunk.noise)
        self.drawn: Tensor | None = None
        self.spread = RunningSpread(chunk.step.system.scale)
        self.continuous = chunk.step.divides_by_noise
        # The equation's state holds μ = s ν, where sₙ/sₙ₊₁ is the step's `keep`: constant, or growing as t does.
        keep = chunk.timings[:, 3].cpu().double() if self.continuous else torch.ones(len(chunk.timings)).double()
        self.s = torch.cat([keep.flip(0).cumprod(0).flip(0), keep.new_ones(1)]).to(chunk.x)

    def __call__(self, start: Tensor, end: Tensor) -> Tensor:
        self.drawn = next(self.noise)
        return increment(self.chunk.step.system.channel_part(self.drawn), self.chunk.timings[int(start), 2])

    def f_and_g_prod(self, number: Tensor, y: Tensor, dB: Tensor) -> tuple[Tensor, Tensor]:
        if self.drawn is None:  # the contract check, which wants shapes only
            return y, y
        n = int(number)
        chunk = self.chunk
        bits = self.drawn
        timing = chunk.timings[n]
        row = chunk.coefficients[n]
        step = chunk.step.given(*chunk.context)
        t, t_next, dt, _ = timing
        x, mu = y.chunk(2, 1)
        system = step.system.for_step(dt)
        spread = self.spread(n, x)
        if n % chunk.monitor.every == 0:
            chunk.monitor.check(n, chunk.timings, x, chunk.context)
        if self.continuous:
            probed = type(step.integrator.scheme) is ExpandedEuler
            signs, xi = (probe(bits, x), probe(bits >> 2, x)) if probed else (None, None)
            s = self.s[n]
            ds_dt = (self.s[n + 1] - self.s[n]) / dt
            equation = KernelEquation(system, step.schedule, row, t, t_next, dt, x, mu, spread, s, ds_dt, signs, xi)
            equation = replace(equation, kink_signs=probe(bits >> 1, x) if system.kinked else None)
            drift = equation.drift() * dt
            noise = equation.diffusion(dB)
        else:
            drift = torch.cat(step(timing, row, spread, x, mu, bits), 1) - y
            noise = torch.zeros_like(y)
        if not all_finite(y + drift + noise):
            raise step.failure(timing, row, x, bits)
        chunk.monitor.progress.tick()
        return drift, noise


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
    chunk.monitor.check(stops[-1], chunk.timings, ys[-1].chunk(2, 1)[0], chunk.context)
    for stop, y in zip(stops, ys[1:], strict=True):
        x, mu = y.chunk(2, 1)
        yield x, mu / system.s[stop]
