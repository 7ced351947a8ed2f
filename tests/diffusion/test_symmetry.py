"""A symmetry that the network and the process share is one of the score, whatever the data."""

import pytest
import torch
from torch import nn
from truth import gen, normal

import divker_torch as dk
from divker_torch.systems.symmetry import Symmetry

pytestmark = pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning")
P = dk.processes
X = normal(600, 4, 2) * (0.3 + normal(4, 2, seed=1).abs()) + normal(4, 2, seed=2)  # they have no symmetry
PAIRS = dk.SDE(lambda t, x: x.mean(1, True) - x * (1.5 + x.square().sum(2, True) / 4), 1.0)
TURN = torch.tensor([[0.6, 0.8], [-0.8, 0.6]])


class Alike(nn.Linear):
    """Particles may be exchanged."""

    def __init__(self):
        super().__init__(2, 2)

    def forward(self, t, x):
        each = x.view(len(x), 4, 2)
        return super().forward(each + each.mean(1, True)).tanh().view_as(x)


class Isotropic(nn.Linear):
    """They may also be turned together."""

    def __init__(self):
        super().__init__(1, 1)

    def forward(self, t, x, condition=None):
        return super().forward(x.square().sum(2, True)).tanh() * (x - x.mean(1, True))


def assert_keeps(model, change, x):
    for t in 0.0, 0.3 * model.process.T, 0.9 * model.process.prior_time:
        expected = change(model.score(t, x))
        assert (model.score(t, change(x)) - expected).norm() < 1e-4 * expected.norm()


def exchanged(x):
    return x.view(len(x), 4, 2)[:, [2, 0, 1, 3]].view_as(x)


@pytest.mark.slow
@pytest.mark.parametrize("process", [P.Custom(PAIRS, steps=32), P.StudentT(steps=16), P.VP(steps=16)])
def test_the_core_keeps_exchanges_and_rotations(process):
    assert_keeps(dk.ScoreModel(Alike(), process, X), exchanged, X[:20])
    assert_keeps(dk.ScoreModel(Isotropic(), process, X), lambda x: exchanged(x) @ TURN, X[:20])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "process", "data", "change"),
    [
        (Alike, None, X, exchanged),
        (Alike, None, X.flatten(1), exchanged),
        (Alike, P.Custom(PAIRS, steps=32), X, exchanged),
        (Alike, P.Reflected(-9, 9, steps=16), X, exchanged),
        (
            Alike,
            P.Custom(dk.SDE(lambda t, x: 1 - x, lambda t, x: x.sqrt(), "diagonal", domain=(0, None)), steps=16),
            X.abs(),
            exchanged,
        ),
        (Isotropic, P.Custom(PAIRS, steps=32), X, lambda x: x @ TURN),
    ],
)
def test_fit_keeps_them_through_its_scaling_and_a_file(network, process, data, change, tmp_path):
    dk.fit(data, process, network(), steps=1, paths=32, reuse=2, progress=False).save(tmp_path / "m.ckpt")
    assert_keeps(dk.load(tmp_path / "m.ckpt", process=process, network=network()), change, data[:20])


def test_a_network_with_no_symmetry_keeps_the_whole_first_guess_though_it_starts_at_zero():
    class Plain(dk.networks.MLP):
        pass

    sde, x = P.Custom(dk.SDE(lambda t, x: -x, 1.0), steps=16), X.flatten(1)
    assert torch.equal(*(dk.ScoreModel(kind([8]), sde, x).score(0.0, x[:5]) for kind in (Plain, dk.networks.MLP)))


@pytest.mark.parametrize("seed", range(10))
def test_random_orbits_are_found_among_many_coordinates(seed):
    orbits = torch.randint(2000, (3000,), generator=gen(seed))
    values = (normal(3, 2000, seed=seed) * (torch.arange(2000) >= 100))[:, orbits]
    found = Symmetry.of_invariants(values + 1e-7 * normal(3, 3000))
    assert torch.equal(found.signed, orbits < 100)
    expected = orbits.clamp(min=99)
    assert torch.equal(found.orbits[:, None] == found.orbits, expected[:, None] == expected)
