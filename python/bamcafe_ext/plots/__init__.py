"""Figures from plain xarray objects. Each function returns a matplotlib Figure, and leaves pyplot alone."""

from bamcafe_ext.plots import style
from bamcafe_ext.plots.diagnostics import innovations, training_curve
from bamcafe_ext.plots.distributions import densities
from bamcafe_ext.plots.scores import rank_histograms, skill
from bamcafe_ext.plots.series import draw_fan, fan_chart, recovered

__all__ = [
    "densities",
    "draw_fan",
    "fan_chart",
    "innovations",
    "rank_histograms",
    "recovered",
    "skill",
    "style",
    "training_curve",
]
