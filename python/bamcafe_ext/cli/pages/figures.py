"""Figures that only a forecast's report has: the chances of events, and a whole ring at once."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from bamcafe_ext.plots import style

_LOOKS = (
    (style.VERMILION, "o", "-"),
    (style.BLUE, "s", "--"),
    (style.GREEN, "^", "-."),
    (style.PURPLE, "D", ":"),
    (style.ORANGE, "v", "-"),
    (style.SKY, "P", "--"),
)


def chances(probability: xr.DataArray, labels: Mapping[str, str], time_unit: str | None) -> Figure:
    """A line for each event of `probability` (event, lead)."""
    fig, (ax,) = style.panels(1, height=2.5)
    times = probability["valid_time"].values
    for index, (name, label) in enumerate(labels.items()):
        colour, marker, dashes = _LOOKS[index % len(_LOOKS)]
        look = style.line(label, color=colour, linestyle=dashes, marker=marker if len(times) <= 30 else "")
        ax.plot(times, 100 * probability.sel(event=name).values, markersize=4, clip_on=False, **look)
    ax.set_ylim(0, 100)
    ax.set_ylabel("Chance (%)")
    style.time_axis(ax, times, time_unit)
    style.legend(fig)
    return fig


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
