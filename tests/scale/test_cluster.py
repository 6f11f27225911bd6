"""Work on two worker processes gives the numbers of one process."""

import logging
import os
import signal
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bamcafe_ext as bc
from bamcafe_ext._runtime.cluster import on_workers
from bamcafe_ext._runtime.resources import resolve_threads

dask, distributed = pytest.importorskip("dask"), pytest.importorskip("distributed")

RING = bc.models.Lorenz96(sites=8, dt=0.005)
OSCILLATOR = bc.models.RechargeOscillator()
ENSEMBLE = {"duration": 1, "save_every": 0.25, "members": 250, "seed": 5}


@pytest.fixture(scope="module")
def cluster():
    """Two worker processes of one core each, on the loopback address."""
    with (
        # In place of Dask's own OMP_NUM_THREADS=1, which would hide a job that takes too many threads.
        mock.patch.dict(os.environ, OMP_NUM_THREADS="2"),
        dask.config.set({"distributed.nanny.pre-spawn-environ.OMP_NUM_THREADS": 2}),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            scheduler_port=0,
            dashboard_address=None,
            # The scheduler serves its health page even with no dashboard, by default on every interface.
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster


@pytest.fixture
def client(cluster):
    """Not the default client, so whatever does not ask for it runs in this process."""
    with distributed.Client(cluster, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
        yield client


def tasks_done(client):
    return client.run(lambda dask_worker: dask_worker.state.executed_count)


def threads_running(client):
    return client.run(lambda: len(list(Path("/proc/self/task").iterdir())))


def test_the_cluster_listens_on_the_loopback_address_alone(client):
    import psutil

    processes = [psutil.Process(number) for number in (os.getpid(), *client.run(os.getpid).values())]
    sockets = [socket for process in processes for socket in process.net_connections() if socket.status == "LISTEN"]
    assert {socket.laddr.ip for socket in sockets} == {"127.0.0.1"}


def test_a_chunked_ensemble_equals_the_plain_one(client):
    before = tasks_done(client)
    spread = bc.simulate(RING, chunks=20, **ENSEMBLE).compute(scheduler=client)
    assert all(count > before[worker] for worker, count in tasks_done(client).items())
    xr.testing.assert_identical(spread, bc.simulate(RING, **ENSEMBLE))


def test_killing_a_worker_halfway_changes_no_bit(client, tmp_path):
    def kill_once(chunk, block_id=None):
        if block_id[1] == 6 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
        return chunk

    workers = set(client.run(os.getpid).values())
    lazy = bc.simulate(RING, chunks=20, **ENSEMBLE).data
    result = lazy.map_blocks(kill_once, meta=np.empty((0, 0, 0))).compute(scheduler=client)
    assert int((tmp_path / "killed").read_text()) in workers
    np.testing.assert_array_equal(result, bc.simulate(RING, **ENSEMBLE).values)


def test_jobs_survive_the_worker_that_holds_their_shared_data(client, tmp_path):
    def job(shared, number):
        if number == 3 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return shared[number]

    assert on_workers(client, job, np.arange(8) ** 2, range(8)) == [0, 1, 4, 9, 16, 25, 36, 49]
    assert (tmp_path / "killed").exists()


@pytest.mark.filterwarnings("error")
def test_jobs_with_large_shared_data_run_side_by_side(client, tmp_path):
    def meet(shared, number):
        (tmp_path / str(os.getpid())).touch()
        give_up = time.monotonic() + 30
        while len(list(tmp_path.iterdir())) < 2 and time.monotonic() < give_up:
            time.sleep(0.01)
        return os.getpid()

    assert len(set(on_workers(client, meet, np.ones(4_000_000), range(2)))) == 2


def test_an_error_on_a_worker_arrives_whole(client):
    x0 = np.array([[0.0], [0.0], [10.0]])
    with pytest.raises(bc.DivergenceError, match="member 2") as raised:
        on_workers(client, lambda model, x0: bc.simulate(model, x0, duration=1), bc.Equations({"x": "x**3"}), [x0])
    assert (raised.value.member, raised.value.variable) == (2, "x")


def test_a_task_takes_one_thread_by_default(client):
    assert set(client.run(lambda: os.environ["OMP_NUM_THREADS"]).values()) == {"2"}
    assert client.submit(resolve_threads, None).result() == 1


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="counts threads in /proc")
def test_calibration_is_the_same_and_starts_no_threads_on_the_workers(client, record):
    # Large enough that the core would use a second thread, which OpenMP then keeps.
    obs, settings = record(RING, ["u2", "u4", "u6", "u8"], 40, 0.05), {"members": 200, "seed": 0, "threads": 2}
    x0 = bc.simulate(RING, duration=0, members=200, seed=0)
    on_workers(client, lambda shared, job: job, None, range(4))
    done, threads = tasks_done(client), threads_running(client)
    spread = bc.calibrate(RING, obs, ["forcing", "damping"], x0=x0, client=client, **settings)
    assert sum(tasks_done(client).values()) - sum(done.values()) >= 6
    assert threads_running(client) == threads
    alone = bc.calibrate(RING, obs, ["forcing", "damping"], x0=x0, **settings)
    pd.testing.assert_frame_equal(spread.table, alone.table, check_exact=True)
    assert (spread.model, spread.log_likelihood) == (alone.model, alone.log_likelihood)


def test_the_forecaster_is_the_same(client, record, tmp_path):
    obs, recipe = record(OSCILLATOR, ["T"], 200, 1), bc.Recipe(epochs=2, window=4, hidden=8, folds=3)
    settings = {"leads": 3, "recipe": recipe, "members": 20, "seed": 0, "threads": 1}
    done = tasks_done(client)
    spread = bc.Forecaster(OSCILLATOR, **settings).fit(obs, client=client, store=tmp_path / "run.zarr")
    # Which worker gets a short task is up to Dask. A test above shows that jobs can run side by side.
    assert sum(tasks_done(client).values()) - sum(done.values()) >= spread.history.sizes["network"] >= 3
    alone = bc.Forecaster(OSCILLATOR, **settings).fit(obs)
    xr.testing.assert_identical(spread.history, alone.history)
    xr.testing.assert_identical(spread.forecast().to_dataset(), alone.forecast().to_dataset())


def test_training_takes_one_thread_on_a_worker(client, record, tmp_path):
    def network(inputs, outputs):
        import torch

        (tmp_path / f"{os.getpid()} {torch.get_num_threads()}").touch()
        return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.LazyLinear(outputs))

    # With this `hidden` and `batch_size`, a lone process takes both its threads.
    recipe = bc.Recipe(epochs=1, window=4, folds=2, network=network, hidden=128, batch_size=128)
    forecaster = bc.Forecaster(OSCILLATOR, 2, recipe=recipe, members=20, seed=0, threads=2)
    forecaster.fit(record(OSCILLATOR, ["T"], 200, 1), client=client)
    seen = [tuple(map(int, mark.name.split())) for mark in tmp_path.iterdir()]
    assert {threads for process, threads in seen if process != os.getpid()} == {1}


def test_workers_read_a_store_from_a_relative_path(client, record, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    obs = record(OSCILLATOR, ["T"], 30, 1)
    stored = bc.smooth(OSCILLATOR, obs, members=10, seed=0, store="run.zarr").chunk(time=7)
    xr.testing.assert_identical(stored.compute(scheduler=client), bc.smooth(OSCILLATOR, obs, members=10, seed=0))


def test_an_address_is_not_a_client(record):
    with pytest.raises(TypeError, match=r"dask\.distributed\.Client"):
        bc.calibrate(OSCILLATOR, record(OSCILLATOR, ["T"], 30, 1), ["frequency"], client="scheduler")
