"""Figures that show whether the fit went well: the networks' losses, and the filter's innovations."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bamcafe_ext.report.figures import style
from bamcafe_ext.report.figures.inputs import choose, field, require

_MOST_ROWS = 3


def training_curve(history: xr.Dataset) -> Figure:
    """Each network's ``training_loss`` and ``validation_loss`` (network, epoch), which are NaN after it stopped."""
    if isinstance(history, xr.Dataset) and "network" not in history.dims:
        history = history.expand_dims("network")
    training = field("history", history, "training_loss", "network", "epoch")
    validation = field("history", history, "validation_loss", "network", "epoch")
    epochs = training["epoch"].values if "epoch" in training.coords else 1 + np.arange(training.sizes["epoch"])
    fig, (ax,) = style.panels(1, height=2.7)
    width = 1.7 if len(training) == 1 else 1.1
    for fitted, held_out in zip(training.values, validation.values, strict=True):
        marker = "." if np.isfinite(fitted).sum() == 1 else ""
        ax.plot(epochs, fitted, color=style.ORANGE, linestyle="--", linewidth=width, marker=marker, label="training")
        if np.isfinite(held_out).any():
            best = np.nanargmin(held_out)
            ax.plot(epochs, held_out, color=style.BLUE, linewidth=width, label="validation")
            ax.plot(epochs[best], held_out[best], "o", color=style.BLUE, markersize=5, zorder=3, label="best epoch")
    if len(training) > 1:
        style.title(ax, f"{len(training)} networks, one pair of lines each")
    style.whole_ticks(ax)
    ax.set(xlabel="Epoch", ylabel="Loss")
    return style.finished(fig)


def innovations(normalised: xr.DataArray, observed: Sequence[str] | None = None, *, lags: int = 24) -> Figure:
    """The innovations' histogram and autocorrelation. With a right model and errors they are standard normal and white.

    `normalised` (time, observed) holds each innovation divided by its predicted standard deviation, with NaN for a
    gap. Each column in `observed` has a row of panels. By default all have one, or if there are over three, they are
    pooled. With no `lags`, there are only histograms.
    """
    normalised = require("normalised", normalised, "time", "observed")
    count = normalised.sizes["observed"]
    if observed is None and count > _MOST_ROWS:
        groups = {f"All {count:,} observed columns" if lags else "All values": normalised.values}
    else:
        names = choose(normalised, "observed", observed, _MOST_ROWS)
        groups = {name: normalised.sel(observed=[name]).values for name in names}
    fig, axes = style.figure(len(groups), 2 if lags else 1)
    for (left, *others), (name, values) in zip(axes, groups.items(), strict=True):
        values = np.where(np.isfinite(values), values, np.nan)
        _draw_histogram(left, values[~np.isnan(values)])
        for right in others:
            _draw_autocorrelation(right, values, min(lags, len(values) // 2))
        style.title(left, name)
    return style.finished(fig)


def _draw_histogram(ax: Axes, values: np.ndarray) -> None:
    # The range follows the bulk of the values, and the text owns up to any that lie beyond it.
    reach = max(4.0, 1.3 * np.quantile(np.abs(values), 0.99)) if len(values) else 4.0
    if len(values):
        counts, edges = np.histogram(values, int(np.clip(1.5 * np.sqrt(len(values)), 10, 48)), (-reach, reach))
        density = counts / (len(values) * np.diff(edges))
        ax.stairs(density, edges, fill=True, color=style.BLUE, alpha=0.55, label="innovations")
        note = f"mean {values.mean():.2f}\nstd {values.std():.2f}".replace("-0.00", "0.00").replace("-", "−")
        if beyond := len(values) - counts.sum():
            note += f"\n{beyond:,} off the scale"
    else:
        note = "no observations"
    ax.text(0.99, 0.97, note, transform=ax.transAxes, ha="right", va="top", fontsize=9)
    x = np.linspace(-4, 4, 161)
    ax.plot(x, np.exp(-x * x / 2) / np.sqrt(2 * np.pi), color=style.BLACK, linewidth=1.1, label="standard normal")
    ax.set(xlabel="Innovation (predicted standard deviations)", ylabel="Density")


def _draw_autocorrelation(ax: Axes, values: np.ndarray, lags: int) -> None:
    """`values` is (time, column). Each lag uses the pairs of rows that have both values."""
    known = ~np.isnan(values)
    filled = np.where(known, values, 0)
    anomalies = known * (filled - filled.sum(axis=0) / np.maximum(known.sum(axis=0), 1))
    variance = (anomalies**2).sum() / max(known.sum(), 1)
    lag = np.arange(1, lags + 1)
    pairs = np.array([(known[k:] & known[:-k]).sum() for k in lag])
    products = np.array([(anomalies[k:] * anomalies[:-k]).sum() for k in lag])
    usable = (pairs > 0) & (variance > 0)
    lag, pairs, products = lag[usable], pairs[usable], products[usable]
    limit = 1.96 / np.sqrt(pairs)
    ax.bar(lag, 2 * limit, 1, -limit, color=style.GREY, alpha=0.22, linewidth=0, label="95% range of white noise")
    ax.vlines(lag, 0, products / pairs / variance, color=style.BLUE, linewidth=1.2)
    ax.plot(lag, products / pairs / variance, "o", color=style.BLUE, markersize=3)
    ax.axhline(0, color=style.GREY, linewidth=0.7)
    ax.use_sticky_edges = False
    style.whole_ticks(ax)
    ax.set(xlabel="Lag (rows)", ylabel="Autocorrelation")
