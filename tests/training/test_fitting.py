"""Training from Python."""

import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from running import last, train
from torch import nn
from truth import gen, normal

import divker_torch as dk

pytestmark = pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning")
X = normal(200, 2)


def quick(data, **options):
    small = {"steps": 6, "paths": 32, "batch_size": 16, "reuse": 4, "progress": False}
    return dk.fit(data, **{"process": dk.processes.VP(steps=16)} | small | options)


class Own(nn.Module):
    def __init__(self, shape=(2,)):
        super().__init__()
        self.layer = nn.Linear(shape[0], shape[0])

    def forward(self, t, x):
        return 0.1 * self.layer(x).tanh()


@pytest.mark.slow
def test_it_learns_a_labelled_frame():
    kind = np.arange(3000) % 2
    frame = pd.DataFrame(
        {"a": 50 + 10 * kind + normal(3000).numpy(), "n": kind + 3, "kind": np.array(["u", "v"])[kind]}
    )
    options = {"steps": 400, "paths": 512, "batch_size": 256, "reuse": 100, "network": dk.networks.MLP([2], 2, 48, 2)}
    model = quick(frame, labels="kind", process=dk.processes.VP(steps=64), **options)
    found = model.to_frame(model.sample(1000, gen(), label="v"))
    assert found.dtypes.to_dict() == {"a": float, "n": np.int64}
    assert (found["a"].median(), found["n"].median()) == pytest.approx((60, 4), abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("experiment", ["table", "images"])
def test_the_defaults_give_the_command_lines_weights(experiment, tmp_path):
    path = tmp_path / "in.npy"
    np.save(path, np.random.default_rng(0).random((60, 3) if experiment == "table" else (60, 4, 4)))
    words = ["trainer.max_steps=5", "samples=16", "sampler.steps=32", "metrics=[]", "seed=3"]
    train(tmp_path / "run", f"+experiment={experiment}", f"data.path={path}", *words)
    ours = dk.fit(path, steps=5, seed=3, progress=False)
    torch.testing.assert_close(ours.state_dict(), dk.load(last(tmp_path / "run")).state_dict(), rtol=0, atol=0)


def test_every_form_of_the_same_rows_gives_the_same_model(tmp_path):
    frame = pd.DataFrame(X.double().numpy(), columns=["a", "b"])
    frame.to_csv(tmp_path / "in.csv", index=False)
    first, *others = (quick(data) for data in (X.double(), frame.to_numpy(), frame, tmp_path / "in.csv", X.tolist()))
    for model in others:
        torch.testing.assert_close(model.network.state_dict(), first.network.state_dict())


@pytest.mark.slow
def test_it_shows_a_bar_imports_no_hydra_and_leaves_no_files(tmp_path):
    code = (
        "import sys, torch, divker_torch as dk\n"
        "x = torch.randn(100, 2); state = torch.get_rng_state()\n"
        "dk.fit(x, steps=3, paths=32).save('m.ckpt'); dk.load('m.ckpt')\n"
        "assert 'hydra' not in sys.modules and torch.equal(state, torch.get_rng_state())"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "3/3" in done.stderr
    assert os.listdir(tmp_path) == ["m.ckpt"]


@pytest.mark.parametrize(
    "options",
    [
        {"process": dk.processes.StudentT(np.float64(4), T=3.0, steps=16), "labels": torch.arange(200.0) % 3},
        {"process": dk.processes.Custom(dk.examples.double_well(0.9), T=1.0, steps=32), "alpha": 5.0},
        {"network": dk.networks.MLP((2,), width=8), "sampler": dk.samplers.ProbabilityFlow(8)},
    ],
)
def test_the_packages_own_parts_round_trip(options, tmp_path):
    model = quick(X, **options)
    model.sampler.steps = 40
    model.save(tmp_path / "m.ckpt")
    dk.load(tmp_path / "m.ckpt").save(tmp_path / "again.ckpt")
    loaded, label = dk.load(tmp_path / "again.ckpt"), 1 if model.classes else None
    assert torch.equal(loaded.sample(5, gen(), label=label), model.sample(5, gen(), label=label))
    assert loaded.history == model.history != []


@pytest.mark.slow
def test_parts_of_ones_own_are_left_as_they_were_and_are_asked_for_on_loading(tmp_path):
    sde, network = dk.SDE(lambda t, x: -x, lambda t, x: 1 + 0.1 * x.sin(), "diagonal"), Own()
    before = network.layer.weight.clone()
    model = quick(X, process=sde, network=network, alpha=lambda t, x: 5 + 0 * t)
    assert network.layer.weight.requires_grad
    assert torch.equal(network.layer.weight, before)
    model.save(tmp_path / "m.ckpt")
    with pytest.raises(dk.DivkerError, match=r"code of your own.*process="):
        dk.load(tmp_path / "m.ckpt", trust=True)
    loaded = dk.load(tmp_path / "m.ckpt", process=dk.processes.Custom(sde), network=Own())
    torch.testing.assert_close(loaded.score(0.1, X), model.score(0.1, X))
    quick(X, network=Own).save(tmp_path / "m.ckpt")
    with pytest.raises(dk.DivkerError, match="trust=True"):
        dk.load(tmp_path / "m.ckpt")
    assert isinstance(dk.load(tmp_path / "m.ckpt", trust=True).network, Own)


def test_ctrl_c_returns_the_model_so_far():
    class Interrupting(Own):
        def forward(self, t, x):
            if self.training:
                signal.raise_signal(signal.SIGINT)
            return super().forward(t, x)

    with pytest.warns(dk.DivkerWarning, match="stopped after step 1 of 6"):
        assert quick(X, network=Interrupting).history[-1][0] == 1


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (X.index_fill(0, torch.tensor([7]), torch.nan), {}, "row 7. Try removing"),
        (X / 0, {}, "infinity"),
        (X[:, 0], {}, r"data\[:, None\]"),
        (X.view(200, 2, 1, 1, 1), {}, "flatten"),
        (X.cfloat(), {}, "view_as_real"),
        (X.numpy().astype(str), {}, "astype"),
        ([[1, 2], [3]], {}, "differ in shape"),
        (None, {}, "NoneType"),
        (X[:5], {}, "at least 20"),
        (X[:0], {}, "at least 20"),
        (0 * X, {}, "constant"),
        ("nowhere.csv", {}, "no file"),
        (torch.utils.data.DataLoader(X), {}, r"\.dataset"),
        (X, {"labels": [0, 1]}, "Expected 200 labels, but got 2"),
        (pd.DataFrame(X.numpy()), {"labels": [0, 1]}, "Expected 200 labels, but got 2"),
        (torch.utils.data.TensorDataset(X), {"labels": [0, 1]}, "Expected 200 labels, but got 2"),
        (X, {"labels": X[:, 0]}, "several rows each"),
        (X, {"labels": torch.ones(200, 2)}, "argmax"),
        (X, {"labels": "kind"}, "a class for each row"),
        (X, {"labels": torch.arange(200) % 2, "network": Own}, r"\(t, x, label\)"),
        (X, {"labels": torch.arange(200) % 2, "network": dk.networks.MLP([2])}, "classes="),
        (X, {"network": Own([3])}, r"shape \(B, 2\)"),
        (X, {"process": "vp"}, "to be a ForwardProcess"),
        (X, {"steps": 0}, "whole number"),
        (X, {"epochs": 3}, "known value.*'epochs'"),
        (X, {"device": "abacus"}, "'cpu'"),
    ],
)
def test_bad_input_gets_a_sentence_before_training(data, options, message, monkeypatch):
    monkeypatch.setattr(dk.DiffusionModule, "training_step", lambda *_: pytest.fail("trained"))
    with pytest.raises(dk.DivkerError, match=message):
        quick(data, **options)
