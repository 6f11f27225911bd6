"""Picks the extension module for this CPU."""

import ctypes
import importlib
import importlib.util
import os
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

_INSTRUCTION_SETS = ("baseline", "v3", "v4")


def _baseline() -> ModuleType:
    name = f"{__name__}._core_baseline"
    try:
        return importlib.import_module(name)
    except ImportError as error:
        if "libgomp" not in str(error):
            raise
        # With no OpenMP runtime on the system, use torch's. Loading it by path does not import torch.
        torch = importlib.util.find_spec("torch")
        copies = sorted(Path(torch.origin).parent.glob("lib/libgomp*.so*")) if torch and torch.origin else []
        if not copies:
            raise ImportError("BAMCAFE needs the OpenMP runtime libgomp. Install torch, or libgomp1.") from error
        ctypes.CDLL(str(copies[0]))
        return importlib.import_module(name)


def _choose() -> tuple[str, ModuleType]:
    runnable = _INSTRUCTION_SETS[: _INSTRUCTION_SETS.index(_baseline().best_instruction_set()) + 1]
    usable = [name for name in runnable if importlib.util.find_spec(f"{__name__}._core_{name}")]
    chosen = os.environ.get("BAMCAFE_ISA") or usable[-1]
    if chosen not in usable:
        raise ImportError(f"BAMCAFE_ISA is {chosen!r}, but this CPU and build can run {', '.join(usable)}. Unset it.")
    return chosen, importlib.import_module(f"{__name__}._core_{chosen}")


if TYPE_CHECKING:
    from bamcafe_ext._native import _core as core

    isa: str
else:
    isa, core = _choose()

os.register_at_fork(before=core.release_threads)

__all__ = ["core", "isa"]
