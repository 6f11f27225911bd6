"""The made-up records behind the files in saved/, and the program that wrote those with release 1.

Every later release must load these files, so they are never written again. A new format gets new files beside them.
"""

import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from typer.testing import CliRunner

import bamcafe_ext as bc
from bamcafe_ext.cli.app import app

SAVED = Path(__file__).parent / "saved"
FITTED, ROWS = 60, 64

CONFIGURATION = """
data = { path = "first.csv", missing = [77] }
observe.T = { column = "sst", error_std = 0.3 }
model = { name = "RechargeOscillator", dt = 0.25, calibrate = ["noise_T"] }
report = { title = "Buoy 12", units = { T = "°C" } }
events.Warm = { variable = "T", above = 0.5 }

[forecast]
leads = [1, 3]
members = 8
lag = 2
seed = 0
recipe = { window = 3, hidden = 3, epochs = 5, learning_rate = 0.02, residuals = "validation" }
"""


def relax(x, t, dt, rng, damping):
    return x - damping * x * dt + rng.normal(0, 0.5 * dt**0.5, x.shape)


def wave(phase=0):
    rows = np.arange(ROWS)
    return np.round(np.sin(rows / 4 + phase) + 0.3 * np.cos(rows * 1.7), 2)


def record(name, rows=ROWS):
    times = {
        "ring": np.arange(ROWS) / 2,
        "hourly": pd.date_range("2021-03-26 05:00", periods=ROWS, freq="h", tz="Europe/Berlin"),  # the clocks change
        "daily": pd.date_range("2020-01-01", periods=ROWS),
        "function": np.arange(ROWS),
    }[name]
    columns = {"u1": wave(), "u3": wave(1)} if name == "ring" else {"x": wave()}
    return bc.Observations(pd.DataFrame(columns, times)[:rows], 0.3)


def buoy_file(rows):
    """Days from 3 December 2019, day first and with decimal commas. Rows 60 and 61 settle neither."""
    values = [f"{value:.3f}".replace(".", ",") for value in wave()]
    values[5] = values[62] = "77"
    values[60], values[61], values[63] = "1,125", "1", "-1"
    days = pd.date_range("2019-12-03", periods=ROWS).strftime("%d/%m/%Y")
    return "date;sst\n" + "".join(f"{days[row]};{values[row]}\n" for row in rows)


def described(forecast):
    times = forecast["valid_time"].values
    return {
        "valid_time": (times.astype("datetime64[us]") if times.dtype.kind == "M" else times).astype(str).tolist(),
        **{key: forecast[key].values.round(6).tolist() for key in ("mean", "std", "quantiles")},
    }


def _write():
    pair = {"x": "-0.1*x + w*y", "y": "-w*x - 0.05*y"}, {"x": 0.3, "y": 0.2}, {"w": 0.25}
    models = {
        "ring": bc.Equations({"u": "k*(u[1] + u[-1] - 2*u) - 0.2*u"}, {"u": 0.5}, {"k": 0.2}, sites=4, dt=0.25),
        "hourly": bc.Equations(*pair, dt=0.25, time_unit="hour"),
        "daily": bc.Equations(*pair, dt=0.25, time_unit="day"),
        "function": bc.Function(relax, ["x"], 0.5, parameters={"damping": 0.2}, spin_up=10),
    }
    recipe, expected = bc.Recipe(window=3, hidden=3, epochs=5, learning_rate=0.02, residuals="validation"), {}
    for name, model in models.items():
        forecaster = bc.Forecaster(model, [1, 3], recipe=recipe, members=8, lag=2, seed=0).fit(record(name, FITTED))
        forecaster.save(SAVED / f"{name}.nc")
        expected[name] = {"before": described(forecaster.forecast().to_dataset())}
        expected[name]["after"] = described(forecaster.update(record(name)).forecast().to_dataset())
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "buoy.toml").write_text(CONFIGURATION, encoding="utf-8")
        (folder / "first.csv").write_text(buoy_file(range(FITTED)))
        (folder / "new.csv").write_text(buoy_file(range(FITTED, ROWS)))
        saved, expected["command"] = folder / "forecaster.nc", {}
        runs = {
            "before": ["forecast", f"{folder}/buoy.toml", "--out", name],
            "after": ["update", str(saved), f"{folder}/new.csv"],
        }
        for moment, arguments in runs.items():
            result = CliRunner().invoke(app, arguments)
            assert result.exit_code == 0, result.output
            expected["command"][moment] = described(bc.Forecaster.load(saved).forecast().to_dataset())
            if moment == "before":
                shutil.copy(saved, SAVED / "command.nc")
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in expected.items()]
    (SAVED / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    _write()
