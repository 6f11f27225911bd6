"""The default forecast on real records, beside the CRPS of each field's usual tools.

    python benchmarks/records.py FOLDER [NAME...] [--seeds 3]

FOLDER holds the records and records.toml, which states each job: its model, the parameters to calibrate, the training
period, the starts, the leads and the rivals' scores. Everything is fitted on the training period. A job with no model
gets one from `discover`.
"""

import argparse
import time
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import bamcafe_ext as bc

TERMS = {"*": ["linear"], "Nino34": ["Nino34**2", "Nino34*WWV"], "IOD": ["IOD**2"]}  # the form of XRO


def run(folder: Path, job: dict[str, Any], seed: int) -> xr.Dataset:
    """The scores by lead, as means over the columns."""
    table = pd.read_csv(folder / job["file"], index_col=0, parse_dates=True)
    given, parts = job.get("model", {}), (table[: job["train_until"]], table)
    inputs = table[given["inputs"]] if "inputs" in given else None
    columns, errors = (job["columns"], job.get("error_std")) if given else (list(table), parts[0].std() / 10)
    training, whole = (bc.Observations(part[columns], errors, inputs=inputs) for part in parts)
    began = time.perf_counter()
    if given:
        model = bc.calibrate(bc.Equations(**given), training, list(job["fit"]), bounds=job["fit"], seed=seed).model
    else:
        model = bc.discover(None, training, TERMS, harmonics=2, seed=seed).model
    calibrated = time.perf_counter()
    forecaster = bc.Forecaster(model, job["leads"], seed=seed).fit(training)
    fitted = time.perf_counter()
    starts = job["starts"]
    forecast = forecaster.hindcast(whole, table[starts["first"] : starts["last"]].index[:: starts["every"]])
    scores = bc.verify(forecast, whole).sel(variable=job["columns"]).mean("variable")
    weights = forecaster.weights.sel(variable=job["columns"]).mean("variable")
    seconds = {"calibrate": calibrated - began, "fit": fitted - calibrated}
    return scores.assign(**seconds, weights=weights, lowest=forecast.components.sel(variable=job["columns"]).min())


def report(name: str, job: dict[str, Any], runs: xr.Dataset) -> None:
    mean, best = runs.mean("seed"), np.min(list(job["rivals"].values()), axis=0)
    rows = {"BAMCAFE": mean["crps"].values, **job["rivals"]}
    rows |= {f"weight of {source}": values for source, values in mean["weights"].to_pandas().iterrows()}
    print(f"\n{name}\n{pd.DataFrame(rows, job['leads']).T.to_string(float_format='{:.4g}'.format)}")
    ratios = (runs["crps"] / best).mean("lead").values
    print(
        f"Over the best rival at each lead: {ratios.mean():.3f} (by seed {ratios.round(3).tolist()})."
        f" Coverage of the 90% intervals: {mean['coverage90'].mean():.3f}. Lowest draw: {runs['lowest'].min():.3g}.\n"
        f"Mean CRPS: {mean['crps'].mean():.4g}. Correlation: {mean['corr'].values.round(2).tolist()}. "
        f"The model took {mean['calibrate']:.0f} s, and the fit {mean['fit']:.0f} s.",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help="by default, every job")
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()
    jobs = tomllib.loads((given.folder / "records.toml").read_text(encoding="utf-8"))
    if unknown := set(given.names) - set(jobs):
        parser.error(f"There is no job {min(unknown)!r}. Choose from {', '.join(jobs)}.")
    for name in given.names or jobs:
        runs = [run(given.folder, jobs[name], seed) for seed in range(given.seeds)]
        report(name, jobs[name], xr.concat(runs, "seed"))
