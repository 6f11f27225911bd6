"""Fields through a configuration: arrays and scattered lines reach the right cells, and come out as maps."""

import html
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

CONFIG = """
[observe.u]
{observe}

[model]
sites = [5, 6]
edges = ["mirror", "periodic"]
time_unit = "day"
dt = 0.25
drift.u = "0.02*(u[1, 0] + u[-1, 0] + u[0, 1] + u[0, -1] - 4*u) - 0.05*u"
noise.u = 0.3

[forecast]
leads = 2
members = 20
lag = 1
source = "physics"
seed = 0

[events.High]
variable = "u"
above = 0.2
"""
DAYS = pd.date_range("2024-01-01", periods=40)
LAT, LON = 50 - 2.5 * np.arange(5), 10.5 + np.arange(6)
SST = 'column = "sst"\nerror_std = 0.05'
SHIPS = f'{SST}\ny = "lat"\nx = "lon"\nextent = {{ y = [50, 40], x = [10.5, 15.5] }}'

pytestmark = pytest.mark.usefixtures("no_pixels")


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def configured(observe=SST, config=CONFIG):
    Path("a.toml").write_text(config.format(observe=observe))
    return Setup.load(Path("a.toml"))


def read(path, observe=SST):
    setup = configured(observe)
    return read_record(Path(path), setup.config, setup.model)


@pytest.fixture(scope="module")
def truth():
    table = tomllib.loads(CONFIG.format(observe=""))["model"]
    run = bc.simulate(bc.Equations(**table), duration=39, save_every=1, start="2024-01-01", seed=3)
    return xr.DataArray(run.values.reshape(40, 5, 6), {"time": DAYS, "lat": LAT, "lon": LON}, name="sst")


@pytest.fixture(scope="module")
def seen(truth):
    """With clouds, and one point of land."""
    values = truth.where(np.random.default_rng(0).random(truth.shape) > 0.2)
    values[:, 1, 4] = np.nan
    return values


@pytest.fixture(scope="module")
def ships(truth):
    lines = pd.DataFrame({"time": DAYS.repeat(25)})
    lines["lat"], lines["lon"] = np.random.default_rng(0).uniform((40, 10.5), (50, 15.5), (len(lines), 2)).T
    at = {name: xr.DataArray(column.to_numpy(), dims="line") for name, column in lines.items()}
    return lines.assign(sst=truth.interp(at))


def without_coordinates(array):
    return array.drop_vars(["lat", "lon"])


SAVED = {
    "plain": (lambda a: a, ""),
    "x before y": (lambda a: a.transpose("lon", "time", "lat"), ""),
    "one depth": (lambda a: a.expand_dims(depth=[5.0], axis=1), ""),
    "shuffled times": (lambda a: a[np.random.default_rng(0).permutation(40)], ""),
    "undeclared mark": (lambda a: a.fillna(-999), ""),
    "axis named": (lambda a: without_coordinates(a).rename(lat="j", lon="i").T, 'y = "j"'),
    "counted from 1": (lambda a: a.rename(lat="y", lon="x").assign_coords(y=range(1, 6), x=range(1, 7)), ""),
    "cells reversed": (lambda a: a.rename(lat="y", lon="x").assign_coords(y=range(5), x=range(6))[:, ::-1], ""),
}


@pytest.mark.parametrize("way", SAVED)
def test_an_array_reaches_its_sites_however_it_was_saved(seen, way):
    change, keys = SAVED[way]
    change(seen).to_dataset().assign(other=lambda data: 2 * data["sst"]).to_netcdf("a.nc")
    data = read("a.nc", f"{SST}\n{keys}").obs.data
    assert (data.index == DAYS).all()
    np.testing.assert_array_equal(
        data[[f"u{y}_{x}" for y in range(1, 6) for x in range(1, 7)]], seen.values.reshape(40, 30)
    )


def test_part_of_the_grid_with_a_map_of_errors(seen):
    part = seen[:, 1:3, ::2].rename(lat="y", lon="x").assign_coords(y=[1, 2], x=[0, 2, 4])
    part.to_dataset().assign(error=(("x", "y"), [[1, 2], [3, 4], [5, 6]])).to_netcdf("a.nc")
    obs = read("a.nc", 'column = "sst"\nerror_std = "error"').obs
    assert obs.error_std.max().to_dict() == {"u2_1": 1, "u2_3": 3, "u2_5": 5, "u3_1": 2, "u3_3": 4, "u3_5": 6}
    np.testing.assert_array_equal(obs.data["u3_5"], seen[:, 2, 4])


def test_a_table_may_have_a_column_for_each_site():
    Path("a.csv").write_text("date,g1_2,g5_6,g6_1\n2024-01-01,1,2,3\n2024-01-02,4,5,6\n")
    assert read("a.csv", 'column = "g"\nerror_std = 1').obs.data.to_dict("list") == {"u1_2": [1, 4], "u5_6": [2, 5]}


def test_scattered_lines_reach_their_places():
    Path("a.csv").write_text("t,lon,lat,sst,e\n2024-01-02,11,45,1,0.5\n2024-01-01,10,40,2,1\n2024-01-02,11,49,3,2\n")
    obs = read("a.csv", SHIPS.replace("0.05", '"e"')).obs
    # x is periodic, so a place before its first point lies after its last.
    np.testing.assert_allclose(obs.data, [[4, 5.5, 2], [0.4, 0.5, 3], [2, 0.5, 1]])
    assert obs.error_std["value"].tolist() == [1, 2, 0.5]
    Path("b.csv").write_text("time,X,Y,value\n2024-01-01,0,1.5,7\n2024-01-01,3,2,8\n")
    assert read("b.csv", "error_std = 1").obs.data.values.tolist() == [[1.5, 0, 7], [2, 3, 8]]


REFUSED = {
    "4 × 6 points over \\(lat, lon\\), and the model's grid has 5 × 6": (lambda a: a[:, 1:], SST),
    'give observe.u.y = "j"': (lambda a: without_coordinates(a).rename(lat="j", lon="i").T, SST),
    "axes of 'sst' are 'lat', 'lon'": (lambda a: a, f'{SST}\ny = "row"'),
    "no variable 'u' over time and two axes. It has 'sst'": (lambda a: a, "error_std = 1"),
    "no variable 'e' on the field's grid": (lambda a: a, 'column = "sst"\nerror_std = "e"'),
    "Save one level": (lambda a: a.expand_dims(depth=[1, 2]), SST),
    "row 3 is repeated": (lambda a: a[[0, 1, 1]], SST),
    "extent is for scattered": (lambda a: a, SHIPS),
}


@pytest.mark.parametrize("message", REFUSED)
def test_an_array_that_does_not_fit_is_refused(seen, message):
    change, observe = REFUSED[message]
    change(seen).to_netcdf("a.nc")
    with pytest.raises(ValueError, match=message):
        read("a.nc", observe)


@pytest.mark.parametrize(
    ("observe", "message"),
    [
        (SST, "Name those that hold the places, as observe.u.y"),
        (f'{SST}\ny = "lat"\nx = "lon"', "give observe.u.extent.y"),
        (SHIPS.replace("40]", "45]"), "points run from 50 to 45"),
        (SHIPS.replace(", 40]", "]"), r"extent.y must be \[first, last\]"),
        (f"{SHIPS}\n[observe.u1_1]\nerror_std = 1", "of one field"),
        (f'{SHIPS}\n[observe.u1_1]\nerror_std = 1\ny = "lat"', "for a whole field"),
    ],
)
def test_lines_that_do_not_fit_are_refused(ships, observe, message):
    ships[:60].to_csv("a.csv", index=False)
    with pytest.raises(ValueError, match=message):
        read("a.csv", observe)


def test_gridded_forecast_and_update_give_maps_on_the_file_s_coordinates(bamcafe, seen, truth):
    configured()
    seen[:-1].to_netcdf("a.nc")
    bamcafe("forecast", "a.toml", "--data", "a.nc")
    seen[-1:, ::-1].to_netcdf("flipped.nc")
    assert "'lat' from 40 to 50" in bamcafe("update", "out/a/forecaster.nc", "flipped.nc", status=2).stderr
    seen[-1:].to_netcdf("b.nc")
    bamcafe("update", "out/a/forecaster.nc", "b.nc")

    found = xr.load_dataset("out/a/forecast.nc")
    assert found["mean"].dims == ("lead", "variable", "y", "x")
    assert (found["lat"].values.tolist(), found["init"]) == (LAT.tolist(), DAYS[-1])
    first = bc.as_field(found, "u").isel(lead=0)
    # The field is mostly seen and changes slowly. Flipped or transposed, it would correlate far less.
    assert np.corrcoef(first["mean"].values.ravel(), truth[-1].values.ravel())[0, 1] > 0.8
    expected = bc.Forecaster.load("out/a/forecaster.nc").forecast().probability(above=0.2)
    np.testing.assert_allclose(found["probability"].sel(event="High"), expected.values.reshape(2, 5, 6), atol=1e-6)
    page = html.unescape(Path("out/a/report.html").read_text(encoding="utf-8"))
    assert all(words in page for words in ('type="range"', "Lead 2: 2024-02-11", "highest at lat = "))


def test_scattered_forecaster_from_python_is_updated_from_lines(bamcafe, ships):
    lines = ships.assign(y=(50 - ships["lat"]) / 2.5, x=ships["lon"] - 10.5, value=ships["sst"])
    setup, obs = configured(), bc.Observations.scattered(lines[:-25], "u", 0.05)
    forecaster = bc.Forecaster(setup.model, **setup.arguments).fit(obs)
    forecaster.save("forecaster.nc")
    lines[-50:].to_csv("a.csv", index=False)
    bamcafe("update", "forecaster.nc", "a.csv")
    expected = forecaster.update(bc.Observations.scattered(lines, "u", 0.05)).forecast().mean()
    np.testing.assert_allclose(xr.load_dataset("forecast.nc")["mean"].values.reshape(2, 30), expected, atol=1e-5)
    assert "u at (" in Path("report.html").read_text(encoding="utf-8")


def test_hindcasts_map_the_skill(bamcafe, seen, ships):
    seen.to_netcdf("a.nc")
    ships.to_csv("a.csv", index=False)
    for observe, path in ((SHIPS, "a.csv"), (SST, "a.nc")):
        configured(observe)
        assert "CRPS of u;" in bamcafe("hindcast", "a.toml", "--data", path, "--train-until", "2024-02-02").stdout
        assert "Skill by place" in Path("out/a-hindcast/report.html").read_text(encoding="utf-8")
    crps = xr.load_dataset("out/a-hindcast/scores.nc")["crps"].sel(system="bamcafe", lead=1, variable="u")
    assert np.argwhere(crps.isnull().values).tolist() == [[1, 4]]


def test_inspect_and_init_know_fields(bamcafe, seen, ships):
    seen.to_netcdf("a.nc")
    ships.to_csv("a.csv", index=False)
    printed = bamcafe("inspect", "a.nc").stdout
    assert all(words in printed for words in ("5 × 6 points over (lat, lon)", "at 1 point", f" {seen.count().item()} "))
    assert "scattered over 'lat' and 'lon'" in bamcafe("inspect", "a.csv").stdout
    for path, count in (("a.csv", len(ships)), ("a.nc", seen.count())):
        setup = Setup.of(Path("a.toml"), Configuration.checked(tomllib.loads(bamcafe("init", path).stdout)))
        record = read_record(Path(path), setup.config, setup.model)
        assert record.counts == {"u": count}
    size = bc.diagnose(bc.smooth(setup.model, record.obs, members=30, lag=0, seed=0)).table.loc["u", "size"]
    assert 0.5 < size < 2  # 1 for a right model


def test_the_gyre_is_a_field_too(truth):
    config = '[observe.psi]\n{observe}\n[model]\nname = "DoubleGyre"\nparameters.points = 5\n[forecast]\nleads = 1'
    setup = configured(SST, config)
    truth[..., :5].assign_coords(time=5.0 * np.arange(40)).to_netcdf("a.nc")
    np.testing.assert_array_equal(
        read_record(Path("a.nc"), setup.config, setup.model).obs.data["psi2_3"], truth[:, 1, 2]
    )
