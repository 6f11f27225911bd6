"""Would the forecast have helped? Rolling starts after a training period, against four baselines."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from bamcafe_ext._runtime.arguments import choice, listed
from bamcafe_ext._runtime.provenance import attributes
from bamcafe_ext._runtime.seeds import Purpose, generator
from bamcafe_ext.data.clock import spell
from bamcafe_ext.data.conventions import with_cf_names
from bamcafe_ext.fitting import calibration, discovery
from bamcafe_ext.fitting.calibration import Calibration, with_fitted_errors
from bamcafe_ext.fitting.discovery import Discovery, blank_model
from bamcafe_ext.forecasting.forecast import Forecast
from bamcafe_ext.forecasting.forecaster import Forecaster, fitted_of
from bamcafe_ext.forecasting.source import provenance
from bamcafe_ext.models.model import Model, structure_of
from bamcafe_ext.observing.observations import Observations, observations_of, record_of
from bamcafe_ext.verification import bootstrap
from bamcafe_ext.verification.baselines import BASELINES, FEWEST_VALUES
from bamcafe_ext.verification.cells import Scores
from bamcafe_ext.verification.pooling import by_region, by_start, one_of_each
from bamcafe_ext.verification.schedule import Schedule, scored_columns
from bamcafe_ext.verification.scores import as_starts, summarize
from bamcafe_ext.verification.systems import Systems
from bamcafe_ext.verification.verdict import judge

REFERENCE = BASELINES[0]  # of the ratios

_DIMS = ("system", "init", "lead", "variable")
_NOT_OF_THE_FILTER = ("variables", "source", "recipe", "components", "step", "lag", "trajectories")


@dataclass(frozen=True, eq=False, repr=False)
class Hindcast:
    """The result of `hindcast`. It prints as its verdict.

    Attributes
    ----------
    scores : Dataset (system, lead, variable)
        The scores of `verify`, and ``crps_ratio`` to the autoregression. Each has a 95% interval from ``<score>_lower``
        to ``<score>_upper``. The variables are the record's columns. A scattered record has one, its field, and on a
        grid also ``regional_crps`` (system, lead, region_y, region_x).
    pit : DataArray (system, init, lead, variable)
        Each outcome's quantile in its forecast, for rank histograms.
    verdict : list of str
        Where the forecast beats each baseline in CRPS, and where it does not.
    forecaster : Forecaster
        Fitted on the training period. ``update(obs)`` brings it to the end of the record.
    calibration : Calibration or None
    discovery : Discovery or None
    forecasts : mapping
        Each system's `Forecast` over (init, lead, variable). One is issued when it is first asked for.
    """

    scores: xr.Dataset
    pit: xr.DataArray
    verdict: list[str]
    forecaster: Forecaster
    calibration: Calibration | None = None
    forecasts: Mapping[str, Forecast] = field(default_factory=dict)
    discovery: Discovery | None = None

    def __repr__(self) -> str:
        first, last = map(spell, self.pit["init"].values[[0, -1]])
        return "\n".join([f"<Hindcast of {self.pit.sizes['init']:,} starts, from {first} to {last}>", *self.verdict])


def hindcast(
    model: Model | None,
    obs: Observations,
    leads: int | Sequence[int],
    *,
    train_until: Any,
    calibrate: Sequence[str] = (),
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    priors: Mapping[str, tuple[float, float]] | None = None,
    discover: Mapping[str, Sequence[str]] | bool | None = None,
    harmonics: int = 0,
    time_unit: str | None = None,
    client: Any = None,
    **forecaster_arguments: Any,
) -> Hindcast:
    """Fit on the first part of a record, forecast from each later row, and compare with four baselines.

    The baselines are the model's own ensemble (``physics``), an autoregression, persistence and climatology. The
    ``network`` alone is scored too. All that is fitted sees the training period alone, and no start sees a later
    observation.

    Parameters
    ----------
    model : Model, or None if it is to be discovered
    obs : Observations
        The whole record.
    leads : int or list of int
    train_until : number or date
        The end of the training period. "2001" and "2001-12" include the whole of that year or month.
    calibrate : list of str
        Parameters to fit first. Physics then uses the calibrated model too.
    bounds, priors : mapping, optional
        As in `calibrate`.
    discover : mapping or True, optional
        The ``terms`` of `discover`, or True for its default ones. It then fits `calibrate` along the way.
    harmonics, time_unit
        As in `discover`.
    client : dask.distributed.Client, optional
        Shares out the calibration and the training.
    **forecaster_arguments
        As in `Forecaster`.

    Examples
    --------
    >>> from bamcafe_ext import Recipe, models, simulate
    >>> model = models.RechargeOscillator()
    >>> truth = simulate(model, duration=359, save_every=1, start="1980-01-01", seed=0)
    >>> obs = Observations(truth.sel(variable=["T"]), error_std=0.1)
    >>> result = hindcast(model, obs, 3, train_until="2001", recipe=Recipe(epochs=2), seed=0)
    >>> result.scores["crps"].shape
    (6, 3, 1)
    """
    training, searches = observations_of(record_of(obs).training_part(train_until)), discover not in (None, False)
    if not searches and (model is None or harmonics or time_unit):
        raise ValueError("model=None, harmonics and time_unit are for a discovery. Give its terms as discover=.")
    first = blank_model(record_of(obs).columns) if model is None else model
    forecaster = Forecaster(first, leads, **forecaster_arguments)
    scored_columns(record_of(obs).instruments, first, forecaster.variables)
    names = [calibrate] if isinstance(calibrate, str) else [] if calibrate is None else list(calibrate)
    if (bounds or priors) and not names:
        raise ValueError(
            "bounds and priors are for a calibration, and none was asked for. Name parameters in calibrate."
        )

    fit, found = None, None
    arguments: dict[str, Any] = forecaster_arguments | {"seed": forecaster.seed}
    settings: dict[str, Any] = {name: value for name, value in arguments.items() if name not in _NOT_OF_THE_FILTER}
    settings |= {"bounds": bounds, "priors": priors, "client": client}
    if searches:
        settings |= {"parameters": names, "harmonics": harmonics, "time_unit": time_unit}
        found = discovery.discover(model, training, None if discover is True else discover, **settings)  # type: ignore[arg-type]
        fit = found.calibration
    elif names:
        fit = calibration.calibrate(first, training, names, **settings)
    if fitted := found or fit:
        forecaster = Forecaster(fitted.model, leads, **arguments)
        training, obs = (with_fitted_errors(each, fit and fit.table) for each in (training, obs))
    result = score_forecaster(forecaster.fit(training, client=client), obs)
    result.scores.attrs["calibrated"] = ", ".join(names) or "none"
    return dataclasses.replace(result, calibration=fit, discovery=found)


def score_forecaster(forecaster: Forecaster, obs: Observations, *, judged: Sequence[str] | None = None) -> Hindcast:
    """The same as `hindcast`, for a forecaster that is fitted already. It is left unchanged.

    The training period is all that the forecaster has seen. `obs` continues that record, with or without repeating it.
    The verdict takes up the `judged` columns one by one. By default, they are those among the forecaster's `variables`
    if it was given any, and else all of up to four.
    """
    present = (fitted := fitted_of(forecaster)).present.knowing(record_of(obs))
    schedule = Schedule.of(present, present.later_rows(record_of(obs)), forecaster.variables, forecaster.leads)
    columns, seed = list(schedule.operator), forecaster.seed
    named = _named(judged, forecaster, schedule)

    systems = Systems(fitted.source, schedule, forecaster.variables)
    results, diverged = systems.scores()
    fields = Scores(*results.swapaxes(0, 1))  # each (system, start, lead, column)

    overlaps = [schedule.overlap(lead) for lead in forecaster.leads]
    trained, is_pooled = schedule.trained, schedule.where is not None
    crps = dict(zip(systems, by_start(fields.crps) if is_pooled else fields.crps, strict=True))
    verdict = judge(crps, forecaster.leads, columns, trained, overlaps, seed, named, schedule.fields)
    verdict += _notes(schedule, diverged)

    attrs = provenance(present, fitted.source) | attributes(
        train_until=present.record.clock.spell(schedule.training.labels[-1]),
        starts=len(schedule.counts),
        possible_starts=schedule.possible,
        physics_diverged=diverged,
        confidence=bootstrap.CONFIDENCE,
        resamples=bootstrap.RESAMPLES,
        verdict="\n".join(verdict),
    )
    coords = {"system": list(systems), "lead": forecaster.leads, "variable": columns}
    scores = _summary(fields, schedule.outcomes, list(systems).index(REFERENCE), overlaps, seed, is_pooled)
    scores = scores.assign(by_region(fields.crps, schedule)).assign_coords(coords).assign_attrs(attrs)
    ranks = one_of_each(fields.pit, schedule) if is_pooled else fields.pit.copy()
    pit = xr.DataArray(ranks, coords | {"init": schedule.labels}, _DIMS, "pit", attrs)
    return Hindcast(with_cf_names(scores), with_cf_names(pit), verdict, forecaster, forecasts=systems)


def _named(judged: Any, forecaster: Forecaster, schedule: Schedule) -> list[str]:
    if judged is None:
        asked = forecaster.variables if tuple(forecaster.variables) != structure_of(forecaster.model).usual else []
        return [
            column for column, weights in schedule.operator.items() if len(weights) == 1 and set(weights) <= set(asked)
        ]
    return [
        choice("Each of judged", name, list(schedule.operator))
        for name in ([judged] if isinstance(judged, str) else judged)
    ]


def _summary(
    fields: Scores, outcomes: np.ndarray, reference: int, overlaps: Sequence[float], seed: int, is_pooled: bool
) -> xr.Dataset:
    """The scores with their intervals, over (system, lead, variable). Columns that are pooled give one variable."""
    series, each = fields.crps, 1
    if is_pooled:
        series, each = by_start(fields.crps), outcomes.shape[-1]
        fields, outcomes = Scores(*map(as_starts, fields)), as_starts(outcomes)
    systems = []
    for arrays in zip(*fields, strict=True):
        named = Scores(*arrays)._asdict() | {"truth": np.where(np.isnan(arrays[0]), np.nan, outcomes)}
        systems.append(summarize(xr.Dataset({name: (_DIMS[1:], values) for name, values in named.items()})))
    scores = xr.concat(systems, "system")
    both = ~np.isnan(fields.crps + fields.crps[reference])
    ours, theirs = (np.where(both, crps, 0).sum(axis=1) for crps in (fields.crps, fields.crps[reference]))
    scores["crps_ratio"] = scores["crps"].dims, ours / np.where(theirs > 0, theirs, np.nan)

    by_lead = []
    for lead, overlap in enumerate(overlaps):
        side_by_side = Scores(*(np.hstack(list(field[:, :, lead])) for field in fields))  # (start, series)
        rng = generator(seed, Purpose.BOOTSTRAP, lead)
        resamples = bootstrap.Resamples.of(np.hstack(list(series[:, :, lead])), overlap, rng)._replace(each=each)
        truth, unit = (np.tile(values[:, lead], len(systems)) for values in (outcomes, fields.crps[reference]))
        by_lead.append(bootstrap.bounds(side_by_side, truth, unit, resamples))
    for name in by_lead[0]:
        lower, upper = np.stack([ends[name].reshape(2, len(systems), -1) for ends in by_lead], axis=2)
        score = scores[name].where(scores["count"] > 1)
        scores[f"{name}_lower"], scores[f"{name}_upper"] = np.minimum(score, lower), np.maximum(score, upper)
    return scores


def _notes(schedule: Schedule, diverged: int) -> list[str]:
    """What a reader must know about how the scores came about."""
    starts, notes = len(schedule.counts), []
    if diverged:
        notes.append(
            f"The model's own ensemble diverged from {diverged:,} of {starts:,} starts. Physics is scored only up to "
            "each divergence, which flatters it."
        )
    if bare := [name for name, count in zip(schedule.operator, schedule.trained, strict=True) if count < FEWEST_VALUES]:
        notes.append(
            f"The training period has fewer than {FEWEST_VALUES} values of {listed(bare)}, too few for an "
            "autoregression, persistence or climatology."
        )
    if schedule.where is not None and schedule.later.values.shape[1] > len(schedule.places):
        notes.append(f"At most {len(schedule.places):,} of the values at each time were scored.")
    if schedule.is_thinned:
        notes.append("The grid is large, so only the sites on a coarser lattice were scored.")
    if not schedule.is_exact:
        notes.append("The times are uneven, so each outcome is the nearest observation within a quarter of a step.")
    if starts < schedule.possible:
        notes.append(f"Of {schedule.possible:,} possible starts, {starts:,} were used, spread over the whole period.")
    return notes
