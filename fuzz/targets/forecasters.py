"""Small saved forecasters to start from, and what a loaded one must be able to do."""

from pathlib import Path

import numpy as np
import pandas as pd

import bamcafe_ext as bc
from bamcafe_ext.forecasting.forecaster import settings_of
from bamcafe_ext.learning import predictor  # noqa: F401  (now, so that it is instrumented)
from targets.refusals import allowing_refusals

_ROWS = 70
_SHORTEST_STEP = 0.01  # a shorter one is allowed, and only makes an update slow
_RING_TIMES, _MONTHS = np.arange(_ROWS) / 20, pd.date_range("2000-01-01", periods=_ROWS, freq="MS")
_WAVE = np.sin(np.arange(_ROWS) / 4)
_CASES = [
    (
        bc.Equations({"T": "-0.1*T + w*h", "h": "-w*T"}, {"T": 0.3, "h": 0.2}, {"w": 0.25}, dt=0.25, time_unit="month"),
        pd.DataFrame({"T": _WAVE, "h": -_WAVE}, _MONTHS),
        {"error_correlation": [[1, 0.3], [0.3, 1]]},
    ),
    (
        bc.models.Lorenz96(sites=4, dt=0.01),
        pd.DataFrame({"u1": _WAVE, "sum": _WAVE}, _RING_TIMES),
        {"operator": {"sum": {"u2": 1, "u3": 1}}},
    ),
    (
        bc.Equations(
            {"C": "3 + rain"},
            {"C": 1},
            inputs=["rain"],
            totals=["C"],
            bounds={"C": (0, None)},
            observe={"n": "poisson(C + 1)"},
            dt=0.5,
            time_unit="month",
        ),
        pd.DataFrame({"n": 4 + _WAVE}, _MONTHS),
        {"inputs": pd.DataFrame({"rain": np.arange(80) % 2}, pd.date_range("2000-01-01", periods=80, freq="MS"))},
    ),
]
COUNT = len(_CASES)


def saved_files(scratch: Path) -> list[Path]:
    """They are kept in `scratch`, since fitting takes longer than a short run of the fuzzer."""
    paths = [scratch / f"forecaster-{number}.nc" for number in range(len(_CASES))]
    for path, (model, record, instruments) in zip(paths, _CASES, strict=True):
        if not path.exists():
            recipe = bc.Recipe(window=3, hidden=2, epochs=1, folds=2)
            forecaster = bc.Forecaster(model, [1, 2], recipe=recipe, members=4, lag=2, seed=0, threads=1)
            forecaster.fit(bc.Observations(record[:-2], 1, **instruments)).save(path)
        bc.Forecaster.load(path)  # a seed that is refused would test nothing
    return paths


def load_and_use(path: Path, case: int) -> None:
    # Absurd numbers that are finite may overflow.
    with allowing_refusals(), np.errstate(all="ignore"):
        forecaster = bc.Forecaster.load(path, threads=1)
        if settings_of(forecaster).dt >= _SHORTEST_STEP:
            _, record, instruments = _CASES[case]
            forecaster.update(bc.Observations(record, 1, **instruments))
        assert forecaster.forecast().mean().shape == (len(forecaster.leads), len(forecaster.variables))
