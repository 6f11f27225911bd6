"""A twin experiment on the double gyre: scattered observations, and a model with the wrong friction and wind."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import bamcafe_ext as bc
from bamcafe_ext._runtime.cluster import require_client
from bamcafe_ext._runtime.progress import progress
from bamcafe_ext._runtime.provenance import attributes
from bamcafe_ext._runtime.seeds import Purpose, generator, resolve_seed
from bamcafe_ext._runtime.stages import Stages
from bamcafe_ext.experiments.twin import Leads, checked_leads, seed_for
from bamcafe_ext.forecasting.forecaster import fitted_of
from bamcafe_ext.forecasting.physics import Physics
from bamcafe_ext.forecasting.source import Source
from bamcafe_ext.learning.recipe import as_recipe
from bamcafe_ext.observing.observations import record_of
from bamcafe_ext.report.twins.gyre import Basin, outcome
from bamcafe_ext.report.twins.sections import Outcome
from bamcafe_ext.verification import bootstrap
from bamcafe_ext.verification.cells import Scores, score_ensemble, score_mixture

LEADS = 20

# The published basin at half its resolution, which needs more friction and allows twice the step.
FULL = Basin(
    perfect=bc.models.DoubleGyre(65, friction=2e-11, dt=2.5),
    seen=300,
    training_rows=600,
    test_rows=610,
    start_every=10,
    members=40,
)
REDUCED = Basin(
    perfect=bc.models.DoubleGyre(33, friction=1e-10, dt=5),
    seen=100,
    training_rows=300,
    test_rows=260,
    start_every=10,
    members=24,
)

_USUAL_LEADS = (1, 2, 5, 10, 15, 20)
_SETTLING_ROWS = 150  # for a filter that starts from the climate


def run(
    *,
    seed: int | None,
    recipe: str | bc.Recipe = "auto",
    leads: Leads = None,
    client: Any = None,
    stages: Stages | None = None,
    reduced: bool = False,
) -> Outcome:
    """Run the experiment. The arguments are those of `triad.run`, but `leads` go up to 20 and the
    recipe cannot be the paper's.

    The scores are pooled over the basin, as the one variable ``psi``, and each has a 95% interval.
    """
    basin, seed, recipe = REDUCED if reduced else FULL, resolve_seed(seed), as_recipe(recipe)
    if recipe.base == "paper":
        raise ValueError("The paper's recipe has one network for all variables, which cannot read a basin. Use 'auto'.")
    leads, client = checked_leads(_USUAL_LEADS if leads is None else leads, LEADS), require_client(client)
    stages = Stages() if stages is None else stages
    record = stages.dataset("truth", lambda: _record(basin, seed))
    settings: dict[str, Any] = {"members": basin.members, "dtype": "float32", "seed": seed_for(seed, "forecasts")}

    def perfect() -> xr.Dataset:
        forecaster = bc.Forecaster(basin.perfect, leads, source="physics", lag=0, **settings)
        forecaster.fit(_observations(basin, record, basin.training_rows - _SETTLING_ROWS, basin.training_rows))
        return _trial(basin, record, forecaster, {"perfect": fitted_of(forecaster).source})

    def wrong() -> xr.Dataset:
        forecaster = bc.Forecaster(basin.wrong, leads, source="blend", recipe=recipe, **settings)
        source = fitted_of(forecaster.fit(_observations(basin, record, 0, basin.training_rows), client=client)).source
        return _trial(basin, record, forecaster, source.parts() | {"bamcafe": source})

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The forecast cannot explain")  # a twin has no bad values to correct
        trials = xr.concat([stages.dataset("perfect", perfect), stages.dataset("wrong model", wrong)], "system")
    scores = _scores(trials, basin, seed).assign_attrs(recipe=recipe.base, size="reduced" if reduced else "full")
    return outcome(basin, record, trials, scores, seed, stages.seconds)


def _record(basin: Basin, seed: int) -> xr.Dataset:
    """The ``truth`` (time, y, x), and noisy values of it at points that are drawn anew for each row."""
    rows, points = basin.training_rows + basin.test_rows, basin.perfect.points
    run = bc.simulate(basin.perfect, duration=basin.step * rows, save_every=basin.step, seed=seed_for(seed, "truth"))
    truth = bc.as_field(run.isel(member=0).drop_attrs(), "psi").astype(np.float32)
    rng = np.random.default_rng(seed_for(seed, "errors"))
    y, x = rng.integers(1, points - 1, (2, rows + 1, basin.seen))
    values = truth.values[np.arange(rows + 1)[:, None], y, x] + rng.normal(0, basin.error_std, y.shape)
    seen = {"seen_y": y, "seen_x": x, "value": values}
    return xr.Dataset({"truth": truth} | {name: (("time", "point"), each) for name, each in seen.items()})


def _observations(basin: Basin, record: xr.Dataset, after: int, last: int | None = None) -> bc.Observations:
    rows = record[["seen_y", "seen_x", "value"]].isel(time=slice(max(after, 0) + 1, last and last + 1))
    table: pd.DataFrame = rows.to_dataframe().reset_index("time").rename(columns={"seen_y": "y", "seen_x": "x"})
    return bc.Observations.scattered(table, field="psi", error_std=basin.error_std)


def _trial(basin: Basin, record: xr.Dataset, forecaster: bc.Forecaster, sources: Mapping[str, Source]) -> xr.Dataset:
    """Follow the test period, and score each of the `sources` from the same ensembles.

    All their draws would take gigabytes, so a start leaves only its means over the basin and its share of the maps.
    """
    present, leads, points = fitted_of(forecaster).present, np.array(forecaster.leads), basin.perfect.points
    later = present.filled(present.later_rows(record_of(_observations(basin, record, basin.training_rows))))
    counts = np.arange(0, basin.test_rows - LEADS + 1, basin.start_every)
    inside = np.array(forecaster.variables).reshape(points, points)[1:-1, 1:-1].ravel().tolist()
    truth = record["truth"].isel(y=slice(1, -1), x=slice(1, -1))
    pooled = np.empty((4, len(sources), len(counts), len(leads)))
    maps = np.zeros((3, len(sources), len(leads), len(inside)))
    with progress("Forecasting") as report:
        for number, start in enumerate(present.follow(later, counts, report)):
            outcomes = truth.values[basin.training_rows + counts[number] + leads].ravel().astype(float)
            for system, source in enumerate(sources.values()):
                draws = source.draws(start, inside).swapaxes(1, 2).reshape(len(outcomes), -1)
                found = _scored(source, draws, outcomes)
                parts = [found.crps, (found.mean - outcomes) ** 2, found.variance, found.covered, found.mean]
                crps, _, variance, _, mean = fields = np.reshape(parts, (len(parts), len(leads), -1))
                pooled[:, system, number] = fields[:4].mean(axis=2)
                maps[0, system] += crps / len(counts)
                if number == 0:
                    maps[1:, system] = mean, variance**0.5
    by_start = dict(zip(("crps", "squared_error", "variance", "covered"), pooled, strict=True))
    by_site = dict(
        zip(("crps_map", "case_mean", "case_std"), maps.reshape(*maps.shape[:3], points - 2, -1), strict=True)
    )
    starts = record["time"].values[basin.training_rows + counts]
    return xr.Dataset(
        {name: (("system", "init", "lead"), values) for name, values in by_start.items()}
        | {name: (("system", "lead", "y", "x"), values) for name, values in by_site.items()},
        {"system": list(sources), "init": starts, "lead": leads, "y": truth["y"], "x": truth["x"]},
    )


def _scored(source: Source, draws: np.ndarray, outcomes: np.ndarray) -> Scores:
    """A model's members are a random sample, and are not charged for being few. Any other draws are the forecast."""
    exact = np.zeros(len(outcomes))
    if isinstance(source, Physics):
        return score_ensemble(draws, outcomes, exact)
    return score_mixture(
        draws.astype(float), np.broadcast_to(0.0, (1, *draws.shape)), np.zeros((1, 1)), outcomes, exact, 1
    )


def _scores(trials: xr.Dataset, basin: Basin, seed: int) -> xr.Dataset:
    """Over (system, lead, variable). Neighbouring points and starts err together, so blocks of starts are drawn."""
    mean = trials[["crps", "squared_error", "variance", "covered"]].mean("init")
    scores = xr.Dataset({"rmse": mean["squared_error"] ** 0.5, "crps": mean["crps"]})
    scores = scores.assign(spread=mean["variance"] ** 0.5, coverage90=mean["covered"])
    references = {"over_physics": "physics", "over_perfect": "perfect"}
    scores = scores.assign(
        {name: mean["crps"] / mean["crps"].sel(system=of, drop=True) for name, of in references.items()}
    )
    ends: list[dict[str, np.ndarray]] = []
    for lead in trials["lead"].values.tolist():
        at = trials.sel(lead=lead).transpose("init", "system", ...)
        crps, errors = at["crps"].values, at["squared_error"].values ** 0.5
        starts = Scores(errors, at["variance"].values, crps, crps, at["covered"].values)
        resamples = bootstrap.Resamples.of(crps, lead / basin.start_every, generator(seed, Purpose.BOOTSTRAP, lead))
        ends.append({})
        for name, of in references.items():
            unit = np.broadcast_to(at["crps"].sel(system=[of]).values, crps.shape)
            ends[-1] |= bootstrap.bounds(starts, np.zeros_like(crps), unit, resamples)
            ends[-1][name] = ends[-1]["crps_ratio"]
    for name in list(map(str, scores)):
        for end, values in zip(("lower", "upper"), np.stack([each[name] for each in ends], axis=2), strict=True):
            scores[f"{name}_{end}"] = ("system", "lead"), values
    sizes = {name: value for name, value in vars(basin).items() if name != "perfect"}
    settings = attributes(experiment="gyre", seed=seed, model=repr(basin.perfect), wrong=repr(basin.wrong), **sizes)
    return scores.expand_dims(variable=["psi"], axis=2).assign_attrs(settings, starts=trials.sizes["init"])
