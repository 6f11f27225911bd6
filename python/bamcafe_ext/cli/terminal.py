"""What the commands print. Users' text is printed as it stands: never as markup, and never as a control code."""

import os
import re
import sys
import textwrap
import threading
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import pandas as pd
import typer

from bamcafe_ext._runtime.arguments import listed
from bamcafe_ext.models.integration import DivergenceError

# The library raises these, with a message that names the cause and the way out.
REFUSALS = (ValueError, TypeError, OSError, MemoryError, ImportError, DivergenceError)
BAD_INPUT, INTERRUPTED = 2, 130

_TOPIC_WIDTH = 10
_listener: ContextVar[Callable[[str], None]] = ContextVar("listener")
_lock, _jobs, _unhook = threading.Lock(), 0, ExitStack()


@contextmanager
def plain_messages() -> Iterator[None]:
    """Runs a command, whose warnings and refusals become plain sentences."""
    try:
        with collected_warnings():
            yield
    except BrokenPipeError:
        raise  # typer ends quietly
    except KeyboardInterrupt:
        note("Interrupted.")
        raise typer.Exit(INTERRUPTED) from None
    except REFUSALS as error:
        if os.environ.get("BAMCAFE_TRACEBACK"):
            raise
        note(f"Error: {cause(error)}")
        raise typer.Exit(BAD_INPUT) from None


@contextmanager
def collected_warnings(*, printed: bool = True) -> Iterator[list[str]]:
    """Yields the list of this thread's warnings. Each goes there once, and to no outer collector."""
    sentences: list[str] = []

    def listen(sentence: str) -> None:
        if sentence not in sentences:
            sentences.append(sentence)
            if printed:
                warn(sentence)

    token = _listener.set(listen)
    try:
        with _hooked():
            yield sentences
    finally:
        _listener.reset(token)


def cause(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if not isinstance(error, REFUSALS):
        return f"{type(error).__name__}: {error}"
    return _as_toml(str(error)) or (
        "There is not enough memory." if isinstance(error, MemoryError) else type(error).__name__
    )


def _as_toml(message: str) -> str:
    """The library spells its advice in Python, as in initial={'x': (mean, std)}, which a configuration would refuse."""

    def respelled(found: re.Match[str]) -> str:
        ends = found[3].replace("None,", "-inf,").replace("None", "inf")
        return f"{found[1]}.{found[2]} = [{ends}]"

    message = re.sub(r"\b(initial|bounds)=\{'(\w+)': \(([^()]*)\)\}", respelled, message)
    return message.replace("localization=None", "localization = false").replace("sites=(y, x)", "sites = [y, x]")


def say(text: str = "") -> None:
    typer.echo(_printable(text))


def note(text: str) -> None:
    typer.echo(_printable(text), err=True)


def warn(text: str) -> None:
    note(f"Warning: {text}")


def tell_resumed(stages: Iterable[str], prefix: str = "") -> None:
    if finished := [stage for stage in dict.fromkeys(stages) if stage != "seed"]:
        note(f"{prefix}Resumed with an earlier run's {listed(finished)}.")


def facts(items: Mapping[str, str]) -> None:
    width = _screen_width() or sys.maxsize
    for topic, text in items.items():
        start = f"{topic}:".ljust(_TOPIC_WIDTH)
        say(textwrap.fill(text, width, initial_indent=start, subsequent_indent=" " * len(start)))


def table(frame: pd.DataFrame, digits: int = 3) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    from bamcafe_ext.report.formatting import format_table

    columns = format_table(frame, digits)
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for column in columns:
        grid.add_column(Text(_printable(column.heading)), justify="right", overflow="fold")
    if not columns[0].numeric:
        grid.columns[0].justify = "left"
    for row in zip(*(column.cells for column in columns), strict=True):
        grid.add_row(*(Text(_printable(cell)) for cell in row))
    console = Console(width=_screen_width() or 1000)
    console.line()
    console.print(grid)
    console.line()


def _screen_width() -> int | None:
    """None in a pipe, where a line is never wrapped."""
    return typer.get_terminal_size().columns if sys.stdout.isatty() else None


def _printable(text: str) -> str:
    """Control codes are spelled out, and a minus sign becomes the one that programs read."""
    shown = "".join(ascii(c)[1:-1] if unicodedata.category(c) == "Cc" and c != "\n" else c for c in text)
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return shown.replace("−", "-").encode(encoding, "replace").decode(encoding)


@contextmanager
def _hooked() -> Iterator[None]:
    """The filters belong to the process, where a Dask worker runs many jobs. The first sets them, the last restores."""
    global _jobs
    with _lock:
        if (_jobs := _jobs + 1) == 1:
            _unhook.enter_context(warnings.catch_warnings())
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = partial(_show, warnings.showwarning)
    try:
        yield
    finally:
        with _lock:
            if (_jobs := _jobs - 1) == 0:
                _unhook.close()


def _show(usual: Callable[..., None], message: Any, category: type[Warning], *place: Any, **named: Any) -> None:
    # Ours are plain UserWarnings. The other kinds are libraries' notes to programmers.
    if category is UserWarning and (listen := _listener.get(None)):
        listen(str(message))
    else:
        usual(message, category, *place, **named)
