"""Which observations reach which variables, and how strongly."""

from typing import NamedTuple

import numpy as np

from bamcafe_ext.models.model import Structure

Sparse = list[list[tuple[int, float]]]


class Localization(NamedTuple):
    """A domain is the variables at one position."""

    domains: list[list[int]]  # the variables of each domain
    tapers: Sparse  # each domain's (column, taper) pairs
    order: list[int]  # the columns, with neighbours together


GLOBAL = Localization([], [], [])


def gaspari_cohn(r: np.ndarray) -> np.ndarray:
    """Gaspari and Cohn (1999), eq. 4.10, at `r` half-widths. It is zero from 2 on."""
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    far = np.clip(r, 1, 2)
    return np.where(r <= 1, near, (2 - far) ** 4 * (far**2 + 2 * far - 1 / 2) / (12 * far))


def localize(structure: Structure, weights: Sparse, radius: float, taper: str) -> Localization:
    """A column that sums several variables is as near to a domain as the nearest of them."""
    from scipy.spatial import KDTree

    positions, period = structure.space.positions, structure.space.period
    assert positions is not None
    if period is not None:
        length = np.where(period > 0, period, 1)
        positions = np.where(period > 0, positions % length % length, positions)  # twice, as −1e-20 % 1 is 1
    places, place_of = np.unique(positions, axis=0, return_inverse=True)
    place_of = place_of.ravel()
    by_place = np.argsort(place_of, kind="stable")
    domains = [part.tolist() for part in np.split(by_place, np.cumsum(np.bincount(place_of))[:-1])]
    for derived in structure.derived.values():
        domains[place_of[derived.reads[0]]].append(derived.row)

    terms = np.array([(column, variable) for column, row in enumerate(weights) for variable, weight in row if weight])
    reach = radius * (1 + 1e-12) if taper == "boxcar" else 2 * radius
    observed = KDTree(positions[terms[:, 1]], boxsize=period)
    pairs = KDTree(places, boxsize=period).sparse_distance_matrix(observed, reach, output_type="ndarray")
    domain, column = pairs["i"], terms[pairs["j"], 0]
    strength = np.ones(len(pairs)) if taper == "boxcar" else gaspari_cohn(pairs["v"] / radius)
    tapers: Sparse = [[] for _ in domains]
    for index in np.lexsort((-strength, column, domain)).tolist():
        row = tapers[domain[index]]
        if strength[index] > 0 and (not row or row[-1][0] != column[index]):
            row.append((int(column[index]), float(strength[index])))

    centres = positions[[max(row, key=lambda term: abs(term[1]))[0] for row in weights]]
    order = np.argsort(centres[:, 0], kind="stable") if centres.shape[1] == 1 else KDTree(centres).indices
    return Localization(domains, tapers, order.tolist())
