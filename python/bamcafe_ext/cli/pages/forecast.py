"""The report of `forecast` and `update`."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bamcafe_ext import plots
from bamcafe_ext.assimilation.diagnostics import Diagnosis, normalised_innovations
from bamcafe_ext.cli.bulletin import Bulletin
from bamcafe_ext.cli.pages import figures, sections
from bamcafe_ext.cli.wording import chance, definition, spell_times
from bamcafe_ext.plots.inputs import choose_leads
from bamcafe_ext.report import Picture, Report, Section, Table

_MOST_RINGS = 3
_DENSITY_POINTS = 200


def forecast_page(bulletin: Bulletin) -> Report:
    forecaster, first_run = bulletin.forecaster, bulletin.first_run
    past = _recent_estimates(bulletin) if bulletin.posterior is None else bulletin.posterior
    diagnosis = None if first_run.innovations is None else Diagnosis(first_run.innovations.frame(), first_run.findings)
    parts = [
        _forecast(bulletin, past),
        *_events(bulletin),
        _densities(bulletin),
        *_new_observations(bulletin),
        _recovered(bulletin, past),
        *([] if diagnosis is None else [sections.diagnostics(diagnosis, bulletin.posterior)]),
        *sections.calibration(first_run.calibration and first_run.calibration.frame()),
        sections.training(forecaster),
        sections.reading(bulletin.record),
        sections.settings(forecaster),
    ]
    return Report(bulletin.title, _summary(bulletin), bulletin.warnings, parts, sections.footer(forecaster))


def _summary(bulletin: Bulletin) -> list[str]:
    is_dated, name = bulletin.observed.index.dtype.kind == "M", bulletin.variables[0]
    start, *times = (time if is_dated else f"time {time}" for time in bulletin.times)
    mean, low, high = (values[-1] for values in bulletin.estimates(name))
    unit = f"\N{NO-BREAK SPACE}{bulletin.units[name]}" if name in bulletin.units else ""
    paragraphs = [
        f"The forecast starts from the last observation, at {start}. At {times[-1]}, the mean of {name} is "
        f"{mean}{unit}, with a 90% chance of {low} to {high}{unit}."
    ]
    for event, label in _event_labels(bulletin).items():
        values = bulletin.dataset["probability"].sel(event=event).values
        peak = values.argmax()
        highest = f", and is highest at {times[peak]}, with {chance(values[peak])}"
        if chance(values[peak]) == chance(values[-1]):
            highest = ""
        paragraphs.append(f"The chance of {label} is {chance(values[-1])} at {times[-1]}{highest}.")
    if bulletin.first_run.findings:
        paragraphs.append("The model and the stated errors do not fully fit the record: see Diagnostics.")
    return paragraphs


def _forecast(bulletin: Bulletin, past: xr.Dataset) -> Section:
    dataset, shown, model = bulletin.dataset, bulletin.variables, bulletin.forecaster.model
    labels: dict[str, Any] = {"units": bulletin.units, "time_unit": model.time_unit}
    fan = plots.fan_chart(dataset["quantiles"], shown, bulletin.observed, posterior=past, **labels)
    note = sections.among(shown, bulletin.forecaster.variables)
    blocks: list[Any] = [Picture(fan, f"The forecast's median and central intervals, after the recent past.{note}")]
    forecast = set(bulletin.forecaster.variables)
    recent = past.isel(time=slice(-max(2 * bulletin.forecaster.leads[-1], 12), None))
    for sites in [field for field in model._structure.fields if forecast.issuperset(field)][:_MOST_RINGS]:
        figure = figures.ring(recent, dataset, sites, bulletin.units.get(sites[0]), model.time_unit)
        blocks.append(Picture(figure, "The whole ring: estimated up to the dashed line, and forecast after it."))
    table = bulletin.table(shown[:3], sections.MOST_ROWS)
    return Section("Forecast", [*blocks, Table(table, "forecast.csv has every lead and variable.")])


def _event_labels(bulletin: Bulletin) -> dict[str, str]:
    events = bulletin.first_run.shown.events.items()
    return {name: f"{name} ({definition(event, bulletin.units.get(event.variable))})" for name, event in events}


def _events(bulletin: Bulletin) -> list[Section]:
    if not (labels := _event_labels(bulletin)):
        return []
    figure = figures.chances(bulletin.dataset["probability"], labels, bulletin.forecaster.model.time_unit)
    return [Section("Chances", [Picture(figure, "The chance that the condition holds at each time.")])]


def _densities(bulletin: Bulletin) -> Section:
    part = bulletin.part(bulletin.variables, choose_leads(bulletin.dataset["mean"], None, 4))
    ends = part.quantile([0.002, 0.998])
    low, high = ends.min(["quantile", "lead"]), ends.max(["quantile", "lead"])
    grid = low + (high - low) * xr.DataArray(np.linspace(-0.05, 1.05, _DENSITY_POINTS), dims="point")
    figure = plots.densities(part.pdf(grid), bulletin.variables, units=bulletin.units)
    return Section("Densities", [Picture(figure, "The forecast's whole distribution at some leads.")])


def _recovered(bulletin: Bulletin, past: xr.Dataset) -> Section:
    labels: dict[str, Any] = {"units": bulletin.units, "time_unit": bulletin.forecaster.model.time_unit}
    figure = plots.recovered(past, bulletin.variables, bulletin.observed, **labels)
    caption = "What the model and the observations together say about the end of the record, hidden variables included."
    return Section("Recovered variables", [Picture(figure, caption)])


def _recent_estimates(bulletin: Bulletin) -> xr.Dataset:
    """The window that the networks read, which is all that a saved forecaster holds of the past."""
    tracker, _ = bulletin.forecaster._require_fit()
    recent, dims = tracker.recent, ("time", "variable")
    return xr.Dataset(
        {"smoothed_mean": (dims, recent.mean), "smoothed_std": (dims, recent.samples.std(axis=1))},
        {"time": tracker.grid.labels(recent.positions), "variable": tracker.settings.variables},
    )


def _new_observations(bulletin: Bulletin) -> list[Section]:
    if (update := bulletin.forecaster._last_update) is None:
        return []
    surprise = normalised_innovations(update).to_series().dropna()
    count, largest = len(surprise), surprise.abs().nlargest(sections.MOST_ROWS // 2).index
    surprise = surprise[surprise.index.isin(largest)]
    table = pd.DataFrame(
        {
            "Time": spell_times(surprise.index.get_level_values("time").values),
            "Observed": surprise.index.get_level_values("observed"),
            "Value": [bulletin.observed.loc[cell] for cell in surprise.index],
            "Surprise": surprise.to_numpy().round(2),
        }
    )
    caption = "The surprise is a value's distance from the filter's forecast, in standard deviations. Over 3 is rare."
    if count > len(table):
        caption += f" These are the {len(table)} largest of {count:,}."
    return [Section("New observations", ["These were assimilated, with no retraining.", Table(table, caption)])]
