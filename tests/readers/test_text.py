import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lensing_core import InputError
from lensing_core.readers.tables.text import by_multipole, read_text_table

ROWS = st.lists(st.lists(st.floats(-1e30, 1e30), min_size=3, max_size=3), min_size=2, max_size=6)


@settings(max_examples=200)
@given(
    rows=ROWS,
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n", "  \n"]),
    style=st.sampled_from(
        [(" ", "."), ("\t", "."), (",", "."), (", ", "."), (";", ","), ("\t", ",")]
    ),
    top=st.sampled_from(
        ["", "# L TT EE", "L TT EE", "Planck 2018 spectra in µK²", "2018 best fit"]
    ),
    exponent=st.sampled_from("eEdD"),
)
def test_every_way_to_save_a_table_reads_the_same(
    tmp_path, rows, encoding, newline, style, top, exponent
):
    lines = [
        style[0].join(f"{v:.17e}".replace("e", exponent).replace(".", style[1]) for v in row)
        for row in rows
    ]
    (tmp_path / "t").write_bytes(newline.join([top, *lines]).encode(encoding))
    assert read_text_table(tmp_path / "t").columns.T.tolist() == rows


@settings(max_examples=200)
@given(st.one_of(st.binary(), st.text("0123456789.,;-+eD# \t\nnaif").map(str.encode)))
def test_any_bytes_give_a_table_or_a_clear_error(tmp_path, content):
    (tmp_path / "t.dat").write_bytes(content)
    try:
        assert np.isfinite(by_multipole(read_text_table(tmp_path / "t.dat"))).all()
    except InputError as error:
        assert "t.dat" in str(error)


def test_fortran_drops_the_letter_of_a_long_exponent(tmp_path):
    (tmp_path / "t").write_text("2 0.5-100\n3 1.5D+01")
    assert read_text_table(tmp_path / "t").columns[1].tolist() == [0.5e-100, 15]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("10 1 2\n11 1 2\n12 1", "line 3 has 2 columns"),
        ("10 1 2\n11 x 2", "line 2"),
        ("10 1 *****\n11 1 2\n12 1 2", "line 1"),
        ("10,1,2\n11,,2", "line 2"),
        ("10 1\n10 2", "more than once"),
        ("10 1\n11 nan", "ℓ = 11"),
        ("", "no table"),
    ],
)
def test_damaged_tables_are_refused(tmp_path, text, cause):
    (tmp_path / "t").write_text(text)
    with pytest.raises(InputError, match=cause):
        by_multipole(read_text_table(tmp_path / "t"))


@pytest.mark.parametrize(
    "text",
    [
        "999\t0.5\n1,000\t1,234.5",
        '999,0.5\n"1,000","1,234.5"',
        "999;0,5\n1.000;1.234,5",
        "999;0,5\n1 000;1\xa0234,5",
        "999\t0.5\n1'000\t1'234.5",
        "ell value note\n999 0.5 good\n1000 1234.5 fair",
        "band,ell,value\nlow f090,999,0.5\nhigh f150,1000,1234.5",
        "\t999\t0.5\n\t1000\t1234.5",
    ],
)
def test_thousands_separators_and_text_columns(tmp_path, text):
    (tmp_path / "t").write_text(text)
    assert read_text_table(tmp_path / "t").without_text().columns.tolist() == [
        [999, 1000],
        [0.5, 1234.5],
    ]


def test_a_comma_that_could_be_either_mark_is_not_guessed_at(tmp_path):
    (tmp_path / "t").write_text("10;1,234\n11;1,250")
    with pytest.raises(InputError, match="thousands or decimals"):
        read_text_table(tmp_path / "t")


@pytest.mark.parametrize("cell", ["n/a", "", "#VALUE!", "#N/A", "about 20", "inf"])
@pytest.mark.parametrize("row", [0, 3])
def test_a_row_whose_first_cell_is_damaged_is_never_dropped(tmp_path, cell, row):
    lines = [f"{cell if n == row else 20 + n},{0.125 * (n + 1)}" for n in range(30)]
    (tmp_path / "t.csv").write_text("\n".join(["ell,value", *lines]))
    with pytest.raises(InputError, match=f"row {row + 1} |line {row + 2}"):
        by_multipole(read_text_table(tmp_path / "t.csv"))


@pytest.mark.parametrize("header", ["GHz,95,150", ",0,1", "nu,39.5,93"])
def test_columns_may_be_named_by_numbers(tmp_path, header):
    (tmp_path / "t.csv").write_text(f"{header}\n80,0.5,0\n90,1,0.25\n100,0.5,1\n")
    assert read_text_table(tmp_path / "t.csv").columns.shape == (3, 3)
