"""Telling numbers that stand for "missing" from real values."""

import re

import numpy as np

from .reading import Reading, Record
from .refusals import counted, listed
from .spelling import COMMA, POINT

_NINES = [float("9" * whole + "." + "9" * decimals) for whole in range(1, 10) for decimals in range(5)][1:]
_HUGE = [1e20, 1e30, 1e31, 1e32, 1e33, 1e34, 1e35, 1e36, 1e37, 1e38, 9.99e33, 9.999e20, 1.70141e38]
_FORMAT_DEFAULTS = [32767, 32768, 2147483647, 2147483648, 9.97e36, 9.969e36, 9.96921e36, 9.9692099683868690e36]
_SIZES = [*_NINES, *_HUGE, *_FORMAT_DEFAULTS, 8888, 9.99e8, 3.4028235e38, 3.402823e38]
_WRITTEN = np.array([sign * size for size in _SIZES for sign in (-1, 1) if not 0 < sign * size < 99] + [-888])
_USUAL_MARKS = np.union1d(_WRITTEN, _WRITTEN.astype("float32"))  # single precision turns -99.9 into -99.900002
_NUMBER = r"[-−+]?\d{1,12}(?:[.,]\d{1,12})?(?:e[-+]?\d{1,2})?"
_DECLARATIONS = [
    re.compile(rf"(?:missing|fill|no[ _]?data|undef)[^\d.]{{0,40}}?({_NUMBER})", re.IGNORECASE),
    re.compile(rf"(?<![\d.])({_NUMBER})\W{{1,4}}(?:(?:is|means|for|marks|denotes|indicates) )?missing", re.IGNORECASE),
    re.compile(rf"^({_NUMBER})$", re.IGNORECASE),
]


def blank_marks(record: Record, reading: Reading) -> None:
    """Turn the numeric marks in the record into NaN, and report every mark."""
    given, earlier, choices = reading.overrides.missing, reading.earlier, reading.choices
    choices.declared = sorted({*_declared(record.prose), *earlier.declared}) if given is None else []
    choices.marks = {name: list(marks) for name, marks in earlier.marks.items()}
    stated = choices.declared if given is None else _numbers_in(given)
    kept: dict[str, list[str]] = {}
    for name, values in record.columns.items():
        certain = earlier.marks.get(name, []) if given is None else stated
        is_certain, is_stated = _is_among(values, certain), _is_among(values, stated)
        is_suspect = is_certain | is_stated | (np.isin(values, _USUAL_MARKS) if given is None else False)
        others = values[~is_suspect]
        if name in reading.known:  # the file may repeat those values, which must not count twice
            others = np.concatenate([others, reading.known[name][~reading.known[name].isin(others)]])
        others = others[~np.isnan(others)]
        for mark, count in zip(*np.unique(values[is_suspect], return_counts=True), strict=True):
            first = (where := values == mark).argmax()
            if is_certain[first] or _is_missing(mark, count, others, is_declared=is_stated[first]):
                values[where] = np.nan
                reading.mark_counts[f"{mark:.7g}"] += int(count)
                if not is_certain[first]:
                    choices.marks.setdefault(name, []).append(float(mark))
            elif mark < 0 or is_stated[first] or mark > others.max(initial=-np.inf):
                kept.setdefault(f"{mark:.7g}", []).append(name)
        reading.missing_counts[name] = int(np.isnan(values).sum())
    found = ", ".join(f"{mark} ({counted(count, 'value')})" for mark, count in reading.mark_counts.items() if count)
    reading.add("missing", f"Taken as missing: {found}." if found else "No values are missing.")
    for label, names in kept.items():
        reading.add("missing", f"{label} is kept as a plausible value of {listed(names, 3)}; missing= overrides this.")


def _is_among(values: np.ndarray, marks: list[float]) -> np.ndarray:
    return np.isin(values, marks) | np.isin(values, np.array(marks, dtype="float32"))


def _numbers_in(marks: list[str | float]) -> list[float]:
    numbers = [(POINT if POINT.accepts(text) else COMMA).value(text) for text in map(str, marks)]
    return [number for number in numbers if np.isfinite(number)]


def _declared(prose: list[str]) -> list[float]:
    lines = prose[:500] + prose[500:][-500:]
    found = {number for line in lines for pattern in _DECLARATIONS for number in pattern.findall(line[:2000])}
    return _numbers_in(sorted(found))


def _is_missing(mark: float, count: int, others: np.ndarray, *, is_declared: bool) -> bool:
    """Whether `mark`, which occurs `count` times, is out of place among a column's other values."""
    if is_declared and (mark < 0 or mark in _USUAL_MARKS):  # "missing: 3" may be a count, and needs more evidence
        return True
    if not others.size:
        return mark <= -99 or mark >= 999
    low, high = others.min(), others.max()
    gap = max(low - mark, mark - high)  # negative inside the column's range
    neighbours = others[np.abs(others - mark) <= 0.25 * abs(mark)]
    stands_out = count > 3 * np.unique(neighbours, return_counts=True)[1].max(initial=0) and count >= 3
    if mark <= -99:
        is_far_too_small = -mark < 1e-3 * np.median(np.abs(others))
        return bool(stands_out or (not neighbours.size and (gap > 0 or is_far_too_small)))
    if neighbours.size or gap <= 0 or (mark not in _USUAL_MARKS and abs(mark) < 99):
        return False
    # -9.9 and 99.9 are ordinary numbers too, so they need a clear gap from enough other values.
    if mark >= 999 and mark > high and gap > 2 * (high - low):
        return True
    return bool((stands_out or (others.size >= 10 and gap > high - low)) and gap > (high - low) / 2)
