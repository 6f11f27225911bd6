import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bamcafe_ext as bc
from bamcafe_ext.cli.configuration.schema import Configuration
from bamcafe_ext.cli.configuration.setup import Setup
from bamcafe_ext.cli.configuration.template import template
from bamcafe_ext.cli.records import read_record

PUBLISHED = ["nino34.long.anom.csv", "nino34.long.anom.data", "ersst5.nino.mth.91-20.ascii", "nino_ml.csv"]
TIMES = {
    "numbers": 0.05 * np.arange(60),
    "uneven": np.cumsum(np.random.default_rng(0).uniform(50, 150, 60)).round(1),
    "minutes": pd.date_range("2024-01-01", periods=60, freq="10min"),
    "weeks": pd.date_range("2024-01-01", periods=60, freq="7D"),
    "months": pd.date_range("2000-01-01", periods=60, freq="ME"),
    "years": pd.date_range("1950-01-01", periods=60, freq="YS"),
}


def initialised(bamcafe, folder, *arguments):
    (folder / "my.toml").write_bytes(bamcafe("init", *arguments).stdout_bytes)
    return folder / "my.toml"


def discovered(config):
    setup = Setup.load(config)
    obs = read_record(setup.record_path, setup.config, setup.model).obs
    return bc.discover(None, obs, **setup.config.discover.arguments, seed=0).model, obs


def test_inspect_prints_layout_times_columns_and_missing_values(bamcafe, tmp_path):
    (tmp_path / "a.csv").write_text("Buoy\nDate;[red]sst\n15.01.2001;26,5\n15.02.2001;-999\n15.03.2001;27,5\n")
    printed = bamcafe("inspect", tmp_path / "a.csv").stdout
    assert all(words in printed for words in ("header is line 2", "3 rows from 2001-01-01", "missing: -999"))
    assert "1 [red]sst 2 1 2001-01 2001-03 26.5 27 27.5" in " ".join(printed.split())


@pytest.mark.parametrize("marks", ["k.A.", "['k.A.']", "[k.A.]", "[-7, k.A.]"])
def test_a_list_is_read_with_or_without_the_quotes_that_a_shell_removes(bamcafe, tmp_path, marks):
    (path := tmp_path / "a.csv").write_text("t,x\n1,4\n2,k.A.\n3,5\n4,6\n")
    assert "'k.A.' (1 value)" in bamcafe("inspect", path, "--set", f"missing={marks}").stdout


def test_ambiguous_file_names_the_option_and_init_keeps_the_answer(bamcafe, tmp_path):
    (path := tmp_path / "a.csv").write_text("date,x\n01/02/2024,1\n02/02/2024,3\n03/02/2024,2\n")
    refusal = bamcafe("inspect", path, status=2).stderr
    assert "dayfirst=true" in refusal
    assert "--set" in refusal
    assert "Did you mean 'dayfirst'" in bamcafe("inspect", path, "--set", "day_first=true", status=2).stderr
    assert "2024-02-03" in bamcafe("inspect", path, "--set", "dayfirst=true", "--set", "separator=,").stdout
    assert Setup.load(initialised(bamcafe, tmp_path, path, "--set", "dayfirst=true")).config.data.dayfirst is True


@pytest.mark.parametrize("command", ["inspect", "init"])
def test_absent_or_empty_file_is_refused(bamcafe, tmp_path, command):
    assert "There is no file" in bamcafe(command, tmp_path / "a.csv", status=2).stderr
    (tmp_path / "a.csv").touch()
    assert bamcafe(command, tmp_path / "a.csv", status=2).stdout == ""


@pytest.mark.parametrize("kind", TIMES)
def test_init_suits_any_times_and_sizes(bamcafe, tmp_path, monkeypatch, no_pages, one_network, kind):
    walk = np.random.default_rng(1).normal(size=(60, 2)).cumsum(axis=0)
    record = pd.DataFrame(walk * [1e14, 0.01] + [0, 300], pd.Index(TIMES[kind], name="time"), ["lambda", "T (°K)"])
    monkeypatch.chdir(tmp_path)
    record.assign(constant=1.5, number=range(1, 61)).to_csv("record.csv")
    Path("elsewhere").mkdir()
    config = initialised(bamcafe, Path("elsewhere"), "record.csv")
    assert len(Setup.load(config).config.observe) == 2
    assert bamcafe("forecast", config).stderr == ""
    first = pd.read_csv("out/my/forecast.csv")["mean"][:2].to_numpy()
    assert (abs(first - record.mean()) < 4 * record.std()).all()  # in the record's own units


def test_init_recovers_an_ornstein_uhlenbeck_process(bamcafe, tmp_path):
    model = bc.Equations({"x": "-0.5*(x - 3)"}, {"x": 2})
    bc.simulate(model, duration=2000, save_every=0.5, seed=0).isel(member=0).to_pandas().to_csv(tmp_path / "x.csv")
    found = discovered(initialised(bamcafe, tmp_path, tmp_path / "x.csv"))[0].parameters
    # Over 1,000 decay times, each has a standard error of at most 5%. The found model is a map.
    rate = (1 - np.exp(-0.25)) / 0.5
    assert (found["x: x"], found["x: 1"]) == pytest.approx((-rate, 3 * rate), rel=0.2)


def test_init_couples_columns_and_follows_the_seasons(bamcafe, tmp_path):
    terms = {"y": {"x": [1, 0.8, 0]}}
    truth = bc.Equations({"x": "-0.5*x", "y": "-0.5*y"}, {"x": 1, "y": 0.5}, terms=terms, time_unit="month", dt=1)
    run = bc.simulate(truth, duration=600, save_every=1, start="1970-01-01", seed=0)
    run.isel(member=0).to_pandas().to_csv(tmp_path / "x.csv")
    found = discovered(initialised(bamcafe, tmp_path, tmp_path / "x.csv"))[0].parameters
    assert (found["y: x"], found["y: x: cos1"]) == pytest.approx((1, 0.8), abs=0.15)


NAMES = st.text(max_size=8) | st.sampled_from(["t", "pi", "sin", "x", "mean_x", "x_", "if", "1", '"\\\n'])


@given(st.lists(NAMES, min_size=1, max_size=8, unique=True))
def test_init_takes_any_column_names(names):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(50, len(names))), np.arange(50.0), names)
    frame.attrs["reading"] = {"skipped": " ".join(names)}
    text = template(Path("a.csv"), frame, {})
    setup = Setup.of(Path("my.toml"), Configuration.checked(tomllib.loads(text)))
    assert [table.column for table in setup.config.observe.values()] == names[:6]


@pytest.mark.parametrize("name", [*PUBLISHED, "SOI_Darwin.nc"])
def test_init_gives_a_model_that_follows_each_published_file(bamcafe, tmp_path, test_data, name):
    posterior = bc.smooth(*discovered(initialised(bamcafe, tmp_path, test_data / name)), lag=0, seed=0)
    size = (posterior["innovation"] / posterior["innovation_std"]).std("time")
    assert ((size > 0.5) & (size < 2)).all()  # 1 for a right model
