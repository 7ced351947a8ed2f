"""The map that stretches a domain onto all of ℝᴹ, and the SDE that it carries there."""

import pytest
import torch
from torch.distributions import Beta, Exponential, LogNormal

import divker_torch as dk
from divker_torch.systems.calculus import gradient

INF = float("inf")
LOW, HIGH = torch.tensor([1.0, -INF, -2.0, -INF, 0.0]), torch.tensor([INF, 3.0, 6.0, INF, INF])


def rows_of_every_kind(n=4000):
    torch.manual_seed(0)
    laws = Exponential(2.0), LogNormal(0.0, 0.5), Beta(1.0, 2.0), LogNormal(0.0, 0.3), LogNormal(0.0, 2.0)
    a, b, c, d, e = (law.sample((n,)).double() for law in laws)
    return torch.stack([1 + a, 3 - b, 8 * c - 2, d - 1, e], 1)


def fitted(sde, rows):
    process = dk.processes.Custom(sde)
    process.coordinates.fit(rows)
    return process.double()


def test_the_map_is_inverted_and_has_its_slope():
    rows = rows_of_every_kind()
    chart = fitted(dk.SDE(lambda t, x: -x, 1.0, domain=(LOW, HIGH)), rows).coordinates
    states = chart.states(rows, None)
    torch.testing.assert_close(chart.rows(states), rows, rtol=1e-9, atol=1e-9)
    torch.testing.assert_close(chart.rows(states.float()), rows.float(), rtol=1e-5, atol=1e-5)
    slopes = gradient(lambda x: chart.states(x, None), rows)
    torch.testing.assert_close(chart.log_slope(rows, states), slopes.log().sum(1))


def test_the_states_have_no_heavy_tail_whether_or_not_the_density_reaches_its_bound():
    rows = rows_of_every_kind()
    states = fitted(dk.SDE(lambda t, x: -x, 1.0, domain=(LOW, HIGH)), rows).coordinates.states(rows, None)
    farthest = ((states - states.mean(0)) / states.std(0)).abs().amax(0)
    assert (farthest[[0, 1, 2, 4]] < 6).all()  # a logarithm gives 7 or more in the first, and no map 30 in the last


@pytest.mark.parametrize("stratonovich", [False, True])
def test_the_states_follow_the_users_sde_by_itos_formula(stratonovich):
    rows, t = rows_of_every_kind(), torch.tensor(0.0).double()
    sde = dk.SDE(
        lambda t, x: 1 - x, lambda t, x: 1 + x.sin() / 2, "diagonal", stratonovich=stratonovich, domain=(LOW, HIGH)
    )
    process = fitted(sde, rows)
    x = rows.quantile(torch.tensor([0.4, 0.5, 0.6]).double(), 0)

    def slope(x):
        return gradient(lambda y: process.coordinates.states(y, None), x)

    sigma, u = 1 + x.sin() / 2, process.coordinates.states(x, None)
    parts = slope(x) * (1 - x + stratonovich * sigma * x.cos() / 4), gradient(slope, x) * sigma**2 / 2
    # The floor changes the coefficients by up to 1 − 1/√(1 + 1/16), or 3%, for nine rows in ten.
    assert ((process.drift(t, u) - sum(parts)).abs() < 0.03 * (parts[0].abs() + parts[1].abs())).all()
    torch.testing.assert_close(process.diffusion(t, u), slope(x) * sigma, rtol=0.03, atol=0)
