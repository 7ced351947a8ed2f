"""No row is lost or misread in silence, whatever the file's size."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

import divker_torch as dk
from divker_torch.data.reader import text as reader

pytestmark = pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning")
HEADERS = ["a,b,c", '"a\n(mm)","b\n(kg)",c', "title\n\na,b,c", "# note\na,b,c\n(m),(s),()", ""]
ODD_LINES = ["", ",,", "# later", '1.5,2,"two\nlines"', "1.5,2,wet\\, heavy", '1.5,2,"', "1.5,,dry", "Total,9,", "1.5"]


def read(folder, text, **options):
    (folder / "table.csv").write_text(text, newline="")
    return dk.read_table(folder / "table.csv", categories="auto", **options)


@given(
    st.sampled_from(HEADERS),
    st.dictionaries(st.integers(0, 199), st.sampled_from(ODD_LINES), max_size=2),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.booleans(),
)
def test_large_and_small_files_give_the_same_rows(tmp_path_factory, header, odd, newline, keep_incomplete):
    lines = [header, *(odd.get(k, f"{k}.25,{k % 9},dry") for k in range(200))]
    folder, found = tmp_path_factory.mktemp("sizes"), []
    for head in (400, 40):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(reader.Text, "head_size", reader.Text.head_size._replace(most=head))
            try:
                table = read(folder, "\n".join(lines).replace("\n", newline), keep_incomplete=keep_incomplete)
                found.append((table.values.nan_to_num(-1).tolist(), table.columns, table.levels))
            except dk.DivkerError as error:
                found.append(str(error))
    assert found[0] == found[1]


@pytest.mark.parametrize("second", [31, 45, 90, None])
def test_a_stray_quote_is_named_by_its_line(tmp_path, second):
    lines = [f"""{k}.5,{k},{'"' if k in (30, second) else "north"}""" for k in range(100)]
    with pytest.raises(dk.DivkerError, match="from line 32"):
        read(tmp_path, "\n".join(["metres,kg,site", *lines]))


@pytest.mark.parametrize(
    ("text", "levels"),
    [
        ("kg,cell\n" + "".join(f'{k}.25,"{k % 2},4"\n' for k in range(30)), ["0,4", "1,4"]),
        ("red,open\nblue,shut\n" * 15, ["open", "shut"]),
        ('kg,note\n1.5,"' + "a, b\n" * 25 + '"\n' + "2.5,short\n" * 29, [("a, b\n" * 25).strip(), "short"]),
        ("kg,note\n1.5,wet\\, heavy\n" + "2.5,dry\n" * 29, ["dry", "wet, heavy"]),
    ],
)
def test_odd_cells_are_text_and_keep_their_rows(tmp_path, text, levels):
    table = read(tmp_path, text)
    assert (len(table.values), table.levels[table.columns[1]]) == (30, levels)
