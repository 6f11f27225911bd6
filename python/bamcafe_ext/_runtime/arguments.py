"""Checks of users' arguments, with errors that name the cause and the way out."""

import difflib
import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np


def whole(name: str, value: Any, least: int, most: int = 2**63 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {shown(value)}.")
    if not least <= int(value) <= most:
        limit = f"at least {least}" if int(value) < least else f"at most {most:,}"
        raise ValueError(f"{name} must be {limit}, not {shown(value)}.")
    return int(value)


def number(name: str, value: Any, least: float = -math.inf) -> float:
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {shown(value)}.")
    if not -1e308 <= value <= 1e308:  # type: ignore[operator]
        raise ValueError(f"{name} must be finite, not {shown(value)}.")
    if float(value) < least:
        raise ValueError(f"{name} must be at least {least:g}, not {value}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    result = number(name, value)
    if result <= 0:
        raise ValueError(f"{name} must be above zero, not {value}.")
    return result


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} is {shown(value)}. Choose from {listed(options, 12)}.{near_miss(value, options)}")
    return value


def precision(dtype: Any) -> str:
    try:
        dtype = np.dtype(dtype).name
    except (TypeError, ValueError, SyntaxError):
        dtype = str(dtype)
    return choice("dtype", dtype, ("float64", "float32"))


def real_array(name: str, value: Any) -> np.ndarray:
    """`value` in double precision. It may be the caller's own array, so it is only ever read."""
    try:
        array = unmasked(value)
        if array.dtype.kind in "fiuO":
            return array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        pass
    raise TypeError(f"{name} must be an array of real numbers, not {shown(value)}.")


def unmasked(value: Any) -> np.ndarray:
    """`value` as an array, with NaN for what is masked. ``np.asarray`` would pass off what lies under a mask."""
    array = np.ma.asarray(value) if isinstance(value, list | tuple | np.ma.MaskedArray) else np.asarray(value)
    return np.ma.filled(array.astype(float), np.nan) if np.ma.is_masked(array) else np.asarray(array)


def near_miss(word: Any, options: Iterable[str]) -> str:
    """A sentence that suggests the closest option, with a space before it, or nothing."""
    by_lower_case = {option.lower(): option for option in options}
    close = difflib.get_close_matches(str(word).lower()[:100], by_lower_case, n=1, cutoff=0.6)
    return f" Did you mean {by_lower_case[close[0]]!r}?" if close else ""


def listed(names: Iterable[Any], most: int = 8) -> str:
    words = [str(name) for name in names]
    return ", ".join(words if len(words) <= most else [*words[: most - 2], "…", words[-1]])


def name_of(code: Any) -> str:
    return str(getattr(code, "__name__", type(code).__name__))


def shown(value: Any) -> str:
    text = repr(value) if not isinstance(value, int) or abs(value) < 10**60 else "a huge number"
    return text if len(text) <= 60 else f"{text[:57]}…"
