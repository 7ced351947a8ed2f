"""Scores of any SDE by Ni's divergence-kernel formula, and diffusion models trained on them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from divker_torch import alpha, domains, examples, networks, processes, samplers
from divker_torch.diffusion.model import ScoreModel
from divker_torch.errors import DivkerError, DivkerWarning, FitError, KinkWarning, SimulationError
from divker_torch.loading import load
from divker_torch.scores.augmented import CovectorSDE
from divker_torch.scores.checks.statistics import bin_scores, linear_response
from divker_torch.scores.checks.stein import stein_residuals
from divker_torch.scores.checks.verdict import check
from divker_torch.scores.estimator import ScoreEstimator, ScoreSample
from divker_torch.scores.maps import MapScoreEstimator
from divker_torch.systems.maps import RandomMap
from divker_torch.systems.sde import SDE
from divker_torch.training.model import DiffusionModel

if TYPE_CHECKING:
    from divker_torch.commands.report.training import plot_report
    from divker_torch.data.tables import read_table
    from divker_torch.fitting.bridge import bridge
    from divker_torch.fitting.fit import fit_sde
    from divker_torch.fitting.result import SDEFit
    from divker_torch.laws.learning import learn_law
    from divker_torch.training.diffusion import DiffusionModule
    from divker_torch.training.fit import fit

# These need Lightning, pandas, SciPy or matplotlib, which take seconds to import.
_ON_FIRST_USE = {
    "DiffusionModule": "training.diffusion",
    "SDEFit": "fitting.result",
    "bridge": "fitting.bridge",
    "fit": "training.fit",
    "fit_sde": "fitting.fit",
    "learn_law": "laws.learning",
    "plot_report": "commands.report.training",
    "read_table": "data.tables",
}

__all__ = [
    "SDE",
    "CovectorSDE",
    "DiffusionModel",
    "DiffusionModule",
    "DivkerError",
    "DivkerWarning",
    "FitError",
    "KinkWarning",
    "MapScoreEstimator",
    "RandomMap",
    "SDEFit",
    "ScoreEstimator",
    "ScoreModel",
    "ScoreSample",
    "SimulationError",
    "alpha",
    "bin_scores",
    "bridge",
    "check",
    "domains",
    "examples",
    "fit",
    "fit_sde",
    "learn_law",
    "linear_response",
    "load",
    "networks",
    "plot_report",
    "processes",
    "read_table",
    "samplers",
    "stein_residuals",
]


def __getattr__(name: str) -> Any:
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_ON_FIRST_USE[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
