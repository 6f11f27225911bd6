import calendar

import numpy as np
import pandas as pd
import pytest

ROWS = "2001-01-13,1.5,10\n2001-01-14,-2.5,20\n2001-01-15,3.5,30\n"
VALUES = [[1.5, 10], [-2.5, 20], [3.5, 30]]
MONTH_NAMES = " ".join(calendar.month_abbr[1:])


@pytest.mark.parametrize("separator", [",", ";", "\t", "|", "  "])
@pytest.mark.parametrize(
    "text",
    [
        "Buoy 46001 at 56.3 N\n\ndate,sst,wind\n" + ROWS + "\nSource: made up\n2020 was a year with no data at all\n",
        "Exported,2024-01-01\nLatitude,12.5\ndate,sst,wind\n" + ROWS,
        ",Ocean,Air\ndate,sst,wind\n" + ROWS,
        "date,sst,wind\nUTC,degC,m/s\n" + ROWS,
        "date,sst,wind\n--------------\n" + ROWS + "Total,2.5,60\n",
        "# made up data\n# date,sst,wind\n" + ROWS,
        "date,sst,wind\n" + ROWS.replace("20\n", "20\n\n# moved\ndate,sst,wind\n"),
        "date,sst,wind,\n" + ROWS.replace("\n", ",\n") + ",,,\n",
        "date,site,sst,wind\n" + ROWS.replace(",1.", ",A1,1.").replace(",-", ",A1,-").replace(",3.", ",A1,3."),
        "wind,sst,date\n10,1.5,2001-01-13\n20,-2.5,2001-01-14\n30,3.5,2001-01-15\n",
        '"date","sst","wind"\n"1",2001-01-13,1.5,10\n"2",2001-01-14,-2.5,20\n"3",2001-01-15,3.5,30\n',
    ],
)
def test_titles_notes_and_other_furniture_are_left_out(read, text, separator):
    frame = read(text.replace(",", separator))
    assert sorted(frame) == ["sst", "wind"]
    assert frame[["sst", "wind"]].to_numpy().tolist() == VALUES
    assert frame.index.day.tolist() == [13, 14, 15]


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("", ["column_2", "column_3"]),
        ("A title\n", ["column_2", "column_3"]),
        ("date,x,x\n", ["x", "x_2"]),
        (",0,1\n", ["0", "1"]),
        ("date,<script>,=1+1\n", ["<script>", "=1+1"]),
        ('date,"sea\ntemperature","wind, mean"\n', ["sea temperature", "wind, mean"]),
        ("date,x,  y  missing value -99.99 https://example.org/\n", ["x", "y"]),
    ],
)
def test_column_names(read, header, names):
    frame = read(header + ROWS)
    assert list(frame) == names
    assert frame.to_numpy().tolist() == VALUES


def test_what_is_skipped_is_reported(read):
    reading = read("Title\ndate,site,x\n2001-01-01,A,1\n2001-01-02,A,2\nThe end\n").attrs["reading"]
    assert set(reading) == {"format", "encoding", "layout", "times", "missing", "skipped"}
    assert all(part in reading["skipped"] for part in ("'Title'", "'The end'", "'site'"))


def grid(extra=lambda values: ""):
    years = {year: [(year - 2000) * 12 + month + 0.5 for month in range(12)] for year in (2000, 2001, 2002)}
    return "".join(f"{year} {' '.join(map(str, values))}{extra(values)}\n" for year, values in years.items())


@pytest.mark.parametrize("separator", [" ", ",", "\t"])
@pytest.mark.parametrize(
    "text",
    [
        grid(),
        "2000 2002\n" + grid() + "-99.99\nMade up\n",
        f"Year {MONTH_NAMES}\n" + grid(),
        f"{MONTH_NAMES}\n" + grid(),
        "Jahr Jan Feb Mär Apr Mai Jun Jul Aug Sep Okt Nov Dez\n" + grid(),
        "year 1 2 3 4 5 6 7 8 9 10 11 12\n" + grid(),
        f"Year {MONTH_NAMES} Annual\n" + grid(lambda values: " 0"),
        grid(lambda values: f" {np.mean(values)}"),
    ],
)
def test_grid_is_one_monthly_column(read, text, separator):
    frame = read(text.replace(" ", separator))
    assert frame.index.tolist() == pd.date_range("2000-01", "2002-12", freq="MS").tolist()
    assert frame["value"].tolist() == [month + 0.5 for month in range(36)]


@pytest.mark.parametrize("last", ["2003 7.5 8.5\n", "2003 7.5 8.5" + "-999.9" * 10])
def test_grid_that_ends_within_a_year(read, last):
    np.testing.assert_array_equal(read(grid() + last)["value"].iloc[36:], [7.5, 8.5] + [np.nan] * 10)


def test_twelve_yearly_variables_are_not_a_grid(read):
    assert read("year a b c d e f g h i j k l\n" + grid()).shape == (3, 12)
    assert read(grid(), layout="columns").shape == (3, 12)


def test_two_tables_in_one_file_need_a_choice(read):
    text = f"ANOMALY\nYEAR {MONTH_NAMES}\n{grid()}STANDARDISED DATA\nYEAR {MONTH_NAMES}\n{grid()}"
    with pytest.raises(ValueError, match=r"Line 6.*last_line="):
        read(text)
    assert len(read(text, last_line=5)) == len(read(text, first_line=8)) == 36


def test_a_blank_between_spaces_is_placed_by_alignment_or_refused(read):
    frame = read("t     x     y\n0   1.5   2.5\n1         3.5\n2   4.5   5.5\n")
    np.testing.assert_array_equal(frame.loc[1], [np.nan, 3.5])
    with pytest.raises(ValueError, match="Line 3"):
        read("t x y\n0 1.5 2.5\n1 3.5\n2 4.5 5.5\n")


@pytest.mark.parametrize("text", ["date,x\n2001-01-13,1,5\n2001-01-14,2,5\n", "t,x\n0,1,234.5\n1,2.5\n2,3.5\n"])
def test_more_cells_than_names_are_refused(read, text):
    with pytest.raises(ValueError, match=r"Line 2.*3 cells"):
        read(text)


def test_layout_overrides(read):
    text = "a,b,c\nd,e,f\n" + ROWS
    assert list(read(text, header=1)) == ["b", "c"]
    assert list(read(text, header=False, names=["day", "u", "v"], columns=["v"])) == ["v"]
    assert read(text, first_line=4, last_line=4).to_numpy().tolist() == VALUES[1:2]
    assert list(read(grid(), names="T")) == ["T"]
    assert read(ROWS.replace(",", "~"), separator="~").to_numpy().tolist() == VALUES


def test_a_grid_that_lacks_a_month_is_refused(read):
    with pytest.raises(ValueError, match="11 columns are named after months"):
        read(f"Year {MONTH_NAMES.replace('Dec', 'Annual')}\n" + grid())
