"""The page and the figures of the Lorenz 96 experiment."""

import pandas as pd
import xarray as xr

from bamcafe_ext.report.figures import style
from bamcafe_ext.report.figures.series import draw_fan
from bamcafe_ext.report.formatting import spelled
from bamcafe_ext.report.page import Block, Picture, Section, Table
from bamcafe_ext.report.twins import curves, sections
from bamcafe_ext.report.twins.results import Entropies, TwinResults, by_sites, decorrelation_time, nearest, ratio

SYSTEMS = {
    "perfect-true-start": "The true two-layer model, started from the true state.",
    "perfect": sections.PERFECT,
    "1lyr": "The one-layer model, which ignores the fast variables, from its own filter.",
    "bamcafe-1lyr": "A network trained on the paths that the smoother samples with 1lyr.",
    "sp": "The model whose fast variables are Ornstein–Uhlenbeck processes, from its own filter.",
    "bamcafe-sp": "A network trained on the paths that the smoother samples with sp.",
    "bamcafe-calibrated": "Like bamcafe-1lyr, after the model's four parameters were fitted to the observations.",
}

_SHOWN = slice(0, 20)  # time units
_SITES = ("Unobserved sites", "Observed sites")
_LEVELS = [0.025, 0.16, 0.5, 0.84, 0.975]


def outcome(
    twin: TwinResults,
    scores: xr.Dataset,
    comparison: sections.Comparison,
    entropy: Entropies,
    paper: xr.DataArray,
    calibration: pd.DataFrame | None,
) -> sections.Outcome:
    """`paper` is the published RMSE (sites, system, lead)."""
    tables = {} if calibration is None else {"calibration": calibration, "calibrated_alone": _calibrated_alone(twin)}
    parts = [
        Section("The models", [_climate(twin), _scales(twin), comparison.matched()]),
        _skill(twin, scores, paper),
        *([_calibration(*tables.values())] if tables else []),
        Section("Uncertainty", [_fans(twin, entropy), _mean_entropy(twin, entropy), _validation_error(twin)]),
        sections.diagnostics(twin, twin.forecasters),
        sections.settings(twin, [_speed(twin)]),
    ]
    opening = comparison.opening(twin, "The two-layer Lorenz 96 experiment", _headline(twin, scores), SYSTEMS)
    summary = sections.summary(scores, "rmse", nearest(twin.leads, (1, 20, 60)), pooled=True)
    return sections.assembled(twin, opening, parts, scores.assign_attrs(comparison.attributes(**tables)), summary)


def _headline(twin: TwinResults, scores: xr.Dataset) -> str:
    (lead,) = nearest(twin.leads, [20])
    ratios = ratio(by_sites(scores["rmse"], twin.setup.observed)).sel(sites="unobserved", lead=lead)
    others = ratios.drop_sel(system=["perfect-true-start", "perfect"])
    return (
        f"Every second slow variable is observed with noise. At the others, at lead {lead} (lead time "
        f"{lead * twin.setup.step:g}), the RMSE over the perfect model's is: {spelled(others)}."
    )


def _skill(twin: TwinResults, scores: xr.Dataset, paper: xr.DataArray) -> Section:
    ours = ratio(by_sites(scores["rmse"], twin.setup.observed)).drop_sel(system="perfect")
    leads = nearest(twin.leads, paper["lead"].values.tolist())
    blocks: list[Block] = [_skill_by_sites(twin, scores, paper), _gap(twin, scores)]
    blocks.append(Table(sections.by_lead(ours, leads), "RMSE over the perfect model's, in this run."))
    if shared := [lead for lead in leads if lead in paper["lead"]]:
        theirs = sections.by_lead(ratio(paper).drop_sel(system="perfect"), shared)
        blocks.append(Table(theirs.round(2), "The same in the paper, to about ±0.03."))
    return Section("Skill", blocks)


def _calibrated_alone(twin: TwinResults) -> pd.DataFrame:
    means = twin.scores()[["rmse", "crps"]].rename(rmse="RMSE", crps="CRPS").mean("variable").to_dataarray("score")
    ratios = ratio(means).sel(system=["calibrated", "bamcafe-calibrated"])
    return sections.by_lead(ratios, nearest(twin.leads, (1, 5, 10, 20, 40, 60)))


def _calibration(table: pd.DataFrame, alone: pd.DataFrame) -> Section:
    text = (
        "The paper's sp is fitted to the true model, which no user has. Here the one-layer model is fitted to the "
        "later half of the training observations alone, by maximum likelihood of the filter's innovations."
    )
    caption = "Scores over the perfect model's, for the calibrated model's own ensemble and for the network on it."
    return Section("Calibration", [text, Table(table, "The fitted parameters."), Table(alone, caption, digits=4)])


def _speed(twin: TwinResults) -> str:
    model = twin.trials["perfect"].attrs["case_seconds"]
    network = twin.trials["bamcafe-sp"].attrs["hindcast_seconds"] / len(twin.starts)
    return (
        "The paper's perfect model takes about 30 minutes on 64 cores for 2,500 members and 5 time units, and its "
        f"networks a few seconds. Here it took {model:.2g} s for {twin.setup.case_members:,} members and lead time "
        f"{twin.leads[-1] * twin.setup.step:g}, and bamcafe-sp took {network:.2g} s a start, assimilation included."
    )


def _climate(twin: TwinResults) -> Picture:
    """A column for each model, with the perfect model's curves repeated behind the others'."""
    step = twin.setup.step
    runs = {name: run.isel(member=0).sel(variable=list(twin.setup.variables)) for name, run in twin.climates.items()}
    grid = curves.span(*runs.values())
    fig, axes = style.figure(4, len(runs), height=2.0, width=9, sharey="row")
    for (pattern, series, densities, memories), (name, run) in zip(axes.T, runs.items(), strict=True):
        shown = run.sel(time=_SHOWN)
        extent = (_SHOWN.start, _SHOWN.stop, 0.5, run.sizes["variable"] + 0.5)
        image = pattern.imshow(shown.T, origin="lower", aspect="auto", extent=extent, vmin=grid[0], vmax=grid[-1])
        pattern.grid(False)
        curves.draw_series(series, shown.sel(variable="u1"), color=style.colour(name), linewidth=1)
        for system in dict.fromkeys(["perfect", name]):
            curves.draw_density(densities, runs[system], grid, **style.line(system))
            curves.draw_memory(memories, runs[system], step, **style.line(system))
        note = f"decorrelation time {decorrelation_time(run, step):.2f}"
        memories.text(0.98, 0.95, note, transform=memories.transAxes, ha="right", va="top", fontsize=9)
        for ax in (pattern, series):
            style.time_axis(ax, shown["time"])
        densities.set_xlabel("u, all sites")
        memories.set_xlabel(curves.LAG)
    curves.label(axes, runs, y=("Site", "u1", "Density", "Autocorrelation"))
    fig.colorbar(image, ax=axes[0, -1], label="u")
    caption = (
        "Free runs of the three models: the pattern of u in space and time, one site's series, and the density and "
        "autocorrelation pooled over the sites. The decorrelation time is ∫|ACF| over 5 time units."
    )
    return curves.picture("climate", fig, caption)


def _scales(twin: TwinResults) -> Picture:
    run = twin.climates["perfect"].isel(member=0)
    names = ["u1", *(name for name in run["variable"].values if name.startswith("v1_"))]
    fig, axes = style.figure(len(names), 3, height=1.2, sharex="col")
    axes[0, 0].get_gridspec().set_width_ratios([2, 1, 1])
    grid = curves.span(*(run.sel(variable=name) for name in names))
    for (series, densities, memories), name in zip(axes, names, strict=True):
        values, colour = run.sel(variable=name), style.colour("perfect")
        curves.draw_series(series, values.sel(time=_SHOWN), color=colour, linewidth=0.9)
        style.whole_ticks(series)
        curves.draw_density(densities, values, grid, color=colour)
        curves.draw_memory(memories, values, twin.setup.step, color=colour)
    curves.label(axes, ("Series", "Density", "Autocorrelation"), ("Time (model units)", "Value", curves.LAG), names)
    caption = "The perfect model's u1 and its four fast variables. The two scales are only weakly separated."
    return curves.picture("scales", fig, caption)


def _skill_by_sites(twin: TwinResults, scores: xr.Dataset, paper: xr.DataArray) -> Picture:
    step, means = twin.setup.step, by_sites(scores, twin.setup.observed)
    paper = paper.sel(lead=slice(0, max(twin.leads)))
    fig, axes = style.figure(2, 2, height=3.3, width=9, sharex=True, sharey="row")
    for (errors, correlations), sites in zip(axes.T, means["sites"].values, strict=True):
        curves.draw_systems(errors, means["rmse"].sel(sites=sites), step)
        curves.draw_systems(correlations, means["corr"].sel(sites=sites), step)
        threshold = {"color": style.BLACK, "linewidth": 0.7, "label": "skill threshold"}
        errors.axhline(twin.truth_std, **threshold)
        correlations.axhline(0.5, **threshold)
        for system in paper["system"].values:
            look = {"color": style.colour(system), "markerfacecolor": "none", "markersize": 5.5}
            errors.plot(step * paper["lead"], paper.sel(sites=sites, system=system), "D", **look)
        errors.plot([], [], "D", color=style.BLACK, markerfacecolor="none", markersize=5.5, label="the paper's RMSE")
    curves.label(axes, _SITES, [curves.LEAD_TIME] * 2, ("RMSE", "Correlation"))
    axes[0, 0].set(ylim=(0, None), xlim=(0, None))
    caption = (
        f"The skill of the forecast mean over {len(twin.starts)} starts. A forecast is skilful while its RMSE is "
        "below the truth's standard deviation and its correlation above 0.5. Diamonds are read off the paper's figure. "
        "They are from another truth, which moves them by about ±0.05 (1lyr ±0.09)."
    )
    return curves.picture("skill", fig, caption)


def _gap(twin: TwinResults, scores: xr.Dataset) -> Picture:
    """How far the forecasters are from the perfect model, on a scale that shows a few percent."""
    means = scores.mean("variable").sel(system=["perfect", *twin.forecasters])
    tables = {
        "RMSE over the perfect model's": ratio(means["rmse"]),
        "CRPS over the perfect model's": ratio(means["crps"]),
        "Coverage of the 90% interval": means["coverage90"],
    }
    fig, axes = style.figure(1, 3, height=2.9, width=9)
    for ax, (label, table) in zip(axes[0], tables.items(), strict=True):
        curves.draw_systems(ax, table, twin.setup.step)
        ax.set(xlabel=curves.LEAD_TIME, ylabel=label)
    return curves.picture("gap", fig, "The networks against the perfect model, averaged over all sites.")


def _fans(twin: TwinResults, entropy: Entropies) -> Picture:
    setup, systems = twin.setup, ["perfect", *entropy.case["system"].values]
    times = slice(twin.case_time - setup.step / 2, twin.case_time + setup.step * (max(twin.leads) + 0.5))
    fig, axes = style.figure(len(systems) + 1, len(setup.case_variables), height=1.45, width=10, sharex=True)
    for row, system in zip(axes[:-1], systems, strict=True):
        quantiles = twin.quantiles(system, _LEVELS)
        for ax, name in zip(row, setup.case_variables, strict=True):
            draw_fan(ax, quantiles.sel(variable=name), system)
            truth = twin.truth.sel(variable=name, time=times)
            ax.plot(truth["time"], truth, **style.line("truth", linewidth=0.9))
            ax.sharey(axes[0, 0])
            ax.tick_params(labelleft=ax is row[0])
    axes[0, 0].autoscale(axis="y")
    for column, name in zip(axes.T, setup.case_variables, strict=True):
        style.title(column[0], f"{name}: {'observed' if name in setup.observed else 'unobserved'}")
        for system in systems[1:]:
            values = entropy.case.sel(system=system, variable=name)
            look = style.line(system, linewidth=1.2, marker="o" if len(values) <= 12 else "", markersize=3)
            column[-1].plot(values["valid_time"], values, **look)
        style.time_axis(column[-1], values["valid_time"])
    curves.label(
        axes, y=[*(system.replace("bamcafe-", "bamcafe-\n") for system in systems), "Relative entropy\n(nats)"]
    )
    caption = (
        f"Forecasts from t = {twin.case_time:g}, from {twin.setup.case_members:,} members or draws. The last row is "
        "the information that each loses against the perfect model's forecast."
    )
    return curves.picture("fans", fig, caption)


def _mean_entropy(twin: TwinResults, entropy: Entropies) -> Picture:
    means = by_sites(entropy.mean, twin.setup.observed)
    fig, axes = style.figure(1, 2, height=3, sharey=True)
    for ax, sites in zip(axes[0], means["sites"].values, strict=True):
        curves.draw_systems(ax, means.sel(sites=sites), twin.setup.step)
    curves.label(axes, _SITES, [curves.LEAD_TIME] * 2, ["Mean relative entropy (nats)"])
    caption = (
        f"The relative entropy from the perfect model's forecast, averaged over {len(twin.probed_starts)} starts "
        f"and the sites, from {twin.setup.members} members or draws each."
    )
    return curves.picture("entropy", fig, caption)


def _validation_error(twin: TwinResults) -> Picture:
    setup, name = twin.setup, "perfect-true-start"
    spread = twin.trials[name]["spread"].mean("variable")
    fig, axes = style.figure(1, 2, height=3, sharey=True)
    for ax, sites in zip(axes[0], ("unobserved", "observed"), strict=True):
        curves.draw_by_lead(ax, spread, setup.step, name, label=f"spread of {name}", linewidth=2.4)
        for system in twin.forecasters:
            errors = by_sites(twin.trials[system]["validation_error"], setup.observed)
            curves.draw_by_lead(ax, errors.sel(sites=sites), setup.step, system)
        ax.axhline(twin.truth_std, color=style.BLACK, linewidth=0.7, label="the truth's standard deviation")
        ax.set_xlim(0, None)
    curves.label(axes, _SITES, [curves.LEAD_TIME] * 2, ["Validation error, or spread"])
    axes[0, 0].set_ylim(0, None)
    caption = (
        "The validation error is the width of one component of the mixture. The default recipe trains on inputs that "
        "know only the past, so at short leads it holds some of the start's uncertainty too."
    )
    return curves.picture("validation-error", fig, caption)
