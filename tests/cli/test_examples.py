"""The examples and the tutorial run as they are written. Only the El Niño example trains its whole committee."""

import html
import re
import runpy
import shlex
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bamcafe_ext as bc
from bamcafe_ext.cli.configuration.schema import Configuration
from bamcafe_ext.cli.configuration.setup import Setup
from bamcafe_ext.cli.records import read_record

ROOT = Path(__file__).parents[2]

pytestmark = pytest.mark.usefixtures("no_pixels")


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clone") / "examples"
    shutil.copytree(ROOT / "examples", folder, ignore=shutil.ignore_patterns("data"))
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        runpy.run_path(str(folder / "make_data.py"), run_name="__main__")
    return folder


def forecast(bamcafe, config, *options):
    out = config.with_suffix("")
    result = bamcafe("forecast", config, "--out", out, *options)
    page = html.unescape((out / "report.html").read_text(encoding="utf-8"))
    return result, xr.load_dataset(out / "forecast.nc"), page


def test_enso_gives_next_year_s_odds_from_the_published_file(bamcafe, examples, test_data):
    result, dataset, page = forecast(bamcafe, examples / "enso.toml", "--data", test_data / "nino34.long.anom.csv")
    assert dataset["variable"].values.tolist() == ["T", "h"]
    np.testing.assert_array_equal(dataset["valid_time"], pd.date_range("2025-09", periods=12, freq="MS"))
    # The record ends at −0.11, and a month's change has a spread of 0.3. In the long run, one month in four is warm.
    odds = dataset["probability"].sel(event="El Niño").values
    assert odds[0] < 0.1 < odds[-1] < 0.5
    for text in (result.stdout, page):
        assert all(words in text for words in ("El Niño", f"{odds[-1]:.0%}", "Taken as missing: -9999"))


def test_seasonal_calibration_finds_the_stronger_seasons(bamcafe, examples, one_network):
    _, _, page = forecast(bamcafe, examples / "seasonal.toml")
    start, estimate, error = map(float, re.findall(r">([\d.]+)</td>", page.split(">season</th>")[1])[:3])
    assert start == 0.05
    assert abs(estimate - 0.15) < 4 * error < 0.1


def test_hidden_predators_are_positive_and_near_their_equilibrium(bamcafe, examples, one_network):
    result, dataset, _ = forecast(bamcafe, examples / "predator_prey.toml")
    assert result.stderr == ""
    assert (dataset["quantiles"].sel(variable="lynx") > 0).all()
    # The equilibrium has death / gain = 30 hares and 8 lynx, and the noise moves each by about 15%.
    np.testing.assert_allclose(dataset["mean"].sel(variable=["hares", "lynx"]).mean("lead"), [30, 8], rtol=0.45)


def test_ring_forecasts_every_site_in_a_short_table(bamcafe, examples, one_network):
    result, dataset, page = forecast(bamcafe, examples / "ring.toml")
    assert dataset.sizes["variable"] == 40
    assert len(result.stdout.splitlines()) < 20
    assert "The whole ring" in page
    assert "4 of 40 variables" in page
    assert dataset["std"][0].mean() < 0.8 * dataset["std"][-1].mean()


def test_field_reads_the_satellite_and_the_ships_as_its_page_says(examples):
    page = (ROOT / "docs" / "fields.md").read_text(encoding="utf-8")
    whole = tomllib.loads((examples / "field.toml").read_text(encoding="utf-8"))
    satellite, ships = map(tomllib.loads, re.findall(r"```toml\n(.*?)```", page, re.DOTALL))
    assert whole | satellite == whole
    setups = [Setup.of(examples / "field.toml", Configuration.checked(whole | part)) for part in (satellite, ships)]
    maps, lines = (read_record(each.record_path, each.config, each.model).obs.data for each in setups)
    cells = [f"c{y}_{x}" for y, x in lines[["y", "x"]].round().astype(int).values + 1]
    above = maps.values[maps.index.get_indexer(lines.index), maps.columns.get_indexer(cells)]
    assert pd.Series(above).corr(lines["value"].reset_index(drop=True)) > 0.6  # both see one field, with errors


def test_function_forecasts_from_the_last_level(examples, capsys, one_network):
    script = runpy.run_path(str(examples / "function.py"), run_name="__main__")
    low, high = script["quantiles"].sel(variable="level", lead=1, quantile=[0.05, 0.95]).values
    # In a day the level falls by a tenth at most, and seldom rises by as much as 1.
    assert abs((low + high) / 2 - script["record"]["level"].iloc[-1]) < 1
    assert "soil" in capsys.readouterr().out


def test_tutorial_works_as_typed(bamcafe, tmp_path, monkeypatch, one_network):
    monkeypatch.chdir(tmp_path)
    page, printed = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8"), ""
    in_python = {}
    for name, kind, text in re.findall(r"(?:as\s`(\S+)`:\n\n)?```(\w+)\n(.*?)```", page, re.DOTALL):
        if name:
            Path(name).write_text(text, encoding="utf-8")
        elif kind == "sh":
            program, *arguments = shlex.split(text)
            if program == "python":
                runpy.run_path(*arguments, run_name="__main__")
            else:
                result = bamcafe(*arguments)
                assert result.stderr == ""
                printed = result.stdout
        elif kind == "python":
            exec(text, in_python)
        elif kind == "text":
            assert text in printed
    assert "up to 2025-03" in printed
    assert "level beats climatology" in xr.load_dataset("out/lake-hindcast/scores.nc").verdict
    assert bc.Forecaster.load("out/lake/forecaster.nc").model == in_python["fit"].model
    fitted = in_python["fit"].table
    assert (abs(fitted["estimate"] - [0.25, 0.6, 0.8]) < 4 * fitted["standard_error"]).all()  # the script's own
