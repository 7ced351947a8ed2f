"""How fast the drift and the noise part two nearby paths. Coordinates are measured in their `spread`."""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import normalize

from divker_torch.systems.calculus import Field, linearise, random_signs
from divker_torch.systems.flat import FlatSDE


def drift_rates(pull: Field, direction: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """`|∇F|` on each path and its direction, by two steps of a power iteration on `pull: w ↦ ∇Fᵀw`.

    With two, an oscillation counts by its frequency.
    """
    tiny = torch.finfo(direction.dtype).tiny
    once = pull(normalize(direction, dim=1) / spread) * spread
    growth = once.abs().amax(1, keepdim=True).clamp(min=tiny)  # taken out, so that no square overflows
    twice = pull(once / growth / spread) * spread
    return growth[:, 0].sqrt() * twice.norm(dim=1).sqrt(), normalize(twice, dim=1, eps=tiny)


def local_rates(
    system: FlatSDE, t: Tensor, x: Tensor, direction: Tensor, spread: Tensor, generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    """`|∇F| + |∇Σ|²` on each path, on the CPU. The power iteration goes on from an earlier `direction`, or from 0."""
    pull = linearise(partial(system.written_drift, t), x)[1]
    z = random_signs(x, generator)
    b = random_signs(x.new_empty(len(x), system.channels), generator)
    by_drift, direction = drift_rates(pull, direction.nan_to_num(0, 0, 0) + z / 100, spread)
    kick = linearise(lambda y: system.noise.apply(system.sigma(t, y), b), x)[1](z / spread) * spread
    return (by_drift + kick.square().mean(1)).cpu().nan_to_num(0, 0, 0), direction
