"""The pair (x, ν) as one Itô SDE, for torchsde.

With `σₖ` the k-th column of Σ and `cₖ = ∇σₖᵀν + ∇div σₖ`:

    dν = [−∇Fᵀν − ∇div F − αν − ∇·α + Σₖ (∇σₖᵀcₖ + ½∇tr(∇σₖ∇σₖ))] dt − Σₖ cₖ dBᵏ − α Σ⁻ᵀ dB

For `Σ = σI` and a constant α this is the paper's first theorem. The term `∇·α` is there because α belongs
at a step's end, while an Itô solver evaluates it at the start. The sums over k take a ±1 probe ξ.

In the gain form the terms with α become `−G (dB + (Σᵀν + div σ) dt) − Σₖ (∇Gₖ) σₖ dt`.

`α = 1/t + c` is singular at the start, so then the state holds `μ = s ν`, with `s = t/T`, which is regular.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import torch
from torch import Tensor, nn
from torch.func import vmap

from divker_torch.errors import DivkerError, SimulationError, check_choice, check_number, notify
from divker_torch.estimator.coercion import Alpha, as_context, as_schedule, check_sde
from divker_torch.recursion.failures import COVECTOR_BLEW_UP, NoiseVanished, fault_at
from divker_torch.recursion.formulas import Move, apply_rate, drift_terms, expanded_spreading, recovered
from divker_torch.recursion.step import Rate
from divker_torch.systems import kinks
from divker_torch.systems.calculus import Field, all_finite, basis, push, random_signs, trace_over_basis
from divker_torch.systems.inspection import inspect
from divker_torch.systems.kernels import differentiable_kernels
from divker_torch.systems.precision import TooNarrow, check_system
from divker_torch.systems.sde import SDE, FlatSDE
from divker_torch.systems.units import spread_of


@dataclass(frozen=True)
class CovectorEquation:
    """The coefficients of `μ = s ν` at one time and batch of states. Traces are exact if no probes are given."""

    system: FlatSDE
    t: Tensor
    dt: Tensor  # the solver's step, over which a kink is smoothed
    x: Tensor
    mu: Tensor
    spread: Tensor  # of each coordinate
    gain: Callable[[Tensor, Tensor], Tensor]  # (x, w) -> α w, without any 1/t; in the gain form, (x, r) -> G r
    s: Tensor | float = 1.0
    ds_dt: Tensor | float = 0.0
    z: Tensor | None = None
    xi: Tensor | None = None
    e: Tensor | None = None

    def drift(self) -> Tensor:
        """Of `cat([x, μ])`."""
        system, sigma = self.system, self.system.sigma(self.t, self.x)
        by_drift = self._traced(self.z, lambda z: drift_terms(self._move(z), self.mu, self.s))
        damped = self.mu
        if system.gain_form:
            damped = system.noise.apply_transposed(sigma, self.mu)
            damped = (
                damped
                if system.additive
                else damped + self._traced(self.z, lambda z: expanded_spreading(self._move(z)))
            )
        by_noise = trace_over_basis(self._ito_terms, self.channels) if self.xi is None else self._ito_terms(self.xi)
        return torch.cat([system.F(self.t, self.x), by_noise - by_drift - self.gain(self.x, damped)], 1)

    def kick(self, v: Tensor) -> Tensor:
        """The noise matrix of `cat([x, μ])` applied to `v`."""
        noise, sigma = self.system.noise, self.system.sigma(self.t, self.x)
        if self.system.gain_form:
            d_mu = -self.gain(self.x, v)
        else:
            kernel = -noise.solve_transposed(sigma, v)
            d_mu = self.s * self.gain(self.x, kernel) + self.ds_dt * kernel
        if not self.system.additive:
            d_mu = d_mu - self._traced(self.z, lambda z: self._noise_terms(v, z, squared=False)[0])
        return torch.cat([noise.apply(sigma, v), d_mu], 1)

    @property
    def channels(self) -> Tensor:
        """A tensor in the shape of the increments."""
        return self.x.new_zeros(len(self.x), self.system.channels)

    def _move(self, z: Tensor) -> Move:
        return Move(self.system, self.t, self.dt, self.x, self.channels, self.spread, z, self.e)

    def _ito_terms(self, xi: Tensor) -> Tensor:
        def from_noise(z: Tensor) -> Tensor:
            c, pull = self._noise_terms(xi, z, squared=False)
            return pull(c) + c - self._noise_terms(xi, z, squared=True)[0]

        along = self.system.noise.apply(self.system.sigma(self.t, self.x), xi) if self.system.gain_form else xi
        div_alpha = self.s * push(lambda y: self.gain(y, xi), self.x, along)
        return -div_alpha if self.system.additive else self._traced(self.z, from_noise) - div_alpha

    def _noise_terms(self, v: Tensor, z: Tensor, squared: bool) -> tuple[Tensor, Field]:
        sigma_of = partial(self.system.sigma, self.t)
        probe = self.system.probe(z, self.spread)
        return self.system.noise.divergence_terms(sigma_of, self.x, self.mu, v, probe, squared=squared, scale=self.s)

    def _traced(self, probe: Tensor | None, of_probe: Field) -> Tensor:
        return trace_over_basis(of_probe, self.x) if probe is None else of_probe(probe)


def continuous_gain(
    schedule: Rate, row: Tensor, system: FlatSDE, t: Tensor, dt: Tensor, x: Tensor, w: Tensor
) -> Tensor:
    """The `gain` of a `CovectorEquation`. A `dt` of 0 means unknown, and leaves α without its cap."""
    gain = schedule.gain(row, system, t, x)
    if schedule.gain_only and gain is not None:
        return gain(w)
    alpha = schedule(row, system, t, x)
    alpha = alpha if alpha.ndim == 3 else alpha.clamp(max=1 / dt)
    by_rate = apply_rate(alpha, recovered(system, t - dt, dt, x, w) if system.gain_form else w)
    if gain is None:
        return by_rate
    return by_rate + gain(w if system.gain_form else system.noise.apply_transposed(system.sigma(t, x), w))


class CovectorSDE(nn.Module):
    """The state `y = cat([x, ν], 1)`, `(B, 2M)`, as a system for stock `torchsde.sdeint`.

    K noises drive 2M coordinates, so the noise type is `"general"`, for which torchsde has Euler's method only.

    Args:
        sde: the system.
        alpha: a number, a function of `(t, x)`, or a schedule; a fitted one must have been fitted. Noise that is
            not positive and invertible needs a gain: `alpha.Gain`, or a fitted `Auto`.
        horizon: a time T, to do without the initial score, in the paper's t/T form. α gains 1/t, start with
            zeros in place of ν₀, and the state holds `ν (t − t0)/(T − t0)`: a score sample at T only.
        t0: the start time, needed with `horizon` only.
        traces: `"probe"` or `"exact"`, as for `ScoreEstimator`.
        event_shape: the shape in which the coefficients want a state, if not `(M,)`.
        generator: the source of the probes.
        dt: the step that `sdeint` will take. A domain needs it, and so does a kinked drift.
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
        self.sde, self.alpha = check_sde(sde), as_schedule(alpha)
        self.t0 = check_number("t0", t0)
        self.horizon = None if horizon is None else check_number("horizon", horizon, above=self.t0)
        self.traces, self.event_shape, self.generator = traces, event_shape, generator
        self.dt, self.context = None if dt is None else check_number("dt", dt, above=0), context
        if self.alpha.needs_grid or (self.alpha.inverse_time and horizon is None):
            raise DivkerError(
                f"The {type(self.alpha).__name__} schedule is singular at the start, which a stock solver cannot "
                "integrate. For 1/t + c give alpha=c and horizon=T; otherwise use ScoreEstimator(solver='torchsde')."
            )
        self._row(self.t0)  # refuses a schedule that is yet to be fitted
        self._system: FlatSDE | None = None

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        with differentiable_kernels(y.device):
            return self._checked(t, y, self._equation(t, y).drift())

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        """The dense `(B, 2M, K)` noise matrix. `sdeint` asks for it once, to learn the number of noises."""
        self._system = None  # a new integration: look at the coefficients again
        with differentiable_kernels(y.device):
            equation = self._equation(t, y)
            return vmap(equation.kick, out_dims=2)(basis(equation.channels))

    def f_and_g_prod(self, t: Tensor, y: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        with differentiable_kernels(y.device):
            equation = self._equation(t, y)
            return self._checked(t, y, equation.drift()), self._checked(t, y, equation.kick(v))

    def _row(self, t: float) -> Tensor:
        return self.alpha.coefficients(torch.tensor([t, t + 2e-6 * (abs(t) or self.dt or 1e-24)], dtype=torch.float64))[
            0
        ]

    def _equation(self, t: Tensor, y: Tensor) -> CovectorEquation:
        M = y.shape[-1] // 2
        event = tuple(self.event_shape or (M,))
        if y.ndim != 2 or y.shape[1] != 2 * torch.Size(event).numel():
            raise DivkerError(f"The state must be cat([x, nu], 1), of shape (B, 2M), but shape {tuple(y.shape)} came.")
        t, row = torch.as_tensor(t).to(y), self._row(float(t)).to(y)
        x, mu = y[:, :M], y[:, M:]
        if self._system is None or self._system.event != event:
            self._system = self._inspected(t, x.unflatten(1, event), row)
        system, dt = self._system, t.new_tensor(self.dt or 0.0)
        if system.domain is not None and system.domain.warn_if_through_walls(x):
            system.domain = replace(system.domain, walls=None)  # once is enough
        ds_dt = 0.0 if self.horizon is None else 1 / (self.horizon - self.t0)
        s = 1.0 if self.horizon is None else (t - self.t0) * ds_dt
        equation = CovectorEquation(
            system,
            t,
            dt,
            x,
            mu,
            spread_of(x, system.scale),
            partial(continuous_gain, self.alpha, row, system, t, dt),
            s,
            ds_dt,
        )
        z, xi = (
            random_signs(like, self.generator) if self.traces == "probe" else None for like in (x, equation.channels)
        )
        return replace(equation, z=z, xi=xi, e=random_signs(x, self.generator) if system.kinked else None)

    def _inspected(self, t: Tensor, x: Tensor, row: Tensor) -> FlatSDE:
        context = as_context(self.context, x, self.sde)
        found = inspect(self.sde, t, x, derivatives=2, dt=self.dt, context=context, takes_kinks=self.dt is not None)
        system = found.system.given(context)
        if self.dt is not None:
            try:
                check_system(found.system, t.cpu().double() + torch.tensor([0, self.dt]), found.sample, x.flatten(1))
            except TooNarrow as error:
                notify(f"{error} The result may be wrong. Try float64 for the state and the times.")
        if system.kinked and found.switches and kinks.jumps(system, t, x.flatten(1), x.flatten(1), system.scale):
            kinks.warn_of("drift", found.switches, jump=True)
        if system.gain_form and self.alpha.gain(row, found.system, t, found.sample) is None:
            raise DivkerError(f"At t = {float(t):.6g}, the noise is not positive and invertible. {_NEEDS_A_GAIN}")
        system.gain_form |= self.alpha.gain_only
        if system.gain_form and self.horizon is not None:
            raise DivkerError(
                "With a gain, horizon= cannot stand in for the initial score. Take the first steps with a "
                "ScoreEstimator, and start sdeint from its (x, nu)."
            )
        return system

    def _checked(self, t: Tensor, y: Tensor, value: Tensor) -> Tensor:
        if all_finite(value):
            return value
        assert self._system is not None
        with torch.no_grad():
            error = fault_at(self._system, torch.as_tensor(t).to(y), y.detach()[:, : y.shape[1] // 2])
        if isinstance(error, NoiseVanished):
            raise SimulationError(f"{error} {_NEEDS_A_GAIN}")
        raise error or SimulationError(f"At t = {float(t):.6g}, {COVECTOR_BLEW_UP}.")


_NEEDS_A_GAIN = "Give alpha=divker_torch.alpha.Gain(G), or the fitted `alpha` of a ScoreEstimator."
