"""The report of `hindcast`."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product

import xarray as xr
from matplotlib.figure import Figure

from bamcafe_ext import plots
from bamcafe_ext.assimilation.diagnostics import Diagnosis
from bamcafe_ext.cli.configuration.schema import Presentation
from bamcafe_ext.cli.fitting import Fitted
from bamcafe_ext.cli.pages import sections
from bamcafe_ext.cli.records import Record
from bamcafe_ext.cli.wording import by_lead, featured, spell_times, units_of
from bamcafe_ext.report import Facts, Picture, Report, Section, Table
from bamcafe_ext.verification.hindcast import Hindcast

_TABLE_LEADS = 12
_OFF_THE_SCALE = 2  # times the worst of the other systems
_SYSTEMS = {
    "bamcafe": "The forecast under test.",
    "physics": "The model's own ensemble, run on from the same observations.",
    "autoregression": "A linear regression on the column's own past.",
    "persistence": "The latest value, with the spread of the training period's changes.",
    "climatology": "The training period's values, with their seasonal cycle if they have one.",
}


def hindcast_page(
    result: Hindcast, fitted: Fitted, diagnosis: Diagnosis, record: Record, shown: Presentation, warnings: Sequence[str]
) -> Report:
    forecaster, scores = result.forecaster, result.scores
    columns = scores["variable"].values.tolist()
    chosen, units = featured(shown, columns, columns), units_of(shown, forecaster.model)
    note = sections.among(chosen, columns)
    lines = partial(_skill, scores, chosen, units)

    def tables(score: str, caption: str) -> list[Table]:
        return [
            Table(by_lead(scores[score].sel(variable=name), _TABLE_LEADS), f"{caption} of {name}.")
            for name in chosen[:2]
        ]

    bands = f"The bands are {scores.attrs['confidence']:.0%} intervals from a block bootstrap over the starts."
    skill: list[Picture | Table] = [
        Picture(lines("crps", "corr"), f"CRPS scores the whole distribution, and lower is better. {bands}{note}"),
        *tables("crps", "CRPS"),
        *tables("corr", "Correlation"),
    ]
    ranks = Picture(
        plots.rank_histograms(result.pit.sel(system="bamcafe", drop=True), chosen),
        "Where the outcomes fell within the forecasts. A flat histogram is reliable, a U shows intervals that are too "
        f"narrow, and a slope shows a bias.{note}",
    )
    coverage = [
        Picture(
            lines("coverage90"), f"How often the outcome fell within the 90% interval, allowing for its error.{note}"
        ),
        Picture(lines("rmse", "spread"), "The spread of a reliable forecast is about as large as its RMSE."),
    ]
    parts = [
        Section("Skill by lead", skill),
        Section("Rank histograms", [ranks]),
        Section("Coverage", coverage),
        sections.diagnostics(diagnosis, fitted.posterior),
        _method(result),
        *sections.calibration(fitted.calibration),
        sections.training(forecaster),
        sections.reading(record),
        sections.settings(forecaster),
    ]
    title = f"Hindcast: {shown.report.title}" if shown.report.title else f"Hindcast of {record.path.name}"
    return Report(title, result.verdict, list(dict.fromkeys(warnings)), parts, sections.footer(forecaster))


def _skill(scores: xr.Dataset, variables: list[str], units: Mapping[str, str], *metrics: str) -> Figure:
    # Every system's coverage is near 0.9, where five bands would hide each other.
    banded = scores.sel(system=["bamcafe"]) if "coverage90" in metrics else scores
    lower, upper = (xr.Dataset({name: banded[f"{name}_{end}"] for name in metrics}) for end in ("lower", "upper"))
    figure = plots.skill(scores, metrics, variables, lower=lower, upper=upper, units=units)
    # On a record with seasons, persistence is so poor that it would press the other lines together.
    for ax, (variable, metric) in zip(figure.axes, product(variables, metrics), strict=True):
        if metric in ("crps", "rmse", "spread"):
            top = _OFF_THE_SCALE * float(scores[metric].sel(variable=variable).drop_sel(system="persistence").max())
            if 0 < top < ax.get_ylim()[1]:
                ax.set_ylim(top=top)
    return figure


def _method(result: Hindcast) -> Section:
    starts = result.pit["init"].values
    first, last = spell_times(starts[[0, -1]])
    text = (
        f"Everything was fitted on the record up to {result.scores.attrs['train_until']}. There are {len(starts):,} "
        f"starts, from {first} to {last}, and none saw a later observation."
    )
    return Section("What was compared", [text, Facts(_SYSTEMS)])
