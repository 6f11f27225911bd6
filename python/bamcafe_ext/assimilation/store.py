"""Streams the smoother's result to Zarr, so that a long run fits in memory and survives a kill.

The record goes in blocks of one Zarr chunk. A block's last rows need `lag` later observations, so the smoother looks
that far ahead and then steps back. Each chunk is thus written whole and once, and the checkpoint that follows it is
replaced atomically. After a kill, the block that was under way is simply done again.
"""

import json
import math
import shutil
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bamcafe_ext._runtime.atomic import exclusively, flush, replacing
from bamcafe_ext._runtime.cluster import require_extra
from bamcafe_ext._runtime.progress import Report, part, progress
from bamcafe_ext._runtime.provenance import VERSION
from bamcafe_ext._runtime.resources import require_disk, require_memory
from bamcafe_ext.assimilation import posterior
from bamcafe_ext.assimilation.manifest import differences, manifest_of
from bamcafe_ext.assimilation.smoother import Smoother, Snapshot
from bamcafe_ext.assimilation.stored_array import stored_array
from bamcafe_ext.data.observations import Observations, Rows

FORMAT_VERSION = 1

_LOCK = ".bamcafe.lock"
_MANIFEST = ".bamcafe.json"
_CHECKPOINT = ".checkpoint.npz"
_DRAFT = ".draft"
_MANIFEST_TYPES = {"version": str, "block": int, "seed": int, "trajectories": int, "variables": list}
_BLOCK_BYTES = 1 << 23
_LONGEST_BLOCK = 500
_KEEP_LESS = "keep fewer trajectories or variables"


def stored_settings(path: Path) -> dict[str, Any]:
    """What the store at `path` was made with, or nothing if there is none yet."""
    path = _located(path)
    names = {entry.name for entry in path.iterdir()} if path.is_dir() else {path.name} if path.exists() else set()
    # The lock is made first and the manifest last, so the one without the other is a store that is being laid out.
    if not names or (_LOCK in names and not names & {_MANIFEST, _CHECKPOINT}):
        return {}
    try:
        manifest = json.loads((path / _MANIFEST).read_bytes())
        is_newer = manifest["format_version"] > FORMAT_VERSION
        is_whole = all(isinstance(manifest.get(name), kind) for name, kind in _MANIFEST_TYPES.items())
    except (FileNotFoundError, NotADirectoryError):
        raise ValueError(f"{path} exists, and is not a store that smooth made. Give another path.") from None
    except (ValueError, KeyError, TypeError):
        is_newer = is_whole = False
    if is_newer:
        raise ValueError(f"The store {path} is from a newer version of bamcafe-ext. Upgrade it.")
    if not is_whole or manifest["block"] < 1:
        raise _damaged(path, _MANIFEST)
    return manifest


def smooth_into_store(smoother: Smoother, obs: Observations, x0: Any, path: Path) -> xr.Dataset:
    """Take a new smoother to the last row of `obs`, from wherever the store has got to. The result is lazy."""
    for package in ("zarr", "dask"):
        require_extra(package, "store=")
    path, wanted = _located(path), manifest_of(smoother, obs, x0)
    # A finished store is only read. So it needs no lock, and may be shared or read-only.
    if _resume(path, smoother, obs, wanted) < len(obs):
        path.mkdir(parents=True, exist_ok=True)
        busy = f"Another run is writing to the store {path}. Let it finish, or give another path."
        with exclusively(path / _LOCK, busy):
            _finish(path, smoother, obs, x0, wanted)
    return _lazy(path, smoother, obs).assign_attrs(version=stored_settings(path)["version"])


def _located(path: Path) -> Path:
    if len(path.parts) > 1 and path.parts[0].endswith(":"):
        raise ValueError(f"store looks like an address ({path.parts[0]}//…). Give a folder on a mounted file system.")
    return path.expanduser().resolve()  # workers that read the result have working folders of their own


def _damaged(path: Path, name: str) -> ValueError:
    return ValueError(f"The store {path} is damaged: {name} is missing or unreadable. Restore it, or delete the store.")


def _resume(path: Path, smoother: Smoother, obs: Observations, wanted: dict[str, Any]) -> int:
    """Put the smoother at the store's checkpoint, and return the number of rows before it."""
    if not (found := stored_settings(path)):
        return 0
    if other := differences(found, wanted):
        raise ValueError(
            f"The store {path} was made with other settings: {', '.join(other)}. "
            "Repeat the call that made it, delete it, or give another path."
        )
    if not (path / _CHECKPOINT).exists():
        return 0
    try:
        with (path / _CHECKPOINT).open("rb") as file, np.load(file, allow_pickle=False) as saved:
            snapshot = Snapshot(float(saved["time"]), int(saved["cycles"]), saved["state"], saved["window"])
        smoother.restore(snapshot)
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise _damaged(path, _CHECKPOINT) from None
    # Zarr reads an absent chunk as NaN, and the scratch disks of clusters purge old files.
    for name, array in _templates(smoother, obs._rows).items():
        if size := found["block"] * math.prod(array.shape[1:]) * array.itemsize:
            for chunk in (_chunk_name(name, number) for number in range(math.ceil(snapshot.cycles / found["block"]))):
                if not (path / chunk).is_file() or (path / chunk).stat().st_size != size:
                    raise _damaged(path, chunk)
    return snapshot.cycles


def _finish(path: Path, smoother: Smoother, obs: Observations, x0: Any, wanted: dict[str, Any]) -> None:
    rows, found = obs._rows, stored_settings(path)
    done = _resume(path, smoother, obs, wanted)  # again, as another run may have gone on before the lock was ours
    row_bytes, lag = smoother.bytes_per_row(rows.values.shape[1]), smoother.settings.lag
    # At four lags or more, looking ahead adds at most a quarter to the work.
    block = found.get("block") or min(max(min(_BLOCK_BYTES // row_bytes, _LONGEST_BLOCK), 4 * lag, 1), len(rows))
    require_memory((block + 2 * lag) * row_bytes, f"A block of {block:,} rows", f"Lower lag, or {_KEEP_LESS}.")
    require_disk(path, (len(rows) - done) * row_bytes, f"The store {path}", f"Make room, or {_KEEP_LESS}.")
    if not done:
        smoother.start(rows, x0)
    for leftover in list(path.rglob(".*.tmp")):  # of writes that a kill cut short
        leftover.unlink()
    if not found:
        _lay_out(path, smoother, obs, wanted | {"format_version": FORMAT_VERSION, "version": VERSION, "block": block})

    with progress("Smoothing") as report:
        for first in range(done, len(rows), block):
            last = min(first + block, len(rows))
            for name, values in _block(smoother, rows, first, last, part(report, first, last - first, len(rows))):
                _write_chunk(path / _chunk_name(name, first // block), values, block)
            with replacing(path / _CHECKPOINT) as temporary, temporary.open("wb") as file:
                np.savez(file, **vars(smoother.snapshot()))


def _block(smoother: Smoother, rows: Rows, first: int, last: int, report: Report) -> list[tuple[str, np.ndarray]]:
    """The final values of some rows, by name. The smoother is left at the last of them."""
    values, lag = posterior.arrays(smoother.assimilate(rows[first:last], report)), smoother.settings.lag
    snapshot = smoother.snapshot()
    ahead, pending = smoother.assimilate(rows[last : last + lag]).smoothed, min(lag, last)
    count = min(pending, last - first)
    for name, final in zip(("samples", "smoothed_mean", "smoothed_std"), ahead, strict=True):
        values[name][last - first - count :] = final[pending - count : pending]
    smoother.restore(snapshot)
    return [(name, array) for name, array in values.items() if array.size]


def _templates(smoother: Smoother, rows: Rows) -> dict[str, np.ndarray]:
    """The result's arrays, with no rows."""
    return posterior.arrays(smoother.assimilate(rows[:0]))


def _chunk_name(name: str, number: int) -> str:
    return f"{name}/{number}" + ".0" * (len(posterior.DIMENSIONS[name]) - 1)


def _write_chunk(file: Path, values: np.ndarray, block: int) -> None:
    """An uncompressed chunk is its values, padded. Zarr's own writer does not wait until they are on the disk."""
    with replacing(file) as temporary, temporary.open("wb") as stream:
        stream.write(np.ascontiguousarray(values).data)
        stream.write(bytes((block - len(values)) * values[0].nbytes))


def _lay_out(path: Path, smoother: Smoother, obs: Observations, manifest: dict[str, Any]) -> None:
    """Write the labels and the shapes, and then the manifest, which makes the folder a store."""
    layout, block = _lazy(path, smoother, obs).chunk(), manifest["block"]  # with Dask, no values are written
    encoding = {
        # Random samples do not compress.
        name: {"compressors": None, "chunks": (block, *(max(size, 1) for size in array.shape[1:]))}
        for name, array in layout.data_vars.items()
    }
    draft = path / _DRAFT  # Zarr wants a folder of its own, and would delete the lock
    layout.to_zarr(
        draft, mode="w", compute=False, zarr_format=2, consolidated=True, encoding=encoding, safe_chunks=False
    )
    for entry in draft.rglob("*"):
        flush(entry)
    for entry in list(draft.iterdir()):
        shutil.rmtree(path / entry.name, ignore_errors=True)  # from a run that was killed at this point
        entry.replace(path / entry.name)
    draft.rmdir()
    with replacing(path / _MANIFEST) as temporary:
        temporary.write_text(json.dumps(manifest))


def _lazy(path: Path, smoother: Smoother, obs: Observations) -> xr.Dataset:
    """The labels are the record's own, so they are the same as those of a result in memory."""
    values = {}
    for name, array in _templates(smoother, obs._rows).items():
        shape = (len(obs), *array.shape[1:])
        values[name] = np.empty(shape, array.dtype) if 0 in shape else stored_array(path / name, shape, array.dtype)
    return posterior.labelled(values, obs._rows.labels, smoother.run.model, smoother.settings, obs._instruments)
