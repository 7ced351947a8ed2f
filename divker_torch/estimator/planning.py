"""Turns one call of the estimator into chunks of paths, ready for a solver."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from divker_torch.alpha.fitted import FittedSchedule, Pilot
from divker_torch.alpha.schedules import Schedule
from divker_torch.engine.acceleration import Accelerator, Workload, with_layout
from divker_torch.engine.grid import clocks
from divker_torch.engine.randomness import NoiseStream, derive_seed, seeded
from divker_torch.recursion.step import Chunk, Step
from divker_torch.systems.inspection import Inspection, record

_CPU_CHUNK, _DEVICE_CHUNK, _LEAST_ROWS = 2**18, 2**24, 128  # a CPU chunk stays in cache
_ALIGN = 16
_FEWEST_TO_SPLIT = 32
_FOLDS, _PILOT_ROWS, _PILOT_NOISE, _PATHS = range(4)  # the uses of a call's seed

Rows = Tensor | slice


@dataclass(frozen=True)
class Plan:
    step: Step
    schedule: Schedule
    inspection: Inspection
    x0: Tensor  # (B, M)
    nu0: Tensor | None
    times: Tensor
    stops: list[int]
    seed: int
    antithetic: bool
    compile: bool | str
    plain: bool  # neither trace nor compile
    chunk_size: int | None

    def chunks(self) -> Iterator[tuple[Rows, Chunk]]:
        """Each chunk, with the rows of the result that it fills."""
        (B, M), copies, steps = self.x0.shape, 1 + self.antithetic, len(self.times) - 1
        budget = _CPU_CHUNK if self.x0.device.type == "cpu" else _DEVICE_CHUNK
        size = max(1, (self.chunk_size or max(_LEAST_ROWS, budget // M // _ALIGN * _ALIGN)) // copies)
        work = Workload(steps * math.ceil(B / size), steps * copies * B * M)
        schedule = self.schedule
        if not steps:
            yield slice(None), self._chunk(slice(None), self.x0.new_zeros(0, 4), self.x0.new_zeros(0), 0)
            return
        if isinstance(schedule, FittedSchedule) and not schedule.frozen:
            accelerate = self._accelerator(schedule.blank_row(self.x0), work)
            erase, folds = self._fit(schedule, accelerate)
        else:
            table = schedule.coefficients(self.times).to(self.x0)
            accelerate = self._accelerator(table[0], work)
            erase, folds = self.nu0 is None, [(None, table)]
        clock = self._clocks(erase, folds[0][1][0])
        parts = [(rows, table) for members, table in folds for rows in self._split(members, size)]
        example = _example(self._chunk(parts[0][0], clock, parts[0][1], 0), size * copies)
        fast = None if self.plain else accelerate(self.step, example, 3, work)
        for number, (rows, table) in enumerate(parts):
            chunk = self._chunk(rows, clock, table, number)
            if fast is not None and len(chunk.x) > 1:
                chunk = replace(chunk, advance=fast)
            if self.antithetic:
                index = torch.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
                rows = torch.cat([index, index + B])
            yield rows, chunk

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

    def _chunk(self, rows: Rows, clock: Tensor, table: Tensor, number: int) -> Chunk:
        x = self.x0[rows]
        nu = torch.zeros_like(x) if self.nu0 is None else self.nu0[rows]
        if self.antithetic:
            x, nu = x.repeat(2, 1), nu.repeat(2, 1)
        seed = derive_seed(self.seed, _PATHS, number)
        noise = NoiseStream(seed, len(x), x.shape[1], x.dtype, x.device, self.inspection.column_major, self.antithetic)
        return Chunk(self.step, with_layout(self.step, 3), clock, table, x, nu, noise, self.stops)

    def _accelerator(self, row: Tensor, work: Workload) -> Accelerator:
        step, sample = self.step, self.inspection.sample
        rate, alpha = record(
            lambda row, t, x: step.schedule(row, step.system, t, x), sample, row, self.times[1].to(sample)
        )
        return Accelerator(
            fingerprint=(self.inspection.fingerprint, step.carry, rate.shape, *alpha.fingerprint),
            traceable=self.inspection.traceable and not alpha.reads_values and not self.plain,
            compile=not self.plain and (work.repays_compiling if self.compile == "auto" else bool(self.compile)),
            column_major=self.inspection.column_major,
        )

    def _clocks(self, erase: bool, first_row: Tensor) -> Tensor:
        """Without an initial score the schedule gains 1/t, unless its first step already erases ν₀."""
        schedule, sample = self.schedule, self.inspection.sample
        inverse_time = schedule.inverse_time
        if erase and not inverse_time:
            a = schedule(first_row, self.step.system, self.times[1].to(sample), sample) * float(
                self.times[1] - self.times[0]
            )
            inverse_time = a.ndim == 3 or not bool((a > 1 - 1e-4).all())
        return clocks(self.times, erase=erase, inverse_time=inverse_time).to(self.x0)

    def _fit(
        self, schedule: FittedSchedule, accelerate: Accelerator
    ) -> tuple[bool, list[tuple[Tensor | None, Tensor]]]:
        """Whether ν₀ is erased, and each fold's rows with its coefficients."""
        (B, M), device = self.x0.shape, self.x0.device
        # Once ν₀ is erased, the estimate is unbiased given x₀, and α may depend on x₀. That is the way out
        # for a batch too small to split.
        erase = self.nu0 is None or B < _FEWEST_TO_SPLIT
        folds = [torch.arange(B)] if erase else torch.randperm(B, generator=seeded(self.seed, _FOLDS)).tensor_split(2)
        pick = partial(torch.randint, size=(schedule.pilot_paths(M),), generator=seeded(self.seed, _PILOT_ROWS))
        rows = torch.cat([fold[pick(len(fold))] for fold in reversed(folds)]).to(device)
        x = self.x0.detach()[rows]
        pilot = Pilot(
            self.step,
            replace(accelerate, fingerprint=(accelerate.fingerprint, len(folds)), column_major=False),
            clocks(self.times, erase=erase, inverse_time=False).to(x),
            x,
            torch.zeros_like(x) if self.nu0 is None else self.nu0.detach()[rows],
            len(folds),
            self.stops,
            NoiseStream(derive_seed(self.seed, _PILOT_NOISE), len(x), M, x.dtype, device),
        )
        with torch.no_grad():
            tables = schedule.refit(pilot, self.times)
        return erase, [(None if erase else fold.to(device), table) for fold, table in zip(folds, tables, strict=True)]


def _example(chunk: Chunk, rows: int) -> list[Tensor]:
    """Arguments for a step of a full chunk, the size for which a compiled kernel is tuned."""
    index = torch.arange(max(rows, 2), device=chunk.x.device) % len(chunk.x)
    batch = (chunk.x, chunk.nu, next(iter(chunk.noise)))
    return [chunk.clocks[0], chunk.coefficients[0], *(tensor[index] for tensor in batch)]
