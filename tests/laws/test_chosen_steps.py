"""Laws on split steps, which are chosen unless a dt is given. Their truth is the SDE itself."""

import math
import warnings

import pytest
import torch
from truth import assert_mean, gen, normal

import divker_torch as dk

pytestmark = pytest.mark.xdist_group("chosen steps")
GEOMETRIC = dk.SDE(lambda t, x: 0.1 * x, lambda t, x: 0.5 * x, "diagonal")


def quick(*args, steps=2, **options):
    with warnings.catch_warnings(action="ignore", category=dk.DivkerWarning):
        return dk.learn_law(*args, steps=steps, progress=False, paths=1024, batch_size=256, **options)


def log_normal(t):
    return torch.distributions.LogNormal(-0.025 * t, 0.5 * t**0.5)


@pytest.fixture(scope="module")
def geometric():
    return quick(GEOMETRIC, torch.ones(2), 1.0, steps=600)


@pytest.mark.parametrize("t", [0.04, 0.255, 1.0])
def test_the_score_is_the_sdes_own_from_early_on(geometric, t):
    x = log_normal(t).icdf(torch.rand(3000, 2, generator=gen()))
    score = torch.func.grad(lambda x: log_normal(t).log_prob(x).sum())(x)
    assert (geometric.score(t, x) - score).square().mean() / score.square().mean() < 0.002
    assert geometric.step_error < 0.01


def test_bridges_lose_few_paths_to_multiplicative_noise(geometric):
    """In its logarithm this is a Brownian bridge."""
    end = torch.tensor([2.0, 0.6])
    found = geometric.bridge(end, 1000, gen())
    assert found.ess > 0.9
    assert abs(found.log_density - log_normal(1.0).log_prob(end).sum()) < 4 * found.log_density_error
    t = float(found.times[n := int((found.times - 0.5).abs().argmin())])
    weights, off = 1000 * found.log_weights.softmax(0)[:, None], found.paths[n].log() - t * end.log()
    assert_mean(weights * torch.cat([off, off**2 - 0.25 * t * (1 - t)], 1))


@pytest.mark.parametrize("noise", [[[0.0], [1]], [[1.0, 0, 1], [0, 1, -1]]])
def test_bridges_are_exact_for_the_chain_however_long_its_steps(noise):
    A, noise, end, dt = torch.tensor([[0.0, 1], [-3, -1]]), torch.tensor(noise), torch.tensor([-0.4, 0.6]), 0.25
    law = quick(dk.SDE(lambda t, x: x @ A.T, noise, "general"), [1.0, 0.0], 2.0, dt, scheme="split")
    half, mean, C = torch.eye(2) + A * dt / 2, torch.tensor([1.0, 0]), torch.zeros(2, 2)
    J = half @ half + A @ A * dt**2 / 4
    for _ in range(8):
        mean, C = J @ mean, J @ C @ J.T + dt * half @ noise @ noise.T @ half.T
    found, expected = law.bridge(end, 4000, gen()), torch.distributions.MultivariateNormal(mean, C).log_prob(end)
    assert abs(found.log_density - expected) < 4 * found.log_density_error < 0.05


@pytest.mark.slow
def test_the_first_steps_suit_degenerate_noise():
    """The law is Gaussian, so its whitening is all that the bridges need."""
    law = quick(
        dk.SDE(lambda t, x: x @ torch.tensor([[0.0, -1], [1, -1]]), torch.eye(2)[:, 1:], "general"), [-1.0, 0], 2.0
    )
    assert law.bridge([0.5, 0.5], 1000, gen()).ess > 0.9


def test_a_short_dose_is_delivered_whole():
    law = quick(dk.SDE(lambda t, x: -4 * x + ((t > 0.204) & (t < 0.234)) / 0.03, 0.1), [0.0], 3.0)
    assert law.step_error < 0.02
    assert_mean(law.sample(4000, gen(), t=0.3) - (math.exp(-4 * 0.066) - math.exp(-4 * 0.096)) / 0.12)


def test_the_steps_are_saved(geometric, tmp_path):
    geometric.save(tmp_path / "law.ckpt")
    loaded, x, t = dk.load(tmp_path / "law.ckpt", sde=GEOMETRIC), normal(5, 2).exp(), torch.linspace(0.1, 1, 5)
    assert torch.equal(loaded.times, geometric.times)
    assert torch.equal(loaded.score(t, x), geometric.score(t, x))
