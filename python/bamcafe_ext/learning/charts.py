"""What a shared network knows of each site of a grid, where sites differ as those of a ring do not."""

import dataclasses
import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from bamcafe_ext._runtime.arguments import whole
from bamcafe_ext.learning.splits import even_quantiles
from bamcafe_ext.models.space import Grid
from bamcafe_ext.storage.archive import finite, require

_ALIKE = 0.9  # the correlation down to which a site adds little to its neighbour
_CONSTANT = 1e-6  # of a field's spread
_WAVES = np.arange(1, 7)
_SAMPLED_ROWS = 32
_WIDTHS, _PENALTIES = (0, 0.7, 1.2, 2, 3.5, 6), (0.03, 0.3, 1, 3, 10)  # in cells, and in a usual site's weights
_UNSETTLED = 1.3  # times the filter's usual spread


@dataclass(frozen=True)
class Chart:
    """Its arrays are (field, site)."""

    grid: Grid
    stride: int  # cells between the neighbours that the network reads
    level: np.ndarray  # the mean over time
    range: np.ndarray  # the standard deviation, over the whole field's; 0 for a constant, such as a wall
    doubt: np.ndarray  # (field, 1): the filter's usual spread
    bias: np.ndarray  # what the smoother's mean, and so the network's forecast, lacks on average

    @classmethod
    def surveyed(cls, grid: Grid, mean: np.ndarray, std: np.ndarray, doubt: np.ndarray, reach: int) -> Self:
        """From the smoother's `mean` and `std`, and the filter's spread `doubt`, all (time, field, site)."""
        level = np.where(np.ptp(mean, axis=0) > 0, mean.mean(axis=0), mean[0])
        variance = ((mean - level) ** 2 + std**2).mean(axis=0)
        share = np.sqrt(variance / (variance.mean(axis=1, keepdims=True) + 1e-300))
        stride = _stride(grid, mean[:: -(-len(mean) // _SAMPLED_ROWS)] - level, reach)
        usual = np.median(doubt.mean(axis=2), axis=0)[:, None]
        return cls(grid, stride, level, share * (share > _CONSTANT), usual, np.zeros_like(level))

    def corrected(self, misfits: np.ndarray) -> Self:
        """With the bias that the weighted sums of the misfits and their weights, (2, block, variable), bear out."""
        by_field = np.moveaxis(misfits.reshape(*misfits.shape[:2], -1, *self.grid.shape), 2, 0)
        sizes = self.range.reshape(-1, *self.grid.shape)
        bias = [_bias(self.grid, sums, weights, size) for (sums, weights), size in zip(by_field, sizes, strict=True)]
        return dataclasses.replace(self, bias=np.reshape(bias, self.level.shape))

    @cached_property
    def live(self) -> np.ndarray:
        """The sites at which something changes."""
        changes = self.range.any(axis=0)
        return np.flatnonzero(changes | ~changes.any())

    @cached_property
    def features(self) -> np.ndarray:
        """(site, feature): its climate and, along each axis that has edges, its position and its nearness to them."""
        anomaly = self.level - self.level.mean(axis=1, keepdims=True)
        parts = [*(anomaly / (anomaly.std(axis=1, keepdims=True) + 1e-300)), *np.log(self.range + 0.1)]
        places = np.unravel_index(np.arange(self.grid.sites), self.grid.shape)
        for place, size, edge in zip(places, self.grid.shape, self.grid.edges, strict=True):
            if edge != "periodic":
                parts += list(np.cos(np.pi * _WAVES[:, None] * (place + 0.5) / size))
                parts += [
                    np.exp(-cells / width) for cells in (place, size - 1 - place) for width in (1, 3 * self.stride)
                ]
        return np.stack(parts, axis=1, dtype=np.float32)

    def relative(self, std: np.ndarray) -> np.ndarray:
        """The filter's spread (..., variable) as a feature. It is low where observations have just fallen."""
        return np.log(std / (self.doubt.repeat(self.grid.sites) + 1e-300) + 0.1).astype(np.float32)

    def pooled(self, errors: np.ndarray, observed: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """`count` residuals (residual, lead, variable) from a few fields of `errors`, shaped alike.

        A site has too few errors of its own. So its values are the quantiles of all the sites that are observed alike,
        and its ranks are those of whole fields that are shifted at random, which keeps nearby errors together.
        """
        grid, residuals = self.grid, np.zeros((count, errors.shape[1], *self.level.shape), np.float32)
        errors = errors.reshape(len(errors), *residuals.shape[1:])
        rows = np.arange(count) * len(errors) // count
        shifted = np.stack([grid.along(np.arange(grid.sites), rng.integers(2 * np.array(grid.shape))) for _ in rows], 1)
        for lead, field in np.ndindex(residuals.shape[1:3]):
            ranks = errors[rows, lead, field][np.arange(count), shifted].argsort().argsort()  # (site, residual)
            for is_observed in (False, True):
                if (these := (self.range[field] > 0) & ((observed[field] > 0) == is_observed)).any():
                    pool = errors[:, lead, field, these].ravel()
                    residuals[:, lead, field, these] = even_quantiles(pool - pool.mean(), count)[ranks[these]].T
        return residuals.reshape(*residuals.shape[:2], -1)

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("stride", "level", "range", "doubt", "bias")}

    @classmethod
    def restored(cls, state: Mapping[str, Any], grid: Any, fields: int) -> Self:
        maps = [finite(state, name, fields, grid.sites) for name in ("level", "range", "bias")]
        doubt = finite(state, "doubt", fields, 1)
        require((maps[1] >= 0).all() and (doubt >= 0).all(), "the spreads of the sites")
        return cls(grid, whole("stride", state["stride"], 1, max(grid.shape)), maps[0], maps[1], doubt, maps[2])


def _stride(grid: Grid, anomalies: np.ndarray, reach: int) -> int:
    """The longest at which every field (time, field, site) stays alike, so that a smooth one is seen further off."""
    sites, stride, allowed = np.arange(grid.sites), 1, 2 * (1 - _ALIKE) * (anomalies**2).mean(axis=(0, 2))
    while 4 * reach * (stride + 1) <= max(grid.shape):
        for offsets in (stride + 1) * np.eye(len(grid.shape), dtype=int):
            if (((anomalies[..., grid.along(sites, offsets)] - anomalies) ** 2).mean(axis=(0, 2)) > allowed).any():
                return stride
        stride += 1
    return stride


def _bias(grid: Grid, sums: np.ndarray, weights: np.ndarray, size: np.ndarray) -> np.ndarray:
    """A smooth multiple of the sites' `size`, by the kernel that best predicts each block's misfits from the rest."""
    best, bias = 0.0, np.zeros(grid.shape)
    for width, penalty in itertools.product(_WIDTHS, _PENALTIES):
        top, bottom = (grid.blurred(each, width) for each in (sums * size, weights * size**2))
        ridge = penalty * weights.sum(axis=0).mean() + 1e-300
        others = size * (top.sum(axis=0) - top) / (bottom.sum(axis=0) - bottom + ridge)
        gains = (others * (2 * sums - weights * others)).reshape(len(sums), -1).sum(axis=1)
        # Less its standard error, so that chance alone seldom passes.
        if (gain := gains.mean() - gains.std(ddof=1) / len(gains) ** 0.5) > best:
            best, bias = gain, size * top.sum(axis=0) / (bottom.sum(axis=0) + ridge)
    return bias


def settling(posterior: xr.Dataset) -> int:
    """How many rows the filter needs to find the state. Their errors would swamp a large field's few rows."""
    spread = posterior["filtered_std"].isel(variable=slice(None, None, 1 + posterior.sizes["variable"] // 997))
    by_row = spread.values.mean(axis=1)
    return min(int(np.argmax(by_row <= _UNSETTLED * np.median(by_row))), len(by_row) // 8)
