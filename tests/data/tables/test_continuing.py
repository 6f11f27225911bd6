"""New rows, however few, are read as they would be at the end of the record that they continue."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pydantic import TypeAdapter

from bamcafe_ext.data.tables import Choices, OverridableError, read_file

WAVE = (15 + 6 * np.sin(np.arange(40) / 5)).round(1)
DAYS = pd.date_range("2019-12-25", periods=40)  # to 2 February
MONTHS = pd.date_range("2001-01-01", periods=40, freq="MS")
HOURS = pd.date_range(end="2024-01-08", periods=40, freq="h")  # to midnight


def rows(times, values=WAVE, separator=","):
    return [f"{time}{separator}{value}" for time, value in zip(times, values, strict=True)]


def marked(mark, at):
    return np.where(np.isin(np.arange(40), at), mark, WAVE)


# Each is the lines above the data, and the rows. The last rows leave open what the first 37 settle.
RECORDS = {
    "small mark": ("date,x", rows(DAYS.date, marked(-9.9, [5, 20, 21, 39]))),
    "mark that is new": ("date,x", rows(DAYS.date, marked(-9.9, [39]))),
    "declared mark": ("Missing value: -5\ndate,x", rows(DAYS.date, marked(-5, [39]))),
    "real value like a mark": ("date,x", rows(DAYS.date, [*np.linspace(-1500, 1500, 37).round(), -990, 999, -999])),
    "day first": ("date,x", rows(DAYS.strftime("%d/%m/%Y"))),
    "month first": ("date,x", rows(DAYS.strftime("%m/%d/%Y"))),
    "month first between dots": ("date,x", rows(DAYS.strftime("%m.%d.%Y"))),
    "middle of the month": ("date,x", rows(MONTHS.strftime("%Y-%m-15"))),
    "end of the month": ("date,x", rows((MONTHS + pd.offsets.MonthEnd()).date)),
    "hours in a zone": ("time,x", rows(HOURS.strftime("%Y-%m-%dT%H:%M+09:00"))),
    "days in a zone": ("time,x", rows(DAYS.strftime("%Y-%m-%dT00:00+09:00"))),
    "date and hour": ("date,hour,x", rows(HOURS.strftime("%Y-%m-%d,%H"))),
    "unnamed year and month": ("", rows(MONTHS.strftime("%Y %m"), separator=" ")),
    "decimal years of months": ("time,x", rows((2001 + (np.arange(40) + 0.5) / 12).round(3))),
    "decimal years of days": ("year,x", rows((2001 + np.arange(40) / 365).round(5))),
    "year dot month": ("time,x", rows(MONTHS.strftime("%Y.%m"))),
    "spreadsheet serials": ("time,x", rows((MONTHS - pd.Timestamp("1899-12-30")).days)),
    "numbers that reach the years": ("time,x", rows(np.arange(1463, 1503))),
    "numbers that reach packed dates": ("time,x", rows(np.arange(200064, 200104))),
    "decimal comma": ("date\tx", rows(DAYS.date, ["0,5"] * 37 + ["1,125"] * 3, "\t")),
    "thousands comma": ("date;x", rows(DAYS.date, ["987.5"] * 37 + ["1,125"] * 3, ";")),
    "thousands point": ("date;x", rows(DAYS.date, ["987,5"] * 37 + ["1.125"] * 3, ";")),
    "titles with numbers": ("Station,12,2019\nPosition,54.1,7.9\n\ndate,x", rows(DAYS.date)),
    "grid": ("", [f"{1960 + row} " + " ".join(map(str, np.roll(WAVE, row)[:12])) for row in range(40)]),
}


@pytest.fixture
def read(tmp_path):
    """Reads lines, as the continuation of an earlier result if one is given. The choices go through JSON."""

    def write_and_read(lines, after=None, **overrides):
        (tmp_path / "record.dat").write_text("\n".join(lines).lstrip() + "\n")
        frame, choices = after or (None, None)
        frame, reading = read_file(tmp_path / "record.dat", overrides, choices, frame)
        saved = TypeAdapter(Choices)
        return frame, saved.validate_json(saved.dump_json(reading.choices))

    return write_and_read


@pytest.mark.parametrize("name", RECORDS)
@pytest.mark.parametrize("count", [1, 2, 3, 40])
@pytest.mark.parametrize("has_head", [True, False])
def test_last_rows_are_read_as_in_the_whole_record(read, name, count, has_head):
    head, body = RECORDS[name]
    first = read([head, *body[:37]])
    whole, _ = read([head, *body])
    new, _ = read([head if has_head else "", *body[-count:]], after=first)
    pd.testing.assert_frame_equal(new, whole.iloc[-count * len(whole) // 40 :])
    pd.testing.assert_frame_equal(first[0], whole.iloc[: len(first[0])])


@pytest.mark.parametrize("name", ["middle of the month", "hours in a zone", "numbers that reach the years"])
def test_times_of_a_record_stand_in_for_its_unknown_first_file(read, name):
    head, body = RECORDS[name]
    (whole, _), choices = read([head, *body]), Choices()
    choices.complete_from(whole.index.values[:-1])
    pd.testing.assert_frame_equal(read([head, body[-1]], after=(whole.iloc[:-1], choices))[0], whole.iloc[-1:])


def test_choices_are_data(read):
    _, choices = read(["Date;sst", "15/01/2001;26,5", "15/02/2001;-999", "15/03/2001;27,25"])
    assert (choices.separator, choices.decimal, choices.time) == (";", ",", ["Date"])
    assert (choices.dayfirst, choices.monthly, choices.marks) == (True, True, {"sst": [-999]})


def test_what_a_file_proves_comes_before_the_earlier_choices(read):
    first = read(["date;x", "13/01/2020;1,5", "14/01/2020;2,5"])
    new, _ = read(["date,x", "01/15/2020,3.5"], after=first)
    assert new["x"].to_dict() == {pd.Timestamp("2020-01-15"): 3.5}


def test_an_override_comes_before_the_earlier_choices(read):
    first = read(["date,x", "13/01/2020,-999", "14/01/2020,2.5"])
    new, _ = read(["date,x", "02/01/2020,-999"], after=first, dayfirst=False, missing=[])
    assert new["x"].to_dict() == {pd.Timestamp("2020-02-01"): -999}


def test_what_neither_file_settles_is_refused(read):
    with pytest.raises(OverridableError, match="dayfirst"):
        read(["date,x", "01/02/2020,1"], after=read(["date,x", "2020-01-01,1", "2020-01-02,2"]))


def test_a_mark_belongs_to_its_column(read):
    lines = rows(rows(DAYS.date, marked(-9.9, [5, 20, 21, 39])), [*np.linspace(-30, 30, 39).round(1), -9.9])
    new, _ = read(["date,x,y", lines[-1]], after=read(["date,x,y", *lines[:-1]]))
    np.testing.assert_array_equal(new.values, [[np.nan, -9.9]])


def test_a_lone_day_of_a_360_day_record_keeps_its_place(tmp_path):
    def read_days(days, *earlier):
        time = ("time", days, {"units": "days since 2001-01-01", "calendar": "360_day"})
        xr.Dataset({"x": ("time", np.ones(len(days)))}, {"time": time}).to_netcdf(tmp_path / "x.nc")
        return read_file(tmp_path / "x.nc", {}, *earlier)

    whole, first = read_days(np.arange(100.0))[0], read_days(np.arange(99.0))[1]
    assert read_days([99.0], first.choices)[0].index[0] == whole.index[-1]
