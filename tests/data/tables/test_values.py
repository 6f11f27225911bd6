import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bamcafe_ext.data.tables.spelling import POINT

ANOMALIES = np.round(2 * np.sin(np.arange(40)), 2).tolist()
WIDE = np.round(50 * np.sin(np.arange(40)), 1).tolist()


def column(cells, title="", separator=","):
    return f"{title}\nt{separator}x\n" + "".join(f"{row}{separator}{cell}\n" for row, cell in enumerate(cells))


@pytest.mark.parametrize("title", ["", "missing value {}", "missing value -88.8"])
@pytest.mark.parametrize("mark", ["-99.99", "-999", "-9999", "-9.99", "999.9", "1e+36", "NaN", "NA", "#N/A", "***", ""])
def test_a_mark_is_missing_and_reported_whatever_is_declared(read, mark, title):
    frame = read(column([mark, *ANOMALIES, mark], title.format(mark)))
    np.testing.assert_array_equal(frame["x"], [np.nan, *ANOMALIES, np.nan])
    assert f"{mark or 'empty'} (2 values)" in frame.attrs["reading"]["missing"].replace("'", "")


@pytest.mark.parametrize(
    ("others", "value"),
    [(WIDE, -9.9), ([1.2, 3.4], -9.9), ([1003.1, 1011.5], 999.9), ([40, 70, 95], 99), ([-2500, -800, 3000], -999)],
)
def test_a_plausible_value_is_kept(read, others, value):
    assert read(column([*others, value]))["x"].tolist() == [*others, value]


@pytest.mark.parametrize(("others", "mark"), [(WIDE, -99.99), ([0, 4000, 90000], -999), ([-1e14, 3e14], -9999)])
def test_a_mark_is_found_in_a_wide_column(read, others, mark):
    np.testing.assert_array_equal(read(column([*others, mark]))["x"], [*others, np.nan])


def test_a_declared_mark_is_missing_even_if_plausible(read):
    assert read(column([*WIDE, -9.9], "Missing data: -9.9"))["x"].isna().sum() == 1


def test_a_count_of_missing_values_is_not_a_mark(read):
    assert read(column([0, 1, 2], "Missing values: 0"))["x"].notna().all()


def test_given_marks_replace_the_inferred_numbers(read):
    assert read(column([1, -999, "NaN"]), missing=[])["x"].iloc[1] == -999
    np.testing.assert_array_equal(read(column([1, 0, "gone"]), missing=[0, "gone"])["x"], [1, np.nan, np.nan])


@pytest.mark.parametrize("row", [0, 1, 2])
@pytest.mark.parametrize("cell", ["about 3", "inf", "1e999", "(2.5)", "2.5-", "1_0", "2.5²"])
def test_a_cell_that_is_no_number_is_refused(read, cell, row):
    cells = [1.5, 2.5, 3.5]
    cells[row] = cell
    with pytest.raises(ValueError, match=rf"Line {row + 3}: .* in column 'x'.*missing="):
        read(column(cells))


@pytest.mark.parametrize(
    "cells",
    [
        ("1,234.5", "-0.25"),
        ("1.234,5", "-0,25"),
        ("1\u00a0234,5", "−0,25"),
        ("1'234.5", "-.25"),
        ("1.2345D+03", "-2.5E-1"),
        ("１２３４．５", "-0.25"),
    ],
)
def test_notations(read, cells):
    assert read(column(cells, separator=";"))["x"].tolist() == [1234.5, -0.25]


@pytest.mark.parametrize(("mark", "separator"), [(",", "\t"), (",", ";"), (".", ";")])
def test_a_mark_that_may_be_decimal_or_thousands_is_refused(read, mark, separator):
    text = column([f"1{mark}234", "987"], separator=separator)
    with pytest.raises(ValueError, match=r"234' on line 3.*decimal="):
        read(text)
    assert read(text, decimal=mark)["x"].tolist() == [1.234, 987]
    assert read(text, thousands=mark)["x"].tolist() == [1234, 987]


def test_mixed_decimal_marks_are_refused(read):
    with pytest.raises(ValueError, match=r"line 3.*line 4"):
        read(column(["1.5", "2,5"], separator=";"))


def test_an_unmarked_code_page_is_reported_and_can_be_named(read):
    content = "t,ветер\n0,1\n1,2\n".encode("cp1251")
    assert "encoding=" in read(content).attrs["reading"]["encoding"]
    assert list(read(content, encoding="cp1251")) == ["ветер"]


@settings(max_examples=200)
@given(
    st.lists(
        st.sampled_from(["1.5", "-2e3", "NA", "", "inf", "1_0", "1,000", "٣"]) | st.text("01eEd+-., \n", max_size=4)
    )
)
def test_a_whole_column_is_read_as_each_of_its_cells_would_be(cells):
    cells = [cell.strip() for cell in cells]
    np.testing.assert_array_equal(POINT.values(cells), [POINT.value(cell) for cell in cells])
