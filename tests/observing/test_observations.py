"""Records in their usual forms, and the model time of their labels."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import bamcafe_ext as bc
from bamcafe_ext.data.clock import Clock

DATES = pd.date_range("2024-01-01", periods=4, freq="MS", name="time", unit="us")
DATA = pd.DataFrame({"T": [0.1, np.nan, 0.3, 0.4], "h": [1.0, 2.0, 3.0, np.nan]}, DATES)
ERRORS = pd.DataFrame({"T": 0.1, "h": 0.5}, DATES)


def assert_same(table, expected):
    pd.testing.assert_frame_equal(table, expected, check_freq=False)


@pytest.mark.parametrize(
    "data",
    [
        pytest.param(DATA[::-1], id="newest first"),
        pytest.param(DATA.to_xarray(), id="Dataset"),
        pytest.param(DATA.to_xarray().to_dataarray(), id="DataArray"),
        pytest.param(DATA.to_xarray().convert_calendar("noleap"), id="noleap"),
        pytest.param(DATA.to_period(), id="periods"),
        pytest.param(DATA.set_axis(DATES.strftime("%Y-%m")), id="text"),
        pytest.param(DATA.set_axis(DATES.date), id="dates"),
        pytest.param(DATA.tz_localize("Asia/Tokyo"), id="local midnights"),
        pytest.param(DATA.reset_index(), id="time column"),
        pytest.param(DATA.astype("Float64"), id="nullable"),
        pytest.param(pd.concat([DATA, DATA[1:3]]), id="repeated rows"),
        pytest.param(pd.concat([DATA[["T"]], DATA[["h"]]]), id="one column after the other"),
    ],
)
def test_each_form_of_a_record_gives_the_same_observations(data):
    obs = bc.Observations(data, {"T": 0.1, "h": 0.5})
    assert_same(obs.data, DATA)
    assert_same(obs.error_std, ERRORS)


@pytest.mark.parametrize(
    "errors",
    [
        {"h": 0.5, "T": 0.1},
        pd.Series({"h": 0.5, "T": 0.1}),
        xr.DataArray([0.5, 0.1], {"variable": ["h", "T"]}),
        [0.1, 0.5],
        ERRORS.to_numpy(),
        ERRORS.iloc[::-1, ::-1],
        ERRORS.to_xarray(),
    ],
    ids=lambda errors: type(errors).__name__,
)
def test_errors_are_matched_to_columns_by_name(errors):
    assert_same(bc.Observations(DATA, errors).error_std, ERRORS)


def test_changing_errors_follow_their_rows_and_may_be_missing_where_the_value_is():
    errors = DATA * 2
    assert_same(bc.Observations(DATA[::-1], errors.to_numpy()[::-1]).error_std, errors)
    assert_same(bc.Observations(DATA["T"], errors["T"].rename("sigma")).error_std, errors[["T"]])


def test_a_labelled_correlation_is_put_in_the_order_of_the_columns():
    matrix = pd.DataFrame([[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]], *[["T", "h", "z"]] * 2)
    obs = bc.Observations(DATA.assign(z=0), 1, error_correlation=matrix.iloc[::-1, [1, 0, 2]])
    np.testing.assert_array_equal(obs.error_correlation, matrix)


def test_observations_share_no_memory_with_the_caller():
    data, errors = DATA.copy(), ERRORS.to_numpy().copy()
    obs = bc.Observations(data, errors)
    shown = obs.data
    data.iloc[0] = errors[0] = shown.iloc[0] = 9
    assert_same(obs.data, DATA)
    assert_same(obs.error_std, ERRORS)


@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf])
@pytest.mark.parametrize("form", ["mapping", "list", "table"])
def test_an_impossible_error_is_refused_naming_the_column(value, form):
    errors = {"mapping": {"T": 1, "h": value}, "list": [1, value], "table": ERRORS.assign(h=[1, value, 1, 1])}
    with pytest.raises(ValueError, match="error_std of column 'h'"):
        bc.Observations(DATA, errors[form])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"data": DATA.to_numpy()}, TypeError, "Give a DataFrame"),
        ({"data": DATA[:0]}, ValueError, "0 rows"),
        ({"data": DATA["T"].rename(None)}, ValueError, "no name"),
        ({"data": DATA.assign(h="high")}, TypeError, "Column 'h' holds 'high'"),
        ({"data": DATA.assign(h=np.inf)}, ValueError, "'h' is infinite at 2024-01-01"),
        ({"data": DATA.set_axis(["T", "T"], axis=1)}, ValueError, "two columns named 'T'"),
        ({"data": DATA.set_axis([0, 1, np.nan, 3])}, ValueError, "Row 2 of data has no time"),
        ({"data": DATA.set_axis(list("abcd"))}, TypeError, "numbers, or dates"),
        ({"data": DATA.set_axis(DATES - DATES[0])}, TypeError, "not durations"),
        ({"data": pd.concat([DATA, DATA[2:3] + 1])}, ValueError, "2024-03-01 is repeated"),
        ({"data": xr.DataArray(np.ones((2, 3, 4)), {"time": [0, 1]}, ("time", "member", "x"))}, ValueError, "isel"),
        ({"error_std": 0}, ValueError, "error_std of column 'T'"),
        ({"error_std": {"T": 1, "H": 1}}, ValueError, "Did you mean 'h'"),
        ({"error_std": [1, 2, 3]}, ValueError, r"shape \(3,\)"),
        ({"error_std": ERRORS[1:]}, ValueError, "row for the time 2024-01-01"),
        ({"operator": {"total": {"T": 1}}}, ValueError, "'total', which is not a column"),
        ({"operator": {"T": {}}}, ValueError, "no weight"),
        ({"operator": np.eye(2)}, TypeError, "must map a column"),
        ({"error_correlation": np.eye(3)}, ValueError, r"shape \(3, 3\)"),
        ({"error_correlation": [[2, 0], [0, 2]]}, ValueError, "ones on its diagonal"),
        ({"error_correlation": np.ones((2, 2))}, ValueError, "not positive definite"),
    ],
)
def test_a_bad_record_is_refused_by_name(arguments, error, message):
    with pytest.raises(error, match=message):
        bc.Observations(**{"data": DATA, "error_std": 1} | arguments)


def elapsed(index, unit):
    """The model time that passes between rows."""
    obs = bc.Observations(pd.DataFrame({"x": np.nan}, index), 1)
    return np.diff(bc.smooth(bc.Equations({"x": 1}, time_unit=unit), obs, x0=[0], members=2).filtered_mean[:, 0])


@pytest.mark.parametrize(
    ("dates", "unit", "steps"),
    [
        (["2023-12-01", "2024-01-01", "2024-03-01"], "month", [1, 2]),
        (["2024-01-31", "2024-02-29", "2024-04-30"], "month", [1, 2]),
        (["2023-01-16 12:00", "2023-02-15 00:00", "2023-03-16 12:00"], "month", [1, 1]),
        (["2024-02-01", "2024-02-15", "2024-03-01"], "month", [14 / 29, 15 / 29]),
        (["1600-07-01", "1601-07-01", "1601-10-01"], "year", [1, 0.25]),
        (["2024-01-01", "2024-02-01", "2024-03-01"], "day", [31, 29]),
    ],
)
def test_dates_become_model_time(dates, unit, steps):
    np.testing.assert_allclose(elapsed(dates, unit), steps, rtol=1e-9)


def test_an_hourly_record_stays_even_when_the_clocks_change():
    hours = pd.date_range("2025-10-26", periods=6, freq="h", tz="Europe/Berlin")
    np.testing.assert_allclose(elapsed(hours, "hour"), 1)


@given(
    st.lists(st.integers(-(10**10), 10**10), min_size=4, max_size=8, unique=True),
    st.sampled_from(["hour", "day", "month", "year"]),
)
def test_dates_survive_the_way_to_model_time_and_back(seconds, unit):
    labels = np.array(sorted([*seconds, min(seconds) - 1]), "datetime64[s]").astype("datetime64[us]")
    clock = Clock.of("dates", labels).counting(unit)
    times = clock.times(labels)
    assert (np.diff(times) > 0).all()
    np.testing.assert_array_equal(clock.labels(times), labels)


def test_the_hidden_heat_content_leads_el_nino(test_data):
    record = bc.read_table(test_data / "nino34.long.anom.csv").rename(columns={"NINA34": "T"})
    result = bc.smooth(bc.models.RechargeOscillator(), bc.Observations(record, 0.1), seed=0).smoothed_mean
    heat = result.sel(variable="h")
    # The ocean was charged before the El Niño of 1997, and drained after it.
    assert heat.sel(time="1997-04-01") > heat.std() > -heat.std() > heat.sel(time="1998-04-01")
