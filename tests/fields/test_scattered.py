"""Values at places that move from row to row."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import bamcafe_ext as bc
from fields import plane
from fields.plane import DT, scattered

SHAPE = (4, 5)
MODEL = plane.model(SHAPE)
TRUTH, TABLE = plane.twin(SHAPE, 40, 6)
SMALL = {"members": 30, "lag": 2, "seed": 0}


def physics(table, **settings):
    return bc.Forecaster(MODEL, 2, source="physics", localization=2, **SMALL | settings).fit(scattered(table))


def assert_same_forecast(one, other):
    np.testing.assert_allclose(one.forecast().components, other.forecast().components, atol=1e-9)


@pytest.mark.parametrize("method", ["sqrt", "perturbed", "iterative"])
def test_a_large_ensemble_gives_the_exact_kalman_smoother(method):
    table = TABLE[TABLE["time"] < 8 * DT]
    mean, std, smoothed, likelihood = plane.exact(SHAPE, table)
    found = bc.smooth(MODEL, scattered(table), members=20_000, method=method, localization=None, inflation=1, seed=0)
    np.testing.assert_allclose(found["filtered_mean"], mean, atol=0.07)
    np.testing.assert_allclose(found["filtered_std"], std, rtol=0.03)
    np.testing.assert_allclose(found["smoothed_mean"], smoothed, atol=0.1)
    np.testing.assert_allclose(found["log_likelihood"], likelihood, atol=0.15)


def test_the_defaults_come_near_the_exact_filter():
    shape = (12, 14)
    truth, table = plane.twin(shape, 40, 60, least=30)
    found = bc.smooth(plane.model(shape), scattered(table), lag=0, seed=0)
    best = np.std(plane.exact(shape, table)[0] - truth)
    assert np.std(found["filtered_mean"].values - truth) < 1.04 * best < 0.9 * truth.std()
    assert bc.diagnose(found).table.index.tolist() == ["u"] and not bc.diagnose(found).findings


@pytest.mark.parametrize("localization", [None, 1.2, 3])
def test_values_at_the_sites_give_what_a_gridded_record_does(localization):
    values = np.where(np.random.default_rng(1).random(TRUTH.shape) < 0.4, TRUTH, np.nan).reshape(-1, *SHAPE)
    field = xr.DataArray(values, {"time": DT * np.arange(len(values))}, ("time", "y", "x"), "u")
    settings = SMALL | {"localization": localization, "method": "sqrt", "inflation": 1}
    on_grid, as_lines = (bc.smooth(MODEL, obs, **settings) for obs in (bc.Observations(field, 0.3), scattered(field)))
    np.testing.assert_allclose(as_lines["smoothed_mean"], on_grid["smoothed_mean"], atol=1e-8)


@given(st.integers(0, 100), st.integers(1, 3))
def test_neither_the_order_of_the_lines_nor_the_threads_matter(seed, threads):
    table = TABLE[:30]
    usual = bc.smooth(MODEL, scattered(table), threads=1, **SMALL)
    other = bc.smooth(MODEL, scattered(table.sample(frac=1, random_state=seed)), threads=threads, **SMALL)
    np.testing.assert_array_equal(other["samples"], usual["samples"])


def test_the_record_is_as_wide_as_its_fullest_row():
    found = bc.smooth(MODEL, obs := scattered(TABLE), **SMALL)
    assert found.sizes["observed"] == TABLE.groupby("time").size().max() < len(TABLE) == len(obs.data)
    assert sorted(found["observed_x"].values[found["innovation"].notnull()]) == sorted(TABLE["x"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": 5.0}, r"x = 5, outside the grid \(0 to below 5\)"),
        ({"y": -0.1}, "y = -0.1, outside the grid"),
        ({"y": np.nan}, "In line 3 of table.*y is nan"),
        ({"value": np.inf}, "value is inf"),
    ],
)
def test_a_bad_line_is_named(change, message):
    table = TABLE.copy()
    table.loc[3, list(change)] = list(change.values())
    with pytest.raises(ValueError, match=message):
        bc.smooth(MODEL, scattered(table), **SMALL)


def test_other_mistakes_are_named():
    with pytest.raises(ValueError, match="no column 'x'"):
        scattered(TABLE.rename(columns={"x": "lon"}))
    with pytest.raises(ValueError, match=r"'v' is not a field.*Its fields are u"):
        bc.smooth(MODEL, bc.Observations.scattered(TABLE, "v", 1))
    with pytest.raises(ValueError, match=r"outside the grid \(0 to [34]\)"):
        bc.smooth(plane.model(SHAPE, edges="zero"), scattered(TABLE))
    with pytest.raises(ValueError, match="Give a model with sites"):
        bc.discover(None, scattered(TABLE))
    with pytest.raises(ValueError, match="Give the same kind"):
        physics(TABLE).update(bc.Observations(pd.DataFrame({"u1_1": [0.0]}, [20.0]), 1))


def test_an_outlier_is_named_by_its_place_and_can_be_skipped():
    table, line = TABLE.copy(), len(TABLE) // 2
    table.loc[line, "value"] = 80
    with pytest.warns(UserWarning, match=rf"'u' \(y = {table['y'][line]:g}, x = {table['x'][line]:g}\)"):
        found = bc.smooth(MODEL, scattered(table), outliers="skip", localization=2, **SMALL)
    assert found["skipped"].sum() == 1 and np.abs(found["filtered_mean"]).max() < 5


def test_a_definition_and_a_ring_can_be_observed():
    doubled = plane.model(SHAPE, define={"w": "2*u"})
    table = TABLE.assign(value=2 * TABLE["value"])
    settings = SMALL | {"localization": 2, "inflation": 1}
    through = bc.smooth(doubled, bc.Observations.scattered(table, "w", 0.6), **settings)
    np.testing.assert_allclose(
        through["filtered_mean"], bc.smooth(MODEL, scattered(TABLE), **settings)["filtered_mean"], atol=1e-8
    )

    ring, line = bc.Equations({"u": "-u"}, {"u": 1}, sites=6), {"time": [0], "y": [0], "x": [5.5], "value": [0.7]}
    mean = bc.smooth(ring, scattered(line, 1e-4), localization=None, seed=0)["filtered_mean"][0]
    assert (mean[5] + mean[0]) / 2 == pytest.approx(0.7, abs=1e-3)


def test_updates_give_what_one_fit_does_though_rows_grow_wider(tmp_path):
    wide = plane.twin(SHAPE, 41, 12, least=12)[1]
    table = pd.concat([TABLE, wide[wide["time"] == 40 * DT]])
    physics(table[table["time"] < 25 * DT]).save(tmp_path / "f.nc")
    forecaster = bc.Forecaster.load(tmp_path / "f.nc").update(scattered(table[table["time"] < 31 * DT]))
    forecaster.update(scattered(table[table["time"] > 28 * DT])).save(tmp_path / "f.nc")
    assert_same_forecast(bc.Forecaster.load(tmp_path / "f.nc"), physics(table))


def test_late_and_revised_values_are_taken_in():
    late, revised = TABLE.index[TABLE["time"].duplicated()][[-2, -5]]
    first = TABLE.drop(late)
    first.loc[revised, "value"] += 0.5
    settings = {"method": "sqrt", "inflation": 1}
    assert_same_forecast(physics(first, **settings).update(scattered(TABLE)), physics(TABLE, **settings))


def test_a_store_holds_the_same_and_knows_its_places(tmp_path):
    stored = bc.smooth(MODEL, scattered(TABLE), store=tmp_path / "s.zarr", **SMALL)
    xr.testing.assert_equal(stored.load(), bc.smooth(MODEL, scattered(TABLE), **SMALL))
    with pytest.raises(ValueError, match=r"s\.zarr"):
        bc.smooth(MODEL, scattered(TABLE.assign(x=TABLE["x"] / 2)), store=tmp_path / "s.zarr", **SMALL)


def test_calibration_finds_the_flow_and_the_error():
    table = plane.twin(SHAPE, 250, 14, least=10)[1]
    settings = {"members": 200, "localization": None, "seed": 0}
    fit = bc.calibrate(plane.model(SHAPE, c=0.2), scattered(table, 0.6), ["c", "error_std.u"], **settings)
    np.testing.assert_allclose(fit.table["estimate"], [0.5, 0.3], rtol=0.15)
    np.testing.assert_allclose(fit.obs.error_std, fit.table["estimate"].iloc[1])
