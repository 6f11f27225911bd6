"""Awkward records, extreme scales, repeatability, refusals and warnings."""

import contextlib

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bamcafe_ext as bc
from bamcafe_ext.assimilation.diagnostics import diagnose
from bamcafe_ext.models import Lorenz96, Lorenz96TwoLayer, RechargeOscillator, Triad

RING = Lorenz96(8, dt=0.01)
START = np.random.default_rng(0).normal(1, 1, (20, 8))
RECORD = pd.DataFrame(np.random.default_rng(1).normal(1, 1, (6, 3)), np.arange(6) / 20, ["u1", "u4", "u5"])
STATES = ["samples", "smoothed_mean", "smoothed_std", "filtered_samples", "filtered_mean", "filtered_std"]

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture(params=[(method, radius) for method in ("sqrt", "perturbed") for radius in (None, 2)], ids=str)
def smooth(request):
    """Each of the four kinds of analysis."""

    def run(data=RECORD, error_std=1, model=RING, x0=START, **settings):
        kind = {"method": request.param[0], "localization": request.param[1], "members": len(x0), "lag": 3, "seed": 0}
        return bc.smooth(model, bc.Observations(data, error_std), x0=x0, **kind | settings)

    return run


def test_the_other_values_of_a_row_with_a_gap_are_assimilated(smooth):
    row = RECORD[:1]
    gap, without = smooth(row.assign(u4=np.nan)), smooth(row.drop(columns="u4"))
    xr.testing.assert_allclose(gap.drop_sel(observed="u4"), without, rtol=1e-12)
    assert (gap.filtered_std[0, [0, 4]] < 0.9 * START.std(0, ddof=1)[[0, 4]]).all()
    assert gap.innovation.isnull().values.tolist() == [[False, True, False]]


def test_a_column_that_is_always_missing_changes_nothing(smooth):
    result = smooth(RECORD.assign(u7=np.nan), inflation=1.1)
    xr.testing.assert_allclose(result.drop_sel(observed="u7"), smooth(inflation=1.1), rtol=1e-12)


def test_an_empty_row_is_a_pure_forecast_with_no_inflation(smooth):
    model, data = RING.replace(noise_std=0), RECORD[:3].copy()
    data.iloc[2] = np.nan
    result = smooth(data, model=model, inflation=1.5)
    free = bc.simulate(model, result.filtered_samples[1], duration=0.05)
    np.testing.assert_allclose(result.filtered_samples[2], free[-1], rtol=1e-12)
    np.testing.assert_array_equal(result.samples[:2], smooth(data[:2], model=model, inflation=1.5).samples)
    assert result.log_likelihood[2] == 0


def test_the_model_lands_on_times_that_are_off_its_step():
    times = [0, 0.05, 0.13, 0.5]
    obs = bc.Observations(pd.DataFrame({"elapsed": np.nan}, times), 1)
    result = bc.smooth(bc.Equations({"elapsed": 1, "x": "x"}, dt=0.1), obs, x0=[0, 1], members=2)
    assert result["time"].values.tolist() == times
    growth = np.cumprod([1, 1.05, 1.08, (1 + 0.37 / 4) ** 4])
    np.testing.assert_allclose(result.filtered_mean, np.c_[times, growth], rtol=1e-14)


@pytest.mark.parametrize("members", [2, 10])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_far_more_observations_than_members_give_a_finite_result(smooth, members, dtype):
    rng, model = np.random.default_rng(0), Lorenz96()
    data = pd.DataFrame(rng.normal(size=(10, 40)), np.arange(10) / 20, model.variables)
    result = smooth(data, model=model, x0=rng.normal(size=(members, 40)), dtype=dtype)
    assert all(np.isfinite(array).all() for array in result.values())


@pytest.mark.parametrize("error_std", [1, 1e-8])
def test_a_variable_with_no_spread_is_left_alone(smooth, error_std):
    row = RECORD[:1].assign(u1=0.1 + error_std, u4=0.1, u5=0.1)
    start = np.where(np.isin(np.arange(8), [0, 1]), 0.1, START)  # u1 is observed, and u2 is not
    result = smooth(row, error_std, x0=start, inflation=1.1)
    assert all(np.isfinite(array).all() for array in result.values())
    assert (result.samples[0, :, :2] == 0.1).all()
    assert (smooth(row, error_std, x0=np.full((20, 8), 0.1)).samples == 0.1).all()


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_units_do_not_matter(smooth, dtype):
    def in_units(k):
        model = bc.Equations({"u": "k*v[1] - u", "v": "-u/k - v"}, {"u": "k", "v": 1}, {"k": k}, sites=4)
        data = RECORD.set_axis(["u1", "v1", "v3"], axis=1) * [k, 1, 1]
        units = np.repeat([k, 1], 4)
        result = smooth(data, [k, 1, 1], model, START * units, dtype=dtype)
        return result.samples / units, result.smoothed_std / units, result.log_likelihood + np.log(k)

    for large, plain in zip(in_units(1e14), in_units(1), strict=True):
        np.testing.assert_allclose(large, plain, rtol=0, atol=200 * np.finfo(dtype).eps)


def test_a_large_offset_costs_only_the_digits_that_it_takes(smooth):
    offset = np.array([1e14, *[0] * 7])
    start, row = (START * 64).round() / 64, (RECORD[:1] * 64).round() / 64  # doubles near 1e14 are 1/64 apart
    shifted, plain = smooth(row + offset[:3], x0=start + offset), smooth(row, x0=start)
    np.testing.assert_allclose(shifted.samples[..., 1:], plain.samples[..., 1:], rtol=0, atol=1e-12)
    np.testing.assert_allclose(shifted.samples - offset, plain.samples, rtol=0, atol=4 / 64)


def test_a_huge_error_leaves_the_ensemble_as_it_was(smooth):
    # A perturbation of 1e12 meets a gain of 1e-24.
    xr.testing.assert_allclose(smooth(error_std=1e12)[STATES], smooth(RECORD * np.nan)[STATES], rtol=0, atol=1e-10)


def test_a_tiny_error_pins_the_observed_variables(smooth):
    data = bc.simulate(RING, START[0], duration=0.25, save_every=0.05, variables=RECORD.columns, seed=0)[:, 0]
    result = smooth(data, 1e-8).sel(variable=data["variable"])
    np.testing.assert_allclose(result.smoothed_mean, data, rtol=0, atol=1e-7)
    assert ((result.filtered_std > 1e-9) & (result.filtered_std < 3e-8)).all()


@pytest.mark.parametrize("members", [17, 2500])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_any_number_of_threads_gives_the_same_bits(smooth, members, dtype):
    model = Lorenz96TwoLayer(20, 2, dt=0.005)
    rng = np.random.default_rng(0)
    data, start = (
        pd.DataFrame(rng.normal(size=(4, 40)), RECORD.index[:4], model.variables[:40]),
        rng.normal(size=(members, 60)),
    )
    settings = {"model": model, "x0": start, "dtype": dtype, "trajectories": members, "inflation": 1.05}
    one, two, seven = (smooth(data, **settings, threads=threads) for threads in (1, 2, 7))
    xr.testing.assert_identical(one, two)
    xr.testing.assert_identical(one, seven)
    assert len(np.unique(one.samples[-1], axis=0)) == members


def test_a_truth_run_and_a_smoother_with_one_seed_have_independent_noise():
    model, members = (
        bc.Equations({"x": "-x"}, {"x": 1}, dt=1, spin_up=0, scheme="map"),
        5000,
    )  # each state is one normal number
    sizes, empty = {"members": members, "seed": 7}, bc.Observations(pd.DataFrame({"x": [np.nan] * 4}), 1)
    runs = [bc.simulate(each, duration=3, save_every=1, **sizes)[..., 0] for each in (model, model.replace(spin_up=1))]
    cycles = [
        bc.smooth(each, empty, trajectories=members, **sizes).samples[..., 0]
        for each in (model, model.replace(spin_up=1))
    ]
    draws = np.vstack([runs[0], runs[1][:1], cycles[0], cycles[1][:1]])
    np.testing.assert_allclose(np.corrcoef(draws), np.eye(10), atol=5 / members**0.5)


def test_perturbations_are_fresh_in_each_cycle_and_independent_of_the_models_noise():
    model, members = bc.Equations({"x": "-x"}, {"x": 1}, dt=1, spin_up=0, scheme="map"), 5000
    settings = {"members": members, "trajectories": members, "method": "perturbed", "lag": 0, "seed": 7}
    settings["inflation"] = 1
    prior, moved = (
        bc.smooth(model, bc.Observations(pd.DataFrame({"x": [value] * 4}), 1), **settings).samples.values[..., 0]
        for value in (np.nan, 0.0)
    )
    draws = prior + (moved - prior) * (1 + 1 / prior.var(axis=1, ddof=1, keepdims=True))
    np.testing.assert_allclose(np.cov(prior, draws), np.eye(8), atol=5 * (2 / members) ** 0.5)


@pytest.mark.parametrize("kind", ["Fortran order", "strided", "read-only", "integer"])
def test_any_kind_of_array_gives_the_same_result_and_is_left_unchanged(smooth, kind):
    def recast(array):
        if kind == "read-only":
            return np.broadcast_to(array.copy(), array.shape)
        if kind == "strided":
            return array.repeat(2, axis=1)[:, ::2]
        return array.astype(int) if kind == "integer" else np.asfortranarray(array)

    plain = [
        np.ascontiguousarray(array) for array in (RECORD.values.round(), 1 + RECORD.values.round() ** 2, START.round())
    ]
    given = [recast(array) for array in plain]
    results = [
        smooth(pd.DataFrame(values, RECORD.index, RECORD.columns, copy=False), errors, x0=start)
        for values, errors, start in (given, [array.copy() for array in plain])
    ]
    xr.testing.assert_identical(*results)
    for array, original in zip(given, plain, strict=True):
        np.testing.assert_array_equal(array, original)


def test_keeping_fewer_variables_or_trajectories_changes_no_number(smooth):
    part = smooth(variables=["u7", "u1"], trajectories=3)
    xr.testing.assert_allclose(part, smooth().sel(variable=["u7", "u1"], member=slice(3)), rtol=1e-12)


def test_a_row_is_smoothed_by_the_next_lag_rows_and_no_others(smooth):
    full = smooth(lag=2)
    for row in range(len(RECORD)):
        np.testing.assert_allclose(full.samples[row], smooth(RECORD[: row + 3], lag=10**9).samples[row], rtol=1e-11)
    np.testing.assert_allclose(smooth(lag=0).samples, full.filtered_samples, rtol=1e-11)


def test_defaults_are_recorded():
    result = bc.smooth(RING, bc.Observations(RECORD, 1))
    assert dict(result.samples.sizes) == {"time": 6, "member": 50, "variable": 8}
    assert result.attrs.items() >= {"members": 300, "lag": 16, "method": "sqrt", "inflation": "auto"}.items()
    assert 2 < result.attrs["localization"] < 8
    xr.testing.assert_identical(bc.smooth(RING, bc.Observations(RECORD, 1), seed=result.attrs["seed"]), result)


def test_a_step_that_is_too_long_raises_with_the_date(smooth):
    data = (RECORD * np.nan).set_axis(pd.date_range("2020-01-01", periods=6, freq="30D"))
    with pytest.raises(bc.DivergenceError, match=r"diverged at time 2020-01-.*dt=0.5"):
        smooth(data, model=RING.replace(time_unit="day"), dt=0.5)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"members": 1}, ValueError, "members must be at least 2"),
        ({"lag": -1}, ValueError, "lag must be at least 0"),
        ({"trajectories": 301}, ValueError, "only 300 members"),
        ({"method": "sqr"}, ValueError, "Did you mean 'sqrt'"),
        ({"taper": "gaspari"}, ValueError, "Did you mean 'gaspari-cohn'"),
        ({"inflation": 0}, ValueError, "inflation must be above zero"),
        ({"localization": -1}, ValueError, "localization must be above zero"),
        ({"localization": 2, "model": Triad()}, ValueError, "Triad has no sites"),
        ({"variables": ["u"]}, ValueError, "Name each site"),
        ({"x0": START, "members": 30}, ValueError, "20 rows, but members is 30"),
        ({"obs": RECORD}, TypeError, r"Observations\(data, error_std\)"),
        ({"model": RechargeOscillator()}, ValueError, r"Column 'u1' is not a variable.*\(T, h\).*operator="),
        ({"obs": bc.Observations(RECORD, 1, operator={"u1": {"u9": 1}})}, ValueError, "column 'u1' names 'u9'"),
        ({"obs": bc.Observations(RECORD, 1, error_correlation=np.eye(3))}, ValueError, "localization=None"),
        ({"obs": bc.Observations(RECORD.set_axis(pd.date_range("2020", periods=6)), 1)}, ValueError, "no time unit"),
    ],
)
def test_a_bad_argument_is_refused_by_name(arguments, error, message):
    with pytest.raises(error, match=message):
        bc.smooth(**{"model": RING, "obs": bc.Observations(RECORD, 1)} | arguments)


@pytest.fixture(scope="module")
def anomalies():
    truth = bc.simulate(RechargeOscillator(), duration=1500, save_every=1, variables="T", seed=0)[:, 0].to_pandas()
    return truth + np.random.default_rng(0).normal(0, 0.1, truth.shape)


@pytest.mark.parametrize("rows", [3, 1500])
@pytest.mark.parametrize("offset", [27, 300], ids=["celsius", "kelvin"])
def test_absolute_temperatures_given_to_a_model_of_anomalies_give_a_warning(anomalies, rows, offset):
    with pytest.warns(UserWarning, match="'T' are far larger than the model and the errors allow") as caught:
        bc.smooth(RechargeOscillator(), bc.Observations(anomalies[:rows] + offset, 0.1), seed=0)
    assert caught[0].filename == __file__


def test_the_warning_comes_even_if_the_model_soon_follows_the_data_or_diverges():
    obs = bc.Observations(pd.DataFrame({"T": [np.nan] + [290.0] * 60}), 0.2)
    with pytest.warns(UserWarning, match="'T' are far larger"):
        bc.smooth(bc.Equations({"T": "-T/1000"}, {"T": 1}), obs, seed=0)
    with pytest.warns(UserWarning, match="'T' are far larger") as caught, pytest.raises(bc.DivergenceError):
        bc.smooth(bc.Equations({"T": "T - T**3"}, {"T": 0.5}), obs, seed=0)
    assert caught[0].filename == __file__


def test_an_error_so_small_that_it_drowns_the_other_columns_gives_a_warning():
    with pytest.warns(UserWarning, match="error_std of 'u4'.*lost in rounding") as caught:
        bc.smooth(RING, bc.Observations(RECORD[:1], [1, 1e-20, 1]), x0=START, members=20)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("change", "error_std", "offset", "finding"),
    [
        ({}, 0.1, 0, None),
        ({"noise_T": 0.05, "noise_h": 0.05}, 0.1, 0, "too sure of itself"),
        ({}, 1, 0, "Lower error_std"),
        ({}, 0.1, 3, "biased"),
        ({"noise_T": 0.05, "noise_h": 0.05}, 0.1, 0, "too slowly"),
    ],
)
def test_diagnose_finds_what_is_wrong_and_nothing_if_all_is_right(anomalies, change, error_std, offset, finding):
    obs = bc.Observations(anomalies + offset, error_std)
    with pytest.warns(UserWarning, match="has lost the record") if change or offset else contextlib.nullcontext():
        findings = diagnose(bc.smooth(RechargeOscillator(**change), obs, lag=0, seed=0)).findings
    assert finding in " ".join(findings) if finding else findings == []
