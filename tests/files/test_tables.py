"""Files as people save them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from omnisa import InputError
from omnisa.files.tables import read_table
from omnisa.files.text import read_toml

KNOWN = ["name", "low", "high"]
NAMES = ["Émeraude, small", "b"]


@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    mark=st.sampled_from(",;\t"),
    comma=st.booleans(),
    above=st.sampled_from([[], ["Ranges, as of May", ""], ["# a note"]]),
    row_names=st.sampled_from([None, [], [""]]),
    header=st.sampled_from([KNOWN, [" Name", "LOW ", "High"]]),
    blank=st.booleans(),
)
def test_any_dialect_gives_the_clean_table(
    tmp_path_factory, encoding, end, mark, comma, above, row_names, header, blank
):
    rows = [header, [NAMES[0], "0.25", "1.5e3"], [NAMES[1], "-2", "NA"]]
    rows = [[cell.replace(".", ",") if comma else cell for cell in row] for row in rows]
    if row_names is not None:
        rows = [row_names + rows[0], ["1", *rows[1]], ["2", *rows[2]]]
    lines = [mark.join(f'"{cell}"' if mark in cell else cell for cell in row) for row in rows]
    lines[2:2] = ["", mark * 2] * blank
    path = tmp_path_factory.getbasetemp() / "dialect.csv"
    path.write_bytes(end.join([*above, *lines, ""]).encode(encoding))
    table = read_table(path, KNOWN)
    assert table.texts("name") == NAMES
    np.testing.assert_array_equal(
        [table.numbers("low"), table.numbers("high")], [[0.25, -2], [1500, np.nan]]
    )


@pytest.mark.parametrize(
    ("encoding", "name"), [("cp1251", "Окунь речной"), ("cp1250", "Płoć pospolita żółta")]
)
def test_other_code_pages_are_read_with_a_notice(encoding, name, tmp_path, caplog):
    (tmp_path / "t.csv").write_bytes(f"name,low\n{name},1\n".encode(encoding))
    assert read_table(tmp_path / "t.csv", KNOWN).texts("name") == [name]
    assert "not UTF-8" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('low,high\n"1,234",2\n', "line 2, column 'low': '1,234'.*thousands"),
        ("low;high\n1.234;0,5\n", "'1.234'.*thousands"),
        ("low,high\n0,5,2\n0,7,3\n", "line 2.*no header"),
        ("low,high\n50%,2\n", "'50%' is not a number"),
        ("low,LOW\n1,2\n", "twice"),
        ("low,high\n", "no rows"),
        ("\n\n", "empty"),
    ],
)
def test_what_is_ambiguous_is_named(text, message, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "t.csv", KNOWN).numbers("low")


def test_one_column_with_decimal_commas(tmp_path):
    (tmp_path / "t.csv").write_text("low\n0,5\n1,25\n")
    assert list(read_table(tmp_path / "t.csv", KNOWN).numbers("low")) == [0.5, 1.25]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_toml_in_any_encoding(encoding, end, tmp_path):
    (tmp_path / "s.toml").write_bytes(
        f'title = "é = è"{end}[p]{end}é =\xa01 # ü{end}'.encode(encoding)
    )
    assert read_toml(tmp_path / "s.toml") == {"title": "é = è", "p": {"é": 1}}
