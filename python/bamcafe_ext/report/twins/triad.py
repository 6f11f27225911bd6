"""The page and the figures of the triad experiment.

The imperfect model is heavy-tailed, so quantiles set every axis that shows it.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import norm

from bamcafe_ext.report.figures import style
from bamcafe_ext.report.formatting import spelled
from bamcafe_ext.report.page import Block, Picture, Section, Table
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
    leads = shown_leads(twin)
    parts = [
        _models(twin, comparison.matched()),
        _densities(twin, skews),
        _skill(twin, scores),
        sections.diagnostics(twin, ["bamcafe-ou"]),
        sections.settings(twin),
    ]
    opening = comparison.opening(twin, "The triad experiment", headline(scores, leads), SYSTEMS)
    scores = scores.assign_attrs(comparison.attributes(skewness=skews))
    return sections.assembled(twin, opening, parts, scores, sections.summary(scores, "crps", leads, pooled=False))


def shown_leads(twin: TwinResults) -> list[int]:
    return twin.leads if len(twin.leads) <= len(_SHOWN_LEADS) else nearest(twin.leads, _SHOWN_LEADS)


def skill_picture(twin: TwinResults, scores: xr.Dataset) -> Picture:
    caption = (
        "Scores against lead. The CRPS judges the whole distribution, and lower is better. A line that leaves its "
        "panel is off the scale."
    )
    return Picture(_draw_skill(twin, scores), caption, name="skill")


def headline(scores: xr.Dataset, leads: Sequence[int]) -> str:
    at = scores.sel(lead=list(leads))
    crps = ratio(at["crps"]).mean(["lead", "variable"]).drop_sel(system="perfect")
    return (
        f"Only u1 is observed, with noise. Averaged over u1, u2, u3 and lead{'s' * (len(leads) > 1)} "
        f"{', '.join(map(str, leads))}, the CRPS over the perfect model's is: {spelled(crps, '.3f')}. The 90% "
        f"intervals of bamcafe-ou hold the truth {at['coverage90'].sel(system='bamcafe-ou').mean().item():.0%} of the "
        "time."
    )


def _models(twin: TwinResults, matches: Table) -> Section:
    climate = (
        "Free runs of both models, and their densities with Gaussian fits. The imperfect u1 grows exponentially while "
        "u2 is above 0.4. Its path is on a scale that is logarithmic beyond ±1, and its density omits the far tail."
    )
    sampling = (
        "What the smoother recovers with the imperfect model. The series are the end of the training period, and the "
        "densities and autocorrelations are of all of it."
    )
    blocks: list[Block] = [Picture(_draw_climate(twin), climate, name="climate"), matches]
    return Section("The models and the smoother", [*blocks, Picture(_draw_sampling(twin), sampling, name="sampling")])


def _densities(twin: TwinResults, skews: pd.DataFrame) -> Section:
    densities = (
        f"Forecasts from t = {twin.world.case:g}, from {twin.setup.case_members:,} members or draws. Components are "
        "those whose point forecasts are at the 1st, 16th, 50th, 84th and 99th percentiles."
    )
    skewed = f"The skewness of the forecast of u2: from that start, and the mean of {len(twin.world.probed_starts)}."
    beside = "The same forecasts, beside those of a network trained on the smoother mean."
    blocks: list[Block] = [
        Picture(_draw_densities(twin), densities, name="densities"),
        Table(skews, skewed),
        Picture(_draw_mean_training(twin), beside, name="mean-training"),
    ]
    return Section("Forecast densities", blocks)


def _skill(twin: TwinResults, scores: xr.Dataset) -> Section:
    crps, spread = (ratio(scores[name]).drop_sel(system="perfect") for name in ("crps", "spread"))
    tables = {
        "CRPS over the perfect model's.": crps,
        "Spread over the perfect model's. That of ou in u1 is set by a few members, and does not settle.": spread,
        "The share of outcomes inside the 90% interval.": scores["coverage90"],
    }
    blocks = [Table(sections.by_lead(values, shown_leads(twin)), caption) for caption, values in tables.items()]
    return Section("Skill", [skill_picture(twin, scores), *blocks])


def _draw_climate(twin: TwinResults) -> Figure:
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
    return style.finished(fig)


def _draw_sampling(twin: TwinResults) -> Figure:
    posterior = twin.posterior("bamcafe-ou")
    shown = {
        "truth": (twin.world.truth.sel(time=posterior["time"]), style.line("truth")),
        "mean": (posterior["smoothed_mean"], style.line("bamcafe-ou-mean", label="smoother mean", linestyle="-")),
        "path": (posterior["samples"].isel(member=0), style.line("bamcafe-ou", label="one sampled path", linewidth=1)),
    }
    last = slice(-400, None)
    fig, axes = style.figure(3, 3, height=2.0, width=9)
    axes[0, 0].get_gridspec().set_width_ratios([2.2, 1, 1])
    for (series, densities, memories), name in zip(axes, twin.setup.variables, strict=True):
        times = posterior["time"][last]
        mean, std = (posterior[key].sel(variable=name)[last] for key in ("smoothed_mean", "smoothed_std"))
        band = {"color": style.colour("bamcafe-ou-mean"), "alpha": 0.2, "linewidth": 0}
        series.fill_between(times, mean - std, mean + std, label="mean ± one standard deviation", **band)
        grid = curves.span(*(values.sel(variable=name) for values, _ in shown.values()))
        for values, look in shown.values():
            curves.draw_series(series, values.sel(variable=name)[last], **look)
            curves.draw_density(densities, values.sel(variable=name), grid, **look)
            curves.draw_memory(memories, values.sel(variable=name), twin.setup.step, **look)
        series.set_ylabel(name)
        style.whole_ticks(series)
        densities.set(xlabel=name, ylabel="Density")
        memories.set_ylabel("Autocorrelation")
    style.time_axis(axes[-1, 0], times)
    axes[-1, 2].set_xlabel("Lag (model units)")
    return style.finished(fig)


def _draw_densities(twin: TwinResults) -> Figure:
    """A row for each lead: the systems' densities of u1, five of the mixture's components, and the same for u2."""
    leads, systems = shown_leads(twin), ("perfect", "ou", "bamcafe-ou")
    fig, axes = style.figure(len(leads), 4, height=1.9, width=10, sharex="col")
    for name, columns in (("u1", axes[:, :2]), ("u2", axes[:, 2:])):
        grid = curves.span(
            *(twin.case(system).sel(variable=name, lead=lead) for system in systems[::2] for lead in leads)
        )
        for (whole, parts), lead in zip(columns, leads, strict=True):
            draws = {system: twin.case(system).sel(variable=name, lead=lead) for system in systems}
            for system, values in draws.items():
                curves.draw_density(whole, values, grid, **style.line(system))
            _draw_components(parts, twin.trials["bamcafe-ou"].sel(case_variable=name, lead=lead), grid)
            if name == "u2":
                _note(
                    whole, "skewness", {system: f"{skewness(values).item():z.2f}" for system, values in draws.items()}
                )
            else:
                beyond = {system: f"{(values > grid[-1]).mean().item():.1%}" for system, values in draws.items()}
                _note(whole, "off the scale", beyond, right=True)
        style.title(columns[0, 0], f"{name}: forecasts")
        style.title(columns[0, 1], f"{name}: five components")
        for ax in columns[-1]:
            ax.set_xlabel(name)
    _label_rows(axes, twin, leads)
    return style.finished(fig)


def _draw_mean_training(twin: TwinResults) -> Figure:
    leads, systems = shown_leads(twin), ("perfect", "bamcafe-ou", "bamcafe-ou-mean")
    fig, axes = style.figure(len(leads), 3, height=1.8, sharex="col")
    for column, name in zip(axes.T, twin.setup.variables, strict=True):
        grid = curves.span(*(twin.case(system).sel(variable=name, lead=lead) for system in systems for lead in leads))
        for ax, lead in zip(column, leads, strict=True):
            for system in systems:
                curves.draw_density(ax, twin.case(system).sel(variable=name, lead=lead), grid, **style.line(system))
        style.title(column[0], name)
        column[-1].set_xlabel(name)
    _label_rows(axes, twin, leads)
    return style.finished(fig)


def _draw_skill(twin: TwinResults, scores: xr.Dataset) -> Figure:
    tables = {
        "CRPS over the\nperfect model's": (ratio(scores["crps"]), 1.5),
        "Spread over the\nperfect model's": (ratio(scores["spread"]), 2.5),
        "Coverage of the\n90% interval": (scores["coverage90"], 1.0),
    }
    fig, axes = style.figure(len(tables), 3, height=2.0, sharex=True)
    for row, (label, (table, ceiling)) in zip(axes, tables.items(), strict=True):
        for ax, name in zip(row, twin.setup.variables, strict=True):
            values = table.sel(variable=name)
            curves.draw_systems(ax, values, twin.setup.step)
            low, high = values.min().item(), min(values.max().item(), ceiling)
            ax.set_ylim(low - 0.06 * (high - low) - 1e-3, high + 0.06 * (high - low) + 1e-3)
        row[0].set_ylabel(label)
    for column, name in zip(axes.T, twin.setup.variables, strict=True):
        style.title(column[0], f"{name}: {'observed' if name in twin.setup.observed else 'hidden'}")
        column[-1].set_xlabel(curves.LEAD_TIME)
    return style.finished(fig)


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


def _label_rows(axes: np.ndarray, twin: TwinResults, leads: list[int]) -> None:
    for ax, lead in zip(axes[:, 0], leads, strict=True):
        ax.set_ylabel(f"Density at\nt = {twin.world.case + twin.setup.step * lead:g}")
