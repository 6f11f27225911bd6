"""Streams the smoother's result to Zarr, so that a long run fits in memory and survives a kill.

The record goes in blocks of one Zarr chunk. A block's last rows need `lag` later observations, so the smoother looks
that far ahead and then steps back. Each chunk is thus written whole and once, and the checkpoint that follows it is
replaced atomically. After a kill, the block that was under way is simply done again.
"""

import dataclasses
import hashlib
import json
import shutil
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bamcafe_ext._runtime.atomic import flush, replacing
from bamcafe_ext._runtime.cluster import require_extra
from bamcafe_ext._runtime.progress import part, progress
from bamcafe_ext.assimilation import posterior
from bamcafe_ext.assimilation.smoother import Smoother, Snapshot
from bamcafe_ext.data.observations import Observations
from bamcafe_ext.models.description import describe
from bamcafe_ext.models.starts import given_start

FORMAT_VERSION = 1

_MANIFEST = ".bamcafe.json"
_CHECKPOINT = ".checkpoint.npz"
_BLOCK_BYTES = 1 << 23
_LONGEST_BLOCK = 500


def stored_settings(path: Path) -> dict[str, Any]:
    """What the store at `path` was made with, or nothing if there is none yet."""
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return {}
    try:
        manifest = json.loads((path / _MANIFEST).read_text())
        version = int(manifest["format_version"])
    except (OSError, ValueError, KeyError, TypeError):
        raise ValueError(f"{path} exists, and is not a store that smooth made. Give another path.") from None
    if version > FORMAT_VERSION:
        raise ValueError(f"The store {path} is from a newer version of bamcafe-ext. Upgrade it.")
    return manifest


def smooth_into_store(smoother: Smoother, obs: Observations, x0: Any, path: Path) -> xr.Dataset:
    for package in ("zarr", "dask"):
        require_extra(package, "store=")
    import zarr

    rows, lag = obs._rows, smoother.settings.lag
    wanted, found = _manifest(smoother, obs, x0), stored_settings(path)
    if found and (other := [name for name in wanted if found.get(name) != wanted[name]]):
        raise ValueError(
            f"The store {path} was made with other settings: {', '.join(other)}. "
            "Repeat the call that made it, or give another path."
        )
    if (path / _CHECKPOINT).exists():
        smoother.restore(_read_checkpoint(path / _CHECKPOINT))
    else:
        smoother.start(rows, x0)
    if not found:
        block = max(min(_BLOCK_BYTES // smoother.bytes_per_row(rows.values.shape[1]), _LONGEST_BLOCK), 4 * lag, 1)
        _create(path, smoother, obs, wanted | {"block": block})

    block = stored_settings(path)["block"]
    _remove_leftovers(path)
    group = zarr.open_group(path, mode="r+", zarr_format=2)
    with progress("Smoothing") as report:
        for first in range(smoother.snapshot().cycles, len(rows), block):
            last = min(first + block, len(rows))
            values = posterior.arrays(
                smoother.assimilate(rows[first:last], part(report, first, last - first, len(rows)))
            )
            snapshot = smoother.snapshot()
            ahead, pending = smoother.assimilate(rows[last : last + lag]).smoothed, min(lag, last)
            count = min(pending, last - first)
            for name, final in zip(("samples", "smoothed_mean", "smoothed_std"), ahead, strict=True):
                values[name][last - first - count :] = final[pending - count : pending]
            smoother.restore(snapshot)
            for name, array in values.items():
                if array.size:
                    group[name][first:last] = array  # type: ignore[index]
                    chunk = path / name / ".".join([str(first // block), *"0" * (array.ndim - 1)])
                    if chunk.exists():  # Zarr leaves out a chunk that is all NaN
                        flush(chunk)
            with replacing(path / _CHECKPOINT) as temporary, temporary.open("wb") as file:
                np.savez(file, **vars(snapshot))
    return xr.open_zarr(path, consolidated=True)


def _manifest(smoother: Smoother, obs: Observations, x0: Any) -> dict[str, Any]:
    rows, instruments = obs._rows, obs._instruments
    start = None if x0 is None else _digest(given_start(x0, smoother.run.model, smoother.run.dtype))
    # Mappings compare equal in any order, but the order of the variables and the columns matters.
    model, columns = [describe(smoother.run.model), smoother.run.model.variables], list(instruments.operator.items())
    manifest = dataclasses.asdict(smoother.settings) | {
        "format_version": FORMAT_VERSION,
        "model": model,
        "observations": [_digest(rows.labels.view(np.int64), rows.values, rows.error_std), columns],
        "error_correlation": None if instruments.correlation is None else _digest(instruments.correlation),
        "x0": start,
    }
    return json.loads(json.dumps(manifest))


def _digest(*arrays: np.ndarray) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        for first in range(0, len(array), 1024):
            digest.update(array[first : first + 1024].tobytes())
    return digest.hexdigest()


def _create(path: Path, smoother: Smoother, obs: Observations, manifest: dict[str, Any]) -> None:
    """Lay the store out beside `path` and then move it there, so that it never exists in part."""
    import dask.array

    rows = obs._rows
    templates = posterior.arrays(smoother.assimilate(rows[:0]))
    values = {
        name: dask.array.empty(
            (len(rows), *array.shape[1:]), chunks=(manifest["block"], *array.shape[1:]), dtype=array.dtype
        )
        for name, array in templates.items()
    }
    layout = posterior.labelled(values, rows.labels, smoother.run.model, smoother.settings, obs._instruments)
    # Random samples do not compress.
    encoding = {
        name: {"compressors": None, "chunks": tuple(max(size, 1) for size in array.chunksize)}
        for name, array in values.items()
    }
    path = path.resolve()  # a link to an empty folder keeps pointing at the store
    path.parent.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix=f".{path.name}.", dir=path.parent))
    try:
        layout.to_zarr(folder / "store", compute=False, zarr_format=2, consolidated=True, encoding=encoding)
        (folder / "store" / _MANIFEST).write_text(json.dumps(manifest))
        (folder / "store").replace(path)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _remove_leftovers(path: Path) -> None:
    """The temporary files of writes that a kill cut short."""
    for leftover in (*path.glob(f".{_CHECKPOINT}.*.tmp"), *path.glob("*/*.partial")):
        leftover.unlink(missing_ok=True)


def _read_checkpoint(path: Path) -> Snapshot:
    try:
        with np.load(path, allow_pickle=False) as saved:
            return Snapshot(float(saved["time"]), int(saved["cycles"]), saved["state"], saved["window"])
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        raise ValueError(f"The checkpoint {path} is damaged. Delete it, and the run starts again.") from None
