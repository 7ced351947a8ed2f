"""Fits of an SDE from the command line."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from known_fits import ckls_log_likelihood, euler
from running import train

import divker_torch as dk
from divker_torch.data.sets import rates

FIT = ["+experiment=fit", "fit.sde._target_=test_fit_run.wandering", "fit.time=when", "fit.guess={speed:1,noise:1}"]


def wandering():
    return dk.SDE(lambda t, x, c: c[:, :1] + 0 * x, lambda t, x, c: c[:, 1])


def pushed():
    return dk.SDE(lambda t, x, c: c[:, :1] * c[:, 3:] + 0 * x, lambda t, x, c: c[:, 1])


def estimates(folder, frame, *overrides, **writing):
    frame.to_csv(folder / "in.csv", index=False, **writing)
    train(folder / "run", *FIT, f"data.path={folder / 'in.csv'}", "fit.positive=[noise]", *overrides)
    assert (folder / "run" / "report.png").stat().st_size
    return pd.read_csv(folder / "run" / "estimates.csv", index_col=0)


@pytest.mark.slow
def test_the_interest_rates_beside_the_published_fit(tmp_path):
    """R's Sim.DiffProc has −237.88 by Euler's method. The SDE's own likelihood is 11 nats lower."""
    times, x = rates().values.numpy().T
    published = np.array([2.077, -0.263, 0.130, 1.451])
    assert euler(dk.examples.ckls(), published, times, x[:, None]) == pytest.approx(-237.88, abs=0.005)
    metrics, found = train(tmp_path, "+experiment=rates"), pd.read_csv(tmp_path / "estimates.csv")
    exact = partial(ckls_log_likelihood, times=times, x=x[:, None])
    assert metrics["log_likelihood"] == pytest.approx(exact(found["estimate"].to_numpy()), abs=0.3)
    assert metrics["log_likelihood"] > exact(published) + 0.5
    assert "297 observations" in (tmp_path / "summary.txt").read_text()


def test_interleaved_series_with_dates_and_a_gap(tmp_path):
    steps = np.random.default_rng(0).normal(0.7, 0.5, (20, 3))
    frame = pd.DataFrame({"x": steps.cumsum(0).ravel(), "who": [*"abc"] * 20})
    frame["when"] = pd.date_range("2020-01-01", periods=20, freq="14D").repeat(3)
    frame.loc[59, "x"] = np.nan
    found = estimates(tmp_path, frame, "fit.columns=[x]", "fit.series=who", "fit.time_unit=weeks", sep=";", decimal=",")
    seen = steps[1:].ravel()[:-1]
    assert (abs(found["estimate"] - [seen.mean() / 2, seen.std() / 2**0.5]) < 0.1 * found["standard_error"]).all()


def test_inputs_error_bars_and_a_fitted_start_are_weighted_least_squares(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"when": np.arange(30), "push": rng.random(30), "bar": rng.uniform(0.1, 1, 30)})
    terms = np.column_stack([np.append(0, frame["push"].cumsum()[:-1]), np.ones(30)])
    frame["x"] = rng.normal(terms @ [0.7, 3], frame["bar"])
    frame.to_csv(tmp_path / "in.csv", index=False)
    words = ["sde._target_=test_fit_run.pushed", "guess={speed:1,noise:0,first:2}", "columns=[x]", "inputs=[push]"]
    words += ["error_bars=[bar]", "fixed=[noise]", "start=[first]", "bounds={speed:[-5,5]}", "time=when"]
    train(tmp_path / "run", "+experiment=fit", f"data.path={tmp_path / 'in.csv'}", *(f"fit.{word}" for word in words))
    found = pd.read_csv(tmp_path / "run" / "estimates.csv", index_col=0).drop("noise")
    weighted = terms / frame[["bar"]].to_numpy()
    covariance = np.linalg.inv(weighted.T @ weighted)
    exact = covariance @ weighted.T @ (frame["x"] / frame["bar"])
    assert (abs(found["estimate"] - exact) < 0.1 * found["standard_error"]).all()
    assert found["standard_error"].to_numpy() == pytest.approx(covariance.diagonal() ** 0.5, rel=0.05)


def test_snapshots_with_a_hidden_coordinate(tmp_path):
    x = np.random.default_rng(0).normal(3, 2, 80)
    frame = pd.DataFrame({"when": [*[2] * 80, 0], "x": [*x, np.nan]})
    found = estimates(tmp_path, frame, "fit.columns=[null,x]", "fit.snapshots=true", "fit.start=[0,0]")
    assert (abs(found["estimate"] - [x.mean() / 2, x.std() / 2**0.5]) < 0.1 * found["standard_error"]).all()


@pytest.mark.parametrize(
    ("when", "overrides", "match"),
    [
        (["2020-01-13", "2020-01-14", "2020-01-15"], ["fit.columns=[x]"], "Try fit.time_unit=days"),
        ([1, 2, 3], ["fit.columns=[x]", "fit.time_unit=days"], "holds numbers"),
        ([1, None, 3], ["fit.columns=[x]"], "row 2 of the data"),
        ([1, 3, 2], ["fit.columns=[x]"], "strictly increasing"),
        ([1, 2, 3], ["fit.columns=[y]"], "no column 'y'"),
        ([1, 2, 3], ["fit.columns=[when]"], "naming each once"),
        ([1, 2, 3], ["fit.columns=[x]", "+fit.gues=1"], "guess"),
        ([1, 2, 3], [], "fit.columns"),
    ],
)
def test_a_wrong_table_or_key_gets_a_sentence(when, overrides, match, tmp_path):
    with pytest.raises(SystemExit, match=match):
        estimates(tmp_path, pd.DataFrame({"when": when, "x": [0.5, 0.1, 0.7]}), *overrides)
