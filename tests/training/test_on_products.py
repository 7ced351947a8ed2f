"""Models of data on products of spaces."""

import math

import pandas as pd
import pytest
import torch
from known_rotations import PoseMixture, RotationMixture
from running import TINY, last, train
from torch.nn.functional import normalize
from truth import assert_mean, gen, normal

import divker_torch as dk
from divker_torch.domains import Periodic, Reflecting, Rotations, Sphere

pytestmark = pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning")
POSE = [Rotations(), None, None, None]
POSES = PoseMixture().draw(1000, gen()).float()
FLIP = torch.tensor([-1, -1, -1, -1, 1, 1, 1])
SHORT = {"steps": 20, "progress": False, "paths": 64, "reuse": 20, "batch_size": 64, "lr": 0.02, "warmup": 1}


def brownian(domain):
    return dk.processes.Brownian(domain, steps=32)


@pytest.fixture(scope="module")
def model():
    return dk.fit(POSES, domain=POSE, **SHORT)


def test_scores_and_densities_respect_the_sign_exactly(model):
    x = POSES[:8]
    assert torch.equal(model.score(0.3, x * FLIP), model.score(0.3, x) * FLIP)
    assert torch.equal(model.log_prob(x * FLIP, steps=4), model.log_prob(x, steps=4))


def test_the_score_is_tangent_and_has_no_seam(model):
    x = torch.tensor([[0.6, 0.8, 0, 1e-6, 1, 2, 3], [0.6, 0.8, 0, -1e-6, 1, 2, 3]])
    score = model.score(0.3, x)
    torch.testing.assert_close(score[0], score[1], rtol=1e-3, atol=1e-3)
    assert (score * x)[:, :4].sum(1).abs().max() < 1e-5


@pytest.mark.slow
def test_rows_of_either_sign_give_the_same_model():
    signs = torch.where(normal(1000, 1) > 0, 1, FLIP)
    one, other = (dk.fit(rows, brownian(POSE), **SHORT).sample(4, gen()) for rows in (POSES, POSES * signs))
    assert torch.equal(one, other)


def test_it_is_saved_and_fills_in_either_part(model, tmp_path):
    model.save(tmp_path / "m.ckpt")
    assert torch.equal(dk.load(tmp_path / "m.ckpt").sample(3, gen()), model.sample(3, gen()))
    rows = POSES[:2].clone()
    rows[0, :4] = rows[1, 4:] = math.nan
    filled = model.impute(rows, gen(), particles=4)
    assert torch.equal(filled[~rows.isnan()], rows[~rows.isnan()])
    torch.testing.assert_close(filled[:, :4].norm(dim=1), torch.ones(2))
    rows[0, 0] = 0.5
    with pytest.raises(dk.DivkerError, match="row 0 lacks a part"):
        model.impute(rows)


@pytest.mark.slow
def test_the_density_of_every_kind_of_part_is_normalised_in_the_datas_units():
    domain = [Rotations(), Sphere(3), Periodic(0, 24), Reflecting(2, 5), Reflecting(None, -1), None]

    def draw(n, seed):
        """With its log-density."""
        z = normal(n, 11, seed=seed)
        ends = torch.stack([24 * torch.special.ndtr(z[:, 7]), 2 + 3 * torch.special.ndtr(z[:, 8])], 1)
        rows = [normalize(z[:, :4]), normalize(z[:, 4:7]), ends, -1 - 7 * z[:, 9:10].abs(), 100 + 0.1 * z[:, 10:]]
        volume = 8 * math.pi**2 * 4 * math.pi * 24 * 3 * (7 / 2) * 0.1 * math.tau
        return torch.cat(rows, 1), -z[:, 9:].square().sum(1) / 2 - math.log(volume)

    model = dk.fit(draw(4000, 0)[0], brownian(domain), **SHORT | {"lr": 1e-4})
    x, log_density = draw(200, 1)
    assert_mean((model.log_prob(x, steps=16) - log_density).exp()[:, None], 1.0)
    samples = model.sample(200, gen())
    model.process.coordinates.check(samples)
    assert 0 <= samples[:, 7].min() < samples[:, 7].max() < 24


@pytest.mark.slow
def test_a_list_repeats_along_the_other_axes_under_a_users_sde():
    sde = dk.SDE(lambda t, x: (x.roll(1, 1) - 2 * x) * (FLIP > 0), 0.7, domain=POSE)
    model = dk.fit(POSES.view(500, 2, 7), dk.processes.Custom(sde, T=3, steps=24), **SHORT)
    x = model.sample(5, gen())
    torch.testing.assert_close(x[..., :4].norm(dim=2), torch.ones(5, 2))
    assert model.log_prob(x, steps=4).isfinite().all()


def test_given_columns_stay_out_of_the_list():
    frame = pd.DataFrame(POSES.numpy(), columns=[*"abcwxyz"])
    model = dk.fit(frame, brownian(Rotations()), given=["x", "y", "z"], **SHORT)
    assert model.sample(3, given={"x": 0, "y": 0, "z": 3}).shape == (3, 4)


def test_a_score_model_takes_a_network_for_the_views():
    model = dk.ScoreModel(dk.networks.MLP([28]), brownian(POSE), POSES)
    model.loss(POSES[:16], generator=gen()).backward()
    assert model.network.last.weight.grad.abs().max() > 0


@pytest.mark.parametrize(
    ("rows", "domain", "message"),
    [
        (POSES * torch.where(torch.arange(1000)[:, None] == 7, 2, 1), POSE, "row 7 has the length 2"),
        (POSES, POSE[:3], "got one for 6 coordinates"),
        (POSES.repeat(1, 2), POSE, "got one for 7 coordinates"),
        (POSES * (torch.arange(7) != 5), POSE, "column 5 does not"),
        (90 * POSES[:, 4:], [Periodic(), None, None], "radians"),
        (POSES, [Sphere(), None], "no size"),
    ],
)
def test_rows_off_their_space_are_refused(rows, domain, message):
    with pytest.raises(dk.DivkerError, match=message):
        dk.fit(rows, domain=domain, **SHORT)


@pytest.mark.slow
def test_the_command_takes_a_tables_columns(tmp_path):
    pd.DataFrame(POSES.numpy(), columns=[*"abcwxyz"]).iloc[:, ::-1].to_csv(tmp_path / "poses.csv", index=False)
    words = [*TINY, "+experiment=table", f"data.path={tmp_path}/poses.csv", "data.columns=[a,b,c,w,x,y,z]"]
    assert train(tmp_path / "run", *words, "process=brownian", "process.domain=[rotation,null,null,[-9,9]]")["steps"]
    torch.testing.assert_close(dk.load(last(tmp_path / "run")).sample(3)[:, :4].norm(dim=1).float(), torch.ones(3))


@pytest.mark.slow
def test_a_mixture_of_rotations_is_learned():
    truth = RotationMixture()
    model = dk.fit(truth.draw(10_000, gen()).float(), domain=Rotations(), steps=800, progress=False)
    x = truth.draw(500, gen(1))
    assert abs((truth.log_prob(x) - model.log_prob(x.float(), steps=32)).mean()) < 0.1
