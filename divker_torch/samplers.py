"""Samplers: ways to run a forward SDE `dx = F dt + Σ dB` backward, given its score s. With `D = ΣΣᵀ`:

    reverse SDE         dx = (F − D s − ∇·D) dt + Σ dB
    probability flow    dx = (F − ½ D s − ½ ∇·D) dt

both with time running down. `∇·D` vanishes for additive noise only.
"""

from divker_torch.diffusion.samplers import Midpoint, PredictorCorrector, ProbabilityFlow, ReverseSDE, Sampler

__all__ = ["Midpoint", "PredictorCorrector", "ProbabilityFlow", "ReverseSDE", "Sampler"]
