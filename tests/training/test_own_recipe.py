"""The user's own optimiser, loader, starting model and scores; and a trained model's methods in the data's units."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Callback, Trainer
from running import QUICK, TINY, last, train
from torch.utils.data import DataLoader, IterableDataset, TensorDataset
from truth import assert_mean, gen, normal

import divker_torch as dk
from divker_torch.training.targets import Sliced

pytestmark = pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning")
P = dk.processes
Z = normal(2000, 2)
X, SCORES = Z * torch.tensor([3.0, 0.01]) + 5, -Z / torch.tensor([3.0, 0.01])
BARE = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
SMALL = {"paths": 64, "batch_size": 32, "reuse": 50, "detail": False}
CUBIC = P.Custom(dk.examples.cubic(), steps=32)


def small(shape, classes=0, given=0):
    return dk.networks.MLP(shape, classes, 16, 1, given=given)


def fit(data, process=None, **options):
    parts = {} if "init" in options else {"process": process or P.VP(steps=16), "network": small}
    return dk.fit(data, **{"steps": 5, "progress": False} | SMALL | parts | options)


def module(data=X, kind=dk.DiffusionModule, **options):
    return kind(data, **{"process": P.VP(steps=16), "network": small} | SMALL | options)


# The optimiser.


def cosine(parameters, rates):
    optimiser = torch.optim.SGD(parameters, 1e-5)
    optimiser.register_step_pre_hook(lambda own, *_: rates.append(own.param_groups[0]["lr"]))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 10)
    return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def test_an_optimiser_and_its_schedule_are_obeyed_as_an_argument_and_as_an_override():
    class Mine(dk.DiffusionModule):
        def configure_optimizers(self):
            return cosine(self.network.parameters(), rates)

    rates = []
    fit(X, optimizer=lambda parameters: cosine(parameters, rates), steps=10)
    Trainer(max_steps=10, **BARE).fit(module(kind=Mine))
    assert rates == pytest.approx([1e-5 * (1 + math.cos(math.pi * n / 10)) / 2 for n in range(10)] * 2)


def test_a_schedule_by_epochs_steps_every_hundred_steps_in_fit_too():
    def halving(parameters):
        optimiser = cosine(parameters, rates)["optimizer"]
        return [optimiser], [torch.optim.lr_scheduler.StepLR(optimiser, 1, 0.5)]

    rates = []
    fit(X, optimizer=halving, steps=101)
    assert rates[-2:] == pytest.approx([1e-5, 5e-6])


def test_the_gradients_of_a_users_optimiser_are_not_clipped():
    class Huge(Callback):
        def on_after_backward(self, trainer, trained):
            trained.network.last.bias.grad.fill_(100)

    trained = module(optimizer=lambda parameters: torch.optim.SGD(parameters, 0.01))
    Trainer(max_steps=1, callbacks=[Huge()], **BARE).fit(trained)
    assert trained.network.last.bias.tolist() == pytest.approx([-1, -1])


# The loader.


class Stream(IterableDataset):
    """Rows unlike the module's own, in two classes that lie apart."""

    def __iter__(self):
        while True:
            label = torch.randint(2, (128,))
            yield (label[:, None] - 0.5 + 0.2 * torch.randn(128, 2)) * torch.tensor([6.0, 0.02]) + 5, label


def test_it_learns_from_an_endless_loader_with_labels():
    trained = module(labels=torch.arange(2000) % 2, process=P.VP(steps=32), lr=0.02)
    Trainer(max_steps=300, limit_val_batches=0, **BARE).fit(trained, DataLoader(Stream(), batch_size=None))
    for label in 0, 1:
        x = trained.model.sample(500, gen(), label=label)[:, 0]
        assert (x.mean(), x.std()) == pytest.approx((2 + 6 * label, 1.2), abs=0.4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("items", "options"),
    [
        (X, {"process": CUBIC}),
        (TensorDataset(X, Z[:, 0]), {"given": Z[:, 0]}),
        ([{"x": x, "scores": s} for x, s in zip(X[:64], SCORES, strict=False)], {"scores": SCORES}),
        (TensorDataset(X), {"process": CUBIC, "target": Sliced()}),
    ],
)
def test_any_loader_trains_and_validates(items, options):
    trained, trainer = module(**options), Trainer(max_steps=2, limit_train_batches=2, limit_val_batches=1, **BARE)
    trainer.fit(trained, DataLoader(items, 16), DataLoader(items, 16))
    assert trained.model.network.last.weight.any()
    assert trainer.callback_metrics["val_loss"].isfinite()


@pytest.mark.parametrize(
    ("data", "items", "options", "message"),
    [
        (X, normal(9, 3), {}, r"shape \(B, 2\)"),
        (X, X, {"labels": torch.arange(2000) % 2}, "then the label"),
        (X, X, {"scores": SCORES}, "then the scores"),
        (X * torch.tensor([1, 0]), X, {}, "constant"),
    ],
)
def test_a_loader_of_other_batches_is_refused(data, items, options, message):
    with pytest.raises(dk.DivkerError, match=message):
        Trainer(max_steps=1, **BARE).fit(module(data, **options), DataLoader(items, 8))


# Going on from a model.

FRAME = pd.DataFrame(
    {"a": X[:, 0].numpy(), "b": np.exp(Z[:, 1].numpy()), "kind": np.array(["u", "v", "w"])[np.arange(2000) % 3]}
)


@pytest.mark.slow
@pytest.mark.parametrize("process", [CUBIC, P.StudentT(steps=16)])
@pytest.mark.parametrize("options", [{}, {"labels": "kind"}, {"given": ["kind"]}])
def test_one_tiny_step_from_a_model_leaves_it_as_it_was(process, options, tmp_path):
    model = fit(FRAME, process, steps=20, **options)
    new = FRAME[(FRAME["a"] > 5) & (FRAME["kind"] != "u")][["kind", "b", "a"]]
    model.save(tmp_path / "m.ckpt")
    tuned = fit(new, init=dk.load(tmp_path / "m.ckpt"), steps=1, lr=1e-12)
    torch.testing.assert_close(tuned.log_prob(new[:5], steps=4), model.log_prob(new[:5], steps=4))
    assert tuned.network.last.weight.any()


def test_a_trained_models_parts_are_no_way_to_go_on():
    model = fit(X, steps=1)
    with pytest.raises(dk.DivkerError, match="init=model"):
        dk.fit(X[:100], model.process, model.network)


def test_going_on_learns_the_new_rows_and_leaves_the_first_model_alone():
    model = fit(X, scaling="standard")
    before = model.sample(200, gen())
    tuned = fit(X + torch.tensor([3.0, 0.0]), init=model, steps=200, lr=0.02, batch_size=128, early_stopping=False)
    assert tuned.sample(2000, gen())[:, 0].mean() == pytest.approx(8, abs=0.5)
    assert torch.equal(model.sample(200, gen()), before)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (FRAME.rename(columns={"a": "c"}), {}, "Expected data with the columns"),
        (FRAME.drop(columns="a"), {}, "Expected data with the columns"),
        (X, {}, r"shape \(3,\)"),
        (FRAME.replace("u", "z"), {}, "'z'"),
        (FRAME.assign(b=-FRAME["b"]), {}, "beyond the bounds"),
        (FRAME, {"process": P.VP()}, "process or init"),
        (FRAME, {"init": "m.ckpt"}, "a trained model"),
    ],
)
def test_data_unlike_the_first_models_are_refused(data, options, message):
    model = module(FRAME).model
    with pytest.raises(dk.DivkerError, match=message):
        dk.DiffusionModule(data, **{"init": model} | options)


# The data's own scores.


@pytest.mark.parametrize("process", [P.VP(steps=32), P.Geometric(steps=32), CUBIC, P.Reflected(0, 40, steps=32)])
def test_scores_are_carried_through_the_scaling_to_the_states(process):
    x, scores = (Z / 3).exp() * 4, -(3 * Z + 1) / ((Z / 3).exp() * 4)
    model = module(x, process=process, scores=scores).model
    states = model.states(x, gen())
    assert_mean(model.state_scores(x, states, scores) * (states - states.mean(0)), -1.0)
    assert model.curves["variance"][0] < 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scores": SCORES[:-1]}, r"\(2000, 2\), but got shape \(1999, 2\)"),
        ({"scores": SCORES[:, :1]}, "data's shape"),
        ({"scores": SCORES / 0}, "finite"),
        ({"scores": -SCORES}, "Stein's identity"),
        ({"scores": 2.5 * SCORES}, "Stein's identity"),
        ({"scores": SCORES.flip(0)}, "Stein's identity"),
        ({"scores": SCORES, "target": Sliced()}, "ν as the target"),
        ({"optimizer": torch.optim.Adam, "lr": 0.1}, "lr or optimizer"),
        ({"optimizer": "adam"}, "a function of the parameters"),
    ],
)
def test_bad_scores_and_optimisers_are_refused_before_training(options, message):
    with pytest.raises(dk.DivkerError, match=message):
        module(**options)


@pytest.mark.slow
def test_the_command_line_takes_scores_an_optimiser_and_a_model_to_go_on_from(tmp_path):
    frame = pd.DataFrame(torch.cat([X, SCORES], 1).numpy(), columns=["x", "y", "fx", "fy"])
    frame.to_csv(tmp_path / "in.csv", index=False)
    words = [*TINY, "+experiment=table", f"data.path={tmp_path / 'in.csv'}", "data.scores=[fx,fy]", "metrics=[]"]
    assert train(tmp_path / "first", *words, "objective=loss")["variance"] < 0.05
    still = "optimizer={_target_:torch.optim.SGD,lr:0.0}"
    train(tmp_path / "next", *words, "objective=loss", f"init={last(tmp_path / 'first')}", still)
    first, following = (dk.load(last(tmp_path / name)) for name in ("first", "next"))
    assert first.columns == ["x", "y"]
    torch.testing.assert_close(first.state_dict(), following.state_dict())


# α.


def test_each_named_schedule_is_what_it_says_in_training_and_in_the_picture():
    constant, inverse = (fit(X, P.StudentT(steps=16), alpha=alpha) for alpha in (5.0, dk.alpha.InverseTime(5.0)))
    t = constant.curves["times"].float()
    torch.testing.assert_close(constant.curves["alpha"], (1 / t).clamp(min=5))
    torch.testing.assert_close(inverse.curves["alpha"], 1 / t + 5)
    assert constant.history != inverse.history
    assert module(alpha=5.0, scores=SCORES).model.curves["alpha"].unique().tolist() == [5]


def test_the_command_line_and_python_take_the_same_number_of_steps(tmp_path, monkeypatch):
    monkeypatch.setattr(dk.DiffusionModule, "table_steps", 7)
    assert train(tmp_path, *QUICK[1:])["steps"] == fit(X, steps=None).history[-1][0] == 7


# A trained model's methods.


@pytest.mark.slow
@pytest.mark.parametrize("process", [CUBIC, P.StudentT(steps=32)])
def test_a_trained_models_methods_are_in_the_datas_units(process):
    x = torch.cat([X, torch.ones(2000, 1), (2 * normal(2000, 1, seed=4)).exp()], 1).double()
    model, spread = fit(x, process, steps=20), x.std(0).clamp(min=1e-9)
    assert isinstance(model.core, dk.ScoreModel)
    for t in None, model.process.T / 4:
        assert ((model.decode(model.encode(x[:20], t), t) - x[:20]).abs() / spread).max() < 0.01
    t, noisy, nu = model.noise(x, generator=gen())
    assert ((noisy - x)[t == t.min(), :2].abs() / spread[:2]).max() < 0.2
    assert_mean((nu * (noisy - 5))[:, :2], -1.0)
    times, states = model.sample(5, gen(), trajectory=True)
    assert torch.equal(states[-1], model.sample(5, gen()))
    assert ((states[-2] - states[-1])[:, :2].abs() / spread[:2]).max() < 0.1
    assert len(times) == len(states)
    assert not model.score(0.01, x[:3]).requires_grad
    score = model.requires_grad_().score(0.01, rows := x[:3].clone().requires_grad_())
    assert all(
        part.any() for part in torch.autograd.grad(score.sum() + model.loss(x[:9]), [rows, model.network.last.bias])
    )


def test_a_model_with_categories_has_latents_but_no_noisy_rows():
    model = fit(FRAME)
    rows = model.schema.to_tensor(FRAME[:9])
    torch.testing.assert_close(model.decode(model.encode(FRAME[:9])), rows, atol=0.01, rtol=0)
    with pytest.raises(dk.DivkerError, match=r"model\.core"):
        model.noise(FRAME[:9])
