"""The same work in each instruction set's build, and on each number of threads."""

import hashlib
import importlib.util
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import bamcafe_ext as bc
from bamcafe_ext import _native
from speed.agreement import largest_difference
from speed.measure import Contender, Options, Result, check, in_new_process, race
from speed.setups import climate_state, ensemble_near, final_ensemble, paper_smoother, sakov_oke_smoother

_BUILDS = ("baseline", "v3", "v4")
# The builds round their single-precision draws differently: 1e-6 or so, times √dt, summed over a hundred steps.
_BUILD_ROUNDING = 1e-4


def _work(options: Options) -> dict[str, Callable[..., Any]]:
    """Short versions of the main jobs. Each takes `threads`."""
    ring, triad = bc.models.Lorenz96TwoLayer(), bc.models.Triad()
    steps, cycles = options.size(500, 10), options.size(200, 20)
    state = climate_state(ring)
    paper_job = partial(final_ensemble, ring, state, 2500, steps)
    return {
        f"Two-layer Lorenz 96, 2,500 members, {steps} steps": paper_job,
        "The same in float32": partial(paper_job, dtype="float32"),
        f"Triad, 100,000 members, {steps} steps": partial(final_ensemble, triad, climate_state(triad), 100_000, steps),
        f"Square-root smoother, 300 members, {cycles} cycles": sakov_oke_smoother(
            cycles, 300, method="sqrt", inflation=1.02
        ),
        f"Localised smoother, 300 members, {cycles // 2} cycles": paper_smoother(
            cycles // 2, x0=ensemble_near(state, 300)
        ),
    }


def builds(options: Options) -> Result:
    runnable = _BUILDS[: _BUILDS.index(_native.core.best_instruction_set()) + 1]
    present = [name for name in runnable if importlib.util.find_spec(f"{_native.__name__}._core_{name}")]
    measured = {name: in_new_process("speed.hardware:one_build", options, BAMCAFE_ISA=name) for name in present}
    *others, best = present
    differences = {name: largest_difference(measured[name][1], measured[best][1]) for name in others}
    return {
        "builds": {name: seconds for name, (seconds, _) in measured.items()},
        "checks": [check(f"Paths of {name} against {best}", d, _BUILD_ROUNDING) for name, d in differences.items()],
    }


def one_build(options: Options) -> tuple[dict[str, float], np.ndarray]:
    contenders = {name: Contender(partial(run, threads=options.threads)) for name, run in _work(options).items()}
    seconds = {name: entry["seconds"] for name, entry in race(contenders, options).items()}
    return seconds, final_ensemble(bc.models.Lorenz96TwoLayer(), np.linspace(0, 1, 200), 50, 100)


def threads(options: Options) -> Result:
    seconds, checks = {}, []
    for name, run in _work(options).items():
        contenders = {str(count): Contender(partial(run, threads=count)) for count in options.thread_counts}
        seconds[name] = {count: entry["seconds"] for count, entry in race(contenders, options).items()}
        # One more than the cores, because an odd count splits the work in other places.
        outputs = [*(contender.output for contender in contenders.values()), run(threads=options.threads + 1)]
        what = f"{name}: results that differ on {', '.join(contenders)} and {options.threads + 1} threads"
        checks.append(check(what, len({_digest(output) for output in outputs}) - 1, 0))
    return {"by_threads": seconds, "checks": checks}


def _digest(output: Any) -> bytes:
    arrays = [output] if isinstance(output, np.ndarray) else [array.values for array in output.values()]
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()
