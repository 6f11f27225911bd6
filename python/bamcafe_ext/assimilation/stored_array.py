"""An array of a store, read when it is asked for.

This does without Dask, whose threads are lost in a fork, and whose default client may be on another machine.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from bamcafe_ext._runtime.resources import require_memory


def stored_array(folder: Path, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    """The data for an xarray variable."""
    return indexing.LazilyIndexedArray(_StoredArray(folder, shape, dtype))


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
