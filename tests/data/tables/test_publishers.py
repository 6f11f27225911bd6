"""The layouts that publishers use: weeks, long and turned tables, hours, zones, flags, marks, archives and CF times."""

import bz2
import datetime
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bamcafe_ext as bc
from bamcafe_ext.data.tables import RepeatedTimeError, files, read_file, refusals

HOURS = pd.date_range("2012-02-28 01:00", periods=72, freq="h")
DAYS = pd.date_range("2021-01-22", periods=12)
WAVE = (5 + 2 * np.sin(np.arange(72))).round(2)


def table(header, stamps, values=WAVE):
    return "\n".join([header, *(f"{stamp},{value}" for stamp, value in zip(stamps, values, strict=False))]).lstrip()


def assert_series(frame, times, values=WAVE):
    assert frame.index.tolist() == list(times)
    np.testing.assert_array_equal(frame.iloc[:, -1], values[: len(times)])


def weeks_from(first):
    """First days, and the year and number of each week, which are those of its fourth day."""
    starts = pd.date_range(first, periods=20, freq="7D")
    return starts, [(day.year, (day.day_of_year + 6) // 7) for day in starts + pd.Timedelta(days=3)]


@pytest.mark.parametrize(
    ("header", "spelling", "first"),
    [
        *[("period", each, "2018-11-05") for each in ("{0}-W{1:02}", "{0}W{1}", "{0} W{1:02}", "KW {1}/{0}")],
        *[("week", each, "2015-11-02") for each in ("{0}{1:02}", "{0}-{1}", "{0}_{1:02}", "{1}/{0}", "{0}.{1:02}")],
        *[("week", each, "2014-11-02") for each in ("{0}{1:02}", "{0}-W{1:02}", "Week {1} {0}", "{0}wk{1}")],
        ("date", "{0}-W{1:02}-1", "2020-11-02"),
        ("surveillance week", "{0}-{1:02}", "2018-11-05"),
        ("epiweek", "{0}{1:02}", "2018-11-04"),
        ("time", "{0}EW{1:02}", "2018-11-04"),
        ("MMWR Year,MMWR Week", "{0},{1}", "2018-11-04"),
        ("iso_week,iso_year", "{1},{0}", "2018-11-05"),
        ("Year,Week number", "{0},W{1}", "2015-11-02"),
        ("YEAR,WEEK", "{0},{1}", "2015-11-01"),  # ISO has a week 53 in 2015
        ("Cases by MMWR week\nyear,week", "{0},{1}", "2018-11-04"),
    ],
)
def test_weeks_are_dated_by_their_first_day(read, header, spelling, first):
    starts, weeks = weeks_from(first)
    assert_series(read(table(f"{header},x", (spelling.format(*week) for week in weeks))), starts)


def test_iso_weeks_agree_with_the_standard_library(read):
    mondays = pd.date_range("1990-01-01", "2030-01-01", freq="7D")
    stamps = ["{}-W{:02}".format(*datetime.date.isocalendar(day)) for day in mondays]
    assert read(table("t,x", stamps, range(3000))).index.tolist() == mondays.tolist()


@pytest.mark.parametrize("header", ["", "time,x", "date,x"])
@pytest.mark.parametrize("spelling", ["{0}{1:02}", "{0}-{1:02}"])
def test_weeks_are_never_months_or_numbers(read, header, spelling):
    with pytest.raises(ValueError, match='weeks="iso"'):
        read(table(header, (spelling.format(*week) for week in weeks_from("2019-01-07")[1])))


def ending(pattern):
    """Stamps whose hours run from 1 to 24."""
    return [f"{before:{pattern}}".format(before.hour + 1) for before in HOURS - pd.Timedelta(hours=1)]


@pytest.mark.parametrize("separator", [",", " "])
@pytest.mark.parametrize(
    ("header", "stamps"),
    [
        ("", HOURS.strftime("%Y,%j,%H")),
        ("", HOURS.strftime("1700,%Y,%m,%d,%H")),
        ("", HOURS.strftime("1700,%Y%m%d%H")),
        ("", HOURS.strftime("53104,%Y%m%d,%H%M")),
        ("", ending("%Y-%m-%d,{}")),
        ("", ending("260,%Y%m%d,{}")),
        ("Year,DOY,Hour,Minute,x", HOURS.strftime("%Y,%j,%H,%M")),
        ("year,doy,time,x", HOURS.strftime("%Y,%j,%H%M")),
        ("STN,YYYYMMDD,HH,x", ending("260,%Y%m%d,{}")),
        ("Date,Hour_Ending,x", ending("%m/%d/%Y,{}")),
        ("Date,Time,x", ending("%Y%m%d,{:02}00")),
        ("Date,Time,x", ending("%d.%m.%Y,{:02}:00")),
        ("Year,Month,Day,Hour,x", ending("%Y,%m,%d,{}")),
        ("ID,MESS_DATUM,x", HOURS.strftime("44,%Y%m%d%H")),
        ("nr,stamp,x", HOURS.strftime("2000,%Y%m%d%H%M")),
        ("date,time,half,x", HOURS.strftime("%m/%d/%Y,%I:%M,%p")),
        ("date,time,tz,x", (HOURS + pd.Timedelta(hours=5.5)).strftime("%Y-%m-%d,%H:%M,+05:30")),
        ("", (HOURS - pd.Timedelta(hours=8)).strftime("%Y-%m-%d,%H:%M,PST")),
    ],
)
def test_hours_in_columns(read, header, stamps, separator):
    assert_series(read(table(header, stamps).replace(",", separator)), HOURS)


@pytest.mark.parametrize("pattern", ["%Y-%m-%d %H:%M,%Z", "%Y-%m-%d %H:%M %Z,A"])
@pytest.mark.parametrize(("zone", "night"), [("America/Chicago", "2017-11-05"), ("Europe/Berlin", "2017-10-28 20:00")])
def test_zone_codes_part_the_hour_that_comes_twice(read, pattern, zone, night):
    times = pd.date_range(night, periods=12, freq="h")
    assert_series(read(table("time,code,x", times.tz_localize("UTC").tz_convert(zone).strftime(pattern))), times)


@pytest.mark.parametrize("order", [["site", "date"], ["date", "site"]])
@pytest.mark.parametrize(
    ("heading", "sites", "names"),
    [
        ("place", ["Hill", "Port"], ["Hill", "Port"]),
        ("station_id", ["007", "12"], ["x_007", "x_12"]),
        ("location", ["US", "01"], ["US", "01"]),
    ],
)
def test_a_long_table_has_a_column_for_each_site(read, order, heading, sites, names):
    wide = pd.DataFrame(WAVE[:24].reshape(12, 2).copy(), DAYS.rename("date"), pd.Index(sites, name="site"))
    long = wide.stack().rename("x").reset_index().drop(3).sort_values(order).assign(flag="A")
    frame = read(long.rename(columns={"site": heading}).to_csv(index=False))
    wide.iloc[1, 1] = np.nan
    np.testing.assert_array_equal(frame[names], wide)
    assert "absent rows (1 value)" in frame.attrs["reading"]["missing"]


def test_sites_and_variables_may_both_be_in_rows(read):
    rows = [f"{site},{day:%Y%m%d},{kind}" for site in "AB" for day in DAYS for kind in ("TMAX", "PRCP")]
    np.testing.assert_array_equal(read(table("ID,DATE,ELEMENT,VALUE", rows))["B_PRCP"], WAVE[25:48:2])


def test_a_grid_may_have_a_site_column(read):
    rows = [f"{site},{year}," + ",".join(map(str, WAVE[:12] + year)) for site in "AB" for year in (2000, 2001)]
    frame = read(
        "site,year," + ",".join(map(str, range(1, 13))) + "\n" + "\n".join(rows).replace("B,2001,2006", "B,2001,2007"),
        layout="grid",
    )
    assert (frame["B"] - frame["A"]).tolist() == [0] * 12 + [1] + [0] * 11


def test_the_first_days_of_a_year_are_not_its_months(read):
    hours = pd.date_range("2020-01-01", periods=72, freq="h")
    assert_series(read(table("", hours.strftime("%Y,%j,%H"))), hours)


def test_a_flag_does_not_make_sites_of_a_row_entered_twice(read):
    with pytest.raises(RepeatedTimeError):
        read(table("date,kind,x", [f"{day:%F},A" for day in DAYS] + [f"{DAYS[0]:%F},B"] * 2))


def test_new_rows_of_one_site_keep_its_name_and_weeks(tmp_path):
    (path := tmp_path / "a.csv").write_text(table("geo,week,x", ["N,201452", "S,201452", "N,201453", "S,201453"]))
    first, reading = read_file(path, {})
    path.write_text("geo,week,x\nS,201501,7\n")
    assert read_file(path, {}, reading.choices, first)[0].to_dict() == {"S": {pd.Timestamp("2015-01-04"): 7}}


def test_scattered_observations_stay_lines(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "time,y,x,value\n2001,3,99,0.5\n2000,12,2,1.5\n2001,1,1,2.5\n2000,5,1,-999\n"
    )
    frame = read_file(path, {}, as_lines=True)[0]
    assert frame.index.year.tolist() == [2000, 2000, 2001, 2001]
    np.testing.assert_array_equal(frame, [[12, 2, 1.5], [5, 1, np.nan], [3, 99, 0.5], [1, 1, 2.5]])


@pytest.mark.parametrize(
    ("times", "pattern"),
    [(DAYS, "%Y-%m-%d"), (DAYS, "%m/%d/%Y"), (pd.date_range("1990", periods=12, freq="YS"), "%Y")],
)
def test_times_along_the_header(read, times, pattern):
    rows = [["Name", "Unit", "Lat", *times.strftime(pattern)], ["N", "kg", 1, *WAVE[:12]], ["S", "kg", 2, *WAVE[12:24]]]
    frame = read("Updated,2024-01-01\n\n" + "\n".join(",".join(map(str, row)) for row in rows))
    assert list(frame) == ["N", "S"]
    assert_series(frame, times, WAVE[12:])


def test_stations_numbered_like_years_are_not_times(read):
    assert list(read("date,2001,2002,2003\n2020-01-13,1,2,3\n2020-01-14,4,5,6\n")) == ["2001", "2002", "2003"]


@pytest.mark.parametrize("word", ["Ice", "X", "no data", "<LOD"])
@pytest.mark.parametrize("rows", [[0], [11], range(11)])
def test_a_word_in_place_of_a_value_is_missing_and_named(read, word, rows):
    frame = read(table("date,x", DAYS.date, [word if row in rows else WAVE[row] for row in range(12)]))
    assert_series(frame, DAYS, np.where(np.isin(np.arange(72), rows), np.nan, WAVE))
    assert word in frame.attrs["reading"]["missing"]


@pytest.mark.parametrize("separator", [",", " "])
@pytest.mark.parametrize("header", ["", "date,x", "date,x,flag"])
@pytest.mark.parametrize("flag", [",E", ",Provisional", "*"])
@pytest.mark.parametrize("every", [1, 2, 11])
def test_flags_after_some_values_are_left_out(read, header, flag, every, separator):
    values = [f"{value}{flag if bool(row % 11 % every) == (every == 11) else ''}" for row, value in enumerate(WAVE)]
    if flag == "*":
        header, values[1] = header.removesuffix(",flag"), str(WAVE[1])
    frame = read(table(header, DAYS.date, values).replace(",", separator))
    assert_series(frame.iloc[:, :1], DAYS)
    assert frame.columns[0] == ("x" if header else "column_2")


def test_rows_with_no_time_and_no_values_are_skipped(read):
    assert_series(read(table("date,x", DAYS.date).replace("\n2021-01-25", "\nNaT,NaN\n,NA\n2021-01-25")), DAYS)


@pytest.mark.parametrize(
    ("title", "mark"),
    [
        *[("", mark) for mark in ("9.99999962E+35", "-99.900002", "1.00000002e20", "-9.9899998", "9.96921e+36")],
        ("Missing Value= 1.E36 or 7777", "7777"),
        ("NODATA_value -5", "-5"),
        ("-7 = no data", "-7"),
        ("missing values are coded -6, -7 and -8", "-8"),
    ],
)
def test_marks_in_single_precision_or_declared(read, title, mark):
    assert_series(read(table(f"{title}\ndate,x", DAYS.date, [mark, *WAVE[1:]])), DAYS, np.append(np.nan, WAVE[1:]))


@pytest.mark.parametrize("far", [[5555], [-777] * 9, [3e25, 4e25], [-1] * 4])
def test_a_far_value_is_kept_and_named(read, far):
    frame = read(table("t,x", range(72), [*far, *WAVE[: 30 - len(far)]]))
    assert frame["x"].tolist()[: len(far)] == far
    assert frame.attrs["reading"]["missing"].startswith(f"Kept, though far from the other values: {far[-1]:.7g} in 'x'")


def test_ordinary_columns_have_no_far_values(read):
    generator = np.random.default_rng(0)
    columns = {"a": generator.normal(size=300), "b": generator.exponential(size=300), "c": generator.poisson(0.5, 300)}
    assert read(pd.DataFrame(columns).to_csv(index_label="t")).attrs["reading"]["missing"] == "No values are missing."


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("#          monthly    err. of\n#          average   the mean", ["monthly average", "err. of the mean"]),
        ("Year  Mon      Sea        Air\n              degC       degC", ["Sea", "Air"]),
        ("#             date of the mean", ["column_3", "column_4"]),
        ("              sea air of day", ["column_3", "column_4"]),
    ],
)
def test_names_over_several_lines_go_on_the_right_columns_or_on_none(read, header, names):
    months = pd.date_range("2001-01", periods=14, freq="MS")
    frame = read("\n".join([header, *(f"{t.year} {t.month:4} {t.month + 0.5:8} {-t.month - 0.5:10}" for t in months)]))
    assert list(frame) == names
    assert_series(frame, months, -months.month - 0.5)


def zipped(content, **others):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, each in {"data/a.csv": content, "README.txt": "Made up", "__MACOSX/._a.csv": "x", **others}.items():
            archive.writestr(name, each)
    return buffer.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_packed_files_are_read_up_to_a_limit(read, monkeypatch, pack):
    content = pack(table("date,x", DAYS.date).encode())
    assert_series(read(content), DAYS)
    monkeypatch.setattr(files, "UNPACKED_BYTES", refusals.Limit(100, "bytes once unpacked"))
    with pytest.raises(ValueError, match="100 bytes once unpacked"):
        read(content)


def netcdf(times, attributes, values=WAVE, **others):
    variables = {"x": ("time", values[: len(times)]), **others}
    return bytes(xr.Dataset(variables, {"time": ("time", times, attributes)}).to_netcdf(engine="scipy"))


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize(
    "reference",
    ["2000-1-1 12", "2000-01-01  12:00:00", "2000-01-01T12:00Z", "2000-1-1 6:00:0.0 -6:00", "2000-01-01 12:00 UTC"],
)
def test_cf_reference_times(read, calendar, reference):
    frame = read(netcdf([0, 1.5], {"units": f"hours since {reference}", "calendar": calendar}))
    assert_series(frame, pd.to_datetime(["2000-01-01 12:00", "2000-01-01 13:30"]))


@pytest.mark.parametrize(("frequency", "place"), [("MS", 1), ("MS", 0.5), ("D", 1), ("D", 0)])
def test_a_mean_belongs_to_the_interval_of_its_bounds(read, frequency, place):
    edges = pd.date_range("2001-01-01", periods=15, freq=frequency)
    days = (edges - edges[0]).days.to_numpy(float)
    attributes, bounds = {"units": "days since 2001-01-01", "bounds": "b"}, np.c_[days[:-1], days[1:]]
    assert_series(read(netcdf(days[:-1] + place * np.diff(days), attributes, b=(("time", "n"), bounds))), edges[:-1])


def test_netcdf_rows_with_no_time_and_no_values_are_skipped(read):
    content = netcdf([0, np.nan, 1], {"units": "days since 2021-01-22"}, [WAVE[0], np.nan, WAVE[1]])
    assert_series(read(content), DAYS[:2])


def test_a_season_of_two_years_is_not_taken_for_a_week(tmp_path):
    path, weeks = tmp_path / "flu.csv", [(2018, 51), (2018, 52), (2019, 1), (2019, 2)]
    path.write_text("season,week,cases\n" + "".join(f"2018/19,{week},{week + 3}\n" for _, week in weeks))
    with pytest.raises(ValueError, match="seasons of two years"):
        bc.read_table(path, weeks="iso")
    path.write_text("season,year,week,cases\n" + "".join(f"2018/19,{year},{week},7\n" for year, week in weeks))
    assert list(bc.read_table(path, weeks="iso").index) == list(pd.date_range("2018-12-17", periods=4, freq="7D"))


@pytest.mark.parametrize("mark", ["9.9e36", "9.99999e+34", "-9.999E+20"])
def test_a_huge_run_of_nines_is_a_mark(tmp_path, mark):
    (path := tmp_path / "wind.csv").write_text(f"step,v\n0,1.5\n1,{mark}\n2,2.5\n3,1.7\n")
    assert bc.read_table(path)["v"].isna().tolist() == [False, True, False, False]
