"""Windows and targets, gathered by index from the trajectories."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from bamcafe_ext.learning.charts import Chart, settling
from bamcafe_ext.learning.drivers import Drivers
from bamcafe_ext.learning.plan import Layout, Plan
from bamcafe_ext.learning.warps import Warp
from bamcafe_ext.models.space import Grid, Points, Space

_BUDGET = 160 << 20  # bytes of trajectories in memory
_BYTES_READ_AT_ONCE = 16 << 20
_FLAG_REACH = _GUIDE_REACH = 2


class Series(NamedTuple):
    """Standardised trajectories in single precision. Time comes last, so that a window is one run of memory."""

    members: np.ndarray  # (member, variable, time)
    mean: np.ndarray  # (variable, time)
    year: np.ndarray  # (time,), in years
    drivers: np.ndarray  # (feature, time), and on to the last lead
    doubt: np.ndarray = np.empty(0)  # (time, variable): the filter's spread, for a network that reads no members
    guides: np.ndarray = np.empty(0)  # (slot, variable, lead): the changes in the model's own runs from some rows
    slots: np.ndarray = np.empty(0)  # (time,): each row's among them, or −1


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
    chart: Chart | None = None
    _tables: dict[tuple[int, int], np.ndarray] = field(default_factory=dict, init=False, repr=False)

    @property
    def coming(self) -> int:
        """How many of the features, after the past ones, are the inputs from the next step to the last lead."""
        return self.drivers.features * self.leads[-1]

    @property
    def near(self) -> int:
        """How many of the features, at their start, are the values round a site."""
        return self._around(np.zeros(1, int), self.layout.neighbours).size

    @property
    def guiding(self) -> int:
        """How many of the features, for each lead and at the very end, are the model's own run."""
        return self.layout.guided * self._around(np.zeros(1, int), _GUIDE_REACH).size

    @property
    def live(self) -> np.ndarray:
        """The sites to learn from."""
        return np.arange(self.sites) if self.chart is None else self.chart.live

    @property
    def fields(self) -> int:
        return self.observed.shape[0]

    @property
    def sites(self) -> int:
        return self.observed.shape[1]

    @property
    def features(self) -> int:
        layout, flags = self.layout, self._columns(np.zeros(1, int), _FLAG_REACH).size * (self.sites > 1)
        doubts = layout.from_mean * self._around(np.zeros(1, int), _FLAG_REACH).size
        place = (self.chart.features.shape[1] if self.chart else 0) + doubts
        known = 2 * layout.calendar + self.drivers.features + self.guiding * len(self.leads) + self.coming
        return self.near * (1 + layout.with_mean) + flags + place + known

    def standardise(self, values: np.ndarray) -> np.ndarray:
        """(time, ..., variable) -> (..., variable, time)"""
        return np.moveaxis(((self.warp.forward(values) - self.centre) / self.spread).astype(np.float32), 0, -1)

    def changes(self, paths: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Series.guides, from runs (lead, row, variable) and their standardised starts. One that diverged stays put."""
        return np.nan_to_num(self.standardise(paths) - starts[..., None], posinf=0, neginf=0).clip(-30, 30)

    def windows(self, series: Series, where: Where, length: int) -> np.ndarray:
        """(example, step, feature)"""
        first = (where.end - length + 1)[:, None]
        near = self._around(where.site, self.layout.neighbours)
        member = 0 if self.layout.from_mean else where.member[:, None]
        parts = [sliding_window_view(series.members, length, -1)[member, near, first]]
        if self.layout.with_mean:
            mean = sliding_window_view(series.mean, length, -1)[near, first]
            parts = [mean, parts[0] - mean]
        if self.sites > 1:
            parts.append(self.observed.ravel()[self._columns(where.site, _FLAG_REACH), None] - 0.5)
        if self.chart:
            parts.append(self.chart.features[where.site, :, None])
        if self.layout.from_mean:
            parts.append(series.doubt[where.end[:, None], self._around(where.site, _FLAG_REACH), None])
        if self.layout.calendar:
            angle = 2 * np.pi * sliding_window_view(series.year, length)[first]
            parts += [np.sin(angle), np.cos(angle)]
        if self.coming:
            spans = sliding_window_view(series.drivers, length, -1)[:, first + np.arange(self.leads[-1] + 1)]
            parts.append(spans.transpose(1, 2, 0, 3).reshape(len(first), -1, length))
        if self.layout.guided:
            guides = series.guides[series.slots[where.end, None], self._around(where.site, _GUIDE_REACH)]
            parts.append(guides.swapaxes(1, 2).reshape(len(first), -1, 1))
        # A part with one step stands for the whole window.
        windows, edge = np.empty((len(first), length, sum(part.shape[1] for part in parts)), np.float32), 0
        for part in parts:
            windows[..., edge : (edge := edge + part.shape[1])] = part.swapaxes(1, 2)
        return windows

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

    def _around(self, site: np.ndarray, reach: int) -> np.ndarray:
        return self._columns(site, reach, self.chart.stride if self.chart else 1)

    def _columns(self, site: np.ndarray, reach: int, stride: int = 1) -> np.ndarray:
        """The variables (site, field × neighbour)."""
        if (reach, stride) not in self._tables:
            near = (self.space if self.sites > 1 else Points()).neighbours(np.arange(self.sites), reach, stride)
            table = self.sites * np.arange(self.fields)[:, None] + near[:, None]
            self._tables[reach, stride] = table.reshape(self.sites, -1).astype(np.int32)
        return self._tables[reach, stride][site]


@dataclass(frozen=True)
class Examples:
    encoder: Encoder
    inputs: Series
    targets: np.ndarray  # like Series.members
    settled: int = 0  # the first row to learn from

    def usable(self, ends: np.ndarray) -> np.ndarray:
        ends = ends[self.inputs.slots[ends] >= 0] if self.encoder.layout.guided else ends
        return ends[ends >= min(self.settled, ends[-1])]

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
    misfits: np.ndarray | None = None  # of a grid's observations, for `Chart.corrected`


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
    (rows, year, inputs, observed, low, space, misfits), layout, train_on = setting, plan.layout, plan.recipe.train_on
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
    chart, doubt = None, np.empty(0)
    if layout.charted:
        assert isinstance(space, Grid)
        doubt = read("filtered_std", rows)
        chart = Chart.surveyed(
            space, mean.reshape(by_field), std.reshape(by_field), doubt.reshape(by_field), layout.neighbours
        )
        chart, doubt = chart if misfits is None else chart.corrected(misfits), chart.relative(doubt)
    del mean, std
    # A variable that never changes is forecast to stay within rounding of its value.
    spread, leads = (
        np.maximum(spread, 1e-12 * np.abs(centre) + 1e-30),
        sorted({k for job in plan.jobs for k in job.leads}),
    )
    encoder = Encoder(layout, centre, spread, observed, space, warp, Drivers.fitted(inputs), leads, chart)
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
    if layout.from_mean:
        settled = int(np.searchsorted(rows, settling(posterior)))
        return Examples(encoder, Series(mean, mean[0], year, drivers, doubt), targets, settled)
    filtered = load("filtered_samples") if train_on == "samples" else mean
    return Examples(encoder, Series(filtered, mean[0], year, drivers), targets)
