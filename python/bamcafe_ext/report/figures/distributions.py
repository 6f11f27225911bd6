"""Forecast densities."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.figure import Figure

from bamcafe_ext.report.figures import style
from bamcafe_ext.report.figures.inputs import choose, choose_leads, require

_DASHES = ("-", "--", "-.", ":")


def densities(
    pdf: xr.DataArray,
    variables: Sequence[str] | None = None,
    leads: Sequence[int] | None = None,
    *,
    units: Mapping[str, str] | None = None,
) -> Figure:
    """The forecast density at a few leads, one panel for each variable.

    Parameters
    ----------
    pdf : DataArray (x, lead, variable) or (point, lead, variable)
        The result of `Forecast.pdf`. Over ``point``, its coordinate ``x`` may differ by variable and by lead.
    variables, leads : sequence, optional
        By default the first six variables, and four leads from the first to the last.
    units : mapping, optional
        A unit for each variable.
    """
    pdf = require("pdf", pdf, "point" if "point" in getattr(pdf, "dims", ()) else "x", "lead", "variable")
    if "x" not in pdf.coords:
        raise ValueError("pdf does not say where it was evaluated. Add the values with pdf.assign_coords(x=...).")
    chosen, shown = choose(pdf, "variable", variables, 6), choose_leads(pdf, leads, 4)
    shades = colormaps["viridis"](np.linspace(0.05, 0.75, len(shown)))
    fig, axes = style.panels(len(chosen), 2 if len(chosen) in (2, 4) else 3, height=2.6)
    for ax, variable in zip(axes, chosen, strict=True):
        for index, lead in enumerate(shown):
            curve = pdf.sel(variable=variable, lead=lead)
            dashes = _DASHES[index % len(_DASHES)]
            ax.plot(curve["x"].values, curve.values, color=shades[index], linestyle=dashes, label=_lead_label(curve))
            ax.fill_between(curve["x"].values, curve.values, color=shades[index], alpha=0.08, linewidth=0)
        unit = (units or {}).get(variable)
        ax.set_xlabel(style.label(variable, units))
        ax.set_ylabel(style.plain(f"Density (per {unit})") if unit else "Density")
        ax.set_ylim(bottom=0)
        ax.margins(x=0)
    return style.finished(fig)


def _lead_label(curve: xr.DataArray) -> str:
    text = f"lead {curve['lead'].item():g}"
    if "valid_time" not in curve.coords:
        return text
    time = curve["valid_time"].values
    if time.dtype.kind != "M":
        return f"{text} (t = {time:.8g})"
    return f"{text} ({pd.Timestamp(time[()]).strftime('%Y-%m-%d %H:%M').removesuffix(' 00:00')})"
