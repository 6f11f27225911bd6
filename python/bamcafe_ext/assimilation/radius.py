"""The localisation radius that is chosen when none is given.

benchmarks/assimilation.py tests the constants, and benchmarks/gyre.py those for a plane.
"""

import math
from collections.abc import Iterator

import numpy as np

from bamcafe_ext.assimilation.localization import wrapped
from bamcafe_ext.models.model import Structure
from bamcafe_ext.observing.record import Record

_ROWS, _COLUMNS = 500, 300
_PAIRED_ROWS, _PAIRED_VALUES, _FEWEST_PAIRS = 40, 200, 30
_FEWEST_IN_REACH = 12  # values; on a full grid they lie within 2 cells


def chosen_radius(structure: Structure, record: Record | None, members: int) -> float:
    """A multiple of the distance over which the record decorrelates. More members can bear a wider one."""
    positions, period = wrapped(structure)
    on_plane = len(structure.space.shape) == 2 or (positions.shape[1] == 2 and bool(record and record.is_scattered))
    # Noise fills the directions that a chaotic model would leave empty, and each brings more chance correlations.
    is_noisy = structure.has_noise and structure.stepper.is_native
    # A turbulent flow's errors are smaller in scale than its eddies. Too wide a radius there can blow a member up.
    factor = min(1.5 * members**0.4, 6.5) if is_noisy else min((1.25 if on_plane else 3.2) * members**0.5, 16)
    least = (1 - 1 / math.e) * _nearest(positions, period) if not structure.space.shape else 1 - 1 / math.e
    if record is None or not least:
        length, spacing = least or 1.0, 0.0
    elif on_plane or record.is_scattered:
        length, spacing = _length_of_pairs(structure, record, least)
    else:
        length, spacing = _length_of_series(structure, record, least)
    # On a plane, the number of unrelated places in reach grows as the square.
    radius = length * (math.sqrt(2 * factor / math.pi) if on_plane else factor)
    if on_plane and record is not None:
        # However smooth the record, as under a season, the forecast's errors may be rough. Few members fit few of them.
        radius = min(radius, _holding(structure, record, max(members // 2, _FEWEST_IN_REACH)))
    return float(f"{max(radius, spacing):.2g}")


def _nearest(positions: np.ndarray, period: np.ndarray | None) -> float:
    from scipy.spatial import KDTree

    places = np.unique(positions, axis=0)
    return float(np.median(KDTree(places, boxsize=period).query(places[:1000], 2)[0][:, 1])) if len(places) > 1 else 0


def _apart(these: np.ndarray, those: np.ndarray, period: np.ndarray | None) -> np.ndarray:
    apart = np.abs(these[:, None] - those)
    return np.linalg.norm(
        apart if period is None else np.where(period > 0, np.minimum(apart, period - apart), apart), axis=-1
    )


def _crossing(distances: np.ndarray, correlations: np.ndarray, least: float) -> float:
    """Where the correlation first falls to 1/e."""
    curve = np.minimum.accumulate(np.append(1, correlations.clip(0)))
    last = (curve > 1 / math.e).sum() + 1
    length = max(float(np.interp(-1 / math.e, -curve[:last], np.append(0, distances)[:last])), least)
    # If even neighbouring values are unrelated, the length is anything from the model's spacing up to theirs.
    return length if curve[1] > 0.1 else (length * least**3) ** 0.25


def _strongest_reads(structure: Structure, record: Record, columns: np.ndarray) -> np.ndarray:
    measurements = record.instruments.measurements(structure)
    return np.array([max(measurements[k].reads.items(), key=lambda term: abs(term[1]))[0] for k in columns], int)


def _length_of_series(structure: Structure, record: Record, least: float) -> tuple[float, float]:
    """From the columns' correlation, less what all share; and the distance between them."""
    from scipy.spatial import KDTree

    positions, period = wrapped(structure)
    rows = record.rows[record.rows.observed()[:_ROWS]]
    frame = record.with_rows(rows).frame(rows.values)
    usable = np.flatnonzero((frame.count() >= 10) & (frame.std() > 0))
    sites = positions[_strongest_reads(structure, record, usable)]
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
    apart = _apart(sites, sites, period)
    spacing = np.median(np.where(apart > 0, apart, np.inf).min(axis=1))
    bins = np.where(apart > 0, np.maximum(np.rint(apart / spacing), 1), 0).astype(int).ravel()
    counts = np.bincount(bins, pairs.ravel())
    filled = np.flatnonzero(counts[1:]) + 1
    distances, curve = (
        np.bincount(bins, (pairs * each).ravel())[filled] / counts[filled] for each in (apart, correlation)
    )
    return _crossing(distances, curve, least), float(spacing)


def _some_rows(structure: Structure, record: Record) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The places, values and errors of each, for the field that has the most values."""
    positions, rows = wrapped(structure)[0], record.rows
    columns = np.arange(rows.values.shape[1])
    if rows.places is None:
        reads = _strongest_reads(structure, record, columns)
        fields = reads // structure.space.sites
        columns = columns[fields == np.bincount(fields, np.isfinite(rows.values[:_ROWS]).sum(axis=0)).argmax()]
    numbers = np.flatnonzero(np.isfinite(rows.values[:_ROWS, columns]).any(axis=1))
    for row in numbers[:: max(len(numbers) // _PAIRED_ROWS, 1)]:
        known = columns[np.isfinite(rows.values[row, columns])]
        places = positions[reads[known]] if rows.places is None else rows.places[row, known, -positions.shape[1] :]
        yield places, rows.values[row, known], np.nan_to_num(rows.error_std[row, known])


def _holding(structure: Structure, record: Record, count: int) -> float:
    """The usual distance from a value within which its row has `count` at other places. It is infinite if none has."""
    period, rng, distances = wrapped(structure)[1], np.random.default_rng(0), []
    for places, _, _ in _some_rows(structure, record):
        for apart in _apart(places[rng.integers(len(places), size=2)], places, period):
            others = apart[apart > 0]
            distances.append(np.partition(others, count - 1)[count - 1] if len(others) >= count else np.inf)
    return float(np.median(distances or [np.inf]))


def _length_of_pairs(structure: Structure, record: Record, least: float) -> tuple[float, float]:
    """The same as `_length_of_series`, from values that need not form series.

    Two values of one row differ less than they would if taken half a record apart, by twice their covariance. The
    mean field is in both differences, so it need not be known.
    """
    (positions, period), rng = wrapped(structure), np.random.default_rng(0)
    samples, gaps, centre = [], [], None
    for places, values, errors in _some_rows(structure, record):
        centre = places[None, len(places) // 2] if centre is None else centre
        # A patch gives the short distances, and values from all over give the long ones.
        patch = np.argsort(_apart(centre, places, period)[0], kind="stable")[: _PAIRED_VALUES // 2]
        some = np.union1d(patch, rng.permutation(len(places))[: _PAIRED_VALUES - len(patch)])
        samples.append((places[some], values[some], errors[some]))
        apart = _apart(places[patch], places if len(places) < 2000 else places[patch], period)
        gaps.append(np.median(np.where(apart > 0, apart, np.inf).min(axis=1)))
    extent = float(np.ptp(positions, axis=0).max())
    unknown = max(extent / 16, least), 0.0
    if len(samples) < 4 or not np.isfinite(spacing := float(np.median(gaps))):
        return unknown
    # For pairs within a row and across the record: by bin of distance, their number, distances and semivariances.
    sums = np.zeros((2, 3, bins := 2 * math.ceil(math.log2(2 * extent + 2)) + 4))
    for number, (places, values, errors) in enumerate(samples):
        for across, (there, others, theirs) in enumerate([samples[number], samples[number - len(samples) // 2]]):
            apart, halves = (
                _apart(places, there, period),
                (values[:, None] - others) ** 2 - errors[:, None] ** 2 - theirs**2,
            )
            pairs = np.ones(apart.shape, bool) if across else ~np.eye(len(values), dtype=bool)
            which = np.minimum(2 * np.log2(1 + apart[pairs]), bins - 1).astype(int)
            sums[across] += [np.bincount(which, weights, bins) for weights in (None, apart[pairs], halves[pairs] / 2)]
    (counts, distances, within), (others, _, beyond) = sums
    filled = np.flatnonzero((counts >= _FEWEST_PAIRS) & (others >= _FEWEST_PAIRS) & (distances > 0))
    closest = np.searchsorted(others.cumsum(), 10 * _FEWEST_PAIRS) + 1
    if not len(filled) or (variance := beyond[:closest].sum() / others[:closest].sum()) <= 0:
        return unknown
    covariance = beyond[filled] / others[filled] - within[filled] / counts[filled]
    return _crossing(distances[filled] / counts[filled], covariance / variance, least), min(spacing, extent / 8)
