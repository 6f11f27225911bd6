"""Maps in a page, with a slider over the leads."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bamcafe_ext.report.figures.maps import side_by_side
from bamcafe_ext.report.formatting import thinned
from bamcafe_ext.report.page import Picture, Slider

_MOST_FRAMES, _MOST_CELLS = 24, 260  # the cells along one axis, which is about what a screen shows


def sliding_maps(
    quantities: Sequence[tuple[str, xr.DataArray, str]],
    caption: str,
    labels: Mapping[int, str] | None = None,
    name: str = "",
    sparse: bool = False,
) -> Picture:
    """A map for each (title, values, kind), two to a row. The kinds are those of `plots.maps`.

    The values are over (lead, y, x), or over (y, x) for a map that stays. `labels` says what the slider shows at each
    lead, and `name` is as in `Picture`. If the values may be `sparse`, cells are joined until many of them have one.
    """
    every = next(values["lead"].values for _, values, _ in quantities if "lead" in values.dims)
    leads = thinned(pd.DataFrame(index=every), _MOST_FRAMES).index.tolist()
    if len(leads) < len(every):
        caption += f" The slider has {len(leads)} of the {len(every):,} leads."
    first = quantities[0][1]
    least = int((first.size / max(int(first.count()), 1) / 2) ** 0.5) if sparse else 1
    strides = {axis: max(-(-first.sizes[axis] // _MOST_CELLS), least) for axis in "yx"}
    if max(strides.values()) > 1:
        caption += " Each cell is the average of {y} × {x} points.".format(**strides)
    shown = []
    for title, values, kind in quantities:
        some = values.sel(lead=leads) if "lead" in values.dims else values
        shown.append((title, _coarsened(some, strides).transpose(..., "y", "x").compute(), kind))
    figure, images = side_by_side(shown)
    texts = [(labels or {}).get(lead, f"Lead {lead}") for lead in leads]
    if len(leads) == 1:
        return Picture(figure, f"{texts[0]}. {caption}", name=name)
    layers = [(image, values.values) for image, (_, values, _) in zip(images, shown, strict=True) if values.ndim == 3]
    return Slider(figure, caption, name=name, labels=texts, layers=layers)


def _coarsened(values: xr.DataArray, strides: Mapping[str, int]) -> xr.DataArray:
    if max(strides.values()) == 1:
        return values
    blocks = values.reset_coords(drop=True).coarsen(strides, boundary="pad")
    counts, sums = blocks.count(), blocks.sum()
    centres: dict[Hashable, Any] = {}
    for axis, stride in strides.items():
        cells = values[axis].values
        spacing = np.ptp(cells) / max(len(cells) - 1, 1)
        centres[axis] = cells[0] + spacing * (np.arange(sums.sizes[axis]) * stride + (stride - 1) / 2)
        for name, other in values.coords.items():
            if other.dims == (axis,) and name != axis:
                centres[name] = (axis, np.interp(centres[axis], cells, other), other.attrs)
    return (sums / counts.where(counts > 0)).assign_coords(centres)
