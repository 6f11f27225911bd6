"""The baselines, against statsmodels, scoringrules and closed forms."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scoringrules
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

import bamcafe_ext as bc
from bamcafe_ext.assimilation.problem import Problem, Settings
from bamcafe_ext.data.steps import Steps
from bamcafe_ext.learning.seasons import Cycle
from bamcafe_ext.observing.observations import record_of
from bamcafe_ext.verification.baselines import BASELINES, Baselines
from bamcafe_ext.verification.cells import Scores, score_shape
from bamcafe_ext.verification.schedule import Schedule

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def scored(values, trained, leads=(1, 2, 6), error_std=0.1, freq=None):
    """Each baseline's `Scores` over (start, lead), and the outcomes."""
    index = pd.date_range("1700", periods=len(values), freq=freq) if freq else np.arange(len(values))
    whole = record_of(bc.Observations(pd.DataFrame({"x": values}, index), error_std))
    record, model = whole.with_rows(whole.rows[:trained]), bc.Equations({"x": 0}, time_unit="day")
    problem = Problem(model, record, Settings.checked(model, seed=0))
    steps = Steps.of(record.rows.labels, record.clock, "day", None)
    present = SimpleNamespace(steps=steps, record=record, problem=problem, filled=lambda rows: rows)
    schedule = Schedule.of(present, whole.rows[trained:], ["x"], leads)
    results = Baselines(schedule).scores()[..., 0]
    return dict(zip(BASELINES, (Scores(*fields) for fields in results), strict=True)), schedule.outcomes[..., 0]


def red_noise(size, coefficients=(1.2, -0.5), seed=0):
    return lfilter([1], [1, *-np.array(coefficients)], np.random.default_rng(seed).normal(size=size + 100))[100:]


@given(st.integers(0, 1000), st.integers(1, 40))
def test_crps_of_a_shape_is_that_of_its_atoms(seed, size):
    rng = np.random.default_rng(seed)
    shape, (location, truth), scale = np.sort(rng.gamma(2, size=size)), rng.normal(0, 3, (2, 5)), rng.uniform(1, 2, 5)
    atoms, scores = location[:, None] + scale[:, None] * shape, score_shape(location, scale, shape, truth)
    expected = scoringrules.crps_ensemble(truth, atoms, estimator="nrg", backend="numpy")
    np.testing.assert_allclose(scores.crps, expected)
    np.testing.assert_allclose([scores.mean, scores.variance], [atoms.mean(axis=1), atoms.var(axis=1)], atol=1e-12)


def test_autoregression_is_as_good_as_statsmodels_with_the_true_order():
    from statsmodels.tsa.ar_model import AutoReg

    series = red_noise(3400)
    fit, ours = AutoReg(series[:3000], 2).fit(), scored(series, 3000, leads=[1, 2])[0]["autoregression"]
    next_values = fit.params @ [np.ones(400), series[2999:-1], series[2998:-2]]
    # An error of 0.1 in the mean costs 0.5% in CRPS.
    assert np.sqrt(np.mean((ours.mean[:, 0] - next_values) ** 2)) < 0.1
    np.testing.assert_allclose(
        np.nanmean(ours.variance, axis=0), fit.sigma2 * np.array([1, 1 + fit.params[1] ** 2]), rtol=0.06
    )


def test_autoregression_of_a_lognormal_series_works_in_logarithms():
    logs = red_noise(2400, [0.8])
    ours, outcomes = scored(np.exp(logs), 2000, leads=[1], error_std=1e-6)
    ideal = scoringrules.crps_lognormal(outcomes[:, 0], 0.8 * logs[1999:-1], 1.0, backend="numpy")
    assert ours["autoregression"].crps.mean() < 1.03 * ideal.mean()


@pytest.mark.parametrize("missing", [0, 0.3])
def test_each_baseline_is_as_wide_as_its_errors_with_no_error_added_twice(missing):
    rng = np.random.default_rng(1)
    values = red_noise(8000) + rng.normal(0, 2, 8000)
    values[:-1][rng.random(7999) < missing] = np.nan
    values[5999] = 0
    baselines, outcomes = scored(values, 6000, error_std=2)
    # About 700 independent outcomes give standard errors of 3% in the RMSE, and 0.012 in the coverage. The error added
    # twice would widen the spread by 13 to 28%.
    for scores in baselines.values():
        rmse = np.sqrt(np.nanmean((scores.mean - outcomes) ** 2, axis=0))
        np.testing.assert_allclose(np.sqrt(np.nanmean(scores.variance, axis=0)), rmse, rtol=0.09)
        np.testing.assert_allclose(np.nanmean(scores.covered, axis=0), 0.9, atol=0.036)


def test_persistence_is_the_latest_value_with_the_training_periods_changes_as_its_spread():
    values = red_noise(300)
    persistence = scored(values, 200)[0]["persistence"]
    np.testing.assert_allclose(persistence.mean[:, 0], values[199:299])
    changes = [np.mean((values[lead:200] - values[: 200 - lead]) ** 2) for lead in (1, 2, 6)]
    np.testing.assert_allclose(persistence.variance[0], changes)


def test_column_that_is_observed_every_third_row_keeps_its_autoregression():
    values = np.full(1800, np.nan)
    values[2::3] = red_noise(600)
    sparse, dense = scored(values, 1500, leads=[3])[0], scored(values[2::3], 500, leads=[1])[0]
    for name in ("persistence", "climatology"):
        np.testing.assert_allclose(sparse[name].crps, dense[name].crps)
    # Its blocks of lags fall differently on the two records.
    assert sparse["autoregression"].crps.mean() == pytest.approx(dense["autoregression"].crps.mean(), rel=0.02)


def test_climatology_follows_the_season_in_mean_and_spread():
    angle = 2 * np.pi * np.arange(1500) / 12
    mean, std = 280 + 5 * np.cos(angle) + np.sin(2 * angle), 1 + 0.5 * np.sin(angle)
    values = mean + std * np.random.default_rng(0).normal(size=1500)
    climatology = scored(values, 1200, leads=[1], freq="MS")[0]["climatology"]
    # 100 years fix five coefficients of the mean to about 0.07 in all, and the spread to about 5%.
    np.testing.assert_allclose(climatology.mean[:, 0], mean[1200:], atol=0.25)
    np.testing.assert_allclose(np.sqrt(climatology.variance[:, 0]), std[1200:], rtol=0.2)


def test_climatology_of_an_hourly_record_follows_the_day():
    mean = 3 * np.cos(2 * np.pi * np.arange(1000) / 24)
    values = mean + np.random.default_rng(0).normal(size=1000)
    np.testing.assert_allclose(scored(values, 900, [1], freq="h")[0]["climatology"].mean[:, 0], mean[900:], atol=0.25)


@pytest.mark.parametrize("memory", [0, 0.9])
def test_noise_seldom_gets_a_cycle(memory):
    cycles = [Cycle.fitted(np.arange(240) / 12, red_noise(240, [memory], seed)) for seed in range(100)]
    assert sum(len(cycle.frequencies) > 0 for cycle in cycles) <= 3  # the criterion allows 1 in 240


def test_baselines_exchange_the_training_periods_error_for_the_outcomes_own():
    values, errors = red_noise(600), np.where(np.arange(600) < 500, 0.5, 2.0)
    steady, changed = (scored(values, 500, error_std=std)[0] for std in (0.5, errors))
    for name in BASELINES:
        np.testing.assert_allclose((changed[name].variance - steady[name].variance)[0], 2**2 - 0.5**2)


@pytest.mark.parametrize("values", [np.full(200, 0.1), np.sin(np.arange(200.0)), np.arange(200) % 2 * 1e14])
def test_series_with_no_noise_get_finite_scores(values):
    baselines, outcomes = scored(values, 150, freq="MS")
    for scores in baselines.values():
        assert np.isfinite(np.array(scores)[:, ~np.isnan(outcomes)]).all()
