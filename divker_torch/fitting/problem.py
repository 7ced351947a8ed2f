"""An SDE with its parameters and its data, checked and cut into independent segments."""

import copy
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from divker_torch.errors import DivkerError
from divker_torch.fitting.measurement import Measurement
from divker_torch.fitting.observations import Observations, Series
from divker_torch.fitting.parameters import Parameters
from divker_torch.fitting.start import Start
from divker_torch.solvers.schemes import Split
from divker_torch.systems.inspection import Inspection, inspect
from divker_torch.systems.kinks import Watch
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
    series: Tensor  # the number of each row's series
    is_first: np.ndarray
    between: list[np.ndarray]  # for each row, the times within its gap at which nothing was seen
    segments: np.ndarray  # (segments, 2): the first row, and the number of gaps

    @classmethod
    def of(cls, series: list[Series], is_exact: bool) -> "Rows":
        times = []
        values = []
        between = []
        for one in series:
            is_kept = (~one.values.isnan()).any(1).numpy()
            is_kept[[0, -1]] = True
            kept = is_kept.nonzero()[0]
            t = one.times.numpy()
            times.append(t[kept])
            values.append(one.values[kept])
            between += [t[:0], *(t[a + 1 : b] for a, b in pairwise(kept))]
        is_first = np.concatenate([np.arange(len(t)) == 0 for t in times])
        is_last = np.roll(is_first, -1)
        is_whole = is_exact & ~torch.cat(values).isnan().any(1).numpy()
        firsts = (is_first | (is_whole & ~is_last)).nonzero()[0]
        lasts = (is_last | (is_whole & ~is_first)).nonzero()[0]
        segments = np.stack([firsts, lasts - firsts], 1)
        return cls(
            np.concatenate(times), torch.cat(values), torch.tensor(is_first.cumsum() - 1), is_first, between, segments
        )

    @cached_property
    def gaps(self) -> np.ndarray:
        """Their lengths, with 0 for a first row."""
        return np.where(self.is_first, 0, np.diff(self.times, prepend=0))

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
        positive: Collection[str],
        start: Any,
        measurement: Any,
        given: Any,
        fits: bool = True,
    ) -> "Problem":
        """On the device of the SDE's modules, or else of the tensor that was `given`.

        The CPU works in float64 if the coefficients allow it; another device, only if that tensor is. Unless it
        `fits`, an empty guess means that there are no parameters.
        """
        tensors = [*check_sde(sde).parameters(), *(given if isinstance(given, list | tuple) else [given])]
        first = next((part for part in tensors if isinstance(part, Tensor)), torch.zeros(()))
        device = first.device
        measurement = Measurement.of(measurement, len(data.columns))
        start = Start.of(start, data, measurement)
        positive = [*([positive] if isinstance(positive, str) else positive or ()), *measurement.names]

        def in_dtype(dtype: torch.dtype) -> Problem:
            like = torch.zeros((), dtype=dtype, device=device)
            own = _copied(sde).to(dtype)
            measures = callable(measurement.function) or bool(measurement.names)
            parameters = Parameters.of(own, guess, positive, like, measures) if fits or guess else Parameters.none()
            found = cls(own.requires_grad_(False), parameters, data, measurement, start, like)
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
        context = self.parameters.context
        times = times[torch.linspace(0, len(times) - 1, min(len(times), _MOST_TIMES)).round().long()]
        context = None if context is None else context.expand(len(self.states), -1)
        return inspect(self.sde, times, self.states, derivatives=1, dt=dt * Split.blur, context=context)

    def check(self) -> None:
        """Refuse what no search could mend."""
        rows = self.rows
        first = self.rows.values[self.rows.is_first]
        is_exact = torch.tensor([not part for part in self.measurement.noise], dtype=torch.bool)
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
        context = self.parameters.context
        system = found.system.given(None if context is None else context.expand(len(self.states), -1))
        Watch(found.suspects).check(system, found.times[0], self.states)
        if self.measurement.function is not None:
            seen = rows.values[(~rows.values.isnan()).any(1)].to(self.like)
            x = found.system.space.inside(found.sample[:1]).expand(len(seen), -1)
            self.measurement.log_prob(found.times[0], x, self.parameters.context, seen)
            self.measurement.check_support(found.times[0], x, self.parameters.context, seen)


def _copied(sde: SDE) -> SDE:
    try:
        return copy.deepcopy(sde)
    except (RuntimeError, TypeError) as error:
        raise DivkerError(
            f"Expected an SDE that can be copied, so that yours stays as it is, but copying failed: {error} Try "
            "modules that hold no open files and no results of a forward pass."
        ) from error
