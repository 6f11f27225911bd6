"""The triad figures. The imperfect model is heavy-tailed, so quantiles set every axis that shows it."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import norm

from bamcafe_ext.experiments.figures.curves import density, draw_density, draw_memory, draw_systems, span
from bamcafe_ext.experiments.measures import ratio, skewness
from bamcafe_ext.experiments.twin import Twin
from bamcafe_ext.experiments.world import nearest
from bamcafe_ext.plots import style

SHOWN_LEADS = (2, 10, 20, 80)

_PERCENTILES = (1, 16, 50, 84, 99)
_LOWEST_DENSITY = 1e-3


def shown_leads(twin: Twin) -> list[int]:
    return twin.leads if len(twin.leads) <= len(SHOWN_LEADS) else nearest(twin.leads, SHOWN_LEADS)


def climate(twin: Twin) -> Figure:
    rows = [*(("perfect", name) for name in twin.setup.variables), ("ou", "u1"), ("ou", "u2")]
    fig, axes = style.figure(len(rows), 3, height=1.65, width=9)
    axes[0, 0].get_gridspec().set_width_ratios([2.2, 1, 1])
    for (series, linear, logarithmic), (system, name) in zip(axes, rows, strict=True):
        values = twin.climates[system].sel(variable=name).astype(float)
        path = values.isel(member=0).sel(time=slice(0, 200))
        series.plot(path["time"], path, color=style.colour(system), linewidth=0.6)
        series.margins(x=0)
        series.set_ylabel(name)
        style.title(series, f"{system}: {name}")
        if (system, name) == ("ou", "u1"):
            series.set_yscale("symlog", linthresh=1)
        grid = span(values, tail=0.015 if (system, name) == ("ou", "u1") else 0.0005)
        # The imperfect u1 has no settled moments, so each fit is to the values on the grid.
        bulk = values.values[(values.values >= grid[0]) & (values.values <= grid[-1])]
        for ax in (linear, logarithmic):
            draw_density(ax, values, grid, **style.line(system, linewidth=1.7))
            ax.plot(grid, norm.pdf(grid, bulk.mean(), bulk.std()), ":", color=style.BLACK, label="Gaussian fit")
            ax.set_xlabel(name, labelpad=1)
        linear.set_ylabel("Density")
        logarithmic.set(yscale="log", ylim=(_LOWEST_DENSITY, 2 * linear.get_ylim()[1]))
    style.title(axes[0, 2], "Logarithmic scale")
    style.time_axis(axes[-1, 0], path["time"])
    fig.align_ylabels()
    style.legend(fig)
    return fig


def sampling(twin: Twin) -> Figure:
    posterior = twin.posterior("bamcafe-ou")
    curves = {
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
        grid = span(*(values.sel(variable=name) for values, _ in curves.values()))
        for values, look in curves.values():
            series.plot(times, values.sel(variable=name)[last], **look)
            draw_density(densities, values.sel(variable=name), grid, **look)
            draw_memory(memories, values.sel(variable=name), twin.setup.step, **look)
        series.margins(x=0)
        series.set_ylabel(name)
        style.whole_ticks(series)
        densities.set(xlabel=name, ylabel="Density")
        memories.set_ylabel("Autocorrelation")
    style.time_axis(axes[-1, 0], times)
    axes[-1, 2].set_xlabel("Lag (model units)")
    fig.align_ylabels()
    style.legend(fig)
    return fig


def densities(twin: Twin) -> Figure:
    """A row for each lead: the systems' densities of u1, five of the mixture's components, and the same for u2."""
    leads, systems = shown_leads(twin), ("perfect", "ou", "bamcafe-ou")
    fig, axes = style.figure(len(leads), 4, height=1.9, width=10, sharex="col")
    for name, columns in (("u1", axes[:, :2]), ("u2", axes[:, 2:])):
        grid = span(*(twin.case(system).sel(variable=name, lead=lead) for system in systems[::2] for lead in leads))
        for (whole, parts), lead in zip(columns, leads, strict=True):
            draws = {system: twin.case(system).sel(variable=name, lead=lead) for system in systems}
            for system, values in draws.items():
                draw_density(whole, values, grid, **style.line(system))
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
    style.legend(fig)
    return fig


def mean_training(twin: Twin) -> Figure:
    leads, systems = shown_leads(twin), ("perfect", "bamcafe-ou", "bamcafe-ou-mean")
    fig, axes = style.figure(len(leads), 3, height=1.8, sharex="col")
    for column, name in zip(axes.T, twin.setup.variables, strict=True):
        grid = span(*(twin.case(system).sel(variable=name, lead=lead) for system in systems for lead in leads))
        for ax, lead in zip(column, leads, strict=True):
            for system in systems:
                draw_density(ax, twin.case(system).sel(variable=name, lead=lead), grid, **style.line(system))
        style.title(column[0], name)
        column[-1].set_xlabel(name)
    _label_rows(axes, twin, leads)
    style.legend(fig)
    return fig


def skill(twin: Twin, scores: xr.Dataset) -> Figure:
    tables = {
        "CRPS over the\nperfect model's": (ratio(scores["crps"]), 1.5),
        "Spread over the\nperfect model's": (ratio(scores["spread"]), 2.5),
        "Coverage of the\n90% interval": (scores["coverage90"], 1.0),
    }
    fig, axes = style.figure(len(tables), 3, height=2.0, sharex=True)
    for row, (label, (table, ceiling)) in zip(axes, tables.items(), strict=True):
        for ax, name in zip(row, twin.setup.variables, strict=True):
            values = table.sel(variable=name)
            draw_systems(ax, values, twin.setup.step)
            low, high = values.min().item(), min(values.max().item(), ceiling)
            ax.set_ylim(low - 0.06 * (high - low) - 1e-3, high + 0.06 * (high - low) + 1e-3)
        row[0].set_ylabel(label)
    for column, name in zip(axes.T, twin.setup.variables, strict=True):
        style.title(column[0], f"{name}: {'observed' if name in twin.setup.observed else 'hidden'}")
        column[-1].set_xlabel("Lead time (model units)")
    fig.align_ylabels()
    style.legend(fig)
    return fig


def _draw_components(ax: Axes, trial: xr.Dataset, grid: np.ndarray) -> None:
    centres, scale, residuals = (trial[key].values for key in ("components", "scale", "residuals"))
    ranks = np.round(np.array(_PERCENTILES) / 100 * (len(centres) - 1)).astype(int)
    for member in np.argsort(centres)[ranks]:
        values = density(centres[member] + scale[member] * residuals, grid)
        ax.plot(grid, values, color=style.GREEN, linewidth=1, label="component")
        ax.plot(centres[member], 0, "x", color=style.BLACK, markersize=5, label="its point forecast")
    ax.set_xlim(grid[0], grid[-1])


def _note(ax: Axes, heading: str, values: dict[str, str], right: bool = False) -> None:
    """A short list in a top corner, with each line in its system's colour."""
    lines = [(heading, style.BLACK), *((text.replace("-", "−"), style.colour(name)) for name, text in values.items())]
    for index, (text, colour) in enumerate(lines):
        x, align = (0.98, "right") if right else (0.03, "left")
        ax.text(x, 0.98 - 0.11 * index, text, transform=ax.transAxes, ha=align, va="top", color=colour, fontsize=8.5)


def _label_rows(axes: np.ndarray, twin: Twin, leads: list[int]) -> None:
    for ax, lead in zip(axes[:, 0], leads, strict=True):
        ax.set_ylabel(f"Density at\nt = {twin.world.case + twin.setup.step * lead:g}")
    axes[0, 0].figure.align_ylabels()
