"""Where a hindcast starts, and which observation each of its forecasts is scored against."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from bamcafe_ext._runtime.arguments import listed
from bamcafe_ext._runtime.resources import require_memory
from bamcafe_ext._runtime.seeds import Purpose, generator
from bamcafe_ext.data.clock import nearest
from bamcafe_ext.data.records import Rows
from bamcafe_ext.data.steps import REACH, TOLERANCE, Steps
from bamcafe_ext.forecasting.present import Present
from bamcafe_ext.models.model import Model, structure_of
from bamcafe_ext.observing.measurement import Instruments

MOST_STARTS, FEWEST_STARTS = 2000, 200
MOST_OUTCOMES = 1_000_000
_BYTES_PER_OUTCOME = 400


class Column(NamedTuple):
    """The values that one column has, in the order of time."""

    positions: np.ndarray  # in steps
    values: np.ndarray
    errors: np.ndarray
    trained: int  # how many of them are in the training period


@dataclass(frozen=True)
class Schedule:
    present: Present
    steps: Steps
    training: Rows
    later: Rows  # with a row at each step
    operator: dict[str, dict[str, float]]  # of the columns that are scored
    places: list[int]  # of those columns in the rows
    leads: np.ndarray
    counts: np.ndarray  # (start,): how many of the later rows each has seen
    possible: int  # the number of starts before they were thinned
    outcomes: np.ndarray  # (start, lead, column), NaN where nothing was observed
    errors: np.ndarray  # the same shape
    offsets: np.ndarray  # (column,): the furthest that an outcome is from its valid time, in steps

    @classmethod
    def of(cls, present: Present, later: Rows, variables: Sequence[str], leads: Sequence[int]) -> Self:
        record = present.record
        operator = scored_columns(record.instruments, present.problem.model, variables)
        places = [place for place, name in enumerate(record.columns) if name in operator]
        later = present.filled(later[: later.observed().max(initial=-1) + 1])
        positions = present.steps.positions(np.concatenate([record.rows.labels[-1:], later.labels]))
        targets = positions[1:][~np.isnan(later.values[:, places]).all(axis=1)]
        counts = np.concatenate([[0], later.observed() + 1])
        useful = np.zeros(len(counts), bool)
        for lead in leads:
            useful |= nearest(targets, positions[counts] + lead, REACH) >= 0
        if not useful.any():
            raise ValueError(
                f"After {record.clock.spell(record.rows.labels[-1])}, the last row of the training period, the record "
                f"has no value of {listed(operator)} to score a lead of {listed(leads)} against. Train on less of it."
            )
        most = int(np.clip(MOST_OUTCOMES // (len(leads) * len(places)), FEWEST_STARTS, MOST_STARTS))
        counts = _thinned(counts[useful], most, present.problem.settings.seed)
        shape = (len(counts), len(leads), len(places))
        require_memory(
            _BYTES_PER_OUTCOME * np.prod(shape, dtype=float),
            "A hindcast of {:,} starts, {:,} leads and {:,} columns".format(*shape),
            "Give a shorter list of leads, or fewer variables.",
        )
        starts = (np.array(leads), counts, int(useful.sum()))
        unfilled = (np.full(shape, np.nan), np.full(shape, np.nan), np.zeros(len(places)))
        schedule = cls(present, present.steps, record.rows, later, operator, places, *starts, *unfilled)
        schedule._find_outcomes()
        return schedule

    @property
    def labels(self) -> np.ndarray:
        """Of the starts."""
        return np.concatenate([self.training.labels[-1:], self.later.labels])[self.counts]

    @property
    def positions(self) -> np.ndarray:
        """Of the starts, in steps."""
        return self.steps.positions(self.labels)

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
        is_drawn = list(self.operator)[number] in self.present.problem.structure.laws
        for rows in (self.training, self.later):
            known = ~np.isnan(rows.values[:, place])
            labels = rows.labels[known]
            # A law's own error is in its draws.
            errors = np.zeros(len(labels)) if is_drawn else rows.error_std[known, place]
            parts.append((self.steps.positions(labels), rows.values[known, place], errors))
        positions, values, errors = map(np.concatenate, zip(*parts, strict=True))
        return Column(positions, values, errors, len(parts[0][0]))

    def _find_outcomes(self) -> None:
        valid = self.positions[:, None] + self.leads
        for number in range(len(self.places)):
            column = self.column(number)
            rows = nearest(column.positions, valid, REACH)
            rows = rows[found := rows >= 0]
            self.outcomes[found, number], self.errors[found, number] = column.values[rows], column.errors[rows]
            self.offsets[number] = np.abs(column.positions[rows] - valid[found]).max(initial=0)


def scored_columns(instruments: Instruments, model: Model, variables: Sequence[str]) -> dict[str, dict[str, float]]:
    """The operator of the columns that a forecast of `variables` can be scored on."""
    known, every = set(variables), instruments.in_variables(structure_of(model).drawn)
    operator = {column: weights for column, weights in every.items() if known.issuperset(weights)}
    if not operator:
        needed = next(iter(every.values()))
        raise ValueError(
            f"A hindcast is scored against the record ({listed(instruments.operator)}), but only {listed(variables)} "
            f"would be forecast. Add {listed(needed)} to variables."
        )
    return operator


def _thinned(counts: np.ndarray, most: int, seed: int) -> np.ndarray:
    """One at random from each of `most` stretches, since every twelfth month would always be the same season."""
    if len(counts) <= most:
        return counts
    edges = np.arange(most + 1) * len(counts) // most
    chosen = generator(seed, Purpose.BASELINE).integers(edges[:-1], edges[1:])
    chosen[0] = 0
    return counts[chosen]
