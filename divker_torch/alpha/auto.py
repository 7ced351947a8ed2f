"""The schedule that chooses itself.

On each step of the pilot paths, the weight `a = w₀ + w₁ ∂Fᵢ/∂xᵢ + w₂ σᵢ²` that minimises `E|ν'|²` is found by
least squares. That is best for the next step only. In several dimensions, noise let into a direction that
will contract costs more later, so a second pilot run then tries the fit at a few larger gains.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from divker_torch.alpha.fitted import FittedSchedule, Pilot
from divker_torch.engine.acceleration import Workload
from divker_torch.errors import DivkerError
from divker_torch.recursion.formulas import mix
from divker_torch.systems.calculus import linearise
from divker_torch.systems.sde import FlatSDE

_RIDGE, _TINY = 1e-3, 1e-30
_WIDEST_REACH = 12  # steps, on each side, over which a fit is averaged
_GAINS = (1.0, 1.25, 1.6)
_TRIAL_PATHS = 96


class Auto(FittedSchedule):
    """The α of least variance, as a function of time and of the local contraction and noise.

    Args:
        per_coordinate: allow a rate for each coordinate, rather than one for the whole state.
        paths: the number of pilot paths; by default 4096 / M, and at least 256.
    """

    def __init__(self, per_coordinate: bool = True, paths: int | None = None) -> None:
        super().__init__(paths)
        self.per_coordinate = per_coordinate

    def forward(self, row: Tensor, system: FlatSDE, t: Tensor, x: Tensor) -> Tensor:
        if row.shape[-1] not in (1, x.shape[1]):
            raise DivkerError(f"α was fitted for {row.shape[-1]} coordinates, but x has {x.shape[1]}. Fit it again.")
        return _rate(row, self._features(system, t, x))

    def blank_row(self, x: Tensor) -> Tensor:
        return x.new_zeros(3, x.shape[1] if self.per_coordinate else 1)

    def fit(self, pilot: Pilot) -> tuple[Tensor, Tensor]:
        tables, mean_rate = self._fit_steps(pilot)
        if pilot.x.shape[1] == 1:
            return tables, mean_rate
        # Where the coordinates are alike, their mean fit has less sampling error than their own.
        shared = tables.mean(-1, keepdim=True).expand_as(tables)
        variants = torch.stack([gain * table for table in (tables, shared) for gain in _GAINS])
        best = _best_variants(pilot, variants)
        return variants[best, range(pilot.folds)], mean_rate * _GAINS[best[0] % len(_GAINS)]

    def _features(self, system: FlatSDE, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        # ∂Fᵢ/∂xᵢ through a fixed probe: α must be a function of x, and the feature need not be exact.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], int(x.shape[1])).tolist()
        z = torch.ones_like(x) * torch.tensor(signs, dtype=x.dtype, device=x.device)  # in the memory layout of x
        slope = z * linearise(partial(system.F, t), x)[1](z)
        variance = system.noise.variance(system.sigma(t, x))
        return (slope, variance) if self.per_coordinate else (slope.mean(1, True), variance.mean(1, True))

    def _fit_steps(self, pilot: Pilot) -> tuple[Tensor, Tensor]:
        def fit_step(clock: Tensor, x: Tensor, nu: Tensor, bits: Tensor) -> tuple[Tensor, ...]:
            _, t_next, dt, keep = clock.unbind()
            # Each path takes the step with ΔB and with −ΔB, which cancels the fit's noise of order 1/√dt.
            both = (torch.cat(pair) for pair in ((x, x), (nu, nu), (bits, ~bits)))
            branches = pilot.step.branches(clock, *both)
            found = (*branches, *self._features(pilot.step.system, t_next, branches[0]))
            x, carried, kernel, *features = (v.reshape(2, pilot.folds, -1, v.shape[1]) for v in found)
            w_0, w_1, w_2 = _least_squares(features, carried, kernel, (0, 2) if self.per_coordinate else (0, 2, 3))
            # The step that erases ν₀ has keep = 0, and a = 1 whatever the fit says.
            row = torch.cat([1 - keep + keep * w_0, keep * w_1, keep * w_2]) / dt
            rate = _rate(row, [feature[0] for feature in features]).flatten(0, 1)
            nu = mix(carried[0].flatten(0, 1), kernel[0].flatten(0, 1), rate * dt, keep)
            return x[0].flatten(0, 1), nu, row[:, :, 0].transpose(0, 1), rate.clamp(max=1 / dt).nanmean()

        x, nu, steps = pilot.x, pilot.nu, len(pilot.clocks)
        example = (pilot.clocks[0], x, nu, next(iter(pilot.noise)))
        advance = pilot.accelerate(fit_step, example, 0, Workload(2 * steps, 4 * steps * x.numel())) or fit_step
        rows, rates = [], []
        for clock, bits in zip(pilot.clocks, pilot.noise, strict=False):
            x, nu, row, rate = advance(clock, x, nu, bits)
            rows.append(row)
            rates.append(rate)
        return _smoothed(torch.stack(rows, 1).nan_to_num(0, 0, 0), pilot.clocks[:, 2]), torch.stack(rates)


def _rate(row: Tensor, features: Sequence[Tensor]) -> Tensor:
    w_0, w_1, w_2 = row.unbind()
    return torch.addcmul(torch.addcmul(w_0, w_1, features[0]), w_2, features[1]).clamp(min=0)


def _least_squares(
    features: Sequence[Tensor], carried: Tensor, kernel: Tensor, axes: tuple[int, ...]
) -> tuple[Tensor, Tensor, Tensor]:
    """The weights of `a = w₀ + w₁f₁ + w₂f₂` that minimise `|carried − a (carried − kernel)|²` over `axes`."""

    def total(values: Tensor) -> Tensor:
        # A pilot path that blows up is left out; if a returned path does too, that is reported.
        return values.nan_to_num(0, 0, 0).sum(axes, keepdim=True)

    gap = carried - kernel
    weight, target = gap * gap, carried * gap
    mass = total(weight) + _TINY
    # Gram-Schmidt on the features, under the weights. The ridge silences a feature that does not vary.
    mean_1, mean_2 = (total(weight * feature) / mass for feature in features)
    f_1, f_2 = features[0] - mean_1, features[1] - mean_2
    norm_1 = total(weight * f_1 * f_1) + _RIDGE * mass * mean_1**2 + _TINY
    overlap = total(weight * f_1 * f_2) / norm_1
    rest = f_2 - overlap * f_1
    w_2 = total(target * rest) / (total(weight * rest * rest) + _RIDGE * mass * mean_2**2 + _TINY)
    w_1 = total(target * f_1) / norm_1 - w_2 * overlap
    return total(target) / mass - w_1 * mean_1 - w_2 * mean_2, w_1, w_2


def _smoothed(tables: Tensor, dt: Tensor) -> Tensor:
    """Average each step's fit with its neighbours'. The window widens with the step, as α may fall like 1/t."""
    n = torch.arange(len(dt), device=dt.device)
    total, span = torch.zeros_like(tables), torch.zeros_like(dt)
    for offset in range(-_WIDEST_REACH, _WIDEST_REACH + 1):
        neighbour = (n + offset).clamp(0, len(dt) - 1)
        weight = dt[neighbour] * ((n // 4 >= abs(offset)) & (neighbour == n + offset))
        total, span = total + weight[:, None, None] * tables[:, neighbour], span + weight
    return total / span[:, None, None]


def _best_variants(pilot: Pilot, variants: Tensor) -> list[int]:
    """For each fold, the variant `(K, folds, N, 3, ·)` with the least `E|ν|²` at the output times.

    All run on the same new noise, and the first stands unless another beats it by two standard errors.
    """
    K, folds, M = len(variants), pilot.folds, pilot.x.shape[1]
    x, nu = (start.view(folds, -1, M)[:, :_TRIAL_PATHS].flatten(0, 1) for start in (pilot.x, pilot.nu))
    paths, noise = len(x) // folds, replace(pilot.noise, seed=pilot.noise.seed + 1, rows=len(x))

    def try_step(clock: Tensor, rows: Tensor, x: Tensor, nu: Tensor, bits: Tensor) -> tuple[Tensor, ...]:
        row = rows.flatten(0, 1)[:, None].expand(-1, paths, -1, -1).flatten(0, 1).transpose(0, 1)
        return pilot.step(clock, row, x, nu, bits.repeat(K, 1))

    x, nu, steps = x.repeat(K, 1), nu.repeat(K, 1), len(pilot.clocks)
    by_step = variants.movedim(2, 0).contiguous()
    example = (pilot.clocks[0], by_step[0], x, nu, next(iter(noise)))
    advance = pilot.accelerate(try_step, example, 0, Workload(steps, steps * x.numel())) or try_step
    cost, stops = x.new_zeros(K, folds, paths), set(pilot.stops)
    for n, (clock, rows, bits) in enumerate(zip(pilot.clocks, by_step, noise, strict=False), 1):
        x, nu = advance(clock, rows, x, nu, bits)
        if n in stops:
            squares = nu.square().sum(1).view_as(cost)
            cost += squares / squares[0].nanmean(-1, keepdim=True)
    change = cost - cost[0]
    upper_bound = change.mean(-1) + 2 * change.std(-1) / paths**0.5
    return torch.where(upper_bound < 0, change.mean(-1), 0).argmin(0).tolist()
