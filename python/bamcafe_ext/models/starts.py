"""The ensemble that a run starts from: the user's own, or draws from the model's climate."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bamcafe_ext._native import core
from bamcafe_ext._runtime.arguments import listed, real_array
from bamcafe_ext._runtime.progress import progress
from bamcafe_ext._runtime.seeds import Purpose
from bamcafe_ext.models.integration import DivergenceError, Integration
from bamcafe_ext.models.model import Model, structure_of
from bamcafe_ext.models.stepper import INPUTS, SAVED

_SET_INITIAL = "Set the model's initial={'x': (mean, std)} to plausible values, shorten its spin_up, or give x0."
_SPIN_UP = {Purpose.SIMULATION_START: Purpose.SIMULATION_SPIN_UP, Purpose.SMOOTHER_START: Purpose.SMOOTHER_SPIN_UP}


def given_start(x0: Any, model: Model, dtype: str) -> np.ndarray:
    """`x0` as a (member, variable) array. Labelled values are put in the model's order."""
    names = list(model.variables)
    if isinstance(x0, xr.DataArray) and "variable" in x0.dims:
        x0 = x0.squeeze([dim for dim in x0.dims if dim != "variable" and x0.sizes[dim] == 1])
        if x0.ndim > 2 or "time" in x0.dims:
            raise ValueError(f"x0 has the dimensions {x0.dims}. Keep member and variable, as with isel(time=-1).")
        x0 = x0.transpose(..., "variable")
        x0 = x0.to_pandas() if "variable" in x0.indexes else x0.values
    if isinstance(x0, Mapping | pd.Series | pd.DataFrame):
        labels = [name for name in x0.keys() if name not in structure_of(model).derived]  # noqa: SIM118
        if odd := set(labels) ^ set(names):
            raise ValueError(f"x0 and the model's variables differ in {listed(sorted(map(str, odd)))}. Give each once.")
        x0 = _side_by_side(x0, names) if isinstance(x0, Mapping) else x0[names]
    start = real_array("x0", x0)
    if start.ndim > 2 or not start.size or np.atleast_2d(start).shape[1] != len(names):
        raise ValueError(
            f"x0 has the shape {start.shape}, but {type(model).__name__} has {len(names)} variables. "
            f"Give one state ({len(names)},) or an ensemble (members, {len(names)})."
        )
    start = np.atleast_2d(start)
    if not (inside := np.abs(start) <= np.finfo(dtype).max).all():
        member, variable = np.argwhere(~inside)[0]
        raise ValueError(
            f"x0 is {start[member, variable]} for {names[variable]!r} of member {member}. "
            f"Give values that are finite in {dtype}."
        )
    low, high = structure_of(model).limits(names) if structure_of(model).bounds else (-np.inf, np.inf)
    if (outside := (start < low) | (start > high)).any():
        member, variable = np.argwhere(outside)[0]
        ends = "{:g} to {:g}".format(*structure_of(model).bounds[names[variable]])
        raise ValueError(
            f"x0 is {start[member, variable]:g} for {names[variable]!r} of member {member}, "
            f"outside its bounds ({ends}). "
            "Start inside them, or widen them."
        )
    return start


def _side_by_side(x0: Mapping[str, Any], names: list[str]) -> np.ndarray:
    columns = [real_array(f"x0 of {name!r}", x0[name]) for name in names]
    if len(shapes := {column.shape for column in columns if column.size != 1}) > 1:
        raise ValueError(
            f"x0 holds arrays of the shapes {listed(sorted(shapes))}. "
            "Give each variable one value, or one for each member."
        )
    return np.stack(np.broadcast_arrays(*columns), -1)


def for_members(start: np.ndarray, members: int) -> np.ndarray:
    if len(start) not in (1, members):
        raise ValueError(f"x0 has {len(start)} rows, but members is {members}. Make them agree.")
    return np.broadcast_to(start, (members, start.shape[1]))


def climate(
    run: Integration, members: int, time: float, purpose: Purpose, first_member: int = 0, step: float = np.inf
) -> np.ndarray:
    """Independent draws (member, variable) from the model's climate, spun up so as to arrive at `time`.

    The inputs hold their values at that time, and the totals restart every `step` before it.
    """
    structure = run.structure
    mean, std = structure.initial.T
    start = mean + std * core.standard_normal(members, len(mean), run.seed, purpose, first_member, run.threads)
    start = start.clip(*structure.limits(structure.variables)) if structure.bounds else start
    if structure.spin_up == 0:
        return start.astype(run.dtype)
    remedy = _SET_INITIAL if structure.takes_initial else "To start elsewhere, give x0."
    step = min(step, structure.spin_up) if structure.has_totals else structure.spin_up
    back = step * np.arange(min(np.ceil(structure.spin_up / step - 1e-9), 1e6))
    legs = dataclasses.replace(run, inputs=None, steps=None).legs(time - structure.spin_up, time - back[::-1])
    legs[:-1, SAVED] = 0
    if run.inputs:
        held = np.repeat(run.inputs.during(np.array([time]), np.array([time])), len(legs), axis=0)
        legs = np.hstack([legs[:, :INPUTS], held, legs[:, INPUTS:]])
    try:
        with progress("Spinning up") as report:
            state = run.paths(start, legs, range(len(mean)), _SPIN_UP[purpose], first_member, report)[0]
    except DivergenceError as error:
        message = f"While its climate was spun up, {error} {remedy}"
        raise DivergenceError(message, error.time, error.member, error.variable) from None
    if members > 1 and (np.ptp(state, axis=0) <= 1e-10 * np.maximum(std, np.abs(state[0]))).all():
        raise ValueError(
            f"The climate of {type(run.model).__name__} has no spread: all members end in one state. "
            f"Add noise. {remedy}"
        )
    return state
