"""The configuration: any file is refused, or gives a model and a forecaster's arguments."""

from collections.abc import Iterator
from pathlib import Path

from bamcafe_ext.cli.configuration.schema import (
    Configuration,
    Data,
    DiscoverTable,
    ForecastTable,
    Input,
    ModelTable,
    Observe,
    RecipeTable,
)
from bamcafe_ext.cli.configuration.setup import Setup
from targets.refusals import allowing_refusals

_TABLES = {"data": Data, "observe.x": Observe, "model": ModelTable, "forecast": ForecastTable}
_TABLES |= {"discover": DiscoverTable, "inputs.x": Input}
KEYS = [
    *((table, key) for table, kind in _TABLES.items() for key in kind.known_keys()),
    *(("forecast", f"recipe.{key}") for key in RecipeTable.known_keys()),
    *(("model", f"{key}.x") for key in ("drift", "noise", "initial")),
    *(
        ("model", f"{key}.{name}")
        for key in ("parameters", "bounds")
        for name in ("a", "sites", "forcing", "delta", "dt")
    ),
    *(("report", key) for key in ("title", "units.x", "variables")),
    *(("events.High", key) for key in ("variable", "above", "below")),
]
VALUES = [
    *(
        "0",
        "1",
        "-1",
        "4",
        "0.5",
        "1e308",
        "1e-320",
        "nan",
        "inf",
        "9223372036854775807",
        "1" + "0" * 400,
        "true",
        "false",
    ),
    *('""', '"x"', '"u1"', '"a"', '"auto"', '"paper"', '"6h"', '"month"', '"Triad"', '"float32"', '"-x"', '"i4,("'),
    *(
        "[]",
        "[1]",
        "[0, 2]",
        "[[1, 2]]",
        "[[1], 2]",
        '["x"]',
        '["a"]',
        '[["x"], "a"]',
        "[-inf, inf]",
        "[{}]",
        "[true, 1]",
    ),
    *("{}", "{ x = 1 }", "{ x = [] }", "{ x = { x = 1 } }", "2001-01-01", "2001-01-01T00:00:00Z", "12:00:00"),
]
WORDS = [*Configuration.known_keys(), *{key for _, key in KEYS}, *(value for value in VALUES if len(value) < 60), " = "]
_MODELS = [
    {"drift.x": '"-a*x + y"', "drift.y": '"-x"', "noise.x": "0.3", "parameters.a": "1", "calibrate": '["a"]'},
    {"drift.x": '"x[1] - a*x"', "sites": "4", "parameters.a": "2", "initial.x": "[0, 1]"},
    {"name": '"Lorenz96TwoLayer"', "parameters.sites": "4", "calibrate": '["forcing"]', "bounds.forcing": "[0, 9]"},
    {"name": '"Triad"'},
]
_EDITS = b"\xff"


def seeds(scratch: Path) -> Iterator[bytes]:
    """A file; or, after `_EDITS`, a model and then pairs of a key and a value, which are always good TOML."""
    for model in range(len(_MODELS)):
        yield _edited(bytes([model]))
        yield _EDITS + bytes([model, 0, 14, 20, 1])
    yield _edited(b"\0").decode().encode("utf-16")
    for example in sorted(Path(__file__).parents[2].glob("examples/**/*.toml")):
        yield example.read_bytes()


def _edited(choices: bytes) -> bytes:
    model = _MODELS[sum(choices[:1]) % len(_MODELS)]
    tables = {"observe.x": {"error_std": "0.1"} | ({"operator": "{ u1 = 1 }"} if "name" in model else {})}
    tables |= {"model": dict(model), "forecast": {"leads": "3"}}
    for key, value in zip(choices[1:9:2], choices[2:9:2], strict=False):
        table, name = KEYS[key % len(KEYS)]
        others = {other: old for other, old in tables.get(table, {}).items() if not other.startswith(f"{name}.")}
        tables[table] = others | {name: VALUES[value % len(VALUES)]}
    lines = (line for name, keys in tables.items() for line in (f"[{name}]", *map(" = ".join, keys.items())))
    return "\n".join(lines).encode()


def check(data: bytes, scratch: Path) -> None:
    """The record that a configuration names is never opened."""
    is_edits = data.startswith(_EDITS) and not data.startswith(b"\xff\xfe")
    (scratch / "run.toml").write_bytes(_edited(data[1:]) if is_edits else data)
    with allowing_refusals():
        setup = Setup.load(scratch / "run.toml")
        assert setup.model.variables and setup.model.dt > 0
        setup.identity()
