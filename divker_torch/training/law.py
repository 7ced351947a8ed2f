"""Sets up the law of a given SDE, and feeds the training loop with its paths."""

import copy
import hashlib
import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from divker_torch import networks
from divker_torch.alpha import Auto, Schedule
from divker_torch.diagnostics.step_error import StepStudy
from divker_torch.diagnostics.verdict import stein_bias
from divker_torch.engine.progress import Progress
from divker_torch.engine.randomness import draw_evenly, draw_seed, private_global_generator, seeded
from divker_torch.errors import DivkerError, DivkerWarning, SimulationError, check_count, notify
from divker_torch.estimator.coercion import as_initial_score, check_sde, check_start
from divker_torch.estimator.estimator import ScoreEstimator, ScoreSample
from divker_torch.estimator.first_steps import open_paths
from divker_torch.limits import MAX_OUTPUT_VALUES, check_limit
from divker_torch.models.law import Law
from divker_torch.models.parts import describe
from divker_torch.models.whitening import VIEWS, measure
from divker_torch.systems.calculus import all_finite
from divker_torch.systems.precision import check_range, check_steps, check_system, in_enough_precision
from divker_torch.systems.sde import SDE
from divker_torch.systems.units import spread_of
from divker_torch.training import local_gain
from divker_torch.training.best_state import BestState
from divker_torch.training.learned_gain import BINS, LearnedGain
from divker_torch.training.regression import Recipe, ScoreRegression
from divker_torch.training.setup import make_network
from divker_torch.training.targets import DivergenceKernel, Examples, for_training

_SETUP, _BOUND, _REFERENCE = 7, 8, 10  # uses of the seed, apart from those of the loop
_TABLE_PATHS, TIMES = 32_768, 96  # paths for the moments; times of each path that become examples
STEPS = 3600
_POOR_BOUND, _POOR_STEP = 0.3, 0.07
_FAILED_BOUND, _FAILED_BIAS = (
    1.0,
    0.3,
)  # the bound no longer shows the score to be better than 0; and it is this far off
_JUDGED_TIMES, _JUDGED_PAIRS = 32, 256  # of the held-out paths, by which gains and networks are compared
_JUDGED_ROWS = 8192
_NOISY = 3.0  # the mean square of the targets, where a Gaussian's own score has 1
_MOST_SETBACKS = 2  # a network that is still far off may cause the first


class _Reference(NamedTuple):
    """The gains that need no network, and held-out examples made with them."""

    fitted: Auto
    examples: Examples
    local: Schedule | None = None
    switch: int = 0  # the number of steps from which on the local gain's examples are the better ones


class LawModule(ScoreRegression):
    """Takes the arguments of `learn_law`. The first round of paths has a fitted gain, and the others the network.

    Near a barrier the network's gain can amplify the error that it should damp. A round whose targets come out noisier
    than the fitted gain's is therefore run again with that one.
    """

    model: Law

    def __init__(
        self,
        sde: SDE,
        start: Any,
        T: float,
        dt: float = 0.01,
        seed: int = 0,
        network: Callable[..., Any] | None = None,
        steps: int = STEPS,
        **training: Any,
    ) -> None:
        seed = check_count("seed", seed, least=0, most=2**63)
        generator = seeded(seed, _SETUP)
        rows = _draw(start, _TABLE_PATHS, generator) if isinstance(start, Distribution) else _as_rows(start)
        M, views = rows.shape[1], 1 if isinstance(network, nn.Module) else VIEWS
        with private_global_generator(torch.device("cpu"), seed):
            default = partial(networks.MLP, width=min(512, max(96, 32 * math.ceil(M / 8) + 96)), depth=2)
            made = make_network(default if network is None else network, {"shape": [views * M], "classes": 0})
        law = Law(copy.deepcopy(check_sde(sde)).cpu().eval(), made, T, dt, views)
        check_limit("The size of the paths' covariances", len(law.times) * M * M, MAX_OUTPUT_VALUES // 8, "raise dt")
        starts = rows[draw_evenly(len(rows), min(len(rows), _TABLE_PATHS), generator)]
        has_score = isinstance(start, Distribution) and _has_score(start, starts)
        # A list of numbers has no dtype of its own. It gets the usual one, unless that turns out too narrow.
        usual = rows.dtype if isinstance(start, Tensor | Distribution) else torch.float32
        in_enough_precision(partial(_measure, law, starts, has_score, generator), usual)
        recipe = _recipe(law, steps).changed(training)
        super().__init__(law, DivergenceKernel(LearnedGain(law)), recipe, seed)
        self.start, self.has_score = start if isinstance(start, Distribution) else rows, has_score
        self.round = nn.Buffer(torch.tensor(-1))  # whose gain the target holds
        self.left = nn.Buffer(torch.zeros_like(self.gain.covariance))  # the covariance of ν in that round
        self.setbacks = nn.Buffer(torch.tensor(0))  # rounds in which the network's gain did worse than the fitted one
        self.best = BestState(made)
        self._reference: _Reference | None = None
        self.settings = {"network": describe(made), "law": {"T": law.T, "dt": law.dt}}
        self.data_digest = hashlib.sha256(law.starts.numpy().data).hexdigest()

    @property
    def gain(self) -> LearnedGain:
        assert isinstance(self.target.alpha, LearnedGain)
        return self.target.alpha

    def simulate(self, generator: torch.Generator, batches: int, heldout: bool = False) -> Examples:
        block = None if heldout else self.global_step * self.trainer.accumulate_grad_batches // self.recipe.reuse
        if block is not None and block != int(self.round):
            self._keep_the_best()
            self.gain.follow(self.model.network, self.left)
            self.round.fill_(block)
        steps, P = self._some_steps(TIMES, generator), self.recipe.paths // 2
        examples = None if heldout else self._with_learned_gain(steps, P, generator)
        examples = examples or self._with_plain_gains(steps, P, generator)
        if not heldout:
            self.left.copy_(self._residual_covariance(steps, examples))
        return self.in_batches(examples, batches, generator)

    def in_batches(self, examples: Examples, batches: int, generator: torch.Generator) -> Examples:
        """Minibatches from a round's examples, in which antithetic pairs stay together."""
        P = self.recipe.paths // 2
        order = draw_evenly(len(examples.input) // 2, batches * (self.recipe.batch_size // 2), generator).view(
            batches, -1
        )
        first = order // P * 2 * P + order % P
        return examples.select(torch.cat([first, first + P], 1).to(self.device))

    @property
    def reference(self) -> _Reference:
        """It follows from the seed alone, so no checkpoint holds it."""
        if self._reference is None or self._reference.examples.input.device != self.device:
            generator, fitted = seeded(self.seed, _REFERENCE), Auto()
            steps = self._some_steps(_JUDGED_TIMES, generator)
            examples = self.examples(steps, _JUDGED_PAIRS, generator, fitted)
            self._reference = self._with_local_gain_if_better(_Reference(fitted.freeze(), examples), steps, generator)
        return self._reference

    def _with_local_gain_if_better(self, plain: _Reference, steps: Tensor, generator: torch.Generator) -> _Reference:
        def sizes(examples: Examples) -> Tensor:
            return examples.target.square().view(len(steps), -1).mean(1).nan_to_num(math.inf).cpu()

        law = self.model
        if law.starts.shape[1] > local_gain.WIDEST or sizes(plain.examples).max() < _NOISY:
            return plain
        local = local_gain.LocalGain(max(law.first, 1 + law.system.gain_form))
        try:
            examples = self.examples(steps, _JUDGED_PAIRS, generator, local)
        except SimulationError:
            return plain
        # For each time, what is gained by changing to the local gain there.
        gained = (sizes(plain.examples) / sizes(examples)).log().flip(0).cumsum(0).flip(0)
        if not gained.max() > 0:
            return plain
        switch = int(steps[gained.argmax()])
        late = (steps >= switch).repeat_interleave(2 * _JUDGED_PAIRS).to(self.device)
        return _Reference(
            plain.fitted, Examples.join([plain.examples.select(~late), examples.select(late)]), local, switch
        )

    def _with_plain_gains(self, steps: Tensor, pairs: int, generator: torch.Generator) -> Examples:
        fitted, _, local, switch = self.reference
        parts = (
            [(fitted, steps)] if local is None else [(fitted, steps[steps < switch]), (local, steps[steps >= switch])]
        )
        return Examples.join([self.examples(some, pairs, generator, gain) for gain, some in parts if len(some)])

    def _with_learned_gain(self, steps: Tensor, pairs: int, generator: torch.Generator) -> Examples | None:
        if self.round <= 0 or self.setbacks >= _MOST_SETBACKS:
            return None
        try:
            examples = self.examples(steps, pairs, generator, self.gain)
            noise = self._misses(self.gain.teacher, examples).mean()
        except SimulationError:  # ν overflowed
            noise = torch.tensor(math.inf)
        if noise < self._misses(self.gain.teacher, self.reference.examples).mean():
            return examples
        self.setbacks.add_(1)
        return None

    def _misses(self, network: nn.Module, examples: Examples) -> Tensor:
        """The loss of each example."""
        parts = map(examples.select, torch.arange(len(examples.input), device=self.device).split(_JUDGED_ROWS))
        return torch.cat(
            [(p.target - self.model.correction(network, p.progress, p.input)).square().mean(1) for p in parts]
        )

    def _keep_the_best(self) -> None:
        """Note the averaged network if it is the best so far, and go back to the best if it is clearly worse."""

        def by_pair(network: nn.Module) -> Tensor:
            return self._misses(network, self.reference.examples).view(-1, _JUDGED_PAIRS).mean(0)

        if self.best.restores(self.model.network, by_pair):
            self.network.load_state_dict(self.model.network.state_dict())
            for optimizer in self.trainer.optimizers if self._trainer else ():
                optimizer.state.clear()

    def on_overflow(self, step: int) -> None:
        """The next round, or the end of training, goes back to the best state."""
        self._losses = list(filter(math.isfinite, self._losses))

    def on_load_checkpoint(self, contents: dict[str, Any]) -> None:
        super().on_load_checkpoint(contents)
        for name, value in self.state_dict().items():  # what format 2 lacks starts anew
            if name.startswith(("best.", "setbacks")):
                contents["state_dict"].setdefault(name, value)

    def examples(
        self, steps: Tensor, pairs: int, generator: torch.Generator, alpha: Schedule, exact: bool = False
    ) -> Examples:
        """For each of these numbers of steps in turn, the examples of that many antithetic pairs of paths."""
        law, (distinct, repeats) = self.model, steps.unique(return_counts=True)
        parts = []
        for t, times, x, nu in zip(
            law.times[distinct], repeats, *self._paths(distinct, pairs, generator, alpha, exact), strict=True
        ):
            frame = law.whitening(float(t), x)
            found = Examples(law.progress(t).to(x).expand(len(x)), frame.input, frame.whitened(nu) + frame.u)
            # Where σ has changed sign there is no whitening. That depends on x alone, so others may stand in.
            usable = frame.input.isfinite().all(1)
            parts += [
                found.select(torch.where(usable, torch.arange(len(x)).to(x.device), usable.long().argmax()))
            ] * int(times)
        return Examples.join(parts)

    def starts(self, n: int, generator: torch.Generator) -> Tensor:
        if isinstance(self.start, Distribution):
            return _draw(self.start, n, generator).to(self.model.starts.dtype)
        return self.start[draw_evenly(len(self.start), n, generator)].to(self.model.starts.dtype)

    def _paths(
        self, steps: Tensor, pairs: int, generator: torch.Generator, alpha: Schedule, exact: bool
    ) -> ScoreSample:
        law, x0 = self.model, self.starts(pairs, generator)
        nu0 = as_initial_score(self.start, x0) if self.has_score else None
        x0, nu0 = x0.to(self.device), None if nu0 is None else nu0.to(self.device)
        estimator = ScoreEstimator(law.sde, alpha, traces="exact" if exact else "probe", progress=False)
        for_training(estimator, 0 if exact else int(self.gain.effort) * x0.numel() * len(law.times))
        found: ScoreSample = estimator(x0, law.times[steps], nu0, generator, grid=law.times[1:], antithetic=True)
        return found

    def _some_steps(self, count: int, generator: torch.Generator) -> Tensor:
        """Closer together early on, where the law changes fastest; always the first and the last."""
        law, jitter = self.model, torch.rand(count, generator=generator)
        spread = ((torch.arange(count) + jitter) / count) ** 1.5 * (len(law.times) - law.first)
        return (law.first + torch.cat([spread.new_zeros(1), spread[1:-2], spread.new_full((2,), 1e9)]).long()).clamp(
            max=len(law.times) - 1
        )

    def _residual_covariance(self, steps: Tensor, examples: Examples) -> Tensor:
        """Of the targets about the gain's network, in each bin of time."""
        covariances = []
        for rows in torch.arange(len(examples.input)).view(len(steps), -1):
            part = examples.select(rows[:1024])
            miss = part.target - self.model.correction(self.gain.teacher, part.progress, part.input)
            miss = miss * (10 * miss.norm(dim=1).median() / miss.norm(dim=1, keepdim=True)).clamp(max=1).nan_to_num(0)
            covariances.append(miss.T @ miss / len(miss))  # of the bulk: one wild path must not set the gain
        distance = (self.gain.bins(self.model.times[steps]) - torch.arange(BINS)[:, None]).abs()
        weights = (distance == distance.amin(1, True)).to(covariances[0])
        return torch.einsum("bs,sij->bij", weights / weights.sum(1, True), torch.stack(covariances))

    def _loss(self, network: nn.Module, batch: Examples) -> Tensor:
        return self.target.loss(partial(self.model.correction, network, batch.progress), batch)

    @torch.no_grad()
    def assess(self) -> None:
        """End on the best state, set the law's figures from new paths, and warn if they are poor."""
        law, generator = self.model, seeded(self.seed, _BOUND)
        self._keep_the_best()
        law.error_bound = self._error_bound(generator)
        law.failed = False  # for now, so that the law answers the test
        law.failed = not (law.error_bound <= _FAILED_BOUND or _bias(law, generator) <= _FAILED_BIAS)
        _measure_step_error(law, generator)
        law.forget_densities()
        _warn_if_poor(law)

    def _error_bound(self, generator: torch.Generator) -> float:
        """Any gain gives a bound. The network's own is the sharper one, unless it has been given up."""
        law, M = self.model, self.model.starts.shape[1]

        def bound(examples: Examples) -> float:
            score = law.correction(law.network, examples.progress, examples.input) - examples.input[:, :M]
            squares = self._misses(law.network, examples), score.square().mean(1)
            miss, size = (part.view(_JUDGED_TIMES, -1).mean(1) for part in squares)
            return float((miss / size).mean().nan_to_num(math.inf, math.inf))

        found, used = bound(self.reference.examples), (copy.deepcopy(self.gain.teacher), self.gain.covariance.clone())
        if self.setbacks < _MOST_SETBACKS:
            self.gain.follow(law.network, self.left)
            with suppress(SimulationError):
                steps = self._some_steps(_JUDGED_TIMES, generator)
                found = min(found, bound(self.examples(steps, _JUDGED_PAIRS, generator, self.gain, exact=M <= 12)))
            self.gain.follow(*used)
        return found


def _bias(law: Law, generator: torch.Generator) -> float:
    """The relative error of the score that Stein's identity shows on new paths, at its worst of a few times."""
    steps, worst = torch.linspace(law.first, len(law.times) - 1, 5)[1:].round().long(), 0.0
    for n, x in enumerate(law.walk(8192, law.times, generator)):
        if n in steps:
            try:
                with warnings.catch_warnings(action="ignore", category=DivkerWarning):
                    worst = max(worst, stein_bias(x, law.score(law.times[n], x)))
            except DivkerError:  # the score is not finite
                return math.inf
    return worst


def _measure_step_error(law: Law, generator: torch.Generator) -> None:
    steps, system, first = len(law.times) - 1, law.system, max(law.first, 1)
    # Stretches that double in length, up to a twelfth of the run.
    edges = [first]
    while (following := edges[-1] + max(1, min(edges[-1], steps // 12))) <= steps:
        edges.append(following)
    study = StepStudy(law.sde, law.starts, None, 0.0, law.T, generator, Progress(False))
    errors = study.errors(law.dt, 4096, edges)
    # From a point, n steps of degenerate or multiplicative noise are off by about 1/n or 1/√n, whatever dt is.
    crude = 0 if system.additive and not system.gain_form else min(8 * law.first**2, steps // 2)
    early = sum(edge < crude for edge in edges)
    law.step_error = max(errors[early:])
    law.early_step_errors = [
        (float(law.times[end]), error)
        for end, error in zip(edges[1:], errors[:early], strict=False)
        if error > _POOR_STEP
    ]


def _warn_if_poor(law: Law) -> None:
    if not law.error_bound <= _POOR_BOUND:
        result = "Training failed, and the law will refuse to answer." if law.failed else "The score may be far off."
        notify(
            f"The law's error bound is {law.error_bound:.0%} of the squared score, which is poor. {result} Train for "
            "more steps, or with a larger network. A law that is very thin in some direction may be out of reach."
        )
    if law.step_error > _POOR_STEP:
        size = f"up to {law.step_error:.0%}" if law.step_error < 1 else "more than its own size"
        notify(
            f"With steps of {law.dt:g} the score differs from the SDE's, at some time, by {size}. Lower dt to "
            f"about {law.dt * max(0.03 / law.step_error, 0.02):.1g}."
        )


def _recipe(law: Law, training_steps: int) -> Recipe:
    """Long paths come in fewer rounds, and dear ones in smaller rounds."""
    steps, sde = len(law.times) - 1, law.sde
    effort = (1 + law.by_noise + (sde.bounds is not None)) * (1 + (sde.noise == "general" and not law.system.additive))
    rounds = min(12, max(4, 4800 // (steps * effort)))
    paths = 2 * min(2048, max(192, 10**7 // ((5 + effort) * rounds * steps)))
    return Recipe(
        batch_size=512,
        paths=paths,
        reuse=max(100, min(STEPS, training_steps) // rounds),
        lr=4e-3,
        decay_after=200,
        average_over=0.2,
    )


@torch.no_grad()
def _measure(
    law: Law, starts: Tensor, has_score: bool, generator: torch.Generator, dtype: torch.dtype, checks: bool
) -> None:
    """Give the law its start in this dtype; find from when there is a density, and the paths' moments from then on."""
    law.starts = starts.to(dtype)
    if checks:
        check_range("the start", law.starts)
    system, times = law.system, law.times
    if checks:
        check_system(system, times, law.starts[:32], law.starts)
    if not has_score:
        grid, opening = (
            open_paths(system, times, times[-1:], law.starts, None, 0) if system.gain_form else (times, None)
        )
        law.first = 1 if opening is None else opening.last + len(grid) - len(times)
    if law.first + 2 > len(times):
        raise DivkerError(f"T = {law.T:g} is too few steps of {law.dt:g} for the law to have a density. Lower dt.")
    paths = max(2048, min(1024 * max(8, law.starts.shape[1]), _TABLE_PATHS, 2**23 // len(times)))
    for law.by_noise in (True, False) if not (system.additive or system.gain_form) else (False,):
        rows = []
        for n, x in enumerate(law.walk(paths, times, generator)):
            t = times[n].to(x)
            if checks and n in (max(law.first, 16), len(times) - 1):
                check_steps(system, t, law.dt, len(times) - 1, x[:32], spread_of(x, torch.zeros_like(x[0])))
            if n >= law.first:
                rows.append(measure(system, t, x, law.by_noise))
                if not all_finite(rows[-1]) or (law.by_noise and _changes_sign(system.sigma(t, x[:1024]))):
                    break
        else:
            law.table = torch.stack(rows)
            law.witness = law.coefficients_seen()
            return
    raise DivkerError(f"At t = {float(t):.4g} the paths have no spread in some direction, so the law has no density.")


def _changes_sign(sigma: Tensor) -> bool:
    return sigma.ndim == 3 and len(sigma.slogdet()[0].unique()) > 1


def _as_rows(start: Any) -> Tensor:
    try:
        rows = start.detach().cpu() if isinstance(start, Tensor) else torch.as_tensor(start, dtype=torch.float64)
    except (TypeError, ValueError, RuntimeError):
        rows = torch.zeros(0)
    if rows.ndim > 2 or not rows.numel():
        raise DivkerError(
            f"start must be a point (M,), rows (n, M) or a torch.distributions object, but {start!r:.200} came. "
            "Flatten states that have more axes."
        )
    rows = torch.atleast_2d(rows if rows.is_floating_point() else rows.float())
    check_start(rows)
    return rows[:1] if (rows == rows[0]).all() else rows


def _draw(start: Distribution, n: int, generator: torch.Generator) -> Tensor:
    with private_global_generator(torch.device("cpu"), draw_seed(generator)):
        drawn = start.sample((n,))
    return _as_rows(drawn[:, None] if drawn.ndim == 1 else drawn).expand(n, -1)


def _has_score(start: Distribution, rows: Tensor) -> bool:
    try:
        return not start.support.is_discrete and as_initial_score(start, rows) is not None  # type: ignore[union-attr]
    except (DivkerError, NotImplementedError):  # a density with an edge, or none at all: the paths do without
        return False
