"""A model that steps in Python."""

import hashlib
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from bamcafe_ext._native import core
from bamcafe_ext._runtime.arguments import listed, name_of, real_array, shown, unmasked
from bamcafe_ext._runtime.seeds import Purpose, generator
from bamcafe_ext.data.records import keeping_labels
from bamcafe_ext.models.equations.parser import Parser
from bamcafe_ext.models.equations.readout import Readout
from bamcafe_ext.models.model import (
    Model,
    Structure,
    checked_bounds,
    checked_initial,
    checked_laws,
    checked_names,
    checked_spin_up,
    interval,
)
from bamcafe_ext.models.space import Points, recognised
from bamcafe_ext.models.stepper import INPUTS, SAVED, Journey, NativeStepper, Stepper, at_rest


class Function(Model):
    """Any Python function that steps a whole ensemble. The analysis still runs in C++.

    Parameters
    ----------
    step : callable
        ``step(x, t, dt, rng, **parameters)`` returns the (member, variable) array `x` one step later, noise included.
        It may change `x` in place. `dt` is shorter where a step must land on an observation's time. Drawing from the
        NumPy generator `rng` alone makes a run repeatable.
    variables : list of str
    dt : float
        The longest step.
    parameters : mapping, optional
        Passed to `step` by name. Calibration keeps those positive whose names contain "noise", "sigma" or "std".
    time_unit : "second", "minute", "hour", "day", "week", "month" or "year", optional
        Needed for a dated record.
    initial : mapping, optional
        The (mean, std) of the draw that starts the climate, by variable. The default is (0, 1).
    spin_up : float, optional
        How long that draw runs. The default is 1,000 steps.
    positions : array (variable,) or (variable, axis), or mapping by variable, optional
        Where the variables are, in the unit of `localization`. Variables u1_1, u1_2, … at the cells (0, 0), (0, 1), …
        make the model a grid, whose sites share one network.
    period : float, or one for each axis, optional
        The length after which positions wrap round, or 0 for an axis that does not.
    inputs : list of str, optional
        The names of known series. Their values are passed to `step` by name.
    bounds, observe : mapping, optional
        As in `Equations`. A law may use the variables, the inputs and the parameters that are numbers.

    Examples
    --------
    >>> def step(x, t, dt, rng, damping):
    ...     return x - damping * x * dt + rng.normal(0, dt**0.5, x.shape)
    >>> Function(step, variables=["x"], dt=0.1, parameters={"damping": 1.0}).replace(damping=2.0).parameters["damping"]
    2.0
    """

    _step: Callable[..., Any]
    _given: dict[str, Any]

    def __init__(
        self,
        step: Callable[..., Any],
        variables: Sequence[str],
        dt: float,
        *,
        parameters: Mapping[str, Any] | None = None,
        time_unit: str | None = None,
        initial: Mapping[str, tuple[float, float]] | None = None,
        spin_up: float | None = None,
        positions: Any = None,
        period: Any = None,
        inputs: Sequence[str] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        observe: Mapping[str, str] | None = None,
    ) -> None:
        if not callable(step):
            raise TypeError(f"step must be a function step(x, t, dt, rng), not {shown(step)}.")
        names = tuple(variables) if hasattr(variables, "__iter__") and not isinstance(variables, str) else (None,)
        if not all(isinstance(name, str) for name in names):
            raise TypeError(f"variables must be a list of names, not {shown(variables)}.")
        names = tuple(map(str, names))
        if not names or len(set(names)) < len(names):
            raise ValueError(f"variables is [{listed(names)}]. Name at least one variable, and each only once.")
        parameters = {} if parameters is None else parameters
        if not isinstance(parameters, Mapping) or not all(isinstance(name, str) for name in parameters):
            raise TypeError(f"parameters must map names to values, not {shown(parameters)}.")
        optional: dict[str, Any] = {
            "inputs": checked_names("inputs", inputs),
            "bounds": checked_bounds(bounds, names),
            "observe": checked_laws(observe),
        }
        if twice := set(optional["inputs"]) & {*parameters, *names}:
            raise ValueError(f"The input {min(twice)!r} has the name of a parameter or a variable. Rename one.")
        _require_signature(step, {**parameters, **dict.fromkeys(optional["inputs"])})
        self._set_time(dt, time_unit)
        initial, space = checked_initial(initial, names), _points(positions, period, names)
        noise = frozenset(name for name in parameters if any(word in name for word in ("noise", "sigma", "std")))
        draw = np.array([initial.get(name, (0.0, 1.0)) for name in names])
        parts = _parts(step, names, dict(parameters), self.time_unit, **optional)
        parts["noise_parameters"] |= noise
        span = checked_spin_up(spin_up, self.dt)
        structure = Structure(
            type(self).__name__,
            names,
            initial=draw,
            spin_up=span,
            space=recognised(space, names),
            uses_time=True,
            **parts,
        )
        given = {
            "parameters": dict(parameters),
            "initial": initial,
            "spin_up": None if spin_up is None else structure.spin_up,
            "positions": None if space.positions is None else space.positions.tolist(),
            "period": None if space.period is None else space.period.tolist(),
        }
        given |= {name: value for name, value in optional.items() if value}
        self._set(_step=step, _given=given, _structure=structure)

    def _arguments(self) -> dict[str, Any]:
        first = {"step": self._step, "variables": list(self.variables), "dt": self.dt, "time_unit": self.time_unit}
        return first | self._given | {"parameters": dict(self._given["parameters"])}

    def _state(self) -> dict[str, Any]:
        """The code by its name, and each parameter that is not a plain value by a digest."""
        parameters = {name: _plain(value) for name, value in self.parameters.items()}
        return self._arguments() | {"step": name_of(self._step), "parameters": parameters}

    @classmethod
    def _require_code(cls, state: Mapping[str, Any], given: Any) -> None:
        if not callable(getattr(given, "_step", given)):
            raise ValueError(
                f"This forecaster's model is the Function {state['step']!r}, and a file holds no code. "
                "Pass it in again: Forecaster.load(path, model=the_function)."
            )
        if list(getattr(given, "variables", state["variables"])) != state["variables"]:
            raise ValueError("The Function has other variables than the saved one. Give the model that was fitted.")
        for name, value in state["parameters"].items():
            if isinstance(value, dict) and name not in getattr(given, "parameters", {}):
                raise ValueError(f"The parameter {name!r} was not saved. Give model= a Function that has it.")

    @classmethod
    def _restored(cls, state: Mapping[str, Any], given: Any) -> Self:
        """The saved numbers win over those of `given`, since they may have been calibrated."""
        saved = state["parameters"].items()
        parameters = {name: given.parameters[name] if isinstance(value, dict) else value for name, value in saved}
        return cls(**{**state, "step": given._step if isinstance(given, cls) else given, "parameters": parameters})

    def __repr__(self) -> str:
        name = name_of(self._step)
        parameters = ", ".join(f"{key!r}: {shown(value)}" for key, value in self.parameters.items())
        return f"Function({name}, variables=[{listed(self.variables)}], dt={self.dt}, parameters={{{parameters}}})"


class _Silent(np.random.Generator):
    """Its normal numbers are their means."""

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return super().normal(loc, 0 * np.asarray(scale), size)

    def standard_normal(self, *arguments: Any, **named: Any) -> Any:
        numbers = super().standard_normal(*arguments, **named)
        numbers *= 0
        return numbers


@dataclass(frozen=True)
class PythonStepper(Stepper):
    step: Callable[..., Any]
    parameters: Mapping[str, Any]
    inputs: tuple[str, ...]
    limits: np.ndarray | None  # (2, variable)
    equation: core.Equation
    schemes = ("euler", "map")
    increments = ("gaussian",)
    is_native = False

    def advance(self, start: np.ndarray, journey: Journey, paths: np.ndarray) -> None:
        seed, purpose, first_member, cycle = journey.stream
        state, rng = np.array(start, paths.dtype, order="C"), generator(seed, purpose, first_member + cycle)
        rng = _Silent(rng.bit_generator) if purpose == Purpose.SILENCE else rng
        is_derived, number = max(journey.kept, default=0) >= state.shape[1], 0
        for leg in journey.legs:
            (time, dt, count), known = leg[:3].tolist(), dict(zip(self.inputs, leg[INPUTS:].tolist(), strict=False))
            for step in range(int(count)):
                state = self._stepped(state, time + step * dt, dt, rng, known)
                if not np.isfinite(state).all():
                    member, variable = np.argwhere(~np.isfinite(state))[0].tolist()
                    raise FloatingPointError(time + (step + 1) * dt, first_member + member, variable)
                if self.limits is not None:
                    state.clip(*self.limits, out=state)
            if not leg[SAVED]:
                continue
            if is_derived:
                now = journey._replace(
                    legs=at_rest(leg[None]), stream=journey.stream._replace(cycle=cycle + number), report=None
                )
                NativeStepper(self.equation).advance(state, now, paths[number : number + 1])
            else:
                paths[number] = state if journey.kept == range(state.shape[1]) else state[:, journey.kept]
            number += 1
            if journey.report:
                journey.report(number / len(paths))

    def _stepped(
        self, x: np.ndarray, time: float, dt: float, rng: np.random.Generator, known: dict[str, float]
    ) -> np.ndarray:
        result = self.step(x, time, dt, rng, **self.parameters, **known)
        if result is None:
            raise ValueError(f"The step function returned None. Return the new state, of the shape {x.shape}.")
        if hasattr(result, "detach"):
            result = result.detach().cpu().numpy()
        try:
            moved = unmasked(result)
        except ValueError:
            raise ValueError(
                f"The step function returned a {type(result).__name__} of unequal parts. "
                f"Return one array, of the shape {x.shape} (member, variable)."
            ) from None
        if moved.shape != x.shape:
            raise ValueError(
                f"The step function was given the shape {x.shape} (member, variable) and returned {moved.shape}. "
                "Return the same shape."
            )
        if moved.dtype.kind not in "fiu":
            raise TypeError(f"The step function returned values of the type {moved.dtype}. Return real numbers.")
        return moved if moved is x else np.array(moved, x.dtype, order="C")


def _parts(
    step: Callable[..., Any],
    names: tuple[str, ...],
    parameters: dict[str, Any],
    unit: str | None,
    inputs: list[str],
    bounds: dict[str, Any],
    observe: dict[str, str],
) -> dict[str, Any]:
    """Those of a `Structure`. The core gets a model that stands still, with the bounds and the laws."""
    numbers = {name: float(value) for name, value in parameters.items() if isinstance(value, Real)}
    readout = Readout(parser := Parser(names, list(numbers), inputs, unit), observe)
    limits = {name: interval(name, pair) for name, pair in bounds.items()} | readout.bounds()
    rows = {name: row for row, name in enumerate(names)} | {name: each.row for name, each in readout.derived.items()}
    known = len(inputs) + 2 * parser.uses_calendar
    rules = readout.bind(numbers, known) | {"bounds": [(rows[name], *ends) for name, ends in limits.items()]}
    still = [("copy", ("drift", 0, 0), [("scalar", 1, 0)])]
    equation = core.program(
        [0.0] * len(names), 1, len(names), 0, [0, 0], [], still, [], known=[0] * (known + 1), **rules
    )
    ends = np.array([limits.get(name, (-np.inf, np.inf)) for name in names]).T if bounds else None
    return {
        "stepper": PythonStepper(step, parameters, tuple(inputs), ends, equation),
        "noise_parameters": frozenset(parser.graph.leaves(readout.shapes, "parameter")),
        "inputs": tuple(inputs),
        "bounds": limits,
        "derived": readout.derived,
        "laws": readout.laws,
        "uses_calendar": parser.uses_calendar,
    }


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, np.ndarray | list | tuple | float):
        content = value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode()
        return {"digest": hashlib.sha256(content).hexdigest()}
    return {"type": type(value).__name__}


def _require_signature(step: Callable[..., Any], parameters: Mapping[str, Any]) -> None:
    try:
        signature = inspect.signature(step, follow_wrapped=False)
    except (TypeError, ValueError):  # compiled functions may have none
        return
    try:
        signature.bind("x", "t", "dt", "rng", **parameters)
    except TypeError as error:
        call = ", ".join(["x, t, dt, rng", *(f"{name}=…" for name in parameters)])
        raise TypeError(
            f"The step function cannot be called as step({call}): {error}. Make its arguments and parameters agree."
        ) from None


def _points(positions: Any, period: Any, names: Sequence[str]) -> Points:
    if positions is None:
        if period is not None:
            raise ValueError("period says where positions wrap round. Give positions too.")
        return Points()
    positions = keeping_labels(positions)
    if isinstance(positions, pd.Series | pd.DataFrame) and positions.index.inferred_type == "string":
        positions = dict(zip(positions.index, positions.to_numpy(), strict=True))
    if isinstance(positions, Mapping):
        if set(positions) != set(names):
            odd = listed(sorted(map(str, set(positions) ^ set(names))))
            raise ValueError(f"positions and variables differ in {odd}. Give one position for each variable.")
        positions = [positions[name] for name in names]
    points = real_array("positions", positions)
    if points.ndim not in (1, 2) or len(points) != len(names) or not points.size or not np.isfinite(points).all():
        raise ValueError(
            f"positions has the shape {points.shape}. Give a finite one for each of {len(names)} variables."
        )
    points = points.reshape(len(names), -1).copy()
    if period is None:
        return Points(points)
    lengths = real_array("period", period)
    if lengths.shape not in ((), points.shape[1:]) or not (np.isfinite(lengths) & (lengths >= 0)).all():
        raise ValueError(f"period is {shown(period)}. Give a length, or one for each axis, with 0 for no wrapping.")
    return Points(points, np.broadcast_to(lengths, points.shape[1:]).copy())
