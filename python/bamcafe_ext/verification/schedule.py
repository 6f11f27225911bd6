"""Where a hindcast starts, and which observation each of its forecasts is scored against."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from bamcafe_ext._runtime.arguments import listed
from bamcafe_ext._runtime.resources import require_memory
from bamcafe_ext._runtime.seeds import Purpose, generator
from bamcafe_ext.data.clock import nearest
from bamcafe_ext.data.records import Rows
from bamcafe_ext.data.steps import REACH, TOLERANCE, Steps
from bamcafe_ext.forecasting.present import Present
from bamcafe_ext.models.model import Model, Structure, structure_of
from bamcafe_ext.observing.measurement import Instruments
from bamcafe_ext.observing.scattered import Sites

MOST_STARTS, FEWEST_STARTS = 2000, 200
MOST_OUTCOMES = 1_000_000
_BYTES_PER_OUTCOME = 400
_MOST_SITES, _MOST_SCATTERED = 1024, 400  # that are scored, of a field and in a row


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
    places: list[int]  # of those columns in the rows. Scattered values fill several, and are scored together
    leads: np.ndarray
    counts: np.ndarray  # (start,): how many of the later rows each has seen
    possible: int  # the number of starts before they were thinned
    outcomes: np.ndarray  # (start, lead, column), NaN where nothing was observed
    errors: np.ndarray  # the same shape
    offsets: np.ndarray  # (column,): the furthest that an outcome is from its valid time, in steps
    where: np.ndarray | None  # (start, lead, column, 2): the places of scattered outcomes
    is_thinned: bool  # whether a grid's sites were left out for their number

    @classmethod
    def of(cls, present: Present, later: Rows, variables: Sequence[str], leads: Sequence[int]) -> Self:
        record = present.record
        operator = scored_columns(record.instruments, present.problem.model, variables)
        count = len(operator)
        if len(present.problem.structure.space.shape) == 2 and not record.is_scattered:
            masked = np.isnan(record.rows.values).all(axis=0) & np.isnan(later.values).all(axis=0)
            operator = _without(operator, np.compress(masked, record.columns)) or operator
            count, operator = len(operator), _on_lattice(operator, present.problem.structure)
        places = [place for place, name in enumerate(record.columns) if name in operator]
        if record.is_scattered:
            places = list(range(min(later.values.shape[1], _MOST_SCATTERED)))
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
        where = np.full((*shape, 2), np.nan) if record.is_scattered else None
        schedule = cls(
            present,
            present.steps,
            record.rows,
            later,
            operator,
            places,
            *starts,
            *unfilled,
            where,
            len(operator) < count,
        )
        (schedule._find_scattered if record.is_scattered else schedule._find_outcomes)()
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
    def fields(self) -> list[str]:
        """Those of a grid of two axes, if the operator's columns are all their sites."""
        names = [re.fullmatch(r"(.+?)\d+_\d+", column) for column in self.operator]
        on_grid = len(self.present.problem.structure.space.shape) == 2 and all(names)
        return list(dict.fromkeys(name[1] for name in names if name and on_grid))

    @property
    def trained(self) -> np.ndarray:
        """How many values each of the operator's columns has in the training period."""
        counts = (~np.isnan(self.training.values)).sum(axis=0)
        return np.asarray(counts[self.places] if self.where is None else counts.sum(keepdims=True))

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

    def _find_scattered(self) -> None:
        rows, valid = self.later[self.later.observed()], self.positions[:, None] + self.leads
        numbers = nearest(positions := self.steps.positions(rows.labels), valid, REACH)
        numbers = numbers[found := numbers >= 0]
        some = spread_out(rows[numbers], len(self.places))
        assert self.where is not None
        self.outcomes[found], self.errors[found], self.where[found] = some.values, some.error_std, some.places
        self.offsets[:] = np.abs(positions[numbers] - valid[found]).max(initial=0)


def spread_out(rows: Rows, most: int) -> Rows:
    """Scattered rows with at `most` so many values in each, taken evenly from its own."""
    if rows.values.shape[1] <= most:
        return rows
    assert rows.places is not None
    # A fixed stride could fall on one meridian of a regular network, so it is shaken.
    shaken = np.arange(most) * (1 + 5**0.5) / 2 % 1
    edges = np.arange(most + 1) * np.maximum(rows.widths()[:, None], most) // most
    these = np.arange(len(rows))[:, None], edges[:, :-1] + (shaken * np.diff(edges)).astype(int)
    return Rows(rows.labels, rows.values[these], rows.error_std[these], rows.places[these])


def scored_columns(instruments: Instruments, model: Model, variables: Sequence[str]) -> dict[str, dict[str, float]]:
    """The operator of the columns that a forecast of `variables` can be scored on.

    A scattered record has one, which reads all of its field.
    """
    structure, known = structure_of(model), set(variables)
    every = instruments.in_variables(structure.drawn)
    if instruments.field is not None:
        (sites,) = Sites.of(structure, instruments.field).grid.fields
        every = {instruments.field: dict.fromkeys(sites, 1 / len(sites))}
    operator = {column: weights for column, weights in every.items() if known.issuperset(weights)}
    if not operator:
        needed = next(iter(every.values()))
        raise ValueError(
            f"A hindcast is scored against the record ({listed(every)}), but only {listed(variables)} "
            f"would be forecast. Add {listed(needed)} to variables."
        )
    return operator


def _without(operator: dict[str, dict[str, float]], columns: Any) -> dict[str, dict[str, float]]:
    unwanted = set(columns)
    return {column: weights for column, weights in operator.items() if column not in unwanted}


def _on_lattice(operator: dict[str, dict[str, float]], structure: Structure) -> dict[str, dict[str, float]]:
    """With so many of each field's sites left out that few enough remain."""
    for field in (*structure.space.fields, *structure.families):
        scored = np.reshape([name in operator for name in field], structure.space.shape)
        rows, columns = (np.flatnonzero(scored.any(axis=axis)) for axis in (1, 0))
        stride, kept = 1, scored
        while kept.sum() > _MOST_SITES:
            stride, kept = stride + 1, np.zeros_like(scored)
            lattice = np.ix_(*(each[min(stride, len(each)) // 2 :: stride] for each in (rows, columns)))
            kept[lattice] = scored[lattice]
        operator = _without(operator, np.compress(~kept.ravel(), field)) if kept.any() else operator
    return operator


def _thinned(counts: np.ndarray, most: int, seed: int) -> np.ndarray:
    """One at random from each of `most` stretches, since every twelfth month would always be the same season."""
    if len(counts) <= most:
        return counts
    edges = np.arange(most + 1) * len(counts) // most
    chosen = generator(seed, Purpose.BASELINE).integers(edges[:-1], edges[1:])
    chosen[0] = 0
    return counts[chosen]
