import io

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from truth import SYSTEMS, assert_mean, gen, normal, stein_terms

import divker_torch as dk
from divker_torch.diffusion.targets import DivergenceKernel
from divker_torch.scores.checks.quadrature import euler_density

SCHEDULES = {
    "constant": lambda: dk.alpha.Constant(5),
    "inverse_time": lambda: dk.alpha.InverseTime(3),
    "piecewise": lambda: dk.alpha.Piecewise([0.1], [2, 12]),
    "function": lambda: lambda t, x: 12 + 11 * (3 * x[:, 0]).sin(),
    "noise_scaled": lambda: dk.alpha.NoiseScaled(8),
    "matrix": lambda: dk.alpha.Matrix([[6.0, 3.0], [-1.0, 4.0]]),
    "gaussian": dk.alpha.Gaussian,
    "safe": lambda: dk.alpha.Safe(paths=64),
    "auto": lambda: dk.alpha.Auto(paths=128),
    "auto, one rate": lambda: dk.alpha.Auto(per_coordinate=False, paths=128),
}


@pytest.mark.parametrize("name", SCHEDULES)
def test_every_schedule_gives_the_score(name):
    x0 = normal(20_000, 2)
    assert_mean(
        stein_terms(
            *dk.ScoreEstimator(SYSTEMS["isotropic"], SCHEDULES[name](), 0.005, scheme="expanded")(x0, 0.2, -x0, gen())
        )
    )


@given(
    name=st.sampled_from([name for name in SCHEDULES if name != "matrix"]),
    event=st.lists(st.integers(1, 3), min_size=1, max_size=3),
    rows=st.integers(1, 5),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    gaps=st.lists(st.floats(0.001, 0.05), min_size=1, max_size=4),
    t0=st.floats(-1, 1),
    dt=st.floats(0.02, 0.1),
)
def test_any_shape_grid_and_schedule_renews_nu_on_the_first_step(name, event, rows, dtype, gaps, t0, dt):
    """Under Brownian motion with drift, the first step's score sample is known exactly."""
    alpha = (lambda t, x: 3 + x.flatten(1)[:, 0].sin()) if name == "function" else SCHEDULES[name]()
    x0, times = normal(rows, *event, dtype=dtype), t0 + np.cumsum([0.01, *gaps])
    xs, nus = dk.ScoreEstimator(dk.SDE(lambda t, x: torch.ones_like(x), 2.0), alpha, dt, scheme="expanded")(
        x0, times, None, gen(), t0=t0
    )
    assert xs.shape == nus.shape == (len(times), *x0.shape)
    assert xs.dtype == nus.dtype == dtype
    assert nus.isfinite().all()
    torch.testing.assert_close(nus[0], -(xs[0] - x0 - 0.01) / (4 * 0.01), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    "alpha", [0.0, dk.alpha.InverseTime(), lambda t, x: 1 / t], ids=["gained", "class", "function"]
)
def test_one_over_t_is_added_only_where_it_is_missing(alpha):
    x0 = normal(5, 2, dtype=torch.float64)
    x, nu = dk.ScoreEstimator(dk.SDE(lambda t, x: 0 * x, 1.0), alpha, 0.1, scheme="expanded")(x0, 2.0, generator=gen())
    torch.testing.assert_close(nu, -(x - x0) / 2)


def test_piecewise_changes_at_its_break():
    x0, sde = normal(5, 2), SYSTEMS["isotropic"]
    runs = [
        dk.ScoreEstimator(sde, alpha, 0.01, scheme="expanded")(x0, 0.2, -x0, gen())
        for alpha in (SCHEDULES["piecewise"](), lambda t, x: 2 + 10 * (t > 0.105))
    ]
    torch.testing.assert_close(*runs)


def test_safe_rule_measures_the_contraction():
    estimator, x0 = (
        dk.ScoreEstimator(dk.examples.relaxation([1.0, 6.0]), dk.alpha.Safe(2.0, 64), 0.01, scheme="expanded"),
        normal(64, 2),
    )
    estimator(x0, 1.0, -x0, gen())
    assert estimator.alpha.mean_rate[0] == pytest.approx(2 * 6.0, rel=0.05)


def test_auto_has_a_fifth_of_the_excess_variance_of_the_papers_constant():
    sde, x0 = dk.examples.cubic(), normal(10_000, 1)
    truth = euler_density(sde, torch.linspace(0, 1.5, 376, dtype=torch.float64), 0, 1)
    runs = (dk.ScoreEstimator(sde, alpha, 0.004, scheme="expanded")(x0, 1.5, -x0, gen()) for alpha in ("auto", 10.0))
    auto, constant = ((nu - truth.score(x)).square().mean() for x, nu in runs)
    assert auto < constant / 5


def test_auto_finds_a_rate_for_each_coordinate():
    """At equilibrium the best α is twice the rate, and leaves no excess variance."""
    rates = torch.tensor([0.5, 20.0])
    x0 = normal(2000, 2) / (2 * rates).sqrt()
    x, nu = dk.ScoreEstimator(dk.examples.relaxation(rates.tolist()), "auto", 0.002, scheme="expanded")(
        x0, 0.2, -2 * rates * x0, gen()
    )
    assert ((nu + 2 * rates * x).square().mean(0) < 0.02 * 2 * rates).all()


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "calls"), [(1, 250), (32, 60)])
def test_auto_is_unbiased_for_small_batches(rows, calls):
    """A schedule fitted on a path's own start would shrink ν₀ most where it is large."""
    estimator, g = (
        dk.ScoreEstimator(dk.SDE(lambda t, x: -x, 1.0), dk.alpha.Auto(paths=32), 0.1, scheme="expanded"),
        gen(),
    )
    variance = 0.9**4 + 0.1 * (1 + 0.9**2)
    runs = [estimator(x0, 0.2, -x0, g) for x0 in normal(calls, rows, 1)]
    assert_mean(torch.stack([((nu + x / variance) * x).mean() for x, nu in runs]))


def test_each_fold_is_fitted_without_its_own_start_points():
    sde, x0 = dk.examples.cubic(), normal(64, 1)
    moved = x0.clone()
    moved[0] = 2.5
    before, after = (
        dk.ScoreEstimator(sde, "auto", 0.01, scheme="expanded")(x, 0.05, -x, gen()).nu for x in (x0, moved)
    )
    assert (before == after).sum() == 31  # the rest of row 0's fold


def test_a_fit_can_be_frozen_saved_plotted_and_reused():
    sde, x0 = SYSTEMS["isotropic"], normal(20_000, 2)
    first = dk.ScoreEstimator(sde, "auto", 0.01, scheme="expanded")
    with pytest.raises(dk.DivkerError, match="not been fitted"):
        first.alpha.freeze()
    first(x0[:500], 0.1, generator=gen())
    first.alpha.freeze()
    torch.save(first.state_dict(), file := io.BytesIO())
    second = dk.ScoreEstimator(sde, "auto", 0.01, scheme="expanded")
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    torch.testing.assert_close(
        second(x0[:9], 0.1, generator=gen()), first(x0[:9], 0.1, generator=gen()), rtol=0, atol=0
    )
    assert_mean(stein_terms(*dk.ScoreEstimator(sde, second.alpha, 0.004, scheme="expanded")(x0, 0.2, generator=gen())))
    assert torch.equal(second.alpha.table, first.alpha.table)
    assert second.alpha.plot().lines[0].get_ydata()[0] == pytest.approx(1 / 0.01, rel=1e-3)


def test_auto_finds_rates_that_lie_along_rotated_axes():
    Q, rates = torch.linalg.qr(normal(4, 4))[0], torch.tensor([0.2, 1, 8, 40])
    shrink, x0 = (1 - rates * 0.004) ** 2, normal(2000, 4)
    precision = Q / (shrink**125 + 0.004 * (1 - shrink**125) / (1 - shrink)) @ Q.T
    estimator = dk.ScoreEstimator(dk.SDE(lambda t, x: -(x @ Q * rates) @ Q.T, 1.0), "auto", 0.004, scheme="expanded")
    x, nu = estimator(x0, 0.5, -x0, gen())
    assert (nu + x @ precision).square().sum(1).mean() < 0.02 * precision.trace()
    other = dk.ScoreEstimator(estimator.sde, "auto", 0.004, scheme="expanded")
    other.load_state_dict(estimator.state_dict())
    other.alpha.freeze()
    x, nu = other(x0, 0.5, -x0, gen(1))
    assert (nu + x @ precision).square().sum(1).mean() < 0.02 * precision.trace()


@pytest.mark.parametrize(("sde", "M"), [(dk.examples.double_well(), 6), (dk.examples.ring(), 200)])
def test_auto_keeps_no_matrix_where_none_helps_or_the_state_is_large(sde, M):
    estimator, x0 = dk.ScoreEstimator(sde, "auto", 0.01, scheme="expanded"), normal(500, M)
    estimator(x0, 0.2, -x0, gen())
    assert estimator.alpha.table.shape == (20, 3, M)


def test_a_fit_is_recalled_only_where_that_is_safe(monkeypatch):
    fits, fit, rate = [], dk.alpha.Auto.fit, torch.ones(())
    monkeypatch.setattr(dk.alpha.Auto, "fit", lambda *args: fits.append(1) or fit(*args))
    estimator, x0 = (
        dk.ScoreEstimator(dk.SDE(lambda t, x: -rate * x**3, 1.0), dt=0.02, scheme="expanded"),
        normal(4000, 1),
    )

    def fitted_anew(x0, T=0.1, scale=1.0):
        fits.clear()
        return estimator(scale * x0, T, -x0 / scale, gen()).nu, bool(fits)

    (first, made), (second, remade) = fitted_anew(x0), fitted_anew(x0)
    assert (made, remade, torch.equal(first, second)) == (True, False, True)
    assert not fitted_anew(normal(4000, 1, seed=2))[1]
    assert fitted_anew(x0.flip(0))[1]  # these rows would meet an α that has seen them
    assert fitted_anew(normal(4000, 1, seed=3), scale=0.5)[1]
    assert fitted_anew(x0, T=0.2)[1]
    rate.mul_(2)
    assert fitted_anew(x0, T=0.2)[1]


def test_in_training_auto_is_as_good_as_the_best_rate_known_by_hand():
    """Under sinh the process is linear in another coordinate, and 1/t + 2 is about the best there is."""
    process, x0 = dk.processes.Sinh(steps=48), (0.5 * normal(1000, 16)).sinh()
    sizes = []
    for target in (DivergenceKernel("auto", "auto"), DivergenceKernel(dk.alpha.InverseTime(2.0), "auto")):
        target.prepare(process, x0, gen())
        pairs = list(target.pairs(process, x0, gen(1)))[24:]
        sizes.append(torch.stack([(process.diffusion(0, x) * nu).square().mean() for x, nu in pairs]).mean())
    assert sizes[0] < 1.02 * sizes[1]
