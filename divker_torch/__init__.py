"""Scores of any SDE by Ni's divergence-kernel formula, and diffusion models trained on them."""

from divker_torch import alpha
from divker_torch.errors import DivkerError, DivkerWarning, KinkWarning, SimulationError
from divker_torch.estimator.augmented import CovectorSDE
from divker_torch.estimator.diagnostics import check, stein_residuals
from divker_torch.estimator.estimator import ScoreEstimator, ScoreSample
from divker_torch.estimator.maps import MapScoreEstimator
from divker_torch.estimator.statistics import bin_scores, linear_response
from divker_torch.systems import examples
from divker_torch.systems.maps import RandomMap
from divker_torch.systems.sde import SDE
