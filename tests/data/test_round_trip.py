"""A DataFrame comes back as it came: its columns, their order, their names and their types."""

import datetime
import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from truth import assert_mean, gen, normal

import divker_torch as dk

pytestmark = pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning")
N = 240
DECIMALS = pd.ArrowDtype(pa.decimal128(22, 2))


def untrained(data, **options):
    return dk.DiffusionModule(data, dk.processes.VP(steps=8), sampler=dk.samplers.Midpoint(12), **options).model


def days(rng):
    return pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(0, 900, N), "D")


CATEGORIES = {
    "codes": lambda rng: pd.Series(rng.choice(["007", "031", "2.1", "2.10", "NA"], N)),
    "objects": lambda rng: pd.Series(rng.choice(["a b", " c", "None"], N), dtype=object),
    "strings": lambda rng: pd.Series(rng.choice(["x", "y"], N), dtype="string"),
    "ordered": lambda rng: pd.Series(pd.Categorical(rng.choice(["lo", "hi"], N), ["lo", "mid", "hi"], ordered=True)),
    "integer category": lambda rng: pd.Series(pd.Categorical(rng.integers(1, 4, N))),
    "float category": lambda rng: pd.Series(pd.Categorical(rng.choice([1.0, 2.5], N))),
    "intervals": lambda rng: pd.Series(pd.cut(rng.random(N), 3)),
    "flags": lambda rng: pd.Series(rng.random(N) < 0.3),
    "nullable flags": lambda rng: pd.Series(rng.random(N) < 0.3, dtype="boolean"),
}
NUMBERS = {
    **{
        name: lambda rng, name=name: pd.Series(rng.integers(0, 127, N), dtype=name)
        for name in ("int8", "uint16", "int64", "Int32", "float64", "object")
    },
    **{name: lambda rng, name=name: pd.Series(rng.normal(size=N), dtype=name) for name in ("float32", "Float64")},
    "arrow decimals": lambda rng: pd.Series([Decimal(int(k)) / 4 for k in rng.integers(0, 999, N)], dtype=DECIMALS),
}
DATES = {
    "days": lambda rng: pd.Series(days(rng)),
    "days in a zone": lambda rng: pd.Series(days(rng).tz_localize("Europe/Paris")),
    "minutes in a zone": lambda rng: pd.Series(
        (days(rng) + pd.to_timedelta(rng.integers(0, 999, N), "min")).tz_localize("UTC").tz_convert("Asia/Tokyo")
    ),
    "arrow dates": lambda rng: pd.Series(days(rng).date).astype(pd.ArrowDtype(pa.date32())),
    "arrow moments": lambda rng: pd.Series(days(rng)).astype(pd.ArrowDtype(pa.timestamp("ms"))),
    "month ends": lambda rng: pd.Series(days(rng) + pd.offsets.MonthEnd(0)),
    "periods": lambda rng: pd.Series(days(rng).to_period("Q")),
    "durations": lambda rng: pd.Series(pd.to_timedelta(rng.integers(0, 10**5, N), "s")),
    "date objects": lambda rng: pd.Series(days(rng).date),
    "times of day": lambda rng: pd.Series([datetime.time(k // 60, k % 60) for k in rng.integers(0, 1440, N)]),
    "compact": lambda rng: pd.Series(days(rng).strftime("%Y%m%d").astype(int)),
    "day first": lambda rng: pd.Series(days(rng).strftime("%d/%m/%Y")),
}
KINDS = CATEGORIES | NUMBERS | DATES
NAMES = {
    "text": lambda n: [f" col  {k}" for k in range(n)],
    "numbers": lambda n: list(range(n, 0, -1)),
    "mixed": lambda n: ["a", 2, 3.5, ("b", 1), "e", "f"][:n],
    "two levels": lambda n: pd.MultiIndex.from_product([["kg"], range(n)], names=["what", "which"]),
    "repeated": lambda n: ["kg"] * n,
}


def check_round_trip(kinds, names, has_gaps, seed, folder):
    rng = np.random.default_rng(seed)
    columns = [KINDS[kind](rng) for kind in kinds]
    for k, column in enumerate(columns):
        if has_gaps and not (isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu"):
            columns[k] = column.mask(rng.random(N) < 0.3)
    frame = pd.concat(columns, axis=1).dropna(how="all", ignore_index=True)
    frame.columns = NAMES[names](len(kinds))
    untrained(frame).save(folder / "model.ckpt")
    model = dk.load(folder / "model.ckpt")
    back = model.to_frame(model.sample(200, gen()))
    pd.testing.assert_frame_equal(back.iloc[:0], frame.iloc[:0], check_column_type=False)
    for k, kind in enumerate(kinds):
        assert back.iloc[:, k].isna().any() == frame.iloc[:, k].isna().any()
        assert kind not in CATEGORIES or set(back.iloc[:, k].dropna()) <= set(frame.iloc[:, k].dropna())
    again = model.to_frame(model.schema.to_tensor(frame))
    pd.testing.assert_frame_equal(again.isna(), frame.isna(), check_column_type=False)
    pd.testing.assert_frame_equal(again.dropna(), frame.dropna(), check_column_type=False)
    assert model.log_prob(frame.head(6), steps=4).isfinite().all()
    assert model.log_prob(back.head(6), steps=4).isfinite().all()
    return frame


@pytest.mark.parametrize("has_gaps", [False, True])
def test_every_kind_of_column_comes_back(has_gaps, tmp_path):
    check_round_trip(list(KINDS), "text", has_gaps, 0, tmp_path)


@settings(max_examples=15)
@given(st.lists(st.sampled_from(list(KINDS)), min_size=2, max_size=5), st.sampled_from(list(NAMES)), st.booleans())
def test_random_frames_come_back(tmp_path_factory, kinds, names, has_gaps):
    check_round_trip(kinds, names, has_gaps, len(kinds), tmp_path_factory.mktemp("frames"))


@pytest.mark.parametrize("kind", CATEGORIES)
def test_labels_come_back_in_their_place_and_type(kind):
    frame = pd.DataFrame({"class": KINDS[kind](np.random.default_rng(0)), "x": normal(N)})
    model = untrained(frame, labels="class")
    labels = model.draw_labels(50, gen())
    back = model.to_frame(model.sample(50, gen(), label=labels), labels)
    pd.testing.assert_frame_equal(back.iloc[:0], frame.iloc[:0])
    assert len(model.classes) == frame["class"].nunique() == back["class"].nunique()


def test_a_model_can_be_given_every_kind_of_column():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.normal(size=N)} | {name: make(rng) for name, make in KINDS.items()})
    frame["codes"] = frame["codes"].mask(frame["flags"])
    model = untrained(frame, given=list(KINDS), dates=True)
    back = model.to_frame(model.sample(N, gen(), given=frame), given=frame)
    pd.testing.assert_frame_equal(back.drop(columns="y"), frame.drop(columns="y"))


def test_dates_keep_their_resolution():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({name: make(rng) for name, make in DATES.items()})
    frame["mondays"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * rng.integers(0, 500, N), "D")
    model = untrained(frame, dates=True)
    back = model.to_frame(model.sample(300, gen()))
    assert set(back["days in a zone"].dt.hour) == set(back["minutes in a zone"].dt.second) == {0}
    assert set(back["mondays"].dt.day_name()) == {"Monday"}
    assert back["month ends"].dt.is_month_end.all()
    assert pd.to_datetime(back["compact"].astype(str), format="%Y%m%d").nunique() > 150


@pytest.mark.parametrize("every", ["D", "MS", "7h"])
@pytest.mark.parametrize(
    "zone",
    ["Australia/Sydney", "dateutil/Europe/Berlin", datetime.timezone(datetime.timedelta(hours=9), "JST"), "-03:30"],
)
def test_dates_come_back_at_the_same_local_time_in_any_zone_and_from_a_file(zone, every, tmp_path):
    frame = pd.DataFrame({"when": pd.date_range("2020-01-01", periods=N, freq=every, tz=zone), "x": normal(N).double()})
    frame.to_csv(tmp_path / "t.csv", index=False)
    for model in (untrained(frame), untrained(tmp_path / "t.csv")):
        back = model.to_frame(model.schema.to_tensor(frame))
        assert back.when.dt.tz_localize(None).tolist() == frame.when.dt.tz_localize(None).tolist()
        assert back.when.tolist() == frame.when.tolist()
        assert "zoneinfo" not in str(model.description()["types"])


def test_a_file_and_its_frame_train_the_same_weights(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({name: KINDS[name](rng) for name in ("strings", "flags", "Float64", "int8", "days")})
    frame = frame.mask(rng.random(frame.shape) < [0.2, 0, 0.2, 0, 0.2])
    frame.to_csv(tmp_path / "t.csv", index=False)
    first, second = (dk.fit(data, dk.processes.VP(steps=8), steps=3) for data in (frame, tmp_path / "t.csv"))
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0, equal_nan=True)


def test_a_model_goes_on_from_later_dates_by_its_own_clock():
    frame = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=N), "x": np.arange(N) % 7})
    later = dk.DiffusionModule(frame[100:], init=untrained(frame))
    assert later.train_data.values[:, 0].min() >= 100


def test_empty_rows_are_no_gaps():
    frame = pd.DataFrame(normal(N, 2).double()).reindex(range(2 * N))
    assert not untrained(frame).scaling.keeps_gaps().any()


@pytest.mark.slow
def test_imputed_values_have_the_law_of_the_others_where_gaps_are_kept():
    frame = pd.DataFrame({"a": normal(4000).double(), "b": normal(4000, seed=2).double()})
    frame.loc[:2399, "a"] = np.nan
    filled = untrained(frame).impute(frame.head(400), gen(), particles=8)[:, 0]
    assert_mean(filled, 0.0)
    assert_mean(filled**2, 1.0)


def test_dates_can_be_left_out_and_the_notice_names_the_option():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": normal(N), "sent": DATES["days"](rng), "billed": DATES["compact"](rng)})
    with pytest.warns(dk.DivkerWarning, match="'sent'.*'billed'.*dates=True"):
        assert untrained(frame, dates=False).columns == ["x"]
    with pytest.raises(dk.DivkerError, match="day or the month"):
        untrained(pd.DataFrame({"day": [f"0{1 + k % 9}/0{1 + k % 7}/2024" for k in range(N)]}), dates=True)


@pytest.mark.slow
def test_gaps_are_learned_with_the_rest():
    returned = torch.rand(1500, generator=gen()).numpy() < 0.3
    frame = pd.DataFrame({"price": 50 + 8 * normal(1500), "returned": returned})
    frame["refund"], frame["remark"] = frame.price.where(returned), np.where(returned, "damaged", None)
    with pytest.warns(dk.DivkerWarning, match="gaps='keep'"):
        untrained(frame, gaps="fill")
    model = dk.fit(frame, dk.processes.VP(), steps=300, progress=False)
    back = model.to_frame(model.sample(1000, gen()))
    assert (back.refund.notna() == back.returned).mean() > 0.93
    assert (back.remark.notna() == back.returned).mean() > 0.93
    assert abs(back.returned.mean() - 0.3) < 0.06
    filled = model.to_frame(model.impute({"returned": [True] * 20}, gen(), particles=4))
    assert filled.notna().all(axis=None)
    assert not model.impute({"returned": [False] * 4}, gen()).isnan().any()


def test_a_gap_has_its_probability_and_the_values_share_the_rest():
    x = normal(2000, 1).double().where(torch.arange(2000)[:, None] >= 500, torch.nan)
    model, grid = untrained(x, gaps="keep"), torch.linspace(-5, 5, 400).double()[:, None]
    assert abs(model.log_prob(x[:1]).exp() - 0.25) < 0.005
    assert abs(torch.trapezoid(model.log_prob(grid).exp(), grid[:, 0]) - 0.75) < 0.01
    assert_mean(model.sample(3000, gen()).isnan().float(), 0.25)
    assert model.score(0.5, x[498:502]).isfinite().all()


def test_decimals_survive_float32_and_a_few_odd_values():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"price": rng.uniform(1, 50, 400).round(2).astype("float32"), "age": rng.integers(2, 90, 400) * 1.0}
    )
    frame.loc[:2, "age"] = [0.25, 0.5, 0.9167]
    back = (model := untrained(frame)).to_frame(model.sample(3000, gen()))
    assert (back.price == back.price.astype(float).round(2).astype("float32")).all()
    assert set(back.age[back.age % 1 != 0]) == {0.25, 0.5, 0.9167}


def test_text_that_is_no_category_is_left_out_or_said_to_be_numbers():
    frame = pd.DataFrame({"x": normal(300), "booking": [f"W{k}" if k % 4 == 0 else str(k) for k in range(300)]})
    frame["kg"] = [f"{k / 8}" for k in range(300)]
    with pytest.warns(dk.DivkerWarning, match="'kg' is text"), pytest.warns(dk.DivkerWarning, match="out.*'booking'"):
        model = untrained(frame)
    assert model.to_frame(model.sample(3)).dtypes.to_dict() == frame[["x", "kg"]].dtypes.to_dict()


def test_many_levels_are_modelled_if_each_has_many_rows():
    frame = pd.DataFrame({"x": normal(15_000), "shop": [f"s{k % 300}" for k in range(15_000)]})
    assert len(untrained(frame).levels["shop"]) == 300


def test_fit_takes_the_options_of_read_table_and_its_result(tmp_path):
    (path := tmp_path / "rows.csv").write_text(
        "junk\na|b|c\n" + "".join(f"{k % 7}|{k % 5 or 'no'}|k\n" for k in range(99))
    )
    options = {"columns": ["a", "b"], "missing": ["no"], "delimiter": "|", "skip": 1, "header": 2, "encoding": "ascii"}
    table = dk.read_table(path, **options)
    models = untrained(path, keep_incomplete=False, **options), untrained(table)
    torch.testing.assert_close(*(model.scaling.state_dict() for model in models))
    assert untrained(pd.DataFrame(table.values, columns=["a", "b"]), columns="b").columns == ["b"]
    with pytest.raises(dk.DivkerError, match="delimiter= is for reading"):
        untrained(pd.DataFrame(table.values), delimiter=",")


def test_rows_come_in_any_ordinary_form():
    frame = pd.DataFrame(normal(99, 2).double(), columns=["a", "b"])
    model = untrained(frame)
    expected = model.log_prob(frame.head(1), steps=4)
    for row in (frame.iloc[0], frame.iloc[0].to_dict(), frame.head(1).to_dict("list"), frame.head(1)[["b", "a"]]):
        assert torch.equal(model.log_prob(row, steps=4), expected)
    assert model.impute({"a": [0.5]}, particles=2)[0, 0] == 0.5
    assert untrained(scipy.sparse.csr_matrix(frame.to_numpy())).shape == (2,)
    for slip in (lambda: model.sample(5, 42), lambda: model.save(io.BytesIO()), lambda: model.log_prob("a")):
        with pytest.raises(dk.DivkerError):
            slip()


def test_masked_values_are_gaps():
    values = 15 + normal(300, 2).numpy()
    values[:100, 0] = -9999
    assert untrained(np.ma.masked_equal(values, -9999)).sample(500, gen()).min() > 0


def test_series_keep_each_channels_scale_and_pictures_their_colours():
    scales = torch.tensor([[2000.0], [0.2]])
    samples = untrained(normal(400, 2, 6) * scales).sample(400, gen())
    assert ((samples / scales).std((0, 2)) - 1).abs().max() < 0.1
    pixels = np.random.default_rng(0).integers(0, 256, (30, 6, 6, 3), dtype=np.uint8)
    for data in (pixels, torch.utils.data.Subset(list(pixels), range(30))):
        assert (model := untrained(data)).shape == (3, 6, 6)
    assert torch.equal(model.score(0.5, pixels[:2]), model.score(0.5, pixels[:2].transpose(0, 3, 1, 2)))
