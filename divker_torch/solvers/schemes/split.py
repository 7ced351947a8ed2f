"""Strang splitting: half a step of the drift, the noise, and the other half. It is of weak order 2.

In Stratonovich's form each part is the flow of a vector field V: the drift over dt/2, and `Σ(x) ΔB` over a unit of
time. Along a flow the divergence formula is an ODE, `dν/dτ = −∇Vᵀν − ∇div V`, which is solved together with x. The
innovation is `−ΔB/dt` less the mean of `Σᵀν + div Σ` along the flow of the noise.

The two halves of the drift take one evaluation each, as in Heun's method: the first at its start, and the second at
the end that the first one's slope predicts. Their errors cancel.

One flow of the noise is enough if the columns of Σ commute. Otherwise there are two, driven by `ΔB/2 + Z` and by
`ΔB/2 − Z`, where Z is `±√(dt/2)` in each channel. Those *coins* give the step the variance of the Lévy areas (Ninomiya
and Ninomiya, Finance and Stochastics 13, 2009).
"""

from collections.abc import Callable
from functools import lru_cache, partial

from torch import Tensor

from divker_torch.solvers.schemes.base import Move, Scheme, Terms
from divker_torch.solvers.schemes.expanded import drift_terms
from divker_torch.systems.calculus import Field, linearise, push, trace_over_basis
from divker_torch.systems.flat import FlatSDE

State = tuple[Tensor, ...]  # x; or x, ν and the innovation
Rates = Callable[..., State]

_DRIFT_TIMES = 1 / 4, 3 / 4  # as shares of the step: the middles of its halves


class Split(Scheme, name="split"):
    """The coefficients are taken at times inside the step, so they may jump at its ends."""

    order, erases, takes_kinks = 2, False, True
    blur = 1 / 4  # flows do not fold space over, and so need less than Euler's steps

    # One for each channel gives the exact Stratonovich correction; with more it is estimated, at order 1.
    most_sweeps = 16

    def __init__(self, exact_traces: bool = False) -> None:
        self.exact_traces = exact_traces

    def with_exact_traces(self) -> Scheme:
        return Split(exact_traces=True)

    def order_on(self, system: FlatSDE) -> int:
        return 1 if _estimates_correction(system) else 2

    def coins(self, system: FlatSDE) -> int:
        return 0 if _commutes(system) else system.channels

    def cost(self, system: FlatSDE) -> float:
        return 2.0 if system.additive else 6.0 if _commutes(system) else 10.0

    def advance(self, system: FlatSDE, t: Tensor, dt: Tensor, x: Tensor, dB: Tensor) -> Tensor:
        def rates(b: Tensor, y: Tensor) -> State:
            return (system.noise.apply(system.sigma(t + dt / 2, y), b),)

        early, late = (_stratonovich_drift(system, t + dt * share, dt, dB) for share in _DRIFT_TIMES)
        first = early(x) * (dt / 2)
        (y,) = _through_noise(system, rates, dB, (x + first,))
        return y + late(y + first) * (dt / 2)

    def terms(self, move: Move, nu: Tensor, divides_by_noise: bool) -> Terms:
        system, t, dt, x, *_ = move
        dx, d_nu, _ = self._half_drift(move, _DRIFT_TIMES[0], x, nu)
        y, nu, r = self._noise(move, x + dx, nu + d_nu)
        dx, d_nu, pull = self._half_drift(move, _DRIFT_TIMES[1], y + dx, nu + d_nu)
        x_next = y + dx
        carried = nu + d_nu
        if not divides_by_noise:
            return Terms(x_next, carried, carried, r)
        # `kernel − carried` is Σ⁻ᵀr after the noise, and the second half of the drift carries it to the end.
        gap = system.noise.solve_transposed(system.sigma(t + dt / 2, y), r)
        return Terms(x_next, carried, carried + (gap - pull(gap) * (dt / 2)))

    def folds(self, move: Move) -> bool:
        return False  # it inverts nothing

    def _half_drift(self, move: Move, share: float, x: Tensor, nu: Tensor) -> tuple[Tensor, Tensor, Field]:
        """The changes `F dt/2` of x and `−(∇Fᵀν + ∇div F) dt/2` of ν, and the map `w ↦ ∇Fᵀw`."""
        system, t, dt, _, dB, *_ = move
        half = dt / 2
        F = _stratonovich_drift(system, t + dt * share, dt, dB)
        at = move._replace(t=t + dt * share, dt=dt * self.blur, x=x)
        drift, pull = linearise(F, x)
        return drift * half, self._traced(partial(drift_terms, nu=nu, F=F))(at) * -half, pull

    def _noise(self, move: Move, x: Tensor, nu: Tensor) -> State:
        """x and ν after the noise, and the innovation."""
        system = move.system
        noise = move.system.noise
        sigma_of = lru_cache(1)(partial(system.sigma, move.t + move.dt / 2))  # a stage asks for it several times
        r = move.dB[:, : system.channels] * (-1 / move.dt)

        def expected(x: Tensor, nu: Tensor) -> Tensor:
            """`Σᵀν + div Σ`."""
            q = noise.apply_transposed(sigma_of(x), nu)
            return q if system.additive else q + self._traced(lambda at: noise.divergences(sigma_of, x, at.probe))(move)

        def rates(b: Tensor, x: Tensor, nu: Tensor, *r: Tensor) -> State:
            terms = self._traced(lambda at: noise.divergence_terms(sigma_of, x, nu, b, at.probe, squared=False)[0])(
                move
            )
            return noise.apply(sigma_of(x), b), -terms, *(-expected(x, nu) for _ in r)

        if system.additive:
            return x + noise.apply(sigma_of(x), move.dB), nu, r - expected(x, nu)
        if _commutes(system):  # then `expected` is constant along the flow
            return *_through_noise(system, rates, move.dB, (x, nu)), r - expected(x, nu)
        return _through_noise(system, rates, move.dB, (x, nu, r))

    def _traced(self, terms: Callable[[Move], Tensor]) -> Callable[[Move], Tensor]:
        """The `terms` under a move's own probe, or with exact traces under all."""
        if not self.exact_traces:
            return terms
        return lambda move: trace_over_basis(lambda z: terms(move._replace(signs=z)), move.x)


def _through_noise(system: FlatSDE, rates: Rates, dB: Tensor, state: State) -> State:
    """`rates(b, *state)` are those of the flow of `Σ b`."""
    b = dB[:, : system.channels]
    coins = dB[:, system.channels :]
    if system.additive:
        return tuple(y + change for y, change in zip(state, rates(b, *state), strict=True))
    if not coins.shape[1] or _estimates_correction(system):
        return runge_kutta(partial(rates, b), state, 1.0)
    for sign in (1, -1):
        state = runge_kutta(partial(rates, b + coins * (sign * 2**0.5)), state, 0.5)
    return state


def runge_kutta(rates: Rates, state: State, span: float) -> State:
    """The classical method. As ΔB is of size √dt, it takes order 4 in ΔB to have order 2 in dt."""
    slopes = [rates(*state)]
    for node in (1 / 2, 1 / 2, 1):
        slopes.append(rates(*(y + slope * (node * span) for y, slope in zip(state, slopes[-1], strict=True))))
    return tuple(y + (a + d + 2 * (b + c)) * (span / 6) for y, a, b, c, d in zip(state, *slopes, strict=True))


def _stratonovich_drift(system: FlatSDE, t: Tensor, dt: Tensor, dB: Tensor) -> Field:
    if system.backward_drift is None and (system.additive or system.sde.stratonovich):
        return partial(system.written_drift, t)
    if system.additive:
        return partial(system.F, t)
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
    is_cheap = system.additive or system.sde.stratonovich or system.noise.has_exact_divergences
    return not (is_cheap or _commutes(system)) and system.channels > Split.most_sweeps
