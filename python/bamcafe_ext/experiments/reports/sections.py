"""The tables and sections that every experiment's report has."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import bamcafe_ext as bc
from bamcafe_ext import plots
from bamcafe_ext.assimilation.diagnostics import diagnose, normalised_innovations
from bamcafe_ext.experiments.claims.verdict import Claim
from bamcafe_ext.experiments.measures import by_sites, ratio
from bamcafe_ext.experiments.twin import Twin
from bamcafe_ext.models.ornstein_uhlenbeck import OUFit
from bamcafe_ext.report import Facts, Picture, Section, Table

Block = str | Table | Facts | Picture


def tally(claims: Sequence[Claim]) -> str:
    counts = Counter(claim.verdict for claim in claims)
    order = ("reproduced", "partly reproduced", "not reproduced", "not tested")
    parts = ", ".join(f"{counts[verdict]} {verdict}" for verdict in order if counts[verdict])
    return f"Of the paper's {len(claims)} claims: {parts}."


def cautions(twin: Twin, targets: pd.DataFrame, reduced: bool) -> list[str]:
    if reduced:
        return ["This is the reduced size. It ranks the systems, but its scores do not compare with the paper's."]
    missed = targets[targets["Met"].str.match(r"no\b") & (twin.recipe.base == "auto")]
    return [
        f"{row.System}, {row.Score}: {row.Measured}, where {row.Expected} is expected." for row in missed.itertuples()
    ]


def targets_section(targets: pd.DataFrame) -> Section:
    text = (
        "A ratio is to the system perfect, on the same truth and starts. The limits are for the full size and the "
        "default recipe."
    )
    return Section("Expected scores", [text, Table(targets)])


def by_lead(values: xr.DataArray, leads: Sequence[int]) -> pd.DataFrame:
    """A table with a column for each of `leads`, and the other dimensions as its rows."""
    columns = {f"lead {lead}": values.sel(lead=lead, drop=True).to_series() for lead in leads}
    return pd.DataFrame(columns)


def summary(scores: xr.Dataset, metric: str, leads: Sequence[int], pooled: bool) -> pd.DataFrame:
    """By system, `metric` over the perfect model's, and the coverage. `pooled` averages scores rather than ratios."""
    values = ratio(scores[metric].mean("variable")) if pooled else ratio(scores[metric]).mean("variable")
    table = by_lead(values, leads).rename(columns=lambda lead: f"{metric.upper()} / perfect, {lead}")
    return table.assign(**{"90% coverage": scores["coverage90"].mean(["lead", "variable"]).to_series()}).round(3)


def matched_table(fits: Mapping[str, tuple[OUFit, Sequence[float]]]) -> pd.DataFrame:
    """`fits` has, for each process, our fit and the authors' damping, mean and noise."""
    rows = [
        (name, field, ours, theirs)
        for name, (fit, authors) in fits.items()
        for field, ours, theirs in zip(OUFit._fields, fit, authors, strict=True)
    ]
    return pd.DataFrame(rows, columns=["Process", "Parameter", "match_ou", "The authors"])


def matched_blocks(table: pd.DataFrame) -> list[Block]:
    caption = (
        "Ornstein–Uhlenbeck parameters that match the mean, variance and decorrelation time of a free run of the "
        "perfect model. The forecasts use the authors' values, which come from another finite run."
    )
    return [Table(table, caption)]


def fit_figures(twin: Twin, systems: Sequence[str]) -> dict[str, Figure]:
    figures = {}
    for name in systems:
        figures[f"innovations-{name}"] = plots.innovations(normalised_innovations(twin.posterior(name)))
        figures[f"training-{name}"] = plots.training_curve(twin.trials[name])
    return figures


def diagnostics(twin: Twin, figures: Mapping[str, Figure], systems: Sequence[str]) -> Section:
    """What a user would see, who has no truth. Only the last table uses it."""
    found = {name: diagnose(twin.posterior(name)) for name in systems}
    statistics = {name: result.table.drop(columns="count").mean() for name, result in found.items()}
    blocks: list[Block] = [
        "An innovation is an observation minus its forecast, in units of its predicted standard deviation. If the "
        "model and the stated errors are right, innovations have mean 0 and size 1, and are white. This check needs "
        "no truth.",
        Table(
            pd.DataFrame(statistics).T.rename_axis("system").round(3),
            "Innovations of each forecaster's prior in the training period, averaged over the observed variables.",
        ),
    ]
    for name, result in found.items():
        findings = " ".join(result.findings) or "The innovations are about as large as predicted, and close to white."
        blocks += [
            f"{name}: {findings}",
            Picture(figures[f"innovations-{name}"], f"The innovations of the prior of {name}."),
            Picture(figures[f"training-{name}"], f"The training of {name}. The best epoch on held-out rows is kept."),
        ]
    blocks.append(Table(_assimilation_errors(twin, systems), "RMSE of the ensemble mean in the training period."))
    return Section("Diagnostics", blocks)


def settings(twin: Twin, notes: Sequence[str] = ()) -> Section:
    setup, world = twin.setup, twin.world
    observed = list(setup.observed)
    leads = f"1 to {twin.leads[-1]}" if len(twin.leads) == twin.leads[-1] > 1 else twin.leads
    facts: dict[str, Any] = {
        "Truth": repr(setup.perfect),
        "Observed": observed if len(observed) <= 4 else [*observed[:2], "…", observed[-1]],
        "Observation error": setup.error_std,
        "Time between rows": setup.step,
        "Rows": f"{setup.training_rows:,} for training, then {setup.test_rows:,} for the test",
        "Starts": f"{len(world.starts)}, from t = {world.starts[0]:g} to {world.starts[-1]:g}",
        "Leads (rows)": leads,
        "Members": setup.members,
        "Seed": twin.seed,
    }
    for name in twin.forecasters:
        recipe = json.loads(twin.trials[name].attrs["recipe"])
        facts[f"Recipe of {name}"] = {key: value for key, value in recipe.items() if value is not None}
    seconds = pd.Series(twin.stages.seconds)
    fits = pd.Series({name: twin.trials[name].attrs["fit_seconds"] for name in twin.forecasters})
    times = pd.DataFrame({"Seconds": seconds, "Of which smoothing and training": fits}, seconds.index)
    times.loc["all stages"] = times.sum()
    table = Table(times.rename_axis("Stage").round(1), "The wall time of each stage, when it was computed.")
    return Section("Set-up and time", [Facts(facts), table, *notes])


def footer(twin: Twin) -> str:
    return f"bamcafe-ext {bc.__version__}, seed {twin.seed}. The method is that of Chen and Li (2021)."


def as_attributes(**tables: pd.DataFrame | None) -> dict[str, str]:
    """Small tables as JSON, for the attributes of the scores. ``pandas.DataFrame(json.loads(text))`` reads one."""
    return {name: table.to_json(orient="records") for name, table in tables.items() if table is not None}


def _assimilation_errors(twin: Twin, systems: Sequence[str]) -> pd.DataFrame:
    rows = {}
    for name in systems:
        means = twin.posterior(name)[["filtered_mean", "smoothed_mean"]]
        errors = by_sites((means - twin.world.truth) ** 2, twin.setup.observed).mean("time")
        rows[name] = {
            f"{step}, {sites}": np.sqrt(errors[key].sel(sites=sites).item())
            for step, key in (("Filter", "filtered_mean"), ("Smoother", "smoothed_mean"))
            for sites in errors["sites"].values
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("system")
