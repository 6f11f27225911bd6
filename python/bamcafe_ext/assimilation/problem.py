"""What a smoother is asked: a model, a record and the settings, checked once."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from bamcafe_ext._runtime.arguments import choice, listed, near_miss, positive, whole
from bamcafe_ext._runtime.resources import resolve_threads
from bamcafe_ext._runtime.seeds import resolve_seed
from bamcafe_ext.assimilation.radius import chosen_radius
from bamcafe_ext.data.clock import Clock
from bamcafe_ext.data.inputs import Timetable
from bamcafe_ext.data.records import Rows
from bamcafe_ext.data.steps import Steps
from bamcafe_ext.models.integration import Integration
from bamcafe_ext.models.model import Model, Structure, structure_of
from bamcafe_ext.observing.measurement import Measurement
from bamcafe_ext.observing.record import Record
from bamcafe_ext.observing.scattered import Sites

_MOST_MEMBERS = 10**8
_TRAJECTORIES, _LAG, _MEMBERS_FOR_A_LAG = 50, 16, 400
_MEMBERS, _PARTICLES = 300, 2000
# On a grid: members × variables, the least members; and the values of the trajectories, the least trajectories.
_GRID_ENSEMBLE, _GRID_MEMBERS, _GRID_SAMPLES, _GRID_TRAJECTORIES = 1 << 17, 40, 1 << 25, 4
_MEMBERS_FOR_EACH = 6  # variable, from which an ensemble is large
# Particles serve up to these numbers of variables and of columns, and from this many members.
_FEW_VARIABLES, _FEW_COLUMNS, _MANY_MEMBERS = 16, 4, 200


@dataclass(frozen=True)
class Settings:
    """The arguments of `smooth`, with no default left open.

    They are saved by name. A field that is added needs a default here: the value that earlier files were made with.
    """

    members: int
    lag: int
    trajectories: int
    method: str
    inflation: float | str
    localization: float | None
    taper: str
    variables: list[str]
    dt: float
    scheme: str
    dtype: str
    seed: int
    outliers: str = "warn"
    increments: str = "gaussian"

    @classmethod
    def checked(
        cls,
        model: Model,
        record: Record | None = None,
        stored: Mapping[str, Any] | None = None,
        /,
        *,
        members: int | None = None,
        lag: int | None = None,
        trajectories: int | None = None,
        method: str = "auto",
        inflation: float | str = "auto",
        localization: float | str | None = "auto",
        taper: str | None = None,
        variables: Any = None,
        dt: float | None = None,
        scheme: str | None = None,
        increments: str | None = None,
        dtype: str | None = None,
        outliers: str | None = None,
        seed: int | None = None,
        **unknown: Any,
    ) -> Self:
        """What is left open takes its `stored` value, or is chosen for the model and for any record."""
        stored = stored or {}
        for name in unknown:
            known = [field.name for field in dataclasses.fields(cls)]
            raise TypeError(f"{name!r} is not a setting of the smoother ({listed(known, 14)}).{near_miss(name, known)}")

        def kept(name: str, value: Any, usual: Any = None) -> Any:
            return stored.get(name, usual) if value is None else value

        how = kept("dt", dt), kept("scheme", scheme), kept("increments", increments), kept("dtype", dtype, "float64")
        structure = (run := Integration.checked(model, *how, resolve_seed(kept("seed", seed)), 1)).structure
        if (members := kept("members", members)) is not None:
            members = whole("members", members, 2, _MOST_MEMBERS)
        given = {"method": method, "inflation": inflation, "localization": localization}
        chosen: list[Any] = [
            stored.get(name, value) if isinstance(value, str) and value == "auto" else value
            for name, value in given.items()
        ]
        method, inflation, localization = chosen
        inflation = (
            choice("inflation, if it is not a number,", inflation, ("auto",))
            if isinstance(inflation, str)
            else positive("inflation", inflation)
        )
        usual_members, usual_trajectories = _usual_sizes(structure, record)
        radius = _radius(localization, structure, record, members or usual_members)
        is_plain = inflation in (1, "auto")
        if choice("method", method, ("auto", "sqrt", "perturbed", "iterative", "particle")) == "auto":
            method = "perturbed" if suits_perturbations(structure, members or usual_members, radius) else "sqrt"
            if (
                is_plain
                and radius is None
                and (members or _MANY_MEMBERS) >= _MANY_MEMBERS
                and _suits_particles(structure, record)
            ):
                method = "particle"
        if method == "particle":
            if not is_plain or (radius is not None and localization != "auto"):
                raise ValueError("The particle smoother takes no inflation or localization. Leave them out.")
            radius, inflation = None, 1.0
        members = members or (_PARTICLES if method == "particle" else usual_members)
        if trajectories is None:
            trajectories = min(members, stored.get("trajectories", usual_trajectories))
        trajectories = whole("trajectories", trajectories, 0)
        if variables is None and stored and all(name in structure.places for name in stored["variables"]):
            variables = stored["variables"]
        if trajectories > members:
            raise ValueError(f"trajectories is {trajectories}, but there are only {members} members. Ask for fewer.")
        return cls(
            members,
            whole("lag", kept("lag", lag, _usual_lag(structure, members)), 0),
            trajectories,
            method,
            inflation,
            radius,
            choice("taper", kept("taper", taper, "gaspari-cohn"), ("gaspari-cohn", "boxcar")),
            run.structure.named(variables),
            run.dt,
            run.scheme,
            run.dtype,
            run.seed,
            choice("outliers", kept("outliers", outliers, "warn"), ("warn", "skip")),
            run.increments,
        )

    def for_likelihood(self) -> Self:
        """The filter alone. Estimated inflation would hide the very misfit that a likelihood is to measure."""
        inflation = 1.0 if self.inflation == "auto" else self.inflation
        return dataclasses.replace(self, lag=0, trajectories=0, variables=[], inflation=inflation)

    def recorded(self) -> dict[str, Any]:
        """For a result's attributes. xarray reserves the name dtype, and the variables are a coordinate."""
        fields = dataclasses.asdict(self)
        del fields["variables"]
        fields["precision"] = fields.pop("dtype")
        return fields


@dataclass(frozen=True)
class Problem:
    model: Model
    record: Record
    settings: Settings
    threads: int | None = None
    x0: Any = None
    steps: Steps | None = None  # after which totals restart; by default the record's own

    @property
    def structure(self) -> Structure:
        return structure_of(self.model)

    @property
    def clock(self) -> Clock:
        """The record's, counting model time."""
        return self.record.clock.counting(self.model.time_unit, self.structure.name)

    @cached_property
    def sites(self) -> Sites | None:
        """Of the field that a scattered record measures."""
        field = self.record.instruments.field
        return None if field is None else Sites.of(self.structure, field)

    def integration(self) -> Integration:
        settings, structure, clock, labels = self.settings, self.structure, self.clock, self.record.rows.labels
        inputs = Timetable.of(self.record.inputs, structure.inputs, clock) if structure.inputs else None
        steps = self.steps
        if steps is None and structure.has_totals and len(labels) > 1:
            steps = Steps.of(labels, self.record.clock, clock.unit, None)
        how = (settings.dt, settings.scheme, settings.increments, settings.dtype, settings.seed)
        return Integration(self.model, *how, resolve_threads(self.threads), clock, inputs, steps)

    def require_possible(self, rows: Rows) -> None:
        if self.sites:
            self.sites.require_inside(rows, self.record.clock)
            return
        for place, (column, measurement) in enumerate(zip(self.record.columns, self.measurements(), strict=True)):
            refused, reason = measurement.refuses(values := rows.values[:, place], rows.error_std[:, place])
            if (refused := refused & ~np.isnan(values)).any():
                when = self.record.clock.spell(rows.labels[refused][0])
                raise ValueError(f"Column {column!r} is {values[refused][0]:g} at {when}, {reason}")

    def measurements(self) -> list[Measurement]:
        return self.record.instruments.measurements(self.structure)

    def limits(self) -> list[tuple[float, float]]:
        return [measurement.limit for measurement in self.measurements()]

    def with_rows(self, rows: Rows) -> Self:
        return dataclasses.replace(self, record=self.record.with_rows(rows))

    def with_settings(self, **changes: Any) -> Self:
        return dataclasses.replace(self, settings=dataclasses.replace(self.settings, **changes))

    def within_record(self) -> Self:
        """A lag longer than the record gives the same result as one that just covers it."""
        return self.with_settings(lag=min(self.settings.lag, len(self.record.rows)))


def _usual_sizes(structure: Structure, record: Record | None) -> tuple[int, int]:
    """Members and trajectories. On a grid, a local analysis needs few of one, and each point is an example."""
    if len(structure.space.shape) < 2:
        return _MEMBERS, _TRAJECTORIES
    size, rows = len(structure.variables), 1 if record is None else len(record.rows)
    members = min(max(_GRID_ENSEMBLE // size, _GRID_MEMBERS), _MEMBERS)
    return members, min(max(_GRID_SAMPLES // (size * rows), _GRID_TRAJECTORIES), _TRAJECTORIES)


def _usual_lag(structure: Structure, members: int) -> int:
    """On a plane, so many values are in reach that each further row's chance correlations soon outweigh its news."""
    return min(1 + members // _MEMBERS_FOR_A_LAG, _LAG) if len(structure.space.shape) == 2 else _LAG


def _suits_particles(structure: Structure, record: Record | None) -> bool:
    """A law is seldom normal and linear, as a Kalman analysis assumes. But weights collapse in many dimensions."""
    columns = list(structure.laws) if record is None else record.columns
    is_small = len(structure.variables) <= _FEW_VARIABLES and len(columns) <= _FEW_COLUMNS
    return is_small and any(column in structure.laws for column in columns)


def suits_perturbations(structure: Structure, members: int, radius: float | None) -> bool:
    """In a large ensemble of a nonlinear model, the square root gathers the spread in a few outlying members."""
    return not structure.is_linear and radius is None and members >= _MEMBERS_FOR_EACH * len(structure.variables)


def _radius(localization: Any, structure: Structure, record: Record | None, members: int) -> float | None:
    has_positions = structure.space.positions is not None
    if isinstance(localization, str):
        wanted = choice("localization, if it is not a number,", localization, ("auto", "none")) == "auto"
        return chosen_radius(structure, record, members) if wanted and has_positions else None
    if localization is None:
        return None
    radius = positive("localization", localization)
    if not has_positions:
        raise ValueError(f"localization is {radius:g}, but {structure.name} has no sites or positions. Leave it out.")
    return radius
