"""What a saved forecaster remembers of the command that fitted it, so that `update` needs no configuration."""

from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import AliasChoices, BaseModel, Field, ValidationError

from bamcafe_ext.assimilation.diagnostics import Diagnosis
from bamcafe_ext.cli.configuration.schema import Observe, Presentation, Reading
from bamcafe_ext.data.tables import Choices
from bamcafe_ext.fitting.discovery.discovery import COLUMNS, Discovery
from bamcafe_ext.forecasting.forecaster import Forecaster, fitted_of
from bamcafe_ext.models.model import structure_of


class _Frame(BaseModel):
    """A table of numbers with named rows, as JSON can hold it."""

    name: str
    rows: dict[str, dict[str, int | float | None]]

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Self:
        return cls(name=frame.index.name, rows=frame.astype(object).where(frame.notna(), None).to_dict("index"))

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame.from_dict(self.rows, orient="index").rename_axis(self.name)


class Found(BaseModel):
    """What a report shows of a discovery, beside the model."""

    rows: list[tuple[str, str, float, float]]
    equations: list[str]
    terms: list[str]
    effects: list[float | None]

    @classmethod
    def of(cls, found: Discovery) -> Self:
        effects = [None if np.isnan(value) else value for value in found.couplings.values.ravel().tolist()]
        equations, terms = (found.couplings[name].values.tolist() for name in ("equation", "term"))
        return cls(rows=found.table.values.tolist(), equations=equations, terms=terms, effects=effects)

    def shown(self) -> tuple[pd.DataFrame, xr.DataArray]:
        coords = {"equation": self.equations, "term": self.terms, "month": range(1, 13)}
        effects = np.array(self.effects, float).reshape([len(labels) for labels in coords.values()])
        return pd.DataFrame(self.rows, columns=COLUMNS), xr.DataArray(effects, coords, list(coords))


class FirstRun(BaseModel):
    reading: Reading
    # Release 1 kept two of the choices, as "lessons".
    choices: Choices = Field(Choices(), validation_alias=AliasChoices("choices", "lessons"))
    shown: Presentation = Presentation()
    calibration: _Frame | None = None
    found: Found | None = None
    innovations: _Frame | None = None  # of the fitted record
    findings: list[str] = []

    @classmethod
    def of(cls, forecaster: Forecaster) -> tuple[Self, pd.DataFrame]:
        """Also gives the values seen so far, under the names that they have in the file."""
        record = (fitted := fitted_of(forecaster)).present.record
        seen, operator = record.rows, record.instruments.operator
        # A forecaster that was saved from Python has its own columns, each with its latest error.
        errors = pd.DataFrame(seen.error_std).where(pd.notna(seen.values)).ffill().iloc[-1].fillna(1)
        tables = {
            name: Observe()
            if name in structure_of(forecaster.model).laws
            else Observe(error_std=error, operator=operator[name])
            for name, error in zip(operator, errors, strict=True)
        }
        try:
            run = cls.model_validate(fitted.notes or {"reading": Reading(observe=tables)})
        except ValidationError:
            raise ValueError("Its note on how the record was read is damaged. Fit again.") from None
        run.choices.complete_from(seen.labels)
        values, observed = pd.DataFrame(seen.values, seen.labels, list(operator)), run.reading.observe.items()
        return run, pd.DataFrame({table.column or name: values[name] for name, table in observed if name in values})

    def with_fit(self, calibration: pd.DataFrame | None, diagnosis: Diagnosis) -> Self:
        tables = {"calibration": calibration, "innovations": diagnosis.table}
        frames = {name: _Frame.of(table) for name, table in tables.items() if table is not None}
        return self.model_copy(update=frames | {"findings": diagnosis.findings})

    def save_in(self, forecaster: Forecaster) -> None:
        fitted_of(forecaster).notes = self.model_dump(mode="json")
