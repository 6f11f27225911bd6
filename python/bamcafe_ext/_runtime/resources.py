"""The cores, the memory and the disk that this process may really use."""

import math
import os
import resource
import shutil
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

from bamcafe_ext._native import core
from bamcafe_ext._runtime.arguments import whole

_MOST_THREADS = 1024
_ALWAYS_FITS = 1 << 26
_ROOT = Path("/")


class TooLargeError(MemoryError, ValueError):
    """A request that would not fit in memory."""


def resolve_threads(threads: int | None) -> int:
    if threads is not None:
        return whole("threads", threads, 1, _MOST_THREADS)
    if _in_dask_task():  # the worker already runs a task on each of its cores
        return 1
    limits = [len(_cores()), _MOST_THREADS, *(math.ceil(quota) for quota in _cpu_quotas())]
    requested = _requested_threads().split(",")[0].strip()
    if requested.isdecimal() and int(requested) > 0:
        limits.append(int(requested))
    return min(limits)


def thread_pool(threads: int) -> ThreadPoolExecutor:
    """Its threads may use all the cores, also where OpenMP has bound the calling thread to one."""
    is_bound = hasattr(os, "sched_setaffinity") and core.bound_cores()
    return ThreadPoolExecutor(threads, initializer=partial(os.sched_setaffinity, 0, _cores()) if is_bound else None)


def _cores() -> set[int]:
    own = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
    return set(core.bound_cores()) or own


def _requested_threads() -> str:
    """A local Dask cluster overwrites OMP_NUM_THREADS in this process, for its workers to inherit."""
    if "distributed.nanny" in sys.modules:
        wanted = sys.modules["dask"].config.get("distributed.nanny.pre-spawn-environ", {})
        if "OMP_NUM_THREADS" in wanted and all(os.environ.get(name) == str(value) for name, value in wanted.items()):
            with suppress(OSError):
                entries = (_ROOT / "proc/self/environ").read_text(errors="replace").split("\0")
                return dict(entry.partition("=")[::2] for entry in entries).get("OMP_NUM_THREADS", "")
    return os.environ.get("OMP_NUM_THREADS", "")


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse `size` bytes now, because the system would grant them and kill the process when they are touched."""
    if size > _ALWAYS_FITS and size > (available := _available_memory()):
        raise TooLargeError(f"{what} needs {_readable(size)} of memory, and {_readable(available)} is free. {remedy}")


def require_disk(folder: Path, size: float, what: str, remedy: str) -> None:
    disk = shutil.disk_usage(folder)
    if size > max(disk.free, _ALWAYS_FITS) and disk.total:  # a file system that does not know its size says 0
        raise OSError(f"{what} needs {_readable(size)} of disk, and {_readable(disk.free)} is free. {remedy}")


def _in_dask_task() -> bool:
    if (distributed := sys.modules.get("distributed")) is None:
        return False
    try:
        distributed.get_worker()
    except (ValueError, AttributeError):  # no task; or the module is still being imported
        return False
    return True


def _readable(size: float) -> str:
    if size >= 1e18:
        return f"{size / 1e9:.2g} GB"
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"


def _available_memory() -> float:
    limits = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))]
    if (available := _entry(_ROOT / "proc/meminfo", "MemAvailable:")) is not None:
        limits.append(1024 * available)
    for folder in _control_groups("memory"):
        words = _words(folder / "memory.max") + _words(folder / "memory.limit_in_bytes")
        # Cached files count towards the limit too, but they give way.
        used = _entry(folder / "memory.stat", "anon") or _entry(folder / "memory.stat", "total_rss") or 0
        limits += [float(word) - used for word in words if word.isdecimal()]
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:  # ulimit -v
        limits.append(address_space - 1024 * (_entry(_ROOT / "proc/self/status", "VmSize:") or 0))
    return max(min(limits), 0)


def _cpu_quotas() -> Iterator[float]:
    for folder in _control_groups("cpu"):
        words = _words(folder / "cpu.max") or _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        if len(words) == 2 and all(word.isdecimal() and int(word) > 0 for word in words):
            yield int(words[0]) / int(words[1])


def _control_groups(controller: str) -> Iterator[Path]:
    """This process's cgroup (version 1 or 2) and those above it, since a limit on any of them holds."""
    for line in _words(_ROOT / "proc/self/cgroup"):
        _, controllers, path = [*line.split(":", 2), "", ""][:3]
        if path and (not controllers or controller in controllers.split(",")):
            mount, group = _ROOT / "sys/fs/cgroup" / (controller if controllers else ""), Path(path.lstrip("/"))
            yield from (mount / level for level in (group, *group.parents))


def _entry(path: Path, name: str) -> float | None:
    """The number after `name` in one of the kernel's tables."""
    words = _words(path)
    return float(words[words.index(name) + 1]) if name in words else None


def _words(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").split()
    except OSError:
        return []
