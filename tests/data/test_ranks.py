"""Columns keep their nature. An untrained network gives the prior, so these hold by the transform alone."""

import numpy as np
import pytest
import torch
from scipy import stats
from truth import assert_mean, gen, normal

import divker_torch as dk
from divker_torch.data.schema.scaling import Scaling

N = 20_000
RNG = np.random.default_rng(0)
COLUMNS = {
    "a rare flag": RNG.random(N) < 0.003,
    "three levels": RNG.choice([0.5, 12, 36.25], N, p=[0.2, 0.5, 0.3]),
    "zeros at the bound": (RNG.random(N) > 0.79) * RNG.lognormal(5, 1, N).round(2),
    "zeros inside": (RNG.random(N) > 0.61) * RNG.normal(0, 3, N),
    "ages": RNG.integers(18, 91, N),
    "an even spread": RNG.uniform(0, 100, N).round(1),
    "counts": RNG.poisson(2.5, N),
}


def fitted(column):
    scaling, x = Scaling(), torch.tensor(np.asarray(column, float))[:, None]
    scaling.fit(x, "table")
    return scaling, x


@pytest.mark.parametrize("name", COLUMNS)
def test_values_come_back_at_their_own_rates_and_within_their_range(name):
    scaling, x = fitted(COLUMNS[name])
    y, drawn = scaling.encode(x, gen()), scaling.decode(normal(N, 1))
    assert stats.kstest(y[:, 0], "norm").statistic < 0.01
    torch.testing.assert_close(scaling.decode(y), x, rtol=1e-6, atol=1e-9)
    values, counts = x.unique(return_counts=True)
    if (common := counts > 50).any():
        assert_mean((drawn == values[common]).double(), counts[common] / N)
    if "zeros" not in name:
        assert_mean((drawn == x.min()).double(), (x == x.min()).double().mean())
        assert x.min() <= drawn.min() <= drawn.max() <= x.max()
    if name != "zeros inside":
        assert torch.equal(drawn, drawn.round(decimals=2))


def test_a_heavy_tail_goes_on_beyond_the_data():
    scaling, x = fitted(RNG.standard_t(3, 2000))
    assert scaling.decode(3 * scaling.encode(x).max().view(1, 1)) > 2 * x.max()


def untrained(column):
    return dk.DiffusionModule(np.asarray(column, float)[:, None], dk.processes.VP(steps=8), paths=16).model


def test_log_prob_is_a_probability_at_a_level_and_a_density_between():
    model, points = untrained(COLUMNS["zeros inside"]), torch.linspace(-15, 15, 600, dtype=torch.float64)[:, None]
    density = model.log_prob(points, steps=4).exp()
    assert model.log_prob(torch.zeros(1, 1), steps=4).exp() == pytest.approx(0.61, abs=0.01)
    assert torch.trapezoid(density, points[:, 0]) == pytest.approx(0.39, abs=0.01)
    slope = (model.log_prob(points + 1e-3, steps=4) - model.log_prob(points - 1e-3, steps=4)) / 2e-3
    assert (model.score(0.0, points)[:, 0] - slope).abs().median() < 0.01


def test_the_networks_cells_give_the_score_of_reweighted_levels():
    """Against quadrature, for a standard normal whose three cells get other weights, after `dx = −x dt + √2 dB`."""
    edges, weights, t = [-0.5, 0.8], torch.tensor([2.0, 0.2, 1.0]), 0.05
    network, y = dk.networks.MLP([1], edges=[edges], clock=[1.0, 1.0]), torch.linspace(-9, 9, 36001)
    with torch.no_grad():
        network.cells.weigh.bias.copy_(6 * (weights.log() / 6).atanh())
    x, variance = torch.linspace(-2, 2, 9, requires_grad=True), 1 - np.exp(-2 * t)
    start = weights[torch.bucketize(y, torch.tensor(edges))].log() - y * y / 2
    log_h = (start - (x[:, None] - np.exp(-t) * y) ** 2 / (2 * variance)).logsumexp(1)
    expected = variance**0.5 * (torch.autograd.grad(log_h.sum(), x)[0] + x)
    torch.testing.assert_close(network(torch.full((9,), t), x[:, None])[:, 0], expected, atol=3e-3, rtol=0)
