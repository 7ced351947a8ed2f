"""Finds the maximum of the likelihood: roughly with few particles, and then by Newton's method with enough of them."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy import optimize

from divker_torch.fitting.filtering import Likelihood
from divker_torch.fitting.maximum import FLAT, THERE, Evaluation, Maximum, axes_of
from divker_torch.fitting.planning import MOST_STEPS, Plan
from divker_torch.solvers.randomness import derive_seed

# Errors that are aimed at: of the steps; and of the particles, in standard errors of an estimate and in nats.
STEP_TOLERANCE, _SCORE_NOISE, _LIKELIHOOD_NOISE = 0.15, 0.12, 0.25
_USUAL_ROWS = 1000  # with more, the log-likelihood's error may grow as its own spread does, and the cost stays linear
_ROUGH_STEP_ERROR = 0.03  # for each row, while the maximum is far off
_FIRST_STEP_ERROR = 0.3  # and at the guess, for a Gaussian filter
_MOST_PARTICLES, _MOST_STEPS_A_ROW = 2**15, 2**19  # of all particles and copies, in each of the two runs
_ROUGH_NOISE, _ENOUGH = 0.25, 1.5  # before the curvature is known; and a shortfall of particles that is not worth a run
_ROUGH_EVALUATIONS, _ROUNDS, _NEWTON_STEPS = 60, 2, 5
_FIRST_RADIUS, _LARGEST_RADIUS = 0.5, 1e6  # in units of the guess, or of a positive parameter's logarithm
# Standard errors from the maximum, within which Newton's steps take over from each rough search.
_NEAR = 2.0, 2.0, 6.0, 6.0
_WIDEST_PROBE = 0.5  # a standard error in a logarithm, beyond which the probes of the curvature grow no further
_LONGEST_PROBE = 1.5  # standard errors. With few rows their outer products can make the axes that much too long
_LEAST_CURVATURE = 0.1  # of what the scores' outer products promise; with less, a direction counts as flat
_LOOSE = 0.01  # the share of a parameter's direction that may lie along flat ones
_WIDEST = 1.0  # the standard error of a logarithm beyond which a parameter could as well be 0 or infinite
_TIED = 0.9  # the correlation with such a parameter at which another one is lost with it
_WILDEST = 1e3  # nats by which a nudge may move a row; it keeps a search that has strayed from overflowing
_BACK, _CLEARLY = 0.25, 5.0  # a step that led downhill is cut to that share; by a nat and that many errors
_TIGHT, _FOLLOWS = 0.1, 0.7  # a relative error within which a likelihood is quadratic; a correlation that is close
_NEAR_ENOUGH = 0.4  # the departure of a Gaussian filter, up to which it is corrected and not given up
_FIRST_LOOK = 0.2  # of the particles
_FAR_PROBES, _DROP_95 = (3.0, 5.0), 1.92  # standard errors; and how far a log-likelihood falls within a 95% interval


class Search:
    def __init__(self, plan: Plan, units: np.ndarray, seed: int) -> None:
        """`units` are a natural size for each coordinate of a point."""
        self.plan = plan
        self.units = units
        self.seed = seed
        self.draws = 0
        self.eps = torch.finfo(plan.problem.like.dtype).eps
        rows = plan.problem.rows
        self.nudges = self.eps**0.5 * units
        self.rows = rows.gap_count
        self.rough_tolerance = max(STEP_TOLERANCE, _ROUGH_STEP_ERROR * self.rows**0.5)
        self.allowed_variance = _LIKELIHOOD_NOISE**2 * max(1, self.rows / _USUAL_ROWS)

    def evaluate(self, point: np.ndarray, particles: int, seed: int | None = None) -> Evaluation:
        """With new random numbers, unless a `seed` is given."""
        nudges = np.maximum(self.nudges, 1000 * self.eps * abs(point))  # or the parameters' own rounding would show
        found = self.plan.evaluate(np.vstack([point, point + np.diag(nudges)]), particles, seed or self.new_seed())
        changes = np.nan_to_num(found.changes).clip(-_WILDEST, _WILDEST)
        information = None if found.information is None else found.information / nudges / nudges[:, None]
        result = Evaluation(point, particles, found, changes / nudges, found.influence / nudges, information)
        self.plan.progress.show(f"log-likelihood {found.total:.2f}")
        # Far below a standard error, so that the difference is a derivative, and far above the rounding.
        self.nudges = self.eps**0.25 / np.maximum(np.sqrt(result.outer.diagonal()), 1 / self.units)
        return result

    def new_seed(self) -> int:
        self.draws += 1
        return derive_seed(self.seed, self.draws)

    def approach(self) -> Maximum:
        """To within about a standard error, on rough steps."""
        self.plan = self.plan.refined(self.plan.point, _FIRST_STEP_ERROR * self.rows**0.5, self.new_seed())
        point = self.roughly(self.plan.point, self.plan.few, 1.0)
        self.plan = self.plan.refined(point, self.rough_tolerance, self.new_seed())
        return self.within_axes(self.evaluate(point, self.plan.few))

    def is_near(self, proposed: Maximum) -> bool:
        """Whether the Gaussian filter that found this gives each row roughly the particles' score."""
        self.plan = self.plan.with_best_window(self.new_seed())[0]
        return self._looked_at(proposed, _ROUGH_NOISE).last.departure_from(proposed.last) < _NEAR_ENOUGH

    def confirmed(self, proposed: Maximum) -> Maximum:
        """From the Gaussian filter's maximum and its curvature, each corrected by the particles' scores."""
        self.plan = self.plan.refined(proposed.last.point, STEP_TOLERANCE, self.new_seed())
        here = self._looked_at(proposed, _SCORE_NOISE).last
        axes = proposed.covariance @ axes_of(proposed.covariance)  # along which its curvature is 1
        curvature = np.eye(axes.shape[1]) + axes.T @ here.information_beyond(proposed.last) @ axes
        found = self.by_newton(self.within_axes(here, axes, curvature), _SCORE_NOISE)
        found = replace(found, undetermined=found.undetermined | proposed.undetermined)
        return found if found.away_from(here.point) < _LONGEST_PROBE else self._with_own_curvature(found)

    def _looked_at(self, proposed: Maximum, noise: float) -> Maximum:
        found = replace(proposed, plan=self.plan, last=self.evaluate(proposed.last.point, self.plan.few))
        if (particles := self.particles_for(found, noise)) > _ENOUGH * self.plan.few:
            return replace(found, last=self.evaluate(proposed.last.point, particles))
        return found

    def run(self) -> Maximum:
        point = self.plan.point
        self.plan = self.plan.refined(point, self.rough_tolerance, self.new_seed())
        for attempt, near in enumerate(_NEAR):
            point = self.roughly(point, 2**attempt * self.plan.few, self.plan.near)  # noise is what stalls it
            self.plan = self.plan.refined(point, STEP_TOLERANCE, self.new_seed())
            found = self.within_axes(self.evaluate(point, self.plan.few))
            if found.distance < near + 2 * found.noise:
                found = self._with_own_curvature(self.by_newton(found, _ROUGH_NOISE))
                if found.has_converged:
                    break
            point = found.last.point
        return found

    def _with_own_curvature(self, found: Maximum) -> Maximum:
        for _ in range(_ROUNDS):  # the curvature changes from place to place, so it is wanted near the maximum
            centre = self.stepped(found)
            found = self.by_newton(self.with_curvature(found), _SCORE_NOISE)
            was_local = self.plan.probe**2 * (found.sharpest or 0) < _LONGEST_PROBE**2
            if was_local and found.away_from(centre) < THERE + found.noise:
                break
        return found

    def roughly(self, start: np.ndarray, particles: int, near: float) -> np.ndarray:
        """By a trust-region method, with the same random numbers throughout, until the maximum is `near` or noise."""
        if not len(start):
            return start
        seed = self.new_seed()
        seen = dict[bytes, Evaluation]()
        latest = list[Evaluation]()

        def at(u: np.ndarray) -> Evaluation:
            if u.tobytes() not in seen:
                seen[u.tobytes()] = self.evaluate(start + u * self.units, particles, seed)
            return seen[u.tobytes()]

        def curvature(u: np.ndarray) -> np.ndarray:
            here = at(u)
            # Far from the maximum the scores are large because the data are surprising, and not for any information.
            surprise = max(1, here.likelihood.surprise.sum() / (2 * self.rows)) if here.information is None else 1
            H = here.outer * self.units * self.units[:, None] / surprise
            H += np.diag(FLAT * H.diagonal() + FLAT)
            if latest and latest[-1] is not here:  # the update of BFGS, from the last step
                s = (here.point - latest[-1].point) / self.units
                y = (latest[-1].gradient - here.gradient) * self.units
                if s @ y > 4 * math.sqrt((s * self.units) @ here.noise @ (s * self.units)):
                    H += np.outer(y, y) / (s @ y) - np.outer(H @ s, H @ s) / (s @ H @ s)
            return H

        def stop_if_near(intermediate_result: optimize.OptimizeResult) -> None:
            here = at(intermediate_result.x)
            stalls = len(seen) - list(seen).index(intermediate_result.x.tobytes()) > 4
            latest.append(here)
            if stalls or here.is_within(near):
                raise StopIteration

        latest.append(at(origin := np.zeros_like(start)))
        options = {
            "initial_trust_radius": _FIRST_RADIUS,
            "max_trust_radius": _LARGEST_RADIUS,
            "maxiter": _ROUGH_EVALUATIONS,
        }
        found = optimize.minimize(
            lambda u: -at(u).likelihood.total,
            origin,
            method="trust-exact",
            jac=lambda u: -at(u).gradient * self.units,
            hess=curvature,
            callback=stop_if_near,
            options=options,
        )
        return at(found.x).point

    def by_newton(self, found: Maximum, noise: float) -> Maximum:
        """Until the maximum is near, and its Monte Carlo error is about that `noise`, in standard errors."""
        for _ in range(_NEWTON_STEPS):
            particles = self.particles_for(found, noise)
            if found.distance < THERE + found.noise and particles <= _ENOUGH * found.last.particles:
                break
            last = self.evaluate(self.stepped(found), particles)
            if _is_clearly_lower(last.likelihood, found.last.likelihood):
                found = replace(found, damping=found.damping * _BACK)
            else:
                found = replace(found, last=last, damping=1.0) if found.is_observed else self.within_axes(last)
        return found

    def finish(self, found: Maximum) -> tuple[Maximum, np.ndarray, Likelihood]:
        """The estimate, and the likelihood there."""
        final = self.log_likelihood(found, point := self.stepped(found))
        if final.variance > _ENOUGH * self.allowed_variance:  # heavy tails can make the need for particles look small
            final = self.log_likelihood(found, point, more=final.variance / self.allowed_variance)
        if _is_clearly_lower(final, found.last.likelihood):
            return replace(found, damping=0.0), found.last.point, self.log_likelihood(found, found.last.point)
        return self.without_open_ends(found, final), point, final

    def stepped(self, found: Maximum) -> np.ndarray:
        """A parameter that the data do not determine could be sent anywhere, so the step is limited."""
        is_bounded = self.plan.problem.parameters.is_bounded
        step = found.step * found.damping
        return found.last.point + step / np.max(abs(step[is_bounded]), initial=1)

    def particles_for(self, found: Maximum, noise: float) -> int:
        return self._affordable(found.last.particles * max((found.noise / noise) ** 2, 1), 1 + len(self.units))

    def log_likelihood(self, found: Maximum, point: np.ndarray, finer: float = 1, more: float = 1) -> Likelihood:
        """At or near the maximum, with `finer` steps and `more` particles than its precision seems to need."""
        shortfall = max(found.last.likelihood.variance / self.allowed_variance, 2)
        particles = self._affordable(found.last.particles * shortfall * more, 1)
        pairs = min(int(finer) * self.plan.pairs, MOST_STEPS // 2)
        plan = self.plan if pairs == self.plan.pairs else replace(self.plan, point=point, pairs=pairs)
        return plan.evaluate(point[None], particles, self.new_seed())

    def without_open_ends(self, found: Maximum, final: Likelihood) -> Maximum:
        """The curvature misleads where the likelihood levels off, as it does in a rate that is quick beside the gaps.

        So the loosest parameter is made much larger, with the others following. `final` is the likelihood at the top.
        """
        centre = self.stepped(found)
        errors = np.sqrt(found.covariance.diagonal())
        is_bounded = self.plan.problem.parameters.is_bounded
        sizes = np.where(is_bounded, 1, centre)
        shares = np.divide(errors, abs(sizes), out=0 * errors, where=~found.undetermined & (errors < abs(sizes)))
        if shares.max(initial=0) < _TIGHT:
            return found
        k = shares.argmax()
        along = np.sign(sizes[k]) * found.covariance[k] / errors[k]
        for reach in np.unique(np.minimum(_FAR_PROBES, 2 * _WIDEST / shares[k])):
            move = reach * along
            is_scaled = ~is_bounded & (shares > 0)  # such ridges are straight in the logarithms
            move[is_scaled] = centre[is_scaled] * np.expm1(move[is_scaled] / centre[is_scaled])
            for more, doubt in (_FIRST_LOOK, 2), (1, -1):  # a rough look must be clear; a fine one is given the benefit
                far = self.log_likelihood(found, centre + move, math.exp(reach * shares[k]), more)  # it may be a rate
                fall = final.unbiased - far.unbiased - doubt * math.sqrt(final.variance + far.variance)
                if fall > _DROP_95 * min(reach / _FAR_PROBES[0], 1) ** 2:
                    return found
        return replace(found, undetermined=found.undetermined | (abs(along) > _FOLLOWS * errors))

    def _affordable(self, particles: float, copies: int) -> int:
        most = min(_MOST_PARTICLES, _MOST_STEPS_A_ROW * self.rows / self.plan.crossing.grid.steps.sum()) / copies
        return 2 * math.ceil(max(min(particles, most), self.plan.few) / 2)

    def within_axes(
        self, here: Evaluation, axes: np.ndarray | None = None, curvature: np.ndarray | None = None
    ) -> Maximum:
        """From the `curvature` along these `axes`; by default from the evaluation's outer products."""
        axes = here.axes if axes is None else axes
        values, vectors = np.linalg.eigh(np.eye(axes.shape[1]) if curvature is None else curvature)
        shortened = axes @ vectors / np.sqrt(values.clip(min=1))
        sharpest = None if curvature is None else values.max(initial=0)
        axes = (axes @ vectors)[:, values > _LEAST_CURVATURE] / np.sqrt(values[values > _LEAST_CURVATURE])
        covariance = axes @ axes.T
        size = np.sqrt(here.outer.diagonal())
        # A parameter is determined if the directions that are left out do not move it.
        basis = np.linalg.qr(axes * size[:, None])[0]
        is_loose = (basis**2).sum(1) < 1 - _LOOSE
        is_wide = self.plan.problem.parameters.is_bounded & (covariance.diagonal() > _WIDEST**2)
        variances = covariance.diagonal()
        is_wide = (covariance**2 > _TIED**2 * variances * variances[:, None])[is_wide].any(0)
        return Maximum(self.plan, here, covariance, is_loose | is_wide, shortened, sharpest)

    def with_curvature(self, found: Maximum) -> Maximum:
        """The observed information, from scores on both sides of the maximum under the same random numbers."""
        here = found.last
        seed = self.new_seed()
        is_bounded = self.plan.problem.parameters.is_bounded
        # Without resampling the score is smooth, and most of its noise cancels.
        particles = self.particles_for(found, _SCORE_NOISE) if self.plan.problem.rows.are_linked else here.particles
        slopes = np.zeros((found.axes.shape[1],) * 2)
        centre = self.stepped(found)
        for k, axis in enumerate(found.axes.T):
            reach = self.plan.probe / np.max(abs(axis[is_bounded]) / _WIDEST_PROBE, initial=1)
            behind, ahead = (self.evaluate(centre + side * reach * axis, particles, seed) for side in (-1, 1))
            slopes[k] = found.axes.T @ (behind.gradient - ahead.gradient) / (2 * reach)
        return self.within_axes(here, found.axes, (slopes + slopes.T) / 2)


def _is_clearly_lower(new: Likelihood, old: Likelihood) -> bool:
    """At a point far astray the noise is as wild as the fall, so only so much of it counts."""
    return new.total < old.total - 1 - _CLEARLY * math.sqrt(old.variance + min(new.variance, 1))
