"""Training and forecasting in the paper's Lorenz 96 set-up, and how torch's threads share the cores with ours."""

import contextlib
import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import bamcafe_ext as bc
from bamcafe_ext.learning import fitting
from speed.measure import Contender, Options, Result, check, race, timed
from speed.setups import PAPER_SMOOTHER, paper_record

_PAPER_EPOCHS = 300  # for lead 1


def training(options: Options) -> Result:
    rows, later = options.size(8000, 1200), options.size(101, 11)
    truth, seen = paper_record(rows + later)
    obs = bc.Observations(seen[:rows], error_std=1)
    make = partial(bc.Forecaster, bc.models.Lorenz96SP(), seed=0, threads=options.threads)
    cheaply = {"members": 50, "dt": 0.01}  # as many trajectories, so an epoch costs the same

    def paper(epochs: int, obs: bc.Observations) -> float:
        return _training_seconds(make([1], recipe=bc.Recipe(base="paper", epochs=epochs), **cheaply), obs)

    paper(1, bc.Observations(seen[:600], error_std=1))  # torch loads much of itself on first use
    epochs = options.size(11, 3)
    first, all_timed = paper(1, obs), paper(epochs, obs)
    scaled = first + (all_timed - first) * (_PAPER_EPOCHS - 1) / (epochs - 1)

    forecaster = make(100, recipe=bc.Recipe(epochs=1), **cheaply) if options.quick else make(100, **PAPER_SMOOTHER)
    fit, seconds = _watched(partial(_training_seconds, forecaster, obs), options.threads)
    starts = seen["time"].values[rows : rows + later - 1]
    hindcast, issued = _watched(
        partial(forecaster.hindcast, bc.Observations(seen, error_std=1), starts), options.threads
    )
    outcome = truth.values[rows + 1 :, :40]
    error = issued.mean().sel(lead=1).transpose("init", "variable").values - outcome
    skill = np.sqrt(np.square(error).mean()) / outcome.std()

    times = {
        "BAMCAFE": {"seconds": seconds, "note": ""},
        "the paper's recipe": {"seconds": scaled, "note": f"{epochs} of {_PAPER_EPOCHS} epochs"},
    }
    forecast = race({"BAMCAFE": Contender(lambda: forecaster.forecast().sample(2500, seed=0))}, options)
    return {
        "races": {"training": times, "forecast": forecast},
        "sharing": {"fit": fit, "hindcast": hindcast},
        "checks": [check("The trained forecaster: RMSE at lead 1, as a share of climatology's", skill, 1)],
    }


def _training_seconds(forecaster: bc.Forecaster, obs: bc.Observations) -> float:
    """Fit, and time the part after the smoother: the training and the residuals."""
    times, fit = [], fitting.fit

    def timed_fit(*arguments: Any, **named: Any) -> Any:
        seconds, output = timed(partial(fit, *arguments, **named))
        times.append(seconds)
        return output

    with mock.patch.object(fitting, "fit", timed_fit):
        forecaster.fit(obs)
    (seconds,) = times
    return seconds


def _watched(run: Callable[[], Any], threads: int) -> tuple[Result, Any]:
    """CPU time cannot exceed the cores however many threads fight for them, so this also counts those that want one."""
    counts, done = [], threading.Event()

    def watch() -> None:
        while not done.wait(0.05):
            counts.append(_runnable_threads())

    watcher, began = threading.Thread(target=watch), time.process_time()
    watcher.start()
    try:
        seconds, output = timed(run)
    finally:
        done.set()
        watcher.join()
    crowded = sum(count > threads for count in counts) / max(len(counts), 1)
    return {"seconds": seconds, "cpu_seconds": time.process_time() - began, "crowded": crowded}, output


def _runnable_threads() -> int:
    count = -1  # this one
    for task in Path("/proc/self/task").iterdir():
        with contextlib.suppress(OSError):  # it has just ended
            count += (task / "stat").read_text().rpartition(") ")[2].startswith("R")
    return count
