"""The settings that choose themselves, and the iterative smoother."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bamcafe_ext as bc
from assimilation.test_exact_smoother import FEATURES, MANY, Case, deviations, errors_of, rms

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

RING = bc.models.Lorenz96(forcing=8, noise_std=0, dt=0.05)
LORENZ = bc.Equations({"x": "10*(y - x)", "y": "28*x - y - x*z", "z": "x*y - 8/3*z"}, scheme="rk4", spin_up=20)


class Twin:
    def __init__(self, model, rows, interval, error=1.0, seen_every=1):
        self.model, rng = model, np.random.default_rng(0)
        run = bc.simulate(model, duration=(rows - 1) * interval, save_every=interval, scheme="rk4", seed=1)
        self.truth = run.isel(member=0).to_pandas()
        self.table = self.truth + rng.normal(0, error, self.truth.shape)
        self.table[np.arange(rows) % seen_every > 0] = np.nan
        self.obs = bc.Observations(self.table, error)

    def start(self, members):
        return self.truth.values[0] + np.random.default_rng(1).normal(0, 0.3, (members, self.truth.shape[1]))

    def smooth(self, members, model=None, **settings):
        given = {"members": members, "x0": self.start(members), "scheme": "rk4", "seed": 0} | settings
        return bc.smooth(model or self.model, self.obs, **given)

    def error(self, result, name="filtered_mean"):
        """As DAPPER scores it."""
        return np.sqrt(((result[name].values - self.truth.values) ** 2).mean(axis=1))[len(self.truth) // 5 :].mean()


@pytest.fixture(scope="module")
def ring():
    return Twin(RING, 800, 0.05)


@pytest.fixture(scope="module")
def lorenz():
    return Twin(LORENZ, 800, 0.25, 2**0.5)


def test_small_global_ensemble_reaches_the_published_score_with_no_tuning(ring):
    result = ring.smooth(24, localization=None)
    assert ring.error(result) < 1.2 * 0.18
    assert result.attrs["inflation"] == "auto" and 1.005 < result["inflation"].mean() < 1.05


def test_small_local_ensemble_reaches_it_too(ring):
    assert ring.error(ring.smooth(10)) < 1.2 * 0.20


def test_without_inflation_it_is_lost_and_says_from_when(ring):
    with pytest.warns(UserWarning, match=r"lost the record from ([\d.]+) on.*inflation='auto'") as heard:
        result = ring.smooth(15, localization=None, inflation=1)
    said = float(str(heard[0].message).split("from ")[1].split()[0])
    errors = np.sqrt(((result["filtered_mean"].to_pandas() - ring.truth) ** 2).mean(axis=1))
    assert errors[errors > 1].index[0] <= said <= errors[errors > 3].index[0] + 1


def test_inflation_rises_for_a_wrong_model_and_holds_the_record(ring):
    result = ring.smooth(40, RING.replace(forcing=6.5), localization=None)
    assert result["inflation"].mean() > 1.05 and ring.error(result) < 0.7


def test_large_ensemble_of_a_nonlinear_model_is_perturbed_and_of_a_linear_one_is_not(lorenz):
    result = lorenz.smooth(300)
    assert result.attrs["method"] == "perturbed" and lorenz.error(result) < 1.2 * 0.57
    assert Case.with_features("").ensemble(300).attrs["method"] == "sqrt"


def test_spreads_of_a_right_linear_model_stay_within_two_percent_of_exact():
    from forecasting.twins import OSCILLATOR, kalman_forecasts, observed, record

    table = record(rows=1500, start=0)
    result = bc.smooth(OSCILLATOR, observed(table), members=1000, lag=0, seed=0)
    exact = kalman_forecasts(OSCILLATOR, table.index, table["T"], [1e-6])[1, 50:, 0]
    np.testing.assert_allclose(result["filtered_std"][50:].mean("time"), exact.mean(axis=0), rtol=0.02)
    assert result["inflation"].max() < 1.1


def test_radius_follows_the_records_smoothness_and_the_ensembles_size():
    def radius(width, members, unit=1):
        noise = np.fft.rfft(np.random.default_rng(0).normal(size=(200, 128)))
        field = np.fft.irfft(noise * np.exp(-((2 * np.pi * np.arange(65) / 128 * width) ** 2) / 8))  # 1/e at width
        names = [f"u{site}" for site in range(128)]
        model = bc.Function(lambda x, t, dt, rng: rng.normal(size=x.shape), names, 1, positions=unit * np.arange(128))
        obs = bc.Observations(pd.DataFrame(field / field.std(), columns=names)[:60], 0.1)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("bamcafe_ext.assimilation.methods.warn_of_trouble", lambda *arguments: None)
            return bc.smooth(model.replace(spin_up=0), obs, members=members, lag=0, seed=0).attrs["localization"]

    assert radius(4, 6) == pytest.approx(2 * radius(2, 6), rel=0.2)
    assert radius(2, 24) == pytest.approx(2 * radius(2, 6), rel=0.1)
    assert radius(2, 6, unit=1000) == pytest.approx(1000 * radius(2, 6))


@pytest.mark.parametrize("features", ["gaps alone", ", ".join(FEATURES)])
def test_iterations_leave_a_linear_model_with_noise_and_gaps_exact(features):
    case = Case.with_features(features)
    result, plain = (case.ensemble(MANY, method=method, inflation=1) for method in ("iterative", "sqrt"))
    xr.testing.assert_allclose(result, plain, atol=1e-9)
    assert max(errors_of(result, case.exact()).values()) < case.sampling_error(MANY)
    assert rms(result["smoothed_std"] / deviations(case.exact().smoothed_state_cov) - 1) < 0.02


def test_iterations_reach_the_published_scores_under_strong_nonlinearity(lorenz):
    assert lorenz.error(lorenz.smooth(10, method="iterative", lag=1)) < 1.2 * 0.31
    sparse = Twin(RING, 200, 0.6)
    assert sparse.error(sparse.smooth(25, method="iterative", lag=1, localization=None)) < 1.2 * 0.46
    local = Twin(RING, 200, 0.4)
    assert local.error(local.smooth(10, method="iterative", lag=1)) < 1.2 * 0.42


def test_iterations_reach_across_rows_with_no_value(tmp_path, monkeypatch):
    monkeypatch.setattr("bamcafe_ext.assimilation.store._LONGEST_BLOCK", 101)  # so that a block ends inside a gap
    twin, how = Twin(RING, 601, 0.15, seen_every=4), {"method": "iterative", "lag": 4, "localization": None}
    result = twin.smooth(25, **how)
    errors = np.sqrt(((result["smoothed_mean"].values - twin.truth.values) ** 2).mean(axis=1))
    assert np.median(errors) < 0.46  # the filter's published score at the rows with a value
    xr.testing.assert_equal(twin.smooth(25, threads=3, store=tmp_path / "run", **how).compute(), result)


def test_iterations_find_the_root_of_a_precise_nonlinear_law():
    model = bc.Equations({"x": 0}, observe={"y": "normal(x**3, 0.01)"}, initial={"x": (1, 0.5)}, spin_up=0)
    obs = bc.Observations(pd.DataFrame({"y": [8.0]}))
    result = bc.smooth(model, obs, method="iterative", members=50, inflation=1, seed=0).squeeze()
    assert result["filtered_mean"] == pytest.approx(2, abs=0.002)
    assert result["filtered_std"] == pytest.approx(0.01 / 12, rel=0.35)


def test_function_with_noise_is_iterated_as_equations_are():
    def step(x, t, dt, rng):
        return x - 0.3 * x * dt + rng.normal(0, dt**0.5, x.shape)

    model, obs = bc.Function(step, ["x"], 0.5, spin_up=5), bc.Observations(pd.DataFrame({"x": [1, np.nan, -1, 0.5]}), 1)
    result, plain = (bc.smooth(model, obs, method=method, seed=0) for method in ("iterative", "perturbed"))
    xr.testing.assert_allclose(result, plain, atol=1e-9)


def test_setting_that_is_left_out_takes_the_stores_value(lorenz, tmp_path):
    given = {"x0": lorenz.start(30), "store": tmp_path / "run"}
    first = bc.smooth(LORENZ, lorenz.obs, members=30, lag=2, method="perturbed", inflation=1.05, seed=0, **given)
    xr.testing.assert_identical(bc.smooth(LORENZ, lorenz.obs, **given), first)
