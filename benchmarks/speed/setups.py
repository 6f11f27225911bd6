"""The models, starts and records that the jobs share."""

import warnings
from functools import cache, partial
from typing import Any

import numpy as np
import xarray as xr

import bamcafe_ext as bc

INTERVAL = 0.05  # between observations, in both published set-ups
LAG = 16
PAPER_SMOOTHER = {"members": 300, "lag": LAG, "localization": 3, "taper": "boxcar"}


def climate_state(model: Any) -> np.ndarray:
    return bc.simulate(model, duration=0, seed=0, threads=1).values[0, 0]


def without_noise(model: Any) -> Any:
    return model.replace(**{name: 0 for name in model.parameters if "noise" in name or name.startswith("sigma")})


def final_ensemble(model: Any, start: np.ndarray, members: int, steps: int, **settings: Any) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*increments='matched'")  # warm-ups take a single step
        return bc.simulate(model, start, members=members, duration=steps * model.dt, seed=1, **settings).values[-1]


def twin(model: Any, rows: int, observed: slice, **settings: Any) -> tuple[xr.DataArray, xr.DataArray]:
    """A truth (time, variable), and the `observed` variables with errors of standard deviation 1."""
    span = {"duration": (rows - 1) * INTERVAL, "save_every": INTERVAL}
    truth = bc.simulate(model, **span, seed=2, threads=1, **settings).isel(member=0)
    seen = truth.isel(variable=observed)
    return truth, seen + np.random.default_rng(3).standard_normal(seen.shape)


def ensemble_near(state: Any, members: int) -> np.ndarray:
    """A start that needs no spin-up."""
    return np.asarray(state) + 0.2 * np.random.default_rng(4).standard_normal((members, len(state)))


@cache
def paper_record(rows: int) -> tuple[xr.DataArray, xr.DataArray]:
    """The two-layer Lorenz 96, with u2, u4, … u40 observed."""
    return twin(bc.models.Lorenz96TwoLayer(), rows, slice(1, 40, 2))


def paper_smoother(rows: int, **settings: Any) -> partial[xr.Dataset]:
    model, obs = bc.models.Lorenz96SP(), bc.Observations(paper_record(rows)[1], error_std=1)
    return partial(bc.smooth, model, obs, variables=model.variables[:40], seed=5, **PAPER_SMOOTHER | settings)


@cache
def sakov_oke_record(rows: int) -> tuple[Any, xr.DataArray, xr.DataArray]:
    """The model, the truth and the observed values. The first row is the start, and is not assimilated."""
    model = bc.models.Lorenz96(forcing=8, noise_std=0, dt=INTERVAL)
    return model, *twin(model, rows + 1, slice(None), scheme="rk4")


def sakov_oke_smoother(rows: int, members: int, **settings: Any) -> partial[xr.Dataset]:
    model, truth, seen = sakov_oke_record(rows)
    settings |= {"members": members, "x0": ensemble_near(truth[1], members), "lag": LAG, "localization": None}
    return partial(bc.smooth, model, bc.Observations(seen[1:], error_std=1), scheme="rk4", seed=5, **settings)
