"""Turns one call of the estimator into chunks of paths, ready for a solver, and fits α for them if it must."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from divker_torch.compiler.acceleration import Accelerator, CompilePolicy, Workload
from divker_torch.compiler.layout import evenly_spaced
from divker_torch.compiler.safety_net import SafetyNet
from divker_torch.scores.alpha.auto import Auto
from divker_torch.scores.alpha.cache import CallSummary
from divker_torch.scores.alpha.fitted import FittedSchedule, Pilot
from divker_torch.scores.alpha.outliers import Outliers
from divker_torch.scores.call import Call
from divker_torch.scores.first_steps import FirstSteps, KernelStep, gaussian_draws
from divker_torch.scores.first_steps_search import first_steps_of_sde
from divker_torch.scores.loop import Chunk
from divker_torch.scores.monitor import Monitor
from divker_torch.scores.step import Step
from divker_torch.solvers.grid import step_timings
from divker_torch.solvers.progress import Progress
from divker_torch.solvers.randomness import NoiseStream, derive_seed, seeded
from divker_torch.systems.inspection import Inspection
from divker_torch.systems.units import jitter, nearby

_FOLDS, _PILOT_ROWS, _PILOT_NOISE, _PATHS, _FIRST_STEPS = range(5)  # the uses of a seed
_PILOT_SEED = 0  # not the call's, so that a fit is the same whether it is made anew or taken from the cache

Rows = Tensor | slice
Fold = tuple[Tensor | None, Tensor]  # its rows, or None for all; and the schedule's coefficients for them


class Plan:
    cpu_chunk = 2**18  # values, which stay in a processor's cache
    device_chunk = 2**24  # values, which fill a GPU
    least_rows = 128  # of a chunk, below which calling torch is most of the cost
    align = 16  # rows, which fill a vector register
    example_rows = 64  # from across the batch, on which a step is traced
    steps_worth_a_check = 128  # in a shorter run, checking every chunk would cost over a tenth
    fewest_to_split = 32  # start points; half of fewer says too little about the rest
    euler_share = 1 / 32  # of the first step, for a `KernelStep`; that leaves a thousandth of its error

    def __init__(self, call: Call, step: Step, inspection: Inspection, progress: Progress) -> None:
        self.call = call
        self.step = step
        self.inspection = inspection
        self.schedule = call.settings.schedule
        progress.total = progress.done  # an earlier plan may have been given up
        self.x0 = call.x0.flatten(1)
        self.times = call.times
        outputs = call.outputs.reshape(-1)
        self.context = () if call.context is None else (call.context.reshape(len(self.x0), -1),)
        self.monitor = Monitor(inspection, step.divides_by_noise, progress, call.checks_dtype, len(self.times) - 1)
        self.refits = isinstance(self.schedule, FittedSchedule) and not self.schedule.frozen
        # Whether one step gives a score sample by itself. If not, the law may have no density without ν₀.
        self.renews = step.divides_by_noise
        # A fit must not see a path's own start unless ν₀ is erased. So with too few rows for two folds, it is erased.
        too_few = self.refits and len(self.x0) < (self.fewest_to_split if self.renews else 2)
        self.erases = call.nu0 is None or too_few
        self.first_steps: FirstSteps | KernelStep | None = None
        if self.erases and not self.renews and len(self.times) > 1:
            by = int(torch.searchsorted(self.times, outputs[outputs > self.times[0]][0]))
            integrator = step.integrator
            self.times, self.first_steps = first_steps_of_sde(integrator.given(*self.context), self.times, by, self.x0)
        elif self.erases and not step.integrator.scheme.erases and len(self.times) > 1:
            early = self.times[:1].lerp(self.times[1], self.euler_share)
            self.times = torch.cat([self.times[:1], early, self.times[1:]])
            self.first_steps = KernelStep(step.system, step_timings(self.times)[0].to(self.x0))
        self.skipped = 0 if self.first_steps is None else self.first_steps.last  # steps that no solver has to take
        self.stops: list[int] = torch.searchsorted(self.times, outputs).tolist()
        self.net: SafetyNet | None = None  # the fast step, once the first chunk has been made
        self.outliers: Outliers | None = None  # once α has been fitted, if it can be made firmer

    def chunks(self) -> Iterator[tuple[Rows, Chunk]]:
        """Each chunk, with the rows of the result that it fills."""
        B, M = self.x0.shape
        copies = 1 + self.call.antithetic
        steps = len(self.times) - 1
        settings = self.call.settings
        budget = self.cpu_chunk if self.x0.device.type == "cpu" else self.device_chunk
        size = max(1, (settings.chunk_size or max(self.least_rows, budget // M // self.align * self.align)) // copies)
        cost = self.step.cost + self.schedule.effort
        dearer = self.step.integrator.scheme.cost(self.step.system)  # its calls cost more too, but so does compiling
        work = Workload(steps * math.ceil(B / size), round(steps * copies * B * M * dearer), cost)
        plain = settings.differentiable or settings.solver == "torchsde"
        policy = CompilePolicy(allowed=False) if plain else settings.compile
        found = self.inspection
        accelerate = Accelerator(found.fingerprint, found.traceable and not plain, policy, found.column_major)
        self.monitor.progress.expect(work.calls)
        folds = self._fit(accelerate) if self.refits else [(None, self.schedule.coefficients(self.times).to(self.x0))]
        timings = self._timings(folds[0][1][0])
        parts = [(rows, table) for members, table in folds for rows in self._split(members, size)]
        self.monitor.progress.expect(len(parts) * (steps - self.skipped) - work.calls)
        for number, (rows, table) in enumerate(parts):
            chunk = self._chunk(rows, timings, table, number)
            if not number and not plain and len(chunk.timings):
                self.net = accelerate(self.step, self._example(chunk), 3 + len(self.context), work)
            if self.net is not None and len(chunk.x) > 1:
                check = not number or steps >= self.steps_worth_a_check
                chunk = replace(chunk, fast=self.net.for_new_paths(check))
            if self.call.antithetic:
                index = torch.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows.cpu()
                rows = torch.cat([index, index + B])
            yield rows, chunk

    def _example(self, chunk: Chunk) -> list[Tensor]:
        """Arguments for a step, from across the batch, at which no term vanishes as some do at the start."""
        rows = evenly_spaced(len(self.x0), self.example_rows, self.x0.device)
        scale = self.step.system.scale
        n = len(chunk.timings) // 2
        x = self.x0[rows]
        bits = next(iter(replace(chunk.noise, rows=len(x), antithetic=False)))
        states = nearby(x, scale), jitter(x).flip(0) / scale
        return [chunk.timings[n], chunk.coefficients[n], scale, *states, bits, *(part[rows] for part in self.context)]

    def _split(self, members: Tensor | None, size: int) -> list[Rows]:
        """Equal chunks of at most `size` rows, in whole vector registers."""
        count = len(self.x0) if members is None else len(members)
        pieces = math.ceil(count / size)
        step = min(size, self.align * math.ceil(count / pieces / self.align))
        if members is None:
            return [slice(n, min(n + step, count)) for n in range(0, count, step)]
        return list(members.split(step))

    def _start(
        self, rows: Rows, seed: int, antithetic: bool = False, column_major: bool = False
    ) -> tuple[Tensor, Tensor, tuple[Tensor, ...], NoiseStream]:
        """x, ν and the context of these rows after any first steps, and their noise from there on."""
        x = self.x0[rows]
        nu0 = self.call.nu0
        start = [x, torch.zeros_like(x) if nu0 is None else nu0[rows], *(part[rows] for part in self.context)]
        x, nu, *context = (part.repeat(2, 1) for part in start) if antithetic else start
        noise = self.noise(x, seed, antithetic, column_major)
        return *self.started(x, nu, noise, *context), tuple(context), noise

    def noise(self, x: Tensor, seed: int, antithetic: bool, column_major: bool = False) -> NoiseStream:
        width = max(x.shape[1], self.step.system.channels)
        return NoiseStream(seed, len(x), width, x.dtype, x.device, column_major, antithetic)

    def started(self, x: Tensor, nu: Tensor, noise: NoiseStream, *context: Tensor) -> tuple[Tensor, Tensor]:
        """x and ν after any first steps."""
        if self.first_steps is not None:
            draws = gaussian_draws(replace(noise, seed=derive_seed(noise.seed, _FIRST_STEPS)), self.step.system, x)
            x, nu = self.first_steps.given(*context)(x, draws)
        return x, nu

    def _chunk(self, rows: Rows, timings: Tensor, table: Tensor, number: int) -> Chunk:
        seed = derive_seed(self.call.seed, _PATHS, number)
        k = self.skipped
        start = self._start(rows, seed, self.call.antithetic, self.inspection.column_major)
        stops = [stop - k for stop in self.stops if stop]
        return Chunk(self.step, None, timings[k:], table[k:], *start, stops, self.monitor)

    def _timings(self, first_row: Tensor) -> Tensor:
        """Without an initial score the schedule gains 1/t, unless it needs no such help."""
        schedule = self.schedule
        sample = self.inspection.sample
        times = self.times
        rate = schedule(first_row, self.step.system, times[1].to(sample), sample)
        is_fitted = isinstance(self.first_steps, KernelStep) and isinstance(schedule, Auto) and len(times) > 2
        if is_fitted and self.refits:  # from this very start
            helped = False
        elif is_fitted and self.step.system.uses_time:  # where the noise fades, a needless 1/t would be ruinous
            helped = float(rate.mean() * (times[2] - times[0])) < 1 / 2
        elif self.renews:  # a first step that takes the kernel formula alone, up to rounding, erases ν₀ by itself
            helped = rate.ndim == 3 or not bool((rate * float(times[1] - times[0]) > 1 - 1e-4).all())
        else:
            helped = not (schedule.gain_only or isinstance(schedule, FittedSchedule))
        inverse_time = schedule.inverse_time or (self.erases and helped and not schedule.forgets_start)
        return step_timings(times, erase=self.erases and self.renews, inverse_time=inverse_time).to(self.x0)

    def _fit(self, accelerate: Accelerator) -> list[Fold]:
        B, M = self.x0.shape
        device = self.x0.device
        k = self.skipped
        schedule = self.schedule
        assert isinstance(schedule, FittedSchedule)
        folds = [torch.arange(B)] if self.erases else _halves(B)
        timings = step_timings(self.times, erase=self.erases and self.renews).to(self.x0)[k:]
        erased = self.erases and self.renews
        if not len(timings):  # the first steps are all there is
            return [(None, self.x0.new_zeros(k, 2, 1))]
        if not accelerate.policy.compiles_pilot:
            accelerate = replace(accelerate, policy=CompilePolicy(allowed=False))

        def pilot(paths: int) -> Pilot:
            pick = partial(torch.randint, size=(paths,), generator=seeded(_PILOT_SEED, _PILOT_ROWS))
            rows = torch.cat([fold[pick(len(fold))] for fold in reversed(folds)]).to(device)
            start = self._start(rows, derive_seed(_PILOT_SEED, _PILOT_NOISE))
            stops = [n - k for n in self.stops]
            return Pilot(
                self.step, accelerate, self.monitor.progress, timings, *start, len(folds), B, stops, erased, pilot
            )

        starts = [self.x0, *([] if self.erases or self.call.nu0 is None else [self.call.nu0]), *self.context]
        kind = type(self.step.integrator.scheme), self.renews, self.erases, k, tuple(self.stops)
        with torch.no_grad():
            summary = CallSummary(self.inspection, self.times, starts, kind, may_see_starts=self.erases)
            tables = schedule.refit(lambda: pilot(schedule.pilot_paths(M)), self.times, summary)
        if schedule.latest is not None and schedule.latest.typical is not None:
            self.outliers = Outliers(schedule.latest.typical)
        return [(None if self.erases else fold.to(device), table) for fold, table in zip(folds, tables, strict=True)]


def _halves(rows: int) -> list[Tensor]:
    """Of each two neighbours, a random one goes to the first half. Rows stay in order, so they are quick to gather."""
    even = torch.arange(0, rows - 1, 2)
    coin = torch.randint(2, (rows // 2,), generator=seeded(_PILOT_SEED, _FOLDS))
    return [even + coin, torch.cat([even + 1 - coin, torch.arange(rows - rows % 2, rows)])]
