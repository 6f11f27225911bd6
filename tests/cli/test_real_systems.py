"""Inputs, laws and bounds, from the TOML file to the reports."""

import html
import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bamcafe_ext as bc
from bamcafe_ext.cli.configuration.setup import Setup
from forecasting.twins import pond

pytestmark = pytest.mark.usefixtures("no_pixels")

POND = """
[data]
path = "pond.csv"

[inputs]
rain = "Rain (mm)"

[model]
time_unit = "day"
dt = 0.5
spin_up = 0
define.outflow = "k*store"
drift.store = "rain - outflow"
noise.store = "0.1*store"
observe.flow = "lognormal(outflow, gauge)"
parameters = { k = 0.25, gauge = 0.1 }
initial.store = [3, 1]
bounds = { store = [0.01, inf], k = [0.05, 1] }
calibrate = ["k"]
priors.k = [0.25, 1]

[forecast]
leads = 3
members = 300
seed = 0
recipe = { epochs = 1, window = 4, hidden = 4, residuals = "validation" }

[events.Flood]
variable = "flow"
above = 2
"""


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("pond.toml").write_text(POND)
    whole = pond(220).rename(columns={"rain": "Rain (mm)"})
    for name, rows in (("pond.csv", 200), ("newer.csv", 210)):
        whole.assign(flow=whole["flow"][:rows])[: rows + 3].to_csv(name)
    return whole


def test_forecast_update_and_hindcast(bamcafe, table):
    assert bamcafe("forecast", "pond.toml").stderr == ""
    result, saved = xr.load_dataset("out/pond/forecast.nc"), bc.Forecaster.load("out/pond/forecaster.nc")
    assert saved.model.parameters["k"] == pytest.approx(0.3, abs=0.02)
    assert result["quantiles"].min() > 0 and result["probability"].sizes["lead"] == 3
    np.testing.assert_allclose(result["mean"].sel(variable="flow"), table["flow"][200:203], rtol=0.5)
    page = Path("out/pond/report.html").read_text(encoding="utf-8")
    assert "lognormal(outflow, gauge)" in page and "<h2>Sources</h2>" in page

    bamcafe("update", "out/pond/forecaster.nc", "newer.csv")
    np.testing.assert_array_equal(xr.load_dataset("out/pond/forecast.nc")["valid_time"], table.index[210:213])

    bamcafe("hindcast", "pond.toml", "--train-until", "2001-05")
    crps = xr.load_dataset("out/pond-hindcast/scores.nc")["crps"].sel(variable="flow")
    assert (crps.sel(system="bamcafe") < 0.5 * crps.sel(system="climatology")).all()


def test_inputs_may_come_from_a_second_file(bamcafe, table, no_pages):
    bamcafe("forecast", "pond.toml", "--out", "one")
    table[["Rain (mm)"]].to_csv("weather.csv", sep=";", decimal=",")
    table[["flow"]][:200].to_csv("pond.csv")
    Path("pond.toml").write_text(POND.replace('"Rain (mm)"', '{ path = "weather.csv", column = "Rain (mm)" }'))
    bamcafe("forecast", "pond.toml", "--out", "two")
    pd.testing.assert_frame_equal(*(pd.read_csv(f"{name}/forecast.csv") for name in ("one", "two")))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"Rain (mm)"', '"Rain"', "inputs.rain: the file has no column 'Rain'"),
        ("leads = 3", "leads = 4", "'rain' has no value for 2001-07-23"),
        ("store = [0.01, inf]", "stor = [0.01, inf]", "stor"),
        ("priors.k", "priors.gauge", "model.priors: 'gauge' is not in model.calibrate"),
        ("leads = 3", 'leads = 3\nsource = "model"', "source"),
    ],
)
def test_mistakes_are_named(bamcafe, table, old, new, message):
    Path("pond.toml").write_text(POND.replace(old, new))
    assert re.search(message, bamcafe("forecast", "pond.toml", status=2).stderr)


@pytest.mark.parametrize("name", ["measles", "river", "sunspots", "mjo"])
def test_examples_run_as_their_records_do(name):
    path = Path(__file__).parents[2] / "examples" / f"{name}.toml"
    model, days = Setup.load(path).model, pd.date_range("2000", periods=800)
    usual = pd.DataFrame({"births": 5e4, "pop": 3.3e6, "rain": 2.0, "pet": 1.5}, days)
    inputs = usual if "inputs" in tomllib.loads(path.read_text(encoding="utf-8")) else None
    run = bc.simulate(model, duration=14, save_every=7, start=days[0], members=50, inputs=inputs, seed=0)
    assert (run.std("member")[-1] > 0).all()


def test_discovered_terms_are_reported_after_an_update_too_and_can_be_pasted(bamcafe, configure, sst):
    configure({"dt = 0.25": "dt = 0.25\nparameters.damping_T = 0.8"}, '[discover]\nterms.T = ["T", "T*h"]\n')
    sst[:-2].to_csv("sst.csv")
    bamcafe("forecast", "tiny.toml")
    sst.to_csv("sst.csv")
    bamcafe("update", "out/tiny/forecaster.nc", "sst.csv")
    page = Path("out/tiny/report.html").read_text(encoding="utf-8")
    model = bc.Forecaster.load("out/tiny/forecaster.nc").model
    assert model.parameters["T: T"] == pytest.approx(0.8 - 0.074, abs=0.15)
    pasted = html.unescape(re.search("Discovered terms</h2>.*<pre[^>]*>(.*)</pre>", page, re.DOTALL)[1])
    Path("pasted.toml").write_text(f"observe.T.error_std = 1\nforecast.leads = 1\n{pasted}", encoding="utf-8")
    assert Setup.load(Path("pasted.toml")).model == model


def test_hindcast_with_no_model_is_the_librarys(bamcafe, configure, sst, no_pages):
    configure({'[model]\nname = "RechargeOscillator"\ndt = 0.25': "[discover]\nharmonics = 1"})
    bamcafe("hindcast", "tiny.toml", "--train-until", "2006")
    recipe = bc.Recipe(epochs=1, window=4, hidden=4, residuals="validation")
    wanted = {"discover": True, "harmonics": 1, "recipe": recipe, "members": 20, "lag": 4, "seed": 0}
    expected = bc.hindcast(None, bc.Observations(sst.set_axis(["T"], axis=1), 0.1), 3, train_until="2006", **wanted)
    np.testing.assert_allclose(xr.load_dataset("out/tiny-hindcast/scores.nc")["crps"], expected.scores["crps"])
