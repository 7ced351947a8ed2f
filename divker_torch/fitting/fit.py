"""`fit_sde`."""

from collections.abc import Collection, Mapping
from contextlib import closing
from typing import Any

import numpy as np
import torch

from divker_torch.errors import FitError, check_count, notify
from divker_torch.fitting.observations import as_observations
from divker_torch.fitting.planning import Plan
from divker_torch.fitting.problem import Problem
from divker_torch.fitting.result import SDEFit
from divker_torch.fitting.search import Search
from divker_torch.solvers.progress import Progress
from divker_torch.systems.parameters import context_unit, refuse_context_as_time
from divker_torch.systems.sde import SDE


@torch.inference_mode(False)
@torch.no_grad()
def fit_sde(
    sde: SDE,
    guess: Mapping[str, float] | None,
    times: Any,
    observed: Any,
    positive: Collection[str] = (),
    start: Any = None,
    measurement: Any = None,
    snapshots: bool = False,
    seed: int = 0,
    *,
    progress: bool | None = None,
) -> SDEFit:
    """Fit the parameters of an SDE to data, by maximum likelihood. The steps and the particles are chosen for you.

    Args:
        sde: an `SDE` on flat states `(B, M)`. Its coefficients take `(t, x, context)`, and the columns of the context
            are the parameters, in the order of `guess`.
        guess: a dict of names and first values. With None, the `nn.Parameter`s of the SDE's modules are fitted instead,
            on a copy.
        times: the increasing times of the observations, or a list of those for several series.
        observed: a table `(len(times), M)`, with NaN where a coordinate was not seen; or a list of those.
        positive: the names of the parameters that must stay above 0.
        start: the state at the first time: a point, one for each series, or a torch distribution. Without it, the
            likelihood is conditional on the first row, which must then be complete.
        measurement: the standard deviation of Gaussian noise in the observations: a number, a parameter's name, or a
            list with one of those for each coordinate. Or a function `(t, x, context)` that returns a torch
            distribution of the observed row, which may then have any number of columns.
        snapshots: if True, `observed[k]` is a table of different individuals at `times[k]`, or None. Without a
            `start`, the first snapshot stands for the population at the start.
        seed: of all randomness.
        progress: whether to show a bar; by default in a terminal or a notebook, once the fit has taken some seconds.

    Returns:
        An `SDEFit`. If the data do not determine some parameters, it warns, and their errors are infinite.

    Raises:
        FitError: if the estimates cannot be believed.
    """
    seed = check_count("seed", seed, least=0)
    data = as_observations(times, observed, snapshots)
    problem = Problem.of(sde, guess, data, positive, start, measurement, observed)
    with closing(Progress(progress, "fitting")) as bar:
        plan = Plan(problem, bar, problem.parameters.guess)
        plan.crossing.stepper.warn_if_slow()
        search = Search(plan, _units(problem), seed)
        fit = SDEFit(sde, *search.finish(search.run()))
    if fit.has_failed:
        raise FitError(f"{' '.join(fit.faults)} The error's `fit` has the values that were reached.", fit)
    for fault in fit.faults:
        notify(fault)
    return fit


def _units(problem: Problem) -> np.ndarray:
    """A natural size for each coordinate of a point: a factor of e, the guess's own size, or one that has an effect."""
    parameters = problem.parameters
    gap = problem.rows.usual_gap
    if parameters.context is None:  # the entries of one tensor are alike
        sizes = np.concatenate([np.full(part.numel(), float(part.abs().max()) or 1.0) for part in parameters.tensors])
    else:
        found = problem.inspect(gap)
        refuse_context_as_time(found, found.times[len(found.times) // 2])
        sizes = context_unit(found, parameters.context, found.times[0].cpu() + torch.tensor([0, gap])).cpu().numpy()
    return np.where(parameters.is_positive, 1.0, sizes)
