"""Strang splitting: half a step of the drift, the noise, and the other half. It is of weak order 2.

In Stratonovich's form each part is the flow of a vector field V: the drift over dt/2, and `Σ(x) ΔB` over a unit of
time. Along a flow the divergence formula is an ODE, `dν/dτ = −∇Vᵀν − ∇div V`, which is solved together with x. The
innovation is `−ΔB/dt` less the mean of `Σᵀν + div Σ` along the flow of the noise.

One flow of the noise is enough if the columns of Σ commute. Otherwise there are two, driven by `ΔB/2 + Z` and by
`ΔB/2 − Z`, where Z is `±√(dt/2)` in each channel. Those *coins* give the step the variance of the Lévy areas (Ninomiya
and Ninomiya, Finance and Stochastics 13, 2009).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from divker_torch.schemes.base import Move, Scheme
from divker_torch.schemes.expanded import drift_terms
from divker_torch.systems.calculus import Field, push, trace_over_basis
from divker_torch.systems.flat import FlatSDE

State = tuple[Tensor, ...]  # x; or x, ν and the innovation
Rates = Callable[..., State]

# The exact Stratonovich correction takes a sweep for each noise channel, unless the noise has a special structure.
# With more channels than this, one sweep along the coins estimates it, and the order falls to 1.
_MOST_SWEEPS = 16


class _RungeKutta(NamedTuple):
    """An explicit method in which each stage starts from the slope of the one before."""

    nodes: tuple[float, ...]  # of the stages after the first
    weights: tuple[float, ...]

    def __call__(self, rates: Rates, state: State, span: Tensor | float) -> State:
        slopes = [rates(*state)]
        for node in self.nodes:
            slopes.append(rates(*(y + slope * (node * span) for y, slope in zip(state, slopes[-1], strict=True))))
        for weight, stage in zip(self.weights, slopes, strict=True):
            state = (
                tuple(y + slope * (weight * span) for y, slope in zip(state, stage, strict=True)) if weight else state
            )
        return state


_FOR_DRIFT = _RungeKutta((1 / 2,), (0, 1))  # the midpoint rule
_FOR_NOISE = _RungeKutta((1 / 2, 1 / 2, 1), (1 / 6, 1 / 3, 1 / 3, 1 / 6))  # ΔB is of size √dt, so this takes order 4


class Split(Scheme, name="split"):
    """The coefficients are taken at times inside the step, so they may jump at its ends."""

    order, erases, takes_kinks = 2, False, True
    blur = 1 / 4  # flows do not fold space over, and so need less than Euler's steps

    def __init__(self, exact_traces: bool = False) -> None:
        self.exact_traces = exact_traces

    def with_exact_traces(self) -> Scheme:
        return Split(exact_traces=True)

    def coins(self, system: FlatSDE) -> int:
        return 0 if _commutes(system) else system.channels

    def cost(self, system: FlatSDE) -> float:
        return 3.0 if system.additive else 8.0 if _commutes(system) else 12.0

    def advance(self, system: FlatSDE, t: Tensor, dt: Tensor, x: Tensor, dB: Tensor) -> Tensor:
        def by_noise(time: Tensor, b: Tensor, y: Tensor) -> State:
            return (system.noise.apply(system.sigma(time, y), b),)

        return _compose(system, t, dt, dB, (x,), lambda F, time, y: (F(y),), by_noise)[0]

    def with_innovation(self, move: Move, nu: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        system, t, dt, x, dB, *_ = move
        noise, K = system.noise, system.channels

        def traced(terms: Callable[[Move], Tensor], at: Move) -> Tensor:
            return trace_over_basis(lambda z: terms(at._replace(signs=z)), x) if self.exact_traces else terms(at)

        def by_drift(F: Field, time: Tensor, y: Tensor, w: Tensor) -> State:
            at = move._replace(t=time, dt=dt * self.blur, x=y)
            return F(y), -traced(lambda at: drift_terms(at, w, F=F), at)

        def by_noise(time: Tensor, b: Tensor, y: Tensor, w: Tensor, _: Tensor) -> State:
            sigma_of = partial(system.sigma, time)
            sigma = sigma_of(y)
            if system.additive:
                return noise.apply(sigma, b), torch.zeros_like(w), -noise.apply_transposed(sigma, w)
            terms = traced(lambda at: noise.divergence_terms(sigma_of, y, w, b, at.probe, squared=False)[0], move)
            divergences = traced(lambda at: noise.divergences(sigma_of, y, at.probe), move)
            return noise.apply(sigma, b), -terms, -noise.apply_transposed(sigma, w) - divergences

        x, nu, along_flow = _compose(system, t, dt, dB, (x, nu, torch.zeros_like(dB[:, :K])), by_drift, by_noise)
        return x, nu, along_flow - dB[:, :K] / dt

    def with_kernel(self, move: Move, nu: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x, carried, r = self.with_innovation(move, nu)
        return x, carried, carried + move.system.noise.solve_transposed(move.system.sigma(move.t + move.dt / 2, x), r)

    def folds(self, move: Move) -> bool:
        return False  # it inverts nothing


def _compose(
    system: FlatSDE, t: Tensor, dt: Tensor, dB: Tensor, state: State, by_drift: Rates, by_noise: Rates
) -> State:
    """One step of the `state`. The drift moves its first two parts at most, and the noise all."""
    b, coins = dB[:, : system.channels], dB[:, system.channels :] if dB.shape[1] > system.channels else None
    estimated = _estimates_correction(system) and coins is not None

    def half_drift(time: Tensor, state: State) -> State:
        F = partial(_stratonovich_drift, system, time, coins / dt.sqrt() if estimated else None)
        return *_FOR_DRIFT(partial(by_drift, F, time), state[:2], dt / 2), *state[2:]

    state, middle = half_drift(t + dt / 4, state), t + dt / 2
    if system.additive:
        state = tuple(y + change for y, change in zip(state, by_noise(middle, b, *state), strict=True))
    elif coins is None or estimated:
        state = _FOR_NOISE(partial(by_noise, middle, b), state, 1.0)
    else:
        for sign in (1, -1):
            state = _FOR_NOISE(partial(by_noise, middle, b + coins * (sign * 2**0.5)), state, 0.5)
    return half_drift(t + dt * (3 / 4), state)


def _stratonovich_drift(system: FlatSDE, t: Tensor, signs: Tensor | None, x: Tensor) -> Tensor:
    if system.additive:
        return system.F(t, x)
    if system.sde.stratonovich and system.backward_drift is None:
        return system.written_drift(t, x)
    if signs is None:
        return system.F(t, x) - system.noise.advection(partial(system.sigma, t), x) / 2

    def column(y: Tensor) -> Tensor:
        return system.noise.apply(system.sigma(t, y), signs)

    return system.F(t, x) - push(column, x, column(x)) / 2


def _commutes(system: FlatSDE) -> bool:
    """Whether that is proved. Noise that commutes otherwise takes two flows, which is as right."""
    one_field = system.channels == 1 or (system.sde.noise != "general" and system.channels - system.parameters == 1)
    return system.additive or one_field or (system.sde.noise == "diagonal" and system.noise.elementwise)


def _estimates_correction(system: FlatSDE) -> bool:
    is_cheap = system.additive or system.sde.stratonovich or system.sde.noise == "isotropic"
    return not (is_cheap or _commutes(system)) and system.channels > _MOST_SWEEPS
