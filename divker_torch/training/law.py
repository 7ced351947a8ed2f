"""Sets up the law of a given SDE, and feeds the training loop with its paths."""

import copy
import hashlib
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from divker_torch import networks
from divker_torch.diagnostics.step_error import StepStudy
from divker_torch.engine.progress import Progress
from divker_torch.engine.randomness import draw_evenly, draw_seed, private_global_generator, seeded
from divker_torch.errors import DivkerError, SimulationError, check_count, notify
from divker_torch.estimator.coercion import as_initial_score, check_sde, check_start
from divker_torch.estimator.estimator import ScoreEstimator, ScoreSample
from divker_torch.estimator.first_steps import open_paths
from divker_torch.limits import MAX_OUTPUT_VALUES, check_limit
from divker_torch.models.law import Law
from divker_torch.models.parts import describe
from divker_torch.models.whitening import VIEWS, measure
from divker_torch.systems.calculus import all_finite
from divker_torch.systems.sde import SDE
from divker_torch.training.learned_gain import BINS, LearnedGain
from divker_torch.training.regression import Recipe, ScoreRegression
from divker_torch.training.setup import make_network
from divker_torch.training.targets import DivergenceKernel, Examples, for_training

_SETUP, _BOUND = 7, 8  # uses of the seed, apart from those of the loop
_TABLE_PATHS, _TIMES = 32_768, 96  # paths for the moments; times of each path that become examples
STEPS = 3600
_POOR_BOUND, _POOR_STEP = 0.3, 0.07


class LawModule(ScoreRegression):
    """Takes the arguments of `learn_law`. The first round of paths has `alpha="auto"`, the others the network."""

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
        law.starts = rows[draw_evenly(len(rows), min(len(rows), _TABLE_PATHS), generator)]
        check_limit("The size of the paths' covariances", len(law.times) * M * M, MAX_OUTPUT_VALUES // 8, "raise dt")
        has_score = isinstance(start, Distribution) and _has_score(start, law.starts)
        with torch.no_grad():
            _measure(law, has_score, generator)
        recipe = _recipe(law, steps).changed(training)
        super().__init__(law, DivergenceKernel(LearnedGain(law)), recipe, seed)
        self.start, self.has_score = start if isinstance(start, Distribution) else rows, has_score
        self.round = nn.Buffer(torch.tensor(-1))  # whose gain the target holds
        self.left = nn.Buffer(torch.zeros_like(self.gain.covariance))  # the covariance of ν in that round
        self.settings = {"network": describe(made), "law": {"T": law.T, "dt": law.dt}}
        self.data_digest = hashlib.sha256(law.starts.numpy().data).hexdigest()

    @property
    def gain(self) -> LearnedGain:
        assert isinstance(self.target.alpha, LearnedGain)
        return self.target.alpha

    def simulate(self, generator: torch.Generator, batches: int, heldout: bool = False) -> Examples:
        block = None if heldout else self.global_step * self.trainer.accumulate_grad_batches // self.recipe.reuse
        if block is not None and block != int(self.round):
            self.gain.follow(self.model.network, self.left)
            self.round.fill_(block)
        steps, P = self._some_steps(_TIMES, generator), self.recipe.paths // 2
        examples = self.examples(steps, P, generator)
        if not heldout:
            self.left.copy_(self._residuals(steps, examples)[0])
        order = draw_evenly(len(steps) * P, batches * (self.recipe.batch_size // 2), generator).view(batches, -1)
        first = order // P * 2 * P + order % P
        return examples.select(torch.cat([first, first + P], 1).to(self.device))

    def examples(self, steps: Tensor, pairs: int, generator: torch.Generator, exact: bool = False) -> Examples:
        """For each of these numbers of steps in turn, the examples of that many antithetic pairs of paths."""
        law, (distinct, repeats) = self.model, steps.unique(return_counts=True)
        parts = []
        for t, times, x, nu in zip(
            law.times[distinct], repeats, *self._paths(distinct, pairs, generator, exact), strict=True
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
            return _draw(self.start, n, generator)
        return self.start[draw_evenly(len(self.start), n, generator)]

    def _paths(self, steps: Tensor, pairs: int, generator: torch.Generator, exact: bool) -> ScoreSample:
        law, x0 = self.model, self.starts(pairs, generator)
        nu0 = as_initial_score(self.start, x0) if self.has_score else None
        x0, nu0 = x0.to(self.device), None if nu0 is None else nu0.to(self.device)

        def run(alpha: Any) -> ScoreSample:
            estimator = ScoreEstimator(law.sde, alpha, traces="exact" if exact else "probe", progress=False)
            for_training(estimator, 0 if exact else int(self.gain.effort) * x0.numel() * len(law.times))
            found: ScoreSample = estimator(x0, law.times[steps], nu0, generator, grid=law.times[1:], antithetic=True)
            return found

        if self.round > 0:
            try:
                return run(self.gain)
            except SimulationError:  # a network that is still far off can let ν overflow
                pass
        return run("auto")

    def _some_steps(self, count: int, generator: torch.Generator) -> Tensor:
        """Closer together early on, where the law changes fastest; always the first and the last."""
        law, jitter = self.model, torch.rand(count, generator=generator)
        spread = ((torch.arange(count) + jitter) / count) ** 1.5 * (len(law.times) - law.first)
        return (law.first + torch.cat([spread.new_zeros(1), spread[1:-2], spread.new_full((2,), 1e9)]).long()).clamp(
            max=len(law.times) - 1
        )

    def _residuals(self, steps: Tensor, examples: Examples) -> tuple[Tensor, float]:
        """The covariance of the targets about the gain's network in each bin of time, and the error bound."""
        law, M, covariances, ratios = self.model, self.model.starts.shape[1], [], []
        for rows in torch.arange(len(examples.input)).view(len(steps), -1):
            part = examples.select(rows[:1024])
            correction = law.correction(self.gain.teacher, part.progress, part.input)
            miss = part.target - correction
            ratios.append(miss.square().mean() / (correction - part.input[:, :M]).square().mean())
            miss = miss * (10 * miss.norm(dim=1).median() / miss.norm(dim=1, keepdim=True)).clamp(max=1).nan_to_num(0)
            covariances.append(miss.T @ miss / len(miss))  # of the bulk: one wild path must not set the gain
        distance = (self.gain.bins(law.times[steps]) - torch.arange(BINS)[:, None]).abs()
        weights = (distance == distance.amin(1, True)).to(covariances[0])
        covariance = torch.einsum("bs,sij->bij", weights / weights.sum(1, True), torch.stack(covariances))
        return covariance, float(torch.stack(ratios).mean())

    def _loss(self, network: nn.Module, batch: Examples) -> Tensor:
        return self.target.loss(partial(self.model.correction, network, batch.progress), batch)

    @torch.no_grad()
    def assess(self) -> None:
        """Set the law's `error_bound` and `step_error`, from new paths, and warn if they are poor."""
        law, generator = self.model, seeded(self.seed, _BOUND)
        used = copy.deepcopy(self.gain.teacher), self.gain.covariance.clone()
        self.gain.follow(law.network, self.left)
        steps = self._some_steps(32, generator)
        law.error_bound = self._residuals(steps, self.examples(steps, 256, generator, law.starts.shape[1] <= 12))[1]
        self.gain.follow(*used)
        law.step_error = StepStudy(law.sde, law.starts, None, 0.0, law.T, generator, Progress(False)).error(
            law.dt, 4096
        )
        law.forget_densities()
        _warn_if_poor(law)


def _warn_if_poor(law: Law) -> None:
    if not law.error_bound <= _POOR_BOUND:
        notify(
            f"The law's error bound is {law.error_bound:.0%} of the squared score, which is poor: the score may be far "
            "off. Train for more steps, or with a larger network. A law that is very thin in some direction may be "
            "out of reach."
        )
    if law.step_error > _POOR_STEP:
        notify(
            f"With steps of {law.dt:g} the score differs from the SDE's by about {law.step_error:.0%}. Lower dt to "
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


def _measure(law: Law, has_score: bool, generator: torch.Generator) -> None:
    """Find from when there is a density, and the paths' moments from then on."""
    system, times = law.system, law.times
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
        rows = start.detach().cpu() if isinstance(start, Tensor) else torch.as_tensor(start, dtype=torch.float32)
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
