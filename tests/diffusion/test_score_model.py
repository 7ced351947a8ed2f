"""The core, as a loop of the user's own takes it."""

import copy
import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch import nn
from truth import assert_mean, gen, normal

import divker_torch as dk
from divker_torch.compiler import acceleration

pytestmark = pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning")
P = dk.processes
X = normal(4000, 2) @ torch.tensor([[1.0, 0.4], [0.0, 0.6]]) + torch.tensor([0.5, -0.3])
SCORES = -(X - torch.tensor([0.5, -0.3])) @ torch.tensor([[1.0, 0.4], [0.4, 0.52]]).inverse()
STEEP = dk.SDE(lambda t, x: x.flip(1) / 2 - x**3, lambda t, x: 0.5 + torch.exp(-x * x), "diagonal")
CASES = {
    "steep": (P.Custom(STEEP, steps=32), X),
    "reads t": (P.Custom(dk.SDE(lambda t, x: -math.exp(t) * x, 1.0), steps=32), X),
    "its noise reads t": (P.Custom(dk.SDE(lambda t, x: -x, lambda t, x: math.exp(t)), steps=32), X),
    "degenerate": (P.Custom(dk.examples.underdamped(), steps=32), X),
    "positive": (
        P.Custom(dk.SDE(lambda t, x: 1 - x, lambda t, x: x.sqrt(), "diagonal", domain=(0, None)), steps=32),
        X.div(3).exp(),
    ),
    "vp": (P.VP(steps=32), X),
    "student": (P.StudentT(steps=32), X),
    "torus": (P.Torus(steps=32), X),
}


def mlp(M=2, **options):
    """One whose output is not 0."""
    network = dk.networks.MLP([M], width=16, depth=1, **options)
    nn.init.normal_(network.last.weight, std=0.05)
    return network


@pytest.fixture(scope="module")
def models():
    made = {}

    def model(name):
        if name not in made:
            torch.manual_seed(0)
            made[name] = dk.ScoreModel(mlp(4 if name == "torus" else 2), *CASES[name], detail=False)
        return made[name]

    return model


@pytest.mark.slow
@pytest.mark.parametrize("scored", [False, True])
@pytest.mark.parametrize("name", ["steep", "reads t", "degenerate", "vp", "student"])
def test_noise_obeys_steins_identity_early_late_and_on_the_leg(name, scored, models):
    """`E[ν φ + ∇φ] = 0` for any bounded φ."""
    t, x, nu = models(name).noise(X, score0=SCORES if scored else None, generator=gen())
    terms = torch.cat([nu * x.tanh() + 1 / x.cosh() ** 2, nu * x.flip(1).tanh()], 1)
    for rows in t.argsort().chunk(4):
        assert_mean(terms[rows])


def test_noise_has_the_law_of_a_linear_sde_and_takes_several_times_from_one_path():
    model = dk.ScoreModel(mlp(), P.Custom(dk.SDE(lambda t, x: -x, 2**0.5), steps=32), X, detail=False)
    t, x, _ = model.noise(X, per_row=2, generator=gen())
    assert t.shape == (8000,)
    assert model.process.T < t.max() < model.process.prior_time
    (s, t), (x_s, x_t) = t.chunk(2), x.chunk(2)
    for start, end, lag, rows in (X, x_s, s, s > 0.01), (x_s, x_t, t - s, t > s):
        rows, decay = rows & (s.maximum(t) <= model.process.T), (-lag[:, None]).exp()
        z = ((end - decay * start) / (1 - decay**2).sqrt())[rows]
        assert_mean(torch.cat([z, z * z - 1], 1))


def test_the_datas_scores_keep_nu_small_near_the_data(models):
    t, _, nu = models("steep").noise(X, score0=SCORES, generator=gen())
    assert nu[t < t.quantile(0.1)].square().mean() < 1.2 * SCORES.square().mean()


def test_a_later_batch_is_neither_fitted_nor_audited_and_the_c_walk_is_the_plain_one(models, monkeypatch):
    model = models("steep")
    expected = model.noise(X[:77], per_row=3, generator=gen())
    with monkeypatch.context() as patch:
        patch.setattr("divker_torch.scores.simulation.audit", lambda *_: pytest.fail("planned again"))
        assert all(model.loss(X[:rows]).isfinite() for rows in (1, 2, 300))
    monkeypatch.setattr(acceleration.CompilePolicy, "routes", lambda *_: [])
    plain = dk.ScoreModel(mlp(), *CASES["steep"], detail=False).noise(X[:77], per_row=3, generator=gen())
    torch.testing.assert_close(plain, expected, rtol=2e-3, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(CASES.keys() - {"degenerate"}))
def test_the_score_at_a_time_for_each_row_is_that_at_each_time_and_has_gradients(name, models):
    model = models(name)
    t, x, _ = model.noise(CASES[name][1][:8], generator=gen())
    found = model.score(t, x.requires_grad_())
    alone = torch.cat([model.score(time, row[None]) for time, row in zip(t, x, strict=True)])
    torch.testing.assert_close(found, alone, rtol=1e-3, atol=1e-3)
    by_x, by_weight = torch.autograd.grad(found[:, 0].sum(), [x, model.network.last.weight])
    step = torch.tensor([0.004, 0.0])
    slope = (model.score(t, x + step) - model.score(t, x - step))[:, 0] / 0.008
    torch.testing.assert_close(by_x[:, 0], slope, rtol=0.05, atol=0.05)
    assert by_weight.any()


def test_on_the_leg_the_first_guess_is_the_score_of_normal_states():
    model = dk.ScoreModel(dk.networks.MLP([2]), P.Custom(dk.SDE(lambda t, x: -x, 2**0.5), steps=32), X, detail=False)
    t, x, nu = model.noise(X, generator=gen())
    late = t > 1.3 * model.process.T
    assert_mean(((nu - model.score(t, x)) * x)[late].detach())


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(CASES))
def test_decode_undoes_encode(name, models):
    model, x = models(name), CASES[name][1][:50]
    for t in None, 0.3 * model.process.T, 0.8 * model.process.prior_time:
        back = model.decode(model.encode(x, t, steps=32), t, steps=32)
        miss = torch.remainder(back - x + math.pi, math.tau) - math.pi
        assert miss.abs().max() < 0.01 * x.std()


def test_a_trajectory_runs_from_the_latent_to_the_samples_along_the_flow(models):
    model = models("steep")
    times, states = model.sample(20, gen(), trajectory=True)
    assert times[0] == pytest.approx(model.process.prior_time)
    assert (times.diff() < 0).all()
    assert times[-1] == 0
    assert torch.equal(states[-1], model.sample(20, gen()))
    torch.testing.assert_close(model.encode(states[-1]), torch.randn(20, 2, generator=gen()), atol=0.03, rtol=0)
    torch.testing.assert_close(model.encode(states[-1], times[30]), states[30], atol=0.03, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["steep", "positive", "vp", "student"])
def test_it_round_trips_through_state_dict_into_a_model_of_other_rows(name, models):
    model, (process, x) = models(name), CASES[name]
    other = dk.ScoreModel(mlp(), process, 1.5 * x[:500], detail=False)
    other.loss(x[:4])
    other.load_state_dict(model.state_dict())
    for twin in other, copy.deepcopy(model):
        assert torch.equal(twin.sample(5, gen()), model.sample(5, gen()))
        assert torch.equal(twin.noise(x[:9], generator=gen()).x, model.noise(x[:9], generator=gen()).x)


def test_a_state_of_another_sde_is_refused(models):
    other = dk.ScoreModel(mlp(), P.Custom(dk.SDE(lambda t, x: -x, STEEP.diffusion, "diagonal"), steps=32), X)
    with pytest.raises(dk.DivkerError, match="other coefficients"):
        other.load_state_dict(models("steep").state_dict())


def test_a_weight_multiplies_the_loss_at_each_time(models):
    def loss(weight):
        return models("steep").loss(X[:64], weight=weight, generator=gen())

    torch.testing.assert_close(loss(lambda t: 3 * (t < 0.1)) + loss(lambda t: 3 * (t >= 0.1)), 3 * loss(None))


def test_a_condition_reaches_its_own_rows():
    class Seeing(nn.Linear):
        def forward(self, t, x, c):
            seen.append((t, x, c))
            return super().forward(x) + c

    seen, c = [], (X[:, :1] > 0.5).float()
    model = dk.ScoreModel(Seeing(2, 2), P.VP(steps=32), X, detail=False)
    model.loss(X[:500], condition=c[:500], per_row=2)
    t, x, told = seen[-1]
    assert ((x[:, :1] > 0.5) == told)[t < 0.06].float().mean() > 0.9
    assert not torch.equal(*(model.sample(3, gen(), condition=torch.tensor([[value]])) for value in (0.0, 1.0)))


def test_under_autocast_only_the_network_is_cast(models):
    model, kinds = models("steep"), []
    hook = model.network.last.register_forward_hook(lambda *found: kinds.append(found[-1].dtype))
    expected = model.noise(X[:64], generator=gen()), model.loss(X[:64], generator=gen())
    with torch.autocast("cpu", torch.bfloat16):
        noised, loss = model.noise(X[:64], generator=gen()), model.loss(X[:64], generator=gen())
        assert model.sample(4).dtype == model.score(0.1, X[:4]).dtype == torch.float32
    hook.remove()
    torch.testing.assert_close(noised, expected[0], rtol=0, atol=0)
    torch.testing.assert_close(loss, expected[1], rtol=0.02, atol=0)
    assert set(kinds[1:]) == {torch.bfloat16}


def test_a_compiled_network_trains_and_its_state_fits_a_plain_one():
    compiled = dk.ScoreModel(torch.compile(mlp(), backend="aot_eager"), *CASES["vp"], detail=False)
    compiled.loss(X[:32]).backward()
    assert compiled.network.last.weight.grad.any()
    plain = dk.ScoreModel(mlp(), *CASES["vp"], detail=False)
    plain.load_state_dict(compiled.state_dict())
    compiled.load_state_dict(plain.state_dict())
    assert torch.equal(plain.log_prob(X[:3], steps=4), compiled.log_prob(X[:3], steps=4))


def test_it_follows_its_network_into_float64_and_samples_without_dropout():
    class Dropping(nn.Linear):
        def forward(self, t, x):
            return nn.functional.dropout(super().forward(x), 0.5, self.training) / 10

    model = dk.ScoreModel(Dropping(2, 2), *CASES["steep"], detail=False)
    model.loss(X[:8])
    assert model.double().loss(X[:8]).dtype == model.sample(2).dtype == torch.float64
    assert torch.equal(model.sample(3, gen()), model.sample(3, gen()))
    assert model.network.training


@pytest.mark.slow
def test_it_trains_under_plain_ddp_and_imports_neither_pandas_nor_lightning(tmp_path):
    (tmp_path / "own.py").write_text(
        "import sys, torch, torch.distributed as dist, divker_torch as dk\n"
        "def work(rank, file):\n"
        "    dist.init_process_group('gloo', f'file://{file}', rank=rank, world_size=2)\n"
        "    x = torch.randn(500, 2, generator=torch.Generator().manual_seed(0))\n"
        "    torch.manual_seed(rank)\n"
        "    model = dk.ScoreModel(dk.networks.MLP([2], width=8), dk.SDE(lambda t, x: -x**3, 1.0), x)\n"
        "    wrapped = torch.nn.parallel.DistributedDataParallel(model)\n"
        "    optimiser = torch.optim.Adam(model.parameters())\n"
        "    for rows in x[rank::2].chunk(4):\n"
        "        optimiser.zero_grad(); wrapped(rows).backward(); optimiser.step()\n"
        "    both = [torch.empty(2, 8) for _ in range(2)]\n"
        "    dist.all_gather(both, model.network.last.weight.detach())\n"
        "    assert both[0].any() and torch.equal(*both) and model.sample(3).isfinite().all()\n"
        "    assert not {'pandas', 'lightning'} & sys.modules.keys()\n"
        "    dist.destroy_process_group()\n"
        "if __name__ == '__main__':\n"
        "    torch.multiprocessing.spawn(work, (sys.argv[1],), 2)\n"
    )
    command = [sys.executable, "own.py", str(tmp_path / "meeting")]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=180)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: dk.ScoreModel(mlp(), P.VP(), X[:, 0]), r"data\[:, None\]"),
        (lambda m: dk.ScoreModel(mlp(), P.VP(), np.ones((50, 2))), "to be a tensor"),
        (lambda m: dk.ScoreModel(mlp(), P.VP(), X / 0), "NaN or infinity"),
        (lambda m: dk.ScoreModel(mlp(), P.VP(), X / 100), "about unit size"),
        (lambda m: dk.ScoreModel(mlp(), P.VP(), X + 100), "about unit size"),
        (lambda m: dk.ScoreModel(mlp(3), P.VP(), X), r"shape \(B, 2\)"),
        (lambda m: dk.ScoreModel(dk.networks.MLP, P.VP(), X), "nn.Module"),
        (lambda m: dk.ScoreModel(mlp(), "vp", X), "ForwardProcess"),
        (lambda m: dk.ScoreModel(mlp(classes=2), P.VP(steps=8), X).loss(X), "Expected a condition"),
        (lambda m: m.loss(X[0]), r"x0\[None\]"),
        (lambda m: m.loss(X, score0=SCORES[:5]), "but got 5"),
        (lambda m: m.loss(X, score0=SCORES[:, :1]), "score0"),
        (lambda m: m.loss(X, condition=torch.zeros(3)), "1 or 4000 rows"),
        (lambda m: m.loss(X[:9], weight=lambda t: t[:, None]), "one number for each"),
        (lambda m: m.noise(X, per_row=0), "per_row"),
        (lambda m: m.noise(X, generator=3), "torch.Generator"),
        (lambda m: m.score(torch.ones(3), X), "one time a row"),
        (lambda m: m.encode(X, 99.0), "t from 0"),
        (lambda m: m.decode(X[:, :1]), r"\(B, 2\)"),
    ],
)
def test_bad_input_gets_a_sentence(call, message, models):
    with pytest.raises(dk.DivkerError, match=message):
        call(models("vp"))
