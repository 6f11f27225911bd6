"""The arguments of `Equations` as text that can be pasted into a script or a configuration."""

import json
import math
import re
from collections.abc import Mapping
from typing import Any

_WIDTH = 100


def as_python(arguments: Mapping[str, Any]) -> str:
    lines = "".join(f"    {name}={_python(value, 4)},\n" for name, value in arguments.items())
    return f"Equations(\n{lines})"


def _python(value: Any, indent: int) -> str:
    if not isinstance(value, dict) or len(repr(value)) + indent < _WIDTH:
        return repr(value)
    lines = "".join(f"{' ' * (indent + 4)}{key!r}: {_python(each, indent + 4)},\n" for key, each in value.items())
    return f"{{\n{lines}{' ' * indent}}}"


def as_toml(arguments: Mapping[str, Any]) -> str:
    tables = {"model": {name: value for name, value in arguments.items() if not isinstance(value, dict)}}
    for name, value in arguments.items():
        if name == "terms":
            tables |= {f"model.terms.{_key(variable)}": each for variable, each in value.items()}
        elif name == "bounds":
            ends = (-math.inf, math.inf)
            tables["model.bounds"] = {
                key: [none if end is None else end for end, none in zip(pair, ends, strict=True)]
                for key, pair in value.items()
            }
        elif isinstance(value, dict):
            tables[f"model.{name}"] = value
    return "\n".join(
        f"[{heading}]\n" + "".join(f"{_key(key)} = {toml_value(value)}\n" for key, value in table.items())
        for heading, table in tables.items()
    )


def toml_value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(key)} = {toml_value(each)}" for key, each in value.items()) + " }"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    # JSON's text, whole numbers and booleans are TOML too, apart from one control code.
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name) else toml_value(name)
