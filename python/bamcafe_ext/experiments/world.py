"""The made-up world of a twin experiment: a truth, what is observed of it, and when forecasts start."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

import bamcafe_ext as bc
from bamcafe_ext.models.model import Model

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
    def unobserved(self) -> list[str]:
        return [name for name in self.variables if name not in self.observed]

    @property
    def duration(self) -> float:
        return self.step * (self.training_rows + self.test_rows)


def seed_for(seed: int, purpose: str) -> int:
    """A seed of its own for each run, so that no forecast shares the truth's noise."""
    return int(np.random.default_rng([seed, zlib.crc32(purpose.encode())]).integers(2**63))


def nearest(leads: Sequence[int], wanted: Sequence[int]) -> list[int]:
    """For each lead `wanted`, the nearest of `leads`, without repeats."""
    return sorted({min(leads, key=lambda lead: abs(lead - target)) for target in wanted})


def make_record(setup: Setup, seed: int) -> xr.Dataset:
    """The ``truth`` from time 0, and the ``observations`` of it."""
    run = bc.simulate(setup.perfect, duration=setup.duration, save_every=setup.step, seed=seed_for(seed, "truth"))
    truth = run.isel(member=0).drop_attrs()
    exact = truth.sel(variable=list(setup.observed)).rename(variable="observed")
    errors = np.random.default_rng(seed_for(seed, "errors")).normal(0, setup.error_std, exact.shape)
    return xr.Dataset({"truth": truth, "observations": exact + errors})


class World:
    """Every system is scored on the same starts, which run from the last training row through the test period."""

    def __init__(self, setup: Setup, record: xr.Dataset, leads: list[int]) -> None:
        self.setup, self.leads, self.truth = setup, leads, record["truth"]
        self._table = record["observations"].to_pandas()
        last = setup.training_rows + setup.test_rows - setup.longest_lead
        self.starts = self.truth["time"].values[setup.training_rows : last + 1 : setup.start_every]
        self.case = float(self.starts[setup.case_start])
        # Whole distributions are too large to keep everywhere, so they are kept at these starts and leads.
        self.probed_starts = self.starts[:: max(1, len(self.starts) // _PROBED_STARTS)]
        self.probed_leads = nearest(leads, _PROBED_LEADS)

    def observations(self, first: int = 1, last: int | None = None) -> bc.Observations:
        """The rows from `first` to `last`. Row 1 is one step after time 0."""
        return bc.Observations(self._table.iloc[max(first, 1) : last and last + 1], self.setup.error_std)
