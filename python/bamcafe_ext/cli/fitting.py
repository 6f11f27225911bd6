"""Discovery or calibration, smoothing and training, here or on a cluster, as stages that survive a kill."""

import importlib.util
import json
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bamcafe_ext._runtime.cluster import require_extra
from bamcafe_ext._runtime.seeds import resolve_seed
from bamcafe_ext._runtime.stages import Stages
from bamcafe_ext.cli import terminal
from bamcafe_ext.cli.configuration.schema import SMOOTHER_KEYS
from bamcafe_ext.cli.configuration.setup import Setup
from bamcafe_ext.cli.first_run import Found
from bamcafe_ext.fitting.calibration import calibrate, with_fitted_errors
from bamcafe_ext.fitting.discovery import discover
from bamcafe_ext.forecasting.forecaster import Forecaster, settings_of
from bamcafe_ext.models.description import describe, rebuild
from bamcafe_ext.models.model import Model
from bamcafe_ext.models.uncertainty import draws_state, with_restored_draws
from bamcafe_ext.observing.observations import Observations

LONG_RECORD = 10**8  # rows × variables × members, from which the smoother keeps checkpoints
REPORTED_ROWS, REPORTED_VALUES, FEWEST_REPORTED = 20_000, 20_000_000, 24


class Fitted(NamedTuple):
    forecaster: Forecaster
    posterior: xr.Dataset  # the part that a report shows
    notes: dict[str, Any]  # as JSON holds them: "warnings", and any "calibration" and "found"

    @property
    def calibration(self) -> pd.DataFrame | None:
        return _table(self.notes)

    @property
    def warnings(self) -> list[str]:
        return self.notes["warnings"]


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
        return once().posterior.assign_attrs(notes=json.dumps(once().notes))

    load = partial(Forecaster.load, threads=setup.arguments.get("threads"))
    forecaster = stages.forecaster("training", lambda: once().forecaster, load)
    posterior = stages.dataset("smoothing", for_the_report)
    return Fitted(forecaster, posterior, json.loads(posterior.attrs["notes"]))


def _fit(setup: Setup, obs: Observations, stages: Stages, client: Any, **changes: Any) -> Fitted:
    notes: dict[str, Any] = {"warnings": []}
    model = setup.model
    arguments = setup.arguments | changes
    if "seed" not in arguments:  # the later stages must go on with the seed that the earlier ones drew
        arguments["seed"] = int(stages.dataset("seed", lambda: xr.Dataset({"seed": resolve_seed(None)}))["seed"])
    if setup.config.model.calibrate or setup.config.discover:
        name = "discovery" if setup.config.discover else "calibration"
        stage = stages.dataset(name, partial(_improve, setup, obs, arguments, client))
        notes = json.loads(stage.attrs["notes"])
        draws = {"names": notes.pop("uncertain"), "values": stage["draws"].values} if "draws" in stage else None
        model, obs = (
            with_restored_draws(rebuild(notes.pop("model"), None), draws),
            with_fitted_errors(obs, _table(notes)),
        )
    forecaster = Forecaster(model, **arguments)
    with terminal.collected_warnings(printed=False) as more:
        forecaster.fit(obs, store=_store(forecaster, obs, stages), client=client)
    assert forecaster.posterior is not None
    reported = forecaster.posterior[["smoothed_mean", "smoothed_std", "innovation", "innovation_std"]]
    rows = np.clip(REPORTED_VALUES // reported.sizes["variable"], FEWEST_REPORTED, REPORTED_ROWS)
    reported = reported.isel(time=slice(-rows, None)).compute().drop_encoding()
    return Fitted(forecaster, reported, notes | {"warnings": [*notes["warnings"], *more]})


def _improve(setup: Setup, obs: Observations, arguments: dict[str, Any], client: Any) -> xr.Dataset:
    """The model after discovery or calibration, with what they have to say."""
    config, notes = setup.config, dict[str, Any]()
    settings = {key: arguments[key] for key in (*SMOOTHER_KEYS, "seed", "threads") if key in arguments}
    settings |= config.model.calibration | {"parameters": config.model.calibrate, "client": client}
    model: Model
    with terminal.collected_warnings(printed=False) as warnings:
        if config.discover is None:
            result = calibrate(setup.model, obs, **settings)
            model, table = result.model, result.table
        else:
            settings |= {"time_unit": setup.model.time_unit} | config.discover.arguments
            found = discover(None if config.has_no_model else setup.model, obs, **settings)
            model, table = found.model, found.calibration and found.calibration.table
            notes["found"] = Found.of(found).model_dump()
    draws = draws_state(model)
    notes |= {"model": describe(model), "warnings": warnings} | ({"uncertain": draws["names"]} if draws else {})
    notes |= {} if table is None else {"calibration": table.to_dict("tight")}
    arrays = {"draws": (("draw", "parameter"), draws["values"])} if draws else {}
    return xr.Dataset(arrays, attrs={"notes": json.dumps(notes)})


def _table(notes: dict[str, Any]) -> pd.DataFrame | None:
    return pd.DataFrame.from_dict(notes["calibration"], "tight") if notes.get("calibration") else None


def _store(forecaster: Forecaster, obs: Observations, stages: Stages) -> Path | None:
    size = len(obs) * len(forecaster.model.variables) * settings_of(forecaster).members
    if stages.folder is None or size < LONG_RECORD or not all(map(importlib.util.find_spec, ("dask", "zarr"))):
        return None
    store = stages.folder / "smoothing.zarr"
    if store.exists():
        stages.resumed.append("smoothing")
    return store
