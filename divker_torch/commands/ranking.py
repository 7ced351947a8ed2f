"""Ranks the settings of a sweep, and says whether their seeds tell them apart."""

import numpy as np
import pandas as pd
from scipy.stats import tukey_hsd

_CHANCE = 0.05  # of calling any two settings different that are not


def objective_name(runs: pd.DataFrame) -> str:
    names = runs["objective_name"].dropna().unique() if "objective_name" in runs else []
    return " or ".join(names) or "objective"


def ranked(runs: pd.DataFrame) -> pd.DataFrame:
    """For each setting with no failed run: its objective's mean over seeds, and that mean's standard error."""
    is_sound = runs["status"].eq("ok").groupby(runs["setting"]).transform("all")
    objectives = runs["objective"][is_sound].astype(float).groupby(runs["setting"])
    return objectives.agg(mean="mean", standard_error="sem", seeds="count").sort_values("mean")


def verdict(runs: pd.DataFrame, ranking: pd.DataFrame) -> str:
    """By Tukey's test, which pools the settings' scatter and allows for the number of comparisons."""
    first = ranking.index[0]
    name = objective_name(runs)
    other_data = [key for key in runs if key.partition(".")[0] in ("data", "holdout", "experiment")]
    if " or " in name or (name == "negative_log_likelihood" and other_data):
        return f"No setting is named best, as their figures are not comparable ({', '.join(other_data) or name})."
    if len(ranking) == 1:
        return f"There is only one setting to rank: {first}."
    if ranking["seeds"].min() < 2:
        return f"The lowest is {first}, but with one seed the settings cannot be told apart. Try adding seed=0,1,2."
    groups = [runs["objective"][runs["setting"] == setting].to_numpy(float) for setting in ranking.index]
    with np.errstate(all="ignore"):  # seeds may not differ at all
        is_worse = tukey_hsd(*groups).pvalue[0] < _CHANCE
    if is_worse[1:].all():
        return f"Best setting: {first}, which is lower than each of the others by more than chance."
    return f"These settings cannot be told apart: {'; '.join(ranking.index[~is_worse])}. Try more seeds."
