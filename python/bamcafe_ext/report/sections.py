"""What the pages say of a fitted forecaster, whatever else they show."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bamcafe_ext._runtime.arguments import listed
from bamcafe_ext._runtime.provenance import VERSION
from bamcafe_ext.assimilation.diagnostics import Diagnosis, normalised_innovations
from bamcafe_ext.data.fields import Labelled
from bamcafe_ext.forecasting.forecaster import Forecaster, fitted_of, settings_of
from bamcafe_ext.models.description import describe
from bamcafe_ext.models.equations.terms import NOISE
from bamcafe_ext.models.model import interval, structure_of
from bamcafe_ext.report.figures.couplings import couplings
from bamcafe_ext.report.figures.diagnostics import innovations, training_curve
from bamcafe_ext.report.figures.scores import source_weights
from bamcafe_ext.report.formatting import format_value
from bamcafe_ext.report.grids import Fields
from bamcafe_ext.report.page import Block, Code, Facts, Picture, Report, Section, Table

MOST_ROWS = 24

_ALL_FIT, _FEATURED = 6, 4  # variables
_SOURCES = {"network": "the network", "physics": "the model's own ensemble", "autoregression": "an autoregression"}
_HEADINGS = {
    "count": "Values",
    "mean": "Mean (ideally 0)",
    "size": "Size (ideally 1)",
    "autocorrelation": "Autocorrelation (ideally 0)",
}


class Event(NamedTuple):
    variable: str
    above: float | None
    below: float | None


@dataclass(frozen=True, kw_only=True)
class FitSummary:
    """A forecaster, the record behind it, and what its user wants to see."""

    forecaster: Forecaster
    posterior: xr.Dataset | None  # None after an update, as a saved forecaster does not hold it
    diagnosis: Diagnosis | None
    calibration: pd.DataFrame | None
    found: tuple[pd.DataFrame, xr.DataArray] | None  # the table and the couplings of a discovery
    warnings: Sequence[str]
    file: str
    account: Mapping[str, str]  # the reader's sentences by topic
    columns: Mapping[str, Mapping[str, Any]]  # each one's column in the file, count, error_std and operator
    axes: Sequence[xr.DataArray]  # the file's coordinates along a grid's y and x
    title: str | None
    chosen: Sequence[str]
    units: Mapping[str, str]
    events: Mapping[str, Event]

    @cached_property
    def grid(self) -> Fields:
        return Fields.of(self.forecaster.model)

    @cached_property
    def fields(self) -> Fields:
        """Those that are forecast."""
        return self.grid.among(self.forecaster.variables)

    @cached_property
    def weights(self) -> xr.DataArray:
        """Of each variable, and on average over each field."""
        weights = self.forecaster.weights
        assert weights is not None
        return xr.concat([self.fields.averaged(weights).sel(variable=list(self.fields.sites)), weights], "variable")

    def located(self, maps: Labelled) -> Labelled:
        """With the file's own coordinates, such as latitudes, beside the cells y and x."""
        for axis in self.axes:
            (dim,) = axis.dims
            maps = maps.assign_coords({axis.name: (dim, np.interp(maps[dim], range(len(axis)), axis), axis.attrs)})
        return maps

    def unit(self, name: str) -> str:
        """To follow a name."""
        return f" ({self.units[name]})" if name in self.units else ""

    def misfit(self) -> list[str]:
        misfits = bool(self.diagnosis and self.diagnosis.findings)
        return ["The model and the stated errors do not fully fit the record: see Diagnostics."] * misfits

    def featured(self, variables: Sequence[str], observed: Sequence[str]) -> list[str]:
        """The user's choice; else all of a few variables; else those of events, and some seen and hidden ones."""
        if chosen := [name for name in dict.fromkeys(self.chosen) if name in variables]:
            return chosen
        of_events = [event.variable for event in self.events.values() if event.variable in variables]
        seen = [name for name in variables if name in observed]
        hidden = [name for name in variables if name not in observed]
        ranked = list(dict.fromkeys([*of_events, *seen[:1], *hidden[:1], *seen[1:2], *hidden[1:2], *variables]))
        return ranked if len(ranked) <= _ALL_FIT else ranked[:_FEATURED]

    def origin(self, variable: str) -> str:
        """Where the forecast of a variable comes from, in a sentence."""
        shares = self.weights.sel(variable=variable).mean("lead").to_series().sort_values(ascending=False)
        if shares.iloc[0] > 0.995:
            return f"The forecast of {variable} comes from {_SOURCES[shares.index[0]]} alone."
        *first, last = (f"{share:.0%} from {_SOURCES[source]}" for source, share in shares.items() if share >= 0.005)
        parts = f"{', '.join(first)} and {last}" if first else last
        return f"On average over the leads, the forecast of {variable} comes {parts}."

    def sources(self, variables: Sequence[str]) -> list[Section]:
        if fitted_of(self.forecaster).source.kind != "blend":
            return []
        caption = (
            "Each source's weight, from its forecasts of rows that it had not learned from. Physics is the model's own "
            "ensemble, and takes over where the model knows of a forcing that the record never had."
        )
        return [Section("Sources", [Picture(source_weights(self.weights.sel(variable=list(variables))), caption)])]

    def page(self, title: str, summary: Sequence[str], results: Sequence[Section], *method: Section) -> Report:
        """The `results`, and then the sections on the fit."""
        forecaster = self.forecaster
        parts = [*results, *([] if self.diagnosis is None else [_diagnostics(self.diagnosis, self.posterior)]), *method]
        if self.found is not None:
            parts.append(_discovery(*self.found, forecaster.model))
        if self.calibration is not None:
            caption = "Fitted to the observations by maximum likelihood."
            parts.append(Section("Calibration", [Table(_headed(self.calibration).rename_axis("Parameter"), caption)]))
        if forecaster.history is not None:
            caption = "The networks' loss by epoch. Each keeps its weights from the epoch with the best held-out loss."
            parts.append(Section("Training", [Picture(training_curve(forecaster.history), caption)]))
        parts += [_reading(self), _settings(forecaster)]
        return Report(
            title, summary, self.warnings, parts, f"Made by bamcafe-ext {VERSION} with seed {forecaster.seed}."
        )


def among(shown: Sequence[str], every: Sequence[str]) -> str:
    """A sentence for a caption, if it leaves variables out."""
    if len(shown) == len(every):
        return ""
    return f" These are {len(shown)} of {len(every):,} variables; report.variables in the configuration picks others."


def given(values: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}


def _diagnostics(diagnosis: Diagnosis, posterior: xr.Dataset | None) -> Section:
    table, caption = diagnosis.table, "Innovations of the fitted record, in predicted standard deviations."
    if len(table) > MOST_ROWS // 2:
        caption += f" These are the columns with the smallest and the largest, of {len(table):,}."
        table = table.sort_values("size").iloc[[0, 1, 2, -3, -2, -1]]
    blocks: list[Block] = [
        "An innovation is an observation minus the filter's forecast of it. If the model and the stated errors are "
        "right, the innovations are as large as the filter predicts, and one says nothing about the next.",
        *(diagnosis.findings or ["Here they show no misfit that is large enough to matter."]),
        Table(table.dropna(axis=1, how="all").round(2).rename(columns=_HEADINGS).rename_axis("Observed"), caption),
    ]
    if posterior is not None and "observed_x" in posterior.coords:
        figure = innovations(normalised_innovations(posterior), lags=0)
        blocks.append(Picture(figure, "The innovations' distribution, over all places."))
    elif posterior is not None:
        figure = innovations(normalised_innovations(posterior))
        blocks.append(Picture(figure, "The innovations' distribution and autocorrelation."))
    return Section("Diagnostics", blocks)


def _discovery(table: pd.DataFrame, effects: xr.DataArray, model: Any) -> Section:
    if table.empty:
        return Section("Discovered terms", ["No candidate improves the model's fit to the record, so none was added."])
    caption = "The added terms. A coefficient that follows the seasons is given by its mean over the year."
    if len(table) > MOST_ROWS:
        caption += f" These are the {MOST_ROWS} best determined of {len(table):,}."
        table = table.loc[(table["estimate"] / table["standard_error"]).abs().nlargest(MOST_ROWS).index.sort_values()]
    blocks: list[Block] = [Table(_headed(table).reset_index(drop=True), caption)]
    if effects.size:
        caption = (
            "How fast a term at one standard deviation moves its variable, in that variable's standard deviations."
        )
        blocks.append(Picture(couplings(effects, model.time_unit), caption))
    return Section("Discovered terms", [*blocks, Code(model.to_toml(), "The model, to paste into a configuration")])


def _headed(table: pd.DataFrame) -> pd.DataFrame:
    """Its rows are in different units, so each number gets its own digits, as objects do."""
    return table.astype(object).rename(columns=lambda name: name.replace("_", " ").capitalize())


def _reading(fit: FitSummary) -> Section:
    facts = {"File": fit.file} | {topic.capitalize(): text for topic, text in fit.account.items()}
    rows = [
        (_measured(name, column["operator"]), column["column"], column["count"], column["error_std"] or "its law")
        for name, column in fit.columns.items()
    ]
    shown = pd.DataFrame(rows[: MOST_ROWS // 2], columns=["Measures", "Column", "Values", "Error"])
    caption = "The columns that were used, and their errors' standard deviations."
    if len(shown) < len(rows):
        caption += f" These are the first {len(shown)} of {len(rows):,}."
    return Section("How the file was read", [Facts(facts), Table(shown, caption)])


def _settings(forecaster: Forecaster) -> Section:
    model, arguments = forecaster.model, describe(forecaster.model)["arguments"]
    facts: dict[str, Any] = {"Model": type(model).__name__, "Variables": listed(model.variables)}
    if (grid := Fields.of(model)).sites:
        edges = structure_of(model).space.edges  # type: ignore[attr-defined]
        facts["Variables"] = listed(grid.among(model.variables).sites)
        facts["Grid"] = f"{grid.shape[0]:,} × {grid.shape[1]:,} points; edges {edges[0]} in y and {edges[1]} in x"
    facts |= {f"{name} =": text for name, text in list(arguments.get("define", {}).items())[:MOST_ROWS]}
    for name, drift in list(arguments.get("drift", {}).items())[:MOST_ROWS]:
        noise = arguments["noise"].get(name)
        terms = (
            {f"dW[{source}]": factor for source, factor in noise.items()} if isinstance(noise, dict) else {"dW": noise}
        )
        if added := arguments.get("terms", {}).get(name):
            drift = f"{drift} + " * bool(drift) + f"terms in {listed([text for text in added if text != NOISE], 12)}"
        facts[f"d{name}"] = f"({drift}) dt" + "".join(
            f" + ({factor}) {step}" for step, factor in terms.items() if factor
        )
    facts |= {f"{column} ~": law for column, law in list(arguments.get("observe", {}).items())[:MOST_ROWS]}
    facts |= {key.capitalize(): listed(arguments[key]) for key in ("inputs", "totals") if arguments.get(key)}
    if bounds := arguments.get("bounds"):
        ends = {name: "{:g} to {:g}".format(*interval(name, pair)).replace("inf", "∞") for name, pair in bounds.items()}
        facts["Bounds"] = listed(f"{name} from {text}" for name, text in ends.items())
    smoother = settings_of(forecaster).recorded()
    facts |= {
        "Parameters": arguments["parameters"] or "none",
        "Time unit": model.time_unit or "the record's own",
        "Leads": listed(forecaster.leads, 12),
        "Smoother": given({key: value for key, value in smoother.items() if key != "seed"}),
        "Source": fitted_of(forecaster).source.kind,
        "Recipe": given(vars(forecaster.recipe)),
        "Components": forecaster.components,
        "Seed": forecaster.seed,
    }
    return Section("Settings", [Facts(facts)])


def _measured(name: str, operator: Mapping[str, float] | None) -> str:
    if operator is None or operator == {name: 1}:
        return name
    terms = [f"{format_value(weight)} × {variable}" for variable, weight in operator.items()]
    return f"{name} = {' + '.join(terms if len(terms) <= 6 else [*terms[:5], '…'])}".replace("+ −", "− ")
