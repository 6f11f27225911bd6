"""Checked observations, as the packages pass them to each other."""

import dataclasses
import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bamcafe_ext._runtime.arguments import listed, near_miss, shown
from bamcafe_ext.data.clock import Clock
from bamcafe_ext.data.inputs import Inputs
from bamcafe_ext.data.records import Rows
from bamcafe_ext.observing.measurement import Instruments


@dataclass(frozen=True)
class Record:
    rows: Rows
    instruments: Instruments
    clock: Clock
    stamps: pd.Index | None = None  # as they were given, for the clock of an earlier record to read
    inputs: Inputs | None = None  # they may run past the rows

    @property
    def columns(self) -> list[str]:
        return list(self.instruments.operator)

    @property
    def is_scattered(self) -> bool:
        return self.instruments.field is not None

    def frame(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, pd.Index(self.rows.labels, name="time"), self.columns, copy=True)

    def with_rows(self, rows: Rows) -> Self:
        field = self.instruments.field
        instruments = self.instruments if field is None else Instruments.scattered(field, rows.values.shape[1])
        return dataclasses.replace(self, rows=rows, instruments=instruments, stamps=None)

    def read_by(self, clock: Clock) -> Rows:
        labels = clock.read("obs", self.rows.labels if self.stamps is None else self.stamps)
        return dataclasses.replace(self.rows, labels=labels)

    def require_values(self) -> Self:
        if not len(self.rows.observed()):
            raise ValueError("The record has no values: all are missing. Check how it was read.")
        return self

    def up_to_last_value(self, stacklevel: int = 3) -> Self:
        """A forecast starts from the last real observation, and a later update can still fill the rows after it."""
        count = self.rows.observed().max(initial=-1) + 1
        if 0 < count < len(self.rows) and self.inputs is None:  # else they are there for their inputs
            warnings.warn(
                f"The last {len(self.rows) - count} rows of the record are missing, so the forecast starts from the "
                f"last real observation, at {self.clock.spell(self.rows.labels[count - 1])}.",
                stacklevel=stacklevel,
            )
        return self.with_rows(self.rows[:count])

    def training_part(self, until: Any, name: str = "train_until") -> Self:
        """The rows up to the last real value of the training period."""
        observed = self.require_values().rows.observed()
        labels, end = self.rows.labels[observed], self.clock.end_of(name, until)
        if self.clock.unit is None:
            end += 1e-6 * np.diff(labels).min(initial=1)  # 0.3 includes the row at 0.30000000000000004
        count = np.searchsorted(labels, end, side="right")
        if not 0 < count < len(labels):
            raise ValueError(
                f"{name} is {shown(until)}, which leaves nothing to {'score' if count else 'train on'}. Give a time "
                f"within the record, which runs from {self.clock.spell(labels[0])} to {self.clock.spell(labels[-1])}."
            )
        return self.with_rows(self.rows[: observed[count - 1] + 1])

    def rows_of(self, other: "Record") -> Rows:
        """Another record's rows, on this one's clock and in its columns."""
        fitted, given, columns, rows = self.instruments, other.instruments, self.columns, other.read_by(self.clock)
        if fitted.field != given.field:
            kinds = [f"scattered values of {each.field!r}" if each.field else "columns" for each in (fitted, given)]
            raise ValueError(
                f"The fitted record has {kinds[0]}, and this one has {kinds[1]}. Give the same kind, or fit again."
            )
        if self.is_scattered:
            return rows.widened(len(columns))
        places = {column: place for place, column in enumerate(columns)}
        for column, weights in given.operator.items():
            if column not in fitted.operator:
                raise ValueError(
                    f"Column {column!r} was not in the fitted record ({listed(columns)})."
                    + (near_miss(column, columns) or " Rename it, or drop it.")
                )
            if weights not in (fitted.operator[column], {column: 1.0}):
                raise ValueError(f"Column {column!r} has another operator than in the fitted record. Fit again.")
        these = [places[column] for column in given.operator]
        if given.correlation is not None:
            expected = np.eye(len(these)) if fitted.correlation is None else fitted.correlation[np.ix_(these, these)]
            if not np.allclose(given.correlation, expected):
                raise ValueError("error_correlation differs from the fitted record's. Leave it out, or fit again.")
        values, errors = np.full((len(rows), len(columns)), np.nan), np.ones((len(rows), len(columns)))
        values[:, these], errors[:, these] = rows.values, rows.error_std
        return Rows(rows.labels, values, errors)

    def with_inputs_of(self, other: "Record") -> Self:
        """With what `other` knows of the inputs after this record's last row."""
        if self.inputs is None or other.inputs is None:
            return self
        return dataclasses.replace(
            self, inputs=self.inputs.continued(other.inputs.read_by(self.clock), self.rows.labels[-1])
        )

    def state(self) -> dict[str, Any]:
        rows, correlation = self.rows, self.instruments.correlation
        return {
            "clock": self.clock.state(),
            "operator": self.instruments.operator,
            "error_correlation": None if correlation is None else correlation.tolist(),
            "time": rows.labels.view(np.int64) if self.clock.unit else rows.labels,
            "values": rows.values,
            "error_std": rows.error_std,
            "inputs": self.inputs and self.inputs.state(),
        } | ({"field": self.instruments.field, "places": rows.places} if self.is_scattered else {})
