"""A trained diffusion model. Everything that goes in or comes out is in the data's own units."""

import math
import os
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from divker_torch.devices import moved_like, sent
from divker_torch.errors import DivkerError, check_choice, check_count, check_number, notify
from divker_torch.limits import MAX_STEPS, check_output_size
from divker_torch.models import checkpoint
from divker_torch.models.calling import run_network
from divker_torch.models.conditions import ClassLabels, Condition
from divker_torch.models.core import ScoreModel
from divker_torch.models.given import Given
from divker_torch.models.imputation import impute
from divker_torch.models.likelihood import FEWEST_STEPS, until_settled
from divker_torch.models.parts import describe
from divker_torch.paths.grid import times_by_row
from divker_torch.paths.randomness import generator_for
from divker_torch.processes import VP, ForwardProcess, StudentT
from divker_torch.samplers import ProbabilityFlow, Sampler, check_finite
from divker_torch.schema.frames import as_frame
from divker_torch.schema.schema import Schema
from divker_torch.systems.calculus import gradient

if TYPE_CHECKING:
    import pandas as pd

Label = int | str | Sequence[int | str] | Tensor | None

_CHUNK_ROWS, _CHUNK_VALUES = 4096, 2**17  # what suits a processor's cache
_DEVICE_ROOM = 16  # times that, on a GPU
_BACKWARD_COST = 4  # the memory of a row in `log_prob`, in rows of a plain call
_MOST_PARTICLES = 10**5
_HIDDEN_DRAWS = 4  # of a row's velocities in `log_prob`; the bound is the logarithm of their mean weight
_TIMES_A_STEP = 4  # training times, for each step of `log_prob` with probes; most rows settle at that with exact traces


def network_shape(schema: Schema, process: ForwardProcess) -> list[int]:
    """A network sees an angle as two numbers, and the two outputs that it gives for them are added."""
    first, *rest = process.coordinates.shape(schema.state_shape)
    return [process.space.views * first, *rest]


def network_arguments(schema: Schema, condition: Condition, process: ForwardProcess) -> dict[str, Any]:
    """What a network's constructor is offered."""
    offered = {"shape": network_shape(schema, process)} | condition.network_arguments()
    # These two leave a standard normal column about as it is, and forget at unit rate.
    if isinstance(process, StudentT | VP) and any(edges := schema.scaling.edges()):
        return offered | {"edges": edges, "clock": [process.T, process.power]}
    return offered


class DiffusionModel(nn.Module):
    """A trained diffusion model, as `divker_torch.fit` and `divker_torch.load` return it.

    Its methods take and return data in their own units. Below, B is a number of rows, and hₜ the density of the data
    after the forward process has run for the time t.

    Attributes:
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
        self._said_bound = False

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
        model.history, model.curves = checkpoint.history_of(entry), entry["curves"]
        return model

    def description(self) -> dict[str, Any]:
        """All that a checkpoint needs beside the `state_dict`."""
        return {
            **{part: describe(getattr(self, part)) for part in ("process", "network", "sampler")},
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
        progress: bool = False,
    ) -> Tensor:
        """Draw new rows, by running the forward process backward from its prior.

        Args:
            n: the number of samples.
            generator: the source of all randomness.
            label: one of `classes`, or one for each row. Without it the samples are unconditional.
            given: for a model that was fitted with `given=`: one row or n rows of those columns, as a DataFrame, a
                dict, an array or a tensor. Without it the samples are unconditional.
            guidance: the weight of classifier-free guidance. Above 1 it pushes samples further towards their condition.
            sampler: one from `divker_torch.samplers`, in place of the model's own.
            progress: show a bar.

        Returns:
            The samples, `(n, *shape)`.
        """
        n = check_count("the number of samples", n)
        check_output_size(n * math.prod(self.shape))
        sampler, codes = sampler or self.sampler, self._codes(self._asked(label, given), n, guidance)
        parts, generator = [], generator_for(self._like, generator)
        for rows in self._chunks(n, 1, progress):
            core = self._core(codes, torch.arange(rows.start, rows.stop), guidance)
            parts.append(self._rows(core.denoised(core.sample(sampler, generator))))
        return self._result(torch.cat(parts).view(n, *self.shape))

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
            generator, label, given, progress: as for `sample`. Given columns may also be in the DataFrame.
            traces: `"exact"` takes one backward pass a step for each coordinate. `"probe"` takes one in all, with
                Hutchinson's estimator, and gives a noisy result.
            steps: a number of steps of order 4 for the ODE. By default each row takes as many as it needs
                for an error of about 0.01 nats or less; with probes, whose noise is larger, their number is fixed.

        Returns:
            The log-density at each row, `(B,)`, in nats. With a domain it is against that space's own measure. Under
            `Underdamped` it is a random lower bound.
        """
        check_choice("traces", traces, ("exact", "probe"))
        asked, x = self._asked(label, given, x), self.schema.to_tensor(x)
        coordinates, draws = self.process.coordinates, _HIDDEN_DRAWS if self.process.coordinates.hidden else 1
        if coordinates.hidden and not self._said_bound:
            self._said_bound = True
            notify("This model has hidden velocities, so log_prob is a lower bound on the log-density, and random.")
        scaled, codes = self._scaled(x).repeat(draws, 1), self._codes(asked, len(x))
        states = coordinates.states(scaled, generator)
        y, own = self._like_states(states), torch.arange(len(scaled)) % len(x)
        generator = generator_for(y, generator)

        def integrate(rows: Tensor, steps: int) -> Tensor:
            times, parts = self.process.times(steps + 1), []
            for chunk in self._chunks(len(rows), _BACKWARD_COST, progress):
                core = self._core(codes, own[rows[chunk]])
                parts.append(core.log_density(y[rows[chunk]], times, steps, traces == "exact", generator))
            return torch.cat(parts).cpu()

        rows = torch.arange(len(y))
        if steps is not None:
            found = integrate(rows, check_count("steps", steps, most=MAX_STEPS))
        elif traces == "exact":
            found = until_settled(integrate, rows, max(FEWEST_STEPS, self.process.steps // (2 * _TIMES_A_STEP)))
        else:
            found = integrate(rows, max(FEWEST_STEPS, len(self.process.times()) // _TIMES_A_STEP))
        found = (found + coordinates.log_slope(scaled, states)).view(draws, -1).logsumexp(0) - math.log(draws)
        return self._result(self.schema.log_density(x, found))

    @torch.no_grad()
    def score(self, t: float | Tensor, x: Tensor, *, label: Label = None, given: Any = None) -> Tensor:
        """The learned score `∇log hₜ(x)`.

        Args:
            t: one time from 0 to `process.T`, or one for each row, `(B,)`.
            x: the rows, `(B, *shape)`, or a DataFrame.
            label, given: as for `log_prob`.

        Returns:
            The score at each row, `(B, *shape)`.
        """
        asked, x = self._asked(label, given, x), self.schema.to_tensor(x)
        times = times_by_row(t, len(x), 0, self.process.T, "a time in that range").clamp(
            min=float(self.process.times()[0])
        )
        coordinates, scaled, codes = self.process.coordinates, self._scaled(x), self._codes(asked, len(x))
        if coordinates.hidden:
            raise DivkerError(
                "Expected a model whose states are its rows, but this one's score is that of positions and hidden "
                "velocities together. Try a model with another process, such as VP."
            )
        y = self._like_states(coordinates.states(scaled, None))
        of_states = torch.empty_like(y)
        for time in times.unique():
            for rows in (times == time).nonzero()[:, 0].split(self._chunk_rows(1)):
                of_states[rows] = self._core(codes, rows).score(time.to(y), y[rows])

        def log_density(rows: Tensor) -> Tensor:
            """To first order."""
            states = coordinates.states(rows, None)
            return (states * of_states.cpu()).sum(1) + coordinates.log_slope(rows, states)

        return self._result(self.schema.score(x, gradient(log_density, scaled)).view(len(x), *self.shape))

    @torch.no_grad()
    def impute(
        self,
        x: Tensor,
        generator: torch.Generator | None = None,
        *,
        label: Label = None,
        given: Any = None,
        guidance: float = 1.0,
        particles: int = 16,
        progress: bool = False,
    ) -> Tensor:
        """Fill in missing values, each row's by a draw given the rest of that row.

        Args:
            x: the rows, `(B, *shape)`, or a DataFrame, with NaN where a value is missing.
            generator, label, given, guidance, progress: as for `sample`. The labels, or the given columns, may also be
                in the DataFrame.
            particles: the number of candidate paths for each row. More give less bias, in proportionally more time.

        Returns:
            A copy of the rows, `(B, *shape)`, with no NaN. A model that keeps gaps may also draw a gap.
        """
        asked = self._asked(label, given, x, reads_labels=True)
        x, particles = self.schema.to_tensor(x, gaps=True), check_count("particles", particles, most=_MOST_PARTICLES)
        codes, times = self._codes(asked, len(x), guidance), self.process.times(self.sampler.euler_steps + 1)
        y, incomplete, filled = self._scaled(x).to(self._like), x.isnan().any(1).nonzero()[:, 0], x.clone()
        y = y.masked_fill(sent(x[:, self.scaling.active].isnan(), y.device), math.nan)  # unknown, rather than a gap
        generator = generator_for(self._like, generator)
        for part in self._chunks(len(incomplete), particles, progress):
            rows = incomplete[part]
            core = self._core(codes, rows.repeat_interleave(particles), guidance)
            start = core.at_the_end(self.sampler.steps, generator)
            drawn = impute(core.reversal, self.process, start, y[rows], times, generator)
            drawn = self._rows(self._core(codes, rows, guidance).denoised(drawn))
            gaps = x[rows].isnan()
            filled[rows] = self.process.coordinates.completed(torch.where(gaps, drawn.to(x), x[rows]), gaps)
        return self._result(filled.view(len(x), *self.shape))

    def output(self, network: nn.Module, progress: Tensor, seen: Tensor, codes: Tensor | None) -> Tensor:
        """For the package's own use: the network's correction to the score, from a `Preconditioner`'s input."""
        shape, space = network_shape(self.schema, self.process), self.process.space
        size = math.prod(shape)
        output = run_network(network, shape, progress, seen[:, :size] if space.has_walls else seen, codes)
        output = output.unflatten(1, (space.views, -1)).sum(1) if space.views > 1 else output
        return output * seen[:, size:] if space.has_walls else output

    def states(self, rows: Tensor, generator: torch.Generator) -> Tensor:
        """For the package's own use: where the paths from these training rows start."""
        return self._like_states(self.process.coordinates.states(self.schema.encode(rows, generator), generator))

    def paths(self, rows: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """For the package's own use: paths forward from the rows, and as many of the flow's, with no condition.

        Both are in the data's units, at each training time: `(times, B, *shape)`.
        """
        core, times = self._core(self._codes(None, len(rows)), torch.arange(len(rows))), self.process.times()
        forward = [step.x_next for step in self.process.walk(self.states(rows, generator), generator)]
        backward = [core.at_the_end(self.sampler.steps, generator)]
        for step in times.unfold(0, 2, 1).flip(0):
            backward.append(ProbabilityFlow().run(core.reversal, backward[-1], step, generator))
        shape = len(times), len(rows), *self.shape
        return self._rows(torch.cat(forward)).view(shape), self._rows(torch.cat(backward[::-1])).view(shape)

    def _core(self, codes: Tensor | None, rows: Tensor, guidance: float = 1.0) -> ScoreModel:
        """On the process's states, for these rows of the condition's codes."""
        given = None if codes is None else codes[rows]

        def network(progress: Tensor, seen: Tensor) -> Tensor:
            output = self.output(self.network, progress, seen, given)
            if given is None or guidance == 1:
                return output
            return torch.lerp(self.output(self.network, progress, seen, self.condition.omit(given)), output, guidance)

        return ScoreModel(self.process, network, self._blank(len(rows)))

    def _asked(self, label: Label, given: Any, x: Any = None, reads_labels: bool = False) -> Any:
        """The condition's value: the argument that it takes, or else its columns in the rows `x`."""
        takes_given = isinstance(self.condition, Given)
        value, other = (given, label) if takes_given else (label, given)
        if other is not None:
            raise DivkerError(
                f"Expected {'given=' if takes_given else 'no given='}, as the model was fitted "
                f"{'with' if takes_given else 'without'} it, but got {'label=' if takes_given else 'some'}. Try the "
                "same argument as in training."
            )
        frame = as_frame(x, self.columns) if value is None and (takes_given or reads_labels) else None
        is_own_column = not takes_given and self.condition.description()["label_name"] in self.columns
        return value if frame is None or is_own_column else self.condition.found_in(frame)

    def _codes(self, label: Any, n: int, guidance: float = 1.0) -> Tensor | None:
        codes = self.condition.encode(label, n)
        if check_number("guidance", guidance) != 1 and label is None:
            raise DivkerError("Expected a label, since guidance steers towards it, but got none. Try label= or given=.")
        return None if codes is None else codes.to(self._like if codes.is_floating_point() else self._like.device)

    def _scaled(self, x: Tensor) -> Tensor:
        self.process.coordinates.check(x)
        return self.schema.encode(x)

    def _like_states(self, y: Tensor) -> Tensor:
        """Rounding must not carry them out of their space."""
        return self.process.space.end_step(moved_like(y, self._like))

    def _rows(self, y: Tensor) -> Tensor:
        """In the data's units."""
        clean, coordinates = y.cpu(), self.process.coordinates
        # Rows that are not rescaled take their final dtype first, so that its rounding leaves them in their domain.
        rows = self.schema.decode(coordinates.rows(clean if coordinates.rescales else clean.to(self.scaling.template)))
        check_finite(rows.masked_fill(rows.isnan() & self.scaling.keeps_gaps(), 0), self.process.times()[0])
        return rows

    def _result(self, values: Tensor) -> Tensor:
        return sent(values, self._like.device)

    def _blank(self, n: int) -> Tensor:
        return self._like.new_zeros(n, math.prod(self.process.coordinates.shape(self.schema.state_shape)))

    def _chunk_rows(self, cost: int) -> int:
        room = 1 if self._like.device.type == "cpu" else _DEVICE_ROOM
        return max(1, room * min(_CHUNK_ROWS, max(1, _CHUNK_VALUES // math.prod(self.shape))) // cost)

    def _chunks(self, n: int, cost: int, progress: bool) -> Iterator[slice]:
        size = self._chunk_rows(cost)
        with tqdm(total=n, unit="row", disable=not progress) as bar:
            for start in range(0, n, size):
                yield slice(start, min(start + size, n))
                bar.update(min(size, n - start))
