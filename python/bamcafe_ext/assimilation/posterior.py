"""The smoother's result, with labels."""

from typing import Any

import numpy as np
import xarray as xr

from bamcafe_ext._runtime.provenance import attributes
from bamcafe_ext.assimilation.settings import Settings
from bamcafe_ext.assimilation.smoother import Batch
from bamcafe_ext.data.observations import Instruments
from bamcafe_ext.models.model import Model

DIMENSIONS = {
    "filtered_samples": ("time", "member", "variable"),
    "filtered_mean": ("time", "variable"),
    "filtered_std": ("time", "variable"),
    "samples": ("time", "member", "variable"),
    "smoothed_mean": ("time", "variable"),
    "smoothed_std": ("time", "variable"),
    "innovation": ("time", "observed"),
    "innovation_std": ("time", "observed"),
    "log_likelihood": ("time",),
}


def arrays(batch: Batch) -> dict[str, np.ndarray]:
    """The arrays of a batch by name, each with one row for each of the batch's own rows."""
    smoothed = batch.smoothed.rows(slice(len(batch.smoothed.mean) - len(batch.log_likelihood), None))
    return dict(zip(DIMENSIONS, (*batch.filtered, *smoothed, *batch[2:]), strict=True))


def labelled(
    values: dict[str, Any], labels: np.ndarray, model: Model, settings: Settings, instruments: Instruments
) -> xr.Dataset:
    return xr.Dataset(
        {name: (DIMENSIONS[name], array) for name, array in values.items()},
        {"time": labels, "variable": settings.variables, "observed": list(instruments.operator)},
        attributes(model=repr(model), **settings.recorded()),
    )
