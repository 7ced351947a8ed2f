"""Chooses time steps so that the score's relative error is under a tolerance at every time asked for.

A first pass finds where steps must be short, as an ODE solver would, from the error of single steps. The error of the
score on that grid is then measured on trial paths, and the grid is refined before each time that needs it.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from divker_torch.errors import KinkWarning, SimulationError
from divker_torch.solvers.accuracy.first_pass import FirstPass
from divker_torch.solvers.accuracy.refining import MOST_STEPS, refined, refinement, with_thin_layers
from divker_torch.solvers.accuracy.trial import Judged, Trial


class Steps(NamedTuple):
    """The time steps that a call took.

    Attributes:
        times: their ends, with the start first.
        error: the estimated relative error that they leave in the score and any sensitivities, at the worst of the
            times asked for. It is None if the steps were given rather than chosen.
    """

    times: Tensor
    error: float | None = None


@dataclass(frozen=True)
class StepController:
    tolerance: float
    always: bool = False  # the tolerance holds between the outputs too, though not within the rounded kinks of σ
    fewest_steps: int = 8
    seen: float = 0.75  # of an error, on known laws; the rest lies in finer detail or farther out than trial paths show
    aim: float = 0.85  # of the tolerance, so that the next measurement does not pass it by chance
    walls_share: float = 0.5  # of the tolerance, that is left to the error at reflecting walls
    layers_share: float = 0.6  # and to the layers at kinks; being finer than the rest, their error adds in squares
    grading: float = 0.15  # towards a time at which a layer must be thin, a step is this share of the time left
    largest_refinement: float = 4.0  # at once
    trusted_refinement: float = 1.6  # after a smaller one, the error follows from the order
    most_refinements: int = 6

    @torch.no_grad()
    def choose(self, trial: Trial, extremes: Tensor, knots: Tensor, outputs: Tensor, longest: float) -> Steps:
        """From the first of the `knots` to the last, through all the others and the `outputs`, and at most `longest`.

        The `extremes` are the trial's rows at which a step may be least stable.
        """
        tolerance = self.tolerance
        span = float(knots[-1] - knots[0])
        if longest * MOST_STEPS < span:
            raise self._too_many(f"the coefficients or α allow no step over {longest:.2g}")
        longest = min(longest, span / self.fewest_steps)
        first, allowed = FirstPass(longest, self.walls_share * tolerance).times(trial, extremes, knots.tolist())
        knots = torch.cat([knots, outputs]).unique()
        for_walls = np.append(0, (first.diff().numpy() / allowed).cumsum())
        if for_walls[-1] > MOST_STEPS:
            raise self._too_many(f"the walls alone call for {for_walls[-1]:,.0f}")

        def pieces(times: Tensor) -> np.ndarray:
            return np.maximum(np.diff(np.interp(times, first, for_walls)), 1)

        at_walls = self.walls_share * tolerance if for_walls[-1] else 0.0
        has_layers = trial.inspection.rough_drift or trial.crosses_rounding
        in_layers = self.layers_share * (tolerance - at_walls) if has_layers else 0.0
        smooth = math.sqrt((tolerance - at_walls) ** 2 - in_layers**2)
        outputs = outputs[outputs > knots[0]]
        times = refined(first, np.ones(len(first) - 1), knots)
        early = None
        if trial.crosses_rounding and not self.always:  # trial paths would see a thick layer, and ask for short steps
            times = refined(times, np.full(len(times) - 1, 2.0), knots)
            early = _by_time(trial.errors(times, torch.searchsorted(times, outputs).tolist()), times)
            times = with_thin_layers(times, knots, outputs, early, self.aim * in_layers, self.grading)[0]
        (times, error), judged = self._within(smooth, trial, times, knots, outputs, pieces)
        assert error is not None
        if error > smooth:
            raise self._too_many(f"{len(times) - 1:,} still leave about {error:.2%}")
        times = refined(times, pieces(times), knots) if at_walls else times
        if has_layers:
            grading = 0.0 if self.always else self.grading
            times, left = with_thin_layers(times, knots, outputs, early or judged, self.aim * in_layers, grading)
            if len(times) > 2 * MOST_STEPS or not (times.diff() > 0).all():
                raise self._too_many("the kinks of the coefficients call for more")
            error = math.hypot(error, left)
        if trial.crosses_rounding:
            message = f"Paths cross a kink in σ, so this takes {len(times) - 1:,} steps. A smooth σ would take fewer."
            warnings.warn(message, KinkWarning, stacklevel=2)
        return Steps(times, error + at_walls)

    def _too_many(self, reason: str) -> SimulationError:
        return SimulationError(
            f"Expected to meet the tolerance of {self.tolerance:.2%} within {MOST_STEPS:,} steps, but {reason}. Try a "
            "larger tolerance or a shorter run, or give dt= yourself."
        )

    def _within(
        self,
        tolerance: float,
        trial: Trial,
        times: Tensor,
        knots: Tensor,
        outputs: Tensor,
        pieces: Callable[[Tensor], np.ndarray],
    ) -> tuple[Steps, dict[float, Judged]]:
        """The `times`, refined; and the last verdicts. The error is that of the steps' `pieces`."""
        order = trial.order
        for _ in range(self.most_refinements):
            verdicts = trial.errors(times, torch.searchsorted(times, outputs).tolist())
            factors = np.ones(len(times) - 1)
            judged = _by_time(verdicts, times)
            left = pieces(times) ** -order
            errors = [(stop, error / self.seen * float(left[:stop].mean())) for stop, error, *_ in verdicts]
            for stop, error in errors:
                wanted = refinement(error, self.aim * tolerance, order, self.largest_refinement)
                factors[:stop] = np.maximum(factors[:stop], wanted)
            worst = max(error for _, error in errors)
            room = MOST_STEPS / factors.sum()
            steps = Steps(times, worst)
            if worst <= tolerance or len(times) > MOST_STEPS:
                break
            times = refined(times, factors * min(1, room), knots)
            if factors.max() <= self.trusted_refinement and room >= 1:
                return Steps(times, max(error / factors[stop - 1] ** order for stop, error in errors)), judged
        return steps, judged


def _by_time(verdicts: list[Judged], times: Tensor) -> dict[float, Judged]:
    return {float(times[found.stop]): found for found in verdicts}
