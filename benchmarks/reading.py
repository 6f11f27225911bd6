"""Time and memory of read_table beside pandas.read_csv: python benchmarks/reading.py [--rows N].

Time is the least CPU time of several readings. Memory is the rise in the peak resident size of a new process.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bamcafe_ext as bc

READERS = {"pandas": lambda path, marks: pd.read_csv(path, **marks), "bamcafe": lambda path, _: bc.read_table(path)}
MARKS: dict[str, dict[str, Any]] = {"semicolons": {"sep": ";", "decimal": ","}, "spaces": {"sep": r"\s+"}}


def tables(rows: int) -> Iterator[tuple[str, pd.DataFrame]]:
    generator = np.random.default_rng(0)
    exact = pd.DataFrame(generator.normal(size=(rows, 4)), columns=list("abcd"))
    values, hours = exact.round(3), pd.Series(pd.date_range("1960-01-01", periods=rows, freq="h"), name="time")
    yield "ISO times", pd.concat([hours, values], axis=1)
    yield "one column", pd.concat([hours, values["a"]], axis=1)
    yield "all 17 digits", pd.concat([hours, exact], axis=1)
    yield "gaps and marks", pd.concat([hours, values.mask(exact > 2).mask(exact < -2, -999)], axis=1)
    yield "semicolons", pd.concat([hours.dt.strftime("%d.%m.%Y %H:%M"), values], axis=1)
    yield "numbers as times", pd.concat([pd.Series(np.arange(rows) / 20, name="t"), values], axis=1)
    parts = pd.DataFrame({part: getattr(hours.dt, part) for part in ("year", "month", "day", "hour")})
    yield "spaces", pd.concat([parts, values], axis=1)
    long = {"site": [f"S{row % 20}" for row in range(rows)], "time": hours.to_numpy()[np.arange(rows) // 20]}
    yield "20 sites", pd.DataFrame(long).join(values)


def resident(measure: str) -> int:
    return int(Path("/proc/self/status").read_text().partition(f"{measure}:")[2].split()[0]) * 1024


def measure(reader: str, path: Path) -> None:
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak of the imports
    before, seconds, peaks = resident("VmRSS"), [], []
    for _ in range(3):
        start = time.process_time()
        READERS[reader](path, MARKS.get(path.stem, {}))
        seconds.append(time.process_time() - start)
        peaks.append(resident("VmHWM") - before)
    print(min(seconds), peaks[0] / 1e6)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=500_000)
    parser.add_argument("--measure", nargs=2, metavar=("READER", "FILE"), help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        measure(arguments.measure[0], Path(arguments.measure[1]))
        return
    print(f"{arguments.rows:,} rows, pandas {pd.__version__}\n")
    print("| File | `read_csv` | `read_table` | Time | Memory |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables(arguments.rows):
            path = Path(folder, f"{name}.csv")
            table.to_csv(path, index=False, **({"sep": " "} if name == "spaces" else MARKS.get(name, {})))
            runs = ([sys.executable, __file__, "--measure", reader, str(path)] for reader in READERS)
            theirs, ours = (np.array(subprocess.check_output(run).split(), float) for run in runs)
            costs = " | ".join(f"{seconds:.2f} s, {megabytes:.0f} MB" for seconds, megabytes in (theirs, ours))
            print(f"| {name} | {costs} | {ours[0] / theirs[0]:.1f}× | {ours[1] / theirs[1]:.1f}× |", flush=True)


if __name__ == "__main__":
    main()
