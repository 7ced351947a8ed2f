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
from divker_torch.systems.calculus import Field, linearise, push, trace_over_basis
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
        def half_drift(time: Tensor, x: Tensor) -> Tensor:
            F = _stratonovich_drift(system, time, dt, dB)
            return _FOR_DRIFT(lambda y: (F(y),), (x,), dt / 2)[0]

        def rates(b: Tensor, y: Tensor) -> State:
            return (system.noise.apply(system.sigma(t + dt / 2, y), b),)

        return half_drift(t + dt * (3 / 4), *_through_noise(system, rates, dB, (half_drift(t + dt / 4, x),)))

    def with_innovation(self, move: Move, nu: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        y, nu, r = self._noise(move, *self._half_drift(move, 1 / 4, move.x, nu))
        x, carried = self._half_drift(move, 3 / 4, y, nu)
        return x, carried, r

    def with_kernel(self, move: Move, nu: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        y, nu, r = self._noise(move, *self._half_drift(move, 1 / 4, move.x, nu))
        to_kernel = move.system.noise.solve_transposed(move.system.sigma(move.t + move.dt / 2, y), r)
        x, carried, to_kernel = self._half_drift(move, 3 / 4, y, nu, to_kernel)
        return x, carried, carried + to_kernel

    def folds(self, move: Move) -> bool:
        return False  # it inverts nothing

    def _half_drift(self, move: Move, middle: float, *state: Tensor) -> State:
        """For x, ν, and any differences of two ν. `middle` is the share of the step at which the drift is taken."""
        t = move.t + move.dt * middle
        F = _stratonovich_drift(move.system, t, move.dt, move.dB)

        def rates(x: Tensor, nu: Tensor, *differences: Tensor) -> State:
            at, (drift, pull) = move._replace(t=t, dt=move.dt * self.blur, x=x), linearise(F, x)
            return drift, -self._traced(lambda at: drift_terms(at, nu, F=F), at), *(-pull(d) for d in differences)

        return _FOR_DRIFT(rates, state, move.dt / 2)

    def _noise(self, move: Move, x: Tensor, nu: Tensor) -> State:
        """x and ν after the noise, and the innovation."""
        system, noise, sigma_of = move.system, move.system.noise, partial(move.system.sigma, move.t + move.dt / 2)

        def rates(b: Tensor, x: Tensor, nu: Tensor, _: Tensor) -> State:
            sigma = sigma_of(x)
            if system.additive:
                return noise.apply(sigma, b), torch.zeros_like(nu), -noise.apply_transposed(sigma, nu)
            terms = self._traced(
                lambda at: noise.divergence_terms(sigma_of, x, nu, b, at.probe, squared=False)[0], move
            )
            divergences = self._traced(lambda at: noise.divergences(sigma_of, x, at.probe), move)
            return noise.apply(sigma, b), -terms, -noise.apply_transposed(sigma, nu) - divergences

        return _through_noise(system, rates, move.dB, (x, nu, move.dB[:, : system.channels] * (-1 / move.dt)))

    def _traced(self, terms: Callable[[Move], Tensor], move: Move) -> Tensor:
        return trace_over_basis(lambda z: terms(move._replace(signs=z)), move.x) if self.exact_traces else terms(move)


def _through_noise(system: FlatSDE, rates: Rates, dB: Tensor, state: State) -> State:
    """`rates(b, *state)` are those of the flow of `Σ b`."""
    b, coins = dB[:, : system.channels], dB[:, system.channels :]
    if system.additive:
        return tuple(y + change for y, change in zip(state, rates(b, *state), strict=True))
    if not coins.shape[1] or _estimates_correction(system):
        return _FOR_NOISE(partial(rates, b), state, 1.0)
    for sign in (1, -1):
        state = _FOR_NOISE(partial(rates, b + coins * (sign * 2**0.5)), state, 0.5)
    return state


def _stratonovich_drift(system: FlatSDE, t: Tensor, dt: Tensor, dB: Tensor) -> Field:
    if system.additive or (system.sde.stratonovich and system.backward_drift is None):
        return partial(system.F if system.additive else system.written_drift, t)
    if dB.shape[1] == system.channels or not _estimates_correction(system):
        return lambda x: system.F(t, x) - system.noise.advection(partial(system.sigma, t), x) / 2

    def along_coins(x: Tensor) -> Tensor:
        return system.noise.apply(system.sigma(t, x), dB[:, system.channels :])

    return lambda x: system.F(t, x) - push(along_coins, x, along_coins(x)) / (2 * dt)


def _commutes(system: FlatSDE) -> bool:
    """Whether that is proved. Noise that commutes otherwise takes two flows, which is as right."""
    one_field = system.channels == 1 or (system.sde.noise != "general" and system.channels - system.parameters == 1)
    return system.additive or one_field or (system.sde.noise == "diagonal" and system.noise.elementwise)


def _estimates_correction(system: FlatSDE) -> bool:
    is_cheap = system.additive or system.sde.stratonovich or system.sde.noise == "isotropic"
    return not (is_cheap or _commutes(system)) and system.channels > _MOST_SWEEPS
