"""The blend's weights. The filter goes through the record again, and each source forecasts rows that it never saw."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import cast

import numpy as np

from bamcafe_ext._runtime.progress import Report, progress
from bamcafe_ext._runtime.seeds import Purpose, generator
from bamcafe_ext.assimilation.methods import Past, smoother_for
from bamcafe_ext.forecasting.course import Course
from bamcafe_ext.forecasting.network import Network
from bamcafe_ext.forecasting.outcomes import Cases, ScatteredCases
from bamcafe_ext.forecasting.physics import Physics, distinct_runs
from bamcafe_ext.forecasting.present import Recent, Start, follow
from bamcafe_ext.forecasting.source import PARTS, Source, places
from bamcafe_ext.learning.charts import Chart, settling
from bamcafe_ext.learning.lags import History
from bamcafe_ext.learning.splits import anchors

_STARTS, _MEMBERS = (40, 800), (48, 256)  # the fewest and the most
_FREE_STEPS = 5e8  # of a variable: under a second's work
_DRAWN_VALUES = 35_000_000  # by each source, in all
_CASES = 3000  # starts × variables in a group
_CASES_ON_GRID = 12_000
_APART = 16  # variables, past which they share their weights
_ZONES = (0.35, 0.7, 1.4)  # of a site's variability, over its field's
_LEADS = 8
_SPIN_UP = 100  # rows
_LEVELS = (np.arange(11, dtype=np.float32) + 0.5) / 11

_GRID = np.array([each for each in itertools.product(range(7), repeat=len(PARTS)) if sum(each) == 6]) / 6
_STRETCHES = np.array([0.7, 0.85, 1, 1.15, 1.35, 1.8])
_PHYSICS = PARTS.index("physics")
_LEANING = 3.0  # the log odds of the model alone against none of it, before any evidence
_STRETCH_PRIOR = 0.12  # the standard deviation of its logarithm
_LEAST_SHARE = 0.03


def weigh(past: Past, course: Course, sources: Mapping[str, Source]) -> tuple[np.ndarray, np.ndarray]:
    """The weights (part, lead, variable), and the factor (lead, variable) on the spread."""
    leads, variables = course.request.leads, course.request.variables
    rows, members = _plan(past, course)
    groups, chosen = _groups(past, course), anchors(leads, _LEADS)
    starts, ahead = course.steps.positions(past.problem.record.rows.labels[rows]), np.take(leads, chosen)
    chart = cast(Network, sources["network"]).predictor.committee.encoder.chart
    trials = _trials(past, course, groups, starts[:, None] + ahead, chart)
    names = list(dict.fromkeys(name for _, cases in trials for name in cases.names))
    needed = [places(cases.names, names) for _, cases in trials]

    # By group, the standardised errors of the quantiles (part, start, lead, case, level).
    errors = [np.zeros((len(PARTS), *cases.values.shape, len(_LEVELS)), np.float32) for _, cases in trials]
    failures = [np.ones(each.shape[:-1], bool) for each in errors]
    rehearsed = {**sources, "physics": Physics(leads, members)}
    with progress("Weighing") as report, np.errstate(all="ignore"):
        for number, start in enumerate(_starts(past, course, rows, report)):
            for name, source in rehearsed.items():
                draws = source.without(starts[number]).draws(start, names)[chosen].swapaxes(1, 2)
                cell = PARTS.index(name), number
                for (_, cases), these, error, failed in zip(trials, needed, errors, failures, strict=True):
                    quantiles, failed[cell] = cases.forecast(number, draws[:, these], len(_LEVELS))
                    error[cell] = (quantiles - cases.values[number, ..., None]) / cases.size[:, None]

    shares, stretch = np.empty((len(PARTS), len(leads), len(variables))), np.empty((len(leads), len(variables)))
    independent = np.minimum(len(starts), (np.ptp(starts) + 1) / np.maximum(0.7 * ahead, 1))
    for (group, cases), error, failed in zip(trials, errors, failures, strict=True):
        # A source that diverges at some lead is out from there on.
        out = np.logical_or.accumulate(failed.mean(axis=1) > 0.02, axis=1).max(axis=-1)  # (part, lead)
        columns, noise = places(group, variables), np.broadcast_to(cases.noise / cases.size, cases.values.shape)
        losses, counts = _losses(error, ~np.isnan(cases.values), out, noise)
        # The rehearsal's few members cost physics a share 1 / members of its score, which a real forecast does not pay.
        cost = (1 / members - 1 / distinct_runs(past.problem, course.draws)) * cases.own_share(error[_PHYSICS])
        losses *= 1 - cost[:, None, None] * _GRID[:, _PHYSICS, None] ** 2
        weights, factors = _posterior(losses, independent * counts * max(len(cases.size) / 3, 1), out)
        by_lead = np.array([np.interp(np.log(leads), np.log(ahead), each) for each in (*weights.T, factors)])
        by_lead[:-1][out[:, np.searchsorted(ahead, leads)] & (by_lead[:-1] < 1)] = 0
        by_lead[:-1][by_lead[:-1] < _LEAST_SHARE] = 0
        by_lead[PARTS.index("network"), ~by_lead[:-1].any(axis=0)] = 1
        shares[..., columns] = (by_lead[:-1] / by_lead[:-1].sum(axis=0))[..., None]
        stretch[:, columns] = by_lead[-1, :, None]
    return shares, stretch


def _plan(past: Past, course: Course) -> tuple[np.ndarray, int]:
    """The rows to start from, and the members of physics. It costs at most about a quarter of the smoother."""
    assert course.plan is not None
    problem, steps, horizon = past.problem, course.steps, course.request.leads[-1]
    rows, settings = problem.record.rows, problem.settings
    folds = dict.fromkeys(job.fold for job in course.plan.jobs)
    ends = steps.regular(rows.labels)[np.concatenate([fold.held_out_ends(course.reads[1], horizon) for fold in folds])]
    with_value = np.intersect1d(ends, rows.observed())
    ends = with_value if len(with_value) >= len(ends) / 4 else ends
    if course.plan.layout.from_mean:
        ends = ends[ends >= min(settling(past.posterior), ends[-1])]

    steps_in_row = math.ceil(np.ptp(problem.clock.times(rows.labels[[0, -1]])) / len(rows) / settings.dt)
    affordable = max(len(rows) * settings.members / 4, _FREE_STEPS / (steps_in_row * len(problem.model.variables)))
    wanted = min(len(ends), _STARTS[1], max(_CASES * 4 // len(course.variables), _STARTS[0]))
    each = len(course.request.leads) * course.draws * len(course.request.variables)
    wanted = min(wanted, max(_DRAWN_VALUES // each, 3 * _STARTS[0]))
    if not problem.structure.stepper.is_native:  # its cost is in the calls
        wanted = min(wanted, max(2 * len(rows) // horizon, _STARTS[0]))
    members = distinct_runs(problem, int(np.clip(affordable / (wanted * horizon), *_MEMBERS)))
    count = min(wanted, max(int(affordable / (members * horizon)), _STARTS[0]))
    edges = np.arange(count + 1) * len(ends) // count
    return ends[generator(settings.seed, Purpose.BLEND).integers(edges[:-1], edges[1:])], members


def _groups(past: Past, course: Course) -> list[list[str]]:
    """The variables that share their weights: a field's sites that are observed, and those that are not."""
    structure, variables = past.problem.structure, course.request.variables
    groups: dict[tuple[str, bool], list[str]] = {}
    field_of = {name: field[0] for field in (*structure.space.fields, *structure.families) for name in field}
    for name, share in zip(variables, course.observed[places(variables, course.variables)], strict=True):
        groups.setdefault((field_of.get(name, name if len(variables) <= _APART else ""), share > 0), []).append(name)
    return list(groups.values())


def _trials(
    past: Past, course: Course, groups: list[list[str]], valid: np.ndarray, chart: Chart | None
) -> list[tuple[list[str], Cases]]:
    """Each group, with its outcomes at the positions `valid` (start, lead)."""
    sites = past.problem.sites
    scattered = [group for group in groups if sites and set(group) >= set(sites.grid.fields[0])]
    series = [group for group in groups if group not in scattered]
    samples = [_sample(group, len(valid), course, chart) for group in series]
    trials = list(zip(series, Cases.of(past, course, samples, valid, pooled=bool(chart)), strict=True))
    for group in scattered:
        cases = ScatteredCases.sampled(past, course, valid)
        if chart is None or len(group) != len(cases.names):
            trials.append((group, cases))
        else:  # a jet's rare large misses would otherwise widen the forecast of quiet water
            trials += cases.by_zone(np.digitize(chart.range.ravel()[places(cases.names, course.variables)], _ZONES))
    return trials


def _sample(group: list[str], starts: int, course: Course, chart: Chart | None) -> list[str]:
    """Those that stand for a group. A grid's are drawn at random, as even steps might fall in one column."""
    if chart is None:
        most = min(max(1, _CASES // starts), len(group))
        return [group[i * len(group) // most] for i in range(most)]
    live = np.flatnonzero(chart.range.ravel()[places(group, course.variables)])
    chosen = np.random.default_rng(0).permutation(live)[: _CASES_ON_GRID // starts]
    return [group[i] for i in np.sort(chosen)] or group[:1]


def _starts(past: Past, course: Course, rows: np.ndarray, report: Report) -> Iterator[Start]:
    """As a forecast from each of these rows would have found it."""
    problem, (kind, length) = past.problem, course.reads
    record, lag, first = problem.record, problem.settings.lag if kind == "smoothed" else 0, 0
    has_enough = problem.settings.trajectories >= min(problem.settings.members, _MEMBERS[0])
    if (
        has_enough
        and course.plan
        and course.plan.layout.from_mean
        and set(course.variables) >= set(problem.model.variables)
    ):
        return _recalled(past, course, rows, report)
    if has_enough and rows[0] > max(len(record.rows) // 2, 10 * (length + _SPIN_UP)):
        # Only the end is held out. The filter sets off shortly before it, from the members that were kept.
        first, x0 = rows[0] - length - _SPIN_UP, past.snapshot.state.copy()
        kept = [name for name in problem.settings.variables if name not in problem.structure.derived]
        samples = past.posterior["filtered_samples"].isel(time=first).sel(variable=kept).values
        x0[:, problem.structure.indices(kept)] = samples.take(np.arange(len(x0)), axis=0, mode="wrap")
        problem = dataclasses.replace(problem.with_rows(record.rows[first:]), x0=x0)
    components = course.request.components
    smoother = smoother_for(problem.with_settings(lag=lag, variables=course.variables, trajectories=components))
    smoother.start()
    shape = (0, components, len(course.variables))
    recent = Recent(kind, length, np.empty(0), np.empty(shape), np.empty(shape[::2]))
    return follow(smoother, course.steps, recent, record.rows, past.values(), first, rows + 1, report)


def _recalled(past: Past, course: Course, rows: np.ndarray, report: Report) -> Iterator[Start]:
    """A grid's filter is too dear to run twice. The kept members take the whole ensemble's mean and spread."""
    problem, steps, (kind, length) = past.problem, course.steps, course.reads
    record, run, values = problem.record.rows, problem.integration(), past.values()
    positions, state = steps.positions(record.labels), places(problem.model.variables, course.variables)
    kept = places(course.variables, problem.settings.variables)
    for number, row in enumerate(rows.tolist()):
        these = slice(int(np.searchsorted(positions, positions[row] - length)), row + 1)
        samples, mean, std = (
            past.posterior[f"filtered_{name}"][these].values[..., kept] for name in ("samples", "mean", "std")
        )
        anomalies = samples[-1] - samples[-1].mean(axis=0)
        members = mean[-1] + anomalies * np.nan_to_num(std[-1] / anomalies.std(axis=0, ddof=1), posinf=0)
        members = members[:, state].clip(*problem.structure.limits(problem.model.variables)).astype(run.dtype)
        seen = History(positions[: row + 1], values[: row + 1], record.error_std[: row + 1])
        recent = Recent(kind, length, positions[these], samples, mean)
        yield Start(run, steps, record.labels[[row]], members, recent, seen, row + 1)
        report((number + 1) / len(rows))


def _losses(errors: np.ndarray, known: np.ndarray, out: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean quantile score (lead, weights, stretch), and the share of the starts that effectively count."""
    losses, counts = np.ones((errors.shape[2], len(_GRID), len(_STRETCHES))), np.zeros(errors.shape[2])
    stretches, middle = _STRETCHES[:, None].astype(np.float32) ** 2, len(_LEVELS) // 2
    for lead in np.flatnonzero(known.any(axis=(0, 2))):
        cases = errors[:, :, lead][:, known[:, lead]].swapaxes(1, 2)  # (part, level, case)
        variance = (noise[:, lead][known[:, lead]] ** 2).astype(np.float32)
        # Where a source fails at a start, the network stands in for it, as it would in a forecast.
        cases = np.where(np.isfinite(cases), cases, np.nan_to_num(cases[PARTS.index("network")])).clip(-1e6, 1e6)
        best = np.inf
        for number in np.flatnonzero(~_GRID[:, out[:, lead]].any(axis=1)):
            blend = np.einsum("p,pkc->kc", _GRID[number].astype(np.float32), cases)
            shape = blend - blend[middle] + 1e-12 * (_LEVELS[:, None] - 0.5)
            # The outcome's own error widens the forecast, by about this factor.
            factor = np.sqrt(stretches + variance / (shape.var(axis=0) * 1.12 + 1e-30))  # (stretch, case)
            misses = blend[middle] + factor[:, None] * shape
            scores = np.maximum(misses, 0).sum(axis=1) - np.einsum("k,skc->sc", _LEVELS, misses)
            losses[lead, number] = scores.mean(axis=1) + 1e-12
            if (own := losses[lead, number].min()) < best:
                # A few large errors are worth fewer cases. For normal errors, this ratio is about 0.67.
                each, best = scores[losses[lead, number].argmin()].astype(float) + 1e-12, own
                counts[lead] = min(each.mean() ** 2 / np.mean(each**2) / 0.67, 1) * known[:, lead].mean()
    return losses, counts


def _posterior(losses: np.ndarray, counts: np.ndarray, out: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean weights (lead, part) and stretch (lead,), where n errors with a score s have the likelihood s⁻ⁿ.

    That holds for any family of errors whose scale is fitted. A lead with few errors borrows from its neighbours.
    """
    allowed = ~(_GRID > 0) | ~out.T[:, None]
    allowed, logs = allowed.all(axis=-1)[..., None], np.log(losses)
    weights, stretch = np.zeros((len(logs), len(PARTS))), np.ones(len(logs))
    prior = _LEANING * _GRID[:, _PHYSICS, None] - 0.5 * (np.log(_STRETCHES) / _STRETCH_PRIOR) ** 2
    for lead in np.flatnonzero(allowed.any(axis=(1, 2))):
        near = [
            other for other in (lead - 1, lead + 1) if 0 <= other < len(logs) and (out[:, other] <= out[:, lead]).all()
        ]
        evidence = counts[lead] * logs[lead] + sum(
            min(counts[other], counts[lead] + 5, 100) / 2 * logs[other] for other in near
        )
        density = np.where(allowed[lead], prior - evidence, -np.inf)
        density = np.exp(density - density.max())
        density /= density.sum()
        weights[lead], stretch[lead] = density.sum(axis=1) @ _GRID, np.exp(density.sum(axis=0) @ np.log(_STRETCHES))
    return weights, stretch
