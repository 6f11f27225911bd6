"""speed.png and scaling.png."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from bamcafe_ext.plots import style
from speed.measure import Result
from speed.tables import duration, figure
from speed.targets import RACES, like_for_like

HEADLINE = ("lorenz96", "triad-large", "sqrt-24", "sqrt-300", "particles")
_AXES = {
    "members": "Members",
    "sites": "Sites",
    "points": "Points of a grid",
    "lag": "Lag (rows)",
    "rows": "Record length (rows)",
}
_LINES = {
    "simulate": {"color": style.BLUE, "marker": "o"},
    "localised smoother": {"color": style.VERMILION, "marker": "s"},
    "typed grid": {"color": style.BLUE, "marker": "^"},
    "gyre": {"color": "#009E73", "marker": "v"},
    "scattered smoother": {"color": style.VERMILION, "marker": "D"},
    "fit and forecast": {"color": "#7B3294", "marker": "P"},
}
_PLAIN = FuncFormatter(lambda value, _: figure(value))


def speed(races: Result, caption: str) -> Figure:
    """One bar for each contender, on one logarithmic axis of time."""
    shown = {}
    for race in (race for race in HEADLINE if race in races):
        names = [name for name in races[race] if name != "BAMCAFE, one thread"]
        matched = [name for name in names if "matched" in name]
        for kind, some in (("Gaussian", [name for name in names if name not in matched]), ("matched", matched)):
            if some:
                shown[RACES[race] + (f": {kind} increments" if matched else "")] = {n: races[race][n] for n in some}
    heights = [len(times) + 0.3 for times in shown.values()]
    chart, axes = style.figure(len(shown), height=0.25 * sum(heights) / len(shown) + 0.35, sharex=True)
    axes[0, 0].get_gridspec().set_height_ratios(heights)
    for ax, (title, times) in zip(axes.flat, shown.items(), strict=True):
        _bars(ax, times)
        style.title(ax, title)
    seconds = [entry["seconds"] for times in shown.values() for entry in times.values()]
    axes[-1, 0].set(xscale="log", xlim=(min(seconds) / 3, max(seconds) * 40), xlabel="Seconds (logarithmic axis)")
    axes[-1, 0].xaxis.set_major_formatter(_PLAIN)
    key = "A ratio is to BAMCAFE in the same panel and precision, except that pypomp's is float32 against float64."
    key += "\nnumba SIMD has a vector sampler written for this benchmark; plain numba uses a built-in one."
    chart.supxlabel(f"{key}\nHatched: timed on a slice of the job, and scaled. {caption}", fontsize=8, color=style.GREY)
    return chart


def _bars(ax: Axes, times: Result) -> None:
    for name, entry in sorted(times.items(), key=lambda item: -item[1]["seconds"]):
        ours, seconds = name.startswith("BAMCAFE"), entry["seconds"]
        look = {"color": style.BLUE if ours else "#A8A8A8", "hatch": "///" if entry["note"] else None}
        bar = ax.barh(name, seconds, height=0.72, edgecolor="white", **look)
        ratio = "" if ours else f" ({figure(like_for_like(times, name))}× as long)"
        ax.bar_label(bar, [duration(seconds) + ratio], padding=4, fontsize=9, fontweight="bold" if ours else "normal")
    ax.grid(axis="y", visible=False)
    ax.tick_params(axis="y", length=0)


def scaling(sweeps: list[Result]) -> Figure:
    """Time above memory, with a column for each thing that varies."""
    chart, axes = style.figure(2, len(_AXES), height=2.5, width=12, sharex="col", sharey="row")
    for sweep in sweeps:
        column, sizes = axes[:, list(_AXES).index(sweep["varied"])], sweep["sizes"]
        for ax, values in zip(column, (sweep["seconds"], sweep["megabytes"]), strict=True):
            ax.loglog(sizes, values, label=sweep["job"], markersize=4, nonpositive="mask", **_LINES[sweep["job"]])
            linear = [values[-1] * size / sizes[-1] for size in sizes]
            ax.plot(sizes, linear, ":", color=style.GREY, label="proportional growth", zorder=1)
    for ax, label in zip(axes[1], _AXES.values(), strict=True):
        ax.set_xlabel(label)
        low, high = ax.get_xlim()
        ax.xaxis.set_major_locator(LogLocator(subs=(1,) if high > 50 * low else (1, 3)))
    for axis in (axis for ax in axes.flat for axis in (ax.xaxis, ax.yaxis)):
        axis.set_major_formatter(_PLAIN)
        axis.set_minor_formatter(NullFormatter())
    axes[0, 0].yaxis.set_major_locator(LogLocator(subs=(1, 3)))
    axes[0, 0].set_ylabel("Time (s)")
    axes[1, 0].set_ylabel("Peak memory added (MB)")
    style.legend(chart)
    return chart
