"""Many records, clusters and resuming."""

import signal
import socket
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import bamcafe_ext as bc
from bamcafe_ext.cli import fitting, forecasts, hindcasts, terminal
from bamcafe_ext.cli.forecasts import folder_names

pytestmark = pytest.mark.usefixtures("no_pages")

CALIBRATED = {"dt = 0.25": 'dt = 0.25\ncalibrate = ["noise_T"]'}
UNSEEDED = CALIBRATED | {"seed = 0": ""}
NETWORK = {"leads = 3": 'leads = 3\nsource = "network"'}  # which a short record cannot give
RECORDS = ["a.csv", "empty.csv", "short.csv", "b.csv"]


def interrupt(*arguments, **named):
    raise KeyboardInterrupt


def forbid(*arguments, **named):
    pytest.fail("A finished stage was done again")


def table(folder):
    return Path(folder, "forecast.csv").read_text()


@pytest.fixture
def records(configure, sst):
    configure(NETWORK)
    for name, rows in zip(RECORDS, (sst, sst[:0], sst[:9], -sst), strict=True):
        rows.to_csv(name)


def test_bad_records_are_reported_and_the_others_finish(bamcafe, records):
    result = bamcafe("forecast", "tiny.toml", "--data", *RECORDS, "--out", "many", status=2)
    assert sorted(path.name for path in Path("many").iterdir()) == ["a", "b"]
    assert "Error: empty.csv: " in result.stderr
    assert "Error: short.csv: The record has 9 rows" in result.stderr
    assert result.stderr.endswith("2 of 4 records failed: empty.csv, short.csv.\n")
    assert str(Path("many/b/report.html")) in result.stdout
    bamcafe("forecast", "--data", "b.csv", "tiny.toml", "--out", "one")
    assert table("many/b") == table("one") != table("many/a")


def test_second_configuration_is_not_taken_for_a_record(bamcafe, configure):
    assert "--data" in bamcafe("forecast", "tiny.toml", "sst.csv", status=2).stderr


@given(st.lists(st.lists(st.text("aA.-2", min_size=1, max_size=3), min_size=1, max_size=2), min_size=2, max_size=8))
def test_each_record_has_a_visible_folder_of_its_own(parts):
    names = folder_names([Path(*each) for each in parts])
    assert len({name.casefold() for name in names}) == len(parts)
    assert all(name and not name.startswith(".") and "/" not in name for name in names)


def test_folders_take_only_as_much_of_a_name_as_they_need():
    paths = ["a.csv", "b.csv", "b.nc", "north/c.csv", "south/c.csv"]
    assert folder_names(list(map(Path, paths))) == ["a", "b.csv", "b.nc", "north-c", "south-c"]


def test_cluster_gives_the_same_numbers(bamcafe, configure, records):
    distributed = pytest.importorskip("distributed")
    configure(CALIBRATED | NETWORK | {"seed = 0": "seed = 0\nthreads = 1", 'residuals = "validation"': "folds = 2"})
    bamcafe("forecast", "tiny.toml", "--data", "a.csv", "--out", "here")
    with (
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=50,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):

        def tasks():
            return client.run(lambda dask_worker: dask_worker.state.executed_count).popitem()[1]

        options = ("--scheduler", cluster.scheduler_address)
        result = bamcafe("forecast", "tiny.toml", "--data", *RECORDS, "--out", "many", *options, status=2)
        assert tasks() == 3  # each record that could be read
        bamcafe("forecast", "tiny.toml", "--data", "a.csv", "--out", "one", *options)
        assert tasks() > 5
    assert "Error: short.csv: The record has 9 rows" in result.stderr
    assert table("here") == table("one") == table("many/a") != table("many/b")


def test_empty_scheduler_address_is_refused(bamcafe, configure, no_work):
    assert "--scheduler is empty" in bamcafe("forecast", "tiny.toml", "--scheduler", "", status=2).stderr
    assert not Path("out").exists()


def test_scheduler_that_does_not_answer_is_refused(bamcafe, configure, no_work):
    dask = pytest.importorskip("dask")
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        deaf.bind(("127.0.0.1", 0))  # it holds the port, and never listens
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert "No Dask scheduler" in bamcafe("forecast", "tiny.toml", "--scheduler", address, status=2).stderr
    assert not Path("out").exists()


def test_jobs_in_threads_each_hear_their_own_warnings():
    together, before = threading.Barrier(2), warnings.showwarning

    def job(name):
        with terminal.collected_warnings(printed=False) as heard:
            together.wait()
            warnings.warn(name, stacklevel=1)
            together.wait()
        return heard

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(job, "ab")) == [["a"], ["b"]]
    assert warnings.showwarning is before


def test_killed_run_with_no_seed_resumes_after_its_calibration(bamcafe, configure, contents, monkeypatch):
    configure(UNSEEDED)
    script = (
        "import os, bamcafe_ext as bc, bamcafe_ext.cli as cli;"
        f"bc.Forecaster.fit = lambda *a, **k: os.kill(os.getpid(), {signal.SIGKILL:d});"
        "cli.main(['forecast', 'tiny.toml'])"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    with monkeypatch.context() as patch:
        patch.setattr(fitting, "calibrate", forbid)
        assert "Resumed with an earlier run's calibration." in bamcafe("forecast", "tiny.toml").stderr
    assert len(contents("out/tiny")) == 4
    bamcafe("forecast", "tiny.toml", "--out", "whole", "--seed", xr.load_dataset("out/tiny/forecast.nc").seed)
    assert table("out/tiny") == table("whole")


def test_long_record_resumes_from_its_store(bamcafe, configure, contents, monkeypatch):
    pytest.importorskip("zarr")
    configure({"seed = 0": ""})
    with monkeypatch.context() as patch:
        patch.setattr(fitting, "LONG_RECORD", 1)
        with monkeypatch.context() as training:
            training.setattr("bamcafe_ext.learning.fitting.fit", interrupt)
            assert "can resume" in bamcafe("forecast", "tiny.toml", status=130).stderr
        patch.setattr("bamcafe_ext.assimilation.store._block", forbid)
        assert "smoothing" in bamcafe("forecast", "tiny.toml").stderr
    assert len(contents("out/tiny")) == 4
    bamcafe("forecast", "tiny.toml", "--out", "whole", "--seed", xr.load_dataset("out/tiny/forecast.nc").seed)
    assert table("out/tiny") == table("whole")


def test_hindcast_resumes_after_its_training_with_the_same_warnings(bamcafe, configure, sst, contents, monkeypatch):
    (sst + 300).to_csv("sst.csv")
    command = ("hindcast", "tiny.toml", "--train-until", "2006", "--out")
    bamcafe(*command, "whole")
    with monkeypatch.context() as patch:
        patch.setattr(hindcasts, "score_forecaster", interrupt)
        bamcafe(*command, "resumed", status=130)
    monkeypatch.setattr(bc.Forecaster, "fit", forbid)
    assert "far larger" in bamcafe(*command, "resumed").stderr
    assert set(contents("resumed")) == set(contents("whole"))
    xr.testing.assert_equal(xr.load_dataset("resumed/scores.nc"), xr.load_dataset("whole/scores.nc"))


@pytest.mark.parametrize("change", ["model", "error", "record"])
def test_stages_of_another_job_are_not_used(bamcafe, configure, sst, contents, monkeypatch, change):
    with monkeypatch.context() as patch:
        patch.setattr(forecasts, "publish", interrupt)
        bamcafe("forecast", "tiny.toml", status=130)
    configure({"model": {"dt = 0.25": "dt = 0.5"}, "error": {"0.1": "0.2"}, "record": {}}[change])
    (sst + 0.01 * (change == "record")).to_csv("sst.csv")
    assert "Resumed" not in bamcafe("forecast", "tiny.toml").stderr
    assert len(contents("out/tiny")) == 4


def test_finished_records_are_not_fitted_again(bamcafe, records, monkeypatch):
    command, fits = ("forecast", "tiny.toml", "--data", "a.csv", "b.csv"), []

    def second_is_interrupted(self, obs, fit=bc.Forecaster.fit, **named):
        fits.append(obs)
        return interrupt() if len(fits) == 2 else fit(self, obs, **named)

    monkeypatch.setattr(bc.Forecaster, "fit", second_is_interrupted)
    bamcafe(*command, status=130)
    bamcafe(*command)
    assert len(fits) == 3
    assert sorted(path.name for path in Path("out/tiny").iterdir()) == ["a", "b"]
