"""BAMCAFE: forecast distributions from an imperfect model and a noisy, partial record."""

from bamcafe_ext import models
from bamcafe_ext._runtime.provenance import VERSION as __version__
from bamcafe_ext.assimilation.diagnostics import diagnose
from bamcafe_ext.assimilation.methods import smooth
from bamcafe_ext.data.fields import as_field
from bamcafe_ext.data.tables import read_table
from bamcafe_ext.fitting.calibration import calibrate
from bamcafe_ext.fitting.discovery import discover
from bamcafe_ext.forecasting.forecast import Forecast
from bamcafe_ext.forecasting.forecaster import Forecaster
from bamcafe_ext.learning.recipe import Recipe
from bamcafe_ext.models.equations import Equations
from bamcafe_ext.models.function import Function
from bamcafe_ext.models.integration import DivergenceError
from bamcafe_ext.models.ornstein_uhlenbeck import match_ou
from bamcafe_ext.models.simulation import simulate
from bamcafe_ext.observing.observations import Observations
from bamcafe_ext.verification import relative_entropy, verify
from bamcafe_ext.verification.hindcast import hindcast, score_forecaster

__all__ = [
    "DivergenceError",
    "Equations",
    "Forecast",
    "Forecaster",
    "Function",
    "Observations",
    "Recipe",
    "__version__",
    "as_field",
    "calibrate",
    "diagnose",
    "discover",
    "hindcast",
    "match_ou",
    "models",
    "read_table",
    "relative_entropy",
    "score_forecaster",
    "simulate",
    "smooth",
    "verify",
]
