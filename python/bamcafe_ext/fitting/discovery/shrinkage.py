"""Hundreds of coefficients, where every variable is observed.

The smoother's trajectories and a Bayesian regression of their steps take turns, which allows for gaps and errors. The
prior has one variance for each kind of term and harmonic, and a mild factor for each term. The evidence chooses both
(MacKay 1992), so a kind that the record does not support shrinks away.
"""

import dataclasses
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from bamcafe_ext._runtime.progress import Report
from bamcafe_ext._runtime.seeds import Purpose, generator
from bamcafe_ext.assimilation.problem import Problem
from bamcafe_ext.fitting.discovery.candidates import CONSTANT, Candidate, Kind, has_own_noise, with_added
from bamcafe_ext.fitting.discovery.paths import Paths, columns_of_variables
from bamcafe_ext.models.equations import Equations
from bamcafe_ext.models.equations.terms import NOISE, PHASE, Terms, name_of, waves
from bamcafe_ext.models.integration import DivergenceError
from bamcafe_ext.models.model import typed_arguments
from bamcafe_ext.models.uncertainty import deviations, with_draws

_TURNS, _UPDATES = 25, 30
_SETTLED = 0.05  # standard errors
# How many coefficients' worth of evidence holds a term's factor at 1. What a model lacks is a few large terms.
_MILD, _SPARSE = 3.0, 0.3
_CLIP = 4  # standard deviations, inside nonlinear terms
_DAMPINGS = (0, 0.3, 1, 3, 10, 30, 100, 300, 1000)  # over the length of the record


class Shrunk(NamedTuple):
    model: Equations
    texts: dict[Candidate, str]  # as the model has them
    errors: dict[Candidate, float]  # of the means


@dataclass
class _Regression:
    """One equation's steps on its terms times the waves. Both are standardised, and the terms nearly orthogonal."""

    candidates: list[Candidate]
    mixing: np.ndarray  # (term, term): from standardised coefficients to the model's
    sizes: np.ndarray  # (term,): root mean squares, in the unit of the steps
    unit: float  # of the steps
    design: np.ndarray  # (case, coefficient)
    steps: np.ndarray  # (case,)
    waves: np.ndarray  # (case, place)
    count: float  # the independent cases

    def __post_init__(self) -> None:
        weight, places = self.count / len(self.steps), self.waves.shape[1]
        self.gram, self.moment = weight * self.design.T @ self.design, weight * self.steps @ self.design
        self.total, self.noise = weight * self.steps @ self.steps, float(np.mean(self.steps**2)) + 1e-12
        orders = (np.arange(places) + 1) // 2
        self.kinds = np.array([each.kind for each in self.candidates])[:, None] * places + orders  # (term, place)
        self.factors = np.ones((len(self.candidates), 1))

    @classmethod
    def of(
        cls, candidates: list[Candidate], terms: np.ndarray, steps: np.ndarray, at: np.ndarray, count: float
    ) -> Self:
        kinds, unit = np.array([each.kind for each in candidates]), float(steps.std()) or 1.0
        mixing = np.diag(1 / (np.sqrt(np.mean(terms**2, axis=0)) + 1e-300))
        sizes = 1 / np.diag(mixing)
        for these, before in (
            (kinds > Kind.CONSTANT, kinds == Kind.CONSTANT),
            (kinds > Kind.OTHER, kinds <= Kind.OTHER),
        ):
            z = terms @ mixing
            mixing[:, these] -= mixing[:, before] @ np.linalg.lstsq(z[:, before], z[:, these], rcond=1e-9)[0]
            mixing /= np.maximum(np.sqrt(np.mean((terms @ mixing) ** 2, axis=0)), 1e-9)
        design = ((terms @ mixing)[:, :, None] * at[:, None]).reshape(len(steps), -1)
        return cls(candidates, unit * mixing, sizes / unit, unit, design, steps / unit, at, count)

    def solve(self, variances: np.ndarray) -> float:
        """Sets the posterior under the prior `variances` by kind, and returns the logarithm of the evidence."""
        root = np.sqrt(variances[self.kinds] * self.factors).ravel()
        precision = np.eye(len(root)) + root * self.gram * root[:, None] / self.noise
        inverse = np.linalg.inv(precision)
        self.covariance = root * inverse * root[:, None]
        self.mean = self.covariance @ self.moment / self.noise
        self.determined = (1 - np.diag(inverse)).reshape(self.kinds.shape)  # how far each rests on the record
        return float(self.mean @ self.moment / self.noise - np.linalg.slogdet(precision)[1]) / 2

    def update(self, variances: np.ndarray, hold: float) -> np.ndarray:
        """Sets the noise and the factors. Returns by kind the squared coefficients, and how many are determined."""
        self.solve(variances)
        squares = self.mean.reshape(self.kinds.shape) ** 2
        misfit = self.total - 2 * self.mean @ self.moment + self.mean @ self.gram @ self.mean
        self.noise = max(misfit / max(self.count - self.determined.sum(), 1), 1e-12)
        sums = (squares / np.maximum(variances[self.kinds], 1e-300)).sum(axis=1), self.determined.sum(axis=1)
        self.factors = (self.factors > 0) * ((sums[0] + hold) / (sums[1] + hold))[:, None]
        parts = squares / np.maximum(self.factors, 1e-300), self.determined
        return np.array([np.bincount(self.kinds.ravel(), part.ravel(), len(variances)) for part in parts])

    def prune(self, price: float) -> None:
        """Leaves out each term that is worth less than `price`, by its estimates and their errors."""
        places = self.kinds.shape[1]
        for term in range(len(self.candidates)):
            own = slice(term * places, (term + 1) * places)
            if self.mean[own] @ np.linalg.pinv(self.covariance[own, own]) @ self.mean[own] / 2 < price:
                self.factors[term] = 0

    def position(self) -> np.ndarray:
        """The estimates, roughly in standard errors."""
        return np.append(self.mean / math.sqrt(self.noise), math.log(self.noise * self.unit**2)) * math.sqrt(self.count)

    def coefficients(self, standardised: np.ndarray) -> np.ndarray:
        """(..., coefficient) -> (..., term, place)"""
        return self.mixing @ standardised.reshape(*standardised.shape[:-1], *self.kinds.shape)

    def seasons(self) -> tuple[np.ndarray, np.ndarray]:
        """The harmonics of the errors' size over its mean, and the variance of their estimates."""
        sizes = np.abs(self.steps - self.design @ self.mean)
        sizes = sizes / (sizes.mean() or 1)
        cycle = np.linalg.lstsq(self.waves, sizes, rcond=1e-3)[0]
        return cycle[1:], np.full(len(cycle) - 1, 2 * np.var(sizes - self.waves @ cycle) / self.count)


@dataclass
class Shrinkage:
    base: Equations
    candidates: Sequence[Candidate]
    harmonics: int
    is_blank: bool  # then the base is only the smoother's first guess, and the noise is found too

    def run(self, problem: Problem, report: Report) -> Shrunk:
        paths = Paths.of(problem)
        self._fields, self._seen = list(self.base.variables), columns_of_variables(problem)
        self._centre, self._spread = paths.samples.mean(axis=(0, 1)), paths.samples.std(axis=(0, 1))
        self._clip(paths)
        terms: Terms = {}
        before = None
        for turn in range(_TURNS):
            regressions = self._regress(paths, terms)
            model, terms = self._model(regressions)
            now = np.concatenate([each.position() for each in regressions])
            report(1 - 0.7 ** (turn + 1))
            if (
                before is not None
                and np.sqrt(np.mean((now - before) ** 2)) < _SETTLED
                and np.abs(now - before).max() < 1
            ):
                break
            before, paths = now, Paths.of(dataclasses.replace(problem, model=model))
        for damping in _DAMPINGS:  # a record with a trend asks for growth
            model, terms = self._model(regressions, min(damping, len(paths.times) / 4) / np.ptp(paths.times))
            if paths.stays_near(model):
                return self._result(model, terms, regressions, problem.settings.seed)
        raise DivergenceError("The model blows up in a free run, whatever is added. Try other terms, or a shorter dt.")

    def _clip(self, paths: Paths) -> None:
        """Inside nonlinear terms, a definition stands for each variable. It stops a little past the record's range."""
        arguments, used = typed_arguments(self.base), {}
        low = np.minimum(self._centre - _CLIP * self._spread, paths.samples.min(axis=(0, 1)))
        high = np.maximum(self._centre + _CLIP * self._spread, paths.samples.max(axis=(0, 1)))
        taken = {*self._fields, *arguments["parameters"], *arguments.get("define", ()), *arguments.get("inputs", ())}

        def held(word: re.Match[str]) -> str:
            if word[0] not in self._fields:
                return word[0]
            place, name = self._fields.index(word[0]), f"{word[0]}_held"
            while name in taken:
                name += "_"
            ends = [rounded(end[place], self._spread[place] / 20) for end in (low, high)]
            used[name] = f"min(max({word[0]}, {ends[0]!r}), {ends[1]!r})"
            return name

        self._texts = {
            each: re.sub(r"(?<![\w.])\w+", held, each.text) if each.kind == Kind.NONLINEAR else each.text
            for each in self.candidates
        }
        self._define = arguments.get("define", {}) | used

    def _regress(self, paths: Paths, terms: Terms) -> list[_Regression]:
        """On what the steps have beyond the base model, in which `terms` were added when the paths were sampled."""
        texts = list(dict.fromkeys([*self._texts.values(), PHASE if self.harmonics else "0"]))
        model = self._with(terms)
        following = dataclasses.replace(paths, problem=dataclasses.replace(paths.problem, model=model))
        values, moved = following.follow(texts, range(len(paths.times) - 1))
        at, spans = waves(values[:, :, -1, 0], self.harmonics), np.diff(paths.times)[:, None]
        times, regressions = paths.problem.clock.times(paths.problem.record.rows.labels), []
        for place, equation in enumerate(self._fields):
            if not (own := [each for each in self.candidates if each.equation == equation]):
                continue
            x = values[:, :, [texts.index(self._texts[each]) for each in own], 0]
            steps = (paths.samples[1:, :, place] - moved[..., place]) / spans
            for number, each in enumerate(own):
                if added := terms.get(equation, {}).get(self._texts[each]):
                    steps += x[..., number] * (at[..., : len(added)] @ added)
            # A step inside a long gap only repeats what the model says.
            gaps = np.diff(known := times[np.isfinite(self._seen[place])])
            widths = np.concatenate([[np.inf], gaps, [np.inf]])[
                np.searchsorted(known, paths.times[:-1] + spans[:, 0] / 2)
            ]
            rows = widths <= 3.1 * max(np.median(gaps), np.median(spans))
            cases = (each[rows].reshape(-1, *each.shape[2:]) for each in (x, steps, at))
            regressions.append(_Regression.of(own, *cases, min(int(rows.sum()), len(gaps))))  # type: ignore[call-arg]
        self._span = float(np.median(spans))
        self._solve(regressions)
        return regressions

    def _solve(self, regressions: list[_Regression]) -> None:
        def settled(variances: np.ndarray) -> np.ndarray:
            for _ in range(_UPDATES):
                hold = _MILD if self.is_blank else _SPARSE
                squares, determined = np.sum([each.update(variances, hold) for each in regressions], axis=0)
                variances = np.maximum(squares / np.maximum(determined, 1e-12), 1e-9)
                if self.is_blank:  # a constant of about zero only says that the terms were centred on this record
                    variances[0] = 1
            return variances

        variances = settled(np.ones(len(Kind) * (2 * self.harmonics + 1)))
        if not self.is_blank:  # each term and each kind must earn its place in a model that may lack nothing
            price = math.log(sum(each.count for each in regressions)) / 2 + 2
            for each in regressions:
                each.prune(price + math.log(len(self.candidates)) / 2)
            variances = settled(variances)
            for kind in np.unique([kind for each in regressions for kind in each.kinds.ravel()])[::-1]:
                fewer = variances * (np.arange(len(variances)) != kind)
                if sum(each.solve(variances) - each.solve(fewer) for each in regressions) < price:
                    variances = fewer
        for each in regressions:
            each.solve(variances)

    def _model(self, regressions: list[_Regression], damping: float = 0) -> tuple[Equations, Terms]:
        terms: Terms = {}
        noise, cycles = {}, [each.seasons() for each in regressions]
        cycle, chance = (np.concatenate(part) for part in zip(*cycles, strict=True))
        # James and Stein's factor. A model that may lack nothing asks for four standard errors more.
        margin = 1 if self.is_blank else 1 + 4 * math.sqrt(2 / max(len(cycle), 1))
        share = max(1 - margin * chance.sum() / (cycle @ cycle or 1e-300), 0)
        for each, (cycle, _) in zip(regressions, cycles, strict=True):
            own = terms[equation := each.candidates[0].equation] = {}
            precision = 0.05 * math.sqrt(each.noise / each.count)
            for candidate, values, size in zip(each.candidates, each.coefficients(each.mean), each.sizes, strict=True):
                own[self._texts[candidate]] = [rounded(value, precision / size) for value in values]
            for text, value in ((equation, -damping), (CONSTANT, damping * self._centre[self._fields.index(equation)])):
                own.setdefault(text, [0.0])[0] += float(value)
            if self.is_blank or has_own_noise(self.base, equation):
                own[NOISE] = [1.0, *(rounded(share * value, 0.01) for value in cycle)]
            level = each.unit * math.sqrt(each.noise * self._span / np.mean((each.waves @ [1, *share * cycle]) ** 2))
            noise[equation] = rounded(level, level / 300)
            for text, values in list(own.items()):
                while len(values) > 1 and not any(values[-2:]):
                    del values[-2:]
                if values == [float(text == NOISE)]:
                    del own[text]
        return self._with(terms, noise), terms

    def _with(self, terms: Terms, noise: dict[str, float] | None = None) -> Equations:
        if not self.is_blank:
            return with_added(self.base, terms, define=self._define)
        return with_added(self.base, terms, define=self._define, drift=dict.fromkeys(self._fields, 0), noise=noise)

    def _result(self, model: Equations, terms: Terms, regressions: list[_Regression], seed: int) -> Shrunk:
        known, errors, draws, rng = model.parameters, {}, {}, generator(seed, Purpose.PARAMETERS)
        for each in regressions:
            moves, places = each.coefficients(deviations(each.covariance, rng)), each.kinds.shape[1]
            variances = np.diag(each.mixing @ each.covariance[::places, ::places] @ each.mixing.T)
            for number, candidate in enumerate(each.candidates):
                for place in range(places):
                    if (name := name_of(candidate.equation, self._texts[candidate], place)) in known:
                        errors[candidate], draws[name] = (
                            math.sqrt(variances[number]),
                            known[name] + moves[:, number, place],
                        )
        if not draws:
            return Shrunk(model if self.is_blank or any(terms.values()) else self.base, {}, {})
        return Shrunk(with_draws(model, list(draws), np.array([*draws.values()]).T), self._texts, errors)


def rounded(value: float, precision: float) -> float:
    """To the last decimal place that is finer than `precision`."""
    return round(float(value), -math.floor(math.log10(precision))) + 0.0 if 0 < precision < np.inf else float(value)
