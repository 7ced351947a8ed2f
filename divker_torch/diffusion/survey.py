"""Measures a process and its target on the data, once, before any training."""

from functools import partial

import torch
from torch import Tensor, nn

from divker_torch.diffusion.prior_check import PriorCheck
from divker_torch.diffusion.processes.around_sde import AroundSDE
from divker_torch.diffusion.processes.base import ForwardProcess, require_invertible
from divker_torch.diffusion.resolution import resolve_detail
from divker_torch.diffusion.targets import EXPLODED, ClosedForm, DivergenceKernel, Target
from divker_torch.errors import DivkerError, SimulationError, notify
from divker_torch.limits import Budget
from divker_torch.solvers.accuracy.breaks import find_breaks
from divker_torch.solvers.randomness import seeded
from divker_torch.systems.inspection import inspect

# Each keeps its task to seconds.
FOR_PROCESS = Budget(2**23, 256, 50_000)
_FOR_PRIOR_CHECK = Budget(2**21, 256, 2048)
_FOR_ALPHA = Budget(2**16, 128, 2**16)
TRIAL_PATHS = 256  # on which the steps for minibatches are checked, once


class Survey:
    """On the flat states x, with the scores of their law if those are known."""

    pilot_values = 2**24  # over all steps of the paths on which α is fitted
    far_from_unit = 30  # a factor; the first step would blur such data away, or the last not forget them
    longer = 1.25  # the factor by which T is raised, if the paths miss the prior
    lengthenings = 3  # after more, the same number of steps would be too few
    rows_an_axis = 20  # with fewer, the rows' principal axes lean on the rows themselves
    by_chance = 6  # standard errors, by which given scores may miss Stein's identity
    harmless = 0.2  # what may come on top of that

    def __init__(self, process: ForwardProcess, x: Tensor, scores: Tensor | None, generator: torch.Generator) -> None:
        self.process = process
        self.x = x
        self.scores = scores
        self.generator = generator
        self.some = torch.zeros(0, dtype=torch.long)  # the numbers of the rows on which paths are tried

    def fit_process(self) -> None:
        process = self.process
        x = self.x
        process.fit(x, self.generator)
        self._choose_some()
        system = inspect(process.sde(), process.times(), x, derivatives=0).system
        if process.gathered_noise(process.times()[0], x) is None:
            require_invertible(system)
        process.calibrate(x[self.some], self.generator)

    def keep_process(self) -> None:
        """In place of `fit_process`, for one that a network has been trained with."""
        self.process.look_at_sde(self.x)
        self._choose_some()

    def resolve_detail(self, network: nn.Module, columns: list[int], always: bool, generator: torch.Generator) -> bool:
        """As `resolve_detail` does."""
        return resolve_detail(self.process, network, self.x, columns, generator, always, self._refit)

    def few(self, most: int) -> tuple[Tensor, Tensor | None]:
        """At most that many of the states, and their scores."""
        rows = self.some[:most]
        return self.x[rows], None if self.scores is None else self.scores[rows]

    def prepare(self, target: Target) -> None:
        x, scores = self.few(self._pilot_rows())
        target.prepare(self.process, x, self.generator, scores)

    def fault(self, labels: Tensor | None, may_lengthen: bool) -> str | None:
        """Why a new model cannot be trained under the process, if it cannot. A saved run goes on regardless."""
        return self._switch_in_time() or self._reach_prior(labels, may_lengthen)

    def _switch_in_time(self) -> str | None:
        """`Custom` puts times of its own at a switch. Other processes have theirs fixed."""
        process = self.process
        if process.learns_flow:
            return None
        breaks = find_breaks(inspect(process.sde(), process.times(), self.x, derivatives=0), 0.0, process.T)
        if not breaks.is_switch.any():
            return None
        return (
            f"Expected coefficients that are continuous in time for {type(process).__name__}, but one switches at t = "
            f"{breaks.times[breaks.is_switch][0]:.4g}. Try a smooth change, or an SDE with no walls, circles or sphere."
        )

    def _reach_prior(self, labels: Tensor | None, may_lengthen: bool) -> str | None:
        """Raise T until the paths reach the prior. If they do not, returns the message for that."""
        process = self.process
        if process.leg is not None:
            return None
        fault = partial(PriorCheck().fault, process, self.x[self.some], None if labels is None else labels[self.some])
        if not (message := fault(seeded(0))) or not (may_lengthen and process.may_lengthen):
            return message
        for _ in range(self.lengthenings):
            process.lengthen(self.longer)
            self._refit()
            if not fault(seeded(0)):
                process.lengthen(self.longer)  # the check passes a small miss, and this T has only just passed
                self._refit()
                notify(f"The forward process needs longer to forget these data, so T is raised to {process.T:.3g}.")
                return None
        return message

    def check(self, target: Target, paths: int) -> dict[str, Tensor]:
        """Refuse what cannot train. Returns curves over time: α, the size of ν, and the targets' mean square."""
        curves = self._curves(target, *self.few(min(paths, self._pilot_rows())))
        if self.process.learns_flow and isinstance(target, DivergenceKernel):
            _refuse_exploded(curves)
        return curves

    def check_units(self) -> None:
        """A process that is not built on a user's SDE or density has its times and its prior set for unit size."""
        seen = self.process.standardise(self.process.times()[0].to(self.x), self.x)
        spread = float(seen.var(0).mean().sqrt())
        size = float(seen.square().mean().sqrt())
        is_near_unit = spread > 1 / self.far_from_unit and size < self.far_from_unit
        if not (is_near_unit or isinstance(self.process, AroundSDE)):
            raise DivkerError(
                f"Expected data of about unit size for {type(self.process).__name__}, but it sees a spread of "
                f"{spread:.2g} and a size of {size:.2g}. Try standardising them; or an SDE of your own, or "
                "divker_torch.fit, which take any units."
            )

    def check_scores(self) -> None:
        """By Stein's identity, `E[s·u] = 0` and `E[(s·u) (x·u)] = −1` along any axis u, for a centred x."""
        if self.scores is None or self.process.space.ends_steps:
            return
        spread = self.x.std(0).clamp(min=torch.finfo(self.x.dtype).tiny)
        x = (self.x - self.x.mean(0)) / spread
        s = self.scores * spread
        if len(x) >= self.rows_an_axis * x.shape[1]:
            axes = torch.linalg.eigh(x.T @ x)[1]
            x = x @ axes
            s = s @ axes
        terms = torch.cat([x * s + 1, (x * s + 1).mean(1, keepdim=True), x.std(0) * s], 1)
        excess = terms.mean(0).abs() - self.by_chance * terms.std(0) / len(terms) ** 0.5
        if not excess.max() <= self.harmless:
            raise DivkerError(
                "Expected the gradient of the data's log-density as the scores, but they miss Stein's identity by "
                f"{float(terms.mean(0)[excess.argmax()].abs()):.2g}. Try checking their sign and their units (a force "
                "is divided by kT) and the order of their rows. Data that end at a hard edge, or lie in a subspace as "
                "centred particles do, have no such gradient."
            )

    def _refit(self) -> None:
        self.process.fit(self.x, self.generator)
        self.process.calibrate(self.x[self.some], self.generator)

    def _choose_some(self) -> None:
        self.some = torch.randint(len(self.x), (_FOR_PRIOR_CHECK.rows(self.x.shape[1]),), generator=self.generator)

    def _pilot_rows(self) -> int:
        M = self.x.shape[1]
        return min(_FOR_ALPHA.rows(M), max(2, self.pilot_values // (len(self.process.times()) * M)))

    def _curves(self, target: Target, x0: Tensor, score0: Tensor | None) -> dict[str, Tensor]:
        process = self.process
        system = process.flat(x0)
        times = process.times()
        schedule = target.schedule(score0 is not None) if isinstance(target, DivergenceKernel) else None
        table = None if schedule is None else schedule.coefficients(nn.functional.pad(times, (1, 0))).to(x0)
        curves: dict[str, list[Tensor]] = {"times": list(times), "nu_rms": [], "variance": [], "alpha": []}
        for n, (x, nu) in enumerate(target.pairs(process, x0, self.generator, score0)):
            t = times[n].to(x0)
            curves["nu_rms"].append(nu.square().mean().sqrt())
            curves["variance"].append(process.preconditioner(system, t, x).output(nu).square().mean())
            if schedule is not None and table is not None:
                rate = schedule(table[n], system, t, x)
                mean = (rate.diagonal(dim1=1, dim2=2) if rate.ndim == 3 else rate).mean()
                curves["alpha"].append(mean + 1 / t if schedule.inverse_time else mean)
            elif isinstance(target, ClosedForm) and (transition := process.transition(t)):
                # The α under which ν is that target.
                curves["alpha"].append(system.noise.variance(system.sigma(t, x)).mean() / transition[1] ** 2)
        return {name: torch.stack(values) for name, values in curves.items() if values}


def _refuse_exploded(curves: dict[str, Tensor]) -> None:
    variance = curves["variance"].cpu()
    if not variance.mean() <= EXPLODED:
        t = float(curves["times"][~(variance <= EXPLODED)][0])
        raise SimulationError(
            f"Expected targets of about unit size, but ν has exploded by t = {t:.3g}, as the SDE squeezes its paths "
            "together faster than α lets ν forget. Try a larger α or alpha='auto', more noise, or a T below that time."
        )
