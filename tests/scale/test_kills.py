"""A store survives kills, a full disk and a rival."""

import errno
import fcntl
import multiprocessing
import os
import signal
import sys
import time

import numpy as np
import pytest
import xarray as xr

import bamcafe_ext as bc
from bamcafe_ext.assimilation import store

pytest.importorskip("dask")
pytest.importorskip("zarr")

RING = bc.models.Lorenz96(sites=8, dt=0.005)
SETTINGS = {"members": 32, "lag": 2, "method": "perturbed", "seed": 0}
KILLS, BLOCK, BLOCKS = 20, 8, 60
BUSY = 3
PATIENCE = 60  # seconds, for what takes less than one


@pytest.fixture(autouse=True)
def short_blocks(monkeypatch):
    monkeypatch.setattr(store, "_LONGEST_BLOCK", BLOCK)


@pytest.fixture(scope="module")
def obs(record):
    return record(RING, ["u2", "u4", "u6", "u8"], BLOCK * BLOCKS - 3, 0.05)


@pytest.fixture(scope="module")
def short(obs, tmp_path_factory):
    short = bc.Observations(obs.data.iloc[: 2 * BLOCK + 3], 0.2)
    bc.smooth(RING, short, store=tmp_path_factory.mktemp("imports"), **SETTINGS)  # the children inherit them
    return short


def files(path):
    """The checkpoint is a zip archive, which holds the time at which it was written."""
    return {
        str(file.relative_to(path)): None if file.suffix == ".npz" else file.read_bytes()
        for file in path.rglob("*")
        if file.is_file()
    }


def rows_done(path):
    if not (path / ".checkpoint.npz").exists():
        return 0
    with np.load(path / ".checkpoint.npz") as checkpoint:
        return int(checkpoint["cycles"])


def test_twenty_kills_at_random_moments_change_no_bit(obs, short, fork, tmp_path):
    started = time.monotonic()
    bc.smooth(RING, obs, store=tmp_path / "alone", **SETTINGS)
    seconds_per_block = (time.monotonic() - started) / BLOCKS

    def run(threads):
        """Says when it is under way. It stops at its third block, so that work is left for all the kills."""
        compute, blocks = store._block, []

        def announced(*arguments):
            blocks.append(None)
            if len(blocks) == 1:
                began.release()
            if len(blocks) == BLOCKS // KILLS:
                time.sleep(PATIENCE)
            return compute(*arguments)

        store._block = announced
        bc.smooth(RING, obs, store=tmp_path / "killed", threads=threads, **SETTINGS)

    done = []
    for number, delay in enumerate(np.random.default_rng(0).uniform(0, 2 * seconds_per_block, KILLS)):
        began = multiprocessing.get_context("fork").Semaphore(0)
        child = fork(run, 1 + number % 2)
        assert began.acquire(timeout=PATIENCE)
        time.sleep(delay)
        child.kill()
        child.join()
        assert child.exitcode == -signal.SIGKILL
        done.append(rows_done(tmp_path / "killed"))
    assert done == sorted(done)
    assert 0 < done[-1] < len(obs)
    resumed = bc.smooth(RING, obs, store=tmp_path / "killed", **SETTINGS)
    assert files(tmp_path / "killed") == files(tmp_path / "alone")
    xr.testing.assert_identical(resumed.compute(), bc.smooth(RING, obs, **SETTINGS))


@pytest.mark.parametrize("writes", [0, 38, 39, 46, 58])
def test_a_kill_while_the_store_is_laid_out_or_first_written_is_harmless(short, fork, tmp_path, writes):
    def run():
        countdown = iter(range(writes))
        os.fsync = lambda file: next(countdown, None) is None and os.kill(os.getpid(), signal.SIGKILL)
        bc.smooth(RING, short, store=tmp_path, **SETTINGS)

    child = fork(run)
    child.join(PATIENCE)
    assert child.exitcode == -signal.SIGKILL
    resumed = bc.smooth(RING, short, store=tmp_path, **SETTINGS)
    xr.testing.assert_identical(resumed.compute(), bc.smooth(RING, short, **SETTINGS))
    assert not list(tmp_path.rglob("*.tmp"))


def test_a_run_resumes_once_a_full_disk_has_room(short, tmp_path, monkeypatch):
    def full(file):
        if rows_done(tmp_path):
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(OSError, match="No space"):
            bc.smooth(RING, short, store=tmp_path, **SETTINGS)
    assert rows_done(tmp_path) == BLOCK
    resumed = bc.smooth(RING, short, store=tmp_path, **SETTINGS)
    xr.testing.assert_identical(resumed.compute(), bc.smooth(RING, short, **SETTINGS))


def test_a_second_run_is_refused_while_the_first_writes(short, fork, tmp_path):
    writing, go_on = (multiprocessing.get_context("fork").Event() for _ in range(2))

    def run():
        compute = store._block
        store._block = lambda *arguments: (writing.set(), go_on.wait(PATIENCE), compute(*arguments))[-1]
        bc.smooth(RING, short, store=tmp_path, **SETTINGS)

    first = fork(run)
    assert writing.wait(PATIENCE)
    with pytest.raises(ValueError, match="Another run is writing"):
        bc.smooth(RING, short, store=tmp_path, **SETTINGS)
    go_on.set()
    first.join(PATIENCE)
    assert first.exitcode == 0
    xr.testing.assert_identical(xr.open_zarr(tmp_path).compute(), bc.smooth(RING, short, **SETTINGS))


def test_of_runs_that_start_together_with_other_seeds_one_wins_whole(short, fork, tmp_path):
    together = multiprocessing.get_context("fork").Barrier(3)

    def run(seed):
        together.wait(PATIENCE)
        try:
            bc.smooth(RING, short, store=tmp_path / "run", **SETTINGS | {"seed": seed})
        except ValueError as error:
            sys.exit(BUSY if "Another run" in str(error) or "other settings: seed" in str(error) else 1)

    children = [fork(run, seed) for seed in range(3)]
    codes = [child.join(PATIENCE) or child.exitcode for child in children]
    assert sorted(codes) == [0, BUSY, BUSY]
    expected = bc.smooth(RING, short, **SETTINGS | {"seed": codes.index(0)})
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "run").compute(), expected)


def test_a_file_system_without_locks_gives_a_warning(short, tmp_path, monkeypatch):
    def unsupported(file, operation):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    with pytest.warns(UserWarning, match="without locks"):
        bc.smooth(RING, short, store=tmp_path, **SETTINGS)
    assert rows_done(tmp_path) == len(short)
