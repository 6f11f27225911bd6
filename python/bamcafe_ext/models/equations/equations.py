"""A model typed as text."""

from collections.abc import Mapping
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from bamcafe_ext._runtime.arguments import listed, near_miss, number, shown, whole
from bamcafe_ext.models.equations.compiler import Program
from bamcafe_ext.models.equations.graph import Graph
from bamcafe_ext.models.equations.parser import Parser, check_names
from bamcafe_ext.models.model import MOST_VARIABLES, Model, Structure, checked_initial, checked_spin_up
from bamcafe_ext.models.space import Points, Ring, site_names
from bamcafe_ext.models.stepper import NativeStepper

MOST_CHARACTERS_IN_ALL = 1_000_000

_Texts = tuple[tuple[str, str | float], ...]

# The programs of the models that exist. The parameters' values play no part, so `replace` always finds its own here.
_PROGRAMS: WeakValueDictionary[tuple[Any, ...], Program] = WeakValueDictionary()


class Equations(Model):
    """A model typed as text, which runs in the C++ core with no compiler.

    An equation may use numbers, variables, parameters, ``+ - * / **``, ``sin cos tan exp log sqrt abs tanh min max``,
    ``pi`` and the time ``t``. On a dated record, ``t`` counts time units from 1970-01-01.

    Parameters
    ----------
    drift : mapping
        Each variable's rate of change.
    noise : mapping, optional
        The factor of a variable's own dW, as a number or an equation. A variable that is absent has none.
    parameters : mapping of numbers, optional
    sites : int, optional
        Makes each name a ring (``u1`` … ``u40``), on which ``u[k]`` is the value k sites along.
    dt : float
        The default time step.
    time_unit : "hour", "day", "month" or "year", optional
        Needed for a dated record.
    initial : mapping, optional
        The (mean, std) of the draw that starts the climate, by variable or by ring. The default is (0, 1).
    spin_up : float, optional
        How long that draw runs. The default is 1,000 steps.

    Examples
    --------
    >>> ring = Equations({"u": "(u[1] - u[-2])*u[-1] - u + F"}, {"u": 1}, {"F": 4}, sites=5, dt=0.001)
    >>> ring.replace(F=8).variables
    ('u1', 'u2', 'u3', 'u4', 'u5')
    """

    _given: dict[str, Any]
    _program: Program

    def __init__(
        self,
        drift: Mapping[str, str | float],
        noise: Mapping[str, str | float] | None = None,
        parameters: Mapping[str, float] | None = None,
        *,
        sites: int | None = None,
        dt: float = 0.01,
        time_unit: str | None = None,
        initial: Mapping[str, tuple[float, float]] | None = None,
        spin_up: float | None = None,
    ) -> None:
        self._set_time(dt, time_unit)
        drift, noise = _texts("drift", drift), _texts("noise", {} if noise is None else noise)
        if not drift:
            raise ValueError("drift is empty. Give each variable's rate of change, as in {'x': '-x'}.")
        if not isinstance(parameters, Mapping | None):
            raise TypeError(f"parameters must map names to numbers, not {shown(parameters)}.")
        values = {name: number(f"The parameter {name!r}", value) for name, value in (parameters or {}).items()}
        sites = None if sites is None else whole("sites", sites, 1, MOST_VARIABLES // len(drift))
        source = (tuple(drift.items()), tuple(noise.items()), tuple(values), sites)
        program = _PROGRAMS.get(source) or _PROGRAMS.setdefault(source, _compile(*source))

        fields = [site_names(name, sites) if sites else (name,) for name in drift]
        names = tuple(name for field in fields for name in field)
        if len(set(names)) < len(names):
            raise ValueError(f"With site numbers added, the rings {listed(drift)} share a name. Rename one.")
        initial = checked_initial(initial, (*drift, *names))
        draw = [
            initial.get(name, initial.get(field, (0.0, 1.0)))
            for field, members in zip(drift, fields, strict=True)
            for name in members
        ]
        structure = Structure(
            type(self).__name__,
            names,
            NativeStepper(program.bind(values, list(drift), sites or 1)),
            np.array(draw),
            checked_spin_up(spin_up, self.dt),
            Ring(tuple(fields), np.tile(np.arange(sites), len(drift))) if sites else Points(),
            noise_parameters=program.parameters_in_noise_alone(),
        )
        given = {"drift": drift, "noise": noise, "parameters": values, "sites": sites, "initial": initial}
        given["spin_up"] = None if spin_up is None else structure.spin_up
        self._set(_given=given, _structure=structure, _program=program)

    def _arguments(self) -> dict[str, Any]:
        copies = {name: dict(value) if isinstance(value, dict) else value for name, value in self._given.items()}
        return copies | {"dt": self.dt, "time_unit": self.time_unit}


def _texts(kind: str, given: Any) -> dict[str, str | float]:
    if not isinstance(given, Mapping):
        raise TypeError(f"{kind} must map each variable to its equation, as in {{'x': '-x'}}, not {shown(given)}.")
    texts = {
        name: text if isinstance(text, str) else number(f"The {kind} of {name!r}, if it is not text,", text)
        for name, text in given.items()
    }
    if (size := sum(len(str(text)) for text in texts.values())) > MOST_CHARACTERS_IN_ALL:
        raise ValueError(
            f"The {kind} has {size:,} characters in all, and the limit is {MOST_CHARACTERS_IN_ALL:,}. "
            "Use sites for a ring, or write the model as a Function."
        )
    return texts


def _compile(drift: _Texts, noise: _Texts, parameters: tuple[str, ...], sites: int | None) -> Program:
    rates, amplitudes = dict(drift), dict(noise)
    check_names([*rates, *parameters])
    for name in amplitudes:
        if name not in rates:
            raise ValueError(f"noise names {name!r}, which has no drift.{near_miss(name, rates) or ' Add one.'}")
    graph = Graph()
    parser = Parser(graph, list(rates), parameters, sites)

    def node(kind: str, name: str, text: str | float) -> int:
        return parser.parse(f"The {kind} of {name!r}", text) if isinstance(text, str) else graph.leaf("number", text)

    drift_nodes = [node("drift", name, text) for name, text in drift]
    return Program(graph.nodes, drift_nodes, [node("noise", name, amplitudes.get(name, 0.0)) for name in rates])
