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


@dataclass(frozen=True)
class Observations:
    series: list[Series]
    columns: list[str]
    is_list: bool = False  # whether the user gave a list of series
    snapshots: list[Tensor] | None = None  # the individuals at each of the `snapshot_times`
    snapshot_times: Tensor | None = None

    @property
    def rows(self) -> Tensor:
        return torch.cat([one.values for one in self.series])


def as_observations(times: Any, observed: Any, snapshots: bool) -> Observations:
    if snapshots:
        return _of_snapshots(increasing(times), observed)
    is_list = isinstance(times, list | tuple) and any(np.ndim(part) for part in times)
    if is_list and not (isinstance(observed, list | tuple) and len(observed) == len(times)):
        raise DivkerError(
            f"Expected a list of {len(times)} series as observed, one for each list of times, but got "
            f"{_described(observed)}. Try lists of the same length."
        )
    if not is_list:
        series = [_series(times, observed)]
    else:
        series = []
        for k, parts in enumerate(zip(times, observed, strict=True)):
            with located(f"series {k}"):
                series.append(_series(*parts))
    if not any((~one.values[1:].isnan()).any() for one in series):
        raise DivkerError("Expected a value after the first time, but got none. Try a longer series.")
    return Observations(series, _columns([one.values for one in series], observed[0] if is_list else observed), is_list)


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
        if (array := np.asarray(values)).dtype.kind in "mMc":
            raise TypeError
        if hasattr(values, "to_numpy"):  # pandas has a missing value of its own
            array = values.to_numpy(np.float64, na_value=np.nan)
        return torch.from_numpy(array.astype(np.float64))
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


def _series(times: Any, observed: Any) -> Series:
    found = Series(increasing(times), _table(observed))
    if len(found.times) != len(found.values):
        raise DivkerError(
            f"Expected observed to have one row for each of the {len(found.times)} times, but got the shape "
            f"{tuple(found.values.shape)}. Try the shape (len(times), coordinates)."
        )
    return found


def _of_snapshots(times: Tensor, observed: Any) -> Observations:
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
    unseen = torch.full((len(columns),), math.nan, dtype=torch.float64)
    for k, table in tables.items():
        seen = table[~table.isnan().all(1)]
        series += [
            Series(times[[0, k]], torch.stack([unseen, row])) if k else Series(times[:1], row[None]) for row in seen
        ]
    return Observations(series, columns, False, [tables.get(k, unseen[None][:0]) for k in range(len(times))], times)


def _columns(tables: list[Tensor], first: Any) -> list[str]:
    if len(widths := sorted({table.shape[1] for table in tables})) > 1:
        raise DivkerError(
            f"Expected the same coordinates throughout, but got tables of {widths[0]} and of {widths[-1]} columns. Try "
            "a column of NaN for a coordinate that was not seen."
        )
    return [str(name) for name in getattr(first, "columns", [f"x{k}" for k in range(widths[0])])]


def _described(observed: Any) -> str:
    return f"a {type(observed).__name__}" + (f" of length {len(observed)}" if hasattr(observed, "__len__") else "")
