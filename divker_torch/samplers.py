"""Samplers, all right for state-dependent noise."""

from divker_torch.generative.samplers import PredictorCorrector, ProbabilityFlow, ReverseSDE, Sampler

__all__ = ["PredictorCorrector", "ProbabilityFlow", "ReverseSDE", "Sampler"]
