"""Where a model's variables are: their positions, their neighbours and the symmetries among them."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bamcafe_ext._runtime.arguments import choice, shown, whole
from bamcafe_ext.data.gridded import MOST_ON_GRID

EDGES = ("periodic", "zero", "mirror")


class Space(ABC):
    """On a space with `fields`, each field has one variable at every site."""

    positions: np.ndarray | None  # (variable, axis), for localisation
    period: np.ndarray | None  # (axis,), 0 where an axis does not wrap
    fields: tuple[tuple[str, ...], ...]
    shape: tuple[int, ...]  # of a field: (), (sites,) or (y, x)

    @property
    def sites(self) -> int:
        return len(self.fields[0]) if self.fields else 0

    @abstractmethod
    def neighbours(self, site: np.ndarray, reach: int, stride: int = 1) -> np.ndarray:
        """The sites within `reach` strides of each `site`, itself included: (site, neighbour)."""

    @abstractmethod
    def symmetries(self, pattern: np.ndarray) -> np.ndarray:
        """The orders of the sites (order, site) that leave the model as it is, and `pattern` (field, site) nearly."""


@dataclass(frozen=True)
class Points(Space):
    """Variables that are all different, with positions or none. They count as one site."""

    positions: np.ndarray | None = None
    period: np.ndarray | None = None
    fields = ()
    shape = ()

    def neighbours(self, site: np.ndarray, reach: int, stride: int = 1) -> np.ndarray:
        return site[:, None]

    def symmetries(self, pattern: np.ndarray) -> np.ndarray:
        return np.zeros((1, 1), int)


class Grid(Space):
    """Sites on one axis or two, numbered row by row. A ring is a grid with one periodic axis."""

    def __init__(
        self,
        fields: tuple[tuple[str, ...], ...],
        shape: tuple[int, ...],
        edges: tuple[str, ...] = ("periodic",),
        site_of_variable: np.ndarray | None = None,
    ) -> None:
        """By default the variables are in the order [field][site]."""
        self.fields, self.shape, self.edges = fields, shape, edges
        sites = np.tile(np.arange(self.sites), len(fields)) if site_of_variable is None else site_of_variable
        self.positions = np.column_stack(np.unravel_index(sites, shape)).astype(float)
        self.period = np.array([float(size * (edge == "periodic")) for size, edge in zip(shape, edges, strict=True)])

    @property
    def is_ring(self) -> bool:
        return self.edges == ("periodic",)

    def along(self, site: np.ndarray, offsets: Sequence[Any]) -> np.ndarray:
        """The site at these offsets, by axis. Past an edge that does not wrap, it is the mirror image."""
        # NumPy 2.4's unravel_index is wrong for a column of over 8,192 sites.
        places, moved = np.divmod(site, self.shape[-1])[-len(self.shape) :], []
        for here, offset, size, edge in zip(places, offsets, self.shape, self.edges, strict=True):
            there = (here + offset) % (size if edge == "periodic" else 2 * size)
            moved.append(np.minimum(there, 2 * size - 1 - there))
        return np.asarray(np.ravel_multi_index(moved, self.shape))

    def neighbours(self, site: np.ndarray, reach: int, stride: int = 1) -> np.ndarray:
        reaches = [reach if self.is_ring else min(reach, size // 2) for size in self.shape]
        steps = [np.arange(-far, far + 1)[:size] for far, size in zip(reaches, self.shape, strict=True)]
        offsets = np.array([each.ravel() for each in np.meshgrid(*steps, indexing="ij")])
        return self.along(site[:, None], list(stride * offsets[:, (offsets**2).sum(axis=0) <= reach**2]))

    def symmetries(self, pattern: np.ndarray) -> np.ndarray:
        sites = np.arange(self.sites)
        if not self.is_ring:
            return sites[None]
        turns = np.flatnonzero([np.abs(np.roll(pattern, turn, 1) - pattern).max() < 0.1 for turn in sites])
        # Each order is a window on two laps, so that a large ring needs no table of them.
        laps = np.lib.stride_tricks.sliding_window_view(np.tile(sites, 2), self.sites)[:0:-1]
        return laps if len(turns) == self.sites else laps[turns]

    def interpolation(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sites round each of the `places` (..., axis), and their linear weights: both (..., corner).

        A place that is NaN has no weight.
        """
        known = np.isfinite(places).all(axis=-1, keepdims=True)
        low = np.floor(places := np.where(known, places, 0))
        corners = np.array(list(itertools.product((0, 1), repeat=len(self.shape))))
        share = (places - low)[..., None, :]
        offsets = np.moveaxis(low.astype(int)[..., None, :] + corners, -1, 0)
        return self.along(np.zeros((), int), list(offsets)), known * np.where(corners, share, 1 - share).prod(axis=-1)

    def blurred(self, maps: np.ndarray, width: float) -> np.ndarray:
        """`maps` (..., y, x) under a Gaussian kernel of `width` cells, mirrored at the edges that do not wrap."""
        from scipy.ndimage import gaussian_filter

        modes = ["wrap" if edge == "periodic" else "reflect" for edge in self.edges]
        return np.asarray(gaussian_filter(maps, width, mode=modes, axes=tuple(range(-len(modes), 0))))

    def at(self, values: np.ndarray, places: np.ndarray) -> np.ndarray:
        """(..., site) -> (..., place), for `places` (place, axis)."""
        corners, weights = self.interpolation(places)
        return np.asarray(np.einsum("...pc,pc->...p", values[..., corners], weights))


def site_names(field: str, shape: int | tuple[int, ...]) -> tuple[str, ...]:
    """u1, u2, … on one axis, and u1_1, u1_2, … on two."""
    *rows, columns = (shape,) if isinstance(shape, int) else shape
    starts = [f"{field}{row}_" for row in range(1, rows[0] + 1)] if rows else [field]
    return tuple(f"{start}{column}" for start in starts for column in range(1, columns + 1))


def recognised(points: Points, names: Sequence[str]) -> Space:
    """A grid, if the variables are named and ordered as a grid's are, and their positions are its cells."""
    if points.positions is None or points.positions.shape[1] != 2 or not names[0].endswith("1_1"):
        return points
    sizes = np.clip(points.positions[-1], 0, len(names)).astype(int) + 1
    shape, period = tuple(sizes.tolist()), np.zeros(2) if points.period is None else points.period
    if len(names) % sizes.prod():
        return points
    fields = tuple(site_names(first.removesuffix("1_1"), shape) for first in names[:: sizes.prod()])
    if tuple(itertools.chain(*fields)) != tuple(names):
        return points
    grid = Grid(fields, shape, tuple("periodic" if length else "zero" for length in period))
    return grid if np.all(grid.positions == points.positions) and np.all(grid.period == period) else points


def checked_shape(sites: Any, fields: int, most: int) -> tuple[int, ...]:
    if sites is None:
        return ()
    if isinstance(sites, str) or not np.iterable(sites):
        return (whole("sites", sites, 1, most // fields),)
    if len(sizes := list(sites)) not in (1, 2):
        raise ValueError(f"sites is {shown(sites)}. Give a number for a ring, or the pair (y, x) for a grid.")
    shape = tuple(whole("A size in sites", size, 1, most // fields) for size in sizes)
    if len(shape) == 2 and (count := fields * shape[0] * shape[1]) > MOST_ON_GRID:
        raise ValueError(
            f"A grid of {shape[0]:,} × {shape[1]:,} points has {count:,} variables in its fields and definitions, "
            f"and the limit is {MOST_ON_GRID:,}. Use a coarser grid."
        )
    return shape


def checked_edges(edges: Any, shape: tuple[int, ...]) -> tuple[str, ...]:
    if not shape and edges != "periodic":
        raise ValueError("edges says what lies past the ends of a ring or a grid. Give sites too.")
    kinds = [edges] * len(shape) if isinstance(edges, str) or not np.iterable(edges) else list(edges)
    if len(kinds) != len(shape):
        raise ValueError(f"edges is {shown(edges)}. Give one kind, or one for each axis of sites, in the order (y, x).")
    return tuple(choice("edges", kind, EDGES) for kind in kinds)
