"""Steps typed equations: on the interpreter, or as machine code once that has become worth making."""

import math
import os
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from bamcafe_ext._native import core
from bamcafe_ext.models.equations.codegen import Axis, Flow, Function
from bamcafe_ext.models.equations.compiler import Program
from bamcafe_ext.models.stepper import NativeStepper

# In seconds, roughly. Compiling starts when the interpreter would have lost as much as it costs.
_LOST_PER_BYTE, _FIXED_COST, _COST_PER_INSTRUCTION = 1.6e-11, 0.03, 2e-4
_MOST_INSTRUCTIONS = 10_000  # Ctrl-C has to wait for LLVM

_LOCK = threading.Lock()
os.register_at_fork(before=_LOCK.acquire, after_in_parent=_LOCK.release, after_in_child=_LOCK.release)


class _Step(NamedTuple):
    is_noisy: tuple[bool, ...]  # by field
    increments: str


class _Code(NamedTuple):
    engine: Any  # it owns the memory
    arguments: tuple[int, int, list[int]]  # of core.compiled


class Translator:
    """The machine code of one form of model. It holds no parameter, so all models of that form share it."""

    def __init__(self, program: Program, sources: Sequence[Sequence[tuple[int, int]]]) -> None:
        self._program, self._sources, self._axis = program, sources, Axis(program.shape[1], program.edges[1])
        every = [instruction for listing in (*program.kept, *program.listings) for instruction in listing]
        stretches = len(self._axis.cuts(offset for _, _, operands in every for _, _, offset in operands)) - 1
        self._size, self._work = len(every) * stretches, len(every) * math.prod(program.shape)
        self._lost = 0.0
        self.made: dict[tuple[int, _Step | None], _Code | None] = {}

    def code(self, evaluations: float, itemsize: int, step: _Step | None) -> _Code | None:
        """With a `step` it takes whole Euler steps. Without, it gives the drift and the noise."""
        if (wish := os.environ.get("BAMCAFE_COMPILE")) == "0" or self._size > _MOST_INSTRUCTIONS:
            return None
        if (key := (itemsize, step)) not in self.made:
            self._lost += evaluations * self._work * itemsize * _LOST_PER_BYTE
            if wish != "1" and self._lost < _FIXED_COST + _COST_PER_INSTRUCTION * self._size:
                return None
            with _LOCK:
                if key not in self.made:
                    self.made[key], self._lost = self._translated(*key), 0
        return self.made[key]

    def _translated(self, itemsize: int, step: _Step | None) -> _Code | None:
        flow = Flow([instruction for listing in self._program.listings for instruction in listing])
        results = {"drift": flow.drift, "noise": flow.noise}
        results = results if step is None else {"step": flow.stepped(*step, self._sources)}
        functions = [Function(name, flow, rows, self._axis, itemsize) for name, rows in results.items()]
        kept = {f"kept{number}": Flow(listing) for number, listing in enumerate(self._program.kept)}
        functions += [Function(name, own, own.drift, self._axis, itemsize) for name, own in kept.items()]
        declarations = sorted({line for function in functions for line in function.declarations})
        if (engine := _loaded("\n".join([*declarations, *(function.text for function in functions)]))) is None:
            return None
        addresses = [engine.get_function_address(name) if name in results else 0 for name in ("step", "drift", "noise")]
        addresses += map(engine.get_function_address, kept)
        return _Code(engine, (itemsize, max(function.scratch for function in functions), addresses))


@dataclass(frozen=True)
class TypedStepper(NativeStepper):
    translator: Translator
    is_noisy: tuple[bool, ...]  # by field

    def equation_for(self, steps: float, scheme: str, increments: str, dtype: str) -> core.Equation:
        evaluations, step = (4 * steps, None) if scheme == "rk4" else (steps, _Step(self.is_noisy, increments))
        code = self.translator.code(evaluations, np.dtype(dtype).itemsize, step) if steps else None
        return self.equation if code is None else core.compiled(self.equation, *code.arguments)


@lru_cache(32)
def _loaded(text: str) -> Any:
    """An engine that holds the code for this CPU, or None where LLVM is missing or may not make memory executable."""
    try:
        import llvmlite.binding as llvm

        llvm.check_jit_execution()
        features = llvm.get_host_cpu_features().flatten()
    except (ImportError, OSError, RuntimeError):
        return None
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(llvm.get_host_cpu_name(), features, opt=2, jit=True)
    # A context of its own keeps this apart from what numba compiles on other threads.
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text, llvm.create_context()), machine)
    engine.finalize_object()
    return engine
