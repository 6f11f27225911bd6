"""What every model is."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np

from bamcafe_ext._runtime.arguments import choice, listed, near_miss, number, positive, shown
from bamcafe_ext.data.clock import TIME_UNITS
from bamcafe_ext.models.space import Points, Space
from bamcafe_ext.models.stepper import Stepper

MOST_VARIABLES = 1 << 24


class Derived(NamedTuple):
    """A definition, or the draws of a column that has a law."""

    row: int  # in the core's ensembles, after the variables
    reads: tuple[int, ...]  # the variables that it depends on, nearest first


class Law(NamedTuple):
    kind: str
    variable: str  # of its draws: the column's own name, unless the model uses that


@dataclass(frozen=True)
class Structure:
    """All that the other packages know of a model, whatever its kind."""

    name: str
    variables: tuple[str, ...]
    stepper: Stepper
    initial: np.ndarray  # (variable, 2): the mean and the standard deviation of the draw that starts the climate
    spin_up: float
    space: Space = field(default_factory=Points)
    forecast: tuple[str, ...] | None = None  # what is forecast by default, if not everything
    noise_parameters: frozenset[str] = frozenset()  # those that calibration keeps positive
    sizes: frozenset[str] = frozenset()  # parameters that are whole numbers
    takes_initial: bool = True
    scheme: str = "euler"
    increments: str = "gaussian"
    inputs: tuple[str, ...] = ()
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)  # of variables and of draws
    derived: dict[str, Derived] = field(default_factory=dict)
    laws: dict[str, Law] = field(default_factory=dict)  # by column
    families: tuple[tuple[str, ...], ...] = ()  # what is derived at every site, like the space's fields
    has_noise: bool = True  # or may have
    is_linear: bool = False
    has_totals: bool = False
    has_domain: bool = False  # whether it takes a root, a logarithm or a power of its state
    uses_calendar: bool = False
    uses_time: bool = False  # other than through the calendar

    @property
    def usual(self) -> tuple[str, ...]:
        """What is forecast by default."""
        return (*(self.forecast or self.variables), *self.drawn.values())

    @property
    def drawn(self) -> dict[str, str]:
        """The variable that holds each column's draws."""
        return {column: law.variable for column, law in self.laws.items()}

    @cached_property
    def names(self) -> dict[int, str]:
        return {row: name for name, row in self.places.items()}

    @cached_property
    def field_places(self) -> np.ndarray:
        """(field, site). With no fields, each variable is one."""
        if not self.space.fields:
            return np.arange(len(self.variables))[:, None]
        return np.array([[self.places[name] for name in field] for field in self.space.fields])

    def limits(self, names: Sequence[str]) -> np.ndarray:
        """The lowest and the highest values: (2, name)."""
        return np.array([self.bounds.get(name, (-np.inf, np.inf)) for name in names]).reshape(-1, 2).T

    def named(self, variables: Sequence[str] | str | None) -> list[str]:
        return [self.names[row] for row in self.indices(variables)]

    @cached_property
    def places(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.variables)} | {
            name: each.row for name, each in self.derived.items()
        }

    def indices(self, variables: Sequence[str] | str | None) -> list[int]:
        """The positions of `variables` in the state. On a grid, a field's name stands for all its sites."""
        if variables is None:
            return list(range(len(self.variables)))
        if not hasattr(variables, "__iter__"):
            raise TypeError(f"variables must be a list of names, not {shown(variables)}.")
        as_array = isinstance(variables, str) or hasattr(variables, "ndim")
        names = [str(name) for name in np.ravel(np.asarray(variables if as_array else list(variables)))]
        if len(self.space.shape) == 2:
            whole = {field[0].removesuffix("1_1"): field for field in (*self.space.fields, *self.families)}
            names = [each for name in names for each in ((name,) if name in self.places else whole.get(name, (name,)))]
        for name in names:
            if name not in self.places:
                message = f"{name!r} is not a variable of {self.name} ({listed(self.places)})."
                if f"{name}1" in self.places:
                    raise ValueError(f"{message} Name each site that you want, as in ['{name}1', '{name}2'].")
                raise ValueError(message + near_miss(name, list(self.places)[:1000]))
        if not names or len(set(names)) < len(names):
            raise ValueError(f"variables is [{listed(names)}]. Name at least one variable, and each only once.")
        return [self.places[name] for name in names]


class Model(ABC):
    """An immutable value that stands for the Itô equation dx = drift(x, t) dt + noise(x, t) dW.

    Attributes
    ----------
    variables : tuple of str
    parameters : mapping
    dt : float
        The default time step.
    time_unit : None, "second", "minute", "hour", "day", "week", "month" or "year"
        What one unit of model time is, on a dated record.
    """

    dt: float
    time_unit: str | None
    _structure: Structure
    # What models/uncertainty.py keeps. It is no part of the model's value.
    _draws: Mapping[str, np.ndarray] = MappingProxyType({})
    _variants: Sequence["Model"] = ()

    @property
    def variables(self) -> tuple[str, ...]:
        return self._structure.variables

    @property
    def parameters(self) -> Mapping[str, Any]:
        return MappingProxyType(self._arguments()["parameters"])

    def replace(self, /, **parameters: Any) -> Self:
        """A copy with these parameters changed. It also takes ``dt``, ``time_unit``, ``initial`` and ``spin_up``.

        A built-in model has neither of the last two. A fitted parameter that is given a value is no longer uncertain.
        """
        changed = self._from_arguments(self._changed(self._arguments(), parameters))
        changed._set(_draws={name: each for name, each in self._draws.items() if name not in parameters})
        return changed

    def _changed(self, arguments: dict[str, Any], parameters: Mapping[str, Any]) -> dict[str, Any]:
        for name, value in parameters.items():
            if name in arguments["parameters"]:
                arguments["parameters"][name] = value
            elif name in ("dt", "time_unit", "initial", "spin_up") and name in arguments:
                arguments[name] = value
            else:
                raise no_such_parameter(self, name)
        return arguments

    @abstractmethod
    def _arguments(self) -> dict[str, Any]:
        """All that defines the model, in new containers, with the parameters under "parameters"."""

    @classmethod
    def _from_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        return cls(**arguments)

    def _typed(self) -> dict[str, Any]:
        """The arguments of `Equations` that state the same model."""
        raise TypeError(f"A {type(self).__name__} has no equations to add terms to. State the model as Equations.")

    def _state(self) -> dict[str, Any]:
        """The arguments, as JSON can hold them."""
        return self._arguments()

    @classmethod
    def _require_code(cls, state: Mapping[str, Any], given: Any) -> None:
        """Refuse a `model=` that `_restored` cannot use."""
        if given is not None and given != cls._from_arguments(state):
            raise ValueError(f"The file holds its own model, a {cls.__name__}. Leave model= out.")

    @classmethod
    def _restored(cls, state: Mapping[str, Any], given: Any) -> Self:
        return cls._from_arguments(state)

    def _set(self, **attributes: Any) -> None:
        vars(self).update(attributes)

    def _set_time(self, dt: Any, time_unit: Any) -> None:
        unit = None if time_unit is None else choice("time_unit", time_unit, TIME_UNITS)
        self._set(dt=positive("dt", dt), time_unit=unit)

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"A model cannot be changed. Use model.replace({name}=...).")

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Model) or type(self) is not type(other):
            return False
        return self.variables == other.variables and _same(self._arguments(), other._arguments())

    def __hash__(self) -> int:
        return hash((type(self), self.variables, self.dt))

    def __reduce__(self) -> tuple[Any, ...]:
        return self._from_arguments, (self._arguments(),), {"_draws": dict(self._draws)}

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in self._arguments().items() if value not in (None, {}))
        return f"{type(self).__name__}({', '.join(given)})"


def _same(one: Any, other: Any) -> bool:
    """Equality that also holds for arrays, which a `Function` may have as parameters."""
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_same(one[key], other[key]) for key in one)
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return len(one) == len(other) and all(map(_same, one, other))
    if hasattr(one, "shape") or hasattr(other, "shape"):
        return one is other or np.array_equal(one, other)
    return one is other or bool(one == other)


def structure_of(model: Any) -> Structure:
    if isinstance(model, type) and issubclass(model, Model):
        raise TypeError(f"model is the class {model.__name__}. Call it: {model.__name__}().")
    if not isinstance(model, Model):
        raise TypeError(f"model is a {type(model).__name__}. Give one of bc.models, Equations or Function.")
    return model._structure


def typed_arguments(model: Model) -> dict[str, Any]:
    structure_of(model)
    return model._typed()


def no_such_parameter(model: Model, name: str) -> ValueError:
    known = listed(model.parameters, 14) or "it has none"
    message = f"{name!r} is not a parameter of {type(model).__name__} ({known})."
    return ValueError(message + near_miss(name, model.parameters))


def checked_initial(initial: Any, names: Sequence[str]) -> dict[str, tuple[float, float]]:
    initial = {} if initial is None else initial
    if not isinstance(initial, Mapping):
        raise TypeError("initial must map a variable to its (mean, std), as in {'x': (1.0, 0.1)}.")
    checked, known = {}, set(names)
    for name, pair in initial.items():
        if name not in known:
            raise ValueError(f"initial names {name!r}, which is not a variable.{near_miss(name, names[:1000])}")
        pair = pair.tolist() if isinstance(pair, np.ndarray) else pair
        if isinstance(pair, str) or not isinstance(pair, Sequence) or len(pair) != 2:
            raise TypeError(f"initial of {name!r} is {shown(pair)}. Give the pair (mean, std).")
        checked[name] = (
            number(f"The initial mean of {name!r}", pair[0]),
            number(f"The initial std of {name!r}", pair[1], 0),
        )
    return checked


def checked_bounds(bounds: Any, names: Sequence[str]) -> dict[str, list[float | None]]:
    """With None for no limit, as JSON has no infinity."""
    if not isinstance(bounds, Mapping | None):
        raise TypeError("bounds must map a variable to its (low, high), as in {'S': (0, None)}.")
    checked, known = {}, set(names)
    for name, pair in (bounds or {}).items():
        if name not in known:
            hint = near_miss(name, names[:1000]) or " A parameter's bounds go to calibrate."
            raise ValueError(f"bounds names {name!r}, which is not a variable.{hint}")
        low, high = interval(name, pair)
        checked[name] = [end if math.isfinite(end) else None for end in (low, high)]
    return checked


def interval(name: str, pair: Any) -> tuple[float, float]:
    if isinstance(pair, str) or not isinstance(pair, Sequence | np.ndarray) or len(pair) != 2:
        raise TypeError(f"The bounds of {name!r} are {shown(pair)}. Give (lowest, highest), with None for no limit.")
    low, high = (
        none if limit is None or limit == none else number(f"A bound of {name!r}", limit)
        for limit, none in zip(pair, (-math.inf, math.inf), strict=True)
    )
    if low >= high:
        raise ValueError(
            f"The bounds of {name!r} are {low:g} to {high:g}, which leaves no range. Give the lowest first."
        )
    return low, high


def checked_names(kind: str, names: Any) -> list[str]:
    found = (
        []
        if names is None
        else [names]
        if isinstance(names, str)
        else list(names)
        if hasattr(names, "__iter__")
        else [0]
    )
    if not all(isinstance(name, str) for name in found):
        raise TypeError(f"{kind} must be a list of names, not {shown(names)}.")
    return [str(name) for name in found]


def checked_laws(observe: Any) -> dict[str, str]:
    if not isinstance(observe, Mapping | None) or not all(
        isinstance(part, str) for pair in (observe or {}).items() for part in pair
    ):
        raise TypeError(f"observe must map a column to its law, as in {{'cases': 'poisson(I)'}}, not {shown(observe)}.")
    return dict(observe or {})


def checked_spin_up(spin_up: Any, dt: float) -> float:
    return 1000 * dt if spin_up is None else number("spin_up", spin_up, 0)
