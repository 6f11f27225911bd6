"""A model that equations cannot express: a reservoir that is fed by sudden storms, and spills when it is full.

python examples/make_data.py
python examples/function.py
"""

from pathlib import Path

import numpy as np

import bamcafe_ext as bc


def step(x: np.ndarray, t: float, dt: float, rng: np.random.Generator, storms: float, release: float) -> np.ndarray:
    """Advance the whole ensemble, x of shape (member, variable), by dt days."""
    soil, level = x.T
    rain = rng.gamma(rng.poisson(storms * dt, len(x)))  # the sum of this step's storms
    runoff = 0.2 * soil * dt
    return np.column_stack([soil + rain - runoff, np.minimum(level + runoff - release * level * dt, 6)])


RESERVOIR = bc.Function(
    step,
    variables=["soil", "level"],
    dt=0.25,
    parameters={"storms": 0.4, "release": 0.1},
    time_unit="day",
    initial={"soil": (2, 0.5), "level": (4, 0.5)},
    spin_up=50,
)

if __name__ == "__main__":
    record = bc.read_table(Path(__file__).parent / "data" / "reservoir.csv")
    forecaster = bc.Forecaster(RESERVOIR, leads=7, seed=0).fit(bc.Observations(record, error_std=0.05))
    quantiles = forecaster.forecast().quantile([0.05, 0.5, 0.95])
    print(quantiles.to_series().unstack(["variable", "quantile"]).sort_index(axis="columns").round(2))
