"""Calibration, smoothing and training, here or on a cluster, as stages that survive a kill."""

import importlib.util
import json
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from bamcafe_ext._runtime.cluster import require_extra
from bamcafe_ext._runtime.seeds import resolve_seed
from bamcafe_ext._runtime.stages import Stages
from bamcafe_ext.cli import terminal
from bamcafe_ext.cli.configuration.schema import SMOOTHER_KEYS
from bamcafe_ext.cli.configuration.setup import Setup
from bamcafe_ext.fitting.axes import model_with
from bamcafe_ext.fitting.calibration import calibrate, with_fitted_errors
from bamcafe_ext.forecasting.forecaster import Forecaster, settings_of
from bamcafe_ext.observing.observations import Observations

LONG_RECORD = 10**8  # rows × variables × members, from which the smoother keeps checkpoints
REPORTED_ROWS = 20_000


class Fitted(NamedTuple):
    forecaster: Forecaster
    posterior: xr.Dataset  # the part that a report shows
    calibration: pd.DataFrame | None
    warnings: list[str]


@contextmanager
def connected(address: str | None) -> Iterator[Any]:
    """Yields a Dask client, or None if there is no address. Dask's own configuration sets how long it tries."""
    if address is None:
        yield None
        return
    if not address.strip():
        raise ValueError("--scheduler is empty. Give an address such as tcp://127.0.0.1:8786, or leave it out.")
    require_extra("distributed", "--scheduler")
    from distributed import Client, KilledWorker

    try:
        # As the default client, it would also be sent the reading of stores on this machine's own disk.
        client = Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ValueError(
            f"No Dask scheduler answers at {address!r} ({error}). Check the address, or leave --scheduler out."
        ) from None
    with client:
        if not client.nthreads():
            terminal.note(f"The scheduler at {address} has no workers yet. Waiting for one.")
            client.wait_for_workers(1)
        try:
            yield client
        except KilledWorker:
            raise OSError("Each worker that took one of the tasks died. Give the workers more memory.") from None
        except CancelledError:
            raise OSError(f"The scheduler at {address} dropped the work. Start it again, and then this.") from None


def fit(setup: Setup, obs: Observations, stages: Stages, client: Any = None) -> Fitted:
    return kept(stages, partial(_fit, setup, obs, stages, client), setup)


def fit_on_worker(setup: Setup, obs: Observations) -> Fitted:
    """A worker runs a job for each of its cores, so each keeps to one thread. It touches no file."""
    fitted = _fit(setup, obs, Stages(), None, threads=1)
    fitted.forecaster.posterior = None  # too large to send back
    return fitted


def kept(stages: Stages, compute: Callable[[], Fitted], setup: Setup) -> Fitted:
    """The finished fit that `stages` holds, or else the result of `compute`, which it then holds."""
    once = cache(compute)

    def for_the_report() -> xr.Dataset:
        _, posterior, table, warnings = once()
        notes = {"calibration": None if table is None else table.to_dict("tight"), "warnings": warnings}
        return posterior.assign_attrs(notes=json.dumps(notes))

    load = partial(Forecaster.load, threads=setup.arguments.get("threads"))
    forecaster = stages.forecaster("training", lambda: once().forecaster, load)
    posterior = stages.dataset("smoothing", for_the_report)
    notes = json.loads(posterior.attrs["notes"])
    table = notes["calibration"] and pd.DataFrame.from_dict(notes["calibration"], "tight")
    return Fitted(forecaster, posterior, table, notes["warnings"])


def _fit(setup: Setup, obs: Observations, stages: Stages, client: Any, **changes: Any) -> Fitted:
    model, table, warnings = setup.model, None, []
    arguments = setup.arguments | changes
    if "seed" not in arguments:  # the later stages must go on with the seed that the earlier ones drew
        arguments["seed"] = int(stages.dataset("seed", lambda: xr.Dataset({"seed": resolve_seed(None)}))["seed"])
    if setup.config.model.calibrate:
        calibration = stages.dataset("calibration", partial(_calibrate, setup, obs, arguments, client))
        table, warnings = calibration.to_dataframe(), json.loads(calibration.attrs["warnings"])
        model, obs = model_with(model, table["estimate"].to_dict()), with_fitted_errors(obs, table)
    forecaster = Forecaster(model, **arguments)
    with terminal.collected_warnings(printed=False) as more:
        forecaster.fit(obs, store=_store(forecaster, obs, stages), client=client)
    assert forecaster.posterior is not None
    reported = forecaster.posterior[["smoothed_mean", "smoothed_std", "innovation", "innovation_std"]]
    reported = reported.isel(time=slice(-REPORTED_ROWS, None)).compute().drop_encoding()
    return Fitted(forecaster, reported, table, [*warnings, *more])


def _calibrate(setup: Setup, obs: Observations, arguments: dict[str, Any], client: Any) -> xr.Dataset:
    table = setup.config.model
    settings = {key: arguments[key] for key in (*SMOOTHER_KEYS, "seed", "threads") if key in arguments}
    with terminal.collected_warnings(printed=False) as warnings:
        result = calibrate(setup.model, obs, table.calibrate, client=client, **table.calibration, **settings)
    return xr.Dataset.from_dataframe(result.table).assign_attrs(warnings=json.dumps(warnings))


def _store(forecaster: Forecaster, obs: Observations, stages: Stages) -> Path | None:
    size = len(obs) * len(forecaster.model.variables) * settings_of(forecaster).members
    if stages.folder is None or size < LONG_RECORD or not all(map(importlib.util.find_spec, ("dask", "zarr"))):
        return None
    store = stages.folder / "smoothing.zarr"
    if store.exists():
        stages.resumed.append("smoothing")
    return store
