"""A saved forecaster's container: one NetCDF file that holds a nested state, with a checksum. See docs/saving.md.

The arrays are variables, named by their place in the state. All else is one JSON text.
"""

import hashlib
import json
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

import numpy as np

from bamcafe_ext._runtime.atomic import replacing
from bamcafe_ext._runtime.netcdf import opened_netcdf
from bamcafe_ext._runtime.provenance import VERSION
from bamcafe_ext._runtime.resources import require_memory
from bamcafe_ext.storage import migrations

FORMAT, FORMAT_VERSION = "bamcafe-forecaster", 2

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


class _Refusal(ValueError):
    """An error of ours among those of the NetCDF library."""


def write_archive(path: Path, state: Mapping[str, Any], seed: int) -> None:
    arrays: dict[str, np.ndarray] = {}
    text, arrays = json.dumps(_without_arrays(state, "", arrays)), dict(sorted(arrays.items()))
    attrs = {"format": FORMAT, "format_version": FORMAT_VERSION, "version": VERSION, "seed": seed}
    with replacing(path) as temporary:
        temporary.touch()  # the system names the cause of a refusal, and the library does not
        try:
            with opened_netcdf(temporary) as dataset:
                dataset.setncatts(attrs | {"description": text, "sha256": _digest(text, arrays)})
                for name, array in arrays.items():
                    axes = [dataset.createDimension(f"{name}.{axis}", size) for axis, size in enumerate(array.shape)]
                    fill = np.nan if array.dtype.kind == "f" else None
                    dataset.createVariable(name, array.dtype, axes, fill_value=fill)[...] = array
        except (RuntimeError, PermissionError) as error:  # all that the library says of a full disk
            raise OSError(f"{path} could not be written ({error}). Check that the disk has room.") from None


def read_archive(path: Path) -> dict[str, Any]:
    """The state in today's format. A checksum finds accidents, but anyone can make one, so each part checks its own."""
    version, text, arrays = _read(path)
    with blaming(path):
        state = json.loads(text)
        if version == 1:
            return migrations.from_version_1(state, arrays)
        for name, array in arrays.items():
            *parents, last = name.split(".")
            reduce(getitem, parents, state)[last] = array
        return dict(state)


@contextmanager
def blaming(
    path: Path, model: Any = None, network: Any = None, but: tuple[type[Exception], ...] = ()
) -> Iterator[None]:
    """Reports any failure, `but` these, as a fault of the file or of the code that was passed in with it."""
    passed_on: tuple[type[Exception], ...] = (*but, MemoryError, ImportError, Warning)
    try:
        yield
    except passed_on:
        raise
    except Exception as error:
        cause = f"{error!s:.200}".rstrip(".")
        if given := " or ".join(name for name, code in (("model=", model), ("network=", network)) if code is not None):
            raise ValueError(f"{given} does not fit {path}, or the file is damaged: {cause}.") from error
        raise ValueError(f"{path} is damaged: its parts do not fit ({cause}). Restore it, or fit again.") from error


def require(condition: Any, what: str) -> None:
    """For a part that restores itself, inside `blaming`."""
    if not condition:
        raise ValueError(what)


def finite(state: Mapping[str, Any], name: str, *shape: int | None) -> np.ndarray:
    """An array of a state, with this shape. None stands for any length."""
    array = state[name]
    sizes = zip(array.shape, shape, strict=True)
    require(all(wanted in (None, size) for size, wanted in sizes) and np.isfinite(array).all(), f"the array {name}")
    return array


def _without_arrays(state: Mapping[str, Any], prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    rest = {}
    for name, value in state.items():
        if isinstance(value, np.ndarray):
            arrays[prefix + name] = value
        else:
            rest[name] = _without_arrays(value, f"{prefix}{name}.", arrays) if isinstance(value, Mapping) else value
    return rest


def _read(path: Path) -> tuple[int, str, dict[str, np.ndarray]]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Give the forecaster.nc that save wrote.")
    with path.open("rb") as file:
        if not _HDF5_SIGNATURE.startswith(file.read(len(_HDF5_SIGNATURE))):
            raise ValueError(_foreign(path))
        _require_memory(path.stat().st_size, path)
        file.seek(0)
        content = file.read()
    try:
        with opened_netcdf(content) as dataset:
            return _contents(dataset, path)
    except _Refusal as refusal:
        raise ValueError(str(refusal)) from None
    except MemoryError:
        raise
    except Exception as error:  # the library reports damage as OSError, RuntimeError, AttributeError and more
        raise ValueError(f"{path} is cut short (truncated) or damaged. Copy it again, or fit again.") from error


def _contents(dataset: Any, path: Path) -> tuple[int, str, dict[str, np.ndarray]]:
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
    names = list(migrations.DIMENSIONS_1) if version == 1 else sorted(dataset.variables)
    for name in names:
        is_misshapen = version == 1 and dataset[name].dimensions != migrations.DIMENSIONS_1[name]
        if is_misshapen or dataset[name].datatype.kind not in "fi":
            raise ValueError(f"{name} has other dimensions or another type")
    _require_memory(8 * sum(math.prod(dataset[name].shape) for name in names), path)
    dataset.set_auto_maskandscale(False)
    text, arrays = str(attrs["description"]), {name: dataset[name][...] for name in names}
    if attrs["sha256"] != _digest(text, arrays):
        raise ValueError("the checksum does not match")
    return version, text, arrays


def _foreign(path: Path) -> str:
    return f"{path} is not a saved BAMCAFE forecaster. Give the forecaster.nc that save wrote."


def _require_memory(size: int, path: Path) -> None:
    require_memory(2 * size, f"Loading {path}", "Check that it is a saved forecaster, or load it on a larger machine.")


def _digest(text: str, arrays: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256(text.encode())
    for array in arrays.values():
        digest.update(array.astype(array.dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()
