"""What a saved forecaster remembers of the command that fitted it, so that `update` needs no configuration."""

from typing import Any, Self

import pandas as pd
from pydantic import BaseModel, ValidationError

from bamcafe_ext.assimilation.diagnostics import Diagnosis
from bamcafe_ext.cli.configuration.schema import Observe, Presentation, Reading
from bamcafe_ext.forecasting.forecaster import Forecaster


class _Frame(BaseModel):
    """A table of numbers with named rows, as JSON can hold it."""

    name: str
    rows: dict[str, dict[str, int | float | None]]

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Self:
        return cls(name=frame.index.name, rows=frame.astype(object).where(frame.notna(), None).to_dict("index"))

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame.from_dict(self.rows, orient="index").rename_axis(self.name)


class Memo(BaseModel):
    reading: Reading
    lessons: dict[str, Any] = {}
    shown: Presentation = Presentation()
    calibration: _Frame | None = None
    innovations: _Frame | None = None  # of the fitted record
    findings: list[str] = []

    @classmethod
    def of(cls, forecaster: Forecaster) -> Self:
        """For a forecaster that was saved from Python: its own columns, each with its latest error."""
        if forecaster._source:
            try:
                return cls.model_validate(forecaster._source)
            except ValidationError:
                raise ValueError("Its note on how the record was read is damaged. Fit again.") from None
        tracker, _ = forecaster._require_fit()
        errors = pd.DataFrame(tracker.seen.error_std).where(pd.notna(tracker.seen.values)).ffill().iloc[-1].fillna(1)
        columns = tracker.instruments.operator.items()
        tables = {
            name: Observe(error_std=error, operator=weights)
            for (name, weights), error in zip(columns, errors, strict=True)
        }
        return cls(reading=Reading(observe=tables))

    def with_fit(self, calibration: pd.DataFrame | None, diagnosis: Diagnosis) -> Self:
        tables = {"calibration": calibration, "innovations": diagnosis.table}
        frames = {name: _Frame.of(table) for name, table in tables.items() if table is not None}
        return self.model_copy(update=frames | {"findings": diagnosis.findings})

    def save_in(self, forecaster: Forecaster) -> None:
        forecaster._source = self.model_dump(mode="json")
