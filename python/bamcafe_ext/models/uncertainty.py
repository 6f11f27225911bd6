"""A fitted model carries some draws of its parameters, and the members of its forecasts take turns at them."""

import copy
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from bamcafe_ext.models.model import Model
from bamcafe_ext.storage.archive import finite, require

DRAWS = 32

Kind = TypeVar("Kind", bound=Model)


def deviations(covariance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(draw, parameter), in opposite pairs, and one standard deviation along each principal axis.

    The signs of the 16 longest axes are Hadamard's. So the first 2, 4, 8… draws have the right mean and nearly the
    right covariance, which so few normal draws would not.
    """
    from scipy.linalg import hadamard

    values, vectors = np.linalg.eigh(covariance)
    root, half = (vectors * np.sqrt(values.clip(0)))[:, ::-1], DRAWS // 2
    signs = np.hstack([hadamard(half), rng.choice([-1, 1], (half, max(len(root) - half, 0)))])[:, : len(root)]
    moves = rng.choice([-1, 1], len(root)) * signs @ root.T
    return np.stack([moves, -moves], axis=1).reshape(DRAWS, -1)


def with_draws(model: Kind, names: Sequence[str], values: np.ndarray) -> Kind:
    """`values` is (draw, name). The draws of other parameters stay, and a name that is no parameter is left out."""
    known, uncertain = model.parameters, copy.copy(model)
    draws = {name: column for name, column in zip(names, values.T, strict=True) if name in known}
    uncertain._set(_draws={**model._draws, **draws})
    return uncertain


def count_uncertain(model: Model) -> int:
    return len(model._draws)


def variants_of(model: Model) -> list[Model]:
    """The model under each draw, or none if it has none."""
    if model._draws and not model._variants:
        variants = [model] * DRAWS
        for number in range(DRAWS):
            with suppress(ValueError):  # such as a noise level below zero
                variants[number] = model.replace(**{name: float(each[number]) for name, each in model._draws.items()})
        model._set(_variants=variants)
    return list(model._variants)


def draws_state(model: Model) -> dict[str, Any] | None:
    return {"names": list(model._draws), "values": np.array([*model._draws.values()]).T} if model._draws else None


def with_restored_draws(model: Kind, state: Mapping[str, Any] | None) -> Kind:
    if state is None:
        return model
    require(set(state["names"]) <= set(model.parameters), "the uncertain parameters")
    return with_draws(model, state["names"], finite(state, "values", DRAWS, len(state["names"])))
