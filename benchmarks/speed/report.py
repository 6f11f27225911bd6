"""Turns results.json into results.md and the charts, or into the measured parts of the manual."""

import re
from pathlib import Path

from speed import charts, tables
from speed.measure import Result
from speed.record import Refusal
from speed.targets import races_of

_RACING = ("lorenz96", "triad", "typed", "smoother", "localised", "particles", "training")
_SECTIONS = {  # by the name of their table: the heading, and the jobs of which any one will fill it
    "targets": ("Targets", (*_RACING, "crowded")),
    "contenders": ("All contenders", ("lorenz96", "triad", "typed", "smoother", "particles", "training")),
    "samplers": ("numba's samplers", ("lorenz96",)),
    "kernels": ("Kernels: one variable's step, on one thread", ("kernels",)),
    "builds": ("Instruction sets", ("builds",)),
    "threads": ("Threads", ("threads",)),
    "sharing": ("Torch's threads and ours", ("training",)),
    "scaling": ("Growth", ("scaling",)),
    "checks": ("Checks", (*_RACING, "builds", "threads")),
}
_MARKED = re.compile(r"(<!-- measured: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def failed_checks(results: Result) -> list[str]:
    return [
        f"A check of {name} failed. {entry['what']}: {entry['value']:.3g} is over {entry['limit']:.3g}."
        for name, job in results["jobs"].items()
        for entry in job.get("checks", ())
        if not entry["passed"]
    ]


def write(results: Result, out: Path) -> str:
    """Write results.md and the charts, and give the text."""
    jobs = results["jobs"]
    parts = ["# Benchmark", _machine(results)]
    if quick := [name for name, job in jobs.items() if job["quick"]]:
        parts.append(f"**Run with --quick, far below the sizes named here: {', '.join(quick)}.**")
    for name, (heading, needed) in _SECTIONS.items():
        if jobs.keys() & needed:
            parts += [f"## {heading}", getattr(tables, name)(jobs)]
    (out / "results.md").write_text(text := "\n\n".join(parts) + "\n", encoding="utf-8")
    _draw(results, out)
    return text


def publish(results: Result, expected: list[str], docs: Path) -> None:
    """Fill what lies between the markers of performance.md and of the README here, and draw its charts."""
    jobs = results["jobs"]
    if wanting := [name for name in expected if name not in jobs or jobs[name]["quick"]]:
        raise Refusal(f"Only full results are published. Run without --quick: --only {','.join(wanting)}")
    if failed := failed_checks(results):
        raise Refusal("\n".join([*failed, "Nothing was published."]))

    def filled(marked: re.Match[str]) -> str:
        body = _machine(results) if marked[2] == "machine" else getattr(tables, marked[2])(jobs)
        chart = {"targets": "![Time by contender](figures/speed.png)", "scaling": "![Growth](figures/scaling.png)"}
        return "\n\n".join(filter(None, (marked[1].strip(), chart.get(marked[2]), body, marked[3])))

    pages = (docs / "performance.md", Path(__file__).with_name("README.md"))
    texts = [_MARKED.sub(filled, page.read_text(encoding="utf-8")) for page in pages]
    _draw(results, docs / "figures")
    for page, text in zip(pages, texts, strict=True):
        page.write_text(text, encoding="utf-8")


def _distinct(results: Result, key: str) -> str:
    return " or ".join(sorted({str(job[key]) for job in results["jobs"].values()}))


def _machine(results: Result) -> str:
    machine, jobs = results["machine"], results["jobs"].values()
    versions = dict.fromkeys(f"{name} {version}" for job in jobs for name, version in job["versions"].items())
    return (
        f"Measured on {machine['cpu']} ({machine['cores']} cores, {machine['memory_gb']} GB, {machine['system']}), "
        f"with {_distinct(results, 'threads')} threads and the `{_distinct(results, 'build')}` build.\n"
        f"Versions: {', '.join(versions)}."
    )


def _draw(results: Result, folder: Path) -> None:
    jobs = results["jobs"]
    if (races := races_of(jobs)).keys() & charts.HEADLINE:
        caption = f"{results['machine']['cpu']}, {_distinct(results, 'threads')} cores."
        if any(job["quick"] for job in jobs.values()):
            caption += " Quick run: not these sizes."
        charts.speed(races, caption).savefig(folder / "speed.png", dpi=130)
    if "scaling" in jobs:
        charts.scaling(jobs["scaling"]["sweeps"]).savefig(folder / "scaling.png", dpi=110)
