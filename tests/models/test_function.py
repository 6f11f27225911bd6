"""Models that step in Python."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bamcafe_ext as bc

NAMES = [f"u{site}" for site in range(1, 13)]
START = np.random.default_rng(0).normal(2, 2, (25, 12))
BUILT_IN = bc.models.Lorenz96(12, forcing=8, noise_std=0, dt=0.01)
RECORD = pd.DataFrame(np.random.default_rng(1).normal(2, 2, (5, 6)), [0, 0.05, 0.13, 0.2, 0.333], NAMES[::2])
OBS = bc.Observations(RECORD, 1.5)


def lorenz(x, t, dt, rng, forcing):
    return x + dt * ((np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1) - x + forcing)


def wander(x, t, dt, rng):
    x += rng.normal(0, dt**0.5, x.shape)
    return x


def test_a_numpy_step_equals_the_built_in_model():
    model = bc.Function(lorenz, NAMES, 0.01, parameters={"forcing": 4}).replace(forcing=8)
    runs = [bc.simulate(each, START, duration=0.25, save_every=0.033) for each in (model, BUILT_IN)]
    xr.testing.assert_allclose(*runs, rtol=0, atol=1e-12)


def test_a_torch_step_may_return_a_tensor_that_needs_gradients():
    import torch

    matrix = torch.tensor([[0.5, 1.0], [0.0, 2.0]], requires_grad=True)
    model = bc.Function(lambda x, t, dt, rng: torch.from_numpy(x).float() @ matrix, ["a", "b"], 1)
    run = bc.simulate(model, [4, 1], duration=2)
    assert (run.dtype, run[-1, 0].values.tolist()) == (np.float64, [1, 14])


@pytest.mark.parametrize("method", ["sqrt", "perturbed"])
@pytest.mark.parametrize(
    ("geometry", "localization"),
    [
        ({}, None),
        ({"positions": range(12), "period": 12}, 2),
        ({"positions": {name: NAMES.index(name) - 30 for name in sorted(NAMES)}, "period": 12}, "auto"),
        ({"positions": np.c_[np.full(12, -7), np.arange(12)], "period": [0, 12]}, 2),
    ],
    ids=["global", "array", "mapping", "two axes"],
)
def test_the_analysis_equals_the_built_in_models(method, geometry, localization):
    model = bc.Function(lorenz, NAMES, 0.01, parameters={"forcing": 8}, **geometry)
    settings = {"x0": START, "members": 25, "lag": 2, "inflation": 1.1, "method": method, "seed": 0}
    results = [bc.smooth(each, OBS, localization=localization, **settings) for each in (model, BUILT_IN)]
    xr.testing.assert_allclose(*results, rtol=0, atol=1e-9)


def test_positions_without_a_period_do_not_wrap():
    model = bc.Function(wander, NAMES, 1, positions=np.arange(12))
    obs = bc.Observations(pd.DataFrame({"u1": [0.0]}), 1)
    result = bc.smooth(model, obs, x0=START, members=25, localization=2, taper="boxcar")
    assert (result.samples[0] != START).any("member").values.tolist() == [True] * 3 + [False] * 9


def test_the_generator_is_repeatable_and_fresh_in_each_cycle():
    model, members = bc.Function(wander, ["x"], 1, spin_up=1), 4000
    obs = bc.Observations(pd.DataFrame({"x": [np.nan] * 4}), 1)
    first, again = (bc.smooth(model, obs, members=members, trajectories=members, seed=3).samples for _ in range(2))
    xr.testing.assert_identical(first, again)
    free = bc.simulate(model, duration=3, save_every=1, members=members, seed=3)
    draws = np.vstack([np.diff(path[..., 0], axis=0, prepend=0) for path in (first, free)])
    np.testing.assert_allclose(np.corrcoef(draws), np.eye(8), atol=5 / members**0.5)


def test_a_step_that_reuses_its_output_array_is_safe():
    out = np.empty((1, 2))

    def swap(x, t, dt, rng):
        out[:, 0], out[:, 1] = x[:, 1], x[:, 0]
        return out

    run = bc.simulate(bc.Function(swap, ["a", "b"], 1), [1, 2], duration=2, save_every=1)
    assert run[:, 0].values.tolist() == [[1, 2], [2, 1], [1, 2]]


@pytest.fixture(params=["simulate", "smooth"])
def run(request):
    def with_step(step, x0=START):
        model = bc.Function(step, NAMES, 0.05)
        if request.param == "simulate":
            return bc.simulate(model, x0, duration=0.2, members=25)
        return bc.smooth(model, OBS, x0=x0, members=25)

    return with_step


@pytest.mark.parametrize("kind", [KeyError, FloatingPointError, StopIteration, KeyboardInterrupt])
@pytest.mark.parametrize("x0", [START, None], ids=["run", "spin-up"])
def test_the_steps_own_exception_and_traceback_come_through(run, kind, x0):
    error = kind("mine")

    def failing(x, t, dt, rng):
        raise error

    with pytest.raises(kind) as caught:
        run(failing, x0)
    assert caught.value is error
    assert caught.traceback[-1].name == "failing"


@pytest.mark.parametrize(
    ("result", "error", "message"),
    [
        (lambda x: x.T, ValueError, r"\(25, 12\).*\(12, 25\)"),
        (lambda x: x[0], ValueError, r"\(25, 12\).*\(12,\)"),
        (lambda x: None, ValueError, r"returned None.*\(25, 12\)"),
        (lambda x: (x, 1.0), ValueError, r"tuple.*\(25, 12\)"),
        (lambda x: x * 1j, TypeError, "real numbers"),
        (lambda x: np.where(np.arange(12) == 4, np.nan, x), bc.DivergenceError, "time 0.05: variable 'u5' of member 0"),
        (lambda x: np.ma.masked_array(x, x > -100), bc.DivergenceError, "variable 'u1' of member 0"),
    ],
)
def test_a_wrong_result_is_described(run, result, error, message):
    with pytest.raises(error, match=message):
        run(lambda x, t, dt, rng: result(x))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"step": lambda x, t: x}, TypeError, r"step\(x, t, dt, rng\)"),
        ({"step": lorenz}, TypeError, "forcing"),
        ({"step": 3}, TypeError, "must be a function"),
        ({"variables": "xy"}, TypeError, "list of names"),
        ({"variables": ["x", "x"]}, ValueError, "only once"),
        ({"positions": [0]}, ValueError, "each of 2 variables"),
        ({"positions": {"x": 0, "z": 1}}, ValueError, "differ in y, z"),
        ({"period": 5}, ValueError, "Give positions too"),
        ({"positions": [0, 1], "period": -1}, ValueError, "period is -1"),
    ],
)
def test_a_bad_definition_is_refused_by_name(arguments, error, message):
    with pytest.raises(error, match=message):
        bc.Function(**{"step": wander, "variables": ["x", "y"], "dt": 1} | arguments)
