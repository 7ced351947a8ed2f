"""The mean square of ν under the default α, against that of the score."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from truth import assert_mean, gen, normal

import divker_torch as dk

SCHEDULES = {
    "fading": lambda t, k: (-k * t).exp(),
    "touching 0": lambda t, k: 1 + (k * t).sin(),
    "crossing 0": lambda t, k: (k * t).cos(),
    "rising from 0": lambda t, k: t ** (k / 8),
    "switched off": lambda t, k: 1.0 * (t < k / 25),
    "switched on": lambda t, k: 1e-3 + (t > k / 25),
}


@pytest.mark.parametrize("name", SCHEDULES)
@settings(max_examples=2)
@given(st.floats(3, 20), st.booleans())
def test_noise_that_changes_in_time(name, k, from_point):
    assert_near_fisher_information(name, k, from_point)


def test_a_rate_is_not_carried_over_to_the_step_at_which_the_noise_peaks():
    assert_near_fisher_information("crossing 0", 16.6, False)


def assert_near_fisher_information(name, k, from_point):
    sde, x0 = dk.SDE(lambda t, x: -x, lambda t, x: SCHEDULES[name](t, k)), normal(4000, 1) * (not from_point)
    x, nu = dk.ScoreEstimator(sde)(x0, 1.0, None if from_point else -x0, gen())
    assert nu.square().mean() * x.var() < 3
    assert_mean(-x * nu, 1.0)


@pytest.mark.slow
@pytest.mark.parametrize(("stiffness", "bend"), [(8, 0.5), (5, 1.0)])
def test_a_curved_valley(stiffness, bend):
    def F(t, z):
        x, gap = z[:, 0], z[:, 1] - bend * z[:, 0] ** 2
        return torch.stack([-x + 2 * bend * stiffness * x * gap, -stiffness * gap], 1)

    x, across = (normal(50_000, 2) * 0.245**0.5).unbind(1)
    x0 = torch.stack([x, bend * x * x + across / stiffness**0.5], 1)
    score0 = 2 * F(0, x0) / 0.49
    nu = dk.ScoreEstimator(dk.SDE(F, 0.7))(x0, 1.0, score0, gen()).nu
    assert nu.square().mean() < 5 * score0.square().mean()
    assert_mean(nu)
