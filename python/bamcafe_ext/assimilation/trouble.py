"""Warnings that a result is not to be trusted: wrong units, a lost filter, outliers, and collapsed weights."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr

from bamcafe_ext._runtime.arguments import listed
from bamcafe_ext.assimilation.diagnostics import series_in
from bamcafe_ext.assimilation.problem import Problem

FAR_TOO_LARGE_ONCE = 10

_FAR_TOO_LARGE = 4  # the median size of a standard normal number is 0.67
_ROWS_AT_ONCE = 2000
_FEWEST_PARTICLES = 2  # an effective size
# A filter is lost where this share of the innovations, and some more, pass two standard deviations. It should be 5%.
_LOST_SHARE, _LOST_MORE, _WINDOW_ROWS, _WINDOW_VALUES = 0.35, 5, 12, (16, 60)
_LASTING = 0.05  # of the record, for a loss that the filter recovered from
_AFTERSHOCK, _MOST_NAMED, _TYPO = 4, 3, 25


def warn_of_trouble(posterior: xr.Dataset, problem: Problem, first_new: int = 0) -> None:
    """The rows before `first_new` were looked at before, and count only as evidence that the filter is lost."""
    new = posterior.isel(time=slice(first_new, None))
    if units := _units(new, is_start=not first_new):
        messages = [_collapse(new, problem), units]
    else:
        values, large, wild = _counted(posterior, problem)
        lost = _lost(values, large)
        # A filter that is losing the record finds good values wild, but seldom as wild as a typo.
        is_typo = (wild["size"] > _TYPO) & ~wild["row"].between(lost.start + 1, lost.stop)
        named = wild[(wild["row"] >= first_new) & (is_typo | (not lost))]
        messages = [_collapse(new, problem), _loss(posterior, problem, lost), _outliers(posterior, problem, named)]
    for message in filter(None, messages):
        warnings.warn(message, stacklevel=4)


def _units(posterior: xr.Dataset, is_start: bool) -> str | None:
    """It looks at each column's first value too, since a slow model soon follows data that it could never produce."""

    def sizes_in(rows: slice) -> np.ndarray:
        return np.abs(posterior["innovation"].variable[rows].values / posterior["innovation_std"].variable[rows].values)

    early, late = sizes_in(slice(_ROWS_AT_ONCE)), sizes_in(slice(-_ROWS_AT_ONCE, None))
    if not early.size:
        return None
    if "observed_x" in posterior.coords:  # scattered values are one series, of each row's median
        early, late = (pd.DataFrame(each).median(axis=1).to_numpy()[:, None] for each in (early, late))
    first = early[np.isnan(early).argmin(axis=0), np.arange(early.shape[1])]
    usually = (late > _FAR_TOO_LARGE).sum(axis=0) > (late <= _FAR_TOO_LARGE).sum(axis=0) + _AFTERSHOCK
    first[usually] = [np.nanmedian(column) for column in late.T[usually]]
    sizes = pd.Series(first, series_in(posterior))[usually | (is_start & (first > FAR_TOO_LARGE_ONCE))]
    if not len(sizes):
        return None
    return (
        f"The innovations of {listed(map(repr, sizes.index))} are far larger than the model and the errors allow "
        f"({sizes.max():.3g} standard deviations). Check that the data have the model's units and zero (an anomaly "
        "is not a temperature in kelvin). If they do, raise error_std, the model's noise or inflation."
    )


def _counted(posterior: xr.Dataset, problem: Problem) -> tuple[np.ndarray, np.ndarray, pd.DataFrame]:
    """By row, the number of values and of large innovations; and the outliers. A store is read a part at a time."""
    (factor, slack), values, large, wild = np.transpose(problem.limits()), [], [], []
    for first in range(0, posterior.sizes["time"], _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        size, std = (
            np.abs(posterior["innovation"].variable[rows].values),
            posterior["innovation_std"].variable[rows].values,
        )
        values.append((~np.isnan(size)).sum(axis=1))
        large.append((size > 2 * std).sum(axis=1))
        row, column = np.nonzero(size > factor * (std + slack))
        wild.append(np.column_stack([first + row, column, size[row, column] / std[row, column]]))
    table = pd.DataFrame(np.concatenate(wild), columns=["row", "column", "size"]).astype({"row": int, "column": int})
    return np.concatenate(values), np.concatenate(large), table


def _lost(values: np.ndarray, large: np.ndarray) -> range:
    """From the first to the last row of the stretches in which the filter is lost, if they matter."""
    rows = np.flatnonzero(values)
    total, excess = (np.append(0, each[rows].cumsum()) for each in (values, large - _LOST_SHARE * values))
    covered = np.zeros(len(rows) + 1, int)
    for least in _WINDOW_VALUES:
        first = np.arange(len(rows))
        last = np.maximum(np.searchsorted(total, total[:-1] + least), first + _WINDOW_ROWS)
        first, last = first[last <= len(rows)], last[last <= len(rows)]
        is_lost = excess[last] - excess[first] > _LOST_MORE
        np.add.at(covered, first[is_lost], 1)
        np.add.at(covered, last[is_lost], -1)
    inside = covered.cumsum()[:-1] > 0
    if not inside.any() or not (inside[-1] or inside.sum() > max(_LASTING * len(rows), 3 * _WINDOW_ROWS)):
        return range(-2, -2)
    first, last = np.flatnonzero(inside)[[0, -1]]
    first += excess[first : first + min(last - first, max(_WINDOW_VALUES)) + 1].argmin()
    return range(rows[first], rows[last] + 1)


def _loss(posterior: xr.Dataset, problem: Problem, lost: range) -> str | None:
    if not lost:
        return None
    first, last = map(problem.record.clock.spell, posterior["time"].values[[lost[0], lost[-1]]])
    settings = problem.settings
    remedies = ["more members", "more noise in the model"]
    if settings.method != "particle":
        remedies += ["inflation='auto'"] * (settings.inflation != "auto") + ["method='iterative'"] * (
            settings.method != "iterative"
        )
        remedies += ["localization='auto'"] * (
            settings.localization is None and problem.structure.space.positions is not None
        )
    return (
        f"The filter has lost the record from {first} on, up to {last}: its innovations there are several times as "
        f"large as it expects, so its spread is far too small. Calibrate the model, or try {', '.join(remedies)}."
    )


def _outliers(posterior: xr.Dataset, problem: Problem, wild: pd.DataFrame) -> str | None:
    skips = problem.settings.outliers == "skip"
    if not skips:  # a wild value throws the filter off, which makes the next ones look wild too
        rows = np.unique(wild["row"])
        wild = wild[wild["row"].isin(rows[np.diff(rows, prepend=-np.inf) > _AFTERSHOCK])]
    if wild.empty:
        return None
    times, spell = posterior["time"].values, problem.record.clock.spell
    named = [
        f"{_where(posterior, problem, row, column)} at {spell(times[row])} ({size:,.0f} standard deviations off)"
        for row, column, size in wild.nlargest(_MOST_NAMED, "size").sort_index().itertuples(index=False)
    ]
    more = f", and {len(wild) - len(named):,} more" * (len(wild) > len(named))
    what = "They were left out, up to three in a row." if skips else "Correct them, or give outliers='skip'."
    return f"The forecast cannot explain these values: {', '.join(named)}{more}. {what}"


def _where(posterior: xr.Dataset, problem: Problem, row: int, column: int) -> str:
    if (field := problem.record.instruments.field) is None:
        return repr(problem.record.columns[column])
    y, x = (posterior[f"observed_{axis}"].values[row, column] for axis in "yx")
    return f"{field!r} (y = {y:g}, x = {x:g})"


def _collapse(posterior: xr.Dataset, problem: Problem) -> str | None:
    if (
        "effective_size" not in posterior
        or not (collapsed := posterior["effective_size"].values < _FEWEST_PARTICLES).any()
    ):
        return None
    return (
        f"The particles' weights collapsed in {collapsed.sum():,} of {len(collapsed):,} rows, first at "
        f"{problem.record.clock.spell(posterior['time'].values[collapsed][0])}: about one particle explained the row. "
        "Check those values. Then calibrate the model, raise members, the model's noise or the errors, or use "
        "method='sqrt'."
    )
