"""Writes saved/versionN.nc from made-up numbers, and saved/versionN.json with the forecast that it gives.

Every later release must load that file. So once a format is released its fixture is never made again: a new format gets
a new one beside it.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import bamcafe_ext as bc
from bamcafe_ext.storage.archive import FORMAT_VERSION

FOLDER = Path(__file__).parent / "saved"


def made_up_record(rows):
    months = np.arange(rows)
    values = np.round(np.sin(months / 4) + 0.3 * np.cos(months * 1.7), 2)
    return bc.Observations(pd.DataFrame({"T": values}, pd.date_range("2000-01-01", periods=rows, freq="MS")), 0.3)


def main():
    model = bc.Equations(
        {"T": "-0.1*T + w*h", "h": "-w*T - 0.05*h"}, {"T": 0.3, "h": 0.2}, {"w": 0.25}, dt=0.25, time_unit="month"
    )
    recipe = bc.Recipe(window=3, hidden=3, epochs=5, learning_rate=0.02, folds=2, spread="state")
    forecaster = bc.Forecaster(model, [1, 3], recipe=recipe, members=8, lag=2, seed=0).fit(made_up_record(60))
    forecast = forecaster.forecast()
    expected = {
        "mean": forecast.mean().values.tolist(),
        "std": forecast.std().values.tolist(),
        "quantiles": forecast.quantile([0.05, 0.95]).values.tolist(),
    }
    FOLDER.mkdir(exist_ok=True)
    forecaster.save(FOLDER / f"version{FORMAT_VERSION}.nc")
    (FOLDER / f"version{FORMAT_VERSION}.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()
