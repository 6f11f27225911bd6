"""What a run should show: the paper's claims, and limits on scores as ratios to the perfect model's."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from bamcafe_ext._runtime.arguments import listed

_NAMES = {"rmse": "RMSE ratio", "crps": "CRPS ratio", "spread": "spread ratio", "coverage90": "90% coverage"}


@dataclass(frozen=True)
class Claim:
    """What the paper says, how we test it, and what came out. With no checks, the run could not test it."""

    text: str
    test: str
    measured: str = "The leads that it needs were not run."
    checks: Sequence[bool] = ()

    @property
    def verdict(self) -> str:
        if not len(self.checks):
            return "not tested"
        return "reproduced" if all(self.checks) else "partly reproduced" if any(self.checks) else "not reproduced"


def verdicts(claims: Iterable[Claim]) -> pd.DataFrame:
    rows = [(claim.text, claim.test, claim.measured, claim.verdict) for claim in claims]
    return pd.DataFrame(rows, columns=["The paper says", "Test", "This run", "Verdict"])


@dataclass(frozen=True)
class Expected:
    """Limits on a system's score over that of ``perfect``. Coverage is not a ratio.

    `average` says what is averaged before the limits apply: nothing, the scores of the sites, or all the ratios.
    """

    system: str
    metric: str
    leads: Sequence[int]
    low: float = -np.inf
    high: float = np.inf
    variables: Sequence[str] | None = None
    average: Literal["nothing", "sites", "all"] = "nothing"

    def measure(self, scores: xr.Dataset) -> np.ndarray:
        """The values that must lie within the limits, at those of the leads that were run."""
        if self.system not in scores["system"] or not (leads := scores["lead"].isin(list(self.leads))).any():
            return np.empty(0)
        table = scores[self.metric].isel(lead=leads)
        if self.variables is not None:
            table = table.isel(variable=table["variable"].isin(list(self.variables)))
        table = table.mean("variable") if self.average == "sites" else table
        values = table.sel(system=self.system) / (1 if self.metric == "coverage90" else table.sel(system="perfect"))
        return (values.mean() if self.average == "all" else values).values.ravel()

    def describe(self) -> str:
        leads = list(self.leads)
        spelled = f"{leads[0]} to {leads[-1]}" if isinstance(self.leads, range) else ", ".join(map(str, leads))
        when = f"lead {spelled}" if len(leads) == 1 else f"leads {spelled}"
        if self.average == "all":
            return f"{_NAMES[self.metric]}, mean over variables and {when}"
        if self.variables is None:
            where = "mean over sites" if self.average == "sites" else "each variable"
        else:
            where = ("mean over " if self.average == "sites" else "") + listed(self.variables, 4)
        return f"{_NAMES[self.metric]}, {where}, {when}"

    def limits(self) -> str:
        if np.isfinite([self.low, self.high]).all():
            return f"{self.low:g} to {self.high:g}"
        return f"at least {self.low:g}" if np.isfinite(self.low) else f"at most {self.high:g}"


def check(scores: xr.Dataset, expected: Sequence[Expected]) -> pd.DataFrame:
    """A row for each expectation: the range that was measured, and whether it is within the limits."""
    rows = []
    for item in expected:
        measured, met = "–", "not run"
        if len(values := item.measure(scores)):
            ends = (f"{end:.3f}" if end < 100 else f"{end:.3g}" for end in (values.min(), values.max()))
            measured = " to ".join(dict.fromkeys(ends))
            met = "yes" if ((values >= item.low) & (values <= item.high)).all() else "no"
            met += "" if np.isin(item.leads, scores["lead"]).all() else ", at the leads run"
        rows.append((item.system, item.describe(), item.limits(), measured, met))
    return pd.DataFrame(rows, columns=["System", "Score", "Expected", "Measured", "Met"])
