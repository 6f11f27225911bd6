"""Ctrl-C, forks, Python threads, and the cores and memory that a container allows."""

import multiprocessing
import os
import resource
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bamcafe_ext as bc
from bamcafe_ext._runtime import resources
from bamcafe_ext._runtime.seeds import Purpose
from bamcafe_ext.models.integration import Integration

RING = bc.models.Lorenz96(dt=0.005)
TYPED = bc.Equations({"u": "(u[1] - u[-2])*u[-1] - u + 4"}, noise={"u": 1}, sites=40, dt=0.005)
X0 = np.random.default_rng(0).normal(size=(64, 40))
PATIENCE = 60  # seconds, for what takes less than one


def zeros(times):
    return bc.Observations(pd.DataFrame(0.0, times, RING.variables[::2]), error_std=2)


def both(model=RING, seed=0):
    """Jobs that are large enough for two threads."""
    paths = bc.simulate(model, X0, duration=1, seed=seed, threads=2)
    return paths.values, bc.smooth(model, zeros(np.arange(10) / 10), x0=X0, members=64, seed=seed, threads=2)


def assert_same(one, other):
    np.testing.assert_array_equal(one[0], other[0])
    xr.testing.assert_identical(one[1], other[1])


# Each would run for a minute or more.
LONG_JOBS = {
    "simulate": lambda threads: bc.simulate(RING, X0, duration=1e6, threads=threads),
    "simulate equations": lambda threads: bc.simulate(TYPED, X0, duration=1e6, threads=threads),
    "spin up": lambda threads: bc.simulate(TYPED.replace(spin_up=1e6), duration=1, members=64, threads=threads),
    "smooth over a long gap": lambda threads: bc.smooth(RING, zeros([0, 1e6]), x0=X0, members=64, threads=threads),
    "smooth many rows": lambda threads: bc.smooth(
        RING, zeros(np.arange(50_000) / 200), x0=X0[0], members=4000, lag=1, variables=["u1"], threads=threads
    ),
}


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("job", LONG_JOBS)
def test_ctrl_c_stops_a_native_loop_and_leaves_the_process_usable(job, threads):
    expected, sent, over = both(), [], threading.Event()

    def press():
        start = time.process_time()
        while time.process_time() < start + 0.15:  # by then the loop is under way
            if over.wait(0.01):
                return
        sent.append(time.process_time())
        os.kill(os.getpid(), signal.SIGINT)

    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    try:
        threading.Thread(target=press).start()
        with pytest.raises(KeyboardInterrupt):
            LONG_JOBS[job](threads)
    finally:
        over.set()
        signal.signal(signal.SIGINT, earlier)
    assert time.process_time() - sent[0] < threads  # one second, in CPU time, which a busy machine does not stretch
    assert_same(both(), expected)


def test_a_child_forked_after_openmp_was_used_finishes(fork):
    expected, (receiver, sender) = both(), multiprocessing.Pipe(duplex=False)
    fork(lambda: sender.send(both()))
    assert receiver.poll(PATIENCE)
    assert_same(receiver.recv(), expected)
    assert_same(both(), expected)


def test_a_child_forked_while_another_thread_computes_finishes(fork):
    expected, (receiver, sender), stop = both(), multiprocessing.Pipe(duplex=False), threading.Event()

    def busy():
        while not stop.is_set():
            bc.simulate(RING, X0, duration=50, threads=2)

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(busy)
        time.sleep(0.05)
        fork(lambda: sender.send(both()))
        stop.set()
        running.result()
    assert receiver.poll(PATIENCE)
    assert_same(receiver.recv(), expected)


def test_python_threads_each_get_what_they_would_get_alone():
    calls = [(model, seed) for model in (RING, TYPED) for seed in range(3)]
    together = threading.Barrier(len(calls))
    with ThreadPoolExecutor(len(calls)) as pool:
        results = list(pool.map(lambda call: (together.wait(PATIENCE), both(*call))[1], calls))
    for call, result in zip(calls, results, strict=True):
        assert_same(result, both(*call))


def test_python_threads_each_fit_the_forecaster_that_they_would_alone(record):
    model, recipe = bc.models.RechargeOscillator(), bc.Recipe(epochs=1, window=4, residuals="validation")
    obs = record(model, ["T"], 100, 1)

    def forecast(seed):
        return bc.Forecaster(model, 2, recipe=recipe, members=20, seed=seed).fit(obs).forecast().to_dataset()

    alone = [forecast(seed) for seed in range(3)]
    with ThreadPoolExecutor(3) as pool:
        for result, expected in zip(pool.map(forecast, range(3)), alone, strict=True):
            xr.testing.assert_identical(result, expected)


@pytest.fixture
def host(tmp_path, monkeypatch):
    """Makes the process see a 64-core host with these kernel files."""
    monkeypatch.setattr(resources, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(range(64)), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)

    def write(groups, files):
        for name, text in {"../../../proc/self/cgroup": groups, **files}.items():
            path = (tmp_path / "sys/fs/cgroup" / name).resolve()
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"{text}\n")

    return write


@pytest.mark.parametrize(
    ("groups", "files", "threads"),
    [
        ("0::/", {"cpu.max": "200000 100000"}, 2),
        ("0::/", {"cpu.max": "50000 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/pod/box", {"pod/cpu.max": "200000 100000", "pod/box/cpu.max": "max 100000"}, 2),
        ("0::/pod/box", {"other/cpu.max": "200000 100000"}, 64),
        ("3:cpu,cpuacct:/docker/1\n2:cpuset:/", {"cpu/cpu.cfs_quota_us": 200000, "cpu/cpu.cfs_period_us": 100000}, 2),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 64),
        ("", {}, 64),
    ],
)
def test_the_default_threads_keep_to_a_cgroup_quota(host, groups, files, threads):
    host(groups, files)
    assert resources.resolve_threads(None) == threads
    assert resources.resolve_threads(7) == 7


@pytest.mark.parametrize(("value", "threads"), [("3", 3), ("3,1", 3), ("100", 64), ("0", 64), ("many", 64)])
def test_the_default_threads_keep_to_omp_num_threads(host, monkeypatch, value, threads):
    monkeypatch.setenv("OMP_NUM_THREADS", value)
    assert resources.resolve_threads(None) == threads


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/job", {"job/memory.max": 500_000_000, "job/memory.stat": "anon 400000000\nfile 90000000"}),
        ("4:memory:/job", {"memory/memory.limit_in_bytes": 500_000_000, "memory/memory.stat": "total_rss 400000000"}),
    ],
)
def test_memory_is_what_the_cgroup_has_left(host, groups, files):
    host(groups, files)
    with pytest.raises(MemoryError, match=r"needs 3\d\d MB of memory, and 100 MB is free"):
        bc.simulate(RING, X0[0], duration=1, save_every=0.01, members=10_000)


def test_memory_is_what_ulimit_has_left(fork):
    psutil = pytest.importorskip("psutil")

    def run():
        resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 200_000_000,) * 2)
        with pytest.raises(MemoryError, match="chunks="):
            bc.simulate(RING, X0[0], duration=1, save_every=0.01, members=10_000)

    child = fork(run)
    child.join(PATIENCE)
    assert child.exitcode == 0


def test_an_ensemble_too_large_for_memory_is_refused_with_its_size():
    # 10,001 times × 10⁷ members × 40 variables × 8 bytes, and the states
    with pytest.raises(MemoryError, match=r"needs 32,0\d\d\.\d GB of memory.*chunks=N"):
        bc.simulate(RING, duration=100, save_every=0.01, members=10**7)


def test_a_posterior_too_large_for_memory_is_refused_with_its_size():
    # Two arrays of 200,000 rows × 50,000 trajectories × 40 variables × 8 bytes
    with pytest.raises(MemoryError, match=r"needs 6,40\d\.\d GB of memory.*store=PATH"):
        bc.smooth(RING, zeros(np.arange(200_000) / 20), members=50_000, trajectories=50_000, lag=0)


def test_members_past_32_bits_have_their_own_noise():
    run = Integration.checked(RING, None, "euler", None, "float32", 0, 1)
    legs = run.legs(0, np.array([0.05]))
    ends = [run.paths(X0[:1], legs, [0], Purpose.SIMULATION, first).item() for first in (0, 2**31, 2**32, 2**33)]
    assert len(set(ends)) == 4


def test_more_than_two_billion_values_can_be_asked_for_in_chunks():
    pytest.importorskip("dask")
    lazy = bc.simulate(RING, X0[0], duration=0.005, members=2**25, chunks=2**14, dtype="float32", seed=0)
    assert lazy.size > 2**31
    np.testing.assert_array_equal(lazy[0, -1], X0[0].astype("float32"))
