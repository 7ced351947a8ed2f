"""Fits agree with exact maximum likelihood."""

import math
from dataclasses import replace
from functools import partial

import heston
import known_fits
import numpy as np
import pytest
import torch
from other_units import Units
from scipy import stats

import divker_torch as dk

pytestmark = pytest.mark.filterwarnings("error::divker_torch.DivkerWarning")
CASES = {  # and how many standard errors each may be off
    "irregular times": (partial(known_fits.square_root, 150, irregular=True), 0.4),
    "degenerate noise": (partial(known_fits.oscillator, 100, "bent"), 0.4),
    "two wells": (partial(known_fits.double_well, 100, 0.7), 0.4),
    "walls": (partial(known_fits.between_walls, 300, 0.2), 0.4),
    "a sphere": (partial(known_fits.turning_sphere, 60, 0.2), 0.4),
    "a hidden velocity": (partial(known_fits.oscillator, 40), 0.6),
    "counts": (partial(known_fits.counts, 60), 0.6),
    "snapshots": (partial(known_fits.well_snapshots, 50), 0.7),
}


def assert_exact(fit, exact, within=0.4):
    values, errors, log_likelihood = exact
    assert fit.faults == []
    assert abs((np.array([*fit.values.values()]) - values) / errors).max() < within
    assert [*fit.errors.values()] == pytest.approx(errors, rel=0.25)
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=0.8)
    assert fit.log_likelihood_error < 0.4


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_from_a_guess_half_off(name):
    known = CASES[name][0]()
    data = known.draw(np.random.default_rng(0))
    assert_exact(known.fit(*data), known.exact(*data), CASES[name][1])


@pytest.mark.slow
def test_the_errors_are_steady_on_a_ridge_that_narrows():
    """A quick rate tells more of the level. That pulls the probes as a bend does, but shorter ones only add noise."""
    known = known_fits.counts(60)
    data = known.draw(np.random.default_rng(0))
    ratios = np.array([[*known.fit(*data, seed).errors.values()] for seed in range(4)]) / known.exact(*data)[1]
    assert np.sqrt(((ratios - 1) ** 2).mean()) < 0.1


@pytest.mark.slow
def test_a_hidden_variance_that_comes_near_0():
    """The few paths that get there rule the paths' scores, so the errors must come from the likelihood's values."""
    prices = heston.LOG_PRICES[:81]
    fit = heston.fitted(heston.GUESS | {"kappa": 15.0}, prices, fixed=["kappa", "rho"])
    values, errors, top = known_fits.maximum(lambda free: heston.log_likelihood([15, *free, -0.7], prices), [0.04, 0.5])
    assert abs(([fit.values["theta"], fit.values["xi"]] - values) / errors).max() < 0.2
    assert [fit.errors["theta"], fit.errors["xi"]] == pytest.approx(errors, rel=0.12)
    assert fit.log_likelihood == pytest.approx(top, abs=0.4)


@pytest.mark.slow
def test_a_maximum_beside_values_that_the_model_does_not_allow():
    """A probe of the usual length would end among them, and its fall would pass for a huge curvature."""
    known = known_fits.counts(60)
    data = known.draw(np.random.default_rng(0))
    exact = values, errors, _ = known.exact(*data)
    highest = values[1] + 0.35 * errors[1]

    def drift(t, x, c):
        return known.sde.drift(t, x, c) + 0 * (highest - c[:, 1:2]).sqrt()

    guess = dict(zip(known.truth, values - errors / 2, strict=True))
    sde = dk.SDE(drift, known.sde.diffusion)
    assert_exact(dk.fit_sde(sde, guess, *data, positive=list(guess), **known.options), exact)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_in_any_units(seed):
    known, units = known_fits.square_root(100), Units.drawn(seed, 1, 3)
    (times, x), factors = known.draw(np.random.default_rng(seed)), units.context.numpy()
    truth = {name: value * factor for (name, value), factor in zip(known.truth.items(), factors, strict=True)}
    other = replace(known, sde=units.sde(known.sde), truth=truth)
    fit = dk.fit_sde(other.sde, other.guess(), units.t * (times + 1000), x * units.x.item())  # and none named positive
    values, errors, log_likelihood = known.exact(times, x)
    assert_exact(fit, (values * factors, errors * factors, log_likelihood - 100 * math.log(units.x)))


def relaxing(rng, times, rate=1.0, noise=0.8):
    x = [0.0]
    for gap in np.diff(times):
        x.append(rng.normal(x[-1] * math.exp(-rate * gap), noise * (-math.expm1(-2 * rate * gap) / (2 * rate)) ** 0.5))
    return np.array(x)[:, None]


@pytest.mark.slow
def test_many_series_with_gaps_and_unknown_measurement_noise():
    rng = np.random.default_rng(0)
    times = [np.append(0, rng.uniform(0.05, 0.4, rng.integers(4, 9)).cumsum()) for _ in range(40)]
    observed = [relaxing(rng, t) + 0.3 * rng.normal(size=(len(t), 1)) for t in times]
    observed = [np.where(rng.random(y.shape) < 0.15, np.nan, y) for y in observed]

    def log_likelihood(v):
        model = -v[0] * np.eye(1), v[1] ** 2 * np.eye(1), v[2], np.zeros(1), np.zeros((1, 1))
        return sum(known_fits.kalman(*model, *series) for series in zip(times, observed, strict=True))

    sde, guess = dk.SDE(lambda t, x, c: -c[:, :1] * x, lambda t, x, c: c[:, 1]), {"r": 1.5, "s": 0.4, "error": 0.45}
    fit = dk.fit_sde(sde, guess, times, observed, ["r", "s"], start=[0.0], measurement="error")
    assert_exact(fit, known_fits.maximum(log_likelihood, np.array([1, 0.8, 0.3])), 0.6)


def test_a_modules_parameters_are_fitted_on_a_copy():
    class Pull(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.rate = torch.nn.Parameter(torch.tensor(1.5))

        def forward(self, t, x):
            return -self.rate * x

    sde, times = dk.SDE(Pull(), 0.8), 0.5 * np.arange(101)
    x = relaxing(np.random.default_rng(0), times)
    fit = dk.fit_sde(sde, None, times, x)

    def log_likelihood(v):
        return known_fits.kalman(-v * np.eye(1), 0.64 * np.eye(1), 0, np.zeros(1), np.zeros((1, 1)), times, x)

    assert_exact(fit, known_fits.maximum(log_likelihood, np.ones(1)))
    assert sde.drift.rate.item() == 1.5
    assert fit.sde.drift.rate.item() == pytest.approx(fit.values["rate"])


def test_an_angle_whose_drift_depends_on_the_time():
    times, rng = np.arange(151.0), np.random.default_rng(0)
    swing = np.diff(np.sin(times))
    steps = 0.9 * swing + 1.2 * rng.normal(size=150)
    angles = np.append(0, steps.cumsum()) % math.tau

    def log_likelihood(v):
        return np.log(stats.norm(v[0] * swing, v[1]).pdf(steps + math.tau * np.arange(-3, 4)[:, None]).sum(0)).sum()

    sde = dk.SDE(lambda t, x, c: c[:, :1] * t.cos() + 0 * x, lambda t, x, c: c[:, 1], domain=dk.domains.Periodic())
    fit = dk.fit_sde(sde, {"push": 0.45, "noise": 1.8}, times, angles, ["noise"])
    assert_exact(fit, known_fits.maximum(log_likelihood, np.array([0.9, 1.2])))


def test_a_first_snapshot_stands_for_the_start_and_adds_its_own_error():
    """For Brownian motion with a drift, the estimate is about the difference of the two means."""
    rng = np.random.default_rng(0)
    first, later = rng.normal(0, 0.5, (100, 1)), rng.normal(1, 1.25**0.5, (400, 1))
    fit = dk.fit_sde(dk.SDE(lambda t, x, c: c + 0 * x, 1.0), {"speed": 0.5}, [0, 1], [first, later], snapshots=True)
    error = (1.25 / 400 + 0.25 / 100) ** 0.5
    assert fit.values["speed"] == pytest.approx(later.mean() - first.mean(), abs=0.7 * error)
    assert fit.errors["speed"] == pytest.approx(error, rel=0.15)
    assert fit.paths(4000)[-1].mean() == pytest.approx(later.mean(), abs=0.1)


def test_the_seed_decides_all_and_the_global_generator_is_left_alone():
    known = known_fits.square_root(40)
    data, state = known.draw(np.random.default_rng(0)), torch.get_rng_state()
    one, same = known.fit(*data), known.fit(*data)
    assert one.values == same.values
    assert torch.equal(state, torch.get_rng_state())
