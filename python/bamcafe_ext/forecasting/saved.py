"""A fitted forecaster as arrays and a JSON description, and back. See docs/saving.md.

A checksum finds accidents, but anyone can make a new one. So all that is read is checked as a user's input would be.
"""

import dataclasses
import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bamcafe_ext._runtime.arguments import choice, number, positive, whole
from bamcafe_ext.assimilation.settings import Settings
from bamcafe_ext.assimilation.smoother import Snapshot
from bamcafe_ext.data.clock import DATES, TIME_UNITS, Clock
from bamcafe_ext.data.grid import TOLERANCE, Grid
from bamcafe_ext.data.observations import Observations
from bamcafe_ext.forecasting.archive import DIMENSIONS, read_archive, write_archive
from bamcafe_ext.forecasting.tracker import Recent, Tracker
from bamcafe_ext.learning.examples import Encoder
from bamcafe_ext.learning.plan import Layout
from bamcafe_ext.learning.recipe import Recipe
from bamcafe_ext.models.description import check_function, describe, rebuild

if TYPE_CHECKING:
    from bamcafe_ext.learning.predictor import Predictor

_LOSSES = ("training_loss", "validation_loss")
_MAY_HOLD_NAN = ("record_values", "record_error_std", *_LOSSES)


class Saved(NamedTuple):
    tracker: Tracker
    predictor: "Predictor"
    history: Any
    recipe: Recipe
    variables: list[str]
    components: int
    step: float | str | None  # as it was given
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
        "step": saved.step,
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
    write_archive(path, json.dumps(description), dict(zip(DIMENSIONS, values, strict=True)), tracker.settings.seed)


def read_saved(path: Path, model: Any, network: Any) -> Saved:
    text, arrays = read_archive(path)
    with blaming(path):
        description = json.loads(text)
        _require_size(description["model"]["arguments"], arrays["state"].shape[1])
        name = description["recipe"]["network"]
    with blaming(path, but=(ValueError,)):
        check_function(description["model"], model)
    if name is None and network is not None:
        raise ValueError("This forecaster has the built-in network. Leave network= out.")
    if name is not None and not callable(network):
        raise ValueError(
            f"This forecaster has a network of your own ({name!s:.60}), and a file holds no code. Pass it in again: "
            "Forecaster.load(path, network=...)."
        )
    with blaming(path, model, network):
        for name, array in arrays.items():
            _require(name in _MAY_HOLD_NAN or np.isfinite(array).all(), f"{name} is not finite")
        recipe, tracker = Recipe(**description["recipe"] | {"network": network}), _tracker(description, arrays, model)
        predictor = _predictor(description, arrays, recipe)
        variables, source = description["variables"], description["source"]
        _require(isinstance(variables, list) and set(variables) <= set(tracker.settings.variables), "variables")
        _require(isinstance(source, dict) and isinstance(description["step"], float | str | None), "source or step")
        components = whole("components", description["components"], 1, tracker.settings.trajectories)
        losses = {name: (DIMENSIONS[name], arrays[name]) for name in _LOSSES}
        history = xr.Dataset(losses, {"epoch": np.arange(1, arrays["training_loss"].shape[1] + 1)})
        _ = predictor.committee.modules  # a network that does not fit the weights is refused now
    return Saved(tracker, predictor, history, recipe, variables, components, description["step"], source)


@contextmanager
def blaming(
    path: Path, model: Any = None, network: Any = None, but: tuple[type[Exception], ...] = ()
) -> Iterator[None]:
    """Reports any failure, `but` these, as a fault of the file or of the code that was passed in with it."""
    passed_on: tuple[type[Exception], ...] = (*but, MemoryError, ImportError, Warning)
    try:
        yield
    except passed_on:
        raise
    except Exception as error:
        cause = f"{error!s:.200}".rstrip(".")
        if given := " or ".join(name for name, code in (("model=", model), ("network=", network)) if code is not None):
            raise ValueError(f"{given} does not fit {path}, or the file is damaged: {cause}.") from error
        raise ValueError(f"{path} is damaged: its parts do not fit ({cause}). Restore it, or fit again.") from error


def _require(condition: Any, what: str) -> None:
    if not condition:
        raise ValueError(what)


def _require_size(arguments: dict[str, Any], variables: int) -> None:
    """Before the model is built, which takes time and memory in proportion to its sites."""
    sizes = arguments if "drift" in arguments else {} if "step" in arguments else arguments["parameters"]
    each = whole("fast_per_site", sizes.get("fast_per_site", 1), 1) * len(arguments.get("drift", [None]))
    _require(whole("sites", sizes.get("sites") or 1, 1) * each <= variables, "the model's size")


def _clock(unit: Any, day: Any) -> Clock:
    return Clock(
        None if unit is None else choice("unit", unit, TIME_UNITS), None if day is None else whole("day", day, 1, 31)
    )


def _tracker(description: dict[str, Any], arrays: dict[str, np.ndarray], function: Any) -> Tracker:
    model, clock = rebuild(description["model"], function), _clock(**description["clock"])
    settings = Settings.checked(model, **description["settings"] | {"seed": int(description["settings"]["seed"])})
    _require(clock.unit in (None, model.time_unit), "the unit of time")
    sizes = (settings.lag, settings.members, len(settings.variables), settings.trajectories, len(model.variables))
    _require(
        sizes == (*arrays["lag_window"].shape, arrays["recent_samples"].shape[1], arrays["state"].shape[1]), "sizes"
    )

    operator, given = description["operator"], description["grid"]
    labels = arrays["record_time"].view(DATES) if clock.unit else arrays["record_time"]
    record = pd.DataFrame(arrays["record_values"], pd.Index(labels, name="time"), list(operator))
    obs = Observations(
        record, arrays["record_error_std"], operator=operator, error_correlation=description["error_correlation"]
    )
    grid = Grid(_clock(**given["clock"]), positive("step", given["step"]), number("origin", given["origin"]))
    time, cycles = number("time", description["time"]), whole("cycles", description["cycles"], len(obs), 2**53)
    recent, last = (
        Recent(*(arrays[f"recent_{name}"] for name in ("positions", "samples", "mean"))),
        obs._rows.labels[-1:],
    )
    _require(math.isclose(time, clock.times(last)[0], rel_tol=1e-12), "the ensemble's time")
    _require(abs(recent.positions[-1] - grid.positions(last)[0]) < TOLERANCE, "the last position")
    _require((np.diff(recent.positions) > 0).all() and len(recent.positions) >= settings.lag, "the recent positions")
    snapshot = Snapshot(time, cycles, arrays["state"], arrays["lag_window"])
    return Tracker(model, settings, obs._instruments, clock, grid, obs._rows, snapshot, recent)


def _predictor(description: dict[str, Any], arrays: dict[str, np.ndarray], recipe: Recipe) -> "Predictor":
    from bamcafe_ext.learning.predictor import Committee, Network, Predictor

    layout, leads = Layout(**description["layout"]), description["leads"]
    for field in dataclasses.fields(layout):
        value = getattr(layout, field.name)
        is_of_its_type = not isinstance(field.type, type) or type(value) is field.type
        _require(is_of_its_type and value == getattr(recipe, field.name, value), f"the layout's {field.name}")
    _require(np.ptp(arrays["recent_positions"]) >= layout.window - 1 - 2 * TOLERANCE, "the window")
    _require((arrays["spread"] > 0).all() and arrays["observed_share"].size == len(arrays["spread"]), "the scaling")

    networks, flat = [], arrays["weights"]
    for entry in description["networks"]:
        weights = {}
        for name, shape in entry["shapes"].items():
            values, flat = np.split(flat, [math.prod(whole("A size", size, 0) for size in shape)])
            weights[name] = values.reshape(shape)
        hidden, size = whole("hidden", entry["hidden"], 1), sum(values.size for values in weights.values())
        _require(recipe.network is not None or hidden**2 <= size, "a network's size")
        first = leads.index(entry["leads"][0])
        _require(entry["leads"] == leads[first : first + len(entry["leads"])], "a network's leads")
        networks.append(Network(entry["leads"], hidden, weights))
    covered = sorted({whole("A lead", lead, 1) for network in networks for lead in network.leads})
    _require(covered == leads and len(leads) == arrays["residuals"].shape[1], "the leads")
    _require(not len(flat), "the number of weights")
    encoder = Encoder(layout, arrays["centre"], arrays["spread"], arrays["observed_share"])
    committee = Committee(encoder, covered, networks, recipe.network)
    return Predictor(committee, arrays["residuals"], arrays["scaled"].astype(bool))
