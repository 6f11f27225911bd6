"""What an experiment gives."""

from dataclasses import dataclass

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bamcafe_ext.report import Report


@dataclass(frozen=True)
class Outcome:
    """The results of an experiment. Nothing has been written to a file.

    Attributes
    ----------
    scores : Dataset (system, lead, variable)
        The results of `verify`. The attributes hold the settings and, as JSON, the report's smaller tables.
    report : Report
    figures : dict
        By a name that suits a file.
    summary : DataFrame
        A few scores for each system.
    """

    scores: xr.Dataset
    report: Report
    figures: dict[str, Figure]
    summary: pd.DataFrame
