"""Peak memory of jobs that outgrow it: python benchmarks/memory.py [CASE ...] [--folder DIR].

Each run has a new process, and its peak is that process's largest resident size, imports included. The cases need
Linux, 10 GB of disk, which is freed afterwards, and 9 GB of memory. A missed target gives the exit status 1.
"""

import argparse
import multiprocessing
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import bamcafe_ext as bc

# Ten times the paper's step, which saves time and has no bearing on memory.
MODEL = bc.models.Lorenz96(dt=0.01)
START = np.linspace(-1, 1, 40)
PAPER_ROWS = 8_000


def ensemble(folder: Path) -> tuple[str, bool]:
    size, peak = measured(_write_ensemble, folder)
    return f"{size / 1e9:.1f} GB written to Zarr with a peak of {peak / 1e6:.0f} MB", size >= 1e10 and peak < 1.5e9


def _write_ensemble(folder: Path) -> int:
    import dask

    paths = bc.simulate(MODEL, START, duration=10, save_every=0.01, members=31_250, chunks=250, seed=0)
    with tempfile.TemporaryDirectory(dir=folder) as store, dask.config.set(num_workers=2):
        paths.to_zarr(store, zarr_format=2, encoding={"state": {"compressors": None}})
        np.testing.assert_array_equal(xr.open_zarr(store)["state"][:, -1], paths[:, -1])
        return _size(store)


def smoother(folder: Path) -> tuple[str, bool]:
    (small, short), (large, long) = (measured(_smooth, folder, rows) for rows in (PAPER_ROWS, 10 * PAPER_ROWS))
    return (
        f"{PAPER_ROWS:,} rows ({small / 1e6:.0f} MB stored) peak at {short / 1e6:.0f} MB, and ten times as many "
        f"({large / 1e6:,.0f} MB stored) at {long / 1e6:.0f} MB: {long / short:.2f} times as high"
    ), long <= 1.2 * short


def _smooth(folder: Path, rows: int) -> int:
    """The paper's network of observations, 300 members, lag of 16 and 50 trajectories, in single precision."""
    with tempfile.TemporaryDirectory(dir=folder) as store:
        result = bc.smooth(MODEL, _record(rows), localization=3, taper="boxcar", dtype="float32", seed=0, store=store)
        assert np.isfinite(result["samples"][-1]).all()
        return _size(store)


def _record(rows: int) -> bc.Observations:
    truth = bc.simulate(MODEL, duration=(rows - 1) * 0.05, save_every=0.05, variables=MODEL.variables[1::2], seed=0)
    truth += np.random.default_rng(0).standard_normal(truth.shape, np.float32)
    return bc.Observations(truth, error_std=1)


def refusal(folder: Path) -> tuple[str, bool]:
    obs = bc.Observations(pd.DataFrame({"u1": 0.0}, np.arange(2_000_000) / 20), error_std=1)
    lines, slowest = [], 0.0
    for request in (
        lambda: bc.simulate(MODEL, duration=100, save_every=0.01, members=10**7),
        lambda: bc.smooth(MODEL, obs, trajectories=300),
    ):
        started = time.perf_counter()
        try:
            request()
        except MemoryError as error:
            slowest = max(slowest, seconds := time.perf_counter() - started)
            lines.append(f"\n  after {1000 * seconds:.0f} ms: {error}")
    return "".join(lines), len(lines) == 2 and slowest < 1


def indices(folder: Path) -> tuple[str, bool]:
    (size, same), peak = measured(_large_result)
    verdict = "equal" if same else "DIFFER FROM"
    return (
        f"{size:,} values in one array, with a peak of {peak / 1e9:.1f} GB; its first and last members {verdict} "
        "those run in small chunks"
    ), same and size > 2**31


def _large_result() -> tuple[int, bool]:
    """The last 13 saved times lie wholly past the 2³¹st value."""
    settings: dict[str, Any] = {"duration": 10, "save_every": 0.01, "members": 54_400, "dtype": "float32", "seed": 0}
    whole, lazy = bc.simulate(MODEL, START, **settings), bc.simulate(MODEL, START, chunks=100, **settings)
    return whole.size, all(np.array_equal(whole[:, part], lazy[:, part]) for part in (slice(100), slice(-100, None)))


def measured(job: Callable[..., Any], *arguments: Any) -> tuple[Any, int]:
    """The result of a job in a new process, and that process's peak in bytes."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(job, *arguments).result(), process.submit(_peak).result()


def _peak() -> int:
    """From Linux's own table, since getrusage starts a new process at its parent's peak."""
    words = Path("/proc/self/status").read_text().split()
    return 1024 * int(words[words.index("VmHWM:") + 1])


def _size(folder: str) -> int:
    return sum(file.stat().st_size for file in Path(folder).rglob("*") if file.is_file())


def main() -> int:
    cases = {case.__name__: case for case in (refusal, ensemble, indices, smoother)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"{', '.join(cases)}; by default all")
    parser.add_argument("--folder", type=Path, default=Path(), help="where the stores are written")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(cases):
        parser.error(f"There is no case {min(unknown)!r}. Choose from {', '.join(cases)}.")
    missed = 0
    for name in arguments.cases or cases:
        text, met = cases[name](arguments.folder)
        print(f"{name} ({'met' if met else 'MISSED'}): {text}", flush=True)
        missed += not met
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
