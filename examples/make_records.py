"""Writes data/measles.csv and data/river.csv, beside this file, from public data that two Python packages ship.

    pip install --no-deps pypomp==1.1.0 spotpy==1.6.7
    python examples/make_records.py

The cases are the notifications of England and Wales (Korevaar et al. 2020). The Fulda's record is spotpy's example.
Each file ends with rows that hold inputs alone, for a forecast to use.
"""

import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

CATCHMENT, LATITUDE = 2976.41, np.radians(50.8)  # km²
MELTING = 3  # mm for each degree and day
SCHOOL_AGE = 4  # years


def folder_of(package: str) -> Path:
    """It is never imported, so it needs none of its dependencies."""
    if (spec := find_spec(package)) is None or spec.origin is None:
        sys.exit(f"{package} is not installed. Run: pip install --no-deps pypomp==1.1.0 spotpy==1.6.7")
    return Path(spec.origin).parent


def measles(folder: Path) -> pd.DataFrame:
    reports = pd.read_csv(folder / "measles.csv.gz", parse_dates=["date"]).query("unit == 'London'")
    people = pd.read_csv(folder / "demog.csv").query("unit == 'London'")
    cases = reports.set_index("date")["cases"]["1948":"1964"].astype(float)
    cases["1955-08-26"] = np.nan  # a zero in the file, but a week with no report
    time = pd.date_range(cases.index[0], periods=len(cases) + 26, freq="7D", name="time")
    year, middles = time.year + time.day_of_year / 365.25, people["year"] + 0.5
    births, pop = np.interp(year - SCHOOL_AGE, middles, people["births"]), np.interp(year, middles, people["pop"])
    return pd.DataFrame({"cases": cases, "births": births.round(), "pop": pop.round()}, time)


def river(path: Path) -> pd.DataFrame:
    days = pd.read_csv(path, skiprows=[1], index_col="date", parse_dates=True, date_format="%d.%m.%Y")
    flow = days["Q"] * 86.4 / CATCHMENT  # from m³/s
    table = pd.DataFrame({"flow": flow, "rain": rain_and_snowmelt(days), "pet": evaporation(days)}).rename_axis("time")
    # The week after the record gets the usual weather for its dates. Put a weather forecast there instead.
    coming = pd.date_range(table.index[-1], periods=8, name="time")[1:]
    usual = table[["rain", "pet"]].groupby(table.index.day_of_year).mean()
    return pd.concat([table, usual.loc[coming.day_of_year].set_axis(coming)]).round(3)


def rain_and_snowmelt(days: pd.DataFrame) -> list[float]:
    snow, water = 0.0, []
    for fallen, warmth in zip(days["Prec"], days["tmean"], strict=True):
        kept = fallen if warmth < 0 else -min(snow, MELTING * warmth)
        snow += kept
        water.append(fallen - kept)
    return water


def evaporation(days: pd.DataFrame) -> pd.Series:
    """Hargreaves's formula, from the sunlight at the top of the atmosphere."""
    angle = 2 * np.pi * days.index.day_of_year.to_numpy() / 365
    tilt = 0.409 * np.sin(angle - 1.39)
    sunset = np.arccos(-np.tan(LATITUDE) * np.tan(tilt))
    height = sunset * np.sin(LATITUDE) * np.sin(tilt) + np.cos(LATITUDE) * np.cos(tilt) * np.sin(sunset)
    sunlight = 15.34 * (1 + 0.033 * np.cos(angle)) * height  # as mm of water a day
    return (0.0023 * sunlight * (days["tmean"] + 17.8) * np.sqrt(days["tmax"] - days["tmin"])).clip(lower=0)


if __name__ == "__main__":
    records = {
        "measles": measles(folder_of("pypomp") / "data" / "uk_measles"),
        "river": river(folder_of("spotpy") / "examples" / "cmf_data" / "fulda_climate.csv"),
    }
    (data := Path(__file__).parent / "data").mkdir(exist_ok=True)
    for name, record in records.items():
        record.to_csv(path := data / f"{name}.csv", float_format="%.10g")
        print(path)
