"""Posterior draws, from models whose first guess is already the true, normal law."""

import pytest
import torch
from truth import assert_mean, gen, normal

import divker_torch as dk
from divker_torch.diffusion.prior_check import ks_distance

pytestmark = pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning")
P = dk.processes
PROCESSES = {
    "vp": P.VP(steps=32),
    "hidden velocities": P.Underdamped(steps=32),
    "rotating": P.Custom(dk.SDE(lambda t, x: x @ torch.tensor([[-1.0, 4], [-4, -1]]), 2**0.5), steps=32),
    "degenerate": P.Custom(
        dk.SDE(lambda t, x: x @ torch.tensor([[0.0, -1], [1, -2]]), torch.tensor([0.0, 2.0]), "diagonal"), steps=32
    ),
}


def exact(process, M=2):
    network = dk.networks.MLP([M * (1 + isinstance(process, P.Underdamped))], width=4, depth=1)
    return dk.ScoreModel(network, process, normal(20_000, M), detail=False)


def two_modes(x):
    return -(((x[:, 0] - 0.3) ** 2 + x[:, 1] / 4 - 1) / 0.1).square() / 2


def resampled(f, x):
    return x[torch.multinomial(f(x).double().softmax(0), 20_000, replacement=True, generator=gen())]


@pytest.mark.slow
@pytest.mark.parametrize("name", PROCESSES)
def test_a_nonlinear_measurement_with_two_modes(name):
    drawn = exact(PROCESSES[name]).sample(1000, gen(), log_likelihood=two_modes)
    assert ks_distance(drawn, resampled(two_modes, normal(10**6, 2))).max() < 0.1


def test_a_measurement_of_many_coordinates_that_importance_sampling_would_never_meet():
    def f(x):
        return -((x[:, :6] - 1) / 0.1).square().sum(1) / 2

    drawn = exact(P.VP(), 12).sample(200, gen(), log_likelihood=f, tolerance=0.1)
    assert_mean(drawn, torch.tensor([1 / 1.01] * 6 + [0.0] * 6))
    assert drawn[:, :6].std() == pytest.approx(0.1, rel=0.15)


def test_a_constraint_that_torch_cannot_differentiate_takes_more_particles():
    rows = []

    def f(x):
        rows.append(len(x))
        return torch.from_numpy(x.numpy()[:, 0] > 1.5).float().log()

    drawn = exact(P.VP(steps=32)).sample(500, gen(), log_likelihood=f)
    assert drawn[:, 0].min() > 1.5
    assert ks_distance(drawn, resampled(f, normal(10**6, 2))).max() < 0.1
    assert sum(rows[:-1]) > 2 * 2048


def test_a_trained_model_takes_the_measurement_in_the_datas_units():
    def f(x):
        return two_modes((x[:, ::2] - 50) / 10)

    x = torch.cat([50 + 10 * normal(20_000, 1), torch.ones(20_000, 1), 50 + 10 * normal(20_000, 1, seed=3)], 1)
    model = dk.DiffusionModule(x, P.VP(steps=32), lambda shape: dk.networks.MLP(shape, width=4), detail=False).model
    drawn = model.sample(1000, gen(), log_likelihood=f)
    assert ks_distance(drawn[:, ::2], 50 + 10 * resampled(two_modes, normal(10**6, 2))).max() < 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log_likelihood": lambda x: (x[:, 0] > 30).float().log()}, "too sharp, or too unlikely"),
        ({"log_likelihood": lambda x: -1e6 * (x.detach() - 1).square().sum(1)}, "too sharp, or too unlikely"),
        ({"log_likelihood": lambda x: -x}, "one float for each"),
        ({"log_likelihood": lambda x: x[:, 0].log()}, "NaN"),
        ({"log_likelihood": 3.0}, "Expected a function"),
        ({"log_likelihood": two_modes, "trajectory": True}, "no trajectory"),
    ],
)
def test_what_cannot_be_drawn_is_refused(options, message):
    with pytest.raises(dk.DivkerError, match=message):
        exact(P.VP(steps=32)).sample(1000, gen(), **options)
