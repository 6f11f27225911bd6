"""Time BAMCAFE beside its peers, and check that they compute the same statistics.

Writes results.json, results.md, speed.png and scaling.png. docs/performance.md gives the method. It needs Linux, and
the peers in this environment: pip install numba jax pypomp dapper==1.7.1

Each job is saved as it ends, and replaces only its own earlier result. The exit status is 1 if a job fails or a check
does. A missed speed target is only reported.
"""

import argparse
import importlib.util
import os
import sys
import time
import traceback
from pathlib import Path

from speed import record
from speed.measure import Options, in_new_process

ROOT = Path(__file__).resolve().parent.parent
JOBS = {  # each job's function, and the peers that it needs
    "lorenz96": ("speed.integration:lorenz96", ("numba", "jax")),
    "triad": ("speed.integration:triad", ("numba", "jax")),
    "typed": ("speed.typed:typed", ()),
    "smoother": ("speed.smoothing:sakov_oke", ("dapper",)),
    "localised": ("speed.smoothing:localised", ()),
    "crowded": ("speed.crowding:crowded", ()),
    "particles": ("speed.particles:particles", ("pypomp",)),
    "training": ("speed.training:training", ()),
    "kernels": ("speed.kernels:kernels", ()),
    "builds": ("speed.hardware:builds", ()),
    "threads": ("speed.hardware:threads", ()),
    "scaling": ("speed.scaling:scaling", ()),
}


def thread_counts(text: str) -> tuple[int, ...]:
    cores, words = len(os.sched_getaffinity(0)), text.split(",")
    if not all(word.strip().isdecimal() and 1 <= int(word) <= cores for word in words):
        raise argparse.ArgumentTypeError(f"give counts from 1 to {cores}, the cores here, with commas between")
    return tuple(sorted({1, *map(int, words)}))


def job_names(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",")]
    if unknown := [name for name in names if name not in JOBS]:
        raise argparse.ArgumentTypeError(f"{unknown[0]!r} is not a job. Choose from {', '.join(JOBS)}")
    return names


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add, usual = parser.add_argument, "1,2" if len(os.sched_getaffinity(0)) > 1 else "1"
    add("--out", type=Path, metavar="DIR", help="default: out/bench, or out/bench-quick")
    add("--threads", type=thread_counts, default=usual, metavar="1,2", help="the races use the largest")
    add("--only", type=job_names, default=list(JOBS), metavar="JOB,...", help=", ".join(JOBS))
    add("--quick", action="store_true", help="small sizes: tries the benchmark, and measures nothing of use")
    add("--publish", action="store_true", help="run nothing, and copy the results in DIR into docs/")
    given = parser.parse_args()
    given.out = given.out or ROOT / "out" / ("bench-quick" if given.quick else "bench")
    missing = {peer for job in given.only for peer in JOBS[job][1] if not importlib.util.find_spec(peer)}
    if missing and not given.publish:
        parser.error(f"cannot import {', '.join(sorted(missing))}. Run: pip install numba jax pypomp dapper==1.7.1")
    return given


def share_cores(threads: int) -> None:
    """Give every contender the same cores, OpenMP its default way of waiting, and BAMCAFE its own choices."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:threads])
    for name in ("OMP_WAIT_POLICY", "BAMCAFE_COMPILE"):
        os.environ.pop(name, None)
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"):
        os.environ[name] = str(threads)


def run(jobs: list[str], options: Options, out: Path) -> int:
    from speed import report

    path, crashed = out / "results.json", []
    results = record.continued(path)
    share_cores(options.threads)
    for job in jobs:
        print(f"{job:<10}", end="", file=sys.stderr, flush=True)
        conditions, began = record.conditions(options), time.perf_counter()
        try:
            results["jobs"][job] = conditions | in_new_process(JOBS[job][0], options)
        except Exception:  # the other jobs are still worth their time
            traceback.print_exc()
            crashed.append(job)
            continue
        record.save(results, path)
        print(f"{time.perf_counter() - began:5.0f} s", file=sys.stderr)
    print(report.write(results, out), f"\nWritten to {out}")
    problems = [f"The job {job} failed. Any result shown for it is an earlier one." for job in crashed]
    for problem in (problems := problems + report.failed_checks(results)):
        print(problem, file=sys.stderr)
    return 1 if problems else 0


def main() -> int:
    given = arguments()
    try:
        if not given.publish:
            return run(given.only, Options(given.threads, given.quick), given.out)
        from speed import report

        report.publish(record.load(given.out / "results.json"), list(JOBS), ROOT / "docs")
    except (record.Refusal, OSError) as error:
        print(error, file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
