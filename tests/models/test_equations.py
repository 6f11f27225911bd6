"""What typed equations compute."""

import ast
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, note, settings
from hypothesis import strategies as st

import bamcafe_ext as bc

UNARY = {name: getattr(np, name) for name in ("sin", "cos", "tan", "exp", "log", "sqrt", "abs", "tanh")}
LORENZ = bc.Equations({"u": "(u[1] - u[-2])*u[-1] - u + F"}, {"u": 1}, {"F": 4}, sites=40, dt=0.001)
TRIAD = bc.Equations(
    {
        "u1": "-gamma1*u1 + L12*u2 + L13*u3 + I*u1*u2 + F",
        "u2": "-L12*u1 - gamma2/delta*u2 + L23*u3 - I*u1**2",
        "u3": "-L13*u1 - L23*u2 - gamma3/delta*u3",
    },
    {"u1": "sigma1", "u2": "sigma2/sqrt(delta)", "u3": "sigma3/delta**0.5"},
    bc.models.Triad(delta=0.5, L23=0.3).parameters,
    dt=0.001,
)


@pytest.mark.parametrize("scheme", ["euler", "rk4"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    ("typed", "built_in"),
    [(LORENZ, bc.models.Lorenz96()), (TRIAD, bc.models.Triad(delta=0.5, L23=0.3))],
    ids=["l96", "triad"],
)
def test_typed_models_equal_the_built_in_ones_to_rounding(typed, built_in, scheme, dtype):
    start = np.random.default_rng(0).normal(size=(37, len(typed.variables)))
    runs = [bc.simulate(model, start, duration=0.3, scheme=scheme, dtype=dtype, seed=1) for model in (typed, built_in)]
    assert typed.variables == built_in.variables
    np.testing.assert_allclose(*runs, rtol=0, atol=300 * np.finfo(dtype).eps)  # 300 steps


@pytest.mark.parametrize("scheme", ["euler", "rk4"])
def test_geometric_brownian_motion_has_its_ito_moments(scheme):
    mu, sigma, members = 0.1, 0.4, 100_000
    model = bc.Equations({"S": "mu*S"}, {"S": "sigma*S"}, {"mu": mu, "sigma": sigma}, dt=0.002)
    end = bc.simulate(model, [1], duration=1, members=members, scheme=scheme, seed=0).values[-1, :, 0]
    exact = [np.exp(k * mu + k * (k - 1) * sigma**2 / 2) for k in (1, 2, 3)] + [mu - sigma**2 / 2]
    for values, moment in zip((end, end**2, end**3, np.log(end)), exact, strict=True):
        assert values.mean() == pytest.approx(moment, abs=5 * values.std() / members**0.5)


LEAVES = ["x", "y", "x[1]", "y[-1]", "x[-3]", "y[7]", "t", "a", "b", "pi", "2", "0.5"]
FORMS = [
    *(f"({{0}} {operator} {{1}})" for operator in "+-*/"),
    *(f"{{0}} {operator} {{1}}" for operator in "+-*"),
    *(f"{name}({{0}})" for name in ("-", "sin", "cos", "tanh", "abs")),
    *(f"({{0}})**{power}" for power in (0, 1, 2, 3, 5, -1, -2)),
    *("log(1 + abs({0}))", "sqrt(1 + abs({0}))", "exp(sin({0}))", "tan(sin({0}))", "(1 + abs({0}))**cos({1})"),
    *("min({0}, {1})", "max({0}, {1})", "-{0}", "({0}*{1} - {1} + {0})", "({0})*-({1})"),
]


def expressions(rng):
    """Four texts, built from one pool of terms so that they share some."""
    pool = list(LEAVES)
    for _ in range(20):
        pool.append(rng.choice(FORMS).format(rng.choice(pool[-5:]), rng.choice(pool)))
    return rng.choice(pool, 4).tolist()


def evaluate(text, state, dtype):
    """With Python's own evaluator, on text that this file made."""
    x, y = np.split(state.astype(dtype), 2, axis=1)
    names = {"x": x, "y": y, "t": dtype(0.75), "a": dtype(1.3), "b": dtype(-0.6), "pi": dtype(np.pi)}
    text = text.replace("x[", "along(x, ").replace("y[", "along(y, ").replace("]", ")")
    functions = UNARY | {"min": np.minimum, "max": np.maximum, "along": lambda ring, k: np.roll(ring, -k, 1)}
    try:
        with np.errstate(all="raise"):
            return eval(text, functions | names) + np.zeros_like(x)
    except (ArithmeticError, ValueError):
        assume(False)


@settings(max_examples=200)
@given(st.integers(0, 2**32), st.integers(1, 9))
def test_random_drifts_and_noises_agree_with_numpy(seed, sites):
    rng = np.random.default_rng(seed)
    texts, state = expressions(rng), rng.normal(size=(19, 2 * sites))
    # A constant noise must be above zero, or it draws no numbers.
    texts[2:] = [text if re.search(r"\b[xyt]\b", text) else f"1 + abs({text})" for text in texts[2:]]
    note(texts)

    def step(drift, noise):
        equations = (dict(zip("xy", each, strict=True)) for each in (drift, noise))
        model = bc.Equations(*equations, {"a": 1.3, "b": -0.6}, sites=sites, dt=1)
        return bc.simulate(model, state, start=0.75, duration=1, seed=0).values[-1] - state

    def expected(dtype):
        values = [evaluate(text, state, dtype) for text in texts]
        return np.hstack(values[:2]) + np.hstack(values[2:]) * step([0, 0], [1, 1])

    exact = expected(np.float64)
    # What single precision loses shows how much this expression magnifies rounding errors.
    magnified = np.abs(expected(np.float32) - exact).max()
    assume(magnified < 1e-2)
    np.testing.assert_allclose(step(texts[:2], texts[2:]), exact, rtol=1e-12, atol=1e-12 + 1e-5 * magnified)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("text", [*(f"{name}(x)" for name in UNARY), "x**1.7", "x**-7", "x**21", "1.5**x", "x**x"])
def test_functions_are_accurate_over_their_whole_range(drift_of, text, dtype):
    sizes = np.r_[np.geomspace(1e-30, 1e30, 1500), np.linspace(0, 800, 1500), np.arange(200) * np.pi / 2]
    x = np.r_[sizes, -sizes].astype(dtype).astype(float)
    with np.errstate(all="ignore"):
        exact = eval(text.replace("1.7", repr(float(np.array(1.7, dtype)))), UNARY | {"x": x})
        usable = (np.abs(exact) < np.finfo(dtype).max / 10) & (np.abs(exact) > np.finfo(dtype).tiny * 10)
    found = drift_of(bc.Equations({"x": 0, "f": text}), np.c_[x, 0 * x][usable], dtype=dtype)[:, 1]
    np.testing.assert_allclose(found, exact[usable], rtol=16 * np.finfo(dtype).eps)


@pytest.mark.parametrize("text", ["log(x)", "sqrt(x)", "x**0.3", "min(1, log(x))", "max(sqrt(x), 1)", "tanh(log(x))"])
def test_leaving_a_functions_domain_is_a_divergence(text):
    with pytest.raises(bc.DivergenceError, match="member 1"):
        bc.simulate(bc.Equations({"x": text}), [[1], [-1]], duration=0.01)


def test_a_long_sum_and_many_variables_are_computed(drift_of):
    rng = np.random.default_rng(0)
    weights, state = rng.integers(1, 9, (3, 600)), rng.normal(size=(3, 600))
    drift = {f"x{i}": "0" for i in range(600)}
    drift |= {f"x{i}": " + ".join(f"{w}*x{j}" for j, w in enumerate(row)) for i, row in enumerate(weights)}
    np.testing.assert_allclose(drift_of(bc.Equations(drift), state)[:, :3], state @ weights.T, atol=1e-10)


def test_a_ring_of_thousands_of_sites_with_several_fields(drift_of):
    model = bc.Equations({"u": "v[1] - v[-1]", "v": "u[2000]*v"}, sites=3001)
    u, v = np.random.default_rng(0).normal(size=(2, 5, 3001))
    assert model.variables[3000:3002] == ("u3001", "v1")
    expected = np.hstack([np.roll(v, -1, 1) - np.roll(v, 1, 1), np.roll(u, -2000, 1) * v])
    np.testing.assert_allclose(drift_of(model, np.hstack([u, v])), expected, atol=1e-13)


def test_replace_changes_the_values_without_parsing_again(monkeypatch, drift_of):
    model = bc.Equations({"x": "exp(2*k)*x + k"}, parameters={"k": 0})
    for number in range(100):  # many other models in between must not matter
        bc.Equations({"x": f"{number}*x"})
    with monkeypatch.context() as patch:
        patch.setattr(ast, "parse", None)
        changed = model.replace(k=2).replace(k=0.5, dt=0.3)
    assert drift_of(changed, [[1]]).item() == pytest.approx(np.e + 0.5)
    assert drift_of(model, [[1]]).item() == 1


def test_equations_survive_pickling():
    copy = pickle.loads(pickle.dumps(LORENZ.replace(F=8)))
    assert copy == LORENZ.replace(F=8) != LORENZ
    np.testing.assert_array_equal(*(bc.simulate(model, duration=0.1, seed=0) for model in (copy, LORENZ.replace(F=8))))


def test_initial_and_spin_up_set_the_starting_ensemble():
    initial, members = {"u": (5, 2), "u2": (-1, 0)}, 10_000
    model = bc.Equations({"u": "0", "v": "t"}, sites=2, initial=initial, spin_up=2)
    start = bc.simulate(model, start=10, duration=0, members=members, scheme="rk4", seed=0).values[0]
    # v gains the integral of t from 8 to 10.
    np.testing.assert_allclose(start.mean(0), [5, -1, 18, 18], atol=5 * 2 / members**0.5)
    np.testing.assert_allclose(start.std(0), [2, 0, 1, 1], rtol=5 / (2 * members) ** 0.5)


@pytest.mark.parametrize("day", [1, 15, 31])
def test_a_yearly_cosine_peaks_each_january_of_a_monthly_record(day):
    model = bc.Equations({"T": "-pi/6*sin(2*pi*t/12)"}, time_unit="month")
    dates = pd.DatetimeIndex([pd.Timestamp(1951, 4, 1) + pd.DateOffset(months=k, day=day) for k in range(30)])
    obs = bc.Observations(pd.DataFrame({"T": np.nan}, dates), 1)
    path = bc.smooth(model, obs, x0=[0], members=2, scheme="rk4").filtered_mean[:, 0]
    np.testing.assert_allclose(path, np.cos(2 * np.pi * (dates.month - 1) / 12), atol=1e-9)


def test_time_stays_in_double_precision_in_a_single_precision_hourly_run():
    """In 2025, float32 cannot tell apart times that are less than two minutes apart."""
    model = bc.Equations({"x": "2*pi*cos(2*pi*t)"}, time_unit="hour", dt=0.01)
    dates = pd.date_range("2025-06-01", periods=100, freq="61min")
    exact = np.sin(2 * np.pi * np.arange(100) / 60)
    settings = {"dtype": "float32", "scheme": "rk4"}
    run = bc.simulate(model, [0], start=dates[0], duration=99 * 61 / 60, save_every=61 / 60, **settings)
    cycles = bc.smooth(model, bc.Observations(pd.DataFrame({"x": np.nan}, dates), 1), x0=[0], members=2, **settings)
    for path in (run[:, 0, 0], cycles.filtered_mean[:, 0]):
        assert path.indexes["time"].tolist() == dates.tolist()
        np.testing.assert_allclose(path, exact, atol=1e-4)  # 10,000 steps, each rounded by 3e-8
