"""The network as the gain.

With `G = −∇(Σᵀs + div Σ)` for the true score s, ν is that score on every path, up to O(dt). So the targets sharpen as
the network learns, and they are unbiased however wrong it is. To that comes `Cov(ν | x) Σ`, which damps what is left.
"""

import copy
from functools import partial

import torch
from torch import Tensor, nn

from divker_torch.laws.law import Law
from divker_torch.laws.whitening import inverted, whitening
from divker_torch.scores.alpha.schedules import Schedule
from divker_torch.systems.calculus import Field, Probe, linearise
from divker_torch.systems.flat import FlatSDE

BINS = 16  # of time, for the covariance


class LearnedGain(Schedule):
    """Keeps its own copy of the network, so that a resumed run finds the gain of the paths that it was using."""

    gain_only, effort = True, 10.0
    law: Law

    def __init__(self, law: Law) -> None:
        super().__init__()
        self.__dict__["law"] = law  # not a submodule: the checkpoint holds it already
        self.teacher = copy.deepcopy(law.network)
        M = law.starts.shape[1]
        self.covariance = nn.Buffer(law.starts.new_zeros(BINS, M, M))  # of ν about the network, whitened

    def follow(self, network: nn.Module, covariance: Tensor) -> None:
        """In place, so that a traced step stays valid."""
        self.teacher.load_state_dict(network.state_dict())
        self.covariance.copy_(covariance)

    def bins(self, t: Tensor) -> Tensor:
        return (self.law.progress(t) * BINS).long().clamp(max=BINS - 1)

    def coefficients(self, times: Tensor) -> Tensor:
        law = self.law
        moments = inverted(law.table)[(torch.searchsorted(law.times, times[1:]) - law.layout.first).clamp(min=0)]
        return torch.cat([moments, self.covariance[self.bins(times[1:])]], 1)

    def forward(self, row: Tensor, system: FlatSDE, t: Tensor, x: Tensor) -> Tensor:
        return torch.zeros_like(t)

    def gain(self, row: Tensor, system: FlatSDE, t: Tensor, x: Tensor) -> Field:
        law = self.law
        M = system.event[0]
        noise = system.noise
        at = partial(whitening, system, row[:-M], law.layout.by_noise, law.progress(t), t)

        def guide(y: Tensor) -> Tensor:
            frame = at(y)
            output = law.output(self.teacher, frame.progress, frame.input)
            if system.space.is_curved:
                q = noise.apply_transposed(frame.sigma, system.space.extended_score(y, lambda _: frame.score(output)))
            else:
                q = frame.along_noise(output)
            if system.additive or not noise.has_exact_divergences:  # there div Σ is 0, or would take M sweeps
                return q
            return q + noise.divergences(partial(system.sigma, t), y, Probe(y, y))

        def apply(r: Tensor) -> Tensor:
            frame = at(x)
            damping = frame.unscaled(frame.displacement(r) @ row[-M:])
            return (damping - linearise(guide, x)[1](r)).nan_to_num(0, 0, 0)

        return apply
