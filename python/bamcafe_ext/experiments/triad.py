"""The intermittent triad experiment of Chen and Li (2021), section 3.3."""

from dataclasses import replace
from typing import Any

import bamcafe_ext as bc
from bamcafe_ext.experiments.claims import triad as published
from bamcafe_ext.experiments.expected import Expected, check, verdicts
from bamcafe_ext.experiments.twin import Leads, Setup, Stages, Twin
from bamcafe_ext.report.twins.sections import Comparison, Outcome
from bamcafe_ext.report.twins.triad import outcome

LEADS = 80

FULL = Setup(
    name="triad",
    perfect=bc.models.Triad(),
    variables=["u1", "u2", "u3"],
    observed=["u1"],
    error_std=0.2,
    step=0.05,
    training_rows=16000,
    test_rows=1600,
    longest_lead=LEADS,
    start_every=2,
    case_start=50,  # t = 805
    case_variables=["u1", "u2", "u3"],
)
REDUCED = replace(
    FULL,
    training_rows=4000,
    test_rows=800,
    start_every=5,
    case_start=20,
    members=100,
    recipe_changes={"epochs": 8, "residuals": "validation"},
)

# Ratios to the system `perfect`, at the full size and with the default recipe.
EXPECTED = (
    Expected("bamcafe-ou", "crps", [2, 10, 20, 80], high=1.02, average="all"),
    Expected("bamcafe-ou", "crps", [2, 10, 20, 80], high=1.08),
    Expected("bamcafe-ou", "coverage90", [2, 10, 20, 80], low=0.82),
    Expected("ou", "spread", [80], low=1.5, variables=["u1"]),
    Expected("bamcafe-ou", "spread", [80], 0.8, 1.3, variables=["u1"]),
    Expected("bamcafe-ou", "spread", [80], 0.8, 1.2, variables=["u3"]),
    Expected("bamcafe-ou-mean", "spread", [80], high=0.6, variables=["u3"]),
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
        "paper" also gives every system the authors' smoother.
    leads : int or list of int, optional
        By default 1 to 80.
    client : dask.distributed.Client, optional
        For training.
    stages : Stages, optional
        Keeps each finished stage, so that the same call resumes.
    reduced : bool
        A shorter record, which ranks the systems in seconds.
    """
    setup = REDUCED if reduced else FULL
    twin = Twin(setup, seed, recipe, leads, client, stages)
    smoother: dict[str, Any] = {"method": "perturbed"} if twin.recipe.base == "paper" else {}
    imperfect = bc.models.TriadOU()

    # The imperfect model keeps the authors' parameters, so that it is the paper's. This fit is reported beside them.
    climate = twin.free_run("perfect", setup.perfect, members=16)
    authors = {f"u{k}": [imperfect.parameters[f"{key}{k}"] for key in ("damping", "mean", "sigma")] for k in (2, 3)}
    matches = {name: (bc.match_ou(climate.sel(variable=name), setup.step), values) for name, values in authors.items()}
    twin.free_run("ou", imperfect, members=16)

    twin.add_model("perfect", setup.perfect, **smoother)
    twin.add_model("ou", imperfect, **smoother)
    twin.add_forecaster("bamcafe-ou", imperfect, **smoother)
    twin.add_forecaster("bamcafe-ou-mean", imperfect, replace(twin.recipe, train_on="mean"), **smoother)

    scores = twin.scores()
    claims = verdicts(published.claims(twin, scores, twin.entropies(["ou", "bamcafe-ou"])))
    comparison = Comparison(claims, check(scores, EXPECTED), matches, reduced)
    return outcome(twin, scores, comparison, published.skewness_of_u2(twin))
