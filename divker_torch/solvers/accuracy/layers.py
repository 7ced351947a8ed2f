"""The error that a kink leaves in the score. It lies in a layer one step wide, too thin for trial paths to show.

A step spreads what a kink adds to ν over its own width. How much that sum changes when the width is doubled measures
the kinks' strength where the paths are, and is all but 0 for smooth coefficients. The layer all but forgets earlier
steps, so only the last few before a time need be very short.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from divker_torch.solvers.accuracy.marginals import Marginals, directions
from divker_torch.solvers.schemes import Move, Split
from divker_torch.solvers.schemes.expanded import drift_terms
from divker_torch.systems.calculus import random_signs
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.units import spread_of

# The score's error over that change. They follow from the shape of the smoothing, and so are the same for any kink.
_OF_DRIFT, _OF_DIFFUSION = 0.27, 1.9


class Layer(NamedTuple):
    error: float  # relative to the score, after steps of `dt`
    dt: float
    order: float

    def after(self, dt: float) -> float:
        """The error after steps of another length."""
        return float(self.error * (dt / self.dt) ** self.order)

    def step_for(self, error: float) -> float:
        return float(self.dt * (error / self.error) ** (1 / self.order))


def drift_layer(system: FlatSDE, t: Tensor, dt: Tensor, x: Tensor, generator: torch.Generator | None) -> Layer:
    """The score has a kink too, so it is off by √dt over a width of √dt."""

    def added(move: Move, width: int) -> Tensor:
        return dt * drift_terms(move._replace(dt=dt * Split.blur * width**2), torch.zeros_like(x))

    return Layer(_OF_DRIFT * _change(added, _moves(system, t, dt, x, generator)), float(dt), 3 / 4)


def diffusion_layer(system: FlatSDE, t: Tensor, dt: Tensor, x: Tensor, generator: torch.Generator | None) -> Layer:
    """The score jumps, so it is off by a fixed amount over a width of √dt."""

    def added(move: Move, width: int) -> Tensor:
        sigma = partial(system.for_step(dt * width**2).sigma, t)
        return system.noise.divergence_terms(sigma, x, torch.zeros_like(x), move.dB, move.probe, squared=False)[0]

    return Layer(_OF_DIFFUSION * _change(added, _moves(system, t, dt, x, generator)), float(dt), 1 / 4)


def _moves(system: FlatSDE, t: Tensor, dt: Tensor, x: Tensor, generator: torch.Generator | None) -> Iterator[Move]:
    """Two with independent probes, so that their noise drops out of a product."""
    dB = random_signs(x.new_empty(len(x), system.channels), generator) * dt.sqrt()
    for _ in range(2):
        signs = random_signs(x, generator), random_signs(x, generator)
        yield Move(system, t, dt, x, dB, spread_of(x, system.scale), *signs)


def _change(added: Callable[[Move, int], Tensor], moves: Iterator[Move]) -> float:
    """Its root mean square over the score's, in the worst direction found."""
    one, other = moves
    varies = one.x.std(0) > 0
    changes = ((added(move, 1) - added(move, 2)).nan_to_num(0, 0, 0) for move in (one, other))
    x, a, b = (part[:, varies].cpu().double() for part in (one.x, *changes))
    if not varies.any():
        return 0.0
    axes = directions(x, (a + b) * x.var(0))
    duals = axes * x.var(0)[:, None]
    duals = duals / (duals * axes).sum(0)
    fit = Marginals(x @ axes)
    squares = ((a @ duals) * (b @ duals)).mean(0).clamp(min=0)
    return float((squares.sqrt() * fit.spread / fit.norm).nan_to_num(0).max())
