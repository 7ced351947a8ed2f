"""Sets a diffusion model up for its data, and feeds the training loop with paths from the data's rows."""

import copy
import hashlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from divker_torch import networks, processes, samplers
from divker_torch.data.coercion import READING, as_dataset
from divker_torch.data.dataset import Dataset
from divker_torch.data.gaps import without_gaps
from divker_torch.errors import DivkerError, SimulationError, check_count, notify
from divker_torch.estimator.coercion import Alpha
from divker_torch.limits import MAX_OUTPUT_VALUES, SMALLER, check_limit
from divker_torch.models.calling import make_network
from divker_torch.models.conditions import ClassLabels
from divker_torch.models.diffusion import DiffusionModel, network_arguments
from divker_torch.models.parts import describe
from divker_torch.paths.randomness import draw_evenly, private_global_generator, seeded
from divker_torch.processes.base import require_invertible
from divker_torch.processes.format_3 import as_saved
from divker_torch.schema.schema import Schema
from divker_torch.systems.inspection import inspect
from divker_torch.systems.sde import SDE
from divker_torch.training.bands import Bands
from divker_torch.training.prior_check import check_prior
from divker_torch.training.regression import Recipe, ScoreRegression
from divker_torch.training.resolution import resolve_detail
from divker_torch.training.targets import EXPLODED, ClosedForm, DivergenceKernel, Examples, Target, best_form

_SETUP, _DETAIL = 7, 9  # uses of the seed, apart from those of the loop
_POOL_VALUES = 2**25  # in the examples of one round; it bounds the memory
_LARGEST_IMAGE = 4 * 96 * 96  # values; a CPU takes days for larger ones
_FEW_ROWS = 20_000  # a table with more is not memorised within _TABLE_STEPS
_TABLE_STEPS, _IMAGE_STEPS = 6000, 3000  # some minutes on two cores
_SIMPLE_STEPS, _FEW_COORDINATES = 2000, 3  # a smooth density in a small domain gains little from more
_IMAGE_RECIPE = Recipe(batch_size=64, paths=128, reuse=50, lr=0.002)
# The best of some trials on real tables. The long average keeps the rate's noise from passing for memorising.
_FOR_DETAIL = {"batch_size": 768, "lr": 0.004, "decay_after": 200, "average_over": 0.3}


class _Budget(NamedTuple):
    """How many rows a task gets: as many as hold about so many `values`, within bounds."""

    values: int
    least: int
    most: int

    def rows(self, M: int) -> int:
        return min(self.most, max(self.least, self.values // M))


# Each keeps its task to seconds, or to a small share of the training time.
_PATHS = _Budget(2**17, 256, 4096)  # of one round
_FOR_IMAGE_SCALING, _FOR_PROCESS = _Budget(2**23, 4096, 2**23), _Budget(2**23, 256, 50_000)
_FOR_PRIOR_CHECK, _FOR_ALPHA = _Budget(2**21, 256, 2048), _Budget(2**16, 128, 2**16)
_PILOT_VALUES = 2**24  # over all steps of the paths on which α is fitted


class DiffusionModule(ScoreRegression):
    """A LightningModule that trains a diffusion model; `Trainer.fit(module)` needs no loader.

    The trained model is `module.model`. An epoch is 100 steps. It logs `train_loss`, and after each epoch
    `val_loss`, on fixed paths from held-out rows. The defaults are those of `+experiment=table`, and for images
    those of `+experiment=images`. The parts passed in are copied, and stay as they are.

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
        categories: `"auto"`, or the names of text columns to model; a DataFrame has `"auto"` by default.
        given: what the model is conditioned on, in place of labels: the names of columns; or an array, a tensor or a
            DataFrame with a row for each of the data's; for a `Dataset`, also True for the second part of each pair, or
            keys of each dict.
        gaps: `"fill"` a table's empty cells for training, or `"keep"` them, so that samples have gaps as the data do.
        dates: model a table's dates, times and durations. Otherwise they are left out.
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

    def __init__(
        self,
        data: Any,
        process: processes.ForwardProcess | SDE | None = None,
        network: Callable[..., Any] | None = None,
        alpha: Alpha = "auto",
        labels: Any = None,
        *,
        categories: Any = None,
        given: Any = None,
        gaps: str = "fill",
        dates: bool = False,
        sampler: samplers.Sampler | None = None,
        target: Target | None = None,
        scaling: str | None = None,
        holdout: float = 0.1,
        detail: bool = True,
        seed: int = 0,
        **training: Any,
    ) -> None:
        seed = check_count("seed", seed, least=0, most=2**63)
        reading = {name: training.pop(name) for name in READING if name in training}
        dataset = as_dataset(data, labels, categories, given, gaps, dates=dates, **reading)
        process = _own_process(process, dataset)
        process.coordinates.fit(dataset.rows)
        scaling = (scaling or dataset.scaling) if process.coordinates.rescales else "none"
        train, heldout = replace(dataset, scaling=scaling).split(holdout)
        M = train.rows.shape[1]
        recipe = (_IMAGE_RECIPE if train.is_image else Recipe(paths=_PATHS.rows(M))).changed(training)
        if target is not None and alpha != "auto":
            raise DivkerError(
                "Expected alpha or target, but got both. Try giving α to the target, as DivergenceKernel(alpha)."
            )
        target = best_form(copy.deepcopy(DivergenceKernel(alpha) if target is None else target), process)
        recipe, condition = _within_memory(recipe, process, train), train.condition
        schema = Schema.fitted(
            _seen_rows(train, heldout),
            train.columns,
            train.levels,
            train.scaling,
            process.log_spread,
            train.types,
            train.keeps_gaps,
            straight=process.learns_flow,  # a warp would bend the user's SDE, and the data's tails
        )
        default: Callable[..., nn.Module] = networks.UNet if train.is_image else networks.MLP
        with private_global_generator(torch.device("cpu"), seed):
            arguments = network_arguments(schema, condition, process)
            made = make_network(default if network is None else network, arguments, condition.trial_codes())
        own = _checked("sampler", sampler or samplers.Midpoint(), samplers.Sampler)
        model = DiffusionModel(schema, process, made, own, condition)
        super().__init__(model, target, recipe, seed)
        digested = train.rows if train.given is None else torch.cat([train.rows.double(), train.given], 1)
        self.data_digest = hashlib.sha256(digested.contiguous().numpy().data).hexdigest()
        self.train_data, self.heldout_data, self._pool_data = without_gaps(train, heldout, (seed, _SETUP))
        self._seeks_detail = detail and not train.is_image
        self._for_detail = {name: value for name, value in _FOR_DETAIL.items() if training.get(name) is None}
        self.bands = Bands(self)
        if isinstance(condition, ClassLabels) and (unseen := condition.untrained()):
            notify(f"The classes {unseen} have no training row, as all theirs are held out. Add rows, or merge them.")
        self.settings = {"process": describe(process), "network": describe(made)}
        if isinstance(target, DivergenceKernel):
            self.settings["alpha"] = describe(target.alpha)
        with torch.no_grad():
            self._fit_parts(seeded(seed, _SETUP))
        if describe(own) == describe(samplers.Midpoint()):  # a stiff SDE needs more steps in reverse too
            own.steps = process.sampling_steps(own.steps)

    @property
    def has_detail(self) -> bool:
        return self.model.process.has_detail  # so on resuming, the checkpoint decides

    @property
    def _anneals(self) -> bool:
        """Given columns would be learned too well, and the intervals would come out too narrow."""
        return self.has_detail and not self.model.given

    @property
    def may_memorise(self) -> bool:
        return self.has_detail or (self.train_data.size < _FEW_ROWS and self.train_data.values.ndim == 2)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self._anneals:  # only now has a checkpoint had its say
            self.recipe = self.recipe.changed(self._for_detail)
        return super().configure_optimizers()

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
        if (saved := as_saved(self.model.process, contents["state_dict"])) is not self.model.process:
            self.model.process = saved
            generator = seeded(self.seed, _SETUP)
            saved.fit(self._first_states(generator), generator)

    def on_fit_start(self) -> None:
        super().on_fit_start()
        if not self.model.process.has_its_own_sde():
            raise DivkerError(
                "Expected the checkpoint's own SDE, but it was trained under one with other coefficients. Try the same "
                "one, with the same parameters."
            )

    def _first_states(self, generator: torch.Generator) -> Tensor:
        rows = self.train_data.rows
        return self.model.states(rows[: _FOR_PROCESS.rows(rows.shape[1])], generator)

    def _batch(self, pool: Examples, number: int) -> Examples:
        return self.bands.with_held_targets(pool).select(number)

    def _fit_parts(self, generator: torch.Generator) -> None:
        """Fit all but the network to the data."""
        train, process, x = self.train_data, self.model.process, self._first_states(generator)
        process.fit(x, generator)
        some = torch.randint(len(x), (_FOR_PRIOR_CHECK.rows(x.shape[1]),), generator=generator)
        system = inspect(process.sde(), process.times(), x, derivatives=0).system
        if process.gathered_noise(process.times()[0], x) is None:
            require_invertible(system)
        process.calibrate(x[some], generator)
        # A short run in a small domain has half the score error when it is trained as if it had detail.
        is_small, is_given = process.space.ends_steps and x.shape[1] <= _FEW_COORDINATES, bool(self.model.given)

        def refit() -> None:
            process.fit(x, generator)
            process.calibrate(x[some], generator)

        search = self.model, x, seeded(self.seed, _DETAIL)
        is_fine = self._seeks_detail and resolve_detail(*search, is_small or is_given, refit)
        is_simple = is_small and not (is_fine or is_given)
        self.usual_steps = _IMAGE_STEPS if train.is_image else _SIMPLE_STEPS if is_simple else _TABLE_STEPS
        if self.has_detail:
            self.start_from_average()
        few = x[some[: min(_FOR_ALPHA.rows(x.shape[1]), max(2, _PILOT_VALUES // (len(process.times()) * x.shape[1])))]]
        self.target.prepare(process, few, generator)
        if process.leg is None:
            check_prior(process, x[some], None if train.codes is None else train.codes[some], generator)
        self.model.curves = self._curves(few[: self.recipe.paths // 2], generator)
        if process.learns_flow and isinstance(self.target, DivergenceKernel):
            _refuse_exploded(self.model.curves)

    def _curves(self, x0: Tensor, generator: torch.Generator) -> dict[str, Tensor]:
        """Over time: α, the size of ν, and the mean square of what the network is asked to give."""
        process, schedule = self.model.process, getattr(self.target, "alpha", None)
        system, times = process.flat(x0), process.times()
        table = None if schedule is None else schedule.coefficients(nn.functional.pad(times, (1, 0))).to(x0)
        curves: dict[str, list[Tensor]] = {"times": list(times), "nu_rms": [], "variance": [], "alpha": []}
        for n, (x, nu) in enumerate(self.target.pairs(process, x0, generator)):
            t = times[n].to(x0)
            curves["nu_rms"].append(nu.square().mean().sqrt())
            curves["variance"].append(process.preconditioner(system, t, x).output(nu).square().mean())
            if schedule is not None and table is not None:
                rate = schedule(table[n], system, t, x)
                curves["alpha"].append((rate.diagonal(dim1=1, dim2=2) if rate.ndim == 3 else rate).mean())
            elif isinstance(self.target, ClosedForm) and (transition := process.transition(t)):
                # The α under which ν is that target.
                curves["alpha"].append(system.noise.variance(system.sigma(t, x)).mean() / transition[1] ** 2)
        return {name: torch.stack(values) for name, values in curves.items() if values}

    def simulate(self, generator: torch.Generator, batches: int, heldout: bool = False) -> Examples:
        """Every training time gives the same number K of pairs.

        The examples of one path share its data row. Early times need the most rows and are the cheapest to reach, so
        the number of paths falls as 1/n on the n-th step; `recipe.paths` of them go to the end.
        """
        data, process = self.heldout_data if heldout else self._pool_data, self.model.process
        wanted, steps = batches * (self.recipe.batch_size // 2), len(process.times())
        N = steps + (0 if process.leg is None else process.leg.levels)
        K, last = math.ceil(wanted / N), self.recipe.paths // 2
        running = (last * steps // torch.arange(1, N + 1).clamp(max=steps)).clamp(max=min(N * K, max(last, N * K // 4)))
        paths = torch.arange(N * K).view(N, K) % (N * K if self.target.needs_no_paths else running[:, None])
        P = int(paths.max()) + 1
        starts, codes = data.take(draw_evenly(data.size, P, generator))
        rows = torch.cat([paths, paths + P], 1)
        per_time = list(self.target.examples(process, self.model.states(starts, generator), rows, generator))
        order = draw_evenly(N * K, wanted, generator).view(batches, -1)
        first = order // K * 2 * K + order % K
        pool = Examples.join(per_time).select(torch.cat([first, first + K], 1).to(self.device))
        if codes is None:
            return pool
        dropped = torch.rand(order.shape, generator=generator) < self.recipe.label_dropout
        codes = self.model.condition.omit(codes[paths.take(order)], dropped)
        codes = codes.to(self.dtype) if codes.is_floating_point() else codes
        return pool._replace(codes=torch.cat([codes, codes], 1).to(self.device))


def _refuse_exploded(curves: dict[str, Tensor]) -> None:
    variance = curves["variance"].cpu()
    if not variance.mean() <= EXPLODED:
        t = float(curves["times"][~(variance <= EXPLODED)][0])
        raise SimulationError(
            f"Expected targets of about unit size, but ν has exploded by t = {t:.3g}, as the SDE squeezes its paths "
            "together faster than α lets ν forget. Try a larger α or alpha='auto', more noise, or a T below that time."
        )


def _within_memory(recipe: Recipe, process: processes.ForwardProcess, train: Dataset) -> Recipe:
    M = train.rows.shape[1]
    if train.is_image and M > _LARGEST_IMAGE and not torch.accelerator.is_available():
        notify(f"Images of shape {tuple(train.values.shape[1:])} will take days on a CPU. Try {SMALLER}.")
    size = 2 * max(recipe.paths * process.steps, recipe.batch_size * recipe.reuse) * M
    check_limit("the number of values simulated in a round", size, MAX_OUTPUT_VALUES, SMALLER)
    return replace(recipe, reuse=max(1, min(recipe.reuse, _POOL_VALUES // (recipe.batch_size * M))))


def _seen_rows(train: Dataset, heldout: Dataset) -> Tensor:
    """Those that the schema is fitted to. A table's include the held-out rows, so that every category is known."""
    if train.is_image:
        return train.values[: _FOR_IMAGE_SCALING.rows(train.rows.shape[1])]
    needs_all = train.scaling == "table" or train.rows.isnan().any()
    return torch.cat([train.values, heldout.values]) if needs_all else train.values


def _own_process(process: processes.ForwardProcess | SDE | None, train: Dataset) -> processes.ForwardProcess:
    if process is None:
        return processes.StudentT(10.0, joint=False, T=5.0) if train.is_image else processes.StudentT(joint=False)
    given = processes.Custom(process) if isinstance(process, SDE) else process
    return _checked("process", given, processes.ForwardProcess).cpu()


def _checked(name: str, part: Any, kind: type) -> Any:
    if not isinstance(part, kind):
        raise DivkerError(
            f"Expected {name} to be a {kind.__name__}, but got {part!r}. Try an object made from one of the classes in "
            f"divker_torch.{'processes' if name == 'process' else 'samplers'}, or from a subclass of your own."
        )
    return copy.deepcopy(part)
