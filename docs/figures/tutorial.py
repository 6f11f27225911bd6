"""Draw the tutorial's pictures, beside this file, from the folder in which its steps 1 to 5 were run.

python docs/figures/tutorial.py FOLDER
"""

import sys
from pathlib import Path

import xarray as xr

import bamcafe_ext as bc
from bamcafe_ext import plots

HERE, UNITS = Path(__file__).parent, {"level": "m"}

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    record = bc.read_table(folder / "lake.csv").set_axis(["level"], axis=1)
    forecaster = bc.Forecaster.load(folder / "out" / "lake" / "forecaster.nc")
    posterior = bc.smooth(forecaster.model, bc.Observations(record, 0.05), seed=0)
    quantiles = forecaster.forecast().quantile([0.05, 0.25, 0.5, 0.75, 0.95])
    plots.fan_chart(quantiles, past=record, posterior=posterior, units=UNITS).savefig(HERE / "lake.png", dpi=130)
    scores = xr.load_dataset(folder / "out" / "lake-hindcast" / "scores.nc")
    plots.skill(scores, ["crps", "coverage90"], units=UNITS, lead_unit="months").savefig(
        HERE / "lake-skill.png", dpi=130
    )
