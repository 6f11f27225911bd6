import calendar

import numpy as np
import pandas as pd
import pytest

MONTHS = pd.DatetimeIndex(pd.date_range("1999-11-01", periods=15, freq="MS", unit="us", name="time"), freq=None)
DAYS = pd.DatetimeIndex(pd.date_range("2000-02-10", periods=25, unit="us", name="time"), freq=None)
HOURS = pd.DatetimeIndex(pd.date_range("2000-02-27 22:00", periods=60, freq="h", unit="us", name="time"), freq=None)


def table(header, stamps, separator=","):
    rows = [f"{stamp},{number}.5" for number, stamp in enumerate(stamps)]
    return "\n".join([f"{header},x", *rows] if header is not None else rows).replace(",", separator)


def assert_index(frame, index):
    pd.testing.assert_index_equal(frame.index, index)
    assert frame.to_numpy().tolist() == [[number + 0.5] for number in range(len(index))]


@pytest.mark.parametrize("separator", [",", " "])
@pytest.mark.parametrize(
    ("header", "spell"),
    [
        *[("date", pattern) for pattern in ("%Y-%m-%d", "%Y-%m", "%Y-%m-15", "%Y%m", "%Y.%m", "%m/%Y", "%m.%Y")],
        *[("date", pattern) for pattern in ("%d/%m/%Y", "%m/%d/%Y", "%b %Y", "%B-%Y", "%YM%m", "%Y年%m月")],
        ("date", lambda t: f"{t:%Y-%m}-{t.days_in_month}"),
        ("date", lambda t: f"{t:%Y-%m}-{15 if t.month == 2 else 16}T12:00"),
        ("date", "%Y-%m-%dT00:00+01:00"),
        ("date", lambda t: (t - pd.Timestamp("1899-12-30")).days),
        ("YR,MON", "%Y,%m"),
        ("Month,Year", "%b,%Y"),
        ("Año,Mes", "%Y,%m"),
        (None, "%Y,%m"),
        ("SEAS,YR", lambda t: f"{('DJFMAMJJASONDJ')[t.month - 1 : t.month + 2]},{t.year}"),
        ("year", lambda t: f"{t.year + (t.month - 1) / 12:.2f}"),
        ("time", lambda t: f"{t.year + (t.month - 0.5) / 12:.3f}"),
        (None, lambda t: t.year + (t.day_of_year + 14) / (365 + calendar.isleap(t.year))),
    ],
)
def test_every_spelling_of_months_gives_the_same_index(read, header, spell, separator):
    stamps = MONTHS.strftime(spell) if isinstance(spell, str) else map(spell, MONTHS)
    assert_index(read(table(header, stamps, separator)), MONTHS)


@pytest.mark.parametrize("separator", [",", " "])
@pytest.mark.parametrize(
    ("index", "header", "pattern"),
    [
        *[(DAYS, "date", pattern) for pattern in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y%m%d", "%d %b %Y", "%d%b%Y")],
        (DAYS, "year,month,day", "%Y,%m,%d"),
        (DAYS, "day,month,year", "%d,%m,%Y"),
        (DAYS, "year,doy", "%Y,%j"),
        (DAYS, None, "%Y,%m,%d"),
        (HOURS, "time", "%Y-%m-%d %H:%M:%S"),
        (HOURS, "time", "%Y%m%dT%H%M%SZ"),
        (HOURS, "time", "%Y%m%d%H"),
        (HOURS, "date,time", "%d/%m/%Y,%H:%M"),
        (HOURS, "date,hour", "%Y-%m-%d,%H"),
        (HOURS, "#YY,MM,DD,hh,mm", "%Y,%m,%d,%H,%M"),
    ],
)
def test_days_and_hours(read, index, header, pattern, separator):
    assert_index(read(table(header, index.strftime(pattern), separator)), index)


@pytest.mark.parametrize("pattern", ['"%B %d, %Y %I:%M %p"', '"%a, %d %b %Y %H:%M:%S GMT"'])
def test_dates_in_words(read, pattern):
    assert_index(read(table("date", HOURS.strftime(pattern))), HOURS)


def test_offsets_become_utc(read):
    frame = read(table("time", ["2021-03-28T01:00+01:00", "2021-03-28T03:00+02:00"]))
    assert frame.index.strftime("%d %H").tolist() == ["28 00", "28 01"]


def test_day_and_month_that_cannot_be_told_apart_are_refused(read):
    text = table("date", ["01/02/2024", "02/02/2024", "03/02/2024"])
    with pytest.raises(ValueError, match=r"'01/02/2024' on line 2.*dayfirst="):
        read(text)
    assert read(text, dayfirst=True).index.month.tolist() == [2, 2, 2]
    assert read(text, dayfirst=False).index.month.tolist() == [1, 2, 3]


def test_two_digit_years_need_a_century(read):
    text = table("date", ["Dec-68", "Jan-69"])
    for overrides in ({}, {"time_format": "%b-%y"}):
        with pytest.raises(ValueError, match=r"Line 2: 'Dec-68'.*first_year="):
            read(text, **overrides)
    assert read(text, first_year=1950).index.year.tolist() == [1968, 1969]


@pytest.mark.parametrize("row", [0, 7, 24])
@pytest.mark.parametrize("bad", ["2000-02-30", "2000-02-1x", ""])
def test_a_damaged_date_is_refused_with_its_line(read, row, bad):
    stamps = DAYS.strftime("%Y-%m-%d").tolist()
    stamps[row] = bad
    with pytest.raises(ValueError, match=f"Line {row + 2}:"):
        read(table("date", stamps))


@pytest.mark.parametrize(("header", "stamps"), [("year", [1500, 1501]), ("date", ["1500-01-01", "1501-01-01"])])
def test_years_before_1678(read, header, stamps):
    index = read(table(header, stamps)).index
    assert index.dtype == "datetime64[us]"
    assert (index.year.tolist(), index.day_of_year.tolist()) == ([1500, 1501], [1, 1])


@pytest.mark.parametrize(
    ("header", "stamps"),
    [("t", [0, 0.05, 0.13]), (None, [0, 1, 2]), ("t", [2000, 2001]), ("time", [2000, 2000.05]), ("year", [0, 1, 2])],
)
def test_model_times_stay_numbers(read, header, stamps):
    assert_index(read(table(header, stamps)), pd.Index(stamps, dtype=float, name="time"))


def test_time_overrides(read):
    assert read(table("time", [2000, 2001]), time_format="number").index.tolist() == [2000, 2001]
    assert read(table("n", [0, 1]), time_format="months since 1960-01-01").index.month.tolist() == [1, 2]
    assert read(table("a,b", ["3,2001", "4,2001"]), time=["b", 1]).index.month.tolist() == [3, 4]
    assert read(table("date", ["2001-01-15", "2001-02-15"]), monthly=False).index.day.tolist() == [15, 15]
    assert read(table("date", ["2001-01-09", "2001-02-20"]), monthly=True).index.day.tolist() == [1, 1]


def test_a_table_without_times_is_refused_until_rows_are_numbered(read):
    text = "x,y\n0.5,1\n-0.25,2\n0.75,3\n"
    with pytest.raises(ValueError, match="time=False"):
        read(text)
    assert read(text, time=False)["x"].to_dict() == {0: 0.5, 1: -0.25, 2: 0.75}


def test_newest_first_is_sorted_and_an_absent_month_is_a_gap(read):
    frame = read("date,x\n2001-04-30,4\n2001-02-28,2\n2001-01-31,1\n")
    assert frame.index.strftime("%m-%d").tolist() == ["01-01", "02-01", "04-01"]
    assert frame["x"].tolist() == [1, 2, 4]


def test_a_repeated_time_is_refused_unless_the_values_agree(read):
    text = "date,x,y\n2001-01-01,1,\n2001-02-01,2,5\n2001-01-01,{},\n"
    np.testing.assert_array_equal(read(text.format(1)), [[1, np.nan], [2, 5]])
    with pytest.raises(ValueError, match=r"2001-01(-01)? is repeated on lines 2 and 4"):
        read(text.format(7))


def test_quarters_are_not_months(read):
    stamps = ["2001,1", "2001,2", "2001,3", "2001,4", "2002,1"]
    assert read(table("year,quarter", stamps)).index.month.tolist() == [1, 4, 7, 10, 1]
    for header, cause in ((None, "repeated"), ("year,week", "weeks")):
        with pytest.raises(ValueError, match=cause):
            read(table(header, stamps))


def test_counts_of_days_in_a_yearly_table_are_values(read):
    assert read("Year,Days\n2001,120\n2002,130\n2003,90\n")["Days"].tolist() == [120, 130, 90]


@pytest.mark.parametrize("bad", ["NaN", "inf", "about 1"])
def test_a_row_at_either_end_without_a_valid_time_is_not_dropped(read, bad):
    for stamps, line in (([bad, 2, 3, 4], 2), ([2, 3, 4, bad], 5)):
        with pytest.raises(ValueError, match=f"Line {line}:"):
            read(table("t", stamps))
