"""Finds out, from new paths, how far a trained law can be trusted."""

import math
import warnings
from contextlib import suppress
from dataclasses import replace

import torch

from divker_torch.diffusion.targets import Examples
from divker_torch.errors import DivkerError, DivkerWarning, SimulationError, notify
from divker_torch.laws.examples import HELDOUT_PAIRS, HELDOUT_TIMES, LawExamples
from divker_torch.laws.law import Quality
from divker_torch.laws.steps import JUDGED_FROM
from divker_torch.scores.alpha.schedules import Schedule
from divker_torch.scores.checks.stein import stein_bias
from divker_torch.scores.checks.step_error import StepStudy
from divker_torch.solvers.accuracy.refining import refinement
from divker_torch.solvers.progress import Progress


class Assessment:
    poor_bound = 0.3  # above it there is a warning
    poor_step = 0.07  # likewise; it is what `check` tolerates
    largest_cut = 50  # the most by which an advised dt divides the present one
    failed_bound = 1.0  # a larger bound no longer shows the score to be better than 0;
    failed_bias = 0.3  # and if new paths also show it to be this far off, the law has failed
    tested_paths = 8192  # they show a bias of some percent
    tested_times = 4
    paired_paths = 4096  # they show as small an error of the steps
    exact_traces = 12  # dimensions, up to which the bound is spared the probes' noise
    crude_steps = 8  # at the start, times the square of those that the noise needs to reach every coordinate
    stretches = 12  # of equal length, in each of which the step's error is measured

    def __init__(self, source: LawExamples, generator: torch.Generator) -> None:
        self.source = source
        self.law = source.law
        self.generator = generator

    def run(self, learned_gain: Schedule | None) -> None:
        """Set the figures of the law, and warn if they are poor."""
        quality = Quality(self._error_bound(learned_gain))
        self.law.rate(quality)  # not failed for now, so that the law answers the test
        failed = not (quality.error_bound <= self.failed_bound or self._bias() <= self.failed_bias)
        step_error, early = self._step_errors()
        self.law.rate(replace(quality, failed=failed, step_error=step_error, early_step_errors=early))
        self._warn_if_poor()

    def _error_bound(self, learned_gain: Schedule | None) -> float:
        """Any gain gives a bound, and the network's own mostly gives the sharpest."""
        source = self.source
        law = self.law
        M = law.starts.shape[1]

        def bound(examples: Examples) -> float:
            score = law.output(law.network, examples.progress, examples.input) - examples.input[:, :M]
            squares = source.losses(law.network, examples), score.square().mean(1)
            miss, size = (part.view(HELDOUT_TIMES, -1).mean(1) for part in squares)
            size = size.clamp(min=1) if law.sde.space.ends_steps else size  # a uniform law has no score at all
            return float((miss / size).mean().nan_to_num(math.inf, math.inf))

        found = bound(source.heldout)
        if learned_gain is not None:
            with suppress(SimulationError):
                steps = source.some_steps(HELDOUT_TIMES, self.generator)
                exact = self.exact_traces >= M
                examples = source.with_gain(learned_gain, steps, HELDOUT_PAIRS, self.generator, exact)
                found = min(found, bound(examples))
        return found

    def _bias(self) -> float:
        """The relative error of the score that Stein's identity shows on new paths, at its worst of a few times."""
        law = self.law
        steps = torch.linspace(law.layout.first, len(law.times) - 1, self.tested_times + 1)[1:].round().long()
        worst = 0.0
        for n, x in enumerate(law.chain.walk(self.tested_paths, self.generator)):
            if n in steps:
                try:
                    with warnings.catch_warnings(action="ignore", category=DivkerWarning):
                        worst = max(worst, stein_bias(*law.sde.space.unrolled(x)(x, law.score(law.times[n], x))).bias)
                except DivkerError:  # the score is not finite
                    return math.inf
        return worst

    def _step_errors(self) -> tuple[float, list[tuple[float, float]]]:
        """The last two figures of `Quality`."""
        law = self.law
        steps = len(law.times) - 1
        system = law.chain.system
        first = max(law.layout.first, 1)
        # The first stretches are short, and double in length.
        edges = [first]
        while (following := edges[-1] + max(1, min(edges[-1], steps // self.stretches))) <= steps:
            edges.append(following)
        scheme = law.chain.integrator.scheme
        uneven = law.times if law.layout.grid else None
        study = StepStudy(law.sde, scheme, law.starts, None, 0.0, law.T, self.generator, Progress(False), uneven)
        errors = study.errors(law.dt, self.paired_paths, edges)
        # From a point, n steps of degenerate or multiplicative noise are off by about 1/n or 1/√n, whatever dt is.
        crude = 0 if system.additive and system.invertible else min(self.crude_steps * law.layout.first**2, steps // 2)
        crude = int((law.times < JUDGED_FROM * law.T).sum()) if crude and law.layout.grid else crude
        early = sum(edge < crude for edge in edges)
        until = zip(law.times[edges[1:]].tolist(), errors[:early], strict=False)
        return max(errors[min(early, len(errors) - 1) :]), [(t, error) for t, error in until if error > self.poor_step]

    def _warn_if_poor(self) -> None:
        law = self.law
        if not law.error_bound <= self.poor_bound:
            result = (
                "Training failed, and the law will refuse to answer."
                if law.failed
                else "Its true error may be much less."
            )
            notify(
                f"The law's error bound is {law.error_bound:.0%} of the squared score, which is poor. {result} Train "
                "for more steps, or with a larger network. A law that is very thin in some direction may be out of "
                "reach."
            )
        if law.step_error > self.poor_step:
            size = f"up to {law.step_error:.0%}" if law.step_error < 1 else "more than its own size"
            cut = refinement(law.step_error, StepStudy.good, law.chain.integrator.scheme.order, self.largest_cut)
            remedy = "Lower the tolerance" if law.layout.grid else f"Lower dt to about {law.dt / cut:.1g}"
            notify(f"With steps of {law.dt:g} the score differs from the SDE's, at some time, by {size}. {remedy}.")
