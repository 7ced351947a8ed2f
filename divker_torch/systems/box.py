"""Spaces in which each coordinate is unbounded, lies between reflecting walls, or runs round a circle."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from divker_torch.errors import DivkerError
from divker_torch.formats.origin import Remembered
from divker_torch.systems import walls
from divker_torch.systems.calculus import Field, Probe
from divker_torch.systems.spaces import Chart, StateSpace
from divker_torch.systems.units import fixed_normals, jitter, spread_of

if TYPE_CHECKING:
    from divker_torch.systems.flat import FlatSDE

_SAME = 1e-3  # relative, for a coefficient one period on; it leaves room for float32's rounding
_BLUR, _CROWDED = 0.3, 0.1  # in spreads; and the share of a uniform law that lies within that of its ends, about
_THINNED = 0.7  # spreads from a wall, shared out among the coordinates so that most rows are kept
_AT_THE_WALL = 1e-9  # of a spread; a state counts as at least this far from a wall, so that the logarithm is finite
_PERIODS, _WIDEST = 2, 0.6  # on each side, over which a bump is summed; and its largest width, in periods


class Side(NamedTuple):
    """What one coordinate ranges over."""

    low: float = -math.inf
    high: float = math.inf
    periodic: bool = False


class Sides(NamedTuple):
    """The same for all coordinates, as tensors `(M,)` or `(1,)`."""

    low: Tensor  # these two are rounded inward, so that no state lies outside in any dtype
    high: Tensor
    low_wall: Tensor  # these two are infinite where there is no wall
    high_wall: Tensor
    origin: Tensor  # where a period begins
    period: Tensor  # of a circle, or twice the distance between two walls; otherwise 0
    frequency: Tensor  # its inverse, or 0
    radius: Tensor  # of a circle; otherwise 0


class Box(StateSpace):
    """`sides` are those of the state's last axis, and repeat along the others; or one for all; or one for each."""

    ends_steps = True

    def __init__(self, sides: Sequence[Side]) -> None:
        self.sides = tuple(sides)
        self.has_walls = any(not side.periodic and side != Side() for side in sides)
        self.has_circles = any(side.periodic for side in sides)
        self.is_curved = self.has_circles
        self.parameters = 0  # further coordinates, which are unbounded
        self.checks_shape = True
        self.views = 1 + self.has_circles
        self.cost = 2.0 * self.has_walls

    def like(self, x: Tensor) -> Sides:
        """In the dtype and on the device of the states x."""
        copies = self.own_size(x.shape[-1]) // len(self.sides) if self.parameters or self.sides[1:] else 1
        return _as_tensors(self.sides, copies, self.parameters, x.dtype, x.device)

    def own_size(self, M: int) -> int:
        """Of flat states, without the parameters."""
        if (M - self.parameters) % len(self.sides):
            raise self._wrong_size((M,))
        return M - self.parameters

    def check_shape(self, event: tuple[int, ...]) -> None:
        if self.checks_shape and len(self.sides) not in (1, event[-1], math.prod(event)):
            raise self._wrong_size(event)

    def _wrong_size(self, event: tuple[int, ...]) -> DivkerError:
        return DivkerError(
            f"Expected a domain for states of shape {event}, but got one for {len(self.sides)} coordinates. Try a list "
            "that adds up to the last axis, with None for an unbounded coordinate; a rotation takes four."
        )

    def flattened(self) -> Self:
        found = copy.copy(self)
        found.checks_shape = False
        return found

    def fitted(self, system: FlatSDE, times: list[Tensor], x0: Tensor, sample: Tensor, dt: float | None) -> Box:
        self.check_inside(x0, "start points")
        sides = self.like(sample)
        # Start points are often special, so the coefficients are tried all over the space too.
        size = torch.where(sides.period > 0, sides.period, spread_of(x0, sample.abs().amax(0)))
        for t in times:
            for x in (sample, self.end_step(sample + size * jitter(sample) / 2)):
                if self.has_walls:
                    walls.check_noise(system, t, x, sides.low_wall, sides.high_wall)
                if self.has_circles:
                    _check_periodic(system, t, x, sides.radius * math.tau)
        return self

    def check_inside(self, x: Tensor, what: str) -> None:
        sides = self.like(x)
        refuse_outside(x, sides.low_wall, sides.high_wall, f"{what} between the walls")

    def with_parameters(self, event: tuple[int, ...], count: int) -> Box:
        self.check_shape(event)
        found = self.flattened()
        found.parameters = count
        return found

    def difference(self, x: Tensor, y: Tensor) -> Tensor:
        sides = self.like(x)
        return x - y - sides.radius * math.tau * ((x - y) * sides.frequency + 0.5).floor()

    def end_step(self, x: Tensor) -> Tensor:
        return self._folded(*self.overshoot(x)) if self.has_walls or self.has_circles else x

    def overshoot(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The nearest state within the walls, and how far x lies beyond that. Whole periods are taken off first."""
        sides = self.like(x)
        x = x - sides.period * ((x - sides.origin) * sides.frequency).floor()
        nearest = x.maximum(sides.low_wall).minimum(sides.high_wall) if self.has_walls else x
        return nearest, x - nearest

    def _folded(self, nearest: Tensor, beyond: Tensor) -> Tensor:
        sides = self.like(nearest)
        return (nearest - beyond).maximum(sides.low).minimum(sides.high)

    def end_step_with_scores(self, system: FlatSDE, t: Tensor, x: Tensor, probe: Probe, *nus: Tensor) -> list[Tensor]:
        if not self.has_walls:
            return [Box.end_step(self, x), *nus]
        nearest, beyond = self.overshoot(x)
        return [self._folded(nearest, beyond), *walls.mirrored_scores(system, t, nearest, beyond, probe, nus)]

    def mirrored_noise(self, system: FlatSDE, t: Tensor, x: Tensor, noise: Tensor) -> Tensor:
        if not self.has_walls:
            return noise
        nearest, beyond = self.overshoot(x)
        return walls.mirrored_noise(system, t, nearest, beyond != 0, noise)

    def gained(self, system: FlatSDE, t: Tensor, dt: Tensor, x: Tensor, gain: Field, r: Tensor) -> Tensor:
        if not self.has_walls or x.shape[1] == 1:
            return gain(r)
        nearest, beyond = self.overshoot(x)
        return torch.where(beyond != 0, gain(r), gain(walls.innovation_along_walls(system, t, dt, nearest, beyond, r)))

    def step_error(self, system: FlatSDE, t: Tensor, dt: Tensor, x: Tensor) -> float:
        if not self.has_walls:
            return 0.0
        sides = self.like(x)
        return walls.step_error(system, t, dt, x, self.nearest_wall(x), sides.high_wall - sides.low_wall)

    def walls(self, like: Tensor) -> tuple[Tensor, Tensor]:
        sides = self.like(like)
        return sides.low_wall, sides.high_wall

    def circles(self, like: Tensor) -> tuple[Tensor, Tensor]:
        sides = self.like(like)
        return sides.origin, sides.radius * math.tau

    def embedded(self, x: Tensor) -> Tensor:
        """An angle becomes a point on a circle of the same length."""
        if not self.has_circles:
            return x
        sides = self.like(x)
        angle = x * (sides.frequency * math.tau)
        return torch.cat([torch.where(sides.radius > 0, sides.radius * angle.sin(), x), sides.radius * angle.cos()], 1)

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        mean, spread = super().moments(x)
        return mean, torch.hypot(*spread.chunk(2)).repeat(2) if self.has_circles else spread

    def first_guess(self, x: Tensor, mean: Tensor, spread: Tensor) -> Tensor:
        """Von Mises's on a circle. Between two walls, a Gaussian's, which fades as the law becomes uniform."""
        sides = self.like(x)
        M = x.shape[1]
        variance = spread[:M] ** 2
        straight = (mean[:M] - x) * (1 / variance - 48 * sides.frequency**2)  # a uniform law has (period / 2)² / 12
        if not self.has_circles:
            return straight
        angle = x * (sides.frequency * math.tau)
        return torch.where(sides.radius > 0, (mean[:M] * angle.cos() - mean[M:] * angle.sin()) / variance, straight)

    def embedded_waves(self, frequencies: Tensor, generator: torch.Generator) -> Tensor:
        """A wave that crosses the plane of a circle has its full frequency where it runs along the circle."""
        if not self.has_circles:
            return frequencies
        turn = torch.rand(frequencies.shape, generator=generator) * math.tau * (self.like(frequencies).radius > 0)
        return torch.cat([frequencies * turn.cos(), frequencies * turn.sin()], 1)

    def log_density(self, x: Tensor, value: Tensor) -> Tensor:
        return value.where(self.is_within(x).all(1), -math.inf)

    def bump_terms(self, x: Tensor, centres: Tensor, log_widths: Tensor) -> Tensor:
        """Gaussians, folded at the walls and wrapped round the circles."""
        sides = self.like(centres)
        widths = self._bump_widths(log_widths)
        images = [(x[:, None], torch.tensor(True))]
        if self.has_walls:
            wall = torch.where(sides.low_wall.isfinite(), sides.low_wall, sides.high_wall)
            images.append((2 * wall.nan_to_num(0, 0, 0) - x[:, None], wall.isfinite()))
        terms = []
        for image, exists in images:
            offset = image - centres
            offset = offset - sides.period * (offset * sides.frequency).round()
            for k in range(-_PERIODS, _PERIODS + 1) if sides.period.any() else (0,):
                term = ((offset + k * sides.period) / widths).square() / -2
                terms.append(term.where(exists & ((sides.period > 0) | (k == 0)), -math.inf))
        return torch.stack(terms).logsumexp(0) - widths.log() - math.log(math.tau) / 2

    def bump_sample(self, centres: Tensor, log_widths: Tensor, z: Tensor) -> Tensor:
        return centres + self._bump_widths(log_widths) * z

    def _bump_widths(self, log_widths: Tensor) -> Tensor:
        return (log_widths.neg().mul(2).exp() + (self.like(log_widths).frequency / _WIDEST) ** 2).rsqrt()

    def unit_noise(self, like: Tensor) -> Tensor:
        """`(M,)`: the σ under which its standard form forgets at unit rate."""
        return like.new_full(like.shape[-1:], math.sqrt(2))

    def log_volume(self, M: int) -> float:
        """Of any spheres."""
        return 0.0

    def middle(self, x: Tensor) -> Tensor:
        """Measures the mean of the states, `(M,)`; of angles, that of their directions."""
        mean = self.embedded(x).mean(0)
        radius = self.like(x).radius
        M = x.shape[1]
        return torch.where(radius > 0, radius * torch.atan2(mean[:M], mean[-M:]), mean[:M])

    def unrolled(self, like: Tensor) -> Chart:
        """Circles are cut opposite the states. The logarithm of the distance then moves each end out to infinity.

        Within a step's reach of a wall, ν is nearer to the SDE's score than the steps' own law is. So the rows there
        are thinned out.
        """
        sides = self.like(like)
        middle = self.middle(like)
        spread = spread_of(self.difference(like, middle), 1.0)
        is_circle = sides.radius > 0
        low = torch.where(is_circle, -sides.period / 2, sides.low_wall - middle) / spread
        high = torch.where(is_circle, sides.period / 2, sides.high_wall - middle) / spread

        def chart(x: Tensor, nu: Tensor) -> tuple[Tensor, Tensor]:
            depth = (x - self.nearest_wall(x)) / (thinned := _THINNED * spread / x.shape[1])
            is_kept = torch.special.ndtr(fixed_normals(x[:, 0])) < depth.tanh().square().prod(1)
            x = x[is_kept]
            nu = (nu + 4 / ((2 * depth).sinh() * thinned))[is_kept]
            u = self.difference(x, middle) / spread
            a, b = (1 / gap.clamp(min=_AT_THE_WALL) for gap in (u - low, high - u))
            slope = 1 + a + b
            y = u - a.where(a > 0, 1).log() + b.where(b > 0, 1).log()
            return y, (nu * spread + (a * a - b * b) / slope) / slope

        return chart

    def comparable(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """A logarithm would part the rows near a wall or a cut. Both get the same blur instead, if many lie there."""
        sides = self.like(y)
        offset = self.difference(y, self.middle(y))
        gap = torch.where(sides.radius > 0, sides.period / 2 - offset.abs(), (y - self.nearest_wall(y)).abs())
        blur = _BLUR * offset.std(0)
        blur = blur * ((gap < blur).to(y).mean(0) / _CROWDED).sqrt().clamp(max=1)
        offset = offset + blur * fixed_normals(y)
        return offset + self.difference(x, y), offset


class Reflecting(Box, Remembered):
    """The states between two walls, from which the paths bounce back. Densities are against the Lebesgue measure.

    The noise must not vanish at a wall, and there it must not be correlated with that of another coordinate. The
    coefficients must be defined a little beyond the walls too.

    Args:
        low, high: where the walls are: numbers, or one for each coordinate. None or infinity means no wall.
    """

    def __init__(self, low: Any = None, high: Any = None) -> None:
        super().__init__(_sides(-math.inf if low is None else low, math.inf if high is None else high, False))


class Periodic(Box, Remembered):
    """Angles, or anything else that wraps round. Densities are against the Lebesgue measure on one period.

    The coefficients must have that period. Start points may lie in any period, and returned states lie in this one.

    Args:
        low, high: the ends of the period, which are the same state: numbers, or one for each coordinate.
    """

    def __init__(self, low: Any = -math.pi, high: Any = math.pi) -> None:
        super().__init__(_sides(low, high, True))


def refuse_outside(x: Tensor, low: Tensor, high: Tensor, expected: str) -> None:
    low, high = (side.to(x).expand(x.shape[1]) for side in (low, high))
    if len(outside := ((x < low) | (x > high)).nonzero()):
        row, k = outside[0].tolist()
        raise DivkerError(
            f"Expected {expected}, but row {row} has {float(x[row, k]):g} in coordinate {k}, outside the range from "
            f"{float(low[k]):g} to {float(high[k]):g}. Try leaving that row out, or a wider range."
        )


def _sides(low: Any, high: Any, periodic: bool) -> list[Side]:
    try:
        ends = np.broadcast_arrays(*(torch.as_tensor(end, dtype=torch.float64).cpu().numpy() for end in (low, high)))
    except (TypeError, ValueError, RuntimeError):
        ends = np.broadcast_arrays(math.nan, math.nan)
    if not (ends[0].size and np.less(*ends).all()) or (periodic and not np.isfinite(ends).all()):
        raise DivkerError(
            f"Expected {'finite ' if periodic else ''}numbers with low below high, but got low={low!r} and "
            f"high={high!r}. Try two numbers, or two lists with one for each coordinate."
        )
    return [Side(a, b, periodic) for a, b in zip(*(end.ravel().tolist() for end in ends), strict=True)]


@lru_cache(64)
def _as_tensors(sides: tuple[Side, ...], copies: int, free: int, dtype: torch.dtype, device: torch.device) -> Sides:
    """The same tensors for the same sides, so that a step copies nothing."""
    with torch.inference_mode(False):
        low, high, periodic = torch.tensor(sides * copies + (Side(),) * free, dtype=torch.float64).T
        is_circle = periodic > 0
        length = (high - low).nan_to_num(0, 0, 0)
        period = length * (2 - periodic)
        near = (low.to(dtype), high.to(dtype))
        found = (
            torch.where(near[0] < low, near[0].nextafter(near[1]), near[0]),
            torch.where((near[1] > high) | is_circle, near[1].nextafter(near[0]), near[1]),
            low.masked_fill(is_circle, -math.inf),
            high.masked_fill(is_circle, math.inf),
            (low - (period - length) / 2).where(period > 0, 0),
            period,
            (1 / period).where(period > 0, 0),
            periodic * length / math.tau,
        )
        return Sides(*(part.to(dtype).contiguous().to(device) for part in found))


def _check_periodic(system: FlatSDE, t: Tensor, x: Tensor, period: Tensor) -> None:
    # Whole turns that differ between coordinates, so that a function of their difference cannot pass by chance.
    turns = (2 * jitter(x)).ceil().where(jitter(x) > 0, -1)
    for name, coefficient in (("drift", system.written_drift), ("diffusion", system.sigma)):
        here, there, between = (coefficient(t, x + share * period) for share in (0, turns, jitter(x).flip(0) / 2))
        size = torch.cat([here, between]).nan_to_num(0, 0, 0).abs().amax(0)
        if (here.isfinite() & ~((here - there).abs() <= _SAME * size)).any():
            raise DivkerError(
                f"Expected coefficients with the domain's period, but the {name} changes when a coordinate moves by "
                "whole periods. Try writing it with sines and cosines of that period, or check low and high."
            )
