"""Writes that either happen whole or leave the earlier file as it was, and the lock that keeps writers apart."""

import fcntl
import os
import secrets
import shutil
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import xarray as xr


def flush(path: Path) -> None:
    """Make sure that a file, or a folder's list of names, has reached the disk."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError:
        if not path.is_dir():  # some file systems cannot do it for a folder
            raise


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a temporary path beside `path`, which takes its place if the block ends without an error."""
    path = path.resolve()  # a link keeps pointing at the file
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Make it first.")
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is {'a folder' if path.is_dir() else 'a device or a pipe'}. Give the name of a file.")
    temporary = path.with_name(f".{path.name[:50]}.{secrets.token_hex(4)}.tmp")
    try:
        yield temporary
        flush(temporary)
        with suppress(OSError):  # there may be no earlier file
            shutil.copymode(path, temporary)
        temporary.replace(path)
        flush(path.parent)
    finally:
        temporary.unlink(missing_ok=True)


def write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    with replacing(path) as temporary:
        try:
            dataset.to_netcdf(temporary, engine="netcdf4")
        except RuntimeError as error:  # all that the NetCDF library says of a full disk
            raise OSError(f"{path.name} could not be written ({error}). Check that the disk has room.") from None


@contextmanager
def exclusively(lock: Path, busy: str, announce: Callable[[str], None] | None = None) -> Iterator[None]:
    """Holds the file or folder `lock` against other threads and processes. A kill releases it.

    If another holds it, this raises `busy`; or it gives `busy` to `announce`, if there is one, and waits.
    """
    descriptor = os.open(lock, os.O_RDONLY if lock.is_dir() else os.O_WRONLY | os.O_CREAT, 0o666)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if announce is None:
                raise ValueError(busy) from None
            announce(busy)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        except OSError:
            if not lock.is_dir():  # it is usual that a network file system cannot lock a folder
                message = f"{lock.parent} is on a file system without locks. Start one run at a time."
                warnings.warn(message, stacklevel=3)
        yield
    finally:
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_UN)  # closing would not, if a forked child still has the file open
        os.close(descriptor)
