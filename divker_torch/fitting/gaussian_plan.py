"""The Gaussian filter in place of the particles, for a search that is quick and free of noise."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from divker_torch.fitting.crossing import Crossing
from divker_torch.fitting.filtering import LOST, Likelihood
from divker_torch.fitting.gaussian import GaussianFilter
from divker_torch.fitting.planning import AIM, FARTHEST_CHANGE, LARGEST_REFINEMENT, MOST_STEPS, Plan
from divker_torch.fitting.problem import Problem
from divker_torch.fitting.stepping import Stepper
from divker_torch.solvers.accuracy.refining import refinement
from divker_torch.solvers.randomness import normal_like, seeded
from divker_torch.systems.inspection import Inspection


class Unsuited(Exception):
    """The Gaussian filter does not settle as its steps shrink."""


class GaussianPlan(Plan):
    near = 0.2
    probe = 0.05
    has_short_probes = True
    trials = 4096  # pairs of states on which linearity is tested
    widest = 1e3  # they lie from this many times less than the data's size to as many times more
    stable_pairs = 64  # of steps; a filter that is lost on so many is not lost for their length
    least_order = 1.25  # at which the error must fall, once it is under a nat a row
    least_share = 1 / 3  # of its steps, for the particles
    correctable = 0.1  # the steps' error in a row, in nats, that the correction can take away

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Where whole rows are seen exactly, bridges are as quick. On circles and at walls no Gaussian is near."""
        space = problem.sde.space
        is_hidden = problem.rows.are_linked or problem.data.schedule is not None or not problem.measurement.is_exact
        return is_hidden and (space.is_whole or space.plain_bounds is not None)

    def stepper(self, found: Inspection) -> Stepper:
        return Stepper(found, None, 0)  # see `GaussianFilter.step`

    def for_paths(self) -> Plan:
        return Plan(self.problem, self.progress, self.point, self.pairs)

    def evaluate(self, points: np.ndarray, particles: int, seed: int) -> Likelihood:
        return self._likelihood(replace(self.crossing, points=points))

    def refined(self, point: np.ndarray, tolerance: float, seed: int) -> "GaussianPlan":
        plan = replace(self, point=point, pairs=max(1, self.pairs // 2))
        error = plan._error()
        while error > tolerance:
            factor = refinement(error, AIM * tolerance, 2, LARGEST_REFINEMENT)
            finer = replace(plan, pairs=math.ceil(plan.pairs * factor))
            if finer.pairs > (self.stable_pairs if math.isinf(error) else MOST_STEPS // 2):
                raise Unsuited
            left = finer._error()
            # Taking the law as Gaussian after each step leaves an error of first order, if the law is far from that.
            expected = error * (plan.pairs / finer.pairs) ** self.least_order
            if error < self.problem.rows.gap_count**0.5 and left > max(expected, 2 * tolerance):
                raise Unsuited
            plan = finer
            error = left
        return replace(plan, step_error=error)

    def corrected(self) -> "CorrectedPlan":
        """For particles. The correction takes away most of the steps' error, as long as that is small in each row."""
        share = max(self.least_share, math.sqrt(self.step_error / self.problem.rows.gap_count**0.5 / self.correctable))
        pairs = math.ceil(self.pairs * share)
        return CorrectedPlan(self.problem, self.progress, self.point, pairs, fewest=pairs, gaussian=self)

    def on_whole_and_doubled_steps(self) -> tuple[Likelihood, Likelihood]:
        return self._likelihood(self.crossing), self._likelihood(replace(self.crossing, stride=2))

    def _error(self) -> float:
        """The root of the summed squares of each row's error, from its change under doubled steps."""
        fine, coarse = self.on_whole_and_doubled_steps()
        if not (fine.effective.all() and coarse.effective.all()):
            return math.inf
        surprise = max(1, float(np.mean(fine.surprise[0, ~self.problem.rows.is_first])))  # see `Plan.error_of_steps`
        return float(np.linalg.norm(fine.logs[0] - coarse.logs[0])) / (2**2 - 1) / surprise

    @np.errstate(all="ignore")
    def _likelihood(self, crossing: Crossing) -> Likelihood:
        """As from two runs of countless particles."""
        z, log_scale = GaussianFilter(crossing, self.progress).run()
        logs = -(z * z / 2 + log_scale).sum(2)
        is_reached = (logs > -1 / np.finfo(np.float32).eps ** 2).all(0)
        seen = (~self.problem.rows.values.isnan()).sum(1).clamp(min=1).numpy()
        # Gauss and Newton's form. Its mean is Fisher's information.
        slopes = np.concatenate([(part[1:] - part[0])[:, is_reached] for part in (z, log_scale)], 2)

        def twice(by_row: np.ndarray, otherwise: float) -> np.ndarray:
            return np.stack([np.where(is_reached, by_row, otherwise).T] * 2)

        return Likelihood(
            logs=twice(logs[0], min(LOST, logs[0, is_reached].min(initial=0))),
            changes=twice(logs[1:] - logs[0], 0),
            effective=twice(np.array(math.inf), 0),
            surprise=twice((z[0] ** 2).sum(1) / seen, 0),
            influence=np.zeros((2, 0, len(slopes))),
            block=1,
            information=np.tensordot(slopes, slopes, ((1, 2), (1, 2))),
        )

    def is_exact(self) -> bool:
        """Whether the start is normal, and the steps and the measurement are linear with normal noise."""
        problem = self.problem
        stepper = self.crossing.stepper
        start = problem.start
        if not (stepper.system.additive and problem.sde.space.is_whole and start.population is None):
            return False
        problem.parameters.assign(self.point)
        rows = np.resize((~problem.rows.is_first).nonzero()[0], max(self.trials, len(problem.rows.times)))
        size = stepper.system.start_size + float(problem.rows.values.nan_to_num(0).abs().max())
        generator = seeded(0, device=size.device)
        widths = self.widest ** torch.linspace(-1, 1, len(rows)).to(size)[:, None] * size
        one, other = widths * normal_like(size.new_empty(2, len(rows), start.size), generator)
        states = torch.stack([one, other, (one + other) / 2])
        step = GaussianFilter(self.crossing, self.progress).step
        b = size.new_zeros(len(rows), stepper.channels)
        for timing in self.crossing.grid.timings(rows, 1).to(size):
            if not _is_straight([step(timing, x[None], b)[0] for x in states], widths):
                return False
        return (start.laws is None or start.laws.is_normal) and self._measures_linearly(rows, states)

    def _measures_linearly(self, rows: np.ndarray, states: Tensor) -> bool:
        problem = self.problem
        measurement = problem.measurement
        for at in problem.measured_together(rows) if measurement.function else ():
            t = states.new_full((), problem.rows.times[rows[at][0]])
            context = problem.context(rows[at])
            y = problem.rows.values[rows[at]].to(states)
            if not measurement.is_normal(t, states[0, at], context):
                return False
            found = torch.stack([torch.stack(measurement.residuals(t, x[at], context, y)) for x in states])
            found = found.where(~y.isnan(), 0)
            if not (
                _is_straight(list(found[:, 0]), y.nan_to_num(0).abs()) and found[0, 1:].allclose(found[1, 1:], atol=0)
            ):
                return False
        return True


@dataclass(frozen=True, kw_only=True)
class CorrectedPlan(Plan):
    """`particles + (Gaussian filter on its own steps − Gaussian filter on the particles' steps)`.

    The two filters have much the same error from their steps, so the particles can take far fewer.
    """

    gaussian: GaussianPlan

    @cached_property
    def _on_these_steps(self) -> GaussianPlan:
        return replace(self.gaussian, point=self.point, pairs=self.pairs)

    def evaluate(self, points: np.ndarray, particles: int, seed: int) -> Likelihood:
        found = super().evaluate(points, particles, seed)
        if self.pairs >= self.gaussian.pairs:
            return found
        fine, coarse = (plan.evaluate(points, particles, seed) for plan in (self.gaussian, self._on_these_steps))
        return replace(
            found, logs=found.logs + fine.logs - coarse.logs, changes=found.changes + fine.changes - coarse.changes
        )

    def corrected_changes(self) -> np.ndarray:
        if self.pairs >= self.gaussian.pairs:
            return super().corrected_changes()
        fine, coarse = self._on_these_steps.on_whole_and_doubled_steps()
        return np.expm1((coarse.logs - fine.logs)[0].clip(max=FARTHEST_CHANGE))

    def error_of_steps(self, seed: int) -> tuple[float, float]:
        """The Gaussian filter has measured it with no noise, so only what clearly goes beyond that counts."""
        least = max(super().error_of_steps(seed)[0], self.gaussian.step_error)
        return least, least

    def for_paths(self) -> Plan:
        return replace(self, pairs=max(self.pairs, self.gaussian.pairs))


def _is_straight(values: list[Tensor], size: Tensor) -> bool:
    """Whether the third, taken halfway between the other two, is their mean to rounding."""
    one, other, middle = values
    slack = 256 * torch.finfo(middle.dtype).eps * (one.abs() + other.abs() + size).sum(1, keepdim=True)
    return bool((((one + other) / 2 - middle).abs() <= slack).all())
