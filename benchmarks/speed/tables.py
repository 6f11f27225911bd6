"""The results as Markdown tables. Each function takes the jobs that have run."""

from collections.abc import Iterable, Sequence

from speed.measure import Result
from speed.targets import (
    MOST_COMPILE_SECONDS,
    MOST_CROWDED,
    MOST_EXPONENT,
    MOST_MEGABYTES,
    MOST_SLOWDOWN,
    RACES,
    TARGETS,
    like_for_like,
    races_of,
    variant,
)

_PREDICTED_CORES = 64


def figure(value: float) -> str:
    """Three significant digits, with no exponent."""
    return f"{float(f'{value:.3g}'):,g}" if value < 1e5 else f"{value:,.0f}"


def duration(seconds: float) -> str:
    return f"{figure(1e3 * seconds)} ms" if seconds < 1 else f"{figure(seconds)} s"


def _time(entry: Result) -> str:
    return duration(entry["seconds"]) + (" (scaled)" if entry["note"] else "")


def _verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (header, ["---"] * len(header), *rows))


def targets(jobs: Result) -> str:
    races, rows = races_of(jobs), []
    for target in (target for target in TARGETS if target.race in races):
        if target.ours not in races[target.race]:  # an older result
            continue
        ours, theirs = (
            races[target.race][target.ours],
            races.get(target.rival_race or target.race, {}).get(target.rival),
        )
        job = ", ".join([RACES[target.race], *variant(target.ours)])
        rival = target.rival + (" on the first row" if target.rival_race else "")
        faster = target.speed_up >= 1
        goal = f"at least {target.speed_up:g}×" if faster else f"at most {1 / target.speed_up:g}×"
        if theirs is None:
            rows.append((job, _time(ours), rival, "not run", "", goal, ""))
            continue
        ratio = theirs["seconds"] / ours["seconds"]
        result = f"{figure(ratio)}× as fast" if faster else f"{figure(1 / ratio)}× the time"
        rows.append((job, _time(ours), rival, _time(theirs), result, goal, _verdict(ratio >= target.speed_up)))
        if target.race == "localised":
            peak = jobs["localised"]["megabytes"]
            limit = f"under {MOST_MEGABYTES:,} MB"
            rows.append(("Its peak memory", f"{peak:,.0f} MB", "", "", "", limit, _verdict(peak < MOST_MEGABYTES)))
        if target.ours == "typed matched":
            seconds, limit = jobs["typed"]["compile_seconds"][target.race], f"under {MOST_COMPILE_SECONDS} s"
            rows.append(
                ("Compiling it", duration(seconds), "", "", "", limit, _verdict(seconds < MOST_COMPILE_SECONDS))
            )
    for load in jobs["crowded"]["loads"] if "crowded" in jobs else ():
        job = f"Localised smoother, 200 cycles, beside {load['busy']} busy process{'es' * (load['busy'] != 1)}"
        ratio = load["two"] / load["one"]
        result = (f"{figure(ratio)}× the time", f"at most {MOST_SLOWDOWN}×", _verdict(ratio <= MOST_SLOWDOWN))
        rows.append((job, duration(load["two"]), "one thread", duration(load["one"]), *result))
    return _table(("Job", "BAMCAFE", "Against", "Its time", "Result", "Target", "Verdict"), rows)


def contenders(jobs: Result) -> str:
    rows = []
    for race, times in races_of(jobs).items():
        base = times.get("BAMCAFE") or times.get("built-in")
        for place, (name, entry) in enumerate(times.items() if len(times) > 1 and base else ()):
            ratios = (f"{figure(ratio)}×" for ratio in (entry["seconds"] / base["seconds"], like_for_like(times, name)))
            rows.append(("" if place else RACES[race], name, duration(entry["seconds"]), *ratios, entry["note"]))
    return _table(("Job", "Contender", "Time", "Of BAMCAFE's", "Like for like", "Scaled from"), rows)


def samplers(jobs: Result) -> str:
    times = jobs["lorenz96"]["samplers"]
    return _table(("Sampler in numba", "A draw"), ((name, f"{figure(time)} ns") for name, time in times.items()))


def kernels(jobs: Result) -> str:
    peaks = jobs["kernels"]["peak_flops"]
    rows = [
        (
            f"`{row['model']}`",
            row["dtype"],
            f"{row['with_noise']:.3f} ns",
            f"{row['no_noise']:.3f} ns",
            f"{1 - row['no_noise'] / row['with_noise']:.0%}",
            f"{row['flops'] / 1e9:.1f}",
            f"{row['flops'] / peaks[row['dtype']]:.0%}",
        )
        for row in jobs["kernels"]["kernels"]
    ]
    header = ("Model", "Precision", "With noise", "No noise", "Noise's share", "GFLOP/s, no noise", "Share of peak")
    rates = " and ".join(f"{rate / 1e9:.0f} GFLOP/s in {dtype}" for dtype, rate in peaks.items())
    return f"{_table(header, rows)}\n\nOne core's peak is {rates}."


def builds(jobs: Result) -> str:
    times = jobs["builds"]["builds"]
    rows = [(work, *(duration(build[work]) for build in times.values())) for work in times["baseline"]]
    return _table(("Job", *(f"`{name}`" for name in times)), rows)


def threads(jobs: Result) -> str:
    times = jobs["threads"]["by_threads"]
    counts, rows = list(next(iter(times.values()))), []
    for work, seconds in times.items():
        amdahl = ["", ""]
        if len(counts) > 1:
            n = int(counts[1])
            serial = min(max((n * seconds[counts[1]] / seconds["1"] - 1) / (n - 1), 0), 1)
            amdahl = [f"{serial:.1%}", f"{1 / (serial + (1 - serial) / _PREDICTED_CORES):.1f}×"]
        rows.append((work, *map(duration, seconds.values()), *amdahl))
    columns = ("1 thread", *(f"{count} threads" for count in counts[1:]))
    return _table(("Job", *columns, "Serial share", f"Speed-up on {_PREDICTED_CORES} cores (a prediction)"), rows)


def sharing(jobs: Result) -> str:
    rows = [
        (
            f"`{name}`",
            duration(use["seconds"]),
            f"{use['cpu_seconds'] / use['seconds']:.2f}",
            f"{use['crowded']:.1%}",
            _verdict(use["crowded"] <= MOST_CROWDED),
        )
        for name, use in jobs["training"]["sharing"].items()
    ]
    crowded = f"Time with over {jobs['training']['threads']} runnable threads"
    return _table(("Call", "Wall time", "CPU time over wall time", crowded, f"At most {MOST_CROWDED:.0%}"), rows)


def scaling(jobs: Result) -> str:
    rows = []
    for sweep in jobs["scaling"]["sweeps"]:
        (first, *_, last), seconds, exponents = sweep["sizes"], sweep["seconds"], sweep["exponents"].values()
        rows.append(
            (
                sweep["job"],
                f"{first:,} to {last:,} {'rows of lag' if sweep['varied'] == 'lag' else sweep['varied']}",
                *("too small to fit" if value is None else f"{value:.2f}" for value in exponents),
                f"{seconds[-1] / last / (seconds[0] / first):.2f}",
                _verdict(all(value is None or value <= MOST_EXPONENT for value in exponents)),
            )
        )
    header = ("Job", "Range", "Exponent of time", "Exponent of memory", "Time per unit, last over first")
    return _table((*header, f"Exponents at most {MOST_EXPONENT}"), rows)


def checks(jobs: Result) -> str:
    rows = [
        (entry["what"], f"{entry['value']:.2g}", f"{entry['limit']:.2g}", "passed" if entry["passed"] else "**failed**")
        for job in jobs.values()
        for entry in job.get("checks", ())
    ]
    return _table(("Check", "Value", "Limit", "Verdict"), rows)
