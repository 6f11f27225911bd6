"""From a configuration to a model and a forecaster, with every check that needs no record."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from bamcafe_ext._runtime.arguments import choice, listed, near_miss
from bamcafe_ext.cli.configuration.schema import Configuration, ModelTable, Presentation, Reading
from bamcafe_ext.cli.configuration.syntax import read_toml
from bamcafe_ext.forecasting.forecaster import Forecaster
from bamcafe_ext.learning.recipe import Recipe
from bamcafe_ext.models.built_in import BUILT_IN
from bamcafe_ext.models.equations import Equations
from bamcafe_ext.models.model import Model, structure_of


@dataclass(frozen=True)
class Setup:
    path: Path
    config: Configuration
    model: Model
    arguments: dict[str, Any]  # of Forecaster, after the model

    @classmethod
    def load(cls, path: Path, seed: int | None = None) -> Self:
        with blaming(f"{path}:"):
            return cls.of(path, Configuration.checked(read_toml(path))).with_seed(seed)

    @classmethod
    def of(cls, path: Path, config: Configuration) -> Self:
        model = _model(config.model)
        with blaming("forecast.recipe:"):
            recipe = Recipe(**config.forecast.recipe.arguments)
        arguments: dict[str, Any] = config.forecast.arguments | {"leads": config.forecast.leads, "recipe": recipe}
        if arguments.get("localization") is False:  # TOML has no None
            arguments["localization"] = None
        with blaming("[forecast]"):
            variables = Forecaster(model, **arguments).variables
        _check_observed(config, model)
        check_presentation(config, model, variables)
        return cls(path, config, model, arguments)

    def with_seed(self, seed: int | None) -> Self:
        return self if seed is None else dataclasses.replace(self, arguments=self.arguments | {"seed": seed})

    @property
    def record_path(self) -> Path:
        if not self.config.data.path:
            raise ValueError(f"{self.path}: data.path is missing. Name the record there, or give --data FILE.")
        given = self.config.data.path
        return Path(given) if given.startswith("~/") else self.path.parent / given

    def identity(self) -> Any:
        """All that decides the numbers, beside the record."""
        return self.config.model.model_dump(), {key: each for key, each in self.arguments.items() if key != "threads"}


@contextmanager
def blaming(place: str) -> Iterator[None]:
    """Puts the name of a file or a key before the library's message."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{place} {error}") from None


def ring_sites(name: str, model: Model) -> list[str]:
    """The variables u1, u2… or v1_1, v1_2… that the ring's name u or v stands for."""
    on_rings = {variable for field in structure_of(model).space.fields for variable in field}
    if name in model.variables or not on_rings & {f"{name}1", f"{name}1_1"}:
        return []
    return [each for each in model.variables if each.startswith(name) and each[len(name) :].replace("_", "").isdigit()]


def check_presentation(shown: Presentation, model: Model, variables: Sequence[str]) -> None:
    _require_among("report.variables", shown.report.variables, variables, "forecast")
    units = [name for name in shown.report.units if not ring_sites(name, model)]
    _require_among("report.units", units, model.variables, "a variable")
    for name, event in shown.events.items():
        _require_among(f"events.{name}.variable", [event.variable], variables, "forecast")
        if event.above is None and event.below is None:
            raise ValueError(f"events.{name} has no threshold. Give above, below or both.")
        if event.above is not None and event.below is not None and event.above >= event.below:
            raise ValueError(f"events.{name}: nothing is above {event.above:g} and below {event.below:g}. Split it.")


def _model(table: ModelTable) -> Model:
    arguments = table.arguments
    if (table.name in (None, "Equations")) != ("drift" in arguments):
        raise ValueError(f"[model] needs either drift, for your own equations, or a name ({listed(BUILT_IN)}).")
    if "drift" in arguments:
        with blaming("[model]"):
            model: Model = Equations(parameters=table.parameters, **arguments)
    else:
        kind = BUILT_IN[choice("model.name", table.name, list(BUILT_IN))]
        fields = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
        for key in (key for key in arguments if key not in fields):
            raise ValueError(f"model.{key} is for equations, and {table.name} is built in. Leave it out.")
        _require_among("model.parameters", table.parameters, fields, f"a parameter of {table.name}")
        with blaming("[model]"):
            model = kind(**table.parameters | arguments)
    _require_among("model.calibrate", table.calibrate, list(model.parameters), "a parameter")
    _require_among("model.bounds", table.bounds, table.calibrate, "in model.calibrate")
    for name, limits in table.bounds.items():
        if not isinstance(limits, list) or len(limits) != 2 or not all(type(end) in (int, float) for end in limits):
            raise ValueError(f"model.bounds.{name} must be [lowest, highest], with inf or -inf for no limit.")
        if not limits[0] <= (start := model.parameters[name]) <= limits[1]:
            raise ValueError(f"model.bounds.{name} leaves out the starting value {start:g}. Change one or the other.")
    return model


def _check_observed(reading: Reading, model: Model) -> None:
    for name, table in reading.observe.items():
        if table.operator is not None:
            _require_among(f"observe.{name}.operator", table.operator, model.variables, "a variable")
        elif name not in model.variables and not ring_sites(name, model):
            raise ValueError(
                f"observe.{name}: {name!r} is not a variable of the model ({listed(model.variables)})."
                f"{near_miss(name, model.variables[:1000])} Name the table after the variable, and give the file's "
                "name for it as column; or give an operator."
            )
        if not isinstance(table.error_std, str) and table.error_std <= 0:
            raise ValueError(f"observe.{name}.error_std must be above zero. For an exact value, give 1e-8.")
        others = [other for other in reading.observe if other != name]
        _require_among(f"observe.{name}.error_correlation", table.error_correlation, others, "another observed table")
        for other, value in table.error_correlation.items():
            if ring_sites(name, model) or ring_sites(other, model):
                raise ValueError(f"observe.{name}.error_correlation is between single columns. Give each site a table.")
            if not -1 < value < 1 or reading.observe[other].error_correlation.get(name, value) != value:
                raise ValueError(f"observe.{name}.error_correlation.{other} needs one value, between -1 and 1.")


def _require_among(key: str, names: Iterable[str], known: Sequence[str], what: str) -> None:
    allowed = set(known)
    for name in (name for name in names if name not in allowed):
        raise ValueError(
            f"{key}: {name!r} is not {what} ({listed(known, 14) or 'none'}).{near_miss(name, known[:1000])}"
        )
