"""How the package shares a process: instruction sets, OpenMP, imports and global state."""

import importlib.util
import io
import json
import os
import platform
import random
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bamcafe_ext as bc
from bamcafe_ext import _native
from bamcafe_ext._runtime import progress

SETS = ["baseline", "v3", "v4"]
BUILT = {name: spec.origin for name in SETS if (spec := importlib.util.find_spec(f"{_native.__name__}._core_{name}"))}
RUNNABLE = [name for name in SETS[: SETS.index(_native.core.best_instruction_set()) + 1] if name in BUILT]


def in_new_process(script, *arguments, **variables):
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")} | variables
    done = subprocess.run([sys.executable, "-c", script, *arguments], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


JOBS = """
import json, sys
import numpy as np, pandas as pd
import bamcafe_ext as bc
from bamcafe_ext import _native
from bamcafe_ext.models import Lorenz96, Lorenz96SP, Lorenz96TwoLayer, Triad

typed = bc.Equations({"u": "sin(u[1]) - tanh(u) + log(2 + cos(t))"}, {"u": "exp(-abs(u)**1.5)"}, sites=5)
obs = bc.Observations(pd.DataFrame({"u1": [0.1, 0.3, 0.2], "u3": [1, np.nan, 0]}, [0, 0.02, 0.05]), 0.5)
numbers = {"normal": _native.core.standard_normal(21, 500, 1, 1, 0, 1)}
for model in (Lorenz96(7), Lorenz96TwoLayer(5, 3), Lorenz96SP(5, 2), Triad(), typed):
    start = np.random.default_rng(0).normal(size=(37, len(model.variables)))
    for dtype, method, scheme in (("float64", "sqrt", "euler"), ("float32", "perturbed", "rk4")):
        name, settings = f"{type(model).__name__} {dtype}", dict(x0=start, dtype=dtype, scheme=scheme, seed=1)
        numbers[f"simulate {name}"] = bc.simulate(model, duration=0.05, **settings)
        numbers[f"matched {name}"] = bc.simulate(model, duration=0.2, increments="matched", **settings)
        numbers[f"smooth {name}"] = bc.smooth(model, obs, members=37, method=method, **settings).samples
numbers = {name: np.ravel(values).tolist() for name, values in numbers.items()}
print(json.dumps({"isa": _native.isa, "numbers": numbers, "modules": list(sys.modules)}))
"""


@pytest.fixture(scope="module")
def builds():
    with ThreadPoolExecutor() as pool:
        reports = pool.map(lambda name: in_new_process(JOBS, BAMCAFE_ISA=name), RUNNABLE)
    return dict(zip(RUNNABLE, reports, strict=True))


@pytest.mark.parametrize("name", SETS[1:])
def test_each_build_agrees_with_the_baseline(builds, name):
    if name not in builds:
        pytest.skip(f"this CPU or installation has no {name}")
    assert (builds[name]["isa"], builds["baseline"]["isa"]) == (name, "baseline")
    for job, values in builds[name]["numbers"].items():
        # The normal numbers are single precision in any run, so all results carry that rounding.
        np.testing.assert_allclose(values, builds["baseline"]["numbers"][job], rtol=0, atol=3e-5, err_msg=job)


def test_importing_simulating_and_smoothing_load_neither_torch_nor_matplotlib(builds):
    assert not {"torch", "matplotlib"} & set(builds["baseline"]["modules"])


@pytest.mark.parametrize("best", RUNNABLE)
def test_an_older_cpu_gets_the_build_that_it_can_run(monkeypatch, best):
    monkeypatch.setattr(_native._baseline(), "best_instruction_set", lambda: best)
    monkeypatch.delenv("BAMCAFE_ISA", raising=False)
    assert _native._choose()[0] == best
    for beyond in [*SETS[SETS.index(best) + 1 :], "avx"]:
        monkeypatch.setenv("BAMCAFE_ISA", beyond)
        with pytest.raises(ImportError, match=f"BAMCAFE_ISA is '{beyond}'.*baseline"):
            _native._choose()


@pytest.mark.skipif(platform.machine() != "x86_64" or not shutil.which("objdump"), reason="needs objdump on x86-64")
@pytest.mark.parametrize(("name", "wider"), [("baseline", r"%[yz]mm|\tvfmadd"), ("v3", r"%zmm|%k[0-7]")])
def test_a_build_holds_no_instruction_of_a_newer_cpu(name, wider):
    if name not in BUILT:
        pytest.skip(f"this installation has no {name}")
    listing = subprocess.run(
        ["objdump", "-d", "--no-show-raw-insn", BUILT[name]], capture_output=True, text=True
    ).stdout
    assert "%xmm" in listing
    assert not re.search(wider, listing)


BESIDE_TORCH = """
import json, re, sys
threads = []
if sys.argv[1] == "torch":
    import torch
    threads.append(torch.get_num_threads())
import bamcafe_ext as bc
from bamcafe_ext._runtime.resources import resolve_threads

def run():
    # Subnormal numbers survive only in the default floating-point mode, which each thread has for itself.
    halving = bc.Equations({"x": "-x/200"}, dt=1)
    return bc.simulate(halving, [1e-310], duration=139, members=5000, threads=5, seed=0).values[-1]

ours, first = resolve_threads(None), run()
import torch
threads.append(torch.get_num_threads())
torch.set_num_threads(3)
torch.ones(300, 300).matmul(torch.ones(300, 300)).sum()
second = run()
in_torch = torch.tensor(1e-310, dtype=torch.float64) / 2
print(json.dumps({
    "torch threads": threads,
    "threads kept": [torch.get_num_threads() == 3, resolve_threads(None) == ours],
    "subnormals": [first.min(), first.max(), second.min(), second.max(), in_torch.item()],
    "runtimes": sorted(set(re.findall(r"/\\S*/lib[gi]?omp[^/\\s]*", open("/proc/self/maps").read()))),
}))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads the process's list of libraries from /proc")
def test_torch_and_the_core_share_one_openmp_runtime_in_either_order():
    with ThreadPoolExecutor() as pool:
        reports = list(pool.map(lambda first: in_new_process(BESIDE_TORCH, first), ["torch", "bamcafe"]))
    assert len({count for report in reports for count in report["torch threads"]}) == 1
    for report in reports:
        assert len(report["runtimes"]) == 1, report["runtimes"]
        assert report["threads kept"] == [True, True]
        np.testing.assert_allclose(report["subnormals"], 5e-311, rtol=0.01)


OWN_MODELS = [
    bc.models.RechargeOscillator(),
    bc.Equations({"T": "-α*T"}, {"T": 1}, {"α": 1}, time_unit="month", initial={"T": (0, 1)}),
    bc.Function(
        lambda x, t, dt, rng, a: rng.normal(size=x.shape), ["T"], 1, parameters={"a": np.eye(2)}, time_unit="month"
    ),
]


def results(model, seed):
    obs = bc.Observations(pd.DataFrame({"T": [0.1, np.nan, 0.3]}, pd.date_range("2020-01", periods=3, freq="MS")), 0.5)
    run = bc.simulate(model, start="2020-01", duration=2, seed=seed)
    return run.to_dataset().assign_attrs(run.attrs), bc.smooth(model, obs, members=20, method="perturbed", seed=seed)


@pytest.mark.parametrize("model", OWN_MODELS, ids=lambda model: type(model).__name__)
@pytest.mark.parametrize("seed", [None, 2**63 - 1])
def test_results_and_their_attributes_survive_netcdf(tmp_path, model, seed):
    for result in results(model, seed):
        assert result.attrs["version"] == bc.__version__
        result.to_netcdf(tmp_path / "result.nc")
        xr.testing.assert_identical(xr.load_dataset(tmp_path / "result.nc"), result)


@pytest.mark.parametrize("model", OWN_MODELS, ids=lambda model: type(model).__name__)
def test_global_random_states_are_untouched(model):
    def states():
        return random.getstate(), np.random.get_bit_generator().state["state"]["pos"]

    before = states()
    results(model, None)
    assert states() == before


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_and_not_in_a_pipe(monkeypatch, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "_DELAY", 0)
    results(OWN_MODELS[-1], 0)
    assert "Smoothing" in screen.getvalue() if terminal else not screen.getvalue()
