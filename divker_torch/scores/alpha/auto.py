"""The schedule that chooses itself.

On each step of the pilot paths, the rate `α = w₀ + w₁ ∂Fᵢ/∂xᵢ + w₂ σᵢ²` that minimises `E|ν'|²` is found by
least squares, and then a matrix gain on what those rates leave. That is best for the next step only. In several
dimensions, noise let into a direction that will contract costs more later, so a second pilot run then tries the fit
at a few larger sizes, and without the matrix or the two features.

A step's entry in the table is `(1, M)` for w₀ alone, `(3, M)` for the weights, or `(3 + K, M)` with the transposed
gain below them. A step is given that entry below one more row: the pilot paths' spread, in which the features measure
each coordinate.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from divker_torch.compiler.acceleration import Workload
from divker_torch.compiler.layout import with_layout
from divker_torch.errors import DivkerError
from divker_torch.scores.alpha.fitted import Fit, FittedSchedule, Pilot
from divker_torch.scores.alpha.least_squares import fit_gain, fit_rates, smoothed
from divker_torch.scores.corrections import bounded_solve, next_nu
from divker_torch.solvers.schemes.base import Terms
from divker_torch.systems.calculus import Field, linearise
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.units import RunningSpread, jitter, nearby

_WEIGHTS = 3  # w₀, w₁ and w₂
_TYPICAL_PATHS, _LEVEL_PATHS = 256, 16  # for figures that need be right within a small factor only

Stepper = Callable[..., tuple[Terms, list[Tensor]]]


class _Fit(NamedTuple):
    """What one run of the pilot paths gives. The first axis runs over the folds, and N is the number of steps."""

    tables: Tensor  # (folds, N, ·, M or 1)
    means: Tensor  # the mean α, as tables of w₀ alone
    spreads: Tensor  # (folds, N, M)
    variance: Tensor  # the second feature's mean, (folds, M or 1)
    typical: Tensor  # the 90% quantile of |ν| at the output times, (times, M)


class Auto(FittedSchedule):
    """The α of least variance, fitted on pilot paths: extra paths that are run before those of the call.

    Its rates follow the time, the local contraction of the drift and the local noise. Where coordinates are coupled,
    it adds a matrix gain.

    Args:
        per_coordinate: allow a rate for each coordinate, and the matrix, rather than one rate for the whole state.
            Noise that does not reach every coordinate directly gets the matrix regardless.
        paths: the number of pilot paths. More give a better fit, at more cost. For M coordinates the default is
            4096 / M, since wider states give more numbers a path, but at least 256 while memory allows. Where a matrix
            helps it is 32 M, which keeps the matrix's sampling error to some percent of the variance.
    """

    spread: Tensor

    _sizes = (1.0, 1.25, 1.6)  # multiples of the fit that are tried; the variance is flat around its minimum
    _firmer_by = 1.5  # times the mean α
    _trial_paths = 96  # for each variant; they share their noise, so a few tell them apart
    _paths_a_coordinate = 32  # for a matrix, whose sampling error adds about M / paths to the variance
    _cheap_pilot = 1024  # a matrix gets its paths if they are this few,
    _pilot_share = 16  # or this many times fewer than the call's
    _widest_matrix = 64  # coordinates; it costs M² a path
    _widest_needed_matrix = 512  # where the noise does not reach every coordinate
    _largest_table = 2**27  # entries over all steps, half a gigabyte
    _useful_share = 0.25  # of the steps, on which the matrix must stand out from sampling error to be kept
    _pace = 4  # steps in which the smoothing window widens by one, as α may fall like 1/t
    _pace_of_needed_matrix = 12  # the gain of a coordinate that the noise reaches late falls faster

    def __init__(self, per_coordinate: bool = True, paths: int | None = None) -> None:
        super().__init__(paths)
        self.per_coordinate = per_coordinate
        self.expect("spread")

    def store(self, coefficients: Tensor) -> None:
        self.spread = coefficients[:, :1]
        self.table = coefficients[:, 1:]

    def stored(self) -> Tensor:
        # A fit with no spread measured all coordinates in the user's units.
        return torch.cat([self.spread if len(self.spread) else torch.ones_like(self.table[:, :1]), self.table], 1)

    def with_rates(self, rates: Tensor) -> "Auto":
        """For the package's own use: a copy with these rates on the steps of its fit, `(N,)`, and no matrix."""
        plain = copy.deepcopy(self)
        plain.mean_rate = rates.to(self.table)
        plain.table = plain.mean_rate[:, None, None].repeat(1, 1, self.table.shape[2])
        return plain

    def forward(self, row: Tensor, system: FlatSDE, t: Tensor, x: Tensor) -> Tensor:
        spread = row[0]
        weights = row[1:]
        if row.shape[-1] not in (1, x.shape[1]) or len(weights) not in (1, _WEIGHTS, _WEIGHTS + system.channels):
            raise DivkerError(
                f"Expected an α for this system of {x.shape[1]} coordinates, but it was fitted for another system, of "
                f"{row.shape[-1]}. Try freeze(False), so that it is fitted again."
            )
        if len(weights) == 1:
            return weights.expand(x.shape[0], -1)
        return _rate(weights, self._features(system, t, x, spread))

    def gain(self, row: Tensor, system: FlatSDE, t: Tensor, x: Tensor) -> Field | None:
        return None if row.shape[0] <= 1 + _WEIGHTS else lambda r: r @ row[1 + _WEIGHTS :]

    def fit(self, pilot: Pilot) -> Fit:
        M = pilot.x.shape[1]
        dt = pilot.timings[:, 2]
        # A rate cannot reach a coordinate that has no noise of its own; only a matrix can.
        needs_matrix = not pilot.step.divides_by_noise
        found = self._fit_needed_matrix(pilot) if needs_matrix else self._fit_optional_matrix(pilot)
        levels = _noise_levels(pilot)
        tables = smoothed(found.tables, dt, levels, self._pace_of_needed_matrix if needs_matrix else self._pace)
        mean_rate = found.means.mean((0, 2, 3))
        if M > 1:
            kinds = [tables]
            if not needs_matrix:
                # Where the features tell little, their weights are all sampling error.
                of_time_alone = torch.zeros_like(tables)
                of_time_alone[:, :, :1] = smoothed(found.means, dt, levels, self._pace)
                kinds += [_pooled(tables, found.variance), of_time_alone]
            variants = torch.stack([size * table for table in kinds for size in self._sizes])
            best = self._best_variants(pilot, variants, found.spreads)
            tables = variants[best, range(pilot.folds)]
            mean_rate = mean_rate * self._sizes[best[0] % len(self._sizes)]
            tables = tables[:, :, : next((rows for rows in (1, _WEIGHTS) if not tables[:, :, rows:].any()), None)]
        return Fit(torch.cat([found.spreads[:, :, None], tables.expand(-1, -1, -1, M)], 2), mean_rate, found.typical)

    def firmer(self, fit: Fit) -> Fit:
        tables = fit.tables.clone()
        tables[:, :, 1] += (self._firmer_by - 1) * fit.mean_rate[:, None]
        return replace(fit, tables=tables, mean_rate=self._firmer_by * fit.mean_rate)

    def _matrix_paths(self, M: int) -> int:
        return self.paths or max(self._paths_a_coordinate * M, self.pilot_paths(M))

    def _fit_needed_matrix(self, pilot: Pilot) -> _Fit:
        if (M := pilot.x.shape[1]) > self._widest_needed_matrix:
            return self._fit_steps(pilot, None)
        paths = min(self._matrix_paths(M), max(4096, 8 * M))  # the cap keeps a wide pilot affordable
        return self._fit_steps(pilot.with_paths(paths), partial(fit_gain, shrink=False))

    def _fit_optional_matrix(self, pilot: Pilot) -> _Fit:
        M = pilot.x.shape[1]
        fit_matrix = partial(fit_gain, shrink=True)
        is_affordable = self._widest_matrix >= M and len(pilot.timings) * M * M < self._largest_table
        if not (self.per_coordinate and M > 1 and is_affordable):
            return self._fit_steps(pilot, None)
        found = self._fit_steps(pilot, fit_matrix)
        paths = self._matrix_paths(M)
        if found.tables[:, :, _WEIGHTS:].flatten(2).any(2).float().mean() <= self._useful_share:
            return found._replace(tables=found.tables[:, :, :_WEIGHTS])
        is_cheap = paths <= max(self._cheap_pilot, pilot.call_paths // self._pilot_share)
        if is_cheap and paths * pilot.folds > 1.5 * len(pilot.x):  # a second run needs clearly more paths to repay
            return self._fit_steps(pilot.with_paths(paths), fit_matrix)
        return found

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

    def _unit_free(self, nu: Tensor, features: Sequence[Tensor], spread: Tensor) -> Tensor:
        """ν, such that its coordinates can be added up."""
        return nu * (features[1].sqrt() / self._length(spread) * spread if self.in_noise_units else spread)

    def _stepper(self, pilot: Pilot, rows: int, groups: tuple[int, ...]) -> Stepper:
        """A fast step of that many rows. It gives the terms of ν' and the two features, with the rows in `groups`."""

        def parts(
            timing: Tensor, spread: Tensor, x: Tensor, nu: Tensor, bits: Tensor, *context: Tensor
        ) -> tuple[Tensor, ...]:
            step = pilot.step.given(*context)
            terms = step.terms(step.move(timing, spread, x, bits), nu)
            features = self._features(step.system, timing[1], terms.x, spread)
            return *terms[:3], step.innovation(timing[1], terms), *features

        x = pilot.x
        steps = len(pilot.timings)
        batched = 4 + len(pilot.context)
        scale = pilot.step.system.scale
        states = scale.expand_as(x), nearby(x, scale), jitter(x).flip(0) / scale
        example = (pilot.timings[steps // 2], *states, next(iter(pilot.noise)), *pilot.context)
        net = pilot.accelerate(
            parts,
            example,
            batched,
            Workload(2 * steps, 2 * steps * rows * x.shape[1]),
        )
        advance = with_layout(parts, batched) if net is None else net.for_new_paths()

        def grouped(*args: Tensor) -> tuple[Terms, list[Tensor]]:
            found = [part.contiguous().view(*groups, -1, part.shape[1]) for part in advance(*args)]
            return Terms(*found[:4]), found[4:]

        return grouped

    def _fit_steps(self, pilot: Pilot, fit_matrix: Callable[[Tensor, Tensor], Tensor] | None) -> _Fit:
        stepped = self._stepper(pilot, 2 * len(pilot.x), (2, pilot.folds))
        system = pilot.step.system
        running = RunningSpread(system.scale, system.space.lengths)
        x = pilot.x
        nu = pilot.nu
        context = [part.repeat(2, 1) for part in pilot.context]
        rows = []
        rates = []
        spreads = list[Tensor]()
        variances = []
        stops = set(pilot.stops)
        typical = {0: _typical(nu)}
        for n, (timing, bits) in enumerate(pilot.steps(pilot.noise)):
            _, _, dt, keep = timing.unbind()
            latest = running(n, pilot.by_fold(x))
            if not n or latest is not spreads[-1]:
                spread = latest[None, :, None]
                by_row = pilot.by_row(latest).repeat(2, 1)
                area = self._length(spread) ** 2
            # Each path takes the step with ΔB and with −ΔB, which cancels the fit's noise of order 1/√dt.
            both = (torch.cat(pair) for pair in ((x, x), (nu, nu), (bits, ~bits)))
            terms, features = stepped(timing, by_row, *both, *context)
            axes = (0, 2) if self.per_coordinate else (0, 2, 3)
            # The regressions see pure numbers, whose squares no choice of units can make overflow.
            pure = features[0] * dt, features[1] * (dt / area)
            carried, kernel = (self._unit_free(part, features, spread) for part in (terms.carried, terms.kernel))
            starts_huge = pilot.from_kernel or self.in_noise_units  # in training, also from the score of a slight blur
            w_0, w_1, w_2 = fit_rates(pure, carried, kernel, axes=axes, rising=starts_huge)
            # The step that erases ν₀ has keep = 0, and α dt = 1 whatever the fit says.
            row = torch.cat([(1 - keep + keep * w_0) / dt, keep * w_1, keep * w_2 / area])
            rate = _rate(row, features)
            nu = next_nu(terms, rate, None, dt, keep)
            row = row[:, :, 0].transpose(0, 1)
            if fit_matrix is not None and terms.r is not None:
                G = fit_matrix(nu * spread, terms.r * dt.sqrt()) * (keep / (dt.sqrt() * spread[0]))
                nu = next_nu(terms, rate, terms.r.nan_to_num(0, 0, 0) @ G, dt, keep)
                row = torch.cat([row.expand(-1, -1, G.shape[2]), G], 1)
            x = terms.x[0].flatten(0, 1)
            nu = nu[0].flatten(0, 1)
            if n + 1 in stops:
                typical[n + 1] = _typical(nu)
            rows.append(row)
            rates.append(rate[0].clamp(max=1 / dt).nanmean(1, True))
            spreads.append(latest)
            variances.append(features[1][0, :, : self._trial_paths])
        tables, means = (torch.stack(part, 1).nan_to_num(0, 0, 0) for part in (rows, rates))
        some_variances = torch.cat(variances[:: 1 + n // 16], 1)  # a mean needs only some of the steps
        at_outputs = torch.stack([typical[max(stop, 0)] for stop in pilot.stops])
        return _Fit(tables, means, torch.stack(spreads, 1), some_variances.nanmean(1), at_outputs)

    def _best_variants(self, pilot: Pilot, variants: Tensor, spreads: Tensor) -> list[int]:
        """For each fold, the variant `(V, folds, N, ·, ·)` with the least `E|ν|²` at the output times.

        All run on the same new noise, and the first stands unless another beats it by two standard errors.
        """
        V = len(variants)
        folds = pilot.folds
        x, nu, *context = (
            pilot.by_fold(start)[:, : self._trial_paths].flatten(0, 1).repeat(V, 1)
            for start in (pilot.x, pilot.nu, *pilot.context)
        )
        paths = len(x) // (V * folds)
        noise = replace(pilot.noise, seed=pilot.noise.seed + 1, rows=len(x) // V)
        stepped = self._stepper(pilot, len(x), (V * folds,))
        by_step = variants.flatten(0, 1).transpose(0, 1)
        cost = x.new_zeros(V, folds, paths)
        stops = set(pilot.stops)
        for n, (timing, bits) in enumerate(pilot.steps(noise)):
            _, _, dt, keep = timing.unbind()
            rows = by_step[n]
            spread = spreads[None, :, n, None].expand(V, -1, paths, -1).flatten(0, 2)
            terms, features = stepped(timing, spread, x, nu, bits.repeat(V, 1), *context)
            has_gain = rows.shape[1] > _WEIGHTS
            gained = terms.r.nan_to_num(0, 0, 0) @ rows[:, _WEIGHTS:] if has_gain and terms.r is not None else None
            nu = next_nu(terms, _rate(rows.transpose(0, 1)[:, :, None], features), gained, dt, keep)
            x = terms.x.flatten(0, 1)
            nu = nu.flatten(0, 1)
            if n + 1 in stops:
                squares = self._unit_free(nu, [f.flatten(0, 1) for f in features], spread).square().sum(1).view_as(cost)
                cost += squares / squares[0].nanmean(-1, keepdim=True)
        change = cost - cost[0]
        upper_bound = change.mean(-1) + 2 * change.std(-1) / paths**0.5
        return torch.where(upper_bound < 0, change.mean(-1), 0).argmin(0).tolist()


def _typical(nu: Tensor) -> Tensor:
    some = nu[:: 1 + len(nu) // _TYPICAL_PATHS].abs().nan_to_num(0, 0, 0)
    return some.sort(0).values[len(some) * 9 // 10]


def _noise_levels(pilot: Pilot) -> Tensor:
    """Each coordinate's σ² in the middle of each step, at fixed states, `(N, ·)`.

    In the gain form a rate acts through a stand-in for Σ⁻ᵀ, which may change far more than σ. Its square counts too.
    """
    system = pilot.step.given(*pilot.context).system
    if not system.uses_time:
        return torch.ones_like(pilot.timings[:, :1])
    x = nearby(pilot.x[:_LEVEL_PATHS], system.scale)
    system = system.of_rows(torch.arange(_LEVEL_PATHS))

    def levels(t: Tensor, t_next: Tensor, dt: Tensor, _: Tensor) -> Tensor:
        variance = system.noise.variance(system.sigma((t + t_next) / 2, x))
        if pilot.step.divides_by_noise:
            return variance.nanmean(0)
        stand_in = bounded_solve(system, t, dt, x, x.new_ones(len(x), system.channels))
        return torch.cat([variance, stand_in.square()], 1).nanmean(0)

    return torch.stack([levels(*timing) for timing in pilot.timings])


def _pooled(tables: Tensor, variance: Tensor) -> Tensor:
    """The rates alone, averaged over the coordinates. Where these are alike, that has less sampling error."""
    pooled = torch.zeros_like(tables)
    variance = variance[:, None]
    pooled[:, :, :2] = tables[:, :, :2].mean(-1, keepdim=True)
    pooled[:, :, 2] = ((tables[:, :, 2] * variance).mean(-1, keepdim=True) / variance).nan_to_num(0, 0, 0)
    return pooled


def _rate(row: Tensor, features: Sequence[Tensor]) -> Tensor:
    w_0, w_1, w_2 = row[:_WEIGHTS].unbind()
    return torch.addcmul(torch.addcmul(w_0, w_1, features[0]), w_2, features[1]).clamp(min=0)
