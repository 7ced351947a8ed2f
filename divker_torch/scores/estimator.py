"""The score estimator: simulates paths, and carries a score sample ν with `E[ν | x] = ∇log h(x)` along each."""

import copy
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from divker_torch.compiler.acceleration import CompilePolicy
from divker_torch.errors import DivkerError, SimulationError, check_choice, check_count, check_number
from divker_torch.scores.alpha.schedules import Schedule
from divker_torch.scores.call import EULER_DT, Call, Settings, audit
from divker_torch.scores.coercion import Alpha, InitialScore, as_context, as_initial_score, as_schedule
from divker_torch.scores.context_score import sample_context_score
from divker_torch.scores.simulation import SOLVERS, all_rows, integrate
from divker_torch.scores.stepping import TOLERANCE, Stepping, checked_step
from divker_torch.solvers.accuracy.choice import Steps
from divker_torch.solvers.grid import Times, as_times
from divker_torch.solvers.randomness import draw_seed
from divker_torch.solvers.schemes import SCHEMES, Scheme
from divker_torch.solvers.schemes.euler import EulerKernel
from divker_torch.solvers.schemes.expanded import CheapestEuler
from divker_torch.systems.calculus import Field
from divker_torch.systems.precision import Precision, narrowed
from divker_torch.systems.sde import SDE, check_sde, check_states


class ScoreSample(NamedTuple):
    """The states of B paths, with samples of the score at them. A list of times adds a leading axis to both.

    Attributes:
        x: the states, `(B, *event)`, where `event` is the shape of one state.
        nu: the score samples ν, shaped as x. Their mean over the paths that end at x is the score there.
    """

    x: Tensor
    nu: Tensor


class DirectionalSample(NamedTuple):
    """States `(B, *event)`, and samples `(B,)` of the derivative of the log-density along a direction."""

    x: Tensor
    derivative: Tensor


class ContextSample(NamedTuple):
    """States, and samples of the log-density's derivative in the context, shaped as the context."""

    x: Tensor
    nu_context: Tensor


class ScoreEstimator(nn.Module):
    """Estimates the score `∇log h(x)` of any SDE, where h is the density of its states at a given time.

    It simulates paths, and carries a vector ν along each by the divergence-kernel formula (Ni, arXiv:2507.04035). The
    mean of ν over the paths that end at x is the score at x, so ν can be averaged, or used as a regression target.
    Below, B is the number of paths, `event` the shape of one state, and M the number of its coordinates.

    Args:
        sde: the system.
        alpha: the rate α at which ν forgets its past. It sets the variance of ν, and not its mean. A number, a
            function `(t, x) -> () or (B,)`, a schedule from `divker_torch.alpha`, or `"auto"` to have one fitted.
        dt: the largest time step. By default the steps are chosen to meet the `tolerance`.
        compile: `True`, `False`, or `"auto"` to compile the step once the calls so far are enough to repay it.
        formula: `"divergence-kernel"`, or `"kernel"`, which needs additive noise but only one derivative of the drift.
        scheme: `"split"`, the default, takes steps of second order. The others take the paper's Euler steps, of 0.002
            unless `dt` is given. `"expanded"` has a bias of order dt in ν. `"exact"` has none for the chain of steps,
            at O(M³), or O(M) if the coordinates do not interact. `"auto"` is exact where that is O(M).
            `formula="kernel"` and `solver="torchsde"` also mean Euler steps.
        tolerance: with no `dt`, the relative error that the steps may leave in the score and in any
            sensitivities, at every time asked for; by default 0.01. The choice is kept for later calls that are alike.
        traces: `"probe"` estimates the traces of Jacobians with one random ±1 vector a step, which adds variance but
            no bias. `"exact"` computes them, at M times the cost.
        solver: `"fused"` for the estimator's own loop, or `"torchsde"` for `torchsde.sdeint`.
        differentiable: let gradients flow to `x0`, `score0` and the SDE's parameters. Memory then grows with
            the number of steps, and nothing is compiled.
        chunk_size: the number of paths advanced together; by default what fits the processor's cache.
        progress: show a bar; by default in a terminal or a notebook, once a call has run for some seconds.

    Attributes:
        steps: what the latest call took: the `times`, and for chosen steps the estimated `error`.
    """

    def __init__(
        self,
        sde: SDE,
        alpha: Alpha = "auto",
        dt: float | None = None,
        compile: bool | Literal["auto"] = "auto",
        *,
        formula: Literal["divergence-kernel", "kernel"] = "divergence-kernel",
        scheme: str | None = None,
        tolerance: float | None = None,
        traces: Literal["probe", "exact"] = "probe",
        solver: Literal["fused", "torchsde"] = "fused",
        differentiable: bool = False,
        chunk_size: int | None = None,
        progress: bool | None = None,
    ) -> None:
        super().__init__()
        self.sde = check_sde(sde)
        self.alpha = as_schedule(alpha)
        self.dt = dt
        self.tolerance = tolerance
        self.formula = formula
        self.scheme = scheme
        self.traces = traces
        self.solver = solver
        self.compile_policy = CompilePolicy.of(compile)  # `compile` is a method of nn.Module
        self.differentiable = differentiable
        self.chunk_size = None if chunk_size is None else check_count("chunk_size", chunk_size)
        self.progress = progress
        self._settle()

    def _settle(self) -> None:
        self._scheme = _scheme_for(self.scheme, self.formula, self.traces, self.solver)
        dt = checked_step(self.dt, self.tolerance, EULER_DT if self._scheme.order == 1 else None)
        self._stepping = Stepping(dt, self.tolerance)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in ("dt", "tolerance", "formula", "scheme", "traces", "solver") and "_stepping" in vars(self):
            self._settle()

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
            x0: the start points, `(B, *event)`, in float32 or float64.
            t: a time, or increasing times. They are hit exactly.
            score0: the score of the density that `x0` was drawn from: a tensor like `x0`, a function of x, or a
                `torch.distributions` object. Without it α gains a term 1/t, and any start will do, even one point.
            generator: the source of all randomness.
            t0: the start time.
            grid: the times to step through, in place of steps of `dt`.
            antithetic: return 2B paths, of which rows i and B + i start together and take opposite increments.
            context: a row for each path, `(B, ...)`, which the coefficients get as a third argument. ν is then a sample
                of the score given the context.
            progress: overrides the estimator's own setting.

        Returns:
            The states `x` and the score samples `nu`, each `(B, *event)`, or `(len(t), B, *event)` for several times.
        """
        given = self.checked_call(x0, t, score0, generator, t0, grid, context, progress, antithetic)
        for attempt in Precision(x0.dtype):
            with attempt as dtype, given.running() as bar:
                call, inspection = self._stepping.settle(given.to(dtype), audit, bar)
                try:
                    x, nu = integrate(call, inspection, bar, all_rows)
                except SimulationError:
                    if (finer := self._stepping.finer(call)) is None:
                        raise
                    x, nu = integrate(finer, audit(finer), bar, all_rows)
                    self._stepping.keep(finer.times)
        return ScoreSample(*narrowed(x, nu, like=x0))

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
        joint: bool = True,
        progress: bool | None = None,
    ) -> ContextSample:
        """Samples for sensitivities: `∂E[Φ]/∂context = E[Φ nu_context]`, for any payoff Φ, smooth or not.

        The schedule is fitted for the call, whatever the estimator's α. The formula is from Ni, arXiv:2509.03992.

        Args:
            x0, t, score0, generator, t0, grid, progress: as for `forward`.
            context: the parameters, a row of floats for each path. They may enter the drift and the noise, but the law
                of `x0` must not depend on them.
            joint: by default `nu_context[k]` sums the scores of the transitions between the times up to `t[k]`, so Φ
                may read the states at all those times, as the payoff of a barrier option does. `False` gives less
                variance, but then Φ may read the state at `t[k]` only.

        Returns:
            The states `x`, and `nu_context`, shaped as the context. Several times add a leading axis to both.
        """
        call = self.checked_call(x0, t, score0, generator, t0, grid, context, progress, needs_start_score=not joint)
        if call.context is None or not call.context.is_floating_point() or self.formula == "kernel":
            raise DivkerError(
                f"Expected a context of floats and the default formula, but got formula={self.formula!r} and a context "
                f"of dtype {getattr(context, 'dtype', None)}. Try context.float(), and formula='divergence-kernel'."
            )
        for attempt in Precision(x0.dtype):
            with attempt as dtype, call.settings.torch_modes(x0.device):
                x, nu_context = sample_context_score(call.to(dtype), self._stepping, joint)
        return ContextSample(*narrowed(x, nu_context, like=x0))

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
        """Samples of the derivative of the log-density along a direction, `∇log h · v`, at one time.

        Args:
            x0, t, score0, generator, t0, grid, context, progress: as for `forward`.
            v: the direction: a tensor of the shape of one state or of `x0`, or a function of the final states.

        Returns:
            The states `x`, `(B, *event)`, and the samples `derivative = ν·v`, `(B,)`.
        """
        t = check_number("t", t)
        x, nu = self(x0, t, score0, generator, t0=t0, grid=grid, context=context, progress=progress)
        with self.settings().torch_modes(x.device):
            direction = v(x) if callable(v) else torch.as_tensor(v)
            if direction.shape not in (x.shape[1:], x.shape):
                raise DivkerError(
                    f"Expected v of shape {tuple(x.shape[1:])} or {tuple(x.shape)}, but got shape "
                    f"{tuple(direction.shape)}. Try one direction for all paths, or one for each."
                )
            if not direction.isfinite().all():
                raise DivkerError("Expected a finite v, but it holds NaN or infinity. Try setting those entries to 0.")
            return DirectionalSample(x, (nu * direction.to(nu)).flatten(1).sum(1))

    @property
    def steps(self) -> Steps | None:
        return self._stepping.taken

    def extra_repr(self) -> str:
        dt = self._stepping.dt
        step = f"tolerance={self.tolerance or TOLERANCE:g}" if dt is None else f"dt={dt:g}"
        scheme = self.scheme or ("expanded" if self._scheme.order == 1 else "split")
        return f"{step}, formula={self.formula!r}, scheme={scheme!r}, solver={self.solver!r}"

    # For the package's own use.

    @classmethod
    def for_training(cls, sde: SDE, alpha: Schedule, policy: CompilePolicy, **options: Any) -> "ScoreEstimator":
        """One that takes its calls' grids as they are."""
        estimator = cls(sde, alpha, progress=False, **options)
        estimator.compile_policy = policy
        estimator._stepping.adds_breaks = False
        return estimator

    def scratch_copy(self, alpha: Schedule | None = None) -> "ScoreEstimator":
        """One whose calls leave this one's steps and fitted α as they are. It may get another `alpha`."""
        other = copy.copy(self)
        alpha = copy.copy(alpha or self.alpha)
        alpha._buffers = dict(alpha._buffers)  # a fit replaces them, and edits none
        other._modules = self._modules | {"alpha": alpha}
        other._stepping = copy.copy(self._stepping)
        other._stepping.taken = None
        return other

    @property
    def given_dt(self) -> float | None:
        return self._stepping.dt

    def settings(self, progress: bool | None = None) -> Settings:
        return Settings(
            self.sde,
            self.alpha,
            self._scheme,
            self.compile_policy,
            self.solver,
            self.differentiable,
            self.chunk_size,
            self.progress if progress is None else progress,
        )

    def checked_call(
        self,
        x0: Tensor,
        t: Times,
        score0: InitialScore,
        generator: torch.Generator | None,
        t0: float = 0.0,
        grid: Times | None = None,
        context: Tensor | None = None,
        progress: bool | None = None,
        antithetic: bool = False,
        needs_start_score: bool = True,
    ) -> Call:
        """From the arguments of `forward`."""
        settings = self.settings(progress)
        t0 = check_number("t0", t0)
        outputs = as_times("t", t, t0)
        check_states(x0, returned=2 * (1 + antithetic) * outputs.numel())
        context = as_context(context, x0, self.sde)
        with settings.torch_modes(x0.device):
            nu0 = as_initial_score(score0, x0 if self.differentiable else x0.detach())
        if not self.differentiable:
            x0 = x0.detach()
            nu0, context = (None if part is None else part.detach() for part in (nu0, context))
        if needs_start_score and nu0 is None and outputs.min() == t0:
            raise DivkerError(
                f"Expected times after the start, where the score is unknown, but got t = {t0:g}. Try later times, or "
                "giving score0."
            )
        if nu0 is not None and self.sde.space.has_sheets:
            lifted, nu0 = self.sde.space.lifted(x0.flatten(1), nu0)
            x0 = lifted.view(x0.shape)
        times = self._stepping.first_times(t0, outputs.reshape(-1), grid)
        chooses_steps = grid is None and self._stepping.dt is None and len(times) > 1
        return Call(settings, x0, nu0, context, outputs, times, draw_seed(generator), antithetic, chooses_steps)


def _scheme_for(name: str | None, formula: str, traces: str, solver: str) -> Scheme:
    """What these arguments of `ScoreEstimator` stand for together."""
    check_choice("formula", formula, ("divergence-kernel", "kernel"))
    check_choice("scheme", name, (*SCHEMES, "auto", None))
    check_choice("traces", traces, ("probe", "exact"))
    check_choice("solver", solver, SOLVERS)
    if solver == "torchsde":
        if formula == "kernel" or name not in ("expanded", "auto", None):
            raise DivkerError(
                "Expected the default formula and scheme with solver='torchsde', which integrates the continuous "
                f"equation, but got formula={formula!r} and scheme={name!r}. Try solver='fused'."
            )
        name = "expanded"
    scheme = CheapestEuler() if name == "auto" else SCHEMES[name or "split"]()
    if formula == "kernel":
        if name and scheme.order > 1:
            raise DivkerError(
                f"Expected Euler steps for formula='kernel', but got scheme={name!r}. Try leaving one out."
            )
        return EulerKernel()
    return scheme.with_exact_traces() if traces == "exact" else scheme
