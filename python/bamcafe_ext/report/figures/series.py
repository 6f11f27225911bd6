"""Figures against time: the forecast's fan, the chances of events, a whole ring, and what the smoother recovered."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from bamcafe_ext.report.figures import style
from bamcafe_ext.report.figures.inputs import Record, choose, columns, field, require

_Z90 = 1.645  # a normal distribution has 90% within this many standard deviations
_EVENT_LOOKS = (
    (style.VERMILION, "o", "-"),
    (style.BLUE, "s", "--"),
    (style.GREEN, "^", "-."),
    (style.PURPLE, "D", ":"),
    (style.ORANGE, "v", "-"),
    (style.SKY, "P", "--"),
)


def fan_chart(
    quantiles: xr.DataArray,
    variables: Sequence[str] | None = None,
    past: Record | None = None,
    truth: Record | None = None,
    *,
    posterior: xr.Dataset | None = None,
    system: str = "bamcafe",
    units: Mapping[str, str] | None = None,
    time_unit: str | None = None,
) -> Figure:
    """The forecast's median and central intervals, one panel for each variable.

    Parameters
    ----------
    quantiles : DataArray (quantile, lead, variable)
        With a ``valid_time`` coordinate. Each pair of levels q and 1 − q makes a band.
    variables : sequence of str, optional
        By default the first six.
    past, truth : DataFrame or DataArray (time, variable), optional
        Observations and the true values. The chart looks back twice as far as the forecast looks ahead.
    posterior : Dataset, optional
        The result of `smooth`. Its mean and 90% band show where each variable has been, and join the forecast.
    system : str
        Sets the colour.
    units, time_unit : optional
        For the axis labels: a unit for each variable, and the unit of times that are not dates.
    """
    quantiles = require("quantiles", quantiles, "quantile", "lead", "variable")
    times = _valid_times(quantiles)
    chosen = choose(quantiles, "variable", variables, 6)
    mean = None if posterior is None else field("posterior", posterior, "smoothed_mean", "time", "variable")
    std = None if posterior is None or "smoothed_std" not in posterior else posterior["smoothed_std"]
    fig, axes = _stack(len(chosen))
    for ax, variable in zip(axes, chosen, strict=True):
        draw_fan(ax, quantiles.sel(variable=variable), system)
        ax.set_ylabel(style.label(variable, units))
    seen, true, estimated, spread = (columns(record, chosen, quantiles) for record in (past, truth, mean, std))
    first = _look_back(times, [*seen.values(), *true.values(), *estimated.values()])
    for ax, variable in zip(axes, chosen, strict=True):
        estimate = {"color": style.colour(system), "linestyle": "--", "linewidth": 1.2, "label": "estimated past"}
        _draw_record(ax, estimated.get(variable), first, times.min(), estimate)
        if variable in spread:
            floor = min(float(quantiles.sel(variable=variable).min()), estimated[variable].min())
            _draw_past_band(
                ax, estimated[variable], spread[variable], first, quantiles.sel(variable=variable), system, floor
            )
        _draw_record(ax, true.get(variable), first, times.max(), style.line("truth"))
        _draw_record(ax, seen.get(variable), first, times.max(), style.line("observed"))
    style.time_axis(axes[-1], times, time_unit)
    return style.finished(fig)


def draw_fan(ax: Axes, quantiles: xr.DataArray, system: str = "bamcafe") -> None:
    """Draw the fan of one variable, `quantiles` (quantile, lead) with ``valid_time``, on existing axes."""
    quantiles = require("quantiles", quantiles, "quantile", "lead").sortby(["quantile", "lead"])
    times, levels, values = _valid_times(quantiles), quantiles["quantile"].values, quantiles.values
    pairs = [(low, high) for low, high in np.argwhere(np.isclose(levels[:, None] + levels, 1)) if low < high]
    medians = values[np.isclose(levels, 0.5)]
    if not pairs and not len(medians):
        raise ValueError(f"The levels {levels.tolist()} make no central interval. Give some such as 0.05, 0.5, 0.95.")
    for median in medians:
        ax.plot(times, median, **style.line(system, label="forecast median", marker="o" if len(times) == 1 else ""))
    for depth, (low, high) in enumerate(pairs):
        look: dict[str, Any] = {"color": _tint(system, 0.2 + 0.45 * depth / len(pairs)), "zorder": 1}
        look["label"] = f"{100 * (levels[high] - levels[low]):.4g}% interval"
        if len(times) == 1:
            ax.vlines(times, values[low], values[high], linewidth=12, **look)
        else:
            ax.fill_between(times, values[low], values[high], linewidth=0, **look)


def recovered(
    posterior: xr.Dataset,
    variables: Sequence[str] | None = None,
    observations: Record | None = None,
    truth: Record | None = None,
    *,
    rows: int = 300,
    units: Mapping[str, str] | None = None,
    time_unit: str | None = None,
) -> Figure:
    """The smoother's mean, its 90% band and one sampled path, over the last `rows` rows.

    `posterior` has ``smoothed_mean`` and ``smoothed_std`` (time, variable), and may have ``samples``. The other
    arguments are as in `fan_chart`.
    """
    if rows < 2:
        raise ValueError(f"rows is {rows}, too few for a line. Give 2 or more.")
    mean, std = (field("posterior", posterior, key, "time", "variable") for key in ("smoothed_mean", "smoothed_std"))
    chosen = choose(mean, "variable", variables, 6)
    times = mean["time"].values[-rows:]
    seen, true = (columns(record, chosen, posterior) for record in (observations, truth))
    fig, axes = _stack(len(chosen))
    for ax, variable in zip(axes, chosen, strict=True):
        centre, spread = (array.sel(variable=variable).values[-rows:] for array in (mean, std))
        ax.plot(times, centre, color=style.BLUE, linewidth=1.5, label="smoother mean", zorder=2.5)
        low, high = centre - _Z90 * spread, centre + _Z90 * spread
        ax.fill_between(times, low, high, color=style.BLUE, alpha=0.18, linewidth=0, label="90% band")
        if "samples" in posterior and posterior.sizes["member"]:
            path = posterior["samples"].sel(variable=variable).isel(member=0).values[-rows:]
            ax.plot(times, path, color=style.SKY, linewidth=0.8, label="one sampled path")
        _draw_record(ax, true.get(variable), times[0], times[-1], style.line("truth"))
        dots = style.line("observed", markersize=2.0 if len(times) > 150 else 2.8, zorder=2.4)
        _draw_record(ax, seen.get(variable), times[0], times[-1], dots)
        ax.set_ylabel(style.label(variable, units))
        if observations is not None:
            style.title(ax, f"{variable}: {'observed' if variable in seen else 'not observed directly'}")
    style.time_axis(axes[-1], times, time_unit)
    return style.finished(fig)


def chances(probability: xr.DataArray, labels: Mapping[str, str], time_unit: str | None) -> Figure:
    """A line for each event of `probability` (event, lead)."""
    fig, (ax,) = style.panels(1, height=2.5)
    times = probability["valid_time"].values
    for index, (name, label) in enumerate(labels.items()):
        colour, marker, dashes = _EVENT_LOOKS[index % len(_EVENT_LOOKS)]
        look = style.line(label, color=colour, linestyle=dashes, marker=marker if len(times) <= 30 else "")
        ax.plot(times, 100 * probability.sel(event=name).values, markersize=4, clip_on=False, **look)
    ax.set_ylim(0, 100)
    ax.set_ylabel("Chance (%)")
    style.time_axis(ax, times, time_unit)
    return style.finished(fig)


def ring(
    past: xr.Dataset, forecast: xr.Dataset, sites: Sequence[str], unit: str | None, time_unit: str | None
) -> Figure:
    """The mean and the standard deviation by time and site: as they were estimated, and then as they are forecast."""
    fig, axes = style.figure(2, height=2.2, sharex=True)
    times = np.concatenate([past["time"].values, forecast["valid_time"].values])
    numbers = np.arange(1, len(sites) + 1)
    panels = (("mean", "Mean", "viridis"), ("std", "Standard deviation", "magma"))
    for ax, (key, quantity, colours) in zip(axes.flat, panels, strict=True):
        parts = (past[f"smoothed_{key}"], forecast[key])
        values = np.concatenate([part.sel(variable=list(sites)).transpose(..., "variable") for part in parts])
        mesh = ax.pcolormesh(times, numbers, values.T, shading="nearest", cmap=colours)
        fig.colorbar(mesh, ax=ax, pad=0.015, label=style.plain(f"{quantity} ({unit})" if unit else quantity))
        ax.axvline(past["time"].values[-1], color="white", linestyle="--", linewidth=1.3)
        ax.grid(False)
        ax.locator_params(axis="y", integer=True)
        ax.set_ylabel("Site")
    style.title(axes[0, 0], f"{sites[0]} to {sites[-1]}")
    style.time_axis(axes[-1, 0], times, time_unit)
    return fig


def _draw_past_band(
    ax: Axes, mean: pd.Series, std: pd.Series, first: Any, quantiles: xr.DataArray, system: str, floor: float
) -> None:
    """It runs on into the first lead's outer band. Where nothing is below zero, by its `floor`, neither is the band."""
    ahead = quantiles.sortby("lead").isel(lead=0)
    time = ahead["valid_time"].values
    if (shown := (mean.index.values >= first) & (mean.index.values < time)).any():
        stamps, centre, reach = np.append(mean.index.values[shown], time), mean.values[shown], _Z90 * std.values[shown]
        low = np.append(np.maximum(centre - reach, 0 if floor >= 0 else -np.inf), ahead.min())
        look: dict[str, Any] = {"color": _tint(system, 0.2), "linewidth": 0, "zorder": 1}
        ax.fill_between(stamps, low, np.append(centre + reach, ahead.max()), **look)
        ax.plot(stamps[-2:], [centre[-1], ahead.median()], **style.line(system, label=None))


def _tint(system: str, strength: float) -> tuple[float, ...]:
    """Solid, since overlapping transparent bands would not match their patches in the legend."""
    return tuple(1 - strength * (1 - channel) for channel in to_rgb(style.colour(system)))


def _stack(count: int) -> tuple[Figure, list[Axes]]:
    fig, axes = style.figure(count, height={1: 3.0, 2: 2.2}.get(count, 1.7), sharex=True)
    for ax in axes.flat:
        ax.margins(x=0.015)
    return fig, list(axes.flat)


def _valid_times(quantiles: xr.DataArray) -> np.ndarray:
    if "valid_time" not in quantiles.coords:
        raise ValueError("quantiles has no valid_time coordinate. Give the result of Forecast.quantile.")
    return np.atleast_1d(quantiles["valid_time"].values)


def _look_back(times: np.ndarray, records: list[Any]) -> Any:
    """Twice the forecast's length before it, or further if that is needed to show a dozen earlier rows."""
    first = times.min() - 2 * np.ptp(times)
    earlier = [_before(record.index.values, times.min()) for record in records]
    earlier = [stamps for stamps in earlier if len(stamps)]
    # A column that stopped long ago must not stretch the axis, so only the most recent one counts.
    return min(first, max(stamps[-12:][0] for stamps in earlier)) if earlier else first


def _before(stamps: np.ndarray, time: Any) -> np.ndarray:
    _check_kinds(stamps, time)
    return stamps[stamps < time]


def _check_kinds(stamps: np.ndarray, time: Any) -> None:
    if (stamps.dtype.kind == "M") != isinstance(time, np.datetime64):
        raise TypeError(f"The times {stamps[0]} and {time} cannot share an axis. Give dates for both, or numbers.")


def _draw_record(ax: Axes, values: pd.Series | None, first: Any, last: Any, look: dict[str, Any]) -> None:
    if values is None:
        return
    stamps = values.index.values
    _check_kinds(stamps, first)
    shown = (stamps >= first) & (stamps <= last)
    if shown.any():
        ax.plot(stamps[shown], values.to_numpy(float)[shown], **look)
