"""Samplers, likelihood and imputation, given exact scores under multiplicative noise."""

import numpy as np
import pytest
import torch
from scipy import stats
from truth import SYSTEMS, assert_mean, gen, normal

import divker_torch as dk
from divker_torch.diffusion.imputation import impute, until_carried
from divker_torch.diffusion.likelihood import follow_with_divergence
from divker_torch.diffusion.samplers import Reversal

SAMPLERS = [dk.samplers.ReverseSDE(400), dk.samplers.PredictorCorrector(300), dk.samplers.ProbabilityFlow(48)]
SAMPLERS += [dk.samplers.Midpoint()]
PROCESS = dk.processes.Sinh(T=2.5)
WEIGHTS, MEANS, STD = torch.tensor([0.7, 0.3]), torch.tensor([[-1.0, 0.5], [1.0, -0.5]]), 0.4


def latent_law(t):
    """x = sinh y, where y starts as a mixture and relaxes linearly."""
    shrink = torch.exp(-torch.as_tensor(t))
    normals = torch.distributions.Normal(shrink * MEANS, (1 - shrink**2 * (1 - STD**2)).sqrt(), validate_args=False)
    modes = torch.distributions.Categorical(WEIGHTS)
    return torch.distributions.MixtureSameFamily(
        modes, torch.distributions.Independent(normals, 1), validate_args=False
    )


def log_h(t, x):
    return latent_law(t).log_prob(x.asinh()) - 0.5 * (1 + x * x).log().sum(1)


def score(t, x):
    return torch.func.grad(lambda x: log_h(t, x).sum())(x)


@pytest.mark.parametrize("sampler", SAMPLERS, ids=lambda sampler: type(sampler).__name__)
def test_samplers_recover_a_known_distribution(sampler):
    start = latent_law(PROCESS.T).sample((5000,)).sinh()
    y = sampler(PROCESS.sde(), score, start, PROCESS.times(sampler.steps + 1), gen()).asinh()
    assert_mean(y, WEIGHTS @ MEANS)
    assert_mean(y * y, WEIGHTS @ MEANS**2 + STD**2)
    assert_mean((y[:, 0] > 0).float(), 0.3 + 0.4 * stats.norm.sf(1 / STD))


@pytest.mark.parametrize("name", SYSTEMS)
def test_div_D_for_every_noise_structure(name):
    sde, t, x = SYSTEMS[name], torch.tensor(0.2), normal(4, 3)

    def D(row):
        value = sde.diffusion(t, row[None])[0]
        return value @ value.T if value.ndim == 2 else torch.diag(value**2 * torch.ones(3))

    expected = torch.stack([torch.autograd.functional.jacobian(D, row).diagonal(dim1=1, dim2=2).sum(1) for row in x])
    torch.testing.assert_close(Reversal.of(sde, lambda t, x: 0 * x, t, x).pull(t, x), expected)


def test_log_density_with_exact_and_probed_traces():
    x, times = latent_law(0.0).sample((400,)).sinh(), PROCESS.times(65)
    reversal = Reversal.of(PROCESS.sde(), score, times[0], x)
    followed = (follow_with_divergence(reversal.velocity, x, times, is_exact, gen()) for is_exact in (True, False))
    exact, probed = (log_h(PROCESS.T, ends) + change for ends, change in followed)
    torch.testing.assert_close(exact, log_h(0.0, x), atol=0.01, rtol=0)
    assert (probed - exact).std() > 0.01
    assert_mean(probed - exact)


def test_imputation_draws_from_the_conditional():
    rows, particles, known, times = 500, 16, 0.15, PROCESS.times(129)
    observed = torch.tensor([[np.nan, np.sinh(known)]], dtype=torch.float32).expand(rows, 2)
    start = latent_law(PROCESS.T).sample((rows * particles,)).sinh()
    y = impute(Reversal.of(PROCESS.sde(), score, times[0], start), PROCESS, start, observed, times, gen())[0].asinh()
    posterior = (WEIGHTS.log() - (known - MEANS[:, 1]) ** 2 / (2 * STD**2)).softmax(0)
    assert (y[:, 1] - known).abs().max() < 0.05
    assert_mean(y[:, 0], posterior @ MEANS[:, 0])
    assert_mean(y[:, 0] ** 2, 1 + STD**2)


def filled_under_one_factor(rows, M, known):
    """The last coordinate of normal rows with all correlations 0.9, given that half of the others are `known`."""
    process, filled, counts = dk.processes.VP(), torch.zeros(rows), []
    times, observed = process.times(65), torch.tensor([known, np.nan]).repeat_interleave(M // 2)

    def score(t, x):
        (shrink, blur), mean = process.transition(t), x.mean(1, keepdim=True)
        return -(x - mean) / (0.1 * shrink**2 + blur**2) - mean / ((0.1 + 0.9 * M) * shrink**2 + blur**2)

    def fill(numbers, particles):
        counts.append(particles)
        start = normal(len(numbers) * particles, M, seed=len(counts))
        reversal = Reversal.of(process.sde(), score, times[0], start)
        x, variance = impute(reversal, process, start, observed.expand(len(numbers), M), times, gen())
        filled[numbers] = x[:, -1]
        return variance

    until_carried(fill, torch.arange(rows), M)
    return filled, counts


def test_a_row_that_few_particles_cannot_carry_gets_more():
    filled, counts = filled_under_one_factor(300, 32, 1.5)
    assert counts[-1] >= 32
    assert_mean(filled, 1.5 * 0.9 * 16 / (0.1 + 0.9 * 16))
    assert filled_under_one_factor(20, 2, 1.5)[1] == [16]


def test_a_row_that_needs_too_many_particles_is_refused():
    with pytest.raises(dk.SimulationError, match=r"row 0 .*name a number of `particles`"):
        filled_under_one_factor(1, 2000, 1.5)


def test_a_sampler_that_blows_up_says_when():
    with pytest.raises(dk.SimulationError, match=r"at t = .*more steps"):
        SAMPLERS[0](PROCESS.sde(), lambda t, x: 100 * x**3, normal(4, 2), PROCESS.times(20), gen())


def spread(t):
    """Of y, from one Gaussian."""
    return (1 - torch.exp(-2 * t) * (1 - STD**2)).sqrt()


def exact_score(t, x):
    return -x.asinh() / (spread(t) ** 2 * (1 + x * x).sqrt()) - x / (1 + x * x)


def test_the_midpoint_sampler_is_of_second_order_along_the_flow():
    """For one Gaussian the flow is linear in y."""

    z, (first, last), errors = normal(50, 2, dtype=torch.float64), PROCESS.times(2), []
    for steps in (32, 64, 128):
        sampler = dk.samplers.Midpoint(steps, noise=0)
        found = sampler(PROCESS.sde(), exact_score, (spread(last) * z).sinh(), PROCESS.times(steps + 1))
        errors.append(float((found.asinh() - spread(first) * z).abs().max()))
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx([2, 2], abs=0.25)


@pytest.mark.slow
def test_the_midpoint_sampler_is_of_weak_order_two_under_multiplicative_noise():
    z, errors = normal(2_000_000, 1), []
    for steps in (8, 16):
        times = torch.linspace(0.1, 0.6, steps + 1)
        found = dk.samplers.Midpoint(2 * steps)(
            PROCESS.sde(), exact_score, (z * spread(times[-1])).sinh(), times, gen()
        )
        errors.append(abs(float((found.asinh() / spread(times[0])).square().mean()) - 1))
    standard_error = (2 / len(z)) ** 0.5
    assert errors[1] < errors[0] / 4 + 3 * standard_error < errors[0] / 2
