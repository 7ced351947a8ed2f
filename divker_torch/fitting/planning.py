"""Chooses the steps and the window by trial runs of the filter, and evaluates the likelihood under that choice."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from divker_torch.fitting.crossing import Crossed, Crossing
from divker_torch.fitting.filtering import Likelihood, likelihood
from divker_torch.fitting.grid import Grid
from divker_torch.fitting.problem import Problem
from divker_torch.fitting.stepping import Stepper
from divker_torch.limits import Budget
from divker_torch.solvers.accuracy.refining import refinement
from divker_torch.solvers.progress import Progress
from divker_torch.systems.inspection import Inspection

MOST_STEPS = 2048  # in a usual gap
AIM, LARGEST_REFINEMENT = 0.8, 4.0  # as for the estimator's steps
_SLACK = 4  # standard errors
_SHORTER = 0.7  # a window half as long may be this much noisier: it is cheaper, and its score has lighter tails
FARTHEST_CHANGE = 3.0  # nats that coarser steps may lift a path's weight above its own, or above the mean


@dataclass(frozen=True)
class Plan:
    problem: Problem
    progress: Progress
    point: np.ndarray  # at which it was made
    pairs: int = 1  # of steps, in a usual gap
    window: float = math.inf
    fewest: int = 1  # pairs
    effective: float = 0.0  # the mean effective share of the particles
    step_error: float = math.inf  # of the log-likelihood; it also bounds that of an estimate, in standard errors
    sorts_by: int | None = None  # see `stages`

    near = 1.0  # standard errors from the maximum, at which a rough search may stop
    trial_length = 128  # rows of a segment, that a trial runs on
    trial_size = 512  # rows of all its segments
    trial_paths = Budget(2**13, 64, 512)  # in all, and the fewest and the most for a segment
    many_pairs = 16  # beyond which twice the error is allowed: its bound is then 2 to 5 times too high
    even = 0.9  # an effective share at which no shorter window could gain much
    reached = 0.9  # of the rows; with fewer the steps may be unstable, or too few for the noise to spread
    tries_to_reach = 4  # each with four times the steps
    few_even = 16  # particles, for a rough evaluation
    few_uneven = 96  # with uneven weights, fewer would miss some rows altogether
    few_in_a_filter = 256  # where they are resampled
    largest_exponent = 30.0  # far from overflow, even in float32

    @cached_property
    def crossing(self) -> Crossing:
        found, stepper = self.for_steps(2 * self.pairs)
        return Crossing(self.problem, stepper, Grid.of(self.problem, found, self.pairs, self.window), self.point[None])

    def for_steps(self, steps: int) -> tuple[Inspection, Stepper]:
        problem = self.problem
        problem.parameters.assign(self.point)
        found = problem.inspect(problem.rows.usual_gap / steps)
        return found, self.stepper(found)

    def stepper(self, found: Inspection) -> Stepper:
        return Stepper(found, self.problem.parameters.context, len(self.problem.seen_columns))

    def evaluate(self, points: np.ndarray, particles: int, seed: int) -> Likelihood:
        crossing = replace(self.crossing, points=points)
        return likelihood(crossing, self.problem.rows.segments, particles, seed, self.progress, sorts_by=self.sorts_by)

    def corrected_changes(self) -> np.ndarray:
        """The relative change of each row's likelihood under doubled steps, as far as `evaluate` makes up for it."""
        return np.zeros(len(self.problem.rows.times))

    def for_paths(self) -> "Plan":
        return self

    @property
    def has_short_probes(self) -> bool:
        """For the curvature. Resampling makes the score jump, and uneven weights make it rough."""
        return self.effective > self.even and not self.problem.rows.are_linked

    @property
    def probe(self) -> float:
        """Standard errors to each side."""
        return 0.2 if self.has_short_probes else 0.8

    @property
    def few(self) -> int:
        """Particles, for a rough evaluation."""
        if self.problem.rows.are_linked:
            return self.few_in_a_filter
        return self.few_even if self.effective > self.even else self.few_uneven

    def refined(self, point: np.ndarray, tolerance: float, seed: int) -> "Plan":
        """For these parameters, with steps whose error is under the `tolerance` if they can be afforded."""
        plan = replace(self, point=point)
        for _ in range(self.tries_to_reach):
            plan, found = plan.with_best_window(seed)
            if (found.effective[:, plan._trial_rows] > 0).mean() > self.reached or 8 * plan.pairs > MOST_STEPS:
                break
            plan = replace(plan, pairs=4 * plan.pairs)
        else:
            return replace(self, point=point)
        first = plan.pairs
        least, error = plan.error_of_steps(seed)
        order = plan._order
        # Longer steps may do, if these were chosen for a stiffer guess; and their error stands out from the noise.
        if (error < tolerance / 4**order or least < tolerance < error / 2) and self.fewest < plan.pairs == self.pairs:
            return replace(plan, pairs=max(plan.pairs // 3, self.fewest)).refined(point, tolerance, seed)
        while 2 * plan.pairs < MOST_STEPS:
            allowed = tolerance * (2 if plan.pairs > self.many_pairs else 1)
            if not error > allowed:
                break
            factor = refinement(error, AIM * allowed, order, LARGEST_REFINEMENT)
            pairs = min(math.ceil(plan.pairs * factor), MOST_STEPS // 2)
            plan, expected = replace(plan, pairs=pairs), error * (plan.pairs / pairs) ** order
            if plan.pairs >= 2 * first and plan.effective < self.even:
                plan, first = plan.with_best_window(seed)[0], plan.pairs
            # Finer steps can make the trial noisier, and noise alone must not call for finer ones still.
            error = float(np.clip(expected, *plan.error_of_steps(seed)))
        return replace(plan, step_error=error)

    @property
    def _order(self) -> int:
        return 1 if self.problem.sde.space.has_walls else 2

    @cached_property
    def _trial_segments(self) -> np.ndarray:
        segments = self.problem.rows.segments
        count = min(len(segments), max(self.trial_size // min(segments[:, 1].max(), self.trial_length), 1))
        by_length = segments[np.argsort(-segments[:, 1], kind="stable")]
        return (
            by_length[np.linspace(0, len(segments) - 1, count).round().astype(int)]
            .clip(max=[math.inf, self.trial_length])
            .astype(int)
        )

    @property
    def _trial_rows(self) -> np.ndarray:
        return np.concatenate([first + 1 + np.arange(length) for first, length in self._trial_segments])

    @property
    def _trial_particles(self) -> int:
        return 2 * (self.trial_paths.rows(len(self._trial_segments)) // 2)

    def with_best_window(self, seed: int) -> tuple["Plan", Likelihood]:
        """From the whole gap down, by halves."""
        plan = replace(self, window=math.inf)
        rows = self._trial_rows
        particles = self._trial_particles
        tried: list[tuple[Plan, Likelihood]] = []
        while True:
            grid = plan.crossing.grid
            found = likelihood(plan.crossing, self._trial_segments, particles, seed, self.progress)
            found = replace(found, block=1)  # a trial has too few blocks for a steady variance
            tried.append((replace(plan, effective=float(found.effective[:, rows].mean() / particles)), found))
            best = _best([found for _, found in tried])
            if not self.problem.seen_columns or tried[-1][0].effective > self.even or best < len(tried) - 2:
                return tried[best]
            plan = replace(plan, window=min(plan.window, self.problem.rows.gaps[rows].max()) / 2)
            if (
                plan.crossing.grid.windows == grid.windows
            ).all() and plan.window < self.problem.rows.usual_gap / self.pairs:
                return tried[best]

    def error_of_steps(self, seed: int) -> tuple[float, float]:
        """The root of the summed squares of each row's error, from its change under doubled steps.

        Returns a lower and an upper bound, which leave room for the noise of the trial.
        """
        fine = self.crossing
        coarse = replace(
            fine, stride=2, stepper=self.for_steps(self.pairs)[1] if fine.stepper.depends_on_dt else fine.stepper
        )

        def both(rows: np.ndarray, x: Tensor, seed: int) -> Crossed:
            one = fine(rows, x[:1], seed)
            other = coarse(rows, x[1:], seed)
            usual = one.log_weights.logsumexp(2, keepdim=True) - math.log(x.shape[3])
            limited = other.log_weights.minimum(one.log_weights.maximum(usual) + FARTHEST_CHANGE)
            change = (limited - one.log_weights).clamp(-self.largest_exponent, self.largest_exponent)
            x = torch.cat([one.x, other.x.where(other.log_weights.isfinite()[:, None], one.x)])
            return Crossed(x, torch.cat([one.log_weights, one.log_weights + change]), one.surprise)

        twice = replace(fine, points=fine.points.repeat(2, 0))
        found = likelihood(twice, self._trial_segments, self._trial_particles, seed, self.progress, both)
        rows = self._trial_rows
        # A row that the model finds surprising is as much more sensitive, but that is the model's fault or the guess's.
        changes = found.changes[:, rows, 0] - self.corrected_changes()[rows]
        one, other = changes / max(1, np.median(found.surprise[:, rows]))
        # The product of two runs is free of their noise on average.
        square = one @ other
        noise = np.linalg.norm(one**2 - other**2) / 2
        share = self.problem.rows.gap_count / len(rows) / (2**self._order - 1) ** 2
        return math.sqrt(max(square - _SLACK / 2 * noise, 0) * share), math.sqrt(max(square + noise, noise) * share)


def _best(trials: list[Likelihood]) -> int:
    """Of ever shorter windows, the least noisy. But weights with a heavy tail, or solutions that are missed, may show
    only as a log-likelihood that is too low, so it must also be within its error of the highest."""
    highest = max(trials, key=lambda found: found.total)
    slack = _SLACK * math.sqrt(2 * highest.variance)
    costs = [
        found.variance * _SHORTER**k if found.total >= highest.total - slack else math.inf
        for k, found in enumerate(trials)
    ]
    return int(np.argmin(costs))
