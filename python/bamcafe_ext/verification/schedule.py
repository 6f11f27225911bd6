"""Where a hindcast starts, and which observation each of its forecasts is scored against."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bamcafe_ext._runtime.arguments import listed, shown
from bamcafe_ext._runtime.resources import require_memory
from bamcafe_ext._runtime.seeds import Purpose, generator
from bamcafe_ext.data.clock import as_labels, spell
from bamcafe_ext.data.grid import TOLERANCE, Grid
from bamcafe_ext.data.observations import Instruments, Rows
from bamcafe_ext.forecasting.tracker import Tracker

REACH = 0.25  # of a step: how far from a valid time an observation may be, and still be its outcome
MOST_STARTS, FEWEST_STARTS = 2000, 200
MOST_OUTCOMES = 1_000_000
_BYTES_PER_OUTCOME = 400


class Column(NamedTuple):
    """The values that one column has, in the order of time."""

    positions: np.ndarray  # on the grid
    values: np.ndarray
    errors: np.ndarray
    trained: int  # how many of them are in the training period


@dataclass(frozen=True)
class Schedule:
    grid: Grid
    training: Rows
    later: Rows  # with a row at each grid point
    operator: dict[str, dict[str, float]]  # of the columns that are scored
    places: list[int]  # of those columns in the rows
    leads: np.ndarray
    counts: np.ndarray  # (start,): how many of the later rows each has seen
    possible: int  # the number of starts before they were thinned
    outcomes: np.ndarray  # (start, lead, column), NaN where nothing was observed
    errors: np.ndarray  # the same shape
    offsets: np.ndarray  # (column,): the furthest that an outcome is from its valid time, in steps

    @classmethod
    def of(cls, tracker: Tracker, later: Rows, variables: Sequence[str], leads: Sequence[int]) -> Self:
        operator = scored_columns(tracker.instruments, variables)
        places = [place for place, name in enumerate(tracker.instruments.operator) if name in operator]
        later = tracker.filled(later[: later.observed().max(initial=-1) + 1])
        positions = tracker.grid.positions(np.concatenate([tracker.seen.labels[-1:], later.labels]))
        targets = positions[1:][~np.isnan(later.values[:, places]).all(axis=1)]
        counts = np.concatenate([[0], later.observed() + 1])
        useful = np.zeros(len(counts), bool)
        for lead in leads:
            useful |= _nearest(targets, positions[counts] + lead) >= 0
        if not useful.any():
            raise ValueError(
                f"After {spell(tracker.seen.labels[-1])}, the last row of the training period, the record has no value "
                f"of {listed(operator)} to score a lead of {listed(leads)} against. Train on less of it."
            )
        most = int(np.clip(MOST_OUTCOMES // (len(leads) * len(places)), FEWEST_STARTS, MOST_STARTS))
        counts = _thinned(counts[useful], most, tracker.settings.seed)
        shape = (len(counts), len(leads), len(places))
        require_memory(
            _BYTES_PER_OUTCOME * np.prod(shape, dtype=float),
            "A hindcast of {:,} starts, {:,} leads and {:,} columns".format(*shape),
            "Give a shorter list of leads, or fewer variables.",
        )
        starts = (np.array(leads), counts, int(useful.sum()))
        unfilled = (np.full(shape, np.nan), np.full(shape, np.nan), np.zeros(len(places)))
        schedule = cls(tracker.grid, tracker.seen, later, operator, places, *starts, *unfilled)
        schedule._find_outcomes()
        return schedule

    @property
    def labels(self) -> np.ndarray:
        """Of the starts."""
        return np.concatenate([self.training.labels[-1:], self.later.labels])[self.counts]

    @property
    def positions(self) -> np.ndarray:
        """Of the starts, on the grid."""
        return self.grid.positions(self.labels)

    @property
    def is_exact(self) -> bool:
        """Whether every outcome was observed at its valid time."""
        return bool(self.offsets.max() <= 2 * TOLERANCE)

    def overlap(self, lead: int) -> float:
        """How many starts usually follow within `lead` steps of one, and so share its surprises."""
        positions = self.positions
        return float(np.median(np.searchsorted(positions, positions + lead - TOLERANCE) - np.arange(len(positions))))

    def column(self, number: int) -> Column:
        place, parts = self.places[number], []
        for rows in (self.training, self.later):
            known = ~np.isnan(rows.values[:, place])
            labels = rows.labels[known]
            parts.append((self.grid.positions(labels), rows.values[known, place], rows.error_std[known, place]))
        positions, values, errors = map(np.concatenate, zip(*parts, strict=True))
        return Column(positions, values, errors, len(parts[0][0]))

    def _find_outcomes(self) -> None:
        valid = self.positions[:, None] + self.leads
        for number in range(len(self.places)):
            column = self.column(number)
            rows = _nearest(column.positions, valid)
            rows = rows[found := rows >= 0]
            self.outcomes[found, number], self.errors[found, number] = column.values[rows], column.errors[rows]
            self.offsets[number] = np.abs(column.positions[rows] - valid[found]).max(initial=0)


def scored_columns(instruments: Instruments, variables: Sequence[str]) -> dict[str, dict[str, float]]:
    """The operator of the columns that a forecast of `variables` can be scored on."""
    known = set(variables)
    operator = {column: weights for column, weights in instruments.operator.items() if known.issuperset(weights)}
    if not operator:
        needed = next(iter(instruments.operator.values()))
        raise ValueError(
            f"A hindcast is scored against the record ({listed(instruments.operator)}), but only {listed(variables)} "
            f"would be forecast. Add {listed(needed)} to variables."
        )
    return operator


def training_rows(rows: Rows, train_until: Any) -> Rows:
    """The rows up to the last real value of the training period."""
    observed = rows.observed()
    if not len(observed):
        raise ValueError("The record has no values: all are missing. Check how it was read.")
    labels = rows.labels[observed]
    end = _end_of_period(train_until) if labels.dtype.kind == "M" else _number(train_until, labels)
    count = np.searchsorted(labels, end, side="right")
    if not 0 < count < len(labels):
        raise ValueError(
            f"train_until is {shown(train_until)}, which leaves nothing to {'score' if count else 'train on'}. "
            f"Give a time within the record, which runs from {spell(labels[0])} to {spell(labels[-1])}."
        )
    return rows[: observed[count - 1] + 1]


def _end_of_period(given: Any) -> np.datetime64:
    """A year, a month or a day stands for the whole of it."""
    if isinstance(given, pd.Period):
        return (given + 1).to_timestamp().to_datetime64() - np.timedelta64(1, "us")
    text = f"{given:g}" if isinstance(given, Real) else str(given).strip()
    try:
        if match := re.fullmatch(r"(\d{4})(?:-(\d\d?)(?:-(\d\d?))?)?", text):
            period: Any = np.datetime64("-".join(part.zfill(2) for part in match.groups() if part))
            return (period + 1).astype("datetime64[us]") - np.timedelta64(1, "us")
        (end,) = as_labels("train_until", given)
        if np.isnat(end):
            raise ValueError
    except (TypeError, ValueError):
        raise ValueError(
            f"train_until is {shown(given)}, but the record has dates. Give one such as '2001', '2001-12' or "
            "'2001-12-31'."
        ) from None
    return end


def _number(given: Any, labels: np.ndarray) -> float:
    try:
        end = np.nan if isinstance(given, bool | np.datetime64) else float(given)
    except (TypeError, ValueError, OverflowError):
        end = np.nan
    if np.isnan(end):
        raise ValueError(f"train_until is {shown(given)}, but the record's times are numbers. Give a number.")
    return end + 1e-6 * np.diff(labels).min(initial=1)  # 0.3 includes the row at 0.30000000000000004


def _nearest(positions: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The number of the position within reach of each that is `wanted`, or -1."""
    if not len(positions):
        return np.full(wanted.shape, -1)
    nearest = np.searchsorted((positions[1:] + positions[:-1]) / 2, wanted)
    return np.where(np.abs(positions[nearest] - wanted) <= REACH, nearest, -1)


def _thinned(counts: np.ndarray, most: int, seed: int) -> np.ndarray:
    """One at random from each of `most` stretches, since every twelfth month would always be the same season."""
    if len(counts) <= most:
        return counts
    edges = np.arange(most + 1) * len(counts) // most
    chosen = generator(seed, Purpose.BASELINE).integers(edges[:-1], edges[1:])
    chosen[0] = 0
    return counts[chosen]
