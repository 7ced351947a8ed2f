"""A trained diffusion model. Everything that goes in or comes out is in the data's own units."""

import math
import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor, nn

from divker_torch.data.conditions import ClassLabels, Condition
from divker_torch.data.given import Given
from divker_torch.data.schema.frames import as_frame
from divker_torch.data.schema.schema import Schema
from divker_torch.devices import moved_like, sent
from divker_torch.diffusion.calling import network_shape
from divker_torch.diffusion.conditions import Told
from divker_torch.diffusion.imputation import impute, until_carried
from divker_torch.diffusion.model import ScoreModel, Trajectory
from divker_torch.diffusion.noising import Noised
from divker_torch.diffusion.parts import described_sampler
from divker_torch.diffusion.processes.base import ForwardProcess
from divker_torch.diffusion.processes.student_t import StudentT
from divker_torch.diffusion.processes.vp import VP
from divker_torch.diffusion.rows import one_for_each
from divker_torch.diffusion.samplers import Sampler, check_finite
from divker_torch.errors import DivkerError, check_count, check_number, notify
from divker_torch.formats import checkpoint
from divker_torch.formats.parts import describe
from divker_torch.limits import check_output_size
from divker_torch.solvers.randomness import draw_seed, generator_for, seeded

if TYPE_CHECKING:
    import pandas as pd

Label = int | str | Sequence[int | str] | Tensor | None

_MOST_PARTICLES = 10**5
_SPARE_PARTICLES = 2  # times a row's particles, once they must also stay clear of the gaps


def network_arguments(schema: Schema, condition: Condition, process: ForwardProcess) -> dict[str, Any]:
    """What a network's constructor is offered."""
    offered = {"shape": network_shape(schema.state_shape, process)} | condition.network_arguments()
    # These two leave a standard normal column about as it is, and forget at unit rate.
    if isinstance(process, StudentT | VP) and any(edges := schema.scaling.edges()):
        return offered | {"edges": edges, "clock": [process.T, process.power]}
    return offered


class DiffusionModel(nn.Module):
    """A trained diffusion model, as `divker_torch.fit` and `divker_torch.load` return it.

    It is a `ScoreModel` behind the data's scaling, and its methods take and return data in their own units. Below, B is
    a number of rows, and hₜ the density of the data after the forward process has run for the time t. The process runs
    on scaled rows, and a state at the time t is the row that it would be the scaled form of. The weights are frozen;
    `requires_grad_()` frees them.

    Attributes:
        core: the `ScoreModel` on scaled rows, which shares the network and the process.
        schema: the data's columns and scaling.
        condition: what the model is given: classes, columns or nothing.
        process: the forward process.
        network: the score network; see `divker_torch.networks`.
        sampler: the one that `sample` takes by default.
        shape: of one sample.
        history: `(step, mean loss)` over the training.
    """

    def __init__(
        self, schema: Schema, process: ForwardProcess, network: nn.Module, sampler: Sampler, condition: Condition
    ) -> None:
        super().__init__()
        self.schema = schema
        self.scaling = schema.scaling
        self.process = process
        self.network = network
        self.sampler = sampler
        self.condition = condition
        self.shape = schema.shape
        # Only a table's state is shorter than its row, and that one is flat.
        process.state_shape = tuple(process.coordinates.shape(self.shape))
        self._like = nn.Buffer(torch.zeros(()), persistent=False)  # follows `.to()`
        self.history: list[tuple[int, float]] = []
        self.curves: dict[str, Tensor] = {}  # of the training targets over time, for the report
        self._cores: list[ScoreModel] = []  # at most one; as a submodule it would double the `state_dict`

    @property
    def core(self) -> ScoreModel:
        if not self._cores or (self._cores[0].network, self._cores[0].process) != (self.network, self.process):
            # Rows that are not rescaled come in their final dtype, so that its rounding leaves them in their domain.
            dtype = None if self.process.coordinates.rescales else self.scaling.template.dtype
            self._cores = [ScoreModel.around(self.network, self.process, self.schema.state_shape, dtype, self.sampler)]
        self._cores[0].sampler = self.sampler
        return self._cores[0]

    @property
    def columns(self) -> list[str]:
        """The names of a table's columns."""
        return self.schema.columns

    @property
    def levels(self) -> dict[str, list[str]]:
        """For each column that is a category, the names that its values 0, 1, … stand for."""
        return self.schema.levels

    @property
    def classes(self) -> list[str]:
        """The names of the classes, for a model that was trained with labels."""
        return list(self.condition.classes) if isinstance(self.condition, ClassLabels) else []

    @property
    def given(self) -> list[str]:
        """The names of the columns that the model is given, if it was fitted with `given=`."""
        return list(self.condition.columns) if isinstance(self.condition, Given) else []

    @classmethod
    def described_by(
        cls, entry: dict[str, Any], process: ForwardProcess, network: nn.Module, sampler: Sampler
    ) -> "DiffusionModel":
        """The inverse of `description`. A `state_dict` has to fill its tensors."""
        schema = Schema.described_by(entry)
        condition = Given(**entry["given"]) if entry["given"] else Condition.described_by(entry)
        model = cls(schema, process, network, sampler, condition)
        model.history = checkpoint.history_of(entry)
        model.curves = entry["curves"]
        return model

    def description(self) -> dict[str, Any]:
        """All that a checkpoint needs beside the `state_dict`."""
        return {
            "process": describe(self.process),
            "network": describe(self.network),
            "sampler": described_sampler(self.sampler),
            **self.schema.description(),
            **self.condition.description(),
            "network_arguments": network_arguments(self.schema, self.condition, self.process),
            "history": checkpoint.packed_history(self.history),
            "curves": self.curves,
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to the file `path`, which `divker_torch.load` opens. It holds no code."""
        checkpoint.save(path, self, self.description())

    def draw_labels(self, n: int, generator: torch.Generator | None = None) -> list[str]:
        """Draw classes at their rates in the training rows, to pass to `sample` and `to_frame`.

        Args:
            n: the number of labels.
            generator: the source of randomness.

        Returns:
            The names of n classes.
        """
        if (labels := self.condition.draw(n, generator)) is None:
            raise DivkerError(
                "Expected a model that knows its classes' rates, but it has no record of them. Try choosing the labels "
                "yourself."
            )
        return labels

    def to_frame(self, samples: Tensor, label: Label = None, *, given: Any = None) -> "pd.DataFrame":
        """Turn samples into a table like the data.

        Args:
            samples: the rows, `(B, *shape)`.
            label: the class of all rows or of each, which becomes a column.
            given: what `sample` was given, which becomes columns.

        Returns:
            A pandas DataFrame with the data's columns and categories; after a DataFrame, with its dtypes too.
        """
        rows = self.schema.to_tensor(samples, gaps=True)
        return self.schema.to_frame(rows, self.condition.as_columns(self._asked(label, given), len(rows)))

    @torch.no_grad()
    def sample(
        self,
        n: int,
        generator: torch.Generator | None = None,
        *,
        label: Label = None,
        given: Any = None,
        guidance: float = 1.0,
        sampler: Sampler | None = None,
        trajectory: bool = False,
        log_likelihood: Callable[[Tensor], Tensor] | None = None,
        progress: bool = False,
        **posterior: Any,
    ) -> Any:
        """Draw new rows, by running the forward process backward from its prior.

        Args:
            n: the number of samples.
            generator: the source of all randomness.
            label: one of `classes`, or one for each row. Without it the samples are unconditional.
            given: for a model that was fitted with `given=`: one row or n rows of those columns, as a DataFrame, a
                dict, an array or a tensor. Without it the samples are unconditional.
            guidance: the weight of classifier-free guidance. Above 1 it pushes samples further towards their condition.
            sampler: one from `divker_torch.samplers`, in place of the model's own.
            trajectory, log_likelihood, progress: as for `ScoreModel.sample`, in the data's units.
            posterior: its `particles` and its `tolerance`.

        Returns:
            The samples, `(n, *shape)`; or with `trajectory`, the `times` and the `states`.
        """
        check_output_size(check_count("the number of samples", n) * math.prod(self.shape))
        told = self._told(self._asked(label, given), n, guidance)
        if callable(f := log_likelihood):
            log_likelihood = lambda y: f(self._samples_with_slope(y))  # noqa: E731
        options = {"sampler": sampler, "log_likelihood": log_likelihood, "progress": progress} | posterior
        found = self.core.sample(n, generator, condition=told, trajectory=trajectory, **options)
        if not trajectory:
            return self._samples(found)
        on_the_way = [self._unscaled(y).to(self.scaling.template.dtype) for y in found.states[:-1]]
        return Trajectory(found.times, torch.stack([*map(self._result, on_the_way), self._samples(found.states[-1])]))

    @torch.no_grad()
    def log_prob(
        self,
        x: Tensor,
        generator: torch.Generator | None = None,
        *,
        label: Label = None,
        given: Any = None,
        traces: Literal["exact", "probe"] = "exact",
        steps: int | None = None,
        progress: bool = False,
    ) -> Tensor:
        """The model's log-density, from the probability-flow ODE.

        Args:
            x: the rows, `(B, *shape)`, or a DataFrame.
            generator, label, given, progress: as for `sample`. A DataFrame may hold the labels or the given columns.
            traces, steps: as for `ScoreModel.log_prob`.

        Returns:
            The log-density at each row, `(B,)`, in nats. With a domain it is against that space's own measure. Under
            `Underdamped` it is a random lower bound.
        """
        rows, told = self._rows_and_told(x, label, given)
        options: dict[str, Any] = {"condition": told, "traces": traces, "steps": steps, "progress": progress}
        return self._result(self.schema.log_density(rows, self.core.log_prob(self._scaled(rows), generator, **options)))

    def score(self, t: float | Tensor, x: Tensor, *, label: Label = None, given: Any = None) -> Tensor:
        """The learned score `∇log hₜ(x)`, per unit of the data. It is differentiable in x and in the weights.

        Args:
            t: one time from 0 to `process.prior_time`, or one for each row, `(B,)`.
            x: the rows, `(B, *shape)`, or a DataFrame.
            label, given: as for `log_prob`.

        Returns:
            The score at each row, `(B, *shape)`.
        """
        rows, told = self._rows_and_told(x, label, given)
        return self._score(rows, self.core.score(t, self._scaled(rows), told))

    def loss(
        self,
        x0: Tensor,
        *,
        label: Label = None,
        given: Any = None,
        score0: Tensor | None = None,
        generator: torch.Generator | None = None,
        **options: Any,
    ) -> Tensor:
        """`ScoreModel.loss`, for rows in the data's units.

        Args:
            x0, score0, generator: as for `noise`.
            label, given: as for `log_prob`.
            options: its `weight`, `per_row` and `antithetic`.
        """
        rows, told = self._rows_and_told(x0, label, given)
        y, score0 = self._starts(rows, score0, generator)
        return self.core.loss(y, told, score0=score0, generator=generator, **options)

    @torch.no_grad()
    def noise(
        self, x0: Tensor, *, score0: Tensor | None = None, per_row: int = 1, generator: torch.Generator | None = None
    ) -> Noised:
        """`ScoreModel.noise`, in the data's units.

        Args:
            x0: the rows, `(B, *shape)`, or a DataFrame.
            score0, per_row, generator: as there.
        """
        self._require_no_point_masses("noise")
        y, score0 = self._starts(self.schema.to_tensor(x0), score0, generator)
        t, y, nu = self.core.noise(y, score0=score0, per_row=per_row, generator=generator)
        x = self._unscaled(y)
        return Noised(
            t, *(part.to(self.scaling.template.dtype) for part in (self._result(x), self._score(x.flatten(1), nu)))
        )

    @torch.no_grad()
    def encode(
        self, x: Tensor, t: float | None = None, *, label: Label = None, given: Any = None, **options: Any
    ) -> Tensor:
        """`ScoreModel.encode`, in the data's units. The default's latents have none, and no constant column.

        Args:
            x, label, given: as for `log_prob`.
            t, options: its `t`, `steps` and `generator`.
        """
        rows, told = self._rows_and_told(x, label, given)
        if t is None:
            return self.core.encode(self._scaled(rows), condition=told, **options)
        self._require_no_point_masses("a time short of the prior's")
        return self._result(
            self._unscaled(self.core.encode(self._scaled(rows), t, condition=told, **options)).to(rows.dtype)
        )

    @torch.no_grad()
    def decode(
        self, z: Tensor, t: float | None = None, *, label: Label = None, given: Any = None, steps: int | None = None
    ) -> Tensor:
        """The inverse of `encode`.

        Args:
            z, t, steps: as for `ScoreModel.decode`.
            label, given: as for `sample`.
        """
        told = self._told(self._asked(label, given), len(z))
        if t is not None:
            self._require_no_point_masses("a time short of the prior's")
            z = self._scaled(self.schema.to_tensor(z))
        return self._samples(self.core.decode(z, t, condition=told, steps=steps))

    @torch.no_grad()
    def impute(
        self,
        x: Tensor,
        generator: torch.Generator | None = None,
        *,
        label: Label = None,
        given: Any = None,
        guidance: float = 1.0,
        particles: int | None = None,
        progress: bool = False,
    ) -> Tensor:
        """Fill in missing values, each row's by a draw given the rest of that row.

        Args:
            x: the rows, `(B, *shape)`, or a DataFrame, with NaN where a value is missing.
            generator, label, given, guidance, progress: as for `sample`. The labels, or the given columns, may also be
                in the DataFrame.
            particles: a fixed number of candidate paths for each row. More give less bias, in proportionally more time.
                By default each row gets as many as its draw needs, and one that needs too many is refused.

        Returns:
            A copy of the rows, `(B, *shape)`, with no NaN.
        """
        asked = self._asked(label, given, x)
        x = self.schema.to_tensor(x, gaps=True, others=self.condition.names)
        told = self._told(asked, len(x), guidance)
        core = self.core
        times = self.process.times(self.sampler.euler_steps + 1)
        y = self._scaled(x).flatten(1).to(self._like)
        incomplete = x.isnan().any(1).nonzero()[:, 0]
        filled = x.clone()
        y = y.masked_fill(sent(x[:, self.scaling.active].isnan(), y.device), math.nan)  # unknown, rather than a gap
        generator = generator_for(self._like, generator)
        used = torch.zeros(len(x), dtype=torch.long)  # particles

        def fill(numbers: Tensor, particles: int, floor: Tensor | None = None) -> Tensor:
            variances = torch.zeros(len(numbers))
            used[numbers] = particles
            for part in core.chunks(len(numbers), particles, progress):
                rows = numbers[part]
                with core.flow(told[rows.repeat_interleave(particles)], len(rows) * particles) as flow:
                    start = flow.at_T(self.sampler.steps, generator)
                    drawn, variance = impute(flow.reversal, self.process, start, y[rows], times, generator, floor)
                with core.flow(told[rows], len(rows)) as flow:
                    drawn = core.rows.of_states(flow.denoised(drawn))
                drawn = self._samples(drawn if floor is None else drawn.maximum(floor)).flatten(1).cpu()
                gaps = x[rows].isnan()
                filled[rows] = self.process.coordinates.completed(torch.where(gaps, drawn.to(x), x[rows]), gaps)
                variances[part] = variance.cpu()
            return variances

        if particles is None:
            until_carried(fill, incomplete, y.shape[1])
        else:
            fill(incomplete, check_count("particles", particles, most=_MOST_PARTICLES))
        # A model that keeps gaps may have drawn some. Those rows are drawn again, given that they have none.
        still_open = filled.isnan().any(1)
        for count in used[still_open].unique(sorted=True).flip(0).tolist():
            floor = moved_like(self.scaling.least_values(), self._like)
            fill((still_open & (used == count)).nonzero()[:, 0], particles or _SPARE_PARTICLES * count, floor)
        return self._result(filled.view(len(x), *self.shape))

    def output(self, network: nn.Module, progress: Tensor, seen: Tensor, codes: Tensor | None) -> Tensor:
        """For the package's own use: the core's."""
        return self.core.output(network, progress, seen, codes)

    def states(self, rows: Tensor, generator: torch.Generator) -> Tensor:
        """For the package's own use: where the paths from these training rows start."""
        return self.core.rows.states(self.schema.encode(rows, generator), generator)

    def state_scores(self, rows: Tensor, states: Tensor, scores: Tensor | None) -> Tensor | None:
        """For the package's own use: the scores of the `states`, from those of their flat rows."""
        return None if scores is None else self.core.rows.state_score(states, self.schema.state_score(rows, scores))

    def forward_paths(self, rows: Tensor, generator: torch.Generator) -> Tensor:
        """For the package's own use: paths from the rows at each training time, `(times, B, *shape)`."""
        steps = self.process.walk(self.states(rows, generator), generator)
        return torch.stack([self._samples(self.core.rows.of_states(step.x_next)) for step in steps])

    def _rows_and_told(self, x: Any, label: Label, given: Any) -> tuple[Tensor, Any]:
        asked = self._asked(label, given, x)
        rows = self.schema.to_tensor(x, others=self.condition.names)
        return rows, self._told(asked, len(rows))

    def _asked(self, label: Label, given: Any, x: Any = None) -> Any:
        """The condition's value: the argument that it takes, or else its columns in the rows `x`."""
        takes_given = isinstance(self.condition, Given)
        value, other = (given, label) if takes_given else (label, given)
        if other is not None:
            raise DivkerError(
                f"Expected {'given=' if takes_given else 'no given='}, as the model was fitted "
                f"{'with' if takes_given else 'without'} it, but got {'label=' if takes_given else 'some'}. Try the "
                "same argument as in training."
            )
        names = [name for name in self.condition.names if name not in self.columns]
        if value is not None or not names or (frame := as_frame(x, self.columns, names)) is None:
            return value
        found = self.condition.found_in(frame)
        if found is None and self.columns and (unknown := [name for name in frame if name not in self.columns]):
            notify(f"The rows have the columns {unknown[:8]} but not {names[:8]}, so the result is unconditional.")
        return found

    def _told(self, label: Any, n: int, guidance: float = 1.0) -> Any:
        """What the core takes as `condition=`."""
        codes = Told.of(self.condition.encode(label, n), n, self._like).codes
        if check_number("guidance", guidance) == 1:
            return Told(codes)
        if label is None or codes is None:
            raise DivkerError("Expected a label, since guidance steers towards it, but got none. Try label= or given=.")
        return Told(codes, self.condition.omit(codes), guidance)

    def _require_no_point_masses(self, what: str) -> None:
        if self.scaling.mass_shares().any():
            raise DivkerError(
                f"Expected continuous columns for {what}, but this model has categories or repeated values, for which "
                "a noisy state has no value in the data's units. Try model.core, which works on the scaled rows."
            )

    def _scaled(self, rows: Tensor, generator: torch.Generator | None = None) -> Tensor:
        self.process.coordinates.check(rows.detach())
        return self.schema.encode(rows, generator).view(len(rows), *self.core.shape)

    def _starts(self, rows: Tensor, score0: Any, generator: torch.Generator | None) -> tuple[Tensor, Tensor | None]:
        """Scaled as in training, with their scores."""
        y = self._scaled(rows, seeded(draw_seed(generator)))
        if score0 is None:
            return y, None
        self.scaling.require_smooth()
        scores = one_for_each(self.schema.to_tensor(score0), rows)
        return y, self.schema.state_score(rows, scores).view_as(y)

    def _score(self, rows: Tensor, of_scaled: Tensor) -> Tensor:
        return self._result(self.schema.score(rows, of_scaled.flatten(1).cpu()).view(len(rows), *self.shape))

    def _samples(self, y: Tensor) -> Tensor:
        """From scaled rows."""
        rows = self.schema.decode(y.detach().flatten(1).cpu())
        check_finite(rows.masked_fill(rows.isnan() & self.scaling.keeps_gaps(), 0), self.process.times()[0])
        return self._result(rows.view(len(y), *self.shape))

    def _samples_with_slope(self, y: Tensor) -> Tensor:
        """`_samples`, with the gradient that it would have if it did not round or clip."""
        rows = self._result(self.schema.decode(y.detach().flatten(1).cpu()).view(len(y), *self.shape))
        smooth = self._unscaled(y).nan_to_num(0, 0, 0)
        return rows + moved_like(smooth - smooth.detach(), rows)

    def _unscaled(self, y: Tensor) -> Tensor:
        return self.scaling.unscale(y.flatten(1).cpu()).view(len(y), *self.shape)

    def _result(self, values: Tensor) -> Tensor:
        return sent(values, self._like.device)
