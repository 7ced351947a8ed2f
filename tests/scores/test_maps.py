import numpy as np
import pytest
import torch
from torch import distributions as D
from truth import assert_mean, bin_z_scores, chain_bin_scores, gen, normal, stein_terms

import divker_torch as dk

LOGISTIC = D.TransformedDistribution(D.Uniform(0.0, 1.0), [D.SigmoidTransform().inv])
NOISES = {
    "gaussian": (D.Normal(0.0, 1.0), lambda b: np.exp(-b * b / 2)),
    "student": (D.StudentT(6.0), lambda b: (1 + b * b / 6) ** -3.5),
    "logistic": (LOGISTIC, lambda b: np.cosh(b / 2) ** -2),
}


@pytest.mark.parametrize(
    ("steps", "alpha", "initial_score"), [(1, 0.0, True), (1, 1.0, False), (4, 0.4, True), (4, 0.2, False)]
)
@pytest.mark.parametrize("name", NOISES)
def test_against_quadrature(name, steps, alpha, initial_score):
    noise, density = NOISES[name]
    system = dk.RandomMap(lambda x: 0.9 * x + 0.2 * (2 * x).sin(), lambda x: 0.4 + 0.02 * x.sin(), noise)
    expected = chain_bin_scores(
        lambda x: 0.9 * x + 0.2 * np.sin(2 * x), lambda x: 0.4 + 0.02 * np.sin(x), steps, density
    )
    x0 = normal(40_000, 1)
    x, nu = dk.MapScoreEstimator(system, alpha)(x0, steps, -x0 if initial_score else None, gen())
    assert bin_z_scores(x, nu, expected).abs().max() < 4


def test_kernel_formula_takes_a_map_that_folds_and_the_divergence_formula_reports_it():
    system, x0 = dk.RandomMap(lambda x: 1.5 * (2 * x).sin(), 0.5, D.StudentT(6.0)), normal(100_000, 1)
    expected = chain_bin_scores(lambda x: 1.5 * np.sin(2 * x), lambda x: 0.5 + 0 * x, 3, NOISES["student"][1])
    x, nu = dk.MapScoreEstimator(system, 0.7, formula="kernel")(x0, 3, -x0, gen())
    assert bin_z_scores(x, nu, expected).abs().max() < 4
    with pytest.raises(dk.SimulationError, match="step 1 is not invertible"):
        dk.MapScoreEstimator(system, 0.7)(x0, 3, -x0, gen())


def test_steins_identity_with_correlated_noise_and_a_state_dependent_weight():
    noise = D.MultivariateNormal(torch.zeros(2), torch.tensor([[1.0, 0.5], [0.5, 1.0]]))
    system = dk.RandomMap(lambda x: -0.9 * x + 0.2 * x.flip(1).sin(), lambda x: 0.5 + 0.1 * x.cos(), noise, "diagonal")
    x0 = normal(40_000, 2)
    xs, nus = dk.MapScoreEstimator(system, lambda n, x: x[:, 0].sigmoid())(x0, [1, 3], -x0, gen())
    for x, nu in zip(xs, nus, strict=True):
        assert_mean(stein_terms(x, nu))


def test_a_noise_density_with_edges_is_refused():
    with pytest.raises(dk.DivkerError, match="all real numbers"):
        dk.RandomMap(torch.sin, 1.0, D.Uniform(-1.0, 1.0))
