"""The reduced Lorenz 96 experiment. A ratio over its 2,000 outcomes scatters by about 2%, which the limits allow."""

import io
import json
from dataclasses import replace

import pandas as pd
import pytest
import xarray as xr

from bamcafe_ext import Recipe
from bamcafe_ext._runtime.stages import Stages
from bamcafe_ext.experiments import l96

LEADS = [1, 20]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("stages")


@pytest.fixture(scope="module")
def outcome(folder):
    return l96.run(seed=1, leads=LEADS, reduced=True, stages=Stages(folder))


@pytest.fixture(scope="module")
def ratios(outcome):
    rmse = outcome.scores["rmse"].mean("variable")
    return (rmse / rmse.sel(system="perfect")).to_pandas()


def test_scores_cover_the_seven_systems_on_the_same_starts(outcome):
    scores = outcome.scores
    systems = ["perfect-true-start", "perfect", "1lyr", "bamcafe-1lyr", "sp", "bamcafe-sp", "bamcafe-calibrated"]
    assert scores["system"].values.tolist() == systems
    assert scores["rmse"].dims == ("system", "lead", "variable")
    assert (scores["count"] == scores.attrs["starts"]).all()
    assert scores.notnull().to_dataarray("score").all()


def test_the_models_rank_as_in_the_paper(ratios):
    for lead in LEADS:
        assert ratios.loc[["perfect-true-start", "perfect", "sp", "1lyr"], lead].is_monotonic_increasing


def test_each_network_beats_its_prior_but_not_the_perfect_model(ratios):
    for prior in ("1lyr", "sp"):
        assert 0.96 < ratios.loc[f"bamcafe-{prior}", 20] < ratios.loc[prior, 20] - 0.05


def test_calibration_closes_most_of_the_gap_at_the_first_lead(ratios):
    assert ratios.loc["bamcafe-calibrated", 1] - 1 < (ratios.loc["bamcafe-1lyr", 1] - 1) / 2


def test_the_perfect_models_ensembles_are_reliable(outcome):
    # A forecast that was a row out of step, or shared the truth's noise, would fail at lead 1.
    coverage = outcome.scores["coverage90"].sel(system=["perfect-true-start", "perfect"]).mean("variable")
    assert (abs(coverage - 0.9) < 0.05).all()


def test_a_claim_about_a_lead_that_was_not_run_is_not_tested(outcome):
    claims = pd.DataFrame(json.loads(outcome.scores.attrs["claims"])).set_index("The paper says")["Verdict"]
    assert claims["That validation error levels off at the truth's standard deviation."] == "not tested"
    assert claims["Observed sites are forecast better at short leads."] == "reproduced"


def test_a_finished_run_is_redrawn_from_its_stages_alone(outcome, folder):
    stages = Stages(folder)
    again = l96.run(seed=1, leads=LEADS, reduced=True, stages=stages)
    assert stages.resumed == list(stages.seconds)
    xr.testing.assert_identical(again.scores, outcome.scores)
    assert {"climate", "scales", "skill", "fans", "entropy", "validation-error"} <= set(again.figures)


def test_the_papers_recipe_runs_at_a_single_lead_without_the_calibrated_prior(monkeypatch):
    small = replace(l96.REDUCED, training_rows=300, test_rows=130, case_start=0, members=30, recipe_changes={})
    monkeypatch.setattr(l96, "FULL", small)
    outcome = l96.run(seed=0, recipe=Recipe(base="paper", epochs=1), leads=[7])
    assert outcome.scores["rmse"].shape == (6, 1, 20)
    assert outcome.scores["rmse"].notnull().all()
    assert not outcome.report.warnings
    outcome.figures["skill"].savefig(io.BytesIO(), format="pdf")


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [({"leads": [0]}, "lead"), ({"leads": [101]}, "100"), ({"leads": []}, "empty"), ({"recipe": "papr"}, "'paper'")],
)
def test_wrong_arguments_are_refused_before_any_work(wrong, cause):
    stages = Stages()
    with pytest.raises(ValueError, match=cause):
        l96.run(seed=0, stages=stages, **wrong)
    assert not stages.seconds
