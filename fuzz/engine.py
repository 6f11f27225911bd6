"""Runs one target under atheris, for run.py.

A target is a module with `seeds(scratch)`, which makes the first inputs, `WORDS`, which mutations insert, and
`check(data, scratch)`, which raises if anything is wrong. `scratch` is a folder for its files.
"""

import faulthandler
import hashlib
import importlib
import os
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from pathlib import Path

import atheris

MOST_MEGABYTES = 2_500
MOST_CPU_SECONDS = 10  # for one input
MOST_WALL_SECONDS = 120  # for one input, after which it is taken to hang
MOST_VARIABLES = 2_000  # in place of the package's limit, which allows models that take gigabytes


class Campaign:
    """Goes on after a finding, and reports each place in the code once."""

    def __init__(self, name: str, check: Callable[[bytes], None], folder: Path, seconds: float) -> None:
        self.name, self.check, self.folder, self.seconds = name, check, folder, seconds
        self.started, self.inputs, self.places = time.process_time(), 0, set[tuple[object, ...]]()

    def __call__(self, data: bytes) -> None:
        before, self.inputs = time.process_time(), self.inputs + 1
        try:
            self.check(data)
            if time.process_time() - before > MOST_CPU_SECONDS:
                raise TimeoutError(f"One input took {time.process_time() - before:.0f} s.")
        except Exception as error:
            self._report(error, data)
        if (used := time.process_time() - self.started) > self.seconds:
            print(f"{self.name}: {self.inputs:,} inputs in {used:.0f} s, {len(self.places)} findings", flush=True)
            os._exit(int(bool(self.places)))  # libFuzzer takes any ordinary exit for a crash

    def _report(self, error: Exception, data: bytes) -> None:
        frames = traceback.extract_tb(error.__traceback__)
        ours = [frame for frame in frames if "bamcafe_ext" in frame.filename][-1:] or frames[-1:]
        if (place := (type(error), ours[0].filename, ours[0].lineno)) not in self.places:
            self.places.add(place)
            file = self.folder / f"finding-{hashlib.sha256(data).hexdigest()[:12]}"
            file.write_bytes(data)
            print(f"{file}\n{''.join(traceback.format_list(ours))}  {error!r:.600}\n", flush=True)


def main(name: str, folder: Path, seconds: float, seed: int, replay: Path | None) -> None:
    with atheris.instrument_imports(include=[] if replay else ["bamcafe_ext"]):
        target = importlib.import_module(f"targets.{name}")
    for module in list(sys.modules.values()):
        if getattr(module, "__name__", "").startswith("bamcafe_ext") and "MOST_VARIABLES" in vars(module):
            module.MOST_VARIABLES = MOST_VARIABLES
    corpus, scratch = folder / "corpus", folder.parent / "scratch"
    for path in (corpus, scratch):
        path.mkdir(exist_ok=True)
    seeds = list(target.seeds(scratch))
    for number, content in enumerate(seeds):
        (corpus / f"seed-{number}").write_bytes(content)
    # The package warns with UserWarning. Any other kind has leaked from a library.
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", UserWarning)
    if replay:
        faulthandler.enable()
        target.check(replay.read_bytes(), scratch)
        return

    words = ('"' + "".join(f"\\x{byte:02x}" for byte in word.encode()) + '"\n' for word in target.WORDS)
    (folder / "words.txt").write_text("".join(words))
    options = {
        "seed": seed,
        "max_len": max(64, 2 * max(map(len, seeds))),
        "timeout": MOST_WALL_SECONDS,
        "rss_limit_mb": MOST_MEGABYTES,
        "artifact_prefix": f"{folder}/",
    } | ({"dict": folder / "words.txt"} if target.WORDS else {})
    campaign = Campaign(name, lambda data: target.check(data, scratch), folder, seconds)
    atheris.Setup([sys.argv[0], str(corpus), *(f"-{key}={value}" for key, value in options.items())], campaign)
    atheris.Fuzz()


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), float(sys.argv[3]), int(sys.argv[4]), next(map(Path, sys.argv[5:]), None))
