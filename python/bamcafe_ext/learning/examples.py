"""Windows and targets, gathered by index from the trajectories."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from bamcafe_ext.learning.plan import Layout, Plan
from bamcafe_ext.models.space import Points, Space

_BUDGET = 160 << 20  # bytes of trajectories in memory
_BYTES_READ_AT_ONCE = 16 << 20
_FLAG_REACH = 2


class Series(NamedTuple):
    """Standardised trajectories in single precision. Time comes last, so that a window is one run of memory."""

    members: np.ndarray  # (member, variable, time)
    mean: np.ndarray  # (variable, time)
    year: np.ndarray  # (time,), in years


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
        return near * (1 + self.layout.with_mean) + flags * (self.sites > 1) + 2 * self.layout.calendar

    def standardise(self, values: np.ndarray) -> np.ndarray:
        """(time, ..., variable) -> (..., variable, time)"""
        return np.moveaxis(((values - self.centre) / self.spread).astype(np.float32), 0, -1)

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


def gather(
    posterior: xr.Dataset, rows: np.ndarray, year: np.ndarray, plan: Plan, observed: np.ndarray, space: Space
) -> Examples:
    """The training data at `rows` of a posterior, which may be lazy, and is read a part at a time.

    Past a budget of memory, fewer members are kept: a long record makes up for them.
    """
    layout, train_on = plan.layout, plan.recipe.train_on
    variables, members = posterior.sizes["variable"], posterior.sizes["member"]
    step = max(1, _BYTES_READ_AT_ONCE // (8 * members * variables))
    parts = [(slice(first, first + step), rows[first : first + step]) for first in range(0, len(rows), step)]
    members = int(np.clip(_BUDGET // (8 * len(rows) * variables), 1, members))

    def read(name: str, these: np.ndarray) -> np.ndarray:
        block = posterior[name].isel(time=slice(these[0], these[-1] + 1), member=slice(members), missing_dims="ignore")
        return block.values[these - these[0]]

    mean, std = (read(name, rows).astype(float) for name in ("smoothed_mean", "smoothed_std"))
    by_field = (len(rows), *observed.shape)
    centre = mean.reshape(by_field).mean(axis=(0, 2)).repeat(observed.shape[1])
    spread = np.sqrt(((mean - centre) ** 2 + std**2).reshape(by_field).mean(axis=(0, 2))).repeat(observed.shape[1])
    del mean, std
    # A variable that never changes is forecast to stay within rounding of its value.
    encoder = Encoder(layout, centre, np.maximum(spread, 1e-12 * np.abs(centre) + 1e-30), observed, space)

    def load(name: str) -> np.ndarray:
        values = np.empty((members if "member" in posterior[name].dims else 1, variables, len(rows)), np.float32)
        for place, these in parts:
            values[..., place] = encoder.standardise(read(name, these))
        return values

    targets = load("samples" if train_on == "samples" else "smoothed_mean")
    if layout.inputs == "smoothed":
        return Examples(encoder, Series(targets, targets[0], year), targets)
    mean = load("filtered_mean")
    return Examples(
        encoder, Series(load("filtered_samples") if train_on == "samples" else mean, mean[0], year), targets
    )
