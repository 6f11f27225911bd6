"""The folder that a command writes into.

Stages and new results grow in a hidden folder inside it, on the same file system. The results move into place only
when all of them are on the disk, and the hidden folder goes when the command has ended.
"""

import hashlib
import json
import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from bamcafe_ext._runtime.atomic import exclusively, flush
from bamcafe_ext._runtime.provenance import VERSION
from bamcafe_ext._runtime.stages import Stages
from bamcafe_ext.cli import terminal
from bamcafe_ext.report import Report

REPORT = "report.html"


class Output:
    def __init__(self, folder: Path, command: str) -> None:
        self.folder, self._work = folder, folder / f".bamcafe-{command}"

    def check(self, names: Iterable[str], inputs: Sequence[Path] = ()) -> None:
        """Refuse now what would stop these files from being written later."""
        for name in names:
            path = self.folder / name
            _require_writable(path.parent)
            if path.is_dir():
                raise ValueError(f"{path} is a folder, where a result must go. Move it, or give another --out.")
            if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
                raise ValueError(f"{path} is an input, and a result would replace it. Give another --out.")

    def stages(self, *settings: Any) -> Stages:
        """The stages of the job that `settings` identify. Another job never sees them."""
        digest = hashlib.sha256(json.dumps([VERSION, settings], default=str).encode()).hexdigest()
        return Stages(self._work / digest[:24])

    @contextmanager
    def publishing(self, subfolder: str = "") -> Iterator[Path]:
        """Yields an empty folder. If the block succeeds, its files replace their namesakes."""
        draft = self._work / "draft"
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir(parents=True)
        yield draft
        # The report goes last, so a new report always stands beside new numbers.
        files = sorted((path for path in draft.rglob("*") if path.is_file()), key=lambda path: path.name == REPORT)
        moves = {path: self.folder / subfolder / path.relative_to(draft) for path in files}
        self.check(str(target.relative_to(self.folder)) for target in moves.values())
        for path, target in moves.items():
            flush(path)
            target.parent.mkdir(parents=True, exist_ok=True)
            with suppress(OSError):  # there may be no earlier file
                shutil.copymode(target, path)
        for path, target in moves.items():
            path.replace(target)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keeps other runs out. The stages outlive an interruption or a fault of the machine, but not bad input."""
        _require_writable(self.folder)
        made = [folder for folder in (self._work, self.folder, *self.folder.parents) if not folder.exists()]
        self._work.mkdir(parents=True, exist_ok=True)
        with exclusively(self.folder, f"Waiting for another run that writes into {self.folder}.", terminal.note):
            try:
                yield
            except (ValueError, TypeError, ArithmeticError):
                if self._work in made:  # else it may hold hours of an earlier run's work
                    shutil.rmtree(self._work, ignore_errors=True)
                raise
            else:
                shutil.rmtree(self._work, ignore_errors=True)
            finally:
                shutil.rmtree(self._work / "draft", ignore_errors=True)
                for folder in made:
                    with suppress(OSError):
                        folder.rmdir()
                if self._work.exists():
                    terminal.note(f"The finished stages are kept in {self._work}, so the same command can resume.")


def write_report(report: Report, folder: Path) -> None:
    # A file's name may hold bytes that are not text.
    (folder / REPORT).write_text(report.html(), encoding="utf-8", errors="replace")


def _require_writable(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists() or path.is_symlink())
    if not nearest.is_dir():
        raise ValueError(f"{nearest} is not a folder, so the results cannot go there. Give another --out.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise ValueError(f"There is no permission to write in the folder {nearest}. Give another --out.")
