"""Machine code for typed equations. The interpreter is the oracle, and the bits must be the same."""

import multiprocessing
import os
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import bamcafe_ext as bc
from bamcafe_ext import _native
from bamcafe_ext.models.equations import stepper

UNARY = ["sin({})", "cos({})", "tan({}/9)", "exp(-abs({}))", "log(1 + ({})**2)", "sqrt(abs({}))", "tanh({})", "-({})"]
UNARY += ["floor({})", "({})**3/99", "2**tanh({})", "({}) % 1.5"]
BINARY = [
    "({}) + ({})",
    "({}) - ({})",
    "({})*({})",
    "k - ({})*({})",
    "({})/(2 + abs({}))",
    "min({}, {})",
    "max({}, {})",
]
BINARY += ["(({}) < ({}))", "(({}) >= ({}))", "(({}) != ({}))", "(1 + abs({}))**tanh({})", "where({} > 0, {}, k)"]


def random_model(seed):
    rng = np.random.default_rng(seed)
    sites = rng.choice([None, None, 1, 2, 3, 9, 40])

    def text(depth):
        if depth:
            form = rng.choice(BINARY if rng.random() < 0.7 else UNARY)
            return form.format(text(depth - 1), text(depth - 1))
        name = rng.choice(["x", "y", "z", "x", "k", "cos(t)", "0.5"])
        return f"{name}[{rng.integers(-4, 5)}]" if sites and name in "xyz" else name

    def noise():
        return [0, "k", f"1 + tanh({text(1)})", {"w": f"tanh({text(1)})"}, {"w": 0.3, "v": "sin(t)"}][rng.integers(5)]

    drift = {name: f"tanh({text(3)}) - {name}" for name in "xyz"}
    return bc.Equations(drift, {name: noise() for name in "xyz"}, {"k": 0.7}, sites=sites, bounds={"y": (-0.5, 0.8)})


@pytest.fixture
def loads(monkeypatch):
    """The texts that reach LLVM."""
    texts, loaded = [], stepper._loaded
    monkeypatch.setattr(stepper, "_loaded", lambda text: texts.append(text) or loaded(text))
    monkeypatch.delenv("BAMCAFE_COMPILE", raising=False)
    return texts


def paths(model, members=37, steps=20, **settings):
    start = np.random.default_rng(0).uniform(-0.5, 0.5, (members, len(model.variables)))
    with warnings.catch_warnings(action="ignore"):
        return bc.simulate(model, start, duration=steps * model.dt, **{"seed": 0} | settings).values


def compare(seed):
    model, found = random_model(seed), []
    settings = {"dtype": ("float64", "float32")[seed % 2], "increments": ("gaussian", "matched")[seed // 2 % 2]}
    for wish in "01":
        os.environ["BAMCAFE_COMPILE"] = wish
        found.append(paths(model, scheme=("map", "map", "rk4")[seed % 3], **settings))
    np.testing.assert_array_equal(*found)
    made = model._structure.stepper.translator.made
    assert made and all(made.values())


@pytest.mark.parametrize("seed", range(36))
def test_random_equations_give_the_interpreters_bits(monkeypatch, seed):
    monkeypatch.setenv("BAMCAFE_COMPILE", "0")
    compare(seed)


def test_so_they_do_on_the_baseline_build():
    script = "import runpy, sys; compare = runpy.run_path(sys.argv[1])['compare']; [compare(k) for k in range(12)]"
    subprocess.run([sys.executable, "-c", script, __file__], env=os.environ | {"BAMCAFE_ISA": "baseline"}, check=True)


def test_a_smoother_with_inputs_totals_and_a_law_gives_the_same_bits(monkeypatch, loads):
    model = bc.Equations(
        {"I": "rain*(day_of_year > 20) + 9 - I**0.9/3", "C": "I"},
        {"I": {"w": "sqrt(I)"}, "C": {"w": "-sqrt(I)"}},
        observe={"n": "poisson(C + 1)"},
        inputs=["rain"],
        totals=["C"],
        bounds={"I": (0, None), "C": (0, None)},
        time_unit="day",
        dt=0.5,
        scheme="map",
    )
    table = pd.DataFrame({"n": 45.0, "rain": np.arange(30) % 4}, pd.date_range("2001-01-05", periods=30))
    obs, found = bc.Observations(table[["n"]], inputs=table[["rain"]]), []
    for wish in "01":
        monkeypatch.setenv("BAMCAFE_COMPILE", wish)
        found.append(bc.smooth(model, obs, members=500, seed=0).samples)
        assert len(loads) == int(wish)
    np.testing.assert_array_equal(*found)


def test_a_small_job_is_not_compiled_and_a_form_is_compiled_once(loads):
    model = bc.Equations({"u": "(u[1] - u[-2])*u[-1] - u + secret"}, {"u": "s"}, {"secret": 4.25, "s": 1}, sites=41)
    paths(model)
    assert not loads
    paths(model, 2000, 2000, scheme="map")
    assert len(loads) == 1 and "secret" not in loads[0] and "4.25" not in loads[0]
    for other in (model.replace(secret=3, s=0.5), pickle.loads(pickle.dumps(model))):
        assert (
            other._structure.stepper.equation_for(1, "map", "gaussian", "float64")
            is not other._structure.stepper.equation
        )
    assert len(loads) == 1


def test_many_small_jobs_add_up(loads):
    model = bc.Equations({"u": "(u[1] - u[-2])*u[-1] - u + F"}, {"u": 1}, {"F": 4}, sites=43)
    for trial in range(30):
        paths(model.replace(F=3 + trial / 30), 200, 1000, scheme="map")
        assert trial > 2 or not loads
    assert len(loads) == 1


def test_a_noise_that_becomes_zero_draws_nothing_as_in_the_interpreter(monkeypatch):
    model, found = bc.Equations({"x": "-x", "y": "x - y"}, {"x": "s", "y": 1}, {"s": 1}), []
    for wish in "01":
        monkeypatch.setenv("BAMCAFE_COMPILE", wish)
        found.append([paths(model), paths(model.replace(s=0))])
    np.testing.assert_array_equal(*found)


def test_divergence_is_found_at_the_same_step(monkeypatch):
    model, errors = bc.Equations({"x": "max(x**2, 0)", "y": "min(1, sqrt(y))"}, scheme="map"), []
    for wish in "01":
        monkeypatch.setenv("BAMCAFE_COMPILE", wish)
        for start in ([3, 1], [0, -1]):
            with pytest.raises(bc.DivergenceError) as caught:
                bc.simulate(model, start, duration=9)
            errors.append((caught.value.time, caught.value.variable))
    assert errors[:2] == errors[2:] and [variable for _, variable in errors[:2]] == ["x", "y"]


def test_without_llvmlite_the_interpreter_runs(monkeypatch):
    model = bc.Equations({"x": "-x*abs(x) - x**5"}, {"x": 1})
    expected = paths(model)
    monkeypatch.setenv("BAMCAFE_COMPILE", "1")
    monkeypatch.setitem(sys.modules, "llvmlite.binding", None)
    np.testing.assert_array_equal(paths(model), expected)
    assert not any(model._structure.stepper.translator.made.values())


@pytest.mark.filterwarnings("ignore:.*fork")
def test_threads_and_forked_processes_share_and_make_code(monkeypatch):
    models = [random_model(seed) for seed in (100, 100, 101, 102)]
    monkeypatch.setenv("BAMCAFE_COMPILE", "0")
    expected = [paths(model) for model in models]
    monkeypatch.setenv("BAMCAFE_COMPILE", "1")
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_equal(list(pool.map(paths, models[:3])), expected[:3])
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_equal(pool.map_async(paths, models).get(60), expected)


def test_the_core_refuses_code_for_another_precision(monkeypatch):
    monkeypatch.setenv("BAMCAFE_COMPILE", "1")
    own = (model := bc.Equations({"x": "-x"}))._structure.stepper
    equation, legs = own.equation_for(1, "euler", "gaussian", "float32"), np.array([[0, model.dt, 1, 0, 1]])
    with pytest.raises(ValueError, match="another precision"):
        _native.core.simulate(
            np.empty((1, 1, 1)), equation, np.ones((1, 1)), legs, [0], "euler", "gaussian", 0, 1, 0, 0, 1, None
        )
