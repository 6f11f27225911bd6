"""The intermittent triad experiment of Chen and Li (2021), section 3.3, with their claims."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pandas as pd
import xarray as xr

import bamcafe_ext as bc
from bamcafe_ext._runtime.stages import Stages
from bamcafe_ext.experiments.expected import Claim, Expected, check, verdicts
from bamcafe_ext.experiments.twin import Leads, Twin
from bamcafe_ext.report.formatting import spelled
from bamcafe_ext.report.twins.results import Setup, ratio, skewness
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

SKEWNESS_OF_U2 = {"perfect": -0.581, "ou": -0.035, "bamcafe-ou": -0.366}  # at lead 80, from one start
_LONG = 40  # a lead by which the start is all but forgotten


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

    scores, skews = twin.scores(), _skewness_of_u2(twin)
    comparison = Comparison(verdicts(_claims(twin, scores, skews)), check(scores, EXPECTED), matches, reduced)
    return outcome(twin, scores, comparison, skews)


def _skewness_of_u2(twin: Twin) -> pd.DataFrame:
    """By system, at the longest lead that was probed: from the start that is drawn, and the mean over many starts."""
    cell = {"variable": "u2", "lead": twin.probed_leads[-1]}
    rows = {
        name: {
            "lead": cell["lead"],
            "one start": skewness(twin.case(name).sel(cell)).item(),
            "many starts": skewness(twin.probes(name).sel(cell), "member").mean().item(),
            "paper (lead 80)": SKEWNESS_OF_U2.get(name, float("nan")),
        }
        for name in twin.trials
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("system")


def _claims(twin: Twin, scores: xr.Dataset, skews: pd.DataFrame) -> Iterator[Claim]:
    yield from _climates(twin)
    yield from _samples(twin)
    yield _imperfect_tail(scores)
    yield _skewed_forecast(skews)
    yield _closer_distributions(twin)
    yield _sources_of_spread(twin.trials["bamcafe-ou"])
    yield _mean_is_too_sure(scores)


def _climates(twin: Twin) -> Iterator[Claim]:
    skew = {name: skewness(twin.climates["perfect"].sel(variable=name)).item() for name in ("u1", "u2")}
    imperfect_skew = skewness(twin.climates["ou"].sel(variable="u2")).item()
    extreme = {name: run.sel(variable="u1").quantile(0.999).item() for name, run in twin.climates.items()}
    yield Claim(
        "The perfect model's u1 has a fat tail on one side, and its u2 is skewed.",
        "The skewness of u1 is above 1, and that of u2 below −0.3.",
        spelled(skew),
        [skew["u1"] > 1, skew["u2"] < -0.3],
    )
    yield Claim(
        "The imperfect model's u1 is much too large, and its u2 is Gaussian.",
        "The 99.9% quantile of u1 is over twice the perfect model's, and the skewness of u2 is within ±0.15.",
        f"Quantile: {spelled(extreme, '.3g')}. Skewness: {spelled({'ou': imperfect_skew})}.",
        [extreme["ou"] > 2 * extreme["perfect"], abs(imperfect_skew) < 0.15],
    )


def _samples(twin: Twin) -> Iterator[Claim]:
    posterior = twin.posterior("bamcafe-ou")
    truth, path = twin.truth.sel(time=posterior["time"]), posterior["samples"].isel(member=0)
    sampled, mean = (values.std("time") / truth.std("time") for values in (path, posterior["smoothed_mean"]))
    peaks = {"path": path.sel(variable="u1").max().item(), "truth": truth.sel(variable="u1").max().item()}
    yield Claim(
        "A sampled path varies as the truth does, while the smoother mean is too smooth in u2 and u3.",
        "The path's standard deviations are within 20% of the truth's, and the mean's over 20% below them.",
        f"Path over truth: {spelled(sampled)}. Mean over truth: {spelled(mean)}.",
        [bool((abs(sampled - 1) <= 0.2).all()), bool((mean.sel(variable=["u2", "u3"]) < 0.8).all())],
    )
    yield Claim(
        "The observations remove the imperfect model's instability from the sampled paths.",
        "A path's largest u1 is under twice the truth's.",
        spelled(peaks),
        [peaks["path"] < 2 * peaks["truth"]],
    )


def _imperfect_tail(scores: xr.Dataset) -> Claim:
    text = "The imperfect model's forecast of u1 grows a far too fat tail, and the network's does not."
    test = "At the longest lead (40 or more), the spread ratio is over 1.5 for ou, and 0.8 to 1.3 for the network."
    if scores["lead"].max() < _LONG:
        return Claim(text, test)
    share = ratio(scores["spread"]).isel(lead=-1).sel(variable="u1", system=["ou", "bamcafe-ou"])
    imperfect, network = share.values
    return Claim(text, test, spelled(share, ".3g"), [imperfect > 1.5, 0.8 <= network <= 1.3])


def _skewed_forecast(table: pd.DataFrame) -> Claim:
    text = f"The network's forecast of u2 keeps the skewness that ou lacks ({spelled(SKEWNESS_OF_U2)})."
    test = "At the longest lead (40 or more) and over many starts, it is below −0.15, and ou's is within ±0.15."
    if table["lead"].max() < _LONG:
        return Claim(text, test)
    one, many = (table.loc[list(SKEWNESS_OF_U2), key].to_dict() for key in ("one start", "many starts"))
    measured = f"Many starts: {spelled(many)}. The start that is drawn: {spelled(one)}."
    return Claim(text, test, measured, [many["bamcafe-ou"] < -0.15 and abs(many["ou"]) < 0.15])


def _closer_distributions(twin: Twin) -> Claim:
    mean = twin.entropies(["ou", "bamcafe-ou"]).mean.mean("lead")
    rows = {name: mean.sel(variable=name) for name in ("u1", "u2")}
    return Claim(
        "The network's densities of u1 and u2 are nearer to the perfect model's than the imperfect model's are.",
        "The relative entropy is lower for each, in the mean over many starts and the leads.",
        " ".join(f"{name}: {spelled(row, 'z.3f')}." for name, row in rows.items()),
        [bool(row.sel(system="bamcafe-ou") < row.sel(system="ou")) for row in rows.values()],
    )


def _sources_of_spread(trial: xr.Dataset) -> Claim:
    between, within = (trial[key].sel(variable="u2") ** 2 for key in ("component_spread", "validation_error"))
    share = (between / (between + within)).to_series()
    first, last = share.index[0], share.index[-1]
    checks = {first: share[first] > 0.5} if first <= 2 else {}
    checks |= {last: share[last] < 0.5} if last >= _LONG else {}
    text = "The spread comes from the differences between components at short leads, and from residuals at long ones."
    test = "The components' share of the variance of u2 is over half at lead 1 or 2, and under half from lead 40."
    if not checks:
        return Claim(text, test)
    return Claim(text, test, spelled({f"lead {lead}:": share[lead] for lead in checks}, ".0%"), list(checks.values()))


def _mean_is_too_sure(scores: xr.Dataset) -> Claim:
    text = "A network trained on the smoother mean strongly underestimates the uncertainty."
    test = "At the longest lead (40 or more), its spread ratio in u3 is under 0.6, and 0.8 to 1.2 from samples."
    if scores["lead"].max() < _LONG:
        return Claim(text, test)
    share = ratio(scores["spread"]).isel(lead=-1)
    mean, sampled = (share.sel(system=name) for name in ("bamcafe-ou-mean", "bamcafe-ou"))
    checks = [mean.sel(variable="u3").item() < 0.6 and 0.8 <= sampled.sel(variable="u3").item() <= 1.2]
    return Claim(text, test, f"From the mean: {spelled(mean)}. From samples: {spelled(sampled)}.", checks)
