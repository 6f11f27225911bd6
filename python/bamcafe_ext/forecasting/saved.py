"""The saved forecaster: one NetCDF file of arrays, with a JSON description. docs/saving.md has the format."""

import dataclasses
import hashlib
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from bamcafe_ext._runtime.atomic import replacing
from bamcafe_ext._runtime.provenance import VERSION
from bamcafe_ext._runtime.resources import require_memory
from bamcafe_ext.assimilation.settings import Settings
from bamcafe_ext.assimilation.smoother import Snapshot
from bamcafe_ext.data.clock import DATES, Clock
from bamcafe_ext.data.grid import Grid
from bamcafe_ext.data.observations import Instruments, Rows
from bamcafe_ext.forecasting.tracker import Recent, Tracker
from bamcafe_ext.learning.examples import Encoder
from bamcafe_ext.learning.plan import Layout
from bamcafe_ext.learning.recipe import Recipe
from bamcafe_ext.models.description import check_function, describe, rebuild

if TYPE_CHECKING:
    from bamcafe_ext.learning.predictor import Predictor

FORMAT, FORMAT_VERSION = "bamcafe-forecaster", 1

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_DIMENSIONS = {
    "record_time": "row",
    "record_values": "row column",
    "record_error_std": "row column",
    "state": "member state_variable",
    "lag_window": "lag member variable",
    "recent_positions": "recent",
    "recent_samples": "recent trajectory variable",
    "recent_mean": "recent variable",
    "centre": "variable",
    "spread": "variable",
    "observed_share": "field site",
    "weights": "weight",
    "residuals": "residual lead variable",
    "scaled": "variable",
    "training_loss": "network epoch",
    "validation_loss": "network epoch",
}


class Saved(NamedTuple):
    tracker: Tracker
    predictor: "Predictor"
    history: Any
    recipe: Recipe
    variables: list[str]
    components: int
    source: dict[str, Any]


def recipe_fields(recipe: Recipe) -> dict[str, Any]:
    """A user's network is there by name only."""
    network = recipe.network
    return vars(recipe) | {"network": None if network is None else getattr(network, "__name__", type(network).__name__)}


def write_saved(path: Path, saved: Saved) -> None:
    tracker, predictor = saved.tracker, saved.predictor
    committee, seen, snapshot = predictor.committee, tracker.seen, tracker.snapshot
    encoder, correlation = committee.encoder, tracker.instruments.correlation
    description = {
        "model": describe(tracker.model),
        "settings": dataclasses.asdict(tracker.settings),
        "operator": tracker.instruments.operator,
        "error_correlation": None if correlation is None else correlation.tolist(),
        "clock": dataclasses.asdict(tracker.clock),
        "grid": dataclasses.asdict(tracker.grid),
        "time": snapshot.time,
        "cycles": snapshot.cycles,
        "recipe": recipe_fields(saved.recipe),
        "layout": dataclasses.asdict(encoder.layout),
        "leads": committee.leads,
        "networks": [
            {"leads": leads, "hidden": hidden, "shapes": {name: values.shape for name, values in weights.items()}}
            for leads, hidden, weights in committee.networks
        ],
        "variables": saved.variables,
        "components": saved.components,
        "source": saved.source,
    }
    weights = [values.ravel() for network in committee.networks for values in network.weights.values()]
    values = (
        seen.labels.view(np.int64) if tracker.clock.unit else seen.labels,
        seen.values,
        seen.error_std,
        snapshot.state,
        snapshot.window,
        *vars(tracker.recent).values(),
        encoder.centre,
        encoder.spread,
        encoder.observed,
        np.concatenate(weights, dtype=np.float32),
        predictor.residuals,
        predictor.scaled.astype(np.int8),
        saved.history["training_loss"].values,
        saved.history["validation_loss"].values,
    )
    arrays, text = dict(zip(_DIMENSIONS, values, strict=True)), json.dumps(description)
    attrs = {"format": FORMAT, "format_version": FORMAT_VERSION, "version": VERSION, "seed": tracker.settings.seed}
    dataset = xr.Dataset(
        {name: (_DIMENSIONS[name].split(), array) for name, array in arrays.items()},
        attrs=attrs | {"description": text, "sha256": _digest(text, arrays)},
    )
    with replacing(path) as temporary:
        try:
            dataset.to_netcdf(temporary, engine="netcdf4")
        except RuntimeError as error:  # all that the NetCDF library says of a full disk
            raise OSError(f"{path} could not be written ({error}). Check that the disk has room.") from None


def read_saved(path: Path, model: Any, network: Any) -> Saved:
    text, arrays = _read_file(path)
    malformed = ValueError(f"{path} is damaged: its description does not match its arrays. Restore it, or fit again.")
    try:
        description = json.loads(text)
        check_function(description["model"], model)
        name = description["recipe"]["network"]
        if (name is None) != (network is None):
            raise ValueError(
                f"This forecaster has a network of your own ({name}), and a file holds no code. Pass it in again: "
                "Forecaster.load(path, network=...)."
                if name
                else "This forecaster has the built-in network. Leave network= out."
            )
        return _assemble(description, arrays, model, network)
    except (LookupError, TypeError, AttributeError, json.JSONDecodeError):
        raise malformed from None


def _read_file(path: Path) -> tuple[str, dict[str, np.ndarray]]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Give the forecaster.nc that save wrote.")
    with path.open("rb") as file:
        start = file.read(len(_HDF5_SIGNATURE))
    foreign = ValueError(f"{path} is not a saved BAMCAFE forecaster. Give the forecaster.nc that save wrote.")
    damaged = ValueError(f"{path} is cut short (truncated) or damaged. Copy it again, or fit again.")
    if not _HDF5_SIGNATURE.startswith(start):
        raise foreign
    try:
        with xr.open_dataset(path, engine="netcdf4", decode_cf=False) as dataset:
            attrs, version = dataset.attrs, dataset.attrs.get("format_version")
            if str(attrs.get("format")) != FORMAT:
                raise foreign
            if int(version or 0) > FORMAT_VERSION:
                raise _Refusal(
                    f"{path} has format version {version}, from a newer bamcafe-ext. This one reads up to version "
                    f"{FORMAT_VERSION}. Upgrade it."
                )
            require_memory(sum(dataset[name].nbytes for name in _DIMENSIONS), str(path), "Load it on a larger machine.")
            text, arrays = str(attrs["description"]), {name: dataset[name].values for name in _DIMENSIONS}
            if attrs["sha256"] == _digest(text, arrays):
                return text, arrays
    except (_Refusal, MemoryError, PermissionError):
        raise
    except (OSError, RuntimeError, LookupError, ValueError, TypeError, AttributeError) as error:
        if error is foreign:
            raise
    raise damaged


class _Refusal(ValueError):
    """An error of ours among those of the NetCDF library."""


def _assemble(description: dict[str, Any], arrays: dict[str, np.ndarray], model: Any, network: Any) -> Saved:
    from bamcafe_ext.learning.predictor import Committee, Network, Predictor

    clock, grid, correlation = Clock(**description["clock"]), description["grid"], description["error_correlation"]
    labels = arrays["record_time"].view(DATES) if clock.unit else arrays["record_time"]
    tracker = Tracker(
        rebuild(description["model"], model),
        Settings(**description["settings"]),
        Instruments(description["operator"], None if correlation is None else np.array(correlation)),
        clock,
        Grid(Clock(**grid["clock"]), grid["step"], grid["origin"]),
        Rows(labels, arrays["record_values"], arrays["record_error_std"]),
        Snapshot(description["time"], description["cycles"], arrays["state"], arrays["lag_window"]),
        Recent(arrays["recent_positions"], arrays["recent_samples"], arrays["recent_mean"]),
    )
    networks, flat = [], arrays["weights"]
    for entry in description["networks"]:
        weights = {}
        for name, shape in entry["shapes"].items():
            values, flat = np.split(flat, [int(np.prod(shape))])
            weights[name] = values.reshape(shape)
        networks.append(Network(entry["leads"], entry["hidden"], weights))
    encoder = Encoder(Layout(**description["layout"]), arrays["centre"], arrays["spread"], arrays["observed_share"])
    committee = Committee(encoder, description["leads"], networks, network)
    _ = committee.modules  # a network that does not fit the weights is refused now, not at the first forecast
    losses = {name: (("network", "epoch"), arrays[name]) for name in ("training_loss", "validation_loss")}
    return Saved(
        tracker,
        Predictor(committee, arrays["residuals"], arrays["scaled"].astype(bool)),
        xr.Dataset(losses, {"epoch": np.arange(1, arrays["training_loss"].shape[1] + 1)}),
        Recipe(**description["recipe"] | {"network": network}),
        description["variables"],
        description["components"],
        description["source"],
    )


def _digest(text: str, arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(text.encode())
    for array in arrays.values():
        digest.update(array.astype(array.dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()
