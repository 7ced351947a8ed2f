"""What `fit_sde` returns."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from divker_torch.errors import DivkerError, check_count
from divker_torch.fitting.filtering import Likelihood
from divker_torch.fitting.maximum import Maximum
from divker_torch.fitting.observations import Series, as_inputs, increasing
from divker_torch.fitting.paths import simulated, smoothed
from divker_torch.fitting.verdict import judge
from divker_torch.limits import check_output_size
from divker_torch.solvers.progress import Progress
from divker_torch.solvers.randomness import derive_seed, draw_seed, seeded
from divker_torch.systems.sde import SDE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NORMAL_95 = 1.959964


class SDEFit:
    """The parameters of an SDE that `fit_sde` found. Print it for a summary.

    Only `fit_sde` makes one, from what its search found, the point of the estimates, and the final likelihood there.

    Attributes:
        values: the estimates, as a dict by name, in the parameters' own units. A module's parameter keeps its shape.
        errors: their standard errors, in the same form. It is infinite if the data do not determine that parameter,
            and 0 if it was fixed.
        covariance: of the estimates, `(P, P)`, in the order of `values`.
        log_likelihood: at the estimates.
        log_likelihood_error: its Monte Carlo error; infinite where it cannot be believed.
        aic: Akaike's criterion, by which to compare models of the same data; less is better.
        faults: sentences that say why errors are infinite. The list is empty if all is well.
        sde: the SDE; or if its modules' parameters were fitted, a copy that holds the estimates.
    """

    def __init__(self, sde: SDE, found: Maximum, point: np.ndarray, final: Likelihood) -> None:
        parameters = found.plan.problem.parameters
        verdict = judge(found, final)
        slopes = parameters.slopes(point)
        distrusted = verdict.distrusted
        covariance = np.where(
            distrusted | distrusted[:, None], np.nan, found.total_covariance * slopes * slopes[:, None]
        )
        covariance[distrusted, distrusted] = math.inf
        with_fixed = np.zeros((len(parameters.given),) * 2)
        with_fixed[np.ix_(parameters.is_free, parameters.is_free)] = covariance
        self.values = parameters.by_name(parameters.values(point))
        self.errors = parameters.by_name(np.sqrt(with_fixed.diagonal()))
        self.has_failed = verdict.has_failed
        self.covariance = torch.from_numpy(with_fixed)
        self.faults = verdict.faults
        self.log_likelihood = final.unbiased if final.effective.max(0).all() else -math.inf
        self.log_likelihood_error = math.sqrt(final.variance) if verdict.trusts_likelihood else math.inf
        self.aic = 2 * len(point) - 2 * self.log_likelihood
        self.sde = parameters.in_copy_of(sde, point)
        self._plan = replace(found.plan.for_paths(), point=point, progress=Progress(False))

    def table(self) -> list[tuple[str, float, float, float, float]]:
        """For each single parameter: its name, estimate and standard error, and the ends of its 95% interval.

        The interval of a positive parameter is symmetric in its logarithm, and that of a bounded one in its logit.
        """
        parameters = self._plan.problem.parameters
        point = self._plan.point
        errors = self.covariance.diagonal().sqrt().numpy()
        with np.errstate(over="ignore"):
            reach = _NORMAL_95 * errors[parameters.is_free] / parameters.slopes(point).clip(min=np.finfo(float).tiny)
        columns = parameters.values(point), errors, parameters.values(point - reach), parameters.values(point + reach)
        return list(zip(parameters.labels, *(column.tolist() for column in columns), strict=True))

    def __str__(self) -> str:
        rows = self.table()
        count = self._plan.problem.rows.gap_count
        width = max(len("parameter"), *(len(row[0]) for row in rows))
        header = f"{'parameter':{width}}" + "".join(f"{h:>13}" for h in ("estimate", "std. error", "[2.5%", "97.5%]"))
        body = [f"{name:{width}}" + "".join(f"{figure:13.6g}" for figure in figures) for name, *figures in rows]
        top = [
            f"An SDE fitted by maximum likelihood to {count:,} observations",
            f"log-likelihood {self.log_likelihood:.2f}, with a Monte Carlo error of {self.log_likelihood_error:.2f}",
            f"AIC {self.aic:.2f}",
        ]
        rule = "-" * len(header)
        return "\n".join([*top, rule, header, rule, *body, rule, *(f"Warning: {fault}" for fault in self.faults)])

    __repr__ = __str__

    @torch.no_grad()
    def paths(self, n: int = 100, times: Any = None, generator: torch.Generator | None = None) -> Tensor | list[Tensor]:
        """Draw smoothed paths: those of the whole state, given all the data, under the estimates.

        For snapshots they are the paths of new individuals.

        Args:
            n: the number of paths.
            times: increasing times, from the first observation on; by default those of the data.
            generator: the source of all randomness.

        Returns:
            The states, `(len(times), n, M)`; or for a list of series, a list of those.
        """
        problem = self._plan.problem
        seed = draw_seed(generator)
        data = problem.data
        n = check_count("the number of paths", n)
        own = [one.times for one in (data.series if data.schedule is None else [data.schedule])]
        wanted = own if times is None else [_from(max(one[0] for one in own), times, "first")] * len(own)
        check_output_size(n * problem.start.size * sum(map(len, wanted)))
        if data.schedule is None:
            found = smoothed(self._plan, wanted, n, seed)
            return found if data.is_list else found[0]
        like = problem.like.new_empty(1, n, problem.start.size)
        problem.parameters.assign(self._plan.point)
        x = problem.start.now().draw(torch.zeros(1, dtype=torch.long), like, seeded(seed, device=like.device))[0][0]
        return self._onward(data.schedule, x, wanted[0], seed)

    @torch.no_grad()
    def forecast(
        self, times: Any, n: int = 1000, generator: torch.Generator | None = None, *, inputs: Any = None
    ) -> Tensor | list[Tensor]:
        """Draw paths of the state after the data end. They take the estimates as exact, and have no measurement noise.

        Args:
            times: increasing times, from the last observation on.
            n: the number of paths.
            generator: the source of all randomness.
            inputs: a row for each of the `times`, which holds from then on, in every series. Before the first, and by
                default throughout, the data's last row holds.

        Returns:
            The states, `(len(times), n, M)`; or for a list of series, a list of those.
        """
        data = self._plan.problem.data
        seed = draw_seed(generator)
        if data.schedule is not None:
            if inputs is not None:
                raise DivkerError(
                    "Expected no inputs for a forecast from snapshots. Try later times in the fit itself."
                )
            return self.paths(n, times, generator)
        ends = [one.times[-1:] for one in data.series]
        n = check_count("the number of paths", n)
        wanted = _from(max(end[0] for end in ends), times, "last")
        check_output_size(n * self._plan.problem.start.size * len(wanted) * len(ends))
        found = []
        for k, (one, x) in enumerate(zip(data.series, smoothed(self._plan, ends, n, seed), strict=True)):
            ahead = one.rows([-1]).with_times(wanted)
            if inputs is not None:
                ahead.inputs[-len(wanted) :] = _like_inputs(as_inputs(inputs, wanted), one.inputs)
            found.append(self._onward(ahead, x[0], wanted, derive_seed(seed, k)))
        return found if data.is_list else found[0]

    def plot(self) -> "Figure":
        """Draw the data with the model's bands, and the residuals. Returns a matplotlib figure."""
        from divker_torch.fitting.figure import draw_fit  # matplotlib takes a second to import

        return draw_fit(self._plan, self.paths)

    def _onward(self, series: Series, x: Tensor, wanted: Tensor, seed: int) -> Tensor:
        """From the states x at the first time of the series, under its inputs."""
        series = series.with_times(wanted).unseen()
        series = series.rows(series.times <= wanted[-1])
        return simulated(self._plan, series, x, derive_seed(seed, 1))[torch.isin(series.times, wanted)]


def _like_inputs(given: Tensor, fitted: Tensor) -> Tensor:
    if given.shape[1] != fitted.shape[1]:
        raise DivkerError(
            f"Expected the {fitted.shape[1]} inputs of the fit, but got {given.shape[1]}. Try the same columns."
        )
    return given


def _from(earliest: Tensor, times: Any, which: str) -> Tensor:
    if (found := increasing(np.atleast_1d(times.cpu() if isinstance(times, Tensor) else times)))[0] < earliest:
        raise DivkerError(
            f"Expected times from the {which} observation on, at {float(earliest):g}, but got {float(found[0]):g}. Try "
            "times on the data's own clock; paths() takes those within the data."
        )
    return found
