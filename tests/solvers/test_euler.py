"""The covector's step, term by term, against the discrete theorem. These tests have no sampling error."""

import itertools

import numpy as np
import pytest
import torch
from truth import SYSTEMS, assert_mean, elementwise, exact_step, gen, increments, noise_matrix, normal, stein_terms

import divker_torch as dk

F64 = torch.float64
T0 = torch.tensor(0.01, dtype=F64)


def scalar_alpha(t, x):
    return 3 + 2 * torch.sin(x[..., 0] - 2 * x[..., 1])


def matrix_alpha(t, x):
    return 3 * torch.eye(x.shape[-1]) + torch.sin(x[..., :, None] + 2 * x[..., None, :])


ALPHAS = {"scalar": (scalar_alpha, scalar_alpha), "matrix": (matrix_alpha, dk.alpha.Matrix(matrix_alpha))}


def one_step_error(sde, dt, kind="scalar", **options):
    x, nu = normal(6, 3, dtype=F64), normal(6, 3, seed=2, dtype=F64)
    function, alpha = ALPHAS[kind]
    x1, nu1 = dk.ScoreEstimator(sde, alpha, dt, **{"scheme": "expanded"} | options)(x, 0.01 + dt, nu, gen(), t0=0.01)
    rows = zip(x, nu, increments(sde, T0, dt, x, x1), strict=True)
    expected = torch.stack([exact_step(sde, T0, dt, *row, lambda y: function(T0, y)) for row in rows])
    return (nu1 - expected).abs().max()


@pytest.mark.parametrize("kind", ALPHAS)
@pytest.mark.parametrize("name", SYSTEMS)
def test_exact_scheme_is_the_discrete_theorem(name, kind):
    assert one_step_error(SYSTEMS[name], 0.01, kind, scheme="exact") < 1e-10


@pytest.mark.parametrize("name", SYSTEMS)
def test_expanded_scheme_has_every_term_of_order_dt(name):
    # A missing term would leave an error of dt or more; what remains is of order dt^1.5.
    dt = 1e-8
    assert one_step_error(SYSTEMS[name], dt, traces="exact") < 0.01 * dt


@pytest.mark.parametrize(
    "diffusion", [lambda t, x: x.new_ones(len(x)), lambda t, x: 1 + 0 * x.sum(1)], ids=["additive", "computed from x"]
)
def test_expanded_scheme_inverts_a_linear_drift_to_second_order(diffusion):
    # Stopping at first order would leave about (3 dt)² |ν|.
    dt = 1e-4
    assert one_step_error(dk.SDE(lambda t, x: -3 * x.roll(1, -1), diffusion), dt) < 0.1 * dt**2


@pytest.mark.parametrize("name", SYSTEMS)
def test_probes_average_to_the_exact_traces(name):
    x = normal(1, 3, dtype=F64).expand(4000, 3)
    probed, exact = (
        dk.ScoreEstimator(SYSTEMS[name], 2.0, 0.01, traces=t, scheme="expanded")(x, 0.01, -x, gen())
        for t in ("probe", "exact")
    )
    difference = probed.nu - exact.nu
    assert difference.std(0).min() > 1e-4
    assert_mean(torch.cat([difference, difference * (exact.x - x)], 1))


def test_augmented_system_is_the_papers_first_theorem():
    """For F = −x³ + sin(x) rolled and σ = 0.5 + exp(−|x|²), with the derivatives worked out by hand."""
    sde = dk.SDE(lambda t, x: -(x**3) + x.roll(1, 1).sin(), lambda t, x: 0.5 + torch.exp(-(x * x).sum(1)))
    x, nu, alpha, eye = 0.6 * normal(3, dtype=F64), normal(3, seed=2, dtype=F64), 4.0, torch.eye(3, dtype=F64)
    bump = torch.exp(-x @ x)
    slope, hessian = -2 * x * bump, (4 * x.outer(x) - 2 * eye) * bump
    grad_F = torch.diag(-3 * x**2) + eye.roll(1, 0) * x.cos()
    d_nu = (slope.outer(slope) - grad_F.T - alpha * eye) @ nu + 6 * x + hessian @ slope + slope * hessian.trace()
    noise = -(slope.outer(nu) + hessian + alpha / (0.5 + bump) * eye)
    system, y = dk.CovectorSDE(sde, alpha, traces="exact"), torch.cat([x, nu])[None]
    torch.testing.assert_close(system.f(T0, y)[0, 3:], d_nu)
    torch.testing.assert_close(system.g(T0, y)[0], torch.cat([(0.5 + bump) * eye, noise]))


@pytest.mark.parametrize("name", SYSTEMS)
def test_with_a_horizon_the_state_is_t_over_T_times_the_covector_under_alpha_plus_one_over_t(name):
    x, nu, T = normal(4, 2, dtype=F64), normal(4, 2, seed=2, dtype=F64), 0.05
    running = dk.CovectorSDE(SYSTEMS[name], 3 + 1 / float(T0), traces="exact")
    scaled = dk.CovectorSDE(SYSTEMS[name], 3.0, horizon=T, traces="exact")
    y, s = torch.cat([x, nu], 1), torch.tensor([1, 1, T0 / T, T0 / T], dtype=F64)
    torch.testing.assert_close(scaled.f(T0, s * y), s * running.f(T0, y) + torch.cat([0 * x, nu / T], 1))
    torch.testing.assert_close(scaled.g(T0, s * y), s[:, None] * running.g(T0, y))


@pytest.mark.parametrize("kind", ALPHAS)
@pytest.mark.parametrize("name", SYSTEMS)
def test_augmented_system_is_the_limit_of_the_discrete_theorem(name, kind):
    """Its drift is the mean of the exact step, and its noise the step's response to ΔB; ∇α must be there."""
    sde, (function, alpha), dt = SYSTEMS[name], ALPHAS[kind], 1e-7
    x, nu = normal(2, dtype=F64), normal(2, seed=2, dtype=F64)
    signs = torch.tensor(list(itertools.product([-1.0, 1.0], repeat=2)), dtype=F64)
    changes = torch.stack([exact_step(sde, T0, dt, x, nu, s * dt**0.5, lambda y: function(T0, y)) - nu for s in signs])
    system, y = dk.CovectorSDE(sde, alpha, traces="exact"), torch.cat([x, nu])[None]
    torch.testing.assert_close(system.f(T0, y)[0, 2:], changes.mean(0) / dt, atol=1e-3, rtol=0)
    expected = torch.cat([noise_matrix(sde, T0, x), changes.T @ signs / 4 / dt**0.5])
    torch.testing.assert_close(system.g(T0, y)[0], expected, atol=1e-3, rtol=0)


def test_kernel_formula_is_the_papers_sum_for_any_beta():
    def beta(t):
        return 0.3 + 0.7 * t**2

    sde, dt, times = dk.SDE(lambda t, x: -(x**3), 0.8), 0.1, torch.linspace(0, 1, 11, dtype=F64)
    x0 = 0.5 * normal(5, 1, dtype=F64)
    xs, nus = dk.ScoreEstimator(sde, dk.alpha.Beta(beta), dt, formula="kernel")(x0, times, -4 * x0, gen())
    dB = (xs[1:] - xs[:-1] + xs[:-1] ** 3 * dt) / 0.8
    b = beta(times)[:, None, None]
    total = b[0] * -4 * x0 + ((b[1:] - b[:-1] * (1 - 3 * xs[:-1] ** 2 * dt)) * -dB / dt).sum(0) / 0.8
    torch.testing.assert_close(nus[-1], total)


def test_running_form_is_the_papers_form_without_the_initial_score():
    """The paper's recursion, with its weights n/N, holds t/T times the running ν."""
    N, dt, x0 = 10, 0.01, 0.5 * normal(5, 1, dtype=F64)
    xs, nus = dk.ScoreEstimator(dk.examples.cubic(), 0.0, dt, scheme="exact")(x0, np.arange(1, N + 1) * dt, None, gen())
    nu = torch.zeros_like(x0)
    for n, (x, x_next) in enumerate(zip([x0, *xs], xs, strict=False)):
        bump = torch.exp(-x * x)
        dB = (x_next - x + x**3 * dt) / (0.5 + bump)
        slope = 1 - 3 * x * x * dt - 2 * x * bump * dB
        divergence = (-6 * x * dt + (4 * x * x - 2) * bump * dB) / slope
        nu = (nu - n / N * divergence) / slope - dB / dt / (N * (0.5 + bump))
        torch.testing.assert_close(nu, nus[n] * (n + 1) / N)


@pytest.mark.parametrize("options", [{}, {"scheme": "exact"}])
@pytest.mark.parametrize("name", ["isotropic", "general"])
def test_backward_form_equals_the_forward_one_on_every_path(name, options):
    estimator, x0 = (
        dk.ScoreEstimator(SYSTEMS[name], scalar_alpha, 0.01, chunk_size=4, **{"scheme": "expanded"} | options),
        normal(7, 3, dtype=F64),
    )
    for v, score0 in ((normal(3, dtype=F64), -x0), (normal(7, 3, dtype=F64), None), (torch.sin, -x0)):
        x, nu = estimator(x0, 0.05, score0, gen())
        backward = estimator.directional(x0, 0.05, v, score0, gen())
        torch.testing.assert_close(backward.x, x)
        torch.testing.assert_close(backward.derivative, (nu * (v(x) if callable(v) else v)).sum(1))


def test_gaussian_schedule_is_denoising_score_matching_on_every_path():
    c, sigma, grid = 0.7, 1.3, 2 * torch.linspace(0, 1, 21, dtype=F64) ** 2
    estimator = dk.ScoreEstimator(dk.SDE(lambda t, x: -c * x, sigma), dk.alpha.Gaussian(c), scheme="exact")
    mean, variance = normal(8, 2, dtype=F64), 0.0
    for x, nu, dt in zip(*estimator(mean, grid[1:], generator=gen(), grid=grid), grid.diff(), strict=True):
        mean, variance = (1 - c * dt) * mean, (1 - c * dt) ** 2 * variance + sigma**2 * dt
        torch.testing.assert_close(nu, -(x - mean) / variance, rtol=1e-11, atol=1e-11)


def test_the_exact_scheme_by_coordinate_is_the_dense_one_and_needs_no_matrix(monkeypatch):
    sde, x0 = dk.SDE(lambda t, x: -(x**3), elementwise, "diagonal"), normal(9, 3, dtype=torch.float64)
    dense = dk.SDE(lambda t, x: -(x.roll(1, 1) ** 3).roll(-1, 1), elementwise, "diagonal")
    expected = dk.ScoreEstimator(dense, 3.0, 0.002, scheme="exact")(x0, 0.01, -x0, gen())
    monkeypatch.setattr("divker_torch.solvers.schemes.base.carry_through", None)
    monkeypatch.setattr("divker_torch.systems.inspection._suits_columns", lambda *_: True)
    for scheme in ("exact", "auto"):
        torch.testing.assert_close(dk.ScoreEstimator(sde, 3.0, 0.002, scheme=scheme)(x0, 0.01, -x0, gen()), expected)


def test_the_exact_scheme_by_coordinate_is_unbiased_where_steps_fold():
    """With steps this long, many have a slope below 0."""
    sde, x0 = dk.SDE(lambda t, x: -x - (2 * x).sin(), lambda t, x: 1.5 + (1.5 * x).sin()), normal(400_000, 1)
    assert_mean(stein_terms(*dk.ScoreEstimator(sde, 2.0, 0.25, scheme="exact")(x0, 0.5, -x0, gen())))
