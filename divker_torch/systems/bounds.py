"""A box in which the coefficients are defined, and whose boundary the SDE itself never reaches.

Euler steps do cross that boundary, and near `σ = s√x` they fold space over once x is below about `3 s² dt`. So the
coefficients see the smooth clamp `(x + √(x² + 4ε²)) / 2`, with a width ε of that size. It vanishes with dt.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import pad

from divker_torch.errors import DivkerError, SimulationError
from divker_torch.systems.box import refuse_outside
from divker_torch.systems.calculus import gradient
from divker_torch.systems.spaces import StateSpace

if TYPE_CHECKING:
    from divker_torch.systems.flat import FlatSDE

_MOST_TRIED_ALONE = 256  # coordinates; beyond that, all are moved to their boundaries at once, to save memory
_ITERATIONS = 8  # each halves the logarithm of ε's error, where σ is a square root
_WIDEST = 1 / 8  # of an interval, so that the clamps at its two ends stay apart
_STRAY_SHARE = 0.002  # Euler steps carry fewer paths than this across a boundary that the drift guards


@dataclass(frozen=True)
class Bounds(StateSpace):
    """The states between `low` and `high`, which are float64 and broadcast against a state."""

    low: Tensor
    high: Tensor
    rounds_width: bool = False  # to a power of √2, in the user's units: the laws of checkpoint format 2 need that
    # What `fitted` adds. A clamp is `(3, M)`: whether each coordinate has that bound, the bound, and ε.
    clamps: tuple[Tensor | None, Tensor | None] = (None, None)
    crossable: Tensor | None = None  # `(2, M)`: the bounds towards which the noise does not fade, and ±∞ for the others

    cost = 2.0

    def fitted(self, system: FlatSDE, times: list[Tensor], x0: Tensor, sample: Tensor, dt: float | None) -> Bounds:
        low, high = self.flat(system.event)
        if dt is None:
            raise DivkerError(
                "Expected the solver's step, since the boundary of a domain is smoothed over one step, but got none. "
                "Try giving it as dt=."
            )
        refuse_outside(x0, low, high, "start points inside the domain")

        def variance(y: Tensor) -> Tensor:
            given = system.given(
                None if system.context is None else torch.cat([system.context] * (len(y) // len(sample)))
            )
            return torch.stack([system.noise.variance(given.sigma(t, y)) for t in times]).amax(0)

        rate = 1 if self.rounds_width else system.written_drift(times[0], sample).nan_to_num(0, 0, 0).abs().amax(0)
        reach = rate * sample.new_full((), dt)
        widest = ((high - low) * _WIDEST).to(sample)
        (lower, low_wall), (upper, high_wall) = (
            self._clamp(bound.to(sample), inward, sample, reach, widest, variance, dt)
            for bound, inward in ((low, 1), (high, -1))
        )
        walls = torch.stack([low_wall, high_wall])
        return replace(
            self, low=low, high=high, clamps=(lower, upper), crossable=walls if walls.isfinite().any() else None
        )

    @property
    def plain_bounds(self) -> Bounds:
        return self

    def check_inside(self, x: Tensor, what: str) -> None:
        refuse_outside(x, *self.flat((x.shape[1],)), f"{what} inside the domain")

    def _clamp(
        self,
        given: Tensor,
        inward: int,
        x: Tensor,
        reach: Tensor,
        widest: Tensor,
        variance: Callable[[Tensor], Tensor],
        dt: float,
    ) -> tuple[Tensor | None, Tensor]:
        """One side's clamp and walls. ε solves `ε² = 3 D dt`, with D the `variance` at the distance ε from the bound.

        The first guess is the distance of the rows x from the bound, or the `reach` of one step if that is larger.
        """
        rows, M = x.shape
        has = given.isfinite()
        bound = given.nan_to_num(0, 0, 0)
        if not has.any():
            return None, given
        moved = (torch.eye(M) if M <= _MOST_TRIED_ALONE else torch.ones(1, M)).to(x.device).bool()[:, None]

        def variance_at(distance: Tensor) -> Tensor:
            near = torch.where(moved & has, bound + inward * distance, x)
            return (variance(near.flatten(0, 1)).view(len(moved), rows, -1).nan_to_num(0, 0, 0) * moved).amax((0, 1))

        scale = (x - bound).abs().amax(0).maximum(reach)
        width = scale = torch.where(scale > 0, scale, dt).minimum(widest)
        narrowest = 1e-6 * scale + 1e-5 * bound.abs()  # float32 must be able to resolve the clamp
        for _ in range(_ITERATIONS):
            D = variance_at(width)
            width = (3 * dt * D).sqrt().clamp(narrowest, widest)
        fades = variance_at(width / 1e4) < D / 2  # true of any power of the distance above 0.075
        width = torch.where(has, width, 1)
        if self.rounds_width:
            width = ((2 * width.log2()).round() / 2).exp2()
        return torch.stack([has.to(x), bound, width]), torch.where(fades, -inward * math.inf, given)

    def flat(self, event: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """`low` and `high` for states of that shape, each `(M,)`."""
        sides = self.low, self.high
        try:
            low, high = (side.view(event) if side.numel() == math.prod(event) else side.expand(event) for side in sides)
        except RuntimeError:
            raise DivkerError(
                f"Expected a domain for states of shape {event}, but got bounds for {max(map(torch.numel, sides))} "
                "coordinates. Try one constraint for all, or one for each coordinate."
            ) from None
        return low.flatten(), high.flatten()

    def with_parameters(self, event: tuple[int, ...], count: int) -> Bounds:
        low, high = self.flat(event)
        return Bounds(pad(low, (0, count), value=-math.inf), pad(high, (0, count), value=math.inf))

    def inside(self, x: Tensor) -> Tensor:
        lower, upper = self.clamps
        if lower is not None:
            has, bound, width = lower.unbind()
            x = torch.where(has > 0, bound + _smooth_relu(x - bound, width), x)
        if upper is not None:
            has, bound, width = upper.unbind()
            # The two forms are equal; each is free of cancellation on its own side.
            below = torch.where(x > bound, bound - _smooth_relu(bound - x, width), x - _smooth_relu(x - bound, width))
            x = torch.where(has > 0, below, x)
        return x

    def inside_with_score(self, x: Tensor, nu: Tensor) -> tuple[Tensor, Tensor]:
        curvature = gradient(lambda y: gradient(self.inside, y).log(), x)
        return self.inside(x), (nu - curvature) / gradient(self.inside, x)

    def preimage(self, y: Tensor) -> tuple[Tensor, Tensor]:
        for clamp in reversed(self.clamps):
            if clamp is not None:
                has, bound, width = clamp.unbind()
                y = torch.where(has > 0, y - width**2 / (y - bound), y)
        return y, gradient(self.inside, y).log().sum(1)

    def check_kept(self, x: Tensor) -> None:
        if self.crossable is None:
            return
        strays = ((x < self.crossable[0]) | (x > self.crossable[1])).sum(0)
        if strays.max() > _STRAY_SHARE * len(x) + 1:
            raise SimulationError(
                "Expected the paths to stay inside domain= by themselves, but some reach a boundary of coordinate "
                f"{int(strays.argmax())} at which the noise does not vanish. A plain boundary neither reflects nor "
                "absorbs. Try domain=divker_torch.domains.Reflecting(low, high) for walls that reflect, or shorter "
                "steps if the drift should keep the paths away."
            )

    def log_density(self, x: Tensor, value: Tensor) -> Tensor:
        return value.where(((x > self.low.to(x)) & (x < self.high.to(x))).all(1), -math.inf)


def _smooth_relu(u: Tensor, width: Tensor) -> Tensor:
    root = (u * u + 4 * width * width).sqrt()
    return torch.where(u > 0, (root + u) / 2, 2 * width * width / (root - u.clamp(max=0)))  # no cancellation
