"""The particle smoother against exact answers, and the Kalman methods under laws."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import bamcafe_ext as bc
from assimilation.test_exact_smoother import FEATURES, Case, errors_of, rms
from forecasting.twins import assert_same, tiny

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

# x → 0.8 x + noise, seen through counts.
COUNTED = bc.Equations(
    {"x": "-0.2*x"}, {"x": 0.5}, observe={"n": "poisson(4*exp(x))"}, dt=1, spin_up=0, initial={"x": (0, 0.8)}
)


@pytest.fixture(scope="module")
def counts():
    table = bc.simulate(COUNTED, duration=119, save_every=1, variables=["n"], seed=2).isel(member=0).to_pandas()
    table.iloc[[5, 6, 17]] = np.nan
    return table


def on_a_grid(values):
    """The filter's and the smoother's means and spreads, and the log likelihood by row."""
    x = np.linspace(-5, 5, 801)
    move = stats.norm.pdf(x[:, None], 0.8 * x, 0.5) * (x[1] - x[0])
    fits = [np.ones_like(x) if np.isnan(n) else stats.poisson.pmf(n, 4 * np.exp(x)) for n in values]
    prior, filtered, likelihood = stats.norm.pdf(x, 0, 0.8) * (x[1] - x[0]), [], []
    for fit in fits:
        likelihood.append(prior @ fit)
        filtered.append(prior * fit / likelihood[-1])
        prior = move @ filtered[-1]
    later, smoothed = np.ones_like(x), []
    for fit, density in zip(fits[::-1], filtered[::-1], strict=True):
        smoothed.insert(0, density * later / (density @ later))
        later = (fit * later) @ move
    exact = {"log_likelihood": np.log(likelihood)}
    for name, densities in (("filtered", np.array(filtered)), ("smoothed", np.array(smoothed))):
        exact |= {f"{name}_mean": densities @ x, f"{name}_std": np.sqrt(densities @ x**2 - (densities @ x) ** 2)}
    return exact


@pytest.mark.filterwarnings("ignore:The particles' weights")
@pytest.mark.parametrize("features", ["gaps alone", ", ".join(FEATURES)])
def test_on_a_linear_model_it_converges_to_the_kalman_smoother(features):
    case = Case.with_features(features)
    few, many = (errors_of(case.ensemble(members, method="particle"), case.exact()) for members in (3000, 300_000))
    for name, error in many.items():
        assert error < 0.05, name  # of a standard deviation
        assert error < few[name] / 2.5, name


def test_on_counts_it_converges_to_the_grid_filter(counts):
    exact, obs = on_a_grid(counts["n"].values[:30]), bc.Observations(counts[:30])
    few, many = (bc.smooth(COUNTED, obs, members=members, lag=30, seed=0).squeeze() for members in (500, 50_000))
    for name, values in exact.items():
        assert rms(many[name] - values) < min(0.02, rms(few[name] - values) / 2.5), name


def test_kalman_method_on_counts_is_near_the_grid_filter(counts):
    exact = on_a_grid(counts["n"].values)
    result = bc.smooth(COUNTED, bc.Observations(counts), method="sqrt", members=2000, seed=0).squeeze()
    # Ignoring the counts would be 2 spreads off.
    assert rms((result["filtered_mean"] - exact["filtered_mean"]) / exact["filtered_std"]) < 0.6


def test_auto_takes_particles_for_a_small_model_with_a_law(counts):
    result = bc.smooth(COUNTED, bc.Observations(counts), seed=0)
    assert (result.attrs["method"], result.attrs["members"]) == ("particle", 2000)
    assert (result["effective_size"][[5, 6, 17]] == 2000).all() and (result["effective_size"][:5] < 2000).all()
    assert bc.smooth(COUNTED, bc.Observations(counts), members=50, seed=0).attrs["method"] == "perturbed"


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_threads_and_a_store_change_no_bit(counts, tmp_path, dtype):
    one, *others = (
        bc.smooth(COUNTED, bc.Observations(counts), members=20_000, dtype=dtype, seed=0, **how).compute()
        for how in ({"threads": 1}, {"threads": 3}, {"store": tmp_path / "run.zarr"})
    )
    for other in others:
        xr.testing.assert_equal(one, other)


def test_updates_through_a_saved_file_give_what_a_hindcast_does(counts, tmp_path):
    forecaster = bc.Forecaster(COUNTED, 3, recipe=tiny(), members=300, seed=0).fit(bc.Observations(counts[:100]))
    whole = forecaster.hindcast(bc.Observations(counts), counts.index[-1:])
    forecaster.update(bc.Observations(counts[:110])).save(tmp_path / "f.nc")
    loaded = bc.Forecaster.load(tmp_path / "f.nc").update(bc.Observations(counts[110:]))
    assert_same(loaded.forecast(), forecaster.update(bc.Observations(counts)).forecast())
    np.testing.assert_array_equal(loaded.forecast().components, whole.components[0])


def test_jitter_keeps_a_variable_with_no_noise_diverse_and_as_wide_as_it_should_be():
    model = bc.Equations({"x": 0}, observe={"y": "normal(x, 1)"}, dt=1, spin_up=0)
    values = np.random.default_rng(0).normal(0.5, 1, 400)
    last = bc.smooth(model, bc.Observations(pd.DataFrame({"y": values})), trajectories=2000, seed=0).isel(time=-1)
    assert len(np.unique(last["samples"])) > 1500  # resampling alone leaves about ten
    assert abs(last["filtered_mean"].item() - values.sum() / 401) < 401**-0.5
    assert last["filtered_std"].item() == pytest.approx(401**-0.5, rel=0.35)


def test_collapse_is_named_with_its_time_and_a_way_out(counts):
    spoilt = counts.copy()
    spoilt.iloc[40] = 5000
    collapse = pytest.warns(UserWarning, match=r"collapsed in \d of 120 rows, first at 40.*raise members")
    with pytest.warns(UserWarning, match="'n' at 40"), collapse:
        result = bc.smooth(COUNTED, bc.Observations(spoilt), seed=0)
    assert np.isfinite(result["samples"]).all()


def test_ring_with_counts_is_tracked_inside_its_bounds():
    ring = bc.Equations(
        {"u": "0.1*(30 - u) + 0.1*(u[1] + u[-1] - 2*u)"},
        {"u": "1.5*sqrt(u)"},
        observe={"n": "poisson(u)"},
        bounds={"u": (0, None)},
        initial={"u": (30, 10)},
        sites=24,
        dt=0.25,
        spin_up=20,
    )
    truth = bc.simulate(ring, duration=150, save_every=1, seed=1).isel(member=0).to_pandas()
    seen, states = truth.filter(like="n"), truth.filter(like="u").values
    result = bc.smooth(ring, bc.Observations(seen), lag=3, seed=0)
    assert result.attrs["method"] == "sqrt" and result["samples"].min() >= 0
    error = rms(result["smoothed_mean"].values - states)
    assert error < 0.9 * rms(seen.values - states)
    assert error == pytest.approx(rms(result["smoothed_std"]), rel=0.25)
