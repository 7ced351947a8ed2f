"""`fit_sde`."""

from collections.abc import Callable, Collection, Mapping
from contextlib import closing, suppress
from functools import partial
from typing import Any

import numpy as np
import torch

from divker_torch.errors import FitError, check_count, notify
from divker_torch.fitting.filtering import Likelihood
from divker_torch.fitting.gaussian_plan import GaussianPlan, Unsuited
from divker_torch.fitting.maximum import Maximum
from divker_torch.fitting.measurement import error_bars_in
from divker_torch.fitting.observations import as_observations
from divker_torch.fitting.parameters import Limits
from divker_torch.fitting.planning import Plan
from divker_torch.fitting.problem import Problem
from divker_torch.fitting.result import SDEFit
from divker_torch.fitting.search import Search
from divker_torch.solvers.progress import Progress
from divker_torch.systems.kernels import full_precision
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
    inputs: Any = None,
    fixed: Collection[str] = (),
    bounds: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> SDEFit:
    """Fit the parameters of an SDE to data, by maximum likelihood. The steps and the particles are chosen for you.

    Args:
        sde: an `SDE` on flat states `(B, M)`. Its coefficients take `(t, x, context)`, and the columns of the context
            are the parameters, in the order of `guess`, and then any `inputs`.
        guess: a dict of names and first values. With None, the `nn.Parameter`s of the SDE's modules are fitted instead,
            on a copy.
        times: the increasing times of the observations, or a list of those for several series.
        observed: a table `(len(times), M)`, with NaN or a mask where a coordinate was not seen; or a list of those.
        positive: the names of the parameters that must stay above 0.
        start: the state at the first time: a point or a torch distribution, or one of those for each series. To fit
            it, give a function of the context, `(series, columns)`, that returns those; or a point with parameters'
            names among its numbers. Without a start, the likelihood is conditional on the first row, which must then be
            complete.
        measurement: the standard deviation of Gaussian noise in the observations: a number, a parameter's name, a list
            with one of those for each coordinate, or error bars in the shape of `observed`. Or a function
            `(t, x, context)` that returns a torch distribution of the observed row, of any number of columns.
        snapshots: if True, `observed[k]` is a table of different individuals at `times[k]`, or None. Without a
            `start`, the first snapshot stands for the population at the start.
        seed: of all randomness.
        inputs: known values that change in time, `(len(times), C)`, or a list of those. A row holds from its time
            until the next, and the measurement at that time sees it too.
        fixed: the names of the parameters that keep their guess.
        bounds: a pair `(low, high)` for some names, with None for an open end.
        progress: whether to show a bar; by default in a terminal or a notebook, once the fit has taken some seconds.

    Returns:
        An `SDEFit`. If the data do not determine some parameters, it warns, and their errors are infinite.

    Raises:
        FitError: if the estimates cannot be believed.
    """
    seed = check_count("seed", seed, least=0)
    data = as_observations(times, observed, snapshots, inputs, error_bars_in(measurement))
    limits = Limits(_names(positive), _names(fixed), bounds)
    problem = Problem.of(sde, guess, data, limits, start, measurement, observed)
    with closing(Progress(progress, "fitting")) as bar, full_precision(problem.like.device):
        fit = SDEFit(sde, *_maximum(problem, bar, seed))
    if fit.has_failed:
        raise FitError(f"{' '.join(fit.faults)} The error's `fit` has the values that were reached.", fit)
    for fault in fit.faults:
        notify(fault)
    return fit


def _maximum(problem: Problem, bar: Progress, seed: int) -> tuple[Maximum, np.ndarray, Likelihood]:
    """A Gaussian filter searches first, where it suits. Unless it is exact, the particles have the last word."""
    search = partial(Search, units=_units(problem), seed=seed)
    plan = Plan(problem, bar, problem.parameters.guess)
    plan.crossing.stepper.warn_if_slow()
    if GaussianPlan.suits(problem):
        with suppress(Unsuited):
            gaussian = search(GaussianPlan(problem, bar, plan.point))
            rough = gaussian.approach()
            there = Plan(problem, bar, rough.last.point, rough.plan.pairs)
            is_near = _own(rough).is_exact() or search(there).is_near(rough)
            if is_near and (result := _from_gaussian(gaussian, search)):
                return result
            if not rough.undetermined.any() and _log_likelihood(there, seed) > _log_likelihood(plan, seed):
                plan = there
    particles = search(plan)
    return particles.finish(particles.run())


def _from_gaussian(gaussian: Search, search: Callable[[Plan], Search]) -> tuple[Maximum, np.ndarray, Likelihood] | None:
    """None if the particles cannot confirm its maximum."""
    proposed = gaussian.run()
    if _own(proposed).is_exact():
        return gaussian.finish(proposed)
    particles = search(_own(proposed).corrected())
    found = particles.confirmed(proposed)
    return particles.finish(found) if found.has_converged else None


def _log_likelihood(plan: Plan, seed: int) -> float:
    return plan.evaluate(plan.point[None], plan.few, seed).total


def _own(found: Maximum) -> GaussianPlan:
    assert isinstance(found.plan, GaussianPlan)
    return found.plan


def _names(given: Collection[str] | None) -> list[str]:
    return [given] if isinstance(given, str) else list(given or ())


def _units(problem: Problem) -> np.ndarray:
    """A natural size for each coordinate of a point: a factor of e, the guess's own size, or one that has an effect."""
    parameters = problem.parameters
    gap = problem.rows.usual_gap
    found = problem.inspect(gap)
    if found.system.context is not None:
        refuse_context_as_time(found, found.times[len(found.times) // 2])
    if parameters.context is None:  # the entries of one tensor are alike
        sizes = np.concatenate([np.full(part.numel(), float(part.abs().max()) or 1.0) for part in parameters.tensors])
    else:
        assert found.system.context is not None
        sizes = context_unit(found, found.system.context, found.times[0].cpu() + torch.tensor([0, gap])).cpu().numpy()
    sizes = sizes[: len(parameters.given)][parameters.is_free] / parameters.slopes(parameters.guess)
    return np.where(parameters.is_bounded, sizes.clip(max=1), sizes)
