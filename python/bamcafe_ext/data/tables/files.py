"""From a path to bytes that can be read in any order, unpacked if they were packed."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from .reading import Reading, position_of
from .refusals import FILE_BYTES, UNPACKED_BYTES, OverridableError, damage_reported, listed, quoted

_PACKERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
_NO_TABLE = re.compile(r"/$|^__MACOSX|(?:^|/)(?:\.|readme|licen[cs]e)|\.(?:pdf|html?|xml|json|md)$", re.IGNORECASE)
_DAMAGED = "The file cannot be unpacked; it may be cut short or have a password ({}). Download or pack it again."


@contextmanager
def opened(path: str | os.PathLike[str], reading: Reading) -> Iterator[IO[bytes]]:
    file = Path(os.path.expanduser(path))  # noqa: PTH111, as Path.expanduser raises for a name such as ~$book.xlsx
    try:
        FILE_BYTES.check(file.stat().st_size)
        with file.open("rb") as stream:  # a pipe has no size to check beforehand, and cannot be read twice
            whole = stream if file.is_file() else io.BytesIO(stream.read(FILE_BYTES.most + 1))
            FILE_BYTES.check(whole.seek(0, os.SEEK_END))
            yield _unpacked(whole, reading)
    except (FileNotFoundError, NotADirectoryError):
        remedy = "Download it first." if "://" in str(path) else "Check the name and the folder."
        raise FileNotFoundError(f"There is no file {str(path)!r}. {remedy}") from None
    except OSError as error:
        raise ValueError(f"{str(path)!r} cannot be read ({error.strerror}). Give a readable file.") from None


def first_bytes(stream: IO[bytes], count: int = -1) -> bytes:
    stream.seek(0)
    content = stream.read(count)
    stream.seek(0)
    return content


def _unpacked(stream: IO[bytes], reading: Reading) -> IO[bytes]:
    start = first_bytes(stream, 8)
    packer: Any = next((module for signature, module in _PACKERS.items() if re.match(signature, start)), None)
    member = _member(stream, reading) if start.startswith(b"PK\x03\x04") else None
    if not (packer or member):
        return stream
    with damage_reported(_DAMAGED), zipfile.ZipFile(stream).open(member) if member else packer.open(stream) as packed:
        content = packed.read(UNPACKED_BYTES.most + 1)  # the size that an archive states may be false
    UNPACKED_BYTES.check(len(content))
    reading.add("format", f"{quoted(member)} in a zip archive." if member else "Unpacked.")
    return io.BytesIO(content)


def _member(stream: IO[bytes], reading: Reading) -> str | None:
    """The file to read in a zip archive, or None if the archive is a workbook."""
    with damage_reported(_DAMAGED), zipfile.ZipFile(stream) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist()}
    if any(name.startswith("xl/") or name == "mimetype" for name in sizes):
        return None
    if reading.overrides.member is not None:
        return list(sizes)[position_of(reading.overrides.member, list(sizes), "member")]
    tables = sorted((name for name in sizes if not _NO_TABLE.search(name)), key=lambda name: -sizes[name])
    if len(tables) > 1:
        raise OverridableError(f"The archive holds several files: {listed(tables)}. Choose with member={tables[0]!r}.")
    return next(iter(tables), None)
