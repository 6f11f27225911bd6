"""Run the installed package on emulated older CPUs, and compare its results with this CPU's.

An instruction that leaks from a wide module into a narrower one stops the emulator.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

# Nehalem has no AVX, and is the oldest CPU that NumPy's wheels run on. Haswell has no AVX-512.
MODULE_OF_CPU = {"Nehalem": "baseline", "Haswell": "v3"}
# The builds share their random bits. Their normal numbers differ by the rounding of single precision, about 1e-6,
# and these runs are too short to amplify that. Different bits would give differences near 1.
TOLERANCE = 1e-3
# What -march=x86-64-v3 may use, by QEMU's names. Without some others, the C library itself does not run.
V3_FEATURES = ("avx", "avx2", "bmi2", "f16c", "fma", "abm", "movbe", "xsave", "popcnt", "cx16", "lahf-lm", "sse4.2")


def compute(path: str) -> None:
    import bamcafe_ext as bc
    from bamcafe_ext._native import isa

    typed = bc.Equations({"u": "sin(u[1]) - tanh(u) + exp(-u**2)"}, {"u": "0.1*abs(u)"}, sites=6, dt=0.01)
    models = {"built-in": bc.models.Lorenz96(sites=6), "typed": typed}
    start = np.random.default_rng(0).normal(size=(20, 6))
    record = bc.simulate(typed, start[0], duration=0.1, save_every=0.02, seed=0).isel(variable=[0, 2, 4])
    obs = bc.Observations(record, error_std=0.5)
    results = {}
    for name, model in models.items():
        for dtype, method in ("float64", "sqrt"), ("float32", "perturbed"):
            paths = bc.simulate(model, start, duration=0.1, dtype=dtype, seed=1)
            posterior = bc.smooth(model, obs, x0=start, members=20, lag=2, method=method, dtype=dtype, seed=2)
            results[f"simulate {name} {dtype}"] = paths.values
            matched = bc.simulate(model, start, duration=0.2, dtype=dtype, increments="matched", seed=1)
            results[f"matched {name} {dtype}"] = matched.values
            results[f"smooth {name} {dtype}"] = posterior["samples"].values
    np.savez(path, isa=isa, **results)


def run(*emulator: str) -> dict[str, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "results.npz")
        subprocess.run(
            [*emulator, sys.executable, __file__, path],
            check=True,
            timeout=900,
            env=os.environ | {"BAMCAFE_COMPILE": "1"},
        )
        with np.load(path) as results:
            return dict(results)


def check_each_feature() -> None:
    """A CPU that lacks any one feature gets the baseline. Only that module is loaded, which takes a second."""
    from bamcafe_ext._native import _core_baseline as module

    command = [sys.executable, "-S", "-c", "import _core_baseline as module; print(module.best_instruction_set())"]
    for feature in V3_FEATURES:
        emulator = ["qemu-x86_64", "-cpu", f"Haswell,-{feature},check=off"]
        chosen = subprocess.check_output([*emulator, *command], cwd=Path(module.__file__).parent, text=True, timeout=99)
        np.testing.assert_equal(chosen.strip(), "baseline", f"A Haswell without {feature}")


def compare() -> None:
    check_each_feature()
    here = run()
    del here["isa"]
    for cpu, module in MODULE_OF_CPU.items():
        there = run("qemu-x86_64", "-cpu", f"{cpu},check=off")
        np.testing.assert_equal(str(there["isa"]), module)
        for name, expected in here.items():
            np.testing.assert_allclose(there[name], expected, rtol=0, atol=TOLERANCE, equal_nan=False, err_msg=name)
        print(f"{cpu} runs the {module} module, and agrees with this CPU.")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        compute(sys.argv[1])
    else:
        compare()
