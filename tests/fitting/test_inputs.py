"""Inputs, error bars, limits on the parameters and starts of one's own, against Gaussian likelihoods in closed form."""

import math

import hidden_fits
import known_fits
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from test_estimates import assert_exact
from torch.distributions import LogNormal, MultivariateNormal, Normal, Uniform
from truth import assert_mean, gen

import divker_torch as dk
from divker_torch.fitting.gaussian_plan import GaussianPlan

pytestmark = pytest.mark.filterwarnings("error::divker_torch.DivkerWarning")
PULL = dk.SDE(lambda t, x, c: -c[:, :1] * x, lambda t, x, c: c[:, 1])
DOSED = dk.SDE(lambda t, x, c: -c[:, :1] * x + c[:, 2:3] * c[:, 3:4], lambda t, x, c: c[:, 1])
TRUTH = np.array([0.5, 0.6, 2.0])
GUESS = {"rate": 1.0, "noise": 0.3, "gain": 1.0}


def law(times, rate, noise, push=0.0, start=0.0, spread=0.0, bars=0.0):
    """The mean and covariance of `dx = (push − rate x) dt + noise dB`, measured with these error bars."""
    mean = [start]
    for gap, held in zip(np.diff(times), push + 0 * times, strict=False):
        mean.append(held / rate + (mean[-1] - held / rate) * math.exp(-rate * gap))
    both, apart = np.exp(-rate * (times[:, None] + times)), np.exp(-rate * abs(times[:, None] - times))
    return np.array(mean), spread**2 * both + noise**2 / (2 * rate) * (apart - both) + np.diag(bars**2 + 0 * times)


def log_density(y, mean, covariance):
    seen = ~np.isnan(y) & (covariance.diagonal() > 1e-12)
    return stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)]).logpdf(y[seen])


def dosed(rng, rows, bars):
    """Some rows only mark a change of the input."""
    times = np.append(0, rng.uniform(0.02, 1, rows).cumsum())
    push = rng.choice([0.0, 1.0, 3.0], rows + 1)
    y = rng.multivariate_normal(*law(times, *TRUTH[:2], TRUTH[2] * push, bars=bars))
    y[0] = y[0] if np.any(bars) else 0
    y[1:][rng.random(rows) < 0.3] = np.nan
    return times, push, y


@pytest.mark.parametrize("way", ["exact", "a table", "an input"])
def test_doses_and_error_bars_for_each_of_two_series(way):
    rng = np.random.default_rng(0)
    bars = [rng.choice([0.05, 0.3, 1.0], rows + 1) * (way != "exact") for rows in (40, 110)]
    times, pushes, observed = zip(*(dosed(rng, len(own) - 1, own) for own in bars), strict=True)

    def log_likelihood(v):
        parts = zip(times, pushes, observed, bars, strict=True)
        return sum(log_density(y, *law(t, v[0], v[1], v[2] * u, bars=own)) for t, u, y, own in parts)

    options = {
        "exact": {"inputs": pushes},
        "a table": {"inputs": pushes, "measurement": [own[:, None] for own in bars]},
        "an input": {
            "inputs": [pd.DataFrame({"dose": u, "bar": own}) for u, own in zip(pushes, bars, strict=True)],
            "measurement": lambda t, x, c: Normal(x, c[:, 4:]),
        },
    }[way]
    fit = dk.fit_sde(DOSED, GUESS, list(times), list(observed), list(GUESS), [0.0], **options)
    assert_exact(fit, known_fits.maximum(log_likelihood, TRUTH), 0.2)


def test_paths_and_forecasts_follow_the_inputs():
    times, push, y = dosed(np.random.default_rng(1), 6, 0.2)
    values = dict(zip(GUESS, TRUTH, strict=True))
    fit = dk.fit_sde(DOSED, values, times, y, start=[0.0], measurement=0.2, inputs=push, fixed=list(values))
    later = times[-1] + np.array([0.5, 1.5, 2])
    wanted = np.append(times, later)
    mean, covariance = law(wanted, *TRUTH[:2], TRUTH[2] * np.append(push, [4, -3, 0]))
    seen = (~np.isnan(y)).nonzero()[0]
    gain = covariance[:, seen] @ np.linalg.inv(covariance[np.ix_(seen, seen)] + 0.04 * np.eye(len(seen)))
    expected = torch.tensor(mean + gain @ (y[seen] - mean[seen]))
    assert_mean(fit.paths(128, generator=gen())[1:, :, 0].T - expected[1:7])
    assert_mean(fit.forecast(later, 500, gen(), inputs=[4, -3, 0])[..., 0].T - expected[7:])
    assert fit.log_likelihood == pytest.approx(
        log_density(y, *law(times, *TRUTH[:2], TRUTH[2] * push, bars=0.2)), abs=0.3
    )
    assert (fit.values, set(fit.errors.values()), fit.aic) == (values, {0}, -2 * fit.log_likelihood)
    assert len(fit.plot().axes) == 3


@pytest.mark.parametrize("error", [0.0, 0.3])
def test_fixed_and_bounded_parameters(error):
    rng, times = np.random.default_rng(2), 0.5 * np.arange(151)
    y = rng.multivariate_normal(*law(times, *TRUTH, bars=error))
    y[0] = y[0] * (error > 0)
    options = {"fixed": "noise", "bounds": {"rate": (0, 5), "gain": (None, 10)}, "inputs": np.ones(151)}
    fit = dk.fit_sde(DOSED, GUESS | {"noise": 0.6}, times, y, start=[0.0], measurement=error, **options)
    values, errors, top = known_fits.maximum(
        lambda v: log_density(y, *law(times, v[0], 0.6, v[1], bars=error)), TRUTH[::2]
    )
    assert abs(([fit.values["rate"], fit.values["gain"]] - values) / errors).max() < 0.2
    assert [*fit.errors.values()] == pytest.approx([errors[0], 0, errors[1]], rel=0.1)
    assert (fit.values["noise"], fit.aic) == (0.6, pytest.approx(4 - 2 * top, abs=0.6))
    assert fit.table()[1] == ("noise", 0.6, 0, 0.6, 0.6)


MEANS = np.array([4.0, 5.0, 6.0])
STARTS = {  # and the mean and spread of each series' start, for the last parameter
    "a name": (["first"], lambda first: (first + 0 * MEANS, 0)),
    "a point": (lambda c: c[:, 2:3] + c[:, 3:], lambda first: (first + MEANS - 5, 0)),
    "a distribution": (lambda c: Normal(c[:, 2:3], 0.5), lambda first: (first + 0 * MEANS, 0.5)),
    "a list": ([Normal(mean, 0.5) for mean in MEANS], lambda _: (MEANS, 0.5)),
    "a batch": (MultivariateNormal(torch.tensor(MEANS)[:, None], torch.eye(1).double() / 4), lambda _: (MEANS, 0.5)),
}


@pytest.mark.parametrize("is_linear", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", STARTS)
def test_a_start_for_each_series_or_from_the_parameters(name, is_linear):
    """A bend that lies where no path goes changes nothing, but calls for the particles."""
    start, moments = STARTS[name]
    rng, times = np.random.default_rng(3), 0.3 * np.arange(21)
    observed = [rng.multivariate_normal(*law(times, 0.5, 0.6, start=mean, bars=0.2)) for mean in moments(5)[0]]
    is_fitted = name not in ("a list", "a batch")

    def log_likelihood(v):
        means, spread = moments(v[-1])
        laws = (law(times, v[0], v[1], start=mean, spread=spread, bars=0.2) for mean in means)
        return sum(log_density(y, *own) for y, own in zip(observed, laws, strict=True))

    sde = PULL if is_linear else dk.SDE(lambda t, x, c: -c[:, :1] * x - (x / 50) ** 9, PULL.diffusion)
    guess = {"rate": 1.0, "noise": 0.3} | ({"first": 2.5} if is_fitted else {})
    inputs = [np.full(21, mean - 5) for mean in MEANS]
    fit = dk.fit_sde(sde, guess, [times] * 3, observed, ["rate", "noise"], start, 0.2, inputs=inputs)
    assert (fit.log_likelihood_error == 0) == is_linear
    assert_exact(fit, known_fits.maximum(log_likelihood, np.array([0.5, 0.6, 5.0][: len(guess)])))


def test_an_equation_with_no_noise_is_least_squares():
    rng, times = np.random.default_rng(4), np.linspace(0, 8, 25)

    def curve(rate, first):
        return 1 / (1 + (1 / first - 1) * np.exp(-rate * times))

    y = curve(1.0, 0.05) + 0.03 * rng.normal(size=25)
    guess = {"rate": 2.0, "first": 0.1, "error": 0.06}
    fit = dk.fit_sde(
        dk.SDE(lambda t, x, c: c[:, :1] * x * (1 - x), 0.0), guess, times, y, list(guess), ["first"], "error"
    )
    assert_exact(fit, known_fits.maximum(lambda v: stats.norm(curve(*v[:2]), v[2]).logpdf(y).sum(), [1, 0.05, 0.03]))


@pytest.mark.slow
def test_an_equation_with_no_noise_in_a_domain_and_from_a_random_start():
    rng, times = np.random.default_rng(9), np.linspace(0, 4, 9)
    logs = rng.normal(1, 0.3, (12, 1)) - 0.5 * times + 0.1 * rng.normal(size=(12, 9))

    def log_likelihood(v):
        law = stats.multivariate_normal(1 - v[0] * times, 0.09 + v[1] ** 2 * np.eye(9))
        return law.logpdf(logs).sum() - logs.sum()

    sde, guess = dk.SDE(lambda t, x, c: -c[:, :1] * x, 0.0, domain=(0, None)), {"rate": 1.0, "error": 0.2}
    options = {"start": LogNormal(1.0, 0.3), "measurement": lambda t, x, c: LogNormal(x.log(), c[:, 1:])}
    fit = dk.fit_sde(sde, guess, [times] * 12, list(np.exp(logs)), list(guess), **options)
    assert_exact(fit, known_fits.maximum(log_likelihood, np.array([0.5, 0.1])))


def test_snapshots_follow_the_inputs():
    rng, times, push = np.random.default_rng(10), np.array([0, 0.5, 1, 3]), np.array([2.0, -1, 0.5, 0])

    def laws(v):
        mean, covariance = law(times, v[0], v[1], v[2] * push, spread=0.3)
        return [stats.norm(*pair) for pair in zip(mean, covariance.diagonal() ** 0.5, strict=True)]

    observed = [own.rvs((60, 1), rng) for own in laws(TRUTH)]
    fit = dk.fit_sde(DOSED, GUESS, times, observed, list(GUESS), Normal(0.0, 0.3), snapshots=True, inputs=push)
    exact = known_fits.maximum(lambda v: sum(a.logpdf(y).sum() for a, y in zip(laws(v), observed, strict=True)), TRUTH)
    assert_exact(fit, exact, 0.2)
    assert_mean(fit.paths(500, generator=gen())[..., 0].T - torch.tensor([own.mean() for own in laws(exact[0])]))


def test_a_fitted_start_cannot_leave_what_was_seen_exactly():
    known = known_fits.oscillator(40)
    times, y = known.draw(np.random.default_rng(0))
    guess = known.truth | {"position": y[0, 0], "velocity": 0.1}
    with pytest.warns(dk.DivkerWarning, match="do not determine position:"):
        fit = dk.fit_sde(known.sde, guess, times, y, list(known.truth), ["position", "velocity"])
    assert fit.values["position"] == pytest.approx(y[0, 0])


def test_masked_cells_are_gaps():
    times = np.arange(41.0)
    y = np.random.default_rng(5).multivariate_normal(*law(times, 0.5, 0.6))
    y[5::10] = 7
    masked = np.ma.masked_equal(y, 7)
    one, same = (dk.fit_sde(PULL, {"k": 1.0, "s": 1.0}, times, seen, ["s"]) for seen in (masked, masked.filled(np.nan)))
    assert one.values == same.values


def test_a_table_looked_up_by_the_time_is_an_input():
    rng, times = np.random.default_rng(6), np.arange(31.0)
    table = torch.tensor(rng.normal(size=32))
    y = rng.multivariate_normal(*law(times, *TRUTH[:2], TRUTH[2] * table[:31].numpy()))
    sde = dk.SDE(lambda t, x, c: -c[:, :1] * x + c[:, 2:] * table[t.long()], PULL.diffusion)
    looked_up = dk.fit_sde(sde, GUESS, times, y, list(GUESS))  # and with no warning that it is slow
    given = dk.fit_sde(DOSED, GUESS, times, y, list(GUESS), inputs=table[:31])
    assert all(abs(looked_up.values[name] - given.values[name]) < 0.2 * given.errors[name] for name in GUESS)


def test_a_short_injection_is_not_missed():
    times = 6.0 * np.arange(31)
    marks = np.sort(np.concatenate([times, times[:-1:2] + 2.1, times[:-1:2] + 2.1 + 1 / 60]))
    push = 60.0 * np.isclose(marks % 12, 2.1)
    y = np.random.default_rng(7).multivariate_normal(*law(marks, 0.15, 0.3, 5 * push))
    y[0], y[~np.isin(marks, times)] = 0, np.nan
    sde = dk.SDE(
        lambda t, x, c: -c[:, :1] * x + c[:, 2:] * 60 * ((t % 12 >= 2.1) & (t % 12 < 2.1 + 1 / 60)), PULL.diffusion
    )
    fit = dk.fit_sde(sde, {"rate": 0.1, "noise": 0.5, "dose": 4.0}, times, y[~np.isnan(y)], ["rate", "noise"])
    assert_exact(fit, known_fits.maximum(lambda v: log_density(y, *law(marks, *v[:2], v[2] * push)), [0.15, 0.3, 5]))


@pytest.mark.parametrize("rate", [0.002, 0.5])
def test_a_long_series_has_kalmans_likelihood_even_if_the_filter_forgets_slowly(rate):
    times = np.arange(400.0)
    moments = law(times, rate, 0.01, start=1.0, spread=2.0, bars=1.0)
    y = np.random.default_rng(8).multivariate_normal(*moments)
    guess = {"rate": rate, "noise": 0.01}
    fit = dk.fit_sde(PULL, guess, times, y, start=Normal(1.0, 2.0), measurement=1.0, fixed=list(guess))
    assert fit.log_likelihood == pytest.approx(log_density(y, *moments), abs=0.05)


def test_a_start_that_is_not_normal_is_left_to_the_particles():
    y, cells = np.array([0.95, 0.7]), (np.arange(2000) + 0.5) / 2000
    guess = {"rate": 0.5, "noise": 0.6}
    fit = dk.fit_sde(PULL, guess, [0, 1], y, start=Uniform(0.0, 1.0), measurement=0.1, fixed=list(guess))
    later = stats.norm(cells * math.exp(-0.5), (0.36 * -math.expm1(-1) + 0.01) ** 0.5).pdf(y[1])
    assert fit.log_likelihood == pytest.approx(math.log((stats.norm(cells, 0.1).pdf(y[0]) * later).mean()), abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["predator_and_prey", "epidemic"])
def test_from_twice_the_truth_against_a_plain_particle_filter(name):
    model = hidden_fits.MODELS[name]()
    observed = model.draw(np.random.default_rng(0))
    fit = model.fit(observed, [2])
    values, rng = np.array([*fit.values.values()]), np.random.default_rng(1)
    axes = np.linalg.cholesky(fit.covariance.numpy() / values / values[:, None]).T

    def plain(move):
        return model.log_likelihood(values * np.exp(move), observed, 30_000, rng)

    # Along each axis alone, as a whole quadratic would need far more runs for the same precision.
    top = np.mean([plain(0) for _ in range(4)])
    ahead, behind = (np.array([plain(reach * axis) for axis in axes]) for reach in (1.5, -1.5))
    curvatures = (2 * top - ahead - behind) / 1.5**2
    assert fit.faults == []
    assert fit.log_likelihood == pytest.approx(top, abs=0.8)
    assert curvatures**0.5 == pytest.approx(np.ones(len(axes)), rel=0.25)
    assert abs((ahead - behind) / 3 / curvatures**0.5).max() < 0.6


@pytest.mark.parametrize(
    ("changes", "match"),
    [
        ({"inputs": [1, 2]}, "one row for each of the 3 times"),
        ({"inputs": [1, math.nan, 2]}, "row 1 has a gap"),
        ({"fixed": ["rat"]}, "a name in fixed"),
        ({"bounds": {"rate": (2, 3)}}, "above 2 and below 3"),
        ({"bounds": {"rate": 2}}, "a pair"),
        ({"measurement": [[0.1], [0.0], [0.1]]}, "row 1 has none"),
        ({"measurement": np.ones((2, 1))}, "the shape of observed"),
        ({"start": ["first"], "measurement": 0.1}, "a name in start"),
        ({"start": [math.nan], "measurement": 0.1}, "finite start"),
        ({"start": [Normal(0.0, 1.0)] * 2}, "one for each of the 1 series"),
        (
            {"start": LogNormal(0.0, 1.0), "measurement": lambda t, x, c: Normal(x, 1), "observed": np.ones((3, 2))},
            "how many coordinates",
        ),
    ],
)
def test_bad_input_is_refused(changes, match):
    plain = {"sde": PULL, "guess": {"rate": 1.0, "noise": 1.0}, "times": [0, 1, 2], "observed": [1.0, 0.5, -0.2]}
    with pytest.raises(dk.DivkerError, match=match):
        dk.fit_sde(**plain | changes)


@pytest.mark.slow
def test_the_particles_errors_hold_on_a_ridge_that_bends(monkeypatch):
    """The push is the second parameter plus a square in the first, which leaves the errors at the maximum alone."""
    monkeypatch.setattr(GaussianPlan, "suits", lambda _: False)
    times = 0.5 * np.arange(61)

    def error_over_exact(seed):
        y = np.random.default_rng(seed).multivariate_normal(*law(times, 0.5, 0.6, 1.0, start=2.0, bars=0.2))
        values, errors, _ = known_fits.maximum(
            lambda v: log_density(y, *law(times, 0.5, *v, start=2.0, bars=0.2)), [0.6, 1.0]
        )
        bend = float(0.7 * errors[1] / errors[0] ** 2)
        sde = dk.SDE(
            lambda t, x, c: c[:, 1:] + bend * (c[:, :1] - float(values[0])) ** 2 - x / 2, lambda t, x, c: c[:, 0]
        )
        return dk.fit_sde(sde, {"noise": 0.7, "push": 0.8}, times, y, ["noise"], [2.0], 0.2).errors["noise"] / errors[0]

    assert np.median([error_over_exact(seed) for seed in range(8)]) == pytest.approx(1, abs=0.08)
