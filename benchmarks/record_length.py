"""Skill of bamcafe-sp against the length of its training record, on one truth and one test period.

    python benchmarks/record_length.py [--seed 0] [--lengths 50 100 200 400 800]

Every record ends where the test period begins, so all lengths are scored on the same starts. Prints a Markdown table.
"""

import argparse
import time
from dataclasses import replace

import bamcafe_ext as bc
from bamcafe_ext.experiments import l96
from bamcafe_ext.experiments.twin import Twin
from bamcafe_ext.report.twins.results import by_sites

LEADS = [1, 10, 20, 40]
MEMBERS = 100  # fewer members and a longer step than the experiment has, which keeps this to a few minutes
STEP = 0.005


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--lengths", type=float, nargs="+", default=[50, 100, 200, 400, 800], help="in time units")
    arguments = parser.parse_args()
    rows = {length: round(length / l96.FULL.step) for length in sorted(arguments.lengths)}
    setup = replace(l96.FULL, training_rows=max(rows.values()), longest_lead=max(LEADS), start_every=8, case_members=16)
    twin = Twin(setup, arguments.seed, leads=LEADS)
    twin.add_model("perfect", setup.perfect, dtype="float32")
    perfect = by_sites(twin.scores(), setup.observed).sel(system="perfect")

    print("RMSE over the perfect model's, as unobserved / observed sites.\n")
    print("| Time units |", " | ".join(f"Lead {lead}" for lead in LEADS), "| 90% coverage | Fit (s) |")
    print("|---" * (len(LEADS) + 3) + "|")
    for length, count in rows.items():
        model, started = bc.models.Lorenz96SP(dt=STEP), time.perf_counter()
        # Short records would get a committee of networks. One network throughout leaves the length as the only change.
        recipe = bc.Recipe(residuals="validation", hidden=64, batch_size=256)
        forecaster = bc.Forecaster(model, LEADS, recipe=recipe, members=MEMBERS, dtype="float32", seed=arguments.seed)
        forecaster.fit(twin.observations(setup.training_rows - count + 1, setup.training_rows))
        seconds = time.perf_counter() - started
        forecast = forecaster.hindcast(twin.observations(setup.training_rows + 1), twin.starts)
        scores = by_sites(bc.verify(forecast, twin.truth), setup.observed)
        ratios = (scores["rmse"] / perfect["rmse"]).transpose("lead", "sites").values
        cells = " | ".join(f"{unobserved:.3f} / {observed:.3f}" for unobserved, observed in ratios)
        print(f"| {length:g} | {cells} | {scores['coverage90'].mean().item():.3f} | {seconds:.0f} |", flush=True)


if __name__ == "__main__":
    main()
