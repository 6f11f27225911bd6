"""Hindcasts and scores of fields."""

import numpy as np
import pytest
import xarray as xr
from scipy.stats import norm

import bamcafe_ext as bc
from bamcafe_ext.verification import schedule
from fields import plane
from fields.plane import DT, scattered

SHAPE, ROWS, TRAINED = (6, 8), 400, 280
MODEL = plane.model(SHAPE)
TABLE = plane.twin(SHAPE, ROWS, 30, least=10)[1]


@pytest.fixture(scope="module")
def result():
    return bc.hindcast(MODEL, scattered(TABLE), [1, 3], train_until=TRAINED * DT, source="physics", lag=0, seed=0)


def test_the_right_model_scores_as_the_exact_kalman_forecast_does(result):
    means, errors = plane.exact(SHAPE, TABLE)[0], []
    for row in range(TRAINED, ROWS - 1):
        lines = TABLE[TABLE["time"] == (row + 1) * DT]
        errors += list(
            plane.design(SHAPE, lines["y"], lines["x"]) @ plane.transition(SHAPE) @ means[row] - lines["value"]
        )
    scores = result.scores.sel(system=["bamcafe", "physics"], lead=1, variable="u")
    assert (scores["count"] == len(errors)).all()
    np.testing.assert_allclose(scores["rmse"], np.sqrt(np.mean(np.square(errors))), rtol=0.015)
    np.testing.assert_allclose(scores["crps"], np.std(errors) / np.sqrt(np.pi), rtol=0.02)  # of a normal forecast


def test_the_baselines_are_calibrated_and_in_their_order(result):
    scores = result.scores.sel(variable="u")
    np.testing.assert_allclose(scores["coverage90"], 0.9, atol=0.03)
    crps = scores["crps"].sel(lead=1).to_series()
    assert crps["physics"] < crps["autoregression"] < min(crps["persistence"], 0.92 * crps["climatology"])
    assert ((scores["crps_lower"] < scores["crps"]) & (scores["crps_upper"] < 1.15 * scores["crps"])).all()
    assert any(sentence.startswith("The forecast of u beats climatology") for sentence in result.verdict)
    assert result.pit.sizes["variable"] == 1 and 0.4 < result.pit.mean() < 0.6


def test_regions_share_out_the_score(result):
    regional = result.scores["regional_crps"]
    assert regional.dims == ("system", "lead", "region_y", "region_x")
    np.testing.assert_allclose(regional.mean(["region_y", "region_x"]), result.scores["crps"][..., 0], rtol=0.02)


@pytest.mark.parametrize("system", ["bamcafe", "autoregression", "persistence", "climatology"])
def test_each_systems_maps_have_the_mean_that_was_scored(result, system):
    scores = bc.verify(result.forecasts[system], scattered(TABLE))
    np.testing.assert_allclose(scores["rmse"], result.scores["rmse"].sel(system=system), rtol=2e-3)


def test_no_start_sees_a_later_value(result):
    table = TABLE[TABLE["time"] < (TRAINED + 12) * DT]
    changed = table.assign(value=table["value"].where(table["time"] <= (TRAINED + 6) * DT, 0))
    both = [bc.score_forecaster(result.forecaster, scattered(each)) for each in (table, changed)]
    for system in ("bamcafe", "autoregression", "persistence", "climatology"):
        ours, theirs = (each.forecasts[system].components for each in both)
        np.testing.assert_array_equal(ours[:7], theirs[:7])
        assert ours[7].equals(theirs[7]) == (system == "climatology")


def test_an_ensemble_is_interpolated_to_each_place():
    members = norm.ppf((np.arange(2000) + 0.5) / 2000)[:, None] + np.arange(48.0)
    labels = {"lead": [1], "variable": list(MODEL.variables), "valid_time": ("lead", [2.0])}
    ensemble = xr.DataArray(members[None], labels, ("lead", "member", "variable"))
    # The means there are 8 × 1.5 + 2.25, and halfway from 7 round to 0.
    table = {"time": [2, 2, 3], "y": [1.5, 0, 0], "x": [2.25, 7.5, 0], "value": [14.25, 3.5, 9]}
    scores = bc.verify(ensemble, scattered(table, 1)).sel(variable="u", lead=1)
    assert scores["count"] == 2 and scores["rmse"] < 1e-9
    assert scores["crps"] == pytest.approx(2**0.5 * (2 * norm.pdf(0) - np.pi**-0.5), rel=0.02)


def test_a_large_grid_is_scored_on_a_lattice_and_a_mask_not_at_all(monkeypatch):
    monkeypatch.setattr(schedule, "_MOST_SITES", 12)
    values = plane.twin(SHAPE, 70, 1)[0].reshape(-1, *SHAPE)
    values[:, 1, 1] = np.nan
    obs = bc.Observations(xr.DataArray(values, {"time": DT * np.arange(70)}, ("time", "y", "x"), "u"), 0.1)
    found = bc.hindcast(MODEL, obs, 1, train_until=40 * DT, source="physics", members=40, seed=0)
    assert list(found.scores["variable"].values) == [f"u{y}_{x}" for y in (2, 4, 6) for x in (2, 4, 6, 8)][1:]
    assert "forecast of u at 11 sites" in found.verdict[0] and "coarser lattice" in found.verdict[-1]
