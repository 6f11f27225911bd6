"""The outcome of the demo."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from bamcafe_ext import plots
from bamcafe_ext.experiments.figures import triad as draw
from bamcafe_ext.experiments.figures.curves import density, span
from bamcafe_ext.experiments.outcome import Outcome
from bamcafe_ext.experiments.reports import sections
from bamcafe_ext.experiments.reports.triad import SKILL_CAPTION, SYSTEMS, headline
from bamcafe_ext.experiments.twin import Twin
from bamcafe_ext.forecasting.forecast import QUANTILES
from bamcafe_ext.report import Facts, Picture, Report, Section, Table

_SYSTEM = "bamcafe-ou"


def outcome(twin: Twin) -> Outcome:
    scores, leads = twin.scores(), draw.shown_leads(twin)
    posterior, truth = twin.posterior(_SYSTEM), twin.world.truth
    past = twin.world.observations(last=twin.setup.training_rows).data
    figures = {
        "forecast": _fan(twin),
        "densities": _densities(twin.case(_SYSTEM).sel(lead=leads)),
        "recovered": plots.recovered(posterior, observations=past, truth=truth),
        "skill": draw.skill(twin, scores),
        **sections.fit_figures(twin, [_SYSTEM]),
    }
    summary = sections.summary(scores, "crps", leads, pooled=False)
    story = (
        "A system of three variables is simulated, and taken as the truth. BAMCAFE gets noisy values of one of them "
        "and a model that is wrong about the other two, and forecasts all three."
    )
    fan = (
        f"The forecast from a burst of u1, at t = {twin.world.case:g}. BAMCAFE saw the dots, and never the black line. "
        "This is a hard start for u2, since the wrong model lacks the term by which a burst pulls u2 down."
    )
    recovered = "The end of the training period, as the smoother recovered it. The network learns from sampled paths."
    skill: list[sections.Block] = [
        Facts({name: SYSTEMS[name] for name in twin.trials}),
        Picture(figures["skill"], SKILL_CAPTION),
        Table(summary, f"Means over the variables and {len(twin.world.starts)} starts after the training period.", 4),
    ]
    densities = Picture(figures["densities"], "The same forecast's densities at four leads.")
    report = Report(
        "A forecast from a wrong model",
        [story, headline(scores, leads)],
        sections=[
            Section("Forecast", [Picture(figures["forecast"], fan), densities]),
            Section("Hidden variables", [Picture(figures["recovered"], recovered)]),
            Section("Skill", skill),
            sections.diagnostics(twin, figures, [_SYSTEM]),
            sections.settings(twin),
        ],
        footer=sections.footer(twin),
    )
    return Outcome(scores, report, figures, summary)


def _fan(twin: Twin) -> Figure:
    draws, past = twin.case(_SYSTEM), twin.world.observations(last=twin.setup.training_rows).data
    quantiles = draws.quantile(QUANTILES, "member", skipna=False).assign_coords(valid_time=draws["valid_time"])
    fig = plots.fan_chart(quantiles, past=past, truth=twin.world.truth, posterior=twin.posterior(_SYSTEM))
    for ax, name in zip(fig.axes, twin.setup.variables, strict=True):
        plots.style.title(ax, f"{name}: {'observed, with noise' if name in twin.setup.observed else 'never observed'}")
    return fig


def _densities(draws: xr.DataArray) -> Figure:
    by_variable = draws.transpose("variable", "lead", "member").values
    grids = np.array([span(*values) for values in by_variable])
    values = [[density(row, grid) for row in rows] for rows, grid in zip(by_variable, grids, strict=True)]
    pdf = xr.DataArray(values, draws.coords, ("variable", "lead", "point"))
    return plots.densities(pdf.assign_coords(x=(("variable", "point"), grids)))
