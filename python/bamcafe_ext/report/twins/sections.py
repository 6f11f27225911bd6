"""An experiment's outcome, and the tables and sections that every experiment's page has."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bamcafe_ext._runtime.arguments import listed
from bamcafe_ext._runtime.provenance import VERSION
from bamcafe_ext.assimilation.diagnostics import diagnose, normalised_innovations
from bamcafe_ext.models.ornstein_uhlenbeck import OUFit
from bamcafe_ext.report.figures.diagnostics import innovations, training_curve
from bamcafe_ext.report.page import Block, Facts, Picture, Report, Section, Table
from bamcafe_ext.report.sections import given
from bamcafe_ext.report.twins.results import TwinResults, by_sites, ratio

PERFECT = "The true model, started from its own filter. No system that sees the same record can do much better."
_REDUCED = "This is the reduced size. It ranks the systems, but its scores do not compare with the paper's."


@dataclass(frozen=True)
class Outcome:
    """The results of an experiment. Nothing has been written to a file.

    Attributes
    ----------
    scores : Dataset (system, lead, variable)
        The results of `verify`. The attributes hold the settings and, as JSON, the report's smaller tables.
    report : Report
    figures : dict
        By a name that suits a file.
    summary : DataFrame
        A few scores for each system.
    """

    scores: xr.Dataset
    report: Report
    figures: dict[str, Figure]
    summary: pd.DataFrame


class Comparison(NamedTuple):
    """A run beside the paper's."""

    claims: pd.DataFrame
    targets: pd.DataFrame
    matches: Mapping[str, tuple[OUFit, Sequence[float]]]  # by process, our fit and the authors' damping, mean and noise
    reduced: bool

    def matched(self) -> Table:
        rows = [
            (name, field, ours, theirs)
            for name, (fit, authors) in self.matches.items()
            for field, ours, theirs in zip(OUFit._fields, fit, authors, strict=True)
        ]
        caption = (
            "Ornstein–Uhlenbeck parameters that match the mean, variance and decorrelation time of a free run of the "
            "perfect model. The forecasts use the authors' values, which come from another finite run."
        )
        return Table(pd.DataFrame(rows, columns=["Process", "Parameter", "match_ou", "The authors"]), caption)

    def opening(self, twin: TwinResults, title: str, headline: str, systems: Mapping[str, str]) -> Report:
        """A page as far as the verdicts."""
        counts = self.claims["Verdict"].value_counts()
        order = ("reproduced", "partly reproduced", "not reproduced", "not tested")
        tally = ", ".join(f"{counts[verdict]} {verdict}" for verdict in order if verdict in counts)
        missed = self.targets[self.targets["Met"].str.match(r"no\b") & (twin.recipe.base == "auto")].itertuples()
        cautions = [f"{row.System}, {row.Score}: {row.Measured}, where {row.Expected} is expected." for row in missed]
        limits = (
            "A ratio is to the system perfect, on the same truth and starts. The limits are for the full size and the "
            "default recipe."
        )
        parts = [
            Section("Systems", [Facts({name: text for name, text in systems.items() if name in twin.trials})]),
            Section("The paper's claims", [Table(self.claims)]),
            Section("Expected scores", [limits, Table(self.targets)]),
        ]
        summary = [headline, f"Of the paper's {len(self.claims)} claims: {tally}."]
        return Report(title, summary, [_REDUCED] if self.reduced else cautions, parts)

    def attributes(self, **more: pd.DataFrame) -> dict[str, str]:
        """For the scores, with small tables as JSON. ``pandas.DataFrame(json.loads(text))`` reads one."""
        tables = {"claims": self.claims, "match_ou": self.matched().frame}
        tables |= {name: table.reset_index() for name, table in more.items()}
        texts = {name: table.to_json(orient="records") for name, table in tables.items()}
        return texts | {"size": "reduced" if self.reduced else "full"}


def assembled(
    twin: TwinResults, opening: Report, parts: Sequence[Section], scores: xr.Dataset, summary: pd.DataFrame
) -> Outcome:
    """The page goes on from `opening` with `parts`, and its pictures are the outcome's figures."""
    credit = f"bamcafe-ext {VERSION}, seed {twin.seed}. The method is that of Chen and Li (2021)."
    report = replace(opening, sections=[*opening.sections, *parts], footer=credit)
    figures = {block.name: block.figure for part in parts for block in part.blocks if isinstance(block, Picture)}
    return Outcome(scores, report, figures, summary)


def by_lead(values: xr.DataArray, leads: Sequence[int]) -> pd.DataFrame:
    """A table with a column for each of `leads`, and the other dimensions as its rows."""
    return pd.DataFrame({f"lead {lead}": values.sel(lead=lead, drop=True).to_series() for lead in leads})


def summary(scores: xr.Dataset, metric: str, leads: Sequence[int], pooled: bool) -> pd.DataFrame:
    """By system, `metric` over the perfect model's, and the coverage. `pooled` averages scores rather than ratios."""
    values = ratio(scores[metric].mean("variable")) if pooled else ratio(scores[metric]).mean("variable")
    table = by_lead(values, leads).rename(columns=lambda lead: f"{metric.upper()} / perfect, {lead}")
    return table.assign(**{"90% coverage": scores["coverage90"].mean(["lead", "variable"]).to_series()}).round(3)


def diagnostics(twin: TwinResults, systems: Sequence[str]) -> Section:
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
        prior, loss = innovations(normalised_innovations(twin.posterior(name))), training_curve(twin.trials[name])
        blocks += [
            f"{name}: {findings}",
            Picture(prior, f"The innovations of the prior of {name}.", name=f"innovations-{name}"),
            Picture(loss, f"The training of {name}. The best epoch on held-out rows is kept.", name=f"training-{name}"),
        ]
    errors = pd.DataFrame({name: _assimilation_errors(twin, name) for name in systems}).T.rename_axis("system")
    blocks.append(Table(errors, "RMSE of the ensemble mean in the training period."))
    return Section("Diagnostics", blocks)


def settings(twin: TwinResults, notes: Sequence[str] = ()) -> Section:
    setup = twin.setup
    leads = f"1 to {twin.leads[-1]}" if len(twin.leads) == twin.leads[-1] > 1 else twin.leads
    facts: dict[str, Any] = {
        "Truth": repr(setup.perfect),
        "Observed": listed(setup.observed, 4),
        "Observation error": setup.error_std,
        "Time between rows": setup.step,
        "Rows": f"{setup.training_rows:,} for training, then {setup.test_rows:,} for the test",
        "Starts": f"{len(twin.starts)}, from t = {twin.starts[0]:g} to {twin.starts[-1]:g}",
        "Leads (rows)": leads,
        "Members": setup.members,
        "Seed": twin.seed,
    }
    for name in twin.forecasters:
        facts[f"Recipe of {name}"] = given(json.loads(twin.trials[name].attrs["recipe"]))
    seconds = pd.Series(twin.seconds)
    fits = pd.Series({name: twin.trials[name].attrs["fit_seconds"] for name in twin.forecasters})
    times = pd.DataFrame({"Seconds": seconds, "Of which smoothing and training": fits}, seconds.index)
    times.loc["all stages"] = times.sum()
    table = Table(times.rename_axis("Stage").round(1), "The wall time of each stage, when it was computed.")
    return Section("Set-up and time", [Facts(facts), table, *notes])


def _assimilation_errors(twin: TwinResults, system: str) -> dict[str, float]:
    means = twin.posterior(system)[["filtered_mean", "smoothed_mean"]]
    errors = by_sites((means - twin.truth) ** 2, twin.setup.observed).mean("time") ** 0.5
    table = errors.rename(filtered_mean="Filter", smoothed_mean="Smoother").to_dataarray().to_series()
    return {f"{step}, {sites}": error for (step, sites), error in table.items()}
