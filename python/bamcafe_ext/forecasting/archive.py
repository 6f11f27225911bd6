"""The saved forecaster's container: one NetCDF file of arrays, a text and their checksum. See docs/saving.md."""

import hashlib
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bamcafe_ext._runtime.atomic import replacing
from bamcafe_ext._runtime.provenance import VERSION
from bamcafe_ext._runtime.resources import require_memory
from bamcafe_ext.data.tables.netcdf import LIBRARY_LOCK, check_heaps

FORMAT, FORMAT_VERSION = "bamcafe-forecaster", 1

DIMENSIONS = {
    "record_time": ("row",),
    "record_values": ("row", "column"),
    "record_error_std": ("row", "column"),
    "state": ("member", "state_variable"),
    "lag_window": ("lag", "member", "variable"),
    "recent_positions": ("recent",),
    "recent_samples": ("recent", "trajectory", "variable"),
    "recent_mean": ("recent", "variable"),
    "centre": ("variable",),
    "spread": ("variable",),
    "observed_share": ("field", "site"),
    "weights": ("weight",),
    "residuals": ("residual", "lead", "variable"),
    "scaled": ("variable",),
    "training_loss": ("network", "epoch"),
    "validation_loss": ("network", "epoch"),
}

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


class _Refusal(ValueError):
    """An error of ours among those of the NetCDF library."""


def write_archive(path: Path, text: str, arrays: Mapping[str, np.ndarray], seed: int) -> None:
    attrs = {"format": FORMAT, "format_version": FORMAT_VERSION, "version": VERSION, "seed": seed}
    dataset = xr.Dataset(
        {name: (dimensions, arrays[name]) for name, dimensions in DIMENSIONS.items()},
        attrs=attrs | {"description": text, "sha256": _digest(text, arrays)},
    )
    with replacing(path) as temporary, LIBRARY_LOCK:
        temporary.touch()  # the system names the cause of a refusal, and the library does not
        try:
            dataset.to_netcdf(temporary, engine="netcdf4")
        except (RuntimeError, PermissionError) as error:  # all that the library says of a full disk
            raise OSError(f"{path} could not be written ({error}). Check that the disk has room.") from None


def read_archive(path: Path) -> tuple[str, dict[str, np.ndarray]]:
    """The text and the arrays, as they were written."""
    import netCDF4

    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Give the forecaster.nc that save wrote.")
    with path.open("rb") as file:
        if not _HDF5_SIGNATURE.startswith(file.read(len(_HDF5_SIGNATURE))):
            raise ValueError(_foreign(path))
        _require_memory(path.stat().st_size, path)
        file.seek(0)
        content = file.read()
    try:
        check_heaps(content)
        with LIBRARY_LOCK, netCDF4.Dataset("forecaster", memory=content) as dataset:
            return _contents(dataset, path)
    except _Refusal as refusal:
        raise ValueError(str(refusal)) from None
    except MemoryError:
        raise
    except Exception as error:  # the library reports damage as OSError, RuntimeError, AttributeError and more
        raise ValueError(f"{path} is cut short (truncated) or damaged. Copy it again, or fit again.") from error


def _contents(dataset: Any, path: Path) -> tuple[str, dict[str, np.ndarray]]:
    attrs = {name: dataset.getncattr(name) for name in dataset.ncattrs()}
    if str(attrs.get("format")) != FORMAT:
        raise _Refusal(_foreign(path))
    version = int(attrs["format_version"])
    if version > FORMAT_VERSION:
        raise _Refusal(
            f"{path} has format version {version}, from a newer bamcafe-ext. This one reads up to version "
            f"{FORMAT_VERSION}. Upgrade it."
        )
    if version < 1:
        raise ValueError("the format version is below 1")
    for name, dimensions in DIMENSIONS.items():
        if dataset[name].dimensions != dimensions or dataset[name].datatype.kind not in "fi":
            raise ValueError(f"{name} has other dimensions or another type")
    _require_memory(8 * sum(math.prod(dataset[name].shape) for name in DIMENSIONS), path)
    dataset.set_auto_maskandscale(False)
    text, arrays = str(attrs["description"]), {name: dataset[name][...] for name in DIMENSIONS}
    if attrs["sha256"] != _digest(text, arrays):
        raise ValueError("the checksum does not match")
    return text, arrays


def _foreign(path: Path) -> str:
    return f"{path} is not a saved BAMCAFE forecaster. Give the forecaster.nc that save wrote."


def _require_memory(size: int, path: Path) -> None:
    require_memory(2 * size, f"Loading {path}", "Check that it is a saved forecaster, or load it on a larger machine.")


def _digest(text: str, arrays: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256(text.encode())
    for name in DIMENSIONS:
        digest.update(arrays[name].astype(arrays[name].dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()
