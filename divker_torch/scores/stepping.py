"""Gives a call its time steps: those that the user named, or ones that are chosen to meet the tolerance."""

import math
from collections.abc import Callable, Hashable
from dataclasses import replace

import torch
from torch import Tensor

from divker_torch.compiler.layout import evenly_spaced
from divker_torch.scores.alpha.cache import CallSummary
from divker_torch.scores.alpha.schedules import Matrix
from divker_torch.scores.call import Call
from divker_torch.solvers.accuracy.breaks import Breaks, find_breaks
from divker_torch.solvers.accuracy.choice import Steps, choose_steps
from divker_torch.solvers.accuracy.nudges import Nudges
from divker_torch.solvers.accuracy.trial import Trial, extreme_rows, quickest_rows, stiffness
from divker_torch.solvers.grid import without
from divker_torch.solvers.progress import Progress
from divker_torch.solvers.schemes import SCHEMES, Euler
from divker_torch.systems.calculus import basis
from divker_torch.systems.inspection import Inspection
from divker_torch.systems.precision import check_breaks
from divker_torch.systems.units import jitter

_GAIN_STEP = 0.5  # the most of ν that a matrix may renew in one step; beyond 2 it would be unstable
_ROWS = 32  # of a context, at whose own switch times the steps may end

Inspect = Callable[[Call], Inspection]


def with_steps(call: Call, inspect: Inspect, progress: Progress) -> tuple[Call, Inspection]:
    """The call on its final grid, and what `inspect` finds on that."""
    steps, inspection = _chosen(call, inspect, progress) if call.chooses_steps else _given(call, inspect)
    call.settings.memory.taken = steps
    return replace(call, times=steps.times, chooses_steps=False), inspection


def _given(call: Call, inspect: Inspect) -> tuple[Steps, Inspection]:
    """With an end at each switch and pulse; but a chain of Euler steps that is asked for by name stays as it is."""
    inspection, settings, times = inspect(call), call.settings, call.times
    if settings.keeps_grid or len(times) < 2 or SCHEMES.get(settings.scheme, Euler).order == 1:
        return Steps(times), inspection
    missed = without(_breaks(call, inspection, _nudges(call, inspection))[0].missed_by(times), times)
    if not len(missed):
        return Steps(times), inspection
    times = torch.cat([times, missed]).unique()
    return Steps(times), inspect(replace(call, times=times))


def _chosen(call: Call, inspect: Inspect, progress: Progress) -> tuple[Steps, Inspection]:
    """Unlike a wrong guess at α, wrong steps would bias the score. So they are reused only for the very same system."""
    settings, memory, ends, outputs = call.settings, call.settings.memory, call.times[[0, -1]], call.outputs.reshape(-1)
    request = _bytes(call.times), _bytes(outputs), settings.tolerance, settings.scheme
    steps = memory.chosen if memory.request == request else None
    inspection = inspect(call if steps is None else replace(call, times=steps.times))
    nudges, x0 = _nudges(call, inspection), call.x0.detach().flatten(1)
    with torch.no_grad():
        breaks, longest = _breaks(call, inspection, nudges)
        longest = min(longest, _longest_for_gain(call, inspection))
        starts = [x0] if call.context is None else [x0, call.context.reshape(len(x0), -1)]
        starts += [] if call.context is None else [stiffness(inspection, x0, call.context)]

        def summary(found: Inspection) -> tuple[Hashable, CallSummary]:
            cause = _constants(found), _bytes(breaks.times), longest, _differentiated(nudges)
            return cause, CallSummary(found, call.times, starts, None, may_see_starts=True)

        cause, alike = summary(inspection)
        if steps is None or not (inspection.is_recorded and cause == memory.cause and alike.is_like(memory.record)):
            scheme, knots = SCHEMES[settings.scheme](), torch.cat([ends, without(breaks.times, outputs)]).unique()
            quickest = quickest_rows(starts[-1]) if call.context is not None and _varies(call.context) else None
            trial = Trial(inspection, scheme, x0, call.context, progress, extreme_rows(starts), nudges, quickest)
            steps = choose_steps(trial, knots, outputs, settings.tolerance, longest)
            inspection = inspect(replace(call, times=steps.times))
            cause, alike = summary(inspection)
            memory.request, memory.cause, memory.record, memory.chosen = request, cause, alike.record(), steps
    return steps, inspection


def _nudges(call: Call, inspection: Inspection) -> Nudges | None:
    tracked = torch.is_grad_enabled()
    has_context = call.context is not None and (call.varies_context or (tracked and call.context.requires_grad))
    parameters = {id(constant): constant for constant in inspection.constants if tracked and constant.requires_grad}
    return Nudges.of(call.context if has_context else None, list(parameters.values()))


def _differentiated(nudges: Nudges | None) -> Hashable:
    return nudges and (nudges.context is not None, len(nudges.parameters))


def _breaks(call: Call, inspection: Inspection, nudges: Nudges | None) -> tuple[Breaks, float]:
    """And the longest step, if the rows switch at too many times of their own for the steps to end at each."""
    memory, (t0, end), longest = call.settings.memory, call.span, math.inf
    if call.context is not None and inspection.system.uses_time:
        breaks, longest = _breaks_by_row(call, inspection, nudges)
    else:
        named = inspection.system.sde.breaks
        cause = hash(inspection.fingerprint), _constants(inspection), t0, end, _differentiated(nudges), named
        if not (inspection.traceable and memory.breaks and memory.breaks[0] == cause):
            memory.breaks = cause, find_breaks(inspection, t0, end, nudges)
        breaks = memory.breaks[1]
    if call.checks_dtype:
        check_breaks(breaks.times[breaks.is_switch], call.x0.dtype)
    return breaks, longest


def _breaks_by_row(call: Call, inspection: Inspection, nudges: Nudges | None) -> tuple[Breaks, float]:
    assert call.context is not None
    context, x0, (t0, end) = call.context.detach(), call.x0.detach().flatten(1), call.span

    def of_rows(rows: Tensor) -> Breaks:
        found = replace(inspection, system=inspection.system.given(context[rows]), sample=x0[rows])
        return find_breaks(found, t0, end, nudges)

    even, extremes = evenly_spaced(len(x0), 2 * _ROWS, x0.device), extreme_rows([context.reshape(len(x0), -1)])
    rows = torch.cat([even, extremes.to(even.device)])
    breaks = of_rows(rows)
    if len(x0) <= 2 * _ROWS or breaks.is_switch.sum() < _ROWS:
        return breaks, math.inf
    own = of_rows(even[:1].repeat(2))
    if 2 * own.is_switch.sum() > breaks.is_switch.sum():  # they are common to all rows
        return breaks, math.inf
    ends = own.times.new_tensor([t0, end])
    return own, call.settings.tolerance * float(torch.cat([own.times[own.is_switch], ends]).unique().diff().min())


def _varies(context: Tensor) -> bool:
    return bool((context != context[:1]).any())


def _bytes(values: Tensor) -> bytes:
    return values.numpy().tobytes()


def _constants(inspection: Inspection) -> Hashable:
    """For each, two numbers that change when any of its entries does."""
    flat = (c.detach().to_dense().flatten().cpu().real.double().nan_to_num(0, 0, 0) for c in inspection.constants)
    return tuple((float(values.sum()), float(values @ jitter(values))) for values in flat)


def _longest_for_gain(call: Call, inspection: Inspection) -> float:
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
