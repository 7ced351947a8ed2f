"""A forward process with a network, on the process's own flat states: its score, its samples and its density."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import torch
from torch import Tensor

from divker_torch.diffusion.likelihood import follow, follow_with_divergence, following
from divker_torch.diffusion.processes.base import ForwardProcess
from divker_torch.diffusion.processes.custom import Custom
from divker_torch.diffusion.processes.leg import GaussianLeg
from divker_torch.diffusion.rowwise import Rowwise, at_once
from divker_torch.diffusion.samplers import FlowReversal, Reversal, Sampler, check_finite
from divker_torch.systems.calculus import gradient
from divker_torch.systems.flat import FlatSDE

_FEWEST_LEG_STEPS, _STEPS_A_LEG_STEP = 8, 4  # the leg takes steps of order 4, and is shorter than the SDE


@dataclass(frozen=True)
class Flow:
    """`network(progress, input)` has any condition bound to it. `like` is a batch of states, for their form."""

    process: ForwardProcess
    network: Callable[[Tensor, Tensor], Tensor]
    like: Tensor

    @cached_property
    def reversal(self) -> Reversal:
        if isinstance(self.process, Custom):
            return FlowReversal(self._system, self._learned_score, flow=self._learned_velocity)
        inside = self.process.space.end_step(self.like + 1)
        return Reversal.of(self.process.sde(), self._learned_score, self.process.times()[0], inside)

    # Scores.

    def score(self, t: Tensor, x: Tensor, rowwise: Rowwise) -> Tensor:
        """At one time up to T, or at one for each row."""
        system = self.process.flat(x)
        if not t.ndim:
            return self._learned_score(t, x, system)

        def seen(t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
            frame = self.process.preconditioner(system, t, x)
            return frame.progress, frame.input

        def score(t: Tensor, x: Tensor, output: Tensor) -> tuple[Tensor]:
            return (self.process.preconditioner(system, t, x).score(output),)

        return rowwise(score, t, x, self.network(*rowwise(seen, t, x)))[0]

    def score_of_density(self, t: Tensor, x: Tensor) -> Tensor:
        """Under degenerate noise a flow does not show the whole score, but the density that it carries does."""
        times = self.process.times()
        later = torch.cat([times.new_full((1,), float(t)), times[times > float(t)]])
        return gradient(lambda y: self.log_density(y, later, len(times) // 2, True, None), x)

    def score_on_leg(self, t: Tensor, x: Tensor) -> Tensor:
        """At a time after T for each row. With the leg's velocity v, the score of its states y is `−y − v cot θ`."""
        leg = self._leg
        angle = leg.angle(t, self.process.T).clamp(min=float(leg.training_angles()[0]))
        y = leg.whiten(x)
        (guess,) = at_once(lambda angle, y: [leg.guess(angle, y)], angle, y)
        velocity = guess + self.network(leg.progress(angle), y)
        return leg.unwhiten_score(-y - velocity / angle.tan()[:, None])

    # Samples.

    def sampled(self, sampler: Sampler, generator: torch.Generator | None) -> Iterator[tuple[float, Tensor]]:
        """The times and the states, from the prior to the samples at time 0. There are as many rows as `like` has."""
        process = self.process
        times = self.process.times(sampler.steps + 1)
        for t, x in self._down_to_T(sampler.steps, generator):
            if t > process.T:
                yield t, x
        longest = float(times.diff().max())
        own = (
            self.reversal
            if process.learns_flow
            else Reversal.of(process.sde(), self._learned_score, times[-1], x, longest)
        )
        states = sampler.walk(own, x, times, generator)
        for t in times.flip(0).tolist():
            yield t, (x := next(states))
        yield 0.0, self.denoised(x)

    def at_T(self, steps: int, generator: torch.Generator | None) -> Tensor:
        """New states, for a sampler of that many steps."""
        return deque(self._down_to_T(steps, generator), maxlen=1)[0][1]

    def _down_to_T(self, steps: int, generator: torch.Generator | None) -> Iterator[tuple[float, Tensor]]:
        z = self.process.sample_prior(self.like, generator)
        leg = self.process.leg
        if leg is None:
            yield self.process.T, z
            return
        angles = _angles(leg, steps).flip(0)
        states = chain([z], following(self._leg_velocity, z, angles))
        yield from zip(leg.time(angles, self.process.T).tolist(), map(leg.unwhiten, states), strict=True)

    def denoised(self, x: Tensor) -> Tensor:
        """Without the noise of the first training step."""
        t = self.process.times()[0].to(x)
        return check_finite(self.reversal.step_back(t, t, x, x.new_zeros(len(x), self.reversal.system.channels)), t)

    # Along the probability flow. The data's rows count as states at the first training time.

    def encode(self, x: Tensor, t: float, steps: int) -> Tensor:
        times, angles = self._route(t, steps)
        x = self.process.space.end_step(follow(self.reversal.velocity, x, times))
        return x if angles is None else self._along_leg(x, angles)

    def decode(self, x: Tensor, t: float, steps: int) -> Tensor:
        times, angles = self._route(t, steps)
        x = x if angles is None else self._along_leg(x, angles.flip(0))
        return self.process.space.end_step(follow(self.reversal.velocity, x, times.flip(0)))

    def log_density(
        self, x: Tensor, times: Tensor, steps: int, exact: bool, generator: torch.Generator | None
    ) -> Tensor:
        """`log h(x)` at the first of the `times`, which end at T. Any leg takes its share of that many `steps`."""
        x, change = follow_with_divergence(self.reversal.velocity, x, times, exact, generator)
        if (leg := self.process.leg) is not None:
            angles = _angles(leg, 2 * steps)
            y, along_leg = follow_with_divergence(self._leg_velocity, leg.whiten(x), angles, exact, generator)
            return self.process.prior_log_prob(y) + along_leg + leg.log_slope(x) + change
        return self.reversal.system.space.extended_log_density(x, self.process.prior_log_prob) + change

    def _route(self, t: float, steps: int) -> tuple[Tensor, Tensor | None]:
        """The SDE's times up to t; and the leg's angles, if t lies after T."""
        times = self.process.times(steps + 1)
        T = self.process.T
        if t <= T:
            return _up_to(times, times.new_tensor(t)), None
        return times, _up_to(_angles(self._leg, 2 * steps), self._leg.angle(times.new_tensor(t), T))

    def _along_leg(self, x: Tensor, angles: Tensor) -> Tensor:
        return self._leg.unwhiten(follow(self._leg_velocity, self._leg.whiten(x), angles))

    @property
    def _leg(self) -> GaussianLeg:
        assert self.process.leg is not None
        return self.process.leg

    @cached_property
    def _system(self) -> FlatSDE:
        return self.process.confined(self.like) if isinstance(self.process, Custom) else self.process.flat(self.like)

    def _learned_score(self, t: Tensor, x: Tensor, system: FlatSDE | None = None) -> Tensor:
        frame = self.process.preconditioner(system or self._system, t, x)
        return frame.score(self.network(frame.progress, frame.input))

    def _learned_velocity(self, t: Tensor, x: Tensor) -> Tensor:
        assert isinstance(self.process, Custom)
        frame = self.process.preconditioner(self._system, t, x)
        return frame.velocity(self.network(frame.progress, frame.input))

    def _leg_velocity(self, angle: Tensor, y: Tensor) -> Tensor:
        return self._leg.guess(angle, y) + self.network(self._leg.progress(angle).expand(len(y)), y)


def _angles(leg: GaussianLeg, steps: int) -> Tensor:
    return leg.angles(max(_FEWEST_LEG_STEPS, steps // _STEPS_A_LEG_STEP))


def _up_to(grid: Tensor, end: Tensor) -> Tensor:
    return torch.cat([grid[grid < end], end[None]])
