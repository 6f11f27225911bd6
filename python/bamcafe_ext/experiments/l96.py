"""The two-layer Lorenz 96 experiment of Chen and Li (2021), section 3.2, with their claims, and a calibrated prior."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

import bamcafe_ext as bc
from bamcafe_ext._runtime.stages import Stages
from bamcafe_ext.experiments.expected import Claim, Expected, check, verdicts
from bamcafe_ext.experiments.twin import Leads, Twin
from bamcafe_ext.report.formatting import spelled
from bamcafe_ext.report.twins.l96 import SYSTEMS, outcome
from bamcafe_ext.report.twins.results import Entropies, Setup, by_sites, decorrelation_time, ratio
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

DECORRELATION_TIME = 0.76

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

_PRIORS = ["1lyr", "sp"]
_NETWORKS = ["bamcafe-1lyr", "bamcafe-sp"]
_ONE_UNIT = 20  # the lead of one time unit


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
    smoother: dict[str, Any] = {"dtype": "float32"} | (
        {"localization": 3, "taper": "boxcar"} if paper else {"localization": 4}
    )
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
        members = min(setup.members, 100)
        calibration = twin.calibrate(start, parameters, setup.training_rows // 2, members=members, **smoother)
        calibrated = start.replace(**calibration["estimate"])
        twin.add_model("calibrated", calibrated, **smoother)
        twin.add_forecaster("bamcafe-calibrated", calibrated, **smoother)

    scores = twin.scores().drop_sel(system="calibrated", errors="ignore")
    entropy = twin.entropies([name for name in SYSTEMS if name in twin.trials and not name.startswith("perfect")])
    matches = {"v": (matched, (sp.fast_damping, sp.fast_mean, sp.fast_noise_std))}
    comparison = Comparison(verdicts(_claims(twin, scores, entropy)), check(scores, EXPECTED), matches, reduced)
    return outcome(twin, scores, comparison, entropy, RMSE, calibration)


def _claims(twin: Twin, scores: xr.Dataset, entropy: Entropies) -> Iterator[Claim]:
    means = by_sites(scores, twin.setup.observed)
    yield from _climates(twin)
    yield _networks_beat_priors(means)
    yield _close_to_perfect(means)
    yield _skilful_for_one_unit(scores, twin.truth_std)
    yield _observed_sites_lead(means)
    yield from _uncertainty(means, entropy)
    yield from _validation_error(twin, means)
    yield Claim(
        "400 time units are enough to train on.",
        "Skill against the length of the record.",
        "One run has one length. benchmarks/record_length.py measures it.",
    )


def _climates(twin: Twin) -> Iterator[Claim]:
    runs = {name: run.sel(variable=list(twin.setup.variables)) for name, run in twin.climates.items()}
    time = decorrelation_time(runs["perfect"], twin.setup.step)
    std = {name: run.std().item() for name, run in runs.items()}
    values = {name: run[::10].values.ravel() for name, run in runs.items()}
    entropy = {name: bc.relative_entropy(values["perfect"], values[name]) for name in _PRIORS}
    yield Claim(
        f"The slow variables' decorrelation time is {DECORRELATION_TIME}.",
        "∫|ACF| over 5 time units is within 10% of it.",
        f"{time:.2f}",
        [abs(time / DECORRELATION_TIME - 1) <= 0.1],
    )
    yield Claim(
        "1LYR's amplitudes are too large, and SP is the better model.",
        "1LYR's standard deviation is over 1.1 times the perfect model's, and SP's climate is the nearer.",
        f"Standard deviation: {spelled(std)}. Relative entropy: {spelled(entropy, '.3f')}.",
        [std["1lyr"] > 1.1 * std["perfect"], entropy["sp"] < entropy["1lyr"]],
    )


def _networks_beat_priors(means: xr.Dataset) -> Claim:
    # Once the perfect model has lost the truth, the order of two correlations is chance.
    predictable = means["corr"].sel(system="perfect").values > 0.3
    shares = {}
    for prior, network in zip(_PRIORS, _NETWORKS, strict=True):
        gain = means.sel(system=network, drop=True) - means.sel(system=prior, drop=True)
        wins = [*(gain["rmse"].values.ravel() < 0), *(gain["corr"].values[predictable] > 0)]
        shares[network] = sum(wins) / len(wins)
    return Claim(
        "Each network beats its own imperfect model in almost all scores.",
        "It wins 90% of the RMSEs and correlations, by lead and kind of site. A correlation counts while the perfect "
        "model's is above 0.3.",
        f"Share won: {spelled(shares, '.0%')}.",
        [share >= 0.9 for share in shares.values()],
    )


def _close_to_perfect(means: xr.Dataset) -> Claim:
    cell = {"sites": "unobserved", "lead": _ONE_UNIT, "system": _NETWORKS}
    paper = ratio(RMSE).sel(cell)
    text = "The networks come close to the perfect model."
    test = f"At lead 20 and unobserved sites, the RMSE ratio is at most 0.05 above the paper's ({spelled(paper)})."
    if _ONE_UNIT not in means["lead"]:
        return Claim(text, test)
    ours = ratio(means["rmse"]).sel(cell)
    return Claim(text, test, spelled(ours, ".3f"), list(ours.values <= paper.values + 0.05))


def _skilful_for_one_unit(scores: xr.Dataset, std: float) -> Claim:
    text = "Useful prediction lasts for more than one time unit."
    test = "At lead 20, the networks' RMSE is below the truth's standard deviation, and their correlation above 0.5."
    if _ONE_UNIT not in scores["lead"]:
        return Claim(text, test)
    at = scores.sel(lead=_ONE_UNIT, system=["perfect", *_NETWORKS]).mean("variable")
    measured = f"RMSE: {spelled(at['rmse'])}, against {std:.2f}. Correlation: {spelled(at['corr'])}."
    return Claim(text, test, measured, [*(at["rmse"].values[1:] < std), *(at["corr"].values[1:] > 0.5)])


def _observed_sites_lead(means: xr.Dataset) -> Claim:
    text, test = "Observed sites are forecast better at short leads.", "Their RMSE is the lower at lead 1 or 2."
    if (lead := means["lead"].min().item()) > 2:
        return Claim(text, test)
    rmse = means["rmse"].sel(lead=lead, system=_NETWORKS)
    share = rmse.sel(sites="observed") / rmse.sel(sites="unobserved")
    return Claim(text, test, f"Observed over unobserved at lead {lead}: {spelled(share)}.", list(share.values < 1))


def _uncertainty(means: xr.Dataset, entropy: Entropies) -> Iterator[Claim]:
    case, mean = (values.sel(system=[*_PRIORS, *_NETWORKS]).mean(["lead", "variable"]) for values in entropy)
    yield Claim(
        "The networks' forecast distributions are nearer to the perfect model's than their priors' are.",
        "The relative entropy is lower, in the mean over many starts, the leads and the sites.",
        f"Many starts: {spelled(mean, '.3f')}. The start that is drawn: {spelled(case, '.3f')}.",
        list(mean.sel(system=_NETWORKS).values < mean.sel(system=_PRIORS).values),
    )
    spread = means["spread"].sel(sites="unobserved", system=["bamcafe-sp", "bamcafe-1lyr", "1lyr"]).mean("lead")
    yield Claim(
        "At unobserved sites, the network from 1LYR is a little less sure than that from SP, and surer than 1LYR.",
        "The spreads are in that order, in the mean over leads.",
        spelled(spread),
        list(spread.diff("system").values > 0),
    )
    share = ratio(means["spread"]).sel(system="bamcafe-sp")
    yield Claim(
        "The network from SP has almost the perfect model's spread.",
        "The ratio is within 10% of 1 at every lead, for each kind of site.",
        f"{share.min().item():.2f} to {share.max().item():.2f}",
        list((abs(share - 1) <= 0.1).all("lead").values),
    )


def _validation_error(twin: Twin, means: xr.Dataset) -> Iterator[Claim]:
    errors = by_sites(twin.trials["bamcafe-sp"]["validation_error"], twin.setup.observed)
    share = errors / means["spread"].sel(system="perfect-true-start")
    parts = {"Below lead 10": share.sel(lead=slice(9)), "From lead 10": share.sel(lead=slice(10, None))}
    parts = {name: part for name, part in parts.items() if part.size}
    yield Claim(
        "The validation error of the network from SP follows the perfect ensemble's spread from the true state.",
        "The ratio is within 20% of 1, both below lead 10 and from there on.",
        " ".join(f"{name}: {part.min().item():.2f} to {part.max().item():.2f}." for name, part in parts.items()),
        [bool((abs(part - 1) <= 0.2).all()) for part in parts.values()],
    )
    yield _levels_off(errors, twin.truth_std)
    mean = errors.mean("lead")
    yield Claim(
        "That validation error is slightly larger at unobserved sites.",
        "It is larger, in the mean over leads.",
        spelled(mean, ".3f"),
        [bool(mean.sel(sites="unobserved") > mean.sel(sites="observed"))],
    )


def _levels_off(errors: xr.DataArray, std: float) -> Claim:
    text = "That validation error levels off at the truth's standard deviation."
    test = "It is within 10% of it at the longest lead, if that is 60 or more."
    if errors["lead"].max() < 60:
        return Claim(text, test)
    last = errors.isel(lead=-1)
    return Claim(text, test, f"{spelled(last)}, against {std:.2f}", list(abs(last.values / std - 1) <= 0.1))
