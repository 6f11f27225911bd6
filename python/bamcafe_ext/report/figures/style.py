"""The look that all figures share: grids of axes, labels, and one line style for each system."""

import io
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, SKY, GREEN, ORANGE, VERMILION, PURPLE = "#0072B2", "#56B4E9", "#009E73", "#E69F00", "#D55E00", "#CC79A7"
BLACK, GREY, PALE = "#000000", "#6B6B6B", "#E6E6E6"
WIDTH = 8.0  # inches

# A model alone is dashed, and the network that learns from it is solid, in a darker shade of the same hue.
SYSTEMS: Mapping[str, Mapping[str, Any]] = {
    "perfect-true-start": {"color": GREY, "linestyle": ":"},
    "perfect": {"color": GREY, "linestyle": "-", "linewidth": 2.6},
    "1lyr": {"color": ORANGE, "linestyle": "--"},
    "bamcafe-1lyr": {"color": VERMILION, "linestyle": "-"},
    "sp": {"color": SKY, "linestyle": "--"},
    "bamcafe-sp": {"color": BLUE, "linestyle": "-"},
    "bamcafe-calibrated": {"color": GREEN, "linestyle": "-."},
    "ou": {"color": ORANGE, "linestyle": "--"},
    "bamcafe-ou": {"color": BLUE, "linestyle": "-"},
    "bamcafe-ou-mean": {"color": PURPLE, "linestyle": "-."},
    "bamcafe": {"color": BLUE, "linestyle": "-"},
    "network": {"color": SKY, "linestyle": (0, (3, 1))},
    "physics": {"color": ORANGE, "linestyle": "--"},
    "autoregression": {"color": GREEN, "linestyle": "-."},
    "persistence": {"color": PURPLE, "linestyle": (0, (6, 1.5, 1, 1.5, 1, 1.5))},
    "climatology": {"color": GREY, "linestyle": ":"},
    "truth": {"color": BLACK, "linestyle": "-", "linewidth": 1.1},
    "observed": {"color": VERMILION, "linestyle": "none", "marker": "o", "markersize": 2.8},
}
_SPARE_COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, BLACK)
_SPARE_DASHES = ((0, (8, 2)), (0, (2, 1)), (0, (4, 3)), (0, (8, 2, 2, 2)), (0, (1, 1, 1, 3)))


class _NotebookFigure(Figure):
    def _repr_png_(self) -> bytes:
        """Without pyplot, a notebook has no other way to show the figure."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def figure(
    rows: int = 1,
    columns: int = 1,
    *,
    height: float = 2.3,
    width: float = WIDTH,
    sharex: Any = False,
    sharey: Any = False,
) -> tuple[Figure, np.ndarray]:
    """A figure and its axes, always as a (row, column) array. `height` is that of one row, in inches."""
    result = _NotebookFigure(figsize=(width, rows * height + 0.7), layout="constrained", facecolor="white")
    axes = result.subplots(rows, columns, sharex=sharex, sharey=sharey, squeeze=False)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
        ax.spines[["left", "bottom"]].set_color(GREY)
        ax.tick_params(color=GREY, labelsize=9)
        ax.grid(color=PALE, linewidth=0.6)
        ax.set_axisbelow(True)
    return result, axes


def panels(count: int, columns: int = 2, *, height: float = 2.5) -> tuple[Figure, list[Axes]]:
    """A figure with `count` axes in reading order, at most `columns` to a row."""
    columns = min(count, columns)
    result, axes = figure(-(-count // columns), columns, height=height)
    for spare in axes.flat[count:]:
        spare.remove()
    return result, list(axes.flat[:count])


def line(system: str, **changes: Any) -> dict[str, Any]:
    """The keywords of ``Axes.plot`` for a system, with its label. Any other name has a fixed style too."""
    code = zlib.crc32(str(system).encode())
    spare = {"color": _SPARE_COLOURS[code % len(_SPARE_COLOURS)], "linestyle": _SPARE_DASHES[code % len(_SPARE_DASHES)]}
    # matplotlib leaves a label that starts with an underscore out of the legend.
    name = f" {system}" if str(system).startswith("_") else system
    return {"linewidth": 1.7, "label": plain(name), **SYSTEMS.get(system, spare), **changes}


def colour(system: str) -> str:
    """The colour of a system."""
    return str(line(system)["color"])


def plain(text: Any) -> str:
    """`text`, escaped so that matplotlib draws it as it stands and not as a formula."""
    return str(text).replace("$", r"\$")


def label(variable: Any, units: Mapping[str, str] | None = None, quantity: str | None = None) -> str:
    """An axis label such as ``T (°C)``, or ``RMSE (°C)`` for a `quantity` in the variable's unit."""
    name, unit = quantity or variable, (units or {}).get(variable)
    return plain(f"{name} ({unit})" if unit else name)


def title(ax: Axes, text: Any) -> None:
    """Name one panel."""
    ax.set_title(plain(text), loc="left", fontsize=10, fontweight="bold")


def time_axis(ax: Axes, times: ArrayLike, unit: str | None = None) -> None:
    """Label the horizontal axis for `times`, which are dates, or numbers in `unit`."""
    if np.asarray(times).dtype.kind == "M":
        locator = AutoDateLocator(minticks=4, maxticks=9)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, offset_formats=["", "", "%Y", *["%d %b %Y"] * 3]))
        ax.set_xlabel("Date")
    else:
        ax.ticklabel_format(axis="x", useOffset=False)
        ax.set_xlabel(plain(f"Time ({unit or 'model units'})"))


def finished(fig: Figure) -> Figure:
    """`fig`, with its vertical labels in line and its legend."""
    fig.align_ylabels()
    legend(fig)
    return fig


def whole_ticks(ax: Axes) -> None:
    """Put the horizontal ticks on whole numbers."""
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def legend(fig: Figure, columns: int | None = None) -> None:
    """One legend above all the panels, with each label once."""
    entries: dict[str, Any] = {}
    for ax in fig.axes:
        for handle, text in zip(*ax.get_legend_handles_labels(), strict=True):
            entries.setdefault(text, handle)
    if not entries:
        return
    # An entry takes about 0.6 inches for its line, and 0.075 for each letter.
    widths = [0.6 + 0.075 * len(text) for text in entries]
    fitting = len(widths) if sum(widths) < fig.get_figwidth() else max(1, int(fig.get_figwidth() / max(widths)))
    rows = -(-len(widths) // fitting)
    look: dict[str, Any] = {"frameon": False, "fontsize": 9, "handlelength": 2.6, "columnspacing": 1.3}
    columns = columns or -(-len(widths) // rows)
    fig.legend(list(entries.values()), list(entries), loc="outside upper center", ncols=columns, **look)
