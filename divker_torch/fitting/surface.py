"""The score and the observed information from the likelihood's own values, where those are smooth in the parameters.

They are if one coordinate is hidden, and the particles are sorted by it before each resampling (Malik and Pitt, 2011):
under the same random numbers, a small change in the weights then only swaps a particle for its neighbour. The paths'
scores are far noisier, above all where the noise of the SDE can come near 0.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from divker_torch.fitting.curvature import limited_reach
from divker_torch.fitting.evaluator import Evaluator
from divker_torch.fitting.filtering import Likelihood
from divker_torch.fitting.maximum import Evaluation, Maximum
from divker_torch.fitting.planning import Plan
from divker_torch.limits import Budget


class _Line(NamedTuple):
    """Derivatives along one direction, for each run and row."""

    slopes: np.ndarray
    bends: np.ndarray  # minus the second

    @property
    def curvature(self) -> float:
        return float(self.bends.mean(0).sum())


@dataclass(frozen=True)
class _Star:
    """The likelihood around the estimate of `found`, all under the same random numbers."""

    plan: Plan
    found: Maximum
    axes: np.ndarray
    particles: int
    seed: int

    reach = 0.5  # standard errors; farther out the likelihood is less quadratic, and farther in the noise counts more
    deepest = 1.0  # nats of fall, beyond which a probe is no longer near, or has left the model's valid values
    halvings = 8  # of such a probe

    @cached_property
    def centre(self) -> Likelihood:
        return self._at(0)

    @cached_property
    def lines(self) -> list[_Line]:
        return [self._along(axis) for axis in self.axes.T]

    @property
    def variance(self) -> float:
        """The mean Monte Carlo variance of the curvatures along the axes, relative to those that are over 1."""
        bends = np.stack([line.bends / max(line.curvature, 1) for line in self.lines], 2)
        return float(self.centre.noise(bends).diagonal().mean())

    def evaluation(self) -> Evaluation:
        """The scores are turned from the axes to the parameters. In directions that tell nothing they are 0."""
        last = self.found.last
        duals = np.linalg.pinv(self.axes.T @ last.outer @ self.axes) @ self.axes.T @ last.outer
        scores = np.stack([line.slopes for line in self.lines], 2) @ duals
        return Evaluation(self.found.estimate, self.particles, self.centre, scores, last.influence, None)

    def curvature(self) -> np.ndarray:
        """`H_jk = H(d, d) − (H_jj + H_kk) / 2`, where d is the unit vector between the axes j and k."""
        H = np.diag([line.curvature for line in self.lines])
        for j, k in itertools.combinations(range(len(H)), 2):
            between = self._along((self.axes[:, j] + self.axes[:, k]) / 2**0.5)
            H[j, k] = H[k, j] = between.curvature - (H[j, j] + H[k, k]) / 2
        return H

    def _along(self, direction: np.ndarray) -> _Line:
        for reach in limited_reach(self.plan, direction, self.reach) / 2 ** np.arange(self.halvings + 1):
            behind = self._at(-reach * direction).logs
            ahead = self._at(reach * direction).logs
            line = _Line((ahead - behind) / (2 * reach), (2 * self.centre.logs - ahead - behind) / reach**2)
            if line.curvature * reach**2 / 2 < self.deepest:
                break
        return line

    def _at(self, move: np.ndarray | float) -> Likelihood:
        found = self.plan.evaluate((self.found.estimate + move)[None], self.particles, self.seed)
        self.plan.progress.show(f"log-likelihood {found.total:.2f}")
        return found


@dataclass(frozen=True)
class Surface:
    """The axes alone are probed until they are centred and precise. Only then come the many directions between them."""

    noise: float = 0.07  # in a curvature, which is half as much in a standard error
    near: float = 0.1  # standard errors from the maximum; on a bent ridge the curvature changes quickly with the point
    score_noise: float = 0.07  # less than is asked of the paths' scores, for the same reason
    flattest: float = 0.5  # curvature that a step on the axes alone counts on, so that it cannot overshoot far
    tries: int = 4

    first_paths = Budget(2**14, 256, 2048)  # in all, and for a segment; fewer may underrate their own noise

    @staticmethod
    def suits(found: Maximum) -> bool:
        plan = found.plan
        return plan.problem.hidden_column is not None and not plan.has_short_probes and found.axes.size > 0

    def measured(self, evaluator: Evaluator, found: Maximum) -> Maximum:
        plan = evaluator.plan
        smooth = replace(plan, sorts_by=plan.problem.hidden_column)
        axes = found.axes
        particles = evaluator.affordable(self.first_paths.rows(len(plan.problem.rows.segments)), 1)
        for _ in range(self.tries):
            star = _Star(smooth, found, axes, particles, evaluator.new_seed())
            diagonal = np.diag([max(line.curvature, self.flattest) for line in star.lines])
            found = Maximum.near(plan, star.evaluation(), axes, diagonal)
            shortfall = max(star.variance / self.noise**2, (found.noise / self.score_noise) ** 2, 1)
            particles = evaluator.affordable(particles * shortfall, 1)
            if found.distance < self.near + found.noise and particles <= evaluator.enough * star.particles:
                break
        return Maximum.near(plan, found.last, axes, star.curvature())
