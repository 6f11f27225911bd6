"""What Chen and Li (2021) say of the triad."""

import pandas as pd
import xarray as xr

from bamcafe_ext.experiments.expected import Claim
from bamcafe_ext.experiments.twin import Twin
from bamcafe_ext.report.formatting import spelled
from bamcafe_ext.report.twins.results import Entropies, ratio, skewness

SKEWNESS_OF_U2 = {"perfect": -0.581, "ou": -0.035, "bamcafe-ou": -0.366}  # at lead 80, from one start

_LONG = 40  # a lead by which the start is all but forgotten


def skewness_of_u2(twin: Twin) -> pd.DataFrame:
    """By system, at the longest lead that was probed: from the start that is drawn, and the mean over many starts."""
    cell = {"variable": "u2", "lead": twin.world.probed_leads[-1]}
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


def claims(twin: Twin, scores: xr.Dataset, entropy: Entropies) -> list[Claim]:
    return [
        *_climates(twin),
        *_samples(twin),
        _imperfect_tail(scores),
        _skewed_forecast(skewness_of_u2(twin)),
        _closer_distributions(entropy),
        _sources_of_spread(twin.trials["bamcafe-ou"]),
        _mean_is_too_sure(scores),
    ]


def _climates(twin: Twin) -> list[Claim]:
    skew = {name: skewness(twin.climates["perfect"].sel(variable=name)).item() for name in ("u1", "u2")}
    imperfect_skew = skewness(twin.climates["ou"].sel(variable="u2")).item()
    extreme = {name: run.sel(variable="u1").quantile(0.999).item() for name, run in twin.climates.items()}
    return [
        Claim(
            "The perfect model's u1 has a fat tail on one side, and its u2 is skewed.",
            "The skewness of u1 is above 1, and that of u2 below −0.3.",
            spelled(skew),
            [skew["u1"] > 1, skew["u2"] < -0.3],
        ),
        Claim(
            "The imperfect model's u1 is much too large, and its u2 is Gaussian.",
            "The 99.9% quantile of u1 is over twice the perfect model's, and the skewness of u2 is within ±0.15.",
            f"Quantile: {spelled(extreme, '.3g')}. Skewness: {spelled({'ou': imperfect_skew})}.",
            [extreme["ou"] > 2 * extreme["perfect"], abs(imperfect_skew) < 0.15],
        ),
    ]


def _samples(twin: Twin) -> list[Claim]:
    posterior = twin.posterior("bamcafe-ou")
    truth, path = twin.world.truth.sel(time=posterior["time"]), posterior["samples"].isel(member=0)
    sampled, mean = (values.std("time") / truth.std("time") for values in (path, posterior["smoothed_mean"]))
    peaks = {"path": path.sel(variable="u1").max().item(), "truth": truth.sel(variable="u1").max().item()}
    return [
        Claim(
            "A sampled path varies as the truth does, while the smoother mean is too smooth in u2 and u3.",
            "The path's standard deviations are within 20% of the truth's, and the mean's over 20% below them.",
            f"Path over truth: {spelled(sampled)}. Mean over truth: {spelled(mean)}.",
            [bool((abs(sampled - 1) <= 0.2).all()), bool((mean.sel(variable=["u2", "u3"]) < 0.8).all())],
        ),
        Claim(
            "The observations remove the imperfect model's instability from the sampled paths.",
            "A path's largest u1 is under twice the truth's.",
            spelled(peaks),
            [peaks["path"] < 2 * peaks["truth"]],
        ),
    ]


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


def _closer_distributions(entropy: Entropies) -> Claim:
    mean = entropy.mean.sel(system=["ou", "bamcafe-ou"]).mean("lead")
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
    checks = {lead: ok for lead, ok in ((first, share[first] > 0.5),) if lead <= 2}
    checks |= {lead: ok for lead, ok in ((last, share[last] < 0.5),) if lead >= _LONG}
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
