"""The pages and the figures of the triad experiment, and of the demo, which is a small one.

The imperfect model is heavy-tailed, so quantiles set every axis that shows it.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import norm

from bamcafe_ext.forecasting.forecast import QUANTILES
from bamcafe_ext.report.figures import style
from bamcafe_ext.report.figures.distributions import densities
from bamcafe_ext.report.figures.series import fan_chart, recovered
from bamcafe_ext.report.formatting import spelled
from bamcafe_ext.report.page import Block, Facts, Picture, Report, Section, Table
from bamcafe_ext.report.twins import curves, sections
from bamcafe_ext.report.twins.results import TwinResults, nearest, ratio, skewness

SYSTEMS = {
    "perfect": sections.PERFECT,
    "ou": "The imperfect model, whose u2 and u3 are Ornstein–Uhlenbeck processes, from its own filter.",
    "bamcafe-ou": "A network trained on the paths that the smoother samples with ou.",
    "bamcafe-ou-mean": "The same network, trained on the smoother's mean instead.",
}

_SHOWN_LEADS = (2, 10, 20, 80)
_PERCENTILES = (1, 16, 50, 84, 99)
_LOWEST_DENSITY = 1e-3


def outcome(
    twin: TwinResults, scores: xr.Dataset, comparison: sections.Comparison, skews: pd.DataFrame
) -> sections.Outcome:
    leads = _shown_leads(twin)
    skewed = f"The skewness of the forecast of u2: from that start, and the mean of {len(twin.probed_starts)}."
    parts = [
        Section("The models and the smoother", [_climate(twin), comparison.matched(), _sampling(twin)]),
        Section("Forecast densities", [_densities(twin), Table(skews, skewed), _mean_training(twin)]),
        _skill(twin, scores),
        sections.diagnostics(twin, ["bamcafe-ou"]),
        sections.settings(twin),
    ]
    opening = comparison.opening(twin, "The triad experiment", _headline(scores, leads), SYSTEMS)
    scores = scores.assign_attrs(comparison.attributes(skewness=skews))
    return sections.assembled(twin, opening, parts, scores, sections.summary(scores, "crps", leads, pooled=False))


def demo_outcome(twin: TwinResults) -> sections.Outcome:
    scores, leads, posterior, truth = twin.scores(), _shown_leads(twin), twin.posterior("bamcafe-ou"), twin.truth
    past = twin.observations(last=twin.setup.training_rows).data
    summary = sections.summary(scores, "crps", leads, pooled=False)
    chart = fan_chart(twin.quantiles("bamcafe-ou", QUANTILES), past=past, truth=truth, posterior=posterior)
    for ax, name in zip(chart.axes, twin.setup.variables, strict=True):
        style.title(ax, f"{name}: {'observed, with noise' if name in twin.setup.observed else 'never observed'}")
    story = (
        "A system of three variables is simulated, and taken as the truth. BAMCAFE gets noisy values of one of them "
        "and a model that is wrong about the other two, and forecasts all three."
    )
    fan = (
        f"The forecast from a burst of u1, at t = {twin.case_time:g}. BAMCAFE saw the dots, and never the black line. "
        "This is a hard start for u2, since the wrong model lacks the term by which a burst pulls u2 down."
    )
    hidden = "The end of the training period, as the smoother recovered it. The network learns from sampled paths."
    skill: list[Block] = [
        Facts({name: SYSTEMS[name] for name in twin.trials}),
        _skill_picture(twin, scores),
        Table(summary, f"Means over the variables and {len(twin.starts)} starts after the training period.", 4),
    ]
    shapes = _case_densities(twin.case("bamcafe-ou").sel(lead=leads))
    shown = Picture(shapes, "The same forecast's densities at four leads.", name="densities")
    parts = [
        Section("Forecast", [Picture(chart, fan, name="forecast"), shown]),
        Section("Hidden variables", [Picture(recovered(posterior, None, past, truth), hidden, name="recovered")]),
        Section("Skill", skill),
        sections.diagnostics(twin, ["bamcafe-ou"]),
        sections.settings(twin),
    ]
    opening = Report("A forecast from a wrong model", [story, _headline(scores, leads)])
    return sections.assembled(twin, opening, parts, scores, summary)


def _shown_leads(twin: TwinResults) -> list[int]:
    return twin.leads if len(twin.leads) <= len(_SHOWN_LEADS) else nearest(twin.leads, _SHOWN_LEADS)


def _headline(scores: xr.Dataset, leads: Sequence[int]) -> str:
    at = scores.sel(lead=list(leads))
    crps = ratio(at["crps"]).mean(["lead", "variable"]).drop_sel(system="perfect")
    return (
        f"Only u1 is observed, with noise. Averaged over u1, u2, u3 and lead{'s' * (len(leads) > 1)} "
        f"{', '.join(map(str, leads))}, the CRPS over the perfect model's is: {spelled(crps, '.3f')}. The 90% "
        f"intervals of bamcafe-ou hold the truth {at['coverage90'].sel(system='bamcafe-ou').mean().item():.0%} of the "
        "time."
    )


def _skill(twin: TwinResults, scores: xr.Dataset) -> Section:
    crps, spread = (ratio(scores[name]).drop_sel(system="perfect") for name in ("crps", "spread"))
    tables = {
        "CRPS over the perfect model's.": crps,
        "Spread over the perfect model's. That of ou in u1 is set by a few members, and does not settle.": spread,
        "The share of outcomes inside the 90% interval.": scores["coverage90"],
    }
    blocks = [Table(sections.by_lead(values, _shown_leads(twin)), caption) for caption, values in tables.items()]
    return Section("Skill", [_skill_picture(twin, scores), *blocks])


def _climate(twin: TwinResults) -> Picture:
    rows = [*(("perfect", name) for name in twin.setup.variables), ("ou", "u1"), ("ou", "u2")]
    fig, axes = style.figure(len(rows), 3, height=1.65, width=9)
    axes[0, 0].get_gridspec().set_width_ratios([2.2, 1, 1])
    for (series, linear, logarithmic), (system, name) in zip(axes, rows, strict=True):
        values = twin.climates[system].sel(variable=name).astype(float)
        path = values.isel(member=0).sel(time=slice(0, 200))
        curves.draw_series(series, path, color=style.colour(system), linewidth=0.6)
        series.set_ylabel(name)
        style.title(series, f"{system}: {name}")
        if (system, name) == ("ou", "u1"):
            series.set_yscale("symlog", linthresh=1)
        grid = curves.span(values, tail=0.015 if (system, name) == ("ou", "u1") else 0.0005)
        # The imperfect u1 has no settled moments, so each fit is to the values on the grid.
        bulk = values.values[(values.values >= grid[0]) & (values.values <= grid[-1])]
        for ax in (linear, logarithmic):
            curves.draw_density(ax, values, grid, **style.line(system, linewidth=1.7))
            ax.plot(grid, norm.pdf(grid, bulk.mean(), bulk.std()), ":", color=style.BLACK, label="Gaussian fit")
            ax.set_xlabel(name, labelpad=1)
        linear.set_ylabel("Density")
        logarithmic.set(yscale="log", ylim=(_LOWEST_DENSITY, 2 * linear.get_ylim()[1]))
    style.title(axes[0, 2], "Logarithmic scale")
    style.time_axis(axes[-1, 0], path["time"])
    caption = (
        "Free runs of both models, and their densities with Gaussian fits. The imperfect u1 grows exponentially while "
        "u2 is above 0.4. Its path is on a scale that is logarithmic beyond ±1, and its density omits the far tail."
    )
    return curves.picture("climate", fig, caption)


def _sampling(twin: TwinResults) -> Picture:
    posterior = twin.posterior("bamcafe-ou")
    shown = {
        "truth": (twin.truth.sel(time=posterior["time"]), style.line("truth")),
        "mean": (posterior["smoothed_mean"], style.line("bamcafe-ou-mean", label="smoother mean", linestyle="-")),
        "path": (posterior["samples"].isel(member=0), style.line("bamcafe-ou", label="one sampled path", linewidth=1)),
    }
    last = slice(-400, None)
    fig, axes = style.figure(3, 3, height=2.0, width=9)
    axes[0, 0].get_gridspec().set_width_ratios([2.2, 1, 1])
    for (series, shapes, memories), name in zip(axes, twin.setup.variables, strict=True):
        times = posterior["time"][last]
        mean, std = (posterior[key].sel(variable=name)[last] for key in ("smoothed_mean", "smoothed_std"))
        band = {"color": style.colour("bamcafe-ou-mean"), "alpha": 0.2, "linewidth": 0}
        series.fill_between(times, mean - std, mean + std, label="mean ± one standard deviation", **band)
        grid = curves.span(*(values.sel(variable=name) for values, _ in shown.values()))
        for values, look in shown.values():
            curves.draw_series(series, values.sel(variable=name)[last], **look)
            curves.draw_density(shapes, values.sel(variable=name), grid, **look)
            curves.draw_memory(memories, values.sel(variable=name), twin.setup.step, **look)
        style.whole_ticks(series)
        shapes.set(xlabel=name, ylabel="Density")
        memories.set_ylabel("Autocorrelation")
    style.time_axis(axes[-1, 0], times)
    axes[-1, 2].set_xlabel(curves.LAG)
    curves.label(axes, y=twin.setup.variables)
    caption = (
        "What the smoother recovers with the imperfect model. The series are the end of the training period, and the "
        "densities and autocorrelations are of all of it."
    )
    return curves.picture("sampling", fig, caption)


def _densities(twin: TwinResults) -> Picture:
    """A row for each lead: the systems' densities of u1, five of the mixture's components, and the same for u2."""
    leads, systems = _shown_leads(twin), ("perfect", "ou", "bamcafe-ou")
    fig, axes = style.figure(len(leads), 4, height=1.9, width=10, sharex="col")
    for name, columns in (("u1", axes[:, :2]), ("u2", axes[:, 2:])):
        grid = curves.span(*(twin.case(each).sel(variable=name, lead=lead) for each in systems[::2] for lead in leads))
        for (whole, parts), lead in zip(columns, leads, strict=True):
            draws = {system: twin.case(system).sel(variable=name, lead=lead) for system in systems}
            for system, values in draws.items():
                curves.draw_density(whole, values, grid, **style.line(system))
            _draw_components(parts, twin.trials["bamcafe-ou"].sel(case_variable=name, lead=lead), grid)
            if name == "u2":
                skews = {system: f"{skewness(values).item():z.2f}" for system, values in draws.items()}
                _note(whole, "skewness", skews)
            else:
                beyond = {system: f"{(values > grid[-1]).mean().item():.1%}" for system, values in draws.items()}
                _note(whole, "off the scale", beyond, right=True)
        curves.label(columns, (f"{name}: forecasts", f"{name}: five components"), (name, name))
    curves.label(axes, y=_density_labels(twin, leads))
    caption = (
        f"Forecasts from t = {twin.case_time:g}, from {twin.setup.case_members:,} members or draws. Components are "
        "those whose point forecasts are at the 1st, 16th, 50th, 84th and 99th percentiles."
    )
    return curves.picture("densities", fig, caption)


def _mean_training(twin: TwinResults) -> Picture:
    leads, systems = _shown_leads(twin), ("perfect", "bamcafe-ou", "bamcafe-ou-mean")
    fig, axes = style.figure(len(leads), 3, height=1.8, sharex="col")
    for column, name in zip(axes.T, twin.setup.variables, strict=True):
        grid = curves.span(*(twin.case(system).sel(variable=name, lead=lead) for system in systems for lead in leads))
        for ax, lead in zip(column, leads, strict=True):
            for system in systems:
                curves.draw_density(ax, twin.case(system).sel(variable=name, lead=lead), grid, **style.line(system))
    curves.label(axes, twin.setup.variables, twin.setup.variables, _density_labels(twin, leads))
    caption = "The same forecasts, beside those of a network trained on the smoother mean."
    return curves.picture("mean-training", fig, caption)


def _skill_picture(twin: TwinResults, scores: xr.Dataset) -> Picture:
    tables = {
        "CRPS over the\nperfect model's": (ratio(scores["crps"]), 1.5),
        "Spread over the\nperfect model's": (ratio(scores["spread"]), 2.5),
        "Coverage of the\n90% interval": (scores["coverage90"], 1.0),
    }
    fig, axes = style.figure(len(tables), 3, height=2.0, sharex=True)
    for row, (table, ceiling) in zip(axes, tables.values(), strict=True):
        for ax, name in zip(row, twin.setup.variables, strict=True):
            values = table.sel(variable=name)
            curves.draw_systems(ax, values, twin.setup.step)
            low, high = values.min().item(), min(values.max().item(), ceiling)
            ax.set_ylim(low - 0.06 * (high - low) - 1e-3, high + 0.06 * (high - low) + 1e-3)
    titles = [f"{name}: {'observed' if name in twin.setup.observed else 'hidden'}" for name in twin.setup.variables]
    curves.label(axes, titles, [curves.LEAD_TIME] * 3, tables)
    caption = (
        "Scores against lead. The CRPS judges the whole distribution, and lower is better. A line that leaves its "
        "panel is off the scale."
    )
    return curves.picture("skill", fig, caption)


def _draw_components(ax: Axes, trial: xr.Dataset, grid: np.ndarray) -> None:
    centres, scale, residuals = (trial[key].values for key in ("components", "scale", "residuals"))
    ranks = np.round(np.array(_PERCENTILES) / 100 * (len(centres) - 1)).astype(int)
    for member in np.argsort(centres)[ranks]:
        values = curves.density(centres[member] + scale[member] * residuals, grid)
        ax.plot(grid, values, color=style.GREEN, linewidth=1, label="component")
        ax.plot(centres[member], 0, "x", color=style.BLACK, markersize=5, label="its point forecast")
    ax.set_xlim(grid[0], grid[-1])


def _note(ax: Axes, heading: str, values: dict[str, str], right: bool = False) -> None:
    """A short list in a top corner, with each line in its system's colour."""
    lines = [(heading, style.BLACK), *((text.replace("-", "−"), style.colour(name)) for name, text in values.items())]
    for index, (text, colour) in enumerate(lines):
        x, align = (0.98, "right") if right else (0.03, "left")
        ax.text(x, 0.98 - 0.11 * index, text, transform=ax.transAxes, ha=align, va="top", color=colour, fontsize=8.5)


def _density_labels(twin: TwinResults, leads: list[int]) -> list[str]:
    return [f"Density at\nt = {twin.case_time + twin.setup.step * lead:g}" for lead in leads]


def _case_densities(draws: xr.DataArray) -> Figure:
    by_variable = draws.transpose("variable", "lead", "member").values
    grids = np.array([curves.span(*values) for values in by_variable])
    values = [[curves.density(row, grid) for row in rows] for rows, grid in zip(by_variable, grids, strict=True)]
    pdf = xr.DataArray(values, draws.coords, ("variable", "lead", "point"))
    return densities(pdf.assign_coords(x=(("variable", "point"), grids)))
