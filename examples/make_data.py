"""Makes up the examples' records, in data/ beside this file: each is a run of a model, observed in part with noise."""

import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from function import RESERVOIR
from scipy.ndimage import gaussian_filter

import bamcafe_ext as bc

HERE = Path(__file__).parent


def equations(example: str) -> bc.Equations:
    table = tomllib.loads((HERE / example).read_text(encoding="utf-8"))["model"]
    return bc.Equations(**{key: value for key, value in table.items() if key not in ("calibrate", "bounds")})


def run(model: Any, rows: int, step: float, start: str | float = 0) -> pd.DataFrame:
    states = bc.simulate(model, duration=(rows - 1) * step, save_every=step, start=start, seed=1)
    return states.isel(member=0).to_pandas()


def records() -> dict[str, pd.DataFrame]:
    rng = np.random.default_rng(1)

    def observed(truth: Any, error_std: Any) -> Any:
        return truth + rng.normal(0, error_std, truth.shape)

    # The seasons are stronger than seasonal.toml assumes, which leaves its calibration something to find.
    pacific = run(equations("seasonal.toml").replace(season=0.15), 720, 1, "1965-01-01")
    hares = run(equations("predator_prey.toml"), 600, 0.25)["hares"]
    error = rng.choice([1.0, 2.0, 4.0], len(hares))
    gauges = run(equations("ring.toml"), 300, 1).iloc[:, ::2].rename(columns=lambda site: site.replace("c", "gauge"))
    return {
        "seasonal": pd.DataFrame({"NINA34": observed(pacific["T"], 0.1)}),
        "hares": pd.DataFrame({"count": observed(hares, error), "error": error}),
        "gauges": observed(gauges, 0.2),
        "reservoir": observed(run(RESERVOIR, 730, 1, "2023-01-01")[["level"]], 0.05),
    }


def algae() -> tuple[xr.DataArray, pd.DataFrame]:
    """What a satellite sees between clouds, and what 60 ships a day measure. The current is twice the model's."""
    rng, model = np.random.default_rng(2), equations("field.toml").replace(current=1.0)
    states = bc.simulate(model, duration=299, save_every=1, start="2024-01-01", seed=1)
    truth = bc.as_field(states.isel(member=0, drop=True), "c").rename(y="north", x="east")
    truth = truth.assign_coords({dim: (dim, 2.0 * truth[dim].values + 1, {"units": "km"}) for dim in ("north", "east")})

    clouds = gaussian_filter(rng.normal(size=truth.shape), (0, 2, 2), mode="wrap")
    is_hidden = (clouds > np.quantile(clouds, 0.7)) | (np.hypot(truth["north"] - 22, truth["east"] - 14) < 4).values
    seen = (truth + rng.normal(0, 0.3, truth.shape)).where(~is_hidden)

    ships = pd.DataFrame({"time": truth["time"].values.repeat(60)})
    ships["north"], ships["east"] = rng.uniform((1, 1), (31, 47), (len(ships), 2)).round(2).T
    values = truth.interp({name: xr.DataArray(column.to_numpy(), dims="line") for name, column in ships.items()})
    return seen.rename("anomaly").drop_attrs(deep=False), ships.assign(anomaly=values + rng.normal(0, 0.3, len(ships)))


if __name__ == "__main__":
    (HERE / "data").mkdir(exist_ok=True)
    for name, record in records().items():
        record.round(3).to_csv(path := HERE / "data" / f"{name}.csv")
        print(path)
    satellite, ships = algae()
    satellite.astype("float32").to_netcdf(HERE / "data" / "algae.nc")
    ships.round({"anomaly": 3}).to_csv(HERE / "data" / "ships.csv", index=False)
    print(HERE / "data" / "algae.nc", HERE / "data" / "ships.csv", sep="\n")
