"""The times, the starts and the labels of `simulate`, and `match_ou`."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import signal

import bamcafe_ext as bc
from bamcafe_ext.models import RechargeOscillator, Triad

COUNTER = bc.Function(lambda x, t, dt, rng: x + np.array([1, dt]), ["steps", "elapsed"], dt=0.1)
START = np.arange(12).reshape(4, 3) % 5 - 2.0


@given(steps=st.integers(1, 60), thousandths=st.integers(1, 999), start=st.sampled_from([0, -3.3, 482136.7]))
@example(steps=3, thousandths=100, start=0)  # 0.3 / 0.1 < 3
@example(steps=7, thousandths=10, start=0)  # 0.07 / 0.01 > 7
def test_a_whole_number_of_steps_is_taken_despite_rounding(steps, thousandths, start):
    settings = {"duration": steps * thousandths / 1000, "dt": thousandths / 1000, "start": start}
    assert bc.simulate(COUNTER, [0, 0], **settings)[-1, 0, 0] == steps
    growth = bc.simulate(bc.Equations({"x": "x"}), [1], **settings, save_every=settings["dt"])
    np.testing.assert_allclose(growth[:, 0, 0], (1 + settings["dt"]) ** np.arange(steps + 1), rtol=1e-12)


def test_steps_are_shortened_to_land_on_each_saved_time_and_the_end():
    run = bc.simulate(COUNTER, [0, 0], duration=0.6, save_every=0.25, start=2)
    assert run["time"].values.tolist() == [2, 2.25, 2.5, 2.6]
    np.testing.assert_allclose(run[:, 0], [[0, 0], [3, 0.25], [6, 0.5], [7, 0.6]])


def test_times_can_be_selected_as_they_are_written():
    run = bc.simulate(Triad(), START, duration=1, save_every=0.1, seed=0)
    assert run["time"].values.tolist() == [k / 10 for k in range(11)]
    assert run.dims == ("time", "member", "variable")
    np.testing.assert_array_equal(run.sel(time=0), START)


@pytest.mark.parametrize(
    ("unit", "start", "dates"),
    [
        ("month", "2023-12", ["2023-12-01", "2024-01-01", "2024-02-01"]),
        ("month", "2023-12-15", ["2023-12-15", "2024-01-15", "2024-02-15"]),
        ("month", pd.Timestamp("2023-12-31"), ["2023-12-31", "2024-01-31", "2024-02-29"]),
        ("year", "1850-07-01", ["1850-07-01", "1851-07-01", "1852-07-01"]),
        ("day", np.datetime64("2024-02-28"), ["2024-02-28", "2024-02-29", "2024-03-01"]),
        ("hour", "2025-06-30 23:10", ["2025-06-30 23:10", "2025-07-01 00:10", "2025-07-01 01:10"]),
    ],
)
def test_a_dated_run_follows_the_calendar(unit, start, dates):
    run = bc.simulate(RechargeOscillator(time_unit=unit), [1, 0], start=start, duration=2, save_every=1, seed=0)
    assert run.indexes["time"].tolist() == pd.to_datetime(dates).tolist()


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "x0",
    [
        pytest.param(START.copy(), id="plain"),
        pytest.param(np.asfortranarray(START), id="Fortran order"),
        pytest.param(START.repeat(2, axis=1)[:, ::2], id="strided"),
        pytest.param(START[::-1].copy()[::-1], id="negative strides"),
        pytest.param(read_only(START.copy()), id="read-only"),
        pytest.param(START.astype(np.int16), id="integer"),
        pytest.param(START.astype(">f8"), id="big-endian"),
        pytest.param(START.tolist(), id="list"),
    ],
)
@pytest.mark.parametrize(
    "model",
    [Triad(), bc.Function(lambda x, t, dt, rng: np.add(x, dt, out=x), ["a", "b", "c"], 0.01)],
    ids=["C++", "Python"],
)
def test_any_kind_of_array_gives_the_same_run_and_is_left_unchanged(model, x0):
    expected = bc.simulate(model, START.copy(), duration=0.05, seed=0)
    xr.testing.assert_identical(bc.simulate(model, x0, duration=0.05, seed=0), expected)
    np.testing.assert_array_equal(x0, START)


@pytest.mark.parametrize(
    "x0",
    [
        {"u3": START[:, 2], "u1": START[:, 0], "u2": START[:, 1]},
        pd.DataFrame(START[:, ::-1], columns=["u3", "u2", "u1"]),
        xr.DataArray(START.T[::-1], {"variable": ["u3", "u2", "u1"]}, ("variable", "member")),
    ],
    ids=["mapping", "frame", "xarray"],
)
def test_a_labelled_start_is_matched_by_name(x0):
    np.testing.assert_array_equal(bc.simulate(Triad(), x0, duration=0)[0], START)


def test_a_drawn_seed_is_recorded_and_repeats_the_run():
    first, second = (bc.simulate(Triad(), START, duration=0.01) for _ in range(2))
    assert (first[-1] != second[-1]).all()
    xr.testing.assert_identical(bc.simulate(Triad(), START, duration=0.01, seed=first.attrs["seed"]), first)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"model": Triad}, TypeError, r"Call it: Triad\(\)"),
        ({"x0": [1, 2]}, ValueError, r"shape \(2,\), but Triad has 3 variables"),
        ({"x0": [1, np.nan, 2]}, ValueError, "nan for 'u2'"),
        ({"x0": [1, 1e60, 2], "dtype": "float32"}, ValueError, "finite in float32"),
        ({"x0": [1, 1j, 2]}, TypeError, "real numbers"),
        ({"x0": {"u1": 1, "u2": 1}}, ValueError, "differ in u3"),
        ({"x0": START, "members": 5}, ValueError, "4 rows, but members is 5"),
        ({"members": 0}, ValueError, "members must be at least 1"),
        ({"duration": -1}, ValueError, "duration must be at least 0"),
        ({"duration": np.inf}, ValueError, "duration must be finite"),
        ({"duration": 1e15}, ValueError, "steps of dt"),
        ({"dt": 0}, ValueError, "dt must be above zero"),
        ({"save_every": -1}, ValueError, "save_every must be above zero"),
        ({"scheme": "RK4"}, ValueError, "Did you mean 'rk4'"),
        ({"dtype": "int32"}, ValueError, "float64, float32"),
        ({"variables": ["u4"]}, ValueError, "'u4' is not a variable of Triad"),
        ({"variables": ["u1", "u1"]}, ValueError, "only once"),
        ({"seed": -1}, ValueError, "seed must be at least 0"),
        ({"seed": 1.5}, TypeError, "seed must be a whole number"),
        ({"threads": 0}, ValueError, "threads must be at least 1"),
        ({"start": "2020-01-01"}, ValueError, "Triad has no time unit"),
        ({"start": "soon"}, TypeError, "start must be numbers, or dates"),
    ],
)
def test_a_bad_argument_is_refused_by_name(arguments, error, message):
    with pytest.raises(error, match=message):
        bc.simulate(**{"model": Triad(), "duration": 1} | arguments)


@pytest.mark.parametrize(("damping", "mean", "noise_std", "step"), [(0.7, -1.8, 1.3, 0.05), (5, 1e6, 0.01, 0.02)])
def test_match_ou_recovers_an_exactly_sampled_process(damping, mean, noise_std, step):
    keep, std = np.exp(-damping * step), noise_std / (2 * damping) ** 0.5
    shocks = np.random.default_rng(0).normal(0, std * (1 - keep**2) ** 0.5, (101_000, 8))
    series = mean + signal.lfilter([1], [1, -keep], shocks, axis=0)[1000:]
    fit, times = bc.match_ou(series, step), series.size * step * damping  # in decorrelation times
    # Sokal (1997): an integral over six decorrelation times has the relative variance 24 / times.
    assert fit.damping == pytest.approx(damping, rel=4 * (24 / times) ** 0.5)
    assert fit.noise_std == pytest.approx(noise_std, rel=2 * (24 / times) ** 0.5)
    assert fit.mean == pytest.approx(mean, abs=4 * std * (2 / times) ** 0.5)
    assert dict(bc.match_ou(xr.DataArray(series.T, dims=("member", "time")), step)) == pytest.approx(dict(fit))


def test_match_ou_on_the_triad_gives_roughly_the_authors_fit():
    run, authors = bc.simulate(Triad(), duration=200, save_every=0.05, members=64, seed=0), bc.models.TriadOU()
    for k in "23":
        fit = bc.match_ou(run.sel(variable=f"u{k}"), 0.05)
        # Theirs is from one run. Over the paper's 800 time units, a damping has a standard error of about 25%.
        assert fit.damping == pytest.approx(authors.parameters[f"damping{k}"], rel=0.5)
        assert fit.noise_std == pytest.approx(authors.parameters[f"sigma{k}"], rel=0.25)
        assert fit.mean == pytest.approx(authors.parameters[f"mean{k}"], abs=0.25)


@pytest.mark.parametrize(
    ("series", "message"),
    [([1, 2, 3], "at least 10"), (np.ones(50), "constant"), ([*range(20), np.nan], "NaN")],
)
def test_match_ou_refuses_a_series_that_it_cannot_fit(series, message):
    with pytest.raises(ValueError, match=message):
        bc.match_ou(series, 1)
