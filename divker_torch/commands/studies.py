"""Experiments on the estimator alone. Each gives an `error`, and a `variance`, which is its objective."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor

from divker_torch.commands.report.studies import draw_bins, draw_response
from divker_torch.data.writing import write_arrays
from divker_torch.errors import check_choice, check_count
from divker_torch.scores.alpha.schedules import Schedule
from divker_torch.scores.call import EULER_DT
from divker_torch.scores.checks.quadrature import euler_density, sde_density
from divker_torch.scores.checks.statistics import bin_scores, linear_response
from divker_torch.scores.checks.stein import tail_index
from divker_torch.scores.estimator import ScoreEstimator
from divker_torch.solvers.grid import as_times
from divker_torch.solvers.randomness import seeded
from divker_torch.systems.sde import SDE

_POINTS, _WIDTH = torch.linspace(-1.6, 1.6, 9, dtype=torch.float64), 0.4  # the paper's nine bins
_MOST_PATHS, _FEWEST_IN_BIN = 10**8, 10
_EXPLODED = 1000  # times the least variance that ν could have


@dataclass(frozen=True)
class Bins:
    """Bin averages of the score of a 1-D system from `N(0, 1)`, against quadrature.

    The variance is that above the score's own (the Fisher information), and the error the root mean square over
    bins, at the last time.
    """

    system: SDE
    times: Sequence[float]
    dt: float | None
    paths: int
    initial_score: bool = True
    formula: Literal["divergence-kernel", "kernel"] = "divergence-kernel"
    scheme: str | None = None
    tolerance: float | None = None
    truth: Literal["chain", "sde"] = "chain"  # whose score counts as right; under split steps it is always the SDE's

    def run(self, alpha: Schedule, seed: int, folder: Path) -> dict[str, Any]:
        generator = seeded(seed)
        times = as_times("study.times", self.times, 0).reshape(-1)
        x0 = torch.randn(check_count("study.paths", self.paths, least=100, most=_MOST_PATHS), 1, generator=generator)
        check_choice("study.truth", self.truth, ("chain", "sde"))
        estimator = ScoreEstimator(
            self.system, alpha, self.dt, formula=self.formula, scheme=self.scheme, tolerance=self.tolerance
        )
        xs, nus = estimator(x0, times, -x0 if self.initial_score else None, generator)
        assert estimator.steps is not None
        grid = estimator.steps.times
        of_chain = self.truth == "chain" and estimator.settings().scheme.order == 1
        panels = []
        metrics = dict[str, Any](steps=len(grid) - 1)
        for t, x, nu in zip(times.tolist(), xs, nus, strict=True):
            truth = euler_density(self.system, grid[grid <= t], 0, 1) if of_chain else sde_density(self.system, t, 0, 1)
            counts = torch.histc(x, len(_POINTS), -1.8, 1.8)
            points = _POINTS[counts >= _FEWEST_IN_BIN]
            bins = bin_scores(x, nu, points, _WIDTH)
            miss = bins.value[:, 0] - truth.bin_means(points, _WIDTH)[1]
            found = {
                "error": float(miss.square().mean().sqrt()),
                "worst_bin_in_standard_errors": float((miss / bins.error[:, 0]).abs().max()),
                "variance": float((nu - truth.score(x)).double().square().mean()),
                "fisher_information": truth.fisher_information,
            }
            metrics |= {name if t == times[-1] else f"{name}_at_{t:g}": value for name, value in found.items()}
            panels.append((t, points, bins, truth))
        draw_bins(folder / "report.png", _WIDTH, self.paths, panels)
        return _concluded(metrics, xs[-1], nus[-1], folder, least=metrics["fisher_information"])


@dataclass(frozen=True)
class Response:
    """The linear response of the mean coordinate to a shift along (1, …, 1), which is −1 for any system.

    The variance is `E|ν|²` at T.
    """

    system: SDE
    dimension: int
    start: float
    T: float
    dt: float | None
    paths: int
    scheme: str | None = None
    tolerance: float | None = None

    def run(self, alpha: Schedule, seed: int, folder: Path) -> dict[str, Any]:
        M = check_count("study.dimension", self.dimension, least=2, most=10**6)
        generator = seeded(seed)
        x0 = torch.full((1, M), float(self.start)).expand(
            check_count("study.paths", self.paths, least=100, most=_MOST_PATHS), M
        )
        times = torch.linspace(0, self.T, 31, dtype=torch.float64)[1:]
        estimator = ScoreEstimator(self.system, alpha, self.dt, scheme=self.scheme, tolerance=self.tolerance)
        xs, nus = estimator(x0, times, generator=generator)
        dt = self.dt or EULER_DT
        orbit = ScoreEstimator(self.system, 1 / dt, dt, scheme="expanded")(
            x0[:1], torch.arange(1, 601) / 200, generator=generator
        ).x
        phi = xs[-1].mean(1)
        squares = nus.double().square().sum(2).mean(1)
        response = linear_response(phi, nus[-1], torch.ones(M))
        deviations = phi * nus[-1].sum(1) + 1
        draw_response(folder / "report.png", orbit[:, 0], deviations, times, squares.sqrt())
        metrics = {
            "response": float(response.value),
            "response_standard_error": float(response.error),
            "uncentred_response": float(deviations.mean()) - 1,
            "uncentred_standard_error": float(deviations.std()) / self.paths**0.5,
            "error": abs(float(response.value) + 1),
            "variance": float(squares[-1]),
        }
        return _concluded(metrics, xs[-1], nus[-1], folder, least=float(squares.min()))


def _concluded(metrics: dict[str, Any], x: Tensor, nu: Tensor, folder: Path, least: float) -> dict[str, Any]:
    """Save the samples, and mark a ν that exploded without overflowing."""
    write_arrays(folder / "samples.npz", {"x": x, "nu": nu})
    metrics |= {"tail_index": tail_index(nu.double().norm(dim=1)), "objective": metrics["variance"]}
    metrics["objective_name"] = "variance"
    if metrics["variance"] > _EXPLODED * least:
        metrics["failure"] = f"ν exploded (variance {metrics['variance']:.3g}). Try a larger α, or alpha=auto."
    return metrics
