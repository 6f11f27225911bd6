"""Which observations reach which variables, and how strongly."""

import math
from typing import NamedTuple

import numpy as np

from bamcafe_ext.models.model import Structure
from bamcafe_ext.observing.record import Record

Sparse = list[list[tuple[int, float]]]


class Localization(NamedTuple):
    """A domain is the variables at one position."""

    domains: list[list[int]]  # the variables of each domain
    tapers: Sparse  # each domain's (column, taper) pairs
    order: list[int]  # the columns, with neighbours together


GLOBAL = Localization([], [], [])

_ROWS, _COLUMNS = 500, 300


def chosen_radius(structure: Structure, record: Record | None, members: int) -> float:
    """A multiple of the distance over which the record decorrelates. More members can bear a wider one."""
    length, spacing = _correlation_length(structure, record)
    # Noise fills the directions that a chaotic model would leave empty, and each brings more chance correlations.
    is_noisy = structure.has_noise and structure.stepper.is_native
    factor = min(1.5 * members**0.4, 6.5) if is_noisy else min(3.2 * members**0.5, 16)
    return float(f"{max(length * factor, spacing):.2g}")


def _correlation_length(structure: Structure, record: Record | None) -> tuple[float, float]:
    """Where the columns' correlation first falls to 1/e, less what all share; and the distance between them."""
    from scipy.spatial import KDTree

    positions, period = _wrapped(structure)
    places = np.unique(positions, axis=0)
    if len(places) < 2:
        return 1.0, 0.0
    least = (1 - 1 / math.e) * float(np.median(KDTree(places, boxsize=period).query(places[:1000], 2)[0][:, 1]))
    if record is None:
        return least, 0.0
    rows, measurements = record.rows[record.rows.observed()[:_ROWS]], record.instruments.measurements(structure)
    frame = record.with_rows(rows).frame(rows.values)
    usable = np.flatnonzero((frame.count() >= 10) & (frame.std() > 0))
    sites = positions[[max(measurements[column].reads.items(), key=lambda term: abs(term[1]))[0] for column in usable]]
    if len(np.unique(sites, axis=0)) < 4:
        return least, 0.0
    nearby = KDTree(sites, boxsize=period).query(sites[0], min(len(sites), _COLUMNS))[1]
    frame, sites = frame.iloc[:, usable[nearby]], sites[nearby]
    z = (frame - frame.mean()) / frame.std()
    signal = np.sqrt(
        np.clip(1 - np.nan_to_num(np.median(rows.error_std[:, usable[nearby]], axis=0) / frame.std()) ** 2, 0.1, 1)
    )
    # The errors hide part of each correlation. A season that moves all columns together is no sign of a long reach.
    shared = float(np.clip(z.mean(axis=1).var() - 2 / len(sites), 0, 0.9)) if len(sites) >= 8 else 0
    known, z = z.notna().to_numpy(float), z.fillna(0).to_numpy()
    pairs = known.T @ known
    correlation = (z.T @ z / np.maximum(pairs, 1) - shared) / np.maximum(np.outer(signal, signal) - shared, 0.1)
    apart = np.abs(sites[:, None] - sites)
    apart = np.linalg.norm(
        apart if period is None else np.where(period > 0, np.minimum(apart, period - apart), apart), axis=-1
    )
    spacing = np.median(np.where(apart > 0, apart, np.inf).min(axis=1))
    bins = np.where(apart > 0, np.maximum(np.rint(apart / spacing), 1), 0).astype(int).ravel()
    counts = np.bincount(bins, pairs.ravel())
    filled = np.flatnonzero(counts[1:]) + 1
    distances, curve = (
        np.bincount(bins, (pairs * each).ravel())[filled] / counts[filled] for each in (apart, correlation)
    )
    curve = np.minimum.accumulate(np.append(1, curve.clip(0)))
    last = (curve > 1 / math.e).sum() + 1
    length = max(float(np.interp(-1 / math.e, -curve[:last], np.append(0, distances)[:last])), least)
    # If even neighbouring columns are unrelated, the length is anything from the model's spacing up to theirs.
    return length if curve[1] > 0.1 else (length * least**3) ** 0.25, float(spacing)


def _wrapped(structure: Structure) -> tuple[np.ndarray, np.ndarray | None]:
    positions, period = structure.space.positions, structure.space.period
    assert positions is not None
    if period is not None:
        length = np.where(period > 0, period, 1)
        positions = np.where(period > 0, positions % length % length, positions)  # twice, as −1e-20 % 1 is 1
    return positions, period


def gaspari_cohn(r: np.ndarray) -> np.ndarray:
    """Gaspari and Cohn (1999), eq. 4.10, at `r` half-widths. It is zero from 2 on."""
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    far = np.clip(r, 1, 2)
    return np.where(r <= 1, near, (2 - far) ** 4 * (far**2 + 2 * far - 1 / 2) / (12 * far))


def localize(structure: Structure, weights: Sparse, radius: float, taper: str) -> Localization:
    """A column that sums several variables is as near to a domain as the nearest of them."""
    from scipy.spatial import KDTree

    positions, period = _wrapped(structure)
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
