import io
from datetime import datetime

import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import bamcafe_ext as bc
from bamcafe_ext.data.tables import read_table

MONTHS = pd.DatetimeIndex(pd.date_range("2001-01-01", periods=14, freq="MS", unit="us", name="time"), freq=None)
SHEET = [["date", "x"], [datetime(2001, 1, 1), 1.234], [datetime(2001, 2, 1), -2.5]]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def test_the_only_sheet_with_a_table_is_read(read):
    frame = read(workbook(about=[["Made up"], ["Version", 2]], data=[["Title"], [], *SHEET, ["Sum", "=SUM(B4:B5)"]]))
    assert frame["x"].to_dict() == {MONTHS[0]: 1.234, MONTHS[1]: -2.5}


def test_two_sheets_with_tables_need_a_choice(read):
    content = workbook(north=SHEET, south=[["t", "y"], [0, 1], [1, 2]])
    with pytest.raises(ValueError, match="sheet="):
        read(content)
    assert list(read(content, sheet="south")) == list(read(content, sheet=2)) == ["y"]


def test_numbers_typed_as_text_do_not_change_stored_numbers(read):
    assert read(workbook(data=[*SHEET, ["01.03.2001", "3,5"]]))["x"].tolist() == [1.234, -2.5, 3.5]


def test_a_formula_without_a_result_is_not_taken_as_missing(read):
    with pytest.raises(ValueError, match=r"Line 4: '=B2\+B3'"):
        read(workbook(data=[*SHEET, [datetime(2001, 3, 1), "=B2+B3"]]))


@pytest.mark.parametrize("file_format", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day", "all_leap"])
@pytest.mark.parametrize("frequency", ["MS", "ME"])
def test_calendars_fill_values_and_packed_integers_are_decoded(tmp_path, file_format, calendar, frequency):
    times = xr.date_range("2001-01-01", periods=14, freq=frequency, calendar=calendar, use_cftime=True)
    values = 280 + np.arange(14) / 4
    values[3] = np.nan
    packing = {"dtype": "int16", "scale_factor": 0.25, "add_offset": 273.0, "_FillValue": -32767}
    dataset = xr.Dataset({"sst": ("time", values)}, {"time": times})
    dataset.to_netcdf(tmp_path / "a.nc", format=file_format, encoding={"sst": packing})
    frame = read_table(tmp_path / "a.nc")
    pd.testing.assert_frame_equal(frame, pd.DataFrame({"sst": values}, MONTHS))
    assert "-32767 (1 value)" in frame.attrs["reading"]["missing"]


@pytest.mark.parametrize("file_format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_other_dimensions_become_columns(tmp_path, file_format):
    values = np.arange(6.0).reshape(2, 3)
    array = xr.DataArray(values, {"variable": ["T", "h"], "time": [0, 0.05, 0.1]}, name="state")
    array.to_netcdf(tmp_path / "a.nc", format=file_format)
    expected = pd.DataFrame(values.T, pd.Index([0, 0.05, 0.1], name="time"), ["T", "h"])
    pd.testing.assert_frame_equal(read_table(tmp_path / "a.nc"), expected)


def test_months_since_bounds_and_single_points(tmp_path):
    time = ("T", np.arange(14) + 492.5, {"units": "months since 1960-01-01", "calendar": "360", "bounds": "edges"})
    variables = {"x": (("T", "lat"), np.ones((14, 1))), "edges": (("T", "side"), np.ones((14, 2)))}
    xr.Dataset(variables, {"T": time}).to_netcdf(tmp_path / "a.nc")
    pd.testing.assert_frame_equal(read_table(tmp_path / "a.nc"), pd.DataFrame({"x": 1.0}, MONTHS))


@pytest.mark.parametrize("file_format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf_that_is_cut_short_is_refused(tmp_path, read, file_format):
    dataset = xr.Dataset({"time": np.arange(500.0), "x": ("time", np.ones(500))})[["x"]]
    dataset.to_netcdf(tmp_path / "a.nc", format=file_format)
    with pytest.raises(ValueError, match="cut short"):
        read((tmp_path / "a.nc").read_bytes()[:-100])


def test_netcdf_with_a_damaged_heap_is_refused_rather_than_read_for_ever(tmp_path, read):
    xr.Dataset({"x": ("time", [1.0, 2.0])}, {"time": [0, 1]}).to_netcdf(tmp_path / "a.nc")
    content = bytearray((tmp_path / "a.nc").read_bytes())
    content[content.index(b"GCOL") + 24] = 127  # the first object's size
    with pytest.raises(ValueError, match="damaged"):
        read(bytes(content))


def test_a_small_netcdf_file_that_declares_a_huge_variable_is_refused(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as dataset:
        dataset.createDimension("time", 1_000_000)
        dataset.createDimension("site", 5_000)
        dataset.createVariable("x", "f8", ("time", "site"), zlib=True)
    with pytest.raises(ValueError, match="limit"):
        read_table(tmp_path / "a.nc")


def standard_dates(index):
    return bc.Observations(pd.DataFrame({"x": 0.0}, index), 1).data.index


def test_noleap_days_keep_their_labels():
    index = xr.date_range("0004-02-27 06:00", periods=3, calendar="noleap", use_cftime=True)
    dates = standard_dates(index)
    assert [(date.year, date.month, date.day, date.hour) for date in dates] == [
        (4, 2, 27, 6),
        (4, 2, 28, 6),
        (4, 3, 1, 6),
    ]


def test_days_of_a_360_day_year_stay_distinct_and_in_their_year():
    dates = standard_dates(xr.date_range("2003-01-01", periods=720, calendar="360_day", use_cftime=True))
    assert set(np.diff(dates) // np.timedelta64(1, "D")) == {1, 2}
    assert dates.year.tolist() == [2003] * 360 + [2004] * 360


def test_a_day_with_no_counterpart_is_refused():
    with pytest.raises(ValueError, match="2001-02-29"):
        standard_dates(xr.date_range("2001-02-27", periods=4, calendar="all_leap", use_cftime=True))
