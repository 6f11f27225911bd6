"""The page of a hindcast."""

from collections.abc import Mapping
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bamcafe_ext.data.fields import Labelled, as_field
from bamcafe_ext.forecasting.forecaster import fitted_of
from bamcafe_ext.models.model import structure_of
from bamcafe_ext.report.figures.scores import rank_histograms, skill, skill_ratio
from bamcafe_ext.report.formatting import spell_times, thinned
from bamcafe_ext.report.grids import Fields
from bamcafe_ext.report.maps import sliding_maps
from bamcafe_ext.report.page import Block, Facts, Picture, Report, Section, Table
from bamcafe_ext.report.sections import FitSummary, among
from bamcafe_ext.verification.hindcast import REFERENCE, Hindcast

_TABLE_LEADS = 12
_OFF_THE_SCALE = 2  # times the worst of the other systems
_RIVALS = ("physics", "autoregression", "climatology")
_SYSTEMS = {
    "bamcafe": "The forecast under test.",
    "physics": "The model's own ensemble, run on from the same observations.",
    "autoregression": "A regression on the past of several columns, the season and the inputs.",
    "persistence": "The latest value, with the spread of the training period's changes.",
    "climatology": "The training period's values, with their seasonal cycle if they have one.",
    "network": "The network alone, which is the method of Chen and Li (2021).",
}
_OF_SCATTERED = {
    "autoregression": "A regression on the recent values nearby.",
    "persistence": "The latest values nearby.",
    "climatology": "The training period's values nearby.",
}


def by_lead(score: xr.DataArray, most: int) -> pd.DataFrame:
    """A score over (system, lead), with a row for each of at most `most` leads."""
    return thinned(score.transpose("lead", "system").to_pandas().rename_axis("Lead"), most)


def pooled(scores: xr.Dataset, fields: Fields) -> xr.Dataset:
    """Each field's sites as one variable. It has no intervals, since the sites' errors are not independent."""
    if not fields.sites:
        return scores
    scores, roots = scores[[name for name in scores if "variable" in scores[name].dims]], ["rmse", "spread"]
    found = fields.averaged(scores.assign(scores[roots] ** 2), scores["count"])
    ends = found[[name for name in found if str(name).endswith(("_lower", "_upper"))]]
    found = found.assign(found[roots] ** 0.5).assign(ends.where(~found["variable"].isin(list(fields.sites))))
    return found.assign_attrs(scores.attrs)


def on_lattice(maps: Labelled) -> Labelled:
    """Without the rows and columns that a regular sample of the sites leaves empty."""
    known = (maps["crps"] if isinstance(maps, xr.Dataset) else maps).notnull()
    for axis in "yx":
        used = np.flatnonzero(known.any([dim for dim in known.dims if dim != axis]))
        if len(used) > 1 and (stride := np.gcd.reduce(np.diff(used))) > 1:
            maps = maps.isel({axis: slice(used[0] % stride, None, stride)})
    return maps


def hindcast_page(result: Hindcast, fit: FitSummary) -> Report:
    fields = fit.grid.among(result.scores["variable"].values)
    scores = pooled(result.scores, fields)
    columns = scores["variable"].values.tolist()
    chosen = fit.featured(columns, columns)
    note, lines = among(chosen, columns), partial(_skill, scores, chosen, fit.units)

    def tables(score: str, caption: str) -> list[Table]:
        return [
            Table(by_lead(scores[score].sel(variable=name), _TABLE_LEADS), f"{caption} of {name}.")
            for name in chosen[:2]
        ]

    band = (
        f"The band is the forecast's {scores.attrs['confidence']:.0%} interval, from a block bootstrap over the starts."
    )
    if set(chosen) <= fields.sites.keys():
        counts = result.scores["count"].sel(variable=[site for name in chosen for site in fields.sites[name]])
        band = f"The scores are averages over {int(counts.any(['system', 'lead']).sum()):,} sites."
    some = scores.sel(variable=chosen)
    ratio = skill_ratio(
        some["crps"],
        REFERENCE,
        some["crps_ratio_lower"].sel(system="bamcafe", drop=True),
        some["crps_ratio_upper"].sel(system="bamcafe", drop=True),
    )
    caption = (
        f"CRPS scores the whole distribution. Below 1, a system beats the {REFERENCE}; one far worse runs off the top."
    )
    scored: list[Block] = [
        Picture(ratio, f"{caption} {band}{note}"),
        Picture(lines("crps", "corr"), f"The same in the record's units, and the correlation of the mean.{note}"),
        *tables("crps", "CRPS"),
        *tables("corr", "Correlation"),
    ]
    ranks = Picture(
        rank_histograms(_ranks(result.pit.sel(system="bamcafe", drop=True), fields, chosen), chosen),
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
    drawn = structure_of(result.forecaster.model).drawn
    known = {*result.forecaster.variables, *fit.fields.sites}
    forecast = [name for column in chosen if (name := drawn.get(column, column)) in known]
    forecast = forecast or result.forecaster.variables[:1]
    results[1:1] = fit.sources(forecast)
    if mapped := [_maps(name, crps, fit) for name in chosen if (crps := _by_place(result, fields, name)) is not None]:
        results.insert(0, Section("Skill by place", mapped))
    title = f"Hindcast: {fit.title}" if fit.title else f"Hindcast of {fit.file}"
    return fit.page(title, [*result.verdict, fit.origin(forecast[0])], results, _method(result))


def _ranks(pit: xr.DataArray, fields: Fields, chosen: list[str]) -> xr.DataArray:
    """A field's sites count as further starts."""
    pit = pit.transpose("lead", ...)
    parts = [pit.sel(variable=fields.sites.get(name, [name])).values.reshape(len(pit), -1) for name in chosen]
    padded = np.full((len(parts), len(pit), max(part.shape[1] for part in parts)), np.nan)
    for row, part in zip(padded, parts, strict=True):
        row[:, : part.shape[1]] = part
    return xr.DataArray(padded, {"variable": chosen, "lead": pit["lead"].values}, ("variable", "lead", "init"))


def _by_place(result: Hindcast, fields: Fields, name: str) -> xr.DataArray | None:
    """A field's CRPS over (system, lead, y, x)."""
    if "regional_crps" in result.scores:
        return result.scores["regional_crps"].rename(region_y="y", region_x="x")
    return on_lattice(as_field(result.scores["crps"], name, fields.shape)) if name in fields.sites else None


def _maps(name: str, crps: xr.DataArray, fit: FitSummary) -> Picture:
    ours = (crps := fit.located(crps)).sel(system="bamcafe", drop=True)
    quantities = [(f"CRPS of {name}{fit.unit(name)}", ours, "size")]
    for rival in (system for system in _RIVALS if system in crps["system"]):
        theirs = crps.sel(system=rival, drop=True)
        quantities.append((f"Skill over {rival}", 1 - ours / theirs.where(theirs > 0), "skill"))
    caption = (
        "Skill is the share by which the CRPS is below a baseline's, so the forecast is better where a map is purple. "
        "Grey places were not scored. One place has few outcomes, so trust broad patterns only."
    )
    return sliding_maps(quantities, caption, sparse=True)


def _skill(scores: xr.Dataset, variables: list[str], units: Mapping[str, str], *metrics: str) -> Figure:
    banded = scores.sel(system=["bamcafe"])  # more bands would hide each other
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
    starts, record = result.pit["init"].values, fitted_of(result.forecaster).present.record
    first, last = spell_times(starts[[0, -1]], record.clock)
    text = (
        f"Everything was fitted on the record up to {result.scores.attrs['train_until']}. There are {len(starts):,} "
        f"starts, from {first} to {last}, and none saw a later observation."
    )
    systems = _SYSTEMS | (_OF_SCATTERED if record.is_scattered else {})
    facts = Facts({name: systems[name] for name in result.scores["system"].values.tolist()})
    return Section("What was compared", [text, facts])
