"""Where a model's variables are: their positions, their neighbours and the symmetries among them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np


class Space(ABC):
    """On a space with `fields`, each field has one variable at every site."""

    positions: np.ndarray | None  # (variable, axis), for localisation
    period: np.ndarray | None  # (axis,), 0 where an axis does not wrap
    fields: tuple[tuple[str, ...], ...]

    @property
    def sites(self) -> int:
        return len(self.fields[0]) if self.fields else 0

    @abstractmethod
    def neighbours(self, site: np.ndarray, reach: int) -> np.ndarray:
        """The sites within `reach` of each `site`, itself included: (site, neighbour)."""

    @abstractmethod
    def symmetries(self, pattern: np.ndarray) -> np.ndarray:
        """The orders of the sites (order, site) that leave the model as it is, and `pattern` (field, site) nearly."""


@dataclass(frozen=True)
class Points(Space):
    """Variables that are all different, with positions or none. They count as one site."""

    positions: np.ndarray | None = None
    period: np.ndarray | None = None
    fields = ()

    def neighbours(self, site: np.ndarray, reach: int) -> np.ndarray:
        return site[:, None]

    def symmetries(self, pattern: np.ndarray) -> np.ndarray:
        return np.zeros((1, 1), int)


class Ring(Space):
    def __init__(self, fields: tuple[tuple[str, ...], ...], site_of_variable: np.ndarray) -> None:
        self.fields = fields
        self.positions, self.period = site_of_variable.astype(float)[:, None], np.array([float(self.sites)])

    def neighbours(self, site: np.ndarray, reach: int) -> np.ndarray:
        return (site[:, None] + np.arange(-reach, reach + 1)[: self.sites]) % self.sites

    def symmetries(self, pattern: np.ndarray) -> np.ndarray:
        sites = np.arange(self.sites)
        turns = np.flatnonzero([np.abs(np.roll(pattern, turn, 1) - pattern).max() < 0.1 for turn in sites])
        # Each order is a window on two laps, so that a large ring needs no table of them.
        laps = np.lib.stride_tricks.sliding_window_view(np.tile(sites, 2), self.sites)[:0:-1]
        return laps if len(turns) == self.sites else laps[turns]


def site_names(field: str, sites: int) -> tuple[str, ...]:
    return tuple(f"{field}{site}" for site in range(1, sites + 1))
