"""The mixture, against the list of all its atoms."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from bamcafe_ext.forecasting.forecast import Forecast


def make(seed=0, starts=2, members=7, rows=60, scaled=True, rounded=False):
    rng = np.random.default_rng(seed)
    shape = (starts, 3, members, 2)
    coords = {"init": np.arange(starts), "lead": [1, 2, 5], "variable": ["T", "h"]}
    components = xr.DataArray(rng.normal(size=shape), coords, ("init", "lead", "member", "variable"))
    components = components.assign_coords(valid_time=components["init"] + 1.0 * components["lead"])
    residuals = xr.DataArray(rng.gamma(2, size=(rows, 3, 2)) - 1.5, dims=("residual", "lead", "variable"))
    scale = components.copy(data=rng.uniform(0.2, 2, shape))
    if rounded:  # many ties, and scales of zero
        components, residuals, scale = components.round(), residuals.round(), scale.round()
    return Forecast(components, residuals, scale if scaled else None, {"seed": 3})


def all_atoms(forecast):
    scale = 1 if forecast.scale is None else forecast.scale.astype(float)
    atoms = forecast.components.astype(float) + scale * forecast.residuals.astype(float)
    return atoms.stack(atom=("member", "residual"), create_index=False)


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 999), st.integers(1, 9), st.integers(1, 70), st.booleans(), st.booleans(), st.floats(0, 1))
def test_summaries_equal_those_of_all_the_atoms(seed, members, rows, scaled, rounded, q):
    forecast = make(seed, 2, members, rows, scaled, rounded)
    atoms = all_atoms(forecast)
    close = {"rtol": 1e-12, "atol": 1e-12}
    np.testing.assert_allclose(forecast.mean(), atoms.mean("atom"), **close)
    np.testing.assert_allclose(forecast.std(), atoms.std("atom"), **close)
    np.testing.assert_allclose(forecast.quantile([0, q, 0.5, 1]), np.quantile(atoms, [0, q, 0.5, 1], -1), **close)
    x = atoms.isel(atom=seed % atoms.sizes["atom"])  # exactly on an atom, where ≤ and < differ
    np.testing.assert_array_equal(forecast.cdf(x), (atoms <= x).mean("atom"))
    np.testing.assert_array_equal(forecast.probability(above=x), (atoms > x).mean("atom"))
    np.testing.assert_array_equal(forecast.probability(below=x), (atoms < x).mean("atom"))
    np.testing.assert_array_equal(forecast.probability(x - 1, x), ((atoms > x - 1) & (atoms < x)).mean("atom"))


@pytest.mark.parametrize(("centre", "size"), [(300, 0.01), (1e14, 1e12), (0, 1e-20)])
def test_single_precision_parts_lose_nothing_more(centre, size):
    base = make()
    parts = (centre + size * base.components, size * base.residuals, base.scale)
    forecast = Forecast(*(part.astype("float32") for part in parts))
    atoms = all_atoms(forecast)
    np.testing.assert_allclose(forecast.std(), atoms.std("atom"), rtol=1e-9)
    np.testing.assert_allclose(forecast.quantile(0.3), np.quantile(atoms, 0.3, -1), rtol=0, atol=1e-9 * size)
    # Storing 300 in single precision moves a component by up to 0.0015 of the size.
    np.testing.assert_allclose(forecast.pdf(centre) * size, base.pdf(0), atol=0.003)


def test_density_is_a_gaussian_kernel_estimate_and_the_mode_is_its_peak():
    forecast = make(starts=1, members=50, rows=1000)
    cell = {"init": 0, "lead": 5, "variable": "h"}
    atoms = all_atoms(forecast).sel(cell).values
    bandwidth = 0.9 * min(atoms.std(), stats.iqr(atoms) / 1.349) * 1000**-0.2
    x = np.linspace(-6, 20, 261)
    expected = stats.gaussian_kde(atoms, bandwidth / atoms.std())(x)
    density = forecast.pdf(x).sel(cell)
    # A random third of the atoms would err by 0.002 at the peak, and a stratified third errs less.
    np.testing.assert_allclose(density, expected, atol=0.004)
    assert density.integrate("x") == pytest.approx(1, abs=1e-3)
    assert forecast.pdf(forecast.mode()).sel(cell) >= density.max() * (1 - 1e-4)


def test_a_forecast_with_no_spread_is_a_point():
    base = make()
    forecast = Forecast(0 * base.components + 2, 0 * base.residuals)
    assert (forecast.mode() == 2).all() and (forecast.quantile(0.9) == 2).all() and (forecast.pdf(1) == 0).all()


def test_a_draw_takes_one_member_and_one_row_for_all_leads_and_variables():
    forecast = make(members=3, rows=4)
    draws = forecast.sample(2400, seed=1)
    matches = (draws == all_atoms(forecast)).all(["lead", "variable"])
    assert (matches.sum("atom") == 1).all()
    assert stats.chisquare(matches.sum(["init", "member"])).pvalue > 1e-3


def test_the_recorded_seed_repeats_a_draw():
    forecast = make()
    draws = forecast.sample(5)
    xr.testing.assert_identical(draws, forecast.sample(5, seed=draws.attrs["seed"]))
    assert draws.attrs["forecast_seed"] == 3
    assert not draws.equals(forecast.sample(5))


def test_arguments_broadcast_by_name_and_results_keep_their_labels():
    many = make()
    forecast = Forecast(many.components.isel(init=1).T, many.residuals, many.scale.isel(init=1), many.attrs)
    limits = xr.DataArray([[1.0, 0.0], [2.0, np.nan]], {"case": ["a", "b"], "variable": ["h", "T"]})
    result = forecast.cdf(limits)
    assert result.dims == ("case", "lead", "variable")
    np.testing.assert_array_equal(result.sel(case="b", variable="h"), many.cdf(2).sel(init=1, variable="h"))
    assert result.sel(case="b", variable="T").isnull().all()
    assert forecast.probability(above=[0, 1])["x"].values.tolist() == [0, 1]
    np.testing.assert_array_equal(forecast.probability([0, 1], [1, 2])[1], forecast.probability(1, 2))
    assert forecast.quantile(0.5).dims == ("lead", "variable")
    for result in (forecast.mean(), forecast.mode(), forecast.pdf([0, 1]), forecast.probability(0, 1)):
        assert result["valid_time"].values.tolist() == [2, 3, 6]
        assert result.attrs == {"seed": 3}


def test_a_dated_forecast_survives_a_file(tmp_path):
    base = make()
    dates = pd.date_range("2025-09-01", periods=3, freq="MS")
    components = base.components.isel(init=0, drop=True).assign_coords(valid_time=("lead", dates))
    forecast = Forecast(components, base.residuals, attrs={"seed": 2**62, "step": None, "settings": {"lag": 16}})
    forecast.to_dataset().to_netcdf(tmp_path / "forecast.nc")
    saved = xr.load_dataset(tmp_path / "forecast.nc")
    np.testing.assert_array_equal(Forecast(saved["components"], saved["residuals"]).std(), saved["std"])
    np.testing.assert_array_equal(saved["quantiles"].sel(quantile=0.95), forecast.quantile(0.95))
    assert saved.attrs["seed"] == 2**62
    assert "2025-09-01 to 2025-11-01" in repr(forecast)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda f: f.quantile(95), ValueError, "0.95"),
        (lambda f: f.quantile(np.nan), ValueError, "from 0 to 1"),
        (lambda f: f.cdf("warm"), TypeError, "number"),
        (lambda f: f.cdf(xr.DataArray([1], {"variable": ["T"]})), ValueError, "variable h"),
        (lambda f: f.probability(), ValueError, "above="),
        (lambda f: f.probability(above=1, below=0), ValueError, "nothing lies between"),
        (lambda f: f.sample(0), ValueError, "at least 1"),
        (lambda f: f.sample(2.5), TypeError, "whole"),
        (lambda f: Forecast(f.components.values, f.residuals), TypeError, "DataArray"),
        (lambda f: Forecast(f.components.drop_vars("valid_time"), f.residuals), ValueError, "valid_time"),
        (lambda f: Forecast(f.components, f.residuals.isel(lead=[0])), ValueError, "lead 2"),
        (lambda f: Forecast(f.components, f.residuals * np.nan), ValueError, "NaN"),
        (lambda f: Forecast(f.components, f.residuals, -f.scale), ValueError, "negative"),
    ],
)
def test_bad_arguments_name_the_cause(call, error, message):
    with pytest.raises(error, match=message):
        call(make())
