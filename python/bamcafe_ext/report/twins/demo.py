"""The page of the demo."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from bamcafe_ext.forecasting.forecast import QUANTILES
from bamcafe_ext.report.figures import style
from bamcafe_ext.report.figures.distributions import densities
from bamcafe_ext.report.figures.series import fan_chart, recovered
from bamcafe_ext.report.page import Block, Facts, Picture, Report, Section, Table
from bamcafe_ext.report.twins import sections, triad
from bamcafe_ext.report.twins.curves import density, span
from bamcafe_ext.report.twins.results import TwinResults

_SYSTEM = "bamcafe-ou"


def outcome(twin: TwinResults) -> sections.Outcome:
    scores, leads, posterior, truth = twin.scores(), triad.shown_leads(twin), twin.posterior(_SYSTEM), twin.world.truth
    past = twin.world.observations(last=twin.setup.training_rows).data
    summary = sections.summary(scores, "crps", leads, pooled=False)
    chart = fan_chart(twin.quantiles(_SYSTEM, QUANTILES), past=past, truth=truth, posterior=posterior)
    for ax, name in zip(chart.axes, twin.setup.variables, strict=True):
        style.title(ax, f"{name}: {'observed, with noise' if name in twin.setup.observed else 'never observed'}")
    story = (
        "A system of three variables is simulated, and taken as the truth. BAMCAFE gets noisy values of one of them "
        "and a model that is wrong about the other two, and forecasts all three."
    )
    fan = (
        f"The forecast from a burst of u1, at t = {twin.world.case:g}. BAMCAFE saw the dots, and never the black line. "
        "This is a hard start for u2, since the wrong model lacks the term by which a burst pulls u2 down."
    )
    hidden = "The end of the training period, as the smoother recovered it. The network learns from sampled paths."
    skill: list[Block] = [
        Facts({name: triad.SYSTEMS[name] for name in twin.trials}),
        triad.skill_picture(twin, scores),
        Table(summary, f"Means over the variables and {len(twin.world.starts)} starts after the training period.", 4),
    ]
    shapes = _densities(twin.case(_SYSTEM).sel(lead=leads))
    forecast = [
        Picture(chart, fan, name="forecast"),
        Picture(shapes, "The same forecast's densities at four leads.", name="densities"),
    ]
    parts = [
        Section("Forecast", forecast),
        Section("Hidden variables", [Picture(recovered(posterior, None, past, truth), hidden, name="recovered")]),
        Section("Skill", skill),
        sections.diagnostics(twin, [_SYSTEM]),
        sections.settings(twin),
    ]
    opening = Report("A forecast from a wrong model", [story, triad.headline(scores, leads)])
    return sections.assembled(twin, opening, parts, scores, summary)


def _densities(draws: xr.DataArray) -> Figure:
    by_variable = draws.transpose("variable", "lead", "member").values
    grids = np.array([span(*values) for values in by_variable])
    values = [[density(row, grid) for row in rows] for rows, grid in zip(by_variable, grids, strict=True)]
    pdf = xr.DataArray(values, draws.coords, ("variable", "lead", "point"))
    return densities(pdf.assign_coords(x=(("variable", "point"), grids)))
