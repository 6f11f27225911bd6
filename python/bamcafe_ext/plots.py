"""Figures from plain xarray objects. Each function returns a matplotlib Figure, and leaves pyplot alone."""

import sys

from bamcafe_ext.report.figures import style
from bamcafe_ext.report.figures.couplings import couplings
from bamcafe_ext.report.figures.diagnostics import innovations, training_curve
from bamcafe_ext.report.figures.distributions import densities
from bamcafe_ext.report.figures.maps import maps
from bamcafe_ext.report.figures.outlook import outlook as outlook  # for Forecast.plot
from bamcafe_ext.report.figures.scores import rank_histograms, skill
from bamcafe_ext.report.figures.series import draw_fan, fan_chart, recovered

__all__ = [
    "couplings",
    "densities",
    "draw_fan",
    "fan_chart",
    "innovations",
    "maps",
    "rank_histograms",
    "recovered",
    "skill",
    "style",
    "training_curve",
]

sys.modules[f"{__name__}.style"] = style  # so that it can be imported by that name, as os.path is
