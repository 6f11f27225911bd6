"""Arrays too large for memory, which live in a temporary file and are read when they are asked for."""

import math
import mmap
import shutil
import tempfile
from typing import Any

import numpy as np

from bamcafe_ext._runtime.resources import TooLargeError

MOST_IN_MEMORY = 256 << 20  # bytes
_VALUES_AT_ONCE = 1 << 22


class _Spilled(mmap.mmap):
    """Ours, and shared with its file, so that dropping its pages loses nothing."""


def roomy(shape: tuple[int, ...], dtype: Any, what: str, advice: str) -> np.ndarray:
    """Like `numpy.empty`. The file of a large one has no name, and goes when the array does."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size <= MOST_IN_MEMORY:
        return np.empty(shape, dtype)
    # A write through a map to a full disk would end the process, so some room is left over.
    if size > (free := shutil.disk_usage(folder := tempfile.gettempdir()).free) / 2:
        raise TooLargeError(
            f"{what} needs {size / 1e9:,.1f} GB in {folder}, which is over half of the {free / 1e9:,.1f} GB that are "
            f"free there. {advice} Or set TMPDIR to a folder on a larger disk."
        )
    with tempfile.TemporaryFile() as file:
        file.truncate(size)
        return np.ndarray(shape, dtype, _Spilled(file.fileno(), size))


def extremes(array: np.ndarray) -> np.ndarray:
    """The least and the greatest value, or NaN if there is one. It reads a part of the first axis at a time."""
    step, found = max(1, _VALUES_AT_ONCE // array[0].size), []
    for first in range(0, len(array), step):
        found += [array[first : first + step].min(), array[first : first + step].max()]
        release(array)
    return np.array([np.min(found), np.max(found)])


def release(*arrays: np.ndarray) -> None:
    """Give back the memory of what was read or written so far, for any that are views of a `roomy` file."""
    for array in arrays:
        base: Any = array
        while isinstance(base, np.ndarray):
            base = base.base
        if isinstance(base, _Spilled):
            base.madvise(mmap.MADV_DONTNEED)
