"""The two-layer Lorenz 96 experiment of Chen and Li (2021), section 3.2, and a prior calibrated on the record."""

from dataclasses import replace
from typing import Any

import bamcafe_ext as bc
from bamcafe_ext.experiments.claims import l96 as published
from bamcafe_ext.experiments.expected import Expected, check, verdicts
from bamcafe_ext.experiments.twin import Leads, Setup, Stages, Twin
from bamcafe_ext.report.twins.l96 import SYSTEMS, outcome
from bamcafe_ext.report.twins.sections import Comparison, Outcome

LEADS = 100
SITES = [f"u{site}" for site in range(1, 41)]

FULL = Setup(
    name="l96",
    perfect=bc.models.Lorenz96TwoLayer(),
    variables=SITES,
    observed=SITES[1::2],
    error_std=1.0,
    step=0.05,
    training_rows=8000,
    test_rows=1600,
    longest_lead=LEADS,
    start_every=5,
    case_start=40,  # t = 410
    case_variables=["u3", "u4", "u17", "u18"],
)
REDUCED = replace(
    FULL,
    perfect=bc.models.Lorenz96TwoLayer(sites=20, dt=0.005),
    variables=SITES[:20],
    observed=SITES[1:20:2],
    training_rows=1500,
    test_rows=600,
    members=60,
    case_members=500,
    recipe_changes={"epochs": 4, "residuals": "validation"},
)

# Ratios to the system `perfect`, at the full size and with the default recipe.
EXPECTED = (
    Expected("1lyr", "rmse", [20], 1.5, 1.9, variables=SITES[::2], average="sites"),
    Expected("sp", "rmse", [20], 1.15, 1.36, variables=SITES[::2], average="sites"),
    Expected("bamcafe-1lyr", "rmse", [20], high=1.25, variables=SITES[::2], average="sites"),
    Expected("bamcafe-sp", "rmse", [20], high=1.07, variables=SITES[::2], average="sites"),
    Expected("bamcafe-calibrated", "rmse", range(1, 61), high=1.02, average="sites"),
    Expected("bamcafe-calibrated", "crps", range(1, 61), high=1.03, average="sites"),
    Expected("bamcafe-calibrated", "coverage90", range(1, 61), 0.87, 0.93, average="sites"),
)


def run(
    *,
    seed: int | None,
    recipe: str | bc.Recipe = "auto",
    leads: Leads = None,
    client: Any = None,
    stages: Stages | None = None,
    reduced: bool = False,
) -> Outcome:
    """Run the experiment.

    Parameters
    ----------
    seed : int
    recipe : "auto", "paper" or Recipe
        "paper" also gives every system the authors' smoother, and leaves out the calibrated prior.
    leads : int or list of int, optional
        By default 1 to 100.
    client : dask.distributed.Client, optional
        For calibration and training.
    stages : Stages, optional
        Keeps each finished stage, so that the same call resumes.
    reduced : bool
        A smaller ring and a shorter record, which rank the systems in seconds.
    """
    setup = REDUCED if reduced else FULL
    twin = Twin(setup, seed, recipe, leads, client, stages)
    paper = twin.recipe.base == "paper"
    smoother: dict[str, Any] = {"dtype": "float32"} | ({"localization": 3, "taper": "boxcar"} if paper else {})
    ring: dict[str, Any] = {"sites": len(setup.variables), "dt": setup.perfect.dt}
    one_layer, sp = bc.models.Lorenz96(**ring), bc.models.Lorenz96SP(**ring)

    # SP keeps the authors' parameters, so that its scores compare with theirs. This fit is reported beside them.
    fast = twin.free_run("perfect", setup.perfect).drop_sel(variable=list(setup.variables))
    matched = bc.match_ou(fast, setup.step)

    twin.add_true_start("perfect-true-start")
    twin.add_model("perfect", setup.perfect, **smoother)
    for name, model in {"1lyr": one_layer, "sp": sp}.items():
        twin.free_run(name, model)
        twin.add_model(name, model, **smoother)
        twin.add_forecaster(f"bamcafe-{name}", model, **smoother)

    calibration = None
    if not paper:
        # Calibration makes up for a longer step too, so the prior keeps the step that it was calibrated with.
        start, parameters = one_layer.replace(dt=0.005), ["forcing", "damping", "advection", "noise_std"]
        calibration = twin.calibrate(start, parameters, setup.training_rows // 2, min(setup.members, 100), **smoother)
        calibrated = start.replace(**calibration["estimate"])
        twin.add_model("calibrated", calibrated, **smoother)
        twin.add_forecaster("bamcafe-calibrated", calibrated, **smoother)

    scores = twin.scores().drop_sel(system="calibrated", errors="ignore")
    entropy = twin.entropies([name for name in SYSTEMS if name in twin.trials and not name.startswith("perfect")])
    matches = {"v": (matched, (sp.fast_damping, sp.fast_mean, sp.fast_noise_std))}
    comparison = Comparison(
        verdicts(published.claims(twin, scores, entropy)), check(scores, EXPECTED), matches, reduced
    )
    return outcome(twin, scores, comparison, entropy, published.RMSE, calibration)
