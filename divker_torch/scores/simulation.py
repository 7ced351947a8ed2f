"""Runs one call of the estimator: inspects the SDE, chooses the step, and collects the results of the chunks."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import TypeVar

from torch import Tensor

from divker_torch.errors import DivkerError, SimulationError
from divker_torch.scores import loop, torchsde_route
from divker_torch.scores.alpha.fitted import FittedSchedule
from divker_torch.scores.call import Call, Settings, run_precisely
from divker_torch.scores.corrections import Correction, NoiseVanished, corrections_for
from divker_torch.scores.picking import picked
from divker_torch.scores.planning import Plan
from divker_torch.scores.prepared import Prepared
from divker_torch.scores.step import Step
from divker_torch.scores.stepping import with_steps
from divker_torch.solvers.accuracy.refining import MOST_STEPS
from divker_torch.solvers.grid import subdivided
from divker_torch.solvers.progress import Progress
from divker_torch.solvers.schemes import SCHEMES, Euler, ExpandedEuler, Integrator, Scheme
from divker_torch.solvers.schemes.euler import EulerKernel
from divker_torch.systems.faults import TRY_A_DOMAIN
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.inspection import Inspection, inspect_rounded
from divker_torch.systems.precision import check_system

Result = TypeVar("Result")

SOLVERS = {"fused": loop.solve, "torchsde": torchsde_route.solve}
_RETRY = 4  # times the steps
_CLEARLY = 2.0  # a ratio of mean squares
_TRY_THE_DEFAULT = "Try the default formula, which takes any noise."


def sample(call: Call) -> list[Tensor]:
    """`(x, ν)` at the call's output times, in a dtype that is wide enough."""
    return run_precisely(call, sample_in_own_dtype)


def sample_in_own_dtype(call: Call) -> tuple[Tensor, Tensor]:
    x0, copies = call.x0, 1 + call.antithetic

    def solve(plan: Plan) -> tuple[Tensor, Tensor]:
        xs, nus = (x0.new_empty(len(plan.stops), copies * len(x0), x0[0].numel()) for _ in range(2))
        at_start = int(plan.stops[0] == 0)
        if at_start and call.nu0 is not None:
            x, nu, space = plan.x0.repeat(copies, 1), call.nu0.repeat(copies, 1), plan.step.system.space
            xs[0], nus[0] = space.inside_with_score(space.end_step(x), nu) if space.ends_steps else (x, nu)
        for rows, chunk in plan.chunks() if plan.stops[-1] else ():
            for n, (x, nu) in enumerate(SOLVERS[call.settings.solver](chunk), at_start):
                plan.step.system.space.check_kept(x)
                if plan.outliers is not None:
                    plan.outliers.add(n, nu)
                xs[n, rows], nus[n, rows] = plan.step.system.space.inside_with_score(x, nu)
        shape = (*call.outputs.shape, copies * len(x0), *x0.shape[1:])
        return xs.view(shape), nus.view(shape)

    return _run(call, solve)


def sample_rows(call: Call, rows: Tensor) -> tuple[Tensor, Tensor]:
    """For training: at the n-th output time of an antithetic call, `(x, ν)` of the paths that `rows[n]` numbers."""

    def through(chunk: loop.Chunk, outputs: int) -> Iterator[tuple[Tensor, Tensor]]:
        shortened = replace(chunk, timings=chunk.timings[: chunk.stops[:outputs][-1]])
        return (chunk.step.system.space.inside_with_score(x, nu) for x, nu in loop.solve(shortened))

    def solve(plan: Plan) -> tuple[Tensor, Tensor]:
        return picked(((own, partial(through, chunk)) for own, chunk in plan.chunks()), rows, call.x0)  # type: ignore[misc]

    return _run(call, solve)


def prepare(call: Call) -> Prepared:
    return _run(call, Prepared)


def _run(call: Call, solve: Callable[[Plan], Result]) -> Result:
    settings, memory = call.settings, call.settings.memory
    with settings.torch_modes(call.x0.device), closing(Progress(settings.progress)) as progress:
        stepped = with_steps(call, _inspect, progress)
        try:
            return _run_on_grid(*stepped, solve, progress)
        except SimulationError:
            if not call.chooses_steps or len(stepped[0].times) * _RETRY > MOST_STEPS:
                raise
        # A path far rarer than the trial paths may have gone where the chosen steps are unstable.
        finer = replace(stepped[0], times=subdivided(stepped[0].times, _RETRY))
        found = _run_on_grid(finer, _inspect(finer), solve, progress)
        assert memory.chosen is not None
        memory.taken = memory.chosen = memory.chosen._replace(times=finer.times)
        return found


def _run_on_grid(call: Call, inspection: Inspection, solve: Callable[[Plan], Result], progress: Progress) -> Result:
    def attempt(correction: Correction) -> Result:
        integrator = Integrator(inspection.system, _scheme(settings, inspection.system, correction))
        step = Step(integrator, correction, settings.schedule)
        return _with_firm_alpha(partial(Plan, call, step, inspection, progress), solve)

    settings = call.settings
    progress.warn_if_long(len(call.times) - 1)
    *cheaper, general = corrections_for(inspection.system, settings.schedule.gain_only)
    for correction in cheaper:
        try:
            return attempt(correction)
        except NoiseVanished as error:
            if settings.formula == "kernel":
                raise SimulationError(f"{error} formula='kernel' needs it. {_TRY_THE_DEFAULT}") from None
            if inspection.clamped_root:
                raise SimulationError(f"{error} {TRY_A_DOMAIN}") from None
    return attempt(general)


def _with_firm_alpha(new_plan: Callable[[], Plan], solve: Callable[[Plan], Result]) -> Result:
    """While outliers rule the mean square of ν, the same paths run again under a larger α, as long as that helps."""
    plan = new_plan()
    found, schedule = solve(plan), plan.schedule
    while (outliers := plan.outliers) is not None:
        assert isinstance(schedule, FittedSchedule)
        fit = schedule.latest
        assert fit is not None
        if outliers.inflation <= _CLEARLY * fit.inflation:
            break
        schedule.take(schedule.firmer(fit), plan.times)
        plan = new_plan()
        again = solve(plan)
        if plan.outliers is None or plan.outliers.total * _CLEARLY > outliers.total:
            schedule.take(replace(fit, inflation=outliers.inflation), plan.times)
            break
        found = again
    return found


def _inspect(call: Call) -> Inspection:
    settings, times = call.settings, call.times
    kernel, scheme = settings.formula == "kernel", SCHEMES.get(settings.scheme, ExpandedEuler)
    inspection = inspect_rounded(
        settings.sde,
        scheme.sampled_times(times),
        call.x0,
        span=call.span,
        derivatives=1 if kernel else 1 + scheme.order,
        dt=call.dt * scheme.blur,
        context=call.context,
        takes_kinks=not kernel and scheme.takes_kinks,
        parameters=call.parameters,
    )
    if call.checks_dtype:
        check_system(inspection.system, times, inspection.sample, call.x0.flatten(1))
    if kernel and not (inspection.system.invertible and inspection.system.additive):
        raise DivkerError(
            "Expected additive noise that is positive or invertible for formula='kernel', but this diffusion is "
            f"computed from x, or is degenerate. {_TRY_THE_DEFAULT}"
        )
    if settings.sde.space.ends_steps and (kernel or settings.solver != "fused"):
        raise DivkerError(
            f"Expected the default formula and solver for walls, angles or a sphere, but got formula="
            f"{settings.formula!r} and solver={settings.solver!r}. Try leaving both out."
        )
    return inspection


def _scheme(settings: Settings, system: FlatSDE, correction: Correction) -> Scheme:
    if settings.formula == "kernel":
        return EulerKernel()
    if settings.scheme == "auto":
        exact_is_cheap = system.diagonal and not system.kinked and correction.divides_by_noise
        scheme: Scheme = Euler() if exact_is_cheap and settings.solver == "fused" else ExpandedEuler()
    else:
        scheme = SCHEMES[settings.scheme]()
    return scheme.with_exact_traces() if settings.traces == "exact" else scheme
