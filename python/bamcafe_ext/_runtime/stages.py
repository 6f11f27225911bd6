"""The finished stages of a long job, kept so that it can resume after a kill."""

import os
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote

import xarray as xr

from bamcafe_ext._runtime.atomic import replacing, write_netcdf

Result = TypeVar("Result")
Save = Callable[[Any, Path], None]


class Stages:
    """Computes each named stage once, and keeps it in `folder` as NetCDF. With None, nothing is kept.

    A stage is known by its name alone. So the caller picks a folder that is keyed by the settings, and removes it when
    the job has succeeded. A file that cannot be read is computed again.

    Attributes
    ----------
    seconds : dict
        The wall time that each stage took when it was computed, in this process or an earlier one.
    resumed : list of str
        The stages that were read rather than computed.
    """

    def __init__(self, folder: str | os.PathLike[str] | None = None) -> None:
        self.folder = None if folder is None else Path(folder)
        self.seconds: dict[str, float] = {}
        self.resumed: list[str] = []

    def dataset(self, name: str, compute: Callable[[], xr.Dataset]) -> xr.Dataset:
        return self._stage(name, compute, partial(xr.load_dataset, engine="netcdf4"), write_netcdf)

    def forecaster(self, name: str, compute: Callable[[], Result], load: Callable[[Path], Result]) -> Result:
        """For anything with an atomic ``save(path)``. A forecaster that is read back has no `posterior`."""
        return self._stage(name, compute, load, lambda result, path: result.save(path))

    def _stage(self, name: str, compute: Callable[[], Result], load: Callable[[Path], Result], save: Save) -> Result:
        path = None if self.folder is None else self.folder / f"{quote(name.replace(' ', '_'), safe='')}.nc"
        if path is not None and path.is_file():
            with suppress(OSError, RuntimeError, ValueError):
                result, self.seconds[name] = load(path), float(path.with_suffix(".seconds").read_text())
                self.resumed.append(name)
                return result
        started = time.perf_counter()
        result = compute()
        self.seconds[name] = time.perf_counter() - started
        if path is not None:
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path.with_suffix(".seconds")) as temporary:
                temporary.write_text(repr(self.seconds[name]))
            save(result, path)
        return result
