"""Figures of a hindcast: skill against lead, and where the truth fell within the forecasts."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bamcafe_ext.report.figures import style
from bamcafe_ext.report.figures.inputs import choose, choose_leads, field, require

_DIMS = ("system", "lead", "variable")
_WORST_RATIO, _MOST_BARS = 1.6, 8
_IN_UNITS = {"rmse": "RMSE", "crps": "CRPS", "spread": "Spread"}
_PURE_NUMBERS = {"corr": "Correlation", "coverage90": "Coverage of 90% interval"}


def skill(
    scores: xr.Dataset,
    metrics: Sequence[str] = ("rmse", "corr"),
    variables: Sequence[str] | None = None,
    *,
    lower: xr.Dataset | None = None,
    upper: xr.Dataset | None = None,
    thresholds: Mapping[str, float] | None = None,
    units: Mapping[str, str] | None = None,
    lead_unit: str = "steps",
) -> Figure:
    """Scores against lead, with a line for each system. ``figure.axes`` runs through the metrics of each variable.

    Parameters
    ----------
    scores : Dataset (system, lead, variable)
        Results of `verify`. One without ``system`` is drawn as ``bamcafe``.
    metrics, variables : sequence of str
        By default the first four variables.
    lower, upper : Dataset, optional
        The ends of an interval, shaded for the metrics and systems that both have.
    thresholds : mapping, optional
        A level to mark for some metrics. ``coverage90`` has 0.9 by default.
    units, lead_unit : optional
        For the axis labels.
    """
    metrics = [metrics] if isinstance(metrics, str) else list(metrics)
    if not metrics:
        raise ValueError("No metric was chosen. Give some such as ('rmse', 'corr').")
    if (lower is None) != (upper is None):
        raise ValueError("An interval has two ends. Give both lower and upper, or neither.")
    tables = {metric: _metric("scores", scores, metric) for metric in metrics}
    chosen = choose(tables[metrics[0]], "variable", variables, 4)
    levels = {"coverage90": 0.9, **(thresholds or {})}
    columns = len(metrics) if len(metrics) <= 3 or (len(chosen) > 1 and len(metrics) % 2) else 2
    fig, axes = style.panels(len(chosen) * len(metrics), columns)
    for ax, (variable, metric) in zip(axes, product(chosen, metrics), strict=True):
        table = tables[metric].sel(variable=variable)
        leads = table["lead"].values
        for system, values in zip(table["system"].values.tolist(), table.values, strict=True):
            # Markers show where the scores are, if there are so few that the line between them could mislead.
            look = style.line(system, marker="o" if np.isfinite(values).sum() <= 6 else "", markersize=3.5)
            known = ~np.isnan(values)
            if known.any():
                ax.plot(leads[known], values[known], zorder=2.5 if str(system).startswith("bamcafe") else 2, **look)
        if lower is not None and upper is not None and metric in lower and metric in upper:
            _shade(ax, _metric("lower", lower, metric), _metric("upper", upper, metric), table)
        if metric in levels:
            ax.axhline(levels[metric], color=style.BLACK, linewidth=0.7, zorder=1.5)
        if leads.dtype.kind in "iu":
            style.whole_ticks(ax)
        style.title(ax, variable)
        ax.set_xlabel(style.plain(f"Lead ({lead_unit})"))
        if metric in _IN_UNITS:
            ax.set_ylabel(style.label(variable, units, _IN_UNITS[metric]))
            ax.set_ylim(bottom=0)
        else:
            ax.set_ylabel(style.plain(_PURE_NUMBERS.get(metric, metric)))
    return style.finished(fig)


def skill_ratio(crps: xr.DataArray, baseline: str, lower: xr.DataArray, upper: xr.DataArray) -> Figure:
    """`crps` (system, lead, variable) over a baseline's. `lower` and `upper` (lead, variable) bound bamcafe's ratio."""
    fig, axes = style.panels(crps.sizes["variable"], 2, height=2.9)
    ratios, leads = crps / crps.sel(system=baseline, drop=True), crps["lead"].values
    for ax, variable in zip(axes, crps["variable"].values, strict=True):
        table = ratios.sel(variable=variable)
        for system, values in zip(table["system"].values, table.values, strict=True):
            look = style.line(system, marker="o" if len(leads) <= 6 else "", markersize=3.5)
            ax.plot(leads, values, zorder=2.5 if system == "bamcafe" else 2, **look)
        _shade(ax, lower.expand_dims(system=["bamcafe"]), upper.expand_dims(system=["bamcafe"]), table)
        # A system that is far worse runs off the top, and leaves room for the close ones.
        near = np.append(
            table.values[table.values < _WORST_RATIO], [1, *table.sel(system="bamcafe").dropna("lead").values]
        )
        ax.set_ylim(min(near.min(), float(lower.sel(variable=variable).fillna(1).min())) - 0.04, near.max() + 0.04)
        style.whole_ticks(ax)
        style.title(ax, variable)
        ax.set(xlabel="Lead (steps)", ylabel=f"CRPS over {baseline}'s")
    return style.finished(fig)


def source_weights(weights: xr.DataArray) -> Figure:
    """The shares (source, lead, variable) of a blend, stacked."""
    count, leads = weights.sizes["variable"], weights["lead"].values
    fig, axes = style.panels(count, 2 if count in (2, 4) else 3, height=2.0)
    for ax, variable in zip(axes, weights["variable"].values, strict=True):
        shares, sources = 100 * weights.sel(variable=variable).values, weights["source"].values.tolist()
        for source, share, top in zip(sources, shares, shares.cumsum(axis=0), strict=True):
            look: dict[str, Any] = {"color": style.colour(source), "label": source, "linewidth": 0}
            if len(leads) > _MOST_BARS:
                ax.fill_between(leads, top - share, top, **look)
                style.whole_ticks(ax)
            else:
                ax.bar(leads.astype(str), share, bottom=top - share, **look)
        ax.set(xlabel="Lead (steps)", ylabel="Weight (%)", ylim=(0, 100))
        ax.margins(x=0)
        style.title(ax, variable)
    return style.finished(fig)


def rank_histograms(
    pit: xr.DataArray,
    variables: Sequence[str] | None = None,
    leads: Sequence[int] | None = None,
    *,
    bins: int = 10,
    system: str = "bamcafe",
) -> Figure:
    """Where the truth fell within the forecasts: flat if they are reliable, and U-shaped if they are too narrow.

    `pit` (init, lead, variable) runs from 0 to 1, with NaN where there is no truth, as `score_starts` gives it. By
    default, the first four variables are drawn at three leads.
    """
    pit = require("pit", pit, "init", "lead", "variable")
    if ((pit < 0) | (pit > 1)).any():
        raise ValueError("pit has values outside 0 to 1. Give score_starts(forecast, truth)['pit'].")
    chosen, shown = choose(pit, "variable", variables, 4), choose_leads(pit, leads, 3)
    fig, axes = style.figure(len(chosen), len(shown), height=2.0, sharex=True, sharey="row")
    edges = np.linspace(0, 1, bins + 1)
    for ax, (variable, lead) in zip(axes.flat, product(chosen, shown), strict=True):
        values = pit.sel(variable=variable, lead=lead).dropna("init").values
        shares = 100 * np.histogram(values, edges)[0] / max(len(values), 1)
        ax.bar(edges[:-1], shares, 1 / bins, align="edge", color=style.colour(system), alpha=0.7, edgecolor="white")
        ax.axhline(100 / bins, color=style.BLACK, linewidth=1, linestyle="--", label="a reliable forecast")
        ax.text(1, 1.02, f"n = {len(values):,}", transform=ax.transAxes, ha="right", va="bottom", fontsize=8)
        ax.set_xlim(0, 1)
        ax.grid(False, axis="x")
        style.title(ax, f"{variable}, lead {lead:g}")
    for ax in axes[:, 0]:
        ax.set_ylabel("Share of outcomes (%)")
    for ax in axes[-1]:
        ax.set_xlabel("Outcome's quantile in the forecast" if len(shown) <= 3 else "Outcome's quantile", fontsize=9)
    return style.finished(fig)


def _metric(name: str, scores: xr.Dataset, metric: str) -> xr.DataArray:
    if isinstance(scores, xr.Dataset) and "system" not in scores.dims and "system" not in scores.coords:
        scores = scores.assign_coords(system="bamcafe")
    return field(name, scores, metric, *_DIMS).sortby("lead")


def _shade(ax: Axes, lower: xr.DataArray, upper: xr.DataArray, table: xr.DataArray) -> None:
    """Shade the interval of each system in `table` (system, lead), which is of one variable."""
    cell = {"system": table["system"].values, "lead": table["lead"].values, "variable": [table["variable"].item()]}
    lows, highs = (end.reindex(cell).values[..., 0] for end in (lower, upper))
    for system, low, high in zip(table["system"].values.tolist(), lows, highs, strict=True):
        known = np.isfinite(low + high)
        leads, colour = table["lead"].values[known], style.colour(system)
        if len(leads) == 1:
            ax.vlines(leads, low[known], high[known], color=colour, alpha=0.3, linewidth=5)
        elif len(leads):
            ax.fill_between(leads, low[known], high[known], color=colour, alpha=0.14, linewidth=0)
