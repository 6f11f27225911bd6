"""Files that release 1 wrote give the forecasts that it gave, before and after an update."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import bamcafe_ext as bc
from bamcafe_ext.cli.app import app
from release.records import FITTED, ROWS, SAVED, buoy_file, described, record, relax

EXPECTED = json.loads((SAVED / "expected.json").read_text())


def assert_as_released(forecast, expected):
    found = described(forecast)
    assert found["valid_time"] == expected["valid_time"]
    for key in ("mean", "std", "quantiles"):
        np.testing.assert_allclose(found[key], expected[key], atol=1e-4)  # the networks work in single precision


@pytest.mark.parametrize("name", ["ring", "hourly", "daily", "function"])
@pytest.mark.parametrize("saved_again", [False, True])
def test_forecaster_of_format_1_forecasts_and_updates(name, saved_again, tmp_path):
    code = {"model": relax} if name == "function" else {}
    forecaster = bc.Forecaster.load(SAVED / f"{name}.nc", **code)
    if saved_again:
        forecaster.save(tmp_path / "again.nc")
        forecaster = bc.Forecaster.load(tmp_path / "again.nc", **code)
    assert_as_released(forecaster.forecast().to_dataset(), EXPECTED[name]["before"])
    assert_as_released(forecaster.update(record(name)).forecast().to_dataset(), EXPECTED[name]["after"])


def test_update_command_follows_the_note_in_a_file_of_format_1(tmp_path):
    """The first piece needs the note's order of day and month and its decimal mark, and the second its missing mark."""
    saved = shutil.copy(SAVED / "command.nc", tmp_path / "forecaster.nc")
    assert_as_released(bc.Forecaster.load(saved).forecast().to_dataset(), EXPECTED["command"]["before"])
    for rows in (range(FITTED, FITTED + 2), range(FITTED + 2, ROWS)):
        (tmp_path / "new.csv").write_text(buoy_file(rows))
        result = CliRunner().invoke(app, ["update", str(saved), str(tmp_path / "new.csv")])
        assert result.exit_code == 0, result.output
    forecast = xr.load_dataset(tmp_path / "forecast.nc")
    assert_as_released(forecast, EXPECTED["command"]["after"])
    assert forecast["event"].values.tolist() == ["Warm"]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("Buoy 12", "°C", "noise_T"))


def test_store_of_format_1_keeps_its_rows_and_is_finished(tmp_path):
    """The archive holds the first 8 of these 20 rows."""
    shutil.unpack_archive(Path(__file__).parents[1] / "scale/store-version-1.zip", tmp_path)
    stored = xr.open_zarr(tmp_path)["samples"][:8].values
    model = bc.models.RechargeOscillator(noise_T=0, noise_h=0)
    obs = bc.Observations(pd.DataFrame({"T": np.arange(20) % 5 / 8}), 0.5)
    finished = bc.smooth(model, obs, store=tmp_path, members=3, lag=2, x0=[[1, 0], [0, 1], [-1, -0.5]])
    np.testing.assert_array_equal(finished["samples"][:8], stored)
    assert np.isfinite(finished["samples"].values).all()
