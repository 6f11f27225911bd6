"""A few missing terms, found by the filter's likelihood, so that variables may be hidden.

Each round scores all candidates from two passes each (Rao's score test), fits the most promising ones, adds the best
if it is worth its price, and drops any that have become needless.
"""

import dataclasses
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from bamcafe_ext.fitting.axes import Axis
from bamcafe_ext.fitting.discovery.candidates import Candidate, Kind, has_own_noise, with_added
from bamcafe_ext.fitting.discovery.paths import Paths
from bamcafe_ext.fitting.discovery.slack import WORTH
from bamcafe_ext.fitting.likelihood import Maximum, Search
from bamcafe_ext.fitting.trials import Bench, Trial
from bamcafe_ext.models.equations.terms import NOISE, Terms, name_of
from bamcafe_ext.models.integration import DivergenceError
from bamcafe_ext.models.model import Model

_ROUNDS, _FINALISTS = 12, 4
_FEW_MEMBERS, _FEW_STEPS = 100, 10  # of the search; the last fit has the user's own
_LEAST_GAIN = 5e-4  # for each value. An ensemble's likelihood is approximate, and a long record would show that.
_FIRST_STEP = 0.02  # of a difference, in coordinates


class Group(NamedTuple):
    """Coefficients that come and go together: a term's mean, or the two of one harmonic."""

    equation: str
    text: str
    harmonic: int

    @property
    def names(self) -> list[str]:
        return [
            name_of(self.equation, self.text, place) for place in {max(2 * self.harmonic - k, 0): 0 for k in (1, 0)}
        ]


class Fit(NamedTuple):
    groups: tuple[Group, ...]
    trial: Trial
    best: Maximum
    rows: np.ndarray  # the log-likelihood of each

    def evidence(self, group: Group) -> float:
        """What dropping a group would cost, by the curvature."""
        these = [number for number, axis in enumerate(self.trial.axes) if axis.name in group.names]
        point = self.best.point[these]
        return float(point @ np.linalg.pinv(self.best.covariance[np.ix_(these, these)]) @ point / 2)


def groups_of(model: Model, candidates: Sequence[Candidate], harmonics: int) -> list[Group]:
    groups = [Group(each.equation, each.text, order) for each in candidates for order in range(harmonics + 1)]
    noisy = [name for name in dict.fromkeys(each.equation for each in candidates) if has_own_noise(model, name)]
    return groups + [Group(name, NOISE, order) for name in noisy for order in range(1, harmonics + 1)]


@dataclass
class Selection:
    base: Trial  # with the model's own parameters that are fitted
    candidates: Sequence[Candidate]
    groups: Sequence[Group]
    scales: Mapping[tuple[str, str], float]  # by equation and text: a large coefficient
    paths: Paths
    bench: Bench
    _steps: dict[str, float] = field(default_factory=dict)

    def run(self, slack: Trial | None) -> Fit:
        """`slack` is the base with more noise, if it needs that to follow the record."""
        loose = dataclasses.replace(self, base=slack or self.base)
        fit = loose.confirmed(dataclasses.replace(loose, base=loose.cheaper()).search())
        if slack is None:
            return fit
        tight = self._fit(fit.groups, fit)
        if tight.rows.sum() > fit.rows.sum() - WORTH * self._values and self._stays(tight):
            return tight
        warnings.warn(
            "The record holds more noise than the model and its new terms explain. Name the noise levels in "
            "parameters, raise error_std, or try other terms.",
            stacklevel=4,
        )
        kept = [number for number, axis in enumerate(fit.trial.axes) if axis in tight.trial.axes]
        best = fit.best._replace(point=fit.best.point[kept], covariance=fit.best.covariance[np.ix_(kept, kept)])
        return tight._replace(best=best)

    def confirmed(self, found: Fit) -> Fit:
        fit = self._fit(found.groups, found)
        # What the cheaper filter found must hold under the user's own.
        while doubtful := [group for group in fit.groups if fit.evidence(group) < self._price([group]) / 2]:
            fewer = self._fit([group for group in fit.groups if group != min(doubtful, key=fit.evidence)], fit)
            if fit.rows.sum() - fewer.rows.sum() > self._price(doubtful[:1]) or not self._stays(fewer):
                break
            fit = fewer
        if not self._stays(fit) and not self._stays(fit := self._fit((), None)):
            raise DivergenceError(
                "The model blows up in a free run, and no candidate that fits the record mends that. Try other terms, "
                "bounds on its variables, or a shorter dt."
            )
        return fit

    def search(self) -> Fit:
        fit = self._fit((), None)
        stays, tried, sound = self._stays(fit), {frozenset[Group]()}, fit
        for _ in range(_ROUNDS):
            options = [each for each in self._promising(fit) if frozenset((*fit.groups, *each)) not in tried]
            fits = [self._fit((*fit.groups, *each), fit, precise=False) for each in options[:_FINALISTS]]
            fits.sort(key=lambda each: self._price(each.groups) - each.rows.sum())
            # On the way from a model that blows up, the next may do so too.
            better = next((each for each in fits if self._beats(each, fit) and (not stays or self._stays(each))), None)
            if better is None:
                break
            tried.add(frozenset(better.groups))
            fit = self._pruned(better, stays)
            fit = self._fit(fit.groups, fit) if fit is better else fit
            if stays := self._stays(fit):
                sound = fit
        return sound

    def _pruned(self, fit: Fit, must_stay: bool) -> Fit:
        for group in sorted(fit.groups, key=fit.evidence):
            if fit.evidence(group) < 4 * self._price([group]):
                fewer = self._fit([each for each in fit.groups if each != group], fit)
                if not self._beats(fit, fewer) and (not must_stay or self._stays(fewer)):
                    fit = fewer
        return fit

    def _price(self, groups: Iterable[Group]) -> float:
        """Schwarz's criterion, and a share for having looked at so many (Chen and Chen 2008)."""
        each = math.log(len(self.groups)) + _LEAST_GAIN * self._values
        return sum(len(group.names) * math.log(self._values) / 2 + each for group in groups)

    @cached_property
    def _values(self) -> int:
        return int(np.isfinite(self.base.problem.record.rows.values).sum())

    def _beats(self, more: Fit, fewer: Fit) -> bool:
        """A gain that comes from a few rows, or from a rough likelihood, must be all the larger (Vuong 1989)."""
        gains, price = more.rows - fewer.rows, self._price(more.groups) - self._price(fewer.groups)
        return bool(gains.sum() > np.clip(2 * gains.std() * math.sqrt(len(gains)), price, 10 * price))

    def _stays(self, fit: Fit) -> bool:
        return self.paths.stays_near(fit.trial.problem_at(fit.best.point).model)

    def cheaper(self) -> Trial:
        """With fewer members and longer steps, if the record fits nearly as well under them."""
        problem, span = self.base.problem, float(np.median(np.diff(self.paths.times)))
        members, dt = min(problem.settings.members, _FEW_MEMBERS), problem.settings.dt
        longer = dt if problem.settings.scheme == "map" else max(dt, span / _FEW_STEPS)
        trials = [
            self.base.changed(
                settings=dataclasses.replace(problem.settings, members=members, dt=step), x0=problem.x0[:members]
            )
            for step in (longer, dt)
        ]
        own, *others = self.bench.run([(trial, trial.start) for trial in (self.base, *trials)])
        for trial, rows in zip(trials, others, strict=True):
            if own is not None and rows is not None and np.sum(own - rows) < WORTH * self._values:
                return trial
        return self.base

    def _trial(self, groups: Sequence[Group]) -> Trial:
        terms: Terms = {}
        axes = list(self.base.axes)
        for equation, text, harmonic in groups:
            values = terms.setdefault(equation, {}).setdefault(text, [float(text == NOISE)])
            values += [0.0] * (1 + 2 * harmonic - len(values))
            scale = self.scales.get((equation, text), 1.0)
            names = Group(equation, text, harmonic).names
            axes += [Axis(name, 0.0, (-np.inf, np.inf), False, scale, None) for name in names]
        return dataclasses.replace(self.base.changed(model=with_added(self.base.problem.model, terms)), axes=axes)

    @staticmethod
    def _point(trial: Trial, near: Fit | None) -> np.ndarray:
        known = {} if near is None else dict(zip((axis.name for axis in near.trial.axes), near.best.point, strict=True))
        return np.array([known.get(axis.name, at) for axis, at in zip(trial.axes, trial.start, strict=True)])

    def _fit(self, groups: Sequence[Group], near: Fit | None, precise: bool = True) -> Fit:
        trial = self._trial(groups)
        point, evaluate, nothing = (
            self._point(trial, near),
            partial(self.bench.evaluate, trial),
            np.eye(len(trial.axes)),
        )
        best, (rows,) = Maximum(point, -np.inf, nothing, nothing, np.zeros(len(point), bool), True), evaluate([point])
        if rows is None:
            return Fit(tuple(groups), trial, best, np.full(1, -np.inf))
        if trial.axes:
            information = near.best.information if near and near.trial.axes == trial.axes else None
            best = Search(evaluate, *trial.box, precise, 12 if precise else 6).maximise(point, rows, information)
            (rows,) = evaluate([best.point])
        assert rows is not None
        return Fit(tuple(groups), trial, best._replace(log_likelihood=float(rows.sum())), rows)

    def _promising(self, fit: Fit) -> list[tuple[Group, ...]]:
        """What to add, the best first. A term may bring a constant and a damping along, to keep the climate."""
        left = [group for group in self.groups if group not in fit.groups]
        scores = self._scores(fit, left)
        free = [axis.name for axis in fit.trial.axes]

        def promise(groups: Sequence[Group]) -> float:
            rows = np.array([scores[name] for name in (*free, *(name for group in groups for name in group.names))])
            if not len(rows):
                return 0.0
            slope, anomalies = rows.sum(axis=1), rows - rows.mean(axis=1, keepdims=True)
            return float(slope @ np.linalg.solve(anomalies @ anomalies.T + np.eye(len(rows)), slope) / 2)

        options, here = {}, promise(())
        for group in left:
            plain = [
                Group(each.equation, each.text, 0)
                for each in self.candidates
                if each.equation == group.equation and each.kind <= Kind.OWN and not group.harmonic
            ]
            plain = [each for each in plain if each in left and each != group]
            worth = {
                groups: promise(groups) - here - self._price(groups)
                for groups in ((group, *plain[:count]) for count in range(len(plain) + 1))
            }
            best = max(worth, key=worth.__getitem__)
            if worth[best] > -0.75 * self._price([group]):
                options[tuple(sorted(best))] = worth[best]
        return sorted(options, key=lambda groups: -options[groups])

    def _scores(self, fit: Fit, left: Sequence[Group]) -> dict[str, np.ndarray]:
        """The slope of each row's log-likelihood along each coordinate, by central differences."""
        jobs, spans = [], {}
        for trial, first in [
            (fit.trial, 0),
            *((self._trial([*fit.groups, each]), len(fit.trial.axes)) for each in left),
        ]:
            point = self._point(trial, fit)
            for axis, move in list(zip(trial.axes, np.eye(len(point)), strict=True))[first:]:
                ends = [
                    (point + sign * self._steps.get(axis.name, _FIRST_STEP) * move).clip(*trial.box) for sign in (1, -1)
                ]
                jobs += [(trial, end) for end in ends]
                spans[axis.name] = (ends[0] - ends[1]) @ move
        results, scores = [fit.rows if rows is None else rows for rows in self.bench.run(jobs)], {}
        for (name, span), ahead, behind in zip(spans.items(), results[::2], results[1::2], strict=True):
            scores[name] = (ahead - behind) / span
            # Three standard errors next time: wide enough to stride over the likelihood's roughness.
            self._steps[name] = float(np.clip(3 / (np.linalg.norm(scores[name]) + 1e-9), 1e-3, 0.1))
        return scores
