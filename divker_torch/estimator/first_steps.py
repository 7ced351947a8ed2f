"""The opening of an SDE's paths: the first steps, taken at once where the gain form has no initial score."""

from collections.abc import Iterable, Iterator
from functools import partial

import torch
from torch import Tensor

from divker_torch.paths.grid import clocks as clocks_of
from divker_torch.paths.randomness import NoiseStream, increment, probe
from divker_torch.errors import SimulationError
from divker_torch.recursion.failures import fault_at
from divker_torch.recursion.opening import TRIAL_PATHS, NoDensity, Opening, find_opening
from divker_torch.systems.calculus import all_finite
from divker_torch.systems.sde import FlatSDE


def open_paths(
    system: FlatSDE, times: Tensor, outputs: Tensor, x0: Tensor, context: Tensor | None, parameters: int
) -> tuple[Tensor, Opening]:
    """The grid, made finer if its first output comes too soon, and an opening that ends by that output."""
    first = int(torch.searchsorted(times, outputs[outputs > times[0]][0]))

    def within(grid: Tensor) -> Opening:
        return _opening(system, clocks_of(grid, erase=False, inverse_time=False).to(x0), x0, context, parameters)

    try:
        return times, within(times[: first + 1])
    except NoDensity:
        if first >= (needed := 2 * x0.shape[1]):
            raise
    finer = torch.linspace(float(times[0]), float(times[first]), needed + 1, dtype=times.dtype)
    return torch.cat([finer[:-1], times[first:]]), within(finer)


def _opening(system: FlatSDE, clocks: Tensor, x0: Tensor, context: Tensor | None, parameters: int) -> Opening:
    """Its trial paths have fixed noise, so the same call always opens alike."""

    def euler(system: FlatSDE, n: int, x: Tensor, b: Tensor) -> Tensor:
        t, _, dt, _ = clocks[n]
        return system.euler(t, dt, x, b * dt.sqrt())

    def runge_kutta(system: FlatSDE, n: int, x: Tensor, b: Tensor) -> Tensor:
        """On the Stratonovich equation with ΔB spread over the step, which keeps what the SDE keeps."""
        t, _, dt, _ = clocks[n]

        def change(y: Tensor) -> Tensor:
            correction = 0 if system.additive else system.noise.advection(partial(system.sigma, t), y) * (dt / 2)
            return euler(system, n, y, b) - y - correction

        k_1 = change(x)
        k_2 = change(x + k_1 / 2)
        k_3 = change(x + k_2 / 2)
        return x + (k_1 + 2 * k_2 + 2 * k_3 + change(x + k_3)) / 6

    rows = torch.linspace(0, len(x0) - 1, TRIAL_PATHS).long()
    x, system = x0.detach()[rows], system.given(None if context is None else context[rows])
    stream = NoiseStream(0, len(x), system.channels, x.dtype, x.device)
    found = find_opening(
        euler, system, x, (b for b, *_ in _draws(stream, system, x)), len(clocks), parameters, runge_kutta
    )
    if found is None:
        opened(Opening(euler, len(clocks) - 1, len(clocks), parameters), system, clocks, x, stream)
    assert found is not None
    return found


def opened(
    opening: Opening, system: FlatSDE, clocks: Tensor, x0: Tensor, noise: Iterable[Tensor]
) -> tuple[Tensor, Tensor]:
    x, nu = opening(system, x0, _draws(noise, system, x0))
    if all_finite(x, nu):
        return x, nu
    for n, (b, *_) in zip(range(opening.last), _draws(noise, system, x0), strict=False):
        if error := fault_at(system, clocks[n, 0], x0):
            raise error
        x0 = opening.advance(system, n, x0, b)
    raise SimulationError(
        f"By t = {float(clocks[opening.last - 1, 1]):.6g} the noise has not reached every direction from some of the "
        "start points, so their law has no density. Leave out the rows at which the noise vanishes, or give score0."
    )


def _draws(noise: Iterable[Tensor], system: FlatSDE, like: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    for bits in noise:
        b = increment(system.channel_part(bits), like.new_ones(()))
        yield b, -b, probe(bits, b)
