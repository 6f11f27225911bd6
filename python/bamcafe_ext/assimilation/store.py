"""Streams the smoother's result to Zarr, so that a long run fits in memory and survives a kill.

The record goes in blocks of one Zarr chunk. A block's last rows need `lag` later observations, so the smoother looks
that far ahead and then steps back. Each chunk is thus written whole and once, and the checkpoint that follows it is
replaced atomically. After a kill, the block that was under way is simply done again.
"""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bamcafe_ext._runtime.cluster import require_extra
from bamcafe_ext._runtime.progress import Report, part, progress
from bamcafe_ext._runtime.resources import require_disk, require_memory
from bamcafe_ext._runtime.seeds import Purpose, generator
from bamcafe_ext.assimilation.problem import Settings
from bamcafe_ext.assimilation.smoother import Smoother, Snapshot, labelled
from bamcafe_ext.data.records import Rows
from bamcafe_ext.models.description import describe
from bamcafe_ext.models.starts import for_members, given_start
from bamcafe_ext.models.stepper import INPUTS, STEPS
from bamcafe_ext.storage.folder import Folder

_BLOCK_BYTES = 1 << 23
_LONGEST_BLOCK = 500
_KEEP_LESS = "keep fewer trajectories or variables"
_EARLIER = "earlier_"
_PROJECTIONS = 4
_ROUNDING = 1e-6  # of the state: a function may compute in single precision, and resume on another kind of CPU


def stored_settings(path: Path) -> dict[str, Any]:
    return Folder(path).manifest()


def smooth_into_store(smoother: Smoother, path: Path) -> xr.Dataset:
    """Take a new smoother to the last row of its record, from wherever the store has got to. The result is lazy."""
    for package in ("zarr", "dask"):
        require_extra(package, "store=")
    folder, wanted = Folder(path), _manifest(smoother)
    # A finished store is only read. So it needs no lock, and may be shared or read-only.
    if _resume(folder, smoother, wanted) < len(smoother.problem.record.rows):
        with folder.writing():
            _finish(folder, smoother, wanted)
    return _lazy(folder, smoother).assign_attrs(version=folder.manifest()["version"])


def _resume(folder: Folder, smoother: Smoother, wanted: dict[str, Any]) -> int:
    """Put the smoother at the store's checkpoint, and return the number of rows before it."""
    if not (found := folder.manifest()):
        return 0
    if other := _differences(found, wanted):
        raise ValueError(
            f"The store {folder.path} was made with other settings: {', '.join(other)}. "
            "Repeat the call that made it, delete it, or give another path."
        )
    with folder.checkpoint() as saved:
        if saved is None:
            return 0
        smoother.restore(_snapshot(saved, "", smoother))
        smoother.earlier = _snapshot(saved, _EARLIER, smoother) if f"{_EARLIER}cycles" in saved else None
        done = smoother.cycles
    for name, array in _templates(smoother).items():
        folder.require_chunks(name, array, done, found["block"])
    return done


def _snapshot(saved: Mapping[str, np.ndarray], prefix: str, smoother: Smoother) -> Snapshot:
    cycles = int(saved[f"{prefix}cycles"])
    (time,) = smoother.run.clock.times(smoother.problem.record.rows.labels[[cycles - 1]])
    return Snapshot(
        float(time), cycles, saved[f"{prefix}state"], saved[f"{prefix}window"], saved.get(f"{prefix}memory")
    )


def _finish(folder: Folder, smoother: Smoother, wanted: dict[str, Any]) -> None:
    rows, found = smoother.problem.record.rows, folder.manifest()
    done = _resume(folder, smoother, wanted)  # again, as another run may have gone on before the lock was ours
    row_bytes, lag = smoother.bytes_per_row(), smoother.settings.lag
    # At four lags or more, looking ahead adds at most a quarter to the work.
    block = found.get("block") or min(max(min(_BLOCK_BYTES // row_bytes, _LONGEST_BLOCK), 4 * lag, 1), len(rows))
    require_memory((block + 2 * lag) * row_bytes, f"A block of {block:,} rows", f"Lower lag, or {_KEEP_LESS}.")
    require_disk(
        folder.path, (len(rows) - done) * row_bytes, f"The store {folder.path}", f"Make room, or {_KEEP_LESS}."
    )
    if not done:
        smoother.start()
    if not found:
        folder.lay_out(_lazy(folder, smoother), wanted, block)

    with progress("Smoothing") as report:
        for first in range(done, len(rows), block):
            last = min(first + block, len(rows))
            for name, values in _block(smoother, rows, first, last, part(report, first, last - first, len(rows))):
                folder.write_chunk(name, first // block, values, block)
            earlier = vars(smoother.earlier) if smoother.earlier and smoother.pause <= last else {}
            folder.write_checkpoint(
                vars(smoother.snapshot()) | {_EARLIER + name: each for name, each in earlier.items()}
            )


def _block(smoother: Smoother, rows: Rows, first: int, last: int, report: Report) -> list[tuple[str, np.ndarray]]:
    """The final values of some rows, by name. The smoother is left at the last of them."""
    values, lag = smoother.assimilate(rows[first:last], report).by_name(), smoother.settings.lag
    snapshot = smoother.snapshot()
    ahead, pending = smoother.assimilate(rows[last : last + lag]).smoothed, min(lag, last)
    count = min(pending, last - first)
    for name, final in zip(("samples", "smoothed_mean", "smoothed_std"), ahead, strict=True):
        values[name][last - first - count :] = final[pending - count : pending]
    smoother.restore(snapshot)
    return [(name, array) for name, array in values.items() if array.size]


def _templates(smoother: Smoother) -> dict[str, np.ndarray]:
    """The result's arrays, with no rows."""
    return smoother.assimilate(smoother.problem.record.rows[:0]).by_name()


def _lazy(folder: Folder, smoother: Smoother) -> xr.Dataset:
    """The labels are the record's own, so they are the same as those of a result in memory."""
    rows = smoother.problem.record.rows
    values = {name: folder.lazy(name, array, len(rows)) for name, array in _templates(smoother).items()}
    return labelled(values, rows, smoother.problem)


def _manifest(smoother: Smoother) -> dict[str, Any]:
    """Everything that the result depends on, as it comes back from JSON."""
    record, model, x0 = smoother.problem.record, smoother.run.model, smoother.problem.x0
    rows, instruments, times = record.rows, record.instruments, smoother.run.clock.times(record.rows.labels)
    start = None if x0 is None else given_start(x0, model, smoother.run.dtype)
    manifest = dataclasses.asdict(smoother.settings) | {
        # Mappings compare equal in any order, but the order of the variables and the columns matters.
        "model": [describe(model), model.variables],
        "observations": _digest(rows.labels.view(np.int64), rows.values),
        "places": None if rows.places is None else [instruments.field, _digest(rows.places)],
        "error_std": _digest(rows.error_std),
        "operator": list(instruments.operator.items()),
        "error_correlation": None if instruments.correlation is None else _digest(instruments.correlation),
        "inputs": smoother.run.inputs and _digest(smoother.run.legs(times[0], times)[:, INPUTS:]),
        "x0": None if start is None else _digest(start),
        "trial_step": None if smoother.run.structure.stepper.is_native else _trial_step(smoother, start),
    }
    return json.loads(json.dumps(manifest))


def _differences(found: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    """The names of the settings that differ. One that is newer than the store counts as having its default."""
    found = {name: getattr(Settings, name, None) for name in wanted} | found
    names = [name for name in wanted if name != "trial_step" and found[name] != wanted[name]]
    before, now = found.get("trial_step"), wanted["trial_step"]
    if not names and before and now and not np.allclose(before, now, 0, _ROUNDING):
        return ["the model's step function"]
    return names


def _digest(*arrays: np.ndarray) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        for first in range(0, len(array), 1024):
            part = array[first : first + 1024]
            # NaN has many bit patterns, and which one arises depends on the CPU.
            digest.update((np.where(np.isnan(part), np.nan, part) if part.dtype.kind == "f" else part).tobytes())
    return digest.hexdigest()


def _trial_step(smoother: Smoother, start: np.ndarray | None) -> list[float] | None:
    """A few numbers that sum up one step of a `Function`, whose code may have been edited under the same name.

    A function that draws from a generator of its own never repeats itself, and gives None.
    """
    run = dataclasses.replace(smoother.run, seed=0)
    members, times = smoother.settings.members, run.clock.times(smoother.problem.record.rows.labels[:1])
    rng, (mean, std) = generator(0, Purpose.SMOOTHER_START), run.structure.initial.T
    state = mean + std * rng.standard_normal((members, len(mean))) if start is None else for_members(start, members)
    state = state.clip(*run.structure.limits(run.model.variables))
    legs = run.legs(times[0], times)
    legs[0, 1 : STEPS + 1] = run.dt, 1
    first, again = (run.paths(state, legs, range(len(mean)), Purpose.SMOOTHER)[0].astype(float) for _ in range(2))
    size = np.maximum(np.abs(state).max(axis=0), np.abs(first).max(axis=0))
    scale = np.where(size > 0, size, 1) * np.sqrt(first.size)
    weights = rng.standard_normal((_PROJECTIONS, members)), rng.standard_normal((_PROJECTIONS, len(mean))) / scale
    values, repeated = (((weights[0] @ (moved - state)) * weights[1]).sum(axis=1) for moved in (first, again))
    return values.tolist() if np.allclose(values, repeated, 0, _ROUNDING) else None
