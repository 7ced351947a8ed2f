"""Trial paths that take each step once whole and once in two halves, under the same noise.

The halves are taken in both orders. What the order of the noise within a step adds then cancels in their mean, and
the rest is the error that would not average out over paths (Giles and Szpruch, Ann. Appl. Probab. 24, 2014).
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from divker_torch.solvers.accuracy.gaps import score_gap, sensitivity_gap
from divker_torch.solvers.accuracy.layers import Layer, diffusion_layer, drift_layer
from divker_torch.solvers.accuracy.nudges import Nudges
from divker_torch.solvers.progress import Progress
from divker_torch.solvers.randomness import draw_evenly, generator_for, seeded
from divker_torch.solvers.schemes import Integrator, Scheme
from divker_torch.systems.calculus import all_finite, linearise
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.inspection import Inspection
from divker_torch.systems.units import spread_of

_EXTREME_ROWS = 16
_ALIKE = 0.8  # a ratio of rates
_VALUES_AT_ONCE = 2**18


class Judged(NamedTuple):
    """What is left after `stop` steps. It stands for the stops before it too."""

    stop: int
    error: float  # relative, in the score or a sensitivity, without the layers
    of_drift: Layer | None = None
    of_diffusion: Layer | None = None


class Paths(NamedTuple):
    """States `(2 paths, M)`, and their derivatives in the directions of any nudges, `(G, 2 paths, M)`."""

    x: Tensor
    dx: Tensor


@dataclass(frozen=True)
class Trial:
    """For paths from the flat start points `x0`, with these rows of the context."""

    inspection: Inspection
    scheme: Scheme
    x0: Tensor
    context: Tensor | None
    progress: Progress
    nudges: Nudges | None = None
    quickest: Tensor | None = None  # the rows whose context makes the drift clearly quicker than it is for most
    seed: int = 0
    # These give an error to about a fifth of itself. Wide states get fewer paths.
    most_paths: int = 4096
    fewest_paths: int = 256
    most_values: int = 2**15

    far_apart = 1.0  # spreads. Paths that the noise's order parts so far, as at a barrier or in chaos, are joined again
    most_judged = 12  # output times
    fine_grid = 256  # steps; paths that leave their domain even on so many do so by the SDE

    @property
    def order(self) -> int:
        return self.scheme.order_on(self.inspection.system)

    @property
    def crosses_rounding(self) -> bool:
        return (rounding := self.inspection.system.rounding) is not None and rounding.is_crossed

    def integrator(self, dt: float, rows: Tensor) -> Integrator:
        """For these rows, and steps of at most `dt`; a state space may depend on that."""
        system = self.inspection.system
        sample = self.inspection.sample
        space = system.sde.space.fitted(
            replace(system, space=system.sde.space), self.inspection.times, sample, sample, dt * self.scheme.blur
        )
        context = None if self.context is None else self.context[rows]
        return Integrator(replace(system, space=space).given(context), self.scheme)

    def noise(self, integrator: Integrator, x: Tensor, dt: Tensor, generator: torch.Generator | None) -> list[Tensor]:
        """For the whole step and its two halves. Of `x`, the second half of the rows takes the other order."""
        first, second = integrator.increment(x, dt / 2, generator).chunk(2)
        whole = first + second
        K = integrator.system.channels
        if first.shape[1] > K:  # of all coins for the whole step, these come nearest to the halves' Lévy areas
            whole[:, K:] = (first - second)[:, :K] * (2 / 3) ** 0.5 + whole[:, K:] * (1 / 3) ** 0.5
        pairs = (whole, whole), (first, second), (second, first)
        return [torch.cat([one, torch.cat([other[:, :K], -other[:, K:]], 1)]) for one, other in pairs]

    def errors(self, times: Tensor, stops: list[int]) -> list[Judged]:
        """After some of these numbers of steps. The score is given the context, so the quickest is judged apart."""
        ranks = torch.logspace(0, math.log2(len(stops)), self.most_judged, 2).round().long() - 1
        ends = stops if len(stops) <= self.most_judged else [stops[rank] for rank in ranks.tolist()]
        found = self.by_stretch(times, stops, ends)
        if self.quickest is None or self.context is None or math.isinf(found[-1].error):
            return found
        quickest = replace(self, x0=self.x0[self.quickest], context=self.context[self.quickest])
        apart = quickest.by_stretch(times, stops, ends)
        if math.isinf(apart[-1].error):
            return apart
        return [one._replace(error=max(one.error, other.error)) for one, other in zip(found, apart, strict=True)]

    def by_stretch(self, times: Tensor, stops: Sequence[int], ends: Sequence[int]) -> list[Judged]:
        """The `ends` part the `stops` into stretches. Each is judged at the stop where the paths differ most."""
        found: list[Judged] = []
        worst = None
        wanted = set(stops)
        largest = None
        for n, whole, halved, coarse, fine in self._walk(times):
            sizes = fine.dx.abs().mean(1)
            largest = sizes if largest is None else largest.maximum(sizes)
            if n not in wanted:
                continue
            if not all_finite(coarse.x, fine.x):
                return [*found, Judged(stops[-1], math.inf)]
            if len(times) > self.fine_grid:
                halved.space.check_kept(fine.x)
            spread, centre = torch.std_mean(coarse.x, 0)
            fine_spread, fine_centre = torch.std_mean(fine.x, 0)
            gap = float(
                (((centre - fine_centre).abs() + (spread - fine_spread).abs()) / fine_spread).nan_to_num(0).max()
            )
            worst = worst if worst is not None and worst[0] > gap else (gap, n, coarse, fine)
            if n in ends:
                error = self.gap(whole, halved, times[worst[1]], *worst[2:], largest) / (1 - 2.0**-self.order)
                found.append(Judged(n, error, *self._layers(whole, times[worst[1] - 1 : worst[1] + 1], worst[3].x)))
                worst = None
        return found

    def gap(self, whole: FlatSDE, halved: FlatSDE, t: Tensor, coarse: Paths, fine: Paths, largest: Tensor) -> float:
        """The relative distance between the two scores at the time t, and between any sensitivities."""
        states = (system.space.inside(paths.x).cpu().double() for system, paths in ((whole, coarse), (halved, fine)))
        gap = score_gap(*self.inspection.system.space.comparable(*states))
        if self.nudges is None:
            return gap

        def seen(system: FlatSDE, x: Tensor) -> Tensor:
            return system.space.embedded(system.space.inside(x))

        faded = (fine.dx.abs().mean(1) / largest).nan_to_num(0).amax(1).tolist()
        (x, dx), (y, dy) = (self.nudges.through(seen, *pair) for pair in ((whole, *coarse), (halved, *fine)))
        return max(gap, *(sensitivity_gap(x, a, y, b, share) for a, b, share in zip(dx, dy, faded, strict=True)))

    def _layers(self, system: FlatSDE, ends: Tensor, x: Tensor) -> tuple[Layer | None, Layer | None]:
        """For the step between the two `ends`."""
        at = system, ends.mean().to(x), ends.diff()[0].to(x), x, generator_for(x, seeded(0))
        return (
            drift_layer(*at) if self.inspection.rough_drift else None,
            diffusion_layer(*at) if self.crosses_rounding else None,
        )

    def _walk(self, times: Tensor) -> Iterator[tuple[int, FlatSDE, FlatSDE, Paths, Paths]]:
        """After each step: the systems for whole steps and for halves, and the paths of each."""
        paths = min(self.most_paths, max(self.fewest_paths, self.most_values // self.x0.shape[1]))
        generator = seeded(self.seed)
        rows = draw_evenly(len(self.x0), paths, generator).repeat(2)
        longest = float(times.diff().max())
        whole = self.integrator(longest, rows)
        halved = self.integrator(longest / 2, rows)
        x0 = self.x0[rows]
        coarse = fine = Paths(x0, x0.new_zeros(self.nudges.count if self.nudges else 0, *x0.shape))
        source = generator_for(x0, generator)
        steps = zip(times[:-1].to(x0), times.diff().to(x0), strict=True)
        for n, (t, dt) in enumerate(self.progress.over(steps, len(times) - 1), 1):
            dB, first, second = self.noise(whole, fine.x, dt, source)
            coarse = self._after(whole.system, coarse, [(t, dt, dB)])
            fine = self._after(halved.system, fine, [(t, dt / 2, first), (t + dt / 2, dt / 2, second)])
            lengths = whole.system.space.lengths(spread_of(fine.x, math.inf))
            apart = (torch.sub(*fine.x.chunk(2)).abs() > self.far_apart * lengths).any(1, keepdim=True).repeat(2, 1)
            starts = [torch.cat([part[..., :paths, :]] * 2, -2) for part in coarse]
            coarse, fine = (Paths(starts[0].where(apart, x), starts[1].where(apart, dx)) for x, dx in (coarse, fine))
            yield n, whole.system, halved.system, coarse, fine

    def _after(self, system: FlatSDE, paths: Paths, steps: list[tuple[Tensor, Tensor, Tensor]]) -> Paths:
        def moved(system: FlatSDE, x: Tensor) -> Tensor:
            for t, dt, dB in steps:
                x = Integrator(system, self.scheme).free_step(t, dt, x, dB)
            return system.space.end_step(x)

        if self.nudges is None:
            return Paths(moved(system, paths.x), paths.dx)
        return Paths(*self.nudges.through(moved, system, *paths))


def extreme_rows(columns: Sequence[Tensor]) -> Tensor:
    """Those that lie farthest out in any column of these tensors, `(B, ·)`."""
    dtype = torch.float64 if columns[0].dtype == torch.float64 else torch.float32
    values = torch.cat([part.detach().to(dtype) for part in columns], 1)
    offsets = values - values.mean(0)
    # A column in which only a few rows differ shows no spread, and those rows matter most.
    distance = (offsets / spread_of(values, offsets.abs().mean(0))).nan_to_num(0, 0, 0).cpu()
    sides = distance.amax(1), -distance.amin(1)
    return torch.cat([side.topk(min(len(side), _EXTREME_ROWS // 2)).indices for side in sides])


def quickest_rows(rates: Tensor) -> Tensor | None:
    """From each row's `stiffness`."""
    rates = rates[:, 0]
    return (rates >= _ALIKE * rates.max()).nonzero()[:, 0] if rates.median() < _ALIKE * rates.max() else None


def stiffness(inspection: Inspection, x0: Tensor, context: Tensor) -> Tensor:
    """How fast the drift changes with x near each start, `(B, 1)`. The quickest context need not be an extreme one."""
    system = inspection.system
    t = inspection.times[len(inspection.times) // 2]

    def of_rows(x: Tensor, rows: Tensor) -> Tensor:
        pull = linearise(partial(system.given(rows).written_drift, t), x + system.scale * system.signs(x) / 4)[1]
        return (pull((system.signs(x) / system.scale).expand_as(x)) * system.scale).norm(dim=1, keepdim=True)

    size = max(2, _VALUES_AT_ONCE // x0.shape[1])
    return torch.cat(list(map(of_rows, x0.split(size), context.detach().split(size)))).nan_to_num(0, 0, 0)
