"""The split step is of weak order 2, and takes all that the estimator takes."""

import math

import numpy as np
import pytest
import torch
from known_laws import score_error
from tolerance import CASES
from truth import SYSTEMS, assert_mean, gen, normal, stein_terms

import divker_torch as dk
from divker_torch.solvers.schemes import split
from divker_torch.systems.flat import FlatSDE

F64 = torch.float64


def split_estimator(sde, dt, *arguments, **options):
    return dk.ScoreEstimator(sde, *arguments or ["auto"], dt, scheme="split", **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "steps"),
    [
        ("double well", 25),  # additive noise, from a density
        ("double well, varying noise", 25),  # from a point
        ("oscillator", 40),  # degenerate noise
        ("log-normal, matrix noise", 4),  # commuting noise, which is not proved to be
    ],
)
def test_halving_the_step_quarters_the_error_of_the_score(name, steps):
    case, errors = CASES[name], []
    (x0, score0), T, truth = case.start(400_000), case.times[-1], case.scores()[-1]
    for n in (steps, 2 * steps):
        x, nu = split_estimator(case.sde, T / n, compile=True)(x0, T, score0, gen())
        errors.append(score_error(x, nu, truth(x.double())))
    (coarse, _), (fine, resolution) = errors
    assert fine > 2 * resolution
    assert 1.6 < math.log2(coarse / fine) < 2.6


@pytest.mark.slow
@pytest.mark.parametrize("std", [0.0, 0.5])
def test_halving_the_step_quarters_the_error_of_the_sensitivities(std):
    """To the rate and the noise of `dx = −rate x dt + noise dB`, whose law is normal."""
    sde, errors = dk.SDE(lambda t, x, c: -c[:, :1] * x, lambda t, x, c: c[:, 1]), []
    z, context = normal(400_000, 1), torch.tensor([2.0, 1.0]).expand(400_000, 2)

    def log_density(c, x):
        shrink = (-c[:, :1]).exp()
        variance = (std * shrink) ** 2 + c[:, 1:] ** 2 * (1 - shrink**2) / (2 * c[:, :1])
        return (-((x - shrink) ** 2) / (2 * variance) - variance.log() / 2).sum()

    for dt in (1 / 6, 1 / 12):
        estimator = split_estimator(sde, dt, compile=True)
        x, nu = estimator.context_score(1 + std * z, 1.0, context, -z / std if std else None, gen())
        truth, u = torch.func.grad(log_density)(context, x), (x - x.mean()) / x.std()
        errors.append(torch.stack([((nu - truth) * phi).mean(0) for phi in (u**0, u, u * u - 1)]).norm())
    assert 1.6 < math.log2(errors[0] / errors[1]) < 2.6


def test_a_step_is_right_to_third_order_where_the_noise_does_not_commute():
    """Second moments of `dx = A x dt + Σ Bₖ x dBₖ`, by quadrature over the noise and the coins."""
    (A, *B), x0, eye = normal(3, 2, 2, dtype=F64), torch.tensor([1.0, -0.5], dtype=F64), torch.eye(2, dtype=F64)
    sde = dk.SDE(lambda t, x: x @ A.T, lambda t, x: torch.stack([x @ b.T for b in B], 2), "general")
    generator = torch.kron(A, eye) + torch.kron(eye, A) + sum(torch.kron(b, b) for b in B)
    (nodes, weights), coins = (
        map(torch.tensor, np.polynomial.hermite_e.hermegauss(12)),
        torch.tensor([-1, 1], dtype=F64),
    )
    noise, share = (
        torch.cartesian_prod(nodes, nodes, coins, coins),
        torch.cartesian_prod(weights, weights, coins**2, coins**2).prod(1),
    )

    def error(dt, columns):
        dt, x = torch.tensor(dt, dtype=F64), x0.expand(len(noise), 2)
        x = split.Split().advance(FlatSDE.of(sde, (2,)), 0 * dt, dt, x, noise[:, :columns] * dt.sqrt())
        return ((x.T * share / share.sum() @ x).flatten() - (generator * dt).matrix_exp() @ torch.kron(x0, x0)).norm()

    assert error(0.002, 4) / error(0.001, 4) == pytest.approx(8, rel=0.05)
    assert error(0.002, 2) / error(0.001, 2) == pytest.approx(4, rel=0.05)  # with no coins


def rough_noise(t, x):
    return 1.2 + 0.7 * torch.nn.functional.elu(-2 * x).tanh()  # its second derivative jumps


KINDS = {
    **SYSTEMS,
    "Stratonovich": dk.SDE(SYSTEMS["coupled"].drift, SYSTEMS["coupled"].diffusion, "diagonal", stratonovich=True),
    "one channel": dk.examples.van_der_pol(),
    "a sign change": dk.SDE(lambda t, x: x.flip(1) - 2 * x, lambda t, x: 0.8 * x.sin(), "diagonal"),
    "a kink": dk.SDE(lambda t, x: -4 * x.relu() + x.flip(1), SYSTEMS["isotropic"].diffusion),
    "a kink in the slope of σ": dk.SDE(lambda t, x: -x, rough_noise, "diagonal"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_it_gives_a_score_for_every_kind_of_system(kind):
    x0 = normal(30_000, 2) / 2
    assert_mean(stein_terms(*split_estimator(KINDS[kind], 0.03, 3.0, compile=False)(x0, 0.24, -4 * x0, gen())))


@pytest.mark.slow
@pytest.mark.parametrize(
    "alpha",
    [
        0.0,
        "auto",
        dk.alpha.Safe(),
        dk.alpha.InverseTime(1.0),
        lambda t, x: 3 + 2 * x[:, 0].sin(),
        dk.alpha.Gain([[2, 1], [0, 3]]),
    ],
    ids=lambda alpha: type(alpha).__name__,
)
@pytest.mark.parametrize("start", ["density", "point"])
def test_it_takes_every_alpha_with_or_without_an_initial_score(alpha, start):
    x0 = normal(20_000, 2) / 2 * (start == "density")
    estimator = split_estimator(SYSTEMS["isotropic"], 0.04, alpha, compile=False)
    assert_mean(stein_terms(*estimator(x0, 0.24, -4 * x0 if start == "density" else None, gen())))


def test_many_channels_take_an_estimated_correction(monkeypatch):
    monkeypatch.setattr(split.Split, "most_sweeps", 1)
    x0, sde = normal(40_000, 2) / 2, SYSTEMS["general"]
    x, nu = split_estimator(sde, 0.03, 3.0, compile=False)(x0, 0.24, -4 * x0, gen())
    assert_mean(stein_terms(x, nu))
    assert_mean(
        (x - dk.ScoreEstimator(sde, 3.0, 0.004, compile=False, scheme="expanded")(x0, 0.24, -4 * x0, gen(1)).x)
        * x0.cos()
    )


def test_exact_traces_and_compiling_change_no_path():
    x0, sde = normal(64, 2, dtype=F64), SYSTEMS["elementwise"]
    plain = split_estimator(sde, 0.05, 3.0, compile=False)(x0, 0.2, -x0, gen())
    torch.testing.assert_close(split_estimator(sde, 0.05, 3.0, compile=True)(x0, 0.2, -x0, gen()), plain)
    torch.testing.assert_close(split_estimator(sde, 0.05, 3.0, traces="exact")(x0, 0.2, -x0, gen()).x, plain.x)


@pytest.mark.parametrize("known", [True, False])
def test_gradients_flow_through_it(known):
    x0 = normal(4, 2, dtype=F64)

    def run(c):
        sde = dk.SDE(lambda t, x: -c[0] * x**3, lambda t, x: 1 + c[1] * x[:, 0].sin())
        return tuple(split_estimator(sde, 0.05, 3.0, differentiable=True)(x0, 0.1, -x0 if known else None, gen()))

    assert torch.autograd.gradcheck(run, torch.tensor([0.7, 0.3], dtype=F64, requires_grad=True), fast_mode=True)
