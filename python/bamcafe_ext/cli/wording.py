"""Which results a reader sees, and how they are spelled."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bamcafe_ext.cli.configuration.schema import Event, Presentation
from bamcafe_ext.cli.configuration.setup import ring_sites
from bamcafe_ext.data.clock import spell
from bamcafe_ext.models.model import Model

_ALL_FIT, _FEATURED = 6, 4  # variables


def featured(shown: Presentation, variables: Sequence[str], observed: Sequence[str]) -> list[str]:
    """The user's choice; else all of a few variables; else those of the events, and some observed and hidden ones."""
    if chosen := [name for name in dict.fromkeys(shown.report.variables) if name in variables]:
        return chosen
    of_events = [event.variable for event in shown.events.values() if event.variable in variables]
    seen = [name for name in variables if name in observed]
    hidden = [name for name in variables if name not in observed]
    ranked = list(dict.fromkeys([*of_events, *seen[:1], *hidden[:1], *seen[1:2], *hidden[1:2], *variables]))
    return ranked if len(ranked) <= _ALL_FIT else ranked[:_FEATURED]


def units_of(shown: Presentation, model: Model) -> dict[str, str]:
    units = shown.report.units
    return {site: unit for name, unit in units.items() for site in ring_sites(name, model)} | units


def evenly_chosen(count: int, most: int) -> np.ndarray:
    """At most `most` positions among `count`: the first, the last, and round numbers between."""
    if count <= most:
        return np.arange(count)
    strides = (factor * 10**power for power in range(9) for factor in (1, 2, 5))
    stride = next((each for each in strides if 1 + -(-count // each) <= most), count)
    return np.unique([0, *range(stride - 1, count, stride), count - 1])


def by_lead(score: xr.DataArray, most: int) -> pd.DataFrame:
    """A score over (system, lead), with a row for each of at most `most` leads."""
    table = score.transpose("lead", "system").to_pandas().rename_axis("Lead")
    return table.iloc[evenly_chosen(len(table), most)]


def spell_times(labels: np.ndarray) -> list[str]:
    """Dates that all fall on the 1st of a month are that month."""
    if labels.dtype.kind == "M" and (labels == labels.astype("datetime64[M]")).all():
        return [str(label) for label in labels.astype("datetime64[M]")]
    return [spell(label) for label in labels]


def numbers(values: np.ndarray, spread: float) -> list[str]:
    """Each value to about a hundredth of `spread`."""
    size = float(np.abs(values).max())
    last = math.floor(math.log10(max(spread, 1e-9 * size) or 1) - 1.5)  # the place of the last digit
    if last >= -6 and size < 1e7:
        texts = [f"{value:z.{max(-last, 0)}f}" for value in values]
    else:
        texts = [f"{value:.{max(math.floor(math.log10(size or 1e-300)) - last, 1)}e}" for value in values]
    return [text.replace("-", "−") for text in texts]


def chance(probability: float) -> str:
    """An ensemble cannot tell a rare event from an impossible one."""
    return "<1%" if probability < 0.005 else ">99%" if probability >= 0.995 else f"{probability:.0%}"


def definition(event: Event, unit: str | None) -> str:
    limits = [
        f"{side} {value:g}" for side, value in (("above", event.above), ("below", event.below)) if value is not None
    ]
    return f"{event.variable} {' and '.join(limits)} {unit or ''}".rstrip().replace(" -", " −")
