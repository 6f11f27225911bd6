"""The gyre experiment, on a basin that is too small for its scores to mean much."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import bamcafe_ext as bc
from bamcafe_ext._runtime.stages import Stages
from bamcafe_ext.experiments import gyre
from bamcafe_ext.experiments.twin import seed_for

BASIN = replace(
    gyre.REDUCED,
    perfect=bc.models.DoubleGyre(17, friction=1e-9, dt=12.5),
    seen=40,
    training_rows=100,
    test_rows=90,
    members=12,
)
LEADS = [1, 4]


def run(stages):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gyre, "REDUCED", BASIN)
        recipe = bc.Recipe(epochs=1, residuals="validation")
        return gyre.run(seed=1, recipe=recipe, leads=LEADS, stages=stages, reduced=True)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("stages")


@pytest.fixture(scope="module")
def outcome(folder):
    return run(Stages(folder))


def test_scores_are_those_of_a_plain_hindcast_against_the_truth(outcome, folder):
    record = xr.load_dataset(folder / "truth.nc")
    lines = record[["seen_y", "seen_x", "value"]].to_dataframe().reset_index("time")
    table = lines.set_axis(["time", "y", "x", "value"], axis=1).query("time > 0")
    starts = BASIN.step * np.arange(100, 171, 10)
    training, whole = (
        bc.Observations.scattered(part, field="psi", error_std=2) for part in (table[table["time"] <= starts[0]], table)
    )
    settings = {"members": 12, "lag": 0, "dtype": "float32", "seed": seed_for(1, "forecasts")}
    forecast = bc.Forecaster(BASIN.perfect, LEADS, source="physics", **settings).fit(training).hindcast(whole, starts)
    members = bc.as_field(forecast.components, "psi")
    errors = (members - record["truth"].sel(time=members["valid_time"])).isel(y=slice(1, -1), x=slice(1, -1))
    distance = abs(errors - errors.rename(member="other")).sum(["member", "other"]) / (12 * 11)
    crps = (abs(errors).mean("member") - distance / 2).mean(["init", "y", "x"])
    found = outcome.scores.sel(system="perfect", variable="psi")
    np.testing.assert_allclose(found["crps"], crps, rtol=1e-4)  # single precision
    np.testing.assert_allclose(found["rmse"] ** 2, (errors.mean("member") ** 2).mean(["init", "y", "x"]), rtol=1e-4)


def test_every_score_lies_in_its_interval_and_the_wrong_model_is_clearly_worse(outcome):
    scores = outcome.scores
    for name in ("crps", "rmse", "spread", "coverage90", "over_physics", "over_perfect"):
        assert (
            (scores[f"{name}_lower"] <= scores[name] + 1e-9) & (scores[name] <= scores[f"{name}_upper"] + 1e-9)
        ).all()
    assert (scores["over_perfect_lower"].sel(system="physics") > 1).all()


def test_the_page_has_the_ratios_and_the_maps(outcome):
    page, ours = outcome.report.html(), outcome.scores.sel(system="bamcafe", lead=4, variable="psi")
    ratio = ours["crps"] / outcome.scores["crps"].sel(system="physics", lead=4, variable="psi")
    assert f"{ratio.item():.3f} ({ours['over_physics_lower'].item():.3f} to" in page
    assert set(outcome.figures) == {"observations", "forecast", "skill", "gain"}


def test_a_resumed_run_computes_nothing_and_gives_the_same_scores(outcome, folder):
    xr.testing.assert_identical(run(stages := Stages(folder)).scores, outcome.scores)
    assert stages.resumed == ["truth", "perfect", "wrong model"]


def test_the_papers_recipe_is_refused_before_any_work():
    with pytest.raises(ValueError, match="Use 'auto'"):
        gyre.run(seed=0, recipe="paper")
