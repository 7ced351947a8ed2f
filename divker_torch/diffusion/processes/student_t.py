"""A process with multiplicative noise and a heavy-tailed prior."""

import math

import torch
from torch import Tensor, nn

from divker_torch.diffusion.processes.base import ForwardProcess
from divker_torch.errors import check_number
from divker_torch.solvers.randomness import draw_seed, normal_like, sample_from

_MOST_VALUES = 50_000  # enough to fit two numbers
_CANDIDATE_DF = torch.logspace(math.log10(2.5), 2, 48).tolist()  # from a finite variance to all but normal
_SCALE_ITERATIONS = 20
_LEAST_VARIANCE_SHARE = 0.1  # for data with many equal values, whose likelihood grows without end as the scale shrinks


class StudentT(ForwardProcess):
    """A process for heavy-tailed data, whose noise grows with |x| and whose prior is a Student-t.

    With k degrees of freedom, in m dimensions and at unit scale, `σ² = 2 (k + |x|²) / (k + m)` and the drift is
    `−x (k + m − 2) / (k + m)`.

    Args:
        df: k. By default k, between 2.5 and 100, and the scale are fitted to the data by maximum likelihood.
        joint: `True` for one multivariate t, whose coordinates are extreme together; `False` for an independent t in
            each coordinate. The joint radius forgets at the rate `2k / (k + m)`, which is slow in many dimensions.
        T, steps, power: as for `ForwardProcess`.
    """

    _most_columns = 64  # for a first guess that knows the data's correlations
    _rows_a_column = 50  # that those need
    _most_rows = 20_000  # enough to fit two numbers
    _tail_quantiles = (0.9, 0.95, 0.98, 0.99)  # at which the prior's tail is matched to the data's
    _heavy_df = 5  # a tail's weight is matched fully up to here; a lighter tail is forgotten anyway

    def __init__(
        self, df: float | None = None, joint: bool = True, T: float = 4.0, steps: int = 128, power: float = 2.5
    ) -> None:
        super().__init__(T, steps, power)
        self.estimate_df = df is None
        self.joint = joint
        self.noise = "isotropic" if joint else "diagonal"
        self.df = nn.Buffer(torch.tensor(5.0 if df is None else check_number("process.df", df, above=1)))
        self.scale = nn.Buffer(torch.tensor(1.0))
        self.expect("variances", "axes")  # of the data, over the prior's

    def fit(self, x: Tensor, generator: torch.Generator) -> None:
        if not self.estimate_df:
            return
        x = x[: self._most_rows].double()
        # Correlation spreads the radius as heavy tails do, so it is removed first.
        variances, axes = torch.linalg.eigh(x.T @ x / len(x))
        variances = (variances / variances.mean()).clamp(min=0)
        kept = variances > 1e-6 * variances[-1]
        squares, m = self._squares(x @ axes[:, kept] / variances[kept].sqrt() if self.joint else x)
        df = max(_CANDIDATE_DF, key=lambda k: _best_scale(squares, k, m)[1])
        width = _best_scale(squares, df, m)[0]
        squares, m = self._squares(x)
        self.df.fill_(df)
        self.scale.fill_(_best_scale(squares, df, m)[0])
        if self.joint:
            # The weight of a heavy tail is never forgotten, so the prior must have the data's. Correlation adds to it.
            shares = x.new_tensor(self._tail_quantiles)
            drawn = self.sample_prior(x.repeat(4, 1), generator)
            ratio = (x.norm(dim=1).quantile(shares) / drawn.norm(dim=1).quantile(shares)).log().mean()
            self.scale.mul_((ratio * min(1, self._heavy_df / df)).exp().clamp(0.5, 2))  # far quantiles are noisy
        if 1 < x.shape[1] <= min(self._most_columns, len(x) / self._rows_a_column) and not self.symmetry:
            self.variances = (variances * (width / self.scale) ** 2).to(self.df)
            self.axes = axes.to(self.df)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return x * -self._contraction(x)

    def step_drift(self, t: Tensor, x: Tensor, dt: Tensor) -> Tensor:
        """With this term the chain's equilibrium is the prior up to O(dt²). Without it its tails are too light."""
        squares, m = self._squares(x)
        core = self.df * self.scale**2
        return self.drift(t, x) * (1 + dt * (core / (core + squares) - (self.df - 2) / (self.df + m)))

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        squares, m = self._squares(x)
        return ((self.df * self.scale**2 + squares) * (2 / (self.df + m))).sqrt()

    def sample_prior(self, like: Tensor, generator: torch.Generator | None) -> Tensor:
        chi2 = sample_from(torch.distributions.Chi2(self.df), self._squares(like)[0], draw_seed(generator))
        return self.scale * normal_like(like, generator) * (self.df / chi2).sqrt()

    def prior_log_prob(self, x: Tensor) -> Tensor:
        squares, m = self._squares(x)
        return _log_density(squares, float(self.df), m, float(self.scale)).sum(1)

    def reference_score(self, t: Tensor, x: Tensor) -> Tensor:
        """That of the prior, stretched to about the covariance that the data have by then.

        The tails hang on small errors of the score along the data's widest axis, which the loss hardly sees.
        """
        if not len(self.axes):
            return self._prior_score(x)
        mean = self.variances.mean()
        slow = (self.df - 2) / (self.df + self._dimension(x))
        variances = (
            1 + (mean - 1) * (-2 * t * slow).exp() + (self.variances - mean) * (-2 * t * self._contraction(x)).exp()
        )
        whiten = self.axes * variances.rsqrt() @ self.axes.T
        return self._prior_score(x @ whiten) @ whiten

    def _prior_score(self, x: Tensor) -> Tensor:
        squares, m = self._squares(x)
        return -(self.df + m) * x / (self.df * self.scale**2 + squares)

    def _contraction(self, x: Tensor) -> Tensor:
        return 1 - 2 / (self.df + self._dimension(x))

    def _dimension(self, x: Tensor) -> int:
        return x.shape[1] if self.joint else 1

    def _squares(self, x: Tensor) -> tuple[Tensor, int]:
        return (x * x).sum(1, keepdim=True) if self.joint else x * x, self._dimension(x)


def _log_density(squares: Tensor, k: float, m: int, scale: float) -> Tensor:
    constant = math.lgamma((k + m) / 2) - math.lgamma(k / 2) - m / 2 * math.log(k * math.pi * scale**2)
    return constant - (k + m) / 2 * (squares / (k * scale**2)).log1p()


def _best_scale(squares: Tensor, k: float, m: int) -> tuple[float, float]:
    """The maximum-likelihood scale, and the mean log-likelihood there."""
    squares = squares.flatten()[:_MOST_VALUES]
    variance = float(squares.mean()) / m
    for _ in range(_SCALE_ITERATIONS):
        weights = 1 / (k + squares / variance)
        fitted = float((weights * squares).sum() / weights.sum())
        variance = max(fitted, _LEAST_VARIANCE_SHARE * float(squares.mean())) / m
    return variance**0.5, float(_log_density(squares, k, m, variance**0.5).mean())
