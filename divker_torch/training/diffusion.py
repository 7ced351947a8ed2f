"""Sets a diffusion model up for its data, and feeds the training loop with paths from the data's rows."""

import copy
import hashlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from divker_torch.data.coercion import READING, as_dataset
from divker_torch.data.conditions import ClassLabels
from divker_torch.data.dataset import Dataset
from divker_torch.data.gaps import without_gaps
from divker_torch.diffusion.noising import Noiser
from divker_torch.diffusion.parts import default_sampler, described_sampler, own_sampler
from divker_torch.diffusion.processes.base import ForwardProcess
from divker_torch.diffusion.processes.brownian import Brownian
from divker_torch.diffusion.processes.format_3 import as_saved
from divker_torch.diffusion.samplers import Midpoint, Sampler
from divker_torch.diffusion.survey import FOR_PROCESS, TRIAL_PATHS, Survey
from divker_torch.diffusion.targets import DivergenceKernel, Examples, Target, best_form
from divker_torch.errors import DivkerError, check_count, notify
from divker_torch.formats.parts import describe
from divker_torch.limits import MAX_OUTPUT_VALUES, SMALLER, Budget, check_limit
from divker_torch.scores.coercion import Alpha
from divker_torch.solvers.randomness import draw_evenly, seeded
from divker_torch.systems.sde import SDE
from divker_torch.training.bands import Bands
from divker_torch.training.batches import read_batch
from divker_torch.training.model import DiffusionModel
from divker_torch.training.regression import Recipe, Run, ScoreRegression
from divker_torch.training.setup import continued_model, new_model, reading_like
from divker_torch.training.stopping import StopBeforeMemorising

_SETUP, _DETAIL = 7, 9  # uses of the seed, apart from those of the loop
_POOL_VALUES = 2**25  # in the examples of one round; it bounds the memory
_LARGEST_IMAGE = 4 * 96 * 96  # values; a CPU takes days for larger ones
_IMAGE_RECIPE = Recipe(batch_size=64, paths=128, reuse=50, lr=0.002)
# The best of some trials on real tables. The long average keeps the rate's noise from passing for memorising.
_FOR_DETAIL = {"batch_size": 768, "lr": 0.004, "decay_after": 200, "average_over": 0.3}
_PATHS = Budget(2**17, 256, 4096)  # of one round, which so takes a small share of the training time
_OF_OUR_OPTIMISER = ("lr", "warmup", "decay_after", "weight_decay")


class DiffusionModule(ScoreRegression):
    """A LightningModule that trains a diffusion model; `Trainer.fit(module)` needs no loader, but takes any.

    The trained model is `module.model`. An epoch is 100 steps. It logs `train_loss`, and after each epoch
    `val_loss`, on fixed paths from held-out rows. The defaults are those of `+experiment=table`, and for images
    those of `+experiment=images`. The parts passed in are copied, and stay as they are. An overridden
    `configure_optimizers` is obeyed as `optimizer` is; the weights to train are `self.network.parameters()`.

    Args:
        data: a tensor or array, `(rows, columns)` or `(rows, C, H, W)`; a DataFrame; the path of a table or of
            images; a result of `read_table`; or a map-style `Dataset` of rows, `(row, label)` pairs or dicts, which
            is read on demand.
        process: a forward process from `divker_torch.processes`, or any `SDE`. With a domain, data are not rescaled.
        network: a module `(t, x) -> like x`, with a third argument `label` for labelled data; or a class or function
            that makes one, which is given `shape` and `classes` if it takes them.
        alpha: as for `ScoreEstimator`.
        labels: a class for each row; the name of a column; True for a folder's subfolders; False to ignore a
            `Dataset`'s own.
        domain: in place of a process, where the rows live: one of `divker_torch.domains`, or a list of those and None
            for the last axis. Each part gets its natural process; see `processes.Brownian`.
        categories: the names of the text columns to model; by default `"auto"`, for all that have few values.
        given: what the model is conditioned on, in place of labels: the names of columns; or an array, a tensor or a
            DataFrame with a row for each of the data's; for a `Dataset`, also True for the second part of each pair, or
            keys of each dict.
        scores: the gradient of the data's log-density at each row, in the data's units and shape; or the names of a
            table's columns that hold it. ν then starts from it, and far fewer rows are needed.
        init: a trained model to go on from, with its scaling, process, times and weights.
        optimizer: a function from the network's parameters to what Lightning's `configure_optimizers` may return. No
            rate schedule or clipping of ours is added.
        gaps: `"keep"` empty cells, so that samples have gaps as the data do, or `"fill"` them for training. A file's
            and a DataFrame's are kept by default.
        dates: as for `read_table`, but a table's dates, times and durations are modelled by default.
        sampler: the one that `model.sample` takes by default.
        target: what the network is regressed on, if not ν.
        scaling: how the data are brought to unit size: `"table"`, `"series"` (by channel), `"image"`, `"standard"`
            (by each column's mean and standard deviation) or `"none"`. The first three are the defaults for data with
            two, three and four axes.
        holdout: the share of rows kept from training, or their number.
        detail: look for fine detail in a table, and if there is any, give the default network waves that resolve it and
            the process more training times near the data.
        seed: of all randomness.
        training: `batch_size`, `paths`, `reuse`, `lr` and the other keys of the config's section `training`; and the
            options of `read_table`.
    """

    model: DiffusionModel

    _few_rows = 20_000  # a table with more is not memorised within the usual steps
    table_steps = 6000  # some minutes on two cores
    image_steps = 3000
    simple_steps = 2000  # a smooth density in a small domain gains little from more
    _few_coordinates = 3  # of such a domain

    def __init__(
        self,
        data: Any,
        process: ForwardProcess | SDE | None = None,
        network: Callable[..., Any] | None = None,
        alpha: Alpha = "auto",
        labels: Any = None,
        *,
        domain: Any = None,
        categories: Any = None,
        given: Any = None,
        scores: Any = None,
        init: DiffusionModel | None = None,
        optimizer: Callable[..., Any] | None = None,
        gaps: str | None = None,
        dates: bool | str | None = None,
        sampler: Sampler | None = None,
        target: Target | None = None,
        scaling: str | None = None,
        holdout: float = 0.1,
        detail: bool = True,
        seed: int = 0,
        **training: Any,
    ) -> None:
        seed = check_count("seed", seed, least=0, most=2**63)
        _refuse_conflicts(
            {"init": init, "domain": domain, "optimizer": optimizer, "target": target},
            {
                "domain": domain,
                "process": process,
                "network": network,
                "scaling": scaling,
                "alpha": None if alpha == "auto" else alpha,
            }
            | training,
        )
        reading = {"labels": labels, "categories": categories, "given": given, "gaps": gaps, "dates": dates}
        reading |= {name: training.pop(name) for name in READING if name in training}
        dataset = as_dataset(data, scores=scores, **(reading if init is None else reading_like(init, data, reading)))
        usual = _IMAGE_RECIPE if dataset.is_image else Recipe(paths=_PATHS.rows(dataset.rows.shape[1]))
        recipe = usual.changed(training)
        if init is None:
            process = process if domain is None else Brownian(domain)
            model, train, heldout = new_model(dataset, process, network, scaling, holdout, seed)
        else:
            model, train, heldout = continued_model(init, dataset, holdout)
        model.sampler = model.sampler if sampler is None else own_sampler(sampler)
        target = copy.deepcopy(DivergenceKernel(alpha) if target is None else target)
        target = best_form(target, model.process, train.scores is not None)
        super().__init__(model, target, _within_memory(recipe, model.process, train), seed, optimizer)
        self.data_digest = _digest(train)
        self.train_data, self.heldout_data, self._pool_data = without_gaps(train, heldout, (seed, _SETUP))
        self._for_detail = {name: value for name, value in _FOR_DETAIL.items() if training.get(name) is None}
        self._noiser: Noiser | None = None  # for the batches of a user's loader
        self._reads_loader = False
        self._fault: str | None = None  # the message, if the paths miss the prior
        self.bands = Bands(self, self.simulate)
        if isinstance(model.condition, ClassLabels) and (unseen := model.condition.untrained()):
            notify(f"The classes {unseen} have no training row, as all theirs are held out. Add rows, or merge them.")
        self.settings = {"process": describe(model.process), "network": describe(model.network)}
        if isinstance(target, DivergenceKernel):
            self.settings["alpha"] = describe(target.alpha)
        self._measure(is_new=init is None, seeks_detail=detail and not train.is_image)
        if described_sampler(model.sampler) == described_sampler(Midpoint()):
            model.sampler = default_sampler(model.process)

    @property
    def has_detail(self) -> bool:
        return self.model.process.has_detail  # so on resuming, the checkpoint decides

    @property
    def _anneals(self) -> bool:
        """Given columns would be learned too well, and the intervals would come out too narrow."""
        return self.has_detail and not self.model.given

    @property
    def may_memorise(self) -> bool:
        is_small_table = self.train_data.size < self._few_rows and self.train_data.values.ndim == 2
        return (self.has_detail or is_small_table) and not self._reads_loader

    def run(self, steps: int | None, early_stopping: bool) -> Run:
        return Run(steps or self.usual_steps, [StopBeforeMemorising()] if early_stopping else [])

    def heldout_loss(self) -> Tensor:
        return self.bands.heldout_loss()

    def default_optimizer(self) -> torch.optim.Optimizer:
        if self._anneals:  # only now has a checkpoint had its say
            self.recipe = self.recipe.changed(self._for_detail)
        return super().default_optimizer()

    def learning_rate(self) -> float:
        return self.recipe.rate(self.global_step, self.trainer.max_steps if self._anneals else 0)

    def on_train_end(self) -> None:
        super().on_train_end()
        self.model.curves |= self.bands.curves()

    def on_save_checkpoint(self, contents: dict[str, Any]) -> None:
        if self.trainer.should_stop or self.global_step == self.trainer.max_steps:  # callbacks save before the end
            self.model.curves |= self.bands.curves()
        super().on_save_checkpoint(contents)

    def on_load_checkpoint(self, contents: dict[str, Any]) -> None:
        super().on_load_checkpoint(contents)
        if self._fault:  # a saved run must stay open to resuming
            notify(self._fault)
            self._fault = None
        if (saved := as_saved(self.model.process, contents["state_dict"])) is not self.model.process:
            self.model.process = saved
            saved.look_at_sde(self._survey().x)

    def on_fit_start(self) -> None:
        super().on_fit_start()
        if self._fault:
            raise DivkerError(self._fault)
        if not self.model.process.has_its_own_sde():
            raise DivkerError(
                "Expected the checkpoint's own SDE, but it was trained under one with other coefficients. Try the same "
                "one, with the same parameters."
            )

    def _batch(self, pool: Examples, number: int) -> Examples:
        return self.bands.with_held_targets(pool).select(number)

    def _survey(self) -> Survey:
        train = self.train_data
        generator = seeded(self.seed, _SETUP)
        first = slice(FOR_PROCESS.rows(train.rows.shape[1]))
        x = self.model.states(train.rows[first], generator)
        return Survey(
            self.model.process, x, self.model.state_scores(train.rows[first], x, train.scores_of(first)), generator
        )

    @torch.no_grad()
    def _measure(self, is_new: bool, seeks_detail: bool) -> None:
        """Fit all but the network to the data. The process of a trained network stays as it is."""
        model = self.model
        train = self.train_data
        survey = self._survey()
        survey.check_scores()
        # A short run in a small domain has half the score error when it is trained as if it had detail.
        space = model.process.space
        dimensions = survey.x.shape[1] - space.codimension(survey.x.shape[1])
        is_small = space.ends_steps and dimensions <= self._few_coordinates
        is_fine = False
        if is_new:
            survey.fit_process()
        else:
            survey.keep_process()
        # A network for edges has been built for the present T.
        self._fault = survey.fault(train.codes, may_lengthen=is_new and not any(model.scaling.edges()))
        if is_new and seeks_detail:
            columns = model.scaling.continuous() if model.process.coordinates.rescales else range(survey.x.shape[1])
            always = is_small or space.is_curved or bool(model.given)
            is_fine = survey.resolve_detail(model.network, list(columns), always, seeded(self.seed, _DETAIL))
            self.start_from_average()  # which may have waves now
        is_simple = is_small and not (is_fine or model.given)
        self.usual_steps = self.image_steps if train.is_image else self.simple_steps if is_simple else self.table_steps
        survey.prepare(self.target)
        model.curves = survey.check(self.target, self.recipe.paths // 2)

    def examples_of(self, batch: Any, generator: torch.Generator) -> Examples:
        """An antithetic pair for each row of a loader's batch."""
        model = self.model
        has_scores = self.train_data.scores is not None
        self._reads_loader = True
        rows, codes, scores = read_batch(batch, model, has_scores)
        x = model.states(rows, generator)
        if self._noiser is None or self._noiser.times.device != x.device or self._noiser.process is not model.process:
            survey = self._survey()
            survey.keep_process()
            self._noiser = Noiser(model.process, self.target, *survey.few(TRIAL_PATHS))
        _, examples = self._noiser.examples(x, model.state_scores(rows, x, scores), 1, True, generator)
        codes = self._sometimes_omitted(codes, generator)
        return examples if codes is None else examples._replace(codes=torch.cat([codes, codes]))

    def _sometimes_omitted(self, codes: Tensor | None, generator: torch.Generator, axes: int = 1) -> Tensor | None:
        """On the device. The first `axes` run over examples."""
        if codes is None:
            return None
        dropped = torch.rand(codes.shape[:axes], generator=generator) < self.recipe.label_dropout
        codes = self.model.condition.omit(codes, dropped)
        return (codes.to(self.dtype) if codes.is_floating_point() else codes).to(self.device)

    def simulate(self, generator: torch.Generator, batches: int, heldout: bool = False) -> Examples:
        """Every training time gives the same number K of pairs.

        The examples of one path share its data row. Early times need the most rows and are the cheapest to reach, so
        the number of paths falls as 1/n on the n-th step; `recipe.paths` of them go to the end.
        """
        data = self.heldout_data if heldout else self._pool_data
        process = self.model.process
        wanted = batches * (self.recipe.batch_size // 2)
        steps = len(process.times())
        N = steps + (0 if process.leg is None else process.leg.levels)
        K = math.ceil(wanted / N)
        last = self.recipe.paths // 2
        running = (last * steps // torch.arange(1, N + 1).clamp(max=steps)).clamp(max=min(N * K, max(last, N * K // 4)))
        paths = torch.arange(N * K).view(N, K) % (N * K if self.target.needs_no_paths else running[:, None])
        P = int(paths.max()) + 1
        numbers = draw_evenly(data.size, P, generator)
        starts, codes = data.take(numbers)
        x0 = self.model.states(starts, generator)
        score0 = self.model.state_scores(starts, x0, data.scores_of(numbers))
        rows = torch.cat([paths, paths + P], 1)
        per_time = list(self.target.examples(process, x0, rows, generator, score0))
        order = draw_evenly(N * K, wanted, generator).view(batches, -1)
        first = order // K * 2 * K + order % K
        pool = Examples.join(per_time).select(torch.cat([first, first + K], 1).to(self.device))
        codes = self._sometimes_omitted(None if codes is None else codes[paths.take(order)], generator, axes=2)
        return pool if codes is None else pool._replace(codes=torch.cat([codes, codes], 1))


def _refuse_conflicts(chosen: dict[str, Any], others: dict[str, Any]) -> None:
    """Each of the `chosen` arguments settles some of the `others`."""
    settled = {
        "init": ("process", "domain", "network", "scaling"),
        "domain": ("process",),
        "optimizer": _OF_OUR_OPTIMISER,
        "target": ("alpha",),
    }
    for name in (name for name, value in chosen.items() if value is not None):
        for other in (other for other in settled[name] if others.get(other) is not None):
            raise DivkerError(
                f"Expected {other} or {name}, but got both, and {name}= brings its own. Try leaving one of them out"
                f"{'; α goes into a target as DivergenceKernel(alpha)' if name == 'target' else ''}."
            )


def _digest(train: Dataset) -> str:
    more = [part.flatten(1) for part in (train.given, train.scores) if part is not None]
    rows = torch.cat([train.rows.double(), *more], 1) if more else train.rows
    return hashlib.sha256(rows.contiguous().numpy().data).hexdigest()


def _within_memory(recipe: Recipe, process: ForwardProcess, train: Dataset) -> Recipe:
    M = train.rows.shape[1]
    if train.is_image and M > _LARGEST_IMAGE and not torch.accelerator.is_available():
        notify(f"Images of shape {tuple(train.values.shape[1:])} will take days on a CPU. Try {SMALLER}.")
    size = 2 * max(recipe.paths * process.steps, recipe.batch_size * recipe.reuse) * M
    check_limit("the number of values simulated in a round", size, MAX_OUTPUT_VALUES, SMALLER)
    return replace(recipe, reuse=max(1, min(recipe.reuse, _POOL_VALUES // (recipe.batch_size * M))))
