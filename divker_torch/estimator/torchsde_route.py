"""The estimator's route through `torchsde.sdeint`.

torchsde is given the step *number* as its time, and a step of 1. So it takes exactly the steps of the
estimator's grid, however uneven, and never interpolates an output. The increments come from the
estimator's noise stream: one generator reproduces a run, and no `BrownianInterval` tree is built.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from divker_torch.engine.randomness import increment, private_global_generator, probe
from divker_torch.estimator.augmented import CovectorEquation
from divker_torch.recursion.failures import explain
from divker_torch.recursion.formulas import expanded_with_exact_traces
from divker_torch.recursion.step import Chunk
from divker_torch.systems.calculus import all_finite


class _NumberedSystem:
    """Both the SDE and the Brownian motion that `sdeint` asks for. Having no `g`, it builds no dense matrix."""

    noise_type, sde_type, levy_area_approximation = "general", "ito", "none"

    def __init__(self, chunk: Chunk) -> None:
        self.chunk, self.shape, self.noise = chunk, chunk.x.shape, iter(chunk.noise)
        self.drawn: Tensor | None = None
        # The state holds μ = s ν, where sₙ/sₙ₊₁ is the clock's `keep`: constant, or growing as t does.
        keep = chunk.clocks[:, 3].double()
        self.s = torch.cat([keep.flip(0).cumprod(0).flip(0), keep.new_ones(1)]).to(chunk.x)

    def __call__(self, start: Tensor, end: Tensor) -> Tensor:
        self.drawn = next(self.noise)
        return increment(self.drawn, self.chunk.clocks[int(start), 2])

    def f_and_g_prod(self, number: Tensor, y: Tensor, dB: Tensor) -> tuple[Tensor, Tensor]:
        if self.drawn is None:  # the contract check, which wants shapes only
            return y, y
        n, step, bits = int(number), self.chunk.step, self.drawn
        clock, row = self.chunk.clocks[n], self.chunk.coefficients[n]
        (t, t_next, dt, _), (x, mu) = clock, y.chunk(2, 1)
        z, xi = (None, None) if step.carry is expanded_with_exact_traces else (probe(bits, x), probe(bits >> 1, x))

        def rate(x: Tensor) -> Tensor:
            alpha: Tensor = step.schedule(row, step.system, t_next, x)
            return alpha if alpha.ndim == 3 else alpha.clamp(max=1 / dt)

        s, ds_dt = self.s[n], (self.s[n + 1] - self.s[n]) / dt
        equation = CovectorEquation(step.system, t, x, mu, rate, s, ds_dt, z, xi)
        drift, kick = equation.drift() * dt, equation.kick(dB)
        if not all_finite(y + drift + kick):
            raise explain(step, clock, row, x, bits)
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
    for stop, y in zip(stops, ys[1:], strict=True):
        x, mu = y.chunk(2, 1)
        yield x, mu / system.s[stop]
