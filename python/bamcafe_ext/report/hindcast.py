"""The page of a hindcast."""

from collections.abc import Mapping
from functools import partial
from itertools import product

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bamcafe_ext.forecasting.forecaster import fitted_of
from bamcafe_ext.report.figures.scores import rank_histograms, skill
from bamcafe_ext.report.formatting import spell_times, thinned
from bamcafe_ext.report.page import Block, Facts, Picture, Report, Section, Table
from bamcafe_ext.report.sections import FitSummary, among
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


def by_lead(score: xr.DataArray, most: int) -> pd.DataFrame:
    """A score over (system, lead), with a row for each of at most `most` leads."""
    return thinned(score.transpose("lead", "system").to_pandas().rename_axis("Lead"), most)


def hindcast_page(result: Hindcast, fit: FitSummary) -> Report:
    scores, columns = result.scores, result.scores["variable"].values.tolist()
    chosen = fit.featured(columns, columns)
    note, lines = among(chosen, columns), partial(_skill, scores, chosen, fit.units)

    def tables(score: str, caption: str) -> list[Table]:
        return [
            Table(by_lead(scores[score].sel(variable=name), _TABLE_LEADS), f"{caption} of {name}.")
            for name in chosen[:2]
        ]

    bands = f"The bands are {scores.attrs['confidence']:.0%} intervals from a block bootstrap over the starts."
    scored: list[Block] = [
        Picture(lines("crps", "corr"), f"CRPS scores the whole distribution, and lower is better. {bands}{note}"),
        *tables("crps", "CRPS"),
        *tables("corr", "Correlation"),
    ]
    ranks = Picture(
        rank_histograms(result.pit.sel(system="bamcafe", drop=True), chosen),
        "Where the outcomes fell within the forecasts. A flat histogram is reliable, a U shows intervals that are too "
        f"narrow, and a slope shows a bias.{note}",
    )
    coverage = [
        Picture(
            lines("coverage90"), f"How often the outcome fell within the 90% interval, allowing for its error.{note}"
        ),
        Picture(lines("rmse", "spread"), "The spread of a reliable forecast is about as large as its RMSE."),
    ]
    results = [Section("Skill by lead", scored), Section("Rank histograms", [ranks]), Section("Coverage", coverage)]
    title = f"Hindcast: {fit.title}" if fit.title else f"Hindcast of {fit.file}"
    return fit.page(title, result.verdict, results, _method(result))


def _skill(scores: xr.Dataset, variables: list[str], units: Mapping[str, str], *metrics: str) -> Figure:
    # Every system's coverage is near 0.9, where five bands would hide each other.
    banded = scores.sel(system=["bamcafe"]) if "coverage90" in metrics else scores
    lower, upper = (xr.Dataset({name: banded[f"{name}_{end}"] for name in metrics}) for end in ("lower", "upper"))
    figure = skill(scores, metrics, variables, lower=lower, upper=upper, units=units)
    # On a record with seasons, persistence is so poor that it would press the other lines together.
    for ax, (variable, metric) in zip(figure.axes, product(variables, metrics), strict=True):
        if metric in ("crps", "rmse", "spread"):
            top = _OFF_THE_SCALE * float(scores[metric].sel(variable=variable).drop_sel(system="persistence").max())
            if 0 < top < ax.get_ylim()[1]:
                ax.set_ylim(top=top)
    return figure


def _method(result: Hindcast) -> Section:
    starts = result.pit["init"].values
    first, last = spell_times(starts[[0, -1]], fitted_of(result.forecaster).present.record.clock)
    text = (
        f"Everything was fitted on the record up to {result.scores.attrs['train_until']}. There are {len(starts):,} "
        f"starts, from {first} to {last}, and none saw a later observation."
    )
    return Section("What was compared", [text, Facts(_SYSTEMS)])
