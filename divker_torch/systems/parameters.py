"""An SDE whose context is part of the state, with no drift and no noise. Its score holds `∂ log h / ∂context`."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from divker_torch.systems.domain import flat_bounds
from divker_torch.systems.sde import SDE, FlatSDE


def with_context_as_state(sde: SDE, event: tuple[int, ...], context: Tensor) -> SDE:
    """On flat states `cat([x, context], 1)`."""
    inner, M, C = FlatSDE(sde, event, context), math.prod(event), context[0].numel()

    def drift(t: Tensor, y: Tensor) -> Tensor:
        return pad(inner.given(y[:, M:]).written_drift(t, y[:, :M]), (0, C))

    def diffusion(t: Tensor, y: Tensor) -> Tensor:
        sigma = inner.given(y[:, M:]).sigma(t, y[:, :M])
        return pad(sigma, (0, 0, 0, C)) if sigma.ndim == 3 else pad(sigma.expand(-1, M), (0, C))

    outer = SDE(drift, diffusion, "general" if sde.noise == "general" else "diagonal", stratonovich=sde.stratonovich)
    if sde.bounds is not None:
        low, high = flat_bounds(sde.bounds, event)
        outer.bounds = pad(low, (0, C), value=-torch.inf), pad(high, (0, C), value=torch.inf)
    return outer
