"""The default forecast: the sources' quantiles, averaged with weights by lead and variable. See docs/blend.md."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, Self, cast

import numpy as np

from bamcafe_ext._runtime.arguments import whole
from bamcafe_ext.assimilation.methods import Past
from bamcafe_ext.forecasting.autoregression import Autoregression
from bamcafe_ext.forecasting.course import Course
from bamcafe_ext.forecasting.network import Network
from bamcafe_ext.forecasting.physics import Experience, Physics
from bamcafe_ext.forecasting.present import Present, Start
from bamcafe_ext.forecasting.rehearsal import weigh
from bamcafe_ext.forecasting.source import PARTS, Source, places
from bamcafe_ext.learning.splits import even_quantiles
from bamcafe_ext.storage.archive import finite, require

_PHYSICS = PARTS.index("physics")
_MOST_REGRESSED = 200  # variables
_VALUES_AT_ONCE = 1 << 21
_FURTHEST = 2  # how far physics may pass the other sources' draws, in their ranges


@dataclass(frozen=True)
class Blend(Source):
    kind = "blend"
    sources: dict[str, Source]
    variables: list[str]
    shares: np.ndarray  # (part, lead, variable)
    stretch: np.ndarray  # (lead, variable): of the spread about the median
    size: int
    experience: Experience

    @classmethod
    def learned(cls, past: Past, course: Course, client: Any) -> Self:
        kinds = [kind for kind in KINDS.values() if kind is not cls]
        # A grid's network starts as its autoregression, which so has nothing to add. Scattered values are no series.
        is_field = (course.plan and course.plan.layout.charted) or past.problem.record.rows.places is not None
        if is_field or len(course.request.variables) > _MOST_REGRESSED:
            kinds.remove(Autoregression)
        sources = {kind.kind: kind.learned(past, course, client) for kind in kinds}
        shares, stretch = weigh(past, course, sources)
        return cls(sources, course.request.variables, shares, stretch, course.draws, Experience.of(past, course))

    def __post_init__(self) -> None:
        for name in ("leads", "recipe", "history"):
            object.__setattr__(self, name, getattr(self.sources["network"], name))

    def parts(self) -> dict[str, Source]:
        return self.sources

    def weights(self, variables: list[str]) -> np.ndarray:
        return self.shares[..., places(variables, self.variables)]

    def draws(self, start: Start, variables: list[str]) -> np.ndarray:
        return self._draws(start, variables, np.float64)

    def issue(self, start: Start, variables: list[str]) -> tuple[np.ndarray, None]:
        return self._draws(start, variables, cast(Network, self.sources["network"]).dtype), None

    def _draws(self, start: Start, variables: list[str], dtype: Any) -> np.ndarray:
        """A few leads at a time, since the work arrays of a large field are many times its forecast."""
        shares, stretch = self.weights(variables), self.stretch[:, places(variables, self.variables)]
        news = self.experience.news(start, self.leads, variables)
        draws_of = cache(lambda name: self.sources[name].draws(start, variables))
        # The draws of the weightiest source lend their ranks, so that each draw is one coherent future.
        ranking = [PARTS[part] for part in np.argsort(-self.shares.sum(axis=(1, 2)), kind="stable")]
        runs = bool(shares[_PHYSICS].any() or news.any() or ranking[0] == "physics")
        is_sound = not (runs and np.isnan(draws_of("physics")[:, 0]).any())
        template = next(name for name in ranking if name in self.sources and (is_sound or name != "physics"))
        draws = np.empty((len(self.leads), self.size, len(variables)), dtype)
        step = max(1, _VALUES_AT_ONCE // draws[0].size)
        for these in (slice(first, first + step) for first in range(0, len(draws), step)):
            blend = self._blended(draws_of, these, template, runs, shares[:, these], stretch[these], news[these])
            draws[these] = start.inside_bounds(blend, variables)
        return draws

    def _blended(
        self,
        draws_of: Callable[[str], np.ndarray],
        leads: slice,
        template: str,
        runs: bool,
        shares: np.ndarray,
        stretch: np.ndarray,
        news: np.ndarray,
    ) -> np.ndarray:
        quantiles = {}
        if runs:
            quantiles["physics"] = self._quantiles(draws_of("physics")[leads])
            trust = np.nan_to_num(np.abs(news) / (quantiles["physics"].std(axis=-1) + 1e-300) - 1).clip(0, 1)
            shares = (1 - trust) * shares + trust * np.equal(PARTS, "physics")[:, None, None]
            stretch = stretch ** (1 - trust)
            if (lost := np.isnan(quantiles["physics"][..., 0])).any():
                shares[_PHYSICS][lost] = 0
                shares[PARTS.index("network")] += 1e-9 * lost
                shares /= shares.sum(axis=0)
        drawn = {
            name: draws_of(name)[leads]
            for name, share in zip(PARTS, shares, strict=True)
            if name == template or (share.any() and name != "physics")
        }
        learned = {name: self._quantiles(draws) + news[..., None] for name, draws in drawn.items() if name != "physics"}
        if quantiles and learned:
            quantiles["physics"] = _tamed(quantiles["physics"], list(learned.values()), shares[_PHYSICS] < 1)
        blend: Any = sum(
            shares[PARTS.index(name), ..., None] * np.nan_to_num(each) for name, each in (quantiles | learned).items()
        )
        median = blend[..., self.size // 2, None]
        order = drawn[template].swapaxes(1, 2).take(np.arange(self.size), axis=-1, mode="wrap").argsort(axis=-1)
        np.put_along_axis(blend, order, median + stretch[..., None] * (blend - median), axis=-1)
        return np.asarray(blend).swapaxes(1, 2)

    def _quantiles(self, draws: np.ndarray) -> np.ndarray:
        return even_quantiles(draws.swapaxes(1, 2), self.size)

    def recorded(self) -> dict[str, Any]:
        return self.sources["network"].recorded()

    def state(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("kind", "variables", "shares", "stretch", "size")}
        return own | {"experience": vars(self.experience)} | {name: each.state() for name, each in self.sources.items()}

    @classmethod
    def restored(cls, state: Mapping[str, Any], present: Present, code: Any) -> Self:
        sources = {name: KINDS[name].restored(state[name], present, code) for name in PARTS if name in state}
        leads, variables = sources["physics"].leads, present.problem.structure.named(state["variables"])
        shares = finite(state, "shares", len(PARTS), len(leads), len(variables))
        require(all(each.leads == leads for each in sources.values()) and np.allclose(shares.sum(axis=0), 1), "weights")
        stretch, size = finite(state, "stretch", len(leads), len(variables)), whole("size", state["size"], 2, 1000)
        return cls(sources, variables, shares, stretch, size, Experience.restored(state["experience"], present))


KINDS: dict[str, Any] = {kind.kind: kind for kind in (Blend, Network, Physics, Autoregression)}


def _tamed(physics: np.ndarray, others: list[np.ndarray], where: np.ndarray) -> np.ndarray:
    """One member that runs away would otherwise ruin the mean, however small its weight."""
    low, high = np.min([each[..., 0] for each in others], axis=0), np.max([each[..., -1] for each in others], axis=0)
    count = physics.shape[-1]
    low, high = np.fmin(low, physics[..., count // 4]), np.fmax(high, physics[..., 3 * count // 4])
    reach = np.where(where, _FURTHEST * (high - low), np.inf)
    return physics.clip((low - reach)[..., None], (high + reach)[..., None])
