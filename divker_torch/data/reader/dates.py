"""Dates, times and durations of any type or spelling, as pandas' own."""

import datetime
import re
import warnings
import zoneinfo
from functools import cache
from typing import NamedTuple

import pandas as pd
from pandas.tseries.api import guess_datetime_format

from divker_torch.data.reader import numbers
from divker_torch.errors import DivkerError, notify

ISO, TIMES_OF_DAY = "ISO8601", ("%H:%M:%S", "%H:%M")
ORDERS = {"day first": True, "month first": False}
_OFFSET = r"(?<=\d)\s?(Z|[-+]\d\d:?\d\d)$"
_SHORT_YEAR = re.compile(r"^(\d\d?([-/.])(\d\d?|[A-Za-z]{3})\2)(\d\d)\b")
_MONTH = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])")
_GUESSED_FROM = 30  # cells


class Times(NamedTuple):
    values: pd.Series  # with no gaps; any zone has a name
    form: str  # `moment`, `duration`, `date`, `time` or `period`; or for text, a format for `strftime`


def as_times(column: pd.Series, name: str, order: object = None, known: str = "") -> Times | None:
    """None for a column of other things. `order` may be one of `ORDERS`, and the `known` form is tried first."""
    head = [str(cell).strip().removesuffix(".0") for cell in column[column.notna()][:_GUESSED_FROM]]
    if numbers.DATE_NAME.fullmatch(name) and all(map(_MONTH.fullmatch, head)):
        known = "%Y%m"
    elif all(map(numbers.is_number, head)) and not numbers.are_dates(head):
        return None
    if not head:
        return None
    column = column.dropna()
    if column.dtype.kind == "O" or isinstance(column.dtype, pd.ArrowDtype):
        column = column.astype(object).infer_objects()
    if column.dtype.kind == "m":
        return Times(column, "duration")
    if column.dtype.kind == "M":
        return Times(_in_named_zone(column, column.dt.tz_localize(None), name) if column.dt.tz else column, "moment")
    if isinstance(column.dtype, pd.PeriodDtype):
        return Times(column.dt.to_timestamp(), "period")
    kind = pd.api.types.infer_dtype(column)
    text = column.map(lambda cell: str(cell).strip().removesuffix(".0"))
    if (known or kind) == "time":
        return Times(pd.Timestamp(0) + pd.to_timedelta(text), "time")
    if known == "duration" or text.str.fullmatch(r"-?\d+ days( \+?[\d:.]+)?").all():
        return Times(pd.to_timedelta(text), "duration")
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # pandas comments on the order of the parts
        if (form := _format(text, head, name, order, known)) is None:
            return None
    times = pd.to_datetime(text, format=form, utc=(has_zone := text.str.contains(r":.*(?:Z|[-+]\d\d:?\d\d)$").any()))
    if has_zone:
        wall = pd.to_datetime(text.str.replace(_OFFSET, "", regex=True), format=re.sub(r"\s?%z", "", form))
        times = _in_named_zone(times, wall, name)
    return Times(times, {"date": "date", "datetime": "moment"}.get(kind, form))


def _format(text: pd.Series, head: list[str], name: str, order: object, known: str) -> str | None:
    guesses = [known] if "%" in known else []
    for day_first in [ORDERS[order]] if order in ORDERS else [False, True]:
        for cell in head:
            short = _SHORT_YEAR.match(cell)
            form = guess_datetime_format(_SHORT_YEAR.sub(r"\g<1>20\4", cell), dayfirst=day_first) or ""
            if "%Y" in form and not re.match(r"%Y\W?%d", form):
                guesses.append(form.replace("%Y", "%y") if short else form)
    guesses += [ISO] if re.match(r"\d{4}-\d\d-", head[0]) else TIMES_OF_DAY
    guesses += ["%y-%m-%d"] if "%d-%m-%y" in guesses and order not in ORDERS else []
    cells = text.drop_duplicates()
    readings = {form: pd.to_datetime(cells, format=form, utc=True, errors="coerce") for form in dict.fromkeys(guesses)}
    fitting = [form for form, times in readings.items() if times.notna().all()]
    if not fitting:
        nearest = max(readings.values(), key=pd.Series.count)
        if 2 * nearest.count() > len(cells) and not numbers.is_number(head[0]):
            raise DivkerError(
                f"Expected dates of one spelling in column {name!r}, but it holds {cells[nearest.isna()].iloc[0]!r}. "
                "Try correcting it, counting it as empty with missing=, or leaving the column out with columns=."
            )
        return None
    if fitting[0] != known and any(not readings[form].equals(readings[fitting[0]]) for form in fitting):
        raise DivkerError(
            f"Expected dates that read one way, but {head[0]!r} in column {name!r} could have the day or the month "
            "first. Try dates='day first' or dates='month first', or writing them as 2024-01-31."
        )
    return fitting[0]


@cache
def _zones() -> list[str]:
    return sorted(zoneinfo.available_timezones(), key=lambda zone: (-len(zone), zone))


def _in_named_zone(times: pd.Series, wall: pd.Series, name: str) -> pd.Series:
    """In a zone that has a name, so that a file can hold it, and in which the clocks show the `wall` times."""
    own = str(times.dt.tz)
    offset = (wall - times.dt.tz_convert(None)).iloc[0]
    for zone in [*(zone for zone in _zones() if zone in own), str(datetime.timezone(offset)), *_zones()]:
        parts = slice(None, None, 1 + len(times) // 200), slice(None)  # a few rows rule most zones out
        if all((times[part].dt.tz_convert(zone).dt.tz_localize(None) == wall[part]).all() for part in parts):
            return times.dt.tz_convert(zone)
    notify(f"Column {name!r} holds times of several zones, so they come back in UTC.")
    return times.dt.tz_convert("UTC")
