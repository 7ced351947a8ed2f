"""Random frames, written in random dialects, come back as they went in."""

import csv

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import divker_torch as dk
from divker_torch.data.coercion import as_dataset

pytestmark = pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning")
WORDS = ["Zürich", "a, b", "x;y", "average", "Total", "it's", 'say "hi"', "New York City", "% of GDP", "#1", "€ 5 off"]
COLUMNS = {
    "any floats": lambda rng, n: rng.normal(size=n) * 10.0 ** rng.integers(-9, 9),
    "prices": lambda rng, n: rng.uniform(-50, 5000, n).round(2),
    "counts": lambda rng, n: rng.integers(0, 10 ** rng.integers(1, 4), n),
    "flags": lambda rng, n: np.resize([True, False, False], n),
    "größe (m)": lambda rng, n: np.where(rng.random(n) < 0.3, np.nan, rng.normal(size=n).round(1)),
    "kind": lambda rng, n: np.sort(np.resize(rng.choice(WORDS, 3, replace=False), n)),
    "kind, if any": lambda rng, n: rng.choice([*rng.choice(WORDS, 2, replace=False), None], n),
    "postcode": lambda rng, n: rng.permutation(np.resize(["01067", "80331", "20095"], n)),
    "day": lambda rng, n: pd.Timestamp("2021-01-13") + pd.to_timedelta(np.append(0, rng.integers(1, 999, n - 1)), "D"),
}
DIALECTS = st.fixed_dictionaries(
    {
        "marks": st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|."]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "lineterminator": st.sampled_from(["\n", "\r\n", "\r"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "date_format": st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y", "%d %b %Y", "%Y%m%d"]),
        "na_rep": st.sampled_from(["", "NA", "n/a", "NULL"]),
        "title": st.sampled_from([[], ["Survey of 2024", ""], ["# made by a gauge"]]),
        "empty rows": st.integers(0, 3),
    }
)


def write(frame, path, dialect):
    (sep, decimal), end = dialect["marks"], dialect["lineterminator"]
    options = {key: dialect[key] for key in ("lineterminator", "quoting", "date_format", "na_rep")}
    lines = frame.to_csv(index=False, sep=sep, decimal=decimal, **options).split(end)
    empty = [sep * (frame.shape[1] - 1)] * dialect["empty rows"]
    path.write_bytes(end.join(dialect["title"] + lines[:5] + empty + lines[5:] + empty).encode(dialect["encoding"]))


@pytest.mark.slow
@settings(max_examples=150)
@given(st.lists(st.sampled_from(list(COLUMNS)), min_size=2, max_size=6, unique=True), DIALECTS, st.integers(0, 999))
def test_a_file_gives_the_rows_of_its_frame(tmp_path_factory, names, dialect, seed):
    rng, path = np.random.default_rng(seed), tmp_path_factory.getbasetemp() / "dialect.csv"
    n = rng.choice([24, 90, 500])
    frame = pd.DataFrame({name: COLUMNS[name](rng, n) for name in names}).dropna(how="all")
    write(frame, path, dialect)
    read, expected = as_dataset(path), as_dataset(frame)
    assert (read.columns, read.levels, read.keeps_gaps) == (names, expected.levels, frame.isna().any(axis=None))
    torch.testing.assert_close(read.values, expected.values, rtol=0, atol=0, equal_nan=True)
    for name, column in frame.select_dtypes("number").items():
        np.testing.assert_array_equal(read.values[:, names.index(name)], column)


def read(folder, lines, **options):
    (folder / "t.csv").write_text("\n".join(lines))
    return dk.read_table(folder / "t.csv", categories="auto", keep_incomplete=True, **options)


ROWS = ["rating,age,score", *(f"{word},{n},{n * n % 7}.5" for word in ("poor", "good") for n in range(10))]


@pytest.mark.parametrize(
    ("last", "kept"),
    [
        ([f"average,{n},2.5" for n in range(10)], 10),
        (["average,9,1.5"], 1),
        (["Total,90,3.5"], 1),
        (["good,,"], 1),
        (["fair,,"], 1),
        (["% of GDP,3,1.5"], 1),
        (["Total,90,48.0"], 0),
        (["TOTAL,90,48", "Mean,4.5,2.4", "", "Source: our survey,,"], 0),
        (["total,,48", ",,"], 0),
        ([",,", "Provisional,,", "Confidential"], 0),
    ],
)
def test_a_row_is_a_total_only_if_its_numbers_are(tmp_path, last, kept):
    assert len(read(tmp_path, ROWS + last).values) == 20 + kept


def test_a_title_over_rows_with_no_header_is_no_row(tmp_path):
    assert len(read(tmp_path, ["Report", *ROWS[1:], "====", "Footnotes", "1 - as far as it is known"]).values) == 20


def test_a_word_in_the_first_row_is_no_header(tmp_path):
    with pytest.raises(dk.DivkerError, match="row 2, column 'dose' holds '<LOD'"):
        read(tmp_path, ["site,dose", "north,<LOD", *(f"north,{k}.5" for k in range(20))])


def test_na_among_codes_is_a_value(tmp_path):
    lines = ["region,x", *(f"{code},{k}" for k in range(9) for code in ("NA", "EU"))]
    assert read(tmp_path, lines).levels == {"region": ["EU", "NA"]}
    assert read(tmp_path, lines, missing="NA").levels == {"region": ["EU"]}


def test_the_order_of_day_and_month_is_asked_for_and_obeyed(tmp_path):
    lines = ["day,x", "01/02/2024,1", "01/03/2024,2", "01/05/2024,3"]
    with pytest.raises(dk.DivkerError, match="dates='day first'"):
        read(tmp_path, lines, dates=True)
    clocks = [read(tmp_path, lines, dates=order).types["day"]["clock"] for order in ("day first", "month first")]
    assert [clock["counts"] for clock in clocks] == ["month starts", "days"]
    with pytest.raises(dk.DivkerError, match=r"'day'.* holds 'soon'"):
        read(tmp_path, [*lines, "13/05/2024,4", "soon,5"], dates=True)
