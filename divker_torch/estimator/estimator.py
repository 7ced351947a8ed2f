"""The score estimator: simulates paths, and carries a covector ν with `E[ν | x] = ∇log h(x)` along each."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn

from divker_torch.engine.grid import Times, as_times, even_grid, merged_grid
from divker_torch.engine.randomness import draw_seed
from divker_torch.errors import DivkerError, check_choice, check_count, check_number
from divker_torch.estimator import fused, torchsde_route
from divker_torch.estimator.coercion import Alpha, InitialScore, as_initial_score, as_schedule, check_sde, check_start
from divker_torch.estimator.planning import Plan
from divker_torch.limits import MAX_OUTPUT_VALUES, check_limit
from divker_torch.recursion import formulas
from divker_torch.recursion.step import Step
from divker_torch.systems.calculus import Field
from divker_torch.systems.inspection import differentiable_kernels, inspect
from divker_torch.systems.sde import SDE

_SOLVERS = {"fused": fused.solve, "torchsde": torchsde_route.solve}


class ScoreSample(NamedTuple):
    """States and their covectors, each `(B, *event)`, or `(times, B, *event)` for a list of times."""

    x: Tensor
    nu: Tensor


class DirectionalSample(NamedTuple):
    """States `(B, *event)`, and samples `(B,)` of the derivative of log h along a direction."""

    x: Tensor
    derivative: Tensor


class ScoreEstimator(nn.Module):
    """Samples `(x, ν)` such that `E[ν | x]` is the score of the SDE's density at the time asked for.

    Args:
        sde: the system.
        alpha: a number, a function `(t, x) -> () or (B,)`, a schedule from `divker_torch.alpha`, or `"auto"`.
        dt: the largest step.
        compile: `True`, `False`, or `"auto"` to compile when a single call is long enough to repay it.
        formula: `"divergence-kernel"`, or `"kernel"`, which needs additive noise but only one derivative of F.
        scheme: `"expanded"`, with O(1) evaluations a step and a bias of order dt; or `"exact"`, unbiased for
            the Euler chain, at O(M³).
        traces: `"probe"` for one random ±1 vector a step, which adds variance but no bias; or `"exact"`, at M
            times the cost.
        solver: `"fused"` for the estimator's own loop, or `"torchsde"` for `torchsde.sdeint`.
        differentiable: let gradients flow to `x0`, `score0` and the SDE's parameters. Memory then grows with
            the number of steps, and nothing is compiled.
        chunk_size: the number of paths advanced together; by default what fits the processor's cache.
    """

    def __init__(
        self,
        sde: SDE,
        alpha: Alpha = "auto",
        dt: float = 0.002,
        compile: bool | Literal["auto"] = "auto",
        *,
        formula: Literal["divergence-kernel", "kernel"] = "divergence-kernel",
        scheme: Literal["expanded", "exact"] = "expanded",
        traces: Literal["probe", "exact"] = "probe",
        solver: Literal["fused", "torchsde"] = "fused",
        differentiable: bool = False,
        chunk_size: int | None = None,
    ) -> None:
        super().__init__()
        check_choice("compile", compile, (True, False, "auto"))
        check_choice("formula", formula, ("divergence-kernel", "kernel"))
        check_choice("scheme", scheme, ("expanded", "exact"))
        check_choice("traces", traces, ("probe", "exact"))
        check_choice("solver", solver, _SOLVERS)
        if solver == "torchsde" and (formula == "kernel" or scheme == "exact"):
            raise DivkerError(
                "solver='torchsde' integrates the continuous divergence-kernel equation; formula='kernel' and "
                "scheme='exact' are recursions, and need solver='fused'."
            )
        self.sde, self.alpha = check_sde(sde), as_schedule(alpha)
        self.dt = check_number("The step dt", dt, above=0)
        self.compile_mode = compile  # `compile` is a method of nn.Module
        self.formula, self.scheme, self.traces, self.solver = formula, scheme, traces, solver
        self.differentiable = differentiable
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
        """
        check_start(x0)
        outputs = as_times("t", t, check_number("t0", t0))
        rows = len(x0) * (1 + antithetic)
        shape = (outputs.numel(), rows, x0[0].numel())
        check_limit("The number of values returned", 2 * torch.Size(shape).numel(), MAX_OUTPUT_VALUES, "split the call")
        with self._mode(x0):
            plan = self._plan(x0, outputs.reshape(-1), score0, generator, t0, grid, antithetic)
            xs, nus = x0.new_empty(shape), x0.new_empty(shape)
            for where, chunk in plan.chunks():
                for n, (x, nu) in enumerate(_SOLVERS[self.solver](chunk)):
                    xs[n, where], nus[n, where] = x, nu
        return ScoreSample(*(values.view(*outputs.shape, rows, *x0.shape[1:]) for values in (xs, nus)))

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
    ) -> DirectionalSample:
        """The backward vector form: samples of `∇log h · v` at time `t`, equal to `ν·v` path by path.

        `v` has the shape of a state or of `x0`, or is a function of the final states. The paths are stored, a
        chunk at a time, and the fused loop is used. The other arguments are those of `forward`.
        """
        check_start(x0)
        end = as_times("t", check_number("t", t), check_number("t0", t0)).reshape(1)

        def direction(x: Tensor) -> Tensor:
            vector = v(x.view(-1, *x0.shape[1:])) if callable(v) else torch.as_tensor(v)
            if not callable(v) and vector.shape == x0.shape:
                vector = vector[where]
            if vector.shape not in (x0.shape[1:], (len(x), *x0.shape[1:])) or not vector.isfinite().all():
                raise DivkerError(
                    f"v must be finite and of shape {tuple(x0.shape[1:])} or {tuple(x0.shape)}; "
                    f"shape {tuple(vector.shape)} came."
                )
            return vector.to(x).reshape(-1, x.shape[1]).expand_as(x)

        with self._mode(x0):
            xs, derivatives = x0.new_empty(len(x0), x0[0].numel()), x0.new_empty(len(x0), 1)
            for where, chunk in self._plan(x0, end, score0, generator, t0, grid, antithetic=False).chunks():
                xs[where], derivatives[where] = fused.solve_backward(chunk, direction)
        return DirectionalSample(xs.view(x0.shape), derivatives[:, 0])

    @contextmanager
    def _mode(self, x0: Tensor) -> Iterator[None]:
        with torch.set_grad_enabled(self.differentiable and torch.is_grad_enabled()), differentiable_kernels(x0.device):
            yield

    def _plan(
        self,
        x0: Tensor,
        outputs: Tensor,
        score0: InitialScore,
        generator: torch.Generator | None,
        t0: float,
        grid: Times | None,
        antithetic: bool,
    ) -> Plan:
        x0, t0 = x0 if self.differentiable else x0.detach(), float(t0)
        nu0 = as_initial_score(score0, x0)
        if nu0 is None and outputs[0] == t0:
            raise DivkerError(f"The score at the start, t = {t0:g}, is unknown. Ask for later times, or give score0.")
        if grid is None:
            times = even_grid(t0, outputs, check_number("The step dt", self.dt, above=0))
        else:
            times = merged_grid(t0, outputs, as_times("grid", grid, t0).reshape(-1))
        inspection = inspect(self.sde, times[0].to(x0), x0, derivatives=1 if self.formula == "kernel" else 2)
        if self.formula == "kernel" and not inspection.system.additive:
            raise DivkerError(
                "formula='kernel' needs additive noise, but this diffusion is computed from x. Use "
                "formula='divergence-kernel', or give the diffusion as a number or a function of t alone."
            )
        return Plan(
            Step(inspection.system, self._carry(), self.alpha),
            self.alpha,
            inspection,
            x0.flatten(1),
            nu0 if nu0 is None or self.differentiable else nu0.detach(),
            times,
            stops=torch.searchsorted(times, outputs).tolist(),
            seed=draw_seed(generator),
            antithetic=antithetic,
            compile=self.compile_mode,
            plain=self.differentiable or self.solver == "torchsde",
            chunk_size=self.chunk_size,
        )

    def _carry(self) -> formulas.Carry:
        if self.formula == "kernel":
            return formulas.pure_kernel
        if self.scheme == "exact":
            return formulas.exact
        return formulas.expanded_with_exact_traces if self.traces == "exact" else formulas.expanded

    def extra_repr(self) -> str:
        return f"dt={self.dt:g}, formula={self.formula!r}, scheme={self.scheme!r}, solver={self.solver!r}"
