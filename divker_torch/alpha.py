"""Schedules for α, the rate at which ν forgets its past. All give the same score, but not the same variance."""

from divker_torch.scores.alpha.auto import Auto
from divker_torch.scores.alpha.fitted import Safe
from divker_torch.scores.alpha.schedules import (
    Beta,
    Constant,
    Function,
    Gain,
    Gaussian,
    InverseTime,
    Matrix,
    NoiseScaled,
    Piecewise,
    Schedule,
)

__all__ = [
    "Auto",
    "Beta",
    "Constant",
    "Function",
    "Gain",
    "Gaussian",
    "InverseTime",
    "Matrix",
    "NoiseScaled",
    "Piecewise",
    "Safe",
    "Schedule",
]
