"""Decides which of a fit's errors can be believed, and says why the others cannot."""

import math
from typing import NamedTuple

import numpy as np

from divker_torch.errors import some_of
from divker_torch.fitting.filtering import Likelihood
from divker_torch.fitting.maximum import Maximum
from divker_torch.fitting.planning import MOST_STEPS

FARTHEST = 8.0  # standard deviations of the noise; a model that is right needs that many less than once in 10¹⁴ rows
_FEWEST_DRAWS = 4.0  # effective ones; with fewer, a row's estimate is too skewed for its error bar
_NOISIEST, _COARSEST = 0.5, 0.6  # Monte Carlo error and step error, in standard errors, beyond which they rule
_NAMED = 6


class Verdict(NamedTuple):
    faults: list[str]
    distrusted: np.ndarray  # for each parameter
    trusts_likelihood: bool
    has_failed: bool  # the estimates themselves may be wrong, and not just uncertain


def judge(found: Maximum, final: Likelihood) -> Verdict:
    """`final` is the likelihood at the maximum."""
    problem = found.plan.problem
    faults = []
    rows = problem.rows
    labels = np.array(problem.parameters.labels)[problem.parameters.is_free]

    def some_rows(is_meant: np.ndarray) -> str:
        first = int(is_meant.argmax())
        series = f" in series {int(rows.series[first])}" if problem.data.is_list else ""
        return f"{is_meant.sum()} of the observations, the first at t = {rows.times[first]:.6g}{series}"

    def named(is_meant: np.ndarray) -> str:
        return some_of(labels[is_meant].tolist(), _NAMED)

    seen = (~rows.values.isnan()).sum(1).numpy()
    beyond = np.sqrt(final.surprise.min(0) * seen) - np.sqrt(np.maximum(seen - 1, 0))
    if (is_far := (final.effective.max(0) == 0) | (beyond > FARTHEST)).any():
        faults.append(
            f"The model cannot reach {some_rows(is_far)}: no path gets there with noise of under {FARTHEST:g} standard "
            "deviations. Look for outliers or wrong units, and try measurement noise, another guess or another model."
        )
    elif (is_thin := final.effective.mean(0) < _FEWEST_DRAWS).any():
        faults.append(
            f"The bridges have under {_FEWEST_DRAWS:g} effective draws at {some_rows(is_thin)}, so the likelihood is "
            "not known well enough. The model finds them very rare, or the gaps are too long. Try a better guess, a "
            "narrower start, or cutting the series in two there."
        )
    elif found.plan.step_error > _COARSEST:
        faults.append(
            f"Even {MOST_STEPS} steps in a gap leave an error of about {found.plan.step_error:.2g} standard errors. "
            "The SDE is too stiff for these gaps, or the data lie too near a boundary. Try other coordinates."
        )
    trusts_likelihood = not faults
    is_noisy = (found.noises > _NOISIEST) & ~found.undetermined
    if not found.has_converged and not faults:
        faults.append(
            "The fit has not converged: the search ended where the likelihood still rises, or is far from quadratic. "
            "Try these values as a new guess, fewer parameters, or naming as positive those that must be."
        )
    if is_noisy.any() and not faults:
        faults.append(
            f"The fit has not converged: the noise of the particles hides where the maximum in {named(is_noisy)} lies. "
            "Try fixing one of them, a narrower start, or observing more coordinates."
        )
    has_failed = bool(faults)
    distrusted = np.full(len(labels), has_failed)
    if not faults and found.undetermined.any():
        faults.append(
            f"The data do not determine {named(found.undetermined)}: other values fit as well. Try fixing one of them, "
            "or data that tell more, such as shorter gaps or a longer series."
        )
    trusts_likelihood &= math.isfinite(final.variance)
    return Verdict(faults, distrusted | found.undetermined, trusts_likelihood, has_failed)
