"""Schedules for α. Every one gives the same score; they differ in the variance of ν."""

from divker_torch.alpha.auto import Auto
from divker_torch.alpha.fitted import Safe
from divker_torch.alpha.schedules import (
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
