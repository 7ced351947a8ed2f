"""Gives a call its time steps: those that the user named, or ones that are chosen to meet the tolerance."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from divker_torch.accuracy.breaks import find_breaks
from divker_torch.accuracy.choice import Steps, choose_steps, warn_if_missed
from divker_torch.accuracy.trial import Trial
from divker_torch.alpha import Matrix
from divker_torch.alpha.cache import CallSummary
from divker_torch.estimator.call import Call
from divker_torch.paths.progress import Progress
from divker_torch.schemes.base import SCHEMES
from divker_torch.systems.calculus import basis
from divker_torch.systems.inspection import Inspection
from divker_torch.systems.units import jitter

_GAIN_STEP = 0.5  # the most of ν that a matrix may renew in one step; beyond 2 it would be unstable


def with_steps(call: Call, inspect: Callable[[Call], Inspection], progress: Progress) -> tuple[Call, Inspection]:
    """The call on its final grid, and what `inspect` finds on that."""
    settings, memory, ends = call.settings, call.settings.memory, call.times[[0, -1]]
    if not call.chooses_steps:
        memory.taken = Steps(call.times)
        return call, inspect(call)
    request = call.times.numpy().tobytes(), call.outputs.numpy().tobytes(), settings.tolerance, settings.scheme
    steps = memory.chosen if memory.request == request else None
    inspection = inspect(call if steps is None else replace(call, times=steps.times))
    with torch.no_grad():
        # Unlike a wrong guess at α, wrong steps would bias the score, so all that the coefficients use is compared.
        breaks, longest = find_breaks(inspection, *ends.tolist()), _longest_step(call, inspection)
        exact = torch.cat([breaks, breaks.new_tensor([longest]), *map(_digest, inspection.constants)])
        if steps is None or not (
            torch.equal(exact, memory.record["exact"]) and _summary(call, inspection).is_like(memory.record)
        ):
            trial = Trial(inspection, SCHEMES[settings.scheme](), call.x0.detach().flatten(1), call.context, progress)
            knots = torch.cat([ends, breaks]).unique()
            steps = choose_steps(trial, knots, call.outputs.reshape(-1), settings.tolerance, longest)
            inspection = inspect(replace(call, times=steps.times))
            memory.request, memory.record = request, _summary(call, inspection).record() | {"exact": exact}
    memory.taken = memory.chosen = steps
    warn_if_missed(steps, settings.tolerance)
    return replace(call, times=steps.times, chooses_steps=False), inspection


def _summary(call: Call, inspection: Inspection) -> CallSummary:
    starts = [part.reshape(len(part), -1) for part in (call.x0, call.context) if part is not None]
    return CallSummary(inspection, call.times, starts, None, may_see_starts=True)


def _digest(constant: Tensor) -> Tensor:
    """Two numbers that change when any of its entries does."""
    values = constant.detach().to_dense().flatten().cpu().real.double().nan_to_num(0, 0, 0)
    return torch.stack([values.sum(), values @ jitter(values)])


def _longest_step(call: Call, inspection: Inspection) -> float:
    """A rate α stops at `1/dt` by itself, but a given matrix or gain does not."""
    schedule, system, x = call.settings.schedule, inspection.system, inspection.sample
    if not isinstance(schedule, Matrix):
        return math.inf
    t, units = call.times[len(call.times) // 2].to(x), basis(x)
    if (gain := schedule.gain(t, system, t, x)) is None:
        rates = schedule(t, system, t, x)
    else:
        rates = torch.stack([gain(system.noise.apply_transposed(system.sigma(t, x), unit)) for unit in units], 2)
    fastest = float(torch.linalg.eigvals(rates.cpu().nan_to_num(0, 0, 0)).abs().max())
    return _GAIN_STEP / fastest if fastest else math.inf
