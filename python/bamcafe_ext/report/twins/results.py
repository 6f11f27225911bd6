"""What a twin experiment hands to its page, and the statistics that its figures, claims and tables share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from bamcafe_ext._runtime.provenance import attributes
from bamcafe_ext.learning.recipe import Recipe
from bamcafe_ext.models.model import Model
from bamcafe_ext.models.ornstein_uhlenbeck import autocorrelation
from bamcafe_ext.observing.observations import Observations
from bamcafe_ext.verification import relative_entropy

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)

MEMORY = 5.0  # time units of autocorrelation that are drawn and integrated

_SCORES = ["rmse", "corr", "crps", "spread", "coverage90", "count"]
_PROBED_STARTS = 30
_PROBED_LEADS = (1, 2, 5, 10, 15, 20, 30, 40, 60, 80, 100)


@dataclass(frozen=True, kw_only=True)
class Setup:
    """The sizes of a twin experiment. A row is one observation time."""

    name: str
    perfect: Model
    variables: Sequence[str]  # those that are forecast and scored
    observed: Sequence[str]
    error_std: float
    step: float  # between rows
    training_rows: int
    test_rows: int
    longest_lead: int
    start_every: int  # rows
    case_start: int  # which of the starts is shown in detail
    case_variables: Sequence[str]
    members: int = 300
    case_members: int = 2500
    recipe_changes: Mapping[str, Any] = field(default_factory=dict)

    @property
    def duration(self) -> float:
        return self.step * (self.training_rows + self.test_rows)


class Entropies(NamedTuple):
    """The relative entropy (system, lead, variable) of each system's forecast from the perfect model's."""

    case: xr.DataArray  # at the start that is shown in detail
    mean: xr.DataArray  # over many starts, at some of the leads


class TwinResults:
    """Every system is scored on the same starts, which run from the last training row through the test period."""

    seconds: Mapping[str, float]  # by stage

    def __init__(self, setup: Setup, record: xr.Dataset, seed: int, leads: list[int], recipe: Recipe) -> None:
        self.setup, self.seed, self.leads, self.recipe = setup, seed, leads, recipe
        self.truth, self._table = record["truth"], record["observations"].to_pandas()
        last = setup.training_rows + setup.test_rows - setup.longest_lead
        self.starts = self.truth["time"].values[setup.training_rows : last + 1 : setup.start_every]
        self.case_time = float(self.starts[setup.case_start])
        # Whole distributions are too large to keep everywhere, so they are kept at these starts and leads.
        self.probed_starts = self.starts[:: max(1, len(self.starts) // _PROBED_STARTS)]
        self.probed_leads = nearest(leads, _PROBED_LEADS)
        self.trials: dict[str, xr.Dataset] = {}  # each system's scores and draws
        self.climates: dict[str, xr.DataArray] = {}  # each free run (time, member, variable)

    def observations(self, first: int = 1, last: int | None = None) -> Observations:
        """The rows from `first` to `last`. Row 1 is one step after time 0."""
        return Observations(self._table.iloc[max(first, 1) : last and last + 1], self.setup.error_std)

    def scores(self) -> xr.Dataset:
        """The scores over (system, lead, variable)."""
        scores = xr.concat([trial[_SCORES] for trial in self.trials.values()], "system", combine_attrs="drop")
        sizes = {key: value for key, value in vars(self.setup).items() if key not in ("name", "perfect", "variables")}
        run = {"experiment": self.setup.name, "seed": self.seed, "recipe": self.recipe.base}
        settings = attributes(**run, model=repr(self.setup.perfect), starts=len(self.starts), **sizes)
        return scores.assign_coords(system=list(self.trials)).assign_attrs(settings)

    def case(self, name: str) -> xr.DataArray:
        """Draws (lead, member, variable) from a system's forecast at the start that is shown in detail."""
        draws = self.trials[name]["case"].rename(draw="member", case_variable="variable")
        return draws.assign_coords(valid_time=self.case_time + self.setup.step * draws["lead"])

    def quantiles(self, name: str, levels: Sequence[float]) -> xr.DataArray:
        """Those of `case`, as a fan chart takes them."""
        draws = self.case(name)
        return draws.quantile(levels, "member", skipna=False).assign_coords(valid_time=draws["valid_time"])

    def probes(self, name: str) -> xr.DataArray:
        """Draws (init, lead, member, variable) from a system's forecasts at some of the starts and leads."""
        return self.trials[name]["probes"].rename(probed_lead="lead")

    def posterior(self, name: str) -> xr.Dataset:
        """A forecaster's result of `smooth`, with one sampled path."""
        posterior = self.trials[name].drop_dims(["lead", "init", "network", "case_variable", "probed_lead"])
        return posterior.drop_vars("path").assign(samples=posterior["path"].expand_dims("member", axis=1))

    @property
    def forecasters(self) -> list[str]:
        return [name for name, trial in self.trials.items() if "path" in trial]

    @property
    def truth_std(self) -> float:
        return self.truth.sel(variable=list(self.setup.variables)).std().item()

    def entropies(self, systems: Sequence[str]) -> Entropies:
        case = [relative_entropy(self.case("perfect"), self.case(name)) for name in systems]
        mean = [relative_entropy(self.probes("perfect"), self.probes(name)).mean("init") for name in systems]
        return Entropies(*(xr.concat(parts, "system").assign_coords(system=list(systems)) for parts in (case, mean)))


def nearest(leads: Sequence[int], wanted: Sequence[int]) -> list[int]:
    """For each lead `wanted`, the nearest of `leads`, without repeats."""
    return sorted({min(leads, key=lambda lead: abs(lead - target)) for target in wanted})


def by_sites(values: Labelled, observed: Sequence[str]) -> Labelled:
    """Means over the unobserved and the observed variables, along a new dimension ``sites``."""
    seen = values["variable"].isin(list(observed))
    groups = [values.isel(variable=chosen).mean("variable") for chosen in (~seen, seen)]
    return xr.concat(groups, "sites").assign_coords(sites=["unobserved", "observed"])


def ratio(values: xr.DataArray) -> xr.DataArray:
    """Each system's values over the perfect model's."""
    return values / values.sel(system="perfect", drop=True)


def skewness(values: xr.DataArray, dim: str | None = None) -> xr.DataArray:
    anomalies = values.astype(float) - values.mean(dim)
    return (anomalies**3).mean(dim) / (anomalies**2).mean(dim) ** 1.5


def memory(series: xr.DataArray, step: float) -> np.ndarray:
    """The autocorrelation up to `MEMORY`, pooled over every dimension but time."""
    values = series.transpose("time", ...).values.astype(float)
    return autocorrelation(values.reshape(len(values), -1))[: round(MEMORY / step) + 1]


def decorrelation_time(series: xr.DataArray, step: float) -> float:
    """∫|ACF|. The paper gives no definition, and this one comes near its value."""
    return float(np.trapezoid(np.abs(memory(series, step)), dx=step))
