"""How far the score of a chain of steps is from the SDE's. Stein's identity cannot tell: it holds for the chain.

The same noise drives paths at the given steps and at a quarter of them. The score that the fine paths show is then
tried on the coarse ones, and the pairing cancels most of the sampling error.
"""

import math
from dataclasses import dataclass
from functools import partial
from itertools import islice, tee

import torch
from torch import Tensor

from divker_torch.solvers.accuracy.marginals import Marginals, directions
from divker_torch.solvers.accuracy.refining import refinement
from divker_torch.solvers.grid import ROUNDING, even_grid, subdivided
from divker_torch.solvers.progress import Progress
from divker_torch.solvers.schemes import Integrator, Scheme
from divker_torch.systems.calculus import all_finite, dot, linearise, random_signs
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.inspection import Inspection, inspect_rounded
from divker_torch.systems.precision import check_system, in_enough_precision
from divker_torch.systems.sde import SDE
from divker_torch.systems.units import spread_of

FINER = 4  # a first-order scheme's fine paths then have a quarter of the error, which the result allows for
_SIGNIFICANT = 3.0  # standard errors
_MOST_VALUES, _FEWEST_PATHS = 2**19, 512  # wide states get fewer paths, so that a study takes seconds
_GOOD = 0.03  # the error that an advised dt aims for
PROPORTIONAL = 0.3  # an error below this falls in proportion to dt
_LARGEST_CUT, _TRIES, _TRIAL_PATHS, _MOST_STEPS = 12, 4, 2048, 5000  # of the search for a dt where it does not
# The drift serves as a test function if it accounts for this share of the Fisher information, and if the mean of its
# divergence is this many standard errors from 0.
_SHARE_OF_INFORMATION, _CLEAR_DIVERGENCE = 0.3, 10


@dataclass(frozen=True)
class StepStudy:
    """Paths of the `sde` from `x0`, between the times `t0` and `t`."""

    sde: SDE
    scheme: Scheme
    x0: Tensor
    context: Tensor | None
    t0: float
    t: float
    generator: torch.Generator
    progress: Progress
    uneven: Tensor | None = None  # a grid whose steps are to keep their proportions; by default they are even

    def grid(self, dt: float) -> Tensor:
        """With steps of at most `dt`."""
        if self.uneven is None:
            return even_grid(self.t0, self.t, dt)
        return subdivided(self.uneven, math.ceil(float(self.uneven.diff().max()) / dt - ROUNDING))

    def inspected(self, x0: Tensor, context: Tensor | None, dt: float) -> Inspection:
        t0 = torch.tensor(self.t0, dtype=torch.float64)
        return inspect_rounded(
            self.sde, t0, x0, span=(self.t0, self.t), derivatives=0, dt=dt * self.scheme.blur, context=context
        )

    def error(self, dt: float, paths: int = 8192) -> float:
        """The relative error of the score at time t, in the worst direction found."""
        return self.errors(dt, paths, [])[0]

    def errors(self, dt: float, paths: int, edges: list[int]) -> list[float]:
        """The same for each stretch of steps from one of the `edges` up to the next, and then for time t.

        Each stretch is judged at the step where the coarse paths lie farthest from the fine ones.
        """
        return in_enough_precision(partial(self._errors, dt, paths, edges), self.x0.dtype)

    def starts(self, paths: int, dtype: torch.dtype) -> tuple[Tensor, Tensor | None]:
        """That many rows of x0 and of the context, or fewer if they are wide."""
        paths = min(paths, max(_FEWEST_PATHS, _MOST_VALUES // self.x0[0].numel()))
        rows = torch.randperm(max(paths, len(self.x0)), generator=self.generator)[:paths] % len(self.x0)
        context = None if self.context is None else self.context[rows]
        is_real = context is not None and context.is_floating_point()
        return self.x0.detach()[rows].to(dtype), context.to(dtype) if context is not None and is_real else context

    @torch.no_grad()
    def _errors(self, dt: float, paths: int, edges: list[int], dtype: torch.dtype) -> list[float]:
        x0, context = self.starts(paths, dtype)
        times = self.grid(dt)
        x = x0.flatten(1)
        fine_times = subdivided(times, FINER)
        dt = float(times.diff().max())
        by_step = [self.inspected(x0, context, h) for h in (dt, dt / FINER)]
        check_system(by_step[1].system, fine_times, by_step[1].sample, x)
        system, finer = (found.system.given(context) for found in by_step)
        coarse_steps = Integrator(system, self.scheme)
        fine_steps = Integrator(finer, self.scheme)
        noise, same_noise = tee(fine_steps.increments(fine_times, x, self.generator))
        summed = (torch.stack(group).sum(0) for group in zip(*[same_noise] * FINER, strict=True))
        walks = (
            coarse_steps.walk(times, x, summed),
            islice(fine_steps.walk(fine_times, x, noise), FINER - 1, None, FINER),
        )
        pairs = ((coarse.x_next, fine.x_next) for coarse, fine in zip(*walks, strict=True))
        found = []
        widest = 0.0
        worst = (0, x, x)
        for n, (coarse, fine) in enumerate(self.progress.over(pairs, len(times) - 1), 1):
            if n in edges[1:]:
                found.append(self._compare(system, finer, times[worst[0]], *worst[1:]))
            if edges and n >= edges[0]:
                gap = float(((coarse - fine).abs().mean(0) / spread_of(fine, finer.scale)).nan_to_num(math.inf).max())
                widest, worst = (gap, (n, coarse, fine)) if n in edges or gap > widest else (widest, worst)
        last = [worst, (n, coarse, fine)] if edges else [(n, coarse, fine)]
        return found + [self._compare(system, finer, times[n], *states) for n, *states in last]

    def _compare(self, system: FlatSDE, finer: FlatSDE, t: Tensor, coarse: Tensor, fine: Tensor) -> float:
        if not all_finite(coarse, fine):
            return math.inf
        t = t.to(fine)
        spread = spread_of(fine, finer.scale)
        # Near equilibrium the score is a multiple of the drift over the noise's variance, so that is the metric.
        noise = finer.noise.size(finer.sigma(t, fine)).mean(0)
        length = torch.where((noise > 0).all(), noise, spread)
        z = finer.probe(random_signs(fine, self.generator), spread)
        F = partial(finer.F, t)
        drifts = [
            ((value / length).cpu().double().square().sum(1), dot(pull(z.left), z.right)[:, 0].cpu().double())
            for value, pull in (linearise(F, x) for x in (coarse, fine))
        ]
        coarse = system.space.inside(coarse).cpu().double()
        fine = finer.space.inside(fine).cpu().double()
        coarse, fine = system.space.comparable(coarse, fine)
        axes = directions(fine, coarse - fine)
        fit = Marginals(fine @ axes)
        worst = float(fit.miss(fit.terms(coarse @ axes) - fit.terms(fine @ axes), _SIGNIFICANT).max())
        if system.space.ends_steps:  # the drift is no test function there
            return worst / (1 - FINER ** -(1 if system.space.has_walls else self.scheme.order))
        steepness = (axes * length.cpu().double()[:, None]).norm(dim=0)
        information = float((fit.norm / fit.spread * steepness).square().max())
        return max(worst, _along_the_drift(drifts[0], drifts[1], information)) / (1 - FINER**-self.scheme.order)

    def good_step(self, dt: float, error: float) -> float:
        """A dt whose error is about 3%. A large error is not yet in proportion to dt, so then it is tried."""
        for _ in range(_TRIES):
            dt /= max(2, refinement(error, _GOOD, self.scheme.order, _LARGEST_CUT))
            if error < PROPORTIONAL or (self.t - self.t0) / dt > _MOST_STEPS:
                break
            if (error := self.error(dt, _TRIAL_PATHS)) < 1.5 * _GOOD:  # near enough, given the trial's own noise
                break
        unit = 10.0 ** math.floor(math.log10(dt))  # rounded down to one digit
        return float(f"{math.floor(dt / unit + 1e-9) * unit:.1g}")


def _along_the_drift(coarse: tuple[Tensor, Tensor], fine: tuple[Tensor, Tensor], information: float) -> float:
    """The same test with F for φ, from `|F|²` and `div F`. It sees a stiff direction that turns with x, as on a ring.

    It counts only where F accounts for a good part of the Fisher `information` that the straight directions show.
    """
    square, divergence = (float(part.mean()) for part in fine)
    is_clear = abs(divergence) >= _CLEAR_DIVERGENCE * fine[1].std() / len(fine[1]) ** 0.5
    if not square or not is_clear or divergence**2 / square < _SHARE_OF_INFORMATION * information:
        return 0.0
    terms = (coarse[1] - fine[1]) / divergence - (coarse[0] - fine[0]) / square
    miss = float(terms.mean().abs())
    error = float(terms.std()) / len(terms) ** 0.5
    return miss if miss > _SIGNIFICANT * error else 0.0
