"""Fits an SDE to a table with a column of times, and fills the run's folder."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from divker_torch.atomic import write_text
from divker_torch.commands.config import create, with_defaults
from divker_torch.data.reader.names import as_list, position
from divker_torch.data.schema.clocks import from_counts
from divker_torch.data.tables import Table, read_table
from divker_torch.data.writing import write_columns
from divker_torch.errors import DivkerError, check_choice, say
from divker_torch.fitting.fit import fit_sde
from divker_torch.plots import save

_NEEDED = ("sde", "time", "columns")
_DEFAULTS: dict[str, Any] = {"positive": [], "fixed": [], "inputs": [], "error_bars": [], "snapshots": False}
_DEFAULTS |= dict.fromkeys(("guess", "bounds", "start", "measurement", "series", "time_unit"))
_READING = ("header", "delimiter", "decimal", "encoding", "sheet", "missing", "skip")
_SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86_400, "weeks": 604_800, "years": 31_557_600}


def fit_and_report(config: dict[str, Any], folder: Path) -> dict[str, Any]:
    section = _checked(config)
    data = _observations(_read(config["data"], section), section)
    parts = create({key: section[key] for key in ("sde", "start", "measurement")})
    options = {key: section[key] for key in ("guess", "positive", "fixed", "bounds", "snapshots")}
    fit = fit_sde(**parts | data, **options, seed=config["seed"])
    say(str(fit))
    write_text(folder / "summary.txt", f"{fit}\n")
    names, values, errors, *_ = zip(*fit.table(), strict=True)
    write_columns(
        folder / "estimates.csv",
        ["parameter", "estimate", "standard_error"],
        [names, np.array(values), np.array(errors)],
    )
    save(fit.plot(), folder / "report.png")
    metrics = {"log_likelihood": fit.log_likelihood, "log_likelihood_error": fit.log_likelihood_error}
    metrics |= {"objective": fit.aic, "error": fit.aic, "variance": fit.log_likelihood_error**2}
    if any(errors) and not any(0 < error < math.inf for error in errors):
        return metrics | {"failure": "no estimate can be believed, for the reason above."}
    return metrics


def _checked(config: dict[str, Any]) -> dict[str, Any]:
    section = with_defaults(config, "fit", _NEEDED, _DEFAULTS)
    section |= {key: as_list(section[key]) for key in ("columns", "inputs", "error_bars")}
    if section["error_bars"] and (
        section["measurement"] is not None or len(section["error_bars"]) != len(_seen(section))
    ):
        raise DivkerError(
            f"Expected one column in fit.error_bars for each of {_seen(section)}, and no fit.measurement. Try one of "
            "the two keys alone."
        )
    check_choice("fit.time_unit", section["time_unit"], (None, *_SECONDS))
    named = [name for name in (section["series"], *_wanted(section)) if name is not None]
    if len(set(named)) < len(named):
        raise DivkerError(f"Expected different columns in the keys of fit, but got {named}. Try naming each once.")
    return section


def _seen(section: dict[str, Any]) -> list[Any]:
    return [name for name in section["columns"] if name is not None]


def _wanted(section: dict[str, Any]) -> list[Any]:
    return [section["time"], *_seen(section), *section["error_bars"], *section["inputs"]]


def _read(data: dict[str, Any], section: dict[str, Any]) -> Table:
    wanted = _wanted(section)
    if "path" in data:
        options = {key: data[key] for key in _READING if key in data}
        options["dates"] = data.get("dates") or True
        return read_table(str(data["path"]), wanted, section["series"], keep_incomplete=True, **options)
    dataset = create(data)
    places = [position(name, dataset.columns, "column") for name in wanted]
    return Table(dataset.values[:, places].double(), [dataset.columns[k] for k in places])


def _observations(table: Table, section: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `fit_sde` that come from the table."""
    times = _times(table, section["time_unit"])
    columns = iter(zip(table.columns[1:], table.values.T[1:], strict=True))
    hidden = np.full(len(times), math.nan)

    def by_coordinate() -> pd.DataFrame:
        names = enumerate(section["columns"])
        return pd.DataFrame(dict((f"coordinate {k}", hidden) if name is None else next(columns) for k, name in names))

    found = {"times": times, "observed": by_coordinate()}
    if section["error_bars"]:
        found["measurement"] = by_coordinate()
    if section["inputs"]:
        found["inputs"] = pd.DataFrame(dict(columns))
    labels = np.array(table.labels or ["all"] * len(times))
    if len(unplaced := (np.isnan(times) | (labels == "")).nonzero()[0]):
        raise DivkerError(
            f"Expected a time{' and a series' if table.labels else ''} in each row, but row {unplaced[0] + 1} of the "
            "data has an empty cell there. Try filling it in, or removing that row."
        )
    if section["snapshots"]:
        return _as_snapshots(found)
    if table.labels is None:
        return found
    return {key: [part[labels == name] for name in dict.fromkeys(labels)] for key, part in found.items()}


def _as_snapshots(found: dict[str, Any]) -> dict[str, Any]:
    """A start that is given may come before the first snapshot, as a row with a time and nothing else."""
    times = found["times"]
    observed = [rows.dropna(how="all") for _, rows in found["observed"].groupby(times)]
    found = found | {"times": np.unique(times), "observed": observed}
    if "inputs" not in found:
        return found
    by_time = found["inputs"].groupby(times)
    if (by_time.nunique() > 1).any(axis=None):
        raise DivkerError("Expected one value of each input at each time of the snapshots. Try a fit for each group.")
    return found | {"inputs": by_time.first()}


def _times(table: Table, unit: str | None) -> np.ndarray:
    """Dates are counted from the earliest."""
    name = table.columns[0]
    counts = table.values[:, 0].numpy()
    clock = table.types.get(name, {}).get("clock")
    if (clock is None) != (unit is None):
        held, right = ("dates", "days, or the unit of your SDE") if clock else ("numbers", "null")
        raise DivkerError(
            f"Expected a fit.time_unit just when the times are dates, but column {name!r} holds {held}. Try "
            f"fit.time_unit={right}."
        )
    if clock is None or unit is None:
        return counts
    moments = from_counts(counts, clock, as_written=False)
    return np.asarray((moments - moments.min()).dt.total_seconds() / _SECONDS[unit])
