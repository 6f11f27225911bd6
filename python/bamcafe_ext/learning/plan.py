"""Turns a recipe into the networks to train, from what is known of the model and the record."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from bamcafe_ext.learning.recipe import Recipe
from bamcafe_ext.learning.splits import Fold, blocked_folds, last_block, most_folds

# The paper's tables: (last lead, epochs, hidden units), after the learning rate.
_PAPER_RING = (0.001, ((10, 300, 64), (15, 100, 64), (70, 100, 32), (math.inf, 100, 16)))
_PAPER_TRIAD = (0.0005, ((3, 200, 64), (15, 100, 64), (40, 30, 32), (math.inf, 30, 16)))
_PAPER_TRIAD_MEAN = (0.001, ((3, 1000, 64), (15, 500, 64), (40, 500, 32), (math.inf, 500, 16)))
_PAPER_SEGMENT = 200

_SHORT = 5_000  # examples, counting each site's
_LONG = 100_000


@dataclass(frozen=True)
class Sizes:
    """What the choice of a recipe may depend on."""

    leads: Sequence[int]
    rows: int
    variables: int
    sites: int  # 0 if the variables are not a ring
    steps_per_year: float | None  # None if the record has no dates
    lag: int

    def examples(self, neighbours: int) -> int:
        return self.rows * (self.sites if neighbours else 1)


@dataclass(frozen=True)
class Layout:
    """What the networks read and write. A saved forecaster holds this."""

    window: int
    inputs: str
    neighbours: int
    calendar: bool
    with_mean: bool  # the ensemble's mean goes in beside each member, so the network can tell signal from sampling
    with_skip: bool  # a linear map from the last step goes round the LSTM
    with_scale: bool


@dataclass(frozen=True)
class Job:
    """One network to train."""

    number: int
    leads: list[int]
    fold: Fold
    hidden: int
    epochs: int
    learning_rate: float
    batch_size: int
    segment: int  # steps in a training sequence
    scored: int  # how many of its last steps count in the loss
    as_in_paper: bool
    starts_linear: bool  # from a regression, not from climatology
    batches: int | None = None  # in an epoch, if the record does not decide that


@dataclass(frozen=True)
class Plan:
    recipe: Recipe  # with the choices filled in
    layout: Layout
    jobs: list[Job]


def smoother_defaults(recipe: Recipe, has_sites: bool) -> dict[str, Any]:
    if recipe.base != "paper":
        return {}
    own = {"method": "sqrt", "localization": 3, "taper": "boxcar"} if has_sites else {"method": "perturbed"}
    return own | {"inflation": 1.0}


def make_plan(given: Recipe, sizes: Sizes) -> Plan:
    if given.neighbours and not sizes.sites:
        raise ValueError(
            "neighbours shares a network among the sites of a ring, and this model has none. Leave it out."
        )
    if given.calendar and sizes.steps_per_year is None:
        raise ValueError("calendar=True needs a record with dates. Leave it out.")
    paper, own = given.base == "paper", given.network is not None
    defaults = _paper_choices() if paper else _auto_choices(given, sizes)
    chosen: Any = dataclasses.replace(given, **{k: v for k, v in defaults.items() if getattr(given, k) is None})
    layout = Layout(
        chosen.window,
        chosen.inputs,
        chosen.neighbours,
        chosen.calendar,
        with_mean=chosen.inputs == "filtered" and chosen.train_on == "samples" and not own,
        with_skip=not paper,
        with_scale=chosen.spread != "constant" and not own,
    )
    extent = (sizes.rows, chosen.window, max(sizes.leads), 0 if paper else sizes.lag)
    folds = blocked_folds(*extent, chosen.folds) if chosen.residuals == "folds" else [last_block(*extent)]

    is_short = sizes.examples(chosen.neighbours) < _SHORT
    if chosen.inputs != "smoothed" or (chosen.pretrain is None and (paper or own or not is_short)):
        chosen = dataclasses.replace(chosen, pretrain=False)  # else the held-out loss decides
    linear = not paper and is_short
    jobs: list[Job] = []
    for leads in [[lead] for lead in sizes.leads] if paper else [list(sizes.leads)]:
        table = _paper_table(leads[0], bool(sizes.sites), chosen.train_on) if paper else {}
        names = ("hidden", "epochs", "learning_rate", "batch_size")
        values: dict[str, Any] = {name: getattr(chosen, name) or table[name] for name in names}
        for fold in folds:
            room = max(len(rows) for rows in fold.training) - max(leads)
            wanted = chosen.window if own else _PAPER_SEGMENT if paper else chosen.window + 3
            segment = max(chosen.window, min(wanted, room // 2))
            scored = segment if paper and not own else segment - chosen.window + 1
            values |= {"segment": segment, "scored": scored, "as_in_paper": paper, "starts_linear": linear}
            jobs.append(Job(len(jobs), leads, fold, **values))
    return Plan(chosen, layout, jobs)


def _paper_choices() -> dict[str, Any]:
    return {
        "window": 15,
        "batch_size": 64,
        "residuals": "validation",
        "folds": 5,
        "inputs": "smoothed",
        "neighbours": 0,
        "calendar": False,
        "spread": "constant",
    }


def _paper_table(lead: int, has_sites: bool, train_on: str) -> dict[str, float]:
    rate, ranges = _PAPER_RING if has_sites else _PAPER_TRIAD_MEAN if train_on == "mean" else _PAPER_TRIAD
    _, epochs, hidden = next(row for row in ranges if lead <= row[0])
    return {"learning_rate": rate, "epochs": epochs, "hidden": hidden}


def _auto_choices(given: Recipe, sizes: Sizes) -> dict[str, Any]:
    """docs/learning.md has the measurements behind these."""
    own = given.network is not None  # it expects plain windows of all the variables
    neighbours = given.neighbours if given.neighbours is not None else 0 if own else min(8, sizes.sites // 2)
    examples = sizes.examples(neighbours)
    per_year = sizes.steps_per_year
    seasonal = per_year is not None and per_year > 1.5 and sizes.rows >= 4 * per_year
    window = given.window or min(8 if neighbours else 12, max(sizes.rows // 10, 4))
    folds = min(5, most_folds(sizes.rows, window, max(sizes.leads)))
    outputs = sizes.variables // sizes.sites if neighbours else sizes.variables
    return {
        "window": window,
        "hidden": max(16 if examples < _SHORT else 32 if examples < _LONG else 64, min(2 * outputs, 128)),
        "epochs": 40,
        "learning_rate": 0.01 if examples < _LONG else 0.004,
        "batch_size": 128 if examples < _LONG else 256,
        "residuals": "folds" if given.folds or (examples < _LONG and folds >= 3) else "validation",
        "folds": max(folds, 3),
        # Smoothed samples pass on the model's dynamics, which a short record cannot teach by itself.
        "inputs": "smoothed" if examples < _SHORT or given.pretrain else "filtered",
        "neighbours": neighbours,
        "calendar": seasonal and not own,
        "spread": "constant" if own else "auto",
    }
