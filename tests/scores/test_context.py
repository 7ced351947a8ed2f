"""A row of values for each path, and derivatives in them."""

import math

import pytest
import torch
from scipy import stats
from truth import assert_mean, gen, normal, stein_terms, z_scores

import divker_torch as dk


@pytest.mark.parametrize("options", [{}, {"alpha": 3.0, "solver": "torchsde"}, {"alpha": dk.alpha.Safe()}])
@pytest.mark.parametrize("initial_score", [True, False])
def test_it_follows_its_path_through_chunks_folds_and_pairs(initial_score, options):
    """Each path has the law N(0.5 c, 1 + 0.5 s²), with c far apart and s chosen by a whole number."""
    sizes, context = torch.tensor([0.5, 2.0]), torch.stack([torch.arange(4000), torch.arange(4000) % 2], 1)
    sde, x0 = dk.SDE(lambda t, x, c: c[:, :1] + 0 * x, lambda t, x, c: sizes[c[:, 1]]), normal(4000, 1)
    estimator = dk.ScoreEstimator(sde, dt=0.025, chunk_size=700, **{"scheme": "expanded"} | options)
    x, nu = estimator(x0, 0.5, -x0 if initial_score else None, gen(), antithetic=True, context=context)
    torch.testing.assert_close(x[:4000] + x[4000:], 2 * x0 + context[:, :1], rtol=1e-5, atol=1e-3)
    spread = (1 + 0.5 * sizes[context[:, 1:]] ** 2).sqrt()
    terms = stein_terms((x[4000:] - 0.5 * context[:, :1]) / spread, nu[4000:] * spread)
    assert_mean(torch.cat([terms[0::2], terms[1::2]], 1))


def test_it_follows_through_the_opening():
    rate = torch.linspace(-4, 4, 10_000)
    sde = dk.SDE(lambda t, x, c: torch.stack([c.exp() * x[:, 1], 0 * c], 1), torch.tensor([0.0, 1]), "diagonal")
    x, nu = dk.ScoreEstimator(sde, dt=0.1, chunk_size=999, scheme="expanded")(
        torch.zeros(10_000, 2), 0.2, None, gen(), context=rate
    )
    scale = torch.stack([0.1 * rate.exp(), 1 + 0 * rate], 1)
    assert_mean(stein_terms(x / scale, nu * scale))


def test_a_digital_options_sensitivities():
    """P(x > 110) under geometric Brownian motion from 100, in the rate and in the volatility."""
    sde = dk.SDE(lambda t, x, c: c[:, :1] * x, lambda t, x, c: c[:, 1:] * x, "diagonal")
    x0, context = torch.full((100_000, 1), 100.0), torch.tensor([0.05, 0.3]).expand(100_000, 2)
    x, nu = dk.ScoreEstimator(sde, dt=0.01, scheme="expanded").context_score(x0, 1.0, context, generator=gen())
    d = (math.log(100 / 110) + 0.05 - 0.045) / 0.3
    paid = (x > 110).float()
    assert_mean((paid - paid.mean()) * nu, [stats.norm.pdf(d) / 0.3, -stats.norm.pdf(d) * (d + 0.3) / 0.3])


@pytest.mark.slow
@pytest.mark.parametrize("initial_score", [True, False])
def test_the_context_score_of_degenerate_noise_at_several_times(initial_score):
    """For dq = v dt, dv = (a − v) dt + s dB: E[v] and E[v²] of the Euler chain, differentiated by hand."""
    sde = dk.SDE(
        lambda t, x, c: torch.stack([x[:, 1], c[:, 0] - x[:, 1]], 1),
        lambda t, x, c: torch.stack([0 * c[:, 1], c[:, 1]], 1)[..., None],
        "general",
    )
    x0, context = normal(40_000, 2) * initial_score, torch.tensor([0.0, 0.8]).expand(40_000, 2)
    estimator = dk.ScoreEstimator(sde, dt=0.02, scheme="expanded")
    xs, nus = estimator.context_score(x0, [0.2, 1.0], context, -x0 if initial_score else None, gen())
    for steps, v, nu in zip((10, 50), xs[..., 1:], nus, strict=True):
        assert_mean(v * nu, [1 - 0.98**steps, 0])
        assert_mean(v * v * nu, [0, 1.6 * 0.02 * (1 - 0.98 ** (2 * steps)) / (1 - 0.98**2)])


def test_joint_scores_serve_a_function_of_several_times():
    """For the Euler chain of dx = −a x dt + s dB from 1, E[x(u) x(t)] is known in closed form."""
    sde, times = dk.SDE(lambda t, x, c: -c[:, :1] * x, lambda t, x, c: c[:, 1]), [0.0, 0.3, 0.6, 1.0]
    x0, context = torch.ones(60_000, 1), torch.tensor([1.0, 0.8])

    def moment(c):
        kept = 1 - c[0] * 0.01
        return kept**70 * (kept**60 + c[1] ** 2 * 0.01 * (1 - kept**60) / (1 - kept**2))

    estimator, expected = dk.ScoreEstimator(sde, dt=0.01, scheme="expanded"), torch.func.grad(moment)(context)
    x, nu = estimator.context_score(x0, times, context.expand(60_000, 2), generator=gen())
    assert torch.equal(x[0], x0)
    assert not nu[0].any()
    assert_mean((x[1] * x[3] - (x[1] * x[3]).mean()) * nu[3], expected)
    x, nu = estimator.context_score(x0, times[1:], context.expand(60_000, 2), generator=gen(), joint=False)
    assert z_scores((x[0] * x[2] - (x[0] * x[2]).mean()) * nu[2], expected).abs().max() > 8


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x, c: -x + 2.0 * (t > c),
        lambda t, x, c: -x + torch.where((c < t) & (t < c + 0.01), 2.0, 0.0),
        lambda t, x, c: -x + (t - c).sign(),
        lambda t, x, c: -x + torch.arange(9.0)[(t / c).long()],
        lambda t, x, c: -x + 1 if t > c[0, 0] + 0.07 else -x,
        lambda t, x, c: -x + 2.0 * (x > c),
        lambda t, x, c: -x + 2.0 * (c > 0.25),
    ],
)
def test_a_jump_in_the_context_is_refused(drift):
    with pytest.raises(dk.DivkerError, match="jump"):
        dk.ScoreEstimator(dk.SDE(drift, 1.0), dt=0.05, scheme="expanded").context_score(
            torch.zeros(200, 1), 0.5, torch.full((200, 1), 0.25)
        )


@pytest.mark.parametrize("ramp", [lambda u: u.relu(), lambda u: torch.where(u > 0, u, 0)])
def test_a_kink_in_the_context_is_no_trouble(ramp):
    """The truth is a central difference on shared noise."""
    sde, x0 = dk.SDE(lambda t, x, c: -2 * ramp(x - c) + 0.3 * (t > 0.2), 1.0), torch.zeros(40_000, 1)
    x, nu = dk.ScoreEstimator(sde, dt=0.005, scheme="expanded").context_score(x0, 0.5, x0 + 0.2, generator=gen())
    ends = [
        dk.ScoreEstimator(sde, 3.0, 0.005, scheme="expanded")(x0, 0.5, generator=gen(1), context=x0 + c).x
        for c in (0.22, 0.18)
    ]
    assert_mean((x - x.mean()) * nu - (ends[0] - ends[1]) / 0.04)


def test_the_verdict_passes_on_a_refusal_of_sensitivities():
    estimator, x0 = dk.ScoreEstimator(dk.SDE(lambda t, x, c: -x + 2.0 * (t > c), 1.1), dt=0.05), torch.ones(2000, 1)
    assert "compares the context with the time" in dk.check(estimator, x0, 0.5, context=0.3 * x0).advice[-1]


@pytest.mark.parametrize(
    ("drift", "dt", "ok"),
    [
        (lambda t, x, c: 3.6 * (x - x**3) + c, 0.03, False),
        (lambda t, x, c: -x + 2.0 * ((t - c) / 0.1).sigmoid(), 0.02, True),
    ],
)
def test_the_verdict_looks_at_sensitivities(drift, dt, ok):
    estimator, x0 = dk.ScoreEstimator(dk.SDE(drift, 1.1), dt=dt, scheme="expanded"), torch.ones(20_000, 1)
    verdict = dk.check(estimator, x0, 1.5, None, gen(), context=0.3 * x0, verbose=False)
    assert (verdict.sensitivity_error < 0.07, any("sensitivities" in line for line in verdict.advice)) == (ok, not ok)
    assert dk.check(estimator, x0[:500], 0.1, context=x0[:500], sensitivities=False).sensitivity_error is None
