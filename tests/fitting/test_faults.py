"""Bad input is refused, and a fit that cannot be believed says so."""

import math

import numpy as np
import pytest
import torch
from torch.distributions import Poisson

import divker_torch as dk
from divker_torch.fitting.rough import RoughSearch
from divker_torch.fitting.search import Search

PULL = dk.SDE(lambda t, x, c: -c[:, :1] * x, lambda t, x, c: c[:, 1])
GUESS, TIMES = {"rate": 1.5, "noise": 0.5}, 0.3 * np.arange(101)


def series(correlation=0.7):
    x, rng = [0.0], np.random.default_rng(0)
    for _ in TIMES[1:]:
        x.append(rng.normal(correlation * x[-1], 0.5))
    return np.array(x)[:, None]


def distrusted(match, *arguments, **options):
    if "do not determine" in match:
        with pytest.warns(dk.DivkerWarning, match=match):
            fit = dk.fit_sde(*arguments, **options)
    else:
        with pytest.raises(dk.FitError, match=match) as refusal:
            dk.fit_sde(*arguments, **options)
        fit = refusal.value.fit
    assert f"Warning: {fit.faults[0]}" in str(fit)
    return fit, [name for name, error in fit.errors.items() if error == math.inf]


@pytest.mark.parametrize(
    ("changes", "match"),
    [
        ({"times": [0, 2, 1]}, "1 in row 2 follows 2"),
        ({"times": [0, 1, 1]}, "is repeated"),
        ({"times": [0, math.nan, 1]}, "not finite"),
        ({"times": np.arange(3).astype("M8[D]")}, "dates as numbers"),
        ({"observed": np.ones((1, 3))}, r"one row for each of the 3 times.*\(1, 3\)"),
        ({"observed": np.ones((3, 1, 1))}, "rows, coordinates"),
        ({"observed": [1, math.inf, 1]}, "row 1 is infinite"),
        ({"observed": [1, math.nan, math.nan]}, "a value after the first time"),
        ({"observed": [math.nan, 1, 1]}, "Expected a start"),
        ({"times": [[0, 1], [1, 0]], "observed": [[1, 2], [1, 2]]}, "series 1"),
        ({"times": [[0, 1], [0, 1]]}, "a list of 2 series"),
        ({"guess": [1, 2]}, "a dict of names"),
        ({"guess": None}, "trainable parameters"),
        ({"guess": {"rate": 1.0, "noise": -1.0}, "positive": ["noise"]}, "above 0"),
        ({"positive": ["rat"]}, "rate"),
        ({"measurement": "error"}, "error"),
        ({"measurement": [0.1, 0.1]}, "for 1 columns"),
        ({"measurement": lambda t, x, c: x, "start": [1.0]}, "a torch distribution"),
        ({"measurement": lambda t, x, c: Poisson(x.exp()), "start": [1.0]}, "Poisson distribution can give"),
        ({"start": [2.0]}, "agree with what was seen"),
        ({"start": [1.0, 0.0]}, "2 coordinates"),
        ({"snapshots": True, "observed": [None, [[1.0]]]}, "3 snapshots"),
        ({"sde": dk.SDE(lambda t, x: -x, 1.0)}, "third argument"),
        ({"sde": dk.SDE(lambda t, x, c: (-c[:, :1]).sqrt() * x, 1.0)}, "not finite"),
        ({"sde": dk.SDE(PULL.drift, PULL.diffusion, domain=(0, None))}, "row 2"),
    ],
)
def test_bad_input_is_refused_before_any_work(changes, match, monkeypatch):
    monkeypatch.delattr(Search, "run")
    with pytest.raises(dk.DivkerError, match=match):
        dk.fit_sde(**{"sde": PULL, "guess": GUESS, "times": [0, 1, 2], "observed": [1.0, 0.5, -0.2]} | changes)


def test_parameters_that_act_only_together_or_not_at_all():
    sde = dk.SDE(lambda t, x, c: -c[:, :1] * c[:, 1:2] * x, lambda t, x, c: c[:, 2])
    guess = {"a": 1.0, "b": 2.0, "noise": 0.5, "unused": 1.0}
    fit, names = distrusted("do not determine a, b, unused", sde, guess, TIMES, series(), ["a", "b", "noise"])
    whole = dk.fit_sde(PULL, GUESS, TIMES, series(), list(GUESS))
    assert names == ["a", "b", "unused"]
    assert fit.errors["noise"] == pytest.approx(whole.errors["noise"], rel=0.1)
    assert fit.covariance.diagonal().isinf().tolist() == [True, True, False, True]


@pytest.mark.parametrize("correlation", [-0.2, -0.1, 0.0])
def test_gaps_that_bound_a_rate_on_one_side_only(correlation):
    x = series(correlation)
    assert np.corrcoef(x[1:, 0], x[:-1, 0])[0, 1] * 100**0.5 < 1.96  # so independent rows fit as well
    assert distrusted("do not determine", PULL, GUESS, TIMES, x, list(GUESS))[1] == list(GUESS)


def test_an_outlier_is_named():
    x = series()
    x[50] = 40
    sde = dk.SDE(lambda t, x, c: -c * x.tanh(), 1.0)
    fit, names = distrusted(r"cannot reach 2 of the observations, the first at t = 15\b", sde, {"rate": 1.0}, TIMES, x)
    assert (names, fit.log_likelihood_error) == (["rate"], math.inf)


def test_a_coordinate_that_no_noise_can_move_so_far():
    sde = dk.SDE(lambda t, x, c: torch.stack([x[:, 1].tanh(), -c[:, 0] * x[:, 1]], 1), torch.eye(2)[:, 1:], "general")
    observed = [[0, 0], [0.1, 0.2], [5, 0.1]]
    assert distrusted("cannot reach", sde, {"rate": 1.0}, [0, 1, 2], observed)[1] == ["rate"]


def test_few_effective_draws():
    """Hardly any particle from so wide a start comes near so precise a count."""
    sde, start = dk.SDE(lambda t, x, c: c + 0 * x, 0.001), torch.distributions.Normal(0.0, 30.0)
    options = {"start": start, "measurement": lambda t, x, c: Poisson(x.exp())}
    assert distrusted("effective draws", sde, {"growth": 0.1}, [0, 1], [1e10, 1.1e10], **options)[1] == ["growth"]


def test_a_search_that_is_cut_short(monkeypatch):
    monkeypatch.setattr(RoughSearch, "most_steps", 1)
    monkeypatch.setattr(Search, "takeovers", (2.0,))
    monkeypatch.setattr(Search, "newton_steps", 0)
    guess = {"rate": 1.0, "noise": 9.0}
    assert distrusted("has not converged", PULL, guess, TIMES, series(), list(guess))[1] == list(guess)
