import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bamcafe_ext as bc
from bamcafe_ext.cli import forecasts, hindcasts
from bamcafe_ext.cli.app import app
from bamcafe_ext.learning.recipe import as_recipe
from bamcafe_ext.report import Picture, Report
from bamcafe_ext.report.forecast import IssuedForecast

TINY = """
[data]
path = "sst.csv"

[observe.T]
column = "sst"
error_std = 0.1

[model]
name = "RechargeOscillator"
dt = 0.25

[forecast]
leads = 3
members = 20
lag = 4
seed = 0
recipe = { epochs = 1, window = 4, hidden = 4, residuals = "validation" }
"""


@pytest.fixture(scope="session")
def bamcafe():
    """Runs a command in this process, and checks its exit status."""

    def run(*arguments, status=0):
        result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.fixture(scope="session")
def sst():
    """Ten made-up years, to December 2009."""
    truth = bc.simulate(bc.models.RechargeOscillator(), duration=119, save_every=1, start="2000-01-01", seed=1)
    values = truth.values[:, 0, 0] + np.random.default_rng(1).normal(0, 0.1, 120)
    return pd.DataFrame({"sst": values.round(3)}, pd.Index(truth["time"].values, name="date"))


@pytest.fixture
def configure(tmp_path, monkeypatch, sst):
    """Moves to a folder with sst.csv and tiny.toml. Gives a function that writes that again, with some text changed."""
    monkeypatch.chdir(tmp_path)
    sst.to_csv("sst.csv")

    def write(changes=(), extra=""):
        text = TINY
        for old, new in dict(changes).items():
            assert old in text
            text = text.replace(old, new)
        Path("tiny.toml").write_text(text + extra, encoding="utf-8")
        return text + extra

    write()
    return write


@pytest.fixture
def no_pixels(monkeypatch):
    """Figures are made but not rendered, which is most of the time of a small run."""
    monkeypatch.setattr(Picture, "png", lambda self: {"uri": "", "width": 1, "height": 1})


@pytest.fixture
def no_pages(monkeypatch):
    monkeypatch.setattr(IssuedForecast, "page", lambda issued: Report(issued.title, (), issued.fit.warnings))
    monkeypatch.setattr(hindcasts, "hindcast_page", lambda *parts: Report("Hindcast"))


@pytest.fixture
def one_network(monkeypatch):
    """Any forecaster trains one network briefly, in place of a committee."""

    def brief(self, *arguments, recipe="auto", start=bc.Forecaster.__init__, **named):
        recipe = as_recipe(recipe)
        recipe = dataclasses.replace(recipe, residuals="validation", epochs=recipe.epochs or 6)
        start(self, *arguments, recipe=recipe, **named)

    monkeypatch.setattr(bc.Forecaster, "__init__", brief)


@pytest.fixture
def no_work(monkeypatch):
    def fail(*arguments, **named):
        pytest.fail("The work began before the input was checked")

    monkeypatch.setattr(forecasts, "fit", fail)
    monkeypatch.setattr(hindcasts, "fit", fail)


@pytest.fixture(scope="session")
def contents():
    """Gives everything in a folder, hidden files included: bytes by relative name."""
    return lambda folder: {
        str(path.relative_to(folder)): path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")
    }
