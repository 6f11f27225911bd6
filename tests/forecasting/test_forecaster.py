"""Fitting, forecasting, updating and hindcasting."""

import copy
import random
import re

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import bamcafe_ext as bc
from forecasting.twins import OSCILLATOR, assert_same, fitted, kalman_forecasts, observed, record, tiny

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture(scope="module")
def table():
    return record()


@pytest.fixture(scope="module", params=["filtered", "smoothed"])
def forecaster(request, table):
    return fitted(table[:120], recipe=tiny(inputs=request.param))


@pytest.fixture
def fresh(forecaster):
    return copy.copy(forecaster)


def test_forecast_of_a_linear_model_is_the_kalman_forecast():
    table, leads = record(rows=6200, start=0), [1, 3, 6]
    recipe = bc.Recipe(window=4, hidden=8, residuals="validation")
    forecaster = fitted(table.iloc[:6000], leads=leads, recipe=recipe, members=200, lag=16)
    forecast = forecaster.hindcast(observed(table), table.index[6000:])
    mean, std = kalman_forecasts(OSCILLATOR, table.index, table["T"], leads)[:, 6000:]
    # A mean that is off by a quarter of the spread costs 3% in RMSE. The residuals come from 600 rows, worth about 100
    # independent ones at the longest lead, so their size is uncertain by 7%.
    assert (np.sqrt(((forecast.mean().values - mean) ** 2 / std**2).mean(axis=0)) < 0.25).all()
    np.testing.assert_allclose(forecast.std().mean("init"), std.mean(axis=0), rtol=0.2)


def test_forecast_is_labelled_with_the_months_after_the_record(forecaster):
    mean = forecaster.forecast().mean()
    assert mean.dims == ("lead", "variable") and list(mean["variable"]) == ["T", "h"]
    np.testing.assert_array_equal(mean["valid_time"], pd.date_range("2010-01-01", periods=3, freq="MS"))
    assert mean.attrs["seed"] == 0 and mean.attrs["last_observation"] == "2009-12-01"


def test_later_observations_leave_a_start_bit_identical(forecaster, table):
    changed = table.copy()
    changed.iloc[131:] += 1
    starts = table.index[[119, 125, 130]]
    before = forecaster.hindcast(observed(table), starts)
    assert_same(before, forecaster.hindcast(observed(changed), starts))
    assert_same(before, forecaster.hindcast(observed(table[120:131]), starts))
    one, other = (forecaster.hindcast(observed(rows), table.index[[131]]).mean() for rows in (table, changed))
    assert (one != other).all()


def test_start_before_the_last_training_row_is_refused_and_that_row_is_allowed(forecaster, table):
    with pytest.raises(ValueError, match="2009-11-01 is before 2009-12-01"):
        forecaster.hindcast(observed(table), ["2009-11-01"])
    last = forecaster.hindcast(observed(table), ["2009-12-01"])
    np.testing.assert_array_equal(last.components[0], forecaster.forecast().components)


@pytest.mark.parametrize(
    ("starts", "message"),
    [([], "empty"), (["2050-01-01"], "not a time"), (["2010-02-01"] * 2, "twice"), ([3.0], "dates")],
)
def test_bad_starts_are_refused(forecaster, table, starts, message):
    with pytest.raises(ValueError, match=message):
        forecaster.hindcast(observed(table), starts)


def test_hindcast_keeps_the_order_of_its_starts_and_leaves_the_forecaster_alone(forecaster, table):
    before, starts = forecaster.forecast(), table.index[[140, 121, 130]]
    mixed, ordered = (forecaster.hindcast(observed(table), order) for order in (starts, starts.sort_values()))
    np.testing.assert_array_equal(mixed.components["init"], starts)
    np.testing.assert_array_equal(mixed.components.sortby("init"), ordered.components)
    assert_same(before, forecaster.forecast())


@settings(max_examples=8)
@given(st.sets(st.integers(121, 159), max_size=4), st.booleans())
def test_updates_in_any_pieces_give_the_hindcast(forecaster, table, cuts, repeat):
    updated, first = copy.copy(forecaster), 120
    for last in [*sorted(cuts), 160]:
        updated.update(observed(table[0 if repeat else first : last]))
        first = last
    expected = forecaster.hindcast(observed(table), table.index[-1:])
    np.testing.assert_array_equal(updated.forecast().components, expected.components[0])


def test_old_revised_values_warn_and_are_not_assimilated_again(forecaster, fresh, table):
    revised = table.copy()
    revised.iloc[94] += 1
    with pytest.warns(UserWarning, match="revised.*2007-11-01"):
        fresh.update(observed(revised))
    expected = forecaster.hindcast(observed(table), table.index[-1:])
    np.testing.assert_array_equal(fresh.forecast().components, expected.components[0])


def test_update_with_nothing_new_or_a_foreign_column_changes_nothing(forecaster, fresh, table):
    fresh.update(observed(table[:120]))
    with pytest.raises(ValueError, match="'h' was not in the fitted record"):
        fresh.update(observed(table.assign(h=0.0)))
    assert_same(fresh.forecast(), forecaster.forecast())


def test_record_that_ends_in_missing_values_starts_from_the_last_real_one(table):
    padded = table[:124].copy()
    padded.iloc[120:] = np.nan
    with pytest.warns(UserWarning, match="last real observation, at 2009-12-01"):
        forecaster = fitted(padded)
    plain = fitted(table[:120])
    assert_same(forecaster.forecast(), plain.forecast())
    assert_same(*(each.update(observed(table[:124])).forecast() for each in (forecaster, plain)))
    assert forecaster.forecast().attrs["last_observation"] == "2010-04-01"


@pytest.mark.parametrize("recipe", ["auto", "paper", tiny(), tiny(residuals="folds", folds=3)])
def test_short_record_is_refused_with_the_number_of_rows_needed(table, recipe):
    with pytest.raises(ValueError, match=r"needs at least \d+ rows") as refusal:
        fitted(table[:12], recipe=recipe, source="network")
    needed = int(re.search(r"at least (\d+)", str(refusal.value))[1])
    quick = bc.Recipe(base=recipe, epochs=1) if isinstance(recipe, str) else recipe
    assert np.isfinite(fitted(table[:needed], recipe=quick).history["training_loss"]).all()


def test_unusable_records_and_calls_are_refused(table):
    with pytest.raises(ValueError, match="not fitted"):
        bc.Forecaster(OSCILLATOR, 3).forecast()
    with pytest.raises(TypeError, match="Observations"):
        bc.Forecaster(OSCILLATOR, 3).fit(table)
    with pytest.raises(ValueError, match="all are missing"):
        fitted(table * np.nan)
    with pytest.raises(ValueError, match="1 row"):
        fitted(table[:1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"leads": 0}, "leads"),
        ({"leads": []}, "leads"),
        ({"leads": [1, 2.5]}, "lead"),
        ({"variables": ["x"]}, "not a variable"),
        ({"recipe": "papr"}, "Did you mean 'paper'"),
        ({"components": 30, "members": 20}, "components"),
        ({"trajectories": 0}, "trajectories"),
        ({"step": -1}, "step"),
        ({"step": "6"}, "span such as"),
        ({"member": 20}, "Did you mean 'members'"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bc.Forecaster(OSCILLATOR, **{"leads": 3} | arguments)


def test_data_in_kelvin_give_a_warning(table):
    with pytest.warns(UserWarning, match="far larger"):
        fitted(table + 300)


def test_one_seed_gives_one_forecast_and_a_drawn_seed_is_recorded(table):
    drawn = fitted(table, seed=None).forecast()
    assert_same(drawn, fitted(table, seed=drawn.attrs["seed"]).forecast())
    assert (drawn.mean() != fitted(table).forecast().mean()).all()


def with_dropout(inputs, outputs):
    return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Dropout(0.2), torch.nn.LazyLinear(outputs))


@pytest.mark.parametrize("network", [None, with_dropout])
def test_global_generators_and_thread_count_are_untouched(table, network, tmp_path):
    def state():
        legacy = np.random.get_state()  # noqa: NPY002
        return torch.get_rng_state().tolist(), legacy[1].tolist(), legacy[2], random.getstate(), torch.get_num_threads()

    before = state()
    fitted(table[:120], recipe=tiny(network=network), threads=2).save(tmp_path / "f.nc")
    bc.Forecaster.load(tmp_path / "f.nc", network=network).update(observed(table)).forecast().sample(3)
    assert state() == before
