"""A short tour through every dependency, for the steps that run on other versions of them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import bamcafe_ext as bc
from bamcafe_ext.cli.app import app

CONFIG = """
data.path = "record.csv"
observe.x = { error_std = 0.1 }
forecast = { leads = 2, members = 20, lag = 2, seed = 0, recipe = { epochs = 1, hidden = 4, residuals = "validation" } }
events.High = { variable = "x", above = 1 }

[model]
time_unit = "month"
dt = 0.1
drift.x = "-rate*x"
noise.x = 0.5
parameters.rate = 0.3
calibrate = ["rate"]
"""
MODEL = bc.Equations({"x": "-0.1*x"}, {"x": 0.5}, time_unit="month", dt=0.1)


def bamcafe(line: str, status: int = 0) -> str:
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


@pytest.fixture
def record(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> pd.DataFrame:
    monkeypatch.chdir(tmp_path)
    run = bc.simulate(MODEL, duration=239, save_every=1, start="2000-01-01", seed=0)
    return pd.DataFrame({"x": run.values.ravel().round(3)}, pd.Index(run["time"].values, name="time"))


def test_each_format_is_read(record: pd.DataFrame) -> None:
    record.to_csv("record.csv")
    record.to_csv("record.csv.gz", sep=";", decimal=",", date_format="%d.%m.%Y")
    record.to_excel("record.xlsx")
    record.to_xarray().to_netcdf("record.nc")
    for suffix in ("csv", "csv.gz", "xlsx", "nc"):
        table = bc.read_table(f"record.{suffix}")
        np.testing.assert_array_equal(table.index, record.index)
        np.testing.assert_allclose(table["x"], record["x"], rtol=1e-12)


def test_commands_forecast_update_and_hindcast(record: pd.DataFrame) -> None:
    record[:-2].to_csv("record.csv")
    record.to_csv("newer.csv")
    Path("run.toml").write_text(CONFIG, encoding="utf-8")
    assert "hindcast" in bamcafe("--help")
    assert "238 rows" in bamcafe("inspect record.csv")
    assert "[forecast]" in bamcafe("init record.csv")
    assert "absent.toml" in bamcafe("forecast absent.toml", status=2)
    assert "High" in bamcafe("forecast run.toml")
    bamcafe("update out/run/forecaster.nc newer.csv")
    forecast = xr.load_dataset("out/run/forecast.nc")
    np.testing.assert_array_equal(forecast["valid_time"], pd.to_datetime(["2020-01-01", "2020-02-01"]))
    assert abs(forecast["mean"][0, 0] - 0.9 * record["x"].iloc[-1]) < 0.5  # a month's noise
    bamcafe("hindcast run.toml --train-until 2011")
    crps = xr.load_dataset("out/run-hindcast/scores.nc")["crps"].sel(lead=1, variable="x")
    assert crps.sel(system="bamcafe") < 0.7 * crps.sel(system="climatology")  # in theory, 0.43


def test_machine_code_agrees_with_the_interpreter(monkeypatch: pytest.MonkeyPatch) -> None:
    runs = []
    for compiles in "01":
        monkeypatch.setenv("BAMCAFE_COMPILE", compiles)
        ring = bc.Equations({"u": "(u[1] - u[-2])*u[-1] - u + 4*cos(t)"}, {"u": 1}, sites=8, dt=0.005, spin_up=0)
        runs.append(bc.simulate(ring, duration=0.5, members=4, seed=0))
    xr.testing.assert_allclose(*runs)


def test_hourly_record_with_a_zone_is_forecast() -> None:
    index = pd.date_range("2021-03-26", periods=72, freq="h", tz="Europe/Berlin")
    obs = bc.Observations(pd.DataFrame({"x": np.ones(72)}, index), 0.1)
    table = bc.Forecaster(MODEL, 2, source="physics", members=20, seed=0).fit(obs).forecast().to_frame(0.5)
    assert table["valid_time"].tolist() == [pd.Timestamp("2021-03-28 23:00"), pd.Timestamp("2021-03-29")]
    np.testing.assert_allclose(table["value"], 1, atol=0.1)


def test_file_of_the_first_release_opens() -> None:
    forecaster = bc.Forecaster.load(Path(__file__).parents[1] / "tests" / "release" / "saved" / "daily.nc")
    assert (forecaster.forecast().std() > 0).all()
