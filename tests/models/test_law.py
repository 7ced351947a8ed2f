"""Laws of given SDEs, against closed forms and quadrature. The networks are trained for a sixth of the default."""

import math
import warnings

import numpy as np
import pytest
import torch
from running import last, train
from scipy import stats
from truth import assert_mean, gen, normal

import divker_torch as dk

pytestmark = pytest.mark.xdist_group("law")
GEOMETRIC = dk.SDE(lambda t, x: 0.1 * x, lambda t, x: 0.5 * x, "diagonal")


def quick(sde, start, T, dt, steps=2, **options):
    return dk.learn_law(sde, start, T, dt, steps=steps, progress=False, **{"paths": 1024, "batch_size": 256} | options)


def unwarned(*args, **options):
    with warnings.catch_warnings(action="ignore", category=dk.DivkerWarning):
        return quick(*args, **options)


def chain_log_density(f, sigma, x0, end, dt, steps, grid):
    """Of the 1-D Euler chain, by quadrature."""
    h = stats.norm.pdf(grid, x0 + f(x0) * dt, sigma(x0) * dt**0.5)
    kernel = stats.norm.pdf(np.append(grid, end)[:, None], grid + f(grid) * dt, sigma(grid) * dt**0.5) * (
        grid[1] - grid[0]
    )
    for _ in range(steps - 2):
        h = kernel[:-1] @ h
    return math.log(kernel[-1] @ h)


@pytest.fixture(scope="module")
def geometric():
    return quick(GEOMETRIC, torch.ones(2), 1.0, 0.01, steps=600)


@pytest.mark.parametrize("t", [0.255, 1.0])
def test_score_and_density_under_multiplicative_noise(geometric, t):
    truth = torch.distributions.LogNormal(-0.025 * t, 0.5 * t**0.5)
    x = truth.sample((3000, 2))
    score = torch.func.grad(lambda x: truth.log_prob(x).sum())(x)
    error = (geometric.score(t, x) - score).square().mean() / score.square().mean()
    assert error < min(0.005, geometric.error_bound + 0.002)
    assert (geometric.log_prob(t, x) - truth.log_prob(x).sum(1)).abs().mean() < 0.05


def test_bridges_under_multiplicative_noise(geometric):
    """In its logarithm this is a Brownian bridge."""
    found, grid = geometric.bridge([2.0, 0.6], 1000, gen()), np.linspace(0.02, 8, 2500)
    assert found.paths.shape == (101, 1000, 2)
    assert found.paths[[0, -1], 0].tolist() == [[1, 1], pytest.approx([2, 0.6])]
    assert found.ess > 0.9
    expected = sum(
        chain_log_density(lambda x: 0.1 * x, lambda x: 0.5 * x, 1.0, end, 0.01, 100, grid) for end in (2.0, 0.6)
    )
    assert abs(found.log_density - expected) < 4 * found.log_density_error
    weights, halfway = 1000 * found.log_weights.softmax(0)[:, None], found.paths[50].log() - found.paths[-1].log() / 2
    assert_mean(weights * torch.cat([halfway, halfway**2 - 0.25 / 4], 1))


def test_weights_are_exact_however_poor_the_network():
    sde = dk.SDE(lambda t, x: x - x**3, lambda t, x: 0.8 + 0.2 * x.sin())
    found = unwarned(sde, [-1.0], 1.0, 0.05, steps=25).bridge([0.3], 10_000, gen())
    expected = chain_log_density(
        lambda x: x - x**3, lambda x: 0.8 + 0.2 * np.sin(x), -1.0, 0.3, 0.05, 20, np.linspace(-3, 3, 900)
    )
    assert found.ess < 0.9
    assert abs(found.log_density - expected) < 4 * found.log_density_error < 0.06


@pytest.mark.parametrize("noise", [[[0.0], [1]], [[0.0, 0], [0.6, -0.8]], [[1.0, 0, 1], [0, 1, -1]]])
def test_bridges_under_noise_of_any_rank(noise):
    A, noise, end = torch.tensor([[0.0, 1], [-1, -0.5]]), torch.tensor(noise), torch.tensor([0.9, 0.2])
    law = unwarned(dk.SDE(lambda t, x: x @ A.T, noise, "general"), [1.0, 0.0], 1.0, 0.05)
    J, mean, C = torch.eye(2) + 0.05 * A, torch.tensor([1.0, 0]), torch.zeros(2, 2)
    for _ in range(20):
        mean, C = J @ mean, J @ C @ J.T + 0.05 * noise @ noise.T
    found = law.bridge(end, 2000, gen())
    assert found.ess > 0.95
    expected = torch.distributions.MultivariateNormal(mean, C).log_prob(end)
    assert abs(found.log_density - expected) < 4 * found.log_density_error
    if not noise[0].any():  # the position moves by the velocity alone, on the first steps too
        torch.testing.assert_close(found.paths[1:, :, 0], found.paths[:-1, :, 0] + 0.05 * found.paths[:-1, :, 1])


def test_bridges_and_densities_in_a_domain():
    law, scale = unwarned(dk.examples.cir(), [0.04], 0.5, 0.005, steps=200), 0.01 * (1 - math.exp(-0.5))
    found = law.bridge([0.02], 500, gen())
    assert found.paths.min() > 0
    assert found.log_density == pytest.approx(
        stats.ncx2.logpdf(0.02, 6, 0.04 * math.exp(-0.5) / scale, scale=scale), abs=0.05
    )
    assert law.log_prob(0.5, [[-0.01]]) == -math.inf


def test_an_end_that_the_network_knows_nothing_of_gets_no_confident_number(geometric):
    with pytest.warns(dk.DivkerWarning, match="cannot be trusted"):
        assert geometric.bridge([900.0, 1e-3], 50, gen()).log_density_error == math.inf
    with pytest.warns(dk.DivkerWarning, match="1 rows of x lie beyond all paths"):
        assert geometric.log_prob(1.0, [[1.0, 1.0], [900.0, 1e-3]])[1] < -5


@pytest.mark.parametrize("kind", ["rows", "distribution", "a distribution with edges"])
def test_laws_from_many_points(kind):
    starts = {"rows": 2 + normal(20_000, 1), "distribution": torch.distributions.Normal(2.0, 1.0)}
    law = unwarned(
        dk.SDE(lambda t, x: 0 * x, 2.0), starts.get(kind, torch.distributions.Uniform(0.27, 3.73)), 1.0, 0.1, steps=300
    )
    x = torch.tensor([[0.0], [2], [5]])
    torch.testing.assert_close(law.score(1.0, x), (2 - x) / 5, atol=0.05, rtol=0)
    assert law.first == (kind != "distribution")
    with pytest.raises(dk.DivkerError, match="one start point"):
        law.bridge([1.0])


def test_separate_modes_get_their_weights():
    start = torch.distributions.MixtureSameFamily(
        torch.distributions.Categorical(torch.tensor([0.9, 0.1])),
        torch.distributions.Normal(torch.tensor([-3.0, 3]), 0.3),
    )
    law = unwarned(dk.SDE(lambda t, x: 0 * x, 0.4), start, 1.0, 0.1, steps=600)
    for mode, weight in ((-3, 0.9), (3, 0.1)):
        x = torch.linspace(mode - 1.5, mode + 1.5, 61)
        assert torch.trapezoid(law.log_prob(1.0, x[:, None]).exp(), x) == pytest.approx(weight, rel=0.1)


def test_a_poor_law_and_a_coarse_step_warn():
    with pytest.warns(dk.DivkerWarning) as seen:
        quick(dk.examples.double_well(0.2), [0.0], 5.0, 0.2)
    assert ["error bound" in str(seen[0].message), "Lower dt" in str(seen[1].message)] == [True, True]


def test_it_round_trips_and_refuses_another_sde(geometric, tmp_path):
    geometric.save(tmp_path / "law.ckpt")
    loaded, x = dk.load(tmp_path / "law.ckpt", sde=GEOMETRIC), normal(5, 2).exp()
    assert torch.equal(loaded.score(torch.linspace(0.1, 1, 5), x), geometric.score(torch.linspace(0.1, 1, 5), x))
    assert loaded.error_bound == geometric.error_bound
    with pytest.raises(dk.DivkerError, match="sde="):
        dk.load(tmp_path / "law.ckpt")
    with pytest.raises(dk.DivkerError, match="another SDE"):
        dk.load(tmp_path / "law.ckpt", sde=dk.SDE(lambda t, x: 0.2 * x, GEOMETRIC.diffusion, "diagonal"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda law: law.score(0.0, torch.ones(1, 2)), "from 0.01 to 1"),
        (lambda law: law.log_prob(0.5, torch.ones(3)), r"\(B, 2\)"),
        (lambda law: law.score(0.5, -torch.ones(1, 2)), "noise vanishes"),
        (lambda law: law.bridge([1.0]), r"\(2,\)"),
        (lambda law: dk.learn_law(GEOMETRIC, torch.ones(3, 2, 2), 1.0), "Flatten"),
        (lambda law: dk.learn_law(GEOMETRIC, [1.0], 0.01), "Lower dt"),
        (lambda law: dk.learn_law(dk.SDE(lambda t, x: -x, torch.ones(2, 1), "general"), [0, 0], 1.0), "no density"),
    ],
)
def test_bad_calls(geometric, call, message):
    with pytest.raises(dk.DivkerError, match=message):
        call(geometric)


@pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning")
def test_the_command_line_gives_the_same_law_and_resumes_to_it(tmp_path, monkeypatch):
    monkeypatch.setattr("divker_torch.commands.training_run.evaluate_law", lambda *_: {})
    words = ["+experiment=law", "law.T=0.1", "training.paths=64", "training.reuse=4", "training.batch_size=32"]
    train(tmp_path / "part", *words, "trainer.max_steps=10")
    train(tmp_path / "rest", *words, "trainer.max_steps=15", f"ckpt_path={last(tmp_path / 'part')}")
    law, loaded = (
        quick(dk.examples.double_well(), [0.2], 0.1, 0.01, 15, paths=64, reuse=4, batch_size=32),
        dk.load(last(tmp_path / "rest")),
    )
    torch.testing.assert_close(loaded.state_dict(), law.state_dict(), rtol=0, atol=0)
    assert loaded.error_bound == law.error_bound
