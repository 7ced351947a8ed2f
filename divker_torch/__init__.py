"""Scores of any SDE by Ni's divergence-kernel formula, and diffusion models trained on them."""

from divker_torch import alpha, examples, networks, processes, samplers
from divker_torch.data.table import read_table
from divker_torch.diagnostics.statistics import bin_scores, linear_response
from divker_torch.diagnostics.stein import stein_residuals
from divker_torch.diagnostics.verdict import check
from divker_torch.errors import DivkerError, DivkerWarning, KinkWarning, SimulationError
from divker_torch.estimator.augmented import CovectorSDE
from divker_torch.estimator.estimator import ScoreEstimator, ScoreSample
from divker_torch.estimator.maps import MapScoreEstimator
from divker_torch.models.checkpoint import load
from divker_torch.models.diffusion import DiffusionModel
from divker_torch.systems.maps import RandomMap
from divker_torch.systems.sde import SDE

__all__ = [
    "SDE",
    "CovectorSDE",
    "DiffusionModel",
    "DivkerError",
    "DivkerWarning",
    "KinkWarning",
    "MapScoreEstimator",
    "RandomMap",
    "ScoreEstimator",
    "ScoreSample",
    "SimulationError",
    "alpha",
    "bin_scores",
    "check",
    "examples",
    "linear_response",
    "load",
    "networks",
    "processes",
    "read_table",
    "samplers",
    "stein_residuals",
]
