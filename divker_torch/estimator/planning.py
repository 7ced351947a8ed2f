"""Turns one call of the estimator into chunks of paths, ready for a solver."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from divker_torch.alpha.fitted import FittedSchedule, Pilot
from divker_torch.alpha.cache import Occasion
from divker_torch.alpha.schedules import Schedule
from divker_torch.compiler.acceleration import AT_ONCE, Accelerator, Workload
from divker_torch.paths.grid import clocks
from divker_torch.compiler.layout import evenly_spaced, with_layout
from divker_torch.paths.randomness import NoiseStream, derive_seed, seeded
from divker_torch.estimator.chunk import Chunk
from divker_torch.estimator.first_steps import opened
from divker_torch.estimator.monitor import Watch
from divker_torch.recursion.opening import Opening
from divker_torch.recursion.step import Step
from divker_torch.systems.inspection import Inspection
from divker_torch.systems.units import wobble

_CPU_CHUNK, _DEVICE_CHUNK, _LEAST_ROWS = 2**18, 2**24, 128  # a CPU chunk stays in cache
_ALIGN, _EXAMPLE_ROWS = 16, 64
_FEWEST_TO_SPLIT = 32
_FOLDS, _PILOT_ROWS, _PILOT_NOISE, _PATHS, _OPENING = range(5)  # the uses of a seed
_PILOT_SEED = 0  # not the call's, so that a fit is the same whether it is made anew or recalled

Rows = Tensor | slice


@dataclass(frozen=True)
class Plan:
    step: Step
    schedule: Schedule
    inspection: Inspection
    x0: Tensor  # (B, M)
    nu0: Tensor | None
    erase: bool  # ν₀ is unknown, or is left unused
    context: tuple[Tensor, ...]  # none or one, (B, ·)
    opening: Opening | None
    times: Tensor
    stops: list[int]
    seed: int
    antithetic: bool
    compile: bool | str
    plain: bool  # neither trace nor compile
    chunk_size: int | None
    watch: Watch

    def chunks(self) -> Iterator[tuple[Rows, Chunk]]:
        """Each chunk, with the rows of the result that it fills."""
        (B, M), copies, steps = self.x0.shape, 1 + self.antithetic, len(self.times) - 1
        budget = _CPU_CHUNK if self.x0.device.type == "cpu" else _DEVICE_CHUNK
        size = max(1, (self.chunk_size or max(_LEAST_ROWS, budget // M // _ALIGN * _ALIGN)) // copies)
        system = self.step.system
        effort = 1 + self.schedule.effort + 2 * system.gain_form + 2 * (system.domain is not None)
        work = Workload(steps * math.ceil(B / size), steps * copies * B * M, effort)
        if not steps:
            yield slice(None), self._chunk(slice(None), self.x0.new_zeros(0, 4), self.x0.new_zeros(0), 0)
            return
        accelerate = Accelerator(
            fingerprint=self.inspection.fingerprint,
            traceable=self.inspection.traceable and not self.plain,
            compile=not self.plain and self.compile,
            column_major=self.inspection.column_major,
        )
        self.watch.progress.expect(work.calls)
        folds: list[tuple[Tensor | None, Tensor]]
        if isinstance(self.schedule, FittedSchedule) and not self.schedule.frozen:
            # A training fits once, so its pilot's step would not repay compiling.
            folds = self._fit(
                self.schedule, replace(accelerate, compile=False) if self.compile == AT_ONCE else accelerate
            )
        else:
            folds = [(None, self.schedule.coefficients(self.times).to(self.x0))]
        clock, net = self._clocks(folds[0][1][0]), None
        parts = [(rows, table) for members, table in folds for rows in self._split(members, size)]
        self.watch.progress.expect(len(parts) * (steps - self._opened) - work.calls)
        for number, (rows, table) in enumerate(parts):
            chunk = self._chunk(rows, clock, table, number)
            if not number and not self.plain and len(chunk.clocks):
                net = accelerate(self.step, self._example(chunk), 3 + len(self.context), work)
            if net is not None and len(chunk.x) > 1:
                chunk = replace(chunk, advance=net.for_new_paths())
            if self.antithetic:
                index = torch.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows.cpu()
                rows = torch.cat([index, index + B])
            yield rows, chunk

    def _example(self, chunk: Chunk) -> list[Tensor]:
        """Arguments for a step, from across the batch, at which no term vanishes as some do at the start."""
        rows, scale = evenly_spaced(len(self.x0), _EXAMPLE_ROWS, self.x0.device), self.step.system.scale
        n, x = len(chunk.clocks) // 2, self.x0[rows]
        bits, shift = next(iter(replace(chunk.noise, rows=len(x), antithetic=False))), wobble(x)
        states = x + shift * scale / 4, shift.flip(0) / scale
        return [chunk.clocks[n], chunk.coefficients[n], scale, *states, bits, *(part[rows] for part in self.context)]

    @property
    def _opened(self) -> int:
        return 0 if self.opening is None else self.opening.last

    def _split(self, members: Tensor | None, size: int) -> list[Rows]:
        """Equal chunks of at most `size` rows, in whole vector registers."""
        count = len(self.x0) if members is None else len(members)
        pieces = math.ceil(count / size)
        step = min(size, _ALIGN * math.ceil(count / pieces / _ALIGN))
        return (
            [slice(n, min(n + step, count)) for n in range(0, count, step)]
            if members is None
            else list(members.split(step))
        )

    def _start(
        self, rows: Rows, clock: Tensor, seed: int, antithetic: bool, column_major: bool
    ) -> tuple[Tensor, Tensor, tuple[Tensor, ...], NoiseStream]:
        """x, ν and the context of these rows after the opening, and their noise from there on."""
        x = self.x0[rows]
        start = [x, torch.zeros_like(x) if self.nu0 is None else self.nu0[rows], *(c[rows] for c in self.context)]
        x, nu, *context = (part.repeat(2, 1) for part in start) if antithetic else start
        columns = max(x.shape[1], self.step.system.channels)
        noise = NoiseStream(seed, len(x), columns, x.dtype, x.device, column_major, antithetic)
        if self.opening is not None:
            first = replace(noise, seed=derive_seed(seed, _OPENING))
            x, nu = opened(self.opening, self.step.system.given(*context), clock, x, first)
        return x, nu, tuple(context), noise

    def _chunk(self, rows: Rows, clock: Tensor, table: Tensor, number: int) -> Chunk:
        seed, k = derive_seed(self.seed, _PATHS, number), self._opened
        start = self._start(rows, clock, seed, self.antithetic, self.inspection.column_major)
        plain, stops = with_layout(self.step, 3 + len(self.context)), [stop - k for stop in self.stops if stop]
        return Chunk(self.step, plain, clock[k:], table[k:], *start, stops, self.watch)

    def _clocks(self, first_row: Tensor) -> Tensor:
        """Without an initial score the schedule gains 1/t, unless its first step already erases ν₀."""
        schedule, sample, system = self.schedule, self.inspection.sample, self.step.system
        inverse_time, erase = schedule.inverse_time, self.erase
        a = schedule(first_row, system, self.times[1].to(sample), sample) * float(self.times[1] - self.times[0])
        if system.gain_form:  # there the opening erases ν₀, and a fitted or given gain needs no help
            inverse_time |= erase and not schedule.gain_only and not isinstance(schedule, FittedSchedule)
            return clocks(self.times, erase=False, inverse_time=inverse_time).to(self.x0)
        if erase and not inverse_time:
            inverse_time = a.ndim == 3 or not bool((a > 1 - 1e-4).all())
        return clocks(self.times, erase=erase, inverse_time=inverse_time).to(self.x0)

    def _fit(self, schedule: FittedSchedule, accelerate: Accelerator) -> list[tuple[Tensor | None, Tensor]]:
        """Each fold's rows with its coefficients."""
        (B, M), device, k = self.x0.shape, self.x0.device, self._opened
        erase = self.erase
        folds = [torch.arange(B)] if erase else _halves(B)
        clock = clocks(self.times, erase=erase and not self.step.system.gain_form, inverse_time=False).to(self.x0)

        def pilot(paths: int) -> Pilot:
            pick = partial(torch.randint, size=(paths,), generator=seeded(_PILOT_SEED, _PILOT_ROWS))
            rows = torch.cat([fold[pick(len(fold))] for fold in reversed(folds)]).to(device)
            x, nu, context, noise = self._start(rows, clock, derive_seed(_PILOT_SEED, _PILOT_NOISE), False, False)
            stops = [stop - k for stop in self.stops]
            return Pilot(
                self.step,
                accelerate,
                self.watch.progress,
                clock[k:],
                x,
                nu,
                context,
                len(folds),
                B,
                stops,
                noise,
                pilot,
            )

        if k == len(clock):  # the opening is all there is
            return [(None, self.x0.new_zeros(k, 2, 1))]
        starts = [self.x0, *([] if erase or self.nu0 is None else [self.nu0]), *self.context]
        kind = self.step.formula, erase, k, tuple(self.stops)
        with torch.no_grad():
            occasion = Occasion(self.inspection, self.times, starts, kind, may_see_starts=erase)
            tables = schedule.refit(lambda: pilot(schedule.pilot_paths(M)), self.times, occasion)
        return [(None if erase else fold.to(device), table) for fold, table in zip(folds, tables, strict=True)]


def _halves(rows: int) -> list[Tensor]:
    """Of each two neighbours, a random one goes to the first half. Rows stay in order, so they are quick to gather."""
    even, coin = torch.arange(0, rows - 1, 2), torch.randint(2, (rows // 2,), generator=seeded(_PILOT_SEED, _FOLDS))
    return [even + coin, torch.cat([even + 1 - coin, torch.arange(rows - rows % 2, rows)])]


def too_few_to_split(schedule: Schedule, rows: int, gain_form: bool) -> bool:
    """Then the initial score is left unused: once ν₀ is erased, α may depend on x₀.

    The gain form splits what it can, since without ν₀ there may be no density.
    """
    return (
        isinstance(schedule, FittedSchedule) and not schedule.frozen and rows < (2 if gain_form else _FEWEST_TO_SPLIT)
    )
