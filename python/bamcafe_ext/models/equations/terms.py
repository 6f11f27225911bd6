"""Terms whose coefficients are kept as numbers, not as text. A list of them follows the seasons."""

from collections.abc import Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from bamcafe_ext._runtime.arguments import number, shown
from bamcafe_ext.models.equations.parser import Parser

# By variable and then by expression: the mean, and then the cosine and the sine of each harmonic of the year.
Terms = dict[str, dict[str, list[float]]]

NOISE = "dW"  # in place of an expression: a factor on the variable's own noise
PHASE = "2*pi*(day_of_year - 1)/365.25"
MOST_COEFFICIENTS, MOST_HARMONICS = 20_000, 12


def checked_terms(terms: Any) -> Terms:
    terms = {} if terms is None else terms
    if not isinstance(terms, Mapping) or not all(
        isinstance(each, Mapping) and all(isinstance(text, str) for text in each) for each in terms.values()
    ):
        raise TypeError(
            f"terms must map a variable to coefficients, as in {{'x': {{'x*y': 0.5}}}}, not {shown(terms)}."
        )
    checked: Terms = {}
    for variable, each in terms.items():
        for text, given in each.items():
            what = f"A coefficient of {text!r:.60} in {variable!r}"
            values = given if isinstance(given, list | tuple) or np.ndim(given) == 1 else [given]
            if len(values) % 2 == 0 or len(values) > 1 + 2 * MOST_HARMONICS:
                raise ValueError(
                    f"{what} has {len(values)} numbers. Give the mean, and then a cosine and a sine for each of up to "
                    f"{MOST_HARMONICS} harmonics."
                )
            checked.setdefault(variable, {})[text] = [number(what, value) for value in values]
    if (count := len(by_name(checked))) > MOST_COEFFICIENTS:
        raise ValueError(f"terms has {count:,} coefficients, and the limit is {MOST_COEFFICIENTS:,}. Give fewer.")
    return checked


def name_of(variable: str, text: str, place: int = 0) -> str:
    """A coefficient's name among the model's parameters."""
    return f"{variable}: {text}" + (f": {('sin', 'cos')[place % 2]}{(place + 1) // 2}" if place else "")


def by_name(terms: Terms) -> dict[str, float]:
    return {
        name_of(variable, text, place): value
        for variable, each in terms.items()
        for text, values in each.items()
        for place, value in enumerate(values)
    }


def replaced(terms: Terms, values: Mapping[str, Any]) -> Terms:
    return {
        variable: {
            text: [values.get(name_of(variable, text, place), value) for place, value in enumerate(old)]
            for text, old in each.items()
        }
        for variable, each in terms.items()
    }


def waves(phase: np.ndarray, harmonics: int) -> np.ndarray:
    """(..., place): what each number of a list is multiplied by."""
    turns = [wave(order * phase) for order in range(1, harmonics + 1) for wave in (np.cos, np.sin)]
    return np.stack([np.ones_like(phase), *turns], axis=-1)


def with_terms(parser: Parser, variable: str, sizes: Mapping[str, int], drift: int, noise: int) -> Sequence[int]:
    """The nodes of a variable's drift and noise, after its terms. `sizes` has the length of each one's list."""
    graph = parser.graph
    for text, size in sizes.items():
        what = f"The term {text!r:.60} of {variable!r}"
        parts = [graph.leaf("parameter", name_of(variable, text, place)) for place in range(size)]
        if size > 1 and (parser.unit is None or parser.has_name("day_of_year")):
            raise ValueError(f"{what} follows the seasons. Give the model a time_unit, and no name day_of_year.")
        for place in range(1, size):
            wave = parser.parse(what, f"{('sin', 'cos')[place % 2]}({(place + 1) // 2}*({PHASE}))")
            parts[place] = graph.apply("multiply", parts[place], wave)
        coefficient = reduce(partial(graph.apply, "add"), parts)
        if text == NOISE:
            noise = graph.apply("multiply", noise, coefficient)
        else:
            drift = graph.apply("add", drift, graph.apply("multiply", coefficient, parser.parse(what, text)))
    return drift, noise
