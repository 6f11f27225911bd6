"""The terms that may be added to each equation."""

import itertools
import re
from collections.abc import Mapping
from enum import IntEnum
from typing import Any, NamedTuple

from bamcafe_ext._runtime.arguments import listed, near_miss, shown
from bamcafe_ext.models.equations import Equations
from bamcafe_ext.models.equations.terms import MOST_COEFFICIENTS, NOISE, Terms
from bamcafe_ext.models.model import Model, typed_arguments

CONSTANT = "1"
_REACH = 2  # sites to each side, along a field's own ring


class Kind(IntEnum):
    CONSTANT = 0
    OWN = 1
    OTHER = 2
    NONLINEAR = 3


class Candidate(NamedTuple):
    equation: str
    text: str
    kind: Kind


def candidates_of(model: Model, terms: Any) -> list[Candidate]:
    """By equation and then by kind. Those that the model has among its `terms` already are left out."""
    arguments = typed_arguments(model)
    fields, found = list(arguments["drift"]), []
    wanted = _checked(terms, fields)
    for equation in fields:
        everywhere = [] if equation in arguments.get("totals", ()) else wanted.get("*", [])
        factors, texts = _factors(arguments, equation), list[str]()
        for text in (*everywhere, *wanted.get(equation, ())):
            if text == "quadratic" and (count := len(factors) * (len(factors) + 3) // 2) > MOST_COEFFICIENTS:
                raise too_many(count, f"the limit of {MOST_COEFFICIENTS:,}")
            texts += [CONSTANT, *factors] if text in ("linear", "quadratic") else [text]
            pairs = itertools.combinations_with_replacement(factors if text == "quadratic" else (), 2)
            texts += [f"{one}**2" if one == other else f"{one}*{other}" for one, other in pairs]
        seen, own = {_spelling(text) for text in arguments.get("terms", {}).get(equation, ())}, []
        for text in texts:
            if (spelling := _spelling(text)) not in seen:
                seen.add(spelling)
                is_linear = spelling.partition("[")[0] in factors and re.fullmatch(r"\w+(\[[-+\d,]+\])?", spelling)
                kind = {CONSTANT: Kind.CONSTANT, equation: Kind.OWN}.get(spelling, Kind(3 - bool(is_linear)))
                own.append(Candidate(equation, CONSTANT if kind == Kind.CONSTANT else text, kind))
        found += sorted(own, key=lambda each: each.kind)
        if len(found) > MOST_COEFFICIENTS:
            raise too_many(
                len(found) * len(fields) // (fields.index(equation) + 1), f"the limit of {MOST_COEFFICIENTS:,}"
            )
    if not found:
        raise ValueError("terms leaves no candidate. Give some, as in {'*': ['linear']}.")
    return found


def too_many(count: int, limit: str, where: str = "") -> ValueError:
    return ValueError(
        f"The candidates have {count:,} coefficients{where}, which is more than {limit}. Name fewer equations or "
        "terms, use 'linear' for 'quadratic', or lower harmonics."
    )


def retyped(model: Model, **changes: Any) -> Equations:
    """The model as equations, with some arguments changed."""
    return Equations(**typed_arguments(model) | changes)


def with_added(model: Model, terms: Terms, **changes: Any) -> Equations:
    old = typed_arguments(model).get("terms", {})
    return retyped(model, terms={name: old.get(name, {}) | terms.get(name, {}) for name in old | terms}, **changes)


def has_own_noise(model: Model, equation: str) -> bool:
    """Whether it has a noise of its own, that no term scales yet."""
    arguments = typed_arguments(model)
    noise = arguments["noise"].get(equation)
    return bool(noise) and not isinstance(noise, dict) and NOISE not in arguments.get("terms", {}).get(equation, ())


def _checked(terms: Any, fields: list[str]) -> dict[str, list[str]]:
    if not isinstance(terms, Mapping):
        raise TypeError(f"terms must map an equation to its candidates, as in {{'*': ['linear']}}, not {shown(terms)}.")
    checked = {}
    for name, given in terms.items():
        if name not in ("*", *fields):
            hint = near_miss(name, fields[:1000]) or " Use '*' for all. On a ring, name the field and not a site."
            raise ValueError(f"terms names {name!r}, which is not an equation of the model ({listed(fields)}).{hint}")
        texts = given if isinstance(given, list | tuple) else [given]
        if not all(isinstance(text, str) or text == 1 for text in texts) or NOISE in texts:
            raise TypeError(f"The terms of {name!r} are {shown(given)}. List expressions, 'linear' or 'quadratic'.")
        checked[name] = [text.strip() if isinstance(text, str) else CONSTANT for text in texts]
    return checked


def _factors(arguments: Mapping[str, Any], equation: str) -> list[str]:
    if isinstance(arguments["sites"], list):
        neighbours = [f"{equation}[{offset}]" for offset in ("-1,0", "0,-1", "0,1", "1,0")]
    else:
        reach = min(_REACH, ((arguments["sites"] or 1) - 1) // 2)
        neighbours = [f"{equation}[{offset}]" for offset in range(-reach, reach + 1) if offset]
    return [*arguments["drift"], *neighbours, *arguments.get("inputs", ())]


def _spelling(text: str) -> str:
    """The same for x*y and y * x, and for x*x and x**2."""
    text = "".join(text.split())
    if square := re.fullmatch(r"([\w\[\],-]+)\*\*2", text):
        text = f"{square[1]}*{square[1]}"
    return "*".join(sorted(text.split("*"))) if re.fullmatch(r"\w+(\[[-\d,]+\])?\*\w+(\[[-\d,]+\])?", text) else text
