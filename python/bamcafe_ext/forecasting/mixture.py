"""Numerics of the mixture component + scale × residual, on plain arrays.

A *cell* is one (start, lead, variable). Its distribution has one equally weighted *atom* for each (member, residual)
pair. With the residuals sorted, each member's atoms are sorted too, so counts and quantiles need only bisection.
All arithmetic is in double precision, a block of cells at a time.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from bamcafe_ext._runtime.spill import release, roomy

_BLOCK_VALUES = 1 << 15  # the work arrays of a block stay in the cache
_READ_VALUES = 1 << 22  # of a result that may be on disk, before their memory is given back
_DENSITY_ATOMS = 1 << 14


@dataclass(frozen=True)
class Mixture:
    """The parts of a forecast. Results have the shape (start, lead, variable), with any extra axis last."""

    components: np.ndarray  # (start, lead, member, variable)
    scale: np.ndarray  # the same shape, not negative
    residuals: np.ndarray  # (residual, lead, variable)

    @property
    def shape(self) -> tuple[int, int, int]:
        starts, leads, _, variables = self.components.shape
        return starts, leads, variables

    @property
    def atoms(self) -> int:
        return self.components.shape[2] * len(self.residuals)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance, by the law of total variance over the members."""
        mean, variance = np.empty(self.shape), np.empty(self.shape)
        for lead in range(self.shape[1]):
            residuals = self.residuals[:, lead].astype(float)
            bias, scatter = residuals.mean(axis=0), residuals.var(axis=0)
            for these in self._some_starts():
                scale = self.scale[these, lead].astype(float)
                centres = self.components[these, lead] + scale * bias
                mean[these, lead] = centres.mean(axis=1)
                variance[these, lead] = centres.var(axis=1) + (scale**2).mean(axis=1) * scatter
        return mean, variance

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """(start, lead, draw, variable). A lead at a time stays in the cache."""
        starts, leads, members, variables = self.components.shape
        draws = roomy((starts, leads, n, variables), float, f"A sample of {n:,} members", "Draw fewer.")
        gathered = np.empty((n, variables))
        for start in range(starts):
            member, row = rng.integers(members, size=n), rng.integers(len(self.residuals), size=n)
            for lead, out in enumerate(draws[start]):
                # With a mode, take writes straight into its output.
                self.residuals[:, lead].astype(float).take(row, 0, out, "clip")
                out *= self.scale[start, lead].astype(float).take(member, 0, gathered, "clip")
                out += self.components[start, lead].astype(float).take(member, 0, gathered, "clip")
            release(self.components, self.scale, draws)
        return draws

    def count(self, x: np.ndarray) -> np.ndarray:
        """The number of atoms at or below each `x` (start, lead, variable, point); NaN where `x` is NaN."""
        counts = np.empty(x.shape)
        for where, cells in self._blocks(x.shape[-1]):
            counts[where] = cells.count(x[where][..., None], 0, len(self.residuals)).sum(axis=-1)
        counts[np.isnan(x)] = np.nan
        return counts

    def quantile(self, q: np.ndarray) -> np.ndarray:
        """What `numpy.quantile` gives for all the atoms."""
        position = q * (self.atoms - 1)
        rank = position.astype(np.intp)
        quantiles = np.empty((*self.shape, len(q)))
        for where, cells in self._blocks(len(q)):
            lower, upper = cells.order_statistics(rank)
            quantiles[where] = lower + (position - rank) * (upper - lower)
        return quantiles

    def pdf(self, x: np.ndarray) -> np.ndarray:
        """The kernel density at each `x` (start, lead, variable, point)."""
        density = np.empty(x.shape)
        for cell, kernels in self._densities():
            density[cell] = kernels.pdf(x[cell])
        return density

    def mode(self) -> np.ndarray:
        """The highest point of the kernel density."""
        modes = np.empty(self.shape)
        for cell, kernels in self._densities():
            modes[cell] = kernels.mode()
        return modes

    def _some_starts(self) -> Iterator[slice]:
        """As many as are read together, at one lead."""
        step = max(1, _READ_VALUES // self.components[0, 0].size)
        for first in range(0, len(self.components), step):
            yield slice(first, min(first + step, len(self.components)))
            release(self.components, self.scale)

    def _blocks(self, points: int) -> Iterator[tuple[tuple[np.ndarray, int, np.ndarray], "_Cells"]]:
        _, leads, members, variables = self.components.shape
        size = max(1, _BLOCK_VALUES // (members * max(points, 1)))
        for lead in range(leads):
            residuals = np.sort(self.residuals[:, lead].T.astype(float, order="C"))  # (variable, residual)
            for these in self._some_starts():
                for first in range(these.start * variables, last := these.stop * variables, size):
                    start, variable = np.divmod(np.arange(first, min(first + size, last)), variables)
                    components = self.components[start, lead, :, variable].astype(float)
                    scale = self.scale[start, lead, :, variable].astype(float)
                    cells = _Cells(components[:, None], scale[:, None], residuals, variable[:, None, None])
                    yield (start, lead, variable), cells

    def _densities(self) -> Iterator[tuple[tuple[int, int, int], "_Kernels"]]:
        starts, leads, members, variables = self.components.shape
        rows = len(self.residuals)
        strata = stratify(members, min(rows, max(2, _DENSITY_ATOMS // members)))
        ranks = strata * rows // strata.size
        for lead, variable in np.ndindex(leads, variables):
            residuals = np.sort(self.residuals[:, lead, variable].astype(float))[ranks]
            for start in range(starts):
                atoms = self.components[start, lead, :, variable] + self.scale[start, lead, :, variable] * residuals
                yield (start, lead, variable), _Kernels(np.sort(atoms, axis=None), rows if rows > 1 else members)
            if variable == variables - 1:
                release(self.components, self.scale)


@lru_cache(maxsize=8)
def stratify(members: int, each: int) -> np.ndarray:
    """Deal `each × members` equally likely strata of the residuals to the members, as an (each, member) array.

    Every member gets one stratum from each of `each` bands, and the mirror image of every stratum that it gets, so no
    member is shifted up or down. With `each` equal to the number of residuals, all pairs occur once.
    """
    order = np.tile(np.arange(members), ((each + 1) // 2, 1))
    lower = np.random.default_rng(0).permuted(order, axis=1) + members * np.arange(len(order))[:, None]
    strata = np.concatenate([lower, each * members - 1 - lower[: each // 2][::-1]])
    strata.flags.writeable = False
    return strata


@dataclass(frozen=True)
class _Cells:
    """A block of cells at one lead. Work arrays have the shape (cell, point, member)."""

    components: np.ndarray  # (cell, 1, member)
    scale: np.ndarray  # (cell, 1, member)
    residuals: np.ndarray  # (variable, residual), sorted
    variable: np.ndarray  # (cell, 1, 1)

    def atom(self, index: np.ndarray) -> np.ndarray:
        """Each member's atom of rank `index`. Past either end the value is arbitrary, and callers mask it."""
        flat = index + self.variable * self.residuals.shape[1]
        return self.components + self.scale * self.residuals.take(flat, mode="clip")

    def count(self, x: np.ndarray, low: np.ndarray | int, high: np.ndarray | int) -> np.ndarray:
        """Each member's number of atoms at or below `x`, known to be from `low` to `high`."""
        # Comparing the atoms themselves, not (x − component) / scale, keeps ties exact and allows a scale of zero.
        count = low + np.zeros(np.broadcast_shapes(x.shape, self.components.shape), np.intp)
        for bit in reversed(range(int(np.max(high - low)).bit_length())):
            last = count + ((1 << bit) - 1)
            count += ((last < high) & (self.atom(last) <= x)) * (1 << bit)
        return count

    def order_statistics(self, rank: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The atoms of the given ranks (from 0) among all of a cell's, and the next ones up."""
        cells, _, members = self.components.shape
        rows = self.residuals.shape[1]
        if members == 1:
            return self.atom(rank[:, None])[..., 0], self.atom(np.minimum(rank + 1, rows - 1)[:, None])[..., 0]
        if rows == 1:
            atoms = np.sort(self.atom(np.zeros(1, int))[:, 0])
            return atoms[:, rank], atoms.take(rank + 1, axis=1, mode="clip")
        member = np.arange(members)
        # Of each member's atoms, from `low` to `high` are among the cell's lowest rank + 1.
        low = np.zeros((cells, len(rank), members), np.intp)
        high = np.full_like(low, rows)
        while (width := high - low).any():
            # The weighted median of the members' medians rules out at least a quarter of the candidates.
            middle = low + width // 2
            medians = self.atom(middle)
            order = medians.argsort(axis=-1)
            weight = np.take_along_axis(width, order, -1).cumsum(axis=-1)
            owner = np.take_along_axis(order, (2 * weight >= weight[..., -1:]).argmax(axis=-1, keepdims=True), -1)
            pivot = np.take_along_axis(medians, owner, -1)
            # Equal atoms are ordered by member, so that ties cannot stall the search.
            before = self.count(np.where(member < owner, pivot, np.nextafter(pivot, -np.inf)), low, high)
            before = np.where(member == owner, middle, before)
            among_lowest = before.sum(axis=-1, keepdims=True) <= rank[:, None]
            low = np.where(among_lowest, before + (member == owner), low)
            high = np.where(among_lowest, high, before)
        lower = np.where(low > 0, self.atom(low - 1), -np.inf).max(axis=-1)
        upper = np.where(low < rows, self.atom(low), np.inf).min(axis=-1)
        return lower, np.where(np.isinf(upper), lower, upper)


class _Kernels:
    """A Gaussian kernel density of sorted atoms, pooled in bins of a quarter of the bandwidth."""

    def __init__(self, atoms: np.ndarray, independent: int) -> None:
        self.origin = atoms[len(atoms) // 2]
        atoms = atoms - self.origin
        quartile_spread = (atoms[3 * len(atoms) // 4] - atoms[len(atoms) // 4]) / 1.349
        spread = min(atoms.std(), quartile_spread or np.inf)
        self.bandwidth = 0.9 * spread * independent**-0.2  # Silverman's rule
        bins = np.floor(atoms * (4 / self.bandwidth)) if self.bandwidth else atoms
        first = np.flatnonzero(np.diff(bins, prepend=-np.inf))
        sizes = np.diff(first, append=len(atoms))
        self.centres = np.add.reduceat(atoms, first) / sizes
        self.weights = sizes / len(atoms)

    def pdf(self, x: np.ndarray) -> np.ndarray:
        if not self.bandwidth:
            return np.select([np.isnan(x), x == self.origin], [np.nan, np.inf], 0.0)
        return self._about_origin(x - self.origin)

    def mode(self) -> float:
        if not self.bandwidth:
            return float(self.origin)
        coarse = self.centres[np.argsort(self.weights)[-64:]]
        fine = coarse[self._about_origin(coarse).argmax()] + self.bandwidth * np.linspace(-0.5, 0.5, 65)
        return float(self.origin + fine[self._about_origin(fine).argmax()])

    def _about_origin(self, x: np.ndarray) -> np.ndarray:
        z = (x[:, None] - self.centres) / self.bandwidth
        return np.exp(-0.5 * z * z) @ self.weights / (self.bandwidth * np.sqrt(2 * np.pi))
