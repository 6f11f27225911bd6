"""In plain sentences: at which leads the forecast beats each baseline in CRPS, and where it does not."""

from collections.abc import Mapping, Sequence
from enum import IntEnum
from itertools import groupby
from typing import NamedTuple

import numpy as np

from bamcafe_ext._runtime.seeds import Purpose, generator
from bamcafe_ext.verification.bootstrap import CONFIDENCE, FEWEST_BLOCKS, Resamples, tail_probability

MOST_JUDGED_APART, MOST_NAMED = 4, 12  # more columns are judged together
_FEWEST_OUTCOMES = 20
_LEAST_MARGIN = 0.005
_SAMPLING_MARGIN = 3  # a climatology of n values has a CRPS that is too high by a share of 1 / n on average

_NAMES = {
    "climatology": "climatology",
    "persistence": "persistence",
    "autoregression": "autoregression",
    "physics": "physics (the model's own ensemble)",
}


class Outcome(IntEnum):
    WINS = 0
    TIES = 1
    LOSES = 2
    UNKNOWN = 3


class Comparison(NamedTuple):
    """Arrays over (pair, lead, group of columns)."""

    outcome: np.ndarray
    ratio: np.ndarray  # of the first system's CRPS to the second's


def judge(
    crps: Mapping[str, np.ndarray],
    leads: Sequence[int],
    columns: Sequence[str],
    trained: np.ndarray,
    overlaps: Sequence[float],
    seed: int,
    named: Sequence[str] = (),
    fields: Sequence[str] = (),
) -> list[str]:
    """`crps` is (start, lead, column) by system, and `trained` counts each column's values in the training period.

    The columns may be the sites of some `fields`.
    """
    apart = [columns.index(name) for name in named[:MOST_NAMED]]
    if not apart and len(columns) <= MOST_JUDGED_APART:
        apart = list(range(len(columns)))
    some, sentences = {system: values[..., apart] for system, values in crps.items()}, []
    if apart:
        sentences = _judged(some, leads, [columns[place] for place in apart], trained[apart], overlaps, seed)
    if len(apart) < len(columns):
        everything = [
            f"{_joined(fields)} at {len(columns):,} sites" if fields else f"the {len(columns)} columns together"
        ]
        together = _judged(crps, leads, everything, np.median(trained, keepdims=True), overlaps, seed)
        sentences += together[-len(_NAMES) :] if apart else together
    return sentences


def _judged(
    crps: Mapping[str, np.ndarray],
    leads: Sequence[int],
    subjects: Sequence[str],
    trained: np.ndarray,
    overlaps: Sequence[float],
    seed: int,
) -> list[str]:
    """The `subjects` are each column, or one for them all."""
    rivals = [name for name in _NAMES if name != "climatology"]
    pairs = [("bamcafe", name) for name in _NAMES] + [(name, "climatology") for name in rivals]
    together = len(subjects) < crps["bamcafe"].shape[-1]
    margin = _LEAST_MARGIN + _SAMPLING_MARGIN / np.maximum(trained, 1)
    outcome, ratio = compare(crps, pairs, together, margin, overlaps, seed)

    sentences = [
        _sentence(subject, name, np.asarray(leads), outcome[pair, :, group], ratio[pair, :, group])
        for group, subject in enumerate(subjects)
        for pair, name in enumerate(_NAMES.values())
    ]
    if (outcome[0] == Outcome.WINS).any() or (outcome[0] == Outcome.UNKNOWN).all():
        return sentences
    if better := [
        name for name, row in zip(rivals, outcome[len(_NAMES) :], strict=True) if (row == Outcome.WINS).any()
    ]:
        does = "do" if len(better) > 1 else "does"
        return [f"The forecast does not beat climatology at any lead, but {_joined(better)} {does}.", *sentences]
    return ["Nothing beats climatology at any lead: no system shows skill on this record.", *sentences]


def compare(
    crps: Mapping[str, np.ndarray],
    pairs: Sequence[tuple[str, str]],
    together: bool,
    margin: np.ndarray,
    overlaps: Sequence[float],
    seed: int,
) -> Comparison:
    """A paired block bootstrap of the logarithm of each pair's CRPS ratio, which must pass `margin` to count.

    Benjamini and Hochberg's rule allows for testing many leads and columns. If a system is better nowhere, the chance
    that it wins anywhere is then no more than that of a single test.
    """
    shape = (len(pairs), len(overlaps), len(margin))
    log_ratio, error, blocks = np.full((3, *shape), np.nan)
    for lead, overlap in enumerate(overlaps):
        for index, pair in enumerate(pairs):
            ours, theirs, unit = (crps[name][:, lead] for name in (*pair, "climatology"))
            ours, theirs = _paired(ours, theirs, unit, together)
            count = (~np.isnan(ours)).sum(axis=0)
            enough = (count >= _FEWEST_OUTCOMES) & (len(ours) >= FEWEST_BLOCKS * overlap)
            if enough.any():
                ours, theirs, cells = ours[:, enough], theirs[:, enough], (index, lead, enough)
                resamples = Resamples.of(ours - theirs, overlap, generator(seed, Purpose.BOOTSTRAP, lead))
                log_ratio[cells] = _log_ratio(np.nansum(ours, axis=0), np.nansum(theirs, axis=0))
                scatter = _log_ratio(resamples.sums(ours), resamples.sums(theirs)).std(axis=0)
                error[cells] = scatter / resamples.shortfall + 1e-12
                blocks[cells] = np.minimum(resamples.blocks, count[enough])

    outcome = np.where(np.isnan(log_ratio), Outcome.UNKNOWN, Outcome.TIES)
    for result, sign in ((Outcome.WINS, -1), (Outcome.LOSES, 1)):
        for row, chances in zip(outcome, tail_probability((sign * log_ratio - margin) / error, blocks), strict=True):
            row[_discoveries(chances, (1 - CONFIDENCE) / 2)] = result
    return Comparison(outcome, np.exp(log_ratio))


def _paired(ours: np.ndarray, theirs: np.ndarray, unit: np.ndarray, together: bool) -> tuple[np.ndarray, np.ndarray]:
    """Two systems' CRPS (start, group) where both have one. Columns are added up in units of their mean `unit`."""
    if together:
        size = np.nansum(unit, axis=0) / np.maximum((~np.isnan(unit)).sum(axis=0), 1)
        ours, theirs = (values / np.where(size > 0, size, np.nan) for values in (ours, theirs))
    both = ~np.isnan(ours + theirs)
    if together:
        ours, theirs = (np.sum(values, axis=1, where=both, keepdims=True) for values in (ours, theirs))
        both = both.any(axis=1, keepdims=True)
    return np.where(both, ours, np.nan), np.where(both, theirs, np.nan)


def _log_ratio(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(ours, 1e-150)) - np.log(np.maximum(theirs, 1e-150))


def _discoveries(chances: np.ndarray, level: float) -> np.ndarray:
    ordered = np.sort(chances[~np.isnan(chances)])
    passed = ordered[ordered * len(ordered) <= level * np.arange(1, len(ordered) + 1)]
    return chances <= passed.max(initial=-1)


def _sentence(subject: str, baseline: str, leads: np.ndarray, outcome: np.ndarray, ratio: np.ndarray) -> str:
    wins, ties, loses, unknown = (outcome == value for value in Outcome)
    opening = f"The forecast of {subject}"
    if unknown.all():
        return f"{opening} cannot be compared with {baseline}: too few starts were scored."

    if ties.all():
        low, high = (f"{value:.2f}" for value in (ratio.min(), ratio.max()))
        times = low if low == high else f"{low} to {high}"
        return (
            f"{opening} cannot be told apart from {baseline} at any lead: its CRPS is {times} times as large, "
            "a difference that chance could give on this record."
        )

    def at(chosen: np.ndarray) -> str:
        return "at every lead" if chosen.all() and len(leads) > 1 else f"at {_spans(leads[chosen])}"

    clauses = [f"cannot be told apart from it {at(ties)}"] if ties.any() else []
    if loses.any():
        clauses.append(f"loses to it {at(loses)} (CRPS {_percent(ratio[loses] - 1)} higher)")
    if unknown.any():
        clauses.append(f"has too few starts to be judged {at(unknown)}")
    if not wins.any():
        return f"{opening} does not beat {baseline} at any lead: it {_joined(clauses, ', and ')}."
    clauses.insert(0, f"beats {baseline} {at(wins)} (CRPS {_percent(1 - ratio[wins])} lower)")
    return f"{opening} {_joined(clauses, ', and ')}."


def _spans(leads: np.ndarray) -> str:
    """Such as "leads 1 to 5, 8 and 9"."""
    words = []
    for _, group in groupby(enumerate(leads.tolist()), lambda item: item[1] - item[0]):
        run = [str(lead) for _, lead in group]
        words += run if len(run) < 3 else [f"{run[0]} to {run[-1]}"]
    return f"{'leads' if len(leads) > 1 else 'lead'} {_joined(words)}"


def _percent(shares: np.ndarray) -> str:
    low, high = (f"{100 * share:,.0f}" for share in (shares.min(), shares.max()))
    return f"{low}%" if low == high else f"{low} to {high}%"


def _joined(words: Sequence[str], last: str = " and ") -> str:
    return last.join(filter(None, [", ".join(words[:-1]), words[-1]]))
