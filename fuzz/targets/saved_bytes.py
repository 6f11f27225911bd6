"""The saved forecaster as raw bytes: any file is refused, or works."""

from collections.abc import Iterator
from pathlib import Path

from targets.forecasters import load_and_use, saved_files

WORDS: list[str] = []
_EDITS = b"\xff"


def seeds(scratch: Path) -> Iterator[bytes]:
    """A file; or, after `_EDITS`, a place and a value for each byte to change in one.

    Most mutations of a whole file shift its parts, which is refused at once. Edits go deeper.
    """
    yield saved_files(scratch)[0].read_bytes()
    for place in range(0, 2**16, 2**11):
        yield _EDITS + place.to_bytes(2) + b"\xff"


def check(data: bytes, scratch: Path) -> None:
    content = bytearray(data)
    if data.startswith(_EDITS):
        content = bytearray((scratch / "forecaster-0.nc").read_bytes())
        for first in range(1, min(len(data) - 2, 24), 3):
            content[int.from_bytes(data[first : first + 2]) % len(content)] = data[first + 2]
    (scratch / "bytes.nc").write_bytes(content)
    load_and_use(scratch / "bytes.nc", 0)
