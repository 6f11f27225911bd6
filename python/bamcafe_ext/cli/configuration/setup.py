"""From a configuration to a model and a forecaster, with every check that needs no record."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from bamcafe_ext._runtime.arguments import choice, listed, near_miss, whole
from bamcafe_ext.cli.configuration.schema import Configuration, ModelTable, Observe, Presentation, Reading
from bamcafe_ext.cli.configuration.syntax import read_toml
from bamcafe_ext.fitting.axes import ERROR
from bamcafe_ext.fitting.discovery import blank_model, checked_candidates
from bamcafe_ext.forecasting.forecaster import Forecaster
from bamcafe_ext.learning.recipe import Recipe
from bamcafe_ext.models.built_in import BUILT_IN
from bamcafe_ext.models.equations import Equations
from bamcafe_ext.models.equations.terms import MOST_HARMONICS
from bamcafe_ext.models.model import Model, structure_of
from bamcafe_ext.report.grids import Fields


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
        model = _blank(config) if config.has_no_model else _model(config.model, list(config.inputs))
        if config.discover is not None:
            with blaming("[discover]"):
                checked_candidates(model, config.discover.arguments.get("terms"), config.has_no_model)
                whole("harmonics", config.discover.arguments.get("harmonics", 0), 0, MOST_HARMONICS)
        with blaming("forecast.recipe:"):
            recipe = Recipe(**config.forecast.recipe.arguments)
        arguments: dict[str, Any] = config.forecast.arguments | {"leads": config.forecast.leads, "recipe": recipe}
        if arguments.get("localization") is False:  # TOML has no None
            arguments["localization"] = None
        with blaming("[forecast]"):
            variables = Forecaster(model, **arguments).variables
        _check_observed(config, model)
        _check_calibration(config, model)
        _require_among("inputs", config.inputs, structure_of(model).inputs, "in model.inputs")
        check_presentation(config, model, variables)
        return cls(path, config, model, arguments)

    def with_seed(self, seed: int | None) -> Self:
        return self if seed is None else dataclasses.replace(self, arguments=self.arguments | {"seed": seed})

    @property
    def record_path(self) -> Path:
        if not self.config.data.path:
            raise ValueError(f"{self.path}: data.path is missing. Name the record there, or give --data FILE.")
        return self.located(self.config.data.path)

    def located(self, given: str) -> Path:
        return Path(given) if given.startswith("~/") else self.path.parent / given

    @property
    def reading(self) -> Reading:
        """With the paths of any second files made absolute, so that a later update finds them."""
        inputs = {
            name: table.model_copy(update={"path": str(self.located(table.path).expanduser().absolute())})
            if table.path
            else table
            for name, table in self.config.inputs.items()
        }
        return Reading(data=self.config.data, observe=self.config.observe, inputs=inputs)

    def identity(self) -> Any:
        """All that decides the numbers, beside the record."""
        tables = self.config.model_dump(include={"model", "discover"})
        return tables, {key: each for key, each in self.arguments.items() if key != "threads"}


@contextmanager
def blaming(place: str) -> Iterator[None]:
    """Puts the name of a file or a key before the library's message."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{place} {error}") from None


def ring_sites(name: str, model: Model) -> list[str]:
    """The variables u1, u2… or v1_1, v1_2… that the name u or v of a ring or a field stands for."""
    structure = structure_of(model)
    if len(structure.space.shape) == 2:
        return Fields.of(model).sites.get(name, [])
    on_rings = {variable for field in (*structure.space.fields, *structure.families) for variable in field}
    if name in structure.places or not on_rings & {f"{name}1", f"{name}1_1"}:
        return []
    return [each for each in structure.places if each.startswith(name) and each[len(name) :].replace("_", "").isdigit()]


def check_presentation(shown: Presentation, model: Model, variables: Sequence[str]) -> None:
    variables = [*Fields.of(model).among(variables).sites, *variables]
    _require_among("report.variables", shown.report.variables, variables, "forecast")
    units = [name for name in shown.report.units if not ring_sites(name, model)]
    _require_among("report.units", units, list(structure_of(model).places), "a variable")
    for name, event in shown.events.items():
        _require_among(f"events.{name}.variable", [event.variable], variables, "forecast")
        if event.above is None and event.below is None:
            raise ValueError(f"events.{name} has no threshold. Give above, below or both.")
        if event.above is not None and event.below is not None and event.above >= event.below:
            raise ValueError(f"events.{name}: nothing is above {event.above:g} and below {event.below:g}. Split it.")


def _blank(config: Configuration) -> Model:
    assert config.discover is not None
    table = config.model
    for key in (key for key in (*table.arguments, *table.parameters) if key not in ("time_unit", "inputs")):
        raise ValueError(
            f"[model] has {key}, but no drift or name. Add one, or leave {key} out for [discover] to find."
        )
    unit = (table.arguments | config.discover.arguments).get("time_unit")
    with blaming("[discover]"):
        return blank_model(list(config.observe), table.arguments.get("inputs", list(config.inputs)), unit)


def _model(table: ModelTable, inputs: list[str]) -> Model:
    arguments = table.arguments
    if (table.name in (None, "Equations")) != ("drift" in arguments):
        raise ValueError(f"[model] needs either drift, for your own equations, or a name ({listed(BUILT_IN)}).")
    if "drift" in arguments:
        of_parameters = (*table.parameters, *table.calibrate)
        bounds = {name: ends for name, ends in table.bounds.items() if name not in of_parameters}
        arguments.setdefault("inputs", inputs)
        with blaming("[model]"):
            model: Model = Equations(parameters=table.parameters, bounds=bounds, **arguments)
    else:
        kind = BUILT_IN[choice("model.name", table.name, list(BUILT_IN))]
        fields = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
        for key in (key for key in arguments if key not in fields):
            raise ValueError(f"model.{key} is for equations, and {table.name} is built in. Leave it out.")
        _require_among("model.parameters", table.parameters, fields, f"a parameter of {table.name}")
        with blaming("[model]"):
            model = kind(**table.parameters | arguments)
    return model


def _check_calibration(config: Configuration, model: Model) -> None:
    table, structure = config.model, structure_of(model)
    fields, stated = Fields.of(model).sites, [name for name, each in config.observe.items() if each.error_std]
    columns = [site for name in stated for site in (name not in fields and ring_sites(name, model)) or [name]]
    _require_among(
        "model.calibrate", table.calibrate, [*model.parameters, *(ERROR + name for name in columns)], "a parameter"
    )
    of_variables = [name for name in table.bounds if {name, f"{name}1", f"{name}1_1"} & structure.bounds.keys()]
    _require_among("model.bounds", table.bounds, [*table.calibrate, *of_variables], "in model.calibrate")
    _require_among("model.priors", table.priors, table.calibrate, "in model.calibrate")
    for key, form in (("bounds", "[lowest, highest], with inf or -inf for no limit"), ("priors", "[mean, std]")):
        for name, pair in table.calibration[key].items():
            if not isinstance(pair, list) or len(pair) != 2 or not all(type(end) in (int, float) for end in pair):
                raise ValueError(f"model.{key}.{name} must be {form}.")
    for name, (low, high) in table.calibration["bounds"].items():
        if name in model.parameters and not low <= (start := model.parameters[name]) <= high:
            raise ValueError(f"model.bounds.{name} leaves out the starting value {start:g}. Change one or the other.")


def _check_observed(reading: Reading, model: Model) -> None:
    structure = structure_of(model)
    known = list(dict.fromkeys([*structure.laws, *structure.places]))
    for name, table in reading.observe.items():
        if table.operator is not None:
            _require_among(f"observe.{name}.operator", table.operator, known, "a variable")
        elif name not in known and not ring_sites(name, model):
            known = list(Fields.of(model).sites) or known
            raise ValueError(
                f"observe.{name}: {name!r} is not a variable of the model ({listed(known)})."
                f"{near_miss(name, known[:1000])} Name the table after the variable, and give the file's "
                "name for it as column; or give an operator."
            )
        if table.error_std is None and not {name, f"{name}1", f"{name}1_1"} & structure.laws.keys():
            raise ValueError(
                f"observe.{name}.error_std is missing. Give it, or give the column a law in model.observe."
            )
        if isinstance(table.error_std, float | int) and table.error_std <= 0:
            raise ValueError(f"observe.{name}.error_std must be above zero. For an exact value, give 1e-8.")
        _check_places(name, table, model)
        others = [other for other in reading.observe if other != name]
        _require_among(f"observe.{name}.error_correlation", table.error_correlation, others, "another observed table")
        for other, value in table.error_correlation.items():
            if ring_sites(name, model) or ring_sites(other, model):
                raise ValueError(f"observe.{name}.error_correlation is between single columns. Give each site a table.")
            if not -1 < value < 1 or reading.observe[other].error_correlation.get(name, value) != value:
                raise ValueError(f"observe.{name}.error_correlation.{other} needs one value, between -1 and 1.")


def _check_places(name: str, table: Observe, model: Model) -> None:
    for key in (key for key in ("y", "x", "extent") if getattr(table, key)):
        if table.operator is not None or name not in Fields.of(model).sites:
            raise ValueError(f"observe.{name}.{key} is for a whole field of a model with sites = [y, x]. Leave it out.")
    _require_among(f"observe.{name}.extent", table.extent, ["y", "x"], "an axis")
    for axis, ends in table.extent.items():
        if len(ends) != 2 or ends[0] == ends[1]:
            raise ValueError(f"observe.{name}.extent.{axis} must be [first, last]: where the grid's end points are.")


def _require_among(key: str, names: Iterable[str], known: Sequence[str], what: str) -> None:
    allowed = set(known)
    for name in (name for name in names if name not in allowed):
        raise ValueError(
            f"{key}: {name!r} is not {what} ({listed(known, 14) or 'none'}).{near_miss(name, known[:1000])}"
        )
