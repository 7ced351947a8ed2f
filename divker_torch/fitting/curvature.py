"""The observed information, from scores on both sides of the maximum under the same random numbers."""

from dataclasses import dataclass

import numpy as np

from divker_torch.fitting.evaluator import Evaluator
from divker_torch.fitting.maximum import Evaluation, Maximum


@dataclass(frozen=True)
class Curvature:
    """A noisy score needs long probes. Those leave a ridge that bends, and would count its steep sides as curvature.

    Both probes are then pulled back towards the ridge, by e in standard errors, and the excess is `2 |e|² / reach²`.
    Where that matters, shorter ones are taken, along that axis and the later ones.
    """

    widest: float = 0.5  # a standard error in a logarithm, beyond which the probes grow no further
    harmless: float = 0.2  # excess; shorter probes would add as large an error by their noise
    aim: float = 0.06  # the excess that they are to leave
    shortest: float = 0.4  # share of the usual reach

    def measured(self, evaluator: Evaluator, found: Maximum) -> Maximum:
        plan = evaluator.plan
        axes = found.axes
        seed = evaluator.new_seed()
        particles = found.last.particles  # without resampling the score is smooth, and most of its noise cancels
        if plan.problem.rows.are_linked:
            particles = evaluator.particles_for(found, evaluator.score_noise)

        def probes(move: np.ndarray) -> list[Evaluation]:
            return [evaluator.evaluate(found.estimate + side * move, particles, seed) for side in (-1, 1)]

        slopes = np.zeros((axes.shape[1],) * 2)
        longest = plan.probe
        may_shorten = not plan.has_short_probes
        centre = evaluator.evaluate(found.estimate, particles, seed) if may_shorten else found.last
        for k, axis in enumerate(axes.T):
            reach = longest / np.max(abs(axis[plan.problem.parameters.is_bounded]) / self.widest, initial=1)
            behind, ahead = probes(reach * axis)
            one, other = ((behind.scores + ahead.scores) / 2 - centre.scores).sum(1) @ axes  # e, from each run
            excess = 2 * (one @ other) / reach**2  # the product is free of their noise on average
            if may_shorten and excess > self.harmless:
                share = max(self.shortest, (self.aim / excess) ** 0.5)
                reach *= share
                longest *= share
                may_shorten = False
                particles = evaluator.affordable(particles / share, 1 + len(evaluator.units))
                behind, ahead = probes(reach * axis)
            slopes[k] = axes.T @ (behind.gradient - ahead.gradient) / (2 * reach)
        return Maximum.near(plan, centre, axes, (slopes + slopes.T) / 2)
