"""The whole hindcast: what it may see, what it scores, and what it gives back."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bamcafe_ext as bc
from bamcafe_ext.observing.observations import record_of
from bamcafe_ext.verification import cells, schedule, systems
from bamcafe_ext.verification.hindcast import score_forecaster
from forecasting.twins import ERROR, OSCILLATOR, assert_same, fitted, kalman_forecasts, observed, record, tiny

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

SCORES = ["rmse", "corr", "crps", "spread", "coverage90"]


def run(table, train_until="2009", model=OSCILLATOR, leads=3, **arguments):
    obs = observed(table) if isinstance(table, pd.DataFrame) else table
    arguments = {"recipe": tiny(), "members": 20, "lag": 3, "seed": 0} | arguments
    return bc.hindcast(model, obs, leads, train_until=train_until, **arguments)


@pytest.fixture(scope="module")
def table():
    return record(rows=420)


@pytest.fixture(scope="module")
def result(table):
    return run(table, members=200)


def test_scores_have_every_system_with_intervals_and_can_be_written(result, tmp_path):
    scores = result.scores
    assert list(scores["system"]) == ["bamcafe", "physics", "autoregression", "persistence", "climatology", "network"]
    assert scores["crps"].dims == ("system", "lead", "variable")
    for name in SCORES:
        some = scores.drop_sel(system="climatology")
        assert ((some[f"{name}_lower"] <= some[name]) & (some[name] <= some[f"{name}_upper"])).all()
    assert (scores["crps_lower"] < scores["crps_upper"]).all()
    assert (scores.attrs["seed"], scores.attrs["train_until"], scores.attrs["starts"]) == (0, "2009-12-01", 300)
    scores.to_netcdf(tmp_path / "scores.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "scores.nc"), scores)
    assert result.calibration is None and result.verdict[0] in repr(result)


def test_starts_roll_from_the_last_training_row(result, table):
    assert result.pit.dims == ("system", "init", "lead", "variable")
    np.testing.assert_array_equal(result.pit["init"], table.index[119:-1])
    np.testing.assert_array_equal(result.scores["count"].sel(variable="T"), [[300, 299, 298]] * 6)


def test_forecast_is_scored_as_verify_scores_it_against_noisy_observations(result, table):
    forecast = result.forecaster.hindcast(observed(table), table.index[119:-1])
    ours, expected = result.scores.sel(system="bamcafe"), bc.verify(forecast, observed(table))
    for name in SCORES:
        np.testing.assert_allclose(ours[name], expected[name], rtol=1e-6)
    np.testing.assert_allclose(ours["spread"] ** 2, bc.verify(forecast, table)["spread"] ** 2 + ERROR**2, rtol=1e-6)


@pytest.mark.parametrize("system", ["bamcafe", "network", "physics", "autoregression", "persistence", "climatology"])
def test_each_systems_distributions_are_those_that_were_scored(result, table, system):
    again, scores = bc.verify(result.forecasts[system], observed(table)), result.scores.sel(system=system)
    # Physics is scored by the fair CRPS, which is lower by 1 / members.
    for name in ("rmse", "crps", "spread"):
        np.testing.assert_allclose(again[name], scores[name], rtol=0.01)
    np.testing.assert_allclose(
        scores["crps_ratio"], scores["crps"] / result.scores["crps"].sel(system="autoregression")
    )


def test_physics_of_a_linear_model_is_the_kalman_forecast(result, table):
    mean, std = kalman_forecasts(OSCILLATOR, np.arange(420), table["T"], [1, 2, 3])[:, 119:-1, :, 0]
    outcomes = np.column_stack([table["T"].shift(-lead)[119:-1] for lead in (1, 2, 3)])
    physics = result.scores.sel(system="physics", variable="T")
    # 200 members add about 1% to the RMSE, and 300 starts average out the rest of their noise.
    np.testing.assert_allclose(physics["rmse"], np.sqrt(np.nanmean((mean - outcomes) ** 2, axis=0)), rtol=0.03)
    np.testing.assert_allclose(physics["spread"], np.sqrt((std**2).mean(axis=0) + ERROR**2), rtol=0.03)


def test_all_that_is_fitted_sees_the_training_period_alone(table):
    changed = table[:160].copy()
    changed.iloc[140:] = 3 * changed.iloc[140:] + 2
    one, other = (run(rows, calibrate=["frequency"]) for rows in (table[:160], changed))
    assert one.forecaster.model == one.calibration.model == other.calibration.model != OSCILLATOR
    assert_same(one.forecaster.forecast(), other.forecaster.forecast())
    early = {"init": slice(table.index[136])}  # their outcomes come before the change too
    np.testing.assert_array_equal(one.pit.sel(early), other.pit.sel(early))
    assert (one.pit != other.pit).sel(init=table.index[139], lead=1).all()


def test_batches_do_not_change_the_result_and_the_forecaster_is_left_alone(result, table, monkeypatch):
    monkeypatch.setattr(systems, "_VALUES_AT_ONCE", 1000 * 3 * 70)
    before = result.forecaster.forecast()
    again = score_forecaster(result.forecaster, observed(table[120:]))
    xr.testing.assert_allclose(again.scores, result.scores, rtol=1e-6)
    assert again.verdict == result.verdict
    assert_same(result.forecaster.forecast(), before)


def test_many_starts_are_thinned_over_all_seasons(result, table, monkeypatch):
    monkeypatch.setattr(schedule, "MOST_STARTS", 25)
    thinned = score_forecaster(result.forecaster, observed(table))
    starts = thinned.pit.indexes["init"]
    assert len(starts) == 25 and starts[0] == table.index[119] and starts.month.nunique() > 6
    assert "Of 300 possible starts, 25 were used" in thinned.verdict[-1]
    some = {"system": ["physics", "autoregression", "persistence", "climatology"]}
    xr.testing.assert_allclose(thinned.pit.sel(some), result.pit.sel(some).sel(init=starts))


@pytest.mark.parametrize(
    ("given", "last"),
    [
        ("2001", "2001-12-31 18:00"),
        (2001, "2001-12-31 18:00"),
        ("2001-2", "2001-02-28 18:00"),
        ("2001-12-30", "2001-12-30 18:00"),
        ("2001-12-30 07:00", "2001-12-30 06:00"),
        (pd.Timestamp("2001-12-30"), "2001-12-30"),
        (pd.Period("2001Q1"), "2001-03-31 18:00"),
    ],
)
def test_train_until_includes_its_whole_period(given, last):
    obs = observed(pd.DataFrame({"T": 0.0}, pd.date_range("2000", "2003", freq="6h")))
    assert record_of(obs).training_part(given).rows.labels[-1] == pd.Timestamp(last)


@pytest.mark.parametrize("given", [0.3, "0.3", 0.35])
def test_train_until_may_be_a_number(given):
    assert len(record_of(observed(pd.DataFrame({"T": 0.0}, 0.1 * np.arange(9)))).training_part(given).rows) == 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"train_until": "1990"}, "nothing to train on"),
        ({"train_until": "2050"}, "nothing to score"),
        ({"train_until": "2009-13"}, "record has dates"),
        ({"train_until": None}, "record has dates"),
        ({"train_until": 12.5}, "record has dates"),
        ({"train_until": "2000", "source": "network"}, "needs at least"),
        ({"train_until": "2034-10", "leads": [6]}, "Train on less"),
        ({"variables": ["h"]}, "Add T to variables"),
        ({"bounds": {"frequency": (0, 1)}}, "none was asked for"),
    ],
)
def test_bad_arguments_are_refused(table, arguments, message):
    with pytest.raises(ValueError, match=message):
        run(table, **arguments)


def test_one_start_is_scored_but_not_judged(table):
    single = run(table[:121])
    assert single.scores["count"].sel(lead=1).values.ravel().tolist() == [1] * 6
    assert single.scores["crps_upper"].isnull().all() and all("too few" in line for line in single.verdict)


def forced(x, t, dt, rng):
    return x + (np.cos(2 * np.pi * t / 12) - x) * dt + 0.05 * np.sqrt(dt) * rng.standard_normal(x.shape)


@pytest.mark.parametrize(
    "model",
    [
        bc.Equations({"T": "cos(2*pi*t/12) - T"}, {"T": 0.05}, dt=0.25, time_unit="month", spin_up=12),
        bc.Function(forced, ["T"], 0.25, time_unit="month", spin_up=12),
    ],
    ids=["Equations", "Function"],
)
def test_physics_runs_at_the_right_model_time(model):
    scores = run(record(model, rows=200, start="2000-04-01"), model=model).scores
    # The errors and the model's noise give 0.107, which 80 starts estimate to 8%. A month's slip would give 0.3.
    assert (scores["rmse"].sel(system=["physics", "climatology"]) < 0.14).all()


@pytest.mark.parametrize("growth", [1e3, np.inf], ids=["huge", "infinite"])
def test_physics_that_diverges_is_reported(table, growth):
    # The state is harmless for as long as it is observed, and runs away in its third step alone.
    def step(x, t, dt, rng):
        return x * (1 + growth**4 if x.std() > 0.62 else 1) + rng.normal(0, 0.5, x.shape)

    model = bc.Function(step, ["T"], 1, time_unit="month", initial={"T": (table["T"].iloc[0], 0.1)}, spin_up=0)
    result = run(table[:150], model=model, leads=[1, 5], members=300)
    np.testing.assert_array_equal(result.scores["count"].sel(system="physics", variable="T"), [30, 0])
    assert np.isfinite(result.scores["crps"].drop_sel(system="physics")).all()
    assert "diverged from 30 of 30 starts" in result.verdict[-1]


def test_gaps_operators_and_a_late_column_are_scored_where_they_have_values():
    both = record(rows=300, variables=["T", "h"])
    rows = np.arange(300)
    table = pd.DataFrame({"sum": both.sum(axis=1).where(rows % 3 == 0), "T": both["T"], "h": both["h"][150:]})
    table = table.drop(table.index[[50, 200, 201]])
    result = run(observed(table, {"sum": 0.14, "T": 0.1, "h": 0.1}, operator={"sum": {"T": 1, "h": 1}}), members=100)
    full, count = table.asfreq("MS"), result.scores["count"]
    for lead in (1, 2, 3):
        expected = full.shift(-lead).loc[table.index[table.index >= "2009-12"]].count()
        np.testing.assert_array_equal(count.sel(system="physics", lead=lead), expected)
    assert (count.sel(system="persistence", variable="h") == 0).all() and "10 values of h" in result.verdict[-1]
    physics = result.scores.sel(system="physics", variable="sum")
    np.testing.assert_allclose(physics["rmse"], physics["spread"], rtol=0.3)  # 60 outcomes: a standard error of 9%


def test_uneven_times_are_scored_against_nearby_observations():
    fine = record(rows=4000, every=0.1, start=0)
    table = fine.iloc[np.sort(np.random.default_rng(0).choice(4000, 500, replace=False))]
    result, times = run(table, 200, step=1, members=100), table.index.values
    starts = result.pit["init"].values
    near = np.abs(starts[:, None] + 1 - times).min(axis=1) <= 0.25
    np.testing.assert_array_equal(result.pit.sel(lead=1, variable="T").notnull(), [near] * 6)
    assert "uneven" in result.verdict[-1]
    physics, training = result.scores.sel(system="physics"), table["T"].loc[:200]
    np.testing.assert_allclose(physics["rmse"], physics["spread"], rtol=0.3)  # about 50 independent outcomes
    apart, change = (np.subtract.outer(values, values) for values in (training.index.values, training.values))
    expected = [np.sqrt(np.mean(change[np.abs(apart - lead) < 0.35] ** 2)) for lead in (1, 2, 3)]
    # Each is from about 200 pairs, and only some of them are shared.
    np.testing.assert_allclose(result.scores["spread"].sel(system="persistence", variable="T"), expected, rtol=0.15)


def test_many_columns_are_judged_together():
    ring = bc.models.Lorenz96(sites=6, dt=0.01)
    result = run(record(ring, rows=200, every=0.05, start=0, variables=ring.variables), 6, ring)
    assert result.scores.sizes["variable"] == 6
    assert sum("the 6 columns together" in line for line in result.verdict) == 4
    named = run(record(ring, rows=200, every=0.05, start=0, variables=ring.variables), 6, ring, variables=["u2"])
    assert sum("forecast of u2" in line for line in named.verdict) == 4


def test_on_white_noise_nothing_beats_climatology():
    noise = pd.DataFrame(
        {"T": np.random.default_rng(0).normal(size=400)}, pd.date_range("1990", periods=400, freq="MS")
    )
    model = bc.Equations({"T": "-4*T"}, {"T": 2}, dt=0.25, time_unit="month")
    assert run(noise, model=model, leads=12).verdict[0].startswith("Nothing beats climatology")


def test_forecaster_must_be_fitted(table):
    with pytest.raises(ValueError, match="not fitted"):
        score_forecaster(bc.Forecaster(OSCILLATOR, 3), observed(table))
    with pytest.raises(ValueError, match="Train on less"):
        score_forecaster(fitted(table), observed(table))


def test_baselines_on_nino_34_match_an_independent_calculation(test_data, monkeypatch):
    monkeypatch.setattr(cells, "_ATOM_BUDGET", 1)  # the networks' own scores are of no interest here
    table = bc.read_table(test_data / "nino34.long.anom.csv").rename(columns={"NINA34": "T"})
    training = observed(table.loc[:"2001"], 0.01)  # the reference takes the values as exact
    forecaster = fitted(training, bc.models.RechargeOscillator(), [1, 6, 12], members=2000, lag=0)
    expected = {1: [0.95, 0.95, 0.95], 6: [0.34, 0.40, 0.46], 12: [-0.05, 0.15, 0.17]}
    for lead, last in ((1, "2022-12"), (12, "2023-11"), (6, "2023-05")):  # so that the last start is November 2022
        scores = score_forecaster(forecaster, observed(table.loc[:last], 0.01)).scores.sel(variable="T", lead=lead)
        # The reference has two digits, and the ensemble's noise is about 0.01.
        correlation = scores["corr"].sel(system=["persistence", "physics", "autoregression"])
        np.testing.assert_allclose(correlation[:2], expected[lead][:2], atol=0.03)
        assert correlation[2] > expected[lead][2] - 0.03  # the reference has 24 lags, and no seasons
    np.testing.assert_allclose(scores["crps"].sel(system=["physics", "climatology"]), [0.447, 0.455], atol=0.01)
    assert scores["crps"].sel(system="autoregression") < 0.414
