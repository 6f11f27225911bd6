"""Series, densities, autocorrelations and curves against lead, and the labels of a grid of them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter1d

from bamcafe_ext.report.figures import style
from bamcafe_ext.report.page import Picture
from bamcafe_ext.report.twins.results import memory

LEAD_TIME, LAG = "Lead time (model units)", "Lag (model units)"

_POINTS = 400


def span(*samples: ArrayLike, tail: float = 0.002) -> np.ndarray:
    """A grid over the bulk of all the samples. Quantiles set its ends, since one member can be at 1e6."""
    ends = np.array([np.quantile(np.asarray(values), [tail, 1 - tail]) for values in samples])
    low, high = ends.min(), ends.max()
    return np.linspace(low - 0.1 * (high - low), high + 0.1 * (high - low), _POINTS)


def density(samples: ArrayLike, grid: np.ndarray) -> np.ndarray:
    """A kernel density on an even `grid`, with Silverman's width. Samples off the grid keep their share of the mass."""
    values, gap = np.ravel(samples).astype(float), grid[1] - grid[0]
    spread = min(values.std(), np.subtract(*np.quantile(values, [0.75, 0.25])) / 1.349)
    # Long runs repeat themselves, so they count as no more than this many independent values.
    width = max(0.9 * spread * min(len(values), 20_000) ** -0.2 / gap, 0.5)
    counts = np.histogram(values, len(grid), (grid[0] - gap / 2, grid[-1] + gap / 2))[0]
    return gaussian_filter1d(counts / (len(values) * gap), width, mode="nearest")


def draw_series(ax: Axes, values: xr.DataArray, **look: Any) -> None:
    ax.plot(values["time"], values, **look)
    ax.margins(x=0)


def draw_density(ax: Axes, samples: ArrayLike, grid: np.ndarray, **look: Any) -> None:
    ax.plot(grid, density(samples, grid), **look)
    ax.set_xlim(grid[0], grid[-1])


def draw_memory(ax: Axes, series: xr.DataArray, step: float, **look: Any) -> None:
    values = memory(series, step)
    ax.plot(step * np.arange(len(values)), values, **look)
    ax.margins(x=0)


def draw_by_lead(ax: Axes, values: xr.DataArray, step: float, system: str, **changes: Any) -> None:
    """`values` (lead,) against lead time. A few leads get markers, so that the line between them does not mislead."""
    look = {"marker": "o" if len(values) <= 12 else "", "markersize": 3} | changes
    ax.plot(step * values["lead"].values, values.values, **style.line(system, **look))


def draw_systems(ax: Axes, table: xr.DataArray, step: float) -> None:
    """`table` (system, lead) against lead time."""
    for system in table["system"].values:
        draw_by_lead(ax, table.sel(system=system), step, str(system))


def label(axes: np.ndarray, titles: Iterable[str] = (), x: Iterable[str] = (), y: Iterable[str] = ()) -> None:
    """Titles along the top of a grid of axes, `x` along its bottom, and `y` down its left side."""
    for ax, text in zip(axes[0], titles, strict=False):
        style.title(ax, text)
    for ax, text in zip(axes[-1], x, strict=False):
        ax.set_xlabel(text)
    for ax, text in zip(axes[:, 0], y, strict=False):
        ax.set_ylabel(text)


def picture(name: str, fig: Figure, caption: str) -> Picture:
    return Picture(style.finished(fig), caption, name=name)
