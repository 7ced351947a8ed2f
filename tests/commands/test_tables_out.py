"""A table of mixed kinds, from the command line and back."""

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from running import ROOT, TINY, last, train

import divker_torch as dk
from divker_torch.commands.overrides import as_typed
from divker_torch.commands.sample import main as sample

pytestmark = [pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning"), pytest.mark.xdist_group("mixed")]
TABLE = ["+experiment=table", *TINY, "metrics=[]", "objective=loss"]


def mixed(rows=1500):
    rng = np.random.default_rng(0)
    city = rng.choice(["Oslo", "São Paulo", "Pune"], rows, p=[0.2, 0.5, 0.3])
    size = (rng.normal(10, 1, rows) + 8 * (city == "Pune")).round(1)
    kind = rng.choice(["a", "b"], rows)
    return pd.DataFrame(
        {"größe (mm)": size, "city": city, "warm": city != "Oslo", "label": rng.poisson(2, rows), "kind": kind}
    )


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, frame = tmp_path_factory.mktemp("mixed"), mixed()
    frame.mask(np.random.default_rng(1).random(frame.shape) < [0.3, 0.3, 0, 0.3, 0]).to_csv(
        folder / "données (1).csv", index=False
    )
    words = (
        "data.gaps=fill",
        "data.label=kind",
        "trainer.max_steps=400",
        "training.batch_size=256",
        "training.paths=512",
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HOME", str(folder))
        train(folder, *TABLE, "data.path=~/données (1).csv", *words, "training.reuse=100", "samples=2000")
    return folder


def test_categories_flags_and_their_links_come_back_though_most_rows_have_gaps(run):
    rows = pd.read_csv(run / "samples.csv")
    assert list(rows) == list(mixed())
    assert rows["city"].value_counts(normalize=True).to_dict() == pytest.approx(
        {"Oslo": 0.2, "São Paulo": 0.5, "Pune": 0.3}, abs=0.06
    )
    assert (rows["warm"] == (rows["city"] != "Oslo")).mean() > 0.95
    assert ((rows["größe (mm)"] > 14) == (rows["city"] == "Pune")).mean() > 0.9
    assert rows["größe (mm)"].equals(rows["größe (mm)"].round(1))


def test_impute_writes_the_whole_table(run, tmp_path):
    given = mixed(12).assign(note="as it was, 007")
    gaps = given.mask(np.eye(12, 6, dtype=bool)[:, [0, 1, 2, 3, 4, 4]] & [True, True, True, True, False, False])
    gaps.to_csv(tmp_path / "gaps.csv", index=False)
    sample([str(last(run)), "--impute", str(tmp_path / "gaps.csv"), "-o", str(tmp_path / "out.csv"), "--seed", "0"])
    filled = pd.read_csv(tmp_path / "out.csv")
    assert (list(filled), filled.isna().any(axis=None)) == (list(given), False)
    assert ((filled == given) | gaps.isna()).all(axis=None)
    assert filled["warm"][2] == given["warm"][2]


def test_samples_carry_their_class_under_its_own_name(run, tmp_path):
    sample([str(last(run)), "-n", "5", "--label", "b", "-o", str(tmp_path / "out.csv")])
    assert pd.read_csv(tmp_path / "out.csv")["kind"].tolist() == ["b"] * 5


def test_columns_are_named_as_typed_and_sweeps_still_sweep(run, tmp_path):
    train(tmp_path, "-m", *TABLE, f"data.path={run}/données (1).csv", "data.columns=[größe (mm),label],[label,warm]")
    assert [dk.load(last(tmp_path / k)).columns for k in "01"] == [["größe (mm)", "label"], ["label", "warm"]]
    assert as_typed(["data.path=a&b=c;d's.csv", "seed=0,1"]) == ["data.path='a&b=c;d\\'s.csv'", "seed=0,1"]


def test_images_are_written_as_a_grid_or_as_files(tmp_path):
    checkpoint = str(ROOT / "tests/release/format_1/images.ckpt")
    for output in ("grid.png", "folder"):
        sample([checkpoint, "-n", "4", "-o", str(tmp_path / output)])
    sizes = [Image.open(path).size for path in (tmp_path / "folder").rglob("*.png")]
    assert sizes == [dk.load(checkpoint).shape[:0:-1]] * 4
    assert Image.open(tmp_path / "grid.png").width >= 2 * sizes[0][0]


@pytest.mark.slow
def test_a_small_table_stops_before_it_is_memorised():
    data = torch.randn(50, 12)
    with pytest.warns(dk.DivkerWarning, match="memorise"):
        model = dk.fit(data, paths=128, batch_size=128, progress=False)
    distances = [torch.cdist(rows, data).amin(1).median() for rows in (model.sample(300), torch.randn(300, 12))]
    assert distances[0] > 0.8 * distances[1]


def untrained_model(frame, path, **options):
    dk.DiffusionModule(frame, dk.processes.VP(steps=8), sampler=dk.samplers.Midpoint(12), **options).model.save(path)
    return str(path)


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_impute_changes_nothing_but_gaps(suffix, tmp_path):
    frame = pd.DataFrame({"region": ["NA", "Asia", "None", "=A1"] * 30, "x": np.arange(120) % 13 / 4})
    model = untrained_model(frame, tmp_path / "m.ckpt")
    rows = frame.head(8)[["x", "region"]].assign(note="@home", serial=[f"{k:020}" for k in range(8)])
    rows = rows.rename(columns={"x": "X"})[rows.region != "=A1"]
    rows.loc[1, "X"] = np.nan
    getattr(rows, f"to_{suffix}".replace("xlsx", "excel"))(tmp_path / f"in.{suffix}", index=False)
    sample([model, "--impute", str(tmp_path / f"in.{suffix}"), "-o", str(tmp_path / "out.csv")])
    filled = pd.read_csv(tmp_path / "out.csv", keep_default_na=False, dtype={"serial": str})
    rows.loc[1, "X"] = filled.X[1]
    pd.testing.assert_frame_equal(filled, rows.assign(note="'@home").reset_index(drop=True))


def test_every_kind_of_written_sample_is_read_again(tmp_path):
    k = np.arange(120)
    moments = pd.date_range("2020-03-01", periods=120, freq="19h", tz="Europe/Berlin")
    frame = pd.DataFrame({"when": moments, "wait": pd.to_timedelta(k % 17, "min"), "at": moments.time})
    frame = frame.assign(day=moments.date, quarter=pd.period_range("1990Q1", periods=120), x=np.where(k % 3, k, np.nan))
    frame["=kind"] = np.resize(["=1+1", "NA", "-", "two\nlines"], 120)
    model = untrained_model(frame, tmp_path / "m.ckpt")
    sample([model, "-n", "60", "--seed", "0", "-o", str(tmp_path / "samples.csv")])
    sample([model, "--log-prob", str(tmp_path / "samples.csv"), "--steps", "2", "-o", str(tmp_path / "p.csv")])
    loaded = dk.load(model)
    expected = loaded.log_prob(loaded.sample(60, torch.Generator().manual_seed(0)), steps=2)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "p.csv").log_prob, expected, rtol=1e-5)
    again = dk.read_table(tmp_path / "samples.csv", categories="auto", dates=True, keep_incomplete=True)
    assert again.columns == list(frame)
