"""A scattered record's scores (system, start, lead, value), taken together."""

import numpy as np
import xarray as xr

from bamcafe_ext._runtime.seeds import Purpose, generator
from bamcafe_ext.verification.schedule import Schedule

_MOST_REGIONS, _VALUES_IN_REGION = 16, 200  # along an axis; and at a lead, on average


def by_start(crps: np.ndarray) -> np.ndarray:
    """(system, start, lead, 1). It is a sum, so that each value counts alike however many its row has."""
    known = ~np.isnan(crps)
    return np.where(known.any(axis=-1), np.nansum(crps, axis=-1), np.nan)[..., None]


def one_of_each(pit: np.ndarray, schedule: Schedule) -> np.ndarray:
    """(system, start, lead, 1): at one value of each row, since those of a row are far from independent."""
    lots = generator(schedule.present.problem.settings.seed, Purpose.BOOTSTRAP).random(schedule.outcomes.shape)
    chosen = np.where(np.isnan(schedule.outcomes), -1, lots).argmax(axis=-1, keepdims=True)
    return np.take_along_axis(pit, chosen[None], axis=-1)


def by_region(crps: np.ndarray, schedule: Schedule) -> dict[str, xr.DataArray]:
    """The mean in equal boxes, each labelled by its centre in cells. Only a scattered record on a plane has it."""
    if schedule.where is None or (sites := schedule.present.problem.sites) is None or sites.axes < 2:
        return {}
    shape, known = np.array(sites.grid.shape), ~np.isnan(schedule.outcomes)
    side = np.sqrt(shape.prod() * _VALUES_IN_REGION * len(schedule.leads) / known.sum())
    counts = (shape // side).astype(int).clip(2, _MOST_REGIONS).clip(max=shape)
    boxes = ((schedule.where[known] + 0.5) % shape * counts // shape).astype(int)
    cells, size = (np.nonzero(known)[1], *boxes.T), (len(schedule.leads), *counts)
    means = []
    for values in crps[:, known]:
        scored = ~np.isnan(values)
        index = np.ravel_multi_index(cells, size)[scored]
        sums, number = (np.bincount(index, weights, np.prod(size)) for weights in (values[scored], None))
        means.append((sums / np.where(number > 0, number, np.nan)).reshape(size))
    centres = {
        f"region_{axis}": (np.arange(count) + 0.5) * length / count - 0.5
        for axis, count, length in zip("yx", counts, shape, strict=True)
    }
    return {"regional_crps": xr.DataArray(means, centres, ("system", "lead", *centres))}
