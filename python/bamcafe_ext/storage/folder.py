"""A Zarr folder that is written a chunk at a time, with a manifest and a checkpoint. See docs/scale.md.

It is read without Dask, whose threads are lost in a fork, and whose default client may be on another machine.
"""

import json
import math
import shutil
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from bamcafe_ext._runtime.atomic import exclusively, flush, replacing
from bamcafe_ext._runtime.provenance import VERSION
from bamcafe_ext._runtime.resources import require_memory

FORMAT_VERSION = 1

_LOCK = ".bamcafe.lock"
_MANIFEST = ".bamcafe.json"
_CHECKPOINT = ".checkpoint.npz"
_DRAFT = ".draft"
_MANIFEST_TYPES = {"version": str, "block": int, "seed": int, "trajectories": int, "variables": list}


class Folder:
    def __init__(self, path: Path) -> None:
        if len(path.parts) > 1 and path.parts[0].endswith(":"):
            raise ValueError(
                f"store looks like an address ({path.parts[0]}//…). Give a folder on a mounted file system."
            )
        self.path = path.expanduser().resolve()  # workers that read the result have working folders of their own

    def manifest(self) -> dict[str, Any]:
        """What the store was made with, or nothing if there is none yet."""
        path = self.path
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
            raise self._damaged(_MANIFEST)
        return manifest

    @contextmanager
    def writing(self) -> Iterator[None]:
        self.path.mkdir(parents=True, exist_ok=True)
        busy = f"Another run is writing to the store {self.path}. Let it finish, or give another path."
        with exclusively(self.path / _LOCK, busy):
            for leftover in list(self.path.rglob(".*.tmp")):  # of writes that a kill cut short
                leftover.unlink()
            yield

    def lay_out(self, layout: xr.Dataset, manifest: dict[str, Any], block: int) -> None:
        """Write the labels and the shapes, and then the manifest, which makes the folder a store."""
        encoding = {
            # Random samples do not compress.
            name: {"compressors": None, "chunks": (block, *(max(size, 1) for size in array.shape[1:]))}
            for name, array in layout.data_vars.items()
        }
        draft = self.path / _DRAFT  # Zarr wants a folder of its own, and would delete the lock
        layout.chunk().assign_coords(layout.coords).to_zarr(  # with Dask, no values are written
            draft, mode="w", compute=False, zarr_format=2, consolidated=True, encoding=encoding, safe_chunks=False
        )
        for entry in draft.rglob("*"):
            flush(entry)
        for entry in list(draft.iterdir()):
            shutil.rmtree(self.path / entry.name, ignore_errors=True)  # from a run that was killed at this point
            entry.replace(self.path / entry.name)
        draft.rmdir()
        with replacing(self.path / _MANIFEST) as temporary:
            own = {"format_version": FORMAT_VERSION, "version": VERSION, "block": block}
            temporary.write_text(json.dumps(manifest | own))

    def write_chunk(self, name: str, number: int, values: np.ndarray, block: int) -> None:
        """An uncompressed chunk is its values, padded. Zarr's own writer does not wait until they are on the disk."""
        with replacing(self.path / _chunk_name(name, number, values)) as temporary, temporary.open("wb") as stream:
            stream.write(np.ascontiguousarray(values).data)
            stream.write(bytes((block - len(values)) * values[0].nbytes))

    def require_chunks(self, name: str, like: np.ndarray, rows: int, block: int) -> None:
        """Zarr reads an absent chunk as NaN, and the scratch disks of clusters purge old files."""
        if size := block * math.prod(like.shape[1:]) * like.itemsize:
            for chunk in (_chunk_name(name, number, like) for number in range(math.ceil(rows / block))):
                if not (self.path / chunk).is_file() or (self.path / chunk).stat().st_size != size:
                    raise self._damaged(chunk)

    def write_checkpoint(self, arrays: Mapping[str, Any]) -> None:
        with replacing(self.path / _CHECKPOINT) as temporary, temporary.open("wb") as file:
            np.savez(file, **arrays)

    @contextmanager
    def checkpoint(self) -> Iterator[Mapping[str, np.ndarray] | None]:
        """Its arrays, if there is one. A failure to use them is reported as damage."""
        if not (self.path / _CHECKPOINT).exists():
            yield None
            return
        try:
            with (self.path / _CHECKPOINT).open("rb") as file, np.load(file, allow_pickle=False) as saved:
                yield saved
        except (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile):
            raise self._damaged(_CHECKPOINT) from None

    def lazy(self, name: str, like: np.ndarray, rows: int) -> Any:
        """The data for an xarray variable."""
        if 0 in (shape := (rows, *like.shape[1:])):
            return np.empty(shape, like.dtype)
        return indexing.LazilyIndexedArray(_StoredArray(self.path / name, shape, like.dtype))

    def _damaged(self, name: str) -> ValueError:
        return ValueError(
            f"The store {self.path} is damaged: {name} is missing or unreadable. Restore it, or delete the store."
        )


def _chunk_name(name: str, number: int, like: np.ndarray) -> str:
    return f"{name}/{number}" + ".0" * (like.ndim - 1)


@dataclass
class _StoredArray(BackendArray):
    folder: Path
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        import zarr

        counts = [
            len(range(size)[part]) if isinstance(part, slice) else np.size(part)
            for part, size in zip(key, self.shape, strict=True)
        ]
        require_memory(
            np.prod(counts, dtype=float) * self.dtype.itemsize,
            f"Reading {self.folder.name!r} from the store",
            "Select a part first, or work through it with .chunk(time=1000).",
        )
        # Opened anew each time, since Zarr would read an array that has gone as all NaN.
        if not self.folder.is_dir():
            raise FileNotFoundError(
                f"{self.folder} is not there. A store must stay in place, where every worker can read it."
            )
        return np.asarray(zarr.open_array(self.folder, mode="r", zarr_format=2).get_orthogonal_selection(key))
