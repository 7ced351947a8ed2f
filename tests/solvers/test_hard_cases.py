"""Systems on which steps that look fine are far off. Each is held against a closed form."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from truth import assert_mean, gen, normal

import divker_torch as dk
from divker_torch.laws.module import LawModule
from divker_torch.solvers.accuracy.breaks import find_breaks
from divker_torch.systems.inspection import inspect


def in_equilibrium(F, sigma, paths):
    """Draws from the stationary law on a line, by quadrature."""
    x = torch.linspace(-30, 30, 600_001, dtype=torch.float64)
    log_density = (2 * F(0, x) / sigma(0, x) ** 2).cumsum(0) * 1e-4 - 2 * sigma(0, x).log()
    shares = torch.rand(paths, generator=gen(5), dtype=torch.float64)
    return x[torch.searchsorted(log_density.softmax(0).cumsum(0), shares).clamp(max=600_000)].float()[:, None]


def assert_within(tolerance, x, nu, score, bins=100):
    """In narrow bins, which show thin layers."""
    miss = (nu - score)[x[:, 0].argsort()].double().view(bins, -1)
    noise = miss.var(1) / miss.shape[1]
    square, error = (miss.mean(1) ** 2 - noise).mean(), (2 * noise.square().sum()).sqrt() / bins
    assert square < tolerance**2 * score.square().mean() + 4 * error


@pytest.mark.parametrize(("M", "rate"), [(64, 15.0), (300, 8.0)])
def test_one_stiff_mode_among_many_coordinates(M, rate):
    mode = torch.nn.functional.normalize(normal(M, seed=M), dim=0)
    estimator = dk.ScoreEstimator(dk.SDE(lambda t, x: -x - rate * (x @ mode)[:, None] * mode, 1.0), 40.0)
    estimator(torch.zeros(8, M), 1.0)
    variance = 0.0  # of that mode under split steps
    for dt in estimator.steps.times.diff().tolist():
        z = (1 + rate) * dt / 2
        variance = variance * (1 - 2 * z + 2 * z * z) ** 2 + dt * (1 - z) ** 2
    assert variance * 2 * (1 + rate) == pytest.approx(1, abs=0.01)


def test_many_strong_kinks_in_the_drift():
    def F(t, x):
        return -x + 2 * (math.pi * x).sin().abs()

    x0 = in_equilibrium(F, lambda t, x: 1 + 0 * x, 500_000)
    x, nu = dk.ScoreEstimator(dk.SDE(F, 1.0), compile=True)(x0, 0.5, 2 * F(0, x0), gen())
    assert_within(0.01, x, nu, 2 * F(0, x))


@pytest.mark.slow
def test_a_kink_in_the_diffusion_where_the_score_jumps():
    def score(x):
        return -6 * x / (1 + x.abs()) ** 2 - 2 * x.sign() / (1 + x.abs())

    sde = dk.SDE(lambda t, x: -3 * x, lambda t, x: 1 + x.abs(), "diagonal")
    x0 = in_equilibrium(sde.drift, sde.diffusion, 200_000)
    with pytest.warns(dk.KinkWarning, match="steps"):
        x, nu = dk.ScoreEstimator(sde)(x0, 0.3, score(x0), gen())
    assert_within(0.01, x, nu, score(x))


def pulses(start, width):
    """Each has the area 1."""
    edges = torch.tensor([start, start + width], dtype=torch.float64)
    heights = torch.tensor([0, 1 / width, 0], dtype=torch.float64)
    return {
        "comparisons": lambda t: ((t > start) & (t < start + width)) / width,
        "a branch": lambda t: 1 / width if start < t < start + width else 0.0,
        "a bell": lambda t: (-(((t - start) / width) ** 2)).exp() / width / math.pi**0.5,
        "sigmoids": lambda t: (((t - start) / width).sigmoid() - ((t - start) / width - 3).sigmoid()) / (3 * width),
        "a table": lambda t: heights[torch.searchsorted(edges, t.view(1))],
        "a period": lambda t: (t % start < width) * (t > start / 2) * (t < 1.5 * start) / width,
        "a decay": lambda t: (-t / width).exp() / width,
    }


@pytest.mark.parametrize("kind", pulses(1, 1))
@settings(max_examples=3)
@given(st.floats(0.1, 0.9), st.floats(-6, -3))
def test_the_breaks_resolve_any_short_pulse(kind, start, power):
    dose, x = pulses(start, 10**power)[kind], torch.zeros(5, 1, dtype=torch.float64)
    found = inspect(dk.SDE(lambda t, x: dose(t) - x, 1.0), torch.tensor([0.0, 1.0]), x, derivatives=0)
    knots = torch.cat([x.new_tensor([0, 1]), find_breaks(found, 0, 1).times]).unique()
    middles = (knots[:-1, None] + knots.diff()[:, None] * (torch.arange(4) + 0.5) / 4).flatten()
    area = sum(float(dose(t)) * float(dt) / 4 for t, dt in zip(middles, knots.diff().repeat_interleave(4), strict=True))
    assert area == pytest.approx(1, abs=0.01)


def hidden_dose(t, x):
    return -x + 1e5 * (0.7 < float(t) < 0.70001)


@pytest.mark.parametrize("options", [{}, {"dt": 0.05}])
def test_named_breaks_end_steps(options):
    estimator = dk.ScoreEstimator(dk.SDE(hidden_dose, 0.1, breaks=[0.70001, 0.7]), 3.0, **options)
    assert_mean(estimator(torch.zeros(200, 1), 1.0, generator=gen()).x, math.exp(-0.3))
    with pytest.raises(dk.DivkerError, match="breaks"):
        dk.SDE(hidden_dose, 0.1, breaks=["noon"])


@pytest.mark.parametrize("distinct", [3, 500])
def test_each_row_has_its_dose_at_its_own_time(distinct):
    when = torch.linspace(0.2, 0.7, distinct).repeat(500 // distinct)[:, None]
    sde = dk.SDE(lambda t, x, c: 10.0 * ((t > c) & (t < c + 0.1)) + 0 * x, 1.0)
    x = dk.ScoreEstimator(sde, 3.0)(0 * when, 1.0, antithetic=True, context=when).x
    assert (torch.add(*x.chunk(2)) / 2 - 1).abs().max() < 0.01


@pytest.mark.parametrize("dt", [None, 0.05])
def test_a_law_takes_a_short_dose(dt):
    sde = dk.SDE(lambda t, x: 1e4 * ((t > 0.5) & (t < 0.5001)) + 0 * x, 0.5)
    law = LawModule(sde, torch.zeros(1, dtype=torch.float64), 1.0, dt).model
    assert_mean(law.sample(2000, gen()), 1.0)


def test_the_response_to_a_forcing_whose_amplitude_is_zero():
    def pulse(t):
        return ((t > 0.52) & (t < 0.55)) / 0.03

    x0, truth = torch.zeros(40_000, 1), (math.exp(-0.45) - math.exp(-0.48)) / 0.03
    estimator = dk.ScoreEstimator(dk.SDE(lambda t, x, c: -x + c * pulse(t), 1.0))
    x, nu = estimator.context_score(x0, 1.0, x0, generator=gen())
    assert_mean(x * nu, truth)


@pytest.mark.parametrize("frequency", [2.0, 19.0])
def test_the_gradient_in_an_amplitude_that_is_zero(frequency):
    amplitude = torch.zeros((), requires_grad=True)
    sde = dk.SDE(lambda t, x: -x + amplitude * (frequency * t).cos(), 1.0)
    x = dk.ScoreEstimator(sde, 3.0, differentiable=True)(torch.zeros(8, 1), 1.0).x
    truth = (math.cos(frequency) + frequency * math.sin(frequency) - math.exp(-1)) / (1 + frequency**2)
    assert float(torch.autograd.grad(x.mean(), amplitude)[0]) == pytest.approx(truth, rel=0.01)


def test_steps_are_not_reused_once_a_late_branch_has_changed():
    rate, x0 = [2.0], normal(300, 1)
    sde = dk.SDE(lambda t, x: -x if t < 0.8 else -rate[0] * x, 1.0)
    used, fresh = dk.ScoreEstimator(sde, 3.0), dk.ScoreEstimator(sde, 3.0)
    used(x0, 1.0)
    rate[0] = 9.0
    torch.testing.assert_close(used(x0, 1.0, None, gen()), fresh(x0, 1.0, None, gen()))


@pytest.mark.parametrize("quick", [1.0, 5.0], ids=["in the middle", "beyond"])
def test_a_few_rows_with_a_quicker_context_get_accurate_steps(quick):
    sde = dk.SDE(lambda t, x, c: -(1 + 9 * (c == quick)) * x, 1.0)
    estimator, x0, context = (
        dk.ScoreEstimator(sde),
        torch.zeros(200_000, 1),
        torch.tensor([[0.0], [2]]).repeat(100_000, 1),
    )
    estimator(x0, 1.0, context=context)
    context[-10_000:] = quick
    x, nu = (part[-10_000:] for part in estimator(x0, 1.0, None, gen(), context=context))
    assert_mean(torch.cat([20 * x * x, -x * nu], 1), 1.0)


def test_a_check_leaves_the_estimator_as_it_was():
    estimator, x0 = dk.ScoreEstimator(dk.examples.double_well()), normal(500, 1)
    first, steps, state = estimator(x0, 0.2, None, gen()), estimator.steps, estimator.state_dict()
    dk.check(estimator, x0, 0.1, verbose=False)
    assert estimator.steps is steps
    torch.testing.assert_close(estimator.state_dict(), state)
    torch.testing.assert_close(estimator(x0, 0.2, None, gen()), first)


def test_limits_come_before_any_allocation():
    huge, estimator = torch.zeros(1, 1).expand(10**6, 1), dk.ScoreEstimator(dk.SDE(lambda t, x, c=0: -x, 1.0))
    times = torch.linspace(0.1, 1, 1000)
    for call in (
        lambda: estimator(huge, times, antithetic=True),
        lambda: estimator.context_score(huge, times, huge.expand(-1, 50)),
        lambda: dk.fit(huge[:1].expand(2**27, 4), steps=1),
    ):
        with pytest.raises(dk.DivkerError, match="within the limit"):
            call()
