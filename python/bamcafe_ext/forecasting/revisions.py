"""What a newer table adds to the record so far, and which earlier values it changes."""

import dataclasses
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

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
    earlier = _aligned(earlier, seen, match)
    seen = seen.widened(earlier.values.shape[1])
    before = np.where(match[:, None] >= 0, seen.values[match], np.nan)
    changed = ~np.isnan(earlier.values) & ~(np.abs(earlier.values - before) <= 1e-6 * np.abs(before))
    changed &= positions[:, None] >= known[0] - SAME
    if (old := changed & (positions[:, None] <= reach + SAME)).any():
        row, column = np.argwhere(old)[0]
        name = record.instruments.field or record.columns[column]
        warnings.warn(
            f"Earlier values were revised ({old.sum():,} in all), first {name!r} at "
            f"{record.clock.spell(earlier.labels[row])}. They are not assimilated again. Fit again to use them.",
            stacklevel=4,
        )
    revised = dataclasses.replace(earlier, values=np.where(changed & ~old, earlier.values, np.nan))
    return News(rows[later], revised[revised.observed()])


def merged(seen: Rows, revised: Rows, steps: Steps) -> Rows:
    match = nearest(steps.positions(seen.labels), steps.positions(revised.labels), SAME)
    rows = seen.widened(revised.values.shape[1]) + revised[match < 0]
    row, column = np.nonzero(~np.isnan(revised.values) & (match[:, None] >= 0))
    for name in ("values", "error_std", *["places"] * (rows.places is not None)):
        getattr(rows, name)[match[row], column] = getattr(revised, name)[row, column]
    return rows[np.argsort(rows.labels, kind="stable")]


def _aligned(given: Rows, seen: Rows, match: np.ndarray) -> Rows:
    """Each scattered value goes to the column that has its place in the `match`ing row, or else to an empty one."""
    if given.places is None or not len(given):
        return given
    known = seen[np.maximum(match, 0)]
    known.values[match < 0] = np.nan
    new, old = _lines(given), _lines(known)
    lines = new.merge(old, "left", ["row", "y", "x", "repeat"], suffixes=("", "_seen"))
    is_late, row, column = lines["column_seen"].isna(), lines["row"].to_numpy(), lines["column"].to_numpy()
    to = np.where(is_late, known.widths()[row] + is_late.groupby(row).cumsum() - 1, lines["column_seen"]).astype(int)
    shape = len(given), max(to.max(initial=0) + 1, given.values.shape[1])
    values, errors, places = np.full(shape, np.nan), np.ones(shape), np.full((*shape, 2), np.nan)
    for aligned, array in ((values, given.values), (errors, given.error_std), (places, given.places)):
        aligned[row, to] = array[row, column]
    return Rows(given.labels, values, errors, places)


def _lines(rows: Rows) -> pd.DataFrame:
    """Places are compared in single precision, as a file may have rounded them."""
    assert rows.places is not None
    row, column = np.nonzero(~np.isnan(rows.values))
    y, x = rows.places[row, column].astype(np.float32).T
    lines = pd.DataFrame({"row": row, "column": column, "y": y, "x": x, "value": rows.values[row, column]})
    lines["repeat"] = lines.groupby(["row", "y", "x"])["value"].rank(method="first")
    return lines.drop(columns="value")
