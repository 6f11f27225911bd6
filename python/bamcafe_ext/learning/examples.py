"""Windows and targets, gathered by index from the trajectories."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from bamcafe_ext.learning.drivers import Drivers
from bamcafe_ext.learning.plan import Layout, Plan
from bamcafe_ext.learning.warps import Warp
from bamcafe_ext.models.space import Points, Space

_BUDGET = 160 << 20  # bytes of trajectories in memory
_BYTES_READ_AT_ONCE = 16 << 20
_FLAG_REACH = 2


class Series(NamedTuple):
    """Standardised trajectories in single precision. Time comes last, so that a window is one run of memory."""

    members: np.ndarray  # (member, variable, time)
    mean: np.ndarray  # (variable, time)
    year: np.ndarray  # (time,), in years
    drivers: np.ndarray  # (feature, time), and on to the last lead


class Where(NamedTuple):
    """Arrays over (example,)."""

    end: np.ndarray  # the last row of the window
    member: np.ndarray
    site: np.ndarray


@dataclass(frozen=True)
class Encoder:
    """Turns trajectories into a network's inputs.

    With a shared network, the variables are [field][site] and each site is an example of its own. Otherwise there is
    one site, and each variable is a field.
    """

    layout: Layout
    centre: np.ndarray  # (variable,)
    spread: np.ndarray  # (variable,)
    observed: np.ndarray  # (field, site): the share of the rows in which a variable is observed
    space: Space
    warp: Warp
    drivers: Drivers
    leads: list[int]

    @property
    def coming(self) -> int:
        """How many of the features, at their end, are the inputs from the next step to the last lead."""
        return self.drivers.features * self.leads[-1]

    @property
    def fields(self) -> int:
        return self.observed.shape[0]

    @property
    def sites(self) -> int:
        return self.observed.shape[1]

    @property
    def features(self) -> int:
        site = np.zeros(1, int)
        near, flags = (self._columns(site, reach).size for reach in (self.layout.neighbours, _FLAG_REACH))
        known = 2 * self.layout.calendar + self.drivers.features + self.coming
        return near * (1 + self.layout.with_mean) + flags * (self.sites > 1) + known

    def standardise(self, values: np.ndarray) -> np.ndarray:
        """(time, ..., variable) -> (..., variable, time)"""
        return np.moveaxis(((self.warp.forward(values) - self.centre) / self.spread).astype(np.float32), 0, -1)

    def windows(self, series: Series, where: Where, length: int) -> np.ndarray:
        """(example, step, feature)"""
        first = (where.end - length + 1)[:, None]
        near = self._columns(where.site, self.layout.neighbours)
        parts = [sliding_window_view(series.members, length, -1)[where.member[:, None], near, first]]
        if self.layout.with_mean:
            mean = sliding_window_view(series.mean, length, -1)[near, first]
            parts = [mean, parts[0] - mean]
        if self.sites > 1:
            flags = self.observed.ravel()[self._columns(where.site, _FLAG_REACH)] - 0.5
            parts.append(np.broadcast_to(flags[..., None], (*flags.shape, length)))
        if self.layout.calendar:
            angle = 2 * np.pi * sliding_window_view(series.year, length)[first]
            parts += [np.sin(angle), np.cos(angle)]
        if self.coming:
            spans = sliding_window_view(series.drivers, length, -1)[:, first + np.arange(self.leads[-1] + 1)]
            parts.append(spans.transpose(1, 2, 0, 3).reshape(len(first), -1, length))
        return np.concatenate(parts, axis=1, dtype=np.float32).transpose(0, 2, 1)

    def targets(self, values: np.ndarray, where: Where, leads: list[int], steps: int = 1) -> np.ndarray:
        """(example, step, lead, field) for the last `steps` steps of each window, from `values` like Series.members."""
        spans = sliding_window_view(values, steps + max(leads), -1)
        runs = spans[where.member[:, None], self._columns(where.site, 0), (where.end - steps + 1)[:, None]]
        return runs.take(np.arange(steps)[:, None] + leads, axis=-1).transpose(0, 2, 3, 1)

    def at_every_site(self, end: np.ndarray, member: np.ndarray) -> Where:
        return Where(end.repeat(self.sites), member.repeat(self.sites), np.tile(np.arange(self.sites), len(end)))

    def by_variable(self, values: np.ndarray) -> np.ndarray:
        """(example, lead, field), for examples from `at_every_site` -> (row, lead, variable)"""
        by_site = values.reshape(-1, self.sites, *values.shape[1:])
        return by_site.transpose(0, 2, 3, 1).reshape(*by_site.shape[::2], -1)

    def _columns(self, site: np.ndarray, reach: int) -> np.ndarray:
        near = (self.space if self.sites > 1 else Points()).neighbours(site, reach)[:, None]
        return (self.sites * np.arange(self.fields)[:, None] + near).reshape(len(site), -1)


@dataclass(frozen=True)
class Examples:
    encoder: Encoder
    inputs: Series
    targets: np.ndarray  # like Series.members

    def of_paths(self, paths: np.ndarray) -> "Examples":
        """The same times and inputs, with other trajectories (time, member, variable)."""
        members = np.ascontiguousarray(self.encoder.standardise(paths))
        return Examples(self.encoder, self.inputs._replace(members=members, mean=members[0]), members)


class Setting(NamedTuple):
    """What is known of the trajectories, beside their values."""

    rows: np.ndarray  # of the posterior, at the regular steps
    year: np.ndarray  # (time,)
    inputs: np.ndarray  # (time, input)
    observed: np.ndarray  # (field, site)
    low: np.ndarray  # (field,): the bound of a field that has a lower one alone
    space: Space


def _rows_at_once(posterior: xr.Dataset) -> int:
    return max(1, _BYTES_READ_AT_ONCE // (8 * posterior.sizes["member"] * posterior.sizes["variable"]))


def one_path(posterior: xr.Dataset, members: int = 1) -> np.ndarray:
    """(time, variable), with the rows taking turns among some `members`. A store is read a part at a time."""
    samples, step, parts = posterior["samples"].isel(member=slice(members)), _rows_at_once(posterior), []
    for first in range(0, len(samples), step):
        rows = np.arange(len(block := samples[first : first + step].values))
        parts.append(block[rows, (first + rows) % block.shape[1]])
    return np.concatenate(parts, dtype=float)


def gather(posterior: xr.Dataset, setting: Setting, plan: Plan) -> Examples:
    """The training data from a posterior, which may be lazy, and is read a part at a time.

    Past a budget of memory, fewer members are kept: a long record makes up for them.
    """
    (rows, year, inputs, observed, low, space), layout, train_on = setting, plan.layout, plan.recipe.train_on
    variables, members = posterior.sizes["variable"], posterior.sizes["member"]
    step = _rows_at_once(posterior)
    parts = [(slice(first, first + step), rows[first : first + step]) for first in range(0, len(rows), step)]
    members = int(np.clip(_BUDGET // (8 * len(rows) * variables), 1, members))

    def read(name: str, these: np.ndarray) -> np.ndarray:
        block = posterior[name].isel(time=slice(these[0], these[-1] + 1), member=slice(members), missing_dims="ignore")
        return block.values[these - these[0]]

    by_field, warp = (len(rows), *observed.shape), Warp.none(variables)
    mean, std = (read(name, rows).astype(float) for name in ("smoothed_mean", "smoothed_std"))
    if np.isfinite(low).any():
        path = one_path(posterior)[rows]
        warp = Warp.chosen(path.reshape(by_field), low).take(np.arange(len(low)).repeat(observed.shape[1]))
        mean, std = np.where(warp.power < 1, warp.forward(path), mean), std * (warp.power == 1)
    centre = mean.reshape(by_field).mean(axis=(0, 2)).repeat(observed.shape[1])
    spread = np.sqrt(((mean - centre) ** 2 + std**2).reshape(by_field).mean(axis=(0, 2))).repeat(observed.shape[1])
    del mean, std
    # A variable that never changes is forecast to stay within rounding of its value.
    spread, leads = (
        np.maximum(spread, 1e-12 * np.abs(centre) + 1e-30),
        sorted({k for job in plan.jobs for k in job.leads}),
    )
    encoder = Encoder(layout, centre, spread, observed, space, warp, Drivers.fitted(inputs), leads)
    # A network for a short lead still gets a window of coming inputs, of which it ignores the rest.
    drivers = np.pad(encoder.drivers(inputs).T, ((0, 0), (0, leads[-1])))

    def load(name: str) -> np.ndarray:
        values = np.empty((members if "member" in posterior[name].dims else 1, variables, len(rows)), np.float32)
        for place, these in parts:
            values[..., place] = encoder.standardise(read(name, these))
        return values

    targets = load("samples" if train_on == "samples" else "smoothed_mean")
    if layout.inputs == "smoothed":
        return Examples(encoder, Series(targets, targets[0], year, drivers), targets)
    mean = load("filtered_mean")
    filtered = load("filtered_samples") if train_on == "samples" else mean
    return Examples(encoder, Series(filtered, mean[0], year, drivers), targets)
