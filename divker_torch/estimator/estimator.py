"""The score estimator: simulates paths, and carries a covector ν with `E[ν | x] = ∇log h(x)` along each."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from divker_torch.paths.grid import Times, as_times, even_grid, merged_grid
from divker_torch.paths.progress import Progress
from divker_torch.paths.randomness import draw_seed
from divker_torch.errors import DivkerError, SimulationError, check_choice, check_count, check_number
from divker_torch.estimator import fused, torchsde_route
from divker_torch.estimator.call import Call, run_precisely
from divker_torch.estimator.chunk import Chunk
from divker_torch.estimator.coercion import (
    Alpha,
    InitialScore,
    as_context,
    as_initial_score,
    as_schedule,
    check_sde,
    check_start,
)
from divker_torch.estimator.context_score import sample_context_score
from divker_torch.estimator.first_steps import open_paths
from divker_torch.estimator.picking import picked
from divker_torch.estimator.planning import Plan, Rows, too_few_to_split
from divker_torch.estimator.monitor import Watch
from divker_torch.limits import MAX_OUTPUT_VALUES, check_limit
from divker_torch.recursion import formulas
from divker_torch.recursion.failures import LEFT_THE_DOMAIN, NoiseVanished
from divker_torch.recursion.step import Step
from divker_torch.systems.calculus import Field
from divker_torch.systems.inspection import Inspection, inspect
from divker_torch.systems.kernels import differentiable_kernels
from divker_torch.systems.precision import check_system
from divker_torch.systems.sde import SDE, FlatSDE

_SOLVERS = {"fused": fused.solve, "torchsde": torchsde_route.solve}
_KERNEL_NEEDS = "formula='kernel' needs additive noise that is positive or invertible; the default takes any."

Result = TypeVar("Result")


class ScoreSample(NamedTuple):
    """States and their covectors, each `(B, *event)`, or `(times, B, *event)` for a list of times."""

    x: Tensor
    nu: Tensor


class DirectionalSample(NamedTuple):
    """States `(B, *event)`, and samples `(B,)` of the derivative of log h along a direction."""

    x: Tensor
    derivative: Tensor


class ContextSample(NamedTuple):
    """States, and samples of `∂ log h / ∂context` shaped as the context; a list of times adds a leading axis."""

    x: Tensor
    nu_context: Tensor


class ScoreEstimator(nn.Module):
    """Samples `(x, ν)` such that `E[ν | x]` is the score of the SDE's density at the time asked for.

    Args:
        sde: the system.
        alpha: a number, a function `(t, x) -> () or (B,)`, a schedule from `divker_torch.alpha`, or `"auto"`.
        dt: the largest step.
        compile: `True`, `False`, or `"auto"` to compile once the calls so far are enough to repay it.
        formula: `"divergence-kernel"`, or `"kernel"`, which needs additive noise but only one derivative of F.
        scheme: `"expanded"`, with O(1) evaluations a step and a bias of order dt; `"exact"`, unbiased for the
            Euler chain, at O(M³), or O(M) if the coordinates do not interact; or `"auto"`, exact where that is O(M).
        traces: `"probe"` for one random ±1 vector a step, which adds variance but no bias; or `"exact"`, at M
            times the cost.
        solver: `"fused"` for the estimator's own loop, or `"torchsde"` for `torchsde.sdeint`.
        differentiable: let gradients flow to `x0`, `score0` and the SDE's parameters. Memory then grows with
            the number of steps, and nothing is compiled.
        chunk_size: the number of paths advanced together; by default what fits the processor's cache.
        progress: show a bar; by default in a terminal or a notebook, once a call has run for some seconds.
    """

    def __init__(
        self,
        sde: SDE,
        alpha: Alpha = "auto",
        dt: float = 0.002,
        compile: bool | Literal["auto"] = "auto",
        *,
        formula: Literal["divergence-kernel", "kernel"] = "divergence-kernel",
        scheme: Literal["expanded", "exact", "auto"] = "expanded",
        traces: Literal["probe", "exact"] = "probe",
        solver: Literal["fused", "torchsde"] = "fused",
        differentiable: bool = False,
        chunk_size: int | None = None,
        progress: bool | None = None,
    ) -> None:
        super().__init__()
        check_choice("compile", compile, (True, False, "auto"))
        check_choice("formula", formula, ("divergence-kernel", "kernel"))
        check_choice("scheme", scheme, ("expanded", "exact", "auto"))
        check_choice("traces", traces, ("probe", "exact"))
        check_choice("solver", solver, _SOLVERS)
        if solver == "torchsde" and (formula == "kernel" or scheme == "exact"):
            raise DivkerError(
                "solver='torchsde' integrates the continuous divergence-kernel equation; formula='kernel' and "
                "scheme='exact' are recursions, and need solver='fused'."
            )
        self.sde, self.alpha = check_sde(sde), as_schedule(alpha)
        self.dt = check_number("The step dt", dt, above=0)
        self.compile_mode: bool | str = compile  # `compile` is a method of nn.Module
        self.formula, self.scheme, self.traces, self.solver = formula, scheme, traces, solver
        self.differentiable, self.progress = differentiable, progress
        self.chunk_size = None if chunk_size is None else check_count("chunk_size", chunk_size)

    def forward(
        self,
        x0: Tensor,
        t: Times,
        score0: InitialScore = None,
        generator: torch.Generator | None = None,
        *,
        t0: float = 0.0,
        grid: Times | None = None,
        antithetic: bool = False,
        context: Tensor | None = None,
        progress: bool | None = None,
    ) -> ScoreSample:
        """Run one path from each row of `x0`.

        Args:
            x0: start points, `(B, *event)`, float32 or float64.
            t: a time, or increasing times, which add a leading axis to the result. They are hit exactly.
            score0: the score of the initial density: a tensor like `x0`, a function of x, or a
                `torch.distributions` object. Without it the schedule gains 1/t, and any start will do.
            generator: the source of all randomness.
            t0: the start time.
            grid: the times to step through, in place of steps of `dt`.
            antithetic: return 2B paths; rows i and B + i start together and take opposite increments.
            context: a row for each path, `(B, ...)`, which the coefficients get as a third argument. ν is then the
                score given the context.
            progress: overrides the estimator's own setting.
        """
        call = replace(self._call(x0, t, score0, generator, t0, grid, context), antithetic=antithetic)
        return ScoreSample(*run_precisely(call, partial(self._sample, progress=progress)))

    def context_score(
        self,
        x0: Tensor,
        t: Times,
        context: Tensor,
        score0: InitialScore = None,
        generator: torch.Generator | None = None,
        *,
        t0: float = 0.0,
        grid: Times | None = None,
        joint: bool = False,
        progress: bool | None = None,
    ) -> ContextSample:
        """Samples for sensitivities: `∂E[Φ]/∂context = E[Φ nu_context]`, whether or not Φ is smooth.

        By default `E[nu_context | x] = ∂ log h / ∂context` at each time, so Φ may read the state at that time only.
        With `joint=True`, `nu_context[k]` sums the scores of the transitions between the times up to `t[k]`. Then Φ
        may read the states at all those times, as the payoff of a barrier option does, at the price of more variance.

        The context may enter the drift and the noise; the law of `x0` must not depend on it. A gain is fitted for the
        call, whatever the estimator's α. The other arguments are those of `forward`. The formula is from Ni,
        arXiv:2509.03992.
        """
        call = self._call(x0, t, score0, generator, t0, grid, context, needs_start_score=not joint)
        if call.context is None or not call.context.is_floating_point() or self.formula == "kernel":
            raise DivkerError("context_score needs a context of floats to differentiate in, and the default formula.")
        run = partial(sample_context_score, partial(self._sample, progress=progress), joint)
        with self._mode(x0):
            return ContextSample(*run_precisely(call, run))

    def directional(
        self,
        x0: Tensor,
        t: float,
        v: Tensor | Field,
        score0: InitialScore = None,
        generator: torch.Generator | None = None,
        *,
        t0: float = 0.0,
        grid: Times | None = None,
        context: Tensor | None = None,
        progress: bool | None = None,
    ) -> DirectionalSample:
        """The backward vector form: samples of `∇log h · v` at time `t`, equal to `ν·v` path by path.

        `v` has the shape of a state or of `x0`, or is a function of the final states. The paths are stored, a
        chunk at a time, and the fused loop is used. The other arguments are those of `forward`.
        """
        call = self._call(x0, check_number("t", t), score0, generator, t0, grid, context)

        def direction(where: Rows, x: Tensor) -> Tensor:
            vector = v(x.view(-1, *x0.shape[1:]).to(x0.dtype)) if callable(v) else torch.as_tensor(v)
            if not callable(v) and vector.shape == x0.shape:
                vector = vector[where]
            if vector.shape not in (x0.shape[1:], (len(x), *x0.shape[1:])) or not vector.isfinite().all():
                raise DivkerError(
                    f"v must be finite and of shape {tuple(x0.shape[1:])} or {tuple(x0.shape)}; "
                    f"shape {tuple(vector.shape)} came."
                )
            return vector.to(x).reshape(-1, x.shape[1]).expand_as(x)

        def solve(plan: Plan) -> DirectionalSample:
            xs, derivatives = torch.empty_like(plan.x0), plan.x0.new_empty(len(x0), 1)
            for where, chunk in plan.chunks():
                xs[where], derivatives[where] = fused.solve_backward(chunk, partial(direction, where))
            return DirectionalSample(xs.reshape(x0.shape), derivatives[:, 0])

        return DirectionalSample(*run_precisely(call, lambda call: self._run(call, solve, progress)))

    def _pick(self, x0: Tensor, times: Tensor, rows: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """For training: `forward` on antithetic pairs through these times, keeping only `rows[n]` at the n-th."""

        def run(chunk: Chunk, count: int) -> Iterator[tuple[Tensor, Tensor]]:
            return fused.solve(replace(chunk, clocks=chunk.clocks[: chunk.stops[count - 1]]))

        call = replace(self._call(x0, times, None, generator, 0.0, times, None), antithetic=True, checks_dtype=False)
        return self._run(call, lambda plan: picked(((w, partial(run, c)) for w, c in plan.chunks()), rows, x0), False)  # type: ignore[misc]

    def _call(
        self,
        x0: Tensor,
        t: Times,
        score0: InitialScore,
        generator: torch.Generator | None,
        t0: float,
        grid: Times | None,
        context: Tensor | None,
        needs_start_score: bool = True,
    ) -> Call:
        check_start(x0)
        t0 = check_number("t0", t0)
        outputs, context = as_times("t", t, t0), as_context(context, x0, self.sde)
        check_limit(
            "The number of values returned", 2 * outputs.numel() * x0.numel(), MAX_OUTPUT_VALUES, "split the call"
        )
        with self._mode(x0):
            nu0 = as_initial_score(score0, x0 if self.differentiable else x0.detach())
        if not self.differentiable:
            x0, nu0, context = x0.detach(), *(None if part is None else part.detach() for part in (nu0, context))
        if needs_start_score and nu0 is None and outputs.min() == t0:
            raise DivkerError(f"The score at the start, t = {t0:g}, is unknown. Ask for later times, or give score0.")
        if grid is None:
            times = even_grid(t0, outputs.reshape(-1), check_number("The step dt", self.dt, above=0))
        else:
            times = merged_grid(t0, outputs.reshape(-1), as_times("grid", grid, t0).reshape(-1))
        dt = float(times.diff().max()) if len(times) > 1 else self.dt
        return Call(self.sde, self.alpha, x0, nu0, context, outputs, times, dt, draw_seed(generator))

    def _sample(self, call: Call, progress: bool | None) -> ScoreSample:
        x0, rows = call.x0, len(call.x0) * (1 + call.antithetic)

        def solve(plan: Plan) -> ScoreSample:
            xs, nus = (x0.new_empty(len(plan.stops), rows, x0[0].numel()) for _ in range(2))
            domain, at_start = plan.step.system.domain, int(plan.stops[0] == 0)
            if at_start and plan.nu0 is not None:
                xs[0], nus[0] = (start.repeat(1 + call.antithetic, 1) for start in (plan.x0, plan.nu0))
            for where, chunk in plan.chunks() if plan.stops[-1] else ():
                for n, (x, nu) in enumerate(_SOLVERS[self.solver](chunk), at_start):
                    plan.watch.look_at_walls(x)
                    xs[n, where], nus[n, where] = (x, nu) if domain is None else domain.returned(x, nu)
            return ScoreSample(*(values.view(*call.outputs.shape, rows, *x0.shape[1:]) for values in (xs, nus)))

        return self._run(call, solve, progress)

    def _run(self, call: Call, solve: Callable[[Plan], Result], show: bool | None) -> Result:
        """With the kernel formula while Σ is invertible; if it stops being so, again in the gain form."""
        with self._mode(call.x0), closing(Progress(self.progress if show is None else show)) as progress:
            progress.warn_if_long(len(call.times) - 1)
            inspection = self._inspect(call)
            try:
                return solve(self._plan(call, inspection, progress))
            except NoiseVanished as error:
                if self.formula == "kernel":
                    raise SimulationError(f"{error} {_KERNEL_NEEDS}") from None
                if inspection.clamped_root:
                    raise SimulationError(f"{error} {LEFT_THE_DOMAIN}") from None
                inspection.system.gain_form, progress.total = True, progress.done
                return solve(self._plan(call, inspection, progress))

    @contextmanager
    def _mode(self, x0: Tensor) -> Iterator[None]:
        with torch.set_grad_enabled(self.differentiable and torch.is_grad_enabled()), differentiable_kernels(x0.device):
            yield

    def _inspect(self, call: Call) -> Inspection:
        kernel, times = self.formula == "kernel", call.times
        inspection = inspect(
            call.sde,
            times[: max(1, len(times) - 1)],
            call.x0,
            derivatives=1 if kernel else 2,
            dt=call.dt,
            context=call.context,
            takes_kinks=not kernel and self.scheme != "exact",
            parameters=call.parameters,
        )
        if call.checks_dtype:
            check_system(inspection.system, times, inspection.sample, call.x0.flatten(1))
        if kernel and (inspection.system.gain_form or not inspection.system.additive):
            raise DivkerError(f"This diffusion is computed from x, or is not positive and invertible. {_KERNEL_NEEDS}")
        inspection.system.gain_form |= call.schedule.gain_only
        return inspection

    def _plan(self, call: Call, inspection: Inspection, progress: Progress) -> Plan:
        system, x0, times, opening = inspection.system, call.x0.flatten(1), call.times, None
        erase = call.nu0 is None or too_few_to_split(call.schedule, len(x0), system.gain_form)
        if erase and system.gain_form and len(times) > 1:
            times, opening = open_paths(system, times, call.outputs.reshape(-1), x0, call.context, call.parameters)
        return Plan(
            Step(system, self._formula(system), call.schedule),
            call.schedule,
            inspection,
            x0,
            call.nu0,
            erase,
            () if call.context is None else (call.context.reshape(len(x0), -1),),
            opening,
            times,
            stops=torch.searchsorted(times, call.outputs.reshape(-1)).tolist(),
            seed=call.seed,
            antithetic=call.antithetic,
            compile=self.compile_mode,
            plain=self.differentiable or self.solver == "torchsde",
            chunk_size=self.chunk_size,
            watch=Watch(inspection, progress, call.checks_dtype),
        )

    def _formula(self, system: FlatSDE) -> formulas.Formula:
        if self.formula == "kernel":
            return formulas.PURE_KERNEL
        cheap = system.diagonal and not (system.kinked or system.gain_form) and self.solver == "fused"
        if self.scheme == "exact" or (self.scheme == "auto" and cheap):
            return formulas.EXACT
        return formulas.EXACT_TRACES if self.traces == "exact" else formulas.EXPANDED

    def extra_repr(self) -> str:
        return f"dt={self.dt:g}, formula={self.formula!r}, scheme={self.scheme!r}, solver={self.solver!r}"
