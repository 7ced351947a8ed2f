"""The integrator's step for rows that each have a time and a step of their own, compiled where that is possible."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.func import vmap

from divker_torch.compiler.acceleration import Accelerator, CompilePolicy, Workload
from divker_torch.compiler.safety_net import StepFunction
from divker_torch.errors import notify
from divker_torch.fitting.intervals import Intervals
from divker_torch.solvers.schemes import Integrator, Split
from divker_torch.systems.calculus import pushforward
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.inspection import Inspection

# A fit takes its step thousands of times, which repays a native or a traced step, but not `torch.compile`.
_POLICY, _WORK = CompilePolicy(native_at_once=True, counts_earlier_calls=False), Workload(calls=5000, values=0)


@dataclass(frozen=True, eq=False)
class _RowTimes(FlatSDE):
    """It takes a time for each row, `(B, 1)`. Its context is one row of parameters for all, and then the `inputs`."""

    vectorised: bool = True
    inputs: Tensor | None = None  # (B, C)

    def during(self, timing: Tensor) -> "_RowTimes":
        return replace(self, inputs=timing[:, 2:]) if timing.shape[1] > 2 else self

    def written_drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self._by_time(FlatSDE.written_drift, t, x)

    def sigma(self, t: Tensor, x: Tensor) -> Tensor:
        return self._by_time(FlatSDE.sigma, t, x)

    def arguments(self, t: Tensor, x: Tensor, with_context: bool) -> list[Tensor]:
        if not with_context:
            return [t, self.space.inside(x)]
        parts = [part.expand(x.shape[0], -1) for part in (self.context, self.inputs) if part is not None]
        return [t, self.space.inside(x), torch.cat(parts, 1) if len(parts) > 1 else parts[0]]

    def _by_time(self, coefficient: Callable[[FlatSDE, Tensor, Tensor], Tensor], t: Tensor, x: Tensor) -> Tensor:
        if not (t.ndim and self.uses_time):
            return coefficient(self, x.new_zeros(()) if t.ndim else t, x)

        def at(t: Tensor, x: Tensor, inputs: Tensor | None = None) -> Tensor:
            return coefficient(replace(self, inputs=inputs), t, x)

        by_row = [x] if self.inputs is None else [x, self.inputs]
        if self.vectorised:
            return vmap(lambda t, *row: at(t, *(part[None] for part in row))[0])(t[:, 0], *by_row)
        times, counts = t[:, 0].unique_consecutive(return_counts=True)
        return torch.cat(list(map(at, times, *(part.split(counts.tolist()) for part in by_row))))


class Stepper:
    """Every argument of its steps is `(B, ·)`.

    A `timing` is t, dt and the inputs. `b` is standard normal noise, and then any coins of the scheme.
    """

    def __init__(self, found: Inspection, context: Tensor | None, directions: int) -> None:
        parts: dict[str, Any] = {field.name: getattr(found.system, field.name) for field in fields(found.system)}
        parts["context"] = context
        x = found.sample
        t = found.times[0].expand(len(x), 1)
        dt = (found.times[-1] - found.times[0]).expand(len(x), 1) * 1e-6
        whole = found.system.context
        inputs = x[:, :0] if whole is None else whole[:, 0 if context is None else context.shape[1] :]
        timing = torch.cat([t, dt, inputs], 1)
        vectorised = found.traceable
        try:
            _RowTimes(**parts, vectorised=vectorised).during(timing).F(t, x)
        except RuntimeError:  # vmap does not take every operation
            vectorised = False
        self.system = _RowTimes(**parts, vectorised=vectorised)
        bounds = self.system.space.plain_bounds
        self.intervals = None if bounds is None else Intervals(bounds.low.to(x), bounds.high.to(x))
        self.depends_on_dt = bounds is not None
        self.is_slow = self.system.uses_time and not vectorised
        self.directions = directions
        self.channels = self.system.channels
        self.coins = Split().coins(self.system)
        traceable = found.traceable and not self.is_slow
        self._accelerate = Accelerator(found.fingerprint, traceable, _POLICY, column_major=True)
        noise = x.new_ones(len(x), self.channels)
        self._example = timing, x, torch.cat([noise / 2, noise[:, : self.coins]], 1)

    @cached_property
    def free(self) -> StepFunction:
        x = self._example[1]
        return self._fast(self._free, *self._example, x * 1.01, self.system.scale.expand_as(x) ** 2)

    @cached_property
    def guided(self) -> StepFunction:
        timing, x, b = self._example
        return self._fast(self._guided, timing, x, b, x * 1.01, timing[:, 1:2] * 2, self.system.scale.expand_as(x) ** 2)

    @cached_property
    def pinned(self) -> StepFunction:
        timing, x, b = self._example
        c = x.new_full((len(x), self.directions), 0.3)
        Q = x.new_ones(len(x), self.channels * self.directions)
        return self._fast(self._pinned, timing, x, b, c, Q, x.repeat(1, self.directions))

    @cached_property
    def unbounded(self) -> StepFunction:
        """A plain step, in coordinates that map any bounds of the states away."""
        timing, x, b = self._example
        u = x if self.intervals is None else self.intervals.unbounded(self.system.space.inside(x))
        return self._fast(self._unbounded, timing, u, b)

    def _fast(self, fn: StepFunction, *example: Tensor) -> StepFunction:
        net = self._accelerate(fn, example, len(example), _WORK)
        return fn if net is None else net.for_new_paths()

    def warn_if_slow(self) -> None:
        if self.is_slow:
            notify(
                "A coefficient reads the time in Python, as `if t < 1` and `math.sin(t)` do, so each gap is simulated "
                "on its own, which is very slow. Try tensor operations, such as torch.where and torch.sin."
            )

    def _advance(self, timing: Tensor, x: Tensor, b: Tensor) -> Tensor:
        """Angles are not wrapped, and a path is folded at a wall only when it goes on. So the end is smooth in b."""
        space = self.system.space
        integrator = Integrator(self.system.during(timing), Split())
        t = timing[:, :1]
        length = timing[:, 1:2].clamp(min=torch.finfo(x.dtype).tiny ** 0.75)  # padding has dt = 0

        def settled(y: Tensor) -> Tensor:
            return y + space.difference(space.end_step(y), y) if space.ends_steps else y

        if space.has_walls:
            return integrator.free_step(t, length, settled(x), b * length.sqrt())
        return settled(integrator.free_step(t, length, x, b * length.sqrt()))

    def _unbounded(self, timing: Tensor, u: Tensor, b: Tensor) -> tuple[Tensor, ...]:
        if self.intervals is None:
            return (self._advance(timing, u, b),)
        space = self.system.space
        x = space.preimage(self.intervals.bounded(u))[0]
        return (self.intervals.unbounded(space.inside(self._advance(timing, x, b))),)

    def _free(self, timing: Tensor, x: Tensor, b: Tensor, leader: Tensor, variance: Tensor) -> tuple[Tensor, ...]:
        """A step of paths whose noise steers them towards the `leader`'s, and the log-weight that makes up for that.

        The leader has the same noise but slightly other parameters. Left alone, the two can part exponentially, and
        the difference of their weights, which gives the score, would be ever noisier. This is the kernel formula's
        cure, with the gain of a Gaussian law of this `variance`.
        """
        dt = timing[:, 1:2]
        sigma = self.system.during(timing).sigma(timing[:, :1] + dt / 2, leader)
        b, log_weight = self._pulled(sigma, dt, b, leader - x, dt, variance)
        return self._advance(timing, x, b), log_weight

    def _guided(
        self, timing: Tensor, x: Tensor, b: Tensor, y: Tensor, left: Tensor, variance: Tensor
    ) -> tuple[Tensor, ...]:
        """Noise, and its log-weight, for a path that is seen at y after the time `left`, with that error `variance`.

        The pull is that of a bridge under constant coefficients.
        """
        system = self.system.during(timing)
        dt = timing[:, 1:2]
        t = timing[:, :1] + dt / 2
        x = system.space.end_step(x)
        miss = system.space.difference(y, x + system.F(t, x) * left)
        return self._pulled(system.sigma(t, x), dt, b, miss, left, variance)

    def _pulled(
        self, sigma: Tensor, dt: Tensor, b: Tensor, miss: Tensor, within: Tensor, variance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The noise b, shifted so as to make up for the `miss` `within` some time; and the log-weight of the shift."""
        noise = self.system.noise
        K = self.channels
        variance = variance + noise.variance(sigma) * within
        shift = noise.apply_transposed(sigma, torch.where(variance > 0, miss / variance, 0)) * dt.sqrt()
        shift = torch.where(shift != shift, 0, shift)
        return torch.cat([b[:, :K] + shift, b[:, K:]], 1), -(shift * (b[:, :K] + shift / 2)).sum(1, keepdim=True)

    def _pinned(self, timing: Tensor, x: Tensor, b: Tensor, c: Tensor, Q: Tensor, D: Tensor) -> tuple[Tensor, ...]:
        """A step under the noise `b + Q c`, and `D = ∂x/∂c` after it. Q and D hold one direction after the other."""
        M = x.shape[1]
        K = self.channels

        def advance(both: Tensor) -> Tensor:
            return self._advance(timing, both[:, :M], torch.cat([both[:, M:], b[:, K:]], 1))

        noise = b[:, :K] + sum(column * part for column, part in zip(Q.split(K, 1), c.split(1, 1), strict=True))
        y, along = pushforward(advance, torch.cat([x, noise], 1))
        return y, torch.cat(
            list(map(along, map(partial(torch.cat, dim=1), zip(D.split(M, 1), Q.split(K, 1), strict=True)))), 1
        )
