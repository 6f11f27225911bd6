"""Values from Chen and Li (2021)."""

import numpy as np
import xarray as xr

DECORRELATION_TIME = 0.76
SKEWNESS_OF_U2 = {"perfect": -0.581, "ou": -0.035, "bamcafe-ou": -0.366}  # at lead 80, from one start

_ = np.nan
_TRUE_START = [0.23, 0.48, 0.66, 0.86, 0.95, 1.00, _]

# Read off the paper's figure of Lorenz 96 skill, to about ±0.02. Between truths they vary by 0.05 to 0.09.
RMSE = xr.DataArray(
    [
        [
            _TRUE_START,
            [0.72, 0.75, 0.82, 0.92, 0.99, 1.01, 1.03],
            [1.31, 1.26, 1.32, 1.57, 1.63, 1.45, 1.42],
            [1.21, 1.11, 1.08, 1.05, 1.06, 1.06, 1.08],
            [0.82, 0.87, 0.99, 1.16, 1.25, 1.27, 1.21],
            [0.80, 0.81, 0.88, 0.96, 1.01, 1.04, _],
        ],
        [
            _TRUE_START,
            [0.56, 0.75, 0.88, 0.96, 1.01, 1.05, _],
            [0.83, 1.31, 1.62, 1.66, 1.46, 1.46, 1.41],
            [0.68, 0.88, 0.98, 1.02, 1.05, 1.07, 1.10],
            [0.62, 0.87, 1.05, 1.21, 1.27, 1.28, 1.25],
            [0.59, 0.80, 0.92, 1.01, 1.03, _, 1.09],
        ],
    ],
    {
        "sites": ["unobserved", "observed"],
        "system": ["perfect-true-start", "perfect", "1lyr", "bamcafe-1lyr", "sp", "bamcafe-sp"],
        "lead": [1, 5, 10, 20, 30, 40, 60],
    },
    ("sites", "system", "lead"),
)
