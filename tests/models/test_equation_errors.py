"""What typed equations refuse, and what the core refuses of their register programs."""

import ast
import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bamcafe_ext as bc
from bamcafe_ext._native import core


@pytest.mark.parametrize(
    ("text", "advice", "spot"),
    [
        ("1 - x^2", "Write ** instead", "^2"),
        ("-dampng*x", "Did you mean 'damping'", "dampng"),
        ("α*x + zeta", "Add it to parameters", "zeta"),
        ('__import__("os")', "An equation may use", '"os"'),
        ("__import__(x)", "not a function", "__import__"),
        ("1 + x.real", "not allowed", "x.real"),
        ("1 + np.sin(x)", "Write plain sin", "np.sin"),
        ("1 + ln(x)", "Did you mean 'log'", "ln"),
        ("1 + damping(x)", "write damping*(", "damping("),
        ("1 + sin(x, x)", "one argument", "sin"),
        ("1 + max(x)", "two or more", "max"),
        ("1 + 2x", "Write 2*x", "x"),
        ("1 − x", "Write - instead", "−"),
        ("dx = -x", "right-hand side alone", "="),
        ("x if x else 1", "Python keyword", "if"),
        ("2*(x + 1", "Check the brackets", "(x"),
        ("x // 2", "not allowed", "x //"),
        ("1 + x[1]", "to have sites", "x[1]"),
        ("x*1e999", "too large", "1e999"),
    ],
)
def test_a_mistake_is_pointed_at_with_advice(text, advice, spot):
    with pytest.raises(ValueError, match="The drift of 'x'") as caught:
        bc.Equations({"x": text}, parameters={"damping": 1, "α": 2})
    message, excerpt, caret = str(caught.value).splitlines()
    assert advice in message
    assert excerpt[caret.index("^") :].startswith(spot)


@pytest.mark.parametrize("name", ["I", "E", "S", "N", "e", "gamma", "lambda_", "λ", "µ", "time", "x_1", "match"])
def test_names_that_other_tools_reserve_are_free(drift_of, name):
    assert drift_of(bc.Equations({name: f"2*{name}"}), [[3]]).item() == 6
    assert drift_of(bc.Equations({"y": f"{name}*y"}, parameters={name: 1}).replace(**{name: 2}), [[3]]).item() == 6


@pytest.mark.parametrize("name", ["self", "dt", "initial"])
def test_replace_reaches_a_parameter_that_is_named_like_an_argument(drift_of, name):
    assert drift_of(bc.Equations({"y": f"{name}*y"}, parameters={name: 1}).replace(**{name: 2}), [[3]]).item() == 6


@pytest.mark.parametrize("name", ["lambda", "t", "pi", "exp", "in", "None"])
def test_a_name_that_is_taken_is_said_to_be(name):
    with pytest.raises(ValueError, match=f"'{name}' is taken"):
        bc.Equations({name: f"-{name}"})
    with pytest.raises(ValueError, match=f"'{name}' is taken"):
        bc.Equations({"x": f"-{name}*x"}, parameters={name: 1})


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"drift": {}}, ValueError, "drift is empty"),
        ({"drift": "-x"}, TypeError, "must map each variable"),
        ({"drift": {"x": " "}}, ValueError, "is empty"),
        ({"drift": {"x": None}}, TypeError, "drift of 'x'"),
        ({"drift": {"x y": "1"}}, ValueError, "cannot be a name"),
        ({"noise": {"X": 1}}, ValueError, "Did you mean 'x'"),
        ({"noise": {"x": -1}}, ValueError, "noise of 'x' is -1"),
        ({"noise": {"x": "y"}}, ValueError, "noise of 'x' uses 'y'"),
        ({"parameters": {"x": 1}}, ValueError, "taken twice"),
        ({"parameters": {"k": "1"}}, TypeError, "parameter 'k' must be a number"),
        ({"drift": {"x": "x/k"}, "parameters": {"k": 0}}, ValueError, "division by zero"),
        ({"drift": {"x": "9**9**9**9"}}, ValueError, "not finite"),
        ({"drift": {"x": "x[0.5]"}, "sites": 4}, ValueError, "whole number"),
        ({"drift": {"u": "0", "u1": "0"}, "sites": 11}, ValueError, "share a name"),
        ({"sites": 10**9}, ValueError, "sites must be at most"),
        ({"initial": {"y": (0, 1)}}, ValueError, "initial names 'y'"),
        ({"initial": {"x": 1}}, TypeError, r"pair \(mean, std\)"),
        ({"spin_up": -1}, ValueError, "spin_up must be at least 0"),
    ],
)
def test_a_bad_definition_is_refused_by_name(arguments, error, message):
    with pytest.raises(error, match=message):
        bc.Equations(**{"drift": {"x": "-x"}} | arguments)


@pytest.mark.parametrize(
    ("drift", "limit"),
    [
        ({"x": "x + " * 5000 + "x"}, "limit is 10,000"),
        ({"x": "(" * 101 + "x" + ")" * 101}, "more than 100 deep"),
        ({"x": "-" * 2001 + "x"}, "limit is 2,000"),
        ({f"x{i}": "1+" * 1000 + "1" for i in range(501)}, "limit is 1,000,000"),
    ],
    ids=["length", "nesting", "operators", "all equations"],
)
def test_text_past_a_limit_is_refused_before_it_is_parsed(monkeypatch, drift, limit):
    with monkeypatch.context() as patch, pytest.raises(ValueError, match=limit):
        patch.setattr(ast, "parse", None)
        bc.Equations(drift)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("abs(" * 100 + "x" + ")" * 100, 1),
        ("+".join("x" * 2001), 2001),
        ("-" * 1999 + "x", -1),
        ("**".join("x" * 500), 1),
    ],
    ids=["nesting", "sum", "signs", "powers"],
)
def test_text_within_the_limits_is_computed(drift_of, text, value):
    assert drift_of(bc.Equations({"x": text}), [[1]]).item() == value


TOKENS = [*"xkt()[]+-*/,. 019e_j#\n", "**", "sin(", "max(", "x[", "1e308", "pi", "é", "ｘ", "٣", "...", "not ", "\0"]


@settings(max_examples=600)
@given(st.text(max_size=20) | st.lists(st.sampled_from(TOKENS), max_size=12).map("".join), st.sampled_from([None, 3]))
@pytest.mark.filterwarnings("error")
def test_random_text_gives_a_model_or_a_value_error_that_names_the_equation(text, sites):
    try:
        model = bc.Equations({"x": text}, parameters={"k": 2}, sites=sites)
    except ValueError as error:
        assert str(error).startswith("The drift of 'x'")
    else:
        with contextlib.suppress(bc.DivergenceError):
            assert np.isfinite(bc.simulate(model, np.ones(sites or 1), duration=0.01, scheme="map")).all()


# dx = k·x[1] + sin(t) with the noise k·x[1], on one ring of three sites.
def valid_program():
    return {
        "noise": [np.nan] * 3,
        "fields": 1,
        "sites": 3,
        "temporaries": 1,
        "scalars": [0.0, 2.0, 0.0],
        "of_time": [["sin", ["scalar", 2, 0], [["scalar", 0, 0]]]],
        "drift": [
            ["multiply", ["temporary", 0, 0], [["scalar", 1, 0], ["state", 0, 1]]],
            ["add", ["drift", 0, 0], [["temporary", 0, 0], ["scalar", 2, 0]]],
        ],
        "varying_noise": [["copy", ["noise", 0, 0], [["temporary", 0, 0]]]],
    }


def beyond(first, last):
    return st.integers(-(2**62), first - 1) | st.integers(last + 1, 2**62) | st.sampled_from([first - 1, last + 1])


def test_the_core_accepts_the_program_that_the_next_tests_damage():
    assert isinstance(core.program(*valid_program().values()), core.Equation)


@settings(max_examples=200)
@given(st.data())
def test_the_core_refuses_a_program_with_a_damaged_instruction(data):
    program = valid_program()
    instruction = data.draw(st.sampled_from(program["of_time"] + program["drift"] + program["varying_noise"]))
    _, result, inputs = instruction
    operand = data.draw(st.sampled_from([result, *inputs]))
    damages = {
        "operation": (instruction, 0, st.sampled_from(["", "jump", "multiply_add"])),
        "inputs": (instruction, 2, st.sampled_from([inputs[:-1], inputs * 2])),
        "space": (operand, 0, st.sampled_from(["", "stack"])),
        "index": (operand, 1, beyond(0, 2 if operand[0] == "scalar" else 0)),
        "offset": (operand, 2, beyond(-2, 2) if operand[0] == "state" else beyond(0, 0)),
        "writes the state": (instruction, 1, st.just(["state", 0, 0])),
        "reads a result": (inputs, 0, st.sampled_from([["drift", 0, 0], ["noise", 0, 0]])),
    }
    part, place, values = damages[data.draw(st.sampled_from(list(damages)))]
    part[place] = data.draw(values)
    with pytest.raises(ValueError, match="register program is not valid"):
        core.program(*program.values())


@pytest.mark.parametrize(
    "change",
    [
        {"fields": 0},
        {"fields": 2, "noise": [0] * 6},
        {"fields": 2**40, "sites": 2**40},
        {"sites": -3},
        {"temporaries": -1},
        {"temporaries": 2**40},
        {"scalars": []},
        {"noise": [0.0]},
        {"drift": valid_program()["drift"][::-1]},
        {"drift": valid_program()["drift"][:1]},
    ],
    ids=str,
)
def test_the_core_refuses_a_program_whose_parts_disagree(change):
    with pytest.raises(ValueError):
        core.program(*(valid_program() | change).values())
