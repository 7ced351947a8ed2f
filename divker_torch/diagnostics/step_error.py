"""How far the score of the Euler chain is from the SDE's. Stein's identity cannot tell: it holds for the chain.

The same noise drives paths at the given steps and at a quarter of them. The score that the fine paths show is then
tried on the coarse ones, and the pairing cancels most of the sampling error.
"""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from divker_torch.diagnostics.marginals import Marginals, directions
from divker_torch.engine.grid import even_grid
from divker_torch.engine.progress import Progress
from divker_torch.engine.randomness import beside, normal_like
from divker_torch.systems.calculus import all_finite, dot, linearise, random_signs
from divker_torch.systems.inspection import inspect
from divker_torch.systems.sde import SDE

_FINER, _SIGNIFICANT = 4, 3.0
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

    @torch.no_grad()
    def error(self, dt: float, paths: int = 8192) -> float:
        """The relative error of the score at time t, in the worst direction found."""
        paths = min(paths, max(512, 2**19 // self.x0[0].numel()))
        rows = torch.randperm(max(paths, len(self.x0)), generator=self.generator)[:paths] % len(self.x0)
        x0, context = self.x0.detach()[rows], None if self.context is None else self.context[rows]
        times = even_grid(self.t0, torch.tensor([self.t], dtype=torch.float64), dt)
        dt = float(times[1] - times[0])
        fine_times = (times[:-1, None] + torch.arange(_FINER) * (dt / _FINER)).to(x0)
        system, finer = (
            inspect(self.sde, times[0], x0, derivatives=0, dt=h, context=context).system.given(context)
            for h in (dt, dt / _FINER)
        )
        coarse = fine = x0.flatten(1)
        h, like = x0.new_tensor(dt), x0.new_empty(_FINER, paths, system.channels)
        generator = beside(x0, self.generator)
        for starts in self.progress.over(fine_times, len(fine_times)):
            increments = normal_like(like, generator) * math.sqrt(dt / _FINER)
            coarse = system.euler(starts[0], h, coarse, increments.sum(0))
            for t, dB in zip(starts, increments, strict=True):
                fine = finer.euler(t, h / _FINER, fine, dB)
        if not all_finite(coarse, fine):
            return math.inf
        z, F = random_signs(fine, self.generator), partial(finer.F, fine_times[-1, -1])
        drifts = [
            (dot(value, value).cpu().double(), dot(pull(z), z).cpu().double())
            for value, pull in (linearise(F, x) for x in (coarse, fine))
        ]
        if system.domain is not None and finer.domain is not None:
            coarse, fine = system.domain.inside(coarse), finer.domain.inside(fine)
        coarse, fine = coarse.cpu().double(), fine.cpu().double()
        axes = directions(fine, coarse - fine)
        fit = Marginals(fine @ axes)
        worst = float(fit.miss(fit.terms(coarse @ axes) - fit.terms(fine @ axes), _SIGNIFICANT).max())
        information = float((fit.norm / fit.spread * axes.norm(dim=0)).square().max())
        return max(worst, _along_the_drift(drifts[0], drifts[1], information)) * _FINER / (_FINER - 1)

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
