"""The page of the gyre experiment."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd
import xarray as xr

from bamcafe_ext._runtime.arguments import listed
from bamcafe_ext._runtime.provenance import VERSION
from bamcafe_ext.models import DoubleGyre
from bamcafe_ext.report.figures.maps import maps
from bamcafe_ext.report.figures.scores import skill
from bamcafe_ext.report.maps import sliding_maps
from bamcafe_ext.report.page import Facts, Picture, Report, Section, Table
from bamcafe_ext.report.twins.sections import PERFECT, Outcome

_SYSTEMS = {
    "perfect": PERFECT,
    "physics": "The wrong model's own ensemble, started from its own filter.",
    "network": "The network that learned from the wrong model's smoother, in the training period.",
    "bamcafe": "The default forecast from the wrong model, which blends the last two.",
}
_REDUCED = (
    "This is the reduced size: a coarse basin and a short record. Its scores do not compare with the full size's."
)


@dataclass(frozen=True, kw_only=True)
class Basin:
    """The sizes of the experiment. A row is one observation time."""

    perfect: DoubleGyre
    seen: int  # values in a row
    training_rows: int
    test_rows: int
    start_every: int  # rows
    members: int
    step: float = 25  # between rows, so that the leads reach as far as the eddies can be foreseen
    error_std: float = 2
    # An ocean model is often damped far more than the sea, to keep it stable, and driven by smoothed winds.
    friction_factor: float = 10
    wind_factor: float = 0.7
    # So damped, its ensemble would collapse and be no rival. With this noise, its filter's spread is about its error.
    noise_std: float = 0.15

    @property
    def wrong(self) -> DoubleGyre:
        friction, wind = self.friction_factor * self.perfect.friction, self.wind_factor * self.perfect.wind
        return self.perfect.replace(friction=float(f"{friction:.12g}"), wind=wind, noise_std=self.noise_std)


def outcome(
    basin: Basin, record: xr.Dataset, trials: xr.Dataset, scores: xr.Dataset, seed: int, seconds: Mapping[str, float]
) -> Outcome:
    """`trials` has each system's scores by start, its maps of the CRPS, and its forecast from the first start."""
    pooled = scores.isel(variable=0, drop=True)
    sections = [
        Section("Systems", [Facts(_SYSTEMS)]),
        _ocean(basin, record, trials),
        _skill(basin, trials, scores),
        _settings(basin, trials, seed, seconds),
    ]
    opening = (
        f"A wind-driven ocean is forecast from {basin.seen} scattered, noisy values a row, with a model that has "
        f"{basin.friction_factor:g} times the true friction and {basin.wind_factor:.0%} of the true wind. "
        "It has noise to allow for that."
    )
    cautions, credit = [_REDUCED] * (scores.attrs["size"] == "reduced"), f"bamcafe-ext {VERSION}, seed {seed}."
    report = Report("The double gyre", [opening, _verdict(pooled)], cautions, sections, credit)
    figures = {block.name: block.figure for part in sections for block in part.blocks if isinstance(block, Picture)}
    shown = pooled["over_physics"].isel(lead=sorted({0, pooled.sizes["lead"] // 2, pooled.sizes["lead"] - 1}))
    summary = shown.to_pandas().rename(columns="CRPS / physics, lead {}".format).rename_axis(columns=None)
    summary["90% coverage"] = pooled["coverage90"].mean("lead").to_series()
    return Outcome(scores, report, figures, summary.round(3))


def _verdict(scores: xr.Dataset) -> str:
    ours = scores.sel(system="bamcafe")
    better, worse = ours["over_physics_upper"] < 1, ours["over_physics_lower"] > 1
    found = {"better than": better, "not clearly different from": ~better & ~worse, "worse than": worse}
    return " ".join(
        f"At {_leads(ours['lead'][where])}, the forecast is {words} the wrong model's own ensemble: its CRPS is "
        f"{_range(ours['over_physics'][where])} times that, and {_range(ours['over_perfect'][where])} times the "
        "perfect model's."
        for words, where in found.items()
        if where.any()
    )


def _leads(leads: xr.DataArray) -> str:
    return f"lead{'s' * (len(leads) > 1)} {listed(leads.values.tolist(), 20)}"


def _range(values: xr.DataArray) -> str:
    return " to ".join(dict.fromkeys(f"{end:.2f}" for end in (values.min().item(), values.max().item())))


def _ocean(basin: Basin, record: xr.Dataset, trials: xr.Dataset) -> Section:
    now, leads = record.isel(time=basin.training_rows), trials["lead"]
    later = record["truth"].isel(time=basin.training_rows + leads).drop_vars("time")
    ours = trials.sel(system="bamcafe")
    truth = later.sel(y=ours["y"], x=ours["x"])
    quantities = [
        ("True ψ", truth, "difference"),
        ("Mean of the forecast", ours["case_mean"], "difference"),
        ("Size of its error", abs(ours["case_mean"] - truth), "size"),
        ("Its standard deviation", ours["case_std"], "size"),
    ]
    places = now[["seen_y", "seen_x"]].to_dataarray().values.T
    seen = maps({"Stream function ψ": now["truth"].drop_vars("time")}, "difference", points=places)
    caption = (
        f"The truth at the end of the training period. The dots are that row's observations, which have an error of "
        f"{basin.error_std:g}. The water flows along the contours of ψ, clockwise round a high."
    )
    forecast = sliding_maps(quantities, "The forecast from that time.", _labels(basin, leads), "forecast")
    images = [image for ax in forecast.figure.axes for image in ax.images]
    for left, right in (images[:2], images[2:]):  # each pair is there to be compared
        right.set_clim(*left.get_clim())
    return Section("One forecast", [Picture(seen, caption, name="observations"), forecast])


def _skill(basin: Basin, trials: xr.Dataset, scores: xr.Dataset) -> Section:
    metrics = ["crps", "rmse", "spread", "coverage90"]
    lower, upper = (xr.Dataset({name: scores[f"{name}_{end}"] for name in metrics}) for end in ("lower", "upper"))
    curves = skill(scores, metrics, lower=lower, upper=upper, lead_unit=f"rows of {basin.step:g} time units")
    crps = trials["crps_map"]
    ours, theirs = crps.sel(system="bamcafe"), crps.sel(system="physics")
    gains = [("CRPS of physics", theirs, "size"), ("Share of it that bamcafe saves", 1 - ours / theirs, "skill")]
    return Section(
        "Skill",
        [
            f"The scores are against the truth, over all points inside the walls and {trials.sizes['init']} starts. "
            "The 95% intervals come from resampling blocks of starts.",
            Table(_intervals(scores, "over_physics"), "CRPS over that of the wrong model's own ensemble."),
            Table(_intervals(scores, "over_perfect"), "CRPS over that of the perfect model."),
            Picture(curves, "The scores against lead.", name="skill"),
            sliding_maps(gains, "Where the forecast gains, over all starts.", _labels(basin, crps["lead"]), "gain"),
        ],
    )


def _intervals(scores: xr.Dataset, name: str) -> pd.DataFrame:
    table = scores[[name, f"{name}_lower", f"{name}_upper"]].isel(variable=0, drop=True).to_dataframe()
    texts = table.apply(lambda row: "{:.3f} ({:.3f} to {:.3f})".format(*row), axis=1).unstack("system")
    return texts[[system for system in _SYSTEMS if system != name.removeprefix("over_")]].rename_axis(columns=None)


def _labels(basin: Basin, leads: xr.DataArray) -> dict[int, str]:
    return {lead: f"Lead {lead}, or {lead * basin.step:g} time units" for lead in leads.values.tolist()}


def _settings(basin: Basin, trials: xr.Dataset, seed: int, seconds: Mapping[str, float]) -> Section:
    starts = trials["init"].values
    facts = {
        "Truth": repr(basin.perfect),
        "Wrong model": repr(basin.wrong),
        "Time between rows": basin.step,
        "Rows": f"{basin.training_rows:,} for training, then {basin.test_rows:,} for the test",
        "Starts": f"{len(starts)}, from t = {starts[0]:g} to {starts[-1]:g}",
        "Members": basin.members,
        "Seed": seed,
    }
    times = pd.DataFrame({"Seconds": pd.Series({**seconds, "all stages": sum(seconds.values())})})
    table = Table(times.rename_axis("Stage").round(1), "The wall time of each stage, when it was computed.")
    return Section("Set-up and time", [Facts(facts), table])
