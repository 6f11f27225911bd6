"""The double gyre, against Sakov and Oke (2008) in plain SciPy."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import fft

import bamcafe_ext as bc
from bamcafe_ext.models import DoubleGyre
from bamcafe_ext.models.description import describe, rebuild


def at(field, north=0, east=0):
    """The inner points' neighbours."""
    n = field.shape[-1] - 1
    return field[:, 1 + north : n + north, 1 + east : n + east]


def walled(inner):
    return np.pad(inner, [(0, 0), (1, 1), (1, 1)])


def drift(psi, model):
    n = model.points - 1

    def laplacian(f):
        return walled((at(f, 1) + at(f, -1) + at(f, 0, 1) + at(f, 0, -1) - 4 * at(f)) * n**2)

    def skew(a, b):
        along = (at(a, 0, 1) - at(a, 0, -1)) * (at(b, 1) - at(b, -1))
        across = sum(s * at(a, 0, s) * (at(b, 1, s) - at(b, -1, s)) for s in (1, -1))
        return along + across - sum(s * at(a, s) * (at(b, s, 1) - at(b, s, -1)) for s in (1, -1))

    q = laplacian(psi) - model.froude * psi
    q_t = (
        -(at(psi, 0, 1) - at(psi, 0, -1)) * n / 2
        - model.advection * (skew(psi, q) - skew(q, psi)) * n**2 / 12
        - model.friction * at(laplacian(laplacian(laplacian(psi))))
        - model.wind * np.sin(2 * np.pi * np.arange(1, n) / n)[:, None]
    )
    waves = (2 * np.cos(np.pi * np.arange(1, n) / n) - 2) * n**2
    return walled(fft.idstn(fft.dstn(q_t, 1, axes=(1, 2)) / (waves + waves[:, None] - model.froude), 1, axes=(1, 2)))


def stepped(psi, model, steps):
    for _ in range(steps):
        k1 = drift(psi, model)
        k2 = drift(psi + model.dt / 2 * k1, model)
        k3 = drift(psi + model.dt / 2 * k2, model)
        psi = psi + model.dt / 6 * (k1 + 2 * k2 + 2 * k3 + drift(psi + model.dt * k3, model))
    return psi


def eddies(points, members, seed):
    """Smooth, with a little of the shortest waves."""
    rng, waves = np.random.default_rng(seed), np.arange(1, points - 1)
    noise = rng.normal(size=(members, points - 2, points - 2))
    smooth = fft.dstn(noise * np.exp(-(waves**2 + waves[:, None] ** 2) / 100), 1, axes=(1, 2))
    return walled(6 * smooth / smooth.std() + 0.05 * noise)


def walls_of(values, points):
    return np.reshape(values, (-1, points, points))[:, walled(np.ones((1, points - 2, points - 2)))[0] == 0]


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-10), ("float32", 1e-3)])
def test_a_cycle_of_the_benchmark_agrees_with_scipy(dtype, tolerance):
    model, start = DoubleGyre(), eddies(129, 2, 0)
    assert (model.dt, model.friction, model.wind, model.advection, model.froude) == (1.25, 2e-12, 2 * np.pi, 1e-5, 1600)
    run, expected = bc.simulate(model, start.reshape(2, -1), duration=5, dtype=dtype), stepped(start, model, 4)
    assert np.abs(expected - start).max() > 1
    np.testing.assert_allclose(run[-1], expected.reshape(2, -1), rtol=0, atol=tolerance)


@settings(max_examples=20)
@given(points=st.sampled_from([5, 9, 17, 33, 65]), members=st.integers(1, 11), seed=st.integers(0, 2**32))
def test_steps_follow_the_equations_for_any_size_and_parameters(points, members, seed):
    friction, wind, advection, froude = np.random.default_rng(seed).uniform(0.3, 3, 4) * [1e-10, 6, 1e-5, 1600]
    model, start = DoubleGyre(points, friction, wind, 0, advection, froude), eddies(points, members, seed)
    run = bc.simulate(model, start.reshape(members, -1), duration=2 * model.dt)
    np.testing.assert_allclose(run[-1], stepped(start, model, 2).reshape(members, -1), rtol=0, atol=1e-10)


def test_noise_has_its_size_inside_and_leaves_the_walls_at_zero():
    run = bc.simulate(DoubleGyre(17, wind=0, noise_std=0.3), np.zeros(17**2), duration=1.25, members=100, seed=0)
    inside = at(run.values[-1].reshape(-1, 17, 17))
    assert inside.std() == pytest.approx(0.3 * 1.25**0.5, rel=5 / (2 * inside.size) ** 0.5)  # 5 standard errors
    assert not walls_of(run.values, 17).any()


def test_analyses_leave_the_walls_at_zero_even_if_they_are_observed():
    table = pd.DataFrame({"psi1_4": 3.0, "psi2_4": 2.0}, index=5.0 * np.arange(1, 5))
    start = np.random.default_rng(0).normal(size=(12, 81))
    posterior = bc.smooth(DoubleGyre(9, noise_std=0.1), bc.Observations(table, 1), x0=start, members=12, seed=0)
    assert not walls_of(posterior["samples"].transpose(..., "variable").values, 9).any()
    assert posterior["smoothed_mean"].sel(variable="psi2_4")[-1] > 1


def test_the_default_start_is_a_spread_of_two_gyres():
    psi = bc.simulate(DoubleGyre(33, friction=3e-10), duration=0, members=4, seed=0).values.reshape(4, 33, 33)
    assert psi[:, :16].mean() > 1 > -1 > psi[:, 17:].mean()  # Sverdrup's balance gives ±2
    assert psi.std(axis=0).max() > 1
    assert not walls_of(psi, 33).any()


@pytest.mark.parametrize("changes", [{"points": 257}, {"points": 33, "friction": 1e-6}])
def test_the_default_step_is_stable_on_a_fine_grid_and_under_strong_friction(changes):
    model = DoubleGyre(**changes)
    start = eddies(model.points, 1, 0)
    assert model.dt < 1.25
    assert bc.simulate(model, start.ravel(), duration=12 * model.dt)[-1].std() < 1.1 * start.std()


def test_it_is_a_value_that_is_saved_and_printed():
    model = DoubleGyre(np.int64(9), wind=5).replace(friction=1e-9)
    assert model == pickle.loads(pickle.dumps(model)) == rebuild(describe(model), None) == eval(repr(model))
    assert model != DoubleGyre(9)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"points": 128}, ValueError, "power of 2, plus 1: 5, 9, 17"),
        ({"points": 3}, ValueError, "power of 2"),
        ({"points": 2**20 + 1}, ValueError, "1025"),
        ({"points": 64.5}, TypeError, "points must be a whole number"),
        ({"friction": -1}, ValueError, "friction must be at least 0"),
        ({"froude": -1}, ValueError, "froude must be at least 0"),
        ({"dt": 0}, ValueError, "dt must be above zero"),
    ],
)
def test_a_bad_parameter_is_refused_by_name(changes, error, message):
    with pytest.raises(error, match=message):
        DoubleGyre(**changes)
