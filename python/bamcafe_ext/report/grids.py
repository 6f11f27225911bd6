"""A model's fields on two axes, and results taken a field at a time."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from bamcafe_ext.assimilation.diagnostics import series_in
from bamcafe_ext.data.fields import Labelled, as_field
from bamcafe_ext.models.model import Model, structure_of

_FEW = 6  # sites, which are shown one by one


@dataclass(frozen=True)
class Fields:
    shape: tuple[int, ...]
    sites: dict[str, list[str]]  # by field; empty if the model has no grid

    @classmethod
    def of(cls, model: Model) -> Self:
        """Those of the state, of definitions and of laws."""
        structure = structure_of(model)
        fields = (*structure.space.fields, *structure.families) if len(structure.space.shape) == 2 else ()
        return cls(structure.space.shape, {field[0].removesuffix("1_1"): list(field) for field in fields})

    def among(self, names: Iterable[str], least: int = _FEW + 1) -> Self:
        """The fields that `names` has whole, or at `least` so many sites of."""
        known = set(names)
        found = {field: [site for site in sites if site in known] for field, sites in self.sites.items()}
        least = min(least, int(np.prod(self.shape)))
        return type(self)(self.shape, {field: sites for field, sites in found.items() if len(sites) >= least})

    def laid_out(self, data: Labelled) -> Labelled:
        """Over (..., variable, y, x), where a variable is a whole field."""
        parts = [as_field(data, field, self.shape) for field in self.sites]
        maps = xr.concat(parts, "variable", coords="minimal", compat="override")
        return maps.assign_coords(variable=list(self.sites)).transpose(..., "variable", "y", "x")

    def averaged(self, data: Labelled, weights: xr.DataArray | None = None) -> Labelled:
        """With each field's average in place of its sites, and then any other variables."""
        if not self.sites:
            return data
        weights = xr.ones_like(data["variable"], float) if weights is None else weights
        parts: list[Any] = [
            data.sel(variable=sites)
            .weighted(weights.sel(variable=sites))
            .mean("variable")
            .expand_dims(variable=[field])
            for field, sites in self.sites.items()
        ]
        rest = data.drop_sel(variable=[site for sites in self.sites.values() for site in sites])
        joined: Labelled = xr.concat([*parts, rest], "variable")
        return joined.transpose(..., "variable")


def observed_name(posterior: xr.Dataset, time: Any, column: str) -> str:
    """A scattered value is known by its place, since its column means nothing."""
    if "observed_x" not in posterior.coords:
        return column
    y, x = (posterior[f"observed_{axis}"].sel(time=time, observed=column).item() for axis in "yx")
    return f"{series_in(posterior)[0]} at ({y:.1f}, {x:.1f})"
