"""Finds parameters that the data limit on one side only, as they do a rate that is quick beside the gaps."""

import math
from dataclasses import dataclass

import numpy as np

from divker_torch.fitting.evaluator import Evaluator
from divker_torch.fitting.filtering import Likelihood
from divker_torch.fitting.maximum import Maximum


@dataclass(frozen=True)
class OpenEnds:
    """The curvature misleads where the likelihood levels off. So the loosest parameter is made much larger, with the
    others following, to see that the likelihood falls."""

    tight: float = 0.1  # a relative error within which a likelihood is quadratic
    reaches: tuple[float, float] = (3.0, 5.0)  # of the probes, in standard errors
    drop: float = 1.92  # of a log-likelihood, at the ends of a 95% interval
    first_look: float = 0.2  # of the particles; most falls are plain with so few
    follows: float = 0.7  # the correlation at which another parameter is lost with the loosest

    def found_at(self, evaluator: Evaluator, found: Maximum, top: Likelihood) -> np.ndarray:
        """For each parameter, whether it has one. `top` is the likelihood at the maximum."""
        centre = found.estimate
        errors = np.sqrt(found.covariance.diagonal())
        is_bounded = found.plan.problem.parameters.is_bounded
        sizes = np.where(is_bounded, 1, centre)
        shares = np.divide(errors, abs(sizes), out=0 * errors, where=~found.undetermined & (errors < abs(sizes)))
        none = np.zeros_like(is_bounded)
        if shares.max(initial=0) < self.tight:
            return none
        k = shares.argmax()
        along = np.sign(sizes[k]) * found.covariance[k] / errors[k]
        for reach in np.unique(np.minimum(self.reaches, 2 * found.widest / shares[k])):
            move = reach * along
            is_scaled = ~is_bounded & (shares > 0)  # such ridges are straight in the logarithms
            move[is_scaled] = centre[is_scaled] * np.expm1(move[is_scaled] / centre[is_scaled])
            finer = math.exp(reach * shares[k])  # it may be a rate
            # A rough look must be clear; a fine one is given the benefit of the doubt.
            for more, doubt in (self.first_look, 2), (1, -1):
                far = evaluator.log_likelihood(found, centre + move, finer, more)
                fall = top.unbiased - far.unbiased - doubt * math.sqrt(top.variance + far.variance)
                if fall > self.drop * min(reach / self.reaches[0], 1) ** 2:
                    return none
        return abs(along) > self.follows * errors
