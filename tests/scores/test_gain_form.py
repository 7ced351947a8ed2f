"""Noise of any rank and sign, against closed forms and Stein's identity."""

import pytest
import torch
import torchsde
from truth import assert_mean, gen, normal, stein_terms

import divker_torch as dk

N = 20_000


def columns(*values):
    return torch.stack(torch.broadcast_tensors(*values), 1)


def assert_score(x, nu):
    spread = x.std(0)
    assert_mean(stein_terms((x - x.mean(0)) / spread, nu * spread))


def velocity_noise(t, x):
    return columns(0 * x[:, 0], 1 + 0.5 * (x[:, 0] + 2 * x[:, 1]).sin())


def three_channels(t, x):
    return torch.tensor([[1.0, 0.5, 0], [0, -0.7, 1]]) * (1 + 0.4 * columns(x[:, 0], x[:, 1], x.sum(1)).sin())[:, None]


SYSTEMS = {
    "underdamped": dk.examples.underdamped(),
    "multiplicative on the velocity": dk.SDE(dk.examples.underdamped().drift, velocity_noise, "diagonal"),
    "three channels": dk.SDE(lambda t, x: -x, three_channels, "general"),
    "three channels, Stratonovich": dk.SDE(lambda t, x: -x, three_channels, "general", stratonovich=True),
    "negative": dk.SDE(lambda t, x: -x, lambda t, x: -1 + 0.4 * x.sin(), "diagonal"),
    "crossing": dk.SDE(lambda t, x: -x, lambda t, x: columns(1 + 0 * x[:, 0], x[:, 0]), "diagonal"),
    "crossing determinant": dk.SDE(
        lambda t, x: -x,
        lambda t, x: torch.stack([columns(1 + 0 * x[:, 0], x[:, 0]), columns(x[:, 1], 1 + 0 * x[:, 0])], 1),
        "general",
    ),
    "starting at 0": dk.SDE(lambda t, x: x.flip(1).sin(), lambda t, x: (2 * t).sqrt()),
    "starting late": dk.SDE(lambda t, x: -x, lambda t, x: 1.0 * (t > 0.2)),
}


@pytest.mark.slow
@pytest.mark.parametrize("start", ["density", "data", "point"])
@pytest.mark.parametrize("name", SYSTEMS)
def test_steins_identity_with_the_defaults(name, start):
    x0 = 0.3 + 0.4 * normal(N, 2) * (start != "point")
    score0 = (0.3 - x0) / 0.16 if start == "density" else None
    assert_score(*dk.ScoreEstimator(SYSTEMS[name], dt=0.01, scheme="expanded")(x0, 0.5, score0, gen()))


@pytest.mark.parametrize("options", [{"alpha": 3.0}, {"scheme": "exact"}, {"solver": "torchsde"}])
@pytest.mark.parametrize("name", ["multiplicative on the velocity", "crossing"])
def test_the_other_options(name, options):
    assert_score(
        *dk.ScoreEstimator(SYSTEMS[name], dt=0.01, **{"scheme": "expanded"} | options)(
            torch.full((8000, 2), 0.3), 0.3, None, gen()
        )
    )


@pytest.mark.parametrize(("M", "T"), [(2, 0.5), (3, 0.5), (3, 0.01)])
def test_a_chain_of_integrators_has_its_gaussian_score_with_little_excess(M, T):
    A, noise = torch.diag(torch.ones(M - 1), 1) - torch.eye(M), torch.eye(M)[:, -1:]
    x, nu = dk.ScoreEstimator(dk.SDE(lambda t, x: x @ A.T, noise, "general"), dt=0.01, scheme="expanded")(
        torch.zeros(N, M), T, None, gen()
    )
    steps = max(round(T / 0.01), 2 * M)  # a first output that comes too soon gets finer steps
    J, C = torch.eye(M).double() + A * T / steps, torch.zeros(M, M).double()
    for _ in range(steps):
        C = J @ C @ J.T + noise @ noise.T * T / steps
    miss = (nu + x.double() @ C.inverse()) @ torch.linalg.cholesky(C)
    assert miss.square().mean() < 0.05
    assert_score(x, nu)


def test_the_openings_divergence_term():
    """Over two coarse steps the second step's noise depends strongly on the first's."""
    estimator = dk.ScoreEstimator(SYSTEMS["multiplicative on the velocity"], dt=0.2, scheme="expanded")
    assert_score(*estimator(torch.zeros(100_000, 2), 0.4, None, gen()))


def test_a_sigma_that_crosses_0_on_the_way_changes_nothing_of_the_paths():
    x0, sde = 2 + 0.1 * normal(N, 1), dk.SDE(lambda t, x: -3 + 0 * x, lambda t, x: 0.3 * x)
    x, nu = dk.ScoreEstimator(sde, dt=0.01, scheme="expanded")(x0, 1.0, (2 - x0) / 0.01, gen())
    assert_mean(x, -1.0)
    assert_score(x, nu)


@pytest.mark.parametrize(
    ("sde", "start", "direction"),
    [
        (
            dk.SDE(lambda t, x: 0 * x, torch.tensor([[-1.0, 0], [1, -1], [0, 1]]), "general"),
            [1.0] * 3,
            r"x.0. \+ x.1. \+ x.2.,",
        ),
        (dk.SDE(lambda t, x: -x, torch.tensor([1.0, 0]), "diagonal"), [1.0, 1], r"direction x.1.,"),
        (dk.SDE(lambda t, x: -x, torch.ones(2, 2), "general"), [1.0, 1], r"x.\d. − x.\d.,"),
        (
            dk.SDE(
                lambda t, x: 0 * x, lambda t, x: columns(-x[:, 1], x[:, 0])[..., None], "general", stratonovich=True
            ),
            [1.0, 0],
            "x",
        ),
    ],
    ids=["conserved sum", "never reached", "equal rows", "a circle"],
)
def test_where_there_is_no_density_the_direction_is_named(sde, start, direction):
    with pytest.raises(dk.DivkerError, match=f"{direction}.*no density"):
        dk.ScoreEstimator(sde, dt=0.01, scheme="expanded")(torch.tensor(start).repeat(50, 1), 0.3)
    x0 = normal(N, len(start))  # from a density there is one
    assert_score(*dk.ScoreEstimator(sde, dt=0.005, scheme="expanded")(x0, 0.1, -x0, gen()))


def test_stock_sdeint_with_a_gain():
    sde, x0 = SYSTEMS["multiplicative on the velocity"], normal(N, 2)
    y0, ts = torch.cat([x0, -x0], 1), torch.tensor([0.0, 0.125])
    gain = dk.alpha.Gain(lambda t, x: torch.diag_embed(4 + 3 * x.sin()) + 1)
    bm = torchsde.BrownianInterval(0.0, 0.125, (N, 2), dt=1 / 256, entropy=0)
    assert_score(
        *torchsde.sdeint(dk.CovectorSDE(sde, gain, generator=gen()), y0, ts, bm=bm, dt=1 / 256)[-1].chunk(2, 1)
    )
    with pytest.raises(dk.DivkerError, match="Gain"):
        torchsde.sdeint(dk.CovectorSDE(sde), y0, ts, dt=0.01)
    estimator = dk.ScoreEstimator(dk.examples.underdamped(), dt=1 / 256, scheme="expanded")
    estimator(x0[:100], 0.125, -x0[:100], gen())
    bm = torchsde.BrownianInterval(0.0, 0.125, (N, 1), dt=1 / 256, entropy=0)
    system = dk.CovectorSDE(estimator.sde, estimator.alpha, generator=gen())
    assert_score(*torchsde.sdeint(system, y0, ts, bm=bm, dt=1 / 256)[-1].chunk(2, 1))


@pytest.mark.parametrize("initial_score", [True, False])
@pytest.mark.parametrize("gain", [None, torch.tensor([[0.1], [0.5]])])
def test_a_map_with_one_noise_for_two_coordinates(gain, initial_score):
    system = dk.RandomMap(
        lambda x: columns(0.9 * x[:, 0] + 0.5 * x[:, 1], 0.8 * x[:, 1] - 0.3 * x[:, 0].sin()),
        lambda x: columns(0 * x[:, 0], -0.6 + 0.08 * (2 * x[:, 1]).sin())[..., None],
        torch.distributions.Normal(0.0, 1.0),
        "general",
    )
    x0 = normal(2 * N, 2)
    assert_score(*dk.MapScoreEstimator(system, gain=gain)(x0, 5, -x0 if initial_score else None, gen()))


def test_samplers_draw_as_many_noises_as_there_are_channels():
    noise = torch.tensor([[1.0, 1.0]])
    x = dk.samplers.ReverseSDE()(
        dk.SDE(lambda t, x: -x, noise, "general"), lambda t, x: -x, normal(N, 1), torch.linspace(0, 1, 201), gen()
    )
    assert_mean(x**2, 1.0)


def test_the_backward_form_follows():
    x0 = torch.tensor([0, 0.002]).double().repeat(9, 1)
    for estimator in (
        dk.ScoreEstimator(dk.examples.heston(), 3.0, 0.01, scheme="expanded"),
        dk.ScoreEstimator(SYSTEMS["underdamped"], dt=0.01, scheme="expanded"),
    ):
        (x, nu), backward = estimator(x0, 0.05, None, gen()), estimator.directional(x0, 0.05, torch.cos, None, gen())
        torch.testing.assert_close((backward.x, backward.derivative), (x, (nu * x.cos()).sum(1)))
