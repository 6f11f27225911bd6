"""Inputs, bounds and laws, through the whole forecaster."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bamcafe_ext as bc
from forecasting.twins import POND, assert_same, pond, tiny

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

TRAINED = 600


@pytest.fixture(scope="module")
def table():
    return pond(700)


def observed(table, rows=TRAINED):
    return bc.Observations(table[["flow"]][:rows], inputs=table[["rain"]])


@pytest.fixture(scope="module", params=["blend", "network", "physics", "autoregression"])
def forecaster(request, table):
    recipe = tiny(epochs=12, hidden=8, batch_size=64)
    return bc.Forecaster(POND, 3, source=request.param, recipe=recipe, members=400, seed=0).fit(observed(table))


def raining(table, amount):
    return pd.DataFrame({"rain": amount}, table.index[TRAINED : TRAINED + 3])


def test_coming_rain_reaches_every_source(forecaster, table):
    dry, wet = (forecaster.forecast(raining(table, amount)).mean().sel(variable="flow") for amount in (0.0, 2.0))
    # Two Euler steps a day keep 0.85² of the store, so the flow gains 2 (1 − 0.85^2k) in k days.
    np.testing.assert_allclose(wet - dry, 2 * (1 - 0.85 ** (2 * np.arange(1, 4))), rtol=0.35)


def test_forecast_uses_the_records_later_inputs_and_ignores_earlier_rows_of_new_ones(forecaster, table):
    rain = table[["rain"]].copy()
    rain.iloc[:TRAINED] = 99
    assert_same(forecaster.forecast(rain), forecaster.forecast())


def test_scenarios_are_equally_likely(forecaster, table):
    apart = [raining(table, amount) for amount in (0.0, 3.0)]
    both = xr.concat([each.rename_axis("time").to_xarray() for each in apart], "member")
    expected = sum(forecaster.forecast(each).mean() for each in apart) / 2
    np.testing.assert_allclose(forecaster.forecast(both).mean(), expected, rtol=1e-5)


def test_draws_stay_inside_the_bounds_with_sane_tails_and_are_calibrated(forecaster, table):
    forecast = forecaster.hindcast(observed(table, None), table.index[TRAINED - 1 : -3])
    draws = forecast.sample(200, seed=0)
    assert draws.min() >= 0 and draws.sel(variable="flow").max() < 3 * table["flow"].max()
    assert 0.8 < bc.verify(forecast, observed(table, None))["coverage90"].mean() < 0.98


def test_saved_with_its_inputs(forecaster, table, tmp_path):
    forecaster.save(tmp_path / "f.nc")
    loaded = bc.Forecaster.load(tmp_path / "f.nc")
    assert loaded.model == POND and loaded.weights.equals(forecaster.weights)
    assert_same(loaded.forecast(), forecaster.forecast())
    later = forecaster.hindcast(observed(table, None), table.index[649:650])
    np.testing.assert_array_equal(loaded.update(observed(table, 650)).forecast().components, later.components[0])


def test_inputs_that_end_before_the_last_lead_are_named(forecaster, table):
    with pytest.raises(ValueError, match=f"'rain' has no value for {table.index[TRAINED + 2]:%Y-%m-%d}"):
        forecaster.forecast(raining(table, 1.0)[:2])


def test_a_start_sees_no_input_past_its_last_lead(forecaster, table):
    changed, start = table.copy(), table.index[620:621]
    changed.iloc[624:] *= 3
    assert_same(*(forecaster.hindcast(observed(each, None), start) for each in (table, changed)))


def test_definition_can_be_forecast(table):
    forecaster = bc.Forecaster(POND, 2, variables=["store", "outflow"], source="physics", seed=0)
    mean = forecaster.fit(observed(table)).forecast().mean()
    np.testing.assert_allclose(mean.sel(variable="outflow"), 0.3 * mean.sel(variable="store"))
