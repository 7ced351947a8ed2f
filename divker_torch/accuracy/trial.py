"""Trial paths that take each step once whole and once in two halves, under the same noise.

The halves are taken in both orders. What the order of the noise within a step adds then cancels in their mean, and
the rest is the error that would not average out over paths (Giles and Szpruch, Ann. Appl. Probab. 24, 2014).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from divker_torch.accuracy.marginals import Marginals, directions
from divker_torch.paths.progress import Progress
from divker_torch.paths.randomness import draw_evenly, generator_for, seeded
from divker_torch.schemes import Integrator, Scheme
from divker_torch.systems.calculus import all_finite
from divker_torch.systems.inspection import Inspection
from divker_torch.systems.units import spread_of

_PATHS, _MOST_VALUES, _FEWEST_PATHS = 4096, 2**15, 256  # they give an error to about a fifth of itself
_APART = 1.0  # spreads. Paths that the order of the noise parts so far, as at a barrier or in chaos, are joined again
_SEEN = 0.75  # of an error, on known laws; the rest lies in finer detail or farther out than the paths show
_MOST_JUDGED = 12  # output times


@dataclass(frozen=True)
class Trial:
    """For paths from the flat start points `x0`, with these rows of the context."""

    inspection: Inspection
    scheme: Scheme
    x0: Tensor
    context: Tensor | None
    progress: Progress

    @property
    def order(self) -> int:
        return self.scheme.order_on(self.inspection.system)

    def integrator(self, dt: float, rows: Tensor) -> Integrator:
        """For these rows, and steps of at most `dt`; a state space may depend on that."""
        system, sample = self.inspection.system, self.inspection.sample
        space = system.sde.space.fitted(
            replace(system, space=system.sde.space), self.inspection.times, sample, sample, dt * self.scheme.blur
        )
        context = None if self.context is None else self.context[rows]
        return Integrator(replace(system, space=space).given(context), self.scheme)

    def noise(self, integrator: Integrator, x: Tensor, dt: Tensor, generator: torch.Generator | None) -> list[Tensor]:
        """For the whole step and its two halves. Of `x`, the second half of the rows takes the other order."""
        first, second = integrator.increment(x, dt / 2, generator).chunk(2)
        whole, K = first + second, integrator.system.channels
        if first.shape[1] > K:  # of all coins for the whole step, these come nearest to the halves' Lévy areas
            whole[:, K:] = (first - second)[:, :K] * (2 / 3) ** 0.5 + whole[:, K:] * (1 / 3) ** 0.5
        pairs = (whole, whole), (first, second), (second, first)
        return [torch.cat([one, torch.cat([other[:, :K], -other[:, K:]], 1)]) for one, other in pairs]

    def errors(self, times: Tensor, stops: list[int]) -> list[tuple[int, float]]:
        """The relative error of the score after some of these numbers of steps; each stands for those before it.

        Of many stops, each stretch is judged where the two kinds of paths differ most.
        """
        ranks = torch.logspace(0, math.log2(len(stops)), _MOST_JUDGED, 2).round().long() - 1
        ends = set(stops) if len(stops) <= _MOST_JUDGED else {stops[rank] for rank in ranks.tolist()}
        found: list[tuple[int, float]] = []
        worst = None
        for n, coarse, fine in self._walk(times, set(stops)):
            (spread, centre), (fine_spread, fine_centre) = torch.std_mean(coarse, 0), torch.std_mean(fine, 0)
            gap = float(
                (((centre - fine_centre).abs() + (spread - fine_spread).abs()) / fine_spread).nan_to_num(0).max()
            )
            if not all_finite(coarse, fine):
                return [*found, (stops[-1], math.inf)]
            worst = worst if worst is not None and worst[0] > gap else (gap, coarse, fine)
            if n in ends:
                states = self.inspection.system.space.comparable(*worst[1:])
                found.append((n, _score_gap(*states) / (_SEEN * (1 - 2.0**-self.order))))
                worst = None
        return found

    def _walk(self, times: Tensor, stops: set[int]) -> Iterator[tuple[int, Tensor, Tensor]]:
        """The coarse and the fine states at each stop, `(2 paths, M)`, in float64."""
        paths, generator = min(_PATHS, max(_FEWEST_PATHS, _MOST_VALUES // self.x0.shape[1])), seeded(0)
        rows, longest = draw_evenly(len(self.x0), paths, generator).repeat(2), float(times.diff().max())
        whole, halved = self.integrator(longest, rows), self.integrator(longest / 2, rows)
        coarse = fine = self.x0[rows]
        lengths = whole.system.space.lengths
        source, steps = generator_for(fine, generator), zip(times[:-1].to(fine), times.diff().to(fine), strict=True)
        for n, (t, dt) in enumerate(self.progress.over(steps, len(times) - 1), 1):
            dB, first, second = self.noise(whole, fine, dt, source)
            coarse, fine = whole.step(t, dt, coarse, dB), halved.free_step(t, dt / 2, fine, first)
            fine = halved.step(t + dt / 2, dt / 2, fine, second)
            apart = (torch.sub(*fine.chunk(2)).abs() > _APART * lengths(spread_of(fine, math.inf))).any(1, keepdim=True)
            start = coarse[:paths].repeat(2, 1)
            coarse, fine = (torch.where(apart.repeat(2, 1), start, x) for x in (coarse, fine))
            if n in stops:
                yield (
                    n,
                    whole.system.space.inside(coarse).cpu().double(),
                    halved.system.space.inside(fine).cpu().double(),
                )


def _score_gap(coarse: Tensor, fine: Tensor) -> float:
    """The relative distance between the scores of the two, in the worst direction found."""

    def paired(values: Tensor) -> Tensor:
        return sum(values.chunk(2)) / 2  # type: ignore[return-value]

    varies = fine.std(0) > 0
    coarse, fine = coarse[:, varies], fine[:, varies]
    if not varies.any():
        return 0.0
    axes = directions(fine.chunk(2)[0], paired(coarse - fine))
    fit = Marginals(fine.chunk(2)[0] @ axes, tails=True)
    terms = paired(fit.terms(coarse @ axes) - fit.terms(fine @ axes))
    squares = (terms.mean(0).square() - terms.var(0) / len(terms)).clamp(min=0)  # less what sampling adds
    return float((squares.sum(1).sqrt() / fit.norm).nan_to_num(0).max())
