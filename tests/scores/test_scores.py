"""Mean covectors against quadrature, closed forms and Stein's identity."""

import numpy as np
import pytest
import torch
from truth import BINS, SYSTEMS, assert_mean, bin_z_scores, chain_bin_scores, gen, normal, stein_terms

import divker_torch as dk
from divker_torch.scores.checks.quadrature import euler_density

MULTIPLICATIVE_AT_3 = [0.904, 0.438, -3.81, -14.97]


@pytest.mark.parametrize(
    ("sde", "T", "options", "initial_score", "expected"),
    [
        (dk.examples.cubic(1, 0), 3.0, {"alpha": 0.0, "formula": "kernel"}, False, [-0.160, -1.036, -3.170, -6.94]),
        (dk.examples.cubic(), 0.1, {"alpha": 0.0}, True, [0.318, -0.031, -1.395, -4.056]),
        (dk.examples.cubic(), 3.0, {"alpha": 10.0}, True, MULTIPLICATIVE_AT_3),
    ],
    ids=["kernel", "divergence", "divergence-kernel"],
)
def test_the_papers_bins(sde, T, options, initial_score, expected):
    x0 = normal(30_000, 1)
    x, nu = dk.ScoreEstimator(sde, dt=0.002, **{"scheme": "expanded"} | options)(
        x0, T, -x0 if initial_score else None, gen()
    )
    assert bin_z_scores(x.abs(), nu * x.sign(), expected).abs().max() < 4


def test_the_quadrature_behind_the_figures():
    density = euler_density(dk.examples.cubic(), torch.linspace(0, 3, 1501, dtype=torch.float64), 0, 1)
    means = density.bin_means(torch.tensor(BINS, dtype=torch.float64), 0.4)[1]
    assert means.tolist() == pytest.approx(MULTIPLICATIVE_AT_3, rel=3e-3)
    assert density.fisher_information == pytest.approx(7.002, rel=1e-3)


@pytest.mark.parametrize("sde", [dk.examples.lorenz96(), dk.examples.lorenz96(15, 3)], ids=["paper", "varying"])
def test_lorenz96_responds_with_minus_one(sde):
    x, nu = dk.ScoreEstimator(sde, 0.0, 0.002, scheme="expanded")(torch.ones(4000, 40), 0.3, generator=gen())
    response = dk.linear_response(x.mean(1), nu, torch.ones(40))
    assert abs(response.value + 1) < 4 * response.error < 0.12


@pytest.mark.parametrize("initial_score", [True, False])
@pytest.mark.parametrize("name", SYSTEMS)
def test_steins_identity_at_several_times(name, initial_score):
    x0 = normal(20_000, 3)
    xs, nus = dk.ScoreEstimator(SYSTEMS[name], 4.0, 0.004, scheme="expanded")(
        x0, [0.06, 0.2], -x0 if initial_score else None, gen()
    )
    for x, nu in zip(xs, nus, strict=True):
        assert_mean(stein_terms(x, nu))


def test_closed_form_under_general_noise_from_a_later_start():
    """x = A sinh(y), where dy = −y dt + √2 dB stays standard normal."""
    A = torch.tensor([[1.0, 0.6], [-0.3, 0.8]])

    def latent(x):
        return x @ A.inverse().T

    def score(x):
        s = latent(x)
        return (-s.asinh() / (1 + s * s).sqrt() - s / (1 + s * s)) @ A.inverse()

    sde = dk.SDE(
        lambda t, x: (latent(x) - latent(x).asinh() * (1 + latent(x) ** 2).sqrt()) @ A.T,
        lambda t, x: A * (2 + 2 * latent(x) ** 2).sqrt()[:, None],
        "general",
    )
    x, nu = dk.ScoreEstimator(sde, 5.0, 0.004, scheme="expanded")(
        normal(20_000, 2).sinh() @ A.T, 2.3, score, gen(), t0=2.0
    )
    miss = nu - score(x)
    assert_mean(torch.cat([miss, miss * score(x), miss * x.tanh().flip(1)], 1))


def test_exact_scheme_has_no_bias_at_a_coarse_step_where_the_expanded_one_has():
    dt, x0 = 0.25, normal(100_000, 1)
    sde = dk.SDE(lambda t, x: -x - (2 * x).sin(), lambda t, x: 1 + 0.05 * x.sin())
    expected = chain_bin_scores(lambda x: x - (x + np.sin(2 * x)) * dt, lambda x: (1 + 0.05 * np.sin(x)) * dt**0.5, 3)
    exact, expanded = (
        bin_z_scores(*dk.ScoreEstimator(sde, 2.5, dt, scheme=scheme)(x0, 3 * dt, -x0, gen()), expected).abs().max()
        for scheme in ("exact", "expanded")
    )
    assert exact < 4 < 10 < expanded


def test_expanded_scheme_is_of_first_order():
    """Both schemes take the same paths, so the mean of their difference is the bias, with little noise."""
    sde, x0 = (
        dk.SDE(lambda t, x: -x - (2 * x).sin(), lambda t, x: 1 + 0.2 * x.sin()),
        normal(20_000, 1, dtype=torch.float64),
    )
    biases = []
    for dt in (0.02, 0.005):
        (x, exact), (_, expanded) = (
            dk.ScoreEstimator(sde, 5.0, dt, scheme=s)(x0, 0.2, -x0, gen()) for s in ("exact", "expanded")
        )
        biases.append(float(((expanded - exact) * (2 * x).sin()).mean()))
    assert np.log(biases[0] / biases[1]) / np.log(4) == pytest.approx(1, abs=0.2)


def test_a_kinked_drift_is_right_but_under_the_exact_scheme_which_refuses():
    sde, x0, dt = dk.SDE(lambda t, x: -3 * (x - 0.8).relu(), 1.0), normal(60_000, 1), 0.01
    expected = chain_bin_scores(lambda x: x - 3 * np.maximum(x - 0.8, 0) * dt, lambda x: dt**0.5 + 0 * x, 30)
    kernel = dk.ScoreEstimator(sde, 4.0, dt, formula="kernel")(x0, 0.3, -x0, gen())
    with pytest.raises(dk.SimulationError, match=r"relu.*default scheme"):
        dk.ScoreEstimator(sde, 4.0, dt, scheme="exact")(x0, 0.3, -x0, gen())
    assert (
        bin_z_scores(*dk.ScoreEstimator(sde, 4.0, dt, scheme="expanded")(x0, 0.3, -x0, gen()), expected).abs().max() < 4
    )
    assert bin_z_scores(*kernel, expected).abs().max() < 4


def test_images_with_neural_coefficients():
    class Drift(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.conv = torch.nn.Conv2d(1, 1, 3, padding=1)

        def forward(self, t, x):
            return 2 * self.conv(x).tanh() - x

    sde = dk.SDE(Drift(), lambda t, x: 1 + 0.4 * (x + x.flip(3)).sin(), "diagonal")
    x0 = normal(5000, 1, 2, 2)
    x, nu = dk.ScoreEstimator(sde, 4.0, 0.01, scheme="expanded")(x0, 0.15, torch.distributions.Normal(0.0, 1.0), gen())
    assert x.shape == nu.shape == x0.shape
    assert_mean(stein_terms(x, nu))
