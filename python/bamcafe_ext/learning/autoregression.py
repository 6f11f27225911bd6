"""A strong autoregression: one ridge regression for each lead and target, on the lags of several columns.

Each kind of predictor has a penalty of its own, which blocked cross-validation chooses, so a kind that does not help
drops out. The errors of those held-out blocks give the distribution, times a scale that follows the state.
"""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from bamcafe_ext._runtime.arguments import whole
from bamcafe_ext.data.clock import nearest
from bamcafe_ext.data.steps import REACH, Steps
from bamcafe_ext.learning.drivers import TAPS, Drivers, taps
from bamcafe_ext.learning.lags import Anomalies, History, Predictors, blocks_of_lags, lagged
from bamcafe_ext.learning.ridge import FOLDS, Moments, chosen_penalties, scale_model
from bamcafe_ext.learning.splits import anchors, representative
from bamcafe_ext.storage.archive import finite, require

# The inputs (step, input) of the steps that end at some consecutive positions.
InputsAt = Callable[[np.ndarray], np.ndarray]

_DEEPEST, _MOST_COLUMNS, _OTHER_LAGS = 240, 10, 54
_STARTS = (1000, 20_000)
_PAST_INPUTS = np.array([0, 1, 2, 3, 6, 12, 24])  # edges of blocks
_HARMONICS = np.arange(1, 9)
_LATEST, _OWN, _OTHERS, _SEASON, _SEASONAL_SLOPE, _INPUTS, _INPUT_SLOPE = range(7)
_SCALE_FEATURES = 8


@dataclass(frozen=True)
class Regression:
    leads: list[int]
    depth: int  # of the lags, in steps
    limits: np.ndarray  # (column,): of the errors of the values that it reads
    columns: Anomalies
    targets: Anomalies
    drivers: Drivers
    reads: np.ndarray  # (target, some): the columns that each reads, with its own or its likeliest first
    coefficients: np.ndarray  # (target, lead, feature)
    scales: np.ndarray  # (target, lead, feature + 2): of the scale's logarithm, then its least and greatest value
    residuals: np.ndarray  # (target, lead, draw), in units of the scale
    # Only until it is saved: the first position of each block, and the coefficients that never saw that block.
    blocks: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def fitted(
        cls,
        seen: History,
        outcomes: History,
        inputs: InputsAt,
        steps: Steps,
        leads: list[int],
        draws: int,
        alike: int = 1,
    ) -> Self:
        """To forecast the series in `outcomes` from those in `seen`. Runs of `alike` series share their penalties."""
        seen, outcomes = seen.within(limits := seen.limits()), outcomes.within(outcomes.limits())
        count, first, last = outcomes.values.shape[1], seen.positions[0], seen.positions[-1]
        starts = seen.positions[~np.isnan(seen.values).all(axis=1)]
        most = int(np.clip(min(120_000, 6_000_000 // len(leads)) // count, *_STARTS))
        starts = starts if len(starts) <= most else starts[np.linspace(0, len(starts) - 1, most).astype(int)]
        self = cls(
            leads,
            int(np.clip((last - first) // 10, 3, _DEEPEST if count <= _MOST_COLUMNS else _DEEPEST // 8)),
            limits,
            Anomalies.fitted(seen, steps),
            Anomalies.fitted(outcomes, steps),
            Drivers.fitted(inputs(np.arange(np.ceil(first), np.floor(last) + 1))),
            np.zeros((count, min(seen.values.shape[1], _MOST_COLUMNS)), int),
            *np.empty((3, 0)),
        )
        predictors, parts = self.predictors(seen, inputs, steps, starts, until=last), []
        penalties: list[np.ndarray] = []
        for target, series in enumerate(self.targets.of(outcomes, steps).T):
            known = ~np.isnan(series)
            rows = nearest(outcomes.positions[known], starts + np.array([0, *leads])[:, None], REACH)
            now, *ahead = np.append(series[known], np.nan)[rows]
            self.reads[target] = _ranked(predictors.lags[..., 0], now, ahead[0])[: self.reads.shape[1]]
            penalties = penalties if target % alike else []
            parts.append(self._fit(predictors, target, np.array(ahead), (last - first) / len(starts), draws, penalties))
        coefficients, scales, residuals = (np.stack(arrays) for arrays in zip(*parts, strict=True))
        blocks = starts[np.arange(FOLDS) * len(starts) // FOLDS], coefficients[:, :, :FOLDS]
        return dataclasses.replace(
            self, coefficients=coefficients[:, :, FOLDS].copy(), scales=scales, residuals=residuals, blocks=blocks
        )

    def without(self, position: float) -> Self:
        """As fitted without the block around `position`."""
        assert self.blocks is not None
        block = max(int(np.searchsorted(self.blocks[0], position, side="right")) - 1, 0)
        return dataclasses.replace(self, coefficients=self.blocks[1][:, :, block])

    def predictors(
        self, seen: History, inputs: InputsAt, steps: Steps, starts: np.ndarray, until: float = np.inf
    ) -> Predictors:
        """No input after the position `until` is read."""
        edges = blocks_of_lags(self.depth)
        first = np.searchsorted(seen.positions, starts[0] - 2 * edges[-1])
        seen = seen.take(slice(first, None)).within(self.limits)
        lags = lagged(seen.positions, self.columns.of(seen, steps), self.columns.memory, starts, edges)
        back, ahead = _PAST_INPUTS[-1], self.leads[-1] if self.drivers.features else 0
        rows = np.rint(starts - starts[0]).astype(int) + back
        ends = starts[0] + np.arange(-back, rows[-1] - back + ahead + 1)
        features = self.drivers(inputs(ends[ends <= until + 1e-6]))
        around = features.take(rows[:, None] + np.arange(1 - back, ahead + 1), axis=0, mode="clip")
        past = np.add.reduceat(around[:, back - 1 :: -1], _PAST_INPUTS[:-1], axis=1) / np.diff(_PAST_INPUTS)[:, None]
        return Predictors(*lags, steps.years(starts), past.reshape(len(starts), -1), around[:, back:])

    def draws(self, at: Predictors, years: np.ndarray, targets: list[int], residuals: Any = slice(None)) -> np.ndarray:
        """(start, lead, draw, target), where `years` (start, lead) are the valid times."""
        shared, coefficients = self._shared(at, targets), self.coefficients[targets]
        mean = np.einsum("stf,tlf->stl", shared, coefficients[..., : shared.shape[-1]])
        driven = np.einsum(
            "stlf,tlf->stl", self._driven(at, targets, slice(None)), coefficients[..., shared.shape[-1] :]
        )
        features, scales = self._scale_features(at, targets, mean + driven, driven), self.scales[targets]
        scale = np.exp(np.einsum("stlf,tlf->stl", features, scales[..., :-2]).clip(scales[..., -2], scales[..., -1]))
        anomalies = (mean + driven)[..., None] + scale[..., None] * self.residuals[targets][..., residuals]
        usual = self.targets.usual(years.ravel())[:, targets].reshape(*years.shape, 1, -1)
        return self.targets.warp.take(targets).back(
            np.moveaxis(anomalies, 1, -1) * self.targets.spread[targets] + usual
        )

    def _fit(
        self, at: Predictors, target: int, outcomes: np.ndarray, gap: float, draws: int, penalties: list[np.ndarray]
    ) -> tuple[np.ndarray, ...]:
        """`outcomes` is (lead, start), and `gap` the usual steps between starts. It fills empty `penalties`."""
        shared = self._shared(at, [target])[:, 0]

        def design(lead: int) -> tuple[np.ndarray, np.ndarray]:
            driven = self._driven(at, [target], slice(lead, lead + 1))[:, 0, 0]
            return np.hstack([shared, driven]) if driven.size else shared, driven

        whole_record = None if self.drivers.features else Moments.grams(shared)
        chosen = anchors(self.leads, 5)
        moments = {lead: Moments.of(design(lead)[0], outcomes[lead], whole_record) for lead in chosen}
        if not penalties:
            penalties.extend(chosen_penalties(list(moments.values()), *self._kinds))
        coefficients, scales, errors = [], [], np.empty_like(outcomes)
        for lead, closest in enumerate(nearest(np.log(np.take(self.leads, chosen)), np.log(self.leads))):
            x, driven = design(lead)
            fits = (moments.get(lead) or Moments.of(x, outcomes[lead], whole_record)).solved(penalties[closest])
            own = fits[Moments.folds(len(x))]
            mean, effect = np.einsum("sf,sf->s", x, own), np.einsum("sf,sf->s", driven, own[:, shared.shape[1] :])
            features = self._scale_features(at, [target], mean[:, None, None], effect[:, None, None])[:, 0, 0]
            terms, scale = scale_model(features, outcomes[lead] - mean, max(self.leads[lead] / gap, 1))
            errors[lead] = (outcomes[lead] - mean) / scale
            coefficients.append(fits)
            scales.append(terms)
        return np.array(coefficients), np.array(scales), representative(errors, draws)

    @cached_property
    def _other_blocks(self) -> int:
        return min(len(blocks_of_lags(self.depth)) - 1, _OTHER_LAGS // max(self.reads.shape[1] - 1, 1))

    @cached_property
    def _kinds(self) -> tuple[np.ndarray, np.ndarray]:
        """Each feature's kind, and the factor on its penalty: far lags and high harmonics are less likely to matter."""
        blocks, read, inputs = len(blocks_of_lags(self.depth)) - 1, self.reads.shape[1], self.drivers.features
        factors = {
            _LATEST: np.array([0.0, 1.0]),
            _OWN: np.arange(1.0, blocks),
            _OTHERS: np.tile(np.arange(1.0, self._other_blocks + 1) ** 2, read - 1),
            _SEASON: np.tile(_HARMONICS, 2),
            _SEASONAL_SLOPE: np.tile(np.where(np.arange(read), 4, 1), 2),
            _INPUTS: np.ones(inputs * (len(_PAST_INPUTS) - 1 + TAPS)),
            _INPUT_SLOPE: np.ones(3 * inputs * TAPS),
        }
        return np.repeat(list(factors), [len(each) for each in factors.values()]), np.hstack(list(factors.values()))

    def _shared(self, at: Predictors, targets: list[int]) -> np.ndarray:
        """The features that all leads share, in the order of `_kinds`: (start, target, feature)."""
        lags, angle = at.lags[:, self.reads[targets]], 2 * np.pi * at.years[:, None, None]
        parts = [
            np.ones_like(angle),
            lags[:, :, 0],
            lags[:, :, 1:, : self._other_blocks].reshape(*lags.shape[:2], -1),
            *(wave(angle * _HARMONICS) for wave in (np.cos, np.sin)),
            *(wave(angle) * lags[..., 0] for wave in (np.cos, np.sin)),
            at.past_inputs[:, None],
        ]
        return np.concatenate([np.broadcast_to(part, (*lags.shape[:2], part.shape[-1])) for part in parts], axis=-1)

    def _driven(self, at: Predictors, targets: list[int], leads: slice) -> np.ndarray:
        """The coming inputs, alone and times the level and the season: (start, target, lead, feature)."""
        if not self.drivers.features:
            return np.empty((len(at.lags), len(targets), len(self.leads[leads]), 0))
        weights = taps(self.leads[leads])
        coming = np.einsum("lka,saf->slkf", weights, at.coming_inputs[:, : weights.shape[-1]])
        level, angle = at.lags[:, self.reads[targets, 0], 0], 2 * np.pi * at.years[:, None]
        factors = np.stack(np.broadcast_arrays(1, level.clip(-3, 3), np.cos(angle), np.sin(angle)), axis=-1)
        return np.einsum("stg,slkf->stlgkf", factors, coming).reshape(*level.shape, len(weights), -1)

    def _scale_features(self, at: Predictors, targets: list[int], mean: np.ndarray, driven: np.ndarray) -> np.ndarray:
        """(start, target, lead, feature)"""
        own, angle = self.reads[targets, 0], 2 * np.pi * at.years[:, None, None]
        unrest = np.sqrt(np.abs(np.diff(at.lags[:, own, :5])).mean(axis=-1, keepdims=True))
        age, level = np.log1p(at.age[:, own, None]), mean.clip(-3, 3)
        parts = 1, level, level**2, np.sqrt(np.abs(driven)), unrest, age, np.cos(angle), np.sin(angle)
        return np.stack(np.broadcast_arrays(*parts), axis=-1)

    def state(self) -> dict[str, Any]:
        names = "depth", "limits", "reads", "coefficients", "scales", "residuals"
        plain = {name: getattr(self, name) for name in names}
        return plain | {"columns": self.columns.state(), "targets": self.targets.state(), "drivers": vars(self.drivers)}

    @classmethod
    def restored(cls, state: Mapping[str, Any], leads: list[int], columns: int, targets: int, inputs: int) -> Self:
        self = cls(
            leads,
            whole("depth", state["depth"], 3, _DEEPEST),
            finite(state, "limits", columns),
            Anomalies.restored(state["columns"], columns),
            Anomalies.restored(state["targets"], targets),
            Drivers.restored(state["drivers"], inputs),
            finite(state, "reads", targets, min(columns, _MOST_COLUMNS)),
            finite(state, "coefficients", targets, len(leads), None),
            finite(state, "scales", targets, len(leads), _SCALE_FEATURES + 2),
            finite(state, "residuals", targets, len(leads), None),
        )
        require(self.coefficients.shape[-1] == len(self._kinds[0]), "the number of coefficients")
        return self


def _ranked(latest: np.ndarray, now: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    """The column that is most like the target, and then the others by what they add to it at the first lead."""

    def likeness(series: np.ndarray) -> np.ndarray:
        return np.abs(np.nan_to_num(series) @ latest) / np.sqrt(~np.isnan(series) @ latest**2 + 1e-30)

    own = latest[:, (first := likeness(now).argmax())]
    gain = likeness(ahead - own * np.nansum(own * ahead) / (own @ own + 1e-30))
    gain[first] = np.inf
    return np.argsort(-gain, kind="stable")
