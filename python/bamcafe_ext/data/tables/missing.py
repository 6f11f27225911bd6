"""Telling numbers that stand for "missing" from real values."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .reading import Reading, Record
from .refusals import counted, listed, quoted
from .spelling import COMMA, POINT

_NINES = [float("9" * whole + "." + "9" * decimals) for whole in range(1, 10) for decimals in range(5)][1:]
_HUGE = [1e20, 1e30, 1e31, 1e32, 1e33, 1e34, 1e35, 1e36, 1e37, 1e38, 1.70141e38]
_HUGE += [float(f"9.{'9' * nines}e{power}") for nines in range(1, 7) for power in range(19, 38)]
_FORMAT_DEFAULTS = [32767, 32768, 2147483647, 2147483648, 9.97e36, 9.969e36, 9.96921e36, 9.9692099683868690e36]
_SIZES = [*_NINES, *_HUGE, *_FORMAT_DEFAULTS, 8888, 9.99e8, 3.4028235e38, 3.402823e38]
_WRITTEN = [sign * size for size in _SIZES for sign in (-1, 1) if not 0 < sign * size < 9.99] + [-888, -0.99]
_USUAL_MARKS = np.array(_WRITTEN, np.float32)
_NUMBER = r"[-−+]?\d{1,12}(?:\.\d{0,12}|,\d{1,12})?(?:[ed][-+]?\d{1,3})?"
_NUMBERS = rf"({_NUMBER}(?:(?:,? or |,? and |[,;] | ?/ ?| (?=-)){_NUMBER})*)"
_ABSENT = r"missing|no[ _]?data|not available|undef|fehlwert"
_DECLARATIONS = [
    re.compile(rf"(?:{_ABSENT}|fill|bad[ _](?:flag|value))[^\d.]{{0,40}}?{_NUMBERS}", re.IGNORECASE),
    re.compile(
        rf"(?<![\d.]){_NUMBERS}\W{{1,4}}(?:(?:is|for|means|marks|denotes|indicates) )?(?:an? )?(?:{_ABSENT})",
        re.IGNORECASE,
    ),
    re.compile(rf"^({_NUMBER})$", re.IGNORECASE),
]


def blank_marks(record: Record, reading: Reading) -> None:
    """Turn the numeric marks in the record into NaN, and report every mark and every value far from the rest."""
    given, earlier, choices = reading.overrides.missing, reading.earlier, reading.choices
    choices.declared = sorted({*_declared(record.prose), *earlier.declared}) if given is None else []
    choices.marks = {name: list(marks) for name, marks in earlier.marks.items()}
    stated = choices.declared if given is None else _numbers_in(given)
    kept: dict[str, list[str]] = {}
    far, has_marks = [], False
    # A column of nothing but 99 is judged last, by whether the file uses marks at all.
    for name, values in sorted(record.columns.items(), key=lambda column: np.ptp(column[1]) == 0):
        if reading.as_lines and name in ("x", "y"):
            continue
        certain = earlier.marks.get(name, []) if given is None else stated
        suspects = np.append(_single([*certain, *stated]), _USUAL_MARKS if given is None else _single([]))
        is_suspect = _is_among(_single(values), suspects)
        is_other = ~is_suspect & ~np.isnan(values)
        others = values if is_other.all() else values[is_other]
        if name in reading.known:  # the file may repeat those values, which must not count twice
            others = np.concatenate([others, reading.known[name][~reading.known[name].isin(others)].dropna()])
        for mark, count in zip(*np.unique(values[is_suspect], return_counts=True), strict=True):
            is_certain, is_stated = _single(mark) in _single(certain), _single(mark) in _single(stated)
            is_whole_column = (has_marks or mark < 0) and not others.size and count >= 3 and abs(mark) > 9
            if is_certain or is_whole_column or _is_missing(mark, count, others, is_declared=is_stated):
                values[values == mark], has_marks = np.nan, True
                reading.mark_counts[f"{mark:.7g}"] += int(count)
                if not is_certain:
                    choices.marks.setdefault(name, []).append(float(mark))
            elif mark < -1 or is_stated or mark > others.max(initial=-np.inf):
                kept.setdefault(f"{mark:.7g}", []).append(name)
        reading.missing_counts[name] = int(np.count_nonzero(np.isnan(values)))
        far += [f"{value:.7g} in {quoted(name)}" for value in _far_values(values)]
    found = [f"{mark} ({counted(count, 'value')})" for mark, count in reading.mark_counts.items() if count]
    if found or not (far or kept):
        reading.add("missing", f"Taken as missing: {_some(found)}." if found else "No values are missing.")
    for label, names in kept.items():
        reading.add("missing", f"{label} is kept as a plausible value of {listed(names, 3)}; missing= overrides this.")
    if far:
        reading.add("missing", f"Kept, though far from the other values: {_some(far)}. Give marks with missing=.")


def _some(items: list[str], most: int = 12) -> str:
    return ", ".join(items[:most]) + (f" and {len(items) - most:,} more" if len(items) > most else "")


def _single(numbers: Any) -> Any:
    """Marks are compared in single precision, which writes -99.9 as -99.900002 and 1e36 as 9.99999962e35."""
    return np.asarray(numbers, np.float32)


def _is_among(values: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """`np.isin` for float32, several times quicker: the upper 16 bits rule out most values at once."""
    is_near = np.zeros(2**16, bool)
    is_near[np.append(marks, -marks[marks == 0]).view(np.uint32) >> 16] = True
    is_among = is_near[values.view(np.uint32) >> 16]
    is_among[is_among] = np.isin(values[is_among], marks)
    return is_among


def _far_values(values: np.ndarray) -> list[float]:
    """The lowest and the highest value, if a gap much wider than the rest of the column lies before it."""
    some = values[:: len(values) // 2000 + 1]
    levels = np.unique(np.append(some, [np.fmin.reduce(values), np.fmax.reduce(values)]))
    levels, far = levels[~np.isnan(levels)], []
    for ranked in (-levels[::-1], levels) if len(levels) > 2 else ():
        # Up to a third of the distinct values may be far, and a tenth at the other end must not hide them.
        start, first = (len(ranked) + 6) // 10, max(1, 2 * len(ranked) // 3 - 1)
        spans = ranked[first:-1] - ranked[min(start, first - 1)]
        if (np.diff(ranked)[first:] > (2 + 30 / len(ranked)) * spans).any():
            far.append(levels[-1] if ranked is levels else levels[0])
    is_lone_negative = len(levels) > 3 and levels[0] <= -1 and levels[1] >= 0 and (some == levels[0]).sum() > 2
    return sorted({*far, *([levels[0]] if is_lone_negative else [])})


def _numbers_in(marks: Sequence[str | float]) -> list[float]:
    numbers = [(POINT if POINT.accepts(text) else COMMA).value(text) for text in map(str, marks)]
    return [number for number in numbers if np.isfinite(number)]


def _declared(prose: list[str]) -> list[float]:
    lines = prose[:500] + prose[500:][-500:]
    found = {number for line in lines for pattern in _DECLARATIONS for number in pattern.findall(line[:2000])}
    marks = {mark for numbers in found for mark in re.findall(_NUMBER, numbers, re.IGNORECASE)}
    return _numbers_in(sorted(marks))


def _is_missing(mark: float, count: int, others: np.ndarray, *, is_declared: bool) -> bool:
    """Whether `mark`, which occurs `count` times, is out of place among a column's other values."""
    is_usual = _single(mark) in _USUAL_MARKS
    if is_declared and (mark < 0 or is_usual):  # "missing: 3" may be a count, and needs more evidence
        return True
    if not others.size:
        return mark <= -99 or mark >= 999
    low, high = others.min(), others.max()
    gap = max(low - mark, mark - high)  # negative inside the column's range
    if mark > -99 and (gap <= 0 or not (is_usual or mark >= 88)):
        return False
    neighbours = others[(others >= mark - abs(mark) / 4) & (others <= mark + abs(mark) / 4)]
    stands_out = count >= 3 and count > 3 * np.unique(neighbours, return_counts=True)[1].max(initial=0)
    if mark <= -99:
        is_far_too_small = -mark < 1e-3 * np.median(np.abs(others[:: len(others) // 5000 + 1]))
        return bool(stands_out or (not neighbours.size and (gap > 0 or is_far_too_small)))
    if neighbours.size or is_declared or abs(mark) < 9.9 or 0 < mark < 99:
        return bool(not neighbours.size and (is_declared or (stands_out and gap > high - low)))
    # -9.9 and 99.9 are ordinary numbers too, so they need a clear gap from enough other values.
    if mark >= 999 and mark > high and gap > 2 * (high - low):
        return True
    return bool((stands_out or (others.size >= 10 and gap > high - low)) and gap > (high - low) / 2)
