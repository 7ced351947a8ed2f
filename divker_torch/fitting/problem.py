"""An SDE with its parameters and its data, checked and cut into independent segments."""

import copy
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from divker_torch.errors import DivkerError
from divker_torch.fitting.measurement import Measurement
from divker_torch.fitting.observations import Observations, Series
from divker_torch.fitting.parameters import Limits, Parameters
from divker_torch.fitting.start import Start, uses_parameters
from divker_torch.solvers.schemes import Split
from divker_torch.systems.calling import takes_context
from divker_torch.systems.inspection import Inspection, inspect
from divker_torch.systems.kinks import Watch
from divker_torch.systems.recording import Tracker
from divker_torch.systems.sde import SDE, check_sde

_SWEEPS = 4
_MOST_TIMES = 256  # at which a coefficient that branches on the time is tried


@dataclass(frozen=True)
class Rows:
    """The first and last row of each series and those in which anything was seen, one series after the other.

    A *gap* leads to a row from the one before. A *segment* is a run of gaps that does not depend on any earlier ones:
    it starts with a series, or at a row that gives the whole state.
    """

    times: np.ndarray
    values: Tensor
    inputs: Tensor
    bars: Tensor
    series: Tensor  # the number of each row's series
    is_first: np.ndarray
    between: list[np.ndarray]  # for each row, the times within its gap at which nothing was seen
    held: list[np.ndarray]  # and the inputs from the start of its gap, and from each of those times
    segments: np.ndarray  # (segments, 2): the first row, and the number of gaps

    @classmethod
    def of(cls, series: list[Series], is_exact: bool) -> "Rows":
        parts = []
        between = []
        held = []
        for one in series:
            is_kept = (~one.values.isnan()).any(1).numpy()
            is_kept[[0, -1]] = True
            kept = is_kept.nonzero()[0]
            t = one.times.numpy()
            u = one.inputs.numpy()
            parts.append(one.rows(kept))
            between += [t[:0], *(t[a + 1 : b] for a, b in pairwise(kept))]
            held += [u[:1], *(u[a:b] for a, b in pairwise(kept))]
        times, values, inputs, bars = map(torch.cat, zip(*parts, strict=True))
        is_first = np.concatenate([np.arange(len(part.times)) == 0 for part in parts])
        is_last = np.roll(is_first, -1)
        is_whole = is_exact & ~values.isnan().any(1).numpy()
        firsts = (is_first | (is_whole & ~is_last)).nonzero()[0]
        lasts = (is_last | (is_whole & ~is_first)).nonzero()[0]
        segments = np.stack([firsts, lasts - firsts], 1)
        numbers = torch.tensor(is_first.cumsum() - 1)
        return cls(times.numpy(), values, inputs, bars, numbers, is_first, between, held, segments)

    @cached_property
    def gaps(self) -> np.ndarray:
        """Their lengths, with 0 for a first row."""
        return np.where(self.is_first, 0, np.diff(self.times, prepend=0))

    @cached_property
    def gap_count(self) -> int:
        return int((~self.is_first).sum())

    @property
    def are_linked(self) -> bool:
        """Whether particles must be carried from one gap to the next."""
        return bool(self.segments[:, 1].max() > 1)

    @cached_property
    def usual_gap(self) -> float:
        return float(np.median(self.gaps[~self.is_first]))


@dataclass(frozen=True)
class Problem:
    sde: SDE  # a private copy
    parameters: Parameters
    data: Observations
    measurement: Measurement
    start: Start
    like: Tensor  # of the dtype and device to work in

    @classmethod
    def of(
        cls,
        sde: SDE,
        guess: Any,
        data: Observations,
        limits: Limits,
        start: Any,
        measurement: Any,
        given: Any,
        fits: bool = True,
    ) -> "Problem":
        """On the device of the SDE's modules, or else of the tensor that was `given`.

        The CPU works in float64 if the coefficients allow it; another device, only if that tensor is. Unless it
        `fits`, an empty guess means that there are no parameters.
        """
        check_sde(sde, needs_noise=measurement is None)
        tensors = [*sde.parameters(), *(given if isinstance(given, list | tuple) else [given])]
        first = next((part for part in tensors if isinstance(part, Tensor)), torch.zeros(()))
        device = first.device
        measurement = Measurement.of(measurement, len(data.columns))
        limits = replace(limits, positive=[*limits.positive, *measurement.names])
        readers = takes_context(sde.drift), takes_context(sde.diffusion), measurement.function, measurement.names
        if (guess or data.series[0].inputs.shape[1]) and not (any(readers) or uses_parameters(start)):
            raise DivkerError(
                "Expected a drift or diffusion that takes the context, but neither has a third argument. Try "
                "functions of (t, x, context). Its columns are the entries of the guess, and then any inputs."
            )

        def in_dtype(dtype: torch.dtype) -> Problem:
            like = torch.zeros((), dtype=dtype, device=device)
            own = _copied(sde).to(dtype)
            parameters = Parameters.of(own, guess, limits, like) if fits or guess else Parameters.none()
            entry = Start.of(start, data, measurement, parameters, like)
            found = cls(own.requires_grad_(False), parameters, data, measurement, entry, like)
            found.check()
            return found

        if device.type == "cpu" or first.dtype == torch.float64:
            with suppress(DivkerError, TypeError, RuntimeError):  # a fault that is not the dtype's shows again
                return in_dtype(torch.float64)
        return in_dtype(torch.float32)

    @cached_property
    def rows(self) -> Rows:
        series = self.data.series
        if self.start.population is not None:  # it is the condition, and no part of the likelihood
            series = [one for one in series if len(one.times) > 1]
        return Rows.of(series, self.measurement.is_exact)

    @cached_property
    def seen_columns(self) -> list[int]:
        """The coordinates that paths are steered in."""
        is_seen = (~self.rows.values[~self.rows.is_first].isnan()).any(0)
        return is_seen.nonzero()[:, 0].tolist() if self.measurement.function is None else []

    @cached_property
    def hidden_column(self) -> int | None:
        """If the particles that go on from a row with data differ in a single coordinate, that one."""
        is_known = torch.zeros(self.start.size, dtype=torch.bool)
        if self.measurement.function is None:
            is_seen = ~self.rows.values.isnan()
            is_known = is_seen[is_seen.any(1)].all(0) & self.measurement.exact_columns
        hidden = (~is_known).nonzero()[:, 0].tolist()
        return hidden[0] if len(hidden) == 1 and self.rows.are_linked else None

    @property
    def sweeps(self) -> int:
        """Of the search for a gap's likeliest path. They cost little where all gaps are crossed at once."""
        return 1 if self.rows.are_linked else _SWEEPS

    @cached_property
    def states(self) -> Tensor:
        """Some that the paths are known to visit."""
        starts = self.start.examples(self.data)
        rows = self.rows.values
        whole = rows[~rows.isnan().any(1)] if self.measurement.is_exact else starts[:0]
        return torch.cat([whole, starts]).to(self.like)

    def inspect(self, dt: float) -> Inspection:
        """The SDE at the point that was last assigned, for steps of `dt`."""
        times = torch.from_numpy(np.unique(self.rows.times))
        times = times[torch.linspace(0, len(times) - 1, min(len(times), _MOST_TIMES)).round().long()]
        return inspect(self.sde, times, self.states, derivatives=1, dt=dt * Split.blur, context=self._some_context())

    def _some_context(self) -> Tensor | None:
        """For the `states`, with inputs from across the data."""
        return self.context(np.linspace(0, len(self.rows.times) - 1, len(self.states)).astype(int))

    def context(self, rows: np.ndarray, repeats: int = 1) -> Tensor | None:
        """At these rows, and at the point that was last assigned."""
        return self.parameters.with_inputs(self.rows.inputs[rows].to(self.like).repeat_interleave(repeats, 0))

    def noise(self, points: np.ndarray, rows: np.ndarray) -> Tensor:
        """That of a Gaussian measurement, `(points, rows, columns)`."""
        return self.measurement.deviations(self.parameters, points, self.rows.bars[rows])

    def measured_together(self, rows: np.ndarray) -> list[np.ndarray]:
        """Masks of those rows that one call of the measurement's function can serve."""
        times = self.rows.times[rows] * self._measurement_uses_time
        return [times == t for t in np.unique(times)]

    @cached_property
    def _measurement_uses_time(self) -> bool:
        t = self.like.new_full((), self.rows.times[0])
        x = self.states[:1].clone()
        tracker = Tracker(t, x)
        y = self.rows.values[:1].to(x).nan_to_num(1)
        value = tracker.run(partial(self.measurement.log_prob, context=self.context(np.zeros(1, int)), rows=y), t, x)
        return tracker.blind or tracker.reads_values or tracker.depends_on_t(value)

    def check(self) -> None:
        """Refuse what no search could mend."""
        rows = self.rows
        first = self.rows.values[self.rows.is_first]
        is_exact = self.measurement.exact_columns
        if not self.states.isfinite().all():
            raise DivkerError(
                "Expected a finite start, but it holds NaN or infinity. Try a number for each coordinate."
            )
        if self.measurement.function is None:
            self.sde.space.check_inside(self.data.rows.where(is_exact, torch.nan), "observations")
            points = first if self.start.points is None else self.start.points
            if ((first - points).abs() > 1e-6 * first.abs())[:, is_exact].any():  # float32's rounding
                raise DivkerError(
                    "Expected the start point to agree with what was seen exactly at the first time, but it does "
                    "not. Try NaN in the first row, measurement noise, or a distribution as the start."
                )
        found = self.inspect(rows.usual_gap)
        for name, coefficient in ("drift", found.system.F), ("diffusion", found.system.sigma):
            if not coefficient(found.times[0], found.sample).isfinite().all():
                raise DivkerError(
                    f"Expected a guess at which the SDE is defined, but the {name} is not finite there. Try another "
                    "guess, or a domain= if the coefficients are defined only for some states."
                )
        Watch(found.suspects).check(found.system.given(self._some_context()), found.times[0], self.states)
        if self.measurement.function is not None:
            is_seen = (~rows.values.isnan()).any(1).numpy()
            seen = rows.values[is_seen].to(self.like)
            context = self.context(is_seen.nonzero()[0])
            x = found.system.space.inside(found.sample[:1]).expand(len(seen), -1)
            self.measurement.log_prob(found.times[0], x, context, seen)
            self.measurement.check_support(found.times[0], x, context, seen)


def _copied(sde: SDE) -> SDE:
    try:
        return copy.deepcopy(sde)
    except (RuntimeError, TypeError) as error:
        raise DivkerError(
            f"Expected an SDE that can be copied, so that yours stays as it is, but copying failed: {error} Try "
            "modules that hold no open files and no results of a forward pass."
        ) from error
