"""Maps of fields over (y, x)."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator, PercentFormatter
from numpy.typing import ArrayLike

from bamcafe_ext._runtime.arguments import choice
from bamcafe_ext.report.figures import style

# Each runs evenly in lightness, or from its middle, so none relies on telling red from green.
_COLOURS = {"value": "viridis", "difference": "RdBu_r", "size": "YlGn", "chance": "Blues", "skill": "PuOr"}
_NO_VALUE = "#A6A6A6"
_LEAST_SKILL = 0.1  # a narrower scale would paint a tie as a win
_MOST_PANELS, _MOST_COLUMNS, _MOST_STRETCH = 24, 4, 4


def maps(
    fields: xr.DataArray | Mapping[str, xr.DataArray],
    kind: str | Sequence[str] = "value",
    *,
    points: ArrayLike | None = None,
    limits: tuple[float, float] | None = None,
) -> Figure:
    """Maps of one quantity or several. All the maps of a quantity share one colour scale, and NaN is grey.

    Parameters
    ----------
    fields : DataArray (..., y, x), or a mapping of them
        As `as_field` gives them. A key labels the colour bar, as in ``{"psi (m²/s)": psi}``. A further dimension, such
        as ``lead`` or ``system``, gives a map for each of its labels, and two give rows and columns. A second
        coordinate along y or x, such as latitude, labels that axis.
    kind : str, or one for each of `fields`
        ``"value"`` diverges about zero if both signs are common. ``"difference"`` and ``"skill"`` always do, ``"size"``
        suits a spread or an error, and ``"chance"`` runs from 0 to 1.
    points : array (point, 2), optional
        Places (y, x) to mark on every map, such as those of observations.
    limits : (low, high), optional
        The ends of the colour scale. By default they leave out the most extreme 0.5% of the values.

    Examples
    --------
    >>> height = xr.DataArray(np.arange(24.0).reshape(2, 3, 4), {"lead": [1, 2]}, ("lead", "y", "x"))
    >>> [ax.get_title("left") for ax in maps({"Height (m)": height}).axes if ax.images]
    ['Lead 1', 'Lead 2']
    """
    quantities = _quantities(fields, kind)
    if all(values.ndim == 2 for _, values, _ in quantities):
        fig, images = side_by_side(quantities, limits)
    else:
        fig, images = _in_rows(quantities, limits)
    if points is not None:
        places = np.asarray(points, float)
        if places.shape[-1:] != (2,):
            raise ValueError(f"points has the shape {places.shape}. Give a pair (y, x) for each point.")
        for image in images:
            mark(image.axes, places.reshape(-1, 2))
    return fig


def side_by_side(
    quantities: Sequence[tuple[str, xr.DataArray, str]], limits: tuple[float, float] | None = None
) -> tuple[Figure, list[AxesImage]]:
    """A map for each (label, values, kind). Of (frame, y, x), it shows the first frame on the scale of all."""
    count = len(quantities)
    columns = min(count, 2)
    fig, axes = _axes(-(-count // columns), columns, quantities[0][1], bars=columns)
    images = []
    for ax, (label, values, kind) in zip(axes.flat, quantities, strict=False):
        images.append(_draw(ax, values if values.ndim == 2 else values[0], _scale(values.values, kind, limits)))
        _bar(fig, images[-1], [ax], "", values.values, kind)
        style.title(ax, label)
    for spare in axes.flat[count:]:
        spare.remove()
    return fig, images


def mark(ax: Any, places: np.ndarray) -> None:
    """Dots at `places` (point, 2), which show on any colour."""
    size = float(np.clip(3000 / max(len(places), 1), 2, 16))
    ax.scatter(places[:, 1], places[:, 0], size, style.BLACK, edgecolors="white", linewidths=size / 25)


def _quantities(fields: Any, kind: str | Sequence[str]) -> list[tuple[str, xr.DataArray, str]]:
    named = {fields.name or "": fields} if isinstance(fields, xr.DataArray) else fields
    if not isinstance(named, Mapping) or not all(isinstance(values, xr.DataArray) for values in named.values()):
        raise TypeError(f"fields is a {type(fields).__name__}. Give a DataArray over (y, x), or a mapping of them.")
    kinds = [kind] * len(named) if isinstance(kind, str) else list(kind)
    if not named or len(kinds) != len(named):
        raise ValueError(f"There are {len(named)} fields and {len(kinds)} kinds. Give a field, and a kind for each.")
    for values in named.values():
        if not {"y", "x"} <= set(values.dims) or not values.size:
            raise ValueError(f"A map needs the dimensions y and x, not {dict(values.sizes)}. Use as_field first.")
        if values.ndim > 4 or values.size > _MOST_PANELS * values.sizes["y"] * values.sizes["x"]:
            raise ValueError(f"{dict(values.sizes)} is too many maps. Select at most {_MOST_PANELS}, as with isel.")
    return [
        (str(label), values.transpose(..., "y", "x").compute(), choice("kind", each, list(_COLOURS)))
        for (label, values), each in zip(named.items(), kinds, strict=True)
    ]


def _in_rows(
    quantities: Sequence[tuple[str, xr.DataArray, str]], limits: tuple[float, float] | None
) -> tuple[Figure, list[AxesImage]]:
    """Each quantity starts a new row."""
    widest = max(values.shape[-3] if values.ndim > 2 else 1 for _, values, _ in quantities)
    is_table = any(values.ndim == 4 for _, values, _ in quantities)
    columns = widest if is_table else math.ceil(widest / math.ceil(widest / _MOST_COLUMNS))
    heights = [math.ceil(math.prod(values.shape[:-2]) / columns) for _, values, _ in quantities]
    fig, axes = _axes(sum(heights), columns, quantities[0][1], bars=1)
    images = []
    for (label, values, kind), block in zip(quantities, np.split(axes, np.cumsum(heights)[:-1]), strict=True):
        scale, cells = _scale(values.values, kind, limits), list(np.ndindex(values.shape[:-2]))
        for ax, cell in zip(block.flat, cells, strict=False):
            images.append(_draw(ax, values[cell], scale))
            words = [_words(values[dim][at]) for dim, at in zip(values.dims, cell, strict=False)]
            text = ", ".join(words)
            style.title(ax, text[:1].upper() + text[1:] if text.startswith(tuple(map(str, values.dims))) else text)
            ax.label_outer()
        _bar(fig, images[-1], list(block[:, -1]), label, values.values, kind)
        for spare in block.flat[len(cells) :]:
            spare.set_axis_off()
    return fig, images


def _words(label: xr.DataArray) -> str:
    if label.dtype.kind == "M":
        return str(np.datetime_as_string(label.values, "auto")).replace("T", " ")
    return f"{label.name} {label.item():g}" if label.dtype.kind in "fiu" else str(label.item())


def _axes(rows: int, columns: int, like: xr.DataArray, bars: int) -> tuple[Figure, np.ndarray]:
    """As large as fits the page's width, but no map is taller than 3.4 inches."""
    aspect, margins = _aspect(like), 0.4 + 0.95 * bars + (0.45 if bars > 1 else 0.15) * columns
    height = min((style.WIDTH - margins) / columns * aspect, 3.4)
    width = max(margins + columns * height / aspect, 4.5)
    fig, axes = style.figure(rows, columns, height=height + (0.75 if bars > 1 else 0.4), width=width)
    fig.set_figheight(fig.get_figheight() - (0.6 if bars > 1 else 0.2))
    fig.set_layout_engine("compressed")
    return fig, axes


def _aspect(values: xr.DataArray) -> float:
    """Cells are square, unless that would make a sliver of the map."""
    return float(np.clip(values.sizes["y"] / values.sizes["x"], 1 / _MOST_STRETCH, _MOST_STRETCH))


def _scale(values: np.ndarray, kind: str, limits: tuple[float, float] | None) -> dict[str, Any]:
    known = values[np.isfinite(values)].astype(float)
    low, high = np.quantile(known, [0.0025, 0.9975]) if len(known) else (0.0, 0.0)
    if low == high and len(known):
        low, high = known.min(), known.max()
    if kind == "value" and min(-low, high) > 0.2 * max(-low, high):
        kind = "difference"
    if kind in ("difference", "skill"):
        high = max(abs(low), abs(high))
        high = np.clip(high, _LEAST_SKILL, 1) if kind == "skill" else high or 1
        low = -high
    elif kind == "chance":
        low, high = 0, 1
    elif kind == "size":  # from zero, a nearly even spread would be one dark colour
        low, high = min(low, 0.9 * high) if low > 0.5 * high else 0, high or 1
    elif low == high:
        low, high = low - 1, high + 1
    return {"cmap": colormaps[_COLOURS[kind]].with_extremes(bad=_NO_VALUE), "norm": Normalize(*limits or (low, high))}


def _draw(ax: Axes, values: xr.DataArray, scale: Mapping[str, Any]) -> AxesImage:
    extent = [end for axis in "xy" for end in _ends(values[axis].values)]
    image = ax.imshow(values.values, origin="lower", extent=extent, aspect="auto", interpolation="nearest", **scale)  # type: ignore[arg-type]
    ax.set_box_aspect(_aspect(values))
    ax.set(xlabel="x (cells)", ylabel="y (cells)", autoscale_on=False)
    ax.grid(False)
    ax.spines[:].set(visible=True, color=style.GREY)
    for axis, name in ((ax.xaxis, "x"), (ax.yaxis, "y")):
        axis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
        others = [each for label, each in values.coords.items() if each.dims == (name,) and label != name]
        if others and others[0].dtype.kind in "fiu":
            _label_by(axis, others[0], values[name].values)
    return image


def _label_by(axis: Axis, coordinate: xr.DataArray, cells: np.ndarray) -> None:
    """Ticks at round values of a coordinate such as latitude, which rises to the right or upwards."""
    values = coordinate.values.astype(float)
    if len(values) < 2 or not (np.diff(values) * (values[-1] - values[0]) > 0).all():
        return
    values, cells = (np.insert(each, [0, len(each)], _ends(each)) for each in (values, cells.astype(float)))
    order = np.argsort(values)
    ticks = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(*values[order[[0, -1]]]))
    ticks = ticks[(ticks >= values.min()) & (ticks <= values.max())]
    labels = [f"{round(tick, 12) + 0:.8g}".replace("-", "−") for tick in ticks]
    axis.set_ticks(np.interp(ticks, values[order], cells[order]), labels)
    unit = str(coordinate.attrs.get("units", ""))
    unit = {"degrees_north": "°N", "degrees_east": "°E"}.get(unit, unit)
    axis.set_label_text(style.plain(f"{coordinate.name} ({unit})" if unit else str(coordinate.name)))
    axis.set_inverted(bool(values[0] > values[-1]))


def _ends(cells: np.ndarray) -> tuple[float, float]:
    half = (cells[-1] - cells[0]) / (len(cells) - 1) / 2 if len(cells) > 1 else 0.5
    return cells[0] - half, cells[-1] + half


def _bar(fig: Figure, image: AxesImage, axes: list[Axes], label: str, values: np.ndarray, kind: str) -> None:
    """An arrow at an end says that some values lie beyond it."""
    below, above = bool((values < image.norm.vmin).any()), bool((values > image.norm.vmax).any())
    extend = ("neither", "min", "max", "both")[below + 2 * above]
    bar = fig.colorbar(image, ax=axes, pad=0.03, aspect=16 * len(axes), extend=extend, label=style.plain(label))
    bar.ax.tick_params(color=style.GREY, labelsize=9)
    if kind in ("chance", "skill"):
        bar.ax.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        bar.ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
