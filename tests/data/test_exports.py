"""Files as instruments and databases write them, and folders of pictures as people keep them."""

import bz2
import gzip
import struct
import warnings
import zipfile
import zlib

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

import divker_torch as dk
from divker_torch.data.coercion import as_dataset
from divker_torch.data.images import read_images
from divker_torch.data.reader import cells
from divker_torch.data.writing import write_pictures

pytestmark = pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning")
VALUES = np.random.default_rng(0).uniform(1, 9, (30, 3)).round(3)
ROWS = "".join(",".join(map(str, row)) + "\n" for row in VALUES)


def read(tmp_path, text, **options):
    (tmp_path / "t.csv").write_text(text)
    return dk.read_table(tmp_path / "t.csv", **options)


@pytest.mark.parametrize(
    ("top", "options", "names"),
    [
        ("2019,2020,2021", {}, ["2019", "2020", "2021"]),
        ("400.5,401.0,401.5", {}, ["400.5", "401.0", "401.5"]),
        ("% made by a gauge\n% a,b,c", {}, ["a", "b", "c"]),
        ("# made by a gauge\n#\na,b,c", {}, ["a", "b", "c"]),
        ("30\na,b,c", {"skip": 1}, ["a", "b", "c"]),
    ],
)
def test_what_stands_above_the_numbers(top, options, names, tmp_path):
    table = read(tmp_path, f"{top}\n{ROWS}", **options)
    assert (table.columns, table.values.tolist()) == (names, VALUES.tolist())


def test_prose_is_no_header(tmp_path):
    table = read(tmp_path, "# readings were taken by hand every spring\n" + ROWS.replace(",", " "))
    assert ("were" in table.columns, table.values.tolist()) == (False, VALUES.tolist())


@pytest.mark.parametrize(("packer", "suffix"), [(gzip, "gz"), (bz2, "BZ2"), (zipfile, "zip")])
def test_compressed_files(packer, suffix, tmp_path):
    path = tmp_path / f"t.csv.{suffix}"
    if packer is zipfile:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("t.csv", "a,b,c\n" + ROWS)
    else:
        path.write_bytes(packer.compress(f"a,b,c\n{ROWS}".encode()))
    assert dk.read_table(path).values.tolist() == VALUES.tolist()


@pytest.mark.parametrize("late", ["", "1,NA,2,x\n", "1,oops,2,x\n", "1,2,3,x,5\n", "# 1,2,3,x\n", "Total,2,3,\n"])
def test_the_fast_reader_agrees_with_the_careful_one(late, tmp_path, monkeypatch):
    def outcome():
        try:
            table = read(tmp_path, "a,b,c,word\n" + 20 * ROWS.replace("\n", ",x\n") + late)
        except dk.DivkerError as error:
            return str(error)
        return table.columns, table.values.tolist()

    fast = outcome()
    monkeypatch.setattr(cells, "_plain_columns", lambda *_: set())
    assert outcome() == fast


def test_running_out_of_memory_gives_a_sentence(tmp_path, monkeypatch):
    def full(*_, **__):
        raise MemoryError

    monkeypatch.setattr(pd, "read_csv", full)
    with pytest.raises(dk.DivkerError, match="ran out of memory"):
        read(tmp_path, ROWS)


@pytest.mark.parametrize(
    ("column", "notice"),
    [
        ({"x": [-999] * 3 + [*range(27)]}, r"missing=\[-999\]"),
        ({"customer_id": range(500, 530)}, "identifier"),
        ({"zip": [f"{k:05}" for k in range(30)]}, "codes or identifiers"),
        ({"remark": [f"seen {k} times" for k in range(30)]}, "'remark' .text"),
    ],
)
def test_doubtful_columns_draw_a_notice(column, notice, tmp_path):
    pd.DataFrame({"v": VALUES[:, 0], **column}).to_csv(tmp_path / "t.csv", index=False)
    with pytest.warns(dk.DivkerWarning, match=notice):
        as_dataset(tmp_path / "t.csv")


def test_levels_that_are_spelled_almost_alike_draw_a_notice(tmp_path):
    with pytest.warns(dk.DivkerWarning, match="'OSLO' and 'Oslo'"):
        read(tmp_path, "v,city\n" + "1,Oslo\n2,OSLO\n" * 9, categories="auto")


def test_a_question_mark_is_a_level_unless_it_is_called_missing(tmp_path):
    text = "v,job\n" + "".join(f"{k},{['?', 'clerk', 'NA'][k % 3]}\n" for k in range(30))
    assert read(tmp_path, text, categories="auto").levels == {"job": ["?", "clerk"]}
    assert read(tmp_path, text, categories="auto", missing="?").levels == {"job": ["clerk"]}


def pictures(folder, make, count=4, suffix="png"):
    folder.mkdir(parents=True, exist_ok=True)
    for k in range(count):
        first, *more = make(k)
        first.save(folder / f"{k}.{suffix}", **({"save_all": True, "append_images": more} if more else {}))


def test_shapes_that_are_in_the_transparency_survive(tmp_path):
    pictures(tmp_path, lambda k: [Image.fromarray(np.dstack([np.zeros((4, 4, 3)), 255 * np.eye(4, k=k)]).astype("u1"))])
    values = read_images(str(tmp_path))[0]
    assert torch.equal(values[1, -1] != values[1, -1, 0, 0], torch.tensor(np.eye(4, k=1) > 0))


def test_bit_depths_come_to_one_scale_and_every_page_is_read(tmp_path):
    pictures(
        tmp_path / "deep",
        lambda k: [Image.fromarray(np.eye(4, dtype=t) * np.iinfo(t).max) for t in [("u1", "u2")[k % 2]]],
    )
    assert len(read_images(str(tmp_path / "deep"))[0].unique()) == 2
    pictures(tmp_path / "pages", lambda k: [Image.new("L", (4, 4), 9 * page + k) for page in range(3)], suffix="tif")
    assert len(read_images(str(tmp_path / "pages"))[0].unique()) == 12


def test_train_and_test_folders_are_no_classes(tmp_path):
    for folder in ("train/cat", "train/dog", "test/cat", "test/dog"):
        pictures(tmp_path / folder, lambda k: [Image.new("L", (4, 4), k)])
    with warnings.catch_warnings(action="ignore"):
        assert set(read_images(str(tmp_path), labelled=True)[1]) == {"cat", "dog"}


@pytest.mark.parametrize("suffix", ["tif", "png"])
@pytest.mark.parametrize(("orientation", "turns"), [(3, 2), (6, -1), (8, 1)])
def test_images_come_upright(orientation, turns, suffix, tmp_path):
    pixels, exif = np.arange(24, dtype="u1").reshape(6, 4), Image.Exif()
    exif[274] = orientation
    Image.fromarray(pixels).save(tmp_path / f"a.{suffix}", exif=exif)
    assert read_images(str(tmp_path))[0][0, 0].tolist() == np.rot90(pixels, turns).tolist()


@pytest.mark.parametrize(("kind", "channels"), [(2, 3), (4, 2), (6, 4)])
def test_deep_colour_is_refused_and_not_cut_to_8_bits(kind, channels, tmp_path):
    def chunk(content):
        return struct.pack(">I", len(content) - 4) + content + struct.pack(">I", zlib.crc32(content))

    header, pixels = struct.pack(">2I5B", 1, 1, 16, kind, 0, 0, 0), zlib.compress(bytes(range(1 + 2 * channels)))
    parts = b"IHDR" + header, b"IDAT" + pixels, b"IEND"
    (tmp_path / "a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, parts)))
    with pytest.raises(dk.DivkerError, match="8 bits"):
        read_images(str(tmp_path))
    with pytest.raises(dk.DivkerError, match=r"\.npy"):
        write_pictures(tmp_path / "out", torch.zeros(2, 3, 4, 4), 0, 4095)
