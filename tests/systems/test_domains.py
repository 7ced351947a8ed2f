"""Walls, circles and spheres: in the estimator, the verdict, sensitivities, laws and bridges."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st
from truth import assert_mean, gen, normal

import divker_torch as dk
from divker_torch.domains import Periodic, Reflecting, Sphere
from divker_torch.laws.bridges import BackwardChain
from divker_torch.laws.chain import Chain, Layout
from divker_torch.systems.sde import no_drift


def between_walls(F, sigma, start, T, cells=300):
    """The Fokker-Planck equation on (0, 1), by finite volumes: the cells' middles and the density there."""
    edges, h = np.linspace(0, 1, cells + 1), 1 / cells
    middles, k, A = edges[:-1] + h / 2, np.arange(cells - 1), np.zeros((cells, cells))
    f, D = F(edges[1:-1]), sigma(middles) ** 2 / 2
    for column, flux in ((k, (f / 2 + D[:-1] / h) / h), (k + 1, (f / 2 - D[1:] / h) / h)):
        A[k, column] -= flux
        A[k + 1, column] += flux
    return middles, scipy.linalg.expm(A * T) @ np.maximum(0, 1 - abs(middles - start) / h) / h


def tilt(x):
    return 2 * x - 1.5


def widening(x):
    return 0.7 + 0.4 * x


def walled(unit=1.0, shift=0.0):
    return dk.SDE(
        lambda t, x: unit * tilt((x - shift) / unit),
        lambda t, x: unit * widening((x - shift) / unit),
        "diagonal",
        domain=Reflecting(shift, shift + unit),
    )


def cross(x):
    a, b, c = x.T
    return torch.stack([torch.stack(row, 1) for row in ([0 * a, -c, b], [c, 0 * a, -a], [-b, a, 0 * a])], 1)


BOX = dk.SDE(
    lambda t, x: torch.stack([2 * x[:, 0] - 1.5 + 2 * x[:, 1], -2 * x[:, 0] - x[:, 1]], 1),
    lambda t, x: 0.5 + (0.5 + 0.3 * x) * x.flip(1),
    "diagonal",
    domain=Reflecting(0, 1),
)
TORUS = dk.SDE(
    lambda t, x: 1 + 2 * (x.flip(1) - x).sin(), lambda t, x: 1 + 0.4 * x.flip(1).cos(), "diagonal", domain=Periodic()
)
SPHERES = {
    "isotropic": dk.SDE(lambda t, x: x.roll(1, 1), lambda t, x: 0.8 + 0.3 * x[:, 2], domain=Sphere()),
    "rotations": dk.SDE(
        lambda t, x: x.roll(1, 1), lambda t, x: (1 + 0.3 * x[:, 2, None, None]) * cross(x), "general", domain=Sphere()
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "shift"), [(1.0, 0.0), (3e-4, -2e-4)])
def test_between_walls_the_default_meets_its_tolerance(unit, shift):
    estimator, x0 = dk.ScoreEstimator(walled(unit, shift)), torch.full((200_000, 1), shift + unit / 2)
    x, nu = estimator(x0, 0.5, generator=gen())
    assert shift <= x.double().min() <= x.double().max() <= shift + unit
    u, order = ((x[:, 0].double() - shift) / unit).sort()
    middles, h = between_walls(tilt, widening, 0.5, 0.5)
    truth = torch.from_numpy(np.interp(u, middles, np.gradient(np.log(h), middles)))
    misses = (nu[order, 0] * unit - truth).view(10, -1)
    squares = misses.mean(1) ** 2 - misses.var(1) / misses.shape[1]  # less what sampling adds, which is 0.6%
    assert squares.mean() < 0.01**2 * truth.square().mean()
    assert estimator.steps.error <= 0.01


def test_brownian_motion_between_walls_is_exact_for_steps_of_any_length():
    x, nu = dk.ScoreEstimator(dk.SDE(no_drift, 1.0, domain=Reflecting(0, 1)), dt=0.1, scheme="expanded")(
        torch.full((40_000, 1), 0.1), 0.2, generator=gen()
    )
    cosine = (math.pi * x).cos()
    assert_mean(cosine, math.cos(0.1 * math.pi) * math.exp(-(math.pi**2) * 0.1))
    assert_mean(nu * (math.pi * x).sin() + math.pi * cosine)


def test_steins_identity_in_a_box_with_coupled_drift_and_noise():
    x, nu = dk.ScoreEstimator(BOX, dt=0.001, compile=True, scheme="expanded")(
        torch.full((60_000, 2), 0.3), 0.3, generator=gen()
    )
    angles = math.pi * x
    across = nu * angles.sin() + math.pi * angles.cos()
    assert_mean(torch.cat([across, across * angles.flip(1).cos(), across * (2 * angles.flip(1)).cos()], 1))


def test_steins_identity_on_a_torus_from_any_period():
    x0 = torch.tensor([3.0 + 4 * math.pi, -3.0]).repeat(20_000, 1)
    x, nu = dk.ScoreEstimator(TORUS, dt=0.01, compile=True, scheme="expanded")(x0, 0.7, generator=gen())
    assert -math.pi <= x.double().min() < -3.1 < 3.1 < x.double().max() < math.pi
    total = x.sum(1, keepdim=True)
    assert_mean(torch.cat([nu * x.sin() + x.cos(), nu * x.cos() - x.sin(), nu * total.sin() + total.cos()], 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "M", "compile"), [("isotropic", 3, True), ("isotropic", 6, False), ("rotations", 3, False)]
)
def test_steins_identity_on_a_sphere(name, M, compile):
    x, nu = dk.ScoreEstimator(SPHERES[name], dt=0.005, compile=compile, scheme="expanded")(
        torch.eye(M)[:1].repeat(8000, 1), 0.3, None, gen()
    )
    assert (x.norm(dim=1) - 1).abs().max() < 1e-6
    assert (x * nu).sum(1).abs().max() < 1e-4
    y, mu = x.roll(1, 1), nu.roll(1, 1)
    assert_mean(torch.cat([nu - (M - 1) * x, nu * y + mu * x - 2 * M * x * y], 1))  # the Laplacian's eigenfunctions


def test_walls_circles_and_unbounded_coordinates_mix_under_degenerate_noise():
    def drift(t, x):
        return torch.stack([x[:, 1], -x[:, 0].sin() - x[:, 1] + x[:, 2], -1 - x[:, 0].cos()], 1)

    sde = dk.SDE(drift, torch.tensor([0.0, 1, 1]), "diagonal", domain=[Periodic(), None, Reflecting(0)])
    x, nu = dk.ScoreEstimator(sde, dt=0.004, scheme="expanded")(
        torch.tensor([3.0, 0.5, 0.2]).repeat(10_000, 1), 1.0, generator=gen()
    )
    (angle, speed, height), (a, b, c) = x.T, nu.T
    assert angle.abs().max() <= math.pi
    assert height.min() >= 0
    assert_mean(torch.stack([a * angle.sin() + angle.cos(), b * speed + 1, b * height, c * height + 1], 1))


@given(st.floats(-1e3, 1e3), st.floats(1e-3, 1e3), st.booleans(), st.sampled_from([torch.float32, torch.float64]))
def test_states_never_leave_a_box(low, length, periodic, dtype):
    space = (Periodic if periodic else Reflecting)(low, low + length)
    shares = torch.cat([5 * normal(200, 1), torch.arange(-3, 4)[:, None]]).double()
    x = space.end_step((low + length * shares).to(dtype))
    assert low <= x.double().min() <= x.double().max() <= low + length
    assert torch.equal(space.end_step(x), x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sde", "start"),
    [(walled(), [0.5]), (TORUS, [3.0, -3.0]), (SPHERES["isotropic"], [1.0, 0, 0])],
    ids=["walls", "torus", "sphere"],
)
def test_the_verdict_passes_a_right_score_and_fails_a_wrong_one(sde, start):
    class Overconfident(dk.ScoreEstimator):
        def forward(self, *args, **kwargs):
            x, nu = super().forward(*args, **kwargs)
            return x, 1.3 * nu

    x0 = torch.tensor(start).repeat(10_000, 1)
    verdicts = [
        dk.check(kind(sde, dt=0.004, scheme="expanded"), x0, 0.2, None, gen())
        for kind in (dk.ScoreEstimator, Overconfident)
    ]
    assert [verdict.ok for verdict in verdicts] == [True, False]


@pytest.mark.slow
def test_sensitivities_between_walls():
    sde = dk.SDE(
        lambda t, x, c: tilt(x) + c[:, :1], lambda t, x, c: c[:, 1:] * widening(x), "diagonal", domain=Reflecting(0, 1)
    )
    context = torch.tensor([0.0, 1.0]).expand(40_000, 2)
    x, nu = dk.ScoreEstimator(sde, dt=0.001, scheme="expanded").context_score(
        torch.full((40_000, 1), 0.3), 0.3, context, generator=gen()
    )

    def mean(a, b):
        middles, h = between_walls(lambda x: tilt(x) + a, lambda x: b * widening(x), 0.3, 0.3)
        return (middles * h).mean()

    assert_mean((x - mean(0, 1)) * nu, [50 * (mean(0.01, 1) - mean(-0.01, 1)), 50 * (mean(0, 1.01) - mean(0, 0.99))])


@pytest.mark.parametrize(("domain", "start", "M"), [(Sphere(), [1.0, 0, 0], 3), (Periodic(), [0.0], 2)])
def test_sensitivities_of_brownian_motion_on_a_sphere_and_a_circle(domain, start, M):
    sde, x0 = dk.SDE(no_drift, lambda t, x, c: c[:, 0], domain=domain), torch.tensor(start).repeat(10_000, 1)
    x, nu = dk.ScoreEstimator(sde, dt=0.01, scheme="expanded").context_score(
        x0, 0.6, torch.ones(10_000, 1), generator=gen()
    )
    height, rate = x[:, :1] if M == 3 else x.cos(), 0.3 * (M - 1)
    assert_mean((height - math.exp(-rate)) * nu, -2 * rate * math.exp(-rate))


def on_the_circle(x, t):
    return sum(torch.distributions.Normal(3.0 + math.tau * k, t**0.5).log_prob(x[:, 0]).exp() for k in (-1, 0, 1)).log()


def on_the_sphere(x, t):
    weights = [(2 * k + 1) / (4 * math.pi) * math.exp(-k * (k + 1) * t / 2) for k in range(30)]
    return torch.from_numpy(np.polynomial.legendre.legval(x[:, 0].double().numpy(), weights)).log().float()


def at_the_walls(x, t):
    return torch.from_numpy(np.interp(x[:, 0], *between_walls(tilt, widening, 0.5, t))).log().float()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sde", "start", "end", "T", "truth"),
    [
        (walled(), [0.5], [0.15], 0.3, at_the_walls),
        (dk.SDE(no_drift, 1.0, domain=Periodic()), [3.0], [-2.0], 2.0, on_the_circle),
        (dk.SDE(no_drift, 1.0, domain=Sphere()), [1.0, 0, 0], [0.6, 0.8, 0], 0.5, on_the_sphere),
    ],
    ids=["walls", "circle", "sphere"],
)
def test_a_law_and_its_bridges(sde, start, end, T, truth):
    law = dk.learn_law(sde, start, T, dt=T / 40, steps=400, paths=1024, progress=False, scheme="expanded")
    x, found = law.sample(300, gen()), law.bridge(end, 500, gen())
    assert (law.log_prob(T, x) - truth(x, T)).abs().mean() < 0.05
    assert found.ess > 0.5
    assert (
        abs(found.log_density - truth(torch.tensor([end]), T)) < 4 * found.log_density_error + 0.03
    )  # the steps' error
    states = found.paths.flatten(0, 1)
    torch.testing.assert_close(sde.space.end_step(states), states)


def test_a_bridges_weights_are_exact_at_walls_whatever_the_score():
    sde = dk.SDE(lambda t, x: -2 + 0 * x, lambda t, x: widening(x), "diagonal", domain=Reflecting(0, 1))
    chain = Chain(sde, torch.tensor([[0.05]], dtype=torch.float64), Layout(0.06, 0.02, "expanded", 1))
    with torch.no_grad():
        log_weights = BackwardChain(chain, lambda t, x: 0 * x, 1, gen())(chain.starts + 0.05, 40_000)[1]
    y = np.arange(0.0005, 1, 0.001)[:, None]

    def step(x, y):
        law = scipy.stats.norm(x - 0.04, widening(x) * 0.02**0.5)
        return law.pdf(y) + law.pdf(-y) + law.pdf(2 - y)

    assert_mean(log_weights.exp(), (step(y.T, 0.1) @ step(y.T, y) @ step(0.05, y)).item() * 1e-6)


@pytest.mark.parametrize(
    ("sde", "start", "options", "message"),
    [
        (walled(), [[0.5], [1.5]], {}, "row 1 has 1.5 in coordinate 0"),
        (SPHERES["isotropic"], [[1.0, 0, 0], [1, 1, 0]], {}, "row 1 has the length 1.414"),
        (dk.SDE(lambda t, x: -x, 1.0, domain=Periodic()), [[0.0]], {}, "the domain's period"),
        (dk.SDE(no_drift, lambda t, x: x.sqrt(), domain=Reflecting(0)), [[1.0]], {}, "has none there"),
        (dk.SDE(no_drift, torch.ones(2, 2).tril(), "general", domain=Reflecting(0)), [[1.0, 1]], {}, "slant"),
        (dk.SDE(no_drift, 1.0, domain=[Periodic(), None]), [[0.0, 0, 0]], {}, "3,., but got one for 2"),
        (TORUS, [[0.0, 0]], {"solver": "torchsde"}, "default formula and solver"),
    ],
)
def test_what_cannot_be_done_is_refused(sde, start, options, message):
    with pytest.raises(dk.DivkerError, match=message):
        dk.ScoreEstimator(sde, **options)(torch.tensor(start), 0.1)


def test_senseless_domains_are_refused():
    for make in (
        lambda: Reflecting(1, 0),
        lambda: Periodic(0, math.inf),
        lambda: Periodic("a", 1),
        lambda: dk.SDE(no_drift, 1.0, domain=[Sphere(), None]),
        lambda: dk.SDE(no_drift, 1.0, domain=[Periodic(), (0, 1)]),
        lambda: dk.CovectorSDE(TORUS),
    ):
        with pytest.raises(dk.DivkerError):
            make()
