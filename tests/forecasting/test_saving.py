"""A forecaster comes back from its file as it was."""

import json
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import bamcafe_ext as bc
from forecasting.make_saved_fixture import FOLDER, made_up_record
from forecasting.twins import FUNCTION, OSCILLATOR, assert_same, damped_step, fitted, observed, record, tiny

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

SEASONAL = bc.Equations(
    {"T": "-a*T + cos(2*pi*t/12)"}, {"T": "0.2 + 0.1*abs(T)"}, {"a": 0.4}, dt=0.25, time_unit="month", spin_up=24
)
TYPED_RING = bc.Equations({"u": "0.3*u[1] - u + v", "v": "-v"}, {"u": 0.5, "v": 0.5}, sites=5, dt=0.25, spin_up=10)
TWO_LAYERS = bc.models.Lorenz96SP(sites=4, fast_per_site=2, dt=0.01)


def with_batch_norm(inputs, outputs):
    return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.BatchNorm1d(4 * inputs), torch.nn.LazyLinear(outputs))


def uneven_days():
    table = record(OSCILLATOR.replace(time_unit="day"), rows=400, every=0.125)
    return table.iloc[np.sort(np.random.default_rng(0).choice(400, 160, replace=False))]


# The record, the forecaster's arguments, and those of load.
CASES = {
    "built in": (record, {}, {}),
    "before 1678": (lambda: record(start="1400-01-01"), {}, {}),
    "filter in single precision": (record, {"lag": 0, "dtype": "float32", "variables": ["h"]}, {}),
    "lag longer than the record": (record, {"lag": 500, "components": 3}, {}),
    "paper": (record, {"recipe": tiny(base="paper"), "leads": [1, 4], "inflation": 1.02}, {}),
    "committee": (record, {"recipe": tiny(residuals="folds", folds=2, spread="state")}, {}),
    "uneven": (uneven_days, {"model": OSCILLATOR.replace(time_unit="day"), "step": "6h"}, {}),
    "equations": (lambda: record(SEASONAL), {"model": SEASONAL, "scheme": "rk4"}, {}),
    "typed ring": (lambda: record(TYPED_RING, start=0, variables=["u1", "u4"]), {"model": TYPED_RING}, {}),
    "two layers": (lambda: record(TWO_LAYERS, every=0.05, start=0, variables=["u1", "u3"]), {"model": TWO_LAYERS}, {}),
    "function": (lambda: record(FUNCTION, start=0, variables=["x"]), {"model": FUNCTION}, {"model": FUNCTION}),
    "bare step": (lambda: record(FUNCTION, start=0, variables=["x"]), {"model": FUNCTION}, {"model": damped_step}),
    "own network": (record, {"recipe": tiny(network=with_batch_norm)}, {"network": with_batch_norm}),
}


@pytest.mark.parametrize("case", CASES)
def test_loaded_forecaster_forecasts_and_updates_like_the_one_in_memory(case, tmp_path):
    make, arguments, passed_in = CASES[case]
    table, path = make(), tmp_path / "forecaster.nc"
    kept = fitted(table.iloc[:120], **arguments)
    for last in (140, 160):
        kept.save(path)
        loaded = bc.Forecaster.load(path, **passed_in)
        assert (loaded.model, loaded.recipe, loaded.leads) == (kept.model, kept.recipe, kept.leads)
        xr.testing.assert_equal(loaded.history, kept.history)
        assert_same(loaded.forecast(), kept.forecast())
        assert_same(*(each.update(observed(table.iloc[:last])).forecast() for each in (loaded, kept)))


def test_operators_and_changing_correlated_errors_are_saved(tmp_path):
    both = record(variables=["T", "h"])
    table = pd.DataFrame({"sum <1>": both.sum(axis=1), "T": both["T"].where(np.arange(160) % 7 > 0)})
    errors = 0.1 + 0.05 * table.abs()
    instruments = {"operator": {"sum <1>": {"T": 1, "h": 1}}, "error_correlation": [[1, 0.5], [0.5, 1]]}
    kept = fitted(observed(table[:120], errors[:120], **instruments))
    kept.save(tmp_path / "f.nc")
    loaded = bc.Forecaster.load(tmp_path / "f.nc").update(observed(table, errors))
    assert_same(loaded.forecast(), kept.update(observed(table, errors, **instruments)).forecast())


def test_loaded_forecaster_can_be_fitted_again_with_its_step(tmp_path):
    table = record(rows=240)
    kept = fitted(table[:200], step=2)
    kept.save(tmp_path / "f.nc")
    assert_same(*(each.fit(observed(table)).forecast() for each in (bc.Forecaster.load(tmp_path / "f.nc"), kept)))


IN_A_NEW_PROCESS = """
import os, resource, signal, sys
import pandas as pd, xarray as xr
import bamcafe_ext as bc

os.chdir(sys.argv[1])
forecaster = bc.Forecaster.load("kept.nc").update(bc.Observations(pd.read_pickle("record.pickle"), 0.1))
forecaster.forecast().components.to_netcdf("components.nc")

# To the library, a limit on the size of files is a full disk.
size, unlimited = os.path.getsize("kept.nc"), resource.getrlimit(resource.RLIMIT_FSIZE)
for room in (0, 100, size // 4, size // 2, size - 100):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, unlimited[1]))
    try:
        forecaster.save("kept.nc")
    except OSError as error:
        print(error, flush=True)
resource.setrlimit(resource.RLIMIT_FSIZE, unlimited)
print(sorted(os.listdir()), flush=True)
forecaster.save("after.nc")

# With this signal's default action, the system kills the process half-way through the file.
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (size // 2, unlimited[1]))
forecaster.save("kept.nc")
"""


@pytest.fixture(scope="module")
def elsewhere(tmp_path_factory):
    """One process does it all, as importing torch takes seconds."""
    folder, table = tmp_path_factory.mktemp("elsewhere"), record()
    kept = fitted(table[:120])
    kept.save(folder / "kept.nc")
    table.to_pickle(folder / "record.pickle")
    before = (folder / "kept.nc").read_bytes()
    child = subprocess.run([sys.executable, "-c", IN_A_NEW_PROCESS, folder], capture_output=True, text=True)
    return folder, kept.update(observed(table)), before, child


def test_loaded_in_a_new_process_and_updated_it_gives_the_same_forecast(elsewhere):
    folder, kept, _, _ = elsewhere
    np.testing.assert_array_equal(xr.load_dataarray(folder / "components.nc"), kept.forecast().components)


def test_full_disk_is_reported_leaves_nothing_behind_and_a_later_save_works(elsewhere):
    folder, kept, _, child = elsewhere
    *errors, listing = child.stdout.splitlines()
    assert len(errors) == 5 and all("disk has room" in error for error in errors), child.stderr
    assert listing == "['components.nc', 'kept.nc', 'record.pickle']"
    assert_same(bc.Forecaster.load(folder / "after.nc").forecast(), kept.forecast())


def test_full_disk_and_kill_leave_the_earlier_file_intact(elsewhere):
    folder, _, before, child = elsewhere
    assert child.returncode == -signal.SIGXFSZ, child.stderr
    assert (folder / "kept.nc").read_bytes() == before


def test_code_must_be_passed_in_again_and_must_fit(tmp_path):
    path, table = tmp_path / "f.nc", record(FUNCTION, start=0, variables=["x"])
    fitted(table, FUNCTION, recipe=tiny(network=with_batch_norm)).save(path)
    for passed_in, message in [
        ({}, "model=the_function"),
        ({"model": FUNCTION}, "network=..."),
        ({"model": bc.Function(lambda x, t, dt, rng: x, ["x"], 1), "network": with_batch_norm}, "other variables"),
        ({"model": lambda x: x, "network": with_batch_norm}, "^model=.* does not fit.*step function cannot be called"),
        ({"model": FUNCTION, "network": lambda _, n: with_batch_norm(2, n)[::2]}, "network= does not fit"),
    ]:
        with pytest.raises(ValueError, match=message):
            bc.Forecaster.load(path, **passed_in)


def test_missing_file_or_folder_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        bc.Forecaster.load(tmp_path / "absent.nc")
    with pytest.raises(FileNotFoundError, match="absent"):
        bc.Forecaster.load(FOLDER / "version1.nc").save(tmp_path / "absent" / "f.nc")


@pytest.mark.parametrize("name", ["version1", "version2"])
def test_file_of_a_released_format_still_gives_its_forecast(name):
    forecaster, expected = bc.Forecaster.load(FOLDER / f"{name}.nc"), json.loads((FOLDER / f"{name}.json").read_text())
    forecast = forecaster.forecast()
    found = {"mean": forecast.mean(), "std": forecast.std(), "quantiles": forecast.quantile([0.05, 0.95])}
    for key, values in found.items():
        np.testing.assert_allclose(values, expected[key], atol=1e-5)  # the networks work in single precision
    # Seeded numbers may change between releases, so an update's are not compared.
    later = forecaster.update(made_up_record(66)).forecast().mean()
    np.testing.assert_array_equal(later["valid_time"], pd.to_datetime(["2005-07-01", "2005-09-01"]))
