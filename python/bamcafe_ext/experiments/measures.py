"""Statistics that the figures, the claims and the tables share."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import xarray as xr

import bamcafe_ext as bc
from bamcafe_ext.experiments.twin import Twin
from bamcafe_ext.models.ornstein_uhlenbeck import autocorrelation

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)

MEMORY = 5.0  # time units of autocorrelation that are drawn and integrated


class Entropies(NamedTuple):
    """The relative entropy (system, lead, variable) of each system's forecast from the perfect model's."""

    case: xr.DataArray  # at the start that is shown in detail
    mean: xr.DataArray  # over many starts, at some of the leads


def entropies(twin: Twin, systems: Sequence[str]) -> Entropies:
    case = [bc.relative_entropy(twin.case("perfect"), twin.case(name)) for name in systems]
    mean = [bc.relative_entropy(twin.probes("perfect"), twin.probes(name)).mean("init") for name in systems]
    return Entropies(*(xr.concat(parts, "system").assign_coords(system=list(systems)) for parts in (case, mean)))


def by_sites(values: Labelled, observed: Sequence[str]) -> Labelled:
    """Means over the unobserved and the observed variables, along a new dimension ``sites``."""
    seen = values["variable"].isin(list(observed))
    groups = [values.isel(variable=chosen).mean("variable") for chosen in (~seen, seen)]
    return xr.concat(groups, "sites").assign_coords(sites=["unobserved", "observed"])


def ratio(values: xr.DataArray) -> xr.DataArray:
    """Each system's values over the perfect model's."""
    return values / values.sel(system="perfect", drop=True)


def skewness(values: xr.DataArray, dim: str | None = None) -> xr.DataArray:
    anomalies = values.astype(float) - values.mean(dim)
    return (anomalies**3).mean(dim) / (anomalies**2).mean(dim) ** 1.5


def memory(series: xr.DataArray, step: float) -> np.ndarray:
    """The autocorrelation up to `MEMORY`, pooled over every dimension but time."""
    values = series.transpose("time", ...).values.astype(float)
    return autocorrelation(values.reshape(len(values), -1))[: round(MEMORY / step) + 1]


def decorrelation_time(series: xr.DataArray, step: float) -> float:
    """∫|ACF|. The paper gives no definition, and this one comes near its value."""
    return float(np.trapezoid(np.abs(memory(series, step)), dx=step))
