"""Score each start of a forecast, then summarise the starts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bamcafe_ext.forecasting.forecast import Forecast, mixture_of
from bamcafe_ext.forecasting.mixture import Mixture, stratify
from bamcafe_ext.models.space import Grid
from bamcafe_ext.verification.cells import Scores, atoms_per_member, score_ensemble, score_mixture
from bamcafe_ext.verification.truth import Truth, read_truth

_DIMS = ("init", "lead", "member", "variable")
_BLOCK_VALUES = 1 << 21  # bounds the copies that are made of a forecast
_INTERPOLATED_DRAWS = 400


def verify(forecast: Forecast | xr.DataArray, truth: Any) -> xr.Dataset:
    """Score a forecast against what happened.

    Parameters
    ----------
    forecast : Forecast, or DataArray (init, lead, member, variable)
        An ensemble needs a ``valid_time`` coordinate, and is scored so that its size does not matter. With one member
        it is a point forecast. A single start needs no ``init``.
    truth : DataFrame, Series, DataArray (time, variable), Dataset or Observations
        Valid times that are absent or NaN are skipped, as are variables that only one side has. Against
        `Observations`, the forecast is first convolved with their error, and a column that is a weighted sum of
        variables is scored as that sum. Scattered ones are scored together, under their field's name.

    Returns
    -------
    Dataset (lead, variable)
        ``rmse`` and ``corr`` of the forecast's mean, ``crps``, ``spread`` (the root of the mean variance),
        ``coverage90``, and the ``count`` of starts scored.

    Examples
    --------
    >>> import pandas as pd
    >>> labels = {"lead": [1], "variable": ["T"], "valid_time": ("lead", [0.5])}
    >>> ensemble = xr.DataArray([[[0.0], [1.0]]], labels, ("lead", "member", "variable"))
    >>> verify(ensemble, pd.DataFrame({"T": [2.0]}, index=[0.5]))["rmse"].item()
    1.5
    """
    starts = score_starts(forecast, truth)
    if starts["truth"].isnull().all():
        valid = starts["valid_time"].values
        times = _truth_for(forecast, truth).times
        raise ValueError(
            f"The truth (from {times[0]} to {times[-1]}) has no value at any valid time of the forecast "
            f"(from {valid.min()} to {valid.max()}). Give a truth that covers those times, in the same unit."
        )
    return summarize(starts)


def score_starts(forecast: Forecast | xr.DataArray, truth: Any) -> xr.Dataset:
    """What `verify` averages, over (init, lead, variable), and NaN where the truth has no value.

    The variables are ``truth``, the forecast's ``mean`` and ``variance``, ``crps``, ``pit`` (the truth's place in the
    forecast, from 0 to 1) and ``covered`` (the credit for the 90% interval, from 0 to 1). Results for batches of starts
    can be concatenated along ``init``, or resampled along it, and then given to `summarize`. Against scattered
    observations, a start is repeated for each value.
    """
    parts, table = _parts(forecast), _truth_for(forecast, truth)
    valid_time = parts["valid_time"].variable.set_dims({dim: parts.sizes[dim] for dim in ("init", "lead")})
    outcomes, errors, where = table.at(valid_time.values)
    scored = mixture_of(forecast) if isinstance(forecast, Forecast) else parts.values
    cells, names = int((~np.isnan(outcomes)).sum()), list(table.columns)
    coords = {dim: parts[dim].variable for dim in ("init", "lead") if dim in parts.coords} | {"valid_time": valid_time}
    if where is None or (sites := table.sites) is None:
        results = score_outcomes(scored, list(table.columns.values()), outcomes, errors, cells)
    else:
        results = score_scattered(scored, sites.grid, sites.places.ravel(), where, outcomes, errors, cells)
        starts = np.arange(len(outcomes)).repeat(outcomes.shape[-1])
        coords = {name: each.isel(init=starts, missing_dims="ignore") for name, each in coords.items()}
        results, outcomes, names = as_starts(results), as_starts(outcomes), [sites.field]

    arrays = {"truth": outcomes, **dict(zip(Scores._fields, results, strict=True))}
    return xr.Dataset(
        {name: (("init", "lead", "variable"), array) for name, array in arrays.items()},
        coords | {"variable": names},
        dict(forecast.attrs),
    )


def score_outcomes(
    forecast: Mixture | np.ndarray,
    columns: Sequence[Mapping[int, float]],
    outcomes: np.ndarray,
    errors: np.ndarray,
    cells: int,
) -> np.ndarray:
    """The fields of `Scores` over (field, start, lead, column), for a mixture or an ensemble as a plain array.

    Each column gives its weights by position of the variable. `cells` counts the outcomes of the whole job, of which
    this may be one batch.
    """
    mixture, values = (forecast, forecast.components) if isinstance(forecast, Mixture) else (None, forecast)
    starts, leads, members, variables = values.shape
    known = ~np.isnan(outcomes)
    if mixture is not None:
        each = atoms_per_member(members, len(mixture.residuals), max(cells, 1), bool(errors[known].any()))

    results = np.full((len(Scores._fields), *outcomes.shape), np.nan)
    step = max(1, min(_BLOCK_VALUES // (members * variables), 1024))
    for lead in range(leads):
        for first in range(0, starts, step):
            components = _by_variable(values[first : first + step, lead])
            if mixture is not None:
                scale = _by_variable(mixture.scale[first : first + step, lead])
            for column, operator in enumerate(columns):
                rows = np.flatnonzero(known[first : first + step, lead, column])
                if not len(rows):
                    continue
                terms, weights = np.array(list(operator)), np.array(list(operator.values()), float)
                cell = first + rows, lead, column
                combined = np.einsum("t,tsm->sm", weights, components[terms][:, rows].astype(float))
                if mixture is None:
                    scores = score_ensemble(combined, outcomes[cell], errors[cell])
                else:
                    factors = scale[terms][:, rows].astype(float)
                    residuals = weights[:, None] * mixture.residuals[:, lead, terms].T
                    scores = score_mixture(combined, factors, residuals, outcomes[cell], errors[cell], each)
                results[:, *cell] = scores
    return results


def score_scattered(
    forecast: Mixture | np.ndarray,
    grid: Grid,
    reads: np.ndarray,
    where: np.ndarray,
    outcomes: np.ndarray,
    errors: np.ndarray,
    cells: int,
) -> np.ndarray:
    """As `score_outcomes`, for values at the places `where` (start, lead, value, 2). `reads` is by site."""
    results = np.full((len(Scores._fields), *outcomes.shape), np.nan)
    for start, lead in np.argwhere(~np.isnan(outcomes).all(axis=-1)):
        known = ~np.isnan(outcomes[start, lead])
        corners, weights = grid.interpolation(where[start, lead, known])
        if isinstance(forecast, Mixture):
            centres, scale = (part[start, lead][:, reads[corners]] for part in (forecast.components, forecast.scale))
            count = len(forecast.residuals)
            strata = stratify(len(centres), min(count, -(-_INTERPOLATED_DRAWS // len(centres))))
            draws = (
                centres
                + scale * forecast.residuals[strata[..., None, None] * count // strata.size, lead, reads[corners]]
            )
        else:
            draws = forecast[start, lead][None, :, reads[corners]]
        values: Any = np.einsum("emvc,vc->vem", draws, weights).reshape(len(weights), 1, -1, 1)
        if isinstance(forecast, Mixture):
            values = Mixture(values, np.broadcast_to(1.0, values.shape), np.zeros((1, 1, 1)))
        truth, error = (each[start, lead, known, None, None] for each in (outcomes, errors))
        results[:, start, lead, known] = score_outcomes(values, [{0: 1}], truth, error, cells)[..., 0, 0]
    return results


def as_starts(values: np.ndarray) -> np.ndarray:
    """(..., start, lead, value) -> (..., start × value, lead, 1)"""
    return values.swapaxes(-1, -2).reshape(*values.shape[:-3], -1, values.shape[-2], 1)


def summarize(starts: xr.Dataset) -> xr.Dataset:
    """Reduce the result of `score_starts` over ``init``, to the scores of `verify`."""
    count = starts["truth"].count("init")

    def average(values: xr.DataArray) -> xr.DataArray:
        return values.sum("init") / count.where(count > 0)

    def anomalies(values: xr.DataArray) -> xr.DataArray:
        # Shifting by one of the values first makes a constant series exactly zero, and its correlation NaN.
        shifted = values - values.fillna(-np.inf).max("init")
        return shifted - average(shifted)

    predicted, observed = anomalies(starts["mean"]), anomalies(starts["truth"])
    norm = average(predicted**2) ** 0.5 * average(observed**2) ** 0.5
    scores = {
        "rmse": average((starts["mean"] - starts["truth"]) ** 2) ** 0.5,
        "corr": (average(predicted * observed) / norm.where(norm > 0)).clip(-1, 1),
        "crps": average(starts["crps"]),
        "spread": average(starts["variance"]) ** 0.5,
        "coverage90": average(starts["covered"]),
        "count": count,
    }
    return xr.Dataset(scores, attrs=starts.attrs)


def _truth_for(forecast: Forecast | xr.DataArray, truth: Any) -> Truth:
    parts = _parts(forecast)
    return read_truth(truth, parts["variable"].values.tolist(), parts["valid_time"].values, forecast.attrs)


def _parts(forecast: Forecast | xr.DataArray) -> xr.DataArray:
    """The components or the members, over (init, lead, member, variable)."""
    if isinstance(forecast, Forecast):
        parts = forecast.components
    elif isinstance(forecast, xr.DataArray):
        parts = forecast
        if not {"lead", "member", "variable"} <= set(parts.dims) <= set(_DIMS) or not parts.size:
            raise ValueError(
                f"An ensemble needs the dimensions {_DIMS}, none of them empty, but this has {dict(parts.sizes)}. "
                "For a point forecast, use expand_dims('member')."
            )
        if "valid_time" not in parts.coords or not set(parts["valid_time"].dims) <= {"init", "lead"}:
            raise ValueError("The ensemble needs a valid_time coordinate over (init, lead). Use assign_coords.")
        if not np.isfinite([parts.values.min(), parts.values.max()]).all():
            raise ValueError("The ensemble has NaN or infinite values. Drop those starts or members first.")
    else:
        raise TypeError(f"forecast is a {type(forecast).__name__}. Give a Forecast, or a DataArray over {_DIMS}.")
    return (parts if "init" in parts.dims else parts.expand_dims("init")).transpose(*_DIMS)


def _by_variable(block: np.ndarray) -> np.ndarray:
    """(start, member, variable) -> (variable, start, member), so that each variable is read in one run."""
    block = block.transpose(2, 0, 1)
    return np.ascontiguousarray(block) if any(block.strides) else block  # a scale of 1 is one broadcast number
