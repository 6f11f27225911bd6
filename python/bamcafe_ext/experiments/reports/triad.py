"""The outcome of the triad experiment."""

from collections.abc import Mapping, Sequence

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import bamcafe_ext as bc
from bamcafe_ext.experiments.claims import triad as paper
from bamcafe_ext.experiments.claims import verdict
from bamcafe_ext.experiments.expected import Expected, check
from bamcafe_ext.experiments.figures import triad as draw
from bamcafe_ext.experiments.measures import entropies, ratio
from bamcafe_ext.experiments.outcome import Outcome
from bamcafe_ext.experiments.reports import sections
from bamcafe_ext.experiments.twin import Twin
from bamcafe_ext.models.ornstein_uhlenbeck import OUFit
from bamcafe_ext.report import Facts, Picture, Report, Section, Table

SYSTEMS = {
    "perfect": "The true model, started from its own filter. No system that sees the same record can do much better.",
    "ou": "The imperfect model, whose u2 and u3 are Ornstein–Uhlenbeck processes, from its own filter.",
    "bamcafe-ou": "A network trained on the paths that the smoother samples with ou.",
    "bamcafe-ou-mean": "The same network, trained on the smoother's mean instead.",
}
SKILL_CAPTION = (
    "Scores against lead. The CRPS judges the whole distribution, and lower is better. A line that leaves its panel is "
    "off the scale."
)


def outcome(twin: Twin, expected: Sequence[Expected], matched: Mapping[str, OUFit], reduced: bool) -> Outcome:
    scores, leads = twin.scores(), draw.shown_leads(twin)
    claims = paper.claims(twin, scores, entropies(twin, ["ou", "bamcafe-ou"]))
    targets, skewness = check(scores, expected), paper.skewness_of_u2(twin)
    ou = bc.models.TriadOU()
    authors = {"u2": (ou.damping2, ou.mean2, ou.sigma2), "u3": (ou.damping3, ou.mean3, ou.sigma3)}
    matches = sections.matched_table({name: (fit, authors[name]) for name, fit in matched.items()})
    figures = {
        "climate": draw.climate(twin),
        "sampling": draw.sampling(twin),
        "densities": draw.densities(twin),
        "mean-training": draw.mean_training(twin),
        "skill": draw.skill(twin, scores),
        **sections.fit_figures(twin, ["bamcafe-ou"]),
    }
    report = Report(
        "The triad experiment",
        [headline(scores, leads), sections.tally(claims)],
        sections.cautions(twin, targets, reduced),
        [
            Section("Systems", [Facts(SYSTEMS)]),
            Section("The paper's claims", [Table(verdict.table(claims))]),
            sections.targets_section(targets),
            _models(figures, matches),
            _densities(twin, figures, skewness),
            _skill(scores, figures, leads),
            sections.diagnostics(twin, figures, ["bamcafe-ou"]),
            sections.settings(twin),
        ],
        sections.footer(twin),
    )
    tables = sections.as_attributes(claims=verdict.table(claims), match_ou=matches, skewness=skewness.reset_index())
    summary = sections.summary(scores, "crps", leads, pooled=False)
    return Outcome(scores.assign_attrs(tables, size="reduced" if reduced else "full"), report, figures, summary)


def headline(scores: xr.Dataset, leads: Sequence[int]) -> str:
    at = scores.sel(lead=list(leads))
    crps = ratio(at["crps"]).mean(["lead", "variable"]).drop_sel(system="perfect")
    return (
        f"Only u1 is observed, with noise. Averaged over u1, u2, u3 and lead{'s' * (len(leads) > 1)} "
        f"{', '.join(map(str, leads))}, the CRPS over the perfect model's is: {verdict.spelled(crps, '.3f')}. The 90% "
        f"intervals of bamcafe-ou hold the truth {at['coverage90'].sel(system='bamcafe-ou').mean().item():.0%} of the "
        "time."
    )


def _models(figures: dict[str, Figure], matches: pd.DataFrame) -> Section:
    climate = (
        "Free runs of both models, and their densities with Gaussian fits. The imperfect u1 grows exponentially while "
        "u2 is above 0.4. Its path is on a scale that is logarithmic beyond ±1, and its density omits the far tail."
    )
    sampling = (
        "What the smoother recovers with the imperfect model. The series are the end of the training period, and the "
        "densities and autocorrelations are of all of it."
    )
    blocks = [Picture(figures["climate"], climate), *sections.matched_blocks(matches)]
    return Section("The models and the smoother", [*blocks, Picture(figures["sampling"], sampling)])


def _densities(twin: Twin, figures: dict[str, Figure], skewness: pd.DataFrame) -> Section:
    densities = (
        f"Forecasts from t = {twin.world.case:g}, from {twin.setup.case_members:,} members or draws. Components are "
        "those whose point forecasts are at the 1st, 16th, 50th, 84th and 99th percentiles."
    )
    skewed = f"The skewness of the forecast of u2: from that start, and the mean of {len(twin.world.probed_starts)}."
    blocks: list[sections.Block] = [
        Picture(figures["densities"], densities),
        Table(skewness, skewed),
        Picture(
            figures["mean-training"], "The same forecasts, beside those of a network trained on the smoother mean."
        ),
    ]
    return Section("Forecast densities", blocks)


def _skill(scores: xr.Dataset, figures: dict[str, Figure], leads: Sequence[int]) -> Section:
    tables = {
        "CRPS over the perfect model's.": ratio(scores["crps"]).drop_sel(system="perfect"),
        "Spread over the perfect model's. That of ou in u1 is set by a few members, and does not settle.": ratio(
            scores["spread"]
        ).drop_sel(system="perfect"),
        "The share of outcomes inside the 90% interval.": scores["coverage90"],
    }
    blocks = [Table(sections.by_lead(values, leads), caption) for caption, values in tables.items()]
    return Section("Skill", [Picture(figures["skill"], SKILL_CAPTION), *blocks])
