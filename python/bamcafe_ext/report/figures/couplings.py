"""The terms that `discover` found."""

import calendar
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from bamcafe_ext.report.figures import style

_MOST_LABELLED, _MOST_CURVES = 150, 6
_COLOURS = (style.BLUE, style.VERMILION, style.GREEN, style.ORANGE, style.PURPLE, style.BLACK)
_DASHES = ("-", "--", "-.", ":")


def couplings(effects: xr.DataArray, time_unit: str | None = None) -> Figure:
    """How strongly each term drives each equation, and how the most seasonal of them go through the year.

    Parameters
    ----------
    effects : DataArray (equation, term, month)
        The ``couplings`` of a result of `discover`.
    time_unit : str, optional
        The model's.
    """
    if not effects.size:
        raise ValueError("No term that depends on a variable was added, so there is no coupling to draw.")
    mean, swing = effects.mean("month").values, effects.std("month").to_series().dropna()
    seasonal = swing[swing > 1e-9 * np.nanmax(np.abs(effects))].nlargest(_MOST_CURVES).index
    heights = [min(0.9 + 0.3 * len(mean), 7), 2.4][: 1 + bool(len(seasonal))]
    fig, axes = style.figure(len(heights), height=sum(heights) / len(heights))
    axes[0, 0].get_gridspec().set_height_ratios(heights)
    ax, quantity = axes[0, 0], f"Effect (spreads per {time_unit or 'unit of time'})"

    reach = np.nanmax(np.abs(mean)) or 1
    image = ax.imshow(mean, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto")
    fig.colorbar(image, ax=ax, label=quantity.replace(" (", "\n("), aspect=6 * heights[0])
    terms = [style.plain(term if len(term) < 24 else f"{term[:22]}…") for term in effects["term"].values.tolist()]
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if len(terms) > 6 else {}
    ax.set_xticks(range(len(terms)), terms, **slant)
    ax.set_yticks(range(len(mean)), map(style.plain, effects["equation"].values))
    ax.set(xlabel="Term", ylabel="Equation")
    ax.grid(False)
    for row, column in np.argwhere(~np.isnan(mean)) if mean.size <= _MOST_LABELLED and len(terms) <= 14 else ():
        value = mean[row, column]
        text = f"{value:.{max(1 - int(np.floor(np.log10(reach))), 0)}f}"
        text = text.replace("-", "−") if float(text) else "0"
        ax.text(column, row, text, ha="center", va="center", fontsize=8, color="w" if abs(value) > 0.6 * reach else "k")
    style.title(ax, "Mean over the year" if len(seasonal) else "Added terms")

    for number, (equation, term) in enumerate(seasonal):
        look: dict[str, Any] = {"color": _COLOURS[number], "linestyle": _DASHES[number % len(_DASHES)]}
        axes[1, 0].plot(
            effects["month"], effects.loc[equation, term], label=style.plain(f" {term} on {equation}"), **look
        )
    if len(seasonal):
        ax = axes[1, 0]
        ax.axhline(0, color=style.GREY, linewidth=0.8)
        ax.set_xticks(range(1, 13), calendar.month_abbr[1:])
        ax.set(xlabel="Month", ylabel=quantity.replace(" (", "\n("), xlim=(1, 12))
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.25), ncols=3, frameon=False, fontsize=9)
        style.title(ax, "The terms that change most with the season")
    return fig
