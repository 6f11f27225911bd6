"""results.json: the machine, and each job's result with the conditions of its run."""

import json
import os
import platform
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path

from speed.measure import Options, Result

_PACKAGES = ("numpy", "numba", "llvmlite", "jax", "pypomp", "dapper", "torch")


class Refusal(Exception):
    """A request that would lose results, or publish misleading ones."""


def machine() -> Result:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return {
        "cpu": names[0] if names else platform.machine(),
        "cores": os.cpu_count(),
        "memory_gb": round(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e9),
        "system": f"{platform.system()} {platform.machine()}",
    }


def conditions(options: Options) -> Result:
    from bamcafe_ext import __version__, _native

    versions = {"bamcafe": __version__, "python": platform.python_version()}
    versions |= {name: found.version for name in _PACKAGES for found in metadata.distributions(name=name)}
    return {
        "date": datetime.now(UTC).isoformat(timespec="seconds"),
        "quick": options.quick,
        "threads": options.threads,
        "build": _native.isa,
        "load_before": os.getloadavg()[0],
        "versions": versions,
    }


def load(path: Path) -> Result:
    if not path.exists():
        raise Refusal(f"{path} does not exist. Run the benchmark first, or name its folder with --out.")
    try:
        results = json.loads(path.read_text())
        return {"machine": results["machine"], "jobs": results["jobs"]}
    except (ValueError, KeyError, TypeError):
        raise Refusal(f"{path} does not hold this benchmark's results. Choose another --out.") from None


def continued(path: Path) -> Result:
    """The results so far, for new jobs to join."""
    path.parent.mkdir(parents=True, exist_ok=True)
    results = load(path) if path.exists() else {"machine": machine(), "jobs": {}}
    if results["machine"] != machine():
        raise Refusal(f"{path} is from another machine, so its times do not compare. Choose another --out.")
    return results


def save(results: Result, path: Path) -> None:
    draft = path.with_suffix(".part")
    draft.write_text(json.dumps(results, indent=1) + "\n")
    draft.replace(path)
