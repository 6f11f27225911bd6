"""What a smoother is asked: a model, a record and the settings, checked once."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

from bamcafe_ext._runtime.arguments import choice, listed, near_miss, positive, whole
from bamcafe_ext._runtime.resources import resolve_threads
from bamcafe_ext._runtime.seeds import resolve_seed
from bamcafe_ext.data.clock import Clock
from bamcafe_ext.data.records import Rows
from bamcafe_ext.models.integration import Integration
from bamcafe_ext.models.model import Model, Structure, structure_of
from bamcafe_ext.observing.measurement import Measurement
from bamcafe_ext.observing.record import Record

_MOST_MEMBERS = 10**8
_AUTO_RADIUS = 4.0
_TRAJECTORIES = 50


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
        *,
        members: int = 300,
        lag: int = 16,
        trajectories: int | None = None,
        method: str = "sqrt",
        inflation: float = 1.0,
        localization: float | str | None = "auto",
        taper: str = "gaspari-cohn",
        variables: Any = None,
        dt: float | None = None,
        scheme: str = "euler",
        dtype: str = "float64",
        seed: int | None = None,
        **unknown: Any,
    ) -> Self:
        for name in unknown:
            known = [field.name for field in dataclasses.fields(cls)]
            raise TypeError(f"{name!r} is not a setting of the smoother ({listed(known, 12)}).{near_miss(name, known)}")
        run = Integration.checked(model, dt, scheme, dtype, resolve_seed(seed), 1)
        members = whole("members", members, 2, _MOST_MEMBERS)
        trajectories = min(members, _TRAJECTORIES) if trajectories is None else whole("trajectories", trajectories, 0)
        if trajectories > members:
            raise ValueError(f"trajectories is {trajectories}, but there are only {members} members. Ask for fewer.")
        return cls(
            members,
            whole("lag", lag, 0),
            trajectories,
            choice("method", method, ("sqrt", "perturbed")),
            positive("inflation", inflation),
            _radius(localization, run.structure),
            choice("taper", taper, ("gaspari-cohn", "boxcar")),
            [model.variables[index] for index in run.structure.indices(variables)],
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

    @property
    def structure(self) -> Structure:
        return structure_of(self.model)

    @property
    def clock(self) -> Clock:
        """The record's, counting model time."""
        return self.record.clock.counting(self.model.time_unit, self.structure.name)

    def integration(self) -> Integration:
        settings, threads = self.settings, resolve_threads(self.threads)
        return Integration(self.model, settings.dt, settings.scheme, settings.dtype, settings.seed, threads, self.clock)

    def measurements(self) -> list[Measurement]:
        return self.record.instruments.measurements(self.structure)

    def with_rows(self, rows: Rows) -> Self:
        return dataclasses.replace(self, record=self.record.with_rows(rows))

    def with_settings(self, **changes: Any) -> Self:
        return dataclasses.replace(self, settings=dataclasses.replace(self.settings, **changes))

    def within_record(self) -> Self:
        """A lag longer than the record gives the same result as one that just covers it."""
        return self.with_settings(lag=min(self.settings.lag, len(self.record.rows)))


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
