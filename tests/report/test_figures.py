"""Figures, by the numbers that they draw."""

import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from bamcafe_ext import plots
from bamcafe_ext.forecasting.forecast import Forecast

NAME = r"$\nosuchsymbol$"  # drawing fails if this is read as a formula
NAMES = ["T", NAME]
MONTHS = pd.date_range("2020-01-01", periods=60, freq="MS").values


def forecast(times=MONTHS):
    rng = np.random.default_rng(0)
    labels = {"lead": np.arange(1, 7), "variable": NAMES, "valid_time": ("lead", times[-6:])}
    components = xr.DataArray(rng.normal(size=(6, 5, 2)), labels, ("lead", "member", "variable"))
    return Forecast(components, xr.DataArray(rng.normal(size=(30, 6, 2)), dims=("residual", "lead", "variable")))


def scores():
    coords = {"system": ["bamcafe", "_" + NAME], "lead": [1, 2, 4], "variable": NAMES}
    table = xr.DataArray(np.arange(12.0).reshape(2, 3, 2), coords)
    return xr.Dataset({"rmse": table, "corr": table / 12})


def lines(ax, label):
    return [line for line in ax.lines if line.get_label() == label]


def extent(band):
    heights = band.get_paths()[0].vertices[:, 1]
    return heights.min(), heights.max()


def render(figure):
    figure.set_layout_engine("none")  # the layout takes most of the time, and parses no further text
    figure.savefig(io.BytesIO(), format="raw", dpi=20)


@pytest.mark.parametrize("times", [MONTHS, 0.05 * np.arange(60)])
def test_a_fan_has_the_quantiles_and_only_the_recent_past(times):
    quantiles = forecast(times).quantile([0.05, 0.25, 0.5, 0.75, 0.95])
    record = pd.DataFrame({"T": np.arange(60.0)}, times)
    figure = plots.fan_chart(quantiles, past=record.iloc[:54], truth=record, units={"T": "°C"})
    top, bottom = figure.axes
    expected = quantiles.sel(variable="T").values
    np.testing.assert_array_equal(lines(top, "forecast median")[0].get_ydata(), expected[2])
    assert {band.get_label(): extent(band) for band in top.collections} == {
        "90% interval": (expected[0].min(), expected[4].max()),
        "50% interval": (expected[1].min(), expected[3].max()),
    }
    np.testing.assert_array_equal(lines(top, "observed")[0].get_ydata(), np.arange(42, 54))
    assert lines(top, "truth")[0].get_ydata()[-1] == 59
    assert top.get_ylabel() == "T (°C)" and not lines(bottom, "observed")
    render(figure)


def test_a_forecast_plots_itself_even_at_one_lead():
    whole = forecast()
    (ax,) = Forecast(whole.components.isel(lead=[0]), whole.residuals.isel(lead=[0])).plot(["T"]).axes
    ends = ax.collections[0].get_segments()[0][:, 1]
    np.testing.assert_allclose(ends, whole.quantile([0.05, 0.95]).sel(lead=1, variable="T"))


def test_densities_on_a_grid_for_each_variable_enclose_an_area_of_one():
    grid = xr.DataArray(np.linspace([-9, -12], [9, 12], 200), {"variable": NAMES}, ("point", "variable"))
    figure = plots.densities(forecast().pdf(grid), leads=[1, 6])
    for ax, end in zip(figure.axes, (9, 12), strict=True):
        assert [line.get_label() for line in ax.lines] == ["lead 1 (2024-07-01)", "lead 6 (2024-12-01)"]
        x, density = ax.lines[1].get_data()
        assert x[-1] == end and np.trapezoid(density, x) == pytest.approx(1, abs=1e-3)
    render(figure)


def test_recovered_shows_the_last_rows_with_a_90_percent_band():
    mean = xr.DataArray(np.arange(120.0).reshape(60, 2), {"time": MONTHS, "variable": NAMES})
    posterior = xr.Dataset({"smoothed_mean": mean, "smoothed_std": 0 * mean + 2, "samples": mean.expand_dims("member")})
    figure = plots.recovered(posterior, observations=mean.to_pandas()[["T"]], truth=mean, rows=10)
    low, high = stats.norm.ppf([0.05, 0.95], [100, 118], 2)
    assert extent(figure.axes[0].collections[0]) == pytest.approx((low, high), abs=1e-3)
    assert {len(line.get_xdata()) for line in figure.axes[0].lines} == {10}
    assert "not observed" in figure.axes[1].get_title("left")
    render(figure)


def test_the_training_curve_marks_each_best_epoch():
    loss = xr.DataArray([[3, 1, 2, np.nan], [4, 3, 2, 1.5]], dims=("network", "epoch"))
    (ax,) = plots.training_curve(xr.Dataset({"training_loss": loss / 2, "validation_loss": loss})).axes
    assert [dot.get_xydata().tolist() for dot in lines(ax, "best epoch")] == [[[2, 1]], [[4, 1.5]]]


def test_skill_draws_each_system_with_its_interval():
    table = scores()
    figure = plots.skill(table, ["rmse"], [NAME], lower=table - 1, upper=(table + 2).isel(system=[0]))
    (ax,) = figure.axes
    assert [line.get_ydata().tolist() for line in ax.lines] == [[1, 3, 5], [7, 9, 11]]
    assert [extent(band) for band in ax.collections] == [(0, 7)]
    assert len(figure.legends[0].get_texts()) == 2
    render(figure)


def test_rank_histograms_give_shares_of_the_starts_that_have_a_truth():
    pit = xr.DataArray([0, 0.1, 0.3, 1, np.nan], dims="init").expand_dims(lead=[1], variable=[NAME])
    figure = plots.rank_histograms(pit, bins=4)
    assert [bar.get_height() for bar in figure.axes[0].patches] == [50, 25, 0, 25]
    render(figure)


def test_innovations_with_gaps_show_their_autocorrelation():
    rng = np.random.default_rng(1)
    noise = rng.normal(size=(2001, 5))
    values = np.where(rng.random((2000, 5)) < 0.3, np.nan, noise[1:] + noise[:-1])  # 0.5 at lag 1, then 0
    values[:, 4] = np.nan
    normalised = xr.DataArray(values, {"observed": [*"abcd", NAME]}, ("time", "observed"))
    _, right = plots.innovations(normalised, lags=3).axes
    # Four standard errors, for about 4,000 pairs.
    np.testing.assert_allclose(right.lines[0].get_ydata(), [0.5, 0, 0], atol=4 * (1.5 / 4000) ** 0.5)
    render(plots.innovations(normalised, [NAME]))


@pytest.mark.parametrize(
    "together",
    [
        "perfect-true-start perfect 1lyr bamcafe-1lyr sp bamcafe-sp bamcafe-calibrated truth observed",
        "perfect ou bamcafe-ou bamcafe-ou-mean truth observed",
        "bamcafe physics autoregression persistence climatology truth observed",
    ],
)
def test_systems_that_share_a_figure_look_different(together):
    looks = [plots.style.SYSTEMS[name] for name in together.split()]
    assert len({(look["color"], look["linestyle"]) for look in looks}) == len(looks)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: forecast().plot(["sst"]), ValueError, "no variable 'sst'"),
        (lambda: plots.fan_chart(forecast().mean()), ValueError, "quantile"),
        (lambda: plots.fan_chart(forecast().quantile([0.1, 0.2]), ["T"]), ValueError, "central interval"),
        (lambda: plots.fan_chart(forecast().quantile(0.5), ["T"], pd.DataFrame({"T": [1.0]})), TypeError, "dates"),
        (lambda: plots.skill(scores(), ["crps"]), ValueError, "no 'crps'"),
        (lambda: plots.skill(scores(), lower=scores()), ValueError, "both"),
    ],
)
def test_bad_arguments_name_the_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_matplotlib_comes_only_with_plots_and_keeps_its_state():
    code = """
import sys, bamcafe_ext.verification, bamcafe_ext.report
assert not {"torch", "matplotlib", "scipy.stats"} & set(sys.modules)
import matplotlib
before = dict(dict.items(matplotlib.rcParams))
from bamcafe_ext.plots.style import BLUE
from bamcafe_ext.plots import style
import bamcafe_ext.plots.style
assert bamcafe_ext.plots.style is style and style.BLUE == BLUE
assert style.figure()[0]._repr_png_().startswith(b"\\x89PNG")
assert "matplotlib.pyplot" not in sys.modules and before == dict(dict.items(matplotlib.rcParams))
"""
    subprocess.run([sys.executable, "-c", code], check=True)
