"""Dates, times and durations as whole numbers, and back.

A column's *clock* counts steps of the data's own resolution from its earliest value. It is a plain dict, which a
checkpoint can hold. Its `form` is that of `reader.dates.Times`.
"""

from typing import Any

import numpy as np

from divker_torch.errors import DivkerError

Clock = dict[str, Any]

_LARGEST_COUNT = 9.2e18  # of an int64


def fit_clock(times: Any, form: str) -> Clock:
    clock = {"form": form, "unit": times.dt.unit, "zone": None, "counts": "elapsed"}
    if form != "duration":
        clock["zone"] = times.dt.tz and str(times.dt.tz)
        # Whole days are counted by the calendar, as those of a change to summer time are shorter.
        wall = times.dt.tz_localize(None)
        if (wall == wall.dt.normalize()).all():
            ends = {"month starts": wall.dt.is_month_start, "month ends": wall.dt.is_month_end}
            clock["counts"] = next((counts for counts, holds in ends.items() if holds.all()), "days")
    ticks = _ticks(times, clock)
    step = int(np.gcd.reduce(ticks - ticks.min())) or 1
    return clock | {"origin": int(ticks.min()), "step": step, "last": int(np.ptp(ticks)) // step}


def to_counts(column: Any, clock: Clock, name: str) -> np.ndarray:
    """Of a pandas Series, with NaN for a gap."""
    from divker_torch.data.reader.dates import as_times

    seen = column.notna().to_numpy()
    counts = np.full(len(column), np.nan)
    try:
        if seen.any():
            times: Any = as_times(column, name, known=clock["form"])
            counts[seen] = (_ticks(times.values, clock) - clock["origin"]) / clock["step"]
    except DivkerError:
        raise
    except (ValueError, TypeError, AttributeError) as error:
        raise DivkerError(
            f"Expected dates or durations in column {name!r}, but got values such as {column[seen].iloc[0]!r}. Try "
            "writing them as the training data do."
        ) from error
    return counts


def from_counts(counts: np.ndarray, clock: Clock, as_written: bool) -> Any:
    """A Series of datetimes or durations; or, `as_written`, of the dates, text or the like that the data had."""
    import pandas as pd

    from divker_torch.data.reader.dates import ISO, TIMES_OF_DAY

    form, unit, origin, step = (clock[key] for key in ("form", "unit", "origin", "step"))
    # A heavy tail could run past the last date that there is.
    steps = np.nan_to_num(counts).clip(0, min(2 * clock["last"] + 1, (_LARGEST_COUNT - origin) / step))
    ticks = origin + steps.round().astype(np.int64) * step
    if clock["counts"] == "elapsed":
        times = pd.Series(ticks.astype(f"{'m' if form == 'duration' else 'M'}8[{unit}]"))
        times = times.dt.tz_localize("UTC").dt.tz_convert(clock["zone"]) if clock["zone"] else times
    else:
        is_end = clock["counts"] == "month ends"
        days = ticks.astype("M8[D]") if clock["counts"] == "days" else (ticks + is_end).astype("M8[M]").astype("M8[D]")
        times = pd.Series((days - np.timedelta64(int(is_end), "D")).astype(f"M8[{unit}]"))
        if clock["zone"]:
            times = times.dt.tz_localize(clock["zone"], np.ones(len(times), bool), "shift_forward")
    if form in ("date", "time"):
        times = getattr(times.dt, form)
    elif (form == ISO or "%" in form) and (as_written or form in TIMES_OF_DAY):
        times = times.astype(str) if form == ISO else times.dt.strftime(form)
    return times.mask(np.isnan(counts))


def _ticks(times: Any, clock: Clock) -> np.ndarray:
    if clock["form"] == "duration":
        return np.asarray(times.dt.as_unit(clock["unit"]).astype("int64"))
    if clock["zone"]:  # times with no zone are taken to be in the data's
        times = times.dt.tz_convert(clock["zone"]) if times.dt.tz else times.dt.tz_localize(clock["zone"])
    if clock["counts"] == "elapsed":
        return np.asarray(times.dt.as_unit(clock["unit"]).astype("int64"))
    wall = times.dt.tz_localize(None).to_numpy()
    return np.asarray(wall.astype("M8[D]" if clock["counts"] == "days" else "M8[M]").astype(np.int64))
