"""Discovery, on twins whose missing terms are known."""

import pickle
import tomllib

import numpy as np
import pandas as pd
import pytest

import bamcafe_ext as bc
from bamcafe_ext import plots
from bamcafe_ext.models.model import typed_arguments
from forecasting.twins import FUNCTION, OSCILLATOR, assert_same, observed, record, tiny

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

TERMS = {"x": {"x": [-0.3, 0.15, 0], "y": 0.2, "1": 3}, "y": {"y": -0.2, "x": -0.1, "1": 1, "dW": [1, 0, 0.5]}}
COUPLED = bc.Equations({"x": 0, "y": 0}, {"x": 0.5, "y": 0.4}, terms=TERMS, time_unit="month", dt=1, scheme="map")


def pairs(found):
    return list(zip(found.table["equation"], found.table["term"], strict=True))


def lorenz(drift_of_y):
    drift = {"x": "10*(y - x)", "y": drift_of_y, "z": "x*y - 8/3*z"}
    return bc.Equations(drift, dict.fromkeys(drift, 1), initial={"z": (25, 5)})


@pytest.fixture(scope="module")
def table():
    return record(COUPLED, rows=900, start="1950-01-01", variables=["x", "y"])


@pytest.fixture(scope="module")
def found(table):
    return bc.discover(None, observed(table), harmonics=1, seed=0)


def test_seasonal_coefficients_are_those_of_the_same_equations_as_text():
    wave = "(2*pi*(day_of_year - 1)/365.25)"
    drift = {"x": f"3 + 0.2*y + (-0.3 + 0.15*cos{wave})*x", "y": "1 - 0.2*y - 0.1*x"}
    text = bc.Equations(drift, {"x": 0.5, "y": f"0.4*(1 + 0.5*sin{wave})"}, time_unit="month", dt=1, scheme="map")
    one, other = (bc.simulate(model, duration=30, save_every=1, start="2000", seed=0) for model in (COUPLED, text))
    np.testing.assert_allclose(one, other, atol=1e-9)
    assert COUPLED.replace(**{"x: x: cos1": 0.2}).parameters["x: x: cos1"] == 0.2


@pytest.mark.parametrize("kind", [kind for kind in bc.models.__all__ if kind != "DoubleGyre"])
def test_built_in_models_are_typed_faithfully(kind):
    model = getattr(bc.models, kind)()
    model = model.replace(
        **{name: value * 1.1 + 0.1 for name, value in model.parameters.items() if value % 1 or value < 4}
    )
    quiet = model.replace(**{name: 0 for name in model.parameters if "noise" in name or "sigma" in name})
    typed, sites = bc.Equations(**typed_arguments(quiet)), model.parameters.get("sites")
    order = np.arange(len(model.variables))
    if len(order) > (sites or np.inf):  # the fast variables go by site in one, and by ring in the other
        order[sites:] = order[sites:].reshape(sites, -1).T.ravel()
    x0 = np.random.default_rng(0).normal(size=len(order))
    own = bc.simulate(quiet, x0, duration=0.1).values[..., order]
    np.testing.assert_allclose(bc.simulate(typed, x0[order], duration=0.1), own, atol=1e-10)


def test_with_no_model_it_recovers_seasonal_couplings_and_noise(found):
    assert list(found.table) == ["equation", "term", "estimate", "standard_error"]
    for equation, term, estimate, error in found.table.values:
        assert abs(estimate - COUPLED.parameters[f"{equation}: {term}"]) < 3.5 * error
    numbers = found.model.parameters
    assert (numbers["x: x: cos1"], numbers["y: dW: sin1"]) == pytest.approx((0.15, 0.5), rel=0.25)
    assert typed_arguments(found.model)["noise"] == pytest.approx({"x": 0.5, "y": 0.4}, rel=0.1)
    assert len(plots.couplings(found.couplings, "month").axes) == 3


def test_large_errors_and_gaps_do_not_bias_the_memory():
    model, rng = bc.Equations({"x": "-0.1*x"}, {"x": 1}, dt=1), np.random.default_rng(0)
    noisy = record(model, rows=2000, start=0, variables=["x"]) + rng.normal(0, 1.5, (2000, 1))
    found = bc.discover(None, observed(noisy[rng.random(2000) > 0.25], 1.5), seed=0)
    # A regression on the values themselves gives −0.37.
    assert found.model.parameters["x: x"] == pytest.approx(-0.1, abs=0.035)


def test_result_does_not_depend_on_units_or_origins(table, found):
    moved = bc.discover(None, observed(table * [1e6, 1e-3] + [0, 300], {"x": 1e5, "y": 1e-4}), harmonics=1, seed=0)
    np.testing.assert_allclose(moved.couplings, found.couplings, atol=0.01)


def test_model_prints_as_python_and_as_toml(found):
    assert eval(str(found.model), {"Equations": bc.Equations}) == found.model
    assert bc.Equations(**tomllib.loads(found.model.to_toml())["model"]) == found.model


def test_record_with_a_trend_gets_a_model_that_does_not_blow_up():
    rising = pd.DataFrame({"x": np.exp(np.arange(200) / 60) + np.random.default_rng(0).normal(0, 0.05, 200)})
    model = bc.discover(None, observed(rising, 0.05), {"x": ["quadratic"]}, seed=0).model
    assert np.abs(bc.simulate(model, duration=5000, members=20, seed=0)).max() < 1000


def test_it_finds_the_product_in_the_hidden_equation_of_lorenz_63():
    seen = record(lorenz("28*x - y - x*z"), rows=400, every=0.05, start=0, variables=["x", "z"])
    found = bc.discover(lorenz("28*x - y"), observed(seen), {"y": ["x*z", "z*x", "x*y", "z"]}, members=60, seed=0)
    assert pairs(found) == [("y", "x*z")]
    assert found.table["estimate"][0] == pytest.approx(-1, abs=0.02)


def test_on_a_ring_a_term_is_shared_and_may_use_neighbours():
    truth, model = (bc.Equations({"u": text}, {"u": 1}, sites=8, dt=0.1) for text in ("0.6*u[-1] - u", "-u"))
    seen = record(truth, rows=300, every=0.3, start=0, variables=truth.variables[:7])
    found = bc.discover(model, observed(seen), {"u": "linear"}, members=60, seed=0)
    assert pairs(found) == [("u", "u[-1]")]
    assert found.table["estimate"][0] == pytest.approx(0.6, abs=0.15)


def test_season_of_a_coefficient_is_found_beside_a_hidden_variable_and_a_parameter():
    truth = bc.Equations(**typed_arguments(OSCILLATOR) | {"terms": {"T": {"T": [0, 0.2, 0]}}})
    wanted = {"terms": {"T": ["T", "T**2"]}, "parameters": ["frequency"], "harmonics": 1, "members": 100, "seed": 0}
    found = bc.discover(OSCILLATOR.replace(frequency=0.2), observed(record(truth, rows=600)), **wanted)
    assert pairs(found) == [("T", "T")]
    assert found.model.parameters["T: T: cos1"] == pytest.approx(0.2, abs=0.06)
    assert found.calibration.table["estimate"]["frequency"] == pytest.approx(0.155, abs=0.03)


@pytest.mark.parametrize(("variables", "harmonics"), [(["T"], 0), (["T", "h"], 4)], ids=["selected", "shrunk"])
def test_nothing_is_added_where_nothing_is_missing(variables, harmonics):
    found = bc.discover(OSCILLATOR, observed(record(rows=500, variables=variables)), harmonics=harmonics, seed=0)
    assert found.table.empty and found.model == bc.Equations(**typed_arguments(OSCILLATOR))


def test_one_seasonal_coupling_is_picked_from_many_where_all_is_observed():
    model = bc.Equations({x: f"-0.3*{x}" for x in "abcde"}, dict.fromkeys("abcde", 1), dt=0.25, time_unit="month")
    truth = bc.Equations(**typed_arguments(model) | {"terms": {"a": {"b": [0.4, 0.3, 0]}}})
    found = bc.discover(model, observed(record(truth, 1200, variables="abcde")), {"*": "linear"}, harmonics=2, seed=0)
    assert set(pairs(found)) - {("a", "1")} == {("a", "b")}
    assert [found.model.parameters[name] for name in ("a: b", "a: b: cos1")] == pytest.approx([0.4, 0.3], abs=0.1)


def test_term_that_fits_but_blows_up_is_not_added():
    # Within the record, which never leaves the well, the cube fits. Far out it has the wrong sign.
    truth = bc.Equations({"x": "-4*sin(x) - 0.2*x**5/(1 + x**4)"}, {"x": 1.5}, bounds={"x": (-2.5, 2.5)}, dt=0.05)
    model = bc.Equations({"x": "-4.2*x"}, {"x": 1.5}, dt=0.05, initial={"x": (0, 0.3)})
    found = bc.discover(model, observed(record(truth, 6000, 0.1, 0, ["x"])), {"x": ["x**3"]}, members=100, seed=0)
    assert np.isfinite(bc.simulate(found.model, duration=2000, members=20, seed=1)).all()


def test_cluster_and_threads_give_the_same_model():
    distributed = pytest.importorskip("distributed")
    obs, wanted = observed(record(rows=200)), {"terms": {"T": ["T"]}, "members": 40, "seed": 0}
    here = bc.discover(OSCILLATOR.replace(damping_T=0.5), obs, threads=2, **wanted)
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None, set_as_default=False) as client:
        there = bc.discover(OSCILLATOR.replace(damping_T=0.5), obs, client=client, threads=1, **wanted)
    assert pairs(here) == [("T", "T")] and here.model == there.model


@pytest.mark.parametrize("how", ["calibrate", "discover"])
def test_uncertain_parameters_widen_the_forecast_by_their_standard_error(how, tmp_path):
    model = bc.Equations({"x": "speed - 0.01*x"}, {"x": 1}, {"speed": 1}, dt=1, spin_up=0)
    obs = observed(record(model, rows=40, start=0, variables=["x"]))
    if how == "calibrate":
        fit = bc.calibrate(model, obs, ["speed"], seed=0)
    else:
        fit = bc.discover(model, obs, {"x": ["sin(x)"]}, parameters=["speed"], seed=0).calibration

    def spread(model):
        forecaster = bc.Forecaster(model, [50], source="physics", members=4000, seed=0).fit(obs)
        forecaster.save(tmp_path / "f.nc")
        assert_same(bc.Forecaster.load(tmp_path / "f.nc").forecast(), forecaster.forecast())
        return forecaster.forecast().std().item()

    reach = 100 * (1 - 0.99**50)
    certain, uncertain = (
        spread(fit.model.replace(**fit.table["estimate"])),
        spread(pickle.loads(pickle.dumps(fit.model))),
    )
    assert uncertain == pytest.approx(np.hypot(certain, reach * fit.table["standard_error"].item()), rel=0.05)


def test_hindcast_discovers_on_the_training_period_alone(table):
    changed = table[:200].copy()
    changed.iloc[150:] += 1
    wanted = {"train_until": "1961", "discover": {"*": ["linear"]}, "harmonics": 1, "recipe": tiny(), "seed": 0}
    one, other = (bc.hindcast(None, observed(rows), 2, members=50, **wanted) for rows in (table[:200], changed))
    assert one.forecaster.model == one.discovery.model == other.discovery.model
    assert (one.scores["crps"].sel(system="physics") < one.scores["crps"].sel(system="climatology")).all()


def test_too_many_candidates_are_refused_quickly_with_their_count():
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 12))).add_prefix("x")
    with pytest.raises(ValueError, match="1,092 coefficients, and 91 in the equation of 'x0'"):
        bc.discover(None, observed(wide), {"*": ["quadratic"]})
    with pytest.raises(ValueError, match=r"12 coefficients.*40 values"):
        bc.discover(OSCILLATOR, observed(record(rows=40)))
    with pytest.raises(ValueError, match="125,750 coefficients"):
        bc.discover(bc.Equations({f"x{i}": 0 for i in range(500)}), observed(wide))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"terms": {"t": ["linear"]}}, ValueError, "Did you mean 'T'"),
        ({"terms": {"T": ["T^2"]}}, ValueError, r"The term 'T\^2' of 'T' has '\^'"),
        ({"terms": {"T": ["log(T)"]}}, ValueError, r"'log\(T\)' is not finite"),
        ({"terms": ["T"]}, TypeError, "terms must map"),
        ({"terms": {}}, ValueError, "no candidate"),
        ({"parameters": ["frequncy"]}, ValueError, "Did you mean 'frequency'"),
        ({"model": FUNCTION}, TypeError, "no equations to add terms to"),
        ({"model": None, "obs": observed(record(start=0)), "harmonics": 1}, ValueError, "need dates or a time_unit"),
    ],
)
def test_mistakes_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        bc.discover(**{"model": OSCILLATOR, "obs": observed(record())} | arguments)


def test_the_gyre_has_no_equations_to_add_to():
    with pytest.raises(TypeError, match="Fit its parameters with calibrate"):
        typed_arguments(bc.models.DoubleGyre(9))
