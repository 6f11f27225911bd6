"""smooth(store=) and fit(store=), left alone."""

import json
import shutil
import tracemalloc
from pathlib import Path

import hypothesis
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import strategies as st

import bamcafe_ext as bc
from bamcafe_ext._runtime import resources
from bamcafe_ext.assimilation import store
from bamcafe_ext.learning import examples

pytest.importorskip("dask")
pytest.importorskip("zarr")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

OSCILLATOR = bc.models.RechargeOscillator()
RING = bc.models.Lorenz96(sites=8, dt=0.005)
SMALL = {"members": 10, "lag": 2, "seed": 0}


def damped(rate):
    return bc.Function(lambda x, t, dt, rng: x - rate * x * dt + rng.normal(0, 0.3, x.shape), ["T"], 0.5, spin_up=5)


@pytest.fixture(autouse=True)
def short_blocks(monkeypatch):
    monkeypatch.setattr(store, "_LONGEST_BLOCK", 8)


@pytest.fixture(scope="module")
def obs(record):
    return record(OSCILLATOR, ["T"], 20, 1)


@pytest.fixture
def finished(obs, tmp_path):
    bc.smooth(OSCILLATOR, obs, store=tmp_path / "run.zarr", **SMALL)
    return tmp_path / "run.zarr"


def contents(path):
    return {file: (file.stat().st_ino, file.read_bytes()) for file in path.rglob("*") if file.is_file()}


@hypothesis.settings(max_examples=6)
@hypothesis.given(rows=st.integers(1, 30), lag=st.integers(0, 5), trajectories=st.sampled_from([0, 3]))
@hypothesis.example(rows=17, lag=2, trajectories=3)  # the last block is shorter than the lag
@hypothesis.example(rows=16, lag=0, trajectories=3)
@hypothesis.example(rows=9, lag=50, trajectories=3)
def test_blocks_leave_no_seam(record, tmp_path_factory, rows, lag, trajectories):
    obs = bc.Observations(record(OSCILLATOR, ["T"], 30, 1).data[:rows], 0.2)
    settings = {"members": 6, "lag": lag, "trajectories": trajectories, "seed": 0}
    stored = bc.smooth(OSCILLATOR, obs, store=tmp_path_factory.mktemp("store"), **settings)
    xr.testing.assert_identical(stored.compute(), bc.smooth(OSCILLATOR, obs, **settings))


@pytest.mark.parametrize(
    ("model", "columns", "step", "start", "settings"),
    [
        (RING, ["u2", "u4", "u7"], 0.05, 0, {"dtype": "float32", "variables": ["u3", "u1"], "inflation": 1.05}),
        (RING, ["u2", "u4", "u7"], 0.05, 0, {"method": "perturbed", "localization": None, "scheme": "rk4"}),
        (OSCILLATOR, ["T"], 1, "1400-01-15", {"x0": np.arange(20).reshape(10, 2) / 20}),
        (damped(0.1), ["T"], 1, 0, {}),
    ],
)
def test_a_store_equals_the_result_in_memory(record, tmp_path, model, columns, step, start, settings):
    data = record(model, columns, 27, step, start).data
    data.iloc[7:17] = np.nan  # a whole chunk of innovations is NaN
    obs = bc.Observations(data.drop(data.index[20]), 0.2)
    expected = bc.smooth(model, obs, **SMALL, **settings)
    stored = bc.smooth(model, obs, store=tmp_path / "new" / "run.zarr", **SMALL, **settings)
    for part in ({"time": [9, 0, 25], "member": 1}, {"time": slice(None, 3, -2), "variable": [0]}, {"time": -1}):
        xr.testing.assert_identical(stored.isel(part).compute(), expected.isel(part))
    xr.testing.assert_identical(stored.compute(), expected)
    as_others_read_it = xr.open_zarr(tmp_path / "new" / "run.zarr", decode_times=xr.coders.CFDatetimeCoder(False, "us"))
    assert as_others_read_it.chunksizes["time"] == (8, 8, 8, 2)
    xr.testing.assert_identical(as_others_read_it.compute(), expected)


def test_a_finished_store_is_only_read(obs, finished):
    before = contents(finished)
    again = bc.smooth(OSCILLATOR, obs, store=finished, threads=2, **SMALL | {"seed": None})
    xr.testing.assert_identical(again.compute(), bc.smooth(OSCILLATOR, obs, **SMALL))
    assert contents(finished) == before


def test_other_settings_are_refused_by_name_and_nothing_is_lost(obs, finished):
    before, same = contents(finished), {"model": OSCILLATOR, "obs": obs, **SMALL}
    changes = [
        (name, {name: value})
        for name, value in {
            "model": OSCILLATOR.replace(frequency=0.156),
            "members": 11,
            "lag": 3,
            "trajectories": 2,
            "method": "perturbed",
            "inflation": 1.01,
            "variables": ["h", "T"],
            "dt": 0.1,
            "scheme": "rk4",
            "dtype": "float32",
            "seed": 1,
            "x0": np.eye(10, 2),
        }.items()
    ]
    changes += [
        ("observations", {"obs": bc.Observations(obs.data + 1e-12, 0.2)}),
        ("observations", {"obs": bc.Observations(obs.data[:-1], 0.2)}),
        ("observations", {"obs": bc.Observations(obs.data.set_axis(obs.data.index + 1), 0.2)}),
        ("error_std", {"obs": bc.Observations(obs.data, 0.3)}),
        ("operator", {"obs": bc.Observations(obs.data, 0.2, operator={"T": {"T": 2}})}),
    ]
    for name, change in changes:
        with pytest.raises(ValueError, match=f"other settings: {name}"):
            bc.smooth(**same | change, store=finished)
    assert contents(finished) == before


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_an_edited_step_function_is_refused(obs, tmp_path, dtype):
    for _ in range(2):
        bc.smooth(damped(0.1), obs, store=tmp_path, dtype=dtype, **SMALL)
    with pytest.raises(ValueError, match="step function"):
        bc.smooth(damped(0.101), obs, store=tmp_path, dtype=dtype, **SMALL)


def test_a_function_with_its_own_generator_can_reuse_its_store(obs, tmp_path):
    own = np.random.default_rng(0)
    model = bc.Function(lambda x, t, dt, rng: x / 2 + own.standard_normal(x.shape), ["T"], 1, spin_up=5)
    first = bc.smooth(model, obs, store=tmp_path, **SMALL).compute()
    xr.testing.assert_identical(bc.smooth(model, obs, store=tmp_path, **SMALL).compute(), first)


@pytest.mark.parametrize("name", ["notes.txt", "folder/notes.txt"])
def test_a_path_that_holds_something_else_is_left_alone(obs, tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="not a store"):
        bc.smooth(OSCILLATOR, obs, store=tmp_path / name.split("/")[0], **SMALL)
    assert contents(tmp_path) == before


def test_an_address_is_not_taken_for_a_folder(obs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="mounted file system"):
        bc.smooth(OSCILLATOR, obs, store="memory://run.zarr", **SMALL)
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "keep"),
    [
        ("samples/1.0.0", None),
        ("innovation/2.0", 8),
        (".checkpoint.npz", 0),
        (".checkpoint.npz", 600),
        (".bamcafe.json", 40),
    ],
)
def test_a_damaged_store_is_refused_and_not_read_as_nan(obs, finished, name, keep):
    content = (finished / name).read_bytes()
    (finished / name).unlink()
    if keep is not None:
        (finished / name).write_bytes(content[:keep])
    with pytest.raises(ValueError, match=f"damaged: {name}"):
        bc.smooth(OSCILLATOR, obs, store=finished, **SMALL)


def test_a_result_whose_store_was_deleted_says_so(obs, finished):
    result = bc.smooth(OSCILLATOR, obs, store=finished, **SMALL)
    shutil.rmtree(finished)
    with pytest.raises(FileNotFoundError, match="stay in place"):
        result.compute()


def test_reading_more_than_fits_in_memory_is_refused(obs, finished, monkeypatch):
    result = bc.smooth(OSCILLATOR, obs, store=finished, **SMALL)
    monkeypatch.setattr(resources, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(resources, "_available_memory", lambda: 1000)
    with pytest.raises(MemoryError, match=r"\.chunk\(time="):
        result["samples"].mean()
    assert result["samples"].chunk(time=5).mean().compute() == pytest.approx(result["smoothed_mean"].mean().item())


def test_a_store_from_a_newer_version_is_refused(obs, finished):
    (finished / ".bamcafe.json").write_text(json.dumps({"format_version": 2}))
    with pytest.raises(ValueError, match="newer version"):
        bc.smooth(OSCILLATOR, obs, store=finished, **SMALL)


def test_a_store_larger_than_the_disk_is_refused_before_any_work(record, tmp_path, monkeypatch):
    disk = shutil.disk_usage(tmp_path)._replace(free=70_000_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: disk)
    with pytest.raises(OSError, match=r"needs 32\d MB of disk, and 70 MB is free"):
        bc.smooth(OSCILLATOR, record(OSCILLATOR, ["T"], 1000, 1), members=10_000, trajectories=10_000, store=tmp_path)


def test_a_half_finished_store_of_version_1_resumes(tmp_path):
    """The archive holds the first 8 of these 20 rows. With no noise, the run depends on no random number."""
    shutil.unpack_archive(Path(__file__).with_name("store-version-1.zip"), tmp_path)
    model = OSCILLATOR.replace(noise_T=0, noise_h=0)
    obs = bc.Observations(pd.DataFrame({"T": np.arange(20) % 5 / 8}), 0.5)
    settings = {"members": 3, "lag": 2, "x0": [[1, 0], [0, 1], [-1, -0.5]]}
    first_chunk = (tmp_path / "samples/0.0.0").stat().st_ino
    assert np.isnan(xr.open_zarr(tmp_path)["smoothed_mean"][:, 0]).values.tolist() == [False] * 8 + [True] * 12
    resumed = bc.smooth(model, obs, store=tmp_path, **settings)
    assert (tmp_path / "samples/0.0.0").stat().st_ino == first_chunk
    whole = bc.smooth(model, obs, inflation=1, **settings)  # the store's value
    xr.testing.assert_allclose(resumed.compute(), whole, atol=1e-12)  # other CPUs' rounding


def test_fit_reuses_the_store_of_smooth_with_its_seed(record, tmp_path):
    obs, recipe = record(OSCILLATOR, ["T"], 100, 1), bc.Recipe(epochs=1, window=4, residuals="validation")
    seed = bc.smooth(OSCILLATOR, obs, members=20, store=tmp_path).attrs["seed"]
    before = contents(tmp_path)
    stored = bc.Forecaster(OSCILLATOR, 2, recipe=recipe, members=20).fit(obs, store=tmp_path)
    assert contents(tmp_path) == before
    expected = bc.Forecaster(OSCILLATOR, 2, recipe=recipe, members=20, seed=seed).fit(obs)
    xr.testing.assert_identical(stored.forecast().to_dataset(), expected.forecast().to_dataset())


def test_fit_never_holds_the_whole_store(record, tmp_path, monkeypatch):
    # The budgets shrink with the store, which is 64 MB here.
    monkeypatch.setattr(store, "_LONGEST_BLOCK", 100)
    monkeypatch.setattr(examples, "_BUDGET", 1 << 20)
    monkeypatch.setattr(examples, "_BYTES_READ_AT_ONCE", 1 << 20)
    monkeypatch.setattr("bamcafe_ext.learning.lags._VALUES_AT_ONCE", 1 << 15)
    recipe = bc.Recipe(epochs=1, window=4, hidden=4, residuals="validation")
    forecaster = bc.Forecaster(OSCILLATOR, 1, recipe=recipe, members=1000, trajectories=1000, lag=2, dt=1, seed=0)
    forecaster.fit(record(OSCILLATOR, ["T"], 60, 1), store=tmp_path / "imports")
    obs = record(OSCILLATOR, ["T"], 2000, 1)
    tracemalloc.start()
    forecaster.fit(obs, store=tmp_path / "run")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < forecaster.posterior["samples"].nbytes / 2
