"""The outcome of the Lorenz 96 experiment."""

from collections.abc import Sequence

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import bamcafe_ext as bc
from bamcafe_ext.experiments import published
from bamcafe_ext.experiments.claims import l96 as paper
from bamcafe_ext.experiments.claims import verdict
from bamcafe_ext.experiments.expected import Expected, check
from bamcafe_ext.experiments.figures import l96 as draw
from bamcafe_ext.experiments.measures import by_sites, entropies, ratio
from bamcafe_ext.experiments.outcome import Outcome
from bamcafe_ext.experiments.reports import sections
from bamcafe_ext.experiments.twin import Twin
from bamcafe_ext.experiments.world import nearest
from bamcafe_ext.models.ornstein_uhlenbeck import OUFit
from bamcafe_ext.report import Facts, Picture, Report, Section, Table

_SYSTEMS = {
    "perfect-true-start": "The true two-layer model, started from the true state.",
    "perfect": "The true model, started from its own filter. No system that sees the same record can do much better.",
    "1lyr": "The one-layer model, which ignores the fast variables, from its own filter.",
    "bamcafe-1lyr": "A network trained on the paths that the smoother samples with 1lyr.",
    "sp": "The model whose fast variables are Ornstein–Uhlenbeck processes, from its own filter.",
    "bamcafe-sp": "A network trained on the paths that the smoother samples with sp.",
    "bamcafe-calibrated": "Like bamcafe-1lyr, after the model's four parameters were fitted to the observations.",
}


def outcome(
    twin: Twin, expected: Sequence[Expected], matched: OUFit, calibration: pd.DataFrame | None, reduced: bool
) -> Outcome:
    everything = twin.scores()
    scores = everything.drop_sel(system="calibrated", errors="ignore")
    entropy = entropies(twin, [name for name in _SYSTEMS if name in twin.trials and not name.startswith("perfect")])
    claims, targets = paper.claims(twin, scores, entropy), check(scores, expected)
    sp = bc.models.Lorenz96SP()
    matches = sections.matched_table({"v": (matched, (sp.fast_damping, sp.fast_mean, sp.fast_noise_std))})
    figures = {
        "climate": draw.climate(twin),
        "scales": draw.scales(twin),
        "skill": draw.skill(twin, scores),
        "gap": draw.gap(twin, scores),
        "fans": draw.fans(twin, entropy),
        "entropy": draw.mean_entropy(twin, entropy),
        "validation-error": draw.validation_error(twin, twin.forecasters),
        **sections.fit_figures(twin, twin.forecasters),
    }
    alone = None if calibration is None else _with_and_without_network(twin, everything)
    report = Report(
        "The two-layer Lorenz 96 experiment",
        [_headline(twin, scores), sections.tally(claims)],
        sections.cautions(twin, targets, reduced),
        [
            Section("Systems", [Facts({name: text for name, text in _SYSTEMS.items() if name in twin.trials})]),
            Section("The paper's claims", [Table(verdict.table(claims))]),
            sections.targets_section(targets),
            _models(figures, matches),
            _skill(twin, scores, figures),
            *([] if calibration is None else [_calibration(calibration, alone)]),
            _uncertainty(twin, figures),
            sections.diagnostics(twin, figures, twin.forecasters),
            sections.settings(twin, [_speed(twin)]),
        ],
        sections.footer(twin),
    )
    tables = sections.as_attributes(
        claims=verdict.table(claims),
        match_ou=matches,
        calibration=None if calibration is None else calibration.reset_index(),
        calibrated_alone=None if alone is None else alone.reset_index(),
    )
    summary = sections.summary(scores, "rmse", nearest(twin.leads, (1, 20, 60)), pooled=True)
    return Outcome(scores.assign_attrs(tables, size="reduced" if reduced else "full"), report, figures, summary)


def _headline(twin: Twin, scores: xr.Dataset) -> str:
    (lead,) = nearest(twin.leads, [20])
    ratios = ratio(by_sites(scores["rmse"], twin.setup.observed)).sel(sites="unobserved", lead=lead)
    others = ratios.drop_sel(system=["perfect-true-start", "perfect"])
    return (
        f"Every second slow variable is observed with noise. At the others, at lead {lead} (lead time "
        f"{lead * twin.setup.step:g}), the RMSE over the perfect model's is: {verdict.spelled(others)}."
    )


def _models(figures: dict[str, Figure], matches: pd.DataFrame) -> Section:
    climate = (
        "Free runs of the three models: the pattern of u in space and time, one site's series, and the density and "
        "autocorrelation pooled over the sites. The decorrelation time is ∫|ACF| over 5 time units."
    )
    scales = "The perfect model's u1 and its four fast variables. The two scales are only weakly separated."
    pictures = [Picture(figures["climate"], climate), Picture(figures["scales"], scales)]
    return Section("The models", [*pictures, *sections.matched_blocks(matches)])


def _skill(twin: Twin, scores: xr.Dataset, figures: dict[str, Figure]) -> Section:
    ours = ratio(by_sites(scores["rmse"], twin.setup.observed)).drop_sel(system="perfect")
    leads = nearest(twin.leads, published.RMSE["lead"].values.tolist())
    skill = (
        f"The skill of the forecast mean over {len(twin.world.starts)} starts. A forecast is skilful while its RMSE is "
        "below the truth's standard deviation and its correlation above 0.5. Diamonds are read off the paper's figure. "
        "They are from another truth, which moves them by about ±0.05 (1lyr ±0.09)."
    )
    blocks: list[sections.Block] = [
        Picture(figures["skill"], skill),
        Picture(figures["gap"], "The networks against the perfect model, averaged over all sites."),
        Table(sections.by_lead(ours, leads), "RMSE over the perfect model's, in this run."),
    ]
    if shared := [lead for lead in leads if lead in published.RMSE["lead"]]:
        theirs = sections.by_lead(ratio(published.RMSE).drop_sel(system="perfect"), shared)
        blocks.append(Table(theirs.round(2), "The same in the paper, to about ±0.03."))
    return Section("Skill", blocks)


def _with_and_without_network(twin: Twin, scores: xr.Dataset) -> pd.DataFrame:
    means = scores[["rmse", "crps"]].rename(rmse="RMSE", crps="CRPS").mean("variable").to_dataarray("score")
    ratios = ratio(means).sel(system=["calibrated", "bamcafe-calibrated"])
    return sections.by_lead(ratios, nearest(twin.leads, (1, 5, 10, 20, 40, 60)))


def _calibration(table: pd.DataFrame, alone: pd.DataFrame) -> Section:
    text = (
        "The paper's sp is fitted to the true model, which no user has. Here the one-layer model is fitted to the "
        "later half of the training observations alone, by maximum likelihood of the filter's innovations."
    )
    caption = "Scores over the perfect model's, for the calibrated model's own ensemble and for the network on it."
    return Section("Calibration", [text, Table(table, "The fitted parameters."), Table(alone, caption, digits=4)])


def _uncertainty(twin: Twin, figures: dict[str, Figure]) -> Section:
    fans = (
        f"Forecasts from t = {twin.world.case:g}, from {twin.setup.case_members:,} members or draws. The last row is "
        "the information that each loses against the perfect model's forecast."
    )
    entropy = (
        f"The relative entropy from the perfect model's forecast, averaged over {len(twin.world.probed_starts)} starts "
        f"and the sites, from {twin.setup.members} members or draws each."
    )
    error = (
        "The validation error is the width of one component of the mixture. The default recipe trains on inputs that "
        "know only the past, so at short leads it holds some of the start's uncertainty too."
    )
    captions = {"fans": fans, "entropy": entropy, "validation-error": error}
    return Section("Uncertainty", [Picture(figures[name], caption) for name, caption in captions.items()])


def _speed(twin: Twin) -> str:
    model = twin.trials["perfect"].attrs["case_seconds"]
    network = twin.trials["bamcafe-sp"].attrs["hindcast_seconds"] / len(twin.world.starts)
    return (
        "The paper's perfect model takes about 30 minutes on 64 cores for 2,500 members and 5 time units, and its "
        f"networks a few seconds. Here it took {model:.2g} s for {twin.setup.case_members:,} members and lead time "
        f"{twin.leads[-1] * twin.setup.step:g}, and bamcafe-sp took {network:.2g} s a start, assimilation included."
    )
