"""Dates, times and durations as whole numbers, and back.

A column's *clock* counts steps of the data's own resolution from its earliest value. It is a plain dict, which a
checkpoint can hold. Its `form` is how the values are written: one of `_FORMS`, or a format for `strftime`.
"""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from divker_torch.errors import DivkerError
from divker_torch.reader import numbers

Clock = dict[str, Any]

_FORMS = {"datetime64": "moment", "datetime": "moment", "timedelta64": "duration", "timedelta": "duration"}
_FORMS |= {name: name for name in ("date", "time", "period")}
_COMPACT, _TIMES_OF_DAY, _ISO = "%Y%m%d", ("%H:%M:%S", "%H:%M"), "ISO8601"
_GUESSED_FROM = 50  # cells
_LARGEST_COUNT = 9.2e18  # of an int64


def fit_clock(column: Any, name: str) -> Clock | None:
    """For a pandas Series; None if it holds no dates, times or durations."""
    import pandas as pd

    column = column.dropna()
    kind = "" if column.dtype.name == "category" or column.empty else pd.api.types.infer_dtype(column)
    if (form := _FORMS.get(kind) or (kind and _text_format(column, name))) in (None, ""):
        return None
    times = _parsed(column, form)
    clock = {"form": form, "unit": times.dt.unit, "zone": None, "counts": "elapsed"}
    if form != "duration":
        # Whole days are counted by the calendar, as those of a change to summer time are shorter.
        wall, clock["zone"] = times.dt.tz_localize(None), _zone(times)
        if (wall == wall.dt.normalize()).all():
            ends = {"month starts": wall.dt.is_month_start, "month ends": wall.dt.is_month_end}
            clock["counts"] = next((counts for counts, holds in ends.items() if holds.all()), "days")
    ticks = _ticks(times, clock)
    step = int(np.gcd.reduce(ticks - ticks.min())) or 1
    return clock | {"origin": int(ticks.min()), "step": step, "last": int(np.ptp(ticks)) // step}


def to_counts(column: Any, clock: Clock, name: str) -> np.ndarray:
    """With NaN for a gap."""
    seen, counts = column.notna().to_numpy(), np.full(len(column), np.nan)
    try:
        if seen.any():
            counts[seen] = (_ticks(_parsed(column[seen], clock["form"]), clock) - clock["origin"]) / clock["step"]
    except (ValueError, TypeError, AttributeError) as error:
        raise DivkerError(
            f"Expected dates or durations in column {name!r}, but got values such as {column[seen].iloc[0]!r}. Try "
            "writing them as the training data do."
        ) from error
    return counts


def from_counts(counts: np.ndarray, clock: Clock, as_written: bool) -> Any:
    """A Series of datetimes or durations; or, `as_written`, of the dates, text or the like that the data had."""
    import pandas as pd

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
    elif form not in _FORMS.values() and (as_written or form in _TIMES_OF_DAY):
        times = times.astype(str) if form == _ISO else times.dt.strftime(form)
    return times.mask(np.isnan(counts))


def _parsed(column: Any, form: str) -> Any:
    import pandas as pd

    if form == "duration":
        return pd.to_timedelta(column)
    if column.dtype.kind == "M":
        return column
    if form == "time":
        return pd.Timestamp(0) + pd.to_timedelta(column.astype(str))
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if form in _FORMS.values() or pd.api.types.infer_dtype(column) in _FORMS:
        return pd.to_datetime(column, utc=getattr(column.iloc[0], "tzinfo", None) is not None)
    text = column.astype("int64").astype(str) if column.dtype.kind in "iuf" else column.astype(str).str.strip()
    return pd.to_datetime(text, format=form, utc="%z" in form)


def _ticks(times: Any, clock: Clock) -> np.ndarray:
    if clock["form"] == "duration":
        return np.asarray(times.dt.as_unit(clock["unit"]).astype("int64"))
    if clock["zone"]:  # times with no zone are taken to be in the data's
        times = times.dt.tz_convert(clock["zone"]) if times.dt.tz else times.dt.tz_localize(clock["zone"])
    if clock["counts"] == "elapsed":
        return np.asarray(times.dt.as_unit(clock["unit"]).astype("int64"))
    wall = times.dt.tz_localize(None).to_numpy()
    return np.asarray(wall.astype("M8[D]" if clock["counts"] == "days" else "M8[M]").astype(np.int64))


def _zone(times: Any) -> str | None:
    """Its name; UTC for one that has none."""
    with suppress(KeyError, ValueError, TypeError):
        return times.dt.tz and str(times.dt.tz_convert(str(times.dt.tz)).dt.tz)
    return "UTC"


def _text_format(column: Any, name: str) -> str | None:
    from pandas.tseries.api import guess_datetime_format

    head = [str(cell).strip().removesuffix(".0") for cell in column.iloc[:_GUESSED_FROM]]
    with warnings.catch_warnings(action="ignore"):  # pandas comments on the order of day and month
        if any(map(numbers.is_number, head)):
            guesses = [_COMPACT] * (numbers.are_dates(head) and (column.dtype.kind != "f" or (column % 1 == 0).all()))
        else:
            guesses = [guess_datetime_format(cell, dayfirst=first) or "" for first in (False, True) for cell in head]
            guesses = [form for form in guesses if "%y" in form.lower() and not form.startswith("%Y-%d")]
            guesses += _TIMES_OF_DAY
        fitting = {}
        for form in (*dict.fromkeys(guesses), *[_ISO] * head[0][:4].isdigit() * ("-" in head[0])):
            with suppress(ValueError):
                fitting[form] = _parsed(column, form)
    forms = list(fitting)
    if forms[1:] and not forms[0].startswith("%Y") and not fitting[forms[0]].equals(fitting[forms[1]]):
        raise DivkerError(
            f"Expected dates that read one way, but {head[0]!r} in column {name!r} could have the day or the month "
            "first. Try writing them as 2024-01-31, or a DataFrame of datetimes."
        )
    return forms[0] if forms else None
