"""Step 4 of the method: from the ensemble's last window at each start to a labelled forecast."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bamcafe_ext._runtime.provenance import attributes
from bamcafe_ext._runtime.resources import require_memory
from bamcafe_ext.data.clock import as_labels, spell
from bamcafe_ext.data.grid import TOLERANCE
from bamcafe_ext.data.observations import Rows
from bamcafe_ext.forecasting.forecast import Forecast
from bamcafe_ext.forecasting.saved import recipe_fields
from bamcafe_ext.forecasting.tracker import Recent, Tracker
from bamcafe_ext.learning.recipe import Recipe

if TYPE_CHECKING:
    from bamcafe_ext.learning.predictor import Predictor


class Issuer:
    def __init__(
        self,
        tracker: Tracker,
        predictor: "Predictor",
        recipe: Recipe,
        variables: list[str],
        components: int,
        starts: int,
        threads: int,
    ) -> None:
        self.tracker, self.threads = tracker, threads
        self._predictor, self._recipe, self._variables = predictor, recipe, variables
        position = {name: index for index, name in enumerate(tracker.settings.variables)}
        self._columns = [position[name] for name in variables]
        encoder = predictor.committee.encoder
        # The networks work in single precision, which serves unless a variable is far from zero or huge.
        size, spread = np.abs(encoder.centre), encoder.spread
        self._dtype = np.float32 if ((size < 16 * spread) & (spread > 1e-15) & (spread < 1e15)).all() else np.float64
        shape = (starts, len(predictor.committee.leads), components, len(variables))
        scaled = bool(predictor.scaled[self._columns].any())
        require_memory(
            np.prod(shape, dtype=float) * (np.dtype(self._dtype).itemsize + 4 * scaled),
            f"A hindcast of {starts:,} starts",
            "Give the starts in several calls, or forecast fewer leads or variables.",
        )
        self._components = np.empty(shape, self._dtype)
        self._scale = np.empty(shape, np.float32) if scaled else None
        self._positions = np.empty(starts)

    def issue(self, start: int, recent: Recent) -> None:
        window = recent.window(self._predictor.committee.encoder.layout.window)
        samples, year = window.samples[:, : self._components.shape[2]], self.tracker.grid.years(window.positions)
        components, scale = self._predictor.mixture(samples, window.mean, year, self.threads)
        self._components[start], self._positions[start] = components[..., self._columns], window.positions[-1]
        if self._scale is not None:
            self._scale[start] = scale[..., self._columns]

    def forecast(self, inits: np.ndarray | None = None) -> Forecast:
        """Over the starts `inits`, or from the one start if there are none."""
        tracker, committee = self.tracker, self._predictor.committee
        ahead = self._positions[:, None] + committee.leads
        coords = {
            "lead": committee.leads,
            "variable": self._variables,
            "valid_time": (("init", "lead"), tracker.grid.labels(ahead.ravel()).reshape(ahead.shape)),
        }

        def labelled(values: np.ndarray) -> xr.DataArray:
            array = xr.DataArray(values, coords, ("init", "lead", "member", "variable"))
            return array.isel(init=0) if inits is None else array.assign_coords(init=inits)

        spread = committee.encoder.spread[self._columns].astype(self._dtype)
        residuals = self._predictor.residuals.take(self._columns, axis=-1) * spread
        return Forecast(
            labelled(self._components),
            xr.DataArray(residuals, dims=("residual", "lead", "variable")),
            None if self._scale is None else labelled(self._scale),
            self.attributes(),
        )

    def attributes(self) -> dict[str, Any]:
        tracker = self.tracker
        return attributes(
            model=repr(tracker.model),
            **tracker.settings.recorded(),
            recipe=recipe_fields(self._recipe),
            step=tracker.grid.step,
            step_unit=tracker.grid.clock.unit,
            last_observation=spell(tracker.seen.labels[-1]),
        )


def rows_of_starts(starts: Any, tracker: Tracker, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Each start's label in the record, and how many of `rows` it has seen."""
    if not np.size(starts):
        raise ValueError("starts is empty. Give at least one time of the record.")
    given = as_labels("starts", starts)
    labels = np.concatenate([tracker.seen.labels[-1:], rows.labels])
    wanted, positions = tracker.grid.positions(given), tracker.grid.positions(labels)
    counts = np.searchsorted((positions[1:] + positions[:-1]) / 2, wanted)
    for index in np.flatnonzero(~(np.abs(positions[counts] - wanted) <= TOLERANCE / 20)):
        start = spell(given[index])
        if wanted[index] < positions[0]:
            raise ValueError(
                f"The start {start} is before {spell(labels[0])}, the last row that the forecaster was trained or "
                "updated on, so its score would flatter. Start from that row or later, or fit on a shorter record."
            )
        raise ValueError(
            f"The start {start} is not a time of the record. The nearest is {spell(labels[counts[index]])}."
        )
    if len(np.unique(counts)) < len(counts):
        raise ValueError("starts names a time twice. Give each once.")
    return labels[counts], counts
