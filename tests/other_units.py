"""Writes an SDE in other units, and converts what it gives back."""

from dataclasses import dataclass

import torch
from truth import gen

import divker_torch as dk
from divker_torch.systems.bounds import Bounds
from divker_torch.systems.calling import takes_context


@dataclass(frozen=True)
class Units:
    """A state, a time and a context are these factors times the original ones."""

    x: torch.Tensor
    t: float
    context: torch.Tensor

    @classmethod
    def drawn(cls, seed, M, C=1):
        """Each from 1e-6 to 1e6."""
        factors = 10 ** (12 * torch.rand(M + 1 + C, generator=gen(seed), dtype=torch.float64) - 6)
        return cls(factors[:M], float(factors[M]), factors[M + 1 :])

    def sde(self, sde):
        def original(fn, t, y, *context):
            extra = [c / self.context.to(c) for c in context if takes_context(fn)]
            return fn(t / self.t, y / self.x.to(y), *extra)

        def drift(t, y, *context):
            return original(sde.drift, t, y, *context) * (self.x / self.t).to(y)

        def diffusion(t, y, *context):
            sigma, factor = original(sde.diffusion, t, y, *context), (self.x / self.t**0.5).to(y)
            if sde.noise == "general":
                return sigma * factor[:, None]
            return (sigma.reshape(-1, 1) if sde.noise == "isotropic" else sigma) * factor * torch.ones_like(y)

        bounds = (
            tuple(side * self.x for side in sde.space.flat(self.x.shape)) if isinstance(sde.space, Bounds) else None
        )
        noise = "general" if sde.noise == "general" else "diagonal"
        return dk.SDE(drift, diffusion, noise, stratonovich=sde.stratonovich, domain=bounds)
