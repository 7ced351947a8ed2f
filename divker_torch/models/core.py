"""A forward process with a network, on the process's own flat states: its score, its samples and its density."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from divker_torch.models.likelihood import follow, follow_with_divergence
from divker_torch.processes import Custom, ForwardProcess
from divker_torch.processes.leg import GaussianLeg
from divker_torch.samplers import FlowReversal, Reversal, Sampler, check_finite
from divker_torch.systems.calculus import gradient
from divker_torch.systems.flat import FlatSDE

_FEWEST_LEG_STEPS, _STEPS_A_LEG_STEP = 8, 4  # the leg takes steps of order 4, and is shorter than the SDE


@dataclass(frozen=True)
class ScoreModel:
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

    def score(self, t: Tensor, x: Tensor) -> Tensor:
        """Under degenerate noise a flow does not show the whole score, but the density that it carries does."""
        if not self.process.learns_flow or self._system.invertible:
            return self._learned_score(t, x, self.process.flat(x))
        times = self.process.times()
        later = torch.cat([times.new_full((1,), float(t)), times[times > float(t)]])
        return gradient(lambda y: self.log_density(y, later, len(times) // 2, True, None), x)

    def sample(self, sampler: Sampler, generator: torch.Generator | None) -> Tensor:
        """States at the first training time, as many as `like` has."""
        x, times = self.at_the_end(sampler.steps, generator), self.process.times(sampler.steps + 1)
        if self.process.learns_flow:
            return sampler.run(self.reversal, x, times, generator)
        return sampler(self.process.sde(), self._learned_score, x, times, generator)

    def at_the_end(self, steps: int, generator: torch.Generator | None) -> Tensor:
        """States at T, for a sampler of that many steps."""
        x, leg = self.process.sample_prior(self.like, generator), self.process.leg
        return x if leg is None else leg.unwhiten(follow(self._leg_velocity, x, _angles(leg, steps).flip(0)))

    def denoised(self, x: Tensor) -> Tensor:
        """Without the noise of the first training step."""
        t = self.process.times()[0].to(x)
        return check_finite(self.reversal.step_back(t, t, x, x.new_zeros(len(x), self.reversal.system.channels)), t)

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
        leg = self.process.leg
        assert leg is not None
        return leg.guess(angle, y) + self.network(leg.progress(angle).expand(len(y)), y)


def _angles(leg: GaussianLeg, steps: int) -> Tensor:
    return leg.angles(max(_FEWEST_LEG_STEPS, steps // _STEPS_A_LEG_STEP))
