"""What a search knows: the likelihood and its slope at a point, and the maximum that they point to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from divker_torch.fitting.filtering import Likelihood
from divker_torch.fitting.planning import Plan

THERE = 0.5  # standard errors from the maximum, within which one more of Newton's steps is enough
FLAT = 1e-6  # information, as a share of the diagonal's, that finite differences can leave where there is none
_FAR = 3.0  # standard errors


def axes_of(information: np.ndarray) -> np.ndarray:
    """Columns that span the directions which the data tell anything of, each about one standard error long."""
    size = np.sqrt(information.diagonal())
    size = np.where(size > 0, size, 1)
    values, vectors = np.linalg.eigh(information / size / size[:, None])
    return vectors[:, values > FLAT] / np.sqrt(values[values > FLAT]) / size[:, None]


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2


@dataclass(frozen=True)
class Evaluation:
    """The likelihood at one point."""

    point: np.ndarray
    particles: int
    likelihood: Likelihood
    scores: np.ndarray  # (2, rows, P), for the two runs
    influence: np.ndarray  # (2, population, P)
    information: np.ndarray | None  # Fisher's, if the filter knows it

    @property
    def gradient(self) -> np.ndarray:
        return self.scores.mean(0).sum(0)

    @cached_property
    def outer(self) -> np.ndarray:
        """The summed outer products of the rows' scores, which estimate the information. They include their noise."""
        mean = self.scores.mean(0)
        return mean.T @ mean if self.information is None else self.information

    @cached_property
    def noise(self) -> np.ndarray:
        """The Monte Carlo covariance of the gradient."""
        return self.likelihood.noise(self.scores)

    @cached_property
    def axes(self) -> np.ndarray:
        return axes_of(self.outer)

    def departure_from(self, other: "Evaluation") -> float:
        """The largest share of the information, in any direction, by which the rows' scores differ from the `other`'s.

        The product of the two runs is free of their noise on average. Only what stands out from that noise counts.
        """
        differences = (self.scores - other.scores) @ axes_of((self.outer + other.outer) / 2)
        one, two = differences @ np.linalg.eigh(_symmetric(differences[0].T @ differences[1]))[1]
        return float(((one * two).sum(0) - np.linalg.norm(one**2 - two**2, axis=0)).max(initial=0))

    def information_beyond(self, other: "Evaluation") -> np.ndarray:
        """`Σ s (s − s')ᵀ` over the rows, for our scores s and those of the `other`, which has no noise.

        If its likelihood has the right means and variances, its curvature is `E[s s'ᵀ]`. With this it is `E[s sᵀ]`.
        """
        one, two = self.scores
        return _symmetric(one.T @ two - self.scores.mean(0).T @ other.scores[0])

    def is_within(self, errors: float) -> bool:
        """Whether the gradient puts the maximum within that many standard errors in all, or is only noise."""
        return bool(
            np.sum((self.axes.T @ self.gradient) ** 2) < errors**2 + 2 * np.trace(self.axes.T @ self.noise @ self.axes)
        )


@dataclass(frozen=True)
class Maximum:
    plan: Plan
    last: Evaluation
    covariance: np.ndarray  # the inverse of the information, within the directions that the data determine
    undetermined: np.ndarray  # for each parameter
    axes: np.ndarray  # see `axes_of`; they include the directions that turned out flat
    sharpest: float | None = None  # the largest curvature along those that were probed, if any were
    damping: float = 1.0  # the share of Newton's step that is taken; less than all, if that led downhill

    least_curvature = 0.1  # of what the scores' outer products promise; with less, a direction counts as flat
    loose = 0.01  # the share of a parameter's direction that may lie along flat ones
    widest = 1.0  # the standard error of a logarithm beyond which a parameter could as well be 0 or infinite
    tied = 0.9  # the correlation with such a parameter at which another one is lost with it

    @classmethod
    def near(
        cls, plan: Plan, here: Evaluation, axes: np.ndarray | None = None, curvature: np.ndarray | None = None
    ) -> "Maximum":
        """From the `curvature` along these `axes`; by default from the evaluation's outer products."""
        axes = here.axes if axes is None else axes
        values, vectors = np.linalg.eigh(np.eye(axes.shape[1]) if curvature is None else curvature)
        shortened = axes @ vectors / np.sqrt(values.clip(min=1))
        sharpest = None if curvature is None else values.max(initial=0)
        is_curved = values > cls.least_curvature
        axes = (axes @ vectors)[:, is_curved] / np.sqrt(values[is_curved])
        covariance = axes @ axes.T
        # A parameter is determined if the directions that are left out do not move it.
        basis = np.linalg.qr(axes * np.sqrt(here.outer.diagonal())[:, None])[0]
        is_loose = (basis**2).sum(1) < 1 - cls.loose
        variances = covariance.diagonal()
        is_wide = plan.problem.parameters.is_bounded & (variances > cls.widest**2)
        is_lost = (covariance**2 > cls.tied**2 * variances * variances[:, None])[is_wide].any(0)
        return cls(plan, here, covariance, is_loose | is_lost, shortened, sharpest)

    @property
    def is_observed(self) -> bool:
        """Whether the information is the curvature, rather than the scores' outer products."""
        return self.sharpest is not None

    @property
    def step(self) -> np.ndarray:
        return self.covariance @ self.last.gradient

    @property
    def estimate(self) -> np.ndarray:
        """One step on. A parameter that the data do not determine could be sent anywhere, so the step is limited."""
        step = self.step * self.damping
        return self.last.point + step / np.max(abs(step[self.plan.problem.parameters.is_bounded]), initial=1)

    @property
    def distance(self) -> float:
        """From the last point to the maximum, in standard errors of the farthest parameter."""
        return float(self._in_errors(self.step**2).max(initial=0))

    @property
    def noises(self) -> np.ndarray:
        """The Monte Carlo errors of the estimates, in the same units."""
        return self._in_errors((self.covariance @ self.last.noise @ self.covariance).diagonal())

    @property
    def noise(self) -> float:
        return float(self.noises.max(initial=0))

    @property
    def total_covariance(self) -> np.ndarray:
        """With the Monte Carlo error, and that of a first snapshot which stands for the start."""
        one, other = self.last.influence
        return (
            self.covariance
            + self.covariance @ (self.last.noise + (one.T @ other + other.T @ one) / 2) @ self.covariance
        )

    @property
    def has_converged(self) -> bool:
        if self.undetermined.any() and not self.last.is_within(_FAR):  # they only seem so, from afar
            return False
        return self.damping == 1 and bool((self._in_errors(self.step**2) < THERE + 3 * self.noises).all())

    def away_from(self, point: np.ndarray) -> float:
        """The maximum's distance from there, in standard errors."""
        return float(self._in_errors((self.last.point + self.step - point) ** 2).max(initial=0))

    def _in_errors(self, squares: np.ndarray) -> np.ndarray:
        counts = ~self.undetermined & (self.covariance.diagonal() > 0)
        return np.sqrt(
            np.divide(squares.clip(min=0), self.covariance.diagonal(), out=np.zeros_like(squares), where=counts)
        )
