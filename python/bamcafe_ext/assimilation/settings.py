"""The smoother's settings, checked once."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

from bamcafe_ext._runtime.arguments import choice, listed, near_miss, positive, whole
from bamcafe_ext._runtime.seeds import resolve_seed
from bamcafe_ext.models.integration import Integration
from bamcafe_ext.models.model import Model, require_model

_MOST_MEMBERS = 10**8
_AUTO_RADIUS = 4.0
_TRAJECTORIES = 50


@dataclass(frozen=True)
class Settings:
    """The arguments of `smooth`, with no default left open. Every field can be written as JSON."""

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
        run = Integration.checked(require_model(model), dt, scheme, dtype, resolve_seed(seed), 1)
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
            _radius(localization, model),
            choice("taper", taper, ("gaspari-cohn", "boxcar")),
            [model.variables[index] for index in model._indices(variables)],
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


def _radius(localization: Any, model: Model) -> float | None:
    has_positions = model._structure.geometry is not None
    if isinstance(localization, str):
        wanted = choice("localization, if it is not a number,", localization, ("auto", "none")) == "auto"
        return _AUTO_RADIUS if wanted and has_positions else None
    if localization is None:
        return None
    radius = positive("localization", localization)
    if not has_positions:
        raise ValueError(
            f"localization is {radius:g}, but {type(model).__name__} has no sites or positions. Leave it out."
        )
    return radius
