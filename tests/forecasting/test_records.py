"""Gaps, uneven times, and errors that change or are correlated, through the whole forecaster."""

import numpy as np
import pandas as pd
import pytest

import bamcafe_ext as bc
from forecasting.twins import OSCILLATOR, assert_same, fitted, kalman_forecasts, observed, record

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture(scope="module")
def uneven():
    fine = record(rows=1600, every=0.1, start=0)
    return fine.iloc[np.sort(np.random.default_rng(0).choice(1600, 200, replace=False))]


def valid_times(forecaster):
    return forecaster.forecast().components["valid_time"].values


def test_absent_rows_are_the_same_as_missing_values():
    table = record()
    table.iloc[[30, 31, 32, 77, 117, 118, 120, 121, 150]] = np.nan
    pair = [fitted(rows.loc[:"2009"]) for rows in (table, table.dropna())]
    assert_same(*(forecaster.forecast() for forecaster in pair))
    assert_same(pair[0].update(observed(table)).forecast(), pair[1].update(observed(table.dropna())).forecast())


def test_uneven_record_is_assimilated_at_its_true_times(uneven):
    forecaster = fitted(uneven, step=1, members=2000)
    filtered = forecaster.posterior["filtered_mean"].sel(time=uneven.index)
    exact, std = kalman_forecasts(OSCILLATOR, uneven.index, uneven["T"], [1e-6])[:, :, 0]
    # The mean of 2,000 members errs by about 2% of the spread at each row, and remembers several rows.
    assert np.sqrt(((filtered.values - exact) ** 2 / std**2)[20:].mean()) < 0.1
    np.testing.assert_allclose(valid_times(forecaster), uneven.index[-1] + np.array([1, 2, 3]))


def test_uneven_record_is_updated_and_hindcast_from_times_off_the_step(uneven):
    forecaster, starts = fitted(uneven.iloc[:150], step=0.75), uneven.index[149:]
    whole = forecaster.hindcast(observed(uneven), starts)
    np.testing.assert_allclose(whole.components["valid_time"], starts.values[:, None] + [0.75, 1.5, 2.25])
    for last in range(151, 201, 7):
        forecaster.update(observed(uneven.iloc[:last]))
        np.testing.assert_array_equal(forecaster.forecast().components, whole.components[last - 150])


def test_how_far_the_record_goes_on_leaves_an_earlier_start_bit_identical(uneven):
    forecaster, start = fitted(uneven.loc[:70], step=2 / 3), uneven.loc[:90].index[-1:]
    assert_same(*(forecaster.hindcast(observed(rows), start) for rows in (uneven.loc[:90], uneven)))


def test_default_step_is_the_median_gap(uneven):
    assert np.diff(valid_times(fitted(uneven))) == pytest.approx(np.median(np.diff(uneven.index)))


def test_step_may_be_longer_than_the_records_own():
    table = record(rows=480)
    np.testing.assert_array_equal(valid_times(fitted(table, step=3)), pd.date_range("2040-03", periods=3, freq="3MS"))
    with pytest.raises(ValueError, match="whole months"):
        fitted(table, step=1.5)


@pytest.mark.parametrize("step", [None, "6h", pd.Timedelta(hours=6), 0.25])
def test_dated_record_takes_its_step_as_a_span_or_in_the_models_unit(step):
    model = OSCILLATOR.replace(time_unit="day")
    table = record(model, every=0.25, start="2025-03-01").drop(pd.Timestamp("2025-03-09 06:00"))
    expected = pd.date_range("2025-04-10", periods=3, freq="6h")
    np.testing.assert_array_equal(valid_times(fitted(table, model, step=step)), expected)


def test_months_stamped_on_their_last_day_stay_so():
    table = record(rows=120).set_axis(pd.date_range("2000-01-31", periods=120, freq="ME"))
    np.testing.assert_array_equal(valid_times(fitted(table)), pd.date_range("2010-01-31", periods=3, freq="ME"))


def test_step_that_is_far_too_short_is_refused_quickly():
    with pytest.raises(ValueError, match="Give a longer step"):
        fitted(record(start=0), step=1e-9)


def test_value_with_a_huge_error_counts_as_missing_in_fit_and_update():
    table = record()
    errors, wild, missing = table * 0 + 0.1, table.copy(), table.copy()
    errors.iloc[[118, 158]], wild.iloc[[118, 158]], missing.iloc[[118, 158]] = 1e9, 50.0, np.nan
    one, other = fitted(observed(wild[:120], errors[:120])), fitted(missing[:120])
    np.testing.assert_allclose(one.forecast().mean(), other.forecast().mean(), atol=1e-4)
    one.update(observed(wild, errors)), other.update(observed(missing))
    np.testing.assert_allclose(one.forecast().mean(), other.forecast().mean(), atol=1e-4)


def test_two_columns_with_correlated_errors_are_worth_one_with_the_combined_error():
    # Two equal readings with errors σ and correlation ρ are one reading with the error σ·√((1 + ρ) / 2).
    table = record()
    twice = {"operator": {"a": {"T": 1}, "b": {"T": 1}}, "error_correlation": [[1, 0.62], [0.62, 1]]}
    both = pd.DataFrame({"a": table["T"], "b": table["T"]})
    pair = observed(both[:120], 0.2, **twice), observed(table[:120], 0.18)
    one, other = (fitted(obs, source="network") for obs in pair)  # an autoregression reads the columns themselves
    one.update(observed(both[["b", "a"]], 0.2)), other.update(observed(table, 0.18))
    np.testing.assert_allclose(one.forecast().mean(), other.forecast().mean(), atol=1e-4)
    with pytest.raises(ValueError, match="error_correlation differs"):
        one.update(observed(both, 0.2, **twice | {"error_correlation": np.eye(2)}))


def test_forecast_does_not_depend_on_the_unit():
    def forecast(unit):
        model = bc.Equations({"x": f"0.3*({5 * unit} - x)"}, {"x": unit}, dt=0.5, initial={"x": (5 * unit, unit)})
        values = pd.DataFrame({"x": 5 + np.sin(np.arange(120.0))})
        return fitted(observed(values * unit, 0.5 * unit), model).forecast().quantile([0.1, 0.9]) / unit

    np.testing.assert_allclose(forecast(1e14), forecast(1.0), rtol=1e-4)
