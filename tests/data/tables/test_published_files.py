"""Files as their publishers wrote them, which are not part of the project."""

import os
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

from bamcafe_ext.data.tables import read_table

FOLDER = Path(os.environ.get("BAMCAFE_TEST_DATA", ""))
pytestmark = pytest.mark.skipif(not FOLDER.name, reason="BAMCAFE_TEST_DATA does not name the folder of real files")


@pytest.mark.parametrize(
    ("file", "name", "count", "end", "last", "mark"),
    [
        ("nino34.long.anom.csv", "NINA34", 1868, "2025-08", -0.11, "-9999 (4 values)"),
        ("nino34.long.anom.data", "value", 1816, "2021-04", -0.55, "-99.99 (8 values)"),
    ],
)
def test_psl_series(file, name, count, end, last, mark):
    frame = read_table(FOLDER / file)
    assert list(frame) == [name]
    values = frame[name].dropna()
    assert values.index.tolist() == pd.date_range("1870-01", end, freq="MS").tolist()
    assert (len(values), values.iloc[0], values.iloc[-1]) == (count, -1.0, last)
    assert frame.index[-1].month == 12
    assert mark in frame.attrs["reading"]["missing"]


def test_cpc_indices_with_repeated_names():
    frame = read_table(FOLDER / "ersst5.nino.mth.91-20.ascii")
    assert frame.shape == (861, 8)
    assert frame.columns.is_unique
    assert frame.index.tolist() == pd.date_range("1950-01", "2021-09", freq="MS").tolist()
    assert frame.iloc[0, -1] == -1.99


def test_gathered_indices_match_pandas():
    frame = read_table(FOLDER / "nino_ml.csv")
    expected = pd.read_csv(FOLDER / "nino_ml.csv", index_col=0, parse_dates=True)
    assert frame.shape == (614, 32)
    pd.testing.assert_frame_equal(frame, expected.set_axis(expected.index.as_unit("us").rename("time")))


def test_netcdf_index_matches_xarray():
    frame = read_table(FOLDER / "SOI_Darwin.nc")
    assert frame.index.tolist() == pd.date_range("1866-01", periods=1776, freq="MS").tolist()
    assert frame["SOI_Darwin"].isna().sum() == 12
    with xr.open_dataset(FOLDER / "SOI_Darwin.nc") as dataset:
        assert frame["SOI_Darwin"].to_numpy() == pytest.approx(dataset["SOI_Darwin"].values, nan_ok=True)
