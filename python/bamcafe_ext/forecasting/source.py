"""Step 4 of the method: what issues a distribution from the present, and how its results become a `Forecast`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from bamcafe_ext._runtime.provenance import attributes
from bamcafe_ext._runtime.spill import release, roomy
from bamcafe_ext.forecasting.forecast import Forecast
from bamcafe_ext.forecasting.present import Present, Start
from bamcafe_ext.learning.recipe import Recipe

PARTS = ("network", "physics", "autoregression")


class Source(ABC):
    """A draw of its forecast is a component, plus a scale times a residual. Most give their draws as components."""

    kind: ClassVar[str]
    leads: list[int]
    recipe: Recipe | None = None  # these two of its network, if it has one
    history: xr.Dataset | None = None

    @abstractmethod
    def draws(self, start: Start, variables: list[str]) -> np.ndarray:
        """Equally likely futures (lead, draw, variable), inside the bounds."""

    @abstractmethod
    def state(self) -> dict[str, Any]: ...

    def issue(self, start: Start, variables: list[str]) -> tuple[np.ndarray, np.ndarray | None]:
        """The components (lead, member, variable), and their scales unless all are 1."""
        return self.draws(start, variables), None

    def residuals(self, variables: list[str]) -> np.ndarray:
        """(residual, lead, variable), the same from every start."""
        return np.zeros((1, len(self.leads), len(variables)), np.float32)

    def without(self, position: float) -> Self:
        """What it would be, had it not learned from the rows around a `position` of the record."""
        return self

    def parts(self) -> dict[str, "Source"]:
        return {self.kind: self}

    def weights(self, variables: list[str]) -> np.ndarray:
        """(part, lead, variable)"""
        return np.equal(PARTS, self.kind)[:, None, None] * np.ones((len(self.leads), len(variables)))

    def recorded(self) -> dict[str, Any]:
        """For a forecast's attributes."""
        return {}


def places(names: Sequence[str], among: Sequence[str]) -> list[int]:
    position = {name: place for place, name in enumerate(among)}
    return [position[name] for name in names]


class Issuer:
    """Gathers a source's forecasts from some starts."""

    def __init__(self, source: Source, variables: list[str], starts: int) -> None:
        self._source, self._variables = source, variables
        self._labels: list[Any] = [None] * starts
        self._parts: list[np.ndarray] = []  # the components, and any scales: (start, lead, member, variable)

    def issue(self, number: int, start: Start, *scenarios: Start) -> None:
        """Further `scenarios` are the same start under other inputs, and all are equally likely."""
        parts = self._pooled([start, *scenarios])
        if not self._parts:
            what = f"A hindcast of {len(self._labels):,} starts"
            advice = "Give the starts in several calls, or forecast fewer leads or variables."
            self._parts = [roomy((len(self._labels), *part.shape), part.dtype, what, advice) for part in parts]
        for gathered, part in zip(self._parts, parts, strict=True):
            gathered[number] = part
            release(gathered)
        self._labels[number] = np.append(start.label, start.valid_labels(self._source.leads))

    def _pooled(self, scenarios: list[Start]) -> list[np.ndarray]:
        """Many scenarios take turns at the members, so that there are about four forecasts' worth in all."""
        issued = []
        for number, start in enumerate(scenarios):
            parts = [part for part in self._source.issue(start, self._variables) if part is not None]
            if len(scenarios) == 1:
                return parts
            size = parts[0].shape[1]
            each = min(size, -(-4 * size // len(scenarios)))
            issued.append([part.take(number * each + np.arange(each), axis=1, mode="wrap") for part in parts])
        return [np.concatenate(parts, axis=1) for parts in zip(*issued, strict=True)]

    def forecast(self, present: Present, with_init: bool = True) -> Forecast:
        """Of the starts that were issued, which are the first."""
        source, labels = self._source, np.stack([each for each in self._labels if each is not None])
        coords = {"lead": source.leads, "variable": self._variables, "valid_time": (("init", "lead"), labels[:, 1:])}
        arrays = [
            xr.DataArray(part[: len(labels)], coords, ("init", "lead", "member", "variable")) for part in self._parts
        ]
        components, *scale = (each.assign_coords(init=labels[:, 0]) if with_init else each[0] for each in arrays)
        residuals = xr.DataArray(source.residuals(self._variables), dims=("residual", "lead", "variable"))
        return Forecast(components, residuals, scale[0] if scale else None, provenance(present, source))


def provenance(present: Present, source: Source) -> dict[str, Any]:
    drawn = present.problem.structure.drawn
    return attributes(
        model=repr(present.problem.model),
        **present.problem.settings.recorded(),
        source=source.kind,
        **source.recorded(),
        **timing(present),
        **{"drawn": drawn} if drawn else {},
    )


def timing(present: Present) -> dict[str, Any]:
    """The attributes by which a forecast's start and leads are read."""
    clock, unit = present.record.clock, present.steps.clock.unit
    step = {"step": present.steps.step, "step_unit": unit and unit.removeprefix("whole ")}
    return step | {"last_observation": clock.spell(present.record.rows.labels[-1])} | clock.recorded()
