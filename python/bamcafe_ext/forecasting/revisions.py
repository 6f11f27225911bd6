"""What a newer table adds to the record so far, and which earlier values it changes."""

import warnings
from typing import NamedTuple

import numpy as np

from bamcafe_ext.data.clock import nearest
from bamcafe_ext.data.records import Rows
from bamcafe_ext.data.steps import Steps
from bamcafe_ext.observing.record import Record

SAME = 1e-6  # of a step


class News(NamedTuple):
    later: Rows  # after the last row seen
    revised: Rows  # earlier rows, with only the values that are late or have changed


def news_in(other: Record, record: Record, steps: Steps, reach: float) -> News:
    """It warns of changes up to the position `reach`, and leaves them out."""
    rows, seen = record.rows_of(other), record.rows
    positions, known = steps.positions(rows.labels), steps.positions(seen.labels)
    later = positions > known[-1] + SAME
    earlier, positions = rows[~later], positions[~later]
    match = nearest(known, positions, SAME)
    before = np.where(match[:, None] >= 0, seen.values[match], np.nan)
    changed = ~np.isnan(earlier.values) & ~(np.abs(earlier.values - before) <= 1e-6 * np.abs(before))
    changed &= positions[:, None] >= known[0] - SAME
    if (old := changed & (positions[:, None] <= reach + SAME)).any():
        row, column = np.argwhere(old)[0]
        warnings.warn(
            f"Earlier values were revised ({old.sum():,} in all), first {record.columns[column]!r} at "
            f"{record.clock.spell(earlier.labels[row])}. They are not assimilated again. Fit again to use them.",
            stacklevel=4,
        )
    revised = Rows(earlier.labels, np.where(changed & ~old, earlier.values, np.nan), earlier.error_std)
    return News(rows[later], revised[revised.observed()])


def merged(seen: Rows, revised: Rows, steps: Steps) -> Rows:
    match = nearest(steps.positions(seen.labels), steps.positions(revised.labels), SAME)
    values, errors = seen.values.copy(), seen.error_std.copy()
    row, column = np.nonzero(~np.isnan(revised.values) & (match[:, None] >= 0))
    values[match[row], column], errors[match[row], column] = revised.values[row, column], revised.error_std[row, column]
    rows = Rows(seen.labels, values, errors) + revised[match < 0]
    return rows[np.argsort(rows.labels, kind="stable")]
