"""Trained networks with their residuals: all that turns an ensemble's last window into a mixture."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from bamcafe_ext._runtime.arguments import whole
from bamcafe_ext.learning.charts import Chart
from bamcafe_ext.learning.drivers import Drivers
from bamcafe_ext.learning.examples import Encoder, Series
from bamcafe_ext.learning.networks import build, predict, set_weights, torch_settings, worthwhile_threads
from bamcafe_ext.learning.plan import Layout
from bamcafe_ext.learning.recipe import Recipe
from bamcafe_ext.learning.warps import Warp
from bamcafe_ext.models.space import Space
from bamcafe_ext.storage.archive import finite, require

_EXAMPLES_AT_ONCE = 2048
_LARGEST_LOG_SCALE = 2.5


class Network(NamedTuple):
    leads: list[int]
    hidden: int
    weights: dict[str, np.ndarray]


@dataclass(frozen=True)
class Committee:
    """At each lead, the mean of the networks that cover it."""

    encoder: Encoder
    networks: list[Network]
    users_network: Any = None

    @property
    def leads(self) -> list[int]:
        return self.encoder.leads

    @cached_property
    def modules(self) -> list[Any]:
        modules = []
        with torch_settings(1, None if self.users_network is None else 0):
            for leads, hidden, weights in self.networks:
                modules.append(build(self.users_network, self.encoder, leads, hidden, np.random.default_rng(0)))
                set_weights(modules[-1].eval(), weights)
        return modules

    def __call__(
        self, series: Series, end: np.ndarray, member: np.ndarray, threads: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The standardised forecast and the scale (row, lead, variable), from the windows that close at `end`."""
        encoder, layout = self.encoder, self.encoder.layout
        total = np.zeros((len(end) * encoder.sites, 2, len(self.leads), encoder.fields), np.float32)
        votes = np.zeros((len(self.leads), 1), np.float32)
        places = [np.searchsorted(self.leads, network.leads) for network in self.networks]
        for place in places:
            votes[place] += 1
        where = encoder.at_every_site(end, member)
        threads = worthwhile_threads(threads, min(len(total), _EXAMPLES_AT_ONCE), self.networks[0].hidden)
        with torch_settings(threads, None if self.users_network is None else 0):
            for first in range(0, len(total), _EXAMPLES_AT_ONCE):
                some = slice(first, first + _EXAMPLES_AT_ONCE)
                windows = encoder.windows(series, type(where)(*(index[some] for index in where)), layout.window)
                for module, place in zip(self.modules, places, strict=True):
                    total[some, : 1 + layout.with_scale, place[0] : place[-1] + 1] += predict(module, windows)
        total /= votes
        scale = np.exp(total[:, 1].clip(-_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE))
        return encoder.by_variable(total[:, 0]), encoder.by_variable(scale)


@dataclass(frozen=True)
class Predictor:
    committee: Committee
    residuals: np.ndarray  # (residual, lead, variable), standardised, and in units of the scale where that is used
    scaled: np.ndarray  # (variable,): whether the spread depends on the state

    def mixture(
        self,
        samples: np.ndarray,
        mean: np.ndarray,
        year: np.ndarray,
        inputs: np.ndarray,
        threads: int,
        std: np.ndarray | None = None,
        guide: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """From a window of samples (time, member, variable): the warped components and scales (lead, member, variable).

        `inputs` (time, input) go on to the last lead. A layout may also read the filter's latest `std` (variable,), in
        place of the samples, and the model's own run, `guide` (lead, variable).
        """
        encoder = self.committee.encoder
        samples = mean[:, None] if encoder.layout.from_mean else samples
        members = samples.shape[1]
        if encoder.layout.with_mean and members > 1 and not encoder.warp.bends:
            # A few members scatter about the whole ensemble's mean. Centring them takes that noise out of the forecast.
            samples = mean[:, None] + (samples - samples.mean(axis=1, keepdims=True)) * (members / (members - 1)) ** 0.5
        series = Series(encoder.standardise(samples), encoder.standardise(mean), year, encoder.drivers(inputs).T)
        if encoder.chart and std is not None:
            series = series._replace(doubt=np.broadcast_to(encoder.chart.relative(std), mean.shape))
        if guide is not None:
            guides = encoder.changes(guide[:, None], series.mean[None, :, -1])
            series = series._replace(guides=guides, slots=np.zeros(len(year), int))
        forecast, scale = self.committee(series, np.full(members, len(year) - 1), np.arange(members), threads)
        components = encoder.centre + encoder.spread * forecast.swapaxes(0, 1)
        if encoder.chart:
            components += encoder.chart.bias.ravel() * (encoder.warp.power == 1)
            components = np.where(encoder.chart.range.ravel() > 0, components, encoder.chart.level.ravel())
        return components, np.where(self.scaled, scale, np.float32(1)).swapaxes(0, 1)

    def state(self) -> dict[str, Any]:
        committee, encoder = self.committee, self.committee.encoder
        weights = [values.ravel() for network in committee.networks for values in network.weights.values()]
        return {
            "layout": dataclasses.asdict(encoder.layout),
            "leads": committee.leads,
            "networks": [
                {"leads": leads, "hidden": hidden, "shapes": {name: values.shape for name, values in own.items()}}
                for leads, hidden, own in committee.networks
            ],
            "centre": encoder.centre,
            "spread": encoder.spread,
            "observed_share": encoder.observed,
            "warp": vars(encoder.warp),
            "drivers": vars(encoder.drivers),
            "weights": np.concatenate(weights, dtype=np.float32),
            "residuals": self.residuals,
            "scaled": self.scaled.astype(np.int8),
            "chart": encoder.chart and encoder.chart.state(),
        }

    @classmethod
    def restored(cls, state: Mapping[str, Any], recipe: Recipe, space: Space, variables: int, inputs: int) -> Self:
        layout, leads = Layout(**state["layout"]), state["leads"]
        for field in dataclasses.fields(layout):
            value = getattr(layout, field.name)
            is_of_its_type = not isinstance(field.type, type) or type(value) is field.type
            require(is_of_its_type and getattr(recipe, field.name, None) in (None, value), f"the layout's {field.name}")
        centre, spread, scaled = (finite(state, name, variables) for name in ("centre", "spread", "scaled"))
        observed = finite(state, "observed_share", None, space.sites if layout.neighbours else 1)
        require((spread > 0).all() and observed.size == variables, "the scaling")

        networks, flat = [], finite(state, "weights", None)
        for entry in state["networks"]:
            weights = {}
            for name, shape in entry["shapes"].items():
                values, flat = np.split(flat, [math.prod(whole("A size", size, 0) for size in shape)])
                weights[name] = values.reshape(shape)
            hidden, size = (
                whole("hidden", entry["hidden"], 0),
                sum(values.size for values in weights.values()),
            )
            require(recipe.network is not None or hidden**2 <= size, "a network's size")
            first = leads.index(entry["leads"][0])
            require(entry["leads"] == leads[first : first + len(entry["leads"])], "a network's leads")
            networks.append(Network(entry["leads"], hidden, weights))
        covered = sorted({whole("A lead", lead, 1) for network in networks for lead in network.leads})
        require(covered == leads and not len(flat), "the leads or the number of weights")
        warp, drivers = Warp.restored(state["warp"], variables), Drivers.restored(state["drivers"], inputs)
        chart = Chart.restored(state["chart"], space, len(observed)) if layout.charted else None
        encoder = Encoder(layout, centre, spread, observed, space, warp, drivers, covered, chart)
        committee = Committee(encoder, networks, recipe.network)
        return cls(committee, finite(state, "residuals", None, len(leads), variables), scaled.astype(bool))
