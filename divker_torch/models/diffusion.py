"""A trained diffusion model. Everything that goes in or comes out is in the data's own units."""

import math
import os
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from divker_torch.devices import sent
from divker_torch.paths.randomness import beside
from divker_torch.errors import DivkerError, check_choice, check_count, check_number, notify
from divker_torch.limits import MAX_OUTPUT_VALUES, MAX_STEPS, check_limit
from divker_torch.models import checkpoint
from divker_torch.models.frame import Frame
from divker_torch.models.imputation import impute
from divker_torch.models.likelihood import log_density
from divker_torch.models.parts import describe
from divker_torch.schema.scaling import Scaling
from divker_torch.processes import VP, ForwardProcess, StudentT
from divker_torch.samplers import Reversal, Sampler, Score, check_finite
from divker_torch.systems.calculus import all_finite, gradient

if TYPE_CHECKING:
    import pandas as pd

Label = int | str | Sequence[int | str] | Tensor | None

_CHUNK_ROWS, _CHUNK_VALUES = 4096, 2**17  # what suits a processor's cache
_DEVICE_ROOM = 16  # times that


def run_network(network: nn.Module, shape: Sequence[int], t: Tensor, x: Tensor, label: Tensor | None) -> Tensor:
    """The network on flat states."""
    shaped = x if len(shape) == 1 else x.reshape(len(x), *shape)
    output: Tensor = network(t, shaped) if label is None else network(t, shaped, label)
    if output.shape != shaped.shape:
        raise DivkerError(
            f"The network returned shape {tuple(output.shape)}; that of x, {tuple(shaped.shape)}, is due."
        )
    return output.reshape(x.shape).to(x.dtype)


def network_arguments(
    shape: Sequence[int], scaling: Scaling, process: ForwardProcess, classes: Sequence[str]
) -> dict[str, Any]:
    """What a network's constructor is offered. Constant columns never reach the network."""
    offered = {"shape": list(shape) if len(shape) > 1 else [int(scaling.active.sum())], "classes": len(classes)}
    # These two leave a standard normal column about as it is, and forget at unit rate.
    if isinstance(process, StudentT | VP) and any(edges := scaling.edges()):
        return offered | {"edges": edges, "clock": [process.T, process.power]}
    return offered


def class_name(label: Any) -> str:
    """1, 1.0 and "1" name one class."""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def unused_name(name: str, taken: Collection[str]) -> str:
    return name if name not in taken else unused_name(f"{name}_", taken)


class DiffusionModel(nn.Module):
    """What `divker_torch.fit` and `divker_torch.load` return.

    Attributes:
        shape: of one sample.
        columns: the names of a table's columns, or an empty list.
        classes: the names of the classes, or an empty list. A `label` is one of them, or one for each row;
            without a label the model is unconditional.
        levels: for each column that is a category, the names that its values 0, 1, … stand for.
        history: `(step, mean loss)` over the training.
    """

    def __init__(
        self,
        scaling: Scaling,
        process: ForwardProcess,
        network: nn.Module,
        sampler: Sampler,
        shape: Sequence[int],
        columns: Sequence[str] = (),
        classes: Sequence[str] = (),
    ) -> None:
        super().__init__()
        self.scaling, self.process, self.network, self.sampler = scaling, process, network, sampler
        self.shape, self.columns, self.classes = tuple(shape), list(columns), list(classes)
        self._like = nn.Buffer(torch.zeros(()), persistent=False)  # follows `.to()`
        self.levels: dict[str, list[str]] = {}
        self.label_name, self.class_rows = "label", list[int]()  # each class's number of training rows, if known
        self.history: list[tuple[int, float]] = []
        self.curves: dict[str, Tensor] = {}  # of the training targets over time, for the report

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `divker_torch.load` opens. It holds tensors and plain values only, and no code."""
        checkpoint.save(path, self, self.description())

    def description(self) -> dict[str, Any]:
        """All that a checkpoint needs beside the `state_dict`."""
        return {
            **{part: describe(getattr(self, part)) for part in ("process", "network", "sampler")},
            "network_arguments": network_arguments(self.shape, self.scaling, self.process, self.classes),
            "shape": list(self.shape),
            "columns": self.columns,
            "classes": self.classes,
            "levels": self.levels,
            "label_name": self.label_name,
            "class_rows": self.class_rows,
            "history": torch.tensor(self.history, dtype=torch.float64).view(-1, 2),
            "curves": self.curves,
        }

    def draw_labels(self, n: int, generator: torch.Generator | None = None) -> list[str]:
        """`n` classes at their rates in the training rows, to pass to `sample` and `to_frame`."""
        if not self.class_rows:
            raise DivkerError("The model has no record of its classes' rates. Choose the labels yourself.")
        rows = torch.tensor(self.class_rows, dtype=torch.float32, device=generator.device if generator else "cpu")
        return [self.classes[k] for k in torch.multinomial(rows, n, True, generator=generator).tolist()]

    def to_frame(self, samples: Tensor, label: Label = None) -> "pd.DataFrame":
        """The rows as a DataFrame, with the data's column names, integers and categories, and the `label` if given."""
        import pandas as pd

        rows = self._flat(samples, gaps=True).detach().numpy()
        frame = pd.DataFrame(rows, columns=self.columns or [f"x{k}" for k in range(rows.shape[1])], copy=True)
        whole = self.scaling.whole().numpy() & ((rows == rows.round()) & (abs(rows) < 2**53)).all(0)
        frame = frame.astype(dict.fromkeys(frame.columns[whole], "int64"))
        for name, levels in self.levels.items():
            truths = {level.lower() for level in levels} <= {"true", "false"}
            frame[name] = frame[name].map(
                {k: level.lower() == "true" if truths else level for k, level in enumerate(levels)}
            )
        if label is not None and (numbers := self._labels(label, len(frame))) is not None:
            frame[unused_name(self.label_name, frame.columns)] = [self.classes[k] for k in numbers.tolist()]
        return frame

    @torch.no_grad()
    def sample(
        self,
        n: int,
        generator: torch.Generator | None = None,
        *,
        label: Label = None,
        guidance: float = 1.0,
        sampler: Sampler | None = None,
        progress: bool = False,
    ) -> Tensor:
        """`n` samples, `(n, *shape)`. `guidance` above 1 pushes them further towards their class."""
        n = check_count("The number of samples", n)
        check_limit("The number of values returned", n * math.prod(self.shape), MAX_OUTPUT_VALUES, "split the call")
        sampler, labels = sampler or self.sampler, self._labels(label, n, guidance)
        times, parts, generator = self.process.times(sampler.steps + 1), [], beside(self._like, generator)
        for rows in self._chunks(n, 1, progress):
            score = self._scaled_score(labels, rows, guidance)
            y = sampler(self.process.sde(), score, self._prior(rows.stop - rows.start, generator), times, generator)
            parts.append(self._finish(score, y))
        return self._result(torch.cat(parts).view(n, *self.shape))

    @torch.no_grad()
    def log_prob(
        self,
        x: Tensor,
        generator: torch.Generator | None = None,
        *,
        label: Label = None,
        traces: Literal["exact", "probe"] = "exact",
        steps: int = 64,
        progress: bool = False,
    ) -> Tensor:
        """The log-density at each row, `(B,)`. Exact traces cost M sweeps a step; probes one, with some noise."""
        check_choice("traces", traces, ("exact", "probe"))
        x = self._flat(x)
        y, labels, parts = self._encode(x), self._labels(label, len(x)), []
        generator = beside(y, generator)
        times = self.process.times(check_count("steps", steps, most=MAX_STEPS) + 1)
        for rows in self._chunks(len(x), 4, progress):
            reversal = self._reversal(self._scaled_score(labels, rows), y)
            parts.append(
                log_density(reversal, self.process.prior_log_prob, y[rows], times, traces == "exact", generator)
            )
        return self._result((torch.cat(parts).cpu() + self.scaling.log_slope(x)).to(x.dtype))

    @torch.no_grad()
    def score(self, t: float | Tensor, x: Tensor, *, label: Label = None) -> Tensor:
        """`∇log hₜ(x)`, shaped as x. `t` is one time from 0 to `process.T`, or one for each row."""
        x = self._flat(x)
        times = torch.as_tensor(t.cpu() if isinstance(t, Tensor) else t, dtype=torch.float64)
        if times.shape not in ((), (len(x),)) or not ((times >= 0) & (times <= self.process.T * (1 + 1e-6))).all():
            raise DivkerError(f"t must be one time, or one for each row, from 0 to {self.process.T:g}, but {t!r} came.")
        times = times.expand(len(x)).clamp(min=float(self.process.times()[0]))
        y, labels = self._encode(x), self._labels(label, len(x))
        scaled = torch.empty_like(y)
        for time in times.unique():
            for rows in (times == time).nonzero()[:, 0].split(self._chunk_rows(1)):
                scaled[rows] = self._scaled_score(labels, rows)(time.to(y), y[rows])
        scaled = scaled.cpu()
        score = gradient(lambda x: (self.scaling.encode(x) * scaled).sum(1) + self.scaling.log_slope(x), x.double())
        return self._result(score.to(x.dtype).view(len(x), *self.shape))

    @torch.no_grad()
    def impute(
        self,
        x: Tensor,
        generator: torch.Generator | None = None,
        *,
        label: Label = None,
        guidance: float = 1.0,
        particles: int = 16,
        progress: bool = False,
    ) -> Tensor:
        """A copy of x whose NaNs are drawn given the rest of their row. More particles give less bias."""
        x = self._flat(x, gaps=True)
        particles = check_count("particles", particles, most=10**5)
        labels, times, filled = (
            self._labels(label, len(x), guidance),
            self.process.times(self.sampler.euler_steps + 1),
            x.clone(),
        )
        y, open_rows, generator = self._encode(x), x.isnan().any(1).nonzero()[:, 0], beside(self._like, generator)
        for part in self._chunks(len(open_rows), particles, progress):
            rows = open_rows[part]
            reversal = self._reversal(
                self._scaled_score(labels, rows.repeat_interleave(particles), guidance), y.nan_to_num(1.0)
            )
            drawn = impute(
                reversal, self.process.level, self._prior(len(rows) * particles, generator), y[rows], times, generator
            )
            filled[rows] = torch.where(
                x[rows].isnan(), self._finish(self._scaled_score(labels, rows, guidance), drawn).to(x), x[rows]
            )
        return self._result(filled.view(len(x), *self.shape))

    def _scaled_score(self, labels: Tensor | None, rows: slice | Tensor, guidance: float = 1.0) -> Score:
        """The score in the process's own units, for these rows of the labels."""
        label = None if labels is None else labels[rows]
        system = self.process.flat(self._blank(1))

        def score(t: Tensor, y: Tensor) -> Tensor:
            frame = Frame(self.process, system, t, y)
            network = partial(run_network, self.network, self.shape, frame.progress, frame.input)
            if label is None or guidance == 1:
                return frame.score(network(label))
            return frame.score(torch.lerp(network(torch.full_like(label, len(self.classes))), network(label), guidance))

        return score

    def _reversal(self, score: Score, y: Tensor) -> Reversal:
        return Reversal.of(self.process.sde(), score, self.process.times()[0], y)

    def _finish(self, score: Score, y: Tensor) -> Tensor:
        """Remove the noise of the first training step, and return to the data's units."""
        t = self.process.times()[0].to(y)
        return check_finite(
            self.scaling.decode(self._reversal(score, y).step_back(t, t, y, torch.zeros_like(y)).cpu()), t
        )

    def _result(self, values: Tensor) -> Tensor:
        return sent(values, self._like.device)

    def _blank(self, n: int) -> Tensor:
        return self._like.new_zeros(n, int(self.scaling.active.sum()))

    def _prior(self, n: int, generator: torch.Generator | None) -> Tensor:
        return self.process.sample_prior(self._blank(n), generator)

    def _chunk_rows(self, cost: int) -> int:
        room = 1 if self._like.device.type == "cpu" else _DEVICE_ROOM
        return max(1, room * min(_CHUNK_ROWS, max(1, _CHUNK_VALUES // math.prod(self.shape))) // cost)

    def _chunks(self, n: int, cost: int, progress: bool) -> Iterator[slice]:
        size = self._chunk_rows(cost)
        with tqdm(total=n, unit="row", disable=not progress) as bar:
            for start in range(0, n, size):
                yield slice(start, min(start + size, n))
                bar.update(min(size, n - start))

    def _flat(self, x: Any, gaps: bool = False) -> Tensor:
        """On the CPU, where the scaling works."""
        x = torch.as_tensor(self._from_frame(x) if hasattr(x, "iloc") else x).cpu()
        if x.ndim < 2 or not len(x) or x.shape[1:] not in (self.shape, (math.prod(self.shape),)):
            raise DivkerError(
                f"x has shape {tuple(x.shape)}, but the model takes (B, {', '.join(map(str, self.shape))})."
            )
        if not all_finite(x.masked_fill(x.isnan(), 0) if gaps else x):
            raise DivkerError("x holds NaN or infinity. Remove those rows, or fill NaNs in with `impute`.")
        return x.flatten(1) if x.is_floating_point() else x.flatten(1).to(self.scaling.template.dtype)

    def _from_frame(self, frame: Any) -> Tensor:
        frame = frame.rename(columns=lambda name: " ".join(str(name).split()))
        if absent := [name for name in self.columns if name not in frame]:
            raise DivkerError(
                f"The DataFrame lacks the columns {absent}. Add them, as NaN where they are to be imputed."
            )
        frame = frame[self.columns] if self.columns else frame
        for name in self.levels:
            cells = [
                "" if gap else class_name(cell).strip()
                for cell, gap in zip(frame[name], frame[name].isna(), strict=True)
            ]
            frame = frame.assign(**{name: self.level_numbers(name, cells)})
        return torch.tensor(frame.to_numpy(float, na_value=math.nan))

    def level_numbers(self, column: str, cells: Sequence[str]) -> list[float]:
        """What stands for these names of a category's levels; NaN for ''."""
        number = {level: float(k) for k, level in enumerate(self.levels[column])} | {"": math.nan}
        for cell in set(cells) - number.keys():
            check_choice(column, cell, self.levels[column])
        return [number[cell] for cell in cells]

    def _encode(self, x: Tensor) -> Tensor:
        if self.process.log_spread and (x[:, self.scaling.active] <= 0).any():
            raise DivkerError("This model is of positive data, but x holds a value of 0 or less. Remove those rows.")
        return self.scaling.encode(x).to(self._like)

    def _labels(self, label: Label, n: int, guidance: float = 1.0) -> Tensor | None:
        if label is None:
            if check_number("guidance", guidance) != 1:
                raise DivkerError("guidance steers towards a class, so it needs a label.")
            return torch.full((n,), len(self.classes), device=self._like.device) if self.classes else None
        if not self.classes:
            raise DivkerError(
                "The model was trained without labels, so it takes none. Train with labels= or data.label=."
            )
        check_number("guidance", guidance)
        names = label.tolist() if hasattr(label, "tolist") else label
        names = [
            str(name) if str(name) in self.classes else class_name(name)
            for name in (names if isinstance(names, list | tuple) else [names])
        ]
        for name in set(names):
            check_choice("label", name, self.classes)
        if unseen := [
            name for name, rows in zip(self.classes, self.class_rows, strict=False) if not rows and name in names
        ]:
            notify(f"The class {unseen[0]!r} had no training row, so the model knows nothing of it.")
        if len(names) not in (1, n):
            raise DivkerError(f"{len(names)} labels came for {n} rows; give one label, or one for each row.")
        number = {name: k for k, name in enumerate(self.classes)}
        return torch.tensor([number[name] for name in names], device=self._like.device).expand(n)
