"""The Lorenz 96 figures."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from bamcafe_ext.experiments import published
from bamcafe_ext.experiments.figures.curves import draw_by_lead, draw_density, draw_memory, draw_systems, span
from bamcafe_ext.experiments.measures import Entropies, by_sites, decorrelation_time, ratio
from bamcafe_ext.experiments.twin import Twin
from bamcafe_ext.plots import draw_fan, style

_SHOWN = slice(0, 20)  # time units
_LEVELS = [0.025, 0.16, 0.5, 0.84, 0.975]
_LEAD_TIME = "Lead time (model units)"


def climate(twin: Twin) -> Figure:
    """A column for each model, with the perfect model's curves repeated behind the others'."""
    step = twin.setup.step
    runs = {name: run.isel(member=0).sel(variable=list(twin.setup.variables)) for name, run in twin.climates.items()}
    grid = span(*runs.values())
    fig, axes = style.figure(4, len(runs), height=2.0, width=9, sharey="row")
    for (pattern, series, densities, memories), (name, run) in zip(axes.T, runs.items(), strict=True):
        shown = run.sel(time=_SHOWN)
        extent = (_SHOWN.start, _SHOWN.stop, 0.5, run.sizes["variable"] + 0.5)
        image = pattern.imshow(shown.T, origin="lower", aspect="auto", extent=extent, vmin=grid[0], vmax=grid[-1])
        pattern.grid(False)
        style.title(pattern, name)
        series.plot(shown["time"], shown.sel(variable="u1"), color=style.colour(name), linewidth=1)
        series.margins(x=0)
        for system in dict.fromkeys(["perfect", name]):
            draw_density(densities, runs[system], grid, **style.line(system))
            draw_memory(memories, runs[system], step, **style.line(system))
        note = f"decorrelation time {decorrelation_time(run, step):.2f}"
        memories.text(0.98, 0.95, note, transform=memories.transAxes, ha="right", va="top", fontsize=9)
        for ax in (pattern, series):
            style.time_axis(ax, shown["time"])
        densities.set_xlabel("u, all sites")
        memories.set_xlabel("Lag (model units)")
    for ax, label in zip(axes[:, 0], ("Site", "u1", "Density", "Autocorrelation"), strict=True):
        ax.set_ylabel(label)
    fig.colorbar(image, ax=axes[0, -1], label="u")
    style.legend(fig)
    return fig


def scales(twin: Twin) -> Figure:
    """The perfect model's first slow variable, and the fast ones that are coupled to it."""
    run = twin.climates["perfect"].isel(member=0)
    names = ["u1", *(name for name in run["variable"].values if name.startswith("v1_"))]
    fig, axes = style.figure(len(names), 3, height=1.2, sharex="col")
    axes[0, 0].get_gridspec().set_width_ratios([2, 1, 1])
    grid = span(*(run.sel(variable=name) for name in names))
    for (series, densities, memories), name in zip(axes, names, strict=True):
        values, colour = run.sel(variable=name), style.colour("perfect")
        series.plot(values["time"].sel(time=_SHOWN), values.sel(time=_SHOWN), color=colour, linewidth=0.9)
        series.margins(x=0)
        series.set_ylabel(name)
        style.whole_ticks(series)
        draw_density(densities, values, grid, color=colour)
        draw_memory(memories, values, twin.setup.step, color=colour)
    labels = {"Series": "Time (model units)", "Density": "Value", "Autocorrelation": "Lag (model units)"}
    for column, (title, label) in zip(axes.T, labels.items(), strict=True):
        style.title(column[0], title)
        column[-1].set_xlabel(label)
    fig.align_ylabels()
    return fig


def skill(twin: Twin, scores: xr.Dataset) -> Figure:
    step, means = twin.setup.step, by_sites(scores, twin.setup.observed)
    paper = published.RMSE.sel(lead=slice(0, max(twin.leads)))
    fig, axes = style.figure(2, 2, height=3.3, width=9, sharex=True, sharey="row")
    for (errors, correlations), sites in zip(axes.T, means["sites"].values, strict=True):
        draw_systems(errors, means["rmse"].sel(sites=sites), step)
        draw_systems(correlations, means["corr"].sel(sites=sites), step)
        threshold = {"color": style.BLACK, "linewidth": 0.7, "label": "skill threshold"}
        errors.axhline(twin.world.truth.sel(variable=list(twin.setup.variables)).std().item(), **threshold)
        correlations.axhline(0.5, **threshold)
        for system in paper["system"].values:
            look = {"color": style.colour(system), "markerfacecolor": "none", "markersize": 5.5}
            errors.plot(step * paper["lead"], paper.sel(sites=sites, system=system), "D", **look)
        errors.plot([], [], "D", color=style.BLACK, markerfacecolor="none", markersize=5.5, label="the paper's RMSE")
        style.title(errors, f"{sites.capitalize()} sites")
        correlations.set_xlabel(_LEAD_TIME)
    axes[0, 0].set(ylabel="RMSE", ylim=(0, None), xlim=(0, None))
    axes[1, 0].set_ylabel("Correlation")
    style.legend(fig)
    return fig


def gap(twin: Twin, scores: xr.Dataset) -> Figure:
    """How far the forecasters are from the perfect model, on a scale that shows a few percent."""
    means = scores.mean("variable").sel(system=["perfect", *twin.forecasters])
    tables = {
        "RMSE over the perfect model's": ratio(means["rmse"]),
        "CRPS over the perfect model's": ratio(means["crps"]),
        "Coverage of the 90% interval": means["coverage90"],
    }
    fig, axes = style.figure(1, 3, height=2.9, width=9)
    for ax, (label, table) in zip(axes[0], tables.items(), strict=True):
        draw_systems(ax, table, twin.setup.step)
        ax.set(xlabel=_LEAD_TIME, ylabel=label)
    style.legend(fig)
    return fig


def fans(twin: Twin, entropy: Entropies) -> Figure:
    setup, systems = twin.setup, ["perfect", *entropy.case["system"].values]
    times = slice(twin.world.case - setup.step / 2, twin.world.case + setup.step * (max(twin.leads) + 0.5))
    fig, axes = style.figure(len(systems) + 1, len(setup.case_variables), height=1.45, width=10, sharex=True)
    for row, system in zip(axes[:-1], systems, strict=True):
        draws = twin.case(system)
        quantiles = draws.quantile(_LEVELS, "member", skipna=False).assign_coords(valid_time=draws["valid_time"])
        for ax, name in zip(row, setup.case_variables, strict=True):
            draw_fan(ax, quantiles.sel(variable=name), system)
            truth = twin.world.truth.sel(variable=name, time=times)
            ax.plot(truth["time"], truth, **style.line("truth", linewidth=0.9))
            ax.sharey(axes[0, 0])
            ax.tick_params(labelleft=ax is row[0])
        row[0].set_ylabel(system.replace("bamcafe-", "bamcafe-\n"))
    axes[0, 0].autoscale(axis="y")
    for column, name in zip(axes.T, setup.case_variables, strict=True):
        style.title(column[0], f"{name}: {'observed' if name in setup.observed else 'unobserved'}")
        for system in systems[1:]:
            values = entropy.case.sel(system=system, variable=name)
            look = style.line(system, linewidth=1.2, marker="o" if len(values) <= 12 else "", markersize=3)
            column[-1].plot(values["valid_time"], values, **look)
        style.time_axis(column[-1], values["valid_time"])
    axes[-1, 0].set_ylabel("Relative entropy\n(nats)")
    fig.align_ylabels()
    style.legend(fig)
    return fig


def mean_entropy(twin: Twin, entropy: Entropies) -> Figure:
    means = by_sites(entropy.mean, twin.setup.observed)
    fig, axes = style.figure(1, 2, height=3, sharey=True)
    for ax, sites in zip(axes[0], means["sites"].values, strict=True):
        draw_systems(ax, means.sel(sites=sites), twin.setup.step)
        style.title(ax, f"{sites.capitalize()} sites")
        ax.set_xlabel(_LEAD_TIME)
    axes[0, 0].set_ylabel("Mean relative entropy (nats)")
    style.legend(fig)
    return fig


def validation_error(twin: Twin, systems: Sequence[str]) -> Figure:
    setup, spread = twin.setup, twin.trials["perfect-true-start"]["spread"].mean("variable")
    climate_std = twin.world.truth.sel(variable=list(setup.variables)).std().item()
    fig, axes = style.figure(1, 2, height=3, sharey=True)
    for ax, sites in zip(axes[0], ("unobserved", "observed"), strict=True):
        draw_by_lead(ax, spread, setup.step, "perfect-true-start", label="spread of perfect-true-start", linewidth=2.4)
        for system in systems:
            errors = by_sites(twin.trials[system]["validation_error"], setup.observed)
            draw_by_lead(ax, errors.sel(sites=sites), setup.step, system)
        ax.axhline(climate_std, color=style.BLACK, linewidth=0.7, label="the truth's standard deviation")
        style.title(ax, f"{sites.capitalize()} sites")
        ax.set(xlabel=_LEAD_TIME, xlim=(0, None))
    axes[0, 0].set(ylabel="Validation error, or spread", ylim=(0, np.max(axes[0, 0].get_ylim())))
    style.legend(fig)
    return fig
