"""`discover`, and its result."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bamcafe_ext._runtime.arguments import listed, whole
from bamcafe_ext._runtime.cluster import require_client
from bamcafe_ext._runtime.progress import progress
from bamcafe_ext.assimilation.problem import Problem, Settings
from bamcafe_ext.data.steps import Steps
from bamcafe_ext.fitting.axes import ERROR, axes_of
from bamcafe_ext.fitting.calibration import Calibration, calibrated, result_at
from bamcafe_ext.fitting.discovery.candidates import CONSTANT, Candidate, candidates_of, retyped, too_many, with_added
from bamcafe_ext.fitting.discovery.paths import Paths, columns_of_variables, plausible_start
from bamcafe_ext.fitting.discovery.selection import Selection, groups_of
from bamcafe_ext.fitting.discovery.shrinkage import Shrinkage, Shrunk, rounded
from bamcafe_ext.fitting.discovery.slack import with_slack
from bamcafe_ext.fitting.trials import Bench, Trial, log_likelihood, with_scale
from bamcafe_ext.models.equations import Equations
from bamcafe_ext.models.equations.terms import MOST_COEFFICIENTS, MOST_HARMONICS, name_of, waves
from bamcafe_ext.models.model import Model, typed_arguments
from bamcafe_ext.models.ornstein_uhlenbeck import relaxation
from bamcafe_ext.models.uncertainty import draws_state, with_restored_draws
from bamcafe_ext.observing.observations import Observations, record_of
from bamcafe_ext.observing.record import Record

COLUMNS = ["equation", "term", "estimate", "standard_error"]

_FEW, _MOST_SELECTED = 100, 600  # coefficients
_VALUES_FOR_EACH = 5  # candidate coefficient, in a selection
_MOST_SHRUNK_ROWS, _SCALED_ROWS = 20_000, 200


@dataclass(frozen=True, eq=False, repr=False)
class Discovery:
    """The result of `discover`.

    Attributes
    ----------
    model : Equations
        With the terms added and the parameters fitted. It carries their uncertainty into forecasts. `print` shows it
        as Python, and `model.to_toml()` as a configuration's table.
    table : DataFrame
        A row for each added term: ``equation``, ``term``, ``estimate`` and ``standard_error``. For a coefficient that
        follows the seasons, these are of its mean over the year.
    couplings : DataArray (equation, term, month)
        Each coefficient, times its term's standard deviation over its variable's. `plots.couplings` draws them.
    calibration : Calibration or None
        Of the model's own `parameters`, if any were named.
    """

    model: Equations
    table: pd.DataFrame
    couplings: xr.DataArray
    calibration: Calibration | None = None

    def __repr__(self) -> str:
        return f"<Discovery of {len(self.table)} terms>" + f"\n{self.table}" * bool(len(self.table))


def discover(
    model: Model | None,
    obs: Observations,
    terms: Mapping[str, Sequence[str]] | None = None,
    *,
    parameters: Sequence[str] = (),
    harmonics: int = 0,
    time_unit: str | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    priors: Mapping[str, tuple[float, float]] | None = None,
    x0: Any = None,
    seed: int | None = None,
    threads: int | None = None,
    client: Any = None,
    **smoother_settings: Any,
) -> Discovery:
    """Find the terms that a model lacks, or build a model where there is none.

    A few terms are chosen by the filter's likelihood, so variables may be hidden. Where all are observed, hundreds of
    coefficients are shrunk together. The result stays finite in long free runs.

    Parameters
    ----------
    model : Equations, a built-in model, or None
        With None, the columns of `obs` are the variables.
    obs : Observations
    terms : mapping, optional
        The candidates of each equation, or of ``"*"`` for all: expressions, ``"linear"`` (the constant, the variables
        and the inputs) or ``"quadratic"`` (those and their products). On a ring, these two reach two sites to each
        side. The default is quadratic with a model, and linear with none.
    parameters : list of str
        The model's own parameters to fit along the way.
    harmonics : int
        Lets each coefficient and noise level follow this many harmonics of the year.
    time_unit : str, optional
        Of the found model. By default it is the model's own, or one that suits the record's step.
    bounds, priors : mapping, optional
        Of `parameters`, as in `calibrate`.
    x0, seed, threads, **smoother_settings
        As in `smooth`. The filter is always a Kalman one.
    client : dask.distributed.Client, optional
        Runs trials side by side, with the same result.

    Examples
    --------
    >>> from bamcafe_ext import simulate
    >>> truth = Equations({"x": "-x - 0.5*x**3"}, {"x": 2}, dt=0.05)
    >>> obs = Observations(simulate(truth, duration=200, save_every=0.1, seed=0), error_std=0.01)
    >>> found = discover(Equations({"x": "-x"}, {"x": 2}, dt=0.05), obs, {"x": ["x**2", "x**3"]}, seed=0)
    >>> found.table["term"].tolist()
    ['x**3']
    """
    record, harmonics = record_of(obs).require_values(), whole("harmonics", harmonics, 0, MOST_HARMONICS)
    record = record.with_rows(record.rows[: record.rows.observed()[-1] + 1])
    base = _first_guess(record, time_unit) if model is None else retyped(model)
    base = base if time_unit is None else base.replace(time_unit=time_unit)
    candidates = checked_candidates(base, terms, model is None)
    if harmonics and base.time_unit is None:
        raise ValueError("harmonics follow the year, so they need dates or a time_unit. Give one, or leave them out.")
    settings = _settings(base, record, seed, smoother_settings)
    problem = Problem(base, record, settings, threads, x0)
    steps = Steps.of(record.rows.labels, record.clock, problem.clock.unit, None)
    problem = dataclasses.replace(problem, steps=steps).with_rows(steps.fill(record.rows))
    has_parameters = (parameters is not None and len(parameters)) or bounds or priors
    axes = axes_of(base, record, parameters, bounds or {}, priors or {}) if has_parameters else []
    is_shrunk = _is_shrunk(problem, candidates, harmonics, model is None)
    require_client(client)

    with progress("Discovering") as report:
        if is_shrunk:
            if len(problem.record.rows) > _MOST_SHRUNK_ROWS:
                problem = dataclasses.replace(problem.with_rows(problem.record.rows[-_MOST_SHRUNK_ROWS:]), x0=None)
            trial = Trial(_with_start(problem), axes)
            fit = calibrated(trial, client) if axes else None
            first = trial.problem if fit is None else trial.problem_with(fit.table["estimate"].to_dict())
            assert isinstance(first.model, Equations)
            found = Shrinkage(first.model, candidates, harmonics, model is None).run(first, report)
            if axes:  # again, as the noise has less to explain now
                trial = trial.changed(model=found.model)
                found = found._replace(model=(fit := calibrated(trial, client)).model)  # type: ignore[arg-type]
        else:
            size = len(problem.record.rows) * (8 * len(candidates) * (1 + 2 * harmonics) + 60 * (len(axes) + 2))
            trial = Trial(_with_start(problem), axes, min(len(record.rows.observed()) // 20, 20))
            found, fit = _select(trial, candidates, harmonics, Bench(client, threads, report, size / 2))
    return _result(found, fit, trial.changed(model=found.model).problem)


def blank_model(variables: Sequence[str], inputs: Sequence[str] = (), time_unit: str | None = None) -> Equations:
    """What stands for a model that is yet to be built."""
    return Equations(dict.fromkeys(variables, 0), inputs=inputs, time_unit=time_unit)


def _first_guess(record: Record, time_unit: str | None) -> Equations:
    """Each column relaxes to its mean, in steps of the record. The smoother needs no more to start."""
    if record.is_scattered:
        raise ValueError("Scattered values are placed on a model's grid. Give a model with sites, however rough.")
    if odd := [name for name, weights in record.instruments.operator.items() if weights != {name: 1}]:
        raise ValueError(f"With no model, each column is a variable, so {listed(odd)} can have no operator. Drop it.")
    unit = record.clock.suitable_unit(record.rows.labels) if time_unit is None else time_unit
    blank = blank_model(record.columns, [] if record.inputs is None else list(record.inputs.frame), unit)
    clock = record.clock.counting(unit, "The model")
    steps = Steps.of(record.rows.labels, record.clock, clock.unit, None)
    dt = float(np.diff(clock.times(steps.labels(np.arange(-24.0, 1)))).max())
    drift, noise, initial = {}, {}, {}
    for name, column in record.frame(record.rows.values).set_axis(clock.times(record.rows.labels)).items():
        if column.count() < 3 or column.nunique() < 2:
            raise ValueError(f"Column {name!r} needs 3 values that vary, to be a variable of a new model. Drop it.")
        mean, std, damping, _ = relaxation(column, dt)
        damping = (1 - math.exp(-damping * dt)) / dt
        drift[name], noise[name] = f"{damping!r}*({mean!r} - {name})", std * math.sqrt(damping * (2 - damping * dt))
        initial[name] = rounded(mean, std / 100), rounded(std, std / 100)
    return retyped(blank, drift=drift, noise=noise, initial=initial, dt=float(f"{dt:.12g}"), spin_up=0, scheme="map")


def checked_candidates(model: Model, terms: Any, is_blank: bool) -> list[Candidate]:
    base = retyped(model)
    candidates = candidates_of(base, {"*": ["linear" if is_blank else "quadratic"]} if terms is None else terms)
    texts = {name: [CONSTANT, name] if is_blank else [] for name in typed_arguments(base)["drift"]}
    for each in candidates:
        texts[each.equation].append(each.text)
    with_added(base, {name: {text: [0.0] for text in own} for name, own in texts.items()})  # each must parse
    # A variable with no model needs at least a mean and a memory.
    return candidates_of(base, texts) if is_blank else candidates


def _settings(base: Equations, record: Record, seed: int | None, given: Mapping[str, Any]) -> Settings:
    """Differences of a likelihood need it to be smooth, which that of particles is not."""
    settings = Settings.checked(base, record, seed=seed, **given)
    if settings.method == "particle":
        settings = Settings.checked(base, record, seed=settings.seed, **{**given, "method": "perturbed"})
    return settings.for_likelihood()


def _with_start(problem: Problem) -> Problem:
    return dataclasses.replace(problem, x0=plausible_start(problem))


def _is_shrunk(problem: Problem, candidates: list[Candidate], harmonics: int, is_blank: bool) -> bool:
    """It refuses more than the record can tell."""
    places, seen, structure = 1 + 2 * harmonics, columns_of_variables(problem), problem.structure
    count, values = places * len(candidates), int(np.isfinite(problem.record.rows.values).sum())
    is_all_seen = len(seen) == len(structure.variables) and not (structure.space.sites or structure.has_totals)
    if not (is_blank or (is_all_seen and count > _FEW)):
        if count > min(_MOST_SELECTED, values // _VALUES_FOR_EACH):
            limit = f"one for every {_VALUES_FOR_EACH} of the record's {values:,} values"
            raise too_many(
                count, f"{_MOST_SELECTED}, the limit with hidden variables" if count > _MOST_SELECTED else limit
            )
        return False
    if count > MOST_COEFFICIENTS:
        raise too_many(count, f"the limit of {MOST_COEFFICIENTS:,}")
    for place, name in enumerate(structure.variables):
        own, known = places * sum(each.equation == name for each in candidates), int(np.isfinite(seen[place]).sum())
        if own >= known:
            raise too_many(count, f"its {known:,} values can tell", f", and {own:,} in the equation of {name!r}")
    return True


def _select(
    trial: Trial, candidates: list[Candidate], harmonics: int, bench: Bench
) -> tuple[Shrunk, Calibration | None]:
    problem = trial.problem
    loose = with_slack(trial, bench) or trial
    here, paths, count = log_likelihood(loose.problem), Paths.of(loose.problem), len(trial.axes)
    axes = [with_scale(axis, loose, here) for axis in loose.axes]
    trial, loose = dataclasses.replace(trial, axes=axes[:count]), dataclasses.replace(loose, axes=axes)
    # A large coefficient moves its variable as fast as the record does.
    rates = paths.by_field(np.diff(paths.samples, axis=0)).std(axis=1) / np.median(np.diff(paths.times))
    fields, sizes = (
        list(typed_arguments(problem.model)["drift"]),
        _term_values(paths, [each.text for each in candidates]),
    )
    scales = {
        (each.equation, each.text): rates[fields.index(each.equation)] / (np.sqrt(np.mean(sizes[each.text] ** 2)) or 1)
        or 1.0
        for each in candidates
    }
    fit = Selection(trial, candidates, groups_of(problem.model, candidates, harmonics), scales, paths, bench).run(
        loose if len(axes) > count else None
    )
    if not fit.trial.axes:
        return Shrunk(retyped(problem.model), {}, {}), None
    result = result_at(fit.trial, fit.best)
    table, added = result.table, {(group.equation, group.text) for group in fit.groups}
    short = {
        name: rounded(estimate, min(error / 30, abs(estimate) / 1000))
        for name, (_, estimate, error) in table.iterrows()
        if not name.startswith(ERROR)
    }
    model = with_restored_draws(result.model.replace(**short), draws_state(result.model))
    table.loc[list(short), "estimate"] = list(short.values())
    errors = {
        each: table["standard_error"].get(name_of(each.equation, each.text), 0.0)
        for each in candidates
        if (each.equation, each.text) in added
    }
    own = dataclasses.replace(result, model=model, table=table[: len(trial.axes)]) if trial.axes else None
    assert isinstance(model, Equations)
    return Shrunk(model, {each: each.text for each in errors}, errors), own


def _term_values(paths: Paths, texts: Sequence[str]) -> dict[str, np.ndarray]:
    rows, texts = len(paths.times) - 1, list(dict.fromkeys(texts))
    values, _ = paths.follow(texts, np.unique(np.linspace(0, rows - 1, _SCALED_ROWS).astype(int)).tolist())
    return {text: values[:, :, number] for number, text in enumerate(texts)}


def _result(found: Shrunk, fit: Calibration | None, problem: Problem) -> Discovery:
    arguments, added = typed_arguments(found.model), list(found.errors)
    lists = {each: np.ravel(arguments["terms"][each.equation][found.texts[each]]) for each in added}
    rows = [(each.equation, each.text, lists[each][0], found.errors[each]) for each in added]
    table = pd.DataFrame(rows, columns=COLUMNS)
    varying = [each for each in added if each.text != CONSTANT]
    labels = {
        "equation": dict.fromkeys(each.equation for each in varying),
        "term": dict.fromkeys(each.text for each in varying),
    }
    fields = list(arguments["drift"])
    terms = sorted(labels["term"], key=lambda text: fields.index(text) if text in fields else len(fields))
    coords = {"equation": list(labels["equation"]), "term": terms, "month": np.arange(1, 13)}
    couplings = xr.DataArray(np.nan, coords, list(coords), "couplings")
    if varying:
        paths = Paths.of(problem)
        values, spreads = _term_values(paths, terms), paths.by_field(paths.samples).std(axis=1)
        for each in varying:
            by_month = waves(2 * np.pi * np.arange(12) / 12, len(lists[each]) // 2) @ lists[each]
            couplings.loc[each.equation, each.text] = (
                by_month * values[each.text].std() / spreads[fields.index(each.equation)]
            )
    return Discovery(found.model, table.astype({"estimate": float, "standard_error": float}), couplings, fit)
