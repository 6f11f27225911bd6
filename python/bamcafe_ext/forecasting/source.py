"""Step 4 of the method: what issues a distribution from the present, and how its results become a `Forecast`."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import xarray as xr

from bamcafe_ext._runtime.provenance import attributes
from bamcafe_ext._runtime.resources import require_memory
from bamcafe_ext.forecasting.forecast import Forecast
from bamcafe_ext.forecasting.present import Present, Start


class Source(ABC):
    """A draw of its forecast is a component, plus a scale times a residual."""

    leads: list[int]

    @abstractmethod
    def issue(self, start: Start, variables: list[str]) -> tuple[np.ndarray, np.ndarray | None]:
        """The components (lead, member, variable), and their scales unless all are 1."""

    def residuals(self, variables: list[str]) -> np.ndarray:
        """(residual, lead, variable), the same from every start."""
        return np.zeros((1, len(self.leads), len(variables)), np.float32)

    def recorded(self) -> dict[str, Any]:
        """For a forecast's attributes."""
        return {}

    def state(self) -> dict[str, Any]:
        return {"leads": self.leads}


class Issuer:
    """Gathers a source's forecasts from some starts."""

    def __init__(self, source: Source, variables: list[str], starts: int) -> None:
        self._source, self._variables = source, variables
        self._labels: list[Any] = [None] * starts
        self.parts: list[np.ndarray] = []  # the components, and any scales: (start, lead, member, variable)

    def issue(self, number: int, start: Start) -> None:
        parts = [part for part in self._source.issue(start, self._variables) if part is not None]
        if not self.parts:
            require_memory(
                len(self._labels) * sum(part.nbytes for part in parts),
                f"A hindcast of {len(self._labels):,} starts",
                "Give the starts in several calls, or forecast fewer leads or variables.",
            )
            self.parts = [np.empty((len(self._labels), *part.shape), part.dtype) for part in parts]
        for gathered, part in zip(self.parts, parts, strict=True):
            gathered[number] = part
        self._labels[number] = np.append(start.label, start.valid_labels(self._source.leads))

    def forecast(self, present: Present, with_init: bool = True) -> Forecast:
        source, labels = self._source, np.stack(self._labels)
        coords = {"lead": source.leads, "variable": self._variables, "valid_time": (("init", "lead"), labels[:, 1:])}
        arrays = [xr.DataArray(part, coords, ("init", "lead", "member", "variable")) for part in self.parts]
        components, *scale = (each.assign_coords(init=labels[:, 0]) if with_init else each[0] for each in arrays)
        residuals = xr.DataArray(source.residuals(self._variables), dims=("residual", "lead", "variable"))
        return Forecast(components, residuals, scale[0] if scale else None, provenance(present, source))


def provenance(present: Present, source: Source) -> dict[str, Any]:
    clock, unit = present.record.clock, present.steps.clock.unit
    return attributes(
        model=repr(present.problem.model),
        **present.problem.settings.recorded(),
        **source.recorded(),
        step=present.steps.step,
        step_unit=unit and unit.removeprefix("whole "),
        last_observation=clock.spell(present.record.rows.labels[-1]),
        **clock.recorded(),
    )
