"""The Lightning module that trains the law of a given SDE, in rounds of new paths."""

import copy
import hashlib
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor, nn

from divker_torch.diffusion.targets import DivergenceKernel, Examples
from divker_torch.errors import SimulationError, check_count
from divker_torch.formats.migrations import KEY
from divker_torch.formats.parts import describe
from divker_torch.laws.assessment import Assessment
from divker_torch.laws.best_state import BestState
from divker_torch.laws.examples import HELDOUT_PAIRS, LawExamples
from divker_torch.laws.law import Law
from divker_torch.laws.learned_gain import BINS, LearnedGain
from divker_torch.laws.resolution import has_detail
from divker_torch.laws.setup import untrained_law
from divker_torch.limits import Budget
from divker_torch.solvers.randomness import draw_evenly, seeded
from divker_torch.systems.kernels import full_precision
from divker_torch.systems.sde import SDE
from divker_torch.training.regression import Recipe, Run, ScoreRegression

STEPS = 3600
TIMES = 96  # of each path, that become examples
_ASSESSMENT, _DETAIL = 8, 9  # uses of the seed, apart from those of the loop
# Simulating should take about as long as training. That allows so many plain steps of whole rounds, and of paths.
_ROUNDS = Budget(4800, 4, 12)
_PAIRS = Budget(10**7, 192, 2048)
_LEARNED_GAIN_COST = 5  # plain steps
_SHARP = 0.003  # whitened, so this is about the error bound; the squared error is then typically a tenth of it


class _StopOnceSharp(Callback):
    """Ends the training after a round whose new paths showed the network to be all but exact."""

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        trainer.should_stop |= pl_module.latest_miss < _SHARP and trainer.global_step % pl_module.recipe.reuse == 0


class LawModule(ScoreRegression):
    """Takes the arguments of `learn_law`. After the first round of paths, the network serves as the gain.

    Near a barrier that gain can amplify the error that it should damp. A round whose targets come out noisier than
    the first round's kind, and than a network that is still learning explains, is therefore run again without the
    network. That can halve the error of `log_prob`.
    """

    model: Law

    covariance_rows = 1024  # at each time
    wild = 10  # a miss of more than this many medians is cut down to that
    judged_rows = 2**16  # of a round's examples, by which its gain is judged
    first_miss = 0.5  # borne though a fitted gain leaves less, as it soon falls; and half as much in each later round
    most_setbacks = 2  # a network that is still far off may cause the first
    wide = 16  # coordinates, beyond which the larger network needs some more steps
    wide_steps = 4200

    def __init__(
        self,
        sde: SDE,
        start: Any,
        T: float,
        dt: float | None = None,
        seed: int = 0,
        network: Callable[..., Any] | None = None,
        steps: int = STEPS,
        scheme: str | None = None,
        tolerance: float | None = None,
        detail: bool = True,
        **training: Any,
    ) -> None:
        seed = check_count("seed", seed, least=0, most=2**63)
        law, origin = untrained_law(sde, start, T, dt, scheme, tolerance, seed, network)
        super().__init__(law, DivergenceKernel(LearnedGain(law)), _recipe(law, steps).changed(training), seed)
        self.source = LawExamples(law, origin, seed)
        self.best = BestState(law.network)
        self.round = nn.Buffer(torch.tensor(-1))  # whose gain the target holds
        self.left = nn.Buffer(torch.zeros_like(self.gain.covariance))  # the covariance of ν in that round
        self.setbacks = nn.Buffer(torch.tensor(0))  # rounds that had to be run again
        self.earlier_setbacks = nn.Buffer(torch.tensor(0))  # before this round, which a resumed run takes anew
        self._replaced: dict[str, Tensor] = {}  # the averaged network, if the run ended on an earlier and better one
        self._has_detail = detail and has_detail(law, seeded(seed, _DETAIL))
        self.latest_miss = math.inf  # the mean square of ν about the network, on the latest round's new paths
        self.settings = {"network": describe(law.network), "law": {"T": law.T, "dt": law.dt}}
        self.data_digest = hashlib.sha256(law.starts.numpy().data).hexdigest()

    @property
    def has_detail(self) -> bool:
        return self._has_detail

    def run(self, steps: int | None, early_stopping: bool) -> Run:
        may_stop = early_stopping and steps is None and self.model.layout.scheme == "split"
        usual = self.wide_steps if self.model.starts.shape[1] > self.wide else STEPS
        return Run(steps or usual, [_StopOnceSharp()] if may_stop else [])

    @property
    def gain(self) -> LearnedGain:
        assert isinstance(self.target.alpha, LearnedGain)
        return self.target.alpha

    @torch.no_grad()
    def heldout_loss(self) -> Tensor:
        with full_precision(self.device):
            heldout = self.source.heldout
        return self.source.losses(self.model.network, heldout).mean()

    def simulate(self, generator: torch.Generator, batches: int) -> Examples:
        block = self.global_step * self.trainer.accumulate_grad_batches // self.recipe.reuse
        if block != int(self.round):
            self._keep_the_best()
            self.gain.follow(self.model.network, self.left)
            self.round.fill_(block)
            self.earlier_setbacks.copy_(self.setbacks)
        self.setbacks.copy_(self.earlier_setbacks)
        steps = self.source.some_steps(TIMES, generator)
        pairs = self.recipe.paths // 2
        examples = self._with_learned_gain(steps, pairs, generator)
        examples = examples or self.source.without_network(steps, pairs, generator)
        self.left.copy_(self._residual_covariance(steps, examples))
        return self.in_batches(examples, batches, generator)

    def in_batches(self, examples: Examples, batches: int, generator: torch.Generator) -> Examples:
        """Minibatches from a round's examples, in which antithetic pairs stay together."""
        P = self.recipe.paths // 2
        wanted = batches * (self.recipe.batch_size // 2)
        order = draw_evenly(len(examples.input) // 2, wanted, generator).view(batches, -1)
        first = order // P * 2 * P + order % P
        return examples.select(torch.cat([first, first + P], 1).to(self.device))

    @torch.no_grad()
    def assess(self) -> None:
        """End on the best state, set the law's figures from new paths, and warn if they are poor."""
        average = copy.deepcopy(self.model.network.state_dict(prefix="model.network."))
        if copy.deepcopy(self.best).restores(self.model.network, self._heldout_by_pair):
            self._replaced = average
        used = copy.deepcopy(self.gain.teacher), self.gain.covariance.clone()  # a resumed run needs them back
        self.gain.follow(self.model.network, self.left)
        is_trusted = self.setbacks < self.most_setbacks
        Assessment(self.source, seeded(self.seed, _ASSESSMENT)).run(self.gain if is_trusted else None)
        self.gain.follow(*used)

    def on_save_checkpoint(self, contents: dict[str, Any]) -> None:
        super().on_save_checkpoint(contents)
        contents[KEY]["replaced"] = self._replaced

    def on_load_checkpoint(self, contents: dict[str, Any]) -> None:
        super().on_load_checkpoint(contents)
        contents["state_dict"] |= contents[KEY].get("replaced", {})

    def on_train_start(self) -> None:
        super().on_train_start()
        self._replaced = {}

    def on_overflow(self, step: int) -> None:
        """The next round, or the end of training, goes back to the best state."""
        self._losses = list(filter(math.isfinite, self._losses))

    def _with_learned_gain(self, steps: Tensor, pairs: int, generator: torch.Generator) -> Examples | None:
        if self.round <= 0 or self.setbacks >= self.most_setbacks:
            return None
        losses = partial(self.source.losses, self.gain.teacher)
        with suppress(SimulationError):  # ν may overflow
            examples = self.source.with_gain(self.gain, steps, pairs, generator)
            some = torch.arange(0, len(examples.input), 1 + len(examples.input) // self.judged_rows, device=self.device)
            self.latest_miss = float(losses(examples.select(some)).mean())
            bearable = self.first_miss * 0.5 ** (int(self.round) - 1)
            if self.latest_miss < max(float(losses(self.source.heldout).mean()), bearable):
                return examples
        self.setbacks.add_(1)
        return None

    def _keep_the_best(self) -> None:
        """Note the averaged network if it is the best so far, and go back to the best if it is clearly worse."""
        if self.best.restores(self.model.network, self._heldout_by_pair):
            self.network.load_state_dict(self.model.network.state_dict())
            for optimizer in self.trainer.optimizers:
                optimizer.state.clear()

    def _heldout_by_pair(self, network: nn.Module) -> Tensor:
        return self.source.losses(network, self.source.heldout).view(-1, HELDOUT_PAIRS).mean(0)

    def _residual_covariance(self, steps: Tensor, examples: Examples) -> Tensor:
        """Of the targets about the gain's network, in each bin of time."""
        covariances = []
        for rows in torch.arange(len(examples.input)).view(len(steps), -1):
            part = examples.select(rows[: self.covariance_rows])
            miss = part.target - self.model.output(self.gain.teacher, part.progress, part.input)
            sizes = miss.norm(dim=1, keepdim=True)
            miss = miss * (self.wild * sizes.median() / sizes).clamp(max=1).nan_to_num(0)
            covariances.append(miss.T @ miss / len(miss))  # of the bulk: one wild path must not set the gain
        distance = (self.gain.bins(self.model.times[steps]) - torch.arange(BINS)[:, None]).abs()
        weights = (distance == distance.amin(1, True)).to(covariances[0])
        return torch.einsum("bs,sij->bij", weights / weights.sum(1, True), torch.stack(covariances))


def _recipe(law: Law, training_steps: int) -> Recipe:
    """Long paths come in fewer rounds, and dear ones in smaller rounds."""
    steps = len(law.times) - 1
    system = law.chain.system
    effort = 1 + law.layout.by_noise + bool(system.space.cost)  # of a step, against the plainest
    if law.sde.noise == "general" and not system.additive:
        effort *= 2
    rounds = _ROUNDS.rows(steps * effort)
    paths = 2 * _PAIRS.rows((_LEARNED_GAIN_COST + effort) * rounds * steps)
    return Recipe(
        batch_size=512,
        paths=paths,
        reuse=max(100, min(STEPS, training_steps) // rounds),
        lr=4e-3,
        decay_after=200,
        average_over=0.2,
    )
