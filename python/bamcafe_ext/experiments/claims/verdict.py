"""A claim, and the verdict that follows from its checks."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd
import xarray as xr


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


def table(claims: Iterable[Claim]) -> pd.DataFrame:
    rows = [(claim.text, claim.test, claim.measured, claim.verdict) for claim in claims]
    return pd.DataFrame(rows, columns=["The paper says", "Test", "This run", "Verdict"])


def spelled(values: Mapping[str, float] | xr.DataArray, form: str = "z.2f") -> str:
    """Values by name, such as ``sp 1.26, 1lyr 1.71``."""
    items = values.to_series().items() if isinstance(values, xr.DataArray) else values.items()
    return ", ".join(f"{name} {format(value, form).replace('-', '−')}" for name, value in items)
