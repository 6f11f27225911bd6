"""What a saved forecaster remembers of the command that fitted it, so that `update` needs no configuration."""

from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import AliasChoices, BaseModel, Field, ValidationError

from bamcafe_ext.assimilation.diagnostics import Diagnosis
from bamcafe_ext.cli.configuration.schema import Observe, Presentation, Reading
from bamcafe_ext.cli.fields import Axis
from bamcafe_ext.data.tables import Choices
from bamcafe_ext.fitting.discovery.discovery import COLUMNS, Discovery
from bamcafe_ext.forecasting.forecaster import Forecaster, fitted_of
from bamcafe_ext.models.model import Model, structure_of
from bamcafe_ext.observing.record import Record
from bamcafe_ext.report.grids import Fields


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
    axes: dict[str, Axis] = {}  # of the first record's grid

    @classmethod
    def of(cls, forecaster: Forecaster) -> tuple[Self, pd.DataFrame]:
        """Also gives the values seen so far, under the names that they have in the file."""
        record = (fitted := fitted_of(forecaster)).present.record
        seen, operator = record.rows, record.instruments.operator
        try:
            run = cls.model_validate(fitted.notes or {"reading": Reading(observe=_tables(record, forecaster.model))})
        except ValidationError:
            raise ValueError("Its note on how the record was read is damaged. Fit again.") from None
        run.choices.complete_from(seen.labels)
        values, observed = pd.DataFrame(seen.values, seen.labels, list(operator)), run.reading.observe.items()
        known = {table.column or name: values[name] for name, table in observed if name in values}
        return run, pd.DataFrame(known, values.index)

    def with_fit(self, calibration: pd.DataFrame | None, diagnosis: Diagnosis) -> Self:
        tables = {"calibration": calibration, "innovations": diagnosis.table}
        frames = {name: _Frame.of(table) for name, table in tables.items() if table is not None}
        return self.model_copy(update=frames | {"findings": diagnosis.findings})

    def save_in(self, forecaster: Forecaster) -> None:
        fitted_of(forecaster).notes = self.model_dump(mode="json")


def _tables(record: Record, model: Model) -> dict[str, Observe]:
    """A forecaster that was saved from Python has its own columns, each with its latest error."""
    seen, operator, laws = record.rows, record.instruments.operator, structure_of(model).laws
    stated = pd.DataFrame(seen.error_std, columns=list(operator)).where(pd.notna(seen.values))
    if (field := record.instruments.field) is not None:
        least, most = stated.min().min(), stated.max().max()
        return {field: Observe(error_std=least if least == most else "error_std")}
    errors, tables = stated.ffill().iloc[-1], {}
    for field, sites in (
        Fields.of(model).among(name for name, row in operator.items() if row == {name: 1}).sites.items()
    ):
        if sites[0] in laws or errors[sites].nunique() == 1:
            tables[field] = Observe() if sites[0] in laws else Observe(error_std=errors[sites].max())
            errors = errors.drop(sites)
    return tables | {
        str(name): Observe() if name in laws else Observe(error_std=error, operator=operator[str(name)])
        for name, error in errors.fillna(1).items()
    }
