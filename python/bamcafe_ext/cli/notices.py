"""Collects the warnings of one job, also where a Dask worker runs several jobs in its threads."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

_listener: ContextVar[Callable[[str], None]] = ContextVar("listener")


@contextmanager
def collected(show: Callable[[str], None] | None = None) -> Iterator[list[str]]:
    """Yields the list of this thread's warnings. Each goes there once, and to `show`, and to no outer collector."""
    sentences: list[str] = []

    def listen(sentence: str) -> None:
        if sentence not in sentences:
            sentences.append(sentence)
            if show is not None:
                show(sentence)

    token = _listener.set(listen)
    try:
        with _HOOK:
            yield sentences
    finally:
        _listener.reset(token)


class _Hook:
    """The warning filters belong to the whole process, so the first job sets them and the last one restores them."""

    def __init__(self) -> None:
        self._lock, self._jobs, self._restore = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            self._jobs += 1
            if self._jobs > 1:
                return
            self._restore.enter_context(warnings.catch_warnings())
            usual = warnings.showwarning

            def show(message: Any, category: type[Warning], *place: Any, **named: Any) -> None:
                # Ours are plain UserWarnings. The other kinds are libraries' notes to programmers.
                if category is UserWarning and (listen := _listener.get(None)):
                    listen(str(message))
                else:
                    usual(message, category, *place, **named)

            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = show

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._jobs -= 1
            if not self._jobs:
                self._restore.close()


_HOOK = _Hook()
