"""Definitions, inputs, shared noise, bounds, totals and the calendar, against sums done by hand."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bamcafe_ext as bc

DAYS = pd.date_range("2023-12-25", periods=15)
RAIN = pd.DataFrame({"rain": np.arange(15.0) % 4}, DAYS)


def path(model, x0=(0.0,), **arguments):
    return bc.simulate(model, list(x0), **{"save_every": 1, "seed": 0} | arguments).isel(member=0).to_pandas()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "(x < 1) + 2*(x <= 1) + 4*(x > 1) + 8*(x >= 1)",
            lambda x: (x < 1) + 2 * (x <= 1) + 4 * (x > 1) + 8 * (x >= 1),
        ),
        ("(x == 1) - (x != 1)", lambda x: np.where(x == 1, 1, -1)),
        ("-1 < x <= 2", lambda x: (x > -1) & (x <= 2)),
        ("x % 1.5 + x % -2", lambda x: x % 1.5 + x % -2),
        ("floor(x)", np.floor),
        ("where(x > 0, sqrt(x), -1)", lambda x: np.where(x > 0, np.sqrt(np.abs(x)), -1)),
    ],
)
def test_expressions_are_numpys(text, expected):
    x = np.arange(-3, 3.1, 0.25)
    run = bc.simulate(bc.Equations({"x": 0}, define={"y": text}), x[:, None], duration=0, variables=["y"])
    np.testing.assert_allclose(run.values.ravel(), expected(x))


def test_definitions_build_on_each_other_and_take_offsets_on_a_ring():
    flux = {"flux": "u[1] - u", "change": "flux - flux[-1]"}
    defined, plain = (
        bc.simulate(bc.Equations({"u": text}, {"u": 1}, define=define, sites=7), duration=1, seed=0)
        for text, define in (("change", flux), ("u[1] - 2*u + u[-1]", None))
    )
    np.testing.assert_allclose(defined, plain, atol=1e-10)


def test_model_that_uses_a_newer_name_keeps_its_own_meaning():
    model = bc.Equations({"floor": "where*day_of_year"}, parameters={"where": 2, "day_of_year": 3}, dt=1)
    assert path(model, duration=1)["floor"].tolist() == [0, 6]


@pytest.mark.parametrize(("unit", "day"), [("second", 86400), ("minute", 1440), ("hour", 24), ("week", 1 / 7)])
@given(start=st.dates(pd.Timestamp("1700").date(), pd.Timestamp("2200").date()))
def test_day_of_year_is_the_calendars(unit, day, start):
    model = bc.Equations({"x": 0}, define={"d": "day_of_year"}, time_unit=unit, dt=day)
    run = path(model, duration=400 * day, save_every=day, start=str(start), variables=["d"])
    np.testing.assert_array_equal(run["d"], pd.date_range(start, periods=401).day_of_year)


@pytest.mark.parametrize("scheme", ["euler", "rk4"])
@pytest.mark.parametrize("every", [1, 2, 0.5])
def test_an_input_holds_from_the_row_before_up_to_its_own_time(scheme, every):
    model = bc.Equations({"x": "rain"}, inputs=["rain"], time_unit="day", dt=0.3, scheme=scheme)
    run = path(model, duration=14, save_every=every, start=DAYS[0], inputs=RAIN)["x"]
    np.testing.assert_allclose(run, np.interp(np.arange(0, 14.1, every), np.arange(15), RAIN["rain"].cumsum()))


def test_function_takes_inputs_bounds_and_laws_as_equations_do():
    shared = {"inputs": ["rain"], "bounds": {"x": (0, 3)}, "observe": {"y": "poisson(5*x)"}, "time_unit": "day"}
    typed = bc.Equations({"x": "rain - 1.7"}, dt=0.5, **shared)
    coded = bc.Function(lambda x, t, dt, rng, rain: x + dt * (rain - 1.7), ["x"], 0.5, **shared)
    one, other = (path(model, duration=14, start=DAYS[0], inputs=RAIN) for model in (typed, coded))
    pd.testing.assert_frame_equal(one, other)
    assert one["x"].min() == 0 < one["y"].max()


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (None, "has the input 'rain', but inputs has not been given"),
        (RAIN.rename(columns={"rain": "Rain"}), "has the input 'rain'"),
        (RAIN[:10], "no value for 2024-01-04. Give inputs up to the last"),
        (RAIN.drop(DAYS[[4, 8]]), "no value for 2023-12-29. An input may have no gaps"),
        (RAIN.where(RAIN != 3), "no value for 2023-12-28"),
        (RAIN[5:], "they begin at 2023-12-30"),
    ],
)
def test_missing_inputs_are_named_by_their_first_time(inputs, message):
    model = bc.Equations({"x": "rain"}, inputs=["rain"], time_unit="day")
    with pytest.raises(ValueError, match=message):
        path(model, duration=14, start=DAYS[0], inputs=inputs)


def test_variables_that_name_one_source_share_its_increments():
    noise = {"x": {"a": 1, "b": 2}, "y": {"a": -1}, "z": {"b": "-2"}, "w": 3}
    model = bc.Equations(dict.fromkeys("xyzw", 0), noise, dt=0.25)
    ends = bc.simulate(model, np.zeros(4), duration=1, members=40_000, seed=0).values[-1]
    np.testing.assert_allclose(ends[:, :3].sum(axis=1), 0, atol=1e-12)
    expected = [[5, -1, -4, 0], [-1, 1, 0, 0], [-4, 0, 4, 0], [0, 0, 0, 9]]
    np.testing.assert_allclose(np.cov(ends.T), expected, atol=0.25)  # four standard errors of the largest


@pytest.mark.parametrize("scheme", ["euler", "rk4"])
def test_bounds_hold_the_first_draw_and_each_step(scheme):
    model = bc.Equations({"x": "-sqrt(x)"}, {"x": "3*sqrt(x) + 0.5"}, bounds={"x": (0, 2)}, spin_up=0, scheme=scheme)
    run = bc.simulate(model, duration=1, save_every=0.01, members=200, seed=0)
    assert (run.min(), run.max()) == (0, 2)
    with pytest.raises(ValueError, match=r"x0.*bounds"):
        bc.simulate(model, [-0.1], duration=1)


def test_model_that_leaves_a_functions_domain_is_told_about_bounds():
    with pytest.raises(bc.DivergenceError, match="bounds"):
        path(bc.Equations({"x": "-1 - sqrt(x)"}), (0.5,), duration=2)


def test_totals_restart_after_each_saved_time_and_each_step_of_a_record():
    model = bc.Equations({"C": "2*t", "x": 0}, totals=["C"], scheme="rk4", dt=0.5, spin_up=5)
    np.testing.assert_allclose(path(model, (0, 0), duration=6, save_every=2)["C"], [0, 4, 12, 20])
    times = np.array([10.0, 11, 12, 15, 16])  # the rows 13 and 14 are absent
    obs = bc.Observations(pd.DataFrame({"C": 2 * times - 1}, times), 1e3)
    np.testing.assert_allclose(bc.smooth(model, obs, members=4, seed=0)["filtered_mean"][:, 0], 2 * times - 1)


def test_a_map_is_iterated():
    logistic = bc.Equations({"x": "3.5*x*(1 - x) - x"}, dt=1, scheme="map")
    np.testing.assert_allclose(path(logistic, (0.5,), duration=2)["x"], [0.5, 0.875, 3.5 * 0.875 * 0.125])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"define": {"a": "b", "b": "a"}}, "none can be circular"),
        ({"define": {"a": "a + 1"}}, "not defined yet"),
        ({"define": {"x": "1"}}, "taken twice"),
        ({"define": {"a": "day_of_year"}}, "Give the model a time_unit"),
        ({"define": {"a": "where(x, 1)"}}, "condition, if so, if not"),
        ({"define": {"a": "x = 1"}}, "To compare, write =="),
        ({"define": {"a": "<".join("x" * 2002)}}, "2,000 operators"),
        ({"observe": {"y": "poisson(" + "(" * 101 + "x" + ")" * 102}}, "100 deep"),
        ({"totals": ["C"]}, "totals names 'C', which has no drift"),
        ({"bounds": {"y": (0, 1)}}, "'y'"),
        ({"bounds": {"x": (1, 0)}}, "'x'"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        bc.Equations({"x": "-x"}, **arguments)
