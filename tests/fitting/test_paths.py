"""Smoothed paths, forecasts, residuals and bridges, against Gaussian conditioning and quadrature."""

import math

import known_fits
import numpy as np
import pytest
import torch
from scipy import linalg, stats
from truth import assert_mean, gen

import divker_torch as dk
from divker_torch.fitting.figure import predictions

KNOWN = known_fits.oscillator(30, noise=0.1)
TIMES, OBSERVED = KNOWN.draw(np.random.default_rng(0))
shared = pytest.mark.xdist_group("oscillator")


@pytest.fixture(scope="module")
def fit():
    return KNOWN.fit(TIMES, OBSERVED)


def given_the_data(fit, wanted):
    """The means and standard deviations of the state at the `wanted` times, each `(times, 2)`."""
    stiffness, friction, noise = fit.values.values()
    A, D, times = np.array([[0, 1], [-stiffness, -friction]]), np.diag([0, noise**2]), np.append(TIMES, wanted)
    steps = [known_fits.linear_step(A, D, t) for t in times]
    own = [step @ np.diag([0.16, 0.64]) @ step.T + gathered for step, gathered in steps]
    pairs = list(zip(times, own, strict=True))
    joint = np.block(
        [
            [linalg.expm(A * (t - s)) @ Q if t > s else P @ linalg.expm(A * (s - t)).T for s, Q in pairs]
            for t, P in pairs
        ]
    )
    seen, rest = slice(0, 2 * len(TIMES), 2), slice(2 * len(TIMES), None)
    gain = joint[rest, seen] @ np.linalg.inv(joint[seen, seen] + 0.01 * np.eye(len(TIMES)))
    variances = (joint[rest, rest] - gain @ joint[seen, rest]).diagonal()
    return torch.tensor(gain @ OBSERVED[:, 0]).view(-1, 2), torch.tensor(variances).sqrt().view(-1, 2)


def assert_standard(z):
    assert_mean(z)
    assert_mean(z * z, 1.0)


@shared
def test_smoothed_paths_at_and_between_the_observations(fit):
    wanted = [0.0, 3.0, 7.2, 15.0]
    mean, spread = given_the_data(fit, wanted)
    assert_standard(((fit.paths(128, wanted, gen()) - mean[:, None]) / spread[:, None]).transpose(0, 1).flatten(1))
    assert fit.paths(3).shape == (31, 3, 2)


@shared
def test_forecasts(fit):
    wanted = [15.1, 16.0, 20.0]
    mean, spread = given_the_data(fit, wanted)
    assert_standard(((fit.forecast(wanted, 1000, gen()) - mean[:, None]) / spread[:, None]).transpose(0, 1).flatten(1))
    with pytest.raises(dk.DivkerError, match="from the last observation on, at 15"):
        fit.forecast([14.0])


@shared
def test_the_summary_and_the_figure(fit):
    name, value, error, low, high = fit.table()[0]
    assert (name, value, error) == ("stiffness", fit.values["stiffness"], fit.errors["stiffness"])
    assert (low * high, high / low) == pytest.approx((value**2, math.exp(3.92 * error / value)), rel=1e-3)
    assert f"log-likelihood {fit.log_likelihood:.2f}" in str(fit)
    assert f"{value:.6g}" in str(fit)
    assert "x1, not seen" in fit.plot().axes[-1].get_title()


def test_residuals_are_the_normal_scores_of_the_transitions():
    known = known_fits.square_root(100)
    times, x = known.draw(np.random.default_rng(0))
    fit = known.fit(times, x)
    rate, level, noise = fit.values.values()
    scale = noise**2 * -math.expm1(-rate / 4) / (4 * rate)
    shares = stats.ncx2(4 * rate * level / noise**2, x[:-1] * math.exp(-rate / 4) / scale, scale=scale).cdf(x[1:])
    found = stats.norm.cdf(predictions(fit._plan)[1][1:].numpy())
    assert abs((found - shares) / np.sqrt(shares * (1 - shares) / 512)).max() < 4
    assert torch.equal(fit.paths(2), torch.tensor(x)[:, None].expand(-1, 2, -1))


def test_a_linear_bridge_is_exact():
    found = dk.bridge(dk.SDE(lambda t, x: -x, 1.0), [1.0], [-0.5], 2.0, 4000, gen())
    assert found.ess > 0.999
    assert found.log_density == pytest.approx(
        stats.norm(math.exp(-2), (-math.expm1(-4) / 2) ** 0.5).logpdf(-0.5), abs=2e-3
    )
    assert found.paths[[0, -1], 0, 0].tolist() == [1, -0.5]
    middle = found.paths[(found.times - 1).abs().argmin()]
    assert_standard((middle - 0.5 * math.sinh(1) / math.sinh(2)) / (math.sinh(1) ** 2 / math.sinh(2)) ** 0.5)


def test_bridges_over_a_barrier():
    values, cells = np.array([4.0, 4.0, 1.2]), known_fits.WELL_CELLS
    found = dk.bridge(known_fits.WELL, [-1.0], [0.8], 1.0, 2000, gen(), context=values)
    half, k = known_fits.well_densities(values, 0.5), (found.times - 0.5).abs().argmin()
    middle = half[120] * half[:, 300]
    assert abs(found.log_density - math.log(middle.sum() * 0.01)) < 4 * found.log_density_error < 0.1
    weights = 2000 * found.log_weights.softmax(0)
    assert_mean(weights * (found.paths[k, :, 0] ** 2 - cells**2 @ middle / middle.sum()))


def test_bridges_between_walls_stay_inside():
    known, cells = known_fits.between_walls(), (np.arange(400) + 0.5) / 400
    found = dk.bridge(known.sde, cells[[40]], cells[[8]], 0.5, 2000, gen(), context=[*known.truth.values()])
    exact = known.log_likelihood(np.array([*known.truth.values()]), None, cells[[40, 8], None])
    assert abs(found.log_density - exact) < 4 * found.log_density_error < 0.1
    assert 0 <= found.paths.min() < found.paths.max() <= 1


@pytest.mark.parametrize(
    ("end", "T", "match"), [([1.0, 2.0], 1, "of one size"), ([math.nan], 1, "finite"), ([1.0], 0, "T")]
)
def test_a_bad_bridge_is_refused(end, T, match):
    with pytest.raises(dk.DivkerError, match=match):
        dk.bridge(dk.examples.double_well(), [0.0], end, T)
