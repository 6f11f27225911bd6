"""The saved forecaster with a changed description or array, and a correct checksum: it is refused, or works."""

import copy
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from bamcafe_ext.storage.archive import read_archive, write_archive
from targets.forecasters import COUNT, load_and_use, saved_files

WORDS: list[str] = []
VALUES = [
    *(None, True, False, -1, 0, 1, 2, 3, 7, 10**4, 2**31, 2**63, 10**400, 0.5, 1e-300, 1e300, np.nan, np.inf),
    *("", "T", "u1", "day", "year", "float32", "perturbed", "smoothed", "paper", "Function", "Triad", "T**T", "\0"),
    *([], [1], [2, 1], [[1]], ["T"], ["T", "T"], {}, {"T": 1}, {"u9": 1}),
]
NUMBERS = [0, -1, 1e-30, 1e30, np.nan, np.inf]
_parts = cache(read_archive)


def seeds(scratch: Path) -> Iterator[bytes]:
    """A byte that picks the forecaster, then three for each edit: its kind, its place and its value."""
    rng = np.random.default_rng(0)
    for case in range(len(saved_files(scratch))):
        yield bytes([case])
        yield from (bytes([case]) + rng.bytes(3) for _ in range(20))


def check(data: bytes, scratch: Path) -> None:
    case = sum(data[:1]) % COUNT
    state = copy.deepcopy(_parts(scratch / f"forecaster-{case}.nc"))
    for kind, place, value in zip(data[1:7:3], data[2:7:3], data[3:7:3], strict=False):
        entries = [
            (holder, key) for holder, key in _entries(state) if isinstance(holder[key], np.ndarray) == (kind % 8 > 5)
        ]
        if entries:
            (_edit_array if kind % 8 > 5 else _edit_entry)(*entries[place % len(entries)], kind % 8, value)
    write_archive(scratch / "described.nc", state, 0)
    load_and_use(scratch / "described.nc", case)


def _edit_entry(holder: Any, key: Any, kind: int, value: int) -> None:
    if kind == 0:
        del holder[key]
    elif kind == 1 and isinstance(holder[key], int | float) and abs(holder[key]) < 1e300:
        holder[key] += value % 5 - 2
    elif kind == 2 and isinstance(holder, dict) and not isinstance(holder[key], dict):
        holder[str(VALUES[value % len(VALUES)])] = holder.pop(key)
    else:
        holder[key] = copy.deepcopy(VALUES[value % len(VALUES)])


def _entries(holder: Any) -> Iterator[tuple[Any, Any]]:
    for key in holder if isinstance(holder, dict) else range(len(holder)) if isinstance(holder, list) else ():
        yield holder, key
        yield from _entries(holder[key])


def _edit_array(arrays: dict[str, np.ndarray], name: str, kind: int, value: int) -> None:
    if kind == 6:  # one axis gets another length
        axis = value // 4 % arrays[name].ndim
        if size := arrays[name].shape[axis]:
            arrays[name] = arrays[name].take(range((0, 1, size - 1, size + 1)[value % 4]), axis, mode="clip")
        return
    with np.errstate(all="ignore"):
        array = arrays[name].astype((arrays[name].dtype, "f4", "f8", "i8")[value % 4])
        if array.size and value >= 64:
            array.flat[-(value % 2)] = np.array(NUMBERS[value // 4 % len(NUMBERS)]).astype(array.dtype)
    arrays[name] = array
