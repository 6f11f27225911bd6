"""Which variables the networks learn, which may be more than those that are forecast."""

from collections.abc import Sequence

import numpy as np

from bamcafe_ext.assimilation.smoother import variable_weights
from bamcafe_ext.data.observations import Instruments, Rows
from bamcafe_ext.models.model import Model

_FEW = 64


def learned_variables(model: Model, wanted: Sequence[str], instruments: Instruments) -> tuple[list[str], int]:
    """Their names, and the number of sites if they are whole rings, in the order [field][site]."""
    structure = model._structure
    usual = structure.forecast or model.variables
    names = {*wanted, *(usual if structure.fields or len(usual) <= _FEW else ())}
    if structure.fields:
        rings = [field for field in structure.fields if names.intersection(field)]
        return [name for field in rings for name in field], len(rings[0])
    names.update(name for weights in instruments.operator.values() for name in weights)
    return [name for name in model.variables if name in names], 0


def observed_share(model: Model, names: Sequence[str], instruments: Instruments, rows: Rows) -> np.ndarray:
    """For each of `names`, the share of the rows in which its most complete column has a value."""
    shares = np.zeros(len(model.variables))
    for weights, share in zip(variable_weights(model, instruments), (~np.isnan(rows.values)).mean(axis=0), strict=True):
        for variable, _ in weights:
            shares[variable] = max(shares[variable], share)
    return shares[model._indices(names)]
