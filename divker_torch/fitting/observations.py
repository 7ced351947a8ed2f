"""Checks the data for a fit, and lays them out as series. Each individual of a snapshot is a short series."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from divker_torch.errors import DivkerError, located


class Series(NamedTuple):
    """In float64 on the CPU."""

    times: Tensor  # increasing, (T,)
    values: Tensor  # (T, columns), with NaN for what was not seen
    inputs: Tensor  # (T, C); a row holds from its time until the next
    bars: Tensor  # (T, columns): a factor on the measurement's noise

    @classmethod
    def of(cls, times: Tensor, values: Tensor, inputs: Tensor | None = None) -> "Series":
        return cls(times, values, values[:, :0] if inputs is None else inputs, torch.ones_like(values))

    def rows(self, index: Any) -> "Series":
        return Series(*(part[index] for part in self))

    def with_times(self, more: Tensor) -> "Series":
        """With rows in which nothing is seen. None of them may come before the first."""
        times = torch.cat([self.times, more]).unique()
        held = self.rows(torch.searchsorted(self.times, times, right=True) - 1)
        return held._replace(times=times, values=held.values.where((held.times == times)[:, None], math.nan))

    def unseen(self) -> "Series":
        return self._replace(values=self.values * math.nan)


@dataclass(frozen=True)
class Observations:
    series: list[Series]
    columns: list[str]
    is_list: bool = False  # whether the user gave a list of series
    snapshots: list[Tensor] | None = None  # the individuals at each time of the `schedule`
    schedule: Series | None = None  # the snapshots' times and inputs

    @property
    def rows(self) -> Tensor:
        return torch.cat([one.values for one in self.series])


def as_observations(times: Any, observed: Any, snapshots: bool, inputs: Any, bars: Any) -> Observations:
    if snapshots:
        if bars is not None:
            raise DivkerError("Expected one measurement noise for all individuals, but got a table. Try a number.")
        return _of_snapshots(increasing(times), observed, inputs)
    is_list = isinstance(times, list | tuple) and any(np.ndim(part) for part in times)
    if not is_list:
        series = [_series(times, observed, inputs, bars)]
    else:
        series = []
        named = {"observed": observed, "inputs": inputs, "measurement": bars}
        tables = [_for_each_series(part, name, len(times)) for name, part in named.items()]
        for k, parts in enumerate(zip(times, *tables, strict=True)):
            with located(f"series {k}"):
                series.append(_series(*parts))
    if not any((~one.values[1:].isnan()).any() for one in series):
        raise DivkerError("Expected a value after the first time, but got none. Try a longer series.")
    if len(widths := sorted({one.inputs.shape[1] for one in series})) > 1:
        raise DivkerError(
            f"Expected the same inputs for every series, but got {widths[0]} and {widths[-1]} columns. Try a column of "
            "zeros for an input that a series lacks."
        )
    return Observations(series, _columns([one.values for one in series], observed[0] if is_list else observed), is_list)


def _for_each_series(tables: Any, name: str, count: int) -> list[Any]:
    if tables is None:
        return [None] * count
    if not (isinstance(tables, list | tuple) and len(tables) == count):
        raise DivkerError(
            f"Expected a list of {count} series as {name}, one for each list of times, but got {_described(tables)}. "
            "Try lists of the same length."
        )
    return list(tables)


def as_inputs(inputs: Any, times: Tensor) -> Tensor:
    """`(len(times), C)`."""
    found = numbers(inputs, "inputs")
    found = found[:, None] if found.ndim == 1 else found
    if found.ndim != 2 or len(found) != len(times):
        raise DivkerError(
            f"Expected inputs to have one row for each of the {len(times)} times, but got the shape "
            f"{tuple(found.shape)}. Try the shape (len(times), inputs)."
        )
    if len(unknown := (~found.isfinite()).nonzero()):
        raise DivkerError(
            f"Expected finite inputs, but row {int(unknown[0, 0])} has a gap. Try filling it in: with 0 for no dose, "
            "or with the value before for one that has not changed."
        )
    return found


def increasing(times: Any) -> Tensor:
    found = numbers(times, "times")
    if found.ndim != 1 or not len(found) or not found.isfinite().all():
        raise DivkerError(
            f"Expected times to be a flat list of finite numbers, but got shape {tuple(found.shape)} with "
            f"{int((~found.isfinite()).sum())} that are not finite. Try one number for each row."
        )
    if len(wrong := (found.diff() <= 0).nonzero()):
        k = int(wrong[0]) + 1
        fault = "is repeated" if found[k] == found[k - 1] else f"follows {float(found[k - 1]):.9g}"
        raise DivkerError(
            f"Expected strictly increasing times, but {float(found[k]):.9g} in row {k} {fault}. Try sorting the rows "
            "and merging those of one time. Pass separate series as a list, or different individuals as snapshots."
        )
    return found


def numbers(values: Any, name: str) -> Tensor:
    if isinstance(values, Tensor) and not values.is_complex():
        return values.detach().cpu().double()
    try:
        if (array := np.ma.asarray(values)).dtype.kind in "mMc":
            raise TypeError
        if hasattr(values, "to_numpy"):  # pandas has a missing value of its own
            array = np.ma.asarray(values.to_numpy(np.float64, na_value=np.nan))
        return torch.from_numpy(np.ma.filled(array.astype(np.float64), np.nan))
    except (TypeError, ValueError, RuntimeError):
        raise DivkerError(
            f"Expected {name} to be an array of real numbers, but got {values!r:.60}. Try rows of equal length, with "
            "NaN for what is missing, and dates as numbers in the SDE's unit of time."
        ) from None


def _table(observed: Any) -> Tensor:
    values = numbers(observed, "observed")
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or not values.shape[1]:
        raise DivkerError(
            f"Expected observed to have the shape (rows, coordinates), but got {tuple(values.shape)}. Try such a "
            "table, or for several series, lists for both times and observed."
        )
    if len(infinite := values.isinf().nonzero()):
        raise DivkerError(
            f"Expected finite observations, but row {int(infinite[0, 0])} is infinite. Try NaN for what was not seen."
        )
    return values


def _series(times: Any, observed: Any, inputs: Any, bars: Any) -> Series:
    times = increasing(times)
    values = _table(observed)
    if len(times) != len(values):
        raise DivkerError(
            f"Expected observed to have one row for each of the {len(times)} times, but got the shape "
            f"{tuple(values.shape)}. Try the shape (len(times), coordinates)."
        )
    found = Series.of(times, values, None if inputs is None else as_inputs(inputs, times))
    return found if bars is None else found._replace(bars=_error_bars(bars, values))


def _error_bars(bars: Any, values: Tensor) -> Tensor:
    found = numbers(bars, "measurement")
    if found.shape not in (values.shape, (len(values), 1)):
        raise DivkerError(
            f"Expected a table of error bars of the shape of observed, {tuple(values.shape)}, but got the shape "
            f"{tuple(found.shape)}. Try one for each value, or one column for all."
        )
    found = found.where(~values.isnan(), 1)
    if len(wrong := (~((found > 0) & found.isfinite())).nonzero()):
        raise DivkerError(
            f"Expected an error bar above 0 for each value that was seen, but row {int(wrong[0, 0])} has none. Try a "
            "small one for a value that is all but exact."
        )
    return found


def _of_snapshots(times: Tensor, observed: Any, inputs: Any) -> Observations:
    if not hasattr(observed, "__len__") or len(observed) != len(times) or getattr(observed, "ndim", 3) != 3:
        raise DivkerError(
            f"Expected a list of {len(times)} snapshots, one for each time, but got {_described(observed)}. Try a "
            "table (individuals, coordinates) for each time, or None where there is none."
        )
    tables = {k: _table(part) for k, part in enumerate(observed) if part is not None and len(part)}
    if not any((~table.isnan()).any() for k, table in tables.items() if k):
        raise DivkerError("Expected a snapshot after the first time, but got none. Try adding a later one.")
    columns = _columns(list(tables.values()), observed[min(tables)])
    series = []
    unseen = times.new_full((len(times), len(columns)), math.nan)
    schedule = Series.of(times, unseen, None if inputs is None else as_inputs(inputs, times))
    for k, table in tables.items():
        until = schedule.rows(sorted({0, k}) if inputs is None else slice(k + 1))
        for row in table[~table.isnan().all(1)]:
            series.append(until._replace(values=torch.cat([until.values[:-1], row[None]])))
    return Observations(series, columns, False, [tables.get(k, unseen[:0]) for k in range(len(times))], schedule)


def _columns(tables: list[Tensor], first: Any) -> list[str]:
    if len(widths := sorted({table.shape[1] for table in tables})) > 1:
        raise DivkerError(
            f"Expected the same coordinates throughout, but got tables of {widths[0]} and of {widths[-1]} columns. Try "
            "a column of NaN for a coordinate that was not seen."
        )
    return [str(name) for name in getattr(first, "columns", [f"x{k}" for k in range(widths[0])])]


def _described(observed: Any) -> str:
    return f"a {type(observed).__name__}" + (f" of length {len(observed)}" if hasattr(observed, "__len__") else "")
