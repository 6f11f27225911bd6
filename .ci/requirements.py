"""Print one group of requirements from pyproject.toml, so that make can install it without building the package.

The group is ``build``, ``runtime``, ``lowest`` (the runtime's floors, pinned) or the name of an extra.
"""

import sys
from pathlib import Path

if sys.version_info < (3, 11):  # noqa: UP036
    sys.exit("BAMCAFE needs Python 3.11 or newer. Remove the environment, and name one: make PYTHON=python3.11")

import tomllib

metadata = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))
groups = {
    # An isolated build fetches CMake and Ninja by itself.
    "build": [*metadata["build-system"]["requires"], "cmake>=3.24", "ninja"],
    "runtime": metadata["project"]["dependencies"],
    "lowest": [each.split(",")[0].replace(">=", "==") for each in metadata["project"]["dependencies"]],
    **metadata["project"]["optional-dependencies"],
}
print(*groups[sys.argv[1]], sep="\n")
