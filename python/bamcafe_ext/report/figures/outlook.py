"""The figure of `Forecast.plot`: maps of a field, and fan charts of anything else."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bamcafe_ext.data.fields import as_field, grid_fields
from bamcafe_ext.report.figures.inputs import choose_leads
from bamcafe_ext.report.figures.maps import maps
from bamcafe_ext.report.figures.series import fan_chart

_MOST_FANS, _MOST_FIELDS, _LEADS = 6, 2, 3


def outlook(forecast: Any, variables: Sequence[str] | None, levels: Sequence[float]) -> Figure:
    """`forecast` has one start, and `levels` are the quantiles of a fan."""
    names = np.asarray(forecast.components["variable"].values, str)
    fields = grid_fields(names)
    if variables is None:
        is_grid = len(names) > _MOST_FANS and bool(fields) and names[0] == f"{fields[0]}1_1"
        chosen = fields[:_MOST_FIELDS] * is_grid
    else:
        wanted = np.atleast_1d(variables).tolist()
        chosen = [name for name in wanted if name in fields and name not in names]
        if 0 < len(chosen) < len(wanted):
            raise ValueError(f"{chosen[0]!r} is drawn as maps, and single variables as fans. Plot them apart.")
    if not chosen:
        return fan_chart(forecast.quantile(levels), variables)
    leads = choose_leads(mean := forecast.mean(), None, _LEADS)
    parts = {"Mean": mean.sel(lead=leads), "Spread": forecast.std().sel(lead=leads)}
    quantities = {f"{word} of {field}": as_field(values, field) for field in chosen for word, values in parts.items()}
    return maps(quantities, ["value", "size"] * len(chosen))
