"""A model as plain data that JSON can hold, and back. No code is stored or run."""

import hashlib
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bamcafe_ext.models.built_in import BUILT_IN
from bamcafe_ext.models.equations import Equations
from bamcafe_ext.models.function import Function
from bamcafe_ext.models.model import Model

_KINDS: dict[str, type[Model]] = {**BUILT_IN, "Equations": Equations, "Function": Function}


def describe(model: Model) -> dict[str, Any]:
    """A `Function` is described by its name, and by a digest of each parameter that is not a plain value."""
    kind = next(name for name, kind in _KINDS.items() if isinstance(model, kind))
    arguments = model._arguments()
    if isinstance(model, Function):
        arguments["step"] = getattr(model._step, "__name__", type(model._step).__name__)
        arguments["parameters"] = {name: _plain(value) for name, value in model.parameters.items()}
    return {"kind": kind, "arguments": arguments}


def rebuild(description: Mapping[str, Any], given: Model | Callable[..., Any] | None) -> Model:
    """The model of a description. For a `Function`, `given` is that model again, or its step function."""
    kind, arguments = _KINDS[description["kind"]], dict(description["arguments"])
    if kind is not Function:
        return kind._from_arguments(arguments)
    # The saved numbers win over those of `given`, since they may have been calibrated.
    others = given.parameters if isinstance(given, Function) else {}
    arguments["step"] = given._step if isinstance(given, Function) else given
    arguments["parameters"] = {
        name: others[name] if isinstance(value, dict) else value for name, value in arguments["parameters"].items()
    }
    return Function(**arguments)


def check_function(description: Mapping[str, Any], given: Any) -> None:
    """Refuse a `model=` that `rebuild` cannot use."""
    arguments = description["arguments"]
    if description["kind"] != "Function":
        if given is not None and (not isinstance(given, Model) or given != rebuild(description, None)):
            raise ValueError(f"The file holds its own model, a {description['kind']}. Leave model= out.")
        return
    if not isinstance(given, Function) and not callable(given):
        raise ValueError(
            f"This forecaster's model is the Function {arguments['step']!r}, and a file holds no code. "
            "Pass it in again: Forecaster.load(path, model=the_function)."
        )
    if isinstance(given, Function) and list(given.variables) != arguments["variables"]:
        raise ValueError("The Function has other variables than the saved one. Give the model that was fitted.")
    for name, value in arguments["parameters"].items():
        if isinstance(value, dict) and name not in getattr(given, "parameters", {}):
            raise ValueError(f"The parameter {name!r} was not saved. Give model= a Function that has it.")


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, np.ndarray | list | tuple | float):
        content = value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode()
        return {"digest": hashlib.sha256(content).hexdigest()}
    return {"type": type(value).__name__}
