"""The schedule that chooses itself.

On each step of the pilot paths, the weight `a = w₀ + w₁ ∂Fᵢ/∂xᵢ + w₂ σᵢ²` that minimises `E|ν'|²` is found by
least squares, and then a matrix gain on what those rates leave. That is best for the next step only. In several
dimensions, noise let into a direction that will contract costs more later, so a second pilot run then tries the fit
at a few larger sizes, and without the matrix or the features.

A row of the table is `(1, M)` for w₀ alone, `(3, M)` for the weights, or `(3 + K, M)` with the transposed gain
below them.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from divker_torch.alpha.fitted import FittedSchedule, Pilot
from divker_torch.alpha.least_squares import fit_gain, fit_rates, smoothed
from divker_torch.engine.acceleration import Workload
from divker_torch.engine.layout import with_layout
from divker_torch.errors import DivkerError
from divker_torch.recursion.formulas import mix_by_rate
from divker_torch.systems.calculus import Field, linearise
from divker_torch.systems.sde import FlatSDE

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

    def __init__(self, per_coordinate: bool = True, paths: int | None = None) -> None:
        super().__init__(paths)
        self.per_coordinate = per_coordinate

    def forward(self, row: Tensor, system: FlatSDE, t: Tensor, x: Tensor) -> Tensor:
        if row.shape[-1] not in (1, x.shape[1]) or len(row) not in (1, 3, 3 + system.channels):
            raise DivkerError(f"α was fitted for another system, of {row.shape[-1]} coordinates. Fit it again.")
        return row.expand(x.shape[0], -1) if len(row) == 1 else _rate(row, self._features(system, t, x))

    def gain(self, row: Tensor, system: FlatSDE, t: Tensor, x: Tensor) -> Field | None:
        return None if row.shape[0] <= 3 else lambda r: r @ row[3:]

    def fit(self, pilot: Pilot) -> tuple[Tensor, Tensor]:
        M, system = pilot.x.shape[1], pilot.step.system
        widest = _WIDEST_NEEDED_MATRIX if system.gain_form else _WIDEST_MATRIX * self.per_coordinate
        with_matrix = (M > 1 or system.gain_form) and widest >= M
        with_matrix &= system.gain_form or len(pilot.clocks) * M * M < _LARGEST_TABLE
        enough = self.paths or max(_PATHS_A_COORDINATE * M, self.pilot_paths(M))
        if system.gain_form and with_matrix:
            pilot = pilot.with_paths(min(enough, max(4096, 8 * M)))
        tables, means = self._fit_steps(pilot, with_matrix)
        if with_matrix and not system.gain_form:
            with_matrix = bool(tables[:, :, 3:].flatten(2).any(2).float().mean() > 0.25)
            affordable = enough <= max(_CHEAP_PILOT, pilot.served // 16)
            if with_matrix and affordable and enough * pilot.folds > 1.5 * len(pilot.x):
                tables, means = self._fit_steps(pilot.with_paths(enough), True)
        # α may fall like 1/t, and the gain of a coordinate that the noise reaches late like a higher power.
        pace = 12 if system.gain_form else 4
        tables = smoothed(tables if with_matrix else tables[:, :, :3], pilot.clocks[:, 2], pace)
        mean_rate = means.mean((0, 2, 3))
        if M == 1:
            return tables, mean_rate
        rates = tables.index_fill(2, torch.arange(3, tables.shape[2], device=tables.device), 0)
        # Where the coordinates are alike, their mean fit has less sampling error than their own.
        shared = rates.mean(-1, keepdim=True).expand_as(rates)
        # And where the features tell little, their weights are all sampling error.
        plain = torch.zeros_like(rates)
        plain[:, :, :1] = smoothed(means, pilot.clocks[:, 2], pace)
        kinds = [tables] if system.gain_form else [tables, shared, plain]
        variants = torch.stack([size * table for table in kinds for size in _SIZES])
        best = self._best_variants(pilot, variants)
        chosen = variants[best, range(pilot.folds)]
        used = next((rows for rows in (1, 3) if not chosen[:, :, rows:].any()), None)
        return chosen[:, :, :used], mean_rate * _SIZES[best[0] % len(_SIZES)]

    def _features(self, system: FlatSDE, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        # ∂Fᵢ/∂xᵢ through a fixed probe: α must be a function of x, and the feature need not be exact.
        z = torch.ones_like(x) * system.signs(x)  # in the memory layout of x
        slope = z * linearise(partial(system.F, t), x)[1](z)
        variance = system.noise.variance(system.sigma(t, x))
        return (slope, variance) if self.per_coordinate else (slope.mean(1, True), variance.mean(1, True))

    def _measured(self, nu: Tensor, features: Sequence[Tensor]) -> Tensor:
        return nu * features[1].sqrt() if self.in_noise_units else nu

    def _stepper(self, pilot: Pilot, rows: int, groups: tuple[int, ...]) -> Callable[..., list[Tensor]]:
        """One step of that many rows: x', carried, kernel, the innovation and two features, with rows in `groups`."""

        def parts(clock: Tensor, x: Tensor, nu: Tensor, bits: Tensor, *context: Tensor) -> tuple[Tensor, ...]:
            step = pilot.step.given(*context)
            found = step.branches(clock, x, nu, bits)
            return *found[:3], step.innovation(clock[1], found), *self._features(step.system, clock[1], found.x)

        x, steps, batched = pilot.x, len(pilot.clocks), 3 + len(pilot.context)
        example = (pilot.clocks[steps // 2], x, x.cos(), next(iter(pilot.noise)), *pilot.context)
        work = Workload(2 * steps, 2 * steps * rows * x.shape[1])
        net = pilot.accelerate(parts, example, batched, work)
        advance = with_layout(parts, batched) if net is None else net.for_new_paths()
        return lambda *args: [part.contiguous().view(*groups, -1, part.shape[1]) for part in advance(*args)]

    def _fit_steps(self, pilot: Pilot, with_matrix: bool) -> tuple[Tensor, Tensor]:
        """Each fold's table, and its mean α as a table of w₀ alone."""
        stepped = self._stepper(pilot, 2 * len(pilot.x), (2, pilot.folds))
        erased = not pilot.clocks[0, 3]
        x, nu, context, rows, rates = pilot.x, pilot.nu, [part.repeat(2, 1) for part in pilot.context], [], []
        for clock, bits in pilot.steps(pilot.noise):
            _, _, dt, keep = clock.unbind()
            # Each path takes the step with ΔB and with −ΔB, which cancels the fit's noise of order 1/√dt.
            both = (torch.cat(pair) for pair in ((x, x), (nu, nu), (bits, ~bits)))
            x, carried, kernel, r, *features = stepped(clock, *both, *context)
            axes = (0, 2) if self.per_coordinate else (0, 2, 3)
            measured = self._measured(carried, features), self._measured(kernel, features)
            w_0, w_1, w_2 = fit_rates(features, *measured, axes, erased)
            # The step that erases ν₀ has keep = 0, and a = 1 whatever the fit says.
            row = torch.cat([1 - keep + keep * w_0, keep * w_1, keep * w_2]) / dt
            rate = _rate(row, features)
            nu = mix_by_rate(carried, kernel, rate * dt, keep)
            row = row[:, :, 0].transpose(0, 1)
            if with_matrix:
                W = keep * fit_gain(nu, r, sceptical=not pilot.step.system.gain_form)
                nu, row = nu[:1] + r[:1] @ W, torch.cat([row.expand(-1, -1, W.shape[2]), W / dt], 1)
            x, nu = x[0].flatten(0, 1), nu[0].flatten(0, 1)
            rows.append(row)
            rates.append(rate[0].clamp(max=1 / dt).nanmean(1, True))
        return torch.stack(rows, 1).nan_to_num(0, 0, 0), torch.stack(rates, 1).nan_to_num(0, 0, 0)

    def _best_variants(self, pilot: Pilot, variants: Tensor) -> list[int]:
        """For each fold, the variant `(V, folds, N, ·, ·)` with the least `E|ν|²` at the output times.

        All run on the same new noise, and the first stands unless another beats it by two standard errors.
        """
        V, folds = len(variants), pilot.folds
        x, nu, *context = (
            start.view(folds, -1, start.shape[1])[:, :_TRIAL_PATHS].flatten(0, 1).repeat(V, 1)
            for start in (pilot.x, pilot.nu, *pilot.context)
        )
        paths, noise = len(x) // (V * folds), replace(pilot.noise, seed=pilot.noise.seed + 1, rows=len(x) // V)
        stepped, by_step = self._stepper(pilot, len(x), (V * folds,)), variants.flatten(0, 1).transpose(0, 1)
        cost, stops = x.new_zeros(V, folds, paths), set(pilot.stops)
        for n, (clock, bits) in enumerate(pilot.steps(noise)):
            (_, _, dt, keep), rows = clock.unbind(), by_step[n]
            x, carried, kernel, r, *features = stepped(clock, x, nu, bits.repeat(V, 1), *context)
            nu = mix_by_rate(carried, kernel, _rate(rows.transpose(0, 1)[:, :, None], features) * dt, keep)
            x, nu = x.flatten(0, 1), (nu if rows.shape[1] == 3 else nu + keep * dt * (r @ rows[:, 3:])).flatten(0, 1)
            if n + 1 in stops:
                squares = self._measured(nu, [f.flatten(0, 1) for f in features]).square().sum(1).view_as(cost)
                cost += squares / squares[0].nanmean(-1, keepdim=True)
        change = cost - cost[0]
        upper_bound = change.mean(-1) + 2 * change.std(-1) / paths**0.5
        return torch.where(upper_bound < 0, change.mean(-1), 0).argmin(0).tolist()


def _rate(row: Tensor, features: Sequence[Tensor]) -> Tensor:
    w_0, w_1, w_2 = row[:3].unbind()
    return torch.addcmul(torch.addcmul(w_0, w_1, features[0]), w_2, features[1]).clamp(min=0)
