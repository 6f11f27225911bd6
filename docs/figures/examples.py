"""Draw the pictures of the worked examples, beside this file, from the records in a folder.

    python docs/figures/examples.py examples/data [measles] [river] [enso]

The parameters are those that the examples' hindcasts calibrate on their training periods.
"""

import sys
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import bamcafe_ext as bc
from bamcafe_ext import plots
from bamcafe_ext.cli.configuration.setup import Setup
from bamcafe_ext.plots import style

HERE = Path(__file__).parent
EXAMPLES = HERE.parents[1] / "examples"
LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]


def example(name: str, table: pd.DataFrame, column: str, until: str, leads: int, **parameters: float) -> Any:
    model = Setup.load(EXAMPLES / f"{name}.toml").model.replace(**parameters)
    inputs = table.drop(columns=column)
    training, whole = (bc.Observations(part[[column]], inputs=inputs) for part in (table[:until], table))
    return bc.Forecaster(model, leads, seed=0).fit(training), whole


def measles(table: pd.DataFrame) -> None:
    fitted = {"R0": 43, "amplitude": 0.271, "reported": 0.562, "size": 71.7, "contact": 0.529, "drift_S": 0.0139}
    forecaster, whole = example("measles", table, "cases", "1958", 26, **fitted)
    fans = forecaster.hindcast(whole, table["1958-12-26":"1964-06"].index[::26]).quantile(LEVELS).sel(variable="cases")
    figure, ((ax,),) = style.figure(height=2.8)
    for fan in fans.transpose("init", ...):
        plots.draw_fan(ax, fan)
    ax.plot(table["1958":"1964"]["cases"], **style.line("observed", markersize=1.8))
    style.time_axis(ax, table.index.values)
    ax.set_ylabel("Cases per week")
    style.finished(figure).savefig(HERE / "measles.png", dpi=130)
    hidden = plots.recovered(forecaster.posterior, ["cases", "S"], table[:"1958"][["cases"]])
    hidden.savefig(HERE / "measles-hidden.png", dpi=130)


def river(table: pd.DataFrame) -> None:
    fitted = {"capacity": 264, "shape": 2.96, "fast": 0.0885, "slow": 0.00604, "routing": 0.623}
    forecaster, whole = example("river", table, "flow", "1985", 7, **fitted, storm=0.833, spread=0.96, gauge=0.0321)
    spring = table["1987-02-01":"1987-04-30"]
    fans = forecaster.hindcast(whole, spring.index[:-7:7]).quantile(LEVELS).sel(variable="flow")
    figure, ((rain,), (ax,)) = style.figure(2, height=1.8, sharex=True)
    rain.get_gridspec().set_height_ratios([1, 2.4])
    rain.bar(spring.index, spring["rain"], color=style.GREY)
    for fan in fans.transpose("init", ...):
        plots.draw_fan(ax, fan)
    ax.plot(spring["flow"], **style.line("observed"))
    style.time_axis(ax, spring.index.values)
    rain.set_ylabel("Rain and melt\n(mm/day)")
    ax.set_ylabel("Flow (mm/day)")
    style.finished(figure).savefig(HERE / "river.png", dpi=130)

    forecaster.update(bc.Observations(table[:"1987-03-10"][["flow"]], inputs=table[["rain", "pet"]]))
    figure, (axes,) = style.figure(1, 2, height=2.4, sharey=True)
    for ax, (title, storm) in zip(axes, {"A dry week": 0.0, "20 mm on each of two days": 20.0}.items(), strict=True):
        week = pd.DataFrame({"rain": storm * np.array([0, 1, 1, 0, 0, 0, 0])}, pd.date_range("1987-03-11", periods=7))
        plots.draw_fan(ax, forecaster.forecast(inputs=week).quantile(LEVELS).sel(variable="flow"))
        style.time_axis(ax, week.index.values)
        style.title(ax, title)
    axes[0].set_ylabel("Flow (mm/day)")
    style.finished(figure).savefig(HERE / "river-what-if.png", dpi=130)


def enso(table: pd.DataFrame) -> None:
    wanted = tomllib.loads((EXAMPLES / "enso-indices.toml").read_text(encoding="utf-8"))["discover"]
    effects: xr.DataArray = bc.discover(
        None, bc.Observations(table[:"2001"], table.std() / 10), **wanted, seed=0
    ).couplings
    plots.couplings(effects, "month").savefig(HERE / "couplings.png", dpi=130)


if __name__ == "__main__":
    folder, *names = sys.argv[1:]
    for draw in (each for each in (measles, river, enso) if each.__name__ in names or not names):
        draw(pd.read_csv(Path(folder, f"{draw.__name__}.csv"), index_col=0, parse_dates=True))
