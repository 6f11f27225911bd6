"""The sections that the reports of a forecast and of a hindcast share."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from bamcafe_ext import plots
from bamcafe_ext._runtime.arguments import listed
from bamcafe_ext._runtime.provenance import VERSION
from bamcafe_ext.assimilation.diagnostics import Diagnosis, normalised_innovations
from bamcafe_ext.cli.configuration.schema import Observe
from bamcafe_ext.cli.records import Record
from bamcafe_ext.forecasting.forecaster import Forecaster
from bamcafe_ext.report import Facts, Picture, Section, Table
from bamcafe_ext.report.formatting import format_value

MOST_ROWS = 24

_HEADINGS = {
    "count": "Values",
    "mean": "Mean (ideally 0)",
    "size": "Size (ideally 1)",
    "autocorrelation": "Autocorrelation (ideally 0)",
}


def diagnostics(diagnosis: Diagnosis, posterior: xr.Dataset | None) -> Section:
    table, caption = diagnosis.table, "Innovations of the fitted record, in predicted standard deviations."
    if len(table) > MOST_ROWS // 2:
        caption += f" These are the columns with the smallest and the largest, of {len(table):,}."
        table = table.sort_values("size").iloc[[0, 1, 2, -3, -2, -1]]
    blocks: list[Any] = [
        "An innovation is an observation minus the filter's forecast of it. If the model and the stated errors are "
        "right, the innovations are as large as the filter predicts, and one says nothing about the next.",
        *(diagnosis.findings or ["Here they show no misfit that is large enough to matter."]),
        Table(table.round(2).rename(columns=_HEADINGS).rename_axis("Observed"), caption),
    ]
    if posterior is not None:
        figure = plots.innovations(normalised_innovations(posterior))
        blocks.append(Picture(figure, "The innovations' distribution and autocorrelation."))
    return Section("Diagnostics", blocks)


def calibration(table: pd.DataFrame | None) -> list[Section]:
    if table is None:
        return []
    shown = table.rename(columns=lambda name: name.replace("_", " ").capitalize()).rename_axis("Parameter")
    return [Section("Calibration", [Table(shown, "Fitted to the observations by maximum likelihood.")])]


def training(forecaster: Forecaster) -> Section:
    assert forecaster.history is not None
    caption = "The networks' loss by epoch. Each keeps its weights from the epoch with the best held-out loss."
    return Section("Training", [Picture(plots.training_curve(forecaster.history), caption)])


def reading(record: Record) -> Section:
    facts = {"File": record.path.name} | {topic.capitalize(): text for topic, text in record.account.items()}
    counts = record.obs.data.count()
    rows = [
        {"Measures": _measured(name, table), "Column": table.column, "Values": counts[name], "Error": table.error_std}
        for name, table in record.reading.observe.items()
    ]
    shown = rows[: MOST_ROWS // 2]
    caption = "The columns that were used, and their errors' standard deviations."
    if len(shown) < len(rows):
        caption += f" These are the first {len(shown)} of {len(rows):,}."
    return Section("How the file was read", [Facts(facts), Table(pd.DataFrame(shown), caption)])


def settings(forecaster: Forecaster) -> Section:
    model, arguments = forecaster.model, forecaster.model._arguments()
    facts: dict[str, Any] = {"Model": type(model).__name__, "Variables": listed(model.variables)}
    for name, drift in list(arguments.get("drift", {}).items())[:MOST_ROWS]:
        noise = arguments["noise"].get(name)
        facts[f"d{name}"] = f"({drift}) dt" + (f" + ({noise}) dW" if noise else "")
    smoother = forecaster._settings.recorded()
    facts |= {
        "Parameters": dict(model.parameters) or "none",
        "Time unit": model.time_unit or "the record's own",
        "Leads": listed(forecaster.leads, 12),
        "Smoother": _given({key: value for key, value in smoother.items() if key != "seed"}),
        "Recipe": _given(vars(forecaster.recipe)),
        "Components": forecaster.components,
        "Seed": forecaster.seed,
    }
    return Section("Settings", [Facts(facts)])


def footer(forecaster: Forecaster) -> str:
    return f"Made by bamcafe-ext {VERSION} with seed {forecaster.seed}."


def among(shown: Sequence[str], every: Sequence[str]) -> str:
    """A sentence for a caption, if it leaves variables out."""
    if len(shown) == len(every):
        return ""
    return f" These are {len(shown)} of {len(every):,} variables; report.variables in the configuration picks others."


def _measured(name: str, table: Observe) -> str:
    if table.operator in (None, {name: 1}):
        return name
    terms = [f"{format_value(weight)} × {variable}" for variable, weight in (table.operator or {}).items()]
    return f"{name} = {' + '.join(terms if len(terms) <= 6 else [*terms[:5], '…'])}".replace("+ −", "− ")


def _given(values: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}
