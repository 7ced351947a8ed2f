import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import divker_torch as dk
from divker_torch.data.images import read_images
from divker_torch.data.reader import files
from divker_torch.data.schema.frames import Column
from divker_torch.data.writing import as_cells, write_columns

NAMES = ["größe (m)", "net price"]
VALUES = [[1.5, 1234.25], [-0.25, 20.0], [3.0, 1000000.5]]
CLEAN = "größe (m),net price\n1.5,1234.25\n-0.25,20\n3,1000000.5\n"
FRAME = pd.DataFrame(VALUES, columns=NAMES)
SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "serial dates": "date,größe (m),net price\n45293,1.5,1234.25\n45294,-0.25,20\n45295,3,1000000.5\n".encode(),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "spaces": '"größe (m)"  "net price"\n  1.5   1234.25\n-0.25 20\n3\t1000000.5\n'.encode(),
    "decimal commas": "größe (m);net price\n1,5;1.234,25\n-0,25;20\n3;1.000.000,5\n".encode(),
    "french": "sep=;\ngröße (m);net price\n1,5;1\u202f234,25\n−0,25;20\n3;1 000 000,5\n".encode(),
    "thousands": 'größe (m), net price\n1.5,"$1,234.25"\n(0.25),$20\n3,"$1,000,000.5"\n'.encode(),
    "minus last": CLEAN.replace("-0.25", "0.25-").encode(),
    "title": f"Prices, as of May\n\n{CLEAN}".encode(),
    "padded title and note": f"Prices,\n,\n{CLEAN},\nSource: the shop,\n".encode(),
    "units": CLEAN.replace("\n", "\n[m],[EUR]\n", 1).encode(),
    "blank rows": CLEAN.replace("\n", "\n\n,\n").encode(),
    "trailing delimiters": CLEAN.replace("\n", ",\n").encode(),
    "pandas index": FRAME.to_csv().encode(),
    "r row names": 'größe (m),net price\n"1",1.5,1234.25\n"2",-0.25,20\n"3",3,1000000.5\n'.encode(),
    "dates, text and a total": (
        'day,größe (m),who,net price\n2024-01-02,1.5,Ann,1234.25\n2024-01-03,-0.25,"B, C",20\n'
        "2024-01-04,3,Di,1000000.5\nTotal,4.25,,1001254.75\n"
    ).encode(),
}


@pytest.fixture
def read(tmp_path):
    def read(contents, *args, **options):
        (tmp_path / "t.csv").write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return dk.read_table(tmp_path / "t.csv", *args, **options)

    return read


@pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning")
@pytest.mark.parametrize("form", SAVED)
def test_text_as_people_save_it(form, read):
    table = read(SAVED[form])
    assert (table.columns, table.values.tolist()) == (NAMES, VALUES)


@pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning")
@pytest.mark.parametrize(
    ("name", "save", "named"),
    [
        ("t.xlsx", lambda path: FRAME.to_excel(path, startrow=2, startcol=1), True),
        ("t.parquet", lambda path: FRAME.assign(day=pd.Timestamp(0), who="a").to_parquet(path), True),
        ("t.npz", lambda path: np.savez(path, **FRAME), True),
        ("t.npy", lambda path: np.save(path, FRAME.to_records(index=False)), True),
        ("t.npy", lambda path: np.save(path, VALUES), False),
        ("t.npz", lambda path: np.savez(path, VALUES), False),
        ("t.txt", lambda path: np.savetxt(path, VALUES), False),
        ("t.csv", lambda path: pd.DataFrame(VALUES).to_csv(path), False),
        ("t.csv", lambda path: FRAME.to_csv(path, header=False, index=False, sep=";", decimal=","), False),
    ],
)
def test_other_formats(name, save, named, tmp_path):
    save(tmp_path / name)
    table = dk.read_table(tmp_path / name)
    assert table.values.tolist() == VALUES
    assert not named or table.columns == NAMES


def test_a_workbooks_notes_are_passed_over_and_two_tables_need_a_choice(tmp_path):
    def save(**sheets):
        with pd.ExcelWriter(tmp_path / "t.xlsx") as writer:
            for name, frame in sheets.items():
                frame.to_excel(writer, sheet_name=name, index=False)
        return tmp_path / "t.xlsx"

    assert dk.read_table(save(notes=pd.DataFrame(["Read me"]), prices=FRAME)).values.tolist() == VALUES
    with pytest.raises(dk.DivkerError, match=r"old, new\. Try choosing one with sheet="):
        dk.read_table(save(old=2 * FRAME, new=FRAME))
    assert dk.read_table(tmp_path / "t.xlsx", sheet="new").values.tolist() == VALUES


def test_one_column_with_decimal_commas(read):
    assert read("x\n1,5\n2,25\n").values.tolist() == [[1.5], [2.25]]


@pytest.mark.parametrize(
    ("contents", "message", "options", "expected"),
    [
        ("a;b\n1,234;5\n2,500;6\n", "'1,234' in column 'a'.*decimal=", {"decimal": "comma"}, [[1.234, 5], [2.5, 6]]),
        ("a;b\n1.234;5\n2.500;6\n", "decimal=", {"decimal": ","}, [[1234, 5], [2500, 6]]),
        ("2019,2020\n1.5,2.5\n", "header=1 or header=false", {"header": 1}, [[1.5, 2.5]]),
        (
            "a,b\n1,2\n\n3,oops\n5,6\n7,8\n",
            "row 4, column 'b' holds 'oops'.*missing=",
            {"columns": "a"},
            [[1], [3], [5], [7]],
        ),
        ("a,b\n1,inf\n3,4\n5,6\n", "row 2, column 'b'", {"missing": "inf"}, [[3, 4], [5, 6]]),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "2 cells, but row 2 has 4", None, None),
        ("a,b\nx,y\n", "no column holds numbers", None, None),
        ("a,b\n", "no rows", None, None),
        ("", "empty", None, None),
    ],
)
@pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning")
def test_doubt_is_an_error_that_names_the_option_that_settles_it(contents, message, options, expected, read):
    with pytest.raises(dk.DivkerError, match=message):
        read(contents)
    assert options is None or read(contents, **options).values.tolist() == expected


def test_what_is_left_out_is_said_aloud(read):
    with pytest.warns(dk.DivkerWarning) as seen:
        table = read(
            "a,day,b,kind\n1,2024-01-01,2,x\n,2024-01-02,3,y\n4,2024-01-03,NA,x\n5,2024-01-04,6,y\n", label="kind"
        )
    assert (table.values.tolist(), table.labels) == ([[1, 2], [5, 6]], ["x", "y"])
    assert "'day' (text or dates)" in str(seen[0].message)
    assert "2 of 4 rows" in str(seen[1].message)


def test_a_clean_file_is_read_in_silence_and_columns_can_be_chosen(read):
    with warnings.catch_warnings(action="error"):
        assert read(CLEAN, ["net price", 0]).values.tolist() == [row[::-1] for row in VALUES]
    with pytest.raises(dk.DivkerError, match="Try 'net price'"):
        read(CLEAN, ["net prize"])


def test_too_large_an_array_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_DATA_VALUES", 5)
    np.save(tmp_path / "t.npy", VALUES)
    with pytest.raises(dk.DivkerError, match="within the limit"):
        dk.read_table(tmp_path / "t.npy")


def test_pickled_arrays_are_refused(tmp_path):
    np.save(tmp_path / "t.npy", np.array([{}], dtype=object))
    with pytest.raises(dk.DivkerError, match="could not be read"):
        dk.read_table(tmp_path / "t.npy")


@given(values=st.lists(st.tuples(*[st.floats(-1e300, 1e300)] * 3), min_size=1, max_size=6))
def test_written_samples_read_back_exactly_and_names_stay_text(values, tmp_path_factory):
    path, names = tmp_path_factory.getbasetemp() / "written.csv", ["=1+1", "$a,b$", "-x"]
    write_columns(path, names, [as_cells(Column(column), {}) for column in np.array(values, float).T])
    assert path.read_text().startswith("'=1+1,\"$a,b$\",'-x\n")
    table = dk.read_table(path)
    assert (table.columns, table.values.tolist()) == (names, [list(row) for row in values])


def test_images_from_a_folder_and_from_an_array(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 256, (4, 6, 8, 3), dtype=np.uint8)
    for k, image in enumerate(pixels):
        (tmp_path / "in" / "ab"[k // 2]).mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(tmp_path / "in" / "ab"[k // 2] / f"{k}.png")
    np.savez(tmp_path / "in.npz", images=pixels, labels=list("aabb"))
    for path in ("in", "in.npz"):
        images, labels = read_images(str(tmp_path / path), labelled=True)
        assert (images.numpy() == pixels.transpose(0, 3, 1, 2)).all()
        assert labels == list("aabb")
    Image.new("L", (5, 5)).save(tmp_path / "in" / "odd.png")
    with pytest.raises(dk.DivkerError, match=r"data\.size="):
        read_images(str(tmp_path / "in"))
    assert read_images(str(tmp_path / "in"), size=4)[0].shape == (5, 3, 4, 4)
