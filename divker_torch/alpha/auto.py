"""The schedule that chooses itself.

On each step of the pilot paths, the weight `a = w₀ + w₁ ∂Fᵢ/∂xᵢ + w₂ σᵢ²` that minimises `E|ν'|²` is found by
least squares, and then a matrix gain on what those rates leave. That is best for the next step only. In several
dimensions, noise let into a direction that will contract costs more later, so a second pilot run then tries the fit
at a few larger sizes, and without the matrix or the features.

A step's entry in the table is `(1, M)` for w₀ alone, `(3, M)` for the weights, or `(3 + K, M)` with the transposed
gain below them. A step is given that entry below one more row: the pilot paths' spread, in which the features measure
each coordinate.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from divker_torch.alpha.fitted import FittedSchedule, Pilot
from divker_torch.alpha.least_squares import fit_gain, fit_rates, smoothed
from divker_torch.compiler.acceleration import Workload
from divker_torch.compiler.layout import with_layout
from divker_torch.errors import DivkerError
from divker_torch.recursion.formulas import mix_by_rate
from divker_torch.systems.calculus import Field, linearise
from divker_torch.systems.sde import FlatSDE
from divker_torch.systems.units import RunningSpread, wobble

_SIZES = (1.0, 1.25, 1.6)
_TRIAL_PATHS, _CHEAP_PILOT = 96, 1024
_PATHS_A_COORDINATE = 32  # for a matrix, whose sampling error adds about M / paths to the variance
_WIDEST_MATRIX, _WIDEST_NEEDED_MATRIX, _LARGEST_TABLE = 64, 512, 2**27


class Auto(FittedSchedule):
    """The α of least variance: rates that follow time and the local contraction and noise, and a matrix gain.

    Args:
        per_coordinate: allow a rate for each coordinate, and the matrix, rather than one rate for the whole state.
            Noise that does not reach every coordinate directly gets the matrix regardless.
        paths: the number of pilot paths; by default 4096 / M, and mostly 256 at least; or 32 M where a matrix helps.
    """

    added_later = ("spread",)
    spread: Tensor

    def __init__(self, per_coordinate: bool = True, paths: int | None = None) -> None:
        super().__init__(paths)
        self.per_coordinate = per_coordinate
        self.expect("spread")

    def store(self, coefficients: Tensor) -> None:
        self.spread, self.table = coefficients[:, :1], coefficients[:, 1:]

    def stored(self) -> Tensor:
        # A fit from before the spread was kept measured all coordinates in their own units.
        return torch.cat([self.spread if len(self.spread) else torch.ones_like(self.table[:, :1]), self.table], 1)

    def forward(self, row: Tensor, system: FlatSDE, t: Tensor, x: Tensor) -> Tensor:
        spread, weights = row[0], row[1:]
        if row.shape[-1] not in (1, x.shape[1]) or len(weights) not in (1, 3, 3 + system.channels):
            raise DivkerError(f"α was fitted for another system, of {row.shape[-1]} coordinates. Fit it again.")
        if len(weights) == 1:
            return weights.expand(x.shape[0], -1)
        return _rate(weights, self._features(system, t, x, spread))

    def gain(self, row: Tensor, system: FlatSDE, t: Tensor, x: Tensor) -> Field | None:
        return None if row.shape[0] <= 4 else lambda r: r @ row[4:]

    def fit(self, pilot: Pilot) -> tuple[Tensor, Tensor]:
        M, system = pilot.x.shape[1], pilot.step.system
        widest = _WIDEST_NEEDED_MATRIX if system.gain_form else _WIDEST_MATRIX * self.per_coordinate
        with_matrix = (M > 1 or system.gain_form) and widest >= M
        with_matrix &= system.gain_form or len(pilot.clocks) * M * M < _LARGEST_TABLE
        enough = self.paths or max(_PATHS_A_COORDINATE * M, self.pilot_paths(M))
        if system.gain_form and with_matrix:
            pilot = pilot.with_paths(min(enough, max(4096, 8 * M)))
        found = self._fit_steps(pilot, with_matrix)
        if with_matrix and not system.gain_form:
            with_matrix = bool(found.tables[:, :, 3:].flatten(2).any(2).float().mean() > 0.25)
            affordable = enough <= max(_CHEAP_PILOT, pilot.served // 16)
            if with_matrix and affordable and enough * pilot.folds > 1.5 * len(pilot.x):
                found = self._fit_steps(pilot.with_paths(enough), True)
        # α may fall like 1/t, and the gain of a coordinate that the noise reaches late like a higher power.
        pace = 12 if system.gain_form else 4
        tables = smoothed(found.tables if with_matrix else found.tables[:, :, :3], pilot.clocks[:, 2], pace)
        mean_rate = found.means.mean((0, 2, 3))
        if M > 1:
            kinds = [tables]
            if not system.gain_form:
                # Where the features tell little, their weights are all sampling error.
                plain = torch.zeros_like(tables)
                plain[:, :, :1] = smoothed(found.means, pilot.clocks[:, 2], pace)
                kinds += [_pooled(tables, found.variance), plain]
            variants = torch.stack([size * table for table in kinds for size in _SIZES])
            best = self._best_variants(pilot, variants, found.spreads)
            tables, mean_rate = variants[best, range(pilot.folds)], mean_rate * _SIZES[best[0] % len(_SIZES)]
            tables = tables[:, :, : next((rows for rows in (1, 3) if not tables[:, :, rows:].any()), None)]
        return torch.cat([found.spreads[:, :, None], tables.expand(-1, -1, -1, M)], 2), mean_rate

    def _features(self, system: FlatSDE, t: Tensor, x: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        # ∂Fᵢ/∂xᵢ through a fixed probe: α must be a function of x, and the feature need not be exact.
        z = system.probe(torch.ones_like(x) * system.signs(x), spread)  # in the memory layout of x
        slope = z.right * linearise(partial(system.F, t), x)[1](z.left)
        variance = system.noise.variance(system.sigma(t, x))
        if self.per_coordinate:
            return slope, variance
        return slope.mean(1, True), (variance * (self._length(spread) / spread) ** 2).mean(1, True)

    def _length(self, spread: Tensor) -> Tensor:
        """The length in which the second feature is a variance."""
        return spread if self.per_coordinate else spread.log().mean(-1, keepdim=True).exp()

    def _measured(self, nu: Tensor, features: Sequence[Tensor], spread: Tensor) -> Tensor:
        """ν, such that its coordinates can be added up."""
        return nu * (features[1].sqrt() / self._length(spread) * spread if self.in_noise_units else spread)

    def _stepper(self, pilot: Pilot, rows: int, groups: tuple[int, ...]) -> Callable[..., list[Tensor]]:
        """One step of that many rows: x', carried, kernel, the innovation and two features, with rows in `groups`."""

        def parts(
            clock: Tensor, spread: Tensor, x: Tensor, nu: Tensor, bits: Tensor, *context: Tensor
        ) -> tuple[Tensor, ...]:
            step = pilot.step.given(*context)
            found = step.branches(clock, spread, x, nu, bits)
            features = self._features(step.system, clock[1], found.x, spread)
            return *found[:3], step.innovation(clock[1], found), *features

        x, steps, batched, scale = pilot.x, len(pilot.clocks), 4 + len(pilot.context), pilot.step.system.scale
        states = scale.expand_as(x), x + wobble(x) * scale / 4, wobble(x).flip(0) / scale
        example = (pilot.clocks[steps // 2], *states, next(iter(pilot.noise)), *pilot.context)
        work = Workload(2 * steps, 2 * steps * rows * x.shape[1])
        net = pilot.accelerate(parts, example, batched, work)
        advance = with_layout(parts, batched) if net is None else net.for_new_paths()
        return lambda *args: [part.contiguous().view(*groups, -1, part.shape[1]) for part in advance(*args)]

    def _fit_steps(self, pilot: Pilot, with_matrix: bool) -> "_Fit":
        stepped = self._stepper(pilot, 2 * len(pilot.x), (2, pilot.folds))
        erased, running = not pilot.clocks[0, 3], RunningSpread(pilot.step.system.scale)
        x, nu, context = pilot.x, pilot.nu, [part.repeat(2, 1) for part in pilot.context]
        rows, rates, spreads, variances = [], [], list[Tensor](), []
        for n, (clock, bits) in enumerate(pilot.steps(pilot.noise)):
            (_, _, dt, keep), latest = clock.unbind(), running(n, pilot.by_fold(x))
            if not n or latest is not spreads[-1]:
                spread, by_row = latest[None, :, None], pilot.by_row(latest).repeat(2, 1)
                area = self._length(spread) ** 2
            # Each path takes the step with ΔB and with −ΔB, which cancels the fit's noise of order 1/√dt.
            both = (torch.cat(pair) for pair in ((x, x), (nu, nu), (bits, ~bits)))
            x, carried, kernel, r, *features = stepped(clock, by_row, *both, *context)
            axes = (0, 2) if self.per_coordinate else (0, 2, 3)
            # The regressions see pure numbers, whose squares no choice of units can make overflow.
            pure = features[0] * dt, features[1] * (dt / area)
            measured = (self._measured(part, features, spread) for part in (carried, kernel))
            w_0, w_1, w_2 = fit_rates(pure, *measured, axes=axes, rising=erased)
            # The step that erases ν₀ has keep = 0, and a = 1 whatever the fit says.
            row = torch.cat([(1 - keep + keep * w_0) / dt, keep * w_1, keep * w_2 / area])
            rate = _rate(row, features)
            nu = mix_by_rate(carried, kernel, rate * dt, keep)
            row = row[:, :, 0].transpose(0, 1)
            if with_matrix:
                W = fit_gain(nu * spread, r * dt.sqrt(), sceptical=not pilot.step.system.gain_form)
                W = W * (keep * dt.sqrt() / spread[0])
                nu = nu[:1] + r[:1].nan_to_num(0, 0, 0) @ W
                row = torch.cat([row.expand(-1, -1, W.shape[2]), W / dt], 1)
            x, nu = x[0].flatten(0, 1), nu[0].flatten(0, 1)
            rows.append(row)
            rates.append(rate[0].clamp(max=1 / dt).nanmean(1, True))
            spreads.append(latest)
            variances.append(features[1][0, :, :_TRIAL_PATHS])
        tables, means = (torch.stack(part, 1).nan_to_num(0, 0, 0) for part in (rows, rates))
        return _Fit(tables, means, torch.stack(spreads, 1), torch.cat(variances[:: 1 + n // 16], 1).nanmean(1))

    def _best_variants(self, pilot: Pilot, variants: Tensor, spreads: Tensor) -> list[int]:
        """For each fold, the variant `(V, folds, N, ·, ·)` with the least `E|ν|²` at the output times.

        All run on the same new noise, and the first stands unless another beats it by two standard errors.
        """
        V, folds = len(variants), pilot.folds
        x, nu, *context = (
            pilot.by_fold(start)[:, :_TRIAL_PATHS].flatten(0, 1).repeat(V, 1)
            for start in (pilot.x, pilot.nu, *pilot.context)
        )
        paths, noise = len(x) // (V * folds), replace(pilot.noise, seed=pilot.noise.seed + 1, rows=len(x) // V)
        stepped, by_step = self._stepper(pilot, len(x), (V * folds,)), variants.flatten(0, 1).transpose(0, 1)
        cost, stops = x.new_zeros(V, folds, paths), set(pilot.stops)
        for n, (clock, bits) in enumerate(pilot.steps(noise)):
            (_, _, dt, keep), rows = clock.unbind(), by_step[n]
            spread = spreads[None, :, n, None].expand(V, -1, paths, -1).flatten(0, 2)
            x, carried, kernel, r, *features = stepped(clock, spread, x, nu, bits.repeat(V, 1), *context)
            nu = mix_by_rate(carried, kernel, _rate(rows.transpose(0, 1)[:, :, None], features) * dt, keep)
            nu = nu if rows.shape[1] == 3 else nu + keep * dt * (r.nan_to_num(0, 0, 0) @ rows[:, 3:])
            x, nu = x.flatten(0, 1), nu.flatten(0, 1)
            if n + 1 in stops:
                squares = self._measured(nu, [f.flatten(0, 1) for f in features], spread).square().sum(1).view_as(cost)
                cost += squares / squares[0].nanmean(-1, keepdim=True)
        change = cost - cost[0]
        upper_bound = change.mean(-1) + 2 * change.std(-1) / paths**0.5
        return torch.where(upper_bound < 0, change.mean(-1), 0).argmin(0).tolist()


class _Fit(NamedTuple):
    """What one run of the pilot paths gives. The first axis runs over the folds, and N is the number of steps."""

    tables: Tensor  # (folds, N, ·, M or 1)
    means: Tensor  # the mean α, as tables of w₀ alone
    spreads: Tensor  # (folds, N, M)
    variance: Tensor  # the second feature's mean, (folds, M or 1)


def _pooled(tables: Tensor, variance: Tensor) -> Tensor:
    """The rates alone, averaged over the coordinates. Where these are alike, that has less sampling error."""
    pooled, variance = torch.zeros_like(tables), variance[:, None]
    pooled[:, :, :2] = tables[:, :, :2].mean(-1, keepdim=True)
    pooled[:, :, 2] = ((tables[:, :, 2] * variance).mean(-1, keepdim=True) / variance).nan_to_num(0, 0, 0)
    return pooled


def _rate(row: Tensor, features: Sequence[Tensor]) -> Tensor:
    w_0, w_1, w_2 = row[:3].unbind()
    return torch.addcmul(torch.addcmul(w_0, w_1, features[0]), w_2, features[1]).clamp(min=0)
