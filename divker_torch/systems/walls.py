"""What a reflecting wall does to the score samples of a step that ends beyond it, and is folded back.

No probability crosses the wall of coordinate i. With `D = ΣΣᵀ`, that fixes the score's own part there:

    w = (2 Fᵢ − ∂ᵢDᵢᵢ) / Dᵢᵢ

A folded path is the mirror image of one that came from beyond the wall. So νᵢ is mirrored about w. As the score is a
gradient, its other parts have the slope `∇w` across the wall, and change by that times twice the overshoot. Where Σ
depends on x, the noise across the wall has also changed them, and the mirror image took that noise with the other sign.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from divker_torch.errors import DivkerError
from divker_torch.systems.calculus import Probe, linearise, push
from divker_torch.systems.units import spread_of

if TYPE_CHECKING:
    from divker_torch.systems.flat import FlatSDE

_MOST_TRIED = 64  # coordinates whose walls are tried one by one; beyond that, all at once
_FADED, _UNCORRELATED = 1e-6, 1e-3  # of the noise at a wall: its size over that inside, and its correlation
_REACH = 3  # standard deviations of a step's noise, within which a path may meet the wall
_NEAR, _CROWDED = 0.5, 0.1  # if that share of the paths lies within so many spreads of a wall, all feel its error
_TOO_LONG = 0.03  # the error that is put down to steps whose reach is twice the room between the walls
_BY_DRIFT, _BY_NOISE = 0.18, 1.0  # the factors in `step_error`: the largest that known laws called for


def mirrored_scores(
    system: FlatSDE, t: Tensor, x: Tensor, beyond: Tensor, probe: Probe, nus: Sequence[Tensor]
) -> list[Tensor]:
    """For paths that ended at `x + beyond`, where x lies on the wall in those coordinates that have crossed one."""
    noise = system.noise
    sigma_of = partial(system.sigma, t)
    crossed = beyond != 0

    def variance(y: Tensor) -> Tensor:
        return torch.where(crossed, noise.variance(sigma_of(y)), 1)

    def at_wall(y: Tensor) -> Tensor:
        slope = 0 if system.additive else probe.left * push(variance, y, probe.right * crossed)
        return (2 * system.F(t, y) - slope) / variance(y)

    if system.diagonal:
        w = at_wall(x)
        return [torch.where(crossed, 2 * w - nu, nu) for nu in nus]
    w, pull = linearise(at_wall, x)
    change = pull(2 * beyond)
    if not system.additive:
        across = noise.apply_transposed(sigma_of(x), 2 * beyond / variance(x))
        halfway = torch.where(crossed, w, nus[0].nan_to_num(0, 0, 0))
        change = change + 2 * noise.divergence_terms(sigma_of, x, halfway, across, probe, squared=False)[0]
    return [torch.where(crossed, 2 * w - nu, nu + change) for nu in nus]


def mirrored_noise(system: FlatSDE, t: Tensor, x: Tensor, crossed: Tensor, b: Tensor) -> Tensor:
    """The vector b of the noise channels, with the other sign in those directions that move x across its walls."""
    noise = system.noise
    sigma = system.sigma(t, x)
    across = torch.where(crossed, noise.apply(sigma, b) / torch.where(crossed, noise.variance(sigma), 1), 0)
    return b - 2 * noise.apply_transposed(sigma, across)


def innovation_along_walls(system: FlatSDE, t: Tensor, dt: Tensor, x: Tensor, beyond: Tensor, r: Tensor) -> Tensor:
    """The innovation for the parts of ν that run along the walls, from the mirrored one.

    That one's mean next to a wall is off by O(√dt), which a gain would add up in those parts. The one that is not
    mirrored misses only the jump of the density at the wall, and the overshoots measure that jump to O(dt).
    """
    noise = system.noise
    sigma = system.sigma(t, x)
    crossed = beyond != 0
    jump = 4 * beyond / (dt * torch.where(crossed, noise.variance(sigma), 1))
    return mirrored_noise(system, t, x, crossed, r) + noise.apply_transposed(sigma, jump)


def step_error(system: FlatSDE, t: Tensor, dt: Tensor, x: Tensor, wall: Tensor, room: Tensor) -> float:
    """Folding is exact where the coefficients are their own mirror images, and of first order in dt otherwise.

    The error is about the product of two small numbers: how far the coefficients are from that over one step's noise,
    and how much the score changes over it. In each coordinate, `wall` is the nearest to x, and `room` the distance
    between the two. A step must not be so long that it meets both.
    """
    noise = system.noise
    width = (noise.variance(system.sigma(t, x)) * dt).sqrt()
    spread = spread_of(x, system.scale).maximum(width)
    near = (x - wall).abs() < (_REACH * width).maximum(_NEAR * spread)
    if not near.any():
        return 0.0
    sides = [torch.where(near, wall + side * width, x) for side in (1, -1)]
    F_1, F_2 = [system.F(t, y) for y in sides]
    D_1, D_2 = [noise.variance(system.sigma(t, y)).expand_as(x) for y in sides]
    by_drift = torch.where(near, (F_1 + F_2).abs() * dt / width, 0)
    by_noise = ((D_1 - D_2) / (D_1 + D_2)).abs().nan_to_num(0).amax(1, keepdim=True)
    change = by_noise + width / spread
    too_long = _TOO_LONG * (_REACH * width / room - 1).clamp(min=0)
    error = torch.where(near, (_BY_DRIFT * by_drift + _BY_NOISE * by_noise) * change + too_long, 0).amax(1)
    touching = near.any(1).to(x.dtype).mean()
    return float((error.nan_to_num(0).square().mean() / touching.clamp(min=_CROWDED)).sqrt())


def near_walls(system: FlatSDE, t: Tensor, x: Tensor, walls: Sequence[Tensor], width: Tensor) -> tuple[Tensor, Tensor]:
    """A gate that is 0 at the `walls` and 1 some `width`s inside, and a score that is w at the walls; both like x."""
    gate = torch.ones_like(x)
    for wall, inward in zip(walls, (1, -1), strict=True):
        gate = gate * (inward * (x - wall.nan_to_num(0, 0, 0)) / width).tanh().where(wall.isfinite(), 1)
    sigma_of = partial(system.sigma, t)
    variance = system.noise.variance(sigma_of(x))
    return gate, (2 * system.F(t, x) - system.noise.div_D(sigma_of, x)) / variance.where(variance > 0, 1)


def check_noise(system: FlatSDE, t: Tensor, x: Tensor, low: Tensor, high: Tensor) -> None:
    """Refuse noise that does not reach a wall, or that meets it at a slant. It is tried where the rows x would."""
    M = x.shape[1]
    noise = system.noise
    inside = noise.size(system.sigma(t, x)).nan_to_num(0, 0, 0).amax(0)
    for moved in torch.eye(M, dtype=torch.bool, device=x.device) if M <= _MOST_TRIED else [x[0].isfinite()]:
        for wall in (low, high):
            if not (tried := moved & wall.isfinite()).any():
                continue
            sigma = system.sigma(t, torch.where(tried, wall, x))
            if (faded := tried & ~(noise.size(sigma) > _FADED * inside).any(0)).any():
                raise DivkerError(
                    f"Expected noise at a reflecting wall, but coordinate {int(faded.int().argmax())} has none there. "
                    "Try a pair (low, high) as its domain, if the SDE stays inside by itself, as with sqrt(x)."
                )
            if sigma.ndim == 3:
                rows = torch.nn.functional.normalize(sigma, dim=2, eps=torch.finfo(x.dtype).tiny)
                if ((rows @ rows.mT).abs().sum(2) > 1 + _UNCORRELATED)[:, tried].any():
                    raise DivkerError(
                        "Expected the noise across a reflecting wall to be uncorrelated with that of the other "
                        "coordinates, but it is not, so paths would bounce off at a slant. Try coordinates in which "
                        "it is, or a steep drift in place of the wall."
                    )
