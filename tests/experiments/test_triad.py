"""The reduced triad experiment, and the demo. 40 time units of test data move a CRPS ratio by about 5%."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import xarray as xr

from bamcafe_ext import Recipe, models
from bamcafe_ext.experiments import demo, triad
from bamcafe_ext.experiments.twin import Twin
from bamcafe_ext.report import Picture


@pytest.fixture(scope="module")
def outcome():
    return triad.run(seed=1, leads=[2, 20, 80], reduced=True)


@pytest.fixture(scope="module")
def spread(outcome):
    values = outcome.scores["spread"].sel(lead=80)
    return (values / values.sel(system="perfect")).to_pandas()


def test_the_network_removes_the_imperfect_models_fat_tail(spread):
    assert spread.loc["ou", "u1"] > 1.5
    assert 0.6 < spread.loc["bamcafe-ou", "u1"] < 1.4


def test_training_on_the_mean_is_too_sure_and_on_samples_is_not(outcome, spread):
    assert spread.loc["bamcafe-ou-mean", "u3"] < 0.6
    assert 0.8 < spread.loc["bamcafe-ou", "u3"] < 1.2
    coverage = outcome.scores["coverage90"].mean(["lead", "variable"])
    assert coverage.sel(system="bamcafe-ou-mean") < coverage.sel(system="bamcafe-ou") - 0.1


def test_the_network_forecasts_about_as_well_as_the_perfect_model(outcome):
    crps = outcome.scores["crps"]
    assert abs((crps.sel(system="bamcafe-ou") / crps.sel(system="perfect")).mean() - 1) < 0.15


def test_match_ou_finds_the_damping_of_the_nearly_linear_u3(outcome):
    fits = {(row["Process"], row["Parameter"]): row["match_ou"] for row in json.loads(outcome.scores.attrs["match_ou"])}
    # 3,840 time units give a windowed decorrelation time a standard error of about 13%.
    assert fits["u3", "damping"] == pytest.approx(triad.FULL.perfect.gamma3, rel=0.4)


def test_the_tables_of_the_docs_are_printed_from_saved_scores(outcome, tmp_path):
    outcome.scores.to_netcdf(tmp_path / "scores.nc")
    script = Path(__file__).parents[2] / "benchmarks" / "reproduction.py"
    text = subprocess.run([sys.executable, script, tmp_path], check=True, capture_output=True, text=True).stdout
    spread = outcome.scores["spread"].sel(lead=80, variable="u3")
    assert f"{(spread.sel(system='bamcafe-ou-mean') / spread.sel(system='perfect')).item():.3f}" in text
    assert "| perfect | 80 | -0.581 |" in text


def test_the_papers_recipe_runs_at_a_single_lead(monkeypatch):
    monkeypatch.setattr(triad, "FULL", replace(triad.REDUCED, training_rows=600, test_rows=200, recipe_changes={}))
    outcome = triad.run(seed=0, recipe=Recipe(base="paper", epochs=1), leads=[5])
    assert outcome.scores.attrs["recipe"] == "paper"
    assert outcome.scores["crps"].sel(lead=5).notnull().all()
    assert "not tested" in outcome.scores.attrs["claims"]


def test_a_forecaster_is_blind_to_the_truth_and_to_later_observations():
    setup = replace(triad.REDUCED, training_rows=400, test_rows=100, case_start=0, recipe_changes={"epochs": 1})
    twins = [Twin(setup, seed=0, leads=[3]) for _ in range(2)]
    twins[1].truth = twins[1].truth + 1
    twins[1]._table = twins[1]._table.copy()
    twins[1]._table.iloc[setup.training_rows + 1 :] += 0.1
    for twin in twins:
        twin.add_forecaster("network", models.TriadOU())
    xr.testing.assert_equal(twins[0].case("network"), twins[1].case("network"))
    assert not twins[0].probes("network").equals(twins[1].probes("network"))


def test_the_demo_reports_every_figure(monkeypatch):
    small = replace(demo.SETUP, training_rows=1000, test_rows=200, members=60, recipe_changes={"epochs": 1})
    monkeypatch.setattr(demo, "SETUP", small)
    outcome = demo.run(seed=0)
    assert outcome.summary.index.tolist() == ["perfect", "ou", "bamcafe-ou"]
    blocks = [block for section in outcome.report.sections for block in section.blocks]
    assert {block.figure for block in blocks if isinstance(block, Picture)} == set(outcome.figures.values())
    assert outcome.report.html().count("<img ") == len(outcome.figures) == 6
