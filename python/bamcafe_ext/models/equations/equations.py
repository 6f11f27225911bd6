"""A model typed as text."""

import copy
import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from bamcafe_ext._runtime.arguments import choice, listed, near_miss, number, shown
from bamcafe_ext.models.equations.compiler import Program
from bamcafe_ext.models.equations.graph import Varies, reachable
from bamcafe_ext.models.equations.parser import Parser, check_names
from bamcafe_ext.models.equations.printing import as_python, as_toml
from bamcafe_ext.models.equations.readout import Readout
from bamcafe_ext.models.equations.stepper import Translator, TypedStepper
from bamcafe_ext.models.equations.terms import by_name, checked_terms, replaced, with_terms
from bamcafe_ext.models.model import (
    MOST_VARIABLES,
    Model,
    Structure,
    checked_bounds,
    checked_initial,
    checked_laws,
    checked_names,
    checked_spin_up,
    interval,
)
from bamcafe_ext.models.space import Grid, Points, checked_edges, checked_shape, site_names
from bamcafe_ext.models.stepper import INCREMENTS, SCHEMES

MOST_CHARACTERS_IN_ALL = 1_000_000

# The programs of the models that exist. The parameters' values play no part, so `replace` always finds its own here.
_PROGRAMS: WeakValueDictionary[str, "_Compiled"] = WeakValueDictionary()


class Equations(Model):
    """A model typed as text, which runs at compiled speed with no compiler installed.

    An equation may use numbers, variables, parameters, inputs, definitions, ``+ - * / ** %``, comparisons (0 or 1),
    ``sin cos tan exp log sqrt abs tanh floor min max``, ``where(condition, a, b)``, ``pi`` and the time ``t``. On a
    dated record, ``t`` counts time units from 1970-01-01, and ``day_of_year`` runs from 1 to 366.

    Parameters
    ----------
    drift : mapping
        Each variable's rate of change.
    noise : mapping, optional
        The factor of a variable's own dW, as a number or an equation. A variable that is absent has none. A mapping
        from names of sources to factors is a sum, and variables that name one source share its increments.
    parameters : mapping of numbers, optional
    sites : int or (y, x), optional
        Makes each name a ring (``u1`` … ``u40``), on which ``u[k]`` is the value k sites along. A pair makes it
        a grid (``u1_1``, ``u1_2``, …, row by row), with offsets ``u[dy, dx]``. Definitions take offsets too.
    edges : "periodic", "zero" or "mirror", or one for each axis
        What a field or a definition is past the last site: the other side, zero, or the last sites again in reverse.
    dt : float
        The default time step.
    time_unit : "second", "minute", "hour", "day", "week", "month" or "year", optional
        Needed for a dated record.
    initial : mapping, optional
        The (mean, std) of the draw that starts the climate, by variable or by ring. The default is (0, 1).
    spin_up : float, optional
        How long that draw runs. The default is 1,000 steps.
    define : mapping, optional
        Named expressions, in order. They can be used in all that follows, and asked for as variables of a result.
    inputs : list of str, optional
        The names of known series, which `Observations` and `simulate` then take as a table.
    bounds : mapping, optional
        A variable's (low, high), with None for no limit. Steps, analyses and forecasts stay inside.
    totals : list of str, optional
        Variables that restart from zero after each regular step of the record, or each saved time of `simulate`.
    observe : mapping, optional
        A column's law: ``normal(mean, std)``, ``student(mean, scale, dof)``, ``lognormal(median, log_std)``,
        ``poisson(mean)``, ``negative_binomial(mean, size)`` or ``binomial(n, p)``.
    scheme : "euler", "rk4" or "map"
        The default scheme. "map" is Euler's, with the step as part of the model.
    increments : "gaussian" or "matched"
        The default of `simulate`'s argument of that name.
    terms : mapping, optional
        Further terms of each variable's drift, as expressions with their coefficients: ``{"x": {"x*y": 0.5}}``. A list
        follows the seasons: the mean, and then the cosine and the sine of each harmonic of the year. The coefficient
        of ``"dW"`` multiplies the variable's own noise. Each number is a parameter, such as ``"x: x*y"``.

    Examples
    --------
    >>> ring = Equations({"u": "(u[1] - u[-2])*u[-1] - u + F"}, {"u": 1}, {"F": 4}, sites=5, dt=0.001)
    >>> ring.replace(F=8).variables
    ('u1', 'u2', 'u3', 'u4', 'u5')
    """

    _given: dict[str, Any]
    _compiled: "_Compiled"
    _terms: dict[str, dict[str, list[float]]]

    def __init__(
        self,
        drift: Mapping[str, str | float],
        noise: Mapping[str, str | float | Mapping[str, str | float]] | None = None,
        parameters: Mapping[str, float] | None = None,
        *,
        sites: int | Sequence[int] | None = None,
        edges: str | Sequence[str] = "periodic",
        dt: float = 0.01,
        time_unit: str | None = None,
        initial: Mapping[str, tuple[float, float]] | None = None,
        spin_up: float | None = None,
        define: Mapping[str, str | float] | None = None,
        inputs: Sequence[str] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        totals: Sequence[str] | None = None,
        observe: Mapping[str, str] | None = None,
        scheme: str = "euler",
        increments: str = "gaussian",
        terms: Mapping[str, Mapping[str, float | Sequence[float]]] | None = None,
    ) -> None:
        self._set_time(dt, time_unit)
        if not (drift := _texts("drift", drift)):
            raise ValueError("drift is empty. Give each variable's rate of change, as in {'x': '-x'}.")
        if not isinstance(parameters, Mapping | None):
            raise TypeError(f"parameters must map names to numbers, not {shown(parameters)}.")
        values = {name: number(f"The parameter {name!r}", value) for name, value in (parameters or {}).items()}
        shape = checked_shape(sites, len(drift), MOST_VARIABLES)
        kinds, sites = checked_edges(edges, shape), list(shape) if len(shape) == 2 else shape[0] if shape else None
        form: dict[str, Any] = {
            "drift": drift,
            "noise": _texts("noise", {} if noise is None else noise),
            "shape": shape,
            "edges": kinds,
        }
        later = {
            "define": _texts("definition", {} if define is None else define),
            "inputs": checked_names("inputs", inputs),
            "totals": checked_names("totals", totals),
            "observe": checked_laws(observe),
        }
        _texts("law", later["observe"])
        if len(shape) == 2:
            checked_shape(shape, len(drift) + len(later["define"]) + 4 * len(later["observe"]), MOST_VARIABLES)
        added = checked_terms(terms)
        form["terms"] = {name: {text: len(each) for text, each in own.items()} for name, own in added.items()}
        key = repr([form, later, list(values), time_unit])
        check_names([*drift, *values, *later["define"], *later["inputs"]])
        compiled = _PROGRAMS.get(key) or _PROGRAMS.setdefault(key, _Compiled(form | later, list(values), time_unit))
        readout = compiled.readout

        fields = compiled.space.fields or [(name,) for name in drift]
        names = tuple(name for field in fields for name in field)
        if len({*names, *readout.derived}) < len(names) + sum(map(len, readout.families)):
            every = listed([*drift, *later["define"], *later["observe"]])
            raise ValueError(f"With site numbers added, two of {every} share a name. Rename one.")
        initial = checked_initial(initial, (*drift, *names))
        draw = [
            initial.get(name, initial.get(field, (0.0, 1.0)))
            for field, members in zip(drift, fields, strict=True)
            for name in members
        ]
        ranges = checked_bounds(bounds, (*drift, *names))
        limits = {
            name: interval(name, ranges.get(name) or ranges[field])
            for field, members in zip(drift, fields, strict=True)
            for name in members
            if name in ranges or field in ranges
        } | readout.bounds()
        rows = (
            {name: row for row, name in enumerate(names)} | {name: each.row for name, each in readout.derived.items()}
            if limits
            else {}
        )
        structure = Structure(
            type(self).__name__,
            names,
            compiled.bind(values | by_name(added), [(rows[name], *ends) for name, ends in limits.items()]),
            np.array(draw),
            checked_spin_up(spin_up, self.dt),
            compiled.space,
            scheme=choice("scheme", scheme, SCHEMES),
            increments=choice("increments", increments, INCREMENTS),
            bounds=limits,
            **compiled.facts,
        )
        given = {"drift": drift, "noise": form["noise"], "parameters": values, "sites": sites, "initial": initial}
        given["spin_up"] = None if spin_up is None else structure.spin_up
        # What is not used is left out, so that a store made before it existed still knows the model.
        optional = later | {"bounds": ranges, "scheme": scheme != "euler" and scheme}
        optional["edges"] = set(kinds) - {"periodic"} and (kinds[0] if len(set(kinds)) == 1 else list(kinds))
        optional["increments"] = increments != "gaussian" and increments
        optional["terms"] = {
            name: {text: each if len(each) > 1 else each[0] for text, each in own.items()}
            for name, own in added.items()
        }
        self._set(
            _given=given | {name: value for name, value in optional.items() if value},
            _structure=structure,
            _compiled=compiled,
            _terms=added,
        )

    @property
    def parameters(self) -> Mapping[str, Any]:
        return MappingProxyType(self._given["parameters"] | by_name(self._terms))

    def to_toml(self) -> str:
        """The model as the ``[model]`` table of a configuration. `print` gives it as Python."""
        return as_toml(self._stated())

    def __str__(self) -> str:
        return as_python(self._stated())

    def _stated(self) -> dict[str, Any]:
        return {name: value for name, value in self._arguments().items() if value not in (None, {})}

    def _changed(self, arguments: dict[str, Any], parameters: Mapping[str, Any]) -> dict[str, Any]:
        known = by_name(self._terms)
        others = {name: value for name, value in parameters.items() if name not in known}
        return super()._changed(arguments, others) | {"terms": replaced(self._terms, parameters)}

    def _typed(self) -> dict[str, Any]:
        return self._arguments()

    def _arguments(self) -> dict[str, Any]:
        return copy.deepcopy(self._given) | {"dt": self.dt, "time_unit": self.time_unit}


class _Compiled:
    """All that depends on the form of the equations alone."""

    def __init__(self, form: Mapping[str, Any], parameters: list[str], unit: str | None) -> None:
        fields, shape = list(form["drift"]), form["shape"]
        grid = Grid(tuple(site_names(name, shape) for name in fields), shape, form["edges"]) if shape else None
        self.space, sites, columns = grid or Points(), grid.sites if grid else 1, shape[-1] if shape else 1
        for kind in ("noise", "totals", "terms"):
            for name in (name for name in form[kind] if name not in form["drift"]):
                raise ValueError(f"{kind} names {name!r}, which has no drift.{near_miss(name, fields) or ' Add one.'}")
        parser = Parser(fields, parameters, form["inputs"], unit, grid)
        parser.define(form["define"])
        rates = {f"The drift of {name!r}": text for name, text in form["drift"].items()}
        terms: dict[str, Any] = {}
        own, sources = {}, defaultdict(list)
        for field, name in enumerate(fields):
            noise = form["noise"].get(name, 0.0)
            own[f"The noise of {name!r}"] = 0.0 if isinstance(noise, dict) else noise
            for source, text in noise.items() if isinstance(noise, dict) else ():
                sources[source].append((field, len(fields) + len(terms)))
                terms[f"The noise of {name!r} from {source!r}"] = text
        drift, noise, shared = (
            {what: parser.parse(what, text) for what, text in texts.items()} for texts in (rates, own, terms)
        )
        for name, rate, size in zip(fields, rates, own, strict=True):
            drift[rate], noise[size] = with_terms(parser, name, form["terms"].get(name, {}), drift[rate], noise[size])
        self.readout, graph = Readout(parser, form["observe"]), parser.graph
        self._program = Program(parser, drift, noise, shared)
        self._known = len(form["inputs"]) + 2 * parser.uses_calendar
        self._translator = Translator(self._program, tuple(map(tuple, sources.values())))
        self._rules: dict[str, Any] = {
            "totals": [fields.index(name) * sites + site for name in form["totals"] for site in range(sites)],
            "sources": [
                [(field * sites + site, row * sites + site) for field, row in pairs]
                for first, pairs in itertools.product(range(0, sites, columns), sources.values())
                for site in range(first, first + columns)
            ],
        }

        spreads, means = (
            [*noise.values(), *shared.values(), *self.readout.shapes],
            [*drift.values(), *self.readout.locations],
        )
        used = [graph.nodes[node] for node in reachable(graph.nodes, spreads + means)]
        self.facts: dict[str, Any] = {
            "noise_parameters": frozenset(graph.leaves(spreads, "parameter") - graph.leaves(means, "parameter")),
            "inputs": tuple(form["inputs"]),
            "derived": self.readout.derived,
            "laws": self.readout.laws,
            "families": tuple(self.readout.families) if grid else (),
            "has_noise": any(graph.nodes[node].value != 0 for node in (*noise.values(), *shared.values())),
            "is_linear": graph.is_linear(means),
            "has_totals": bool(form["totals"]),
            "has_domain": any(
                op in ("sqrt", "log", "power") and varies == Varies.WITH_STATE for op, _, _, varies in used
            ),
            "uses_calendar": parser.uses_calendar,
            "uses_time": parser.uses_time,
        }

    def bind(self, values: Mapping[str, float], bounds: list[tuple[int, float, float]]) -> TypedStepper:
        rules: dict[str, Any] = self._rules | self.readout.bind(values, self._known) | {"bounds": bounds}
        equation, is_noisy = self._program.bind(values, self._known, **rules)
        return TypedStepper(equation, self._translator, is_noisy)


def _texts(kind: str, given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        argument = kind.replace("definition", "define")
        raise TypeError(f"{argument} must map each variable to its equation, as in {{'x': '-x'}}, not {shown(given)}.")
    texts: dict[str, Any] = {}
    for name, text in given.items():
        if kind == "noise" and isinstance(text, Mapping):
            texts[name] = _texts(
                f"noise of {name!r} from a source", {str(source): term for source, term in text.items()}
            )
        else:
            texts[name] = text if isinstance(text, str) else number(f"The {kind} of {name!r}, if it is not text,", text)
    if (size := sum(len(str(text)) for text in texts.values())) > MOST_CHARACTERS_IN_ALL:
        raise ValueError(
            f"The {kind} has {size:,} characters in all, and the limit is {MOST_CHARACTERS_IN_ALL:,}. "
            "Use sites for a ring, or write the model as a Function."
        )
    return texts
