"""Turns a recipe into the networks to train, from what is known of the model and the record."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from bamcafe_ext.learning.recipe import Recipe
from bamcafe_ext.learning.splits import Fold, blocked_folds, last_block, most_folds
from bamcafe_ext.models.space import Grid, Space

_EPOCHS = 40  # at most, by default
# The paper's tables: (last lead, epochs, hidden units), after the learning rate.
_PAPER_RING = (0.001, ((10, 300, 64), (15, 100, 64), (70, 100, 32), (math.inf, 100, 16)))
_PAPER_TRIAD = (0.0005, ((3, 200, 64), (15, 100, 64), (40, 30, 32), (math.inf, 30, 16)))
_PAPER_TRIAD_MEAN = (0.001, ((3, 1000, 64), (15, 500, 64), (40, 500, 32), (math.inf, 500, 16)))
_PAPER_SEGMENT = 200

_SHORT = 5_000  # examples, counting each site's
_LONG = 100_000
_FEW_ROWS = 1000  # of a grid: a tenth of them holds too few independent errors, however many its sites
_FURTHEST_ON_GRID, _MOST_UNSHARED = 12, 5000  # neighbours, and variables


@dataclass(frozen=True)
class Sizes:
    """What the choice of a recipe may depend on."""

    leads: Sequence[int]
    rows: int
    variables: int
    space: Space
    steps_per_year: float | None  # None if the record has no dates
    lag: int
    can_run: bool  # whether the model's whole state is among the variables, so that it can start from any row
    is_native: bool

    @property
    def sites(self) -> int:
        return self.space.sites

    @property
    def sites_differ(self) -> bool:
        """On any grid but a ring."""
        return isinstance(self.space, Grid) and not self.space.is_ring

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
    charted: bool = False  # it knows where each site is
    guided: bool = False

    @property
    def from_mean(self) -> bool:
        """It reads the filter's mean and spread in place of each member, so that a large field takes one pass."""
        return self.charted and self.inputs == "filtered"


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


def linear_plan(sizes: Sizes) -> Plan:
    """A grid's autoregression: the shared network's linear path alone."""
    plan = make_plan(Recipe(guided=False, pretrain=False, inputs="filtered"), sizes)
    return dataclasses.replace(plan, jobs=[dataclasses.replace(job, hidden=0, starts_linear=True) for job in plan.jobs])


def make_plan(given: Recipe, sizes: Sizes) -> Plan:
    if given.neighbours and not sizes.sites:
        raise ValueError(
            "neighbours shares a network among the sites of a ring or a grid, and this model has none. Leave it out."
        )
    if given.calendar and sizes.steps_per_year is None:
        raise ValueError("calendar=True needs a record with dates. Leave it out.")
    paper, own = given.base == "paper", given.network is not None
    defaults = _paper_choices() if paper else _auto_choices(given, sizes)
    chosen: Any = dataclasses.replace(given, **{k: v for k, v in defaults.items() if getattr(given, k) is None})
    charted = sizes.sites_differ and bool(chosen.neighbours) and not (paper or own)
    can_guide = charted and chosen.inputs == "filtered" and sizes.can_run
    if chosen.guided is None:
        chosen = dataclasses.replace(chosen, guided=can_guide and sizes.is_native)
    _require_suited(chosen, sizes, can_guide)
    layout = Layout(
        chosen.window,
        chosen.inputs,
        chosen.neighbours,
        chosen.calendar,
        with_mean=chosen.inputs == "filtered" and chosen.train_on == "samples" and not (own or charted),
        with_skip=not paper,
        with_scale=chosen.spread != "constant" and not own,
        charted=charted,
        guided=chosen.guided,
    )
    extent = (sizes.rows, chosen.window, max(sizes.leads), 0 if paper else sizes.lag)
    folds = blocked_folds(*extent, chosen.folds) if chosen.residuals == "folds" else [last_block(*extent)]

    is_short = sizes.examples(chosen.neighbours) < _SHORT
    if chosen.inputs != "smoothed" or (chosen.pretrain is None and (paper or own or not is_short)):
        chosen = dataclasses.replace(chosen, pretrain=False)  # else the held-out loss decides
    linear = not paper and (is_short or charted)
    jobs: list[Job] = []
    for leads in [[lead] for lead in sizes.leads] if paper else [list(sizes.leads)]:
        table = _paper_table(leads[0], bool(sizes.sites), chosen.train_on) if paper else {}
        names = ("hidden", "epochs", "learning_rate", "batch_size")
        values: dict[str, Any] = {name: getattr(chosen, name) or table[name] for name in names}
        for fold in folds:
            room = max(len(rows) for rows in fold.training) - max(leads)
            wanted = chosen.window if own or charted else _PAPER_SEGMENT if paper else chosen.window + 3
            segment = max(chosen.window, min(wanted, room // 2))
            scored = segment if paper and not own else segment - chosen.window + 1
            values |= {"segment": segment, "scored": scored, "as_in_paper": paper, "starts_linear": linear}
            jobs.append(Job(len(jobs), leads, fold, **values))
    return Plan(chosen, layout, jobs)


def _require_suited(chosen: Any, sizes: Sizes, can_guide: bool) -> None:
    if chosen.guided and not can_guide:
        raise ValueError(
            "guided=True needs a grid other than a ring, all its fields among the variables, and the built-in shared "
            "network on filtered inputs. Leave it out."
        )
    if len(sizes.space.shape) == 2 and chosen.neighbours > _FURTHEST_ON_GRID:
        raise ValueError(
            f"neighbours is {chosen.neighbours}, and the limit on a grid is {_FURTHEST_ON_GRID}. Lower it."
        )
    if len(sizes.space.shape) == 2 and not chosen.neighbours and sizes.variables > _MOST_UNSHARED:
        raise ValueError(
            f"One network would read all {sizes.variables:,} variables of this grid, and the limit is "
            f"{_MOST_UNSHARED:,}. Share it among the sites, with Recipe(neighbours=4)."
        )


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
    reach = min(4 if len(sizes.space.shape) == 2 else 8, sizes.sites // 2)
    neighbours = given.neighbours if given.neighbours is not None else 0 if own else reach
    examples, charted = sizes.examples(neighbours), sizes.sites_differ and bool(neighbours)
    per_year = sizes.steps_per_year
    seasonal = per_year is not None and per_year > 1.5 and sizes.rows >= 4 * per_year
    window = given.window or min(3 if charted else 8 if neighbours else 12, max(sizes.rows // 10, 4))
    folds = min(3 if charted else 5, most_folds(sizes.rows, window, max(sizes.leads)))
    is_scarce = examples < _LONG or (charted and sizes.rows < _FEW_ROWS)
    outputs = sizes.variables // sizes.sites if neighbours else sizes.variables
    return {
        "window": window,
        "hidden": max(16 if examples < _SHORT else 32 if examples < _LONG or charted else 64, min(2 * outputs, 128)),
        "epochs": _EPOCHS,
        "learning_rate": 0.01 if examples < _LONG else 0.004,
        "batch_size": 128 if examples < _LONG else 256,
        "residuals": "folds" if given.folds or (is_scarce and folds >= 3) else "validation",
        "folds": max(folds, 3),
        # Smoothed samples pass on the model's dynamics, which a short record cannot teach by itself.
        "inputs": "smoothed" if (examples < _SHORT and not given.guided) or given.pretrain else "filtered",
        "neighbours": neighbours,
        "calendar": seasonal and not own,
        "spread": "constant" if own else "auto",
    }
