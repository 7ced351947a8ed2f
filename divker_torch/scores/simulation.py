"""Takes the paths of a call through its settled steps, and collects what the chunks give."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TypeVar

from torch import Tensor

from divker_torch.errors import SimulationError
from divker_torch.scores import loop, torchsde_route
from divker_torch.scores.alpha.fitted import FittedSchedule
from divker_torch.scores.call import TRY_THE_DEFAULT, Call, audit
from divker_torch.scores.corrections import NoiseVanished
from divker_torch.scores.picking import picked
from divker_torch.scores.planning import Plan
from divker_torch.scores.step import Step
from divker_torch.solvers.progress import Progress
from divker_torch.solvers.schemes import Integrator
from divker_torch.systems.faults import TRY_A_DOMAIN
from divker_torch.systems.inspection import Inspection

Result = TypeVar("Result")

SOLVERS = {"fused": loop.solve, "torchsde": torchsde_route.solve}
_CLEARLY = 2.0  # a ratio of mean squares


def integrate(call: Call, inspection: Inspection, progress: Progress, collect: Callable[[Plan], Result]) -> Result:
    """What `collect` makes of the call's paths: in the kernel form while that is possible, or else in the gain form."""
    system = inspection.system
    schedule = call.settings.schedule
    progress.warn_if_long(len(call.times) - 1)

    def planned(divides_by_noise: bool) -> Plan:
        integrator = Integrator(system, call.settings.scheme.on(system, divides_by_noise))
        return Plan(call, Step(integrator, schedule, divides_by_noise), inspection, progress)

    if system.invertible and not schedule.gain_only:
        try:
            plan = planned(divides_by_noise=True)
            return _with_firm_alpha(collect(plan), plan, collect)
        except NoiseVanished as error:
            if call.settings.scheme.kernel_alone:
                raise SimulationError(f"{error} formula='kernel' needs it. {TRY_THE_DEFAULT}") from None
            if inspection.clamped_root:
                raise SimulationError(f"{error} {TRY_A_DOMAIN}") from None
    plan = planned(divides_by_noise=False)
    return _with_firm_alpha(collect(plan), plan, collect)


def integrate_on_grid(call: Call, collect: Callable[[Plan], Result]) -> Result:
    """The same for a call whose steps are settled already."""
    with call.running() as progress:
        return integrate(call, audit(call), progress, collect)


def all_rows(plan: Plan) -> tuple[Tensor, Tensor]:
    """`(x, ν)` of every path, at every output time."""
    call = plan.call
    space = plan.step.system.space
    copies = 1 + call.antithetic
    B, M = plan.x0.shape
    xs, nus = (plan.x0.new_empty(len(plan.stops), copies * B, M) for _ in range(2))
    at_start = int(plan.stops[0] == 0)
    if at_start and call.nu0 is not None:
        x = plan.x0.repeat(copies, 1)
        nu = call.nu0.repeat(copies, 1)
        xs[0], nus[0] = space.inside_with_score(space.end_step(x), nu) if space.ends_steps else (x, nu)
    for rows, chunk in plan.chunks() if plan.stops[-1] else ():
        for n, (x, nu) in enumerate(SOLVERS[call.settings.solver](chunk), at_start):
            space.check_kept(x)
            if plan.outliers is not None:
                plan.outliers.add(n, nu)
            xs[n, rows], nus[n, rows] = space.inside_with_score(x, nu)
    shape = (*call.outputs.shape, copies * B, *call.x0.shape[1:])
    return xs.view(shape), nus.view(shape)


def some_rows(rows: Tensor, plan: Plan) -> tuple[Tensor, Tensor]:
    """For training: at the n-th output time of an antithetic call, `(x, ν)` of the paths that `rows[n]` numbers."""

    def through(chunk: loop.Chunk, outputs: int) -> Iterator[tuple[Tensor, Tensor]]:
        shortened = replace(chunk, timings=chunk.timings[: chunk.stops[:outputs][-1]])
        return (chunk.step.system.space.inside_with_score(x, nu) for x, nu in loop.solve(shortened))

    return picked(((own, partial(through, chunk)) for own, chunk in plan.chunks()), rows, plan.x0)  # type: ignore[misc]


def _with_firm_alpha(found: Result, plan: Plan, collect: Callable[[Plan], Result]) -> Result:
    """While outliers rule the mean square of ν, the same paths run again under a larger α, as long as that helps."""
    schedule = plan.schedule
    while (outliers := plan.outliers) is not None:
        assert isinstance(schedule, FittedSchedule)
        fit = schedule.latest
        assert fit is not None
        if outliers.inflation <= _CLEARLY * fit.inflation:
            break
        schedule.take(schedule.firmer(fit), plan.times)
        plan = Plan(plan.call, plan.step, plan.inspection, plan.monitor.progress)
        again = collect(plan)
        if plan.outliers is None or plan.outliers.total * _CLEARLY > outliers.total:
            schedule.take(replace(fit, inflation=outliers.inflation), plan.times)
            break
        found = again
    return found
