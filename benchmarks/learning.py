"""What each part of the default recipe is worth, and its skill on the Niño 3.4 record.

    python benchmarks/learning.py ring              # the ablation, on a twin that no experiment scores
    python benchmarks/learning.py triad
    python benchmarks/learning.py nino DATA         # the same, on two periods before 2002
    python benchmarks/learning.py nino-skill DATA   # trained up to 2001, and scored on what came after

DATA is a folder with NOAA's nino34.long.anom.csv and, for the last, nino_ml.csv (the warm water volume).
"""

import argparse
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import bamcafe_ext as bc

TWIN_SEED = 100
PLAIN: dict[str, Any] = {"source": "network", "method": "sqrt", "inflation": 1}  # so that only the recipe varies
CHANGES: dict[str, dict[str, Any]] = {
    "auto": {},
    "smoothed inputs": {"inputs": "smoothed"},
    "filtered inputs": {"inputs": "filtered"},
    "one network for all sites": {"neighbours": 0, "residuals": "validation"},
    "no time of year": {"calendar": False},
    "no committee": {"residuals": "validation"},
    "constant spread": {"spread": "constant"},
}


def twin(model: Any, rows: int, variables: Sequence[str], observed: Sequence[str], error: float) -> tuple[Any, Any]:
    run = bc.simulate(model, duration=0.05 * (rows - 1), save_every=0.05, variables=variables, seed=TWIN_SEED)
    truth = run.isel(member=0).to_pandas()
    return truth, truth[list(observed)] + np.random.default_rng(TWIN_SEED).normal(0, error, (rows, len(observed)))


def ablate(
    names: Sequence[str],
    fit: Mapping[str, Any],
    obs: Sequence[Any],
    starts: Any,
    truth: Any,
    leads: list[int],
    seeds: int,
) -> None:
    """`obs` is the training record and the whole one. Scores are averaged over variables and seeds."""
    print("| Recipe |", " | ".join(f"CRPS at {lead}" for lead in leads), "| 90% coverage | Fit (CPU s) |")
    print("|---" * (len(leads) + 3) + "|")
    for name in names:
        runs, seconds = [], 0.0
        for seed in range(seeds):
            began = time.process_time()
            recipe = bc.Recipe(**CHANGES[name], pretrain=False)
            forecaster = bc.Forecaster(**fit, **PLAIN, recipe=recipe, seed=seed).fit(obs[0])
            seconds += (time.process_time() - began) / seeds
            whole = forecaster.hindcast(obs[1], starts)
            parts = (
                None if part is None else part.sel(lead=leads)
                for part in (whole.components, whole.residuals, whole.scale)
            )
            runs.append(bc.verify(bc.Forecast(*parts), truth))
        scores = xr.concat(runs, "seed").mean(["seed", "variable"])
        crps = " | ".join(f"{value:.4f}" for value in scores["crps"].values)
        print(f"| {name} | {crps} | {scores['coverage90'].mean():.3f} | {seconds:.0f} |", flush=True)


def ring() -> None:
    sites = [f"u{site}" for site in range(1, 41)]
    truth, record = twin(bc.models.Lorenz96TwoLayer(), 9700, sites, sites[1::2], 1.0)
    fit = {"model": bc.models.Lorenz96SP(dt=0.005), "leads": 20, "dtype": "float32", "localization": 4}
    obs = [bc.Observations(part, 1.0) for part in (record.iloc[:8000], record)]
    names = ["auto", "smoothed inputs", "one network for all sites"]
    ablate(names, fit, obs, record.index[8000:9600:8], truth, [1, 5, 20], seeds=1)


def triad() -> None:
    truth, record = twin(bc.models.Triad(), 24_100, ["u1", "u2", "u3"], ["u1"], 0.2)
    obs = [bc.Observations(part, 0.2) for part in (record.iloc[:16_000], record)]
    names = ["auto", "smoothed inputs", "no committee", "constant spread"]
    fit = {"model": bc.models.TriadOU(), "leads": [2, 10, 20]}
    ablate(names, fit, obs, record.index[16_000:24_000:8], truth[["u1"]], [2, 10, 20], seeds=1)


def nino_record(data: Path) -> pd.DataFrame:
    return bc.read_table(data / "nino34.long.anom.csv").rename(columns={"NINA34": "T"})


def nino(data: Path) -> None:
    names = ["auto", "filtered inputs", "no time of year", "no committee", "constant spread"]
    fit = {"model": bc.models.RechargeOscillator(), "leads": 12}
    for last in (1921, 1961):
        print(f"Trained up to {last}, and scored on the next 40 years")
        record = nino_record(data)[: f"{last + 40}"]
        obs = [bc.Observations(part, 0.1) for part in (record[: f"{last}"], record)]
        ablate(names, fit, obs, record[f"{last}-12" : f"{last + 39}"].index, obs[1], [1, 3, 6], seeds=3)


def nino_skill(data: Path) -> None:
    """Lead 6, from the 252 starts of December 2001 to November 2022."""
    model, obs = bc.models.RechargeOscillator(), bc.Observations(nino_record(data)[:"2023-05"], 0.1)
    runs = [bc.hindcast(model, obs, 12, train_until="2001", seed=seed) for seed in range(3)]
    scores = xr.concat([run.scores for run in runs], "seed").sel(variable="T", lead=6)[["corr", "crps", "coverage90"]]
    print(scores.sel(system="bamcafe").to_dataframe(), scores.mean("seed").to_dataframe(), *runs[0].verdict, sep="\n")
    heat = bc.smooth(model, obs, seed=0)["smoothed_mean"].sel(variable="h").to_pandas()
    volume = bc.read_table(data / "nino_ml.csv")["wwv_c_anom"]
    print(f"Correlation of h with the warm water volume: {heat.corr(volume):.3f}")


if __name__ == "__main__":
    cases: dict[str, Any] = {"ring": ring, "triad": triad, "nino": nino, "nino-skill": nino_skill}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("case", choices=cases)
    parser.add_argument("data", nargs="?", type=Path)
    arguments = parser.parse_args()
    if arguments.case.startswith("nino") == (arguments.data is None):
        parser.error("nino and nino-skill take the folder DATA, and the others do not.")
    cases[arguments.case](*filter(None, [arguments.data]))
