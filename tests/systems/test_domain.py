"""Boundaries, against the non-central χ² and the Beta law."""

import warnings
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import constraints
from truth import assert_mean, gen, stein_terms

import divker_torch as dk


def assert_bins(x, nu, law):
    """The mean of h'/h under h is Δh / ∫h."""
    edges = law.ppf([0.02, 0.2, 0.5, 0.8, 0.98])
    for low, high, expected in zip(edges, edges[1:], np.diff(law.pdf(edges)) / np.diff(law.cdf(edges)), strict=False):
        assert_mean(nu[(x > low) & (x < high)], expected)


@pytest.mark.slow
@pytest.mark.parametrize("mean", [0.04, 0.06])
def test_cir(mean):
    sde = dk.SDE(lambda t, x: mean - x, lambda t, x: 0.2 * x.sqrt(), "diagonal", domain=constraints.positive)
    x, nu = dk.ScoreEstimator(sde, dt=0.004, scheme="expanded")(torch.full((20_000, 1), 0.04), 1.0, generator=gen())
    scale = 0.01 * (1 - np.exp(-1))
    assert x.min() > 0
    assert_bins(x, nu, stats.ncx2(100 * mean, 0.04 * np.exp(-1) / scale, scale=scale))


@pytest.mark.slow
def test_jacobi():
    law = stats.beta(2, 3)
    x0 = torch.tensor(law.rvs((20_000, 1), random_state=0), dtype=torch.float32)
    x, nu = dk.ScoreEstimator(dk.examples.jacobi(2, 3), dt=0.002, scheme="expanded")(x0, 0.4, generator=gen())
    assert 0 < x.min() < x.max() < 1
    assert_bins(x, nu, law)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sde", "start"),
    [(dk.examples.heston(), [0, 0.01]), (dk.examples.sir(), [950.0, 20]), (dk.examples.gene_expression(), [20.0, 30])],
    ids=["heston", "sir", "gene expression"],
)
@pytest.mark.filterwarnings("ignore:Expected the paths to stay inside")  # transcription's noise does not vanish
def test_models_with_square_roots(sde, start):
    x, nu = dk.ScoreEstimator(sde, dt=0.005, scheme="expanded")(
        torch.tensor(start).repeat(8000, 1), 0.3, generator=gen()
    )
    assert x[:, 1].min() > 0
    assert_mean(stein_terms((x - x.mean(0)) / x.std(0), nu * x.std(0)))


def test_nu_is_the_score_of_the_states_as_they_are_returned(monkeypatch):
    """Here a tenth of the paths are outside before they are moved in."""
    sde, x0 = dk.SDE(lambda t, x: 0 * x, 1.0, domain=(0, 9)), torch.full((100_000, 1), 0.3)
    monkeypatch.setattr(type(sde.space), "check_kept", lambda *_: None)
    x, nu = dk.ScoreEstimator(sde, dt=0.05, scheme="expanded")(x0, 0.05, generator=gen())
    assert_mean(stein_terms(x, nu))


@pytest.mark.parametrize(
    ("sde", "start", "refused"),
    [
        (dk.SDE(lambda t, x: 0 * x, 1.0, domain=(0, 1)), [0.5], True),
        (dk.SDE(lambda t, x: x.flip(1), torch.tensor([0.0, 1]), "diagonal", domain=[(None, 0.1), None]), [0, 0], True),
        (dk.examples.gene_expression(), [0, 0], True),
        (dk.SDE(lambda t, x: 0 * x, 1.0, domain=(-9, 9)), [0.5], False),
        (dk.SDE(lambda t, x: 3 / x - x, 1.0, domain=(0, None)), [0.5], False),
        (dk.examples.cir(noise=0.3), [0.001], False),
        (dk.examples.jacobi(1, 1), [0.9], False),
    ],
)
def test_paths_that_reach_a_boundary_where_the_noise_does_not_vanish_are_refused(sde, start, refused):
    with pytest.raises(dk.SimulationError, match="does not vanish") if refused else nullcontext():
        dk.ScoreEstimator(sde, 3.0, 0.01, scheme="expanded")(
            torch.tensor([start]).float().repeat(2000, 1), 0.7, generator=gen()
        )


def test_a_compiled_step_takes_a_domain_a_kink_a_gain_and_a_context():
    def diffusion(t, x, c):
        return torch.stack([0 * x[:, 0], c * x[:, 1].sqrt()], 1)

    sde = dk.SDE(lambda t, x: 1 - x + x.flip(1).relu(), diffusion, "diagonal", domain=[None, constraints.positive])
    gain, graphs = dk.alpha.Gain(torch.ones(2, 2)), []
    for rows in (40, 70):
        x0, c = torch.rand(rows, 2, dtype=torch.float64), torch.linspace(0.2, 0.3, rows)
        with warnings.catch_warnings(action="error", category=dk.DivkerWarning):
            both = [
                dk.ScoreEstimator(sde, gain, 0.01, mode, scheme="expanded")(x0, 0.05, -x0, gen(), context=c)
                for mode in (True, False)
            ]
        torch.testing.assert_close(*both)
        graphs.append(torch._dynamo.utils.counters["stats"]["unique_graphs"])
    assert graphs[0] == graphs[1]


@pytest.mark.parametrize("root", [torch.sqrt, lambda x: x.clamp(min=0).sqrt()])
def test_without_a_domain_the_error_names_it(root):
    sde = dk.SDE(lambda t, x: 0.01 - x, lambda t, x: 0.3 * root(x), "diagonal")
    with pytest.raises(dk.SimulationError, match="domain="):
        dk.ScoreEstimator(sde, 3.0, 0.01, scheme="expanded")(torch.full((500, 1), 0.01), 1.0, generator=gen())


@pytest.mark.parametrize(
    ("domain", "message"),
    [
        (constraints.simplex, "bounds on each"),
        ((2, 1), "bounds on each"),
        ([None] * 3, "3 coordinates"),
        ((0, 0.5), "outside"),
    ],
)
def test_a_bad_domain_gets_a_sentence(domain, message):
    with pytest.raises(dk.DivkerError, match=message):
        dk.ScoreEstimator(dk.SDE(lambda t, x: -x, 1.0, domain=domain))(torch.ones(4, 2), 0.1)
