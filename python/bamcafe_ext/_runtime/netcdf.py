"""The one way into the NetCDF library, which is not thread-safe and trusts the files that it opens."""

import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK


@contextmanager
def opened_netcdf(source: bytes | Path) -> Iterator[Any]:
    """A `netCDF4.Dataset` that reads these bytes, or writes this path.

    It holds xarray's lock, which is not re-entrant, so the block must not read or write NetCDF through xarray.
    From memory, the library reports a file that is cut short; from a path, it would make up zeros for the lost part.
    """
    import netCDF4

    if isinstance(source, bytes):
        _check_heaps(source)
    with (
        NETCDF4_PYTHON_LOCK,
        netCDF4.Dataset("memory", memory=source) if isinstance(source, bytes) else netCDF4.Dataset(source, "w") as file,
    ):
        yield file


def _check_heaps(content: bytes) -> None:
    """Refuse a damaged HDF5 global heap, on which the library loops for ever."""
    end = 0
    for heap in re.finditer(rb"GCOL\x01\x00\x00\x00(.{4})\x00{4}", content, re.DOTALL):
        if heap.start() < end:
            continue
        at, end = heap.end(), heap.start() + int.from_bytes(heap[1], "little")
        while at + 16 <= end:
            # Each object has a 16-byte head. Object 0 is the free space, whose size includes its head.
            index, size = struct.unpack_from("<H6xQ", content, at)
            step = size if index == 0 else 16 + (size + 7) // 8 * 8
            if step < 16 or at + step > end:
                raise ValueError("an HDF5 heap is inconsistent")
            at += step
