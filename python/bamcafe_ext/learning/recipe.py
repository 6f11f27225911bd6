"""How the networks are built and trained."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from bamcafe_ext._runtime.arguments import choice, positive, shown, whole

_CHOICES = {
    "base": ("auto", "paper"),
    "train_on": ("samples", "mean"),
    "residuals": ("validation", "training", "folds"),
    "inputs": ("filtered", "smoothed"),
    "spread": ("auto", "state", "constant"),
}
_RANGES = {
    "window": (1, 10_000),
    "hidden": (1, 4096),
    "epochs": (1, 10**6),
    "batch_size": (1, 10**6),
    "folds": (2, 100),
    "neighbours": (0, 1000),
}


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """How a `Forecaster` learns. A field that is left as None takes the value that `base` chooses.

    Parameters
    ----------
    base : "auto" or "paper"
        "auto" chooses from the model's structure and the record. "paper" trains one LSTM for each lead, as the paper
        does, which takes minutes for each.
    window : int
        The number of steps that a network sees.
    hidden, epochs, learning_rate, batch_size
        Of the LSTM and of Adam. The epoch with the best held-out loss is kept, and "auto" stops soon after it.
    network : torch.nn.Module, or a function (inputs, outputs) that makes one
        Takes the LSTM's place. It maps standardised windows (batch, window, variable) to (batch, lead, variable), flat
        or not. A module is copied before it is trained.
    train_on : "samples" or "mean"
        The smoother's trajectories, or their mean, which is too smooth to give the right spread.
    residuals : "validation", "training" or "folds"
        Whose errors widen the forecast: the last tenth of the record's, the rest's, or each block's when a committee
        of networks holds the blocks out in turn.
    folds : int
        The size of that committee.
    inputs : "filtered" or "smoothed"
        Train on windows that know only the past, as a forecast's do, or on the smoothed trajectories themselves.
    neighbours : int
        On a ring or a grid, all sites share one network that sees this many sites to each side. On a smooth grid they
        are several cells apart. With 0, one network sees all.
    calendar : bool
        Add the time of year to the inputs.
    spread : "auto", "state" or "constant"
        Whether the network also scales the residuals. "auto" lets it where that improves the held-out CRPS.
    pretrain : bool
        Train on free runs of the model first. On a short record, "auto" does so if that lowers the held-out loss.
        A free run has no filtered inputs, so ``inputs="filtered"`` turns this off.
    guided : bool
        On a grid, the network also reads the model's own run from the filter's mean, and learns to correct it.

    Examples
    --------
    >>> Recipe(window=24, residuals="folds").window
    24
    """

    base: str = "auto"
    window: int | None = None
    hidden: int | None = None
    epochs: int | None = None
    learning_rate: float | None = None
    batch_size: int | None = None
    network: Any = None
    train_on: str = "samples"
    residuals: str | None = None
    folds: int | None = None
    inputs: str | None = None
    neighbours: int | None = None
    calendar: bool | None = None
    spread: str | None = None
    pretrain: bool | None = None
    guided: bool | None = None

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            name, value = field.name, getattr(self, field.name)
            if name in _CHOICES and (value is not None or field.default is not None):
                choice(name, value, _CHOICES[name])
            elif name in _RANGES and value is not None:
                object.__setattr__(self, name, whole(name, value, *_RANGES[name]))
        if self.learning_rate is not None:
            object.__setattr__(self, "learning_rate", positive("learning_rate", self.learning_rate))
        for name in ("calendar", "pretrain", "guided"):
            if not isinstance(getattr(self, name), bool | None):
                raise TypeError(f"{name} must be True or False, not {shown(getattr(self, name))}.")
        if self.network is not None and not callable(self.network):
            raise TypeError(f"network must be a torch module or a function that makes one, not {shown(self.network)}.")
        if self.network is not None and self.spread == "state":
            raise ValueError("spread='state' needs the built-in network. Leave spread or network out.")


def as_recipe(recipe: Any) -> Recipe:
    return recipe if isinstance(recipe, Recipe) else Recipe(base=choice("recipe", recipe, _CHOICES["base"]))
