"""Which variables are analysed together, and where the observations are. The core finds those in reach."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bamcafe_ext.models.model import Structure
from bamcafe_ext.observing.measurement import Measurement

_BLOCKS_IN_RADIUS, _WIDEST_BLOCK = 5, 8


class Localization(NamedTuple):
    """A domain is the variables at one position, or on a grid those in a small block of sites."""

    rows: np.ndarray  # of the ensemble
    domains: np.ndarray  # of each of those rows
    centres: np.ndarray  # (domain, axis)
    half_widths: np.ndarray  # (domain, axis)
    period: np.ndarray  # (axis,)
    radius: float
    is_boxcar: bool
    columns: np.ndarray  # of each anchor; there are none if the record is scattered
    anchors: np.ndarray  # (anchor, axis): the positions of what the columns read
    order: np.ndarray  # the columns, with neighbours together


def wrapped(structure: Structure) -> tuple[np.ndarray, np.ndarray | None]:
    positions, period = structure.space.positions, structure.space.period
    assert positions is not None
    if period is not None:
        length = np.where(period > 0, period, 1)
        positions = np.where(period > 0, positions % length % length, positions)  # twice, as −1e-20 % 1 is 1
    return positions, period


def localize(structure: Structure, measurements: Sequence[Measurement], radius: float, taper: str) -> Localization:
    from scipy.spatial import KDTree

    positions, period = wrapped(structure)
    if len(shape := structure.space.shape) == 2:
        side = 1 if radius < 1.5 else min(max(round(radius / _BLOCKS_IN_RADIUS), 2), _WIDEST_BLOCK)
        blocks = -(-np.array(shape) // side)
        domains = np.ravel_multi_index((positions // side).astype(int).T, blocks)
        low = side * np.indices(blocks).reshape(2, -1).T
        high = np.minimum(low + side, shape) - 1
    else:
        low, domains = np.unique(positions, axis=0, return_inverse=True)
        high, domains = low, domains.ravel()
    derived = np.array([(each.row, each.reads[0]) for each in structure.derived.values()], int).reshape(-1, 2)
    rows = np.append(np.arange(len(positions)), derived[:, 0]), np.append(domains, domains[derived[:, 1]])
    boxes = (high + low) / 2, (high - low) / 2

    reads = [measurement.reads for measurement in measurements]
    terms = [(column, variable) for column, each in enumerate(reads) for variable, weight in each.items() if weight]
    columns, variables = np.array(terms, int).reshape(-1, 2).T
    centres = positions[[max(each.items(), key=lambda term: abs(term[1]))[0] for each in reads if each]]
    is_line = centres.shape[1] == 1 or not terms
    order = np.argsort(centres[:, 0], kind="stable") if is_line else KDTree(centres).indices
    period = np.zeros(positions.shape[1]) if period is None else period
    return Localization(*rows, *boxes, period, radius, taper == "boxcar", columns, positions[variables], order)
