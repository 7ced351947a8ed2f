"""The states and their score samples as one system for stock torchsde. `equation.py` has its coefficients."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor, nn
from torch.func import vmap

from divker_torch.errors import DivkerError, SimulationError, check_choice, check_number
from divker_torch.scores.coercion import Alpha, as_context, as_schedule
from divker_torch.scores.corrections import NoiseVanished, check_invertible
from divker_torch.scores.equation import GainEquation, KernelEquation
from divker_torch.scores.step import nu_blew_up
from divker_torch.systems.calculus import all_finite, basis, random_signs
from divker_torch.systems.faults import fault_at
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.inspection import inspect, inspect_rounded
from divker_torch.systems.kernels import differentiable_kernels
from divker_torch.systems.kinks import Watch
from divker_torch.systems.precision import TooNarrow, check_system
from divker_torch.systems.sde import SDE, check_sde
from divker_torch.systems.units import spread_of

_WATCH_EVERY = 8  # steps, if a coefficient may jump
_TRY_A_GAIN = "Try alpha=divker_torch.alpha.Gain(G), or the fitted `alpha` of a ScoreEstimator."


class CovectorSDE(nn.Module):
    """An SDE together with its score sample ν (the paper's *covector*), as a system for stock `torchsde.sdeint`.

    Its state is `y = cat([x, ν], 1)`, of shape `(B, 2M)` for B paths of M coordinates. The SDE's K Brownian motions
    drive all 2M, so the noise type is `"general"`, for which torchsde has Euler's method only.

    Args:
        sde: the system.
        alpha: the rate at which ν forgets its past: a number, a function of `(t, x)`, or a schedule. A fitted one must
            have been fitted. Noise that is not positive and invertible needs `alpha.Gain`, or a fitted `Auto`.
        horizon: a time T, to do without the initial score, in the paper's t/T form. Start with zeros in place of ν. α
            then gains 1/t, and the state holds `ν (t − t0)/(T − t0)`, which is a score sample at T only.
        t0: the start time, needed with `horizon` only.
        traces: `"probe"` or `"exact"`, as for `ScoreEstimator`.
        event_shape: the shape in which the coefficients take a state, if not `(M,)`.
        generator: the source of the random probes.
        dt: the step that `sdeint` will take. A domain needs it, and so does a coefficient with a kink.
        context: a row for each path, as for `ScoreEstimator`.
    """

    noise_type = "general"
    sde_type = "ito"

    def __init__(
        self,
        sde: SDE,
        alpha: Alpha = 10.0,
        *,
        horizon: float | None = None,
        t0: float = 0.0,
        traces: Literal["probe", "exact"] = "probe",
        event_shape: Sequence[int] | None = None,
        generator: torch.Generator | None = None,
        dt: float | None = None,
        context: Tensor | None = None,
    ) -> None:
        super().__init__()
        check_choice("traces", traces, ("probe", "exact"))
        self.sde = check_sde(sde)
        self.alpha = as_schedule(alpha)
        if sde.space.ends_steps:
            raise DivkerError(
                "Expected an SDE without walls, angles or a sphere, since sdeint cannot bring the states back after "
                "each step, but this one has such a domain. Try ScoreEstimator."
            )
        self.t0 = check_number("t0", t0)
        self.horizon = None if horizon is None else check_number("horizon", horizon, above=self.t0)
        self.traces = traces
        self.event_shape = event_shape
        self.generator = generator
        self.dt = None if dt is None else check_number("dt", dt, above=0)
        self.context = context
        if self.alpha.needs_grid or (self.alpha.inverse_time and horizon is None):
            raise DivkerError(
                f"Expected a schedule that a stock solver can integrate, but {type(self.alpha).__name__} is singular "
                "at the start. Try alpha=c and horizon=T for 1/t + c, or ScoreEstimator(solver='torchsde')."
            )
        self._row(self.t0)  # refuses a schedule that is yet to be fitted
        self._inspected: FlatSDE | None = None
        self._watch = Watch([])
        self._calls = 0

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        """The drift of the state `y`, `(B, 2M)`, at the time `t`."""
        with differentiable_kernels(y.device):
            return self._checked(t, y, self._equation(t, y).drift())

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        """The noise matrix of the state `y` at the time `t`, `(B, 2M, K)`. `sdeint` asks for it once, to learn K."""
        self._inspected = None  # a new integration: look at the coefficients again
        with differentiable_kernels(y.device):
            equation = self._equation(t, y)
            return vmap(equation.diffusion, out_dims=2)(basis(equation.increments))

    def f_and_g_prod(self, t: Tensor, y: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """`f(t, y)`, and `g(t, y)` times the increments `v`, `(B, K)`, with no dense matrix. Both are `(B, 2M)`."""
        with differentiable_kernels(y.device):
            equation = self._equation(t, y)
            return self._checked(t, y, equation.drift()), self._checked(t, y, equation.diffusion(v))

    def _row(self, t: float) -> Tensor:
        instant = 2e-6 * (abs(t) or self.dt or 1e-24)  # just past any rounding of t to float32
        return self.alpha.coefficients(torch.tensor([t, t + instant], dtype=torch.float64))[0]

    def _equation(self, t: Tensor, y: Tensor) -> KernelEquation:
        M = y.shape[-1] // 2
        event = tuple(self.event_shape or (M,))
        if y.ndim != 2 or y.shape[1] != 2 * torch.Size(event).numel():
            raise DivkerError(f"Expected a state of shape (B, 2M), but got {tuple(y.shape)}. Try cat([x, nu], 1).")
        t, row = torch.as_tensor(t).to(y), self._row(float(t)).to(y)
        x = y[:, :M]
        mu = y[:, M:]
        if self._inspected is None or self._inspected.event != event:
            self._inspected = self._inspect(t, x.unflatten(1, event), row)
        system = self._inspected
        dt = t.new_tensor(self.dt or 0.0)
        system.space.check_kept(x)
        if self._calls % _WATCH_EVERY == 0:
            self._watch.check(system, t, x)
        self._calls += 1
        ds_dt = 0.0 if self.horizon is None else 1 / (self.horizon - self.t0)
        s = 1.0 if self.horizon is None else (t - self.t0) * ds_dt
        form = KernelEquation if self._divides_by_noise(system) else GainEquation
        equation = form(system, self.alpha, row, t, t, dt, x, mu, spread_of(x, system.scale), s, ds_dt)
        if self.traces == "probe":
            signs, xi = (random_signs(like, self.generator) for like in (x, equation.increments))
            equation = replace(equation, signs=signs, xi=xi)
        return replace(equation, kink_signs=random_signs(x, self.generator) if system.kinked else None)

    def _inspect(self, t: Tensor, x: Tensor, row: Tensor) -> FlatSDE:
        context = as_context(self.context, x, self.sde)
        if self.dt is None:
            found = inspect(self.sde, t, x, derivatives=2, context=context)
        else:
            span = float(t), float(t) + _WATCH_EVERY * self.dt
            found = inspect_rounded(
                self.sde, t, x, span=span, derivatives=2, dt=self.dt, context=context, takes_kinks=True
            )
        self._watch = Watch(found.suspects)
        self._calls = 0
        system = found.system.given(context)
        if self.dt is not None:
            try:
                check_system(found.system, t.cpu().double() + torch.tensor([0, self.dt]), found.sample, x.flatten(1))
            except TooNarrow as error:
                raise DivkerError(f"{error} Try float64 for the state and the times.") from None
        if not system.invertible and self.alpha.gain(row, found.system, t, found.sample) is None:
            raise DivkerError(
                f"Expected positive, invertible noise for a rate α, but at t = {float(t):.6g} it is not. {_TRY_A_GAIN}"
            )
        if self.horizon is not None and not self._divides_by_noise(system):
            raise DivkerError(
                "Expected an initial score with a gain, but got horizon=, which cannot stand in for it. Try taking the "
                "first steps with a ScoreEstimator, and starting sdeint from its (x, nu)."
            )
        return system

    def _divides_by_noise(self, system: FlatSDE) -> bool:
        return system.invertible and not self.alpha.gain_only

    def _checked(self, t: Tensor, y: Tensor, value: Tensor) -> Tensor:
        if all_finite(value):
            return value
        assert self._inspected is not None
        system = self._inspected
        t = torch.as_tensor(t).to(y)
        x = y.detach()[:, : y.shape[1] // 2]
        with torch.no_grad():
            if fault := fault_at(system, t, x):
                raise fault
            try:
                if self._divides_by_noise(system):
                    check_invertible(system, t, x)
            except NoiseVanished as error:
                raise SimulationError(f"{error} {_TRY_A_GAIN}") from None
        raise nu_blew_up(t)
