"""Lets twin paths choose the training times of a user's SDE, and its T.

Their blur is held against the distance between strangers: `blur / spread = sin θ`.
So θ runs from 0 at the data to π/2, where the data are forgotten.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from divker_torch.diffusion.processes.twins import blur_and_spread
from divker_torch.errors import DivkerError, SimulationError
from divker_torch.solvers.schemes import Integrator
from divker_torch.systems.calculus import all_finite, random_signs
from divker_torch.systems.faults import fault_at, fault_near
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.rates import local_rates

MOST_STEPS = 1024  # of a training path
_ROWS = 256  # on which the coefficients are averaged
_SIDES = (-2, -1, 1, 2)  # two on each, so that a rounded time at the outer ones takes nothing from across the break
_BESIDE = 2e-6  # of a break's time; float32 still tells the two sides apart
_SHRINK = 0.8  # of a step that breaks a rule
_SHORTEST = 1e-4  # step, as a share of the time so far; float32 could not tell shorter ones apart


@dataclass(frozen=True)
class Clock:
    """Takes each step as long as its rules allow.

    Attributes:
        steps: the number that a plain SDE takes to forget the data.
        fine: the further steps for each factor e of the smallest blurs, which data with fine detail need.
        forgotten: the θ at which it stops. The blur then has 0.9 of the variance.
        overtime: it also stops after this multiple of `steps`,
        stalled: or once the last fifth of `steps` have made less than this share of a plain SDE's progress.
        distortion: or once the SDE's nonlinear part has moved some coordinate by this many spreads. It folds the law
            into new shapes, which a network has to learn on top of the data's own. If a given T lies beyond
            that, the rest of the way gets at least twice `steps`, pro rata.
        typical, rarest: the most that dt times the local rate may be, on nine paths in ten and on all of them.
        bend: how far a coefficient may be from linear in time over a step, by its effect as a share of the blur.
    """

    steps: int
    fine: float = 0.0
    forgotten: float = 1.25
    overtime: float = 1.5
    stalled: float = 0.1
    distortion: float = 0.25
    typical: float = 0.25
    rarest: float = 1.0
    bend: float = 0.01

    def reading(self, angle: Tensor) -> Tensor:
        """In steps. They are closer where θ is small, and data with detail get more there."""
        return self.steps * (angle / self.forgotten) ** 0.75 + self.fine * (angle / (angle + 0.2)).log()

    @torch.no_grad()
    def times(
        self,
        integrator: Integrator,
        x: Tensor,
        floor: Tensor,
        T: float | None,
        g: torch.Generator,
        breaks: Sequence[float] = (),
    ) -> Tensor:
        """For the twins `x`, `(2P, M)`, whose spread counts as at least the `floor`. They end at any T given.

        Some lie close on both sides of each of the `breaks`, as the flow is interpolated between the times.
        """
        knots = _beside(breaks, T, x.dtype)
        usual = 0.0
        system = integrator.system
        direction = random_signs(x, g)
        times = [0.0]
        readings = []
        rates = []
        distorted = torch.zeros_like(floor)
        while times[-1] != T:
            t = times[-1]
            blur, spread = blur_and_spread(x, floor)
            angle = (blur / spread).clamp(max=1).asin()
            local, direction = local_rates(system, x.new_full((), t), x, direction, spread, g)
            readings.append(float(self.reading(angle).mean()))
            rates.append(float(local.max()))
            if T is None and len(times) > 2 and self._is_done(float(angle.mean()), readings, float(distorted.max())):
                break
            longest = 2 * usual if t else _first_step(system, x, blur)
            if T is not None and distorted.max() > self.distortion:
                longest = min(longest, T / (2 * self.steps))
            left = knots[0] - t if knots else math.inf
            is_between = len(knots) % len(_SIDES) > 0
            dt = (
                left
                if is_between
                else self._longest_step(system, t, min(longest, left), x[:_ROWS], local, angle, spread)
            )
            if dt is None and T is None and len(times) > 2:  # the coefficients end here, as a schedule may
                break
            if dt is None or (T is not None and len(times) > MOST_STEPS):
                raise _unreachable(system, t, x, T)
            if knots:
                times.append(knots.pop(0) if dt == left else t + min(dt, left / 2))
            else:
                times.append(t + dt if T is None or t + 2 * dt < T else T if t + dt >= T and t else (t + T) / 2)
            usual = max(usual, times[-1] - t) if dt == left else times[-1] - t
            distorted += _nonlinear_speed(system, x.new_full((), t), x[: len(x) // 2], spread) * (times[-1] - t)
            x = _step(integrator, t, times[-1] - t, x, g)
        _refuse_explosion(times, rates)
        return torch.tensor(times[1:], dtype=torch.float64)

    def _is_done(self, angle: float, readings: list[float], distorted: float) -> bool:
        window = max(4, self.steps // 5)
        has_stalled = len(readings) > window and readings[-1] - readings[-1 - window] < self.stalled * window
        is_late = len(readings) > self.overtime * self.steps + self.fine * 5
        return angle > self.forgotten or has_stalled or is_late or distorted > self.distortion

    def _longest_step(
        self, system: FlatSDE, t: float, dt: float, x: Tensor, rates: Tensor, angle: Tensor, spread: Tensor
    ) -> float | None:
        """Up to `dt`; None if no step will do."""
        fastest = max(float(rates.quantile(0.9)) / self.typical, float(rates.max()) / self.rarest)
        dt = min(dt, 1 / fastest) if fastest else dt
        blur = spread * angle.sin()
        shortest = _SHORTEST * (t or dt)
        while dt > shortest:
            at = [x.new_full((), t + share * dt) for share in (0, 0.5, 1)]
            F = torch.stack([system.written_drift(s, x) for s in at])
            D = torch.stack([system.noise.variance(system.sigma(s, x)).mean(0) for s in at])
            added = D[1] * dt / spread**2
            later = (angle.cos() * (-added / 2).exp()).acos().maximum((angle**2 + added * angle.cos() ** 2).sqrt())
            shares_of_limits = (
                self.reading(later) - self.reading(angle),
                added / (2 * self.typical),
                F.diff(2, 0)[0].abs().mean(0) * dt / (self.bend * blur),
                D.diff(2, 0)[0].abs() * dt / (self.bend * blur**2),
            )
            if all(bool((share <= 1).all()) for share in shares_of_limits):
                return dt
            dt *= _SHRINK
        return None


def before_breaks(times: Tensor) -> np.ndarray:
    """The numbers of the times at which the tiny steps around a break begin."""
    return np.flatnonzero((times.diff() < 3 * _BESIDE * times[1:]).numpy())


def _beside(breaks: Sequence[float], T: float | None, dtype: torch.dtype) -> list[float]:
    """The dtype holds them exactly, since rounding one would move it across a good part of its step."""
    ends = np.array([0, *breaks, T or math.inf])
    gaps = np.diff(ends)
    offsets = np.minimum(_BESIDE * ends[1:-1], np.minimum(gaps[:-1], gaps[1:]) / 8)
    knots = torch.from_numpy(ends[1:-1, None] + offsets[:, None] * _SIDES).flatten().to(dtype)
    if not (knots.diff() > 0).all():
        raise DivkerError(f"Expected pulses that {dtype} can resolve, but one is shorter. Try float64.")
    return knots.tolist()


def _first_step(system: FlatSDE, x: Tensor, blur: Tensor) -> float:
    """One that moves a state by no more than the blur that it starts with."""
    start = x.new_zeros(())
    speed = system.noise.variance(system.sigma(start, x)) / blur**2 + system.written_drift(start, x).abs() / blur
    return 1 / (float(speed.nan_to_num(0, 0, 0).mean(0).max()) or 1e3)


def _nonlinear_speed(system: FlatSDE, t: Tensor, x: Tensor, spread: Tensor) -> Tensor:
    """In spreads, `(M,)`. It compares strangers, and is 0 for an affine drift with additive noise."""
    F = system.F(t, x)
    variance = system.noise.variance(system.sigma(t, x))
    by_drift = (F + F.roll(1, 0)) / 2 - system.F(t, (x + x.roll(1, 0)) / 2)
    by_noise = (variance - variance.roll(1, 0)) / (2 * spread)
    return torch.hypot(by_drift.abs().mean(0), by_noise.abs().mean(0)) / spread


def _step(integrator: Integrator, t: float, dt: float, x: Tensor, generator: torch.Generator) -> Tensor:
    now = x.new_full((), t)
    length = x.new_full((), dt)
    dB = integrator.increment(x, length, generator)
    following = integrator.step(now, length, x, dB)
    if not all_finite(following):
        raise fault_near(integrator.system, now, length, x, dB) or _explosion(t)
    return following


def _refuse_explosion(times: list[float], rates: list[float]) -> None:
    """Towards a blow-up the rate grows without end, and the steps shrink with it."""
    late = len(rates) * 3 // 4
    if rates[-1] > 10 * rates[late] and rates[-1] * times[-1] > 100:
        raise _explosion(times[-1])


def _explosion(t: float) -> SimulationError:
    return SimulationError(
        f"Expected paths that stay finite, but by t = {t:.4g} some run off ever faster, so the SDE blows up. Try "
        "checking the sign of the drift's steepest term, and the units in which the SDE sees the data."
    )


def _unreachable(system: FlatSDE, t: float, x: Tensor, T: float | None) -> DivkerError:
    return fault_at(system, x.new_full((), t), x) or DivkerError(
        f"Expected to reach T = {T} within {MOST_STEPS} steps, but the paths came to t = {t:.4g} only: the SDE is too "
        "stiff for that T, or is not defined up to it. Try leaving T out, as any T gives a right model."
    )
