"""The code in the README, the manual and the docstrings runs as it is written."""

import doctest
import importlib
import inspect
import os
import pkgutil
import re
import subprocess
import sys
import textwrap
import tomllib
import unicodedata
from pathlib import Path

import pytest

import bamcafe_ext as bc
from bamcafe_ext import plots, verification

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?P<skip><!-- not run -->\s*)?^ *```python\n(?P<code>.*?)^ *```$", re.MULTILINE | re.DOTALL)
MODULES_WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT / "python").with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "python").rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


def script_of(text):
    """The page's Python blocks, each on its own line numbers, so that a traceback points into the page."""
    script = ""
    for block in BLOCK.finditer(text):
        if not block["skip"]:
            script += "\n" * (text.count("\n", 0, block.start("code")) - script.count("\n"))
            script += textwrap.dedent(block["code"])
    return script


SCRIPTS = {page: script for page in PAGES if (script := script_of(page.read_text(encoding="utf-8")))}


def test_blocks_keep_their_lines_and_marked_ones_are_left_out():
    page = "```python\na\n```\n<!-- not run -->\n```python\nb\n```\n```sh\nc\n```\n- item\n  ```python\n  d\n  ```\n"
    assert script_of(page) == "\na" + "\n" * 11 + "d\n"


@pytest.mark.parametrize("page", SCRIPTS, ids=lambda page: page.name)
def test_page_runs_from_top_to_bottom_in_an_empty_folder(page, tmp_path, monkeypatch):
    """To save time, networks train for two epochs, and only a page that starts a cluster gets a process of its own."""
    if "Client(" not in SCRIPTS[page]:
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr("bamcafe_ext.learning.plan._EPOCHS", 2)
        exec(compile(SCRIPTS[page], str(page), "exec"), {"__name__": "__main__"})
        return
    # As in a notebook, there is no main file for a cluster's worker processes to import again.
    brief = "import bamcafe_ext.learning.plan as _plan; _plan._EPOCHS = 2; "
    command = [sys.executable, "-c", f"{brief}exec(compile({SCRIPTS[page]!r}, {str(page)!r}, 'exec'))"]
    environment = os.environ | {"MPLBACKEND": "agg"}
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=900)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("name", MODULES_WITH_EXAMPLES)
def test_docstring_examples_give_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = doctest.testmod(importlib.import_module(name), verbose=False, optionflags=doctest.ELLIPSIS)
    assert result.attempted > 0
    assert result.failed == 0


def prose_of(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def anchors_of(page):
    headings = unicodedata.normalize("NFKD", "\n".join(re.findall(r"^#+ (.*)", prose_of(page), re.MULTILINE)))
    return re.sub(r"[ -]+", "-", re.sub(r"[^\w\n -]", "", headings, flags=re.ASCII)).lower().split()


@pytest.mark.parametrize("page", [*PAGES, *sorted(ROOT.glob("benchmarks/*.md"))], ids=lambda page: page.name)
def test_links_lead_to_files_and_headings_that_exist(page):
    links = re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)", re.sub(r"`[^`\n]*`", "", prose_of(page)))
    targets = [(page.parent / (name or page.name), anchor) for name, anchor in links]
    assert [path for path, _ in targets if not path.exists()] == []
    assert [(path.name, anchor) for path, anchor in targets if anchor and anchor not in anchors_of(path)] == []


def test_package_metadata_and_citation_give_one_version():
    assert tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["version"] == bc.__version__
    assert f"\nversion: {bc.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    public = [*bc.__all__, *(f"models.{name}" for name in bc.models.__all__)]
    assert [name for name in public if not re.search(rf"`bc\.{name}\b", reference)] == []


def test_every_public_name_and_each_kind_of_result_has_an_entry_with_a_docstring():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    entries = [pkgutil.resolve_name(name) for name in re.findall(r"^::: (\S+)", reference, re.MULTILINE)]
    public = [getattr(module, name) for module in (bc, bc.models, plots, verification) for name in module.__all__]
    results = [each.__annotations__.get("return") for each in entries if inspect.isfunction(each)]
    public += [each for each in results if inspect.isclass(each) and each.__module__.startswith("bamcafe_ext")]
    assert [each for each in public if each not in (*entries, bc.models, bc.__version__)] == []
    assert [each for each in entries if not each.__doc__] == []
