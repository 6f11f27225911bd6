"""What the commands do with an experiment's outcome. The experiments themselves are tested in tests/experiments."""

import inspect
import warnings
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

from bamcafe_ext.experiments import Outcome, demo, gyre, l96, triad
from bamcafe_ext.report import Report

SCORES = xr.Dataset({"crps": ("system", [0.25])}, {"system": ["perfect"]})


@pytest.fixture
def calls(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made = []
    for module in (demo, gyre, l96, triad):

        def run(signature=inspect.signature(module.run), name=module.__name__, **arguments):  # noqa: B008
            signature.bind(**arguments)
            made.append((name.rpartition(".")[2], arguments))
            warnings.warn("A model diverged.", stacklevel=1)
            return Outcome(SCORES, Report("Twin"), {"skill": Figure((1, 1))}, pd.DataFrame({"crps": [0.25]}, ["best"]))

        monkeypatch.setattr(module, "run", run)
    return made


def test_demo_writes_its_scores_and_report(bamcafe, calls, contents):
    result = bamcafe("demo", "--seed", 3)
    assert calls == [("demo", {"seed": 3})]
    assert set(contents("out/demo")) == {"scores.nc", "report.html"}
    xr.testing.assert_equal(xr.load_dataset("out/demo/scores.nc"), SCORES)
    assert "best 0.25 Report: out/demo/report.html" in " ".join(result.stdout.split())
    assert result.stderr == "Warning: A model diverged.\n"
    assert "A model diverged." in Path("out/demo/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["l96", "triad", "gyre"])
def test_experiment_passes_its_options_and_keeps_other_figures(bamcafe, calls, contents, name):
    Path("here/figures").mkdir(parents=True)
    Path("here/figures/mine.png").write_text("mine")
    bamcafe("experiment", name, "--leads", "20,1", "--recipe", "paper", "--reduced", "--out", "here")
    ((called, arguments),) = calls
    assert called == name
    assert arguments.pop("stages").folder.is_relative_to("here")
    assert arguments == {"seed": 0, "recipe": "paper", "leads": [1, 20], "reduced": True, "client": None}
    files = contents("here")
    assert set(files) == {"scores.nc", "report.html", "figures", *(f"figures/{each}" for each in FIGURES)}
    assert [files[f"figures/{each}"][:4] for each in FIGURES] == [b"mine", b"\x89PNG", b"%PDF"]


FIGURES = ("mine.png", "skill.png", "skill.pdf")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["L69"], "Choose from l96, triad"),
        (["triad", "--leads", "81"], "from 1 to 80"),
        (["l96", "--leads", "0,5"], "from 1 to 100"),
        (["l96", "--leads", "1-20"], "such as 1,20"),
        (["l96", "--recipe", "papers"], "Did you mean 'paper'"),
        (["l96", "--seed", "-1"], "--seed"),
        (["l96", "--out", "."], "figures is not a folder"),
    ],
)
def test_wrong_experiment_is_refused_before_any_work(bamcafe, calls, contents, arguments, cause):
    Path("figures").touch()
    assert cause in bamcafe("experiment", *arguments, status=2).stderr
    assert calls == []
    assert set(contents(".")) == {"figures"}
