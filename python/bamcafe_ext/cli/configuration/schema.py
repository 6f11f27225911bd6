"""The tables and keys of a configuration.

Keys that go on to the library are taken from its signatures, and it checks their values, so the two cannot drift apart.
"""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, WrapValidator, model_validator
from pydantic_core import PydanticCustomError

from bamcafe_ext._runtime.arguments import listed, near_miss, shown
from bamcafe_ext.assimilation.methods import smooth
from bamcafe_ext.data.tables import PANDAS_KEYWORDS, read_table
from bamcafe_ext.forecasting.forecaster import Forecaster
from bamcafe_ext.learning.recipe import Recipe
from bamcafe_ext.models.equations import Equations

_MOST_ERRORS = 8
_KINDS = {
    "string_type": "text in quotes",
    "float_type": "a number",
    "finite_number": "a finite number",
    "list_type": "a list in square brackets",
    "dict_type": "a table",
    "model_type": "a table",
}
_OTHER_WORDS = {
    **PANDAS_KEYWORDS,
    "file": "path",
    "weights": "operator",
    "equations": "drift",
    "horizon": "leads",
    "thresholds": "events",
    "sigma": "error_std",
    "std": "error_std",
    "lat": "y",
    "latitude": "y",
    "lon": "x",
    "longitude": "x",
    "shape": "sites",
    "grid": "sites",
    "boundary": "edges",
}


def _keywords(function: Callable[..., Any], *but: str) -> tuple[str, ...]:
    parameters = inspect.signature(function).parameters.values()
    return tuple(each.name for each in parameters if each.kind != each.VAR_KEYWORD and each.name not in but)


def _either(kinds: str) -> WrapValidator:
    """One error for a union of types, where pydantic would give one for each."""

    def validate(value: Any, handler: Callable[[Any], Any]) -> Any:
        try:
            return handler(value)
        except ValidationError:
            raise PydanticCustomError("either", kinds) from None

    return WrapValidator(validate)


class _Table(BaseModel):
    model_config = ConfigDict(strict=True, extra="allow", frozen=True, allow_inf_nan=False)
    passed_on: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def known_keys(cls) -> list[str]:
        return [*cls.model_fields, *cls.passed_on]

    @property
    def arguments(self) -> dict[str, Any]:
        """The keys that go on to the library as they are."""
        return dict(self.model_extra or {})

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        known = cls.known_keys()
        if isinstance(given, dict) and (unknown := [key for key in given if key not in known]):
            raise PydanticCustomError("unknown_keys", "", {"unknown": unknown, "known": known})
        return given


class Data(_Table):
    passed_on = _keywords(read_table, "path")
    path: str | None = None


class Observe(_Table):
    column: Annotated[str | int | None, _either("a column's name or number")] = None
    error_std: Annotated[float | str | None, _either("a number, or the name of a column of errors")] = None
    operator: dict[str, float] | None = None
    error_correlation: dict[str, float] = {}
    # Of a field: the columns that hold scattered places, or the dimensions of an array
    y: str | None = None
    x: str | None = None
    extent: dict[str, list[float]] = {}


class Input(_Table):
    """Keys of [data] say how a second file is read."""

    passed_on = Data.passed_on
    column: Annotated[str | int | None, _either("a column's name or number")] = None
    path: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _column_alone(cls, given: Any) -> Any:
        return {"column": given} if type(given) in (str, int) else given


class ModelTable(_Table):
    passed_on = _keywords(Equations, "parameters", "bounds")
    name: str | None = None
    parameters: dict[str, Annotated[int | float, _either("a finite number")]] = {}
    calibrate: list[str] = []
    bounds: dict[str, Any] = {}  # of calibrated parameters, and of variables
    priors: dict[str, Any] = {}

    @property
    def calibration(self) -> dict[str, Any]:
        """The arguments of `calibrate` that go with its parameters."""
        return {
            "bounds": {key: ends for key, ends in self.bounds.items() if key in self.calibrate},
            "priors": self.priors,
        }

    @model_validator(mode="before")
    @classmethod
    def _dotted_errors(cls, given: Any) -> Any:
        """TOML reads the key error_std.T as a table."""
        for key in ("bounds", "priors") if isinstance(given, dict) else ():
            if isinstance(table := given.get(key), dict) and isinstance(errors := table.get("error_std"), dict):
                rest = {name: value for name, value in table.items() if name != "error_std"}
                given = given | {key: rest | {f"error_std.{column}": value for column, value in errors.items()}}
        return given


class DiscoverTable(_Table):
    passed_on = ("terms", "harmonics", "time_unit")
    parameters: list[str] = []


class RecipeTable(_Table):
    passed_on = tuple(field.name for field in dataclasses.fields(Recipe) if field.name != "network")


SMOOTHER_KEYS = _keywords(smooth, "model", "obs", "store", "variables", "seed", "threads")


class ForecastTable(_Table):
    passed_on = (*_keywords(Forecaster, "model", "leads", "recipe"), *SMOOTHER_KEYS)
    leads: Annotated[int | list[int], _either("a number of steps, or a list of them")]
    recipe: RecipeTable = RecipeTable()

    @model_validator(mode="before")
    @classmethod
    def _recipe_by_name(cls, given: Any) -> Any:
        if isinstance(given, dict) and isinstance(given.get("recipe"), str):
            return given | {"recipe": {"base": given["recipe"]}}
        return given


class Event(_Table):
    variable: str
    above: float | None = None
    below: float | None = None


class ReportTable(_Table):
    title: str | None = None
    units: dict[str, str] = {}
    variables: list[str] = []


class Presentation(_Table):
    """What a report shows. It has no effect on the forecast."""

    report: ReportTable = ReportTable()
    events: dict[str, Event] = {}


class Reading(_Table):
    """How a file becomes observations."""

    data: Data = Data()
    observe: dict[str, Observe] = Field(min_length=1)
    inputs: dict[str, Input] = {}


class Configuration(Presentation, Reading):
    model: ModelTable
    discover: DiscoverTable | None = None
    forecast: ForecastTable

    @property
    def has_no_model(self) -> bool:
        return self.discover is not None and self.model.name is None and "drift" not in self.model.arguments

    @model_validator(mode="before")
    @classmethod
    def _discovery_calibrates(cls, given: Any) -> Any:
        """It needs no [model] table, and its parameters join those of model.calibrate."""
        if not isinstance(given, Mapping) or not isinstance(table := given.get("discover"), dict):
            return given
        model, more = given.get("model", {}), table.get("parameters", [])
        if isinstance(model, dict) and isinstance(own := model.get("calibrate", []), list) and isinstance(more, list):
            model = model | {"calibrate": own + [name for name in more if isinstance(name, str) and name not in own]}
        return {**given, "model": model}

    @model_validator(mode="before")
    @classmethod
    def _laws_are_observed(cls, given: Any) -> Any:
        """With no [observe] table at all, the columns are those that have laws."""
        model = given.get("model") if isinstance(given, Mapping) and "observe" not in given else None
        laws = model.get("observe") if isinstance(model, dict) else None
        return {**given, "observe": {column: {} for column in laws}} if isinstance(laws, dict) else given

    @classmethod
    def checked(cls, tables: Mapping[str, Any]) -> Self:
        try:
            return cls.model_validate(tables)
        except ValidationError as error:
            raise ValueError(described(error)) from None


_HOMES: dict[str, type[_Table]] = {
    "data": Data,
    "observe.NAME": Observe,
    "model": ModelTable,
    "discover": DiscoverTable,
    "forecast": ForecastTable,
    "forecast.recipe": RecipeTable,
    "events.NAME": Event,
    "report": ReportTable,
}


def described(error: ValidationError) -> str:
    """A line for each mistake, which starts with its key."""
    lines = [line for detail in error.errors(include_url=False) for line in _lines(detail)]
    return "\n".join(lines[:_MOST_ERRORS])


def _lines(detail: Mapping[str, Any]) -> list[str]:
    place, kind = [part for part in detail["loc"] if isinstance(part, str)], detail["type"]
    key = ".".join(place)
    if kind == "unknown_keys":
        known = detail["ctx"]["known"]
        return [
            f"{'.'.join([*place, name])} is not a known key.{_suggestion(name, key, known)}"
            for name in detail["ctx"]["unknown"][:_MOST_ERRORS]
        ]
    if key == "observe" and kind in ("missing", "too_short"):
        return ["Nothing is observed. Add a table such as [observe.T], with error_std, for each observed variable."]
    if kind == "missing":
        return [f"The table [{key}] is missing." if len(place) == 1 else f"{key} is missing."]
    if kind == "model_type" and len(place) == 2 and place[0] == "inputs":
        return [f"{key} must be a column's name or number, or a table with column and path."]
    if kind == "model_type" and len(place) == 2 and place[0] in ("observe", "events"):
        return [f"{key} must be a table. Put each under a heading of its own, such as [{place[0]}.NAME]."]
    wanted = detail["msg"] if kind == "either" else _KINDS.get(kind)
    if wanted is None:
        return [f"{key}: {detail['msg']}."]
    subject = f"Each item of {key}" if len(place) < len(detail["loc"]) else key
    return [f"{subject} must be {wanted}, not {shown(detail['input'])}."]


def _suggestion(name: str, table: str, known: list[str]) -> str:
    hint = near_miss(_OTHER_WORDS.get(name, name), known)
    homes = [f"[{home}]" for home, kind in _HOMES.items() if name in kind.known_keys()]
    if homes and f"{name}s" not in known:
        return f" It belongs under {' or '.join(homes)}.{hint}"
    if table == "model":
        return f"{hint} A parameter goes in model.parameters."
    return hint or f" Choose from {listed(known, 30)}."
