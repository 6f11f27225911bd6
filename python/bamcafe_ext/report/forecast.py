"""An issued forecast as a user gets it: its Dataset, its tables and its page."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bamcafe_ext.assimilation.diagnostics import normalised_innovations
from bamcafe_ext.forecasting.forecast import Forecast
from bamcafe_ext.forecasting.forecaster import fitted_of
from bamcafe_ext.models.model import structure_of
from bamcafe_ext.report.figures.distributions import densities
from bamcafe_ext.report.figures.inputs import choose_leads
from bamcafe_ext.report.figures.series import chances, fan_chart, recovered, ring
from bamcafe_ext.report.formatting import chance, csv_text, numbers, spell_times, thinned
from bamcafe_ext.report.grids import observed_name
from bamcafe_ext.report.page import Block, Picture, Report, Section, Table
from bamcafe_ext.report.sections import MOST_ROWS, Event, FitSummary, among

_MOST_RINGS = 3
_DENSITY_POINTS = 200


class IssuedForecast:
    def __init__(self, fit: FitSummary) -> None:
        self.fit, self.forecaster, self.forecast = fit, fit.forecaster, fit.forecaster.forecast()

    @cached_property
    def dataset(self) -> xr.Dataset:
        dataset, events = self.forecast.to_dataset(), self.fit.events
        if not events:
            return dataset
        values = [
            self.part([event.variable]).probability(event.above, event.below).values.ravel()
            for event in events.values()
        ]
        return dataset.assign(probability=(("event", "lead"), np.array(values))).assign_coords(event=list(events))

    @property
    def netcdf(self) -> xr.Dataset:
        """The content of forecast.nc."""
        return self.dataset

    @cached_property
    def observed(self) -> pd.DataFrame:
        """All that the forecaster has seen, which after an update may be more than the latest file holds."""
        record = fitted_of(self.forecaster).present.record
        return record.frame(record.rows.values)

    @cached_property
    def points(self) -> pd.DataFrame:
        """The same for figures, where a column with a law goes with the variable of its draws too."""
        drawn = structure_of(self.forecaster.model).drawn
        return self.observed.assign(
            **{name: self.observed[column] for column, name in drawn.items() if column in self.observed}
        )

    @cached_property
    def variables(self) -> list[str]:
        """Those that the report and the table show."""
        return self.fit.featured(self.forecaster.variables, list(self.points))

    @cached_property
    def times(self) -> list[str]:
        """The last observation's time, and then each lead's."""
        return self.spelled(np.concatenate([self.observed.index.values[-1:], self.dataset["valid_time"].values]))

    @property
    def dates(self) -> list[str]:
        """The same, to follow the word "at"."""
        return self.times if self.observed.index.dtype.kind == "M" else [f"time {time}" for time in self.times]

    @cached_property
    def past(self) -> xr.Dataset:
        """The posterior, or else the latest rows, which are all that a saved forecaster holds of it."""
        if self.fit.posterior is not None:
            return self.fit.posterior
        present = fitted_of(self.forecaster).present
        recent, dims = present.recent, ("time", "variable")
        return xr.Dataset(
            {"smoothed_mean": (dims, recent.mean), "smoothed_std": (dims, recent.samples.std(axis=1))},
            {"time": present.steps.labels(recent.positions), "variable": present.problem.settings.variables},
        )

    def spelled(self, labels: np.ndarray) -> list[str]:
        return spell_times(labels, fitted_of(self.forecaster).present.record.clock)

    @property
    def title(self) -> str:
        return self.fit.title or f"Forecast from {self.fit.file}"

    def part(self, variables: list[str], leads: Any = slice(None)) -> Forecast:
        whole, cells = self.forecast, {"variable": variables, "lead": leads}
        scale = None if whole.scale is None else whole.scale.sel(cells)
        return Forecast(whole.components.sel(cells), whole.residuals.sel(cells), scale)

    def table(self, most_leads: int, most_variables: int) -> pd.DataFrame:
        """A row for each lead, as text."""
        columns: list[tuple[str, Any]] = [("Lead", self.dataset["lead"].values), ("Valid", self.times[1:])]
        for name in self.variables[:most_variables]:
            mean, low, high = self.estimates(name)
            columns += [(f"{name} mean", mean), ("90% range", [f"{a} to {b}" for a, b in zip(low, high, strict=True)])]
        for name in self.fit.events:
            columns.append((name, [chance(value) for value in self.dataset["probability"].sel(event=name).values]))
        return thinned(pd.concat([pd.Series(values, name=name) for name, values in columns], axis=1), most_leads)

    def estimates(self, variable: str) -> list[list[str]]:
        """The mean and the ends of the 90% interval at each lead, to the digits that the spread warrants."""
        cell = self.dataset.sel(variable=variable)
        values = (cell["mean"], *cell["quantiles"].sel(quantile=[0.05, 0.95]))
        return [numbers(each.values, cell["std"].max().item()) for each in values]

    def row(self) -> dict[str, str]:
        """The last lead, for a table of many records."""
        last = self.table(2, 1).iloc[-1]
        return {"From": self.times[0], **last.iloc[1:].to_dict()}

    def csv(self) -> str:
        """The content of forecast.csv."""
        return csv_text(self.rows(self.dataset))

    @staticmethod
    def rows(dataset: xr.Dataset) -> pd.DataFrame:
        levels = {
            f"q{100 * q:02.0f}": dataset["quantiles"].sel(quantile=q, drop=True) for q in dataset["quantile"].values
        }
        table = dataset[["mean", "std"]].assign(levels).to_dataframe(["lead", "variable"]).reset_index()
        return table[["valid_time", "lead", "variable", "mean", "std", *levels]]

    @property
    def files(self) -> str:
        """A sentence on anything that the files leave out."""
        return ""

    def page(self) -> Report:
        return _page(self)


def _page(issued: IssuedForecast) -> Report:
    fit, past = issued.fit, issued.past
    events = {name: f"{name} ({definition(event, fit.units)})" for name, event in fit.events.items()}
    results = [_forecast(issued, past)]
    if events:
        figure = chances(issued.dataset["probability"], events, fit.forecaster.model.time_unit)
        results.append(Section("Chances", [Picture(figure, "The chance that the condition holds at each time.")]))
    results += [
        _densities(issued),
        *fit.sources(issued.variables),
        *new_observations(issued),
        _recovered(issued, past),
    ]
    return fit.page(issued.title, _summary(issued, events), results)


def _summary(issued: IssuedForecast, events: Mapping[str, str]) -> list[str]:
    (start, *times), name = issued.dates, issued.variables[0]
    mean, low, high = (values[-1] for values in issued.estimates(name))
    unit = f"\N{NO-BREAK SPACE}{issued.fit.units[name]}" if name in issued.fit.units else ""
    paragraphs = [
        f"The forecast starts from the last observation, at {start}. At {times[-1]}, the mean of {name} is "
        f"{mean}{unit}, with a 90% chance of {low} to {high}{unit}.",
        issued.fit.origin(name),
    ]
    for event, label in events.items():
        values = issued.dataset["probability"].sel(event=event).values
        peak = values.argmax()
        highest = f", and is highest at {times[peak]}, with {chance(values[peak])}"
        if chance(values[peak]) == chance(values[-1]):
            highest = ""
        paragraphs.append(f"The chance of {label} is {chance(values[-1])} at {times[-1]}{highest}.")
    return paragraphs + issued.fit.misfit()


def _forecast(issued: IssuedForecast, past: xr.Dataset) -> Section:
    dataset, shown, model = issued.dataset, issued.variables, issued.forecaster.model
    fan = fan_chart(
        dataset["quantiles"], shown, issued.points, posterior=past, units=issued.fit.units, time_unit=model.time_unit
    )
    note = among(shown, issued.forecaster.variables)
    blocks: list[Block] = [Picture(fan, f"The forecast's median and central intervals, after the recent past.{note}")]
    forecast = set(issued.forecaster.variables)
    recent = past.isel(time=slice(-max(2 * issued.forecaster.leads[-1], 12), None))
    for sites in [field for field in structure_of(model).space.fields if forecast.issuperset(field)][:_MOST_RINGS]:
        figure = ring(recent, dataset, sites, issued.fit.units.get(sites[0]), model.time_unit)
        blocks.append(Picture(figure, "The whole ring: estimated up to the dashed line, and forecast after it."))
    table = issued.table(MOST_ROWS, 3)
    return Section("Forecast", [*blocks, Table(table, "forecast.csv has every lead and variable.")])


def definition(event: Event, units: Mapping[str, str]) -> str:
    limits = [
        f"{side} {value:g}" for side, value in (("above", event.above), ("below", event.below)) if value is not None
    ]
    return f"{event.variable} {' and '.join(limits)} {units.get(event.variable, '')}".rstrip().replace(" -", " −")


def _densities(issued: IssuedForecast) -> Section:
    part = issued.part(issued.variables, choose_leads(issued.dataset["mean"], None, 4))
    ends = part.quantile([0.002, 0.998])
    low, high = ends.min(["quantile", "lead"]), ends.max(["quantile", "lead"])
    grid = low + (high - low) * xr.DataArray(np.linspace(-0.05, 1.05, _DENSITY_POINTS), dims="point")
    bounds = structure_of(issued.forecaster.model).limits(issued.variables)
    grid = grid.clip(*(xr.DataArray(ends, dims="variable") for ends in bounds))
    figure = densities(part.pdf(grid), issued.variables, units=issued.fit.units)
    return Section("Densities", [Picture(figure, "The forecast's whole distribution at some leads.")])


def _recovered(issued: IssuedForecast, past: xr.Dataset) -> Section:
    units, time_unit = issued.fit.units, issued.forecaster.model.time_unit
    figure = recovered(past, issued.variables, issued.points, units=units, time_unit=time_unit)
    caption = "What the model and the observations together say about the end of the record, hidden variables included."
    return Section("Recovered variables", [Picture(figure, caption)])


def new_observations(issued: IssuedForecast) -> list[Section]:
    if (update := fitted_of(issued.forecaster).last_update) is None:
        return []
    surprise = normalised_innovations(update).to_series().dropna()
    count, largest = len(surprise), surprise.abs().nlargest(MOST_ROWS // 2).index
    surprise = surprise[surprise.index.isin(largest)]
    table = pd.DataFrame(
        {
            "Time": issued.spelled(surprise.index.get_level_values("time").values),
            "Observed": [observed_name(update, *cell) for cell in surprise.index],
            "Value": [issued.observed.loc[cell] for cell in surprise.index],
            "Surprise": surprise.to_numpy().round(2),
        }
    )
    caption = "The surprise is a value's distance from the filter's forecast, in standard deviations. Over 3 is rare."
    if count > len(table):
        caption += f" These are the {len(table)} largest of {count:,}."
    return [Section("New observations", ["These were assimilated, with no retraining.", Table(table, caption)])]
