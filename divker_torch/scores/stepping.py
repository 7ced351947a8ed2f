"""Gives a call its time steps: those that the user named, or ones that are chosen to meet the tolerance."""

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from divker_torch.compiler.layout import evenly_spaced
from divker_torch.errors import DivkerError, check_number
from divker_torch.scores.alpha.cache import CallSummary
from divker_torch.scores.alpha.schedules import Matrix
from divker_torch.scores.call import Call
from divker_torch.solvers.accuracy.breaks import Breaks, find_breaks
from divker_torch.solvers.accuracy.choice import StepController, Steps
from divker_torch.solvers.accuracy.nudges import Nudges
from divker_torch.solvers.accuracy.refining import MOST_STEPS
from divker_torch.solvers.accuracy.trial import Trial, extreme_rows, quickest_rows, stiffness
from divker_torch.solvers.grid import Times, as_times, even_grid, merged_grid, subdivided, without
from divker_torch.solvers.progress import Progress
from divker_torch.systems.calculus import basis
from divker_torch.systems.inspection import Inspection
from divker_torch.systems.precision import check_breaks
from divker_torch.systems.units import jitter

_GAIN_STEP = 0.5  # the most of ν that a matrix may renew in one step; beyond 2 it would be unstable
_ROWS = 32  # of a context, at whose own switch times the steps may end

TOLERANCE = 0.01  # the default
_TIGHTEST, _LOOSEST = 1e-4, 0.5  # tolerances; trial paths cannot show a smaller error

Audit = Callable[[Call], Inspection]


def checked_step(dt: float | None, tolerance: float | None, default: float | None) -> float | None:
    """The step that these arguments stand for, or None to have the steps chosen. Euler schemes have a `default`."""
    if tolerance is not None:
        if not _TIGHTEST <= check_number("tolerance", tolerance) <= _LOOSEST:
            raise DivkerError(
                f"Expected a tolerance from {_TIGHTEST:g} to {_LOOSEST:g}, but got {tolerance!r}. Try 0.01 for 1%."
            )
        if dt is not None or default is not None:
            raise _tolerance_and_steps()
    return default if dt is None else check_number("the step dt", dt, above=0)


def _tolerance_and_steps() -> DivkerError:
    return DivkerError(
        "Expected a tolerance or given steps, but got both: a dt, a grid, an Euler scheme, formula='kernel' and "
        "solver='torchsde' each fix the steps. Try leaving those out, or the tolerance."
    )


class Stepping:
    """Steps of at most `dt`, or with none those that meet the `tolerance`; or a call's own grid."""

    provisional_steps = 64  # on which the coefficients are inspected before the steps are chosen
    finer_by = 4  # times the steps, if paths blow up on the chosen ones

    def __init__(self, dt: float | None, tolerance: float | None) -> None:
        self.dt = dt
        self.tolerance = tolerance
        self.controller = StepController(tolerance or TOLERANCE)
        self.adds_breaks = True  # to given steps
        self.taken: Steps | None = None  # by the latest call
        self._choice: _Choice | None = None
        self._breaks: tuple[Hashable, Breaks] | None = None  # the latest that were found, after what they depend on

    def first_times(self, t0: float, outputs: Tensor, grid: Times | None) -> Tensor:
        """The grid before the coefficients have been looked at."""
        if grid is None:
            return even_grid(t0, outputs, self.dt or (float(outputs.max()) - t0) / self.provisional_steps or 1.0)
        if self.tolerance is not None:
            raise _tolerance_and_steps()
        return merged_grid(t0, outputs, as_times("grid", grid, t0).reshape(-1))

    def settle(self, call: Call, audit: Audit, progress: Progress) -> tuple[Call, Inspection]:
        """The call on its final grid, and what the `audit` finds on that."""
        self.taken, inspection = self._chosen(call, audit, progress) if call.chooses_steps else self._given(call, audit)
        return replace(call, times=self.taken.times), inspection

    def finer(self, call: Call) -> Call | None:
        """For chosen steps on which paths blew up: one far rarer than the trial paths may have found them unstable."""
        if not call.chooses_steps or len(call.times) * self.finer_by > MOST_STEPS:
            return None
        return replace(call, times=subdivided(call.times, self.finer_by))

    def keep(self, times: Tensor) -> None:
        """In place of the latest choice."""
        assert self._choice is not None
        self.taken = self._choice.steps._replace(times=times)
        self._choice = self._choice._replace(steps=self.taken)

    def _given(self, call: Call, audit: Audit) -> tuple[Steps, Inspection]:
        """With an end at each switch and pulse; but a chain of Euler steps that is asked for by name stays as it is."""
        inspection = audit(call)
        times = call.times
        if self.adds_breaks and len(times) > 1 and call.settings.scheme.order > 1:
            breaks, _ = self._find_breaks(call, inspection, _nudges(call, inspection))
            if len(missed := without(breaks.missed_by(times), times)):
                times = torch.cat([times, missed]).unique()
                inspection = audit(replace(call, times=times))
        return Steps(times), inspection

    def _chosen(self, call: Call, audit: Audit, progress: Progress) -> tuple[Steps, Inspection]:
        """Unlike a wrong guess at α, wrong steps would bias the score. So they serve again only for the same system."""
        outputs = call.outputs.reshape(-1)
        request = _bytes(call.times), _bytes(outputs)
        earlier = self._choice if self._choice and self._choice.request == request else None
        inspection = audit(replace(call, times=earlier.steps.times) if earlier else call)
        nudges = _nudges(call, inspection)
        with torch.no_grad():
            breaks, longest = self._find_breaks(call, inspection, nudges)
            longest = min(longest, _longest_for_gain(call, inspection))
            x0 = call.x0.detach().flatten(1)
            starts = [x0]
            if call.context is not None:
                starts += [call.context.reshape(len(x0), -1), stiffness(inspection, x0, call.context)]

            def cause(found: Inspection) -> Hashable:
                return _constants(found), _bytes(breaks.times), longest, _differentiated(nudges)

            summary = partial(CallSummary, times=call.times, starts=starts, kind=None, may_see_starts=True)
            is_same = inspection.is_recorded and earlier and earlier.cause == cause(inspection)
            if earlier and is_same and summary(inspection).is_like(earlier.record):
                return earlier.steps, inspection

            quickest = quickest_rows(starts[-1]) if call.context is not None and _varies(call.context) else None
            scheme = call.settings.scheme
            trial = Trial(inspection, scheme, x0, call.context, progress, nudges, quickest)
            knots = torch.cat([call.times[[0, -1]], without(breaks.times, outputs)]).unique()
            steps = self.controller.choose(trial, extreme_rows(starts), knots, outputs, longest)
            inspection = audit(replace(call, times=steps.times))
            self._choice = _Choice(steps, request, cause(inspection), summary(inspection).record())
        return steps, inspection

    def _find_breaks(self, call: Call, inspection: Inspection, nudges: Nudges | None) -> tuple[Breaks, float]:
        """And the longest step, if the rows switch at too many times of their own for the steps to end at each."""
        system = inspection.system
        shortest_pulse = math.inf
        if call.context is not None and system.uses_time:
            breaks, shortest_pulse = _breaks_by_row(call, inspection, nudges)
        else:
            coefficients = hash(inspection.fingerprint), _constants(inspection), system.sde.breaks
            cause = coefficients, call.span, _differentiated(nudges)
            if not (inspection.traceable and self._breaks and self._breaks[0] == cause):
                self._breaks = cause, find_breaks(inspection, *call.span, nudges)
            breaks = self._breaks[1]
        if call.checks_dtype:
            check_breaks(breaks.times[breaks.is_switch], call.x0.dtype)
        return breaks, self.controller.tolerance * shortest_pulse


class _Choice(NamedTuple):
    steps: Steps
    request: Hashable  # the times that they were chosen for
    cause: Hashable  # the coefficients' constants and breaks
    record: dict[str, Tensor]  # of the system and the start points


def _nudges(call: Call, inspection: Inspection) -> Nudges | None:
    tracked = torch.is_grad_enabled()
    has_context = call.context is not None and (call.varies_context or (tracked and call.context.requires_grad))
    parameters = {id(constant): constant for constant in inspection.constants if tracked and constant.requires_grad}
    return Nudges.of(call.context if has_context else None, list(parameters.values()))


def _differentiated(nudges: Nudges | None) -> Hashable:
    return nudges and (nudges.context is not None, len(nudges.parameters))


def _breaks_by_row(call: Call, inspection: Inspection, nudges: Nudges | None) -> tuple[Breaks, float]:
    assert call.context is not None
    context = call.context.detach()
    x0 = call.x0.detach().flatten(1)
    t0, end = call.span

    def of_rows(rows: Tensor) -> Breaks:
        found = replace(inspection, system=inspection.system.given(context[rows]), sample=x0[rows])
        return find_breaks(found, t0, end, nudges)

    even = evenly_spaced(len(x0), 2 * _ROWS, x0.device)
    extremes = extreme_rows([context.reshape(len(x0), -1)])
    rows = torch.cat([even, extremes.to(even.device)])
    breaks = of_rows(rows)
    if len(x0) <= 2 * _ROWS or breaks.is_switch.sum() < _ROWS:
        return breaks, math.inf
    own = of_rows(even[:1].repeat(2))
    if 2 * own.is_switch.sum() > breaks.is_switch.sum():  # they are common to all rows
        return breaks, math.inf
    ends = own.times.new_tensor([t0, end])
    return own, float(torch.cat([own.times[own.is_switch], ends]).unique().diff().min())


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
    schedule = call.settings.schedule
    system = inspection.system
    x = inspection.sample
    if not isinstance(schedule, Matrix):
        return math.inf
    t = call.times[len(call.times) // 2].to(x)
    units = basis(x)
    if (gain := schedule.gain(t, system, t, x)) is None:
        rates = schedule(t, system, t, x)
    else:
        rates = torch.stack([gain(system.noise.apply_transposed(system.sigma(t, x), unit)) for unit in units], 2)
    fastest = float(torch.linalg.eigvals(rates.cpu().nan_to_num(0, 0, 0)).abs().max())
    return _GAIN_STEP / fastest if fastest else math.inf
