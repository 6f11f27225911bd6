"""Are the innovations as large as the model and the stated errors predict, and are they white?"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bamcafe_ext._runtime.arguments import listed

# A finding must be both significant and large enough to matter.
_SIGMAS = 3.5
_SIZE_FACTOR, _BIAS, _CORRELATION = 1.2, 0.15, 0.12


class Diagnosis(NamedTuple):
    table: pd.DataFrame  # by column: count, and the mean, size and lag-1 autocorrelation of the normalised innovations
    findings: list[str]  # what is wrong and what to change; empty if nothing is


def normalised_innovations(posterior: xr.Dataset) -> xr.DataArray:
    """Standard normal and white, if model and errors are right."""
    return posterior["innovation"] / posterior["innovation_std"]


def diagnose(posterior: xr.Dataset) -> Diagnosis:
    """Check the innovations in a result of `smooth`, and say what to change.

    Returns
    -------
    Diagnosis
        ``table`` has a row for each observed column, and ``findings`` is a list of sentences.

    Examples
    --------
    >>> from bamcafe_ext import Observations, models, simulate, smooth
    >>> model = models.RechargeOscillator()
    >>> truth = simulate(model, duration=500, save_every=1, variables=["T"], seed=0)
    >>> diagnose(smooth(model, Observations(truth, error_std=0.01), seed=0)).findings
    []
    """
    rows = {}
    for name, column in normalised_innovations(posterior).to_pandas().items():
        if len(z := column.dropna().to_numpy()):
            anomalies = z - z.mean()
            correlation = anomalies[1:] @ anomalies[:-1] / (anomalies @ anomalies or np.inf)
            rows[name] = (len(z), z.mean(), np.sqrt(np.mean(z**2)), correlation)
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
