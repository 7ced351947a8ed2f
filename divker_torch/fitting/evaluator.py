"""The likelihood and its slope at a point, with as many particles as a wanted precision takes."""

import math
from dataclasses import replace

import numpy as np
import torch

from divker_torch.fitting.filtering import Likelihood
from divker_torch.fitting.maximum import Evaluation, Maximum
from divker_torch.fitting.planning import MOST_STEPS, Plan
from divker_torch.solvers.randomness import derive_seed


class Evaluator:
    """`units` are a natural size for each coordinate of a point."""

    score_noise = 0.12  # the particles' error that is aimed at, in standard errors of an estimate
    likelihood_noise = 0.25  # and in nats
    enough = 1.5  # a shortfall of particles that is not worth another run
    usual_rows = 1000  # with more, the log-likelihood's error may grow as its spread does, and the cost stays linear
    most_particles = 2**15  # over all copies, in each of the two runs
    most_steps_a_row = 2**19  # of all those particles
    wildest = 1e3  # nats by which a nudge may move a row; it keeps a search that has strayed from overflowing

    def __init__(self, plan: Plan, units: np.ndarray, seed: int) -> None:
        self.plan = plan
        self.units = units
        self.seed = seed
        self.draws = 0
        self.eps = torch.finfo(plan.problem.like.dtype).eps
        self.nudges = self.eps**0.5 * units
        self.rows = plan.problem.rows.gap_count
        self.allowed_variance = self.likelihood_noise**2 * max(1, self.rows / self.usual_rows)

    def evaluate(self, point: np.ndarray, particles: int, seed: int | None = None) -> Evaluation:
        """With new random numbers, unless a `seed` is given."""
        nudges = np.maximum(self.nudges, 1000 * self.eps * abs(point))  # or the parameters' own rounding would show
        found = self.plan.evaluate(np.vstack([point, point + np.diag(nudges)]), particles, seed or self.new_seed())
        changes = np.nan_to_num(found.changes).clip(-self.wildest, self.wildest)
        information = None if found.information is None else found.information / nudges / nudges[:, None]
        result = Evaluation(point, particles, found, changes / nudges, found.influence / nudges, information)
        self.plan.progress.show(f"log-likelihood {found.total:.2f}")
        # Far below a standard error, so that the difference is a derivative, and far above the rounding.
        self.nudges = self.eps**0.25 / np.maximum(np.sqrt(result.outer.diagonal()), 1 / self.units)
        return result

    def new_seed(self) -> int:
        self.draws += 1
        return derive_seed(self.seed, self.draws)

    def particles_for(self, found: Maximum, noise: float) -> int:
        """For that Monte Carlo error, in standard errors."""
        return self.affordable(found.last.particles * max((found.noise / noise) ** 2, 1), 1 + len(self.units))

    def log_likelihood(self, found: Maximum, point: np.ndarray, finer: float = 1, more: float = 1) -> Likelihood:
        """At or near the maximum, with `finer` steps and `more` particles than its precision seems to need."""
        shortfall = max(found.last.likelihood.variance / self.allowed_variance, 2)
        particles = self.affordable(found.last.particles * shortfall * more, 1)
        pairs = min(int(finer) * self.plan.pairs, MOST_STEPS // 2)
        plan = self.plan if pairs == self.plan.pairs else replace(self.plan, point=point, pairs=pairs)
        return plan.evaluate(point[None], particles, self.new_seed())

    def affordable(self, particles: float, copies: int) -> int:
        by_steps = self.most_steps_a_row * self.rows / self.plan.crossing.grid.steps.sum()
        most = min(self.most_particles, by_steps) / copies
        return 2 * math.ceil(max(min(particles, most), self.plan.few) / 2)
