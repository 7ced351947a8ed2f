"""The integrator's step for rows that each have a time and a step of their own, compiled where that is possible."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.func import vmap

from divker_torch.compiler.acceleration import Accelerator, CompilePolicy, Workload
from divker_torch.compiler.safety_net import StepFunction
from divker_torch.errors import notify
from divker_torch.solvers.schemes import Integrator, Split
from divker_torch.systems.calculus import pushforward
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.inspection import Inspection

# A fit takes its step thousands of times, which repays a native or a traced step, but not `torch.compile`.
_POLICY, _WORK = CompilePolicy(native_at_once=True, counts_earlier_calls=False), Workload(calls=5000, values=0)


@dataclass(frozen=True, eq=False)
class _RowTimes(FlatSDE):
    """It takes a time for each row, `(B, 1)`, and its context is one row for all."""

    vectorised: bool = True

    def written_drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self._by_time(super().written_drift, t, x)

    def sigma(self, t: Tensor, x: Tensor) -> Tensor:
        return self._by_time(super().sigma, t, x)

    def arguments(self, t: Tensor, x: Tensor, with_context: bool) -> list[Tensor]:
        context = [self.context.expand(x.shape[0], -1)] if with_context and self.context is not None else []
        return [t, self.space.inside(x), *context]

    def _by_time(self, fn: Callable[[Tensor, Tensor], Tensor], t: Tensor, x: Tensor) -> Tensor:
        if not (t.ndim and self.uses_time):
            return fn(x.new_zeros(()) if t.ndim else t, x)
        if self.vectorised:
            return vmap(lambda t, row: fn(t, row[None])[0])(t[:, 0], x)
        times, counts = t[:, 0].unique_consecutive(return_counts=True)
        return torch.cat([fn(t, rows) for t, rows in zip(times, x.split(counts.tolist()), strict=True)])


class Stepper:
    """Every argument of its steps is `(B, ·)`. `b` is standard normal noise, and then any coins of the scheme."""

    def __init__(self, found: Inspection, context: Tensor | None, directions: int) -> None:
        parts: dict[str, Any] = {field.name: getattr(found.system, field.name) for field in fields(found.system)}
        parts["context"] = context
        x = found.sample
        vectorised = found.traceable
        t = found.times[0].expand(len(x), 1)
        try:
            _RowTimes(**parts, vectorised=vectorised).F(t, x)
        except RuntimeError:  # vmap does not take every operation
            vectorised = False
        self.system = _RowTimes(**parts, vectorised=vectorised)
        self.depends_on_dt = self.system.space.plain_bounds is not None
        self.is_slow = self.system.uses_time and not vectorised
        self.integrator = Integrator(self.system, Split())
        self.directions = directions
        self.channels = self.system.channels
        self.coins = self.integrator.scheme.coins(self.system)
        accelerate = Accelerator(found.fingerprint, found.traceable and not self.is_slow, _POLICY, column_major=True)
        dt = (found.times[-1] - found.times[0]).expand(len(x), 1) * 1e-6
        noise = x.new_ones(len(x), self.channels)
        common = [t, dt, x, torch.cat([noise / 2, noise[:, : self.coins]], 1)]

        def fast(fn: StepFunction, *others: Tensor) -> StepFunction:
            net = accelerate(fn, [*common, *others], len(common) + len(others), _WORK)
            return fn if net is None else net.for_new_paths()

        self.free = fast(self._free, x * 1.01, self.system.scale.expand_as(x) ** 2)
        if directions and self.system.space.has_walls:
            self.guided = fast(self._guided, x * 1.01, dt * 2, self.system.scale.expand_as(x) ** 2)
        if directions:
            c = x.new_full((len(x), directions), 0.3)
            Q = noise.repeat(1, directions)
            self.pinned = fast(self._pinned, c, Q, x.repeat(1, directions))

    def warn_if_slow(self) -> None:
        if self.is_slow:
            notify(
                "A coefficient reads the time in Python, as `if t < 1` and `math.sin(t)` do, so each gap is simulated "
                "on its own, which is very slow. Try tensor operations, such as torch.where and torch.sin."
            )

    def _advance(self, t: Tensor, dt: Tensor, x: Tensor, b: Tensor) -> Tensor:
        """Angles are not wrapped, and a path is folded at a wall only when it goes on. So the end is smooth in b."""
        space, length = self.system.space, dt.clamp(min=torch.finfo(dt.dtype).tiny ** 0.75)  # padding has dt = 0

        def settled(y: Tensor) -> Tensor:
            return y + space.difference(space.end_step(y), y) if space.ends_steps else y

        if space.has_walls:
            return self.integrator.free_step(t, length, settled(x), b * length.sqrt())
        return settled(self.integrator.free_step(t, length, x, b * length.sqrt()))

    def _free(
        self, t: Tensor, dt: Tensor, x: Tensor, b: Tensor, leader: Tensor, variance: Tensor
    ) -> tuple[Tensor, ...]:
        """A step of paths whose noise steers them towards the `leader`'s, and the log-weight that makes up for that.

        The leader has the same noise but slightly other parameters. Left alone, the two can part exponentially, and
        the difference of their weights, which gives the score, would be ever noisier. This is the kernel formula's
        cure, with the gain of a Gaussian law of this `variance`.
        """
        b, log_weight = self._pulled(self.system.sigma(t + dt / 2, leader), dt, b, leader - x, dt, variance)
        return self._advance(t, dt, x, b), log_weight

    def _guided(
        self, t: Tensor, dt: Tensor, x: Tensor, b: Tensor, y: Tensor, left: Tensor, variance: Tensor
    ) -> tuple[Tensor, ...]:
        """Noise, and its log-weight, for a path that is seen at y after the time `left`, with that error `variance`.

        The pull is that of a bridge under constant coefficients.
        """
        space = self.system.space
        t = t + dt / 2
        x = space.end_step(x)
        miss = space.difference(y, x + self.system.F(t, x) * left)
        return self._pulled(self.system.sigma(t, x), dt, b, miss, left, variance)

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

    def _pinned(
        self, t: Tensor, dt: Tensor, x: Tensor, b: Tensor, c: Tensor, Q: Tensor, D: Tensor
    ) -> tuple[Tensor, ...]:
        """A step under the noise `b + Q c`, and `D = ∂x/∂c` after it. Q and D hold one direction after the other."""
        M = x.shape[1]
        K = self.channels

        def advance(both: Tensor) -> Tensor:
            return self._advance(t, dt, both[:, :M], torch.cat([both[:, M:], b[:, K:]], 1))

        noise = b[:, :K] + sum(column * part for column, part in zip(Q.split(K, 1), c.split(1, 1), strict=True))
        y, along = pushforward(advance, torch.cat([x, noise], 1))
        return y, torch.cat(
            list(map(along, map(partial(torch.cat, dim=1), zip(D.split(M, 1), Q.split(K, 1), strict=True)))), 1
        )
