"""Turns paths of a law's SDE into examples for its network, under any gain."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from divker_torch.compiler.acceleration import CompilePolicy
from divker_torch.diffusion.targets import Examples
from divker_torch.errors import SimulationError
from divker_torch.laws import local_gain
from divker_torch.laws.law import Law
from divker_torch.laws.setup import Start
from divker_torch.scores.alpha.auto import Auto
from divker_torch.scores.alpha.schedules import Schedule
from divker_torch.scores.estimator import ScoreEstimator
from divker_torch.solvers.randomness import seeded

HELDOUT_TIMES, HELDOUT_PAIRS = 32, 256  # of the examples by which gains and networks are compared
_HELDOUT = 10  # a use of the seed


class _Choice(NamedTuple):
    """Among the gains that need no network; with held-out examples that were made so."""

    heldout: Examples
    fitted: Auto
    local: Schedule | None = None
    switch: int = 0  # the number of steps from which on the local gain is the better one


class LawExamples:
    """All that it keeps follows from the seed alone, so no checkpoint holds it."""

    rows_at_once = 8192  # that the network takes
    noisy = 3.0  # the mean square of the targets, where a Gaussian's own score has 1

    def __init__(self, law: Law, start: Start, seed: int) -> None:
        self.law = law
        self.start = start
        self.seed = seed
        self._chosen: _Choice | None = None

    def some_steps(self, count: int, generator: torch.Generator) -> Tensor:
        """Numbers of steps: closer together early on, where the law changes fastest; always the first and the last."""
        first = self.law.layout.first
        last = len(self.law.times) - 1
        jitter = torch.rand(count, generator=generator)
        times = self.law.times
        shares = ((torch.arange(count) + jitter) / count) ** 1.5
        wanted = times[first].lerp(2 * times[-1] - times[-2], shares.double())  # the last step gets its share too
        between = torch.searchsorted(times, wanted, right=True) - 1
        return torch.cat([torch.tensor([first]), between[1:-2], torch.tensor([last, last])])

    def with_gain(
        self, gain: Schedule, steps: Tensor, pairs: int, generator: torch.Generator, exact: bool = False
    ) -> Examples:
        """For each of these numbers of steps in turn, the examples of that many antithetic pairs of paths."""
        law = self.law
        distinct, repeats = steps.unique(return_counts=True)
        parts = []
        paths = self.paths(gain, distinct, pairs, generator, exact)
        for t, times, x, nu in zip(law.times[distinct], repeats, *paths, strict=True):
            frame = law.preconditioner(float(t), x)
            found = Examples(frame.progress, frame.input, frame.output(nu))
            # Where σ has changed sign there is no whitening. That depends on x alone, so others may stand in.
            usable = frame.input.isfinite().all(1)
            rows = torch.where(usable, torch.arange(len(x)).to(x.device), usable.long().argmax())
            parts += [found.select(rows)] * int(times)
        return Examples.join(parts)

    def without_network(self, steps: Tensor, pairs: int, generator: torch.Generator) -> Examples:
        """The same under a fitted gain, or from some time on under a local one if that did better."""
        _, fitted, local, switch = self._choice()
        uses = (
            [(fitted, steps)] if local is None else [(fitted, steps[steps < switch]), (local, steps[steps >= switch])]
        )
        return Examples.join([self.with_gain(gain, some, pairs, generator) for gain, some in uses if len(some)])

    @property
    def heldout(self) -> Examples:
        """Like those of `without_network`, and the same every time."""
        return self._choice().heldout

    def losses(self, network: nn.Module, examples: Examples) -> Tensor:
        """One for each example."""
        rows = torch.arange(len(examples.input), device=examples.input.device)
        parts = map(examples.select, rows.split(self.rows_at_once))
        misses = (part.target - self.law.output(network, part.progress, part.input) for part in parts)
        return torch.cat([miss.square().mean(1) for miss in misses])

    def paths(self, gain: Schedule, steps: Tensor, pairs: int, generator: torch.Generator, exact: bool) -> list[Tensor]:
        """`(x, ν)` after each of these distinct numbers of steps. `exact` is for the traces."""
        law = self.law
        x0, nu0 = self.start.draw(pairs, generator, self.law.starts)
        policy = CompilePolicy.for_training(
            "auto", 0 if exact else int(max(1, gain.effort)) * x0.numel() * len(law.times)
        )
        traces = "exact" if exact else "probe"
        estimator = ScoreEstimator.for_training(law.sde, gain, policy, scheme=law.layout.scheme, traces=traces)
        return list(estimator(x0, law.times[steps], nu0, generator, grid=law.times[1:], antithetic=True))

    def _choice(self) -> _Choice:
        if self._chosen is None or self._chosen.heldout.input.device != self.law.starts.device:
            generator = seeded(self.seed, _HELDOUT)
            fitted = Auto()
            steps = self.some_steps(HELDOUT_TIMES, generator)
            heldout = self.with_gain(fitted, steps, HELDOUT_PAIRS, generator)
            self._chosen = self._with_local_gain_if_better(_Choice(heldout, fitted.freeze()), steps, generator)
        return self._chosen

    def _with_local_gain_if_better(self, plain: _Choice, steps: Tensor, generator: torch.Generator) -> _Choice:
        def sizes(examples: Examples) -> Tensor:
            return examples.target.square().view(len(steps), -1).mean(1).nan_to_num(math.inf).cpu()

        law = self.law
        if law.starts.shape[1] > local_gain.WIDEST or sizes(plain.heldout).max() < self.noisy:
            return plain
        local = local_gain.LocalGain(max(law.layout.first, 1 if law.chain.system.invertible else 2))
        try:
            examples = self.with_gain(local, steps, HELDOUT_PAIRS, generator)
        except SimulationError:
            return plain
        # For each time, what is gained by changing to the local gain there.
        gained = (sizes(plain.heldout) / sizes(examples)).log().flip(0).cumsum(0).flip(0)
        if not gained.max() > 0:
            return plain
        switch = int(steps[gained.argmax()])
        late = (steps >= switch).repeat_interleave(2 * HELDOUT_PAIRS).to(law.starts.device)
        return _Choice(Examples.join([plain.heldout.select(~late), examples.select(late)]), plain.fitted, local, switch)
