"""An issued forecast with all that is known about it, and its files and tables."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bamcafe_ext.cli import terminal
from bamcafe_ext.cli.first_run import FirstRun
from bamcafe_ext.cli.output import REPORT, write_netcdf
from bamcafe_ext.cli.records import Record
from bamcafe_ext.cli.wording import chance, evenly_chosen, featured, numbers, spell_times, units_of
from bamcafe_ext.forecasting.forecast import Forecast
from bamcafe_ext.forecasting.forecaster import Forecaster
from bamcafe_ext.report import csv_text

FILES = ("forecast.csv", "forecast.nc", "forecaster.nc", REPORT)

_PRINTED_LEADS = 12


@dataclass(frozen=True)
class Bulletin:
    forecaster: Forecaster
    record: Record
    first_run: FirstRun
    warnings: list[str]
    posterior: xr.Dataset | None  # None after an update, as a saved forecaster does not hold it

    @cached_property
    def forecast(self) -> Forecast:
        return self.forecaster.forecast()

    @cached_property
    def dataset(self) -> xr.Dataset:
        """The content of forecast.nc."""
        dataset, events = self.forecast.to_dataset(), self.first_run.shown.events
        if not events:
            return dataset
        chances = [
            self.part([event.variable]).probability(event.above, event.below).values.ravel()
            for event in events.values()
        ]
        return dataset.assign(probability=(("event", "lead"), np.array(chances))).assign_coords(event=list(events))

    @cached_property
    def observed(self) -> pd.DataFrame:
        """All that the forecaster has seen, which after an update may be more than the latest file holds."""
        tracker, _ = self.forecaster._require_fit()
        return pd.DataFrame(tracker.seen.values, tracker.seen.labels, list(tracker.instruments.operator))

    @cached_property
    def variables(self) -> list[str]:
        """Those that the report and the table show."""
        return featured(self.first_run.shown, self.forecaster.variables, list(self.observed))

    @cached_property
    def units(self) -> dict[str, str]:
        return units_of(self.first_run.shown, self.forecaster.model)

    @cached_property
    def times(self) -> list[str]:
        """The last observation's time, and then each lead's."""
        return spell_times(np.concatenate([self.observed.index.values[-1:], self.dataset["valid_time"].values]))

    @property
    def title(self) -> str:
        return self.first_run.shown.report.title or f"Forecast from {self.record.path.name}"

    def part(self, variables: list[str], leads: Any = slice(None)) -> Forecast:
        whole, cells = self.forecast, {"variable": variables, "lead": leads}
        scale = None if whole.scale is None else whole.scale.sel(cells)
        return Forecast(whole.components.sel(cells), whole.residuals.sel(cells), scale)

    def table(self, variables: list[str], most_leads: int) -> pd.DataFrame:
        """A row for each lead, as text."""
        columns: list[tuple[str, Any]] = [("Lead", self.dataset["lead"].values), ("Valid", self.times[1:])]
        for name in variables:
            mean, low, high = self.estimates(name)
            columns += [(f"{name} mean", mean), ("90% range", [f"{a} to {b}" for a, b in zip(low, high, strict=True)])]
        for name in self.first_run.shown.events:
            columns.append((name, [chance(value) for value in self.dataset["probability"].sel(event=name).values]))
        table = pd.concat([pd.Series(values, name=name) for name, values in columns], axis=1)
        return table.iloc[evenly_chosen(len(table), most_leads)]

    def estimates(self, variable: str) -> list[list[str]]:
        """The mean and the ends of the 90% interval at each lead, to the digits that the spread warrants."""
        cell = self.dataset.sel(variable=variable)
        values = (cell["mean"], *cell["quantiles"].sel(quantile=[0.05, 0.95]))
        return [numbers(each.values, cell["std"].max().item()) for each in values]

    def row(self) -> dict[str, str]:
        """The last lead, for a table of many records."""
        last = self.table(self.variables[:1], 2).iloc[-1]
        return {"From": self.times[0], **last.iloc[1:].to_dict()}

    def write(self, folder: Path) -> None:
        dataset = self.dataset
        levels = {
            f"q{100 * q:02.0f}": dataset["quantiles"].sel(quantile=q, drop=True) for q in dataset["quantile"].values
        }
        table = dataset[["mean", "std"]].assign(levels).to_dataframe(["lead", "variable"]).reset_index()
        text = csv_text(table[["valid_time", "lead", "variable", "mean", "std", *levels]])
        (folder / "forecast.csv").write_text(text, encoding="utf-8")
        write_netcdf(dataset, folder / "forecast.nc")
        self.first_run.save_in(self.forecaster)
        self.forecaster.save(folder / "forecaster.nc")

    def print(self, report: Path) -> None:
        terminal.say(self.title)
        terminal.say(f"{self.record.path.name} is used up to {self.times[0]}. {self.record.missing}")
        terminal.table(self.table(self.variables[: 2 if self.first_run.shown.events else 3], _PRINTED_LEADS))
        for finding in self.first_run.findings if self.posterior is not None else ():
            terminal.say(finding)
        terminal.say(f"Report: {report}")
