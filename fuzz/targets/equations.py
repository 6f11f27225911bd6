"""Equations: any text is refused, or compiles to a program that agrees with NumPy."""

import ast
import functools
import operator
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import bamcafe_ext as bc
from targets.refusals import allowing_refusals

UNARY = {name: getattr(np, name) for name in ("sin", "cos", "tan", "exp", "log", "sqrt", "abs", "tanh")}
FOLDS = {"min": np.minimum, "max": np.maximum}
BINARY = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: operator.pow}
LEAVES = ("x", "y", "x[1]", "y[-2]", "x[7]", "a", "b", "t", "pi", "0", "1", "2", "3", "0.5", "17", "1e-3")
FORMS = (
    *(f"({{}}{sign}{{}})" for sign in ("+", "-", "*", "/", "**", "+", "-", "*")),
    *(f"{name}({{}})" for name in UNARY),
    *("(-{})", "(-{})", "{}**2", "{}**-3", "{}**0.5", "min({},{})", "max({},{},{})", "({}*{}-{})"),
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
]

SITES, TIME, PARAMETERS = 5, 0.75, {"a": 1.5, "b": -0.25}
STATE = np.random.default_rng(0).uniform(0.2, 2, (2, SITES))
ROUNDING = 1e-13


def seeds(scratch: Path) -> Iterator[bytes]:
    """After an even byte comes text: the drifts of x and y and the noise of x. After an odd one, choices of forms."""
    rng = np.random.default_rng(0)
    for _ in range(30):
        choices = rng.bytes(40)
        yield b"\x01" + choices
        yield b"\x00" + ";".join(_grown(choices)).encode()
    yield b"\x00(x[1] - x[-2])*x[-1] - x + a  # ring\n;cos(2*pi*t/12) - 1_0.5e-1*y;0.1*abs(x)"


def check(data: bytes, scratch: Path) -> None:
    texts = _grown(data[1:]) if data and data[0] % 2 else data[1:].decode(errors="surrogateescape").split(";")
    x, y, noise, name = [*texts, *["0", "0", "0", "c"][len(texts) :]][:4]
    with allowing_refusals():
        model = bc.Equations({"x": x, "y": y}, {"x": noise}, {name: 1.0} | PARAMETERS, sites=SITES, dt=1)
        try:
            moved = bc.simulate(model, STATE.ravel(), duration=1, start=TIME, seed=0, threads=1).values[1, 0]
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
            named = {"x": STATE[0], "y": STATE[1], "t": TIME, "pi": np.pi} | PARAMETERS
            return np.broadcast_to(named[name], SITES)
        case ast.Subscript(ring, offset):
            return np.roll(value(ring), -ast.literal_eval(offset) % SITES)
        case ast.BinOp(left, sign, right):
            result = BINARY[type(sign)](value(left), value(right))
        case ast.Call(ast.Name(name), arguments):
            operands = list(map(value, arguments))
            result = UNARY[name](*operands) if name in UNARY else functools.reduce(FOLDS[name], operands)
        case _:
            raise AssertionError(f"{ast.dump(node)} was accepted")
    if ((abs(result) > 1e100) | ((abs(result) < 1e-100) & (result != 0))).any():
        raise FloatingPointError  # the compiler's order of operations may overflow where this one does not
    return result * (1 + shake * rng.standard_normal(SITES))
