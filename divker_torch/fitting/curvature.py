"""The observed information, from scores on both sides of the maximum under the same random numbers."""

from dataclasses import dataclass, replace

import numpy as np

from divker_torch.fitting.evaluator import Evaluator
from divker_torch.fitting.maximum import Evaluation, Maximum
from divker_torch.fitting.planning import Plan

_WIDEST = 0.5  # a standard error in a logarithm, beyond which probes grow no further


def limited_reach(plan: Plan, axis: np.ndarray, reach: float) -> float:
    """For a probe along that axis."""
    return float(reach / np.max(abs(axis[plan.problem.parameters.is_bounded]) / _WIDEST, initial=1))


@dataclass(frozen=True)
class _Probes:
    """Evaluations at `reach` times the k-th of the `axes` to each side of a point."""

    behind: Evaluation
    ahead: Evaluation
    axes: np.ndarray
    k: int
    reach: float

    @property
    def slopes(self) -> np.ndarray:
        """The k-th row of the curvature."""
        return self.axes.T @ (self.behind.gradient - self.ahead.gradient) / (2 * self.reach)

    @property
    def variance(self) -> float:
        """The Monte Carlo variance of its k-th entry."""
        axis = self.axes[:, self.k] / (2 * self.reach)
        return float(axis @ self.ahead.likelihood.noise(self.behind.scores - self.ahead.scores) @ axis)

    def excess_if_bent(self, centre: Evaluation) -> float:
        """Of that entry: `2 |e|² / reach²`, where a bent ridge pulls both probes back by e, in standard errors."""
        one, other = ((self.behind.scores + self.ahead.scores) / 2 - centre.scores).sum(1) @ self.axes  # each run's e
        return float(2 * (one @ other) / self.reach**2)  # the product is free of their noise on average

    def exceeds(self, shorter: "_Probes", errors: float) -> bool:
        """In that entry, by so many Monte Carlo errors."""
        return bool((self.slopes - shorter.slopes)[self.k] > errors * np.sqrt(self.variance + shorter.variance))


@dataclass(frozen=True)
class Curvature:
    """A noisy score needs long probes. Those leave a ridge that bends, and would count its steep sides as curvature.

    A straight ridge that narrows pulls them alike, and does no harm. So where the pull is strong, shorter probes tell
    which it is. If it bends, they are taken along that axis and the later ones.
    """

    harmless: float = 0.2  # excess; shorter probes would add as large an error by their noise
    share: float = 0.4  # of the reach, which leaves a sixth of the excess
    clearly: float = 1.5  # Monte Carlo errors, by which the shorter probes must find less

    def measured(self, evaluator: Evaluator, found: Maximum) -> Maximum:
        plan = evaluator.plan
        axes = found.axes
        seed = evaluator.new_seed()

        def enough(last: Evaluation) -> int:
            """Particles for a probe, judged by the noise of that evaluation."""
            if plan.problem.rows.are_linked:
                return evaluator.particles_for(replace(found, last=last), evaluator.score_noise)
            return last.particles  # without resampling the score is smooth, and most of its noise cancels

        def probe(k: int, longest: float, particles: int) -> _Probes:
            reach = limited_reach(plan, axes[:, k], longest)
            behind = evaluator.evaluate(found.estimate - reach * axes[:, k], particles, seed)
            ahead = evaluator.evaluate(found.estimate + reach * axes[:, k], particles, seed)
            return _Probes(behind, ahead, axes, k, reach)

        are_short = plan.has_short_probes
        centre = found.last if are_short else evaluator.evaluate(found.estimate, enough(found.last), seed)
        longest = plan.probe
        particles = enough(centre)  # few particles underrate their own noise
        slopes = np.zeros((axes.shape[1],) * 2)
        for k in range(len(slopes)):
            probes = probe(k, longest, particles)
            if not are_short and probes.excess_if_bent(centre) > self.harmless:
                more = evaluator.affordable(particles / self.share, 1 + len(evaluator.units))
                shorter = probe(k, longest * self.share, more)
                if probes.exceeds(shorter, self.clearly):
                    are_short = True
                    probes = shorter
                    particles = more
                    longest *= self.share
            slopes[k] = probes.slopes
        return Maximum.near(plan, centre, axes, (slopes + slopes.T) / 2)
