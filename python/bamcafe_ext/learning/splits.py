"""Which rows train a network, and which are held out from it."""

from dataclasses import dataclass

import numpy as np

_HELD_OUT_SHARE = 0.1
_FEWEST_EXAMPLES = 10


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
        raise ValueError(
            f"The record has {rows} rows, and a window of {window} with leads up to {lead}{how} needs at least "
            f"{needed} rows. Give a longer record, or fewer leads."
        )
