"""How far the score of a chain of steps is from the SDE's. Stein's identity cannot tell: it holds for the chain.

The trial paths that choose steps measure it, here under other noise and with a further test.
"""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from divker_torch.solvers.accuracy.marginals import Marginals, directions
from divker_torch.solvers.accuracy.refining import refinement
from divker_torch.solvers.accuracy.trial import Paths, Trial
from divker_torch.solvers.grid import ROUNDING, even_grid, subdivided
from divker_torch.solvers.progress import Progress
from divker_torch.solvers.randomness import draw_seed, generator_for, seeded
from divker_torch.solvers.schemes import Scheme
from divker_torch.systems.calculus import dot, linearise, random_signs
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.inspection import Inspection, inspect_rounded
from divker_torch.systems.precision import check_system, in_enough_precision
from divker_torch.systems.sde import SDE
from divker_torch.systems.units import spread_of

_SIGNIFICANT = 3.0  # standard errors
PROPORTIONAL = 0.3  # an error below this falls in proportion to dt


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

    most_values = 2**19  # wide states get fewer paths, so that a study takes seconds
    fewest_paths = 512
    good = 0.03  # the error that an advised dt aims for
    largest_cut = 12  # of dt at a time, as a large error says little about the step that is needed
    tries = 4  # of shorter steps, where the error is not yet in proportion to dt
    trial_paths = 2048  # for each of those
    most_steps = 5000  # beyond which a try would take too long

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
        return self.errors(dt, paths, [len(self.grid(dt)) - 1])[0]

    def errors(self, dt: float, paths: int, edges: list[int]) -> list[float]:
        """The same for each stretch of steps from one of the `edges` up to the next, or to the time t."""
        return in_enough_precision(partial(self._errors, dt, paths, edges), self.x0.dtype)

    def starts(self, paths: int, dtype: torch.dtype) -> tuple[Tensor, Tensor | None]:
        """That many rows of x0 and of the context, or fewer if they are wide."""
        paths = min(paths, max(self.fewest_paths, self.most_values // self.x0[0].numel()))
        rows = torch.randperm(max(paths, len(self.x0)), generator=self.generator)[:paths] % len(self.x0)
        context = None if self.context is None else self.context[rows]
        is_real = context is not None and context.is_floating_point()
        return self.x0.detach()[rows].to(dtype), context.to(dtype) if context is not None and is_real else context

    @torch.no_grad()
    def _errors(self, dt: float, paths: int, edges: list[int], dtype: torch.dtype) -> list[float]:
        x0, context = self.starts(paths // 2, dtype)  # each is taken in two orders
        x = x0.flatten(1)
        times = self.grid(dt)
        found = self.inspected(x0, context, float(times.diff().max()))
        check_system(found.system, subdivided(times, 2), found.sample, x)
        seed = draw_seed(self.generator)
        trial = _Thorough(
            found, self.scheme, x, context, self.progress, seed=seed, most_paths=len(x), fewest_paths=len(x)
        )
        ends = [edge - 1 for edge in (*edges[1:], len(times))]
        judged = trial.by_stretch(times, range(edges[0], len(times)), ends)
        # Stein's identity shows what a kink in the drift leaves, but not the rounding of one in σ.
        errors = [math.hypot(one.error, one.of_diffusion.error if one.of_diffusion else 0) for one in judged]
        return errors + [math.inf] * (len(ends) - len(errors))

    def good_step(self, dt: float, error: float) -> float:
        """A dt whose error is about 3%. A large error is not yet in proportion to dt, so then it is tried."""
        for _ in range(self.tries):
            dt /= max(2, refinement(error, self.good, self.scheme.order, self.largest_cut))
            if error < PROPORTIONAL or (self.t - self.t0) / dt > self.most_steps:
                break
            error = self.error(dt, self.trial_paths)
            if error < 1.5 * self.good:  # near enough, given the trial's own noise
                break
        unit = 10.0 ** math.floor(math.log10(dt))  # rounded down to one digit
        return float(f"{math.floor(dt / unit + 1e-9) * unit:.1g}")


@dataclass(frozen=True)
class _Thorough(Trial):
    """Also takes the drift F as a test function. That sees a stiff direction that turns with x, as on a ring."""

    least_share: float = 0.3  # of the Fisher information along straight directions, that F must account for
    least_divergence: float = 10.0  # standard errors between 0 and the mean of div F

    @property
    def order(self) -> int:
        return 1 if self.inspection.system.space.has_walls else super().order

    def gap(self, whole: FlatSDE, halved: FlatSDE, t: Tensor, coarse: Paths, fine: Paths, largest: Tensor) -> float:
        straight = super().gap(whole, halved, t, coarse, fine, largest)
        if halved.space.ends_steps:  # the drift is no test function there
            return straight
        return max(straight, self._along_the_drift(halved, t.to(fine.x), coarse.x, fine.x))

    def _along_the_drift(self, system: FlatSDE, t: Tensor, coarse: Tensor, fine: Tensor) -> float:
        """Along F the score has the coefficient `−E[div F] / E|F|²`. This is its relative change."""
        spread = spread_of(fine, system.scale)
        # Near equilibrium the score is a multiple of the drift over the noise's variance, so that is the metric.
        noise = system.noise.size(system.sigma(t, fine)).mean(0)
        length = torch.where((noise > 0).all(), noise, spread)
        z = system.probe(random_signs(fine, generator_for(fine, seeded(self.seed))), spread)

        def moments(x: Tensor) -> Tensor:
            """`|F|²` and `div F`, each the mean over a path's two orders."""
            value, pull = linearise(partial(system.F, t), x)
            both = torch.cat([dot(value / length, value / length), dot(pull(z.left), z.right)], 1)
            return both.cpu().double().view(2, -1, 2).mean(0)

        rough = moments(coarse)
        exact = moments(fine)
        square, divergence = exact.mean(0).tolist()
        if not square or abs(divergence) <= self.least_divergence * exact[:, 1].std() / len(exact) ** 0.5:
            return 0.0
        if divergence**2 / square < self.least_share * _information(system, coarse, fine, length):
            return 0.0
        terms = (rough - exact) @ rough.new_tensor([-1 / square, 1 / divergence])
        miss = float(terms.mean().abs())
        return miss if miss > _SIGNIFICANT * float(terms.std()) / len(terms) ** 0.5 else 0.0


def _information(system: FlatSDE, coarse: Tensor, fine: Tensor, length: Tensor) -> float:
    """The largest Fisher information along a straight direction, in units of the `length`."""
    coarse, fine = (system.space.inside(x).cpu().double() for x in (coarse, fine))
    axes = directions(fine, coarse - fine)
    fit = Marginals(fine @ axes)
    steepness = (axes * length.cpu().double()[:, None]).norm(dim=0)
    return float((fit.norm / fit.spread * steepness).square().max())
