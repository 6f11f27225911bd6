"""What a smoother is asked: a model, a record and the settings, checked once."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bamcafe_ext._runtime.arguments import choice, listed, near_miss, positive, whole
from bamcafe_ext._runtime.resources import resolve_threads
from bamcafe_ext._runtime.seeds import resolve_seed
from bamcafe_ext.data.clock import Clock
from bamcafe_ext.data.inputs import Timetable
from bamcafe_ext.data.records import Rows
from bamcafe_ext.data.steps import Steps
from bamcafe_ext.models.integration import Integration
from bamcafe_ext.models.model import Model, Structure, structure_of
from bamcafe_ext.observing.measurement import Measurement
from bamcafe_ext.observing.record import Record

_MOST_MEMBERS = 10**8
_AUTO_RADIUS = 4.0
_TRAJECTORIES = 50
_MEMBERS = {"sqrt": 300, "perturbed": 300, "particle": 2000}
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
    inflation: float
    localization: float | None
    taper: str
    variables: list[str]
    dt: float
    scheme: str
    dtype: str
    seed: int

    @classmethod
    def checked(
        cls,
        model: Model,
        record: Record | None = None,
        stored: Mapping[str, Any] | None = None,
        /,
        *,
        members: int | None = None,
        lag: int = 16,
        trajectories: int | None = None,
        method: str = "auto",
        inflation: float = 1.0,
        localization: float | str | None = "auto",
        taper: str = "gaspari-cohn",
        variables: Any = None,
        dt: float | None = None,
        scheme: str | None = None,
        dtype: str = "float64",
        seed: int | None = None,
        **unknown: Any,
    ) -> Self:
        """What is left open takes its `stored` value, or is chosen for the model and for any record."""
        stored = stored or {}
        for name in unknown:
            known = [field.name for field in dataclasses.fields(cls)]
            raise TypeError(f"{name!r} is not a setting of the smoother ({listed(known, 12)}).{near_miss(name, known)}")
        run = Integration.checked(
            model, dt, scheme, dtype, resolve_seed(stored.get("seed") if seed is None else seed), 1
        )
        members = stored.get("members") if members is None else whole("members", members, 2, _MOST_MEMBERS)
        radius, inflation = _radius(localization, run.structure), positive("inflation", inflation)
        if choice("method", method, ("auto", *_MEMBERS)) == "auto":
            is_plain = radius is None and inflation == 1 and (members or _MANY_MEMBERS) >= _MANY_MEMBERS
            method = stored.get("method") or (
                "particle" if is_plain and _suits_particles(run.structure, record) else "sqrt"
            )
        if method == "particle":
            if inflation != 1 or (radius is not None and localization != "auto"):
                raise ValueError("The particle smoother takes no inflation or localization. Leave them out.")
            radius = None
        members = members or _MEMBERS[choice("method", method, tuple(_MEMBERS))]
        trajectories = min(members, _TRAJECTORIES) if trajectories is None else whole("trajectories", trajectories, 0)
        if trajectories > members:
            raise ValueError(f"trajectories is {trajectories}, but there are only {members} members. Ask for fewer.")
        return cls(
            members,
            whole("lag", lag, 0),
            trajectories,
            method,
            inflation,
            radius,
            choice("taper", taper, ("gaspari-cohn", "boxcar")),
            run.structure.named(variables),
            run.dt,
            run.scheme,
            run.dtype,
            run.seed,
        )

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

    def integration(self) -> Integration:
        settings, structure, clock, labels = self.settings, self.structure, self.clock, self.record.rows.labels
        inputs = Timetable.of(self.record.inputs, structure.inputs, clock) if structure.inputs else None
        steps = self.steps
        if steps is None and structure.has_totals and len(labels) > 1:
            steps = Steps.of(labels, self.record.clock, clock.unit, None)
        how = (settings.dt, settings.scheme, settings.dtype, settings.seed, resolve_threads(self.threads))
        return Integration(self.model, *how, clock, inputs, steps)

    def require_possible(self, rows: Rows) -> None:
        for place, (column, measurement) in enumerate(zip(self.record.columns, self.measurements(), strict=True)):
            refused, reason = measurement.refuses(values := rows.values[:, place], rows.error_std[:, place])
            if (refused := refused & ~np.isnan(values)).any():
                when = self.record.clock.spell(rows.labels[refused][0])
                raise ValueError(f"Column {column!r} is {values[refused][0]:g} at {when}, {reason}")

    def measurements(self) -> list[Measurement]:
        return self.record.instruments.measurements(self.structure)

    def with_rows(self, rows: Rows) -> Self:
        return dataclasses.replace(self, record=self.record.with_rows(rows))

    def with_settings(self, **changes: Any) -> Self:
        return dataclasses.replace(self, settings=dataclasses.replace(self.settings, **changes))

    def within_record(self) -> Self:
        """A lag longer than the record gives the same result as one that just covers it."""
        return self.with_settings(lag=min(self.settings.lag, len(self.record.rows)))


def _suits_particles(structure: Structure, record: Record | None) -> bool:
    """A law is seldom normal and linear, as a Kalman analysis assumes. But weights collapse in many dimensions."""
    columns = list(structure.laws) if record is None else record.columns
    is_small = len(structure.variables) <= _FEW_VARIABLES and len(columns) <= _FEW_COLUMNS
    return is_small and any(column in structure.laws for column in columns)


def _radius(localization: Any, structure: Structure) -> float | None:
    has_positions = structure.space.positions is not None
    if isinstance(localization, str):
        wanted = choice("localization, if it is not a number,", localization, ("auto", "none")) == "auto"
        return _AUTO_RADIUS if wanted and has_positions else None
    if localization is None:
        return None
    radius = positive("localization", localization)
    if not has_positions:
        raise ValueError(f"localization is {radius:g}, but {structure.name} has no sites or positions. Leave it out.")
    return radius
