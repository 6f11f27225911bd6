"""Results describe their times as the CF conventions ask, and a forecast gives a tidy table."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bamcafe_ext as bc

MODEL = bc.Equations({"x": "-0.01*x", "y": "-0.01*y"}, {"x": 0.1, "y": 0.1}, time_unit="day", dt=30, spin_up=0)
SMALL = {"source": "physics", "members": 20, "scheme": "map", "seed": 0}


def observed(index):
    return bc.Observations(pd.DataFrame({"x": np.random.default_rng(0).normal(0, 0.1, len(index))}, index), 0.3)


def dates(freq, start="2021-01-01", periods=12, **more):
    return pd.date_range(start, periods=periods, freq=freq, **more)


def issued(index, model=MODEL, **more):
    return bc.Forecaster(model, leads=[1, 2, 5], **SMALL, **more).fit(observed(index)).forecast()


IN_MONTHS = bc.Equations({"x": "-0.01*x"}, {"x": 0.1}, time_unit="month", dt=1, spin_up=0)
STEPS = {
    "months": (dates("MS"), "months", {"model": IN_MONTHS}),
    "years": (dates("YS"), "years", {"model": IN_MONTHS}),
    "quarters": (dates("QS"), None, {"model": IN_MONTHS}),
    "months in a model of days": (dates("MS"), "months", {}),
    "weeks": (dates("W"), "weeks", {}),
    "days": (dates("D"), "days", {}),
    "local days": (dates("D", "2021-03-15", tz="Europe/Berlin"), "days", {}),
    "one time of day in UTC": (dates("D", "2021-03-15 09:00", tz="UTC"), "days", {}),
    "one time of day, before the clocks change": (dates("D", "2021-03-15 09:00", tz="Europe/Berlin"), None, {}),
    "working days": (dates("B", periods=30), None, {}),
    "hours": (dates("h", tz="America/New_York"), "hours", {}),
    "six hours": (dates("6h"), None, {}),
    "six hours, stepped by days": (dates("6h"), "days", {"step": "1D"}),
    "minutes": (dates("min"), "minutes", {}),
    "days with no leap year": (xr.date_range("2020-02-15", periods=12, calendar="noleap", use_cftime=True), None, {}),
    "numbers": (np.arange(12.0), None, {}),
}


@pytest.mark.parametrize(("index", "unit", "more"), STEPS.values(), ids=STEPS)
def test_lead_stays_whole_steps_in_a_file_and_has_units_only_if_they_lead_to_the_valid_time(
    index, unit, more, tmp_path
):
    issued(index, **more).to_dataset().to_netcdf(tmp_path / "forecast.nc")
    read = xr.load_dataset(tmp_path / "forecast.nc")
    assert read["lead"].dtype.kind == "i" and read["lead"].values.tolist() == [1, 2, 5]
    assert read.attrs["Conventions"].startswith("CF-1.")
    assert [read[name].attrs["standard_name"] for name in ("init", "valid_time")] == ["forecast_reference_time", "time"]
    if unit is None:
        assert not {"units", "standard_name"} & set(read["lead"].attrs)
    else:
        assert read["lead"].attrs["units"] in (unit, unit.removesuffix("s"))
        assert read["lead"].attrs["standard_name"] == "forecast_period"
        start = pd.Timestamp(read["init"].values[()])
        assert list(read["valid_time"].to_index()) == [start + pd.DateOffset(**{unit: lead}) for lead in (1, 2, 5)]


@pytest.fixture(scope="module")
def hindcast():
    return bc.hindcast(IN_MONTHS, observed(dates("MS", periods=60)), 2, train_until="2024-06", **SMALL)


def test_every_result_of_a_hindcast_has_the_names(hindcast):
    forecasts = [hindcast.forecasts[system] for system in ("bamcafe", "physics", "climatology")]
    scores = bc.verify(forecasts[0], observed(dates("MS", periods=60)))
    over_starts = [
        hindcast.pit,
        *(each.sample(3) for each in forecasts),
        forecasts[0].mean(),
        forecasts[2].to_dataset(),
    ]
    for result in (hindcast.scores, scores, *over_starts):
        assert result["lead"].attrs["units"] == "months" and "Conventions" in result.attrs
    assert {result["init"].attrs["standard_name"] for result in over_starts} == {"forecast_reference_time"}


def test_simulations_and_posteriors_name_their_time_and_are_read_back(hindcast, tmp_path):
    run = bc.simulate(IN_MONTHS, duration=5, save_every=1, seed=0)
    for result in (run, hindcast.forecaster.posterior):
        assert result["time"].attrs["standard_name"] == "time" and "Conventions" in result.attrs
    run.isel(member=0).to_dataset("variable").to_netcdf(tmp_path / "run.nc")
    np.testing.assert_array_equal(bc.read_table(tmp_path / "run.nc")["x"], run.values.ravel())


def test_own_parts_are_left_unchanged_and_keep_their_units():
    labels = {"lead": ("lead", [1], {"units": "pentads"}), "variable": ["T"], "valid_time": ("lead", [5.0])}
    components = xr.DataArray([[[0.0], [1.0]]], labels, ("lead", "member", "variable"))
    forecast = bc.Forecast(components, xr.DataArray([[[0.0]]], dims=("residual", "lead", "variable")))
    assert forecast.to_dataset()["lead"].attrs["units"] == "pentads"
    assert components["valid_time"].attrs == {} and components["lead"].attrs == {"units": "pentads"}
    row = {"lead": 1, "valid_time": 5.0, "variable": "T", "quantile": 0.25, "value": 0.25}
    assert forecast.to_frame(0.25).to_dict("records") == [row]


def test_frame_has_a_row_for_each_start_lead_variable_and_quantile(hindcast):
    forecast = hindcast.forecasts["bamcafe"]
    table = forecast.to_frame([0.1, 0.9])
    assert list(table) == ["init", "lead", "valid_time", "variable", "quantile", "value"]
    assert len(table) == forecast.components.sizes["init"] * 2 * 2
    assert not table.duplicated(["init", "lead", "quantile"]).any()
    for row in table.itertuples():
        draws = forecast.components.sel(init=row.init, lead=row.lead, variable=row.variable)
        assert row.value == pytest.approx(np.quantile(draws, row.quantile), abs=1e-6)
        assert row.valid_time == row.init + pd.DateOffset(months=row.lead)


@pytest.mark.parametrize(
    ("index", "start"),
    [(dates("h", tz="America/New_York"), pd.Timestamp("2021-01-01 16:00")), (np.arange(12) / 4, 2.75)],
    ids=["in UTC, as the valid times are", "numbers"],
)
def test_frame_of_one_forecast_has_its_start(index, start):
    table = issued(index).to_frame()
    assert len(table) == 3 * 2 * 5 and set(table["init"]) == {start}
    assert table["variable"].tolist()[:10] == ["x"] * 5 + ["y"] * 5


@pytest.mark.parametrize(("levels", "error"), [([5, 95], ValueError), ("median", TypeError), ([[0.5]], ValueError)])
def test_frame_refuses_what_is_not_a_list_of_levels(hindcast, levels, error):
    with pytest.raises(error):
        hindcast.forecasts["climatology"].to_frame(levels)
