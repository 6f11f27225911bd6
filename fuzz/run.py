"""Fuzzes the parsers: python fuzz/run.py --seconds N [TARGET ...].

The targets run one at a time, each in its own process, for N seconds of CPU time. A finding is a crash, an error that
the package did not raise on purpose, a wrong result, or an input that takes too much time or memory. Its input is kept
in the work folder, and gives the exit status 1. `--replay FILE TARGET` runs one input again.
"""

import argparse
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
TARGETS = ("equations", "tables", "configuration", "saved_bytes", "saved_description")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=f"{', '.join(TARGETS)}; by default all")
    parser.add_argument("--seconds", type=float, default=60, help="of CPU time for each target")
    parser.add_argument(
        "--work", type=Path, default=HERE.parent / "build/fuzz", help="keeps corpora, logs and findings"
    )
    parser.add_argument("--seed", type=int, default=1, help="of the mutations; 0 draws one")
    parser.add_argument("--replay", type=Path, metavar="FILE")
    arguments = parser.parse_args()
    if unknown := set(arguments.targets) - set(TARGETS):
        parser.error(f"There is no target {min(unknown)!r}. Choose from {', '.join(TARGETS)}.")
    if arguments.replay and len(arguments.targets) != 1:
        parser.error("--replay needs the one target that made the file.")

    failed = []
    for target in arguments.targets or TARGETS:
        folder = arguments.work.resolve() / target
        folder.mkdir(parents=True, exist_ok=True)
        command = [sys.executable, HERE / "engine.py", target, folder, str(arguments.seconds), str(arguments.seed)]
        if arguments.replay:
            return subprocess.run([*command, arguments.replay], check=False).returncode
        with (folder / "log.txt").open("w") as log:
            if subprocess.run(command, stderr=log, check=False).returncode:
                failed.append(target)
                print(*(folder / "log.txt").read_text(errors="replace").splitlines()[-15:], sep="\n")
                print(f"{target} FAILED. Its log and findings are in {folder}.", flush=True)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
