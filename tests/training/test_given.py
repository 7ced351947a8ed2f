"""Models of some columns given others."""

import numpy as np
import pandas as pd
import pytest
import torch
from running import TINY, last, train
from torch.utils.data import Subset, TensorDataset
from truth import gen, normal

import divker_torch as dk
from divker_torch.commands.sample import main
from divker_torch.data.coercion import as_dataset

pytestmark = [pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning"), pytest.mark.xdist_group("given")]
SMALL = {"steps": 2, "paths": 16, "batch_size": 8, "reuse": 2, "progress": False}
SHIFTS = {"north": -20.0, "south": 30.0}


def people(n):
    """Pay is normal, with a mean of `3 age + shift` and a spread of 10."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"age": rng.uniform(20, 60, n), "city": rng.choice(list(SHIFTS), n)})
    return frame.assign(pay=3 * frame.age + frame.city.map(SHIFTS) + 10 * rng.normal(size=n))


@pytest.fixture(scope="module")
def model():
    return dk.fit(people(4000), dk.processes.VP(), given=["age", "city"], steps=600, progress=False)


@pytest.mark.parametrize(("age", "city"), [(25, "south"), (50, "north")])
def test_samples_and_densities_follow_the_true_conditional(model, age, city):
    pay = model.sample(3000, gen(), given={"age": age, "city": city})[:, 0]
    assert abs(pay.mean() - 3 * age - SHIFTS[city]) < 2
    assert abs(pay.std() - 10) < 1
    rows = pd.DataFrame({"pay": 3 * age + SHIFTS[city] + np.array([-10.0, 0, 10]), "age": age, "city": city})
    assert (
        model.log_prob(rows) - torch.distributions.Normal(0, 10).log_prob(torch.tensor([10, 0, 10]))
    ).abs().max() < 0.25


def test_without_a_condition_it_is_unconditional_and_guidance_sharpens(model):
    assert abs(model.sample(3000, gen()).std() / people(4000).pay.std() - 1) < 0.1
    assert model.sample(1000, gen(), given={"age": 40, "city": "south"}, guidance=3).std() < 8


def test_a_condition_comes_in_any_form_and_survives_saving(model, tmp_path):
    model.save(tmp_path / "model.ckpt")
    loaded, rows = dk.load(tmp_path / "model.ckpt"), people(1)
    numbers = [rows.age[0], model.condition.levels["city"].index(rows.city[0])]
    expected = model.sample(4, gen(), given=rows)
    for given in (
        rows.iloc[0],
        rows.to_dict("list"),
        pd.concat([rows] * 4),
        np.array(numbers),
        torch.tensor([numbers]),
    ):
        torch.testing.assert_close(loaded.sample(4, gen(), given=given), expected)
    assert loaded.given == ["age", "city"]
    assert list(loaded.to_frame(expected, given=rows)) == ["age", "city", "pay"]
    assert abs(loaded.impute(rows.assign(pay=np.nan, age=55, city="south"), gen(), particles=2) - 195) < 40


def test_a_condition_that_the_model_cannot_know_is_pointed_out(model):
    with pytest.warns(dk.DivkerWarning, match="'age' lies far outside"):
        model.sample(2, given={"age": 90, "city": "north"})
    for options, message in [
        ({"given": {"age": 30, "city": "east"}}, "city='east'"),
        ({"given": {"age": 30}}, "lacks \\['city'\\]"),
        ({"given": {"age": np.nan, "city": "north"}}, "'age'"),
        ({"given": people(3)}, "1 or 2 given rows"),
        ({"label": "north"}, "given="),
    ]:
        with pytest.raises(dk.DivkerError, match=message):
            model.sample(2, **options)


X, Y = normal(60, 2), normal(60, 3, seed=2)
DICTS = Subset([{"image": normal(1, 4, 4, seed=k), "size": k / 9, "kind": "ab"[k % 2]} for k in range(60)], range(60))


@pytest.mark.parametrize(
    ("data", "given", "asked"),
    [
        (X, Y, Y[0]),
        (X.numpy(), Y[:, 0].numpy(), 0.5),
        (X, list(range(60)), 7),
        (normal(60, 1, 4, 4), Y, Y[:2]),
        (pd.DataFrame(X), pd.Series(["a", "b"] * 30, name="kind"), "a"),
        (TensorDataset(X, Y), True, Y[0]),
        (TensorDataset(X), Y, Y[0]),
        (TensorDataset(X), people(60), people(2)),
        (DICTS, ["size", "kind"], {"size": 1, "kind": "b"}),
    ],
)
def test_any_data_can_be_given_a_condition(data, given, asked):
    model = dk.fit(data, dk.processes.VP(steps=8), given=given, sampler=dk.samplers.Midpoint(4), **SMALL)
    assert not torch.equal(model.sample(2, gen(), given=asked), model.sample(2, gen()))


def test_dicts_carry_labels_and_other_items_get_advice():
    assert dk.DiffusionModule(DICTS, labels="kind").model.classes == ["a", "b"]
    for data, labels in ((TensorDataset(X, Y[:, 0]), None), (people(60), ["age", "city"])):
        with pytest.raises(dk.DivkerError, match="given="):
            dk.DiffusionModule(data, labels=labels)


def test_items_are_read_whole_and_under_the_runs_seed():
    class Jittered(torch.utils.data.Dataset):
        def __len__(self):
            return 60

        def __getitem__(self, k):
            return [0, 0] if k % 3 else (torch.rand(2) + np.random.rand()).tolist()

    before = torch.get_rng_state()
    a, b = (dk.fit(Jittered(), **SMALL) for _ in range(2))
    assert torch.equal(before, torch.get_rng_state())
    torch.testing.assert_close(a.state_dict(), b.state_dict(), rtol=0, atol=0)
    assert not a.scaling.whole().any()


@pytest.mark.slow
def test_impute_reads_the_column_of_labels():
    frame = people(300)[["city", "pay"]].assign(x=normal(300))
    model, gaps = dk.fit(frame, labels="city", **SMALL | {"steps": 20}), frame.head(4).assign(pay=np.nan)
    found = [model.impute(gaps, gen(), particles=2, label=label) for label in (None, list(gaps.city))]
    assert torch.equal(*found)
    assert not torch.equal(found[0], model.impute(gaps.drop(columns="city"), gen(), particles=2))


@pytest.mark.slow
def test_the_commands_take_conditions_dates_and_gaps(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = people(200).assign(day=pd.date_range("2024-01-01", periods=200))
    frame.assign(pay=frame.pay.mask(frame.age < 30)).to_csv("people.csv", index=False)
    words = ["+experiment=table", "data.path=people.csv", "data.given=[age,city]", "data.dates=true", "data.gaps=keep"]
    train(tmp_path / "run", *TINY, *words, "metrics=[two_sample,likelihood,marginals]")
    frame.head(3).assign(day=["2024-02-01", None, None]).to_csv("three.csv", index=False)
    for name, arguments in {
        "one": ["--given", "age=40", "city=north", "-n", "200"],
        "each": ["--given", "three.csv"],
        "filled": ["--impute", "three.csv", "--particles", "2"],
    }.items():
        main([str(last(tmp_path / "run")), "-o", f"{name}.csv", "--seed", "0", *arguments])
    one, each, filled = (pd.read_csv(f"{name}.csv", parse_dates=["day"]) for name in ("one", "each", "filled"))
    assert (set(one.age), set(one.city), one.day.dtype.kind, one.pay.isna().any()) == ({40}, {"north"}, "M", True)
    assert each.age.tolist() == pytest.approx(frame.age[:3].tolist())
    assert filled.day.notna().all()
    assert filled.day[0] == pd.Timestamp("2024-02-01")


def test_images_are_given_a_file_with_decimal_commas(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("images.npy", normal(60, 1, 4, 4).numpy())
    people(60)[["age", "city"]].to_csv("attributes.csv", index=False, sep=";", decimal=",")
    train(tmp_path / "run", *TINY, "+experiment=images", "data.path=images.npy", "data.given=attributes.csv")
    main([str(last(tmp_path / "run")), "-o", "drawn.npy", "--seed", "0", "--given", "attributes.csv"])
    expected = dk.load(last(tmp_path / "run")).sample(60, torch.Generator().manual_seed(0), given=people(60))
    torch.testing.assert_close(torch.from_numpy(np.load("drawn.npy")), expected)


@pytest.mark.slow
def test_a_file_with_dates_can_be_given_a_frame(tmp_path):
    pd.DataFrame({"day": pd.date_range("2024-01-01", periods=60), "x": normal(60)}).to_csv(
        tmp_path / "a.csv", index=False
    )
    model = dk.fit(tmp_path / "a.csv", given=people(60), dates=True, sampler=dk.samplers.Midpoint(4), **SMALL)
    frame = model.to_frame(model.sample(2, gen(), given=people(2)), given=people(2))
    assert list(frame) == ["day", "x", "age", "city", "pay"]


def test_a_given_value_that_the_set_up_never_saw_draws_a_notice():
    items = [{"row": normal(2, seed=k), "kind": "ab"[k % 2]} for k in range(60)]
    module = dk.DiffusionModule(Subset(items, range(60)), given=["kind"])
    for item in items:
        item["kind"] = "c"
    with pytest.warns(dk.DivkerWarning, match="count as gaps"):
        module.train_data.take(torch.arange(4))


def test_as_many_names_as_rows_are_still_names():
    frame = pd.DataFrame(normal(30, 31).numpy()).add_prefix("c")
    assert as_dataset(frame, given=list(frame)[:30]).given_as.columns == list(frame)[:30]
