"""Finds the maximum of the likelihood: roughly with few particles, and then by Newton's method with enough of them."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from divker_torch.fitting.curvature import Curvature
from divker_torch.fitting.evaluator import Evaluator
from divker_torch.fitting.filtering import Likelihood
from divker_torch.fitting.maximum import THERE, Evaluation, Maximum, axes_of
from divker_torch.fitting.open_ends import OpenEnds
from divker_torch.fitting.rough import RoughSearch
from divker_torch.fitting.surface import Surface


class Search(Evaluator):
    """Distances and errors are in standard errors of the estimates, unless they say otherwise."""

    step_error = 0.15  # that is aimed at
    rough_step_error = 0.03  # for each row, while the maximum is far off
    first_step_error = 0.3  # for each row at the guess, under a Gaussian filter
    rough_noise = 0.25  # of the particles, before the curvature is known
    takeovers = (2.0, 2.0, 6.0, 6.0)  # the distance within which Newton's steps follow each rough search
    newton_steps = 5  # near the maximum two or three will do
    rounds = 2  # of the curvature, which changes from place to place and so is wanted near the maximum
    longest_probe = 1.5  # with few rows, their outer products can make the axes that much too long
    back = 0.25  # the share that is left of a step that led downhill
    clearly = 5.0  # Monte Carlo errors, by which it must have done so
    near_enough = 0.4  # the departure of a Gaussian filter, up to which it is corrected and not given up

    def run(self) -> Maximum:
        point = self.plan.point
        self._refine(point, self._rough_tolerance)
        for attempt, near in enumerate(self.takeovers):
            particles = 2**attempt * self.plan.few  # noise is what stalls a search
            point = RoughSearch(self, point, particles).run(self.plan.near)
            self._refine(point, self.step_error)
            found = Maximum.near(self.plan, self.evaluate(point, self.plan.few))
            if found.distance < near + 2 * found.noise:
                found = self._with_own_curvature(self._by_newton(found, self.rough_noise))
                if found.has_converged:
                    break
            point = found.last.point
        return found

    def finish(self, found: Maximum) -> tuple[Maximum, np.ndarray, Likelihood]:
        """The estimate, and the likelihood there."""
        point = found.estimate
        top = self.log_likelihood(found, point)
        if top.variance > self.enough * self.allowed_variance:  # heavy tails can make the need for particles look small
            top = self.log_likelihood(found, point, more=top.variance / self.allowed_variance)
        if self._is_clearly_lower(top, found.last.likelihood):
            return replace(found, damping=0.0), found.last.point, self.log_likelihood(found, found.last.point)
        undetermined = found.undetermined | OpenEnds().found_at(self, found, top)
        return replace(found, undetermined=undetermined), point, top

    # With a Gaussian filter first.

    def approach(self) -> Maximum:
        """To within about a standard error, on rough steps."""
        self._refine(self.plan.point, self.first_step_error * self.rows**0.5)
        point = RoughSearch(self, self.plan.point, self.plan.few).run(1.0)
        self._refine(point, self._rough_tolerance)
        return Maximum.near(self.plan, self.evaluate(point, self.plan.few))

    def is_near(self, proposed: Maximum) -> bool:
        """Whether the Gaussian filter that found this gives each row roughly the particles' score."""
        self.plan = self.plan.with_best_window(self.new_seed())[0]
        looks = self._looks_at(proposed, self.rough_noise)
        return all(here.departure_from(proposed.last) < self.near_enough for here in looks)

    def confirmed(self, proposed: Maximum) -> Maximum:
        """From the Gaussian filter's maximum and its curvature, each corrected by the particles' scores."""
        self._refine(proposed.last.point, self.step_error)
        *_, here = self._looks_at(proposed, self.score_noise)
        axes = proposed.covariance @ axes_of(proposed.covariance)  # along which its curvature is 1
        curvature = np.eye(axes.shape[1]) + axes.T @ here.information_beyond(proposed.last) @ axes
        found = Maximum.near(self.plan, here, axes, curvature)
        if found.distance > THERE and Surface.suits(found):  # then its curvature is doubtful too, and ours is cheap
            return self._with_own_curvature(found)
        found = self._by_newton(found, self.score_noise)
        found = replace(found, undetermined=found.undetermined | proposed.undetermined)
        return found if found.away_from(here.point) < self.longest_probe else self._with_own_curvature(found)

    def _looks_at(self, proposed: Maximum, noise: float) -> Iterator[Evaluation]:
        """With few particles, and then with enough for that `noise` if those were not."""
        yield (here := self.evaluate(proposed.last.point, self.plan.few))
        particles = self.particles_for(replace(proposed, plan=self.plan, last=here), noise)
        if particles > self.enough * self.plan.few:
            yield self.evaluate(proposed.last.point, particles)

    # The parts of both.

    @property
    def _rough_tolerance(self) -> float:
        return max(self.step_error, self.rough_step_error * math.sqrt(self.rows))

    def _refine(self, point: np.ndarray, tolerance: float) -> None:
        self.plan = self.plan.refined(point, tolerance, self.new_seed())

    def _with_own_curvature(self, found: Maximum) -> Maximum:
        for _ in range(self.rounds):
            if Surface.suits(found):
                found = Surface().measured(self, found)
                centre = found.last.point
            else:
                centre = found.estimate
                found = self._by_newton(Curvature().measured(self, found), self.score_noise)
            was_local = self.plan.probe**2 * (found.sharpest or 0) < self.longest_probe**2
            if was_local and found.away_from(centre) < THERE + found.noise:
                break
        return found

    def _by_newton(self, found: Maximum, noise: float) -> Maximum:
        """Until the maximum is near, and its Monte Carlo error is about that `noise`."""
        for _ in range(self.newton_steps):
            particles = self.particles_for(found, noise)
            if found.distance < THERE + found.noise and particles <= self.enough * found.last.particles:
                break
            last = self.evaluate(found.estimate, particles)
            if self._is_clearly_lower(last.likelihood, found.last.likelihood):
                found = replace(found, damping=found.damping * self.back)
            elif found.is_observed:
                found = replace(found, last=last, damping=1.0)
            else:
                found = Maximum.near(self.plan, last)
        return found

    def _is_clearly_lower(self, new: Likelihood, old: Likelihood) -> bool:
        """At a point far astray the noise is as wild as the fall, so only so much of it counts."""
        return new.total < old.total - 1 - self.clearly * math.sqrt(old.variance + min(new.variance, 1))
