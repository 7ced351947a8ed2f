"""Keeps the coefficients inside the region where they are defined.

Euler steps cross a boundary that the SDE never reaches, and near `σ = s√x` they fold space over once x is below about
`3 s² dt`. So the coefficients see the smooth floor `(x + √(x² + 4ε²)) / 2`, with ε of that size. It vanishes with dt.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from divker_torch.errors import DivkerError, notify
from divker_torch.systems.calculus import gradient

Bounds = tuple[Tensor, Tensor]  # float64, and broadcast against a state
_MOST_APART = 256  # coordinates whose boundaries are tried one at a time
_TURNS = 8  # each halves the logarithm of ε's error, where σ is a square root
_STRAY_SHARE = 0.002  # Euler steps carry fewer paths than this across a boundary that the drift guards


def as_bounds(domain: Any) -> Bounds:
    """From a constraint, a pair `(low, high)` with None for no bound, or a list of those, one for each coordinate."""
    while isinstance(domain, constraints.independent):
        domain = domain.base_constraint
    if isinstance(domain, constraints.stack):
        domain = list(domain.cseq)
    if domain is None or domain is constraints.real:
        ends: Sequence[Any] = (None, None)
    elif isinstance(domain, constraints.Constraint) and not domain.is_discrete:
        ends = [getattr(domain, side, None) for side in ("lower_bound", "upper_bound")]
        ends = ends if any(end is not None for end in ends) else ()
    elif not isinstance(domain, list | tuple) or not domain:
        ends = ()
    elif any(isinstance(part, int | float | Tensor) for part in domain):
        ends = domain
    else:
        ends = [torch.stack(side) for side in zip(*map(as_bounds, domain), strict=True)]
    if len(ends) == 2:
        low, high = (
            torch.as_tensor(far if end is None else end, dtype=torch.float64, device="cpu")
            for end, far in zip(ends, (-math.inf, math.inf), strict=True)
        )
        if (low < high).all():
            return low, high
    raise DivkerError(
        f"domain={domain!r} came, but bounds on each coordinate are expected: constraints.positive or "
        "constraints.interval(a, b) from torch.distributions, a pair (low, high), or a list of those."
    )


@dataclass(frozen=True)
class Domain:
    """Each side is `(3, M)`: whether a coordinate has that bound, the bound, and ε."""

    low: Tensor | None
    high: Tensor | None
    walls: Bounds | None  # the bounds towards which the noise does not fade, and ±∞ for the others

    @classmethod
    def fitted(
        cls, bounds: Bounds, x: Tensor, reach: Tensor, variance: Callable[[Tensor], Tensor], dt: float
    ) -> "Domain":
        """ε solves `ε² = 3 D dt`, with D the `variance` at the distance ε from the boundary, near the rows x.

        The first guess is their distance from the boundary, or the `reach` of one step if that is larger.
        """
        (b, M), sides, walls = x.shape, list[Tensor | None](), []
        moved = (torch.eye(M) if M <= _MOST_APART else torch.ones(1, M)).to(x.device).bool()[:, None]

        def variance_at(place: Tensor, has: Tensor) -> Tensor:
            near = torch.where(moved & has, place, x)
            return (variance(near.flatten(0, 1)).view(len(moved), b, -1).nan_to_num(0, 0, 0) * moved).amax((0, 1))

        for given, inward in zip(bounds, (1, -1), strict=True):
            given, widest = given.to(x), ((bounds[1] - bounds[0]) / 8).to(x)
            has, bound = given.isfinite(), given.nan_to_num(0, 0, 0)
            if not has.any():
                sides.append(None)
                walls.append(given)
                continue
            scale = (x - bound).abs().amax(0).maximum(reach)
            epsilon = scale = torch.where(scale > 0, scale, dt).minimum(widest)
            for _ in range(_TURNS):
                D = variance_at(bound + inward * epsilon, has)
                epsilon = (3 * dt * D).sqrt().clamp(1e-6 * scale + 1e-5 * bound.abs(), widest)
            fades = variance_at(bound + inward * epsilon / 1e4, has) < D / 2
            sides.append(torch.stack([has.to(x), bound, torch.where(has, epsilon, 1)]))
            walls.append(torch.where(fades, -inward * math.inf, given))
        return cls(sides[0], sides[1], (walls[0], walls[1]) if torch.stack(walls).isfinite().any() else None)

    def rounded(self) -> "Domain":
        """With each ε at the nearest power of √2."""
        low, high = (
            side if side is None else torch.cat([side[:2], ((2 * side[2:].log2()).round() / 2).exp2()])
            for side in (self.low, self.high)
        )
        return replace(self, low=low, high=high)

    def warn_if_through_walls(self, x: Tensor) -> bool:
        """Whether these states, as the steps left them, have passed a boundary that should have stopped them."""
        if self.walls is None:
            return False
        share = ((x < self.walls[0]) | (x > self.walls[1])).to(x.dtype).mean(0)
        if share.max() <= _STRAY_SHARE:
            return False
        notify(
            "Expected the paths to stay inside domain= by themselves, but some reach a boundary of coordinate "
            f"{int(share.argmax())} at which the noise does not vanish. domain= neither reflects nor absorbs: they "
            "pass through, and are squeezed back in the result, so states and scores are wrong. Try a steep drift near "
            "the boundary in place of the wall, or a change of variables that removes it."
        )
        return True

    def inside(self, x: Tensor) -> Tensor:
        if self.low is not None:
            has, bound, epsilon = self.low.unbind()
            x = torch.where(has > 0, bound + _floor(x - bound, epsilon), x)
        if self.high is not None:
            has, bound, epsilon = self.high.unbind()
            above = torch.where(x > bound, bound - _floor(bound - x, epsilon), x - _floor(x - bound, epsilon))
            x = torch.where(has > 0, above, x)
        return x

    def unfloored(self, y: Tensor) -> Tensor:
        """The inverse of `inside`."""
        for side in (self.high, self.low):
            if side is not None:
                has, bound, epsilon = side.unbind()
                y = torch.where(has > 0, y - epsilon**2 / (y - bound), y)
        return y

    def returned(self, x: Tensor, nu: Tensor) -> tuple[Tensor, Tensor]:
        """The states moved inside, and score samples of *their* law."""
        bend = gradient(lambda y: gradient(self.inside, y).log(), x)
        return self.inside(x), (nu - bend) / gradient(self.inside, x)


def _floor(u: Tensor, epsilon: Tensor) -> Tensor:
    root = (u * u + 4 * epsilon * epsilon).sqrt()
    return torch.where(u > 0, (root + u) / 2, 2 * epsilon * epsilon / (root - u.clamp(max=0)))  # no cancellation


def flat_bounds(bounds: Bounds, event: tuple[int, ...]) -> Bounds:
    try:
        low, high = (side.view(event) if side.numel() == math.prod(event) else side.expand(event) for side in bounds)
    except RuntimeError:
        raise DivkerError(
            f"The domain has bounds for {max(side.numel() for side in bounds)} coordinates, but a state has shape "
            f"{event}. Give one constraint, or one for each coordinate."
        ) from None
    return low.flatten(), high.flatten()
