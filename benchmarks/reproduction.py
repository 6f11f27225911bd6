"""Print the Markdown tables of reproduction.md, beside this file, from the output folders of `bamcafe experiment`.

    python benchmarks/reproduction.py FOLDER [FOLDER ...]

Give any mix of experiments, seeds and recipes. Each table has a column for each run.
"""

import argparse
import json
from collections.abc import Iterator, Mapping
from pathlib import Path

import pandas as pd
import xarray as xr

from bamcafe_ext.experiments import l96, triad
from bamcafe_ext.experiments.expected import check
from bamcafe_ext.experiments.l96 import RMSE
from bamcafe_ext.experiments.triad import SKEWNESS_OF_U2
from bamcafe_ext.report.twins.results import by_sites, ratio

Runs = Mapping[str, xr.Dataset]
Tables = Iterator[tuple[str, pd.DataFrame]]


def stored(scores: xr.Dataset, name: str) -> pd.DataFrame:
    return pd.DataFrame(json.loads(scores.attrs[name]))


def side_by_side(columns: Mapping[str, pd.Series]) -> pd.DataFrame:
    return pd.concat(columns, axis=1, sort=False)


def expected_scores(runs: Runs, experiment: str) -> pd.DataFrame:
    """A miss is in bold."""
    columns = {}
    for label, scores in runs.items():
        table = check(scores, {"l96": l96, "triad": triad}[experiment].EXPECTED)
        table = table.set_index(["System", "Score", "Expected"])
        columns[label] = table["Measured"].mask(table["Met"].str.match(r"no\b"), "**" + table["Measured"] + "**")
    return side_by_side(columns)


def verdicts(runs: Runs) -> pd.DataFrame:
    claims = {label: stored(scores, "claims").set_index("The paper says") for label, scores in runs.items()}
    return side_by_side({label: table["Verdict"] for label, table in claims.items()})


def matched(runs: Runs) -> pd.DataFrame:
    tables = {label: stored(scores, "match_ou").set_index(["Process", "Parameter"]) for label, scores in runs.items()}
    authors = next(iter(tables.values()))["The authors"]
    return side_by_side({"The authors": authors} | {label: table["match_ou"] for label, table in tables.items()})


def l96_tables(runs: Runs) -> Tables:
    rmse = {label: by_sites(scores["rmse"], json.loads(scores.attrs["observed"])) for label, scores in runs.items()}
    for title, change in (("RMSE", lambda values: values), ("RMSE over the perfect model's", ratio)):
        columns = {}
        for label, values in ({"The paper": RMSE} | rmse).items():
            chosen = values.isel(lead=values["lead"].isin([1, 20]))
            columns[label] = change(chosen).transpose("lead", "sites", "system").to_series()
        columns["The paper"] = columns["The paper"].map("{:.2f}".format)
        yield title, side_by_side(columns).sort_index(level=["lead", "sites"], sort_remaining=False)
    if calibrated := {label: scores for label, scores in runs.items() if "calibration" in scores.attrs}:
        fits = {label: stored(scores, "calibration").set_index("parameter") for label, scores in calibrated.items()}
        spell = "{0.estimate:.3f} ± {0.standard_error:.3f}".format
        yield "Calibration", side_by_side({label: fit.apply(spell, axis=1) for label, fit in fits.items()})
        alone = {label: stored(s, "calibrated_alone").set_index(["score", "system"]) for label, s in calibrated.items()}
        yield (
            "The calibrated model with and without the network, over the perfect model",
            pd.concat(alone, names=["run"]),
        )


def triad_tables(runs: Runs) -> Tables:
    titles = {"crps": "CRPS over the perfect model's", "spread": "Spread over the perfect model's"}
    for metric, title in (titles | {"coverage90": "90% coverage"}).items():
        columns = {}
        for label, scores in runs.items():
            values = scores[metric].isel(lead=scores["lead"].isin([2, 10, 20, 80]))
            values = values if metric == "coverage90" else ratio(values).drop_sel(system="perfect")
            by_variable = values.to_series().map(_cell).groupby(["system", "lead"], sort=False)
            columns[label] = by_variable.agg(" / ".join)
        yield f"{title}, as u1 / u2 / u3", side_by_side(columns)
    tables = {label: stored(scores, "skewness").set_index(["system", "lead"]) for label, scores in runs.items()}
    columns = {"The paper": pd.Series({(name, 80): value for name, value in SKEWNESS_OF_U2.items()})}
    for label, table in tables.items():
        columns[label] = table["one start"].map("{:.2f}".format) + " / " + table["many starts"].map("{:.2f}".format)
    yield "Skewness of u2, as one start / the mean of many", side_by_side(columns).rename_axis(["system", "lead"])


def markdown(table: pd.DataFrame) -> str:
    table = table.reset_index()
    rows = [[str(name)[0].upper() + str(name)[1:] for name in table.columns], ["---"] * table.shape[1]]
    rows += [[_cell(value) for value in row] for row in table.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(cell.replace('|', '&#124;') for cell in row)} |" for row in rows)


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return "–" if pd.isna(value) else f"{value:.3f}" if abs(value) < 100 else f"{value:.2g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folders", type=Path, nargs="+")
    found: dict[str, dict[str, xr.Dataset]] = {"l96": {}, "triad": {}}
    for folder in parser.parse_args().folders:
        if not (folder / "scores.nc").is_file():
            parser.error(f"{folder} has no scores.nc. Give the --out folder of bamcafe experiment.")
        scores = xr.load_dataset(folder / "scores.nc")
        if (name := scores.attrs.get("experiment")) not in found:
            parser.error(f"{folder} is not from bamcafe experiment l96 or triad.")
        label = f"{'Seed' if scores.attrs['recipe'] == 'auto' else 'Paper recipe, seed'} {scores.attrs['seed']}"
        label += "" if scores.attrs["size"] == "full" else " (reduced)"
        found[name][f"{label} ({folder})" if label in found[name] else label] = scores
    for name, runs in found.items():
        if not runs:
            continue
        default = {label: scores for label, scores in runs.items() if scores.attrs["recipe"] == "auto"}
        tables = [("Expected scores", expected_scores(default, name))] if default else []
        tables += [("Claims", verdicts(runs)), *(l96_tables if name == "l96" else triad_tables)(runs)]
        for title, table in [*tables, ("match_ou", matched(default or runs))]:
            print(f"### {name}: {title}\n\n{markdown(table)}\n")


if __name__ == "__main__":
    main()
