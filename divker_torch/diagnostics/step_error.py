"""How far the score of the Euler chain is from the SDE's. Stein's identity cannot tell: it holds for the chain.

The same noise drives paths at the given steps and at a quarter of them. The score that the fine paths show is then
tried on the coarse ones, and the pairing cancels most of the sampling error.
"""

import math
from dataclasses import dataclass
from functools import partial
from itertools import islice, tee

import torch
from torch import Tensor

from divker_torch.diagnostics.marginals import Marginals, directions
from divker_torch.paths.grid import even_grid
from divker_torch.schemes.integrator import increments, subdivided, walk
from divker_torch.paths.progress import Progress
from divker_torch.systems.calculus import all_finite, dot, linearise, random_signs
from divker_torch.systems.inspection import inspect
from divker_torch.systems.precision import check_system, in_enough_precision
from divker_torch.systems.sde import SDE, FlatSDE
from divker_torch.systems.units import spread_of

FINER, _SIGNIFICANT = 4, 3.0
_GOOD, _MOST_STEPS = 0.03, 5000  # the error that a named dt aims for; the longest run on which it is tried


@dataclass(frozen=True)
class StepStudy:
    sde: SDE
    x0: Tensor
    context: Tensor | None
    t0: float
    t: float
    generator: torch.Generator
    progress: Progress

    def error(self, dt: float, paths: int = 8192) -> float:
        """The relative error of the score at time t, in the worst direction found."""
        return self.errors(dt, paths, [])[0]

    def errors(self, dt: float, paths: int, edges: list[int]) -> list[float]:
        """The same for each stretch of steps from one of the `edges` up to the next, and then for time t.

        Each stretch is judged at the step where the coarse paths lie farthest from the fine ones.
        """
        return in_enough_precision(partial(self._errors, dt, paths, edges), self.x0.dtype)

    def starts(self, paths: int, dtype: torch.dtype) -> tuple[Tensor, Tensor | None]:
        """That many rows of x0 and of the context."""
        rows = torch.randperm(max(paths, len(self.x0)), generator=self.generator)[:paths] % len(self.x0)
        context = None if self.context is None else self.context[rows]
        is_real = context is not None and context.is_floating_point()
        return self.x0.detach()[rows].to(dtype), context.to(dtype) if context is not None and is_real else context

    @torch.no_grad()
    def _errors(self, dt: float, paths: int, edges: list[int], dtype: torch.dtype, checks: bool) -> list[float]:
        x0, context = self.starts(min(paths, max(512, 2**19 // self.x0[0].numel())), dtype)
        times, x = even_grid(self.t0, torch.tensor([self.t], dtype=torch.float64), dt), x0.flatten(1)
        fine_times, dt = subdivided(times, FINER), float(times[1] - times[0])
        by_step = [inspect(self.sde, times[0], x0, derivatives=0, dt=h, context=context) for h in (dt, dt / FINER)]
        if checks:
            check_system(by_step[1].system, fine_times, by_step[1].sample, x)
        system, finer = (found.system.given(context) for found in by_step)
        noise, same_noise = tee(increments(finer, fine_times, x, self.generator))
        summed = (torch.stack(group).sum(0) for group in zip(*[same_noise] * FINER, strict=True))
        pairs = zip(
            walk(system, times, x, summed),
            islice(walk(finer, fine_times, x, noise), FINER - 1, None, FINER),
            strict=True,
        )
        found, widest, worst = [], 0.0, (0, x, x)
        for n, (coarse, fine) in enumerate(self.progress.over(pairs, len(times) - 1), 1):
            if n in edges[1:]:
                found.append(self._compare(system, finer, times[worst[0]], *worst[1:]))
            if edges and n >= edges[0]:
                gap = float(((coarse - fine).abs().mean(0) / spread_of(fine, finer.scale)).nan_to_num(math.inf).max())
                widest, worst = (gap, (n, coarse, fine)) if n in edges or gap > widest else (widest, worst)
        last = [worst] * bool(edges) + [(n, coarse, fine)]
        return found + [self._compare(system, finer, times[n], *states) for n, *states in last]

    def _compare(self, system: FlatSDE, finer: FlatSDE, t: Tensor, coarse: Tensor, fine: Tensor) -> float:
        if not all_finite(coarse, fine):
            return math.inf
        t, spread = t.to(fine), spread_of(fine, finer.scale)
        # Near equilibrium the score is a multiple of the drift over the noise's variance, so that is the metric.
        noise = finer.noise.size(finer.sigma(t, fine)).mean(0)
        length = torch.where((noise > 0).all(), noise, spread)
        z, F = finer.probe(random_signs(fine, self.generator), spread), partial(finer.F, t)
        drifts = [
            ((value / length).cpu().double().square().sum(1), dot(pull(z.left), z.right)[:, 0].cpu().double())
            for value, pull in (linearise(F, x) for x in (coarse, fine))
        ]
        if system.domain is not None and finer.domain is not None:
            coarse, fine = system.domain.inside(coarse), finer.domain.inside(fine)
        coarse, fine = coarse.cpu().double(), fine.cpu().double()
        axes = directions(fine, coarse - fine)
        fit = Marginals(fine @ axes)
        worst = float(fit.miss(fit.terms(coarse @ axes) - fit.terms(fine @ axes), _SIGNIFICANT).max())
        steepness = (axes * length.cpu().double()[:, None]).norm(dim=0)
        information = float((fit.norm / fit.spread * steepness).square().max())
        return max(worst, _along_the_drift(drifts[0], drifts[1], information)) * FINER / (FINER - 1)

    def good_step(self, dt: float, error: float) -> float:
        """A dt whose error is about 3%. A large error is not yet in proportion to dt, so then it is tried."""
        for _ in range(4):
            dt *= min(0.5, max(_GOOD / error, 1 / 12))
            if error < 0.3 or (self.t - self.t0) / dt > _MOST_STEPS or (error := self.error(dt, 2048)) < 1.5 * _GOOD:
                break
        unit = 10.0 ** math.floor(math.log10(dt))
        return float(f"{math.floor(dt / unit + 1e-9) * unit:.1g}")


def _along_the_drift(coarse: tuple[Tensor, Tensor], fine: tuple[Tensor, Tensor], information: float) -> float:
    """The same test with F for φ, from `|F|²` and `div F`. It sees a stiff direction that turns with x, as on a ring.

    It counts only where F accounts for a good part of the Fisher `information` that the straight directions show.
    """
    square, divergence = (float(part.mean()) for part in fine)
    if (
        not square
        or divergence**2 / square < 0.3 * information
        or abs(divergence) < 10 * fine[1].std() / len(fine[1]) ** 0.5
    ):
        return 0.0
    terms = (coarse[1] - fine[1]) / divergence - (coarse[0] - fine[0]) / square
    miss, error = float(terms.mean().abs()), float(terms.std()) / len(terms) ** 0.5
    return miss if miss > _SIGNIFICANT * error else 0.0
