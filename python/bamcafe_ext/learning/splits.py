"""Which rows train and which are held out, and which few stand for many."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_HELD_OUT_SHARE = 0.1
_FEWEST_EXAMPLES = 10


class TooShortError(ValueError):
    """The record has too few rows to learn from."""


@dataclass(frozen=True)
class Fold:
    training: tuple[range, ...]
    held_out: range

    def training_ends(self, length: int, lead: int) -> np.ndarray:
        """The last rows of the sequences that lie, with their targets, wholly inside the training rows."""
        return np.concatenate([np.arange(rows.start + length - 1, rows.stop - lead) for rows in self.training])

    def held_out_ends(self, window: int, lead: int) -> np.ndarray:
        """The same for the held-out rows. As in a real forecast, a window may reach back before them."""
        return np.arange(max(self.held_out.start, window - 1), self.held_out.stop - lead)


def last_block(rows: int, window: int, lead: int, lag: int) -> Fold:
    _require(rows, window + 2 * (lead + _FEWEST_EXAMPLES), window, lead, "")
    first = rows - max(round(_HELD_OUT_SHARE * rows), lead + _FEWEST_EXAMPLES)
    gap = _gap(lag, first - window - lead)
    return Fold((range(first - gap),), range(first, rows))


def most_folds(rows: int, window: int, lead: int) -> int:
    return rows // (window + lead + _FEWEST_EXAMPLES)


def blocked_folds(rows: int, window: int, lead: int, lag: int, count: int) -> list[Fold]:
    _require(rows, count * (window + lead + _FEWEST_EXAMPLES), window, lead, f" in {count} folds")
    gap = _gap(lag, rows // count - window - lead)
    blocks = [range(rows * i // count, rows * (i + 1) // count) for i in range(count)]
    return [Fold((range(block.start - gap), range(block.stop + gap, rows)), block) for block in blocks]


def _gap(lag: int, room: int) -> int:
    """A smoothed row has seen `lag` later observations, so that many rows beside a held-out block are left out."""
    return min(lag, room // 2)


def _require(rows: int, needed: int, window: int, lead: int, how: str) -> None:
    if rows < needed:
        raise TooShortError(
            f"The record has {rows} rows, and a window of {window} with leads up to {lead}{how} needs at least "
            f"{needed} rows. Give a longer record, or fewer leads."
        )


def anchors(leads: Sequence[int], most: int) -> list[int]:
    """The places of a few leads, with the first and the last, that are about even in their logarithms."""
    if len(leads) <= most:
        return list(range(len(leads)))
    logs = np.log(leads)
    return np.unique(np.abs(logs - np.linspace(logs[0], logs[-1], most)[:, None]).argmin(axis=1)).tolist()


def even_quantiles(values: np.ndarray, count: int) -> np.ndarray:
    """The middles of `count` equally likely stretches, along the last axis."""
    ordered, size = np.array(values, order="C"), values.shape[-1]
    ordered.sort()
    if size == count:
        return ordered
    places = ((np.arange(count) + 0.5) * size / count - 0.5).clip(0, size - 1)
    below, above = ordered[..., np.floor(places).astype(int)], ordered[..., np.ceil(places).astype(int)]
    return below + (places % 1).astype(ordered.dtype) * (above - below)


def representative(errors: np.ndarray, count: int) -> np.ndarray:
    """(series, count) from (series, case) with gaps: the ranks of some cases, and the quantiles of them all.

    In a gap, a case keeps its rank from the series before. A series with no values takes that one's place too.
    """
    cases = np.random.default_rng(0).permutation(np.arange(count) * errors.shape[1] // count)
    result, last = np.empty((len(errors), count), errors.dtype), np.random.default_rng(0).standard_normal(count)
    for series, row in zip(errors, result, strict=True):
        if (known := ~np.isnan(series)).any():
            order = np.where(known[cases], series[cases], last).argsort(kind="stable")
            last[order] = even_quantiles(series[known], count)
        row[:] = last
    return result
