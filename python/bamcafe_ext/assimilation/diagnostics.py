"""Are the innovations as large as the model and the stated errors predict, and are they white?"""

import re
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bamcafe_ext._runtime.arguments import listed

# A finding must be both significant and large enough to matter.
_SIGMAS = 3.5
_SIZE_FACTOR, _BIAS, _CORRELATION = 1.2, 0.15, 0.12
_FEW_SITES = 6


class Diagnosis(NamedTuple):
    table: pd.DataFrame  # by column: count, and the mean, size and lag-1 autocorrelation of the normalised innovations
    findings: list[str]  # what is wrong and what to change; empty if nothing is


def normalised_innovations(posterior: xr.Dataset) -> xr.DataArray:
    """Standard normal and white, if model and errors are right."""
    return posterior["innovation"] / posterior["innovation_std"]


def series_in(posterior: xr.Dataset) -> list[str]:
    """The record's columns. Those of a scattered record are one series, which is named after its field."""
    columns = posterior["observed"].values.tolist()
    return [columns[0].rpartition(" ")[0]] if "observed_x" in posterior.coords else columns


def _groups(posterior: xr.Dataset) -> dict[str, list[int]]:
    """The places of the columns that are judged together: each alone, but for a field with many sites on a grid."""
    columns, fields = posterior["observed"].values.tolist(), defaultdict(list)
    if "observed_x" in posterior.coords:
        return {series_in(posterior)[0]: list(range(len(columns)))}
    names = [re.sub(r"(?<=.)\d+_\d+$", "", str(column)) for column in columns]
    counts = Counter(names)
    for place, (column, name) in enumerate(zip(columns, names, strict=True)):
        fields[name if counts[name] > _FEW_SITES else column].append(place)
    return fields


def diagnose(posterior: xr.Dataset) -> Diagnosis:
    """Check the innovations in a result of `smooth`, and say what to change.

    Returns
    -------
    Diagnosis
        ``table`` has a row for each observed column, or field of a grid, and ``findings`` is a list of sentences.

    Examples
    --------
    >>> from bamcafe_ext import Observations, models, simulate, smooth
    >>> model = models.RechargeOscillator()
    >>> truth = simulate(model, duration=500, save_every=1, variables=["T"], seed=0)
    >>> diagnose(smooth(model, Observations(truth, error_std=0.01), seed=0)).findings
    []
    """
    rows, values = {}, normalised_innovations(posterior).transpose("observed", "time").values
    for name, places in _groups(posterior).items():
        if len(z := values[places][~np.isnan(values[places])]):
            anomalies = z - z.mean()
            correlation = anomalies[1:] @ anomalies[:-1] / (anomalies @ anomalies or np.inf)
            rows[name] = (
                len(z),
                z.mean(),
                np.sqrt(np.mean(z**2)),
                np.nan if "observed_x" in posterior else correlation,
            )
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["count", "mean", "size", "autocorrelation"])
    noise = _SIGMAS / np.sqrt(table["count"].astype(float))
    size_limit = np.maximum(np.exp(noise / np.sqrt(2)), _SIZE_FACTOR)
    correlation_limit = np.maximum(noise, _CORRELATION)
    checks = (
        (
            table["size"] > size_limit,
            "size",
            "are {:.2f} times as large as predicted, so the ensemble is too sure of itself. Raise the model's noise, "
            "error_std or inflation, or calibrate the noise.",
        ),
        (
            table["size"] < 1 / size_limit,
            "size",
            "are only {:.2f} times as large as predicted. Lower error_std or the model's noise, or calibrate it.",
        ),
        (
            table["mean"].abs() > np.maximum(noise * table["size"], _BIAS),
            "mean",
            "have a mean of {:.2f} standard deviations, so the model is biased. Check the data's units and zero, or "
            "calibrate the model's forcing.",
        ),
        (
            table["autocorrelation"] > correlation_limit,
            "autocorrelation",
            "are not white (autocorrelation {:.2f}): the model follows the record too slowly. Calibrate it, raise its "
            "noise, or add the process that it lacks.",
        ),
        (
            table["autocorrelation"] < -correlation_limit,
            "autocorrelation",
            "are not white (autocorrelation {:.2f}): the filter chases the errors. Raise error_std, or lower the "
            "model's noise.",
        ),
    )
    findings = [
        f"The innovations of {listed(table.index[failed], 5)} {advice.format(table.loc[failed, statistic].median())}"
        for failed, statistic, advice in checks
        if failed.any()
    ]
    return Diagnosis(table.rename_axis("observed"), findings)
