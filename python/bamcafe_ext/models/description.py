"""A model as plain data that JSON can hold, and back. No code is stored or run."""

import math
from collections.abc import Mapping
from typing import Any

from bamcafe_ext._runtime.arguments import whole
from bamcafe_ext.models.built_in import BUILT_IN
from bamcafe_ext.models.equations import Equations
from bamcafe_ext.models.function import Function
from bamcafe_ext.models.model import Model

_KINDS: dict[str, type[Model]] = {**BUILT_IN, "Equations": Equations, "Function": Function}


def describe(model: Model) -> dict[str, Any]:
    kind = next(kind.__name__ for kind in type(model).__mro__ if kind in _KINDS.values())
    return {"kind": kind, "arguments": model._state()}


def require_code(description: Mapping[str, Any], given: Any) -> None:
    """Refuse a `model=` that `rebuild` cannot use."""
    _KINDS[description["kind"]]._require_code(description["arguments"], given)


def require_size(description: Mapping[str, Any], variables: int) -> None:
    """Before the model is built, which takes time and memory in proportion to its sites."""
    arguments = description["arguments"]
    sizes = arguments if "drift" in arguments else {} if "step" in arguments else arguments["parameters"]
    each = whole("fast_per_site", sizes.get("fast_per_site", 1), 1) * len(arguments.get("drift", [None]))
    sites = [sizes["points"]] * 2 if sizes.get("points") else sizes.get("sites") or 1
    shape = sites if isinstance(sites, list) else [sites]
    whole("The model's size", math.prod(whole("sites", size, 1) for size in shape) * each, 1, variables)


def rebuild(description: Mapping[str, Any], given: Any) -> Model:
    """For a `Function`, `given` is that model again, or its step function."""
    return _KINDS[description["kind"]]._restored(description["arguments"], given)
