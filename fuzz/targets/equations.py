"""Equations: any text is refused, or compiles to a program that agrees with NumPy."""

import ast
import contextlib
import functools
import operator
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import bamcafe_ext as bc
from targets.refusals import allowing_refusals

UNARY = {name: getattr(np, name) for name in ("sin", "cos", "tan", "exp", "log", "sqrt", "abs", "tanh", "floor")}
FOLDS = {"min": np.minimum, "max": np.maximum}
BINARY = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: operator.pow}
BINARY |= {ast.Mod: np.mod}
SIGNS = {ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal}
SIGNS |= {ast.Eq: np.equal, ast.NotEq: np.not_equal}
LEAVES = ("x", "y", "x[1]", "y[-2]", "x[7]", "a", "b", "t", "pi", "0", "1", "2", "3", "0.5", "17", "1e-3", "d[1]")
FORMS = (
    *(f"({{}}{sign}{{}})" for sign in ("+", "-", "*", "/", "**", "+", "-", "*")),
    *(f"{name}({{}})" for name in UNARY),
    *("(-{})", "(-{})", "{}**2", "{}**-3", "{}**0.5", "min({},{})", "max({},{},{})", "({}*{}-{})"),
    *("({}%{})", "({}<{})", "({}>={}>{})", "({}!={})", "where({}<={},{},{})"),
)
WORDS = [
    *LEAVES,
    *(f"{name}(" for name in (*UNARY, *FOLDS)),
    "**",
    "1e308",
    "lambda",
    "ｘ",
    "−",
    "#",
    "1j",
    "0x1",
    "...",
    *("where(", "day_of_year", "==", "poisson(", "normal(", "student(", "binomial("),
]

SITES, TIME, PARAMETERS = 5, 0.75, {"a": 1.5, "b": -0.25}
STATE = np.random.default_rng(0).uniform(0.2, 2, (2, SITES))
ROUNDING = 1e-13


def seeds(scratch: Path) -> Iterator[bytes]:
    """After an even byte comes text: the drifts of x and y, the noise of x, a name and a law.

    After an odd one come choices of forms.
    """
    rng = np.random.default_rng(0)
    for _ in range(30):
        choices = rng.bytes(40)
        yield b"\x01" + choices
        yield b"\x00" + ";".join(_grown(choices)).encode()
    yield b"\x00(x[1] - x[-2])*x[-1] - x + a  # ring\n;cos(2*pi*t/12) - 1_0.5e-1*y;0.1*abs(x)"
    yield b"\x00where(0 < x <= 1, d, t % 2);floor(d[-1]);0;c;negative_binomial(x**2 + a, 3)"


def check(data: bytes, scratch: Path) -> None:
    texts = _grown(data[1:]) if data and data[0] % 2 else data[1:].decode(errors="surrogateescape").split(";")
    x, y, noise, name, law = [*texts, *["0", "0", "0", "c", "poisson(1)"][len(texts) :]][:5]
    with allowing_refusals():
        more = {"define": {"d": "x*y[1]"}, "observe": {"n": law}, "sites": SITES, "dt": 1}
        model = bc.Equations({"x": x, "y": y}, {"x": {"w": noise}}, {name: 1.0} | PARAMETERS, **more)
        how = {"duration": 1, "start": TIME, "seed": 0, "threads": 1}
        with contextlib.suppress(bc.DivergenceError):  # a law's arguments may leave its domain
            assert np.isfinite(bc.simulate(model, STATE.ravel(), **how)).all()
        try:
            moved = bc.simulate(model, STATE.ravel(), variables=model.variables, **how).values[1, 0]
        except bc.DivergenceError:
            assert any(_expected(text) is None for text in (x, y, noise)), f"{texts} diverged"
            return
        is_noisy = noise.strip() != "0"
        for text, before, after in list(zip((x, y), STATE, moved.reshape(2, SITES), strict=True))[is_noisy:]:
            if (expected := _expected(text)) is not None:
                assert (abs(after - before - expected[0]) <= expected[1]).all(), f"{texts} differ from NumPy"


def _grown(choices: bytes) -> list[str]:
    remaining = iter(choices)

    def grow(depth: int) -> str:
        choice = next(remaining, 9)
        if choice < 110 or depth > 8:
            return LEAVES[choice % len(LEAVES)]
        form = FORMS[choice % len(FORMS)]
        return form.format(*(grow(depth + 1) for _ in range(form.count("{}"))))

    return [grow(0) for _ in range(3)]


def _expected(text: str) -> tuple[np.ndarray, np.ndarray] | None:
    """The value by site and its tolerance, from the effect of rounding at each operation. None if it is not sure."""
    tree = ast.parse(" ".join(re.sub(r"#[^\r\n]*", "", text).split()), mode="eval").body
    rng = np.random.default_rng(0)
    try:
        with np.errstate(all="raise"):
            exact, *shaken = (_value(tree, rng, size) for size in (0, ROUNDING, ROUNDING, ROUNDING, ROUNDING))
            error = np.abs(np.subtract(shaken, exact)).max(axis=0)
    except (FloatingPointError, RecursionError, KeyError):  # KeyError: a parameter that the input named
        return None
    return (exact, 100 * error + ROUNDING * (1 + abs(exact))) if (error < 1e-6 * (1 + abs(exact))).all() else None


def _value(node: ast.expr, rng: np.random.Generator, shake: float) -> np.ndarray:
    value = functools.partial(_value, rng=rng, shake=shake)
    match node:
        case ast.Constant(number):
            return np.full(SITES, float(number))
        case ast.UnaryOp(sign, operand):
            return -value(operand) if isinstance(sign, ast.USub) else value(operand)
        case ast.Name(name):
            named = {"x": STATE[0], "y": STATE[1], "d": STATE[0] * np.roll(STATE[1], -1), "t": TIME, "pi": np.pi}
            return np.broadcast_to((named | PARAMETERS)[name], SITES)
        case ast.Subscript(ring, offset):
            return np.roll(value(ring), -ast.literal_eval(offset) % SITES)
        case ast.BinOp(left, sign, right):
            result = BINARY[type(sign)](first := value(left), second := value(right))
            if isinstance(sign, ast.Mod):
                _require_apart(first / second, np.rint(first / second))
        case ast.Compare(left, signs, others):
            sides = list(map(value, [left, *others]))
            _require_apart(np.array(sides[:-1]), np.array(sides[1:]))
            return np.prod([SIGNS[type(sign)](*sides[i : i + 2]) for i, sign in enumerate(signs)], axis=0, dtype=float)
        case ast.Call(ast.Name("where"), [condition, *branches]):
            if not isinstance(condition, ast.Compare):
                _require_apart(value(condition), np.zeros(SITES))
            return np.where(value(condition), *map(value, branches))
        case ast.Call(ast.Name(name), arguments):
            operands = list(map(value, arguments))
            if name == "floor":
                _require_apart(operands[0], np.rint(operands[0]))
            result = UNARY[name](*operands) if name in UNARY else functools.reduce(FOLDS[name], operands)
        case _:
            raise AssertionError(f"{ast.dump(node)} was accepted")
    if ((abs(result) > 1e100) | ((abs(result) < 1e-100) & (result != 0))).any():
        raise FloatingPointError  # the compiler's order of operations may overflow where this one does not
    return result * (1 + shake * rng.standard_normal(SITES))


def _require_apart(one: np.ndarray, other: np.ndarray) -> None:
    """At a jump, rounding decides the side."""
    if np.isclose(one, other, 1e-9, 1e-9).any():
        raise FloatingPointError
