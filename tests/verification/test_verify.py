"""Scores, against scoringrules, closed forms and lists of all atoms."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scoringrules
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from bamcafe_ext.forecasting.forecast import Forecast
from bamcafe_ext.verification import cells, verify
from bamcafe_ext.verification.scores import score_starts, summarize


def ensemble(values, times=None):
    """(start, member, variable) -> an ensemble with one lead."""
    times = np.arange(len(values), dtype=float) if times is None else np.asarray(times)
    coords = {"init": np.arange(len(values)), "lead": [1], "variable": ["a", "b"][: values.shape[2]]}
    members = xr.DataArray(values[:, None], coords, ("init", "lead", "member", "variable"))
    return members.assign_coords(valid_time=(("init", "lead"), times[:, None]))


def mixture(rng, starts, members, rows):
    """A skewed forecast of two correlated variables, its atoms (start, atom, variable), and a biased truth."""
    components, scale = rng.normal(size=(starts, members, 2)), rng.lognormal(0, 0.4, (starts, members, 2))
    residuals = (rng.gamma(2, size=(rows, 2)) - 1.7) @ [[1, 0.7], [0, 0.5]]
    labelled = xr.DataArray(residuals[:, None], dims=("residual", "lead", "variable"))
    atoms = (components[:, :, None] + scale[:, :, None] * residuals).reshape(starts, -1, 2)
    truth = pd.DataFrame(rng.normal(1, 2, (starts, 2)), columns=["a", "b"])
    return Forecast(ensemble(components), labelled, ensemble(scale)), atoms, truth


def observations(data, error_std, operator=None):
    operator = {column: {column: 1.0} for column in data} | (operator or {})
    return SimpleNamespace(data=data, error_std=0 * data + error_std, operator=operator)


@settings(max_examples=8, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 999), st.integers(1, 8), st.integers(1, 61))
def test_a_small_mixture_is_scored_exactly(seed, members, rows):
    forecast, atoms, truth = mixture(np.random.default_rng(seed), 6, members, rows)
    scores, y = verify(forecast, truth).isel(lead=0), truth.to_numpy()
    crps = scoringrules.crps_ensemble(y, atoms.swapaxes(1, 2), estimator="nrg", backend="numpy")
    np.testing.assert_allclose(scores["crps"], crps.mean(0), rtol=1e-10)
    np.testing.assert_allclose(scores["rmse"], np.sqrt(((atoms.mean(1) - y) ** 2).mean(0)))
    np.testing.assert_allclose(scores["spread"], np.sqrt(atoms.var(1).mean(0)), atol=1e-12)
    np.testing.assert_allclose(scores["corr"][0], np.corrcoef(atoms.mean(1)[:, 0], y[:, 0])[0, 1])
    np.testing.assert_allclose(score_starts(forecast, truth)["pit"][:, 0], (atoms < y[:, None]).mean(1))


@pytest.mark.parametrize("error", [0, 1.5])
def test_the_coarsest_stratification_keeps_the_mean_scores(monkeypatch, error):
    monkeypatch.setattr(cells, "_ATOM_BUDGET", 1)
    rng = np.random.default_rng(1)
    forecast, atoms, truth = mixture(rng, 300, 50, 150)
    scores = verify(forecast, observations(truth, error) if error else truth).isel(lead=0)
    atoms, y = (atoms + error * rng.normal(size=atoms.shape)).swapaxes(1, 2), truth.to_numpy()
    atoms = np.sort(atoms.copy())
    crps = scoringrules.crps_ensemble(y, atoms, estimator="qd", sorted_ensemble=True, backend="numpy")
    low, high = atoms[..., atoms.shape[-1] // 20], atoms[..., -atoms.shape[-1] // 20]
    np.testing.assert_allclose(scores["crps"], crps.mean(0), rtol=0.003)
    # About 4 of the 300 starts lie within the stratification's error of an end of the interval.
    np.testing.assert_allclose(scores["coverage90"], ((low <= y) & (y <= high)).mean(0), atol=4 / 300)


def test_a_weighted_sum_with_errors_matches_a_mixture_of_normals():
    forecast, atoms, truth = mixture(np.random.default_rng(2), 5, 4, 50)
    data = truth.rename(columns={"b": "gap"}).assign(other=1.0)
    error = np.linspace(0.3, 2, 5)[:, None]
    obs = observations(data, error, {"gap": {"a": 1.0, "b": -2.0}, "other": {"a": 1.0, "c": 1.0}})
    starts = score_starts(forecast, obs).isel(lead=0)
    assert starts["variable"].values.tolist() == ["a", "gap"]
    sums = atoms @ [1, -2]
    crps = scoringrules.crps_mixnorm(data["gap"].to_numpy(), sums, error + 0 * sums, backend="numpy")
    # Each of 2**18 atoms takes one observation error, which leaves a standard error of at most error / 2**9.
    assert (abs(starts["crps"].sel(variable="gap") - crps) < 2 * error[:, 0] / 2**9).all()
    np.testing.assert_allclose(starts["variance"].sel(variable="gap"), sums.var(1) + error[:, 0] ** 2)


def test_an_ensemble_gets_the_fair_crps_and_a_point_its_absolute_error():
    rng = np.random.default_rng(3)
    members, truth = rng.normal(size=(20, 6, 1)), pd.Series(rng.normal(size=20))
    fair = scoringrules.crps_ensemble(truth.to_numpy(), members[..., 0], estimator="fair", backend="numpy")
    assert verify(ensemble(members), truth)["crps"].item() == pytest.approx(fair.mean())
    point = ensemble(members[:, :1])
    assert verify(point, truth)["crps"].item() == pytest.approx(np.abs(members[:, 0, 0] - truth).mean())
    assert verify(point, truth)["spread"].item() == verify(point, truth)["coverage90"].item() == 0
    normal = scoringrules.crps_normal(truth.to_numpy(), members[:, 0, 0], 0.4, backend="numpy")
    assert verify(point, observations(truth.to_frame("a"), 0.4))["crps"].item() == pytest.approx(normal.mean())


@pytest.mark.parametrize("error", [0, 0.3, 2])
@pytest.mark.parametrize("size", [20, 70])
def test_a_calibrated_ensemble_scores_the_same_at_any_size(size, error):
    rng, starts, spread = np.random.default_rng(4), 4000, np.hypot(1, error)
    truth = pd.DataFrame({"a": rng.normal(0, spread, starts)})
    scores = verify(ensemble(rng.normal(size=(starts, size, 1))), observations(truth, error) if error else truth)
    # Four standard errors. The plain estimators would be out by 0.08 and 5% at 20 members.
    assert scores["coverage90"].item() == pytest.approx(0.9, abs=4 * 0.3 / starts**0.5)
    assert scores["crps"].item() == pytest.approx(spread / np.pi**0.5, rel=4 * 0.75 / starts**0.5)
    assert scores["spread"].item() == pytest.approx(spread, rel=4 / (2 * starts * (size - 1)) ** 0.5)


def test_a_small_ensemble_earns_no_coverage_for_a_truth_outside_it():
    members = ensemble(np.random.default_rng(5).normal(size=(10, 5, 1)))
    assert verify(members, pd.Series(np.full(10, 50.0)))["coverage90"].item() == 0


def test_batches_of_starts_concatenate_to_the_whole():
    rng = np.random.default_rng(6)
    members = ensemble(rng.normal(size=(9, 70, 1)))
    obs = observations(pd.DataFrame({"a": rng.normal(size=6)}), 0.5)
    batches = [score_starts(members.isel(init=slice(first, first + 3)), obs) for first in (0, 3, 6)]
    xr.testing.assert_allclose(summarize(xr.concat(batches, "init")), verify(members, obs), rtol=1e-12)


MONTHS = pd.date_range("2001-01-01", periods=4, freq="MS")
DAYS = pd.date_range("2001-01-01", periods=4)


@pytest.mark.parametrize(
    ("valid", "times"),
    [
        (np.cumsum([0.1] * 4), [0.1, 0.2, 0.3, 0.4]),
        (np.float32(400 + 0.05 * np.arange(4)), 400 + 0.05 * np.arange(4)),
        (DAYS.as_unit("ns"), DAYS.as_unit("s")),
        (DAYS, DAYS.tz_localize("UTC")),
        (MONTHS, MONTHS + pd.Timedelta(days=14)),
        (MONTHS + pd.offsets.MonthEnd(), MONTHS.to_period()),
    ],
)
def test_valid_times_find_their_rows_and_skip_gaps(valid, times):
    members = ensemble(np.arange(4.0).reshape(4, 1, 1), valid)
    scores = verify(members, pd.DataFrame({"a": [0, np.nan, 2, 3]}, times).iloc[[3, 1, 0]])
    assert (scores["count"].item(), scores["rmse"].item()) == (2, 0)


def test_a_daily_forecast_is_not_matched_by_month():
    assert verify(ensemble(np.zeros((4, 1, 1)), DAYS), pd.Series(1.0, MONTHS))["count"].item() == 1


def test_every_form_of_truth_gives_the_same_scores():
    forecast, _, table = mixture(np.random.default_rng(7), 5, 3, 50)
    array = xr.DataArray(table, dims=("time", "variable"))
    expected = verify(forecast, table)
    for truth in (table[["b", "a"]], array.T, array.to_dataset("variable"), array.expand_dims("member", 1)):
        xr.testing.assert_equal(verify(forecast, truth), expected)
    for truth in (table["b"], array.sel(variable="b")):
        xr.testing.assert_equal(verify(forecast, truth), expected.sel(variable=["b"]))
    single = Forecast(forecast.components.isel(init=2), forecast.residuals, forecast.scale.isel(init=2))
    np.testing.assert_allclose(verify(single, table)["crps"], score_starts(forecast, table)["crps"][2])


def test_a_constant_forecast_has_no_correlation():
    assert verify(ensemble(np.full((7, 1, 1), 0.1)), pd.Series(np.arange(7.0)))["corr"].isnull().all()


@pytest.mark.parametrize(
    ("truth", "error", "message"),
    [
        (pd.DataFrame({"sst": [1.0]}), ValueError, "share no variable"),
        (pd.DataFrame({"a": [1.0, 2.0]}, [0.01, 1.01]), ValueError, "no value at any valid time"),
        (pd.DataFrame({"a": [1.0, 2.0]}, [0, 0]), ValueError, "twice"),
        (pd.DataFrame({"a": 1.0}, DAYS), TypeError, "dates"),
        (xr.DataArray(np.zeros((1, 2)), {"time": [0], "member": [0, 1]}), ValueError, "member=0"),
        (np.zeros((3, 1)), TypeError, "DataFrame"),
    ],
)
def test_an_unusable_truth_names_the_cause(truth, error, message):
    with pytest.raises(error, match=message):
        verify(ensemble(np.zeros((3, 2, 1))), truth)
