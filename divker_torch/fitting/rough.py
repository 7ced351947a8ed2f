"""The way from a guess to near the maximum, by SciPy's trust-region method on the same random numbers throughout."""

import math

import numpy as np
from scipy import optimize

from divker_torch.fitting.evaluator import Evaluator
from divker_torch.fitting.maximum import FLAT, Evaluation


class RoughSearch:
    """It works in `u = (point − start) / units`."""

    first_radius = 0.5  # half the guess, or of a positive parameter's logarithm
    largest_radius = 1e6  # all but none, as a guess may be in the wrong units
    most_steps = 60
    patience = 4  # trials in a row that gain nothing; the noise then rules

    def __init__(self, evaluator: Evaluator, start: np.ndarray, particles: int) -> None:
        self.evaluator = evaluator
        self.units = evaluator.units
        self.start = start
        self.particles = particles
        self.seen = dict[bytes, Evaluation]()

    def run(self, near: float) -> np.ndarray:
        """Until the maximum is within that many standard errors, or the slope is only noise."""
        if not len(self.start):
            return self.start

        def stop_if_near(intermediate_result: optimize.OptimizeResult) -> None:
            self.latest = self._at(intermediate_result.x)
            trials_since = len(self.seen) - list(self.seen).index(intermediate_result.x.tobytes())
            if trials_since > self.patience or self.latest.is_within(near):
                raise StopIteration

        origin = np.zeros_like(self.start)
        self.seed = self.evaluator.new_seed()
        self.latest = self._at(origin)
        found = optimize.minimize(
            lambda u: -self._at(u).likelihood.total,
            origin,
            method="trust-exact",
            jac=lambda u: -self._at(u).gradient * self.units,
            hess=self._curvature,
            callback=stop_if_near,
            options={
                "initial_trust_radius": self.first_radius,
                "max_trust_radius": self.largest_radius,
                "maxiter": self.most_steps,
            },
        )
        return self._at(found.x).point

    def _at(self, u: np.ndarray) -> Evaluation:
        if u.tobytes() not in self.seen:
            self.seen[u.tobytes()] = self.evaluator.evaluate(self.start + u * self.units, self.particles, self.seed)
        return self.seen[u.tobytes()]

    def _curvature(self, u: np.ndarray) -> np.ndarray:
        """The scores' outer products, with one update of BFGS from the last step."""
        here = self._at(u)
        H = here.outer * self.units * self.units[:, None]
        if here.information is None:
            # Far from the maximum the scores are large because the data are surprising, and not for any information.
            H /= max(1, here.likelihood.surprise.sum() / (2 * self.evaluator.rows))
        H += np.diag(FLAT * H.diagonal() + FLAT)
        step = here.point - self.latest.point
        s = step / self.units
        y = (self.latest.gradient - here.gradient) * self.units
        if s @ y > 4 * math.sqrt(step @ here.noise @ step):
            H += np.outer(y, y) / (s @ y) - np.outer(H @ s, H @ s) / (s @ H @ s)
        return H
